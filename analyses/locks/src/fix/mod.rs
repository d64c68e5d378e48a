//! Mends broken code with fences, orderings and scopes.
//!
//! The file is compiled once with a marker between every two statements, so that the search can
//! try a fence anywhere without nvcc. The set that it settles on is then compiled and checked.

mod candidates;
mod patch;
mod search;
mod syntax;

use std::time::Instant;

use itertools::Itertools;
use serde::Serialize;

use crate::tuning::Tuning;
use crate::{Build, Place, Verdict};
use candidates::Candidate;
use search::{Search, Set};
use syntax::Outline;
pub(crate) use syntax::calls;

/// How many patches are compiled before the edits are only described.
const ATTEMPTS: usize = 3;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub struct Edit {
    pub place: Place,
    pub change: String,
}

#[derive(Clone, Debug, Serialize)]
#[serde(tag = "outcome", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Fix {
    /// The patched file compiles, and is correct.
    Patched {
        edits: Vec<Edit>,
        patch: String,
        #[serde(skip)]
        text: String,
    },
    /// The compiled code is correct with these edits, but no patch was found that makes them.
    Described {
        edits: Vec<Edit>,
    },
    /// No set of edits is shown to be correct.
    NotFound,
    OutOfTime,
}

fn edits(candidates: &[Candidate], set: &Set) -> Vec<Edit> {
    set.iter().map(|&index| candidates[index].edit.clone()).sorted().collect()
}

fn search_for(candidates: &[Candidate]) -> Search {
    Search::new(candidates.iter().map(|candidate| candidate.cost).collect())
}

fn has_passed(deadline: Option<Instant>) -> bool {
    deadline.is_some_and(|deadline| Instant::now() >= deadline)
}

impl Build<'_> {
    pub fn fix(&self) -> Fix {
        let deadline = self.deadline();
        let described = || {
            let candidates = candidates::described(self);
            let set = self.cheapest(&mut search_for(&candidates), &candidates, deadline)?;
            Some(Fix::Described { edits: edits(&candidates, &set) })
        };
        let found = self.patched(deadline).or_else(described);
        found.unwrap_or(if has_passed(deadline) { Fix::OutOfTime } else { Fix::NotFound })
    }

    fn cheapest(
        &self,
        search: &mut Search,
        candidates: &[Candidate],
        deadline: Option<Instant>,
    ) -> Option<Set> {
        search.cheapest(|set| {
            let tuning: Tuning =
                set.iter().flat_map(|&index| candidates[index].tuning.clone()).collect();
            let verdict = self.judge(&tuning, deadline, true).verdict;
            (!has_passed(deadline)).then_some(verdict == Verdict::Correct)
        })
    }

    fn patched(&self, deadline: Option<Instant>) -> Option<Fix> {
        let (job, text) = (Some(self.job).filter(|job| !job.is_ptx())?, self.job.source.text());
        let outline = Outline::new(text);
        let marker = |(number, (gap, _)): (usize, &(syntax::Gap, u32))| {
            patch::insert(
                &outline,
                gap,
                &format!("asm volatile(\"pmevent.mask {number};\" ::: \"memory\");"),
            )
        };
        let markers: Vec<_> = outline.gaps.iter().enumerate().flat_map(marker).collect();
        let marked = job.build_text(&patch::apply(text, &markers)).ok()?;
        let candidates = candidates::in_source(&marked, &outline);
        let mut search = search_for(&candidates);
        for _ in 0..ATTEMPTS {
            let set = marked.cheapest(&mut search, &candidates, deadline)?;
            let splices: Vec<_> =
                set.iter().flat_map(|&index| candidates[index].splices.clone()).collect();
            let mended = patch::apply(text, &splices);
            let is_correct = |build: Build| build.glance(deadline).verdict == Verdict::Correct;
            if job.build_text(&mended).is_ok_and(is_correct) {
                let patch = patch::unified(
                    job.source.name(),
                    job.saved_text().as_deref().unwrap_or(text),
                    &mended,
                );
                return Some(Fix::Patched { edits: edits(&candidates, &set), patch, text: mended });
            }
            search.reject(&set);
        }
        None
    }
}
