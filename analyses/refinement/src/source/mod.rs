//! Whether one C function refines another in every race-free context.
//!
//! Values are symbolic throughout. `product` runs both functions with their loops cut off at a
//! bound, which `search` raises until no run is cut off or one is a mismatch. `induction` proves
//! loops that have no bound.

mod flow;
mod induction;
mod invariant;
mod locking;
mod memory;
mod monitor;
mod product;
mod search;
mod state;
mod step;
mod thread;
mod witness;

use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;
use warplab_program::{FunctionId, Location, Program, Value, VariableId};

use crate::Mismatch;
use crate::symbolic::{OutOfTime, Solver, Term, Terms};
use flow::Flow;
use memory::{Change, Memories, Memory, Place};

/// About a gigabyte.
const MAX_TERMS: usize = 4_000_000;
/// Terms and memories are walked by recursion, and can be as deep as they are many. Only the
/// part of the stack that is used takes up memory.
const STACK_BYTES: usize = 2 << 30;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Demand equal final values even of the stores that follow the last unlock.
    pub joined: bool,
    /// The most turns of a loop to try. By default it is past the functions' own constants.
    pub bound: Option<u32>,
    pub time_limit: Duration,
}

#[derive(Clone, Debug)]
pub enum Verdict {
    Refines {
        proof: Proof,
        /// A location whose final value only a join can tell from the original's.
        differs_after_join: Option<String>,
    },
    Mismatch(Witness),
    /// The runs do not match, in one of the ways in which a correct change need not (§3.4.3).
    NotShown(Witness),
    Undecided {
        reason: String,
        location: Option<Location>,
        /// No mismatch has this many turns of each loop, or fewer.
        bound: Option<u32>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    /// Every run was covered to its end.
    AllRuns,
    Induction,
}

/// Two runs that do not match.
#[derive(Clone, Debug)]
pub struct Witness {
    pub mismatch: Mismatch,
    /// Where the transformed function goes wrong.
    pub location: Option<Location>,
    pub values: Vec<Given>,
    /// The original's, then the transformed function's.
    pub traces: [Vec<Event>; 2],
}

/// An argument, an initial value, or what another thread has left at the lock that starts a segment.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Given {
    pub segment: u64,
    pub name: String,
    pub value: String,
}

#[derive(Clone, Debug)]
pub struct Event {
    pub segment: u64,
    /// Such as `write x 1`, as in a trace file.
    pub text: String,
    pub location: Location,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("`{0}` and `{1}` do not have the same parameters and result")]
    Signatures(String, String),
    #[error("cannot start a thread: {0}")]
    Thread(#[from] std::io::Error),
}

pub fn check(
    program: &Program,
    original: FunctionId,
    transformed: FunctionId,
    options: Options,
) -> Result<Verdict, Error> {
    let decide = || {
        let flows = [original, transformed].map(|id| Flow::new(program, id));
        let [first, second] = flows.each_ref().map(|flow| {
            (
                flow.returns,
                Vec::from_iter(flow.parameters.iter().map(|&it| flow.registers[it].bits)),
            )
        });
        if first != second {
            let [first, second] = [original, transformed].map(|id| program[id].name.clone());
            return Err(Error::Signatures(first, second));
        }
        Ok(search::decide(program, &flows, options))
    };
    std::thread::scope(|scope| {
        let worker =
            std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, decide)?;
        worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// What both functions' runs are expressed in.
struct World<'p> {
    program: &'p Program,
    terms: Terms,
    memories: Memories,
    solver: Solver,
    initial: Memory,
    uninitialised: Memory,
    constants: FxHashMap<VariableId, Memory>,
    inputs: FxHashMap<(String, u32), Term>,
    /// For each segment, whether the attempt on a lock that ends it succeeds.
    attempts: FxHashMap<u64, Term>,
}

impl<'p> World<'p> {
    fn new(program: &'p Program, flows: &[Flow; 2], deadline: Instant) -> World<'p> {
        let (mut terms, mut memories) = (Terms::new(), Memories::default());
        let [initial, uninitialised] =
            [(); 2].map(|()| memories.add(Change::Unknown(terms.unknown())));
        let solver = Solver::new(&numbers(flows), deadline);
        let (constants, inputs, attempts) = Default::default();
        World {
            program,
            terms,
            memories,
            solver,
            initial,
            uninitialised,
            constants,
            inputs,
            attempts,
        }
    }

    fn check_limits(&self) -> Result<(), OutOfTime> {
        if self.terms.size() + self.memories.size() > MAX_TERMS {
            return Err(OutOfTime);
        }
        self.solver.check_time()
    }

    fn read(&mut self, memory: Memory, place: Place) -> Term {
        self.memories.read(&mut self.terms, memory, place)
    }

    fn unknown_memory(&mut self) -> Memory {
        self.memories.add(Change::Unknown(self.terms.unknown()))
    }

    /// An argument by position, or an uninitialised variable by name: the same in both functions.
    fn shared_input(&mut self, key: String, bits: u32) -> Term {
        *self.inputs.entry((key, bits)).or_insert_with(|| self.terms.input(bits))
    }

    fn attempt(&mut self, segment: u64) -> Term {
        *self.attempts.entry(segment).or_insert_with(|| self.terms.input(1))
    }
}

/// The integer constants of both functions, in order.
fn numbers(flows: &[Flow; 2]) -> Vec<u64> {
    let numbers = flows.iter().flat_map(Flow::operands).filter_map(Value::int);
    Vec::from_iter(std::collections::BTreeSet::from_iter(numbers))
}
