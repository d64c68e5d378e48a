//! Expressions and comparisons on a state, in machine integers.

use warplab_program::{BinaryOp, Comparison, Condition, Expr, Register, Value, signed};

use crate::interval::Interval;
use crate::linear::{Linear, Var};
use crate::state::{State, either};

/// A counter moves by at most so much at a time.
const MAX_STRIDE: i128 = 1 << 16;

/// What is known of the address of an object.
pub fn address(bits: u32) -> Interval {
    Interval::new(1, Interval::of_type(bits, bits >= 64).high)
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

    pub fn compare(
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

    pub fn assume(
        self,
        Condition { comparison, left, right, bits }: Condition,
    ) -> Option<State<'a>> {
        let (left, right) = (self.operand(left, bits), self.operand(right, bits));
        if bits > 64 { Some(self) } else { self.compare(comparison, &left, &right, bits) }
    }

    /// A number that is congruent to the result. If `is_signed`, it is the mathematical result.
    pub fn binary(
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

    pub fn evaluate(self, to: Var, expr: &Expr, bits: u32) -> Option<State<'a>> {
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
