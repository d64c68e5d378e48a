//! Proves refinement for any number of turns.
//!
//! A *station* is a pair of points at which one function has just ended a turn of a loop, and the
//! other has too or waits at a boundary. Its row of values has the live registers and, for each
//! named location, both values and what the monitor knows. All other memory must be equal and free
//! of debts. Each station has an invariant over its row, which is weakened until every path from
//! the entry or from a station keeps it. If none of those paths breaks a constraint, no run does.

use std::collections::{BTreeMap, BTreeSet};

use warplab_program::{Comparison, Op, Storage, Value, components};

use super::flow::{Action, Flow};
use super::invariant::{Invariant, Vocabulary};
use super::memory::{Change, Footprint, Place};
use super::monitor::{Debt, Monitor};
use super::product::Product;
use super::state::{Guard, State};
use super::thread::Thread;
use super::{World, numbers};
use crate::symbolic::{FALSE, OutOfTime, TRUE, Term};
use crate::{Constraint, ORIGINAL, TRANSFORMED};

const DEBTS: [Constraint; 3] = [Constraint::Reads, Constraint::Writes, Constraint::StateAtUnlock];

type Station = [usize; 2];

struct Arrival {
    station: Station,
    when: Term,
    row: Vec<Term>,
    /// Whether no boundary was crossed on the way.
    silent: bool,
    indebted: Term,
}

/// The paths from the entry or from a station, up to the next stations.
struct Leg {
    from: Option<Station>,
    start: Vec<Term>,
    arrivals: Vec<Arrival>,
    /// When a constraint is broken, or the row cannot express the state.
    fails: Term,
    undefined: Vec<Term>,
}

struct Induction<'a, 'p> {
    world: &'a mut World<'p>,
    flows: &'a [Flow<'a>; 2],
    /// The shared locations that either function names.
    cells: Vec<Place>,
    vocabulary: Vocabulary,
    invariants: BTreeMap<Station, Invariant>,
}

pub fn proves(world: &mut World, flows: &[Flow; 2]) -> Result<bool, OutOfTime> {
    world.solver.scatter = true;
    let cells = cells(world, flows);
    let unsigned = flows.iter().flat_map(Flow::steps).any(|step| {
        use Comparison::{UnsignedAtMost, UnsignedLess};
        matches!(step.action, Action::Run(Op::Assume(test))
            if matches!(test.comparison, UnsignedLess | UnsignedAtMost))
    });
    let numbers = BTreeSet::from_iter(numbers(flows).into_iter().chain([0, 1]));
    let vocabulary = Vocabulary { numbers: Vec::from_iter(numbers), unsigned };
    let mut induction = Induction { world, flows, cells, vocabulary, invariants: BTreeMap::new() };
    loop {
        let (mut legs, mut weakened) = (Vec::new(), false);
        for from in std::iter::once(None).chain(induction.stations().into_iter().map(Some)) {
            let leg = induction.leg(from)?;
            weakened |= induction.weaken(&leg)?;
            legs.push(leg);
        }
        if !weakened {
            for leg in &legs {
                if induction.possible(leg, leg.fails)? {
                    return Ok(false);
                }
            }
            return induction.makes_progress(&legs);
        }
    }
}

fn cells(world: &mut World, flows: &[Flow; 2]) -> Vec<Place> {
    let mut cells = BTreeSet::new();
    for (flow, step) in flows.iter().flat_map(|flow| flow.steps().map(move |step| (flow, step))) {
        let (address, bits) = match step.action {
            Action::Run(&Op::Load { to, address, .. }) => {
                (address, flow.registers[step.register(to)].bits)
            }
            Action::Run(&Op::Store { address, bits, .. }) => (address, bits),
            _ => continue,
        };
        if let (Value::Address(id, offset), 1..=64) = (address, bits)
            && matches!(world.program[id].storage, Storage::Global | Storage::External)
        {
            let start = world.terms.address(id, false);
            let address = world.terms.plus(start, offset.cast_unsigned());
            cells.insert(Place::new(&world.terms, address, bits.div_ceil(8)));
        }
    }
    Vec::from_iter(cells)
}

impl<'a> Induction<'a, '_> {
    fn stations(&self) -> Vec<Station> {
        self.invariants
            .iter()
            .filter(|(_, it)| !it.is_empty())
            .map(|(&station, _)| station)
            .collect()
    }

    fn possible(&mut self, leg: &Leg, condition: Term) -> Result<bool, OutOfTime> {
        Ok(self.world.solver.find(&mut self.world.terms, condition, &leg.undefined)?.is_some())
    }

    fn leg(&mut self, from: Option<Station>) -> Result<Leg, OutOfTime> {
        self.world.attempts.clear();
        let (mut product, start) = match from {
            Some(station) => self.resume(station),
            None => (Product::at_entry(self.world, self.flows), Vec::new()),
        };
        let assumed = product.in_step;
        let (mut arrivals, mut failures) = (Vec::new(), Vec::new());
        while !product.is_over() {
            let cut = product.advance(self.world, 1)?;
            let stopped = |side: usize| cut[side].0.iter().chain(&product.threads[side].frontier.0);
            for (&first, a) in stopped(ORIGINAL) {
                for (&second, b) in stopped(TRANSFORMED) {
                    if cut[ORIGINAL].0.contains_key(&first)
                        || cut[TRANSFORMED].0.contains_key(&second)
                    {
                        arrivals.push(self.arrive(
                            &product,
                            [first, second],
                            [a, b],
                            &mut failures,
                        ));
                    }
                }
            }
            product.cross(self.world);
        }
        let [original, transformed] = &product.threads;
        let debts = [&product.violations, &product.after_join, &product.divergences];
        failures.extend(debts.into_iter().flatten().map(|debt| debt.when));
        let incidents = [&original.obstacles, &transformed.obstacles, &transformed.faults];
        failures.extend(incidents.into_iter().flatten().map(|incident| incident.when));
        let fails = self.world.terms.any(failures);
        let fails = self.world.terms.and(fails, assumed);
        Ok(Leg { from, start, arrivals, fails, undefined: product.undefined() })
    }

    /// Reads the row off two states. [`Induction::resume`] is the inverse.
    fn arrive(
        &mut self,
        product: &Product,
        station: Station,
        states: [&State; 2],
        failures: &mut Vec<Term>,
    ) -> Arrival {
        let (world, monitor) = (&mut *self.world, &product.monitor);
        let [first, second] = states.map(|state| state.guard.term());
        let when = world.terms.all([product.in_step, first, second]);
        let mut row = Vec::new();
        for ((flow, point), state) in self.flows.iter().zip(station).zip(states) {
            row.extend(flow.points[point].live.iter().map(|&register| state.registers[register]));
        }
        let mut lost = Vec::new();
        if states.iter().any(|state| state.private != world.uninitialised)
            || row.iter().any(|&value| world.terms.is_private(value))
        {
            lost.push(TRUE);
        }
        let mut owed: [Footprint; 3] = Default::default();
        for debt in &monitor.debts {
            for (footprint, _) in owed.iter_mut().zip(DEBTS).filter(|it| it.1 == debt.constraint) {
                debt.place
                    .into_iter()
                    .for_each(|it| footprint.add(&mut world.terms, it, debt.when));
            }
        }
        let mut named = Footprint::default();
        for &cell in &self.cells {
            // Cells that overlap cannot be set one by one.
            lost.extend(Some(TRUE).filter(|_| named.covers(&mut world.terms, cell) != Some(FALSE)));
            named.add(&mut world.terms, cell, TRUE);
            row.extend(states.map(|state| world.read(state.shared, cell)));
            for footprint in [&monitor.accessed, &monitor.written].into_iter().chain(&owed) {
                let covered = footprint.covers(&mut world.terms, cell);
                lost.extend(covered.is_none().then_some(TRUE));
                row.push(covered.unwrap_or(FALSE));
            }
        }
        let mut unequal = Monitor { dirty: monitor.dirty.clone(), ..Monitor::default() };
        let anywhere = Debt::new(TRUE, Constraint::StateAtUnlock, 0, None);
        let unequal = unequal.differences(world, states.map(|state| state.shared), &anywhere);
        for debt in monitor.debts.iter().chain(&unequal) {
            let in_cell = debt.place.and_then(|place| named.covers(&mut world.terms, place));
            lost.push(world.terms.unless(debt.when, in_cell.unwrap_or(FALSE)));
        }
        let lost = world.terms.any(lost);
        failures.push(world.terms.and(when, lost));
        let indebted = world.terms.any(monitor.debts.iter().map(|debt| debt.when));
        Arrival { station, when, row, silent: product.threads[ORIGINAL].segment == 0, indebted }
    }

    /// Both functions at a station, in any state that its invariant allows. Forgetting what the
    /// original did to unnamed memory only lets other threads do more, and justifies less.
    fn resume(&mut self, station: Station) -> (Product<'a>, Vec<Term>) {
        let world = &mut *self.world;
        let (row, assumed) = self.invariants[&station].any_row(&mut world.terms);
        let (mut values, shared) = (row.iter().copied(), world.unknown_memory());
        let mut states = [ORIGINAL, TRANSFORMED].map(|side| {
            let flow = &self.flows[side];
            let mut registers = vec![FALSE; flow.registers.len()];
            let live = flow.points[station[side]].live.iter();
            live.zip(&mut values).for_each(|(&register, value)| registers[register] = value);
            let (guard, turns) = (Guard::default(), vec![0; flow.loops]);
            State { guard, registers, shared, private: world.uninitialised, turns }
        });
        let mut monitor =
            Monitor { dirty: self.cells.iter().copied().collect(), ..Monitor::default() };
        for &cell in &self.cells {
            for (state, value) in states.iter_mut().zip(&mut values) {
                state.shared = world.memories.add(Change::Store(state.shared, cell, value));
            }
            for (set, when) in
                [&mut monitor.accessed, &mut monitor.written].into_iter().zip(&mut values)
            {
                set.add(&mut world.terms, cell, when);
            }
            let debts = DEBTS.into_iter().zip(&mut values);
            monitor.debts.extend(debts.map(|(kind, when)| Debt::new(when, kind, 0, Some(cell))));
        }
        let thread = |side: usize, state| {
            let (flow, point) = (&self.flows[side], &self.flows[side].points[station[side]]);
            let next = if point.latch.is_some() { point.steps[0].to } else { station[side] };
            Thread::new(flow, next, state)
        };
        let [first, second] = states;
        let mut product =
            Product::new([thread(ORIGINAL, first), thread(TRANSFORMED, second)], monitor);
        product.in_step = assumed;
        (product, row)
    }

    /// Makes the invariants admit what the leg arrives with. Says whether any had to change.
    fn weaken(&mut self, leg: &Leg) -> Result<bool, OutOfTime> {
        let (World { terms, solver, .. }, mut weakened) = (&mut *self.world, false);
        for Arrival { station, when, row, .. } in &leg.arrivals {
            let empty = || Invariant::new(row.iter().map(|&value| terms.bits(value)).collect());
            let invariant = self.invariants.entry(*station).or_insert_with(empty);
            loop {
                let holds = invariant.holds(terms, row);
                let escapes = terms.unless(*when, holds);
                let Some(mut model) = solver.find(terms, escapes, &leg.undefined)? else { break };
                invariant.admit(
                    row.iter().map(|&it| model.value(terms, it)).collect(),
                    &self.vocabulary,
                );
                weakened = true;
            }
        }
        Ok(weakened)
    }

    /// Constraints are checked at boundaries, so a cycle of stations that crosses none must either
    /// end, or have both functions turning with nothing owed.
    fn makes_progress(&mut self, legs: &[Leg]) -> Result<bool, OutOfTime> {
        let stations = self.stations();
        let mut edges = Vec::new();
        for leg in legs {
            let Some(from) = leg.from else { continue };
            for arrival in leg.arrivals.iter().filter(|arrival| arrival.silent) {
                if !self.possible(leg, arrival.when)? {
                    continue;
                }
                let turning = |side: usize| self.flows[side].points[from[side]].latch.is_some();
                let together = turning(ORIGINAL) && turning(TRANSFORMED);
                let owes = self.world.terms.and(arrival.when, arrival.indebted);
                let harmless = together && !self.possible(leg, owes)?;
                let ends = !harmless && arrival.station == from && self.descends(leg, arrival)?;
                let index = |station| stations.binary_search(&station).unwrap_or_default();
                edges.push((index(from), index(arrival.station), harmless, ends));
            }
        }
        let number = components(stations.len(), edges.iter().map(|edge| (edge.0, edge.1)));
        // A loop that ends can be entered again and again by a longer cycle, whose edges must
        // then be harmless: its debts are paid on each round.
        Ok(edges
            .iter()
            .all(|&(from, to, harmless, ends)| number[from] != number[to] || harmless || ends))
    }

    /// Whether some value strictly rises, or falls, on each turn. Values are finite.
    fn descends(&mut self, leg: &Leg, arrival: &Arrival) -> Result<bool, OutOfTime> {
        for (&before, &after) in leg.start.iter().zip(&arrival.row).filter(|(a, b)| a != b) {
            for (signed, rises) in [(true, true), (true, false), (false, true), (false, false)] {
                let (low, high) = if rises { (before, after) } else { (after, before) };
                let moves = self.world.terms.less(signed, low, high);
                let stalls = self.world.terms.unless(arrival.when, moves);
                if !self.possible(leg, stalls)? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}
