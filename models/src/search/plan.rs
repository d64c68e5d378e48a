//! The choices that make a skeleton an execution, in an order that prunes early.

use std::ops::Range;

use super::values::Values;
use crate::bits::{Events, Row};
use crate::formula::CO;
use crate::paths::Kind;
use crate::skeleton::Skeleton;

#[derive(Clone, Copy)]
pub(super) enum Choice<R> {
    /// The write that a read reads from.
    Source(usize),
    /// A total order on a group, from the front. In coherence, an atomic gets its source as soon as
    /// it has its place, so that values are known, and can prune, while the order is built.
    Chain { order: usize, group: R },
    /// The direction of a pair, which may also stay unordered if it is `optional`.
    Pair { order: usize, a: usize, b: usize, optional: bool },
}

/// The writes that each read may read from.
pub(super) struct Sources {
    writes: Vec<usize>,
    ranges: Vec<Range<usize>>,
    /// The reads whose values decide a path.
    deciding: Events,
}

impl Sources {
    /// `None` if some read has no write that keeps its thread on its path. A read that has its
    /// source already gets no others, and in a prefix no read does.
    pub fn new(skeleton: &Skeleton, values: &mut Values, is_prefix: bool) -> Option<Sources> {
        let mut deciding = Events::NONE;
        for thread in &skeleton.threads {
            for &(test, _) in thread.constraints {
                let steps = values.terms().reads(test).members();
                deciding |= Events::of(steps.map(|step| thread.events.start + step));
            }
        }
        let events = skeleton.events.len();
        let (mut writes, mut ranges) = (Vec::with_capacity(2 * events), Vec::with_capacity(events));
        for (read, event) in skeleton.events.iter().enumerate() {
            let start = writes.len();
            if let (Kind::Read, Some(cell), None, false) =
                (event.kind, event.cell, values.sources[read], is_prefix)
            {
                let mut is_feasible = |write: usize| {
                    values.sources[read] = Some(write);
                    let feasible = values.are_feasible(skeleton);
                    values.sources[read] = None;
                    values.forget(0);
                    feasible
                };
                let others =
                    skeleton.writes(cell).filter(|&write| !event.atomic || write != read + 1);
                writes.extend(others.filter(|&write| !deciding.has(read) || is_feasible(write)));
                if writes.len() == start {
                    return None;
                }
            }
            ranges.push(start..writes.len());
        }
        Some(Sources { writes, ranges, deciding })
    }

    pub fn of(&self, read: usize) -> &[usize] {
        &self.writes[self.ranges[read].clone()]
    }
}

/// Orders the pairs of `events` that `required` relates: one chain, and the rest one by one.
fn order_choices<R: Row>(
    order: usize,
    events: R,
    required: &R::Matrix,
    plan: &mut Vec<Choice<R>>,
) -> R {
    let mut group = R::NONE;
    for event in events.members().filter(|&event| required[event] != R::NONE) {
        if group & !required[event] == R::NONE {
            group |= R::only(event);
        }
    }
    if group != R::NONE {
        plan.push(Choice::Chain { order, group });
    }
    for a in (events & !group).members() {
        let partners = required[a].members().filter(|&b| b < a || group.has(b));
        plan.extend(partners.map(|b| Choice::Pair { order, a, b, optional: false }));
    }
    group
}

/// `required` has, for each order, the pairs that it must relate, in both directions.
pub(super) fn plan<R: Row>(
    skeleton: &Skeleton,
    sources: &Sources,
    required: &[R::Matrix],
    has_optional_pairs: bool,
) -> Vec<Choice<R>> {
    let events = &skeleton.events;
    let writes = |cell: usize| R::of(skeleton.writes(cell)).without(skeleton.initial_write(cell));
    let has_atomics = |cell: &usize| writes(*cell).members().any(|write| events[write].atomic);
    let mut plan = Vec::with_capacity(events.len());
    let mut unread = R::of((0..events.len()).filter(|&event| events[event].kind == Kind::Read));
    unread = R::of(unread.members().filter(|&read| !sources.of(read).is_empty()));
    for cell in (0..skeleton.cells.len()).filter(has_atomics) {
        let chained = order_choices(CO, writes(cell), &required[CO], &mut plan);
        unread = unread & !R::of(chained.members().filter(|&w| events[w].atomic).map(|w| w - 1));
    }
    let mut read = |plan: &mut Vec<Choice<R>>, wanted: &dyn Fn(usize) -> bool| {
        let start = plan.len();
        let chosen = R::of(unread.members().filter(|&read| wanted(read)));
        plan.extend(chosen.members().map(Choice::Source));
        plan[start..].reverse();
        unread = unread & !chosen;
    };
    // What synchronises comes first, because it decides much of the rest.
    read(&mut plan, &|read| {
        events[read].qualifiers.strength.is_some() && sources.deciding.has(read)
    });
    let everything = R::of(0..events.len());
    for (order, required) in required.iter().enumerate().skip(CO + 1) {
        order_choices(order, everything, required, &mut plan);
    }
    read(&mut plan, &|read| sources.deciding.has(read));
    for cell in (0..skeleton.cells.len()).filter(|cell| !has_atomics(cell)) {
        order_choices(CO, writes(cell), &required[CO], &mut plan);
    }
    read(&mut plan, &|read| events[read].qualifiers.strength.is_some());
    read(&mut plan, &|_| true);
    for cell in (0..skeleton.cells.len()).filter(|_| has_optional_pairs) {
        for a in writes(cell).members() {
            let partners = (writes(cell) & !required[CO][a]).members().filter(|&b| b < a);
            plan.extend(partners.map(|b| Choice::Pair { order: CO, a, b, optional: true }));
        }
    }
    plan
}
