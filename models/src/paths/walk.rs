//! Runs a thread symbolically, forking wherever a read value decides what happens next.

use warplab_ptx::{AtomicOp, ScalarOp, Type};

use super::domains::Domains;
use super::loops::{History, Unrolling};
use super::symbolic::{FALSE, Function, TRUE};
use super::{Dependencies, End, Kind, Path, Paths, Step, Terms, Value, liveness};
use crate::bits::{Events, MAX_EVENTS, Row};
use crate::options::{Clock, Gap};
use crate::program::{Access, Barrier, Instruction, Op, Operand, Program, Thread};

pub(super) const MAX_PATHS: usize = 20_000;
const MAX_INSTRUCTIONS: usize = 1_000_000;
/// On a program's threads together. It bounds the depth to which values are evaluated.
const MAX_COMPUTATIONS: usize = 4096;
/// How many targets an access may have when nothing is known of its address.
const MAX_TARGETS: usize = 256;

#[derive(Clone, Default)]
pub(super) struct State {
    pub path: Path,
    pub next: usize,
    /// For each register, the reads that it was computed from, even if they cancel out.
    taints: Vec<Events>,
    pub control: Events,
    /// Addresses and barrier operands that this path has settled.
    settled: Vec<(Value, i64)>,
    pub history: History,
    /// Set in a fork that starts in the middle of an instruction.
    resumes: bool,
    instructions: usize,
    computations: usize,
}

pub(super) struct Walker<'a> {
    pub program: &'a Program,
    pub thread: usize,
    pub terms: &'a mut Terms,
    pub unrolling: &'a Unrolling,
    pub checkpoints: &'a [Option<Vec<usize>>],
    pub done: Vec<Path>,
    pub pending: Vec<State>,
    domains: &'a Domains,
    used_domains: bool,
    /// While domains are being found, a path goes on past an access that has no target yet.
    surveying: bool,
}

/// The paths, and whether they depend on `domains`.
pub(super) fn all_threads(
    program: &Program,
    unrolling: &Unrolling,
    clock: &Clock,
    domains: &Domains,
    surveying: bool,
) -> Result<(Paths, bool), Gap> {
    let (mut terms, mut used_domains) = (Terms::default(), false);
    let mut threads = Vec::with_capacity(program.threads.len());
    for (index, thread) in program.threads.iter().enumerate() {
        let checkpoints = liveness::checkpoints(thread);
        let walker = Walker::new(program, index, &mut terms, unrolling, &checkpoints, domains);
        let (mut walker, mut next) = (Walker { surveying, ..walker }, Some(State::new(thread)));
        while let Some(mut state) = next {
            if let Err(Some(end)) = walker.run(&mut state) {
                walker.done.push(Path { end, ..state.path });
            }
            if walker.done.len() + walker.pending.len() > MAX_PATHS {
                return Err(Gap::TooLarge { what: "paths through a thread", limit: MAX_PATHS });
            }
            clock.tick()?;
            next = walker.pending.pop();
        }
        used_domains |= walker.used_domains;
        threads.push(walker.done);
    }
    Ok((Paths { terms, threads }, used_domains))
}

/// `Err` stops the path: with its end, or with none if it is to be dropped.
pub(super) type Going<T = ()> = Result<T, Option<End>>;

fn too_large<T>(what: &'static str, limit: usize) -> Going<T> {
    Err(Some(End::Cut(Gap::TooLarge { what, limit })))
}

impl State {
    pub fn new(thread: &Thread) -> State {
        let mut first =
            State { taints: vec![Events::NONE; thread.registers.len()], ..State::default() };
        first.path.registers = thread.registers.iter().copied().map(Value::Known).collect();
        first.path.steps.reserve(thread.code.len().min(MAX_EVENTS));
        first
    }

    fn operand(&self, operand: Operand) -> (Value, Events) {
        match operand {
            Operand::Register(register) => (self.path.registers[register], self.taints[register]),
            Operand::Constant(constant) => (Value::Known(constant), Events::NONE),
        }
    }

    fn assign(&mut self, register: usize, value: Value, taint: Events) {
        (self.path.registers[register], self.taints[register]) = (value, taint);
    }

    /// Whether `test` is not zero, if this path has decided that.
    pub fn truth(&self, terms: &Terms, test: Value) -> Option<bool> {
        let (test, same) = terms.without_negations(test);
        match test {
            Value::Known(known) => Some((known != 0) == same),
            _ => (self.path.constraints.iter())
                .find_map(|&(known, holds)| (known == test).then_some(holds == same)),
        }
    }
}

impl Path {
    pub(super) fn require(&mut self, terms: &Terms, test: Value, holds: bool) {
        let (test, same) = terms.without_negations(test);
        self.constraints.push((test, holds == same));
    }
}

impl<'a> Walker<'a> {
    pub fn new(
        program: &'a Program,
        thread: usize,
        terms: &'a mut Terms,
        unrolling: &'a Unrolling,
        checkpoints: &'a [Option<Vec<usize>>],
        domains: &'a Domains,
    ) -> Walker<'a> {
        let (done, pending, used_domains, surveying) = Default::default();
        Walker {
            program,
            thread,
            terms,
            unrolling,
            checkpoints,
            done,
            pending,
            domains,
            used_domains,
            surveying,
        }
    }

    fn run(&mut self, state: &mut State) -> Going {
        loop {
            self.step(state)?;
        }
    }

    /// Runs one instruction.
    #[inline]
    pub fn step(&mut self, state: &mut State) -> Going {
        let code = &self.program.threads[self.thread].code;
        let instruction = code.get(state.next).ok_or(Some(End::Finished))?;
        if !std::mem::take(&mut state.resumes) {
            self.arrive(state)?;
        }
        state.instructions += 1;
        let threads = self.program.threads.len();
        if state.path.steps.len() + 2 > MAX_EVENTS {
            return too_large("events", MAX_EVENTS);
        } else if state.instructions > MAX_INSTRUCTIONS {
            return too_large("instructions run by a thread", MAX_INSTRUCTIONS);
        } else if state.computations * threads > MAX_COMPUTATIONS {
            return too_large("computations on a thread's read values", MAX_COMPUTATIONS / threads);
        }
        state.next = self.execute(state, instruction)?;
        Ok(())
    }

    /// Leaves a copy of `state` for later, to run the current instruction again once `test` is so.
    fn fork(&mut self, state: &State, test: Value, holds: bool) -> &mut State {
        let mut other = State { resumes: true, ..state.clone() };
        other.path.require(self.terms, test, holds);
        self.pending.push_mut(other)
    }

    fn decide(&mut self, state: &mut State, test: Value) -> bool {
        state.truth(self.terms, test).unwrap_or_else(|| {
            self.fork(state, test, false);
            state.path.require(self.terms, test, true);
            true
        })
    }

    /// Returns the index of the next instruction.
    fn execute(&mut self, state: &mut State, instruction: &Instruction) -> Going<usize> {
        let (index, mut guard_taint) = (state.next, Events::NONE);
        if let Some(guard) = instruction.guard {
            let test;
            (test, guard_taint) = state.operand(Operand::Register(guard.register));
            match instruction.op {
                Op::Jump(target) => {
                    state.control |= guard_taint;
                    state.history.has_counted |= matches!(test, Value::Known(_));
                    if target == index + 1 {
                        return Ok(target);
                    }
                }
                // A selection between the old and the new value, which depends on both.
                Op::Compute { to, .. } => {
                    let (old, old_taint) = state.operand(Operand::Register(to));
                    self.perform(state, &instruction.op, guard_taint | old_taint)?;
                    let new = state.path.registers[to];
                    let known =
                        state.truth(self.terms, test).map(|holds| Value::Known(i64::from(!holds)));
                    let is_zero = known.unwrap_or_else(|| self.terms.not(test));
                    let choice =
                        if guard.negated { [new, old, is_zero] } else { [old, new, is_zero] };
                    state.path.registers[to] =
                        self.terms.apply(Function::Scalar(ScalarOp::Selp), Type::B64, choice);
                    return Ok(index + 1);
                }
                _ => {}
            }
            if self.decide(state, test) == guard.negated {
                return Ok(index + 1);
            }
        }
        if let Op::Jump(target) = instruction.op {
            state.history.jumped_back = (target <= index).then_some(index);
            state.history.last_back_jump =
                state.history.jumped_back.unwrap_or(state.history.last_back_jump);
            return Ok(target);
        }
        self.perform(state, &instruction.op, guard_taint)?;
        Ok(index + 1)
    }

    fn perform(&mut self, state: &mut State, op: &Op, guard: Events) -> Going {
        match *op {
            Op::Compute { op, ty, to, operands } => {
                let [a, b, c] = operands.map(|operand| state.operand(operand));
                let value = self.terms.apply(Function::Scalar(op), ty, [a.0, b.0, c.0]);
                state.computations += usize::from(matches!(value, Value::Term(_)));
                state.assign(to, value, a.1 | b.1 | c.1 | guard);
            }
            Op::Load { ref access, to } => {
                let Some(step) = self.access(state, access, guard)? else { return Ok(()) };
                let (value, taint) = self.read(state, step);
                state.assign(to, value, taint);
            }
            Op::Store { ref access, value } => {
                let Some(mut step) = self.access(state, access, guard)? else { return Ok(()) };
                (step.value, step.depends.data) = state.operand(value);
                state.path.steps.push(step);
            }
            Op::Atomic { ref access, op, to, operands } => {
                let Some(mut step) = self.access(state, access, guard)? else { return Ok(()) };
                step.atomic = true;
                let [b, c] = operands.map(|operand| state.operand(operand));
                let (old, taint) = self.read(state, step.clone());
                step.value = self.terms.apply(Function::Atomic(op), access.ty, [old, b.0, c.0]);
                step.depends.data =
                    b.1 | c.1 | if op == AtomicOp::Exch { Events::NONE } else { taint };
                state.path.steps.push(step);
                to.into_iter().for_each(|to| state.assign(to, old, taint));
            }
            Op::Fence(_) => state.path.steps.push(step(state, Kind::Fence, guard)),
            Op::Barrier(ref barrier) => self.barrier(state, barrier, guard)?,
            Op::Choose { to } => {
                state.assign(to, FALSE, guard);
                let other = self.pending.push_mut(State { next: state.next + 1, ..state.clone() });
                other.assign(to, TRUE, guard);
            }
            Op::Assume(operand) => {
                let (test, _) = state.operand(operand);
                match state.truth(self.terms, test) {
                    Some(true) => {}
                    Some(false) => return Err(None),
                    None => state.path.require(self.terms, test, true),
                }
            }
            Op::Fail => return Err(Some(End::Failed(state.next))),
            Op::Jump(_) => {}
        }
        Ok(())
    }

    fn read(&mut self, state: &mut State, step: Step) -> (Value, Events) {
        let position = state.path.steps.len();
        let value = self.terms.read(self.thread, position, step.ty);
        state.path.steps.push(Step { kind: Kind::Read, value, ..step });
        (value, Events::only(position))
    }

    /// A write to where `access` points. `None` if it is skipped in a survey.
    fn access(&mut self, state: &mut State, access: &Access, guard: Events) -> Going<Option<Step>> {
        let (base, taint) = state.operand(access.base);
        if self.unrolling.is_on_demand && matches!(base, Value::Term(_)) {
            state.path.unplaced.push((state.path.steps.len(), base));
            let mut step =
                Step { address: access.offset, ty: access.ty, ..step(state, Kind::Write, guard) };
            step.depends.address = taint;
            return Ok(Some(step));
        }
        let (program, bytes) = (self.program, i64::from(access.ty.bytes()));
        let place = |base: i64| program.place(base.wrapping_add(access.offset), bytes);
        let everywhere = || {
            let regions = program.regions.iter();
            let slots =
                regions.flat_map(|r| (r.address..r.address + r.bytes).step_by(bytes as usize));
            slots.map(|slot| slot.wrapping_sub(access.offset)).take(MAX_TARGETS).collect()
        };
        let base = self.settle(state, base, |base| place(base).is_some(), everywhere)?;
        match base.and_then(|base| Some((base.wrapping_add(access.offset), place(base)?))) {
            Some((address, place)) => {
                let mut step =
                    Step { address, place, ty: access.ty, ..step(state, Kind::Write, guard) };
                step.depends.address = taint;
                Ok(Some(step))
            }
            None if self.surveying => Ok(None),
            None => Err(Some(End::Cut(Gap::BadAddress(program.site(self.thread, state.next))))),
        }
    }

    fn barrier(&mut self, state: &mut State, barrier: &Barrier, guard: Events) -> Going {
        let mut settle = |operand: Operand| match self.settle(
            state,
            state.operand(operand).0,
            |_| true,
            Vec::new,
        )? {
            Some(value) => Ok(value),
            None => too_large("values of a barrier's operand", super::domains::MAX_VALUES),
        };
        let address = settle(barrier.id)?;
        let value = barrier.quorum.map(settle).transpose()?.map_or(FALSE, Value::Known);
        state.path.steps.push(Step { address, value, ..step(state, Kind::Barrier, guard) });
        Ok(())
    }

    /// Forks for each `valid` number that `value` can be, trying `fallback` if they are unknown.
    /// `state` goes on as the case that is left, which is `None` if it may be none of them.
    fn settle(
        &mut self,
        state: &mut State,
        value: Value,
        valid: impl Fn(i64) -> bool,
        fallback: impl FnOnce() -> Vec<i64>,
    ) -> Going<Option<i64>> {
        if let Value::Known(known) = value {
            return Ok(Some(known));
        }
        if let Some(&(_, known)) = state.settled.iter().find(|(settled, _)| *settled == value) {
            return Ok(Some(known));
        }
        self.used_domains = true;
        let possible = self.domains.possible(self.program, self.terms, &state.path, value);
        let is_covered = possible.as_ref().is_some_and(|all| all.iter().all(|&one| valid(one)));
        let cases: Vec<i64> = possible.map_or_else(fallback, Vec::from_iter);
        let mut tests = Vec::new();
        for &case in cases.iter().filter(|&&case| valid(case)) {
            let test = self.terms.equal(Type::B64, value, Value::Known(case));
            self.fork(state, test, true).settled.push((value, case));
            tests.push(test);
        }
        if is_covered && !(self.surveying && cases.is_empty()) {
            return Err(None);
        }
        tests.into_iter().for_each(|test| state.path.require(self.terms, test, false));
        Ok(None)
    }
}

fn step(state: &State, kind: Kind, guard: Events) -> Step {
    Step {
        depends: Dependencies { control: state.control | guard, ..Dependencies::default() },
        constraints: state.path.constraints.len(),
        ..Step::new(kind, state.next)
    }
}
