//! The product of the threads' automata, which is the meet over paths by its definition.
//!
//! Pairs of threads cannot tell all that starts, joins, semaphores and barriers rule out, so a small
//! program that leans on those is also solved here. The tests use it as their oracle.

use std::collections::BTreeSet;

use fixedbitset::FixedBitSet;
use rustc_hash::{FxHashMap, FxHashSet};
use warplab_program::flat::{Action, Kind, System};

use crate::problem::{Direction, Problem};

const MAX_RUNNERS: usize = 12;
const MAX_STATES: usize = 200_000;
const MAX_STEPS: usize = 5000;
const DORMANT: u32 = u32::MAX;
/// The units of a lock. A reader takes one, and a writer all.
const UNITS: u32 = MAX_RUNNERS as u32;

/// Each runner's node, and then the units that each lock or semaphore has left.
type State = Vec<u32>;

pub struct Product<'s> {
    system: &'s System<'s>,
    /// Each one's thread. Two stand for any number, as a fact has one source and one observer.
    runners: Vec<usize>,
    /// By lock.
    modelled: Vec<bool>,
    /// By thread and node: nothing that it does there can matter to another thread, so it goes first.
    hurried: Vec<Vec<bool>>,
    states: Vec<State>,
    /// Source, target, thread and step.
    edges: Vec<(usize, usize, usize, usize)>,
    /// Whether no synchronisation was left out.
    pub is_exact: bool,
}

impl<'s> Product<'s> {
    /// `None` if it is too large. `matters` says which steps of a thread must be interleaved.
    pub fn new(
        system: &'s System<'s>,
        matters: impl Fn(usize, usize) -> bool,
    ) -> Option<Product<'s>> {
        let threads = &system.threads;
        let runners = Vec::from_iter(
            (0..threads.len())
                .flat_map(|thread| vec![thread; 1 + usize::from(threads[thread].replicated)]),
        );
        let nested_copies = threads
            .iter()
            .any(|thread| thread.parent.is_some_and(|parent| threads[parent].replicated));
        if runners.len() > MAX_RUNNERS || nested_copies || system.steps().count() > MAX_STEPS {
            return None;
        }
        let resolved = system.steps().all(|(_, step)| !matches!(step.action, Action::Unresolved));
        let counted = resolved && runners.len() == threads.len();
        let modelled = system.locks.iter().map(|lock| {
            lock.count.is_some() && !system.is_per_block(lock.at.region) && (lock.owned || counted)
        });
        let modelled: Vec<bool> = modelled.collect();
        let hurried = threads.iter().enumerate().map(|(index, thread)| {
            let mut hurried = Vec::from_iter(
                (0..thread.node_count()).map(|node| !thread.outgoing(node).is_empty()),
            );
            for (position, step) in thread.steps.iter().enumerate() {
                hurried[step.from] &=
                    step.op().is_some() && step.from < step.to && !matters(index, position);
                hurried[step.to] &= !matters(index, position);
            }
            hurried
        });
        let is_exact = resolved && !modelled.contains(&false);
        let mut product = Product {
            system,
            runners,
            modelled,
            hurried: hurried.collect(),
            states: Vec::new(),
            edges: Vec::new(),
            is_exact,
        };
        product.explore()?;
        Some(product)
    }

    fn explore(&mut self) -> Option<()> {
        let nodes = self.runners.iter().map(|&thread| if thread == 0 { 0 } else { DORMANT });
        let units = self.system.locks.iter().map(|lock| {
            if lock.kind == Kind::Semaphore { lock.count.unwrap_or(0) as u32 } else { UNITS }
        });
        self.states.push(nodes.chain(units).collect());
        let mut numbers = FxHashMap::from_iter([(self.states[0].clone(), 0)]);
        for from in 0..=MAX_STATES {
            let Some(state) = self.states.get(from).cloned() else { return Some(()) };
            let running =
                Vec::from_iter((0..self.runners.len()).filter(|&runner| state[runner] != DORMANT));
            let hurried = running
                .iter()
                .position(|&runner| self.hurried[self.runners[runner]][state[runner] as usize]);
            for &runner in hurried.map_or(&running[..], |only| &running[only..=only]) {
                let thread = self.runners[runner];
                for step in self.system.threads[thread].outgoing(state[runner] as usize) {
                    for next in self.take(&state, runner, step)? {
                        let to = *numbers.entry(next).or_insert_with_key(|next| {
                            self.states.push(next.clone());
                            self.states.len() - 1
                        });
                        self.edges.push((from, to, thread, step));
                    }
                }
            }
        }
        None
    }

    /// The states after a step. `None` if this model cannot tell.
    fn take(&self, state: &State, runner: usize, step: usize) -> Option<Vec<State>> {
        let (system, mut next) = (self.system, state.clone());
        let step = &system.threads[self.runners[runner]].steps[step];
        let copies = |thread: usize| {
            (0..self.runners.len()).filter(move |&other| self.runners[other] == thread)
        };
        let units = |lock: usize, shared: bool| {
            if shared || system.locks[lock].kind == Kind::Semaphore { 1 } else { UNITS }
        };
        next[runner] = step.to as u32;
        match step.action {
            Action::Acquire { lock, shared, .. } if self.modelled[lock] => {
                let Some(left) = next[self.runners.len() + lock].checked_sub(units(lock, shared))
                else {
                    return Some(Vec::new());
                };
                next[self.runners.len() + lock] = left;
            }
            Action::Release { lock, shared } if self.modelled[lock] => {
                next[self.runners.len() + lock] += units(lock, shared)
            }
            Action::Barrier(lock) if self.modelled[lock] => {
                let waiting = (0..self.runners.len())
                    .filter(|&other| state[other] != DORMANT)
                    .filter_map(|other| {
                        let thread = &system.threads[self.runners[other]];
                        let step = thread.steps[thread.outgoing(state[other] as usize)].first()?;
                        matches!(step.action, Action::Barrier(at) if at == lock)
                            .then_some((other, step.to))
                    });
                let count = waiting.map(|(other, to)| next[other] = to as u32).count() as u64;
                let needed = system.locks[lock].count?;
                return (count <= needed)
                    .then(|| Vec::from_iter((count == needed).then_some(next)));
            }
            Action::Spawn { start, .. } => {
                // Any of the starts may be one of the two that the copies stand for.
                let start = &system.starts[start];
                let mut states =
                    Vec::from_iter(system.threads[start.thread].replicated.then(|| next.clone()));
                for copy in copies(start.thread)
                    .filter(|&copy| state[copy] == DORMANT)
                    .take(if start.pool { 2 } else { 1 })
                {
                    next[copy] = 0;
                    states.push(next.clone());
                }
                return Some(states);
            }
            Action::Join { ref starts, certain: true, .. } => {
                let (children, mut states) =
                    (starts.iter().map(|&start| system.starts[start].thread), Vec::new());
                for child in children {
                    states.extend(system.threads[child].replicated.then(|| next.clone()));
                    for copy in copies(child)
                        .filter(|&copy| state[copy] as usize == system.threads[child].exit)
                    {
                        states.push(next.clone());
                        let last = states.len() - 1;
                        states[last][copy] = DORMANT;
                    }
                }
                return Some(states);
            }
            _ => {}
        }
        Some(vec![next])
    }

    /// Where the threads of a state are, except where they are hurried.
    fn places<'a>(&'a self, state: &'a State) -> impl Iterator<Item = (usize, usize)> + 'a {
        let places = self
            .runners
            .iter()
            .zip(state)
            .filter(|&(_, &node)| node != DORMANT)
            .map(|(&thread, &node)| (thread, node as usize));
        places.filter(|&(thread, node)| !self.hurried[thread][node])
    }

    /// The facts of a may problem, by thread and node.
    pub fn solve(&self, problem: &Problem) -> FxHashMap<(usize, usize), FixedBitSet> {
        let (forwards, empty) =
            (problem.direction == Direction::Forward, FixedBitSet::with_capacity(problem.facts()));
        let mut facts = vec![empty.clone(); self.states.len()];
        facts[0].extend(problem.initial.iter().copied().filter(|_| forwards));
        let mut readers = vec![Vec::new(); self.states.len()];
        for &(from, to, thread, step) in &self.edges {
            let (source, target) = if forwards { (from, to) } else { (to, from) };
            readers[source].push((target, &problem.effects[thread][step]));
        }
        let (mut pending, mut after) = (BTreeSet::from_iter(0..self.states.len()), empty.clone());
        while let Some(source) = if forwards { pending.pop_first() } else { pending.pop_last() } {
            for &(target, effect) in &readers[source] {
                after.clone_from(&facts[source]);
                problem.apply(effect, &mut after);
                if !after.is_subset(&facts[target]) {
                    facts[target].union_with(&after);
                    pending.insert(target);
                }
            }
        }
        let nodes = self.hurried.iter().enumerate().flat_map(|(thread, nodes)| {
            (0..nodes.len()).filter(|&node| !nodes[node]).map(move |node| (thread, node))
        });
        let mut found = FxHashMap::from_iter(nodes.map(|place| (place, empty.clone())));
        for (state, facts) in self.states.iter().zip(&facts) {
            self.places(state).for_each(|place| found.entry(place).or_default().union_with(facts));
        }
        found
    }

    /// The places at which two threads can be at once, the lesser first.
    pub fn pairs(&self) -> FxHashSet<[(usize, usize); 2]> {
        let mut pairs = FxHashSet::default();
        for state in &self.states {
            for (position, a) in self.places(state).enumerate() {
                pairs.extend(self.places(state).skip(position + 1).map(|b| [a.min(b), a.max(b)]));
            }
        }
        pairs
    }
}
