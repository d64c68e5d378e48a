//! The predicate `match` of §3.5 on all runs at once. It works as the trace matcher does: what
//! the original has not yet justified is a debt, which it can pay until its next lock.

use std::collections::BTreeSet;

use warplab_program::Location;

use super::World;
use super::memory::{Footprint, Memory, Place};
use super::thread::{Effect, Entry};
use crate::Constraint;
use crate::symbolic::{FALSE, Term};

/// A constraint that is broken on some runs, or will be if the original does not pay.
#[derive(Clone)]
pub struct Debt {
    pub when: Term,
    pub constraint: Constraint,
    pub segment: u64,
    pub place: Option<Place>,
    /// Those of the two threads, which should be equal.
    pub values: Option<[Term; 2]>,
    /// In the transformed function.
    pub location: Option<Location>,
}

impl Debt {
    pub fn new(when: Term, constraint: Constraint, segment: u64, place: Option<Place>) -> Debt {
        Debt { when, constraint, segment, place, values: None, location: None }
    }
}

#[derive(Default)]
pub struct Monitor {
    /// By the original, since its last unlock.
    pub accessed: Footprint,
    pub written: Footprint,
    pub debts: Vec<Debt>,
    /// Where the two memories may differ.
    pub dirty: BTreeSet<Place>,
}

impl Monitor {
    /// Takes in what each thread did in a segment.
    pub fn absorb(&mut self, world: &mut World, [original, transformed]: [&[Entry]; 2]) {
        for entry in original {
            if let Effect::Read(place, _) | Effect::Write(place, _) = entry.effect {
                self.accessed.add(&mut world.terms, place, entry.when);
            }
            if let Effect::Write(place, _) = entry.effect {
                self.written.add(&mut world.terms, place, entry.when);
                self.dirty.insert(place);
            }
        }
        let mut debts = std::mem::take(&mut self.debts);
        for entry in transformed {
            let (constraint, place) = match entry.effect {
                Effect::Read(place, _) => (Constraint::Reads, place),
                Effect::Write(place, _) => (Constraint::Writes, place),
                Effect::Boundary(..) => continue,
            };
            self.dirty.extend(Some(place).filter(|_| constraint == Constraint::Writes));
            let debt = Debt::new(entry.when, constraint, entry.segment, Some(place));
            debts.push(Debt { location: Some(entry.location), ..debt });
        }
        debts.into_iter().for_each(|debt| self.settle(world, debt));
    }

    fn settle(&mut self, world: &mut World, debt: Debt) {
        let (terms, Some(place)) = (&mut world.terms, debt.place) else { return };
        let payments =
            if debt.constraint == Constraint::Reads { &self.accessed } else { &self.written };
        if let Some(paid) = payments.covers(terms, place) {
            let when = terms.unless(debt.when, paid);
            return self.debts.extend((when != FALSE).then_some(Debt { when, ..debt }));
        }
        for (at, byte) in (0..).zip(place.each_byte(terms)) {
            let terms = &mut world.terms;
            let values = debt.values.map(|values| values.map(|it| terms.slice(it, 8 * at, 8)));
            let differs = values.map_or(debt.when, |[a, b]| terms.differs(a, b));
            let when = terms.and(debt.when, differs);
            self.settle(world, Debt { when, place: Some(byte), values, ..debt });
        }
    }

    /// Like `template`, for each place at which the memories can differ.
    pub fn differences(
        &mut self,
        world: &mut World,
        memories: [Memory; 2],
        template: &Debt,
    ) -> Vec<Debt> {
        let mut debts = Vec::new();
        self.dirty.retain(|&place| {
            let values = memories.map(|memory| world.read(memory, place));
            let differs = world.terms.differs(values[0], values[1]);
            let when = world.terms.and(template.when, differs);
            let debt = Debt { when, place: Some(place), values: Some(values), ..*template };
            debts.extend((when != FALSE).then_some(debt));
            differs != FALSE
        });
        debts
    }

    pub fn unlock(&mut self, world: &mut World, memories: [Memory; 2], when: Term, segment: u64) {
        let template = Debt::new(when, Constraint::StateAtUnlock, segment, None);
        let differences = self.differences(world, memories, &template);
        self.debts.extend(differences);
        self.accessed.clear_if(&mut world.terms, when);
        self.written.clear_if(&mut world.terms, when);
    }

    /// The debts that fall due where `when` holds.
    pub fn collect(&mut self, world: &mut World, when: Term) -> Vec<Debt> {
        let mut due = Vec::new();
        self.debts.retain_mut(|debt| {
            due.push(Debt { when: world.terms.and(debt.when, when), ..*debt });
            debt.when = world.terms.unless(debt.when, when);
            debt.when != FALSE
        });
        due
    }
}
