//! Proves that two locks differ, or that one lies below the other, as when two elements are taken
//! in order of their subscripts. Threads that only ever wait upwards cannot form a cycle.

use std::cmp::Ordering;

use warplab_program::Comparison::{self, Equal, SignedLess, UnsignedLess};
use warplab_program::Target;

use super::Explorer;
use super::state::{Held, State};
use super::terms::{Term, TermId};

/// How one address compares with another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Order {
    MayBeSame,
    Apart,
    Below,
    Above,
}

impl Order {
    fn among(possible: impl IntoIterator<Item = Ordering>) -> Order {
        match Vec::from_iter(possible)[..] {
            [Ordering::Less] => Order::Below,
            [Ordering::Greater] => Order::Above,
            [Ordering::Less, Ordering::Greater] => Order::Apart,
            _ => Order::MayBeSame,
        }
    }
}

impl Explorer<'_, '_> {
    pub(super) fn order(&self, state: &State, a: TermId, b: TermId) -> Order {
        let ((a, a_bytes), (b, b_bytes)) = (self.terms.split(a), self.terms.split(b));
        let derived = match (self.terms.get(a), self.terms.get(b)) {
            _ if a == b => return Order::among([a_bytes.cmp(&b_bytes)]),
            _ if a_bytes != b_bytes => return Order::MayBeSame,
            (Term::Address(a), Term::Address(b)) => self.variable_order(state, a, b),
            (Term::Element(base, i, _, scale), Term::Element(other, j, _, same))
                if (base, scale) == (other, same) && scale > 0 =>
            {
                self.subscript_order(state, i, j)
            }
            _ => Order::MayBeSame,
        };
        derived.max(self.tested_order(state, a, b, UnsignedLess))
    }

    /// Any comparison of addresses in two variables orders all their parts.
    fn variable_order(&self, state: &State, a: Target, b: Target) -> Order {
        if a.object == b.object {
            return Order::among([a.span.first.cmp(&b.span.first)]);
        }
        let is_in = |term, it: Target| matches!(self.terms.get(term), Term::Address(at) if at.object == it.object);
        let below = state.known.iter().find_map(|&(test, holds)| match self.terms.get(test) {
            Term::Compare(UnsignedLess, x, y, _) if is_in(x, a) && is_in(y, b) => Some(holds),
            Term::Compare(UnsignedLess, x, y, _) if is_in(y, a) && is_in(x, b) => Some(!holds),
            _ => None,
        });
        below.map_or(Order::Apart, |below| if below { Order::Below } else { Order::Above })
    }

    /// Subscripts stay inside their array, so they do not overflow.
    fn subscript_order(&self, state: &State, i: TermId, j: TermId) -> Order {
        let derived = match (self.terms.get(i), self.terms.get(j)) {
            _ if self.terms.is_successor(i, j) => Order::Below,
            _ if self.terms.is_successor(j, i) => Order::Above,
            (Term::Cast(x, from, to, signed), Term::Cast(y, other, _, same))
                if from < to && (from, signed) == (other, same) =>
            {
                self.subscript_order(state, x, y)
            }
            _ => Order::MayBeSame,
        };
        [SignedLess, UnsignedLess]
            .map(|less| self.tested_order(state, i, j, less))
            .into_iter()
            .fold(derived, Order::max)
    }

    fn tested_order(&self, state: &State, a: TermId, b: TermId, less: Comparison) -> Order {
        Order::among(state.orders(a, b, less, &self.terms))
    }

    /// Whether the lock is known to lie below or above some argument.
    pub(super) fn is_ordered(
        &self,
        state: &State,
        held: &Held,
        arguments: &[Option<TermId>],
    ) -> bool {
        let base = |term| self.terms.split(term).0;
        let mut pairs = arguments.iter().filter_map(|&argument| held.address.zip(argument));
        !state.known.is_empty()
            && pairs.any(|(a, b)| self.order(state, base(a), base(b)) > Order::Apart)
    }

    /// Tells a callee how the locks that it inherits compare with its arguments. Each address that
    /// it needs for that becomes a further argument. Returns the comparisons.
    pub(super) fn pass_orders(
        &mut self,
        state: &State,
        passed: &[Held],
        arguments: &mut Vec<Option<TermId>>,
    ) -> Vec<(TermId, bool)> {
        let (mut known, given) = (Vec::new(), arguments.clone());
        for address in passed.iter().filter_map(|held| held.address) {
            for (position, argument) in
                given.iter().enumerate().filter_map(|(at, it)| Some((at, (*it)?)))
            {
                let ((base, _), (other, bytes)) =
                    (self.terms.split(address), self.terms.split(argument));
                let framed = self.terms.traits(base).framed && self.terms.traits(other).framed;
                let order = self.order(state, base, other);
                let extra = self.terms.make(Term::Offset(base, bytes));
                if !framed || order == Order::MayBeSame || extra.is_none() {
                    continue;
                }
                let at = arguments.iter().position(|&it| it == extra).unwrap_or_else(|| {
                    arguments.push(extra);
                    arguments.len() - 1
                });
                let sides = if order == Order::Above { [position, at] } else { [at, position] };
                let [left, right] = sides.map(|it| self.terms.leaf(Term::Parameter(it)));
                let comparison = if order == Order::Apart { Equal } else { UnsignedLess };
                let test = self.terms.make(Term::Compare(
                    comparison,
                    left,
                    right,
                    self.places.program.pointer_bits,
                ));
                known.extend(test.map(|test| (test, order != Order::Apart)));
            }
        }
        known
    }
}
