//! What a thread holds on a set of paths, and how two such sets are merged.

use std::collections::BTreeMap;

use super::World;
use super::flow::Flow;
use super::memory::{Change, Memory};
use crate::symbolic::{FALSE, TRUE, Term, Terms};

/// The branches taken, each with the conjunction up to it. Keeping them apart lets a merge drop
/// the two sides of a branch.
#[derive(Clone, Default)]
pub struct Guard(Vec<(Term, Term)>);

impl Guard {
    pub fn term(&self) -> Term {
        self.0.last().map_or(TRUE, |&(_, all)| all)
    }

    /// Says whether a path may be left.
    pub fn require(&mut self, terms: &mut Terms, condition: Term) -> bool {
        let opposite = terms.not(condition);
        if condition == TRUE || self.has(condition) {
            return true;
        }
        self.0.push((condition, terms.and(self.term(), condition)));
        self.term() != FALSE && !self.has(opposite)
    }

    fn has(&self, condition: Term) -> bool {
        self.0.iter().any(|&(it, _)| it == condition)
    }

    pub fn extends(&self, other: &Guard) -> bool {
        self.0.starts_with(&other.0)
    }

    /// Adds the paths of `other`, and gives the condition that tells them from the rest.
    fn widen(&mut self, terms: &mut Terms, other: &Guard) -> Term {
        let shared = self.0.iter().zip(&other.0).take_while(|(a, b)| a == b).count();
        let own = terms.all(self.0.drain(shared..).map(|(condition, _)| condition));
        let theirs = terms.all(other.0[shared..].iter().map(|&(condition, _)| condition));
        let either = terms.or(own, theirs);
        self.require(terms, either);
        theirs
    }
}

#[derive(Clone)]
pub struct State {
    pub guard: Guard,
    pub registers: Vec<Term>,
    pub shared: Memory,
    /// The local variables that live in memory.
    pub private: Memory,
    /// For each loop, the most turns that a path has made since it entered.
    pub turns: Vec<u32>,
}

/// States by point. No path is in two of them.
#[derive(Default)]
pub struct Frontier(pub BTreeMap<usize, State>);

impl Frontier {
    pub fn add(&mut self, world: &mut World, flow: &Flow, point: usize, state: State) {
        let Some(here) = self.0.get_mut(&point) else {
            self.0.insert(point, state);
            return;
        };
        let new = here.guard.widen(&mut world.terms, &state.guard);
        for &register in &flow.points[point].live {
            let (theirs, own) = (state.registers[register], here.registers[register]);
            here.registers[register] = world.terms.choice(new, theirs, own);
        }
        here.shared = world.memories.add(Change::Choice(new, state.shared, here.shared));
        here.private = world.memories.add(Change::Choice(new, state.private, here.private));
        here.turns.iter_mut().zip(state.turns).for_each(|(own, theirs)| *own = theirs.max(*own));
    }

    pub fn guard(&self, terms: &mut Terms) -> Term {
        terms.any(self.0.values().map(|state| state.guard.term()))
    }

    pub fn shared(&self, world: &mut World) -> Option<Memory> {
        let mut states = self.0.values();
        let first = states.next()?.shared;
        Some(states.fold(first, |others, state| {
            world.memories.add(Change::Choice(state.guard.term(), state.shared, others))
        }))
    }
}
