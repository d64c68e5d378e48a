//! What a step does to a state.

use warplab_program::flat::{Extent, Step};
use warplab_program::{BinaryOp, Comparison, Condition, Op, Register, Span, UpdateOp, Value};

use crate::arithmetic::address;
use crate::cells::{self, is_aligned};
use crate::interval::Interval;
use crate::linear::Linear;
use crate::model::{Footprint, Model};
use crate::partition::bounded_coordinates;
use crate::state::{State, either};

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
