//! Searches the lock graph for cycles whose edges can all happen at once, and for locks that a
//! thread takes with it when it ends.
//!
//! A deadlock is a closed walk in the graph. Every closed walk through a lock contains a simple
//! cycle through that lock, made of some of the same edges, so simple cycles are enough.

mod abandoned;
mod judge;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;

use rustc_hash::FxHashSet;
use warplab_program::{Event, Location, LockKind, Op, Sync};

use crate::alarms::acquired_at;
use crate::explore::{Held, Outcome, Wanted};
use crate::graph::{Edge, Graph, Resource};
use crate::locks::LockId;
use crate::places::{Place, ThreadId};

const MAX_FINDINGS: usize = 100;
/// How many edges may follow from a self-deadlock's acquisition and still be searched.
const MAX_CONSEQUENCES: usize = 16;
/// How much work the search may do, in checks and visits.
const BUDGET: usize = 50_000_000;
/// Once there is an alarm, the verdict is fixed. Each search from one resource then gets only this
/// share, so that a tangle in one place does not hide a cycle in another.
const SHARE: usize = 100_000;
/// A visit costs about as much as so many checks, and takes memory.
const VISIT_COST: usize = 10;
const DEAD_ENDS_BEFORE_LOOKING_AHEAD: usize = 50;

/// An edge, as one of those from its resource.
#[derive(Clone)]
pub struct Link(Rc<[Edge]>, usize);

impl std::ops::Deref for Link {
    type Target = Edge;

    fn deref(&self) -> &Edge {
        &self.0[self.1]
    }
}

pub enum Finding<'a> {
    Cycle(Vec<Link>),
    /// A thread wants what it holds.
    Relock(Link),
    Abandoned {
        thread: ThreadId,
        ending: &'a Outcome,
        held: Held,
        lock: LockId,
        waiter: Link,
    },
}

#[derive(Default)]
pub struct Search<'a> {
    pub findings: Vec<Finding<'a>>,
    /// The pairs of resources that follow each other in some cycle found.
    pub pairs: FxHashSet<(Resource, Resource)>,
    /// The cycles through a lock that were examined.
    pub cycles: FxHashSet<Vec<Resource>>,
    /// The loops that poll memory on a cycle of waits.
    pub unclear: BTreeSet<Place>,
    pub checks: usize,
    pub stopped_early: bool,
    /// There are alarms, and some further cycles were not tried.
    pub withheld: bool,
    /// A cycle was dismissed because each CUDA block has one thread 0.
    pub relied_on_leader: bool,
}

struct Searcher<'g, 'a> {
    graph: &'g mut Graph<'a>,
    search: Search<'a>,
    steps: usize,
    /// The resources and lines of each cycle found.
    seen: BTreeSet<Vec<(String, Vec<Location>)>>,
    previous: Vec<Vec<usize>>,
    /// The resources all of whose cycles have been tried.
    finished: FxHashSet<Resource>,
    /// For each lock, the acquisitions after which its holder may take it again.
    leaks: BTreeMap<Resource, BTreeSet<Vec<Location>>>,
}

/// Whether it is a wait whose cycles are searched even without a lock in them. Those of condition
/// variables and barriers are not, since every correct producer and consumer form one.
fn is_counted(op: &Op) -> bool {
    matches!(
        op,
        Op::Sync(
            Sync::Acquire { kind: LockKind::Semaphore, .. }
                | Sync::Wait { event: Event::Flag | Event::Memory, .. }
        )
    )
}

impl Resource {
    /// A cycle is searched from a resource of its least rank.
    fn rank(self) -> u8 {
        match self {
            Resource::Lock(_) => 0,
            Resource::Event(_) => 1,
            Resource::Thread(_) => 2,
        }
    }
}

pub fn search<'a>(graph: &mut Graph<'a>) -> Search<'a> {
    let mut previous = vec![Vec::new(); graph.sketch.len()];
    for (from, next) in graph.sketch.iter().enumerate() {
        next.iter()
            .filter(|&&to| graph.component[to] == graph.component[from])
            .for_each(|&to| previous[to].push(from));
    }
    let targets = || graph.locks.targets.ids();
    let threads = graph.threads.all().map(Resource::Thread);
    let events = targets().filter(|&it| {
        graph.locks.uses(it).iter().any(|&place| is_counted(&graph.places.edge(place).op))
    });
    let resources = targets().map(Resource::Lock).chain(events.map(Resource::Event)).chain(threads);
    let resources: Vec<Resource> =
        resources.filter(|&it| !previous[graph.node(it)].is_empty()).collect();
    let (search, seen, finished, leaks) = Default::default();
    let mut searcher = Searcher { graph, search, steps: 0, seen, previous, finished, leaks };
    searcher.abandoned_locks();

    // The shortest cycles come first. Longer ones that share an edge with them would only repeat
    // the same mistake.
    let mut starts: Vec<(usize, Resource)> =
        resources.into_iter().map(|it| (searcher.distances(it).1, it)).collect();
    starts.sort_unstable_by_key(|&(length, start)| (start.rank(), length, start));
    for &(_, start) in starts.iter().filter(|&&(length, start)| length == 1 && start.rank() == 0) {
        searcher.cycles_through(start, 1);
    }
    searcher.withhold_consequences();
    for &(length, start) in &starts {
        searcher.cycles_through(start, length.max(2));
    }
    for &(_, start) in &starts {
        searcher.cycles_through(start, usize::MAX);
        searcher.finished.insert(start);
    }
    searcher.search
}

impl<'a> Searcher<'_, 'a> {
    fn is_exhausted(&mut self) -> bool {
        let found = self.search.findings.len();
        let work = self.steps + self.search.checks + VISIT_COST * self.graph.visits.len();
        self.search.stopped_early |= found >= MAX_FINDINGS || work > BUDGET;
        self.search.stopped_early
    }

    /// A lock that a thread forgets to release is held across all that follows. Its one
    /// self-deadlock says more than the many cycles that it is then part of.
    fn withhold_consequences(&mut self) {
        for (lock, leaks) in std::mem::take(&mut self.leaks) {
            let is_other = |graph: &Graph, edge: &Edge| !leaks.contains(&acquired_at(graph, edge));
            let edges = self.graph.edges_from(lock);
            if edges.iter().filter(|edge| !is_other(self.graph, edge)).count() > MAX_CONSEQUENCES {
                self.search.withheld = true;
                self.graph.retain_edges(lock, is_other);
            }
        }
    }

    /// For each node of the sketch, the fewest edges of the lock graph from it to `goal`. Also
    /// the fewest on a cycle through `goal`.
    fn distances(&self, goal: Resource) -> (Vec<usize>, usize) {
        let (goal, first_summary) = (self.graph.node(goal), self.graph.summary_node(0));
        let (mut distances, mut around) = (vec![usize::MAX; self.previous.len()], usize::MAX);
        let mut pending = VecDeque::from([(goal, 0)]);
        while let Some((node, distance)) = pending.pop_front() {
            if distances[node] != usize::MAX {
                around = if node == goal { around.min(distance) } else { around };
                continue;
            }
            distances[node] = distance;
            for &from in &self.previous[node] {
                if from < first_summary {
                    pending.push_back((from, distance + 1))
                } else {
                    pending.push_front((from, distance))
                }
            }
        }
        (distances, around)
    }

    /// The non-concurrency check: no common gate lock, and no order by creation and joining.
    fn concurrent(&mut self, a: &Edge, b: &Edge) -> bool {
        self.search.checks += 1;
        let excludes = |&(lock, shared): &(LockId, bool)| {
            b.gates.iter().any(|&(other, both)| other == lock && !(shared && both))
        };
        let children = &self.graph.exploration.children;
        !a.gates.iter().any(excludes)
            && self
                .graph
                .threads
                .concurrent((a.thread, &children[a.children]), (b.thread, &children[b.children]))
    }

    /// Whether `next` can be the thread that `edge` waits for.
    fn may_lead_to(&mut self, edge: &Edge, next: &Edge) -> bool {
        let (wait, next_wait) = (self.graph.wait(edge), self.graph.wait(next));
        let both_lead = matches!(wait.wanted, Wanted::Event(_, Some(Event::BlockBarrier)))
            && wait.leader
            && next_wait.leader;
        self.search.relied_on_leader |= both_lead;
        !both_lead
    }

    /// Depth first, over cycles of at most `limit` edges.
    fn cycles_through(&mut self, start: Resource, limit: usize) {
        if self.is_exhausted() {
            return;
        }
        let (distances, _) = self.distances(start);
        let mut path: Vec<Link> = Vec::new();
        let mut stack = vec![self.choices(start, &path, &distances)];
        let (mut dead_ends, checks_before) = (0, self.search.checks);
        while let Some(choices) = stack.last_mut() {
            let Some((link, to)) = choices.pop() else {
                stack.pop();
                path.pop();
                dead_ends += 1;
                continue;
            };
            let length = (path.len() + 1).saturating_add(distances[self.graph.node(to)]);
            let passed = || path.iter().map(|edge| edge.from).chain([link.from, to]);
            let repeats = length > 2
                && passed().zip(passed().skip(1)).any(|pair| self.search.pairs.contains(&pair));
            let assumed_to_end = matches!(to, Resource::Event(_))
                && start.rank() > 0
                && !is_counted(&self.graph.places.edge(self.graph.place(&link)).op);
            if !self.search.findings.is_empty() && self.search.checks > checks_before + SHARE {
                self.search.withheld = true;
                return;
            } else if self.is_exhausted() {
                return;
            } else if length > limit || repeats || to.rank() < start.rank() || assumed_to_end {
                continue;
            }
            if to == start {
                self.close([&path[..], &[link]].concat());
            } else if !self.finished.contains(&to)
                && to != link.from
                && path.iter().all(|edge| edge.from != to)
            {
                path.push(link);
                let hopeless =
                    dead_ends > DEAD_ENDS_BEFORE_LOOKING_AHEAD && !self.can_return(to, &path);
                stack.push(if hopeless { Vec::new() } else { self.choices(to, &path, &distances) });
            }
        }
    }

    /// Whether edges that can each happen together with the path lead back to its start.
    fn can_return(&mut self, from: Resource, path: &[Link]) -> bool {
        let (mut seen, mut pending) = (FxHashSet::default(), vec![from]);
        while let Some(resource) = pending.pop() {
            if resource == path[0].from {
                return true;
            } else if self.finished.contains(&resource) || !seen.insert(resource) {
                continue;
            }
            for edge in self.graph.edges_from(resource).iter() {
                if path.iter().all(|other| self.concurrent(other, edge)) {
                    pending.extend(&edge.to);
                }
            }
        }
        false
    }

    /// The edges from a resource that can happen together with the path, the most promising last.
    fn choices(
        &mut self,
        from: Resource,
        path: &[Link],
        distances: &[usize],
    ) -> Vec<(Link, Resource)> {
        let edges = self.graph.edges_from(from);
        let mut choices = Vec::new();
        for (index, edge) in edges.iter().enumerate().rev() {
            self.steps += edge.to.len();
            if path.iter().all(|other| self.concurrent(other, edge))
                && path.last().is_none_or(|last| self.may_lead_to(last, edge))
            {
                choices.extend(edge.to.iter().map(|&to| (Link(edges.clone(), index), to)));
            } else if path.first().is_some_and(|first| edge.to.contains(&first.from)) {
                self.count(path.iter().map(|link| link.from).chain([from]).collect());
            }
        }
        choices
            .sort_by_key(|&(_, to)| std::cmp::Reverse((to.rank(), distances[self.graph.node(to)])));
        choices
    }

    fn count(&mut self, mut cycle: Vec<Resource>) {
        if cycle.iter().any(|resource| matches!(resource, Resource::Lock(_))) {
            let least = (0..cycle.len()).min_by_key(|&at| cycle[at]).unwrap_or(0);
            cycle.rotate_left(least);
            self.search.cycles.insert(cycle);
        }
    }
}
