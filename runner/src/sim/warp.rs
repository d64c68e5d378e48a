//! Thirty-two threads that issue each instruction together while they are at the same one.

use rand::RngExt;
use warplab_ptx::{ScalarOp, Space, Special, Type};

use super::grid::Shared;
use super::memory::{self, GARBAGE, SHARED_WINDOW};
use super::ordering::{Claims, Effect, Owner, Pending, Queue};
use super::program::{Action, Code, MemoryAccess, Value};
use super::{Fault, Trap};

pub const LANES: usize = 32;
/// A thread with this many operations pending issues no more.
const QUEUE_DEPTH: usize = 8;

/// A set of lanes.
pub type Mask = u32;

pub fn lanes(mut mask: Mask) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(lane)
    })
}

/// Lanes that are at one instruction.
#[derive(Clone, Copy, Debug)]
struct Group {
    at: usize,
    lanes: Mask,
}

#[derive(Debug)]
pub struct Warp {
    pub cta: u32,
    /// Of lane 0, within the CTA.
    first_thread: u32,
    /// In the order of their instructions, so that running the first brings lanes together again.
    running: Vec<Group>,
    /// Each with its barrier.
    waiting: Vec<(u8, Group)>,
    registers: Vec<[i64; LANES]>,
    /// For each register, the lanes in which a load has yet to fill it.
    loading: Vec<Mask>,
    queues: Vec<Queue>,
    /// The lanes with something in their queues.
    busy: Mask,
}

impl Warp {
    pub fn new(cta: u32, first_thread: u32, threads: u32, registers: usize) -> Warp {
        Warp {
            cta,
            first_thread,
            running: vec![Group { at: 0, lanes: Mask::MAX >> (LANES as u32 - threads) }],
            waiting: Vec::new(),
            registers: vec![[i64::from_le_bytes([GARBAGE; 8]); LANES]; registers],
            loading: vec![0; registers],
            queues: vec![Queue::default(); LANES],
            busy: 0,
        }
    }

    pub fn is_running(&self) -> bool {
        !self.running.is_empty()
    }

    pub fn is_done(&self) -> bool {
        self.running.is_empty() && self.waiting.is_empty() && self.busy == 0
    }

    pub fn barriers(&self) -> impl Iterator<Item = u8> {
        self.waiting.iter().map(|&(barrier, _)| barrier)
    }

    pub fn release(&mut self) {
        for (_, Group { at, lanes }) in std::mem::take(&mut self.waiting) {
            self.resume(at, lanes);
        }
    }

    fn resume(&mut self, at: usize, lanes: Mask) {
        match self.running.binary_search_by_key(&at, |group| group.at) {
            _ if lanes == 0 => {}
            Ok(index) => self.running[index].lanes |= lanes,
            Err(index) => self.running.insert(index, Group { at, lanes }),
        }
    }

    /// Gives each lane in `served` the chance to finish one pending operation.
    pub fn serve(
        &mut self,
        served: Mask,
        grid: &mut Shared,
        shared: &mut [u8],
        claims: &mut Claims,
    ) {
        for lane in lanes(self.busy & served) {
            let thread = self.cta * grid.block + self.first_thread + lane as u32;
            let (queue, owner) = (&mut self.queues[lane], Owner { cta: self.cta, thread });
            let choice = grid.random.random_range(0..queue.pending.len());
            let mut take = |index: usize| queue.take(index, owner, claims, grid.fault);
            let Some(operation) = take(choice).or_else(|| take(0)) else { continue };
            if queue.pending.is_empty() {
                self.busy &= !(1 << lane);
            }
            grid.in_flight -= 1;
            // Addresses were checked at issue, so only a fence has no cell.
            let Ok(cell) = grid.memory.cell(shared, operation.address, operation.ty) else {
                continue;
            };
            let (old, [b, c]) = (operation.ty.wrap(memory::read(cell)), operation.operands);
            match operation.effect {
                Effect::Store => memory::write(cell, b),
                Effect::Atomic(op) => memory::write(cell, op.apply(operation.ty, old, b, c)),
                Effect::Load | Effect::Fence => {}
            }
            if let Some(to) = operation.to {
                self.registers[to as usize][lane] = old;
                self.loading[to as usize] &= !(1 << lane);
            }
        }
    }

    /// Issues one instruction, and says whether it could.
    pub fn issue(&mut self, grid: &mut Shared, shared: &mut [u8]) -> Result<bool, Trap> {
        let index = match self.running.len() {
            0 => return Ok(false),
            // Lanes that have run ahead must make progress too: others may be waiting for them.
            count if count > 1 && grid.random.random_ratio(1, 8) => {
                grid.random.random_range(0..count)
            }
            _ => 0,
        };
        let group = self.running[index];
        let code = &grid.program.code[group.at];
        if self.must_wait(code, group.lanes) {
            return Ok(false);
        }
        self.running.remove(index);
        let active = code.guard.map_or(group.lanes, |(predicate, negated)| {
            let holds = |lane: &usize| (self.registers[predicate][*lane] & 1 == 1) != negated;
            lanes(group.lanes).filter(holds).fold(0, |mask, lane| mask | 1 << lane)
        });
        let (next, mut staying) = (group.at + 1, group.lanes);
        match code.action {
            _ if active == 0 => {}
            Action::Scalar { op, ty, to, operands } => {
                self.compute(op, ty, to, operands, active, grid)
            }
            Action::Parameter { index, ty, to } => {
                let value = ty.wrap(grid.arguments[index] as i64);
                lanes(active).for_each(|lane| self.registers[to][lane] = value);
            }
            Action::Access(ref access) => self.access(code, access, active, grid, shared)?,
            Action::Fence(..) if grid.fault == Some(Fault::Fence) => {}
            Action::Fence(ordering, scope) => {
                let (effect, ty, strength) = (Effect::Fence, Type::B8, Some((ordering, scope)));
                let fence = Pending {
                    effect,
                    ty,
                    strength,
                    address: 0,
                    operands: [0; 2],
                    to: None,
                    passed: false,
                };
                lanes(active).for_each(|lane| self.enqueue(lane, fence, grid));
            }
            Action::Branch(target) => {
                self.resume(target, active);
                staying &= !active;
            }
            Action::Barrier(barrier) => {
                self.waiting.push((barrier, Group { at: next, lanes: active }));
                staying &= !active;
            }
            Action::Exit => staying &= !active,
            Action::Trap => return Err(Trap::Executed),
        }
        self.resume(next, staying);
        Ok(true)
    }

    fn must_wait(&self, code: &Code, group: Mask) -> bool {
        let is_full = |lane: usize| self.queues[lane].pending.len() == QUEUE_DEPTH;
        code.needs.iter().any(|&register| self.loading[register] & group != 0)
            || match code.action {
                Action::Access(_) | Action::Fence(..) => lanes(self.busy & group).any(is_full),
                Action::Barrier(_) => self.busy & group != 0,
                _ => false,
            }
    }

    fn values(&self, value: Value, grid: &Shared) -> [i64; LANES] {
        let counting = |first: u32| std::array::from_fn(|lane| i64::from(first) + lane as i64);
        match value {
            Value::Register(index) => self.registers[index],
            Value::Constant(constant) => [constant; LANES],
            Value::Special(Special::Thread) => counting(self.first_thread),
            Value::Special(Special::Lane) => counting(0),
            Value::Special(Special::ThreadCount) => [grid.block.into(); LANES],
            Value::Special(Special::Cta) => [self.cta.into(); LANES],
            Value::Special(Special::CtaCount) => [grid.ctas.into(); LANES],
        }
    }

    fn compute(
        &mut self,
        op: ScalarOp,
        ty: Type,
        to: usize,
        operands: [Value; 3],
        active: Mask,
        grid: &Shared,
    ) {
        let [a, b, c] = operands.map(|value| self.values(value, grid));
        let window = match op {
            ScalarOp::ToGeneric(Space::Shared) => SHARED_WINDOW as i64,
            ScalarOp::FromGeneric(Space::Shared) => -(SHARED_WINDOW as i64),
            _ => 0,
        };
        // Neighbouring lanes mostly compute the same.
        let mut last: Option<([i64; 3], i64)> = None;
        for lane in lanes(active) {
            let operands = [a[lane], b[lane], c[lane]];
            let known = last.filter(|(before, _)| *before == operands);
            let result = known
                .map_or_else(|| op.apply(ty, operands).wrapping_add(window), |(_, result)| result);
            (self.registers[to][lane], last) = (result, Some((operands, result)));
        }
    }

    fn access(
        &mut self,
        code: &Code,
        access: &MemoryAccess,
        active: Mask,
        grid: &mut Shared,
        shared: &mut [u8],
    ) -> Result<(), Trap> {
        let MemoryAccess { effect, ty, strength, space, base, offset, operands: [b, c, _], to } =
            *access;
        let [base, b, c] = [base, b, c].map(|value| self.values(value, grid));
        for lane in lanes(active) {
            let window = if space == Some(Space::Shared) { SHARED_WINDOW } else { 0 };
            let address = (base[lane].wrapping_add(offset) as u64).wrapping_add(window);
            let thread = self.first_thread + lane as u32;
            let checked = grid.memory.cell(shared, address, ty).and_then(|_| match space {
                Some(space) if (space == Space::Shared) != memory::is_shared(address) => {
                    Err("is in another state space")
                }
                _ => Ok(()),
            });
            if let Err(cause) = checked {
                let (instruction, cta) = (code.source.to_string(), self.cta);
                return Err(Trap::BadAddress { instruction, cta, thread, address, cause });
            }
            if let Some(trace) = grid.trace.as_deref_mut() {
                trace.push(super::Issued {
                    tag: code.tag,
                    cta: self.cta,
                    thread,
                    address,
                    effect,
                    time: grid.time,
                });
            }
            let (operands, to) = ([b[lane], c[lane]], to.map(|to| to as u32));
            self.enqueue(
                lane,
                Pending { effect, ty, strength, address, operands, to, passed: false },
                grid,
            );
        }
        to.into_iter().for_each(|to| self.loading[to] |= active);
        Ok(())
    }

    fn enqueue(&mut self, lane: usize, operation: Pending, grid: &mut Shared) {
        self.queues[lane].pending.push(operation);
        self.busy |= 1 << lane;
        grid.in_flight += 1;
    }
}
