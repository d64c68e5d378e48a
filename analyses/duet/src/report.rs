//! Reads the checks and the invariants off an annotation.

use std::collections::{BTreeMap, BTreeSet};

use warplab_program::flat::{Step, Thread};
use warplab_program::{BinaryOp, Expr, Index, Location, Op, Register, Value};

use crate::arithmetic::Overflow;
use crate::data::Data;
use crate::interval::Interval;
use crate::linear::{Linear, Var};
use crate::state::State;
use crate::{Check, Invariant, Kind, Options, Write};

/// What one annotation shows.
#[derive(Default)]
pub struct Findings {
    /// Every assertion, and every other check that can be reached.
    pub checks: BTreeMap<(Location, Kind), Check>,
    /// Where a counter is assumed not to overflow.
    pub counters: BTreeSet<Location>,
    pub invariants: Vec<Invariant>,
}

/// By expression: its range, and the range that would go without saying.
type Bounds = BTreeMap<String, (Interval, Interval)>;

fn line(location: Location) -> Location {
    Location { column: 0, ..location }
}

/// Whether a subscript is within its array. An address that is not used may be one past the end.
fn is_in_bounds(
    data: &Data,
    thread: &Thread,
    state: &State,
    to: Register,
    base: Value,
    index: Index,
) -> bool {
    let room = match (index.length.filter(|&length| length > 0), base) {
        (Some(length), _) => Some((0, i128::from(length))),
        (None, Value::Address(region, at)) if index.scale > 0 => {
            data.model.system.region(region).bytes.map(|bytes| {
                let scale = i128::from(index.scale);
                (-(i128::from(at) / scale), (i128::from(bytes) - i128::from(at)) / scale)
            })
        }
        _ => None,
    };
    let uses = |step: &Step| match step.op() {
        Some(Op::Assign { value: Expr::Offset { base, .. }, .. }) => *base == to.into(),
        op => op.is_some_and(|op| {
            step.accesses().next().is_some() && op.operands().first() == Some(&to.into())
        }),
    };
    let subscript = state.range(
        &state.view(&state.operand(index.value, index.bits), Interval::of_type(index.bits, true)),
    );
    // The address may have become a constant, and then its uses do not show.
    let unused = || subscript.constant().is_none() && !thread.steps.iter().any(uses);
    room.is_some_and(|(first, end)| {
        first <= subscript.low && (subscript.high < end || (subscript.high == end && unused()))
    })
}

impl Data<'_> {
    /// The writes of other threads that the condition before a step depends on.
    fn culprits(&self, thread: usize, step: &Step) -> BTreeSet<Write> {
        let (model, own) = (self.model, &self.model.system.threads[thread]);
        let conditions =
            own.steps.iter().filter(|before| step.operands().is_empty() && before.to == step.from);
        let mut pending = Vec::from_iter(
            conditions.chain([step]).flat_map(Step::operands).filter_map(Value::register),
        );
        let (mut seen, mut loads) = (BTreeSet::new(), BTreeSet::new());
        while let Some(register) = pending.pop() {
            for (index, step) in
                own.steps.iter().enumerate().filter(|(_, step)| step.results().contains(&register))
            {
                loads.insert(index);
                pending.extend(
                    step.operands()
                        .into_iter()
                        .filter_map(Value::register)
                        .filter(|&it| seen.insert(it)),
                );
            }
        }
        let statements = Vec::from_iter(
            (0..model.statements.len())
                .filter(|&index| model.statements[index].thread == thread && self.live[index]),
        );
        let starts =
            statements.iter().filter(|&&index| loads.contains(&model.statements[index].steps[0]));
        let mut pending = Vec::from_iter(starts.flat_map(|&index| {
            model.footprint(&model.statements[index]).read.iter().map(move |&cell| (index, cell))
        }));
        let mut incoming = vec![Vec::new(); model.places.len()];
        statements.iter().for_each(|&index| incoming[model.statements[index].to].push(index));
        // A thread's view of a cell also holds what it took in earlier, up to its last plain overwrite.
        let (mut seen, mut found) = (BTreeSet::new(), BTreeSet::new());
        while let Some((index, cell)) = pending.pop() {
            let (statement, group) = (&model.statements[index], self.partition.group_of[cell]);
            if self.touched[index].contains(&group) {
                found.extend(self.writes_seen(statement.from, cell));
            }
            let overwrites = |&index: &usize| {
                matches!(model.first_step(&model.statements[index]).op(), Some(Op::Store { value, .. }) if value.is_constant())
                    && self.written[index] == [group]
            };
            pending.extend(
                incoming[statement.from]
                    .iter()
                    .filter(|index| !overwrites(index))
                    .map(|&index| (index, cell))
                    .filter(|&it| seen.insert(it)),
            );
        }
        found
    }

    fn writes_seen(&self, place: usize, cell: usize) -> impl Iterator<Item = Write> {
        let model = self.model;
        let writes = self
            .flows_to(place, self.partition.group_of[cell])
            .map(|(flow, _)| &model.statements[flow.write]);
        writes.map(move |write| Write {
            location: line(model.first_step(write).location),
            variable: model.system.name(model.cells.all[cell].extent),
        })
    }

    /// The bounds on the named variables, and on sums and differences of those that share a pack.
    fn bounds(&self, place: usize, state: &State, cells: &[Var]) -> Bounds {
        let (model, mut state) = (self.model, state.clone());
        for group in BTreeSet::from_iter(cells.iter().map(|&cell| self.partition.group_of[cell])) {
            self.seen(place, group, None)
                .into_iter()
                .for_each(|values| state.absorb(&self.partition.groups[group], &values));
        }
        let registers = &model.system.threads[model.places[place].thread].registers;
        let locals = registers.iter().enumerate().filter_map(|(index, info)| {
            Some((state.register(Register::new(index)), info.name.clone()?))
        });
        let named = cells
            .iter()
            .map(|&cell| (cell, model.system.name(model.cells.all[cell].extent)))
            .chain(locals);
        let layout = state.layout;
        let is_number = |variable: Var| {
            layout.variable(variable).signed.is_some()
                || (variable < model.cells.all.len() && layout.variable(variable).bits < 64)
        };
        let named = Vec::from_iter(named.filter(|&(variable, _)| {
            is_number(variable)
                && (variable < layout.cells.len()
                    || state.interval(variable) != layout.variable(variable).range())
        }));
        let mut bounds = Bounds::new();
        for (position, (a, name)) in named.iter().enumerate() {
            let any = layout.variable(*a).any();
            bounds.insert(name.clone(), (state.range(&state.view(&Linear::of(*a), any)), any));
            let pack = |variable: &Var| {
                layout
                    .packs
                    .of
                    .get(variable)
                    .map(|it| it.0)
                    .filter(|_| layout.variable(*variable).signed.is_some())
            };
            for (b, other) in named[position + 1..]
                .iter()
                .filter(|(b, _)| pack(a).is_some() && pack(a) == pack(b))
            {
                for (sign, symbol) in [(1, '+'), (-1, '-')] {
                    let obvious =
                        state.interval(*a).plus(state.interval(*b).times(Interval::point(sign)));
                    bounds.insert(
                        format!("{name} {symbol} {other}"),
                        (state.range(&Linear::of(*a).plus(&Linear::of(*b), sign)), obvious),
                    );
                }
            }
        }
        bounds
    }

    pub fn findings(&self, options: Options) -> Findings {
        let (model, program) = (self.model, self.model.system.program);
        let mut found = Findings::default();
        let mut lines: BTreeMap<Location, (Option<Bounds>, BTreeSet<Write>)> = BTreeMap::new();
        for assertion in &program.assertions {
            let check = Check {
                location: assertion.location,
                kind: Kind::Assertion,
                text: assertion.text.clone(),
                proved: true,
                reached: false,
                interfering: BTreeSet::new(),
            };
            found.checks.insert((assertion.location, Kind::Assertion), check);
        }
        let used =
            Vec::from_iter(model.footprints.iter().map(|all| {
                Vec::from_iter(BTreeSet::from_iter(all.iter().flat_map(|it| it.cells())))
            }));
        for (index, statement) in model.statements.iter().enumerate() {
            let thread = &model.system.threads[statement.thread];
            self.after(index, &mut |position, state| {
                let step = &thread.steps[statement.steps[position]];
                let (bounds, writes) = lines.entry(line(step.location)).or_default();
                if options.show && position == 0 {
                    writes.extend(
                        model
                            .footprint(statement)
                            .read
                            .iter()
                            .flat_map(|&cell| self.writes_seen(statement.from, cell)),
                    );
                }
                let begins = || {
                    step.from == 0
                        || thread.steps.iter().any(|before| {
                            before.to == step.from && line(before.location) != line(step.location)
                        })
                };
                if options.show && begins() {
                    let new = self.bounds(
                        if position == 0 { statement.from } else { statement.to },
                        state,
                        &used[statement.thread],
                    );
                    let both = |(name, (range, obvious)): (String, (Interval, Interval))| {
                        new.get(&name).map(|new| (name, (range.join(new.0), obvious.join(new.1))))
                    };
                    *bounds = Some(bounds.take().map_or_else(
                        || new.clone(),
                        |old| old.into_iter().filter_map(both).collect(),
                    ));
                }
                let Some((location, kind, holds)) =
                    self.check(thread, step, state, options, &mut found.counters)
                else {
                    return;
                };
                let new = || Check {
                    location,
                    kind,
                    text: None,
                    proved: true,
                    reached: true,
                    interfering: BTreeSet::new(),
                };
                let check = found.checks.entry((location, kind)).or_insert_with(new);
                if !holds && (check.proved || check.interfering.is_empty()) {
                    (check.proved, check.interfering) =
                        (false, self.culprits(statement.thread, step));
                }
            });
        }
        found
            .checks
            .values_mut()
            .for_each(|check| check.reached = lines.contains_key(&line(check.location)));
        let invariant = |(location, (bounds, interfering)): (Location, (Option<Bounds>, _))| {
            let facts = bounds?.into_iter().filter_map(|(name, (range, obvious))| {
                match (range.low > obvious.low, range.high < obvious.high) {
                    (false, false) => None,
                    _ if range.low == range.high => Some(format!("{name} == {}", range.low)),
                    (true, true) => Some(format!("{} <= {name} <= {}", range.low, range.high)),
                    (true, false) => Some(format!("{name} >= {}", range.low)),
                    (false, true) => Some(format!("{name} <= {}", range.high)),
                }
            });
            Some(Invariant { location, facts: facts.collect(), interfering })
                .filter(|_| location.line != 0)
        };
        found.invariants = lines.into_iter().filter_map(invariant).collect();
        found
    }

    /// The check that a step has, if any, and whether it holds in this state.
    fn check(
        &self,
        thread: &Thread,
        step: &Step,
        state: &State,
        options: Options,
        counters: &mut BTreeSet<Location>,
    ) -> Option<(Location, Kind, bool)> {
        match *step.op()? {
            Op::Fail(assertion) => Some((
                self.model.system.program.assertions[assertion].location,
                Kind::Assertion,
                false,
            )),
            Op::Assign {
                to,
                value: Expr::Binary { op, left, right, signed_overflow_undefined },
            } => {
                let bits = thread.bits(to);
                if !signed_overflow_undefined && op != BinaryOp::SignedDiv {
                    return None;
                }
                let overflow = if bits > 64 {
                    Overflow::Wraps
                } else {
                    state.signed_result(op, [left, right], bits).1
                };
                counters.extend((overflow == Overflow::Assumed).then_some(line(step.location)));
                options.overflow.then_some((
                    step.location,
                    Kind::Overflow,
                    overflow == Overflow::Impossible,
                ))
            }
            // The front end's own subscripts stand for any element.
            Op::Assign { to, value: Expr::Offset { base, index: Some(index), .. } }
                if options.bounds && index.value != Value::Any =>
            {
                Some((
                    step.location,
                    Kind::Bounds,
                    is_in_bounds(self, thread, state, to, base, index),
                ))
            }
            _ => None,
        }
    }
}
