//! Code that can do all that the real code can, without the values that cannot be followed.
//!
//! Those are the *vague* ones: unknown results, and on request the counters of spins, with all that
//! is computed from them or loaded from where they are stored. A test of one may go either way. So
//! "correct" carries over to the real code, but a violation must be replayed first.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;

use warplab_models::program::{Op, Operand};
use warplab_ptx::{AtomicOp, ScalarOp, Type};

use super::{Line, Memory, Simple, Source, Step, ZERO, compute, unmodelled};

/// Why a value is vague.
#[derive(Clone, Debug)]
pub struct Vague {
    pub origin: usize,
    pub reason: String,
    pub source: Source,
}

#[derive(Default)]
struct Spread {
    /// For each thread.
    registers: Vec<HashMap<usize, Vague>>,
    memory: Vec<(Range<i64>, Vague)>,
    has_grown: bool,
}

/// Returns whether a spin's counter was among the vague values.
pub fn approximate(threads: &mut [Simple], memory: &Memory, with_counters: bool) -> bool {
    let reaches: Vec<Vec<Range<i64>>> =
        threads.iter().map(|thread| reaches(&thread.code, memory)).collect();
    let mut spread = Spread { registers: vec![HashMap::new(); threads.len()], ..Spread::default() };
    let mut has_counters = false;
    for (number, thread) in threads.iter().enumerate() {
        for line in &thread.code {
            if let Step::Unknown { to, ref reason, source } = line.step {
                spread.register(
                    number,
                    to,
                    Vague { origin: line.origin, reason: reason.clone(), source },
                );
            }
        }
        for index in if with_counters { counters(&thread.code) } else { Vec::new() } {
            let (line, reason) = (&thread.code[index], "this counter is not followed".to_owned());
            let vague = Vague { origin: line.origin, reason, source: Source::Other };
            match line.step.destination() {
                Some(to) => spread.register(number, to, vague),
                None => spread.stored(&reaches[number][index], vague),
            }
            has_counters = true;
        }
    }
    if !spread.has_grown {
        return false;
    }
    while std::mem::take(&mut spread.has_grown) {
        for (number, thread) in threads.iter().enumerate() {
            for (line, reach) in thread.code.iter().zip(&reaches[number]) {
                spread.follow(number, line, reach);
            }
        }
    }
    for (number, thread) in threads.iter_mut().enumerate() {
        spread.rewrite(number, thread, &reaches[number]);
    }
    has_counters
}

/// For each line, the addresses that it may access. An index is taken to stay within its variable.
fn reaches(code: &[Line], memory: &Memory) -> Vec<Range<i64>> {
    let definitions = super::definitions(code);
    let area = |mut operand: Operand| {
        for _ in code {
            let register = match operand {
                Operand::Constant(address) => return memory.area(address),
                Operand::Register(register) => register,
            };
            let &[index] = &definitions.get(&register)?[..] else { return None };
            let Step::Do(Op::Compute { op, operands: [a, b, _], .. }) = code[index].step else {
                return None;
            };
            operand = match (op, b) {
                (ScalarOp::Add, Operand::Constant(base)) if memory.area(base).is_some() => b,
                (
                    ScalarOp::Add
                    | ScalarOp::Mov
                    | ScalarOp::ToGeneric(_)
                    | ScalarOp::FromGeneric(_),
                    _,
                ) => a,
                _ => return None,
            };
        }
        None
    };
    let reach = |line: &Line| match (line.step.access(), line.step.address()) {
        (Some(access), Some(address)) => address..address.saturating_add(access.ty.bytes().into()),
        (Some(access), None) => area(access.base)
            .map_or(i64::MIN..i64::MAX, |area| area.address..area.address + area.bytes),
        (None, _) => 0..0,
    };
    code.iter().map(reach).collect()
}

/// The lines that count the rounds of a spin, in a register or in memory.
fn counters(code: &[Line]) -> Vec<usize> {
    let (definitions, mut found) = (super::definitions(code), Vec::new());
    let is_tally = |line: &Line| {
        matches!(
            line.step,
            Step::Do(Op::Atomic { op: AtomicOp::Add | AtomicOp::Inc, to: None, .. })
        )
    };
    let is_poll = |line: &Line| line.step.destination().is_some() && line.step.address().is_some();
    let waits = |line: &Line| match line.step {
        Step::Do(Op::Store { .. } | Op::Barrier(_)) => false,
        Step::Do(Op::Load { .. } | Op::Atomic { .. }) => is_poll(line) || is_tally(line),
        _ => true,
    };
    for (end, line) in code.iter().enumerate() {
        let Step::Do(Op::Jump(head)) = line.step else { continue };
        let body = head..end;
        if !code
            .get(body.clone())
            .is_some_and(|body| body.iter().all(waits) && body.iter().any(is_poll))
        {
            continue;
        }
        let is_counter = |start: usize| {
            let (mut slice, mut pending) = (HashSet::new(), vec![start]);
            while let Some(index) = pending.pop() {
                let sources = code[index]
                    .uses()
                    .into_iter()
                    .filter_map(|register| definitions.get(&register));
                pending.extend(sources.flatten().filter(|&&source| {
                    body.contains(&source) && !is_test(&code[source].step) && slice.insert(source)
                }));
            }
            slice.contains(&start) && slice.iter().all(|&index| code[index].step.access().is_none())
        };
        let is_polled = |tally: &Line| {
            code.iter().any(|line| is_poll(line) && line.step.address() == tally.step.address())
        };
        let counts = |&index: &usize| {
            is_counter(index) || is_tally(&code[index]) && !is_polled(&code[index])
        };
        found.extend(body.clone().filter(counts));
    }
    found
}

/// An argument that is missing has the best remedy, so it comes before other reasons.
fn outranks(new: &Vague, old: &Vague) -> bool {
    new.source == Source::Argument && old.source != Source::Argument
}

fn first<'a>(all: impl Iterator<Item = &'a Vague>) -> Option<&'a Vague> {
    all.reduce(|old, new| if outranks(new, old) { new } else { old })
}

fn is_test(step: &Step) -> bool {
    matches!(*step, Step::Do(Op::Compute { op, ty, .. }) if op.result_type(ty) == Type::Pred)
}

impl Spread {
    fn register(&mut self, thread: usize, register: usize, vague: Vague) {
        if self.registers[thread].get(&register).is_none_or(|old| outranks(&vague, old)) {
            self.registers[thread].insert(register, vague);
            self.has_grown = true;
        }
    }

    fn stored(&mut self, reach: &Range<i64>, vague: Vague) {
        if !self.memory.iter().any(|(known, old)| known == reach && !outranks(&vague, old)) {
            self.memory.push((reach.clone(), vague));
            self.has_grown = true;
        }
    }

    /// Why what a line computes, reads or writes is vague.
    fn of(&self, thread: usize, line: &Line, reach: &Range<i64>) -> Option<Vague> {
        let mut registers = line.uses();
        registers
            .extend(line.step.destination().filter(|_| matches!(line.step, Step::Unknown { .. })));
        let operands = registers.iter().filter_map(|register| self.registers[thread].get(register));
        let overlaps = |(other, _): &&(Range<i64>, Vague)| {
            other.start < reach.end && reach.start < other.end && !reach.is_empty()
        };
        first(operands.chain(self.memory.iter().filter(overlaps).map(|(_, vague)| vague))).cloned()
    }

    fn follow(&mut self, thread: usize, line: &Line, reach: &Range<i64>) {
        let Some(vague) = self.of(thread, line, reach) else { return };
        if self.obstacle(thread, line).is_some() {
            return;
        }
        if matches!(line.step, Step::Do(Op::Store { .. } | Op::Atomic { .. })) {
            self.stored(reach, vague.clone());
        }
        let is_choice = is_test(&line.step) && vague.source != Source::Argument;
        if let Some(to) = line.step.destination().filter(|_| !is_choice) {
            self.register(thread, to, vague);
        }
    }

    /// A vague guard, address or barrier, at which the thread must stop.
    fn obstacle(&self, thread: usize, line: &Line) -> Option<&Vague> {
        let operand = match &line.step {
            Step::Do(Op::Barrier(barrier)) => barrier.id,
            step => step.access().map_or(ZERO, |access| access.base),
        };
        let operand = if let Operand::Register(register) = operand { Some(register) } else { None };
        let registers = operand.into_iter().chain(line.guard.map(|guard| guard.register));
        first(registers.filter_map(|register| self.registers[thread].get(&register)))
    }

    fn rewrite(&self, number: usize, thread: &mut Simple, reaches: &[Range<i64>]) {
        let (exact, mut vague_lines) = (thread.code.clone(), BTreeMap::new());
        for (index, line) in thread.code.iter_mut().enumerate() {
            let Some(vague) = self.of(number, line, &reaches[index]) else { continue };
            let is_vague = |register: usize| self.registers[number].contains_key(&register);
            match (self.obstacle(number, line), &mut line.step) {
                (Some(obstacle), step) => {
                    *step = unmodelled(&obstacle.reason);
                    line.guard = line.guard.filter(|guard| !is_vague(guard.register));
                }
                (_, Step::Do(Op::Store { value, .. })) => *value = ZERO,
                (_, Step::Do(Op::Atomic { op, operands, .. })) => {
                    (*op, *operands) = (AtomicOp::Add, [ZERO; 2])
                }
                (_, Step::Do(Op::Load { .. })) => {}
                (_, step) => {
                    let Some(to) = step.destination() else { continue };
                    *step = if is_vague(to) {
                        compute(ScalarOp::Mov, Type::B64, to, ZERO, ZERO)
                    } else {
                        Step::Do(Op::Choose { to })
                    };
                }
            }
            vague_lines.insert(index, vague);
        }
        let used: HashSet<usize> = thread.code.iter().flat_map(Line::uses).collect();
        for line in &mut thread.code {
            if let Step::Do(Op::Choose { to }) = line.step
                && !used.contains(&to)
            {
                line.step = compute(ScalarOp::Mov, Type::B64, to, ZERO, ZERO);
            }
        }
        let chooses =
            thread.code.iter().any(|line| matches!(line.step, Step::Do(Op::Choose { .. })));
        (thread.exact, thread.vague) = (chooses.then_some(exact), vague_lines);
    }
}
