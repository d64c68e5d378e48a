//! The program as threads without calls, for the analyses that reason about pairs or products of
//! threads.
//!
//! [`flatten`] inlines every call and propagates constants from each thread to those that it
//! starts. It unrolls the loops that start or join threads or step through locks, and keeps paths
//! apart that hold different locks. So a step names the lock that it takes, and a node the locks
//! that are held there.
//!
//! In a step, a [`Value::Address`] refers to [`System::regions`], and a register to
//! [`Thread::registers`].

mod accesses;
mod expand;
mod frames;
mod known;
mod lifetimes;
mod liveness;
mod locks;
mod loops;
mod memory;
mod resolve;
mod settle;
mod transfer;

use std::ops::Range;
use std::rc::Rc;

use crate::{
    Location, Object, Op, PointsTo, Program, Register, RegisterInfo, Shape, Span, Storage,
    Strength, Target, Value, Variable, VariableId,
};
pub use known::Known;
pub use liveness::{Flow, live_registers};
pub use memory::Memory;
pub use settle::flatten;

#[derive(Clone, Copy)]
pub struct Options {
    /// Whether allocating memory and creating or joining a thread can fail.
    pub failures: bool,
    /// Whether the value of a global integer that no thread changes can rule out a branch.
    pub global_constants: bool,
    /// How many threads one `pthread_create` starts before they share a body.
    pub distinct_threads: usize,
}

/// The program is outside the class that an analysis handles.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct Undecided {
    pub location: Location,
    pub reason: String,
}

impl Undecided {
    pub fn new(location: Location, reason: impl Into<String>) -> Undecided {
        Undecided { location, reason: reason.into() }
    }
}

pub struct System<'p> {
    pub program: &'p Program,
    /// The first runs `main`. A thread comes after its parent.
    pub threads: Vec<Thread>,
    pub starts: Vec<Start>,
    pub regions: Vec<Region>,
    pub locks: Vec<Lock>,
    /// Those of the program, and those of the flattening.
    pub assumptions: Vec<String>,
    pointers: PointsTo<'p>,
}

/// An automaton that begins at node 0. Nodes are numbered in reverse postorder.
#[derive(Default)]
pub struct Thread {
    pub name: String,
    pub parent: Option<usize>,
    pub kernel: bool,
    pub registers: Vec<RegisterInfo>,
    /// Those of the routine itself, and not of its callees.
    pub own_registers: Range<usize>,
    pub parameters: Vec<Register>,
    /// What a join receives.
    pub result: Register,
    /// Sorted by source node.
    pub steps: Vec<Step>,
    pub exit: usize,
    /// By node: the locks that are [`Lock::owned`], oldest first.
    pub held: Vec<Rc<[Held]>>,
    /// Whether it may be started more than once.
    pub repeated: bool,
    /// Whether two copies of it may run at once.
    pub replicated: bool,
    first_step: Vec<usize>,
    /// By node and then by thread.
    company: Vec<Rc<[bool]>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Held {
    pub lock: usize,
    /// For reading.
    pub shared: bool,
    /// Of a recursive lock. Only the outermost acquisition is a step.
    depth: u32,
}

#[derive(Clone, Debug)]
pub struct Step {
    pub from: usize,
    pub to: usize,
    pub action: Action,
    pub location: Location,
    /// The memory that it may read, and may write.
    pub reads: Vec<Extent>,
    pub writes: Vec<Extent>,
}

#[derive(Clone, Debug)]
pub enum Action {
    /// No call, return, jump or synchronisation.
    Data(Op),
    Acquire {
        lock: usize,
        shared: bool,
        blocking: bool,
    },
    /// An attempt fails.
    Busy(usize),
    Release {
        lock: usize,
        shared: bool,
    },
    Barrier(usize),
    /// Synchronisation on an object that could not be identified.
    Unresolved,
    /// The middle of a wait on a condition variable.
    Wait {
        on: Value,
        timed: bool,
    },
    Signal {
        on: Value,
        all: bool,
    },
    /// Marks a loop that polls memory.
    Poll,
    Spawn {
        start: usize,
        handle: Option<Register>,
        arguments: Vec<Value>,
    },
    /// Waits for the thread of one of `starts`. If `certain`, none of them runs afterwards.
    Join {
        starts: Vec<usize>,
        certain: bool,
        handle: Value,
        result: Option<Register>,
    },
}

/// One place and time at which a thread is started.
pub struct Start {
    pub thread: usize,
    /// Any number of copies start at once, as of a kernel.
    pub pool: bool,
    /// Shared by the starts of one call that may run different routines.
    site: usize,
    origin: Object,
}

/// A variable or a block of the heap. The program's globals keep their numbers.
#[derive(Clone, Debug)]
pub struct Region {
    /// The thread whose call or allocation makes it.
    pub owner: Option<usize>,
    /// No other thread, not even a copy of the owner, learns its address.
    pub private: bool,
    /// It stands for several objects.
    pub summary: bool,
    /// Code without source may read and write it.
    pub escaped: bool,
    pub bytes: Option<u64>,
    origin: Object,
}

/// So many bytes at any one of the offsets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Extent {
    pub region: VariableId,
    pub span: Span,
    pub bytes: i64,
}

pub struct Lock {
    pub kind: Kind,
    pub at: Extent,
    /// The threads that a semaphore admits or a barrier awaits, if that is one constant.
    pub count: Option<u64>,
    /// Only its holder releases it, and takes it at most once.
    pub owned: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Mutex,
    ReadWrite,
    Semaphore,
    Barrier,
}

impl Extent {
    pub fn at(region: VariableId, offset: i64, bytes: i64) -> Extent {
        Extent { region, span: Span::at(offset), bytes }
    }

    pub fn overlaps(self, other: Extent) -> bool {
        self.region == other.region && self.span.overlaps(self.bytes, other.span, other.bytes)
    }

    /// Whether it is at one offset, and includes all of `other`.
    pub fn covers(self, other: Extent) -> bool {
        self.region == other.region
            && self.span.is_exact()
            && self.span.first <= other.span.first
            && other.span.last + other.bytes <= self.span.first + self.bytes
    }
}

impl Step {
    pub fn op(&self) -> Option<&Op> {
        if let Action::Data(op) = &self.action { Some(op) } else { None }
    }

    pub fn is_atomic(&self) -> bool {
        matches!(
            self.op(),
            Some(
                Op::Load { strength: Strength::Atomic, .. }
                    | Op::Store { strength: Strength::Atomic, .. }
                    | Op::Update { .. }
                    | Op::CompareExchange { .. }
            )
        )
    }

    /// Each extent, and whether it is written.
    pub fn accesses(&self) -> impl Iterator<Item = (Extent, bool)> {
        let reads = self.reads.iter().map(|&extent| (extent, false));
        self.writes.iter().map(|&extent| (extent, true)).chain(reads)
    }

    /// The values that it uses.
    pub fn operands(&self) -> Vec<Value> {
        match &self.action {
            Action::Data(op) => op.operands(),
            Action::Spawn { arguments, .. } => arguments.clone(),
            Action::Wait { on, .. } | Action::Signal { on, .. } => vec![*on],
            Action::Join { handle, .. } => vec![*handle],
            _ => Vec::new(),
        }
    }

    /// The registers that it writes.
    pub fn results(&self) -> Vec<Register> {
        match &self.action {
            Action::Data(op) => op.results().collect(),
            Action::Spawn { handle: to, .. } | Action::Join { result: to, .. } => {
                to.iter().copied().collect()
            }
            _ => Vec::new(),
        }
    }

    pub fn flow(&self) -> Flow {
        Flow::new(self.from, self.to, self.operands(), self.results())
    }
}

impl Thread {
    pub fn node_count(&self) -> usize {
        self.held.len()
    }

    /// The indices of the steps that leave `node`.
    pub fn outgoing(&self, node: usize) -> Range<usize> {
        self.first_step[node]..self.first_step[node + 1]
    }

    /// For each node, the indices of the steps that enter it.
    pub fn incoming(&self) -> Vec<Vec<usize>> {
        let mut incoming = vec![Vec::new(); self.node_count()];
        for (index, step) in self.steps.iter().enumerate() {
            incoming[step.to].push(index);
        }
        incoming
    }

    /// For each step, whether it is on a cycle of `kept` steps.
    pub fn on_cycle(&self, kept: impl Fn(&Step) -> bool) -> Vec<bool> {
        if self.steps.iter().all(|step| step.from < step.to) {
            return vec![false; self.steps.len()];
        }
        let edges = self.steps.iter().filter(|step| kept(step)).map(|step| (step.from, step.to));
        let component = crate::components(self.node_count(), edges);
        self.steps
            .iter()
            .map(|step| kept(step) && component[step.from] == component[step.to])
            .collect()
    }

    /// For each thread, whether a copy of it may be running while this one is at `node`.
    pub fn company(&self, node: usize) -> &Rc<[bool]> {
        &self.company[node]
    }

    pub fn bits(&self, register: Register) -> u32 {
        self.registers[register.index()].bits
    }
}

impl System<'_> {
    pub fn region(&self, id: VariableId) -> &Region {
        &self.regions[id.index()]
    }

    /// The declaration of a region that is not on the heap.
    pub fn variable(&self, region: VariableId) -> Option<&Variable> {
        match self.region(region).origin {
            Object::Variable(id, _) => Some(&self.program[id]),
            _ => None,
        }
    }

    /// Whether each CUDA block has its own.
    pub fn is_per_block(&self, region: VariableId) -> bool {
        self.variable(region).is_some_and(|variable| variable.storage == Storage::Block)
    }

    /// Whether it is the user's data, which can change and which several threads can name.
    pub fn is_shared(&self, id: VariableId) -> bool {
        let internal = |variable: &Variable| {
            variable.constant
                || (variable.storage == Storage::Global && variable.location.line == 0)
        };
        !self.region(id).private && !self.variable(id).is_some_and(internal)
    }

    /// As the source would write it.
    pub fn name(&self, extent: Extent) -> String {
        self.pointers.name(Target { object: self.region(extent.region).origin, span: extent.span })
    }

    /// The declared type of the first scalar of an extent.
    pub fn shape(&self, extent: Extent) -> Option<&Shape> {
        let Object::Variable(id, _) = self.region(extent.region).origin else { return None };
        self.program.part(id, extent.span.first).1.map(|shape| &self.program[shape])
    }

    /// The one object's bytes that a step overwrites whenever it is taken.
    pub fn overwritten(&self, step: &Step) -> Option<Extent> {
        let always = match step.op()? {
            Op::Copy { bytes, .. } | Op::Fill { bytes, .. } => bytes.int().is_some(),
            op => matches!(op, Op::Store { .. } | Op::Update { .. } | Op::Allocate { .. }),
        };
        self.single(&step.writes).filter(|_| always)
    }

    /// The extent, if the list can mean just one place in one object.
    pub fn single(&self, extents: &[Extent]) -> Option<Extent> {
        let &[extent] = extents else { return None };
        (extent.span.is_exact() && !self.region(extent.region).summary).then_some(extent)
    }

    /// Whether no two threads ever hold the lock at once, unless both for reading.
    pub fn excludes(&self, lock: usize) -> bool {
        let lock = &self.locks[lock];
        lock.owned && lock.count == Some(1) && !self.is_per_block(lock.at.region)
    }

    /// Whether starting and joining lets two threads be at these nodes at once.
    pub fn parallel(&self, (a, at_a): (usize, usize), (b, at_b): (usize, usize)) -> bool {
        self.threads[a].company(at_a)[b] && self.threads[b].company(at_b)[a]
    }

    /// The thread, its parent, and so on.
    pub fn lineage(&self, thread: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(thread), |&thread| self.threads[thread].parent)
    }

    /// Every step, with its thread.
    pub fn steps(&self) -> impl Iterator<Item = (usize, &Step)> {
        let threads = self.threads.iter().enumerate();
        threads.flat_map(|(index, thread)| thread.steps.iter().map(move |step| (index, step)))
    }

    /// The pairs of steps, each with its thread, that race unless synchronisation keeps them
    /// apart: they may run in parallel and touch the same shared bytes, one writes, and one is
    /// not atomic. With `atomic_too`, both may be atomic.
    pub fn conflicts<'s>(
        &'s self,
        atomic_too: bool,
        mut found: impl FnMut((usize, &'s Step), (usize, &'s Step), Extent),
    ) {
        let mut by_region = vec![Vec::new(); self.regions.len()];
        for (thread, step) in
            self.steps().filter(|(_, step)| !matches!(step.op(), Some(Op::Allocate { .. })))
        {
            for (extent, written) in step.accesses().filter(|it| self.is_shared(it.0.region)) {
                by_region[extent.region.index()].push((thread, step, extent, written));
            }
        }
        for accesses in &mut by_region {
            accesses.sort_by_key(|access| !access.3);
            for (index, &(a, first, extent, _)) in
                accesses.iter().enumerate().take_while(|it| it.1.3)
            {
                for &(b, second, other, _) in &accesses[index..] {
                    if extent.overlaps(other)
                        && (atomic_too || !first.is_atomic() || !second.is_atomic())
                        && self.parallel((a, first.from), (b, second.from))
                    {
                        found(
                            (a, first),
                            (b, second),
                            if extent.span.is_exact() { extent } else { other },
                        );
                    }
                }
            }
        }
    }
}
