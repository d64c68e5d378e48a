//! One sentence on why two events are not ordered. It explains a verdict, and never decides one.
//!
//! Of the chains of reads that lead from one event to the other, it takes that with the fewest
//! links missing, and names them.

use std::collections::BTreeSet;

use itertools::Itertools;
use warplab_models::Kind;
use warplab_ptx::{Ordering, Scope};

use crate::build::scope_of;
use crate::trace::View;
use crate::tuning::Class;

impl View<'_> {
    /// Such as "the store at a.cu:3".
    pub fn phrase(&self, event: usize) -> String {
        match Class::of(self.step(event)) {
            _ if self.is_data(event) => "the critical section".to_owned(),
            class => format!(
                "the {} at {}",
                class.map_or("barrier", Class::noun),
                self.place(event).short()
            ),
        }
    }

    fn scope_between(&self, a: usize, b: usize) -> Scope {
        scope_of(self.run.program.scopes.meet(self.thread(a), self.thread(b)))
    }

    /// Why `event` cannot synchronise with the thread of `other`.
    fn too_weak(&self, event: usize, other: usize) -> Option<String> {
        let (phrase, needed) = (self.phrase(event), self.scope_between(event, other));
        match self.step(event).strength() {
            None => Some(format!("{phrase} is neither atomic nor volatile")),
            Some((_, scope)) if scope < needed => Some(format!(
                "{phrase} has scope .{scope} but needs .{needed} to reach {}",
                self.who(other)
            )),
            Some(_) => None,
        }
    }

    /// What is missing for `access` to release all since `from`, or acquire for all from `to` on.
    fn half(&self, from: usize, to: usize, other: usize, releases: bool) -> Option<String> {
        let (events, access) = (&self.trace.events, if releases { to } else { from });
        let orders = |&event: &usize| {
            let is_placed = match events[event].kind {
                Kind::Fence => true,
                kind => {
                    (kind == Kind::Write) == releases
                        && events[event].address == events[access].address
                }
            };
            let does = |ordering: Ordering| {
                if releases { ordering.releases() } else { ordering.acquires() }
            };
            is_placed && self.step(event).strength().is_some_and(|(ordering, _)| does(ordering))
        };
        let flaws: Vec<Option<String>> =
            (from..=to).filter(orders).map(|event| self.too_weak(event, other)).collect();
        let (verb, first, second) =
            (if releases { "releases" } else { "acquires" }, self.phrase(from), self.phrase(to));
        match flaws.first() {
            None => Some(format!("nothing {verb} between {first} and {second}")),
            Some(flaw) if flaws.iter().all(Option::is_some) => flaw.clone(),
            Some(_) => None,
        }
    }

    /// The writes that `read` reads, directly or through atomics.
    fn observed(&self, read: usize) -> impl Iterator<Item = usize> {
        let events = &self.trace.events;
        let earlier = |&write: &usize| events[write].is_atomic.then(|| events[write - 1].source)?;
        let writes = std::iter::successors(events[read].source, earlier).take(events.len());
        writes.filter(move |&write| {
            events[write].thread.is_some() && events[write].thread != events[read].thread
        })
    }

    /// The links that the best chain from `a` to `b` lacks; `None` if there is no chain.
    fn missing(&self, a: usize, b: usize) -> Option<Vec<String>> {
        let (trace, mut done) = (self.trace, BTreeSet::new());
        // Each entry is how a chain enters a thread, and the write that it has yet to acquire from.
        let mut pending = BTreeSet::from([(0, Vec::<String>::new(), a, None::<usize>)]);
        while let Some((_, flaws, at, writer)) = pending.pop_first() {
            if at == usize::MAX {
                return Some(flaws.into_iter().unique().collect());
            } else if !done.insert((at, writer)) {
                continue;
            }
            let mut go =
                |until: usize, more: Vec<Option<String>>, next: usize, from: Option<usize>| {
                    let acquire = writer.and_then(|writer| self.half(at, until, writer, false));
                    let all: Vec<String> = flaws
                        .iter()
                        .cloned()
                        .chain(acquire)
                        .chain(more.into_iter().flatten())
                        .collect();
                    pending.insert((all.len(), all, next, from));
                };
            if trace.follows(at, b) {
                go(b, Vec::new(), usize::MAX, None);
            }
            for &(arrival, other) in trace
                .barriers
                .iter()
                .filter(|(arrival, _)| at == *arrival || trace.follows(at, *arrival))
            {
                go(arrival, Vec::new(), other, None);
            }
            let is_elsewhere =
                |&read: &usize| trace.events[read].address != trace.events[a].address;
            for read in (0..trace.events.len()).filter(is_elsewhere) {
                for write in self.observed(read).filter(|&write| trace.follows(at, write)) {
                    let flaws = vec![
                        self.too_weak(write, read),
                        self.half(at, write, read, true),
                        self.too_weak(read, write),
                    ];
                    go(write, flaws, read, Some(write));
                }
            }
        }
        None
    }

    /// Why `a` is not ordered before `b`, if a chain of reads suggests that it should be.
    pub fn broken_chain(&self, a: usize, b: usize) -> Option<String> {
        self.missing(a, b).filter(|flaws| !flaws.is_empty()).map(|flaws| sentence(&listed(&flaws)))
    }

    pub fn unordered(&self, a: usize, b: usize) -> String {
        let narrow =
            || [(a, b), (b, a)].into_iter().find_map(|(event, other)| self.too_weak(event, other));
        let is_strong = |event: usize| self.step(event).strength().is_some();
        let chain = || self.broken_chain(a, b).or_else(|| self.broken_chain(b, a));
        match narrow().filter(|_| is_strong(a) || is_strong(b)) {
            Some(flaw) if is_strong(a) && is_strong(b) || chain().is_none() => sentence(&flaw),
            _ => chain().unwrap_or_else(|| match self.is_data(a) {
                true => self.both_inside(a, b),
                false => {
                    "No barrier, and no release that the other thread acquires, comes between them."
                        .to_owned()
                }
            }),
        }
    }

    /// Why the threads of `a` and `b` can both get that far.
    pub fn both_inside(&self, a: usize, b: usize) -> String {
        let (trace, events) = (self.trace, &self.trace.events);
        let before = |end: usize| {
            (0..end).filter(move |&event| trace.follows(event, end) && !self.is_data(event))
        };
        let narrow = |(end, other): (usize, usize)| {
            let strong = before(end).filter(|&event| self.step(event).strength().is_some());
            strong.filter_map(|event| self.too_weak(event, other)).next()
        };
        let misses = |read: usize, write: usize| {
            let (first, second) = (&events[read], &events[write]);
            first.kind == Kind::Read
                && !first.is_atomic
                && second.kind == Kind::Write
                && first.address == second.address
                && first.source != Some(write)
        };
        let overtaking = |(end, other): (usize, usize), kind: Kind| {
            let is_full_fence =
                |event: usize| matches!(self.step(event).strength(), Some((Ordering::Sc, _)));
            let (write, later) = before(end).tuple_combinations().find(|&(write, later)| {
                let is_missed = |theirs: usize| {
                    if kind == Kind::Read { misses(later, theirs) } else { misses(theirs, write) }
                };
                events[write].kind == Kind::Write
                    && events[later].kind == kind
                    && events[write].address != events[later].address
                    && before(other).any(is_missed)
                    && !(write..later).any(is_full_fence)
            })?;
            Some(format!(
                "{} can take effect before {}, as no sequentially consistent fence comes between them",
                self.phrase(later),
                self.phrase(write)
            ))
        };
        let pairs = [(a, b), (b, a)];
        let flaw = pairs.into_iter().find_map(narrow).or_else(|| {
            [Kind::Read, Kind::Write]
                .into_iter()
                .cartesian_product(pairs)
                .find_map(|(kind, pair)| overtaking(pair, kind))
        });
        sentence(flaw.as_deref().unwrap_or(
            "each thread enters without reading anything that the other writes on leaving",
        ))
    }
}

fn listed(clauses: &[String]) -> String {
    match clauses.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{}, and {last}", rest.join(", ")),
        _ => clauses.concat(),
    }
}

fn sentence(clause: &str) -> String {
    let (first, rest) = clause.split_at(clause.ceil_char_boundary(1));
    format!("{}{rest}.", first.to_uppercase())
}
