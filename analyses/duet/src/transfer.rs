//! What a step does to a state, in machine integers.

use warplab_program::flat::{Extent, Step};
use warplab_program::{
    BinaryOp, Comparison, Condition, Expr, Op, Register, Span, UpdateOp, Value, signed,
};

use crate::cells::{self, is_aligned};
use crate::interval::Interval;
use crate::linear::{Linear, Var};
use crate::model::{Footprint, Model};
use crate::partition::bounded_coordinates;
use crate::state::{State, either};

/// A counter moves by at most so much at a time.
const MAX_STRIDE: i128 = 1 << 16;

/// What is known of the address of an object.
pub fn address(bits: u32) -> Interval {
    Interval::new(1, Interval::of_type(bits, bits >= 64).high)
}

/// The limits that CUDA sets.
fn coordinate(name: &str) -> Interval {
    let count = match name.strip_prefix('n').unwrap_or(name) {
        "tid.x" | "tid.y" => 1024,
        "tid.z" => 64,
        "ctaid.x" => i32::MAX.into(),
        "laneid" => 32,
        "warpsize" => return Interval::point(32),
        _ => 65535,
    };
    if name.starts_with('n') { Interval::new(1, count) } else { Interval::new(0, count - 1) }
}

/// What signed arithmetic does at the limits of its type.
#[derive(PartialEq, Eq)]
pub enum Overflow {
    Impossible,
    /// A counter would have to be stepped all the way there, which C forbids.
    Assumed,
    Wraps,
}

impl<'a> State<'a> {
    pub fn register(&self, register: Register) -> Var {
        self.layout.cells.len() + register.index()
    }

    /// A number that is congruent to the operand.
    pub fn operand(&self, value: Value, bits: u32) -> Linear {
        match value {
            Value::Register(register)
                if bits <= self.layout.variable(self.register(register)).bits =>
            {
                Linear::of(self.register(register))
            }
            Value::Int(number) if bits <= 64 => {
                Interval::point(if bits == 1 { number.into() } else { signed(number, bits).into() })
                    .into()
            }
            Value::Address(..) | Value::Function(_) if bits >= 32 => address(bits).into(),
            _ => Interval::of_type(bits, bits > 1).into(),
        }
    }

    /// How far a value must be moved for its low end to lie in a type, and its range then.
    fn shift(&self, value: &Linear, values: Interval) -> (i128, Interval) {
        let range = self.range(value);
        let shift = -(range.low - values.low).div_euclid(values.size()) * values.size();
        (shift, range.plus(Interval::point(shift)))
    }

    /// The value as a type reads it.
    pub fn view(&self, value: &Linear, values: Interval) -> Linear {
        let (shift, range) = self.shift(value, values);
        if values.contains(range) { value.shifted(shift) } else { values.into() }
    }

    /// As [`State::view`], but a value that wraps once gives two cases.
    fn cases(self, value: &Linear, values: Interval) -> Vec<(State<'a>, Linear)> {
        let (shift, range) = self.shift(value, values);
        if values.contains(range) || range.high > values.high + values.size() || !value.is_simple()
        {
            let value = self.view(value, values);
            return vec![(self, value)];
        }
        let case = |value: Linear| Some((self.clone().within(&value, values)?, value));
        [shift, shift - values.size()]
            .into_iter()
            .filter_map(|shift| case(value.shifted(shift)))
            .collect()
    }

    pub fn within(mut self, value: &Linear, values: Interval) -> Option<State<'a>> {
        self.constrain(&value.shifted(-values.high))?;
        self.constrain(&value.scaled(-1).shifted(values.low))?;
        Some(self)
    }

    /// Gives a variable the bits of a value.
    pub fn set(mut self, variable: Var, value: &Linear) -> Option<State<'a>> {
        let (own, range) = (self.layout.variable(variable), self.range(value));
        let fits = own.range().contains(range) && range.size() <= own.any().size();
        self.assign(variable, &if fits { value.clone() } else { self.view(value, own.any()) })?;
        Some(self)
    }

    pub fn set_any(self, variable: Var) -> Option<State<'a>> {
        let any = self.layout.variable(variable).any();
        self.set(variable, &any.into())
    }

    fn compare(
        self,
        comparison: Comparison,
        left: &Linear,
        right: &Linear,
        bits: u32,
    ) -> Option<State<'a>> {
        let unsigned = Interval::of_type(bits, false);
        let is_signed = match comparison {
            Comparison::SignedLess | Comparison::SignedAtMost => true,
            Comparison::UnsignedLess | Comparison::UnsignedAtMost => false,
            Comparison::Equal | Comparison::NotEqual => !unsigned.contains(self.range(left)),
        };
        let values = Interval::of_type(bits, is_signed);
        let cases = self.cases(left, values).into_iter().flat_map(|(state, left)| {
            state
                .cases(right, values)
                .into_iter()
                .map(move |(state, right)| (state, left.plus(&right, -1)))
        });
        either(cases.map(|(mut state, difference)| {
            match comparison {
                Comparison::Equal => return state.within(&difference, Interval::point(0)),
                Comparison::NotEqual => {
                    let side = |sign| {
                        let mut state = state.clone();
                        state.constrain(&difference.scaled(sign).shifted(1)).map(|()| state)
                    };
                    return either([side(1), side(-1)]);
                }
                Comparison::SignedLess | Comparison::UnsignedLess => {
                    state.constrain(&difference.shifted(1))?
                }
                Comparison::SignedAtMost | Comparison::UnsignedAtMost => {
                    state.constrain(&difference)?
                }
            }
            Some(state)
        }))
    }

    fn assume(self, Condition { comparison, left, right, bits }: Condition) -> Option<State<'a>> {
        let (left, right) = (self.operand(left, bits), self.operand(right, bits));
        if bits > 64 { Some(self) } else { self.compare(comparison, &left, &right, bits) }
    }

    /// A number that is congruent to the result. If `is_signed`, it is the mathematical result.
    fn binary(
        &self,
        op: BinaryOp,
        left: &Linear,
        right: &Linear,
        bits: u32,
        is_signed: bool,
    ) -> Linear {
        let modular =
            matches!(op, BinaryOp::Add | BinaryOp::Sub | BinaryOp::Mul | BinaryOp::ShiftLeft)
                && !is_signed;
        let unsigned = matches!(
            op,
            BinaryOp::UnsignedDiv | BinaryOp::UnsignedRem | BinaryOp::UnsignedShiftRight
        ) || bits == 1;
        let read = |value: &Linear| {
            if modular {
                value.clone()
            } else {
                self.view(value, Interval::of_type(bits, !unsigned))
            }
        };
        let (left, right) = (read(left), read(right));
        let (a, b) = (self.range(&left), self.range(&right));
        let factor = |range: Interval| range.constant().filter(|it| it.abs() <= 64);
        match (op, factor(a), factor(b)) {
            (BinaryOp::Add, ..) => left.plus(&right, 1),
            (BinaryOp::Sub, ..) => left.plus(&right, -1),
            (BinaryOp::Mul, _, Some(factor)) => left.scaled(factor),
            (BinaryOp::Mul, Some(factor), _) => right.scaled(factor),
            _ => a.binary(op, b, bits).unwrap_or(Interval::of_type(bits, bits > 1)).into(),
        }
    }

    /// The result of arithmetic on a signed type, and whether it fits.
    pub fn signed_result(
        &self,
        op: BinaryOp,
        [left, right]: [Value; 2],
        bits: u32,
    ) -> (Linear, Overflow) {
        let (values, operands) =
            (Interval::of_type(bits, true), [left, right].map(|value| self.operand(value, bits)));
        let result = self.binary(op, &operands[0], &operands[1], bits, true);
        let steps = |counter: Value, stride: &Linear| {
            let counts = counter
                .register()
                .is_some_and(|register| self.layout.variable(self.register(register)).counts);
            counts && Interval::new(-MAX_STRIDE, MAX_STRIDE).contains(self.range(stride))
        };
        let counted = matches!(op, BinaryOp::Add | BinaryOp::Sub)
            && (steps(left, &operands[1]) || steps(right, &operands[0]));
        let overflow = match self.range(&result) {
            range if values.contains(range) => Overflow::Impossible,
            range if counted && range.meet(values).is_some() => Overflow::Assumed,
            _ => Overflow::Wraps,
        };
        (result, overflow)
    }

    fn evaluate(self, to: Var, expr: &Expr, bits: u32) -> Option<State<'a>> {
        let value = match *expr {
            _ if bits > 64 => return self.set_any(to),
            Expr::Value(value) => self.operand(value, bits),
            Expr::Binary { op, left, right, signed_overflow_undefined: true } => match self
                .signed_result(op, [left, right], bits)
            {
                (result, Overflow::Assumed) => {
                    let values = Interval::of_type(bits, true);
                    let mut state = self.within(&result, values)?;
                    let wide = state.layout.variable(to).range().contains(values);
                    return if wide {
                        state.assign(to, &result).map(|()| state)?.within(&Linear::of(to), values)
                    } else {
                        state.set(to, &result)
                    };
                }
                (result, _) => result,
            },
            Expr::Binary { op, left, right, .. } => {
                let (left, right) = (self.operand(left, bits), self.operand(right, bits));
                let result = self.binary(op, &left, &right, bits, false);
                let positive = Interval::new(1, Interval::of_type(bits, true).high)
                    .contains(self.range(&right));
                if matches!(op, BinaryOp::SignedRem | BinaryOp::UnsignedRem)
                    && positive
                    && right.coefficient(to) == 0
                    && self.range(&result).low >= 0
                {
                    let mut state = self.set(to, &result)?;
                    return state
                        .constrain(&Linear::of(to).plus(&right, -1).shifted(1))
                        .map(|()| state);
                }
                result
            }
            Expr::Compare(condition) => {
                let case = |condition, truth| {
                    self.clone().assume(condition)?.set(to, &Interval::point(truth).into())
                };
                return either([case(condition, 1), case(condition.negated(), 0)]);
            }
            Expr::Cast { value, from_bits, .. } if (bits..=64).contains(&from_bits) => {
                self.operand(value, from_bits)
            }
            Expr::Cast { value, from_bits, signed } if from_bits <= 64 => {
                self.view(&self.operand(value, from_bits), Interval::of_type(from_bits, signed))
            }
            Expr::Offset { base, .. }
                if address(bits).contains(self.range(&self.operand(base, bits))) =>
            {
                address(bits).into()
            }
            _ => return self.set_any(to),
        };
        self.set(to, &value)
    }
}

/// One step, with what is known of it beforehand.
pub struct Transfer<'m> {
    pub model: &'m Model<'m>,
    pub thread: usize,
    pub step: &'m Step,
    pub footprint: &'m Footprint,
    /// Which outcome of a compare-and-swap to take, if just one.
    pub swaps: Option<bool>,
}

impl Transfer<'_> {
    fn bits(&self, register: Register) -> u32 {
        self.model.system.threads[self.thread].bits(register)
    }

    pub fn apply<'a>(&self, state: State<'a>) -> Option<State<'a>> {
        match *self.step.op().unwrap_or(&Op::Skip) {
            Op::Assume(condition) => state.assume(condition),
            Op::Assign { to, ref value } => {
                let variable = state.register(to);
                state.evaluate(variable, value, self.bits(to))
            }
            Op::Load { to, .. } => self.load(state, to),
            Op::Store { value, bits, .. } => {
                let value = state.operand(value, bits);
                self.store(state, &value, bits)
            }
            Op::Update { old, op, value, .. } => self.update(state, old, op, value),
            Op::CompareExchange { old, succeeded, expected, new, weak, .. } => {
                let (bits, flag) = (self.bits(old), state.register(succeeded));
                let (state, equal) = (
                    self.load(state, old)?,
                    Condition {
                        comparison: Comparison::Equal,
                        left: old.into(),
                        right: expected,
                        bits,
                    },
                );
                let swapped = || {
                    self.store(state.clone().assume(equal)?, &state.operand(new, bits), bits)?
                        .set(flag, &Interval::point(1).into())
                };
                let failed = || {
                    if weak { Some(state.clone()) } else { state.clone().assume(equal.negated()) }?
                        .set(flag, &Interval::point(0).into())
                };
                either([
                    (self.swaps != Some(false)).then(swapped).flatten(),
                    (self.swaps != Some(true)).then(failed).flatten(),
                ])
            }
            Op::Allocate { to, zeroed, .. } => {
                let variable = state.register(to);
                self.write(state, |_, _| zeroed.then(|| Interval::point(0).into()))?
                    .set(variable, &address(self.bits(to)).into())
            }
            Op::Fill { byte, bytes, .. } => {
                let clears = byte == Value::Int(0) && bytes.int().is_some();
                self.write(state, |written, cell| {
                    (clears && (written.covers(cell) || is_aligned(written, cell)))
                        .then(|| Interval::point(0).into())
                })
            }
            Op::Copy { bytes, .. } => self.write(state, |written, cell| {
                self.copied(written, cell).filter(|_| bytes.int().is_some())
            }),
            Op::Coordinate { to, name } => {
                let variable = state.register(to);
                let mut state = state.set(variable, &coordinate(name).into())?;
                for (index, count) in bounded_coordinates(&self.model.system.threads[self.thread])
                    .into_iter()
                    .filter(|it| it.0.max(it.1) == to)
                {
                    state.constrain(
                        &Linear::of(state.register(index))
                            .plus(&Linear::of(state.register(count)), -1)
                            .shifted(1),
                    )?;
                }
                Some(state)
            }
            _ => Some(state),
        }
    }

    /// What a copy from a constant, as initialises a local array or struct, puts in a cell.
    fn copied(&self, written: Extent, cell: Extent) -> Option<Linear> {
        let system = self.model.system;
        let from = system.single(&self.step.reads).filter(|from| {
            system.variable(from.region).is_some_and(|it| it.constant) && written.covers(cell)
        })?;
        let shift = from.span.first - written.span.first;
        let span =
            Span { first: cell.span.first + shift, last: cell.span.last + shift, ..cell.span };
        cells::initial(system, Extent { region: from.region, span, bytes: cell.bytes }, true)
            .map(Linear::from)
    }

    fn load<'a>(&self, state: State<'a>, to: Register) -> Option<State<'a>> {
        let variable = state.register(to);
        match self.footprint.read[..] {
            [cell] if self.model.cells.all[cell].single => state.set(variable, &Linear::of(cell)),
            ref cells => {
                match cells.iter().map(|&cell| state.interval(cell)).reduce(Interval::join) {
                    Some(values) => state.set(variable, &values.into()),
                    None => state.set_any(variable),
                }
            }
        }
    }

    fn update<'a>(
        &self,
        state: State<'a>,
        old: Register,
        op: UpdateOp,
        value: Value,
    ) -> Option<State<'a>> {
        let (bits, before) = (self.bits(old), Linear::of(state.register(old)));
        let mut operand = state.operand(value, bits);
        if value == old.into() {
            operand = state.range(&operand).into();
        }
        let state = self.load(state, old)?;
        let op = match op {
            UpdateOp::Exchange => return self.store(state, &operand, bits),
            UpdateOp::Other => return self.write(state, |_, _| None),
            UpdateOp::SignedMin
            | UpdateOp::SignedMax
            | UpdateOp::UnsignedMin
            | UpdateOp::UnsignedMax => {
                let is_signed = matches!(op, UpdateOp::SignedMin | UpdateOp::SignedMax);
                let comparison =
                    if is_signed { Comparison::SignedAtMost } else { Comparison::UnsignedAtMost };
                let least = matches!(op, UpdateOp::SignedMin | UpdateOp::UnsignedMin);
                let case = |low: &Linear, high: &Linear| {
                    self.store(
                        state.clone().compare(comparison, low, high, bits)?,
                        if least { low } else { high },
                        bits,
                    )
                };
                return either([case(&before, &operand), case(&operand, &before)]);
            }
            UpdateOp::Add => BinaryOp::Add,
            UpdateOp::Sub => BinaryOp::Sub,
            UpdateOp::And => BinaryOp::And,
            UpdateOp::Or => BinaryOp::Or,
            UpdateOp::Xor => BinaryOp::Xor,
        };
        let result = state.binary(op, &before, &operand, bits, false);
        self.store(state, &result, bits)
    }

    fn store<'a>(&self, state: State<'a>, value: &Linear, bits: u32) -> Option<State<'a>> {
        self.write(state, |written, cell| {
            (i64::from(bits) == cell.bytes * 8 && is_aligned(written, cell)).then(|| value.clone())
        })
    }

    /// `value` gives what an extent that is written puts in a cell's, if that is known.
    fn write<'a>(
        &self,
        mut state: State<'a>,
        value: impl Fn(Extent, Extent) -> Option<Linear>,
    ) -> Option<State<'a>> {
        let system = self.model.system;
        let certain = match self.step.op() {
            Some(Op::CompareExchange { .. }) => system.single(&self.step.writes),
            _ => system.overwritten(self.step),
        };
        for &(cell, written) in &self.footprint.written {
            let own = &self.model.cells.all[cell];
            let any = state.layout.cells[cell].any();
            let value = value(written, own.extent).unwrap_or(any.into());
            state = match certain.is_some_and(|extent| extent.covers(own.extent)) {
                true if own.single => state.set(cell, &value)?,
                true => state.clone().set(cell, &state.range(&value).into())?,
                false => {
                    let new = state.clone().set(cell, &state.range(&value).into());
                    either([Some(state), new])?
                }
            };
        }
        Some(state)
    }
}
