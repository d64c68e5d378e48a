//! Runs one thread's code on numbers, from one event to the next.

use warplab_models::program::{Access, Op, Operand};

use crate::lower::{Line, Step};

/// How many instructions a machine runs before it gives up.
const FUEL: u64 = 1 << 23;

/// A number, or the index of the line from which it is unknown.
pub type Value = Result<i64, usize>;

pub enum Pause<'a> {
    /// At an access, fence or barrier, which the caller must perform.
    Event(usize, &'a Op),
    Stop(usize),
    End,
    /// The way on depends on the unknown result of this line.
    Unknown(usize),
    /// It has been in this state before, since the last call of [`Machine::progress`].
    Repeats,
    Tired,
}

pub struct Machine<'a> {
    code: &'a [Line],
    next: usize,
    registers: Vec<Value>,
    steps: u64,
    /// Backward jumps, and the state after the last whose number was a power of two.
    laps: u64,
    landmark: Option<(usize, Vec<Value>)>,
}

impl<'a> Machine<'a> {
    pub fn new(code: &'a [Line], registers: usize) -> Machine<'a> {
        Machine {
            code,
            next: 0,
            registers: vec![Ok(0); registers],
            steps: 0,
            laps: 0,
            landmark: None,
        }
    }

    pub fn get(&self, operand: Operand) -> Value {
        match operand {
            Operand::Register(register) => self.registers[register],
            Operand::Constant(constant) => Ok(constant),
        }
    }

    pub fn address(&self, access: &Access) -> Value {
        Ok(self.get(access.base)?.wrapping_add(access.offset))
    }

    /// What a store or an atomic leaves where `old` was. A load leaves `old`.
    pub fn written(&self, op: &Op, old: i64) -> Value {
        Ok(match *op {
            Op::Store { ref access, value } => access.ty.wrap(self.get(value)?),
            Op::Atomic { ref access, op, operands: [b, c], .. } => {
                op.apply(access.ty, old, self.get(b)?, self.get(c)?)
            }
            _ => old,
        })
    }

    /// Gives a load or an atomic its result.
    pub fn receive(&mut self, op: &Op, value: Value) {
        if let Op::Load { ref access, to } | Op::Atomic { ref access, to: Some(to), .. } = *op {
            self.registers[to] = value.map(|value| access.ty.wrap(value));
        }
    }

    /// Memory has changed, so earlier states are no longer like later ones.
    pub fn progress(&mut self) {
        (self.laps, self.landmark) = (0, None);
    }

    pub fn advance(&mut self) -> Pause<'a> {
        while let Some(line) = self.code.get(self.next) {
            let index = self.next;
            (self.next, self.steps) = (index + 1, self.steps + 1);
            match line.guard.map(|guard| (self.registers[guard.register], guard.negated)) {
                _ if self.steps > FUEL => return Pause::Tired,
                Some((Err(source), _)) => return Pause::Unknown(source),
                Some((Ok(value), negated)) if (value != 0) == negated => continue,
                _ => {}
            }
            match line.step {
                Step::Do(Op::Compute { op, ty, to, operands: [a, b, c] }) => {
                    self.registers[to] = match [a, b, c].map(|operand| self.get(operand)) {
                        [Ok(a), Ok(b), Ok(c)] => Ok(op.apply(ty, [a, b, c])),
                        [a, b, c] => a.and(b).and(c),
                    };
                }
                Step::Unknown { to, .. } => self.registers[to] = Err(index),
                Step::Do(Op::Jump(target)) => {
                    self.next = target;
                    if target <= index && self.has_been_here() {
                        return Pause::Repeats;
                    }
                }
                Step::Do(ref op) => return Pause::Event(index, op),
                _ => return Pause::Stop(index),
            }
        }
        Pause::End
    }

    /// Brent's way to find a cycle.
    fn has_been_here(&mut self) -> bool {
        let is_now = |(next, registers): &(usize, Vec<Value>)| {
            *next == self.next && *registers == self.registers
        };
        if self.landmark.as_ref().is_some_and(is_now) {
            return true;
        }
        self.laps += 1;
        if self.laps.is_power_of_two() {
            self.landmark = Some((self.next, self.registers.clone()));
        }
        false
    }
}
