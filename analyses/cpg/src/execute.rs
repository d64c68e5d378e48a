//! What one step does to a runner's registers and to memory.

use std::cell::Cell;
use std::rc::Rc;

use warplab_program::flat::{Extent, Known, Memory, Step};
use warplab_program::{
    BinaryOp, Comparison, Condition, Expr, Op, Register, Span, UpdateOp, Value, Variable,
    VariableId, signed, truncate,
};

use crate::graph::Access;
use crate::kronecker::Label;
use crate::network::Network;
use crate::slice::Slice;
use crate::values::Locals;

/// An unknown number that decides a path is tried value by value if it has so few.
const MAX_CASES: i64 = 16;
/// How many objects of one allocation may exist at once.
const MAX_OBJECTS: usize = 64;
const SMALL: u64 = 8;
const WARP_SIZE: usize = 32;

#[derive(Clone)]
pub struct Machine<'n> {
    pub network: &'n Network<'n>,
    pub slice: &'n Slice,
    pub control: &'n Slice,
    /// If present, a sum is only kept while it is small, and this is set when one is not.
    pub forgets: Option<&'n Cell<bool>>,
    pub runner: usize,
    pub locals: Locals,
    /// The objects of a region are numbered in steps of the number of regions.
    pub memory: Rc<Memory>,
}

impl<'n> Machine<'n> {
    fn thread(&self) -> usize {
        self.network.runners[self.runner].thread
    }

    fn bits(&self, register: Register) -> u32 {
        self.network.system.threads[self.thread()].bits(register)
    }

    fn object(&self, region: VariableId, instance: usize) -> VariableId {
        VariableId::new(region.index() + instance * self.network.system.regions.len())
    }

    fn region(&self, object: VariableId) -> (VariableId, usize) {
        let count = self.network.system.regions.len();
        (VariableId::new(object.index() % count), object.index() / count)
    }

    fn declaration(&self, object: VariableId) -> Option<&'n Variable> {
        self.network.system.variable(self.region(object).0)
    }

    pub fn get(&self, value: Value) -> Known {
        match value {
            Value::Register(register) => {
                self.locals.registers.get(&register).copied().unwrap_or(Known::Unknown)
            }
            Value::Address(region, offset) => Known::Address(
                self.object(region, self.network.instance(self.runner, region)),
                offset,
            ),
            _ => Known::of(value),
        }
    }

    pub fn set(&mut self, register: Register, value: Known) {
        match value.sized(self.bits(register)) {
            value if value != Known::Unknown && self.slice.has(self.thread(), register) => {
                self.locals.registers.insert(register, value)
            }
            _ => self.locals.registers.remove(&register),
        };
    }

    /// What a step is about to touch.
    pub fn accesses(&self, step: &Step, label: Label, found: &mut Vec<Access>) {
        let Some(op) = step.op().filter(|op| !matches!(op, Op::Allocate { .. })) else { return };
        for (extent, written) in step.accesses() {
            let (address, sized) = match *op {
                Op::Copy { from, bytes, .. } if !written => (from, bytes.int().is_some()),
                Op::Copy { to, bytes, .. } | Op::Fill { to, bytes, .. } => {
                    (to, bytes.int().is_some())
                }
                Op::Library { .. } => (Value::Any, false),
                _ => (op.operands()[0], true),
            };
            let Known::Address(object, at) = self.get(address) else {
                found.push(Access { label, extent, instance: None, written });
                continue;
            };
            let (region, instance) = self.region(object);
            let extent = if sized { Extent::at(region, at, extent.bytes) } else { extent };
            found.extend((extent.region == region).then_some(Access {
                label,
                extent,
                instance: Some(instance),
                written,
            }));
        }
    }

    fn load(&self, address: Value, bits: u32) -> Known {
        match self.get(address) {
            Known::Address(object, at)
                if !self.network.system.region(self.region(object).0).escaped =>
            {
                self.memory.read(object, at, bits.div_ceil(8).into(), self.declaration(object))
            }
            _ => Known::Unknown,
        }
    }

    fn store(&mut self, step: &Step, address: Value, bits: u32, value: Known) {
        match self.get(address) {
            _ if !self.slice.is_written(step) => {}
            Known::Address(object, at) => {
                let declared = self.declaration(object);
                Rc::make_mut(&mut self.memory).store(
                    object,
                    at,
                    bits.div_ceil(8).into(),
                    value.sized(bits),
                    declared,
                );
            }
            _ => self.blur(step),
        }
    }

    /// Forgets all that a step may write.
    fn blur(&mut self, step: &Step) {
        for &Extent { region, span, bytes } in &step.writes {
            let written = self
                .memory
                .written()
                .map(|block| block.0)
                .filter(|&object| self.region(object).0 == region);
            let named = (0..self.network.runners.len())
                .map(|runner| self.object(region, self.network.instance(runner, region)));
            for object in std::collections::BTreeSet::from_iter(written.chain(named)) {
                Rc::make_mut(&mut self.memory).write(
                    object,
                    span.first,
                    span.last - span.first + bytes,
                    Known::Unknown,
                );
            }
        }
    }

    fn assume(mut self, condition: Condition) -> Option<Machine<'n>> {
        let decided = Known::decide(condition, |value| self.get(value));
        if let (None, Some((register, value))) =
            (decided, Known::refine(condition, |value| self.get(value)))
        {
            self.set(register, value);
        }
        (decided != Some(false)).then_some(self)
    }

    fn with(mut self, register: Register, value: Known) -> Machine<'n> {
        self.set(register, value);
        self
    }

    /// Every outcome. `partial` is set if there are more.
    pub fn run(mut self, step: &Step, partial: &mut bool) -> Vec<Machine<'n>> {
        match *step.op().unwrap_or(&Op::Skip) {
            Op::Assume(condition) => return self.assume(condition).into_iter().collect(),
            Op::Assign { to, ref value } => return self.assign(to, value),
            Op::Load { to, address, .. } => self.set(to, self.load(address, self.bits(to))),
            Op::Store { address, value, bits, .. } => {
                self.store(step, address, bits, self.get(value))
            }
            Op::Update { old, address, op, value } => {
                let bits = self.bits(old);
                let before = self.load(address, bits);
                let after = updated(op, before, self.get(value), bits);
                let counts =
                    matches!(op, UpdateOp::Add | UpdateOp::Sub) && self.slice.is_written(step);
                self.store(
                    step,
                    address,
                    bits,
                    if counts { self.small(after, bits) } else { after },
                );
                self.set(old, before);
            }
            Op::CompareExchange { old, succeeded, address, expected, new, weak } => {
                let bits = self.bits(old);
                let (before, condition) = (
                    self.load(address, bits),
                    Condition {
                        comparison: Comparison::Equal,
                        left: old.into(),
                        right: expected,
                        bits,
                    },
                );
                let equal = Known::decide(condition, |value| {
                    if value == old.into() { before } else { self.get(value) }
                });
                let (mut swapped, new) = (self.clone(), self.get(new));
                swapped.store(step, address, bits, new);
                let swapped = swapped
                    .with(old, if equal.is_some() { before } else { self.get(expected) })
                    .with(succeeded, Known::Int(1));
                let outcomes = [
                    (equal != Some(false), swapped),
                    (
                        equal != Some(true) || weak,
                        self.with(old, before).with(succeeded, Known::Int(0)),
                    ),
                ];
                return outcomes
                    .into_iter()
                    .filter_map(|(possible, machine)| possible.then_some(machine))
                    .collect();
            }
            Op::Copy { to, from: source, bytes } | Op::Fill { to, byte: source, bytes }
                if self.slice.is_written(step) =>
            {
                let (source, length) =
                    (self.get(source), self.get(bytes).int().filter(|&bytes| bytes < 1 << 40));
                let (Known::Address(object, at), Some(length)) =
                    (self.get(to), length.map(u64::cast_signed))
                else {
                    self.blur(step);
                    return vec![self];
                };
                match source {
                    Known::Address(from, offset)
                        if !self.network.system.region(self.region(from).0).escaped =>
                    {
                        let declared = self.declaration(from);
                        Rc::make_mut(&mut self.memory).copy(
                            (object, at),
                            (from, offset),
                            length,
                            declared,
                        );
                    }
                    _ => Rc::make_mut(&mut self.memory).fill(object, at, length, source),
                }
            }
            Op::Allocate { to, zeroed, .. } => {
                let region = step.writes[0].region;
                let taken =
                    |object: &VariableId| self.memory.written().any(|block| block.0 == *object);
                let object = match self.network.system.region(region).summary {
                    true => (0..MAX_OBJECTS)
                        .map(|instance| self.object(region, instance))
                        .find(|object| !taken(object)),
                    false => Some(self.object(region, self.network.instance(self.runner, region))),
                };
                let Some(object) = object else {
                    *partial = true;
                    return Vec::new();
                };
                Rc::make_mut(&mut self.memory).fill(
                    object,
                    0,
                    Span::WHOLE.last,
                    if zeroed { Known::Int(0) } else { Known::Unknown },
                );
                self.set(to, Known::Address(object, 0));
            }
            Op::Free(address) => {
                if let Known::Address(object, 0) = self.get(address) {
                    Rc::make_mut(&mut self.memory).forget(object);
                }
            }
            Op::Coordinate { to, name } => self.set(to, Known::Int(self.coordinate(name) as u64)),
            _ => {}
        }
        vec![self]
    }

    fn small(&self, value: Known, bits: u32) -> Known {
        match (value, self.forgets) {
            (Known::Int(number), Some(_)) if signed(number, bits).unsigned_abs() <= SMALL => value,
            (Known::Int(_) | Known::Between(..), Some(forgot)) => {
                forgot.set(true);
                Known::Unknown
            }
            _ => value,
        }
    }

    fn assign(self, to: Register, expr: &Expr) -> Vec<Machine<'n>> {
        let (bits, decides) = (self.bits(to), self.control.has(self.thread(), to));
        let value = Known::evaluate(expr, bits, |value| self.get(value));
        let counts =
            matches!(expr, Expr::Binary { op: BinaryOp::Add | BinaryOp::Sub | BinaryOp::Mul, .. });
        match (if counts && decides { self.small(value, bits) } else { value }, expr) {
            (Known::Unknown, &Expr::Compare(condition)) if decides => {
                let cases = [(condition, 1), (condition.negated(), 0)].into_iter();
                cases
                    .filter_map(|(condition, truth)| {
                        Some(self.clone().assume(condition)?.with(to, Known::Int(truth)))
                    })
                    .collect()
            }
            (Known::Between(low, high), Expr::Binary { .. })
                if decides && high.saturating_sub(low) < MAX_CASES =>
            {
                (low..=high)
                    .map(|number| {
                        self.clone().with(to, Known::Int(truncate(number.cast_unsigned(), bits)))
                    })
                    .collect()
            }
            (value, _) => vec![self.with(to, value)],
        }
    }

    /// The grid and its blocks have one dimension.
    fn coordinate(&self, name: &str) -> usize {
        let (copy, scale) = (self.network.runners[self.runner].copy, self.network.scale);
        match name {
            "tid.x" => copy % scale.block,
            "ctaid.x" => copy / scale.block,
            "ntid.x" => scale.block,
            "nctaid.x" => scale.grid,
            "laneid" => copy % scale.block % WARP_SIZE,
            "warpsize" => WARP_SIZE,
            _ => name.starts_with('n').into(),
        }
    }
}

fn updated(op: UpdateOp, old: Known, operand: Known, bits: u32) -> Known {
    let least = |comparison: Comparison, least: bool| match (old, operand) {
        (Known::Int(a), Known::Int(b)) => {
            Known::Int(if comparison.holds(a, b, bits) == least { a } else { b })
        }
        _ => Known::Unknown,
    };
    let op = match op {
        UpdateOp::Exchange => return operand,
        UpdateOp::Other => return Known::Unknown,
        UpdateOp::SignedMin | UpdateOp::SignedMax => {
            return least(Comparison::SignedLess, op == UpdateOp::SignedMin);
        }
        UpdateOp::UnsignedMin | UpdateOp::UnsignedMax => {
            return least(Comparison::UnsignedLess, op == UpdateOp::UnsignedMin);
        }
        UpdateOp::Add => BinaryOp::Add,
        UpdateOp::Sub => BinaryOp::Sub,
        UpdateOp::And => BinaryOp::And,
        UpdateOp::Or => BinaryOp::Or,
        UpdateOp::Xor => BinaryOp::Xor,
    };
    Known::binary(op, old, operand, bits)
}
