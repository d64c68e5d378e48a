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
mod show;
#[cfg(test)]
mod tests;

use std::fmt::Display;

use warplab_logs::Sass;

use crate::harness::{Harness, Role};
use check::{Checker, Region};
use expected::Expected;
use listing::Listing;
pub(crate) use listing::kernels;
pub use markers::check_markers;
pub(crate) use show::side_by_side;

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
