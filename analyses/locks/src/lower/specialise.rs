//! Conditional constant propagation for one thread, which also keeps its stack in registers.
//!
//! A stack slot must be a register for a spin to be seen as idle. If the stack is indexed by a
//! variable, or its address is stored in memory, it stays in memory instead.

use std::collections::{BTreeSet, HashMap};

use warplab_models::program::{Access, Barrier, Op, Operand};
use warplab_ptx::{BarrierOp, Comparison, ScalarOp, Type};

use super::flatten::Input;
use super::memory::{LOCAL, PARAM, SHARED, WINDOW_BITS};
use super::{Flat, Layout, Line, Step, WARP_BARRIER, ZERO, compute, joined, unmodelled};
use crate::launch::{Seat, WARP};

#[derive(Clone, Copy, PartialEq)]
enum Value {
    Known(i64),
    Varies { may_be_local: bool },
}

fn is_in(window: i64, address: i64) -> bool {
    address >> WINDOW_BITS == window >> WINDOW_BITS
}

impl Value {
    const ANY: Value = Value::Varies { may_be_local: false };

    fn may_be_local(self) -> bool {
        match self {
            Value::Known(address) => is_in(LOCAL, address),
            Value::Varies { may_be_local } => may_be_local,
        }
    }

    fn join(self, other: Value) -> Value {
        let may_be_local = self.may_be_local() || other.may_be_local();
        if self == other { self } else { Value::Varies { may_be_local } }
    }
}

/// Registers past its end are zero.
#[derive(Clone, Default)]
struct State(Vec<Value>);

impl State {
    fn get(&self, operand: Operand) -> Value {
        match operand {
            Operand::Register(register) => self.0.get(register).copied().unwrap_or(Value::Known(0)),
            Operand::Constant(constant) => Value::Known(constant),
        }
    }

    fn set(&mut self, register: usize, value: Value) {
        self.0.resize(self.0.len().max(register + 1), Value::Known(0));
        self.0[register] = value;
    }

    /// Says whether that changed it.
    fn absorb(&mut self, other: &State) -> bool {
        let mut changed = false;
        for register in 0..self.0.len().max(other.0.len()) {
            let [old, new] = [&*self, other].map(|state| state.get(Operand::Register(register)));
            changed |= old.join(new) != old;
            self.set(register, old.join(new));
        }
        changed
    }
}

struct Specialiser<'a> {
    flat: &'a Flat,
    seat: &'a Seat,
    has_stack: bool,
    needs_stack: bool,
    /// The register for each aligned 32 bits. The first past the code's own is scratch.
    slots: HashMap<i64, usize>,
    /// What each instruction became, when it was last reached.
    output: Vec<Vec<Line>>,
}

/// The thread's code, and whether its local variables are in memory.
pub fn specialise(flat: &Flat, layout: &Layout, seat: &Seat) -> (Vec<Line>, bool) {
    let mut start = State::default();
    for (input, &register) in &flat.inputs {
        let value = match input {
            Input::Special(name) => seat.special(name).map_or(0, i64::from),
            Input::Address(variable) => match layout.address(*variable, seat) {
                address if is_in(SHARED, address) => address - SHARED,
                address => address,
            },
        };
        start.set(register, Value::Known(value));
    }
    let run = |has_stack: bool| {
        let (slots, output) = (HashMap::new(), vec![Vec::new(); flat.code.len()]);
        let mut specialiser =
            Specialiser { flat, seat, has_stack, needs_stack: false, slots, output };
        specialiser.propagate(start.clone());
        (has_stack || !specialiser.needs_stack).then(|| (joined(specialiser.output), has_stack))
    };
    run(false).or_else(|| run(true)).unwrap_or_default()
}

impl Specialiser<'_> {
    fn propagate(&mut self, start: State) {
        let code = &self.flat.code;
        let target =
            |line: &Line| if let Step::Do(Op::Jump(to)) = line.step { Some(to) } else { None };
        let heads: BTreeSet<usize> = code.iter().filter_map(target).collect();
        let (mut entries, mut pending) = (HashMap::from([(0, start)]), BTreeSet::from([0]));
        while let Some(head) = pending.pop_first() {
            let mut state = entries[&head].clone();
            let mut enter = |index: usize, state: &State| {
                if entries.get_mut(&index).is_none_or(|entry| entry.absorb(state)) {
                    entries.entry(index).or_insert_with(|| state.clone());
                    pending.insert(index);
                }
            };
            for (index, line) in code.iter().enumerate().skip(head) {
                if index > head && heads.contains(&index) {
                    enter(index, &state);
                    break;
                }
                self.output[index] = self.execute(line, &mut state);
                let Some(last) = self.output[index].last() else { continue };
                target(last).into_iter().for_each(|target| enter(target, &state));
                if last.guard.is_none()
                    && matches!(last.step, Step::Do(Op::Jump(_)) | Step::Stop(_))
                {
                    break;
                }
            }
        }
    }

    fn execute(&mut self, line: &Line, state: &mut State) -> Vec<Line> {
        let guard =
            match line.guard.map(|guard| (guard, state.get(Operand::Register(guard.register)))) {
                Some((guard, Value::Known(value))) if (value != 0) == guard.negated => {
                    return Vec::new();
                }
                Some((guard, Value::Varies { .. })) => Some(guard),
                _ => None,
            };
        let mut steps = self.expand(&line.step, state);
        for step in &mut steps {
            for operand in step.operands_mut() {
                if let Value::Known(known) = state.get(*operand) {
                    *operand = Operand::Constant(known);
                }
            }
            let Some(to) = step.destination() else { continue };
            let value = fold(step, state);
            let old = state.get(Operand::Register(to));
            state.set(to, if guard.is_some() { old.join(value) } else { value });
        }
        steps.into_iter().map(|step| Line { guard, step, origin: line.origin }).collect()
    }

    fn expand(&mut self, step: &Step, state: &State) -> Vec<Step> {
        if let Some(access) = step.access() {
            if let Value::Known(base) = state.get(access.base)
                && let address = base.wrapping_add(access.offset)
                && (is_in(PARAM, address) || is_in(LOCAL, address) && !self.has_stack)
            {
                return self.in_registers(step, access, address);
            }
            let mut step = step.clone();
            self.needs_stack |=
                step.operands_mut().iter().any(|operand| state.get(**operand).may_be_local());
        }
        let constant = Operand::Constant;
        match *step {
            Step::IsLocal { to, address }
                if state.get(address) == Value::ANY && !self.has_stack =>
            {
                vec![compute(ScalarOp::Mov, Type::Pred, to, ZERO, ZERO)]
            }
            Step::IsLocal { to, address } => {
                let (window, local) = (self.flat.registers, constant(LOCAL >> WINDOW_BITS));
                vec![
                    compute(ScalarOp::Shr, Type::U64, window, address, constant(WINDOW_BITS)),
                    compute(
                        ScalarOp::Setp(Comparison::Eq),
                        Type::U64,
                        to,
                        Operand::Register(window),
                        local,
                    ),
                ]
            }
            Step::WarpBarrier(mask) => vec![self.warp_barrier(state.get(mask))],
            _ => vec![step.clone()],
        }
    }

    fn warp_barrier(&self, mask: Value) -> Step {
        let seat = self.seat;
        match mask {
            Value::Known(mask) if mask as u32 & seat.lanes == 1 << (seat.thread % WARP) => {
                Step::Nothing
            }
            Value::Known(mask)
                if mask as u32 & seat.lanes == seat.lanes && seat.block.count() <= WARP =>
            {
                let id = Operand::Constant(WARP_BARRIER);
                Step::Do(Op::Barrier(Barrier {
                    op: BarrierOp::Sync,
                    instance: None,
                    id,
                    quorum: None,
                }))
            }
            _ => {
                unmodelled("`__syncwarp` is modelled only for all the threads of a CTA of one warp")
            }
        }
    }

    fn slot(&mut self, address: i64) -> usize {
        let next = self.flat.registers + 1 + self.slots.len();
        *self.slots.entry(address & !3).or_insert(next)
    }

    fn in_registers(&mut self, step: &Step, access: &Access, address: i64) -> Vec<Step> {
        use {Operand::Constant, Operand::Register, ScalarOp::*, Type::*};
        let (ty, low, high) = (access.ty, self.slot(address), self.slot(address + 4));
        // Each slot has its own, so that a vague value in one does not seem to reach the others.
        let (scratch, shift) = (self.slot(!address), Constant(address % 4 * 8));
        let mask = (1_i64 << ty.bits().min(32)) - 1;
        match (step, ty.bits()) {
            _ if address % i64::from(ty.bytes()) != 0 => {
                vec![unmodelled("this access is misaligned")]
            }
            (&Step::Do(Op::Load { to, .. }), 64) => vec![
                compute(Shl, B64, scratch, Register(high), Constant(32)),
                compute(Or, B64, to, Register(scratch), Register(low)),
            ],
            (&Step::Do(Op::Load { to, .. }), _) => vec![
                compute(Shr, B32, scratch, Register(low), shift),
                compute(Mov, ty, to, Register(scratch), ZERO),
            ],
            (&Step::Do(Op::Store { value, .. }), 64) => {
                vec![
                    compute(Mov, B32, low, value, ZERO),
                    compute(Shr, B64, high, value, Constant(32)),
                ]
            }
            (&Step::Do(Op::Store { value, .. }), 32) => vec![compute(Mov, B32, low, value, ZERO)],
            (&Step::Do(Op::Store { value, .. }), _) => vec![
                compute(And, B32, scratch, value, Constant(mask)),
                compute(Shl, B32, scratch, Register(scratch), shift),
                compute(And, B32, low, Register(low), Constant(!(mask << (address % 4 * 8)))),
                compute(Or, B32, low, Register(low), Register(scratch)),
            ],
            _ => vec![unmodelled("an atomic on a local variable is undefined")],
        }
    }
}

/// The value of a step's result. A computation of a constant becomes a move.
fn fold(step: &mut Step, state: &State) -> Value {
    let Step::Do(Op::Compute { op, ty, to, operands }) = *step else { return Value::ANY };
    match operands.map(|operand| state.get(operand)) {
        [Value::Known(a), Value::Known(b), Value::Known(c)] => {
            let result = op.apply(ty, [a, b, c]);
            *step = compute(ScalarOp::Mov, Type::B64, to, Operand::Constant(result), ZERO);
            Value::Known(result)
        }
        values => Value::Varies {
            may_be_local: op.result_type(ty).bits() == 64
                && values.into_iter().any(Value::may_be_local),
        },
    }
}
