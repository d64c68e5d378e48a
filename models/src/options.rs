//! The limits of a search, and the ways in which it can fall short.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crate::program::Site;

#[derive(Clone, Debug)]
pub struct Options {
    /// How often a loop that is not a spin may go round again.
    pub unroll: u32,
    /// For each call.
    pub timeout: Option<Duration>,
    /// Makes [`Model::outcomes`](crate::Model::outcomes) look for hangs too.
    pub termination: bool,
}

impl Default for Options {
    fn default() -> Options {
        Options { unroll: 2, timeout: None, termination: false }
    }
}

/// Why a search may have missed executions. Those that it found are real.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum Gap {
    #[error("the loop of P{} that closes at line {} reached the unrolling bound of {bound}", jump.thread, jump.line)]
    Bound { jump: Site, bound: u32 },
    #[error("the time limit was reached")]
    Timeout,
    #[error("the model lets a value come out of thin air, and not every value was tried")]
    ThinAir,
    #[error("P{} can access an address that is no location, at line {}", .0.thread, .0.line)]
    BadAddress(Site),
    #[error("P{} accesses a location with another size than others do, at line {}", .0.thread, .0.line)]
    MixedSize(Site),
    #[error("there are more than {limit} {what}")]
    TooLarge { what: &'static str, limit: usize },
}

impl Gap {
    /// The instruction to blame.
    pub fn site(&self) -> Option<Site> {
        match *self {
            Gap::Bound { jump: site, .. } | Gap::BadAddress(site) | Gap::MixedSize(site) => {
                Some(site)
            }
            _ => None,
        }
    }
}

pub(crate) struct Clock {
    deadline: Option<Instant>,
    ticks: Cell<u32>,
}

impl Clock {
    pub fn start(options: &Options) -> Clock {
        let deadline = options.timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        Clock { deadline, ticks: Cell::new(0) }
    }

    /// Looks at the time only now and then, because that costs as much as a step of the search.
    pub fn tick(&self) -> Result<(), Gap> {
        const TICKS_BETWEEN_LOOKS: u32 = 64;
        let Some(deadline) = self.deadline else { return Ok(()) };
        let ticks = self.ticks.replace(self.ticks.get().wrapping_add(1));
        if ticks.is_multiple_of(TICKS_BETWEEN_LOOKS) && Instant::now() >= deadline {
            self.ticks.set(0);
            return Err(Gap::Timeout);
        }
        Ok(())
    }
}
