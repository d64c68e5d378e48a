//! Locks that a thread still holds when it ends, and that another may then want.

use std::rc::Rc;

use rustc_hash::FxHashSet;

use super::{Finding, Link, Searcher};
use crate::graph::{Edge, Resource};

impl Searcher<'_, '_> {
    pub(super) fn abandoned_locks(&mut self) {
        let (threads, locks, children) =
            (self.graph.threads, self.graph.locks, &self.graph.exploration.children);
        let mut waiters: Option<Vec<Link>> = None;
        let mut seen = FxHashSet::default();
        for thread in threads.all() {
            for ending in threads.endings(thread) {
                let abandoned = ending
                    .state
                    .held
                    .iter()
                    .flat_map(|held| locks.sets[held.set].iter().map(move |&it| (*held, it)));
                for (held, lock) in abandoned {
                    let waiters = waiters.get_or_insert_with(|| self.all_waits());
                    let blocked = |waiter: &&Link| {
                        let moments = (
                            (thread, &children[ending.state.children]),
                            (waiter.thread, &children[waiter.children]),
                        );
                        waiter.to.contains(&Resource::Lock(lock))
                            && threads.may_follow(moments.0, moments.1)
                    };
                    let Some(waiter) = waiters.iter().find(blocked).cloned() else { continue };
                    let last = crate::alarms::trace(self.graph, ending.trace)
                        .last()
                        .map(|&it| self.graph.places.edge(it).location);
                    if seen.insert((locks.name(lock), last)) && !self.is_exhausted() {
                        self.search.findings.push(Finding::Abandoned {
                            thread,
                            ending,
                            held,
                            lock,
                            waiter,
                        });
                    }
                }
            }
        }
    }

    fn all_waits(&mut self) -> Vec<Link> {
        let threads = self.graph.threads.all();
        let edges: Rc<[Edge]> = threads
            .flat_map(|it| self.graph.all_edges_from(Resource::Thread(it), |_, _| true))
            .collect();
        (0..edges.len()).map(|index| Link(edges.clone(), index)).collect()
    }
}
