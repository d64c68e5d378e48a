//! The lockset analysis: follows every path of every thread, one function at a time.
//!
//! A [`Summary`] is an instance of a function entered in one state. A callee sees only the locks
//! that it may touch, so its summary serves all callers that differ in other locks.

mod calls;
mod locking;
mod plan;
mod state;
mod step;
mod terms;

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use rustc_hash::{FxHashMap, FxHashSet};
use warplab_program::{Event, Function, InstanceId, Node, PointsTo};

use crate::locks::{Locks, SetId};
use crate::places::{MAIN, Place, Places, ThreadId};
use crate::table::Table;
use plan::Plan;
use state::State;
pub use state::{Children, ChildrenId, Count, Held, NO_CHILDREN, Origin};
use terms::{TermId, Terms};

/// How many states a node keeps apart. Past that it merges them, first those that differ only in
/// their threads and then all.
const MAX_STATES: usize = 72;
/// The exploration gives up after so many states, plus so many for each edge of the program.
const STATE_BUDGET: (usize, usize) = (2_000_000, 20);

pub type SummaryId = usize;

/// A path of calls down from some function: its place, and the trace in the callee.
pub type Trace = (Place, Option<u32>);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Wanted {
    Lock {
        set: SetId,
        shared: bool,
        /// Whether it would also block a thread that holds the same lock.
        blocks_holder: bool,
    },
    /// `None` is any thread.
    Threads(Option<Vec<ThreadId>>),
    /// `None` is a semaphore that is not used as a lock.
    Event(SetId, Option<Event>),
}

/// A place where a thread may block.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Wait {
    pub edge: usize,
    pub wanted: Wanted,
    pub held: Vec<Held>,
    pub children: ChildrenId,
    /// Only thread 0 of a CUDA block gets here.
    pub leader: bool,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Call {
    pub edge: usize,
    pub callee: SummaryId,
    /// The entries that the callee begins with, in its order.
    pub passed: Vec<Held>,
    /// The entries that stay held throughout the call, unseen by the callee.
    pub kept: Vec<Held>,
    pub children: ChildrenId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Return,
    Jump(SetId),
    Exit,
}

#[derive(Clone)]
pub struct Outcome {
    pub ending: Ending,
    pub state: State,
    pub trace: u32,
    result: Option<TermId>,
}

pub struct Summary {
    pub instance: InstanceId,
    pub waits: Vec<Wait>,
    pub calls: Vec<Call>,
    pub outcomes: Vec<Outcome>,
    callers: Vec<calls::Caller>,
}

/// What is known of an abstract thread.
#[derive(Clone, Default)]
pub struct Birth {
    /// The summaries that it can begin in.
    pub roots: BTreeSet<SummaryId>,
    /// The creator's children just before.
    pub siblings: Children,
    /// Whether some path creates it.
    pub happens: bool,
}

#[derive(Default)]
pub struct Exploration {
    pub summaries: Vec<Summary>,
    /// By thread.
    pub births: Vec<Birth>,
    pub children: Table<Children>,
    pub traces: Table<Trace>,
    /// The locks that a thread may release without holding them.
    pub released_unheld: BTreeSet<SetId>,
    pub posted_unheld: Vec<SetId>,
    /// The places reached that have no model, or that wait in a way that has none.
    pub unmodelled: BTreeSet<Place>,
    /// The places reached that acquire a lock, and what they may acquire.
    pub acquisitions: FxHashMap<Place, Vec<SetId>>,
    pub gave_up: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Merging {
    #[default]
    Exact,
    Threads,
    All,
}

/// The states at one node, each with whether it waits to be followed.
#[derive(Default)]
struct Slot {
    merging: Merging,
    states: Vec<(State, bool)>,
}

struct Explorer<'a, 'p> {
    places: &'p Places<'p>,
    locks: &'a mut Locks<'p>,
    plans: &'a [Plan],
    found: Exploration,
    terms: Terms,
    entries: FxHashMap<(InstanceId, State), SummaryId>,
    /// By instance.
    summary_counts: Vec<usize>,
    slots: FxHashMap<(SummaryId, Node), Slot>,
    /// Callees before callers, and nodes in order, so that states meet before they go on.
    queue: BinaryHeap<(SummaryId, Reverse<Node>)>,
    /// Outcomes that a caller has yet to take up, as (callee, caller, outcome).
    returns: Vec<(SummaryId, usize, usize)>,
    recorded_waits: FxHashSet<(SummaryId, Wait)>,
    recorded_calls: FxHashSet<(SummaryId, Call)>,
}

impl Exploration {
    pub fn run<'p>(places: &'p Places<'p>, locks: &mut Locks<'p>) -> Exploration {
        let plans = plan::plans(places.program, places.overview);
        let mut explorer = Explorer {
            places,
            locks,
            plans: &plans,
            found: Exploration::default(),
            terms: Terms::default(),
            entries: FxHashMap::default(),
            summary_counts: vec![0; places.callers.len()],
            slots: FxHashMap::default(),
            queue: BinaryHeap::new(),
            returns: Vec::new(),
            recorded_waits: FxHashSet::default(),
            recorded_calls: FxHashSet::default(),
        };
        explorer.found.children.id(Children::default());
        explorer.found.births = vec![Birth::default(); places.threads.len()];
        let start = explorer.summary(PointsTo::START, State::default());
        explorer.found.births[MAIN as usize].roots.insert(start);
        explorer.finish();
        explorer.found
    }
}

impl<'a> Explorer<'a, '_> {
    fn finish(&mut self) {
        let edges: usize =
            self.places.program.functions.iter().map(|function| function.edges.len()).sum();
        let mut budget = STATE_BUDGET.0 + STATE_BUDGET.1 * edges;
        while budget > 0 {
            if let Some((callee, caller, outcome)) = self.returns.pop() {
                self.resume(callee, caller, outcome);
                budget -= 1;
                continue;
            }
            let Some((summary, Reverse(node))) = self.queue.pop() else { return };
            let states = self.slots.entry((summary, node)).or_default().states.iter_mut();
            let waiting = states.filter_map(|(state, waiting)| {
                std::mem::take(waiting).then(|| (node, state.clone()))
            });
            let mut pending: Vec<(Node, State)> = waiting.collect();
            budget = budget.saturating_sub(pending.len());
            let (function, plan) = (self.function(summary), self.plan(summary));
            while let Some((node, state)) = pending.pop() {
                let edges = function.outgoing(node);
                for (state, edge) in std::iter::repeat_n(state, edges.len()).zip(edges) {
                    let next = function.edges[edge].to;
                    for state in self.step(summary, edge, state) {
                        if plan.merges[next.index()] {
                            self.arrive(summary, next, state);
                        } else {
                            pending.push((next, state));
                        }
                    }
                }
            }
        }
        self.found.gave_up = true;
    }

    fn instance(&self, summary: SummaryId) -> InstanceId {
        self.found.summaries[summary].instance
    }

    fn plan(&self, summary: SummaryId) -> &'a Plan {
        &self.plans[self.places.function_id(self.instance(summary)).index()]
    }

    fn summary(&mut self, instance: InstanceId, entry: State) -> SummaryId {
        if let Some(&known) = self.entries.get(&(instance, entry.clone())) {
            return known;
        }
        let id = self.found.summaries.len();
        let (waits, calls, outcomes, callers) = Default::default();
        self.found.summaries.push(Summary { instance, waits, calls, outcomes, callers });
        self.summary_counts[instance.index()] += 1;
        self.entries.insert((instance, entry.clone()), id);
        self.arrive(id, Function::ENTRY, entry);
        id
    }

    fn arrive(&mut self, summary: SummaryId, node: Node, mut state: State) {
        let plan = self.plan(summary);
        state.values.retain(|&(register, _)| !plan.is_dead(register, node));
        let State { values, known, .. } = &mut state;
        let forgotten = |register| {
            plan.is_dead(register, node)
                && !values.iter().any(|&(_, term)| self.terms.mentions(term, register))
        };
        known.retain(|&(test, _)| !self.terms.any_register(test, &forgotten));

        let slot = self.slots.entry((summary, node)).or_default();
        let mut arriving = vec![state];
        while let Some(state) = arriving.pop() {
            let belongs = |(known, _): &&mut (State, bool)| match slot.merging {
                Merging::Exact => known.children == state.children && known.holds_same(&state),
                Merging::Threads => known.holds_same(&state),
                Merging::All => true,
            };
            if let Some((known, waiting)) = slot.states.iter_mut().find(belongs) {
                *waiting |= known.absorb(&state, &mut self.terms, &mut self.found.children);
            } else if slot.states.len() < MAX_STATES {
                slot.states.push((state, true));
            } else {
                slot.merging =
                    if slot.merging == Merging::Exact { Merging::Threads } else { Merging::All };
                arriving.push(state);
                arriving.extend(slot.states.drain(..).rev().map(|(state, _)| state));
            }
        }
        if slot.states.iter().any(|(_, waiting)| *waiting) {
            self.queue.push((summary, Reverse(node)));
        }
    }

    fn trace(&mut self, summary: SummaryId, edge: usize, inner: Option<u32>) -> u32 {
        self.found.traces.id(((self.instance(summary), edge), inner))
    }

    fn wait(
        &mut self,
        summary: SummaryId,
        edge: usize,
        state: &State,
        held: Vec<Held>,
        wanted: Wanted,
    ) {
        let leader = self.places.program.device && self.is_leader(state);
        let wait = Wait { edge, wanted, held, children: state.children, leader };
        let key = Wait { held: wait.held.iter().map(Held::key).collect(), ..wait.clone() };
        if self.recorded_waits.insert((summary, key)) {
            self.found.summaries[summary].waits.push(wait);
        }
    }
}

impl<'p> Explorer<'_, 'p> {
    fn function(&self, summary: SummaryId) -> &'p Function {
        self.places.function(self.instance(summary))
    }
}
