//! Showing one execution for many, once the choices that are left can make no difference.

use std::ops::ControlFlow::{self, Break, Continue};

use itertools::Itertools;

use super::evaluator::{ORDERS, RF};
use super::{Extent, Search, Stop};
use crate::bits::Row;
use crate::execution::Execution;
use crate::formula::CO;

impl<'c, R: Row> Search<'_, 'c, '_, R> {
    pub(super) fn may_show_one(&self) -> bool {
        self.extent == Extent::Notable && !self.wants_one
    }

    pub(super) fn execution(&mut self) -> Execution<'_, 'c> {
        let (model, values) = (self.context.model, &mut self.context.values);
        Execution { model, skeleton: self.skeleton, values, relations: &mut self.evaluator }
    }

    /// A break undoes no choice, so all are put back here.
    pub(super) fn show_one(&mut self, depth: usize) -> ControlFlow<Stop> {
        let slots = RF..ORDERS + self.context.model.orders.len();
        let chosen: Vec<R::Matrix> =
            slots.clone().map(|slot| *self.evaluator.given(slot)).collect();
        let (sources, mark, apart) =
            (self.context.values.sources.clone(), self.context.values.mark(), self.apart.len());
        self.wants_one = true;
        let outcome = self.descend(depth);
        if std::mem::take(&mut self.wants_one) {
            return outcome;
        }
        slots.zip(&chosen).for_each(|(slot, matrix)| self.evaluator.set(slot, matrix));
        self.context.values.sources = sources;
        self.context.values.forget(mark);
        self.apart.truncate(apart);
        Continue(())
    }

    /// Orders a group, starting with the pairs that can go only one way. Where many threads have a
    /// fence, those are all that matter, and the rest would give every permutation.
    pub(super) fn chain_from_forced(
        &mut self,
        order: usize,
        group: R,
        depth: usize,
    ) -> ControlFlow<Stop> {
        let saved = [order, CO].map(|order| *self.evaluator.given(ORDERS + order));
        if self.add_forced(order, group)? {
            if self.execution().stays_harmless() {
                self.show_one(depth)?;
            } else {
                self.choose_next(order, group, depth)?;
            }
        }
        self.evaluator.set(ORDERS + order, &saved[0]);
        self.evaluator.set(ORDERS + CO, &saved[1]);
        Continue(())
    }

    /// After a dead end in the search for any one execution: whether some pair of a large group can
    /// go neither way, so that its permutations need not be tried.
    pub(super) fn is_hopeless(&mut self, order: usize, group: R) -> ControlFlow<Stop, bool> {
        const SMALL_GROUP: usize = 3;
        if self.extent != Extent::Prefix && !self.wants_one
            || group.members().count() <= SMALL_GROUP
        {
            return Continue(false);
        }
        let saved = [order, CO].map(|order| *self.evaluator.given(ORDERS + order));
        let is_possible = self.add_forced(order, group)?;
        self.evaluator.set(ORDERS + order, &saved[0]);
        self.evaluator.set(ORDERS + CO, &saved[1]);
        Continue(!is_possible)
    }

    /// `false` if some pair can go neither way.
    fn add_forced(&mut self, order: usize, group: R) -> ControlFlow<Stop, bool> {
        for (a, b) in group.members().cartesian_product(group.members().collect_vec()) {
            if self.context.clock.tick().is_err() {
                return Break(Stop::Timeout);
            }
            if a == b || self.evaluator.given(ORDERS + order)[b].has(a) {
                continue;
            }
            let mut is_possible = false;
            self.try_edges(order, a, R::only(b), |_| {
                is_possible = true;
                Continue(())
            })?;
            if !(is_possible || self.put_before(order, b, R::only(a)) && self.is_consistent()) {
                return Continue(false);
            }
        }
        Continue(true)
    }
}
