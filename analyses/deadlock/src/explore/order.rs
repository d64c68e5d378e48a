//! Proves that one lock lies below another, as when two elements are taken in order of their
//! subscripts or addresses. Threads that only ever wait upwards cannot form a cycle.

use std::cmp::Ordering;

use warplab_program::Comparison::{self, SignedLess, UnsignedLess};

use super::Explorer;
use super::state::{Held, State};
use super::terms::{Term, TermId};

impl Explorer<'_, '_> {
    /// How two addresses compare. Never `Equal`.
    pub(super) fn order(&self, state: &State, a: TermId, b: TermId) -> Option<Ordering> {
        let ((a, a_bytes), (b, b_bytes)) = (self.terms.split(a), self.terms.split(b));
        let order = match (self.terms.get(a), self.terms.get(b)) {
            _ if a == b => a_bytes.cmp(&b_bytes),
            _ if a_bytes != b_bytes => return None,
            (Term::Address(a), Term::Address(b)) if a.object == b.object => {
                a.span.first.cmp(&b.span.first)
            }
            (Term::Element(base, i, _, scale), Term::Element(other, j, _, same))
                if (base, scale) == (other, same) && scale > 0 =>
            {
                self.subscript_order(state, i, j)
                    .or_else(|| self.tested_order(state, a, b, UnsignedLess))?
            }
            _ => self
                .tested_order(state, a, b, UnsignedLess)
                .or_else(|| self.container_order(state, a, b))?,
        };
        Some(order).filter(|order| order.is_ne())
    }

    /// For the same member of two variables whose addresses were compared.
    fn container_order(&self, state: &State, a: TermId, b: TermId) -> Option<Ordering> {
        let (Term::Address(a), Term::Address(b)) = (self.terms.get(a), self.terms.get(b)) else {
            return None;
        };
        let is_in =
            |term, object| matches!(self.terms.get(term), Term::Address(it) if it.object == object);
        state
            .known
            .iter()
            .find_map(|&(test, holds)| match self.terms.get(test) {
                Term::Compare(UnsignedLess, x, y, _)
                    if is_in(x, a.object) && is_in(y, b.object) =>
                {
                    Some(holds)
                }
                Term::Compare(UnsignedLess, x, y, _)
                    if is_in(y, a.object) && is_in(x, b.object) =>
                {
                    Some(!holds)
                }
                _ => None,
            })
            .map(|below| if below { Ordering::Less } else { Ordering::Greater })
    }

    /// Subscripts stay inside their array, so they do not overflow.
    fn subscript_order(&self, state: &State, i: TermId, j: TermId) -> Option<Ordering> {
        let tested = || {
            [SignedLess, UnsignedLess]
                .into_iter()
                .find_map(|less| self.tested_order(state, i, j, less))
        };
        match (self.terms.get(i), self.terms.get(j)) {
            _ if self.terms.is_successor(i, j) => Some(Ordering::Less),
            _ if self.terms.is_successor(j, i) => Some(Ordering::Greater),
            (Term::Cast(x, from, to, signed), Term::Cast(y, other, _, same))
                if from < to && (from, signed) == (other, same) =>
            {
                self.subscript_order(state, x, y).or_else(tested)
            }
            _ => tested(),
        }
    }

    fn tested_order(
        &self,
        state: &State,
        a: TermId,
        b: TermId,
        less: Comparison,
    ) -> Option<Ordering> {
        let mut orders = state.orders(a, b, less, &self.terms);
        orders.next().filter(|_| orders.next().is_none())
    }

    /// Whether the lock's place in the order of addresses is known relative to some argument.
    pub(super) fn is_ordered(
        &self,
        state: &State,
        held: &Held,
        arguments: &[Option<TermId>],
    ) -> bool {
        let base = |term| self.terms.split(term).0;
        let ordered = |a, b| self.order(state, base(a), base(b)).is_some();
        let mut pairs = arguments.iter().filter_map(|&argument| held.address.zip(argument));
        !state.known.is_empty() && pairs.any(|(address, argument)| ordered(address, argument))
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
                let Some(order) = self.order(state, base, other).filter(|_| framed) else {
                    continue;
                };
                let extra = self.terms.make(Term::Offset(base, bytes));
                let at = arguments.iter().position(|&it| it == extra).unwrap_or_else(|| {
                    arguments.push(extra);
                    arguments.len() - 1
                });
                let [low, high] = if order.is_lt() { [at, position] } else { [position, at] }
                    .map(|it| self.terms.leaf(Term::Parameter(it)));
                let test = Term::Compare(UnsignedLess, low, high, self.places.program.pointer_bits);
                known.extend(
                    self.terms.make(test).filter(|_| extra.is_some()).map(|test| (test, true)),
                );
            }
        }
        known
    }
}
