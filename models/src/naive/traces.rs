//! Every run of a thread, with a concrete guess for each read.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;
use warplab_ptx::AtomicOp;

use crate::bits::{Events, Row};
use crate::options::Gap;
use crate::paths::{End, Kind, Path, Step, Value};
use crate::program::{Access, Op, Operand, Place, Program, Thread};

/// What any run has been seen to write to each location.
type Written = FxHashMap<Place, BTreeSet<i64>>;

/// The end of a run that fails an assumption. What it writes may lead to runs that do not.
const DROPPED: End = End::Blocked;

#[derive(Clone)]
struct Run {
    next: usize,
    /// Each value, with the reads that it came from.
    registers: Vec<(i64, Events)>,
    control: Events,
    back_jumps: Vec<usize>,
    steps: Vec<Step>,
}

struct Tracer<'a> {
    program: &'a Program,
    thread: usize,
    rounds: u32,
    written: &'a Written,
    paths: Vec<Path>,
}

/// For each thread, its runs in which no jump goes backwards more than `rounds` times.
pub(super) fn all(program: &Program, rounds: u32) -> Vec<Vec<Path>> {
    let (mut written, mut depth) = (Written::default(), 0);
    loop {
        let trace = |(thread, code): (usize, &Thread)| {
            let registers = code.registers.iter().map(|&value| (value, Events::NONE)).collect();
            let mut tracer =
                Tracer { program, thread, rounds, written: &written, paths: Vec::new() };
            tracer.run(Run {
                next: 0,
                registers,
                control: Events::NONE,
                back_jumps: Vec::new(),
                steps: Vec::new(),
            });
            tracer.paths
        };
        let mut threads: Vec<Vec<Path>> = program.threads.iter().enumerate().map(trace).collect();
        let mut grew = false;
        for step in threads.iter().flatten().flat_map(writes) {
            if let Value::Known(value) = step.value {
                grew |= written.entry(step.place).or_default().insert(value);
            }
        }
        // A value passes through each write of an execution at most once.
        let most =
            |paths: &Vec<Path>| paths.iter().map(|path| writes(path).count()).max().unwrap_or(0);
        if !grew || depth >= threads.iter().map(most).sum() {
            threads.iter_mut().for_each(|paths| paths.retain(|path| path.end != DROPPED));
            return threads;
        }
        depth += 1_usize;
    }
}

fn writes(path: &Path) -> impl Iterator<Item = &Step> {
    path.steps.iter().filter(|step| step.kind == Kind::Write)
}

impl Run {
    fn get(&self, operand: Operand) -> (i64, Events) {
        match operand {
            Operand::Register(register) => self.registers[register],
            Operand::Constant(constant) => (constant, Events::NONE),
        }
    }
}

impl Tracer<'_> {
    fn run(&mut self, mut run: Run) {
        if let Some(end) = self.advance(&mut run) {
            let registers = run.registers.iter().map(|&(value, _)| Value::Known(value)).collect();
            self.paths.push(Path { steps: run.steps, registers, end, ..Path::default() });
        }
    }

    /// `None` if the run has been continued in copies.
    fn advance(&mut self, run: &mut Run) -> Option<End> {
        while let Some(code) = self.program.threads[self.thread].code.get(run.next) {
            let (index, site) = (run.next, self.program.site(self.thread, run.next));
            run.next += 1;
            let (test, guard) =
                code.guard.map_or((1, Events::NONE), |guard| run.registers[guard.register]);
            match code.op {
                Op::Jump(_) => run.control |= guard,
                Op::Compute { to, operands, .. } if code.guard.is_some() => {
                    let taints = operands.map(|operand| run.get(operand).1);
                    run.registers[to].1 |= taints.into_iter().fold(guard, |all, taint| all | taint);
                }
                _ => {}
            }
            if (test != 0) == code.guard.is_some_and(|guard| guard.negated) {
                continue;
            }
            let mut step = Step::new(Kind::Fence, index);
            step.depends.control = run.control | guard;
            if let Some(access) = code.op.access() {
                let (base, taint) = run.get(access.base);
                (step.address, step.ty, step.depends.address) =
                    (base.wrapping_add(access.offset), access.ty, taint);
                match self.program.place(step.address, access.ty.bytes().into()) {
                    Some(place) => step.place = place,
                    None => return Some(End::Cut(Gap::BadAddress(site))),
                }
            }
            match code.op {
                Op::Compute { op, ty, to, operands } => {
                    let [a, b, c] = operands.map(|operand| run.get(operand));
                    let kept =
                        if code.guard.is_some() { run.registers[to].1 } else { Events::NONE };
                    run.registers[to] = (op.apply(ty, [a.0, b.0, c.0]), a.1 | b.1 | c.1 | kept);
                }
                Op::Load { ref access, .. } | Op::Atomic { ref access, .. } => {
                    self.guess(run, &code.op, access, step);
                    return None;
                }
                Op::Store { ref access, value } => {
                    let (value, taint) = run.get(value);
                    step.depends.data = taint;
                    run.steps.push(Step {
                        kind: Kind::Write,
                        value: Value::Known(access.ty.wrap(value)),
                        ..step
                    });
                }
                Op::Fence(_) => run.steps.push(step),
                Op::Barrier(ref barrier) => {
                    let value = Value::Known(barrier.quorum.map_or(0, |quorum| run.get(quorum).0));
                    run.steps.push(Step {
                        kind: Kind::Barrier,
                        address: run.get(barrier.id).0,
                        value,
                        ..step
                    });
                }
                Op::Jump(target) => {
                    run.back_jumps.extend((target <= index).then_some(index));
                    if run.back_jumps.iter().filter(|&&jump| jump == index).count()
                        > self.rounds as usize
                    {
                        return Some(End::Cut(Gap::Bound { jump: site, bound: self.rounds }));
                    }
                    run.next = target;
                }
                Op::Choose { to } => {
                    run.registers[to] = (1, Events::NONE);
                    self.run(run.clone());
                    run.registers[to].0 = 0;
                }
                Op::Assume(operand) if run.get(operand).0 == 0 => return Some(DROPPED),
                Op::Assume(_) => {}
                Op::Fail => return Some(End::Failed(index)),
            }
        }
        Some(End::Finished)
    }

    fn guess(&mut self, run: &Run, op: &Op, access: &Access, mut step: Step) {
        let written = self.written.get(&step.place).into_iter().flatten().copied();
        let guesses =
            written.chain([self.program.initial(step.place)]).map(|value| access.ty.wrap(value));
        step.atomic = matches!(op, Op::Atomic { .. });
        for old in guesses.collect::<BTreeSet<i64>>() {
            let (mut run, read) = (run.clone(), Events::only(run.steps.len()));
            run.steps.push(Step { kind: Kind::Read, value: Value::Known(old), ..step.clone() });
            if let Op::Atomic { op, operands, .. } = *op {
                let [b, c] = operands.map(|operand| run.get(operand));
                let mut write = Step {
                    kind: Kind::Write,
                    value: Value::Known(op.apply(access.ty, old, b.0, c.0)),
                    ..step.clone()
                };
                write.depends.data =
                    b.1 | c.1 | if op == AtomicOp::Exch { Events::NONE } else { read };
                run.steps.push(write);
            }
            op.destination().into_iter().for_each(|to| run.registers[to] = (old, read));
            self.run(run);
        }
    }
}
