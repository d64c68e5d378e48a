//! Thread refinement, after chapter 3 of Poetzl's thesis *Lock Correctness*.
//!
//! Lock operations cut a run of a thread into *segments*, numbered from 0. A transformed run
//! matches an original one if it keeps every [`Constraint`]. [`trace`] decides that for two
//! recorded runs, [`source`] for all runs of two C functions, and [`compiler`] for the binaries
//! that a compiler makes of random threads.

pub mod compiler;
pub mod source;
mod symbolic;
pub mod trace;

use std::fmt;

use serde::Serialize;

/// What a transformed run must keep. The lines are those of the thesis's Fig. 3.13.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Constraint {
    /// Lines 1 to 3: the same lock operations, in the same order.
    SameLocks,
    /// Line 7: it writes only what the original writes between the last unlock and the next lock.
    Writes,
    /// Line 8: it reads only what the original accesses there.
    Reads,
    /// Lines 9 to 15: both runs get the same values from other threads.
    StateAtLock,
    /// Lines 16 to 20: the same values at an unlock, unless the original overwrites them before
    /// its next lock.
    StateAtUnlock,
    FinalState,
    ReturnValue,
    /// One run spins for ever, and the other does not.
    Termination,
    /// It has undefined behaviour, or fails an assertion, and the original does not.
    Defined,
}

impl fmt::Display for Constraint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Constraint::SameLocks => "same locks",
            Constraint::Writes => "no introduced write",
            Constraint::Reads => "no introduced read",
            Constraint::StateAtLock => "state at locks",
            Constraint::StateAtUnlock => "state at unlocks",
            Constraint::FinalState => "final state",
            Constraint::ReturnValue => "return value",
            Constraint::Termination => "termination",
            Constraint::Defined => "defined behaviour",
        })
    }
}

/// Why two runs do not match.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Mismatch {
    pub constraint: Constraint,
    /// The shared location or the lock.
    pub location: Option<String>,
    /// A mismatch at a lock operation is in the segment that the operation ends.
    pub segment: u64,
    pub reason: String,
}

impl Mismatch {
    fn introduced(constraint: Constraint, location: String, segment: u64) -> Mismatch {
        let (does, original) =
            if constraint == Constraint::Reads { ("reads", "access") } else { ("writes", "write") };
        let reason = format!(
            "the transformed thread {does} {location}, which the original does not {original} \
             between the last unlock and the next lock"
        );
        Mismatch { constraint, location: Some(location), segment, reason }
    }

    fn state(constraint: Constraint, location: String, segment: u64, values: [String; 2]) -> Self {
        let when = match constraint {
            Constraint::StateAtLock => "starts as",
            Constraint::StateAtUnlock => "is unlocked as",
            _ => "ends as",
        };
        let [original, transformed] = values;
        let reason = format!(
            "{location} {when} {original} in the original and as {transformed} in the transformed \
             thread"
        );
        Mismatch { constraint, location: Some(location), segment, reason }
    }

    fn locks(location: Option<String>, segment: u64, steps: [String; 2]) -> Mismatch {
        let [original, transformed] = steps;
        let reason = format!(
            "the original goes on with `{original}` and the transformed thread with `{transformed}`"
        );
        Mismatch { constraint: Constraint::SameLocks, location, segment, reason }
    }
}

impl fmt::Display for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, in segment {}: {}", self.constraint, self.segment, self.reason)
    }
}

/// The indices of the two threads in every pair.
const ORIGINAL: usize = 0;
const TRANSFORMED: usize = 1;
