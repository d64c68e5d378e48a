//! An execution as a litmus test: each thread's path without its loops, over separate scalars.
//!
//! The test must not be easier to break than the program, so it keeps the dependencies. An access
//! is predicated on the reads that led to it, and a value is computed from the reads that it used.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use warplab_litmus::{
    Action, Condition, Initial, Level, Location, Observable, Proposition, Quantifier, Register,
    ScopeTree, Step, Term, Test, Thread,
};
use warplab_models::program::{self, Operand as Source};
use warplab_models::{Kind, Options};
use warplab_ptx::{
    Access, AtomicOp, BarrierOp, Comparison, Fence, Guard, Instruction, Keyword, Name, Op, Operand,
    ScalarOp, Space, Type,
};

use crate::lower;
use crate::trace::{Event, View};

const MAX_CHOICES: u32 = 16;

type Reads = BTreeSet<usize>;

struct Writer<'a> {
    view: View<'a>,
    locations: &'a BTreeMap<i64, Location>,
    thread: Thread,
    /// The register that holds each read.
    results: BTreeMap<usize, Name>,
    /// The reads that the path so far depends on, and a predicate for their being as expected.
    path: (Reads, Option<Name>),
}

fn unsigned(ty: Type) -> Type {
    match ty.bits() {
        8 => Type::U8,
        16 => Type::U16,
        32 => Type::U32,
        _ => Type::U64,
    }
}

fn register_type(ty: Type) -> Type {
    unsigned(ty).max(Type::U16)
}

fn locations(view: View) -> BTreeMap<i64, Location> {
    let (events, mut locations) = (&view.trace.events, BTreeMap::<i64, Location>::new());
    for (index, initial) in events.iter().enumerate().filter(|(_, event)| event.thread.is_none()) {
        let space = match view.run.memory.area(initial.address).map(|area| area.space) {
            Some(Space::Local) => continue,
            Some(Space::Shared) => Space::Shared,
            _ => Space::Global,
        };
        let first = events.iter().find(|event| event.address == initial.address);
        let ty = first.map_or(Type::U32, |event| unsigned(event.ty));
        // The prefix keeps it from being a register's name or a word of the format.
        let mut name = format!(
            "m_{}",
            view.location(index).replace(|c: char| !c.is_ascii_alphanumeric(), "_")
        );
        while locations.values().any(|known| known.name == name) {
            name.push('_');
        }
        locations.insert(
            initial.address,
            Location { name: name.into(), space, ty, initial: ty.wrap(initial.value) },
        );
    }
    locations
}

fn barriers(thread: &Thread) -> Vec<usize> {
    let is_barrier =
        |step: &Step| step.instruction().is_some_and(|code| matches!(code.op, Op::Barrier { .. }));
    thread.code.iter().positions(is_barrier).collect()
}

fn barrier() -> Op {
    Op::Barrier { op: BarrierOp::Sync, id: Operand::Integer(0), threads: None }
}

/// A test runs only if a CTA's threads all have the same barriers. One that leaves early gets the
/// rest after its code or else before the end of it, whichever leaves the outcome possible.
fn with_even_barriers(view: View, test: Test) -> Test {
    let counts: Vec<usize> = test.threads.iter().map(|thread| barriers(thread).len()).collect();
    let padded = |is_late: bool| {
        let mut padded = test.clone();
        for (number, thread) in padded.threads.iter_mut().enumerate() {
            let peers =
                (0..counts.len()).filter(|&other| test.scopes.same(Level::Cta, number, other));
            let missing = peers.map(|peer| counts[peer]).max().unwrap_or(0) - counts[number];
            let at = if is_late { thread.code.len() } else { barriers(thread).pop().unwrap_or(0) };
            thread.code.splice(at..at, vec![Step::new(Action::Ptx(barrier().into())); missing]);
        }
        padded
    };
    let options = Options { timeout: Some(view.run.build.job.timeout), ..Options::default() };
    let is_possible = |padded: &Test| {
        *padded == test || view.run.build.job.model.reaches(padded, &options) == Ok(Some(true))
    };
    [true, false].into_iter().map(padded).find(is_possible).unwrap_or(test)
}

/// Of the threads that are `shown`. With `shows_memory`, the condition also has the values that are
/// left in memory.
pub fn scenario(view: View, shown: &[usize], name: String, shows_memory: bool) -> Test {
    let (events, mut locations) = (&view.trace.events, locations(view));
    let is_shown = |event: &Event| event.thread.is_some_and(|thread| shown.contains(&thread));
    locations.retain(|&address, _| {
        events.iter().any(|event| is_shown(event) && event.address == address)
    });
    let (mut threads, mut numbers, mut parts) = (Vec::new(), Vec::new(), Vec::new());
    let equal =
        |observable, value| Proposition::Equal(Term::Observed(observable), Term::Constant(value));
    for &number in shown {
        let replayed = |choices: u32| {
            let (thread, results, path) = Default::default();
            let mut writer = Writer { view, locations: &locations, thread, results, path };
            writer.replay(number, choices).then_some(writer)
        };
        let Some(writer) = (0..1 << MAX_CHOICES).find_map(replayed) else { continue };
        for (&read, name) in &writer.results {
            let register = Observable::Register { thread: threads.len(), name: name.clone() };
            parts.push(equal(register, unsigned(events[read].ty).wrap(events[read].value)));
        }
        if writer.thread.code.len() > barriers(&writer.thread).len() {
            threads.push(writer.thread);
            numbers.push(number);
        }
    }
    if shows_memory || parts.is_empty() {
        for (&address, location) in &locations {
            let is_last = |event: &&Event| {
                event.kind == Kind::Write && event.address == address && !event.is_overwritten
            };
            let last = events
                .iter()
                .filter(is_last)
                .find(|event| is_shown(event) || event.thread.is_none());
            parts.extend(last.map(|last| {
                equal(Observable::Location(location.name.clone()), location.ty.wrap(last.value))
            }));
        }
    }
    // The model tells no warp from its CTA, and threads that have a warp each run at once.
    let meet =
        |a: usize, b: usize| view.run.program.scopes.meet(numbers[a], numbers[b]).max(Level::Cta);
    let scopes = ScopeTree::new(threads.len(), meet);
    let mut locations: Vec<Location> = locations.into_values().collect();
    locations.sort_by(|a, b| a.name.cmp(&b.name));
    let condition =
        Condition { quantifier: Quantifier::Exists, proposition: Proposition::all(parts) };
    with_even_barriers(view, Test::new(name, threads, locations, scopes, condition))
}

impl Writer<'_> {
    /// Runs the thread again with the values that it read, to see what depends on them. The
    /// bits of `choices` are its choices in turn, and it says whether they lead to its events.
    fn replay(&mut self, thread: usize, choices: u32) -> bool {
        let mut choices = (0..MAX_CHOICES).map(|bit| i64::from(choices >> bit & 1));
        let (view, code) = (self.view, &self.view.run.program.threads[thread]);
        let mut registers = vec![(0, Reads::new()); code.registers.len()];
        let (mut events, mut next, mut control) =
            (view.trace.of_thread(thread).peekable(), 0, Reads::new());
        while let (Some(&event), Some(instruction)) = (events.peek(), code.code.get(next)) {
            next += 1;
            let get = |operand: Source| match operand {
                Source::Register(register) => registers[register].clone(),
                Source::Constant(value) => (value, Reads::new()),
            };
            let (holds, guard) = instruction.guard.map_or((true, Reads::new()), |guard| {
                let (value, reads) = get(Source::Register(guard.register));
                ((value != 0) != guard.negated, reads)
            });
            match instruction.op {
                program::Op::Jump(target) => {
                    control.extend(guard);
                    next = if holds { target } else { next };
                }
                _ if !holds => {}
                program::Op::Compute { op, ty, to, operands } => {
                    let [a, b, c] = operands.map(get);
                    registers[to] =
                        (op.apply(ty, [a.0, b.0, c.0]), &(&a.1 | &b.1) | &(&c.1 | &guard));
                }
                program::Op::Choose { to } => match choices.next() {
                    Some(choice) => registers[to] = (choice, Reads::new()),
                    None => return false,
                },
                _ if view.trace.events[event].index + 1 != next => return false,
                ref op => {
                    self.event(event, op, &control, guard, get);
                    if let Some(to) = view.step(event).destination() {
                        registers[to] = (view.trace.events[event].value, Reads::from([event]));
                    }
                    events.nth(usize::from(view.trace.events[event].is_atomic));
                }
            }
        }
        events.peek().is_none()
    }

    fn register(&mut self, prefix: char, ty: Type, initial: Initial) -> Name {
        let number =
            self.thread.registers.iter().filter(|known| known.name.starts_with(prefix)).count();
        let name = Name::from(format!("{prefix}{number}"));
        self.thread.registers.push(Register { name: name.clone(), ty, initial });
        name
    }

    fn push(&mut self, predicate: Option<Name>, op: Op) {
        let guard = predicate.map(|predicate| Guard { predicate, negated: false });
        self.thread.code.push(Step::new(Action::Ptx(Instruction { guard, op })));
    }

    fn compute(&mut self, op: ScalarOp, ty: Type, operands: Vec<Operand>) -> Name {
        let result = op.result_type(ty);
        let to =
            self.register(if result == Type::Pred { 'p' } else { 't' }, result, Initial::Value(0));
        self.push(None, Op::Scalar { op, ty, to: to.clone(), operands });
        to
    }

    fn result(&self, read: usize) -> Option<(Operand, Type, i64)> {
        let event = &self.view.trace.events[read];
        Some((
            Operand::Name(self.results.get(&read)?.clone()),
            register_type(event.ty),
            unsigned(event.ty).wrap(event.value),
        ))
    }

    /// A predicate that holds if the path and `reads` are as in the execution.
    fn predicate(&mut self, reads: &Reads) -> Option<Name> {
        let mut all = self.path.1.clone();
        for read in reads - &self.path.0 {
            let Some((register, ty, value)) = self.result(read) else { continue };
            let test = self.compute(
                ScalarOp::Setp(Comparison::Eq),
                ty,
                vec![register, Operand::Integer(value)],
            );
            all = Some(match all {
                Some(all) => self.compute(
                    ScalarOp::And,
                    Type::Pred,
                    vec![Operand::Name(all), Operand::Name(test)],
                ),
                None => test,
            });
        }
        all
    }

    /// `value`, if `reads` are as in the execution.
    fn operand(&mut self, ty: Type, (value, reads): (i64, Reads)) -> Operand {
        let mut sum = Operand::Integer(unsigned(ty).wrap(value));
        let ty = register_type(ty);
        let terms: Vec<_> = (&reads - &self.path.0)
            .into_iter()
            .filter_map(|read| self.result(read))
            .filter(|term| term.1 == ty)
            .collect();
        if !terms.is_empty() {
            sum = Operand::Integer(
                ty.wrap(terms.iter().fold(value, |rest, term| rest.wrapping_sub(term.2))),
            );
        }
        for (register, ..) in terms {
            sum = Operand::Name(self.compute(ScalarOp::Add, ty, vec![register, sum]));
        }
        sum
    }

    fn event(
        &mut self,
        index: usize,
        op: &program::Op,
        control: &Reads,
        guard: Reads,
        get: impl Fn(Source) -> (i64, Reads),
    ) {
        let (view, event) = (self.view, &self.view.trace.events[index]);
        let (step, origin): (&lower::Step, _) = (view.step(index), view.origin(index));
        let (ordering, scope) = step.strength().unzip();
        let (source, location) =
            match (op, step.access().zip(self.locations.get(&event.address)), scope) {
                (_, Some(found), _) => found,
                (program::Op::Fence(_), _, Some(scope)) => {
                    return self.push(None, Op::Fence(Fence::Thread { ordering, scope }));
                }
                (program::Op::Barrier(_), ..)
                    if view.trace.barriers.iter().any(|pair| pair.0 == index) =>
                {
                    return self.push(None, barrier());
                }
                _ => return,
            };
        self.path = (control.clone(), self.predicate(control));
        let predicate = self.predicate(&(&guard | &get(source.base).1));
        let pointer = Initial::AddressOf(location.name.clone());
        let known = self
            .thread
            .registers
            .iter()
            .find(|register| register.initial == pointer)
            .map(|register| register.name.clone());
        let base = known.unwrap_or_else(|| self.register('a', Type::B64, pointer));
        let cache =
            origin.mnemonic.split('.').find_map(Keyword::from_word).filter(|_| ordering.is_none());
        let ty = if event.is_atomic { event.ty } else { location.ty };
        let access = Access {
            ordering,
            scope,
            space: Some(location.space),
            cache,
            ..Access::plain(ty, base)
        };
        let mut result = || {
            let to = self.register('r', register_type(ty), Initial::Value(0));
            self.results.insert(index, to.clone());
            to
        };
        let op = match *op {
            program::Op::Atomic { op: AtomicOp::FloatAdd, .. } => {
                let sum = Operand::Integer(view.trace.events[index + 1].value);
                Op::Atomic { access, op: AtomicOp::Exch, to: Some(result()), operands: vec![sum] }
            }
            program::Op::Atomic { op, operands, .. } => {
                let (to, used) =
                    (Some(result()), &operands[..if op == AtomicOp::Cas { 2 } else { 1 }]);
                Op::Atomic {
                    access,
                    op,
                    to,
                    operands: used.iter().map(|&operand| self.operand(ty, get(operand))).collect(),
                }
            }
            program::Op::Store { value, .. } => {
                Op::Store { access, value: self.operand(ty, get(value)) }
            }
            _ => Op::Load { access, to: result() },
        };
        self.push(predicate, op);
    }
}
