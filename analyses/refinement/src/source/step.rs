//! What one step does to a state.

use warplab_program::{
    BinaryOp, Condition, Expr, Index, Op, Program, Register, Shape, ShapeId, Storage, Strength,
    Value, VariableId, truncate,
};

use super::World;
use super::flow::{Action, Step};
use super::memory::{Change, Memory, Place};
use super::state::State;
use super::thread::{Effect, Entry, Thread};
use crate::symbolic::{FALSE, Node, TRUE, Term};

const MAX_COPIED_BYTES: u64 = 1 << 14;
/// How many choices deep a pointer is split into the variables that it may point to.
const MAX_CHOICES: u32 = 6;
const MAX_ELEMENTS: u64 = 32;
/// Addresses below this are members of a null pointer.
const NULL_PAGE: u64 = 4096;

/// A construct that has no model.
pub struct Obstacle(pub String);

impl From<&str> for Obstacle {
    fn from(what: &str) -> Obstacle {
        Obstacle(what.to_owned())
    }
}

const ATOMIC: &str = "an atomic or volatile access";
const OUTSIDE: &str = "an access outside its variable";
const NOT_AN_INTEGER: &str = "a value that is not an integer or a pointer of up to 64 bits";

pub struct Interpreter<'i, 'p, 't> {
    pub world: &'i mut World<'p>,
    pub thread: &'i mut Thread<'t>,
    pub step: &'i Step<'i>,
    pub state: &'i mut State,
}

impl Interpreter<'_, '_, '_> {
    /// Says whether a path is left.
    pub fn run(&mut self) -> Result<bool, Obstacle> {
        let condition = match &self.step.action {
            Action::Skip => TRUE,
            Action::Refuse(what) => return Err(Obstacle(what.clone())),
            &Action::Attempt { succeeds } => {
                let success = self.world.attempt(self.thread.segment);
                if succeeds { success } else { self.world.terms.not(success) }
            }
            Action::Pass(values) => {
                for &(to, value) in values {
                    self.state.registers[to] = self.value(value, self.bits(to)?)?;
                }
                TRUE
            }
            Action::Run(Op::Assume(condition)) => self.condition(*condition)?,
            Action::Run(op) => {
                self.op(op)?;
                TRUE
            }
        };
        Ok(self.state.guard.require(&mut self.world.terms, condition)
            && self.state.guard.term() != FALSE)
    }

    fn op(&mut self, op: &Op) -> Result<(), Obstacle> {
        // Taken for a plain access, it can still show a mismatch, but no longer a refinement.
        if let Op::Load { strength: Strength::Volatile | Strength::Atomic, .. }
        | Op::Store { strength: Strength::Volatile | Strength::Atomic, .. } = op
        {
            let incident =
                self.thread.incident(self.state.guard.term(), ATOMIC, self.step.location);
            self.thread.obstacles.push(incident);
        }
        match *op {
            Op::Skip => {}
            Op::Assign { to, ref value } => {
                let register = self.step.register(to);
                self.state.registers[register] =
                    self.expression(value, to, self.bits(register)?)?;
            }
            Op::Update { .. } | Op::CompareExchange { .. } => return Err(ATOMIC.into()),
            Op::Load { to, address, .. } => {
                let (register, address) = (self.step.register(to), self.value(address, 64)?);
                let bits = self.bits(register)?;
                let value = self.load(address, bits.div_ceil(8))?;
                self.state.registers[register] = self.world.terms.resize(value, bits, false);
            }
            Op::Store { address, value, bits, .. } => {
                let (address, value) = (self.value(address, 64)?, self.value(value, bits)?);
                let value = self.world.terms.resize(value, bits.next_multiple_of(8), false);
                self.store(address, value)?;
            }
            Op::Copy { to, from, bytes } => {
                let sources = self.range(from, bytes)?.into_iter();
                let values: Result<Vec<_>, _> = sources.map(|byte| self.load(byte, 1)).collect();
                for (address, value) in self.range(to, bytes)?.into_iter().zip(values?) {
                    self.store(address, value)?;
                }
            }
            Op::Fill { to, byte, bytes } => {
                let value = self.value(byte, 8)?;
                self.range(to, bytes)?.into_iter().try_for_each(|at| self.store(at, value))?;
            }
            Op::Fail(_) => self.fault(TRUE, "a failed assertion"),
            Op::Library { ref name, .. } => return Err(Obstacle(format!("a call of `{name}`"))),
            Op::Unsupported(ref what) => return Err(Obstacle(what.clone())),
            Op::Call { .. } => return Err("a call through a pointer".into()),
            Op::Allocate { .. } | Op::Free(_) => return Err("dynamic memory".into()),
            Op::Halt => return Err("ending the process".into()),
            _ => return Err("this statement".into()),
        }
        Ok(())
    }

    fn bits(&self, register: usize) -> Result<u32, Obstacle> {
        let bits = self.thread.flow.registers[register].bits;
        if (1..=64).contains(&bits) { Ok(bits) } else { Err(NOT_AN_INTEGER.into()) }
    }

    pub fn value(&mut self, value: Value, bits: u32) -> Result<Term, Obstacle> {
        let terms = &mut self.world.terms;
        let term = match value {
            _ if !(1..=64).contains(&bits) => return Err(NOT_AN_INTEGER.into()),
            Value::Register(register) => self.state.registers[self.step.register(register)],
            Value::Int(value) => terms.constant(value, bits),
            Value::Address(variable, offset) => {
                let local = matches!(self.world.program[variable].storage, Storage::Local(_));
                let start = terms.address(variable, local);
                terms.plus(start, offset.cast_unsigned())
            }
            Value::Function(_) => return Err("the address of a function".into()),
            Value::Any | Value::Foreign => return Err(NOT_AN_INTEGER.into()),
        };
        Ok(terms.resize(term, bits, false))
    }

    fn condition(&mut self, test: Condition) -> Result<Term, Obstacle> {
        let (left, right) = (self.value(test.left, test.bits)?, self.value(test.right, test.bits)?);
        Ok(self.world.terms.compare(test.comparison, left, right))
    }

    fn expression(&mut self, expr: &Expr, to: Register, bits: u32) -> Result<Term, Obstacle> {
        Ok(match *expr {
            Expr::Value(value) => self.value(value, bits)?,
            Expr::Binary { op, left, right, signed_overflow_undefined } => {
                let (left, right) = (self.value(left, bits)?, self.value(right, bits)?);
                self.check_arithmetic(op, left, right, signed_overflow_undefined);
                self.world.terms.binary(op, left, right)
            }
            Expr::Compare(condition) => {
                let holds = self.condition(condition)?;
                self.world.terms.resize(holds, bits, false)
            }
            Expr::Cast { value, from_bits, signed } => {
                let value = self.value(value, from_bits)?;
                if (from_bits, bits) == (8, 1) {
                    let one = self.world.terms.constant(1, 8);
                    let not_a_bool = self.world.terms.less(false, one, value);
                    self.misstep(not_a_bool);
                }
                self.world.terms.resize(value, bits, signed)
            }
            Expr::Offset { base, bytes, index } => {
                let mut parts = vec![(self.value(base, 64)?, 1)];
                if let Some(index) = index {
                    parts.push((self.subscript(index, to)?, index.scale));
                }
                self.world.terms.sum(&parts, bytes.cast_unsigned(), 64)
            }
            Expr::Opaque(_) => return Err(NOT_AN_INTEGER.into()),
        })
    }

    fn check_arithmetic(&mut self, op: BinaryOp, left: Term, right: Term, signed: bool) {
        use BinaryOp::*;
        let terms = &mut self.world.terms;
        let bits = terms.bits(left);
        let mut is = |term, value| {
            let value = terms.constant(value, bits);
            terms.equal(term, value)
        };
        let overflow = match op {
            UnsignedDiv | UnsignedRem | SignedDiv | SignedRem => {
                let (by_zero, extremes) =
                    (is(right, 0), [is(left, 1 << (bits - 1)), is(right, !0)]);
                let trap = terms.all(extremes);
                self.fault(by_zero, "a division by zero");
                if matches!(op, SignedDiv | SignedRem) { trap } else { FALSE }
            }
            ShiftLeft | SignedShiftRight | UnsignedShiftRight => {
                let most = terms.constant(u64::from(bits) - 1, bits);
                let too_far = terms.less(false, most, right);
                return self.fault(too_far, "a shift by more than the width");
            }
            Add | Sub | Mul if signed => terms.overflows(op, left, right),
            _ => FALSE,
        };
        self.misstep(overflow);
    }

    fn misstep(&mut self, condition: Term) {
        let when = self.world.terms.and(self.state.guard.term(), condition);
        self.thread.missteps.extend(Some(when).filter(|&when| when != FALSE));
    }

    fn subscript(&mut self, index: Index, result: Register) -> Result<Term, Obstacle> {
        let value = self.value(index.value, index.bits)?;
        let value = self.world.terms.resize(value, 64, true);
        // A length of 1 often stands for a flexible array.
        if let Some(length) = index.length.filter(|&length| length > 1) {
            let accessed = self.thread.flow.points[self.step.to].steps.iter().any(|next| {
                matches!(next.action, Action::Run(&(Op::Load { address, .. } | Op::Store { address, .. }))
                    if address == result.into() && next.frame == self.step.frame)
            });
            let last = self.world.terms.constant(length - u64::from(accessed), 64);
            let outside = self.world.terms.less(false, last, value);
            self.fault(outside, "a subscript outside its array");
        }
        Ok(value)
    }

    /// A certain fault ends the path. Any other goes on with some value, as the solver can
    /// discard it more cheaply than every later guard could carry it.
    fn fault(&mut self, condition: Term, what: &str) {
        let when = self.world.terms.and(self.state.guard.term(), condition);
        if when != FALSE {
            self.thread.faults.push(self.thread.incident(when, what, self.step.location));
        }
        if condition == TRUE {
            self.state.guard.require(&mut self.world.terms, FALSE);
        }
    }

    /// The address of each byte.
    fn range(&mut self, start: Value, bytes: Value) -> Result<Vec<Term>, Obstacle> {
        let (start, bytes) = (self.value(start, 64)?, self.value(bytes, 64)?);
        match self.world.terms.as_constant(bytes).filter(|&bytes| bytes <= MAX_COPIED_BYTES) {
            Some(bytes) => Ok((0..bytes).map(|at| self.world.terms.plus(start, at)).collect()),
            None => Err(Obstacle(format!(
                "a copy or fill that is not of a fixed {MAX_COPIED_BYTES} bytes or fewer"
            ))),
        }
    }

    /// The places that a pointer may lead to, each with its condition.
    fn places(&mut self, address: Term, bytes: u32, when: Term, depth: u32) -> Vec<(Term, Place)> {
        let terms = &mut self.world.terms;
        let place = Place::new(terms, address, bytes);
        let choice = terms.parts(address).0.into_iter().find_map(|(part, by)| match terms[part] {
            Node::Choice(condition, yes, no) if by == 1 => Some((part, condition, yes, no)),
            _ => None,
        });
        let undecided = place.variable.is_none() && depth < MAX_CHOICES;
        let Some((part, condition, yes, no)) = choice.filter(|_| undecided) else {
            return self.elements(place, when).unwrap_or_else(|| vec![(when, place)]);
        };
        let mut places = Vec::new();
        for (taken, base) in [(condition, yes), (terms.not(condition), no)] {
            let address = self.world.terms.sum(&[(address, 1), (part, !0), (base, 1)], 0, 64);
            let when = self.world.terms.and(when, taken);
            places.extend(self.places(address, bytes, when, depth + 1));
        }
        places
    }

    /// An unknown subscript of a short array is one case for each element. The solver then
    /// compares subscripts with numbers, which is much easier than with each other.
    fn elements(&mut self, place: Place, when: Term) -> Option<Vec<(Term, Place)>> {
        let (program, id, size) = (self.world.program, place.variable?, u64::from(place.bytes));
        let (count, start) =
            (program[id].bytes / size, self.value(Value::Address(id, 0), 64).ok()?);
        let terms = &mut self.world.terms;
        let offset = terms.subtract(place.address, start);
        let splits = is_array_of_scalars(program, program[id].shape?)
            && (1..=MAX_ELEMENTS).contains(&count)
            && terms.known(offset).is_none()
            && terms.is_multiple(offset, size);
        if !splits {
            return None;
        }
        let element = |index| {
            let address = terms.plus(start, index * size);
            let here = terms.equal(place.address, address);
            (terms.and(when, here), Place::new(terms, address, place.bytes))
        };
        let elements = Vec::from_iter((0..count).map(element).filter(|it| it.0 != FALSE));
        let inside = terms.any(elements.iter().map(|it| it.0));
        let outside = terms.unless(when, inside);
        Some(elements).filter(|it| !it.is_empty()).inspect(|_| self.fault(outside, OUTSIDE))
    }

    /// Checks the bounds of an access, and says which memory it goes to.
    fn locate(&mut self, place: Place, when: Term) -> Result<Area, Obstacle> {
        let (program, terms) = (self.world.program, &mut self.world.terms);
        let Some(id) = place.variable else {
            if terms.is_private(place.address) {
                return Err("a pointer into a local variable that cannot be followed".into());
            }
            let first_page = terms.constant(NULL_PAGE, 64);
            let null = terms.less(false, place.address, first_page);
            let null = terms.and(null, when);
            self.fault(null, "an access through a null pointer");
            return Ok(Area::Shared);
        };
        let variable = &program[id];
        let start = self.value(Value::Address(id, 0), 64)?;
        let terms = &mut self.world.terms;
        let offset = terms.subtract(place.address, start);
        // A variable that is only declared may not give its size.
        let size = if variable.bytes == 0 { truncate(!0, 32) } else { variable.bytes };
        let starts = terms.constant((size + 1).saturating_sub(place.bytes.into()), 64);
        let inside = terms.less(false, offset, starts);
        let outside = terms.unless(when, inside);
        self.fault(outside, OUTSIDE);
        match variable.storage {
            _ if size >> 32 != 0 => Err("a variable of 4 GiB or more".into()),
            Storage::Local(_) => Ok(Area::Private),
            Storage::Global if variable.constant => self.constant(id).map(Area::Constant),
            Storage::Global | Storage::External => Ok(Area::Shared),
            _ => Err("a variable of one thread or block".into()),
        }
    }

    fn constant(&mut self, id: VariableId) -> Result<Memory, Obstacle> {
        if let Some(&memory) = self.world.constants.get(&id) {
            return Ok(memory);
        }
        let mut memory = self.world.memories.add(Change::Zeroed);
        for &(offset, bits, value) in &self.world.program[id].initial {
            let value = self.value(value, bits.next_multiple_of(8))?;
            let address = self.value(Value::Address(id, offset.cast_signed()), 64)?;
            let place = Place::new(&self.world.terms, address, bits.div_ceil(8));
            memory = self.world.memories.add(Change::Store(memory, place, value));
        }
        self.world.constants.insert(id, memory);
        Ok(memory)
    }

    fn record(&mut self, when: Term, effect: Effect) {
        let when = self.world.terms.and(self.state.guard.term(), when);
        let (segment, location) = (self.thread.segment, self.step.location);
        self.thread.log.push(Entry { when, effect, segment, location });
    }

    fn load(&mut self, address: Term, bytes: u32) -> Result<Term, Obstacle> {
        let mut cases = Vec::new();
        for (when, place) in self.places(address, bytes, TRUE, 0) {
            let area = self.locate(place, when)?;
            let memory = match area {
                Area::Shared => self.state.shared,
                Area::Private => self.state.private,
                Area::Constant(memory) => memory,
            };
            let value = self.world.read(memory, place);
            if area == Area::Shared {
                self.record(when, Effect::Read(place, value));
            }
            cases.push((when, value));
        }
        self.world.terms.cases(cases).ok_or("this access".into())
    }

    fn store(&mut self, address: Term, value: Term) -> Result<(), Obstacle> {
        for (when, place) in self.places(address, self.world.terms.bits(value) / 8, TRUE, 0) {
            let memory = match self.locate(place, when)? {
                Area::Shared if self.world.terms.is_private(value) => {
                    return Err("sharing the address of a local variable".into());
                }
                Area::Shared => {
                    self.record(when, Effect::Write(place, value));
                    &mut self.state.shared
                }
                Area::Private => &mut self.state.private,
                Area::Constant(_) => {
                    self.fault(when, "a store to a constant");
                    continue;
                }
            };
            let stored = self.world.memories.add(Change::Store(*memory, place, value));
            *memory = match when {
                TRUE => stored,
                _ => self.world.memories.add(Change::Choice(when, stored, *memory)),
            };
        }
        Ok(())
    }
}

fn is_array_of_scalars(program: &Program, shape: ShapeId) -> bool {
    let element = |&shape: &ShapeId| match program[shape] {
        Shape::Array { element, .. } => Some(element),
        _ => None,
    };
    let innermost =
        std::iter::successors(element(&shape), element).take(MAX_ELEMENTS as usize).last();
    innermost.is_some_and(|it| matches!(program[it], Shape::Integer { .. } | Shape::Pointer(_)))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Area {
    Shared,
    Private,
    Constant(Memory),
}
