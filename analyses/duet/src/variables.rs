//! What is fixed about each variable: its range, its widening thresholds, and whether it counts.

use std::collections::BTreeSet;

use petgraph::unionfind::UnionFind;
use rustc_hash::FxHashMap;
use warplab_program::flat::{Action, Step};
use warplab_program::{BinaryOp, Condition, Expr, Op, Shape, UpdateOp, Value, signed};

use crate::cells;
use crate::interval::Interval;
use crate::linear::Var;
use crate::model::Model;

const MAX_CONSTANTS: usize = 24;

#[derive(Clone)]
pub struct Variable {
    pub bits: u32,
    /// That of its declared type. Without one, its value is any number that is congruent to its bits.
    pub signed: Option<bool>,
    /// Whether it only ever starts from a modest constant, and never from input.
    pub counts: bool,
    /// In order, from the least to the greatest value of its range.
    pub thresholds: Vec<i128>,
}

impl Variable {
    pub fn range(&self) -> Interval {
        let size = Interval::of_type(self.bits, false).size();
        self.signed.map_or(Interval::new(-2 * size, 2 * size), |signed| {
            Interval::of_type(self.bits, signed)
        })
    }

    /// One value for each pattern of bits.
    pub fn any(&self) -> Interval {
        Interval::of_type(self.bits, self.signed.unwrap_or(self.bits > 1))
    }
}

/// The variables of all threads in classes that copy from one another, with what each class meets.
struct Classes<'m> {
    model: &'m Model<'m>,
    /// By thread: the number of its first register.
    first: Vec<usize>,
    copies: UnionFind<usize>,
    /// Pairs that are compared or added.
    meetings: Vec<(usize, usize)>,
    constants: Vec<(usize, i128)>,
    inputs: Vec<usize>,
}

impl Classes<'_> {
    fn number(&self, thread: usize, value: Value) -> Option<usize> {
        Some(self.first[thread] + value.register()?.index())
    }

    fn copy(&mut self, to: usize, thread: usize, value: Value, bits: u32) {
        match (value, self.number(thread, value)) {
            (_, Some(from)) => _ = self.copies.union(to, from),
            (Value::Int(number), _)
                if signed(number, bits).unsigned_abs() >> (bits.clamp(2, 64) - 2) == 0 =>
            {
                self.constants.push((to, signed(number, bits).into()));
            }
            _ => self.inputs.push(to),
        }
    }

    fn compare(&mut self, thread: usize, Condition { left, right, bits, .. }: Condition) {
        match [left, right].map(|value| (self.number(thread, value), value.int())) {
            [(Some(a), _), (Some(b), _)] => self.meetings.push((a, b)),
            [(Some(variable), _), (_, Some(number))] | [(_, Some(number)), (Some(variable), _)] => {
                self.constants
                    .extend([(variable, signed(number, bits).into()), (variable, number.into())]);
            }
            _ => {}
        }
    }

    fn assign(&mut self, thread: usize, to: usize, expr: &Expr, bits: u32) {
        match *expr {
            Expr::Value(value) => self.copy(to, thread, value, bits),
            Expr::Cast { value, from_bits, .. } => self.copy(to, thread, value, from_bits),
            Expr::Binary {
                op: BinaryOp::Add | BinaryOp::Sub, left, right: Value::Int(_), ..
            } => self.copy(to, thread, left, bits),
            Expr::Binary { op: BinaryOp::Add | BinaryOp::Sub, left, right, .. } => {
                let operands = [left, right].map(|value| self.number(thread, value));
                self.meetings.extend(operands.into_iter().flatten().map(|operand| (to, operand)));
            }
            Expr::Binary { op: BinaryOp::Mul | BinaryOp::ShiftLeft, .. } | Expr::Opaque(_) => {
                self.inputs.push(to)
            }
            Expr::Binary { right, .. } => {
                self.constants.extend(right.int().map(|number| (to, number.into())))
            }
            Expr::Compare(condition) => self.compare(thread, condition),
            Expr::Offset { .. } => {}
        }
    }

    fn add(&mut self, thread: usize, index: usize, step: &Step) {
        let (system, footprint) = (self.model.system, &self.model.footprints[thread][index]);
        let own = &system.threads[thread];
        let result = step
            .results()
            .first()
            .map(|&register| (self.first[thread] + register.index(), own.bits(register)));
        match (&step.action, result) {
            (Action::Data(Op::Assign { value, .. }), Some((to, bits))) => {
                self.assign(thread, to, value, bits)
            }
            (&Action::Data(Op::Assume(condition)), _) => self.compare(thread, condition),
            (Action::Spawn { start, arguments, .. }, _) => {
                let child = system.starts[*start].thread;
                for (&parameter, &argument) in
                    system.threads[child].parameters.iter().zip(arguments)
                {
                    self.copy(
                        self.first[child] + parameter.index(),
                        thread,
                        argument,
                        system.threads[child].bits(parameter),
                    );
                }
            }
            (_, Some((to, _))) if footprint.read.is_empty() => self.inputs.push(to),
            (_, Some((to, _))) => {
                footprint.read.iter().for_each(|&cell| _ = self.copies.union(to, cell))
            }
            _ => {}
        }
        for &(cell, _) in &footprint.written {
            let bits = self.model.cells.all[cell].extent.bytes as u32 * 8;
            match step.op() {
                Some(
                    Op::Update { op: UpdateOp::Add | UpdateOp::Sub, .. }
                    | Op::Allocate { .. }
                    | Op::Fill { byte: Value::Int(0), .. },
                ) => {}
                Some(
                    &(Op::Store { value, .. }
                    | Op::Update { value, .. }
                    | Op::CompareExchange { new: value, .. }),
                ) => self.copy(cell, thread, value, bits),
                _ => self.inputs.push(cell),
            }
        }
    }
}

fn thresholds(variable: &Variable, constants: impl Iterator<Item = i128>) -> Vec<i128> {
    let range = variable.range();
    let limits =
        [Interval::of_type(variable.bits, true), Interval::of_type(variable.bits, false), range];
    let near = constants
        .take(MAX_CONSTANTS)
        .chain([0])
        .flat_map(|number| [number - 1, number, number + 1]);
    let all = near.chain(limits.into_iter().flat_map(|it| [it.low, it.high]));
    BTreeSet::from_iter(all.filter(|&it| range.contains(Interval::point(it)))).into_iter().collect()
}

/// The cells' variables, and by thread those of the registers, which are numbered on from the cells.
pub fn describe(model: &Model) -> (Vec<Variable>, Vec<Vec<Variable>>) {
    let (system, cells) = (model.system, &model.cells.all);
    let blank = |bits: u32, signed| Variable {
        bits: bits.clamp(1, 64),
        signed,
        counts: true,
        thresholds: Vec::new(),
    };
    let mut all =
        Vec::from_iter(cells.iter().map(|cell| blank(cell.extent.bytes as u32 * 8, cell.signed)));
    let mut first = Vec::new();
    for thread in &system.threads {
        first.push(all.len());
        all.extend(thread.registers.iter().map(|info| {
            match info.shape.map(|shape| &system.program[shape]) {
                Some(&Shape::Integer { signed, bytes }) if bytes * 8 == u64::from(info.bits) => {
                    blank(info.bits, Some(signed))
                }
                _ => blank(info.bits, None),
            }
        }));
    }
    let mut classes = Classes {
        model,
        first,
        copies: UnionFind::new(all.len()),
        meetings: Vec::new(),
        constants: Vec::new(),
        inputs: Vec::new(),
    };
    for (index, cell) in cells.iter().enumerate() {
        let initial = cells::initial(system, cell.extent, true);
        let numbers = initial.map_or([Value::Any; 2], |it| {
            [it.low, it.high].map(|number| Value::Int(number as u64))
        });
        let uninitialised = initial.is_none() && system.region(cell.extent.region).owner.is_some();
        numbers
            .into_iter()
            .filter(|_| !uninitialised)
            .for_each(|value| classes.copy(index, 0, value, all[index].bits));
    }
    for (index, thread) in system.threads.iter().enumerate() {
        thread
            .steps
            .iter()
            .enumerate()
            .for_each(|(position, step)| classes.add(index, position, step));
    }
    let class: Vec<Var> = classes.copies.into_labeling();
    let mut own: FxHashMap<Var, BTreeSet<i128>> = FxHashMap::default();
    classes
        .constants
        .iter()
        .for_each(|&(variable, number)| _ = own.entry(class[variable]).or_default().insert(number));
    let mut near: FxHashMap<Var, BTreeSet<i128>> = FxHashMap::default();
    for (a, b) in
        classes.meetings.iter().flat_map(|&(a, b)| [(class[a], class[b]), (class[b], class[a])])
    {
        near.entry(a).or_default().extend(own.get(&b).into_iter().flatten().take(MAX_CONSTANTS));
    }
    let inputs = BTreeSet::from_iter(classes.inputs.iter().map(|&variable| class[variable]));
    for (variable, class) in all.iter_mut().zip(class) {
        // The greatest constants are the likeliest bounds.
        let constants = [&own, &near]
            .into_iter()
            .filter_map(|it| it.get(&class))
            .flat_map(|it| it.iter().rev().copied());
        (variable.thresholds, variable.counts) =
            (thresholds(variable, constants), !inputs.contains(&class));
    }
    let mut registers =
        Vec::from_iter(classes.first.iter().rev().map(|&first| all.split_off(first)));
    registers.reverse();
    (all, registers)
}
