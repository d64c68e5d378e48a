//! The lock graph: which resource a thread can want while it holds another.
//!
//! Listing every edge can take quadratic time. So there is a sketch of linear size, whose paths
//! lead through summaries, and the real edges are worked out only where the sketch has a cycle.

use std::collections::VecDeque;
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};
use warplab_program::{Event, LockKind, components};

use crate::explore::{
    ChildrenId, Count, Exploration, Held, NO_CHILDREN, Order, SummaryId, Wait, Wanted,
};
use crate::locks::{LockId, Locks};
use crate::places::{Place, Places, ThreadId};

use crate::threads::Threads;

/// How many ways into one summary are told apart by their gate locks and running threads.
const MAX_VISITS: usize = 8;

/// What a thread can wait for. A thread holds itself until it ends, and an event until it signals.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Resource {
    Lock(LockId),
    Thread(ThreadId),
    Event(LockId),
}

/// The locks that are certainly held, each with whether only for reading.
pub type Gates = Vec<(LockId, bool)>;

/// One way in which a thread gets into a summary.
pub struct Visit {
    pub summary: SummaryId,
    /// The calling visit, and the index of the call in its summary.
    pub caller: Option<(usize, usize)>,
    /// The entry that a caller holds throughout, and the visit of that caller.
    pub holding: Option<(Held, usize)>,
    gates: Gates,
    children: ChildrenId,
}

/// A thread holds `from` and waits.
#[derive(Clone)]
pub struct Edge {
    pub thread: ThreadId,
    pub from: Resource,
    pub to: Vec<Resource>,
    pub visit: usize,
    /// The index of the wait in the visit's summary.
    pub wait: usize,
    /// If `from` is a lock: its entry, and the visit whose lockset has it.
    pub holding: Option<(Held, usize)>,
    pub gates: Gates,
    pub children: ChildrenId,
}

pub struct Graph<'a> {
    pub places: &'a Places<'a>,
    pub locks: &'a Locks<'a>,
    pub exploration: &'a Exploration,
    pub threads: &'a Threads<'a>,
    /// The nodes are the locks, the events, the threads and then the summaries.
    pub sketch: Vec<Vec<usize>>,
    pub component: Vec<usize>,
    pub visits: Vec<Visit>,
    /// By thread: its visits with no lock singled out.
    plain_visits: FxHashMap<ThreadId, Vec<usize>>,
    edges: FxHashMap<Resource, Rc<[Edge]>>,
    /// By lock: whether holding it keeps all other threads from holding it.
    exclusive: Vec<bool>,
    /// Whether the program mostly takes locks by rising or by falling addresses.
    direction: Order,
}

impl<'a> Graph<'a> {
    pub fn new(
        places: &'a Places,
        locks: &'a Locks,
        exploration: &'a Exploration,
        threads: &'a Threads,
    ) -> Graph<'a> {
        let mut exclusive: Vec<bool> =
            locks.targets.ids().map(|lock| locks.is_unique(lock)).collect();
        for lock in exploration.released_unheld.iter().flat_map(|&set| locks.aliases_of(set)) {
            exclusive[lock as usize] = false;
        }
        let held =
            || exploration.summaries.iter().flat_map(|it| &it.waits).flat_map(|wait| &wait.held);
        let count = |order| held().filter(|held| held.order == order).count();
        let direction =
            if count(Order::Above) > count(Order::Below) { Order::Above } else { Order::Below };
        let (sketch, component, visits, plain_visits, edges) = Default::default();
        let mut graph = Graph {
            places,
            locks,
            exploration,
            threads,
            sketch,
            component,
            visits,
            plain_visits,
            edges,
            exclusive,
            direction,
        };
        graph.sketch = graph.draw_sketch();
        let edges = graph
            .sketch
            .iter()
            .enumerate()
            .flat_map(|(from, next)| next.iter().map(move |&to| (from, to)));
        graph.component = components(graph.sketch.len(), edges);
        graph
    }

    pub fn node(&self, resource: Resource) -> usize {
        let locks = self.locks.targets.len();
        match resource {
            Resource::Lock(lock) => lock as usize,
            Resource::Event(event) => locks + event as usize,
            Resource::Thread(thread) => 2 * locks + thread as usize,
        }
    }

    pub fn summary_node(&self, summary: SummaryId) -> usize {
        2 * self.locks.targets.len() + self.places.threads.len() + summary
    }

    /// An indeterminate or summary lock stands for each lock that it may be.
    pub fn wanted(&self, wanted: &Wanted) -> Vec<Resource> {
        let mut resources: Vec<Resource> = match wanted {
            Wanted::Lock { set, .. } => self
                .locks
                .aliases_of(*set)
                .filter(|&it| self.locks.has_writer(it))
                .map(Resource::Lock)
                .collect(),
            Wanted::Threads(Some(threads)) => {
                threads.iter().copied().map(Resource::Thread).collect()
            }
            Wanted::Threads(None) => self.threads.all().map(Resource::Thread).collect(),
            Wanted::Event(set, _) => {
                self.locks.sets[*set].iter().copied().map(Resource::Event).collect()
            }
        };
        resources.sort_unstable();
        resources.dedup();
        resources
    }

    fn draw_sketch(&self) -> Vec<Vec<usize>> {
        let summaries = &self.exploration.summaries;
        let mut sketch = vec![Vec::new(); self.summary_node(summaries.len())];
        let mut events = std::collections::BTreeSet::new();
        for (id, summary) in summaries.iter().enumerate() {
            let mut link = |held: &[Held], to: usize| {
                let holders = held
                    .iter()
                    .flat_map(|held| &self.locks.sets[held.set])
                    .map(|&lock| lock as usize);
                holders.chain([self.summary_node(id)]).for_each(|from| sketch[from].push(to));
            };
            summary.calls.iter().for_each(|call| link(&call.kept, self.summary_node(call.callee)));
            for wait in &summary.waits {
                for resource in self.wanted(&wait.wanted) {
                    link(&wait.held, self.node(resource));
                    events.extend(matches!(resource, Resource::Event(_)).then_some(resource));
                }
            }
        }
        // Any thread may be the one to signal. The real edges are more choosy.
        let everyone = sketch.len();
        sketch.push(Vec::new());
        for thread in self.threads.all() {
            let roots = self.exploration.births[thread as usize]
                .roots
                .iter()
                .map(|&root| self.summary_node(root));
            sketch[everyone].extend(roots.clone());
            sketch[self.node(Resource::Thread(thread))].extend(roots);
        }
        events.into_iter().for_each(|event| sketch[self.node(event)].push(everyone));
        for next in &mut sketch {
            next.sort_unstable();
            next.dedup();
        }
        sketch
    }

    fn with_gates(&self, outer: &Gates, held: &[Held]) -> Gates {
        let gate = |held: &Held| {
            let lock = self.locks.unique(held.set).filter(|&lock| self.exclusive[lock as usize])?;
            let binary = || self.locks.initial_counts(lock).all(|count| count == Some(1));
            let excludes =
                held.kind != LockKind::TaggedSpin && (held.kind != LockKind::Semaphore || binary());
            (held.count == Count::Once && excludes).then_some((lock, held.shared))
        };
        let mut gates: Gates = outer.iter().copied().chain(held.iter().filter_map(gate)).collect();
        gates.sort_unstable();
        gates.dedup();
        gates
    }

    /// A function that neither starts nor joins threads is not told its caller's children.
    fn children(&self, visit: &Visit, recorded: ChildrenId) -> ChildrenId {
        let function = self.places.function_id(self.exploration.summaries[visit.summary].instance);
        if self.places.overview.manages_threads[function.index()] {
            recorded
        } else {
            visit.children
        }
    }

    fn callee_visit(&self, from: usize, index: usize, holding: Option<(Held, usize)>) -> Visit {
        let visit = &self.visits[from];
        let call = &self.exploration.summaries[visit.summary].calls[index];
        let (gates, children) =
            (self.with_gates(&visit.gates, &call.kept), self.children(visit, call.children));
        Visit { summary: call.callee, caller: Some((from, index)), holding, gates, children }
    }

    /// Follows calls from the given visits, shortest paths first, into the summaries that `enters`.
    fn spread(
        &mut self,
        mut pending: VecDeque<Visit>,
        enters: impl Fn(&Self, SummaryId) -> bool,
    ) -> Vec<usize> {
        let mut known: FxHashMap<(SummaryId, ChildrenId), Vec<usize>> = FxHashMap::default();
        let first = self.visits.len();
        while let Some(mut visit) = pending.pop_front() {
            if !enters(self, visit.summary) {
                continue;
            }
            let others = known.entry((visit.summary, visit.children)).or_default();
            let gates = |&other: &usize| &self.visits[other].gates;
            if others
                .iter()
                .map(gates)
                .any(|fewer| fewer.iter().all(|gate| visit.gates.contains(gate)))
            {
                continue;
            }
            if others.len() >= MAX_VISITS {
                visit
                    .gates
                    .retain(|gate| others.iter().map(gates).all(|other| other.contains(gate)));
            }
            let (id, holding, calls) = (
                self.visits.len(),
                visit.holding,
                self.exploration.summaries[visit.summary].calls.len(),
            );
            others.push(id);
            self.visits.push(visit);
            pending.extend((0..calls).map(|index| self.callee_visit(id, index, holding)));
        }
        (first..self.visits.len()).collect()
    }

    pub fn plain_visits(&mut self, thread: ThreadId) -> Vec<usize> {
        if !self.plain_visits.contains_key(&thread) {
            let root = |&summary| Visit {
                summary,
                caller: None,
                holding: None,
                gates: Vec::new(),
                children: NO_CHILDREN,
            };
            let roots = self.exploration.births[thread as usize].roots.iter().map(root).collect();
            let visits = self.spread(roots, |_, _| true);
            self.plain_visits.insert(thread, visits);
        }
        self.plain_visits[&thread].clone()
    }

    pub fn wait(&self, edge: &Edge) -> &'a Wait {
        &self.exploration.summaries[self.visits[edge.visit].summary].waits[edge.wait]
    }

    pub fn place(&self, edge: &Edge) -> Place {
        (self.exploration.summaries[self.visits[edge.visit].summary].instance, self.wait(edge).edge)
    }

    /// Whether the edge waits for a lock that comes later in the order of addresses.
    pub fn keeps_order(&self, edge: &Edge) -> bool {
        edge.holding.is_some_and(|(held, _)| held.order == self.direction)
    }

    /// The edges from a resource that can lie on a cycle.
    pub fn edges_from(&mut self, from: Resource) -> Rc<[Edge]> {
        if !self.edges.contains_key(&from) {
            let component = self.component[self.node(from)];
            let mut edges =
                self.all_edges_from(from, |graph, node| graph.component[node] == component);
            // Edges that differ only in their outer calls make the same cycles and alarms.
            let mut seen = FxHashSet::default();
            edges.retain(|edge| {
                let Wait { wanted, leader, .. } = self.wait(edge);
                let plain = matches!(
                    wanted,
                    Wanted::Lock { .. } | Wanted::Event(_, Some(Event::Condition))
                );
                let order = edge.holding.map(|(held, _)| held.order);
                let moment = (edge.thread, edge.gates.clone(), edge.children, *leader, order);
                !edge.to.is_empty()
                    && (!plain || seen.insert((moment, wanted, crate::alarms::lines(self, edge))))
            });
            self.edges.insert(from, edges.into());
        }
        self.edges[&from].clone()
    }

    /// Keeps only some of the edges from a resource.
    pub fn retain_edges(&mut self, from: Resource, kept: impl Fn(&Self, &Edge) -> bool) {
        let rest = self.edges_from(from).iter().filter(|edge| kept(self, edge)).cloned().collect();
        self.edges.insert(from, rest);
    }

    /// The edges from a resource, to and through the nodes of the sketch that are `kept`.
    pub fn all_edges_from(
        &mut self,
        from: Resource,
        kept: impl Fn(&Self, usize) -> bool,
    ) -> Vec<Edge> {
        let (summaries, locks) = (&self.exploration.summaries, self.locks);
        let before_signal =
            if let Resource::Event(event) = from { self.before_signal(event) } else { Vec::new() };
        let holds = |held: &&Held| matches!(from, Resource::Lock(lock) if locks.sets[held.set].contains(&lock));
        let mut edges = Vec::new();
        for thread in
            self.threads.all().filter(|&it| !matches!(from, Resource::Thread(only) if only != it))
        {
            let mut visits = self.plain_visits(thread);
            let mut entered = VecDeque::new();
            for &visit in &visits {
                for (index, call) in summaries[self.visits[visit].summary].calls.iter().enumerate()
                {
                    entered.extend(
                        call.kept
                            .iter()
                            .find(holds)
                            .map(|&held| self.callee_visit(visit, index, Some((held, visit)))),
                    );
                }
            }
            visits.extend(
                self.spread(entered, |graph, summary| kept(graph, graph.summary_node(summary))),
            );
            for id in visits {
                let (visit, summary) = (&self.visits[id], &summaries[self.visits[id].summary]);
                for (index, wait) in summary.waits.iter().enumerate() {
                    let holding = visit.holding.or_else(|| {
                        let entries = wait.held.iter().filter(holds);
                        entries
                            .min_by_key(|held| (held.order == self.direction, held.order))
                            .map(|&held| (held, id))
                    });
                    let applies = match from {
                        Resource::Lock(_) => holding.is_some(),
                        Resource::Thread(_) => true,
                        Resource::Event(_) => {
                            before_signal[summary.instance.index()]
                                [self.places.edge((summary.instance, wait.edge)).to.index()]
                        }
                    };
                    if applies {
                        let mut to = self.wanted(&wait.wanted);
                        to.retain(|&resource| kept(self, self.node(resource)));
                        let (gates, children) = (
                            self.with_gates(&visit.gates, &wait.held),
                            self.children(visit, wait.children),
                        );
                        edges.push(Edge {
                            thread,
                            from,
                            to,
                            visit: id,
                            wait: index,
                            holding,
                            gates,
                            children,
                        });
                    }
                }
            }
        }
        edges
    }
}
