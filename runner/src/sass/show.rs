//! Each thread's PTX beside its SASS.

use std::fmt::{self, Display};

use warplab_litmus::Thread;

use super::check::Region;
use super::listing::Listing;
use super::nodes;
use crate::harness::{Harness, tag};

/// A step stands beside the first of its instructions that is in order. Numbers say which step
/// each instruction comes from.
fn rows(listing: &Listing, index: usize, thread: &Thread) -> Vec<[String; 2]> {
    let ptx = |step: usize| format!("{:>2} {}", step + 1, thread.code[step].action);
    let inside = Region::find(listing, &nodes(listing), index).map(|region| region.inside);
    let inside: Vec<usize> = inside.unwrap_or_default().into_iter().collect();
    let step_of = |at: usize| {
        (0..thread.code.len()).find(|&step| listing.code[at].tag == Some(tag(index, step)))
    };
    let (mut rows, mut unshown) = (Vec::new(), 0);
    for (position, &at) in inside.iter().enumerate() {
        let is_next = |step: &usize| {
            let mut later = inside[position..].iter().filter_map(|&at| step_of(at));
            *step >= unshown && !later.any(|other| (unshown..*step).contains(&other))
        };
        let mut left = String::new();
        if let Some(step) = step_of(at).filter(is_next) {
            rows.extend((unshown..step).map(|passed| [ptx(passed), String::new()]));
            (left, unshown) = (ptx(step), step + 1);
        }
        let label =
            listing.labels.iter().filter(|&(_, &to)| to == at).map(|(label, _)| label).min();
        let label = label.map_or(String::new(), |label| format!("{label}: "));
        let number = step_of(at).map_or(String::new(), |step| (step + 1).to_string());
        rows.push([left, format!("{number:>2} {label}{}", listing.code[at].text)]);
    }
    rows.extend((unshown..thread.code.len()).map(|step| [ptx(step), String::new()]));
    rows
}

pub(crate) fn side_by_side(harness: &Harness, disassembly: &str) -> impl Display {
    fmt::from_fn(move |f| {
        let listing = Listing::parse(disassembly);
        for (index, thread) in harness.test.threads.iter().enumerate() {
            let rows = rows(&listing, index, thread);
            let width = rows.iter().map(|[left, _]| left.len()).fold(32, usize::max);
            writeln!(f, "  P{index}")?;
            for [left, right] in rows {
                writeln!(f, "{}", format!("  {left:width$} | {right}").trim_end())?;
            }
        }
        Ok(())
    })
}
