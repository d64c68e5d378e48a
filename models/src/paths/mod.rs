//! Each thread on its own: its paths, with symbols for what its reads return.
//!
//! A path fixes its events and their addresses, and records the tests on read values that lead
//! down it. The search later finds out which paths can run together.

mod domains;
mod liveness;
mod loops;
mod symbolic;
mod tree;
mod walk;

use warplab_ptx::Type;

use crate::bits::Events;
use crate::options::{Clock, Gap};
use crate::program::{Place, Program};
use domains::Domains;
pub(crate) use loops::Unrolling;
pub(crate) use symbolic::{Term, Terms, Value};
pub(crate) use tree::{Forest, Node};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    Fence,
    Barrier,
}

/// An event of a path. An atomic is a read and then a write.
#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub kind: Kind,
    /// Of its instruction.
    pub index: usize,
    pub atomic: bool,
    /// An access's virtual address, or a barrier's id.
    pub address: i64,
    pub place: Place,
    pub ty: Type,
    /// What it reads or writes, or a barrier's quorum.
    pub value: Value,
    pub depends: Dependencies,
    /// How many of the path's constraints come before it.
    pub constraints: usize,
}

/// Earlier reads of the path, by their steps.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Dependencies {
    pub address: Events,
    pub data: Events,
    pub control: Events,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Path {
    pub steps: Vec<Step>,
    /// Each value is not zero if its flag is set, and otherwise zero.
    pub constraints: Vec<(Value, bool)>,
    pub registers: Vec<Value>,
    /// On demand only: the accesses whose addresses are still offsets, each with its base.
    pub unplaced: Vec<(usize, Value)>,
    pub end: End,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum End {
    #[default]
    Finished,
    Failed(usize),
    /// Waits at the barrier that is its last event. Only a whole execution can end a path so.
    Blocked,
    /// Is back where it was before step `from`, through the jump at `jump`. An `idle` round
    /// changed no memory, so executions that go on from here are found without it.
    Repeats {
        from: usize,
        jump: usize,
        idle: bool,
    },
    /// Would go round the loop that closes at `jump` more often than it has been unrolled so far.
    Deeper {
        jump: usize,
    },
    /// Cannot be followed further.
    Cut(Gap),
}

impl Step {
    pub fn new(kind: Kind, index: usize) -> Step {
        Step {
            kind,
            index,
            atomic: false,
            address: 0,
            place: Place::default(),
            ty: Type::B64,
            value: Value::Known(0),
            depends: Dependencies::default(),
            constraints: 0,
        }
    }
}

impl Path {
    pub fn truncate(&mut self, steps: usize, constraints: usize) {
        self.steps.truncate(steps);
        self.constraints.truncate(constraints);
        self.unplaced.retain(|&(step, _)| step < steps);
    }
}

pub(crate) struct Paths {
    pub terms: Terms,
    pub threads: Vec<Vec<Path>>,
}

impl Paths {
    pub fn new(program: &Program, unrolling: &Unrolling, clock: &Clock) -> Result<Paths, Gap> {
        let walk = |domains: &Domains, surveying: bool| {
            walk::all_threads(program, unrolling, clock, domains, surveying)
        };
        let mut domains = Domains::default();
        let (paths, used_domains) = walk(&domains, false)?;
        if !used_domains {
            return Ok(paths);
        }
        // A round lets values flow through one more write, and no chain has more than all of them.
        for round in 0_usize.. {
            let (survey, _) = walk(&domains, true)?;
            let wider = domains.widened(program, &survey.terms, &survey.threads);
            let writes = |path: &Path| path.steps.iter().filter(|s| s.kind == Kind::Write).count();
            let most = |paths: &Vec<Path>| paths.iter().map(writes).max().unwrap_or(0);
            if wider == domains || round > survey.threads.iter().map(most).sum() {
                break;
            }
            domains = wider;
        }
        Ok(walk(&domains, false)?.0)
    }
}
