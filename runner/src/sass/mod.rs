//! Decides whether a kernel's machine code still is the test.
//!
//! The kernel carries its specification in three ways: signals bracket each thread, the line table
//! names each access, and a key flows into each address. The checker trusts ptxas with a thread's
//! sequential meaning, and checks all that a sequential compiler is free to change.

mod check;
mod expected;
mod flow;
mod listing;
mod machine;
mod markers;
#[cfg(test)]
mod mutants;
mod registers;
#[cfg(test)]
mod tests;

use std::fmt::{self, Display, Formatter};

use warplab_logs::Sass;

use crate::harness::{Harness, Role, tag};
use check::{Checker, Region};
use expected::Expected;
use listing::Listing;
pub(crate) use listing::kernels;
pub use markers::check_markers;

enum Flaw {
    Optimised(String),
    Unsupported(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verdict {
    pub sass: Sass,
    /// What happened, unless the code is verified.
    pub reason: Option<String>,
}

impl Verdict {
    pub(crate) fn unsupported(reason: impl Into<String>) -> Verdict {
        Verdict { sass: Sass::Unsupported, reason: Some(reason.into()) }
    }

    fn of(outcome: Result<(), Flaw>) -> Verdict {
        match outcome {
            Ok(()) => Verdict { sass: Sass::Verified, reason: None },
            Err(Flaw::Optimised(reason)) => Verdict { sass: Sass::Optimised, reason: Some(reason) },
            Err(Flaw::Unsupported(reason)) => Verdict::unsupported(reason),
        }
    }
}

impl Flaw {
    fn within(self, place: impl Display) -> Flaw {
        match self {
            Flaw::Optimised(what) => Flaw::Optimised(format!("{place}: {what}")),
            Flaw::Unsupported(what) => Flaw::Unsupported(format!("{place}: {what}")),
        }
    }
}

fn expected<'a>(harness: &'a Harness, role: &'a Role) -> Result<Expected<'a>, Flaw> {
    Expected::new(harness, role).map_err(Flaw::Unsupported)
}

fn each_thread(harness: &Harness, check: impl Fn(&Role) -> Result<(), Flaw>) -> Verdict {
    let check = |role: &Role| check(role).map_err(|flaw| flaw.within(format!("P{}", role.thread)));
    Verdict::of(harness.roles.iter().try_for_each(check))
}

/// `Verified` if some SASS could pass [`verify`], so that assembling the test is worth the time.
pub(crate) fn is_checkable(harness: &Harness) -> Verdict {
    each_thread(harness, |role| expected(harness, role).map(|_| ()))
}

fn nodes(listing: &Listing) -> Vec<flow::Node> {
    (0..listing.code.len()).map(|index| registers::node(listing, index)).collect()
}

/// Checks the disassembly of one of `harness`'s kernels.
pub(crate) fn verify(harness: &Harness, disassembly: &str) -> Verdict {
    let listing = &Listing::parse(disassembly);
    let nodes = nodes(listing);
    each_thread(harness, |role| {
        let region = &Region::find(listing, &nodes, role.thread)?;
        Checker { expected: &expected(harness, role)?, listing, region }.check(&nodes)
    })
}

/// Each thread's PTX beside its SASS. A number says which step an instruction comes from.
pub(crate) fn side_by_side(harness: &Harness, disassembly: &str) -> impl Display {
    fmt::from_fn(move |f: &mut Formatter<'_>| {
        let listing = Listing::parse(disassembly);
        let nodes = nodes(&listing);
        for (index, thread) in harness.test.threads.iter().enumerate() {
            let steps = thread.code.iter().enumerate();
            let ptx: Vec<String> =
                steps.map(|(n, step)| format!("{:>2} {}", n + 1, step.action)).collect();
            let inside = Region::find(&listing, &nodes, index).map(|region| region.inside);
            let line = |at: usize| {
                let sass = &listing.code[at];
                let step = (0..ptx.len()).find(|&step| sass.tag == Some(tag(index, step)));
                let label = listing
                    .labels
                    .iter()
                    .filter(|&(_, &to)| to == at)
                    .map(|(label, _)| label)
                    .min();
                let label = label.map_or(String::new(), |label| format!("{label}: "));
                format!(
                    "{:>2} {label}{}",
                    step.map_or(String::new(), |n| (n + 1).to_string()),
                    sass.text
                )
            };
            let sass: Vec<String> = inside.unwrap_or_default().into_iter().map(line).collect();
            let width = ptx.iter().map(String::len).max().unwrap_or(0).max(32);
            writeln!(f, "  P{index}")?;
            for row in 0..ptx.len().max(sass.len()) {
                let [left, right] =
                    [&ptx, &sass].map(|side| side.get(row).map_or("", String::as_str));
                writeln!(f, "{}", format!("  {left:width$} | {right}").trim_end())?;
            }
        }
        Ok(())
    })
}
