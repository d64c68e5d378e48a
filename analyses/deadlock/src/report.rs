//! The result of the analysis.

use serde::Serialize;

use crate::LockGraph;

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub verdict: Verdict,
    /// The most certain first.
    pub alarms: Vec<Alarm>,
    /// Whether the search stopped before it had listed them all.
    pub more_alarms: bool,
    /// Why there could be a deadlock that is not listed.
    pub undecided: Vec<Doubt>,
    pub assumptions: Vec<String>,
    pub statistics: Statistics,
    #[serde(skip)]
    pub lock_graph: Option<LockGraph>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    DeadlockFree,
    PotentialDeadlock,
    Undecided,
}

#[derive(Clone, Debug, Serialize)]
pub struct Alarm {
    pub kind: AlarmKind,
    pub certainty: Certainty,
    pub summary: String,
    /// Each thread waits for the next, and the last for the first.
    pub steps: Vec<Step>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum AlarmKind {
    LockCycle,
    SelfDeadlock,
    ExitHoldingLock,
    JoinHoldingLock,
    /// For a condition variable, a semaphore, a barrier or a flag.
    WaitHoldingLock,
    JoinCycle,
    /// Of semaphores or flags, with no lock in it.
    WaitCycle,
}

impl AlarmKind {
    /// As in JSON.
    pub fn name(self) -> &'static str {
        match self {
            AlarmKind::LockCycle => "lock-cycle",
            AlarmKind::SelfDeadlock => "self-deadlock",
            AlarmKind::ExitHoldingLock => "exit-holding-lock",
            AlarmKind::JoinHoldingLock => "join-holding-lock",
            AlarmKind::WaitHoldingLock => "wait-holding-lock",
            AlarmKind::JoinCycle => "join-cycle",
            AlarmKind::WaitCycle => "wait-cycle",
        }
    }
}

/// How well the least certain pointer of an alarm is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Certainty {
    /// Each names one lock.
    Exact,
    /// One names some element of an array, or some object from one allocation.
    Summary,
    /// One has several targets.
    Ambiguous,
    /// One comes from outside the program.
    Unknown,
}

#[derive(Clone, Debug, Serialize)]
pub struct Step {
    pub thread: Thread,
    /// Nothing, for a thread that another joins or expects a signal from.
    pub holds: Option<Action>,
    /// What it then waits for, or that it ends.
    pub then: Action,
}

#[derive(Clone, Debug, Serialize)]
pub struct Thread {
    /// The function that it runs.
    pub name: String,
    /// Whether several such threads can run at once.
    pub many: bool,
    /// The calls that create it, outermost first.
    pub created: Vec<Frame>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Action {
    /// Such as "wants", "joins" or "exits".
    pub verb: &'static str,
    pub object: String,
    /// The calls that lead to it in its thread, outermost first, and then the operation.
    pub path: Vec<Frame>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Frame {
    pub function: String,
    pub file: String,
    pub line: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Doubt {
    pub at: Option<Frame>,
    pub reason: String,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Statistics {
    pub threads: usize,
    pub threads_in_loop: usize,
    pub locks: usize,
    pub lock_operations: usize,
    pub indeterminate_lock_operations: usize,
    pub largest_lockset: usize,
    pub cycles: usize,
    pub non_concurrency_checks: usize,
    pub longest_valid_cycle: usize,
    pub functions: usize,
    pub significant_functions: usize,
    pub assignments: usize,
    pub significant_assignments: usize,
    pub contexts: usize,
    pub dependency_seconds: f64,
    pub pointer_seconds: f64,
    pub lockset_seconds: f64,
    pub cycle_seconds: f64,
}
