//! The consistent executions of a skeleton, by depth-first search over rf and the orders.
//!
//! After each choice, the axioms are tested on the edges that every completion will have.

mod evaluator;
mod notable;
mod plan;
mod values;

use std::ops::ControlFlow::{self, Break, Continue};

use crate::bits::{self, Events, Row};
use crate::execution::Execution;
use crate::formula::{CO, Id};
use crate::model::{Model, Role};
use crate::options::Clock;
use crate::paths::{Kind, Value};
use crate::skeleton::Skeleton;
use evaluator::{Check, EMPTY, Evaluator, ORDERS, RF, RF_INVERSE, Slot};
use plan::{Choice, Sources};
pub(crate) use values::Values;

pub(crate) enum Stop {
    Asked,
    Timeout,
}

/// Which executions of a skeleton are visited.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Extent {
    All,
    /// Of those that raise no flag and do not hang, one may stand for the rest.
    Notable,
    /// None: the search breaks if the orders can be chosen to suit the given sources.
    Prefix,
}

pub(crate) type Visitor<'v> = dyn FnMut(&mut Execution) -> ControlFlow<()> + 'v;

/// What stays the same over the skeletons of a program.
pub(crate) struct Context<'a> {
    pub model: &'a Model,
    /// How many of the model's axioms apply.
    pub axioms: usize,
    pub clock: &'a Clock,
    pub values: Values<'a>,
    /// Set once the model has accepted values that justify themselves.
    pub thin_air: bool,
}

pub(crate) fn search(
    context: &mut Context,
    skeleton: &Skeleton,
    visit: &mut Visitor,
) -> ControlFlow<Stop> {
    extend(context, skeleton, &[], Extent::All, visit)
}

/// Like [`search`], with the sources of some reads `given`, by event.
pub(crate) fn extend(
    context: &mut Context,
    skeleton: &Skeleton,
    given: &[Option<usize>],
    extent: Extent,
    visit: &mut Visitor,
) -> ControlFlow<Stop> {
    let values = &mut context.values;
    values.reset(skeleton.events.len());
    values.sources[..given.len()].copy_from_slice(given);
    if !given.is_empty() && !values.are_feasible(skeleton) {
        return Continue(());
    }
    let Some(sources) = Sources::new(skeleton, values, extent == Extent::Prefix) else {
        return Continue(());
    };
    match skeleton.events.len() {
        0..=16 => run::<u16>(context, skeleton, &sources, extent, visit),
        17..=32 => run::<u32>(context, skeleton, &sources, extent, visit),
        33..=64 => run::<u64>(context, skeleton, &sources, extent, visit),
        65..=128 => run::<u128>(context, skeleton, &sources, extent, visit),
        _ => run::<Events>(context, skeleton, &sources, extent, visit),
    }
}

struct Search<'s, 'c, 'v, R: Row> {
    context: &'s mut Context<'c>,
    skeleton: &'s Skeleton<'s>,
    sources: &'s Sources,
    extent: Extent,
    /// Set while the first execution that is found will stand for the rest.
    wants_one: bool,
    visit: &'s mut Visitor<'v>,
    evaluator: Evaluator<'s, R>,
    plan: Vec<Choice<R>>,
    early: Vec<Check>,
    /// Tests for complete executions only, and the result that each must have.
    late: Vec<(Check, bool)>,
    /// Relations whose edges coherence must have.
    forcing: Vec<Slot>,
    /// The pairs that coherence may relate at all, and those chosen to stay unordered.
    coherent: R::Matrix,
    apart: Vec<(usize, usize)>,
    has_constraints: bool,
    /// The writes whose values depend on reads.
    computed: R,
}

fn run<R: Row>(
    context: &mut Context,
    skeleton: &Skeleton,
    sources: &Sources,
    extent: Extent,
    visit: &mut Visitor,
) -> ControlFlow<Stop> {
    let model = context.model;
    let is_computed = |&event: &usize| {
        let event = &skeleton.events[event];
        event.kind == Kind::Write && matches!(event.value, Value::Term(_))
    };
    let mut search = Search::<R> {
        context,
        skeleton,
        sources,
        extent,
        wants_one: false,
        visit,
        evaluator: Evaluator::new(&model.formula, skeleton, model.orders.len()),
        plan: Vec::new(),
        early: Vec::with_capacity(model.axioms.len()),
        late: Vec::new(),
        forcing: Vec::new(),
        coherent: R::EMPTY,
        apart: Vec::new(),
        has_constraints: skeleton.threads.iter().any(|thread| !thread.constraints.is_empty()),
        computed: R::of((0..skeleton.events.len()).filter(is_computed)),
    };
    if search.prepare() && search.is_consistent() { search.descend(0) } else { Continue(()) }
}

impl<R: Row> Search<'_, '_, '_, R> {
    /// `false` if the skeleton has no executions.
    fn prepare(&mut self) -> bool {
        let (model, skeleton) = (self.context.model, self.skeleton);
        for cell in 0..skeleton.cells.len() {
            let initial = skeleton.initial_write(cell);
            let later = R::of(skeleton.writes(cell)).without(initial);
            self.evaluator.change(ORDERS + CO)[initial] = later;
            (later | R::only(initial)).members().for_each(|w| self.coherent[w] = later.without(w));
        }
        for (read, source) in self.context.values.sources.iter().enumerate() {
            let Some(write) = *source else { continue };
            self.evaluator.change(RF)[write] |= R::only(read);
            self.evaluator.change(RF_INVERSE)[read] = R::only(write);
        }
        let mut required: Vec<R::Matrix> = model.orders.iter().map(|&id| self.pairs(id)).collect();
        for axiom in &model.axioms[..self.context.axioms] {
            match axiom.role {
                Role::Orders(pairs) => {
                    let (slot, possible) =
                        (self.evaluator.prepare(pairs), symmetric::<R>(&self.coherent));
                    if !is_within::<R>(self.evaluator.given(slot), &possible) {
                        return false;
                    }
                    required[CO] = bits::zip::<R>(&required[CO], &self.pairs(pairs), |a, b| a | b);
                }
                Role::Forces(edges) => self.forcing.push(self.evaluator.prepare(edges)),
                Role::Checks { early } => {
                    let early = early.map(|early| self.evaluator.prepare(early));
                    self.early
                        .extend(early.filter(|&s| s != EMPTY).map(|s| Check::new(axiom.test, s)));
                    let exact = self.evaluator.prepare(axiom.relation);
                    if early != Some(exact) {
                        self.late.push((Check::new(axiom.test, exact), !axiom.negated));
                    }
                }
            }
        }
        required[CO] = bits::zip::<R>(&required[CO], &self.coherent, |a, b| a & b);
        self.plan = plan::plan(skeleton, self.sources, &required, model.has_optional_coherence);
        self.break_symmetries(&required[CO])
    }

    /// A fixed relation in both directions, without its loops.
    fn pairs(&mut self, id: Id) -> R::Matrix {
        let slot = self.evaluator.prepare(id);
        let mut pairs = symmetric::<R>(self.evaluator.given(slot));
        (0..self.skeleton.events.len())
            .for_each(|event| pairs[event] = pairs[event].without(event));
        pairs
    }

    fn break_symmetries(&mut self, required: &R::Matrix) -> bool {
        let skeleton = self.skeleton;
        skeleton.program.symmetries.iter().all(|symmetry| {
            let first_write = |&thread: &usize| {
                // An access whose address is not known yet may turn out to be the first.
                let is_placed = |&event: &usize| {
                    let (event, code) =
                        (&skeleton.events[event], &skeleton.program.threads[thread].code);
                    event.cell.is_some() || code[event.index].op.access().is_none()
                };
                skeleton.threads[thread].events.clone().take_while(is_placed).find(|&event| {
                    let event = &skeleton.events[event];
                    event.kind == Kind::Write && event.address == symmetry.address
                })
            };
            let writes: Vec<usize> = symmetry.threads.iter().filter_map(first_write).collect();
            (0..writes.len()).all(|rank| {
                let later = R::of(writes[rank + 1..].iter().copied());
                self.put_before(CO, writes[rank], later & required[writes[rank]])
            })
        })
    }

    /// Adds edges to an order and closes it. `false` if that makes a cycle.
    fn put_before(&mut self, order: usize, first: usize, later: R) -> bool {
        let current = self.evaluator.given(ORDERS + order);
        if later & !current[first] == R::NONE {
            return true;
        }
        let later = later | bits::image(current, later);
        if later.has(first) {
            return false;
        }
        let rows = self.evaluator.change(ORDERS + order);
        rows[first] |= later;
        for row in rows.as_mut() {
            *row |= if row.has(first) { later } else { R::NONE };
        }
        order != CO || !self.apart.iter().any(|&(a, b)| rows[a].has(b) || rows[b].has(a))
    }

    /// Adds the coherence edges that the model forces, and tests what can be tested already.
    fn is_consistent(&mut self) -> bool {
        let mut index = 0;
        while let Some(&slot) = self.forcing.get(index) {
            let forced = *self.evaluator.value(slot);
            index += 1;
            if !is_within::<R>(&forced, self.evaluator.given(ORDERS + CO)) {
                let mut writes = bits::domain::<R>(&forced).members();
                if !is_within::<R>(&forced, &self.coherent)
                    || !writes.all(|write| self.put_before(CO, write, forced[write]))
                {
                    return false;
                }
                index = 0;
            }
        }
        self.early.iter_mut().all(|check| self.evaluator.passes(check))
    }

    fn descend(&mut self, depth: usize) -> ControlFlow<Stop> {
        if self.context.clock.tick().is_err() {
            return Break(Stop::Timeout);
        }
        if self.may_show_one() && self.execution().stays_harmless() {
            return self.show_one(depth);
        }
        match self.plan.get(depth) {
            None => self.complete(),
            Some(&Choice::Source(read)) => {
                self.choose_source(read, |search| search.descend(depth + 1))
            }
            Some(&Choice::Chain { order, group }) if order != CO && self.may_show_one() => {
                self.chain_from_forced(order, group, depth)
            }
            Some(&Choice::Chain { order, group }) => self.choose_next(order, group, depth),
            Some(&Choice::Pair { order, a, b, optional }) => {
                let current = self.evaluator.given(ORDERS + order);
                if current[a].has(b) || current[b].has(a) {
                    return self.descend(depth + 1);
                }
                if optional {
                    self.apart.push((a, b));
                    self.descend(depth + 1)?;
                    self.apart.pop();
                }
                self.try_edges(order, b, R::only(a), |search| search.descend(depth + 1))?;
                self.try_edges(order, a, R::only(b), |search| search.descend(depth + 1))
            }
        }
    }

    fn try_edges(
        &mut self,
        order: usize,
        first: usize,
        later: R,
        go_on: impl FnOnce(&mut Self) -> ControlFlow<Stop>,
    ) -> ControlFlow<Stop> {
        let saved = [order, CO].map(|order| *self.evaluator.given(ORDERS + order));
        if later & !saved[0][first] == R::NONE {
            return go_on(self);
        }
        if self.put_before(order, first, later) && self.is_consistent() {
            go_on(self)?;
        }
        self.evaluator.set(ORDERS + order, &saved[0]);
        self.evaluator.set(ORDERS + CO, &saved[1]);
        Continue(())
    }

    fn choose_next(&mut self, order: usize, left: R, depth: usize) -> ControlFlow<Stop> {
        if left == R::NONE {
            return self.descend(depth + 1);
        }
        if self.context.clock.tick().is_err() {
            return Break(Stop::Timeout);
        }
        let not_first = bits::image(self.evaluator.given(ORDERS + order), left);
        for next in (left & !not_first).members() {
            let rest = left.without(next);
            let mut has_gone_on = false;
            self.try_edges(order, next, rest, |search| {
                has_gone_on = true;
                if order == CO && search.skeleton.events[next].atomic {
                    search.choose_source(next - 1, |search| search.choose_next(order, rest, depth))
                } else {
                    search.choose_next(order, rest, depth)
                }
            })?;
            if has_gone_on && order != CO && self.is_hopeless(order, left)? {
                break;
            }
        }
        Continue(())
    }

    fn choose_source(
        &mut self,
        read: usize,
        go_on: impl Fn(&mut Self) -> ControlFlow<Stop>,
    ) -> ControlFlow<Stop> {
        if self.sources.of(read).is_empty() {
            return go_on(self);
        }
        let mark = self.context.values.mark();
        let coherence = *self.evaluator.given(ORDERS + CO);
        for &write in self.sources.of(read) {
            self.context.values.sources[read] = Some(write);
            if !self.has_constraints || self.context.values.are_feasible(self.skeleton) {
                let readers = self.evaluator.given(RF)[write];
                self.evaluator.change(RF)[write] = readers | R::only(read);
                self.evaluator.change(RF_INVERSE)[read] = R::only(write);
                if self.is_consistent() {
                    go_on(self)?;
                }
                self.evaluator.change(RF)[write] = readers;
                self.evaluator.set(ORDERS + CO, &coherence);
            }
            self.context.values.forget(mark);
        }
        self.context.values.sources[read] = None;
        self.evaluator.change(RF_INVERSE)[read] = R::NONE;
        Continue(())
    }

    fn complete(&mut self) -> ControlFlow<Stop> {
        if self.extent == Extent::Prefix {
            return Break(Stop::Asked);
        }
        if self.late.iter_mut().all(|(check, wanted)| self.evaluator.passes(check) == *wanted) {
            self.with_values(&mut Vec::new())?;
        }
        Continue(())
    }

    /// Visits the execution. Where a read's value depends on itself, likely ones are `guessed`.
    fn with_values(&mut self, guessed: &mut Vec<usize>) -> ControlFlow<Stop> {
        let (skeleton, values) = (self.skeleton, &mut self.context.values);
        let value =
            |values: &mut Values, event: usize| values.get(skeleton, skeleton.events[event].value);
        if self.computed.members().any(|write| value(values, write).is_none()) {
            self.context.thin_air = true;
            let Some(read) = values.circular else { return Continue(()) };
            let Value::Term(term) = skeleton.events[read].value else { return Continue(()) };
            let mut guesses = vec![0];
            guesses.extend(&skeleton.program.guesses);
            guesses.extend((0..skeleton.events.len()).filter_map(|event| value(values, event)));
            guesses.iter_mut().for_each(|guess| *guess = skeleton.events[read].ty.wrap(*guess));
            guesses.sort_unstable();
            guesses.dedup();
            let mark = values.mark();
            guessed.push(read);
            for guess in guesses {
                self.context.values.assume(term, guess);
                self.with_values(guessed)?;
                self.context.values.forget(mark);
            }
            guessed.pop();
            return self.context.clock.tick().map_or(Break(Stop::Timeout), Continue);
        }
        let is_justified = |values: &mut Values, read: usize| {
            let written = values.sources[read].and_then(|write| value(values, write));
            written.map(|written| skeleton.events[read].ty.wrap(written)) == value(values, read)
        };
        if guessed.is_empty()
            || guessed.iter().all(|&read| is_justified(values, read))
                && values.are_feasible(skeleton)
        {
            let model = self.context.model;
            let mut execution =
                Execution { model, skeleton, values, relations: &mut self.evaluator };
            (self.visit)(&mut execution).map_break(|()| Stop::Asked)?;
            if std::mem::take(&mut self.wants_one) {
                return Break(Stop::Asked);
            }
        }
        Continue(())
    }
}

fn symmetric<R: Row>(relation: &R::Matrix) -> R::Matrix {
    bits::zip::<R>(relation, &bits::inverse::<R>(relation), |a, b| a | b)
}

fn is_within<R: Row>(part: &R::Matrix, whole: &R::Matrix) -> bool {
    bits::zip::<R>(part, whole, |a, b| a & !b) == R::EMPTY
}
