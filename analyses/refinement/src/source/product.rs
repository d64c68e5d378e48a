//! Runs both functions side by side, a segment at a time, with the same values from other threads.
//!
//! Given those values a function has one run, so "for each transformed run there is an original
//! one" becomes a condition without quantifiers.

use std::rc::Rc;

use super::World;
use super::flow::Flow;
use super::memory::{Change, Memory};
use super::monitor::{Debt, Monitor};
use super::state::{Frontier, State};
use super::thread::{Boundary, Effect, Entry, Thread, reaches, start};
use crate::symbolic::{FALSE, OutOfTime, TRUE, Term, Terms};
use crate::{Constraint, ORIGINAL, TRANSFORMED};

pub struct Product<'a> {
    pub threads: [Thread<'a>; 2],
    pub monitor: Monitor,
    /// Whether other threads write.
    pub interference: bool,
    /// The runs on which both have come this far by the same lock operations.
    pub in_step: Term,
    after_unlock: Term,
    /// How much of each log the monitor has seen.
    absorbed: [usize; 2],
    pub violations: Vec<Debt>,
    /// Final values that differ as those of the thesis's Fig. 3.9 do.
    pub after_join: Vec<Debt>,
    /// Where the lock operations start to differ.
    pub divergences: Vec<Debt>,
    /// For each segment, the runs on which the original gets to its end.
    pub original_arrives: Vec<Term>,
    /// The runs on which each has returned, and its memory then.
    pub returned: [Vec<(Term, Memory)>; 2],
}

impl<'a> Product<'a> {
    pub fn new(threads: [Thread<'a>; 2], monitor: Monitor) -> Product<'a> {
        Product {
            threads,
            monitor,
            interference: true,
            in_step: TRUE,
            after_unlock: FALSE,
            absorbed: [0; 2],
            violations: Vec::new(),
            after_join: Vec::new(),
            divergences: Vec::new(),
            original_arrives: Vec::new(),
            returned: Default::default(),
        }
    }

    pub fn at_entry(world: &mut World, flows: &'a [Flow<'a>; 2]) -> Product<'a> {
        let threads =
            flows.each_ref().map(|flow| Thread::new(flow, flow.entry, start(world, flow)));
        Product::new(threads, Monitor::default())
    }

    pub fn is_over(&self) -> bool {
        self.threads.iter().all(|thread| thread.frontier.0.is_empty())
    }

    /// The conditions under which the original has undefined behaviour.
    pub fn undefined(&self) -> Vec<Term> {
        let original = &self.threads[ORIGINAL];
        original.faults.iter().map(|it| it.when).chain(original.missteps.iter().copied()).collect()
    }

    /// Runs both to the end of the segment. Gives the paths that the bound cut off.
    pub fn advance(&mut self, world: &mut World, bound: u32) -> Result<[Frontier; 2], OutOfTime> {
        let [original, transformed] = &mut self.threads;
        let cut = [original.advance(world, bound)?, transformed.advance(world, bound)?];
        let [first, second] = self.absorbed;
        self.monitor.absorb(world, [&original.log[first..], &transformed.log[second..]]);
        Ok(cut)
    }

    /// Checks the boundary that both have reached, and takes them past it.
    pub fn cross(&mut self, world: &mut World) {
        let segment = self.threads[ORIGINAL].segment;
        let reached = self.threads.each_mut().map(|thread| thread.arrive(world));
        let arrived = self.threads.each_ref().map(|it| it.frontier.guard(&mut world.terms));
        self.original_arrives.push(arrived[ORIGINAL]);
        for (thread, returned) in self.threads.iter().zip(&mut self.returned) {
            let end = thread.frontier.0.get(&thread.flow.end);
            returned.extend(end.map(|state| (state.guard.term(), state.shared)));
        }
        self.in_step = world.terms.all([self.in_step, arrived[ORIGINAL], arrived[TRANSFORMED]]);
        self.compare_boundaries(world, &reached, segment);

        let original = &reached[ORIGINAL];
        let closes = reaches(world, original, |boundary| boundary.acquires() || boundary.ends());
        for debt in self.monitor.collect(world, closes) {
            self.violate(&mut world.terms, debt);
        }
        self.compare_ends(world, segment);
        let unlocks = reaches(world, original, |boundary| boundary == Boundary::Unlock);
        // Where the original locks, it has not unlocked, so this is the same set either way.
        let frozen = Rc::new(self.monitor.accessed.clone());
        if unlocks != FALSE
            && let [Some(a), Some(b)] = self.threads.each_ref().map(|it| it.frontier.shared(world))
        {
            self.monitor.unlock(world, [a, b], unlocks, segment);
        }
        self.after_unlock = unlocks;

        let after = world.unknown_memory();
        let interference = |state: &State| {
            let change =
                Change::Interference { before: state.shared, after, frozen: frozen.clone() };
            self.interference.then_some(change)
        };
        self.threads.iter_mut().for_each(|thread| thread.cross(world, interference));
        self.absorbed = self.threads.each_ref().map(|thread| thread.log.len());
    }

    fn violate(&mut self, terms: &mut Terms, debt: Debt) {
        let when = terms.and(debt.when, self.in_step);
        self.violations.extend((when != FALSE).then_some(Debt { when, ..debt }));
    }

    fn compare_boundaries(&mut self, world: &mut World, reached: &[Vec<Entry>; 2], segment: u64) {
        let terms = &mut world.terms;
        let mut differ = FALSE;
        for first in &reached[ORIGINAL] {
            for second in &reached[TRANSFORMED] {
                let (Effect::Boundary(a, x), Effect::Boundary(b, y)) =
                    (first.effect, second.effect)
                else {
                    continue;
                };
                let both = terms.and(first.when, second.when);
                let other = if a == b { terms.differs(x, y) } else { TRUE };
                let when = terms.all([both, other, self.in_step]);
                let debt = |constraint| Debt {
                    location: Some(second.location),
                    ..Debt::new(when, constraint, segment, None)
                };
                match (a, b) {
                    _ if when == FALSE => continue,
                    (Boundary::Return, Boundary::Return) => {
                        let values = Some([x, y]);
                        self.violations.push(Debt { values, ..debt(Constraint::ReturnValue) });
                        continue;
                    }
                    (Boundary::Hang, _) | (_, Boundary::Hang) => {
                        self.violations.push(debt(Constraint::Termination));
                    }
                    _ => self.divergences.push(debt(Constraint::SameLocks)),
                }
                differ = terms.or(differ, when);
            }
        }
        self.in_step = terms.unless(self.in_step, differ);
    }

    fn compare_ends(&mut self, world: &mut World, segment: u64) {
        let ends = self.threads.each_ref().map(|thread| thread.frontier.0.get(&thread.flow.end));
        let [Some(first), Some(second)] = ends else { return };
        let when = world.terms.all([first.guard.term(), second.guard.term(), self.in_step]);
        let template = Debt::new(when, Constraint::FinalState, segment, None);
        // The places stay dirty for the paths that go on.
        let mut monitor = Monitor { dirty: self.monitor.dirty.clone(), ..Monitor::default() };
        for debt in monitor.differences(world, [first.shared, second.shared], &template) {
            let terms = &mut world.terms;
            let (Some(place), Some([_, left])) = (debt.place, debt.values) else { continue };
            let mut echoed = FALSE;
            for entry in &self.threads[ORIGINAL].log[self.absorbed[ORIGINAL]..] {
                if let Effect::Write(to, value) = entry.effect
                    && (to.bytes, to.variable) == (place.bytes, place.variable)
                {
                    let same = [terms.equal(to.address, place.address), terms.equal(value, left)];
                    let same = terms.all([entry.when, same[0], same[1], self.after_unlock]);
                    echoed = terms.or(echoed, same);
                }
            }
            self.after_join.push(Debt { when: terms.and(debt.when, echoed), ..debt });
            self.violations.push(Debt { when: terms.unless(debt.when, echoed), ..debt });
        }
    }
}
