//! What one thread knows at one place, on some of the paths to it.
//!
//! Paths that differ in the locks held or the threads running stay apart. So the may lockset of a
//! place is the union over its states, and the must lockset their intersection.

use std::cmp::Ordering;

use warplab_program::{Comparison, LockKind, Register};

use super::order::Order;
use super::terms::{Term, TermId, Terms};
use crate::locks::SetId;
use crate::places::ThreadId;
use crate::table::Table;

/// How many tested conditions a state remembers.
const MAX_KNOWN: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Count {
    /// One acquisition, of one member of the set.
    Once,
    /// Any number of acquisitions, or none. No release removes it.
    Maybe,
    /// As `Maybe`, standing in for acquisitions that a recursive call gets back when it returns.
    Outer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Origin {
    /// The entry of this index in the lockset that the call began with.
    Inherited(u32),
    /// A [`super::Trace`] from the running function.
    At(u32),
}

/// An entry of a lockset. Each acquisition has its own, so releasing one of two locks that share
/// an abstract lock leaves the other held.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Held {
    pub set: SetId,
    pub kind: LockKind,
    pub shared: bool,
    pub count: Count,
    pub origin: Origin,
    pub address: Option<TermId>,
    /// In a wait for a lock: how this one's address compares with that one's.
    pub order: Order,
}

impl Held {
    pub fn is_like(&self, other: &Held) -> bool {
        (self.set, self.kind, self.shared) == (other.set, other.kind, other.shared)
    }

    /// Without what does not keep states apart.
    pub fn key(&self) -> Held {
        let origin = if let Origin::At(_) = self.origin { Origin::At(0) } else { self.origin };
        Held { origin, address: None, ..*self }
    }

    pub fn loosened(self) -> Held {
        Held { count: Count::Maybe, address: None, ..self }
    }
}

/// For each thread that this one has started, at most how many of them are not yet joined.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Children(Vec<(ThreadId, u8)>);

pub type ChildrenId = u32;
pub const NO_CHILDREN: ChildrenId = 0;

impl Children {
    const MANY: u8 = u8::MAX;

    /// `None` if it was never started.
    pub fn running(&self, thread: ThreadId) -> Option<u8> {
        self.0.binary_search_by_key(&thread, |child| child.0).ok().map(|at| self.0[at].1)
    }

    fn with(&self, thread: ThreadId, count: u8) -> Children {
        let mut children = self.0.clone();
        match children.binary_search_by_key(&thread, |child| child.0) {
            Ok(at) => children[at].1 = count,
            Err(at) => children.insert(at, (thread, count)),
        }
        Children(children)
    }

    pub fn started(&self, thread: ThreadId) -> Children {
        self.with(thread, self.running(thread).unwrap_or(0).saturating_add(1))
    }

    /// `None` if none of them is left to join.
    pub fn joined(&self, thread: ThreadId) -> Option<Children> {
        let count = self.running(thread)?;
        Some(self.with(thread, if count == Children::MANY { count } else { count.checked_sub(1)? }))
    }

    /// Covers both. A count that has grown past one becomes unbounded, so loops end.
    pub fn widened(&self, other: &Children) -> Children {
        let mut all = self.clone();
        for &(thread, count) in
            other.0.iter().filter(|(thread, count)| self.running(*thread) < Some(*count))
        {
            all = all.with(
                thread,
                if count > 1 && self.running(thread).is_some() { Children::MANY } else { count },
            );
        }
        all
    }
}

impl Table<Children> {
    pub fn widened(&mut self, a: ChildrenId, b: ChildrenId) -> ChildrenId {
        if a == b { a } else { self.id(self[a].widened(&self[b])) }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct State {
    /// In order of their keys.
    pub held: Vec<Held>,
    pub children: ChildrenId,
    /// The thread is on its way out because it was cancelled.
    pub cancelled: bool,
    /// In order. Any other register has the value [`Term::Register`].
    pub values: Vec<(Register, TermId)>,
    /// Comparisons, with their outcomes.
    pub known: Vec<(TermId, bool)>,
}

impl State {
    pub fn value(&self, register: Register, terms: &mut Terms) -> TermId {
        match self.values.binary_search_by_key(&register, |value| value.0) {
            Ok(at) => self.values[at].1,
            Err(_) => terms.leaf(Term::Register(register)),
        }
    }

    pub fn hold(&mut self, held: Held) {
        self.held.insert(self.held.partition_point(|other| other.key() <= held.key()), held);
    }

    /// Replaces or drops each term.
    pub fn map_terms(&mut self, mut map: impl FnMut(TermId) -> Option<TermId>) {
        self.values.retain_mut(|(_, term)| map(*term).map(|new| *term = new).is_some());
        self.known.retain_mut(|(term, _)| map(*term).map(|new| *term = new).is_some());
        self.held.iter_mut().for_each(|held| held.address = held.address.and_then(&mut map));
    }

    pub fn assign(&mut self, register: Register, value: Option<TermId>, terms: &mut Terms) {
        let old = terms.leaf(Term::Register(register));
        // A copy of the old value keeps alive what is known about it.
        let copy = self
            .values
            .iter()
            .position(|&(_, term)| term == old)
            .map(|at| self.values.remove(at).0);
        let copy = copy.map(|copy| terms.leaf(Term::Register(copy)));
        let mut update = |term| match terms.mentions(term, register) {
            true => terms.rewrite(term, &|_, part| (part == old).then_some(copy)),
            false => Some(term),
        };
        let value = value.and_then(&mut update);
        self.map_terms(update);
        self.values.retain(|&(other, _)| other != register);
        if let Some(value) = value {
            self.values.insert(
                self.values.partition_point(|&(other, _)| other < register),
                (register, value),
            );
        }
    }

    /// The constant that a test has shown a term to equal, or else the term.
    pub fn resolved(&self, term: TermId, terms: &Terms) -> TermId {
        let constant = self.known.iter().find_map(|&(test, holds)| match terms.get(test) {
            Term::Compare(Comparison::Equal, left, right, _) if holds && left == term => {
                terms.int(right).map(|_| right)
            }
            _ => None,
        });
        constant.unwrap_or(term)
    }

    /// Learns the outcome of a comparison. False if that contradicts what is known.
    pub fn learn(&mut self, test: TermId, holds: bool, terms: &mut Terms) -> bool {
        let Term::Compare(comparison, a, b, bits) = terms.get(test) else {
            return terms.int(test).is_none_or(|outcome| (outcome != 0) == holds);
        };
        let (positive, holds) = match comparison {
            Comparison::NotEqual => (Term::Compare(Comparison::Equal, a, b, bits), !holds),
            Comparison::SignedAtMost => (Term::Compare(Comparison::SignedLess, b, a, bits), !holds),
            Comparison::UnsignedAtMost => {
                (Term::Compare(Comparison::UnsignedLess, b, a, bits), !holds)
            }
            _ => (terms.get(test), holds),
        };
        let (Term::Compare(comparison, a, b, bits), Some(test)) = (positive, terms.make(positive))
        else {
            return true;
        };
        let resolved =
            Term::Compare(comparison, self.resolved(a, terms), self.resolved(b, terms), bits);
        let decided = terms.make(resolved).and_then(|it| terms.int(it)).map(|outcome| outcome != 0);
        if let Some(outcome) = decided {
            return outcome == holds;
        }
        let wanted = if comparison == Comparison::Equal { Ordering::Equal } else { Ordering::Less };
        let kinds = [Comparison::SignedLess, Comparison::UnsignedLess];
        for less in
            kinds.into_iter().filter(|&less| comparison == less || comparison == Comparison::Equal)
        {
            let mut agreeing =
                self.orders(a, b, less, terms).map(|order| (order == wanted) == holds);
            if !agreeing.any(|agrees| agrees) {
                return false;
            }
        }
        if self.known.contains(&(test, holds)) {
            return true;
        }
        if self.known.len() >= MAX_KNOWN {
            self.known.remove(0);
        }
        self.known.push((test, holds));
        true
    }

    /// How two terms can compare by `less`, given the tests on the path.
    pub fn orders(
        &self,
        a: TermId,
        b: TermId,
        less: Comparison,
        terms: &Terms,
    ) -> impl Iterator<Item = Ordering> {
        let allows = move |order: Ordering, &(test, holds): &(TermId, bool)| match terms.get(test) {
            Term::Compare(_, left, right, _)
                if (left, right) != (a, b) && (left, right) != (b, a) =>
            {
                true
            }
            Term::Compare(Comparison::Equal, ..) => order.is_eq() == holds,
            Term::Compare(kind, left, ..) if kind == less => {
                (if left == a { order.is_lt() } else { order.is_gt() }) == holds
            }
            _ => true,
        };
        [Ordering::Less, Ordering::Equal, Ordering::Greater].into_iter().filter(move |&order| {
            self.known.iter().all(|known| allows(order, known))
                && !(order.is_eq() && (terms.follows_in_ring(a, b) || terms.follows_in_ring(b, a)))
        })
    }

    /// Whether another state's term comes to `ours` with this state's values for its registers.
    fn fits(&self, general: TermId, ours: TermId, terms: &mut Terms) -> bool {
        let value = |terms: &mut Terms, part| match terms.get(part) {
            Term::Register(register) => Some(Some(self.value(register, terms))),
            _ => None,
        };
        general == ours
            || (terms.any_register(general, &|_| true)
                && terms.rewrite(general, &value) == Some(ours))
    }

    pub fn holds_same(&self, other: &State) -> bool {
        self.cancelled == other.cancelled
            && self.held.iter().map(Held::key).eq(other.held.iter().map(Held::key))
    }

    /// Makes this state cover `other` too, and says whether it had to change.
    pub fn absorb(
        &mut self,
        other: &State,
        terms: &mut Terms,
        children: &mut Table<Children>,
    ) -> bool {
        let before = self.clone();
        if self.holds_same(other) {
            for (held, theirs) in self.held.iter_mut().zip(&other.held) {
                if held.address != theirs.address {
                    held.address =
                        common_address((&before, held.address), (other, theirs.address), terms);
                }
            }
        } else {
            self.absorb_locks(other);
        }
        self.children = children.widened(self.children, other.children);
        self.cancelled &= other.cancelled;
        self.values.retain_mut(|(register, term)| {
            let theirs = other.values.iter().find(|value| value.0 == *register);
            theirs
                .and_then(|theirs| common_term((&before, *term), (other, theirs.1), terms))
                .map(|it| *term = it)
                .is_some()
        });
        self.known.retain(|known| other.known.contains(known));
        *self != before
    }

    /// Keeps the entries that both have. The others may or may not be held.
    fn absorb_locks(&mut self, other: &State) {
        let mut theirs = other.held.clone();
        let mut loose = Vec::new();
        self.held.retain_mut(|held| {
            let twin =
                theirs.iter().position(|it| it.key() == held.key()).map(|at| theirs.remove(at));
            held.address =
                held.address.filter(|_| twin.is_some_and(|twin| twin.address == held.address));
            loose.extend(twin.is_none().then_some(*held));
            twin.is_some()
        });
        loose.into_iter().chain(theirs).for_each(|held| self.hold_maybe(held));
    }

    pub fn hold_maybe(&mut self, held: Held) {
        if !self.held.iter().any(|other| other.is_like(&held) && other.count == Count::Maybe) {
            self.hold(held.loosened());
        }
    }
}

/// One of two terms, if it is also right in the other's state, as after some turns of a loop.
fn common_term(
    (ours, a): (&State, TermId),
    (theirs, b): (&State, TermId),
    terms: &mut Terms,
) -> Option<TermId> {
    if theirs.fits(a, b, terms) { Some(a) } else { ours.fits(b, a, terms).then_some(b) }
}

/// An address that differs on two paths can still be one register plus a constant on both.
fn common_address(
    (ours, a): (&State, Option<TermId>),
    (theirs, b): (&State, Option<TermId>),
    terms: &mut Terms,
) -> Option<TermId> {
    let (a, b) = (a?, b?);
    if let Some(common) = common_term((ours, a), (theirs, b), terms) {
        return Some(common);
    }
    let registers: Vec<Register> =
        ours.values.iter().chain(&theirs.values).map(|value| value.0).collect();
    registers.into_iter().find_map(|register| {
        let mut distance = |state: &State, address| {
            let value = state.value(register, terms);
            match (terms.get(address), terms.get(value)) {
                (Term::Address(to), Term::Address(from)) if to.object == from.object => {
                    to.span.first.checked_sub(from.span.first)
                }
                _ if terms.split(address).0 == terms.split(value).0 => {
                    terms.split(address).1.checked_sub(terms.split(value).1)
                }
                _ => None,
            }
        };
        let bytes = distance(ours, a).filter(|&bytes| Some(bytes) == distance(theirs, b))?;
        let base = terms.leaf(Term::Register(register));
        terms.make(Term::Offset(base, bytes))
    })
}
