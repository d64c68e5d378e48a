//! The lockset analysis: follows every path of every thread, one function at a time.
//!
//! A [`Summary`] is an instance of a function entered in one state. A callee sees only the locks
//! that it may touch, so its summary serves all callers that differ in other locks.

mod calls;
mod locking;
mod order;
mod plan;
mod state;
mod step;
mod terms;

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use fixedbitset::FixedBitSet;
use rustc_hash::FxHashMap;
use warplab_program::{Event, Function, InstanceId, Node, PointsTo};

use crate::locks::{Locks, SetId};
use crate::places::{MAIN, Place, Places, ThreadId};
use crate::table::{Table, closure};
pub use order::Order;
use plan::Plan;
use state::State;
pub use state::{Children, ChildrenId, Count, Held, NO_CHILDREN, Origin};
use terms::{TermId, Terms};

/// How many states a node keeps apart. Past that it merges them: first those that differ only in
/// their threads, then those that differ only in their values, and then all.
const MAX_STATES: usize = 72;
/// How many states it keeps apart only because their registers name different locks or numbers.
const MAX_VARIANTS: usize = 4;
/// The exploration first keeps apart the paths that differ in their running threads, which lets it
/// count the turns of a loop of joins. If that fails, it merges them. Each attempt gives up after
/// so many states, plus so many for each edge of the program.
const ATTEMPTS: [(Merging, usize, usize); 2] =
    [(Merging::Exact, 100_000, 4), (Merging::Threads, 3_000_000, 40)];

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
    /// The places reached that have no model.
    pub unmodelled: BTreeSet<Place>,
    /// The places reached that acquire a lock, and what they may acquire.
    pub acquisitions: FxHashMap<Place, Vec<SetId>>,
    /// By instance: the edges that some path takes.
    pub taken: Vec<FixedBitSet>,
    pub gave_up: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Merging {
    #[default]
    Exact,
    Threads,
    Variants,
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
    /// The least at any node.
    merging: Merging,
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
    /// Where each is in its summary.
    recorded_waits: FxHashMap<(SummaryId, Wait), usize>,
    recorded_calls: FxHashMap<(SummaryId, Call), usize>,
    /// For a call from one summary to another: where it is among the callers of the second.
    caller_indices: FxHashMap<(SummaryId, usize, SummaryId), Vec<usize>>,
}

impl Exploration {
    pub fn run<'p>(places: &'p Places<'p>, locks: &mut Locks<'p>) -> Exploration {
        let plans = plan::plans(places.program, places.overview);
        let edges: usize =
            places.program.functions.iter().map(|function| function.edges.len()).sum();
        let mut found = Exploration::default();
        for (merging, states, for_each_edge) in ATTEMPTS {
            found = Exploration::attempt(
                places,
                locks,
                &plans,
                merging,
                states + for_each_edge * edges,
            );
            if !found.gave_up {
                break;
            }
        }
        found
    }

    /// For each summary, whether calls lead to it from one of `starts`.
    pub fn reached(&self, starts: impl IntoIterator<Item = SummaryId>) -> Vec<bool> {
        let callees = |summary: &Summary| summary.calls.iter().map(|call| call.callee).collect();
        closure(&self.summaries.iter().map(callees).collect::<Vec<_>>(), starts)
    }

    fn attempt<'p>(
        places: &'p Places<'p>,
        locks: &mut Locks<'p>,
        plans: &[Plan],
        merging: Merging,
        budget: usize,
    ) -> Exploration {
        let mut explorer = Explorer {
            places,
            locks,
            plans,
            merging,
            caller_indices: FxHashMap::default(),
            found: Exploration::default(),
            terms: Terms::default(),
            entries: FxHashMap::default(),
            summary_counts: vec![0; places.callers.len()],
            slots: FxHashMap::default(),
            queue: BinaryHeap::new(),
            returns: Vec::new(),
            recorded_waits: FxHashMap::default(),
            recorded_calls: FxHashMap::default(),
        };
        explorer.found.children.id(Children::default());
        explorer.found.births = vec![Birth::default(); places.threads.len()];
        explorer.found.taken = vec![FixedBitSet::new(); places.callers.len()];
        let start = explorer.summary(PointsTo::START, State::default());
        explorer.found.births[MAIN as usize].roots.insert(start);
        explorer.finish(budget);
        explorer.found
    }
}

impl<'a> Explorer<'a, '_> {
    fn finish(&mut self, mut budget: usize) {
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
                        let instance = self.instance(summary);
                        self.found.taken[instance.index()].grow_and_insert(edge);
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

    fn kept_apart(&self, children: ChildrenId) -> ChildrenId {
        if self.merging == Merging::Exact { children } else { NO_CHILDREN }
    }

    fn summary(&mut self, instance: InstanceId, entry: State) -> SummaryId {
        let key = (instance, State { children: self.kept_apart(entry.children), ..entry.clone() });
        if let Some(&known) = self.entries.get(&key) {
            self.arrive(known, Function::ENTRY, entry);
            return known;
        }
        let id = self.found.summaries.len();
        let (waits, calls, outcomes, callers) = Default::default();
        self.found.summaries.push(Summary { instance, waits, calls, outcomes, callers });
        self.summary_counts[instance.index()] += 1;
        self.entries.insert(key, id);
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
        slot.merging = slot.merging.max(self.merging);
        let mut arriving = vec![state];
        while let Some(state) = arriving.pop() {
            let belongs = |&at: &usize| {
                let (known, _) = &slot.states[at];
                match slot.merging {
                    Merging::Exact => known.children == state.children && known.holds_same(&state),
                    Merging::Threads | Merging::Variants => known.holds_same(&state),
                    Merging::All => true,
                }
            };
            let variants: Vec<usize> = (0..slot.states.len()).filter(belongs).collect();
            let names_same = |&&at: &&usize| {
                let (known, _) = &slot.states[at];
                let mut naming = known.values.iter().filter(|value| {
                    plan.naming[value.0.index()] || self.terms.int(value.1).is_some()
                });
                let mut held = known.held.iter().zip(&state.held);
                naming.all(|value| state.values.contains(value))
                    && held.all(|(ours, theirs)| {
                        ours.address.is_none_or(|it| Some(it) == theirs.address)
                    })
            };
            let crowded = variants.len() >= MAX_VARIANTS || slot.merging >= Merging::Variants;
            if let Some(&at) =
                variants.iter().find(names_same).or(variants.last().filter(|_| crowded))
            {
                let (known, waiting) = &mut slot.states[at];
                *waiting |= known.absorb(&state, &mut self.terms, &mut self.found.children);
            } else if slot.states.len() < MAX_STATES {
                slot.states.push((state, true));
            } else {
                slot.merging = match slot.merging {
                    Merging::Exact => Merging::Threads,
                    Merging::Threads => Merging::Variants,
                    Merging::Variants | Merging::All => Merging::All,
                };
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
        let held = wait.held.iter().map(Held::key).collect();
        let key = Wait { held, children: self.kept_apart(wait.children), ..wait.clone() };
        let Exploration { summaries, children, .. } = &mut self.found;
        let waits = &mut summaries[summary].waits;
        let index = *self.recorded_waits.entry((summary, key)).or_insert(waits.len());
        match waits.get_mut(index) {
            Some(known) => known.children = children.widened(known.children, wait.children),
            None => waits.push(wait),
        }
    }
}

impl<'p> Explorer<'_, 'p> {
    fn function(&self, summary: SummaryId) -> &'p Function {
        self.places.function(self.instance(summary))
    }
}
