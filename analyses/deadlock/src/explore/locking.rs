//! Acquiring and releasing.

use rustc_hash::FxHashMap;
use warplab_program::{LockKind, Node, Op, Patience, Register, Sync, Value};

use super::state::{Count, Held, Origin, State};
use super::terms::{Term, TermId};
use super::{Explorer, Order, SummaryId, Wanted};
use crate::locks::SetId;

/// How many acquisitions of one abstract lock are counted.
const MAX_ALIKE: usize = 6;
const EPERM: u64 = 1;
const EDEADLK: u64 = 35;

impl Explorer<'_, '_> {
    /// The locks that an operand may be, and its address.
    fn operand(
        &mut self,
        summary: SummaryId,
        edge: usize,
        state: &State,
        lock: Value,
    ) -> (SetId, Option<TermId>) {
        let set = self.locks.at((self.instance(summary), edge));
        let address = self.term(summary, state, lock);
        let Some(Term::Address(target)) = address.map(|address| self.terms.get(address)) else {
            return (set, address);
        };
        // A callee is shown only the locks in the sets of its operands, so stay inside them.
        let exact = self.locks.set(vec![target]);
        (if self.locks.may_alias(exact, set) { exact } else { set }, address)
    }

    /// The entry that is certainly this very lock.
    fn same(&self, state: &State, set: SetId, address: Option<TermId>) -> Option<usize> {
        state.held.iter().rposition(|held| {
            held.count == Count::Once
                && ((address.is_some() && held.address == address)
                    || (held.set == set && self.locks.unique(set).is_some()))
        })
    }

    fn may_be(&self, held: &Held, set: SetId, address: Option<TermId>) -> bool {
        let apart = held
            .address
            .zip(address)
            .is_some_and(|(a, b)| a != b && self.terms.split(a).0 == self.terms.split(b).0);
        !apart && self.locks.may_alias(held.set, set)
    }

    fn with_status(
        &mut self,
        summary: SummaryId,
        mut state: State,
        status: Option<Register>,
        code: u64,
    ) -> State {
        let code = self.terms.leaf(Term::Int(code));
        self.set(summary, &mut state, status, Some(code));
        state
    }

    pub(super) fn acquire(
        &mut self,
        summary: SummaryId,
        edge: usize,
        mut state: State,
    ) -> Vec<State> {
        let place = (self.instance(summary), edge);
        let Op::Sync(Sync::Acquire { lock, kind, shared, patience, status }) =
            self.places.edge(place).op
        else {
            return vec![state];
        };
        if kind == LockKind::Semaphore && self.locks.is_signalling(self.locks.at(place)) {
            if patience != Patience::Try {
                self.wait(
                    summary,
                    edge,
                    &state,
                    state.held.clone(),
                    Wanted::Event(self.locks.at(place), None),
                );
            }
            return vec![self.with_status(summary, state, status, 0)];
        }
        let (set, address) = self.operand(summary, edge, &state, lock);
        let known = self.found.acquisitions.entry(place).or_default();
        known.extend((!known.contains(&set)).then_some(set));
        let types = self.locks.types(set, kind);
        let again = self.same(&state, set, address);
        if patience != Patience::Try && (again.is_none() || types.normal) {
            let mut held = state.held.clone();
            held.retain(|held| {
                patience == Patience::Block || self.is_held_while_retrying(summary, edge, held)
            });
            for held in &mut held {
                held.order = held
                    .address
                    .zip(address)
                    .map_or(Order::MayBeSame, |(a, b)| self.order(&state, a, b));
            }
            self.wait(
                summary,
                edge,
                &state,
                held,
                Wanted::Lock { set, shared, blocks_holder: types.normal },
            );
        }
        let mut after = Vec::new();
        if types.error_checking && state.held.iter().any(|held| self.may_be(held, set, address)) {
            after.push(self.with_status(summary, state.clone(), status, EDEADLK));
        }
        // Another thread can release a spinlock or a semaphore for its holder.
        let owned = matches!(kind, LockKind::Mutex | LockKind::Plain | LockKind::ReadWrite);
        if again.is_some_and(|at| owned && !types.recursive && !(shared && state.held[at].shared)) {
            return after;
        }
        let origin = Origin::At(self.trace(summary, edge, None));
        let held = Held {
            set,
            kind,
            shared,
            count: Count::Once,
            origin,
            address,
            order: Order::MayBeSame,
        };
        hold_bounded(&mut state, held);
        after.push(self.with_status(summary, state, status, 0));
        after
    }

    /// Whether a failed attempt can lead to the next one without a release of this entry.
    fn is_held_while_retrying(&mut self, summary: SummaryId, attempt: usize, held: &Held) -> bool {
        let (instance, function) = (self.instance(summary), self.function(summary));
        let start = function.edges[attempt].from;
        let failures = || {
            function
                .outgoing(start)
                .filter(|&edge| edge != attempt)
                .map(|edge| function.edges[edge].to)
        };
        let looped_by_caller = !function.reachable(failures(), |_, _| true)[start.index()];
        let mut seen: FxHashMap<Node, State> = FxHashMap::default();
        let mut pending: Vec<(Node, State)> =
            failures().map(|node| (node, State::default())).collect();
        while let Some((node, mut state)) = pending.pop() {
            if node == start || (looped_by_caller && node == function.exit) {
                return true;
            }
            if let Some(known) = seen.get_mut(&node) {
                if !known.absorb(&state, &mut self.terms, &mut self.found.children) {
                    continue;
                }
                state = known.clone();
            }
            seen.insert(node, state.clone());
            for index in function.outgoing(node) {
                let (edge, mut state) = (&function.edges[index], state.clone());
                let callees = self.places.pointers.callees(instance, index);
                match edge.op {
                    Op::Sync(Sync::Release { .. })
                        if self.locks.may_alias(held.set, self.locks.at((instance, index))) => {}
                    Op::Call { .. }
                        if !callees.is_empty()
                            && callees.iter().all(|&it| self.locks.is_touched_by(held.set, it)) => {
                    }
                    Op::Assign { .. } | Op::Assume(_) => {
                        pending.extend(
                            self.step(summary, index, state)
                                .into_iter()
                                .map(|state| (edge.to, state)),
                        );
                    }
                    ref op => {
                        op.results().for_each(|to| self.set(summary, &mut state, Some(to), None));
                        pending.push((edge.to, state));
                    }
                }
            }
        }
        false
    }

    pub(super) fn release(
        &mut self,
        summary: SummaryId,
        edge: usize,
        mut state: State,
    ) -> Vec<State> {
        let place = (self.instance(summary), edge);
        let Op::Sync(Sync::Release { lock, kind, status }) = self.places.edge(place).op else {
            return vec![state];
        };
        if kind == LockKind::Semaphore && self.locks.is_signalling(self.locks.at(place)) {
            return vec![self.with_status(summary, state, status, 0)];
        }
        let (set, address) = self.operand(summary, edge, &state, lock);
        if let Some(at) = self.same(&state, set, address) {
            state.held.remove(at);
            return vec![self.with_status(summary, state, status, 0)];
        }
        // It is one of the entries that it may be: each choice is a state of its own.
        let mut after = Vec::new();
        for (at, &held) in state.held.iter().enumerate() {
            if self.may_be(&held, set, address) {
                let mut rest = state.clone();
                rest.held.remove(at);
                if held.count != Count::Once {
                    rest.hold_maybe(held);
                }
                after.push(self.with_status(summary, rest, status, 0));
            }
        }
        let types = self.locks.types(set, kind);
        let refuses = kind == LockKind::Mutex && (types.recursive || types.error_checking);
        let by_anyone = matches!(kind, LockKind::Spin | LockKind::TaggedSpin | LockKind::Semaphore);
        let unheld = after.is_empty();
        if unheld && kind == LockKind::Semaphore {
            self.found.posted_unheld.push(set);
        }
        if refuses {
            after.push(self.with_status(summary, state.clone(), status, EPERM));
        }
        if by_anyone || (unheld && (types.normal || !refuses)) {
            if self
                .places
                .overview
                .is_late(self.places.function_id(place.0), self.places.edge(place))
            {
                self.found.released_unheld.insert(set);
            }
            after.push(self.with_status(summary, state, status, 0));
        }
        after
    }
}

/// Adds an entry. Too many alike become one that may be held.
pub(super) fn hold_bounded(state: &mut State, held: Held) {
    if held.count == Count::Maybe {
        return state.hold_maybe(held);
    }
    let counted = |other: &Held| other.is_like(&held) && other.count == Count::Once;
    if state.held.iter().filter(|other| counted(other)).count() < MAX_ALIKE {
        state.hold(held);
    } else {
        state.held.retain(|other| !counted(other));
        state.hold_maybe(held);
    }
}
