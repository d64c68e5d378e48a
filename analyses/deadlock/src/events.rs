//! Waits for something other than a lock or a thread: who can end them, and with what.

use rustc_hash::{FxHashMap, FxHashSet};
use warplab_program::{Edge as ProgramEdge, Event, Function, InstanceId, LockKind, Node, Op, Sync};

use crate::explore::Wanted;
use crate::graph::{Edge, Graph, Resource};
use crate::locks::LockId;
use crate::places::Place;
use crate::table::closure;

/// A balance of posts and waits is counted up to this, and any debt of this much is unbounded.
const MAX_BALANCE: i32 = 4;

impl Graph<'_> {
    /// The places that signal the event, post it, arrive at it or write it.
    pub fn signals(&self, event: LockId) -> FxHashSet<Place> {
        let (places, mut found) = (self.places, FxHashSet::default());
        let mut writers = FxHashSet::default();
        for place in
            self.locks.aliases(event).iter().flat_map(|&alias| self.locks.uses(alias)).copied()
        {
            match places.edge(place).op {
                Op::Sync(
                    Sync::Signal { .. }
                    | Sync::Release { kind: LockKind::Semaphore, .. }
                    | Sync::Wait { event: Event::Barrier | Event::BlockBarrier, .. },
                ) => found.extend([place]),
                Op::Sync(Sync::Wait { event: Event::Memory, .. }) => {
                    writers.extend(
                        places.overview.poll_writers[&(places.function_id(place.0), place.1)]
                            .iter()
                            .copied(),
                    );
                }
                _ => {}
            }
        }
        if !writers.is_empty() {
            let all = places.all().map(|(place, _)| place);
            found.extend(all.filter(|&(instance, edge)| {
                writers.contains(&(places.function_id(instance), edge))
            }));
        }
        found
    }

    /// By instance and node: whether the thread, or one that it starts, may go on to signal.
    pub fn before_signal(&self, event: LockId) -> Vec<Vec<bool>> {
        let places = self.places;
        let signals = self.signals(event);
        let count = places.callers.len();
        let (mut entered_by, mut callees) = (vec![Vec::new(); count], vec![Vec::new(); count]);
        for (callee, callers) in places.callers.iter().enumerate() {
            entered_by[callee].extend(callers.iter().map(|call| call.0.index()));
            callers.iter().for_each(|call| callees[call.0.index()].push(callee));
        }
        for (creator, edge) in places.threads.ids().filter_map(|thread| places.threads[thread]) {
            places
                .pointers
                .callees(creator, edge)
                .iter()
                .for_each(|it| entered_by[it.index()].push(creator.index()));
        }
        let direct = signals.iter().map(|place| place.0.index());
        let signalling = closure(&entered_by, direct);
        let mut after_return = Vec::new();
        let mut nodes = |instance: InstanceId| {
            let function = places.function(instance);
            if !signalling[instance.index()] {
                return vec![false; function.node_count()];
            }
            let mut previous = vec![Vec::new(); function.node_count()];
            function
                .edges
                .iter()
                .for_each(|edge| previous[edge.to.index()].push(edge.from.index()));
            let entered = |index| {
                places.pointers.callees(instance, index).iter().map(|callee| callee.index())
            };
            let leads = |&(index, _): &(usize, &ProgramEdge)| {
                signals.contains(&(instance, index)) || entered(index).any(|it| signalling[it])
            };
            let mut nodes = closure(
                &previous,
                function.edges.iter().enumerate().filter(leads).map(|(_, edge)| edge.from.index()),
            );
            // A jump or an exit can come from anywhere in the function.
            if function
                .edges
                .iter()
                .any(|edge| matches!(edge.op, Op::Land(_)) && nodes[edge.to.index()])
            {
                nodes.fill(true);
            }
            let calls =
                function.edges.iter().enumerate().filter(|(_, edge)| {
                    matches!(edge.op, Op::Call { .. }) && nodes[edge.to.index()]
                });
            after_return.extend(calls.flat_map(|(index, _)| entered(index)));
            nodes
        };
        let mut before: Vec<Vec<bool>> =
            (0..count).map(|instance| nodes(InstanceId::new(instance))).collect();
        for (nodes, _) in
            before.iter_mut().zip(closure(&callees, after_return)).filter(|(_, all)| *all)
        {
            nodes.fill(true);
        }
        before
    }

    /// Whether the semaphores of a cycle cannot all be at zero. That is so if no thread waits for
    /// one while it has taken more units than it has posted, and there is a unit to begin with.
    pub fn has_spare_unit(&self, cycle: &[&Edge]) -> bool {
        let mut semaphores = Vec::new();
        for (edge, next) in cycle.iter().zip(cycle.iter().cycle().skip(1)) {
            match (&self.wait(edge).wanted, next.from) {
                (Wanted::Event(_, None), Resource::Event(semaphore)) => semaphores.push(semaphore),
                (Wanted::Threads(_), _) => {}
                _ => return false,
            }
        }
        let uses = semaphores
            .iter()
            .flat_map(|&it| self.locks.aliases(it))
            .flat_map(|&it| self.locks.uses(it));
        let only_these =
            |place| self.locks.sets[self.locks.at(place)].iter().all(|it| semaphores.contains(it));
        let change = |&place: &Place| match self.places.edge(place).op {
            Op::Sync(Sync::Acquire { .. }) => Some((place, -1)),
            Op::Sync(Sync::Release { .. }) if only_these(place) => Some((place, 1)),
            _ => None,
        };
        let changes: FxHashMap<Place, i32> = uses.filter_map(change).collect();
        let balances = self.least_balances(&changes);
        let before = |place: Place| balances.get(&(place.0, self.places.edge(place).from)).copied();
        let outsider = |place: Place| {
            self.places
                .sole_thread(place.0)
                .is_some_and(|thread| cycle.iter().all(|edge| edge.thread != thread))
        };
        let mut counts = semaphores.iter().flat_map(|&it| self.locks.initial_counts(it));
        changes.iter().all(|(&place, &change)| change > 0 || before(place).is_none_or(|it| it >= 0))
            && (counts.any(|count| count != Some(0))
                || cycle.iter().any(|edge| before(self.place(edge)) > Some(0))
                || changes.iter().any(|(&place, &change)| {
                    change > 0 && outsider(place) && before(place) >= Some(0)
                }))
    }

    /// At each node, the least sum of the changes on a path from the start of a thread.
    fn least_balances(
        &self,
        changes: &FxHashMap<Place, i32>,
    ) -> FxHashMap<(InstanceId, Node), i32> {
        let (places, exploration) = (self.places, self.exploration);
        let roots = exploration.births.iter().flat_map(|birth| &birth.roots);
        let mut pending: Vec<_> =
            roots.map(|&root| (exploration.summaries[root].instance, Function::ENTRY, 0)).collect();
        let mut least = FxHashMap::default();
        let callers: Vec<Vec<usize>> = places
            .callers
            .iter()
            .map(|it| it.iter().map(|place| place.0.index()).collect())
            .collect();
        let changing = closure(&callers, changes.keys().map(|place| place.0.index()));
        while let Some((instance, node, balance)) = pending.pop() {
            if least.get(&(instance, node)).is_some_and(|&known| known <= balance) {
                continue;
            }
            least.insert((instance, node), balance);
            let function = places.function(instance);
            if node == function.exit && changing[instance.index()] {
                let callers = places.callers[instance.index()].iter();
                pending.extend(callers.map(|&call| (call.0, places.edge(call).to, balance)));
            }
            for index in function.outgoing(node) {
                let edge = &function.edges[index];
                let change = changes.get(&(instance, index)).filter(|_| balance > -MAX_BALANCE);
                let after = (balance + change.unwrap_or(&0)).min(MAX_BALANCE);
                let passes = match edge.op {
                    Op::Assume(_) => {
                        exploration.taken[instance.index()].contains(index)
                            || !places.overview.matters[places.function_id(instance).index()]
                    }
                    Op::Call { .. } => {
                        let callees = places.pointers.callees(instance, index);
                        pending.extend(
                            callees.iter().map(|&callee| (callee, Function::ENTRY, balance)),
                        );
                        callees.is_empty() || callees.iter().any(|callee| !changing[callee.index()])
                    }
                    _ => true,
                };
                // A jump or an exit can come with any debt.
                let after = if matches!(edge.op, Op::Land(_)) && changing[instance.index()] {
                    -MAX_BALANCE
                } else {
                    after
                };
                pending.extend(passes.then_some((instance, edge.to, after)));
            }
        }
        least
    }
}
