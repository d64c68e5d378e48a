//! Runs tests by brute force: under no axioms, and under sequential consistency.

use std::collections::HashMap;

use warplab_litmus::{Action, Initial, Observable, Test};
use warplab_ptx::{Name, Op, Operand};

use crate::permutations;

/// The read or the write of an instruction.
#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub thread: usize,
    pub step: usize,
    pub location: usize,
    pub is_write: bool,
}

/// Every event, by thread and then in program order.
pub fn events(test: &Test) -> Vec<Event> {
    let mut events = Vec::new();
    for (thread, code) in test.threads.iter().enumerate() {
        for (step, targets) in test.targets(code).into_iter().enumerate() {
            let writes: &[bool] = match code.code[step].instruction().map(|code| &code.op) {
                Some(Op::Load { .. }) => &[false],
                Some(Op::Store { .. }) => &[true],
                Some(Op::Atomic { .. }) => &[false, true],
                _ => continue,
            };
            let [location] = targets[..] else { panic!("{test}") };
            events.extend(writes.iter().map(|&is_write| Event {
                thread,
                step,
                location,
                is_write,
            }));
        }
    }
    events
}

/// Each location is at this multiple of its index.
const STRIDE: i64 = 1 << 40;

#[derive(Clone)]
struct Machine {
    registers: Vec<HashMap<Name, i64>>,
}

impl Machine {
    fn new(test: &Test) -> Machine {
        let initial = |initial: &Initial| match initial {
            Initial::Value(value) => *value,
            Initial::AddressOf(name) => test.location(name).unwrap() as i64 * STRIDE,
        };
        let registers = test.threads.iter().map(|thread| {
            thread.registers.iter().map(|r| (r.name.clone(), initial(&r.initial))).collect()
        });
        Machine { registers: registers.collect() }
    }

    /// Runs a thread from after its previous access up to this one, which reads `read` if it
    /// reads. Returns what it writes.
    fn run(&mut self, test: &Test, event: Event, read: i64) -> Option<i64> {
        let code = &test.threads[event.thread].code[..=event.step];
        let is_access = |step: &warplab_litmus::Step| step.instruction()?.op.access().map(drop);
        let start = code[..event.step].iter().rposition(|step| is_access(step).is_some());
        let registers = &mut self.registers[event.thread];
        let mut written = None;
        for step in &code[start.map_or(0, |access| access + 1)..] {
            let Action::Ptx(code) = &step.action else { panic!("a label before an access") };
            let mut values = [0; 3];
            for (value, operand) in values.iter_mut().zip(code.op.operands()) {
                *value = match operand {
                    Operand::Integer(number) => *number,
                    name => registers[name.name().unwrap()],
                };
            }
            if let Some(access) = code.op.access() {
                assert_eq!(registers[&access.address.base], event.location as i64 * STRIDE);
            }
            if let Some(guard) = &code.guard {
                assert_eq!(registers[&guard.predicate] == 1, guard.negated, "a branch is taken");
            }
            let result = match &code.op {
                Op::Scalar { op, ty, .. } => op.apply(*ty, values),
                Op::Store { .. } => *written.insert(values[0]),
                Op::Atomic { op, access, .. } => {
                    written = Some(op.apply(access.ty, read, values[0], values[1]));
                    read
                }
                _ => read,
            };
            if let Some(to) = code.op.destination() {
                registers.insert(to.clone(), result);
            }
        }
        written
    }

    fn meets_condition(&self, test: &Test, memory: &[i64]) -> bool {
        test.condition.proposition.holds(&|observable| match observable {
            Observable::Register { thread, name } => self.registers[*thread][name],
            Observable::Location(name) => memory[test.location(name).unwrap()],
        })
    }
}

/// The first event of each instruction, with its index.
fn instructions(events: &[Event]) -> Vec<(usize, Event)> {
    let mut firsts: Vec<(usize, Event)> = events.iter().copied().enumerate().collect();
    firsts.dedup_by_key(|(_, event)| (event.thread, event.step));
    firsts
}

pub fn is_reachable_under_sc(test: &Test) -> bool {
    fn search(test: &Test, left: &[Event], machine: &Machine, memory: &[i64]) -> bool {
        let is_next = |&at: &usize| at == 0 || left[at - 1].thread != left[at].thread;
        let finishes = |at: usize| {
            let (event, mut machine, mut memory) = (left[at], machine.clone(), memory.to_vec());
            let old = memory[event.location];
            memory[event.location] = machine.run(test, event, old).unwrap_or(old);
            search(test, &[&left[..at], &left[at + 1..]].concat(), &machine, &memory)
        };
        (left.is_empty() && machine.meets_condition(test, memory))
            || (0..left.len()).filter(is_next).any(finishes)
    }
    let left: Vec<Event> = instructions(&events(test)).into_iter().map(|(_, e)| e).collect();
    search(test, &left, &Machine::new(test), &vec![0; test.locations.len()])
}

pub struct Execution {
    /// For each read, the write that it reads; `None` is the initial value.
    pub source: Vec<Option<usize>>,
    /// For each write, its place in coherence, from 1.
    pub rank: Vec<usize>,
}

fn combinations<T: Clone>(lists: impl Iterator<Item = Vec<T>>) -> Vec<Vec<T>> {
    lists.fold(vec![Vec::new()], |starts, list| {
        let longer = |start: &Vec<T>, item: &T| [&start[..], std::slice::from_ref(item)].concat();
        starts.iter().flat_map(|start| list.iter().map(move |item| longer(start, item))).collect()
    })
}

/// Runs the threads again and again until the values agree with `source`, if they ever do.
fn settle(test: &Test, events: &[Event], source: &[Option<usize>]) -> Option<(Machine, Vec<i64>)> {
    let (mut machine, mut values) = (Machine::new(test), vec![0; events.len()]);
    for _ in 0..=events.len() {
        let before = values.clone();
        for (index, event) in instructions(events) {
            let read = source[index].map_or(0, |write| values[write]);
            if let Some(written) = machine.run(test, event, read) {
                values[index + usize::from(!event.is_write)] = written;
            }
        }
        if before == values {
            return Some((machine, values));
        }
    }
    None
}

/// Every choice of reads-from and coherence that meets the condition.
pub fn witnesses_without_axioms(test: &Test) -> Vec<Execution> {
    let events = events(test);
    let writes_to = |location: usize| -> Vec<usize> {
        (0..events.len())
            .filter(|&e| events[e].is_write && events[e].location == location)
            .collect()
    };
    let sources = combinations(events.iter().map(|event| {
        let writes = if event.is_write { Vec::new() } else { writes_to(event.location) };
        writes.into_iter().map(Some).chain([None]).collect()
    }));
    let coherences: Vec<Vec<Vec<usize>>> =
        combinations((0..test.locations.len()).map(|location| {
            let writes = writes_to(location);
            let orders = permutations(writes.len()).into_iter();
            orders.map(|order| order.into_iter().map(|at| writes[at]).collect()).collect()
        }));
    let mut witnesses = Vec::new();
    for source in sources {
        let Some((machine, values)) = settle(test, &events, &source) else { continue };
        for coherence in &coherences {
            let last_value = |order: &Vec<usize>| order.last().map_or(0, |&write| values[write]);
            if machine.meets_condition(test, &coherence.iter().map(last_value).collect::<Vec<_>>())
            {
                let mut rank = vec![0; events.len()];
                for (place, &write) in coherence.iter().flat_map(|order| order.iter().enumerate()) {
                    rank[write] = place + 1;
                }
                witnesses.push(Execution { source: source.clone(), rank });
            }
        }
    }
    witnesses
}
