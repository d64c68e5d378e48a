//! Whether a cycle of concurrent edges is worth an alarm.

use warplab_program::Event;

use super::{Finding, Link, Searcher};
use crate::alarms::{acquired_at, lines};
use crate::explore::{Order, Wanted};
use crate::graph::{Edge, Resource};

impl Searcher<'_, '_> {
    pub(super) fn close(&mut self, mut cycle: Vec<Link>) {
        self.count(cycle.iter().map(|link| link.from).collect());
        let joins_only = matches!(cycle[0].from, Resource::Thread(_));
        let targets = cycle.iter().cycle().skip(1).map(|link| link.from);
        if joins_only && cycle.iter().zip(targets).all(|(link, to)| self.joins_downwards(link, to))
        {
            return;
        }
        if cycle.iter().all(|link| self.graph.keeps_order(link)) {
            return;
        }
        if matches!(cycle[0].from, Resource::Event(_)) && self.is_settled_without_alarm(&cycle) {
            return;
        }
        let mut relock = false;
        if let [only] = &cycle[..] {
            relock =
                matches!(self.graph.wait(only).wanted, Wanted::Lock { blocks_holder: true, .. })
                    && only.holding.is_some_and(|(held, _)| held.order == Order::MayBeSame);
            if relock {
                let known = self.leaks.entry(only.from).or_default();
                if !known.insert(acquired_at(self.graph, only)) {
                    return;
                }
            } else {
                // It takes two threads, and so two locks or threads that share the resource.
                let unique =
                    matches!(only.from, Resource::Lock(lock) if self.graph.locks.is_unique(lock));
                let edges = self.graph.edges_from(only.from);
                let second = edges.iter().position(|edge| {
                    !unique && edge.to.contains(&only.from) && self.concurrent(only, edge)
                });
                let Some(second) = second else { return };
                cycle.push(Link(edges, second));
            }
        }
        let lines = if relock { acquired_at } else { lines };
        let line = |link: &Link| (self.name(link.from), lines(self.graph, link));
        let mut key: Vec<_> = cycle.iter().map(line).collect();
        key.sort_unstable();
        let targets = cycle.iter().cycle().skip(1).map(|link| link.from);
        self.search.pairs.extend(cycle.iter().map(|link| link.from).zip(targets));
        if self.seen.insert(key) {
            self.search.findings.push(if relock {
                Finding::Relock(cycle.remove(0))
            } else {
                Finding::Cycle(cycle)
            });
        }
    }

    /// Alarms that differ only in contexts have the same names and lines, and are shown once.
    fn name(&self, resource: Resource) -> String {
        match resource {
            Resource::Lock(it) | Resource::Event(it) => self.graph.locks.name(it),
            Resource::Thread(_) => String::new(),
        }
    }

    /// For a cycle without locks. If it polls memory, it may be a lock that was not recognised.
    fn is_settled_without_alarm(&mut self, cycle: &[Link]) -> bool {
        let graph = &*self.graph;
        let edges: Vec<&Edge> = cycle.iter().map(|link| &**link).collect();
        let polls = |edge: &&&Edge| {
            matches!(graph.wait(edge).wanted, Wanted::Event(_, Some(Event::Memory)))
        };
        self.search.unclear.extend(edges.iter().filter(polls).map(|edge| graph.place(edge)));
        self.steps += graph.places.callers.len();
        edges.iter().any(|edge| polls(&edge)) || graph.has_spare_unit(&edges)
    }

    /// Whether an edge joins a thread that the joiner started. Such joins alone make no cycle.
    fn joins_downwards(&self, edge: &Edge, to: Resource) -> bool {
        matches!(to, Resource::Thread(joined) if self.graph.threads.is_descendant(joined, edge.thread))
            || self.graph.places.joins_own_child(self.graph.place(edge))
    }
}
