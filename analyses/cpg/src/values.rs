//! Carries the values of the variables along the edges, as in section 6 of the paper.
//!
//! An index is the network's, followed by the number of the memory and of each runner's registers.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;
use warplab_program::flat::{Action, Known, Memory, Step, live_registers};
use warplab_program::{Op, Register, Value};

use crate::execute::Machine;
use crate::graph::{Row, Semantics};
use crate::kronecker::{Digit, Label};
use crate::network::{Move, Network};
use crate::slice::{Slice, shown_registers};
use crate::split::Role;

/// How many written blocks all distinct memories may hold together.
const MAX_BLOCKS: usize = 1 << 23;

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Locals {
    /// Without those that are unknown.
    pub registers: BTreeMap<Register, Known>,
    /// The condition variable that it waits on.
    pub waiting: Option<Known>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tracking {
    /// All that the final values depend on.
    Results,
    /// What decides paths, with counters only while they are small.
    Small,
    /// What decides paths.
    Paths,
}

/// Where unknown values made a difference.
#[derive(Default)]
pub struct Guesses {
    /// A counter grew too large to track.
    pub counter: Cell<bool>,
    /// A polling loop was let go on an unknown value.
    pub wait: Cell<bool>,
    /// An assertion was taken to hold.
    pub assertion: Cell<bool>,
}

pub struct Values<'n> {
    network: &'n Network<'n>,
    /// What is tracked, and what decides paths.
    slice: &'n Slice,
    control: &'n Slice,
    tracking: Tracking,
    guesses: &'n Guesses,
    /// Whether a kernel's unknown numbers are left unknown.
    general: bool,
    /// By thread and node: the registers to keep.
    kept: Vec<Vec<Vec<Register>>>,
    memories: IndexSet<Rc<Memory>, FxBuildHasher>,
    blocks: usize,
    locals: IndexSet<Locals, FxBuildHasher>,
    memory_digit: Digit,
    local_digits: Vec<Digit>,
    words: usize,
}

impl<'n> Values<'n> {
    pub fn new(
        network: &'n Network<'n>,
        [results, control]: &'n [Slice; 2],
        tracking: Tracking,
        general: bool,
        guesses: &'n Guesses,
    ) -> Values<'n> {
        let (system, slice) =
            (network.system, if tracking == Tracking::Results { results } else { control });
        let kept = system.threads.iter().enumerate().map(|(index, thread)| {
            let mut live = live_registers(
                thread.node_count(),
                &Vec::from_iter(thread.steps.iter().map(Step::flow)),
            );
            let shown = shown_registers(system, index)
                .into_iter()
                .filter(|_| tracking == Tracking::Results);
            let always = Vec::from_iter(shown.chain([thread.result]));
            live.iter_mut().for_each(|live| live.extend(&always));
            live
        });
        let mut radix = network.radix.clone();
        let memory_digit = radix.add(1 << 31);
        let local_digits = network.runners.iter().map(|_| radix.add(1 << 31)).collect();
        let (memories, locals) =
            (IndexSet::from_iter([Rc::default()]), IndexSet::from_iter([Locals::default()]));
        Values {
            network,
            slice,
            control,
            tracking,
            guesses,
            general,
            kept: kept.collect(),
            memories,
            blocks: 0,
            locals,
            memory_digit,
            local_digits,
            words: radix.words(),
        }
    }

    pub fn memory(&self, index: &[u64]) -> &Rc<Memory> {
        &self.memories[self.memory_digit.get(index)]
    }

    pub fn locals(&self, runner: usize, index: &[u64]) -> &Locals {
        &self.locals[self.local_digits[runner].get(index)]
    }

    fn set_locals(&mut self, runner: usize, index: &mut [u64], locals: Locals) {
        self.local_digits[runner].set(index, self.locals.insert_full(locals).0);
    }

    /// Every index that a move can leave, given one that has only its control digits updated.
    fn take(&mut self, chosen: &Move, label: Label, index: &[u64], row: &mut Row) -> Vec<Vec<u64>> {
        let (network, runner) = (self.network, chosen.runner);
        let thread = network.runners[runner].thread;
        let (own, edge) =
            (&network.system.threads[thread], &network.refined[thread].edges[chosen.edge]);
        let (locals, memory) = (self.locals(runner, index).clone(), self.memory(index).clone());
        let forgets = (self.tracking == Tracking::Small).then_some(&self.guesses.counter);
        let start = Machine {
            forgets,
            network,
            slice: self.slice,
            control: self.control,
            runner,
            locals,
            memory,
        };
        let mut outcomes = vec![(start, index.to_vec())];
        for (position, step) in edge.steps.iter().map(|&step| &own.steps[step]).enumerate() {
            for (machine, index) in std::mem::take(&mut outcomes) {
                if edge.role == Role::Shared(position) {
                    machine.accesses(step, label, &mut row.accesses);
                }
                if let Some(&Op::Assume(condition)) = step.op()
                    && Known::decide(condition, |value| machine.get(value)).is_none()
                {
                    self.guesses.wait.set(self.guesses.wait.get() || edge.idle);
                    if let [Step { action: Action::Data(Op::Fail(_)), .. }] =
                        own.steps[own.outgoing(step.to)]
                    {
                        self.guesses.assertion.set(true);
                        continue;
                    }
                }
                if step.op().is_some() {
                    outcomes.extend(
                        machine
                            .run(step, &mut row.partial)
                            .into_iter()
                            .map(|machine| (machine, index.clone())),
                    );
                } else {
                    outcomes.extend(self.synchronise(machine, step, chosen, index));
                }
            }
        }
        let finish = |(Machine { mut locals, memory, .. }, mut index): (Machine, Vec<u64>)| {
            if let Some(kept) = self.kept[thread].get(edge.to) {
                locals.registers.retain(|register, _| kept.contains(register));
            }
            self.set_locals(runner, &mut index, locals);
            if !Rc::ptr_eq(&memory, self.memory(&index)) {
                let (number, new) = self.memories.insert_full(memory);
                self.blocks += if new { self.memories[number].written().count() } else { 0 };
                self.memory_digit.set(&mut index, number);
            }
            index
        };
        outcomes.into_iter().map(finish).collect()
    }

    fn synchronise(
        &mut self,
        mut machine: Machine<'n>,
        step: &Step,
        chosen: &Move,
        mut index: Vec<u64>,
    ) -> Vec<(Machine<'n>, Vec<u64>)> {
        let network = self.network;
        let thread = &network.system.threads[network.runners[machine.runner].thread];
        match step.action {
            Action::Spawn { handle, ref arguments, .. } => {
                for other in chosen.others.clone() {
                    let locals = self.arguments(&machine, other, arguments);
                    self.set_locals(other, &mut index, locals);
                }
                handle
                    .into_iter()
                    .for_each(|handle| machine.set(handle, Known::Handle(chosen.others.start)));
            }
            Action::Join { ref starts, handle, result, .. } => {
                let other =
                    chosen.others.clone().next().unwrap_or_else(|| network.joinable(starts)[0]);
                if matches!(machine.get(handle), Known::Handle(named) if named != other) {
                    return Vec::new();
                }
                let register = network.system.threads[network.runners[other].thread].result;
                let value = self.locals(other, &index).registers.get(&register).copied();
                result
                    .into_iter()
                    .for_each(|result| machine.set(result, value.unwrap_or(Known::Unknown)));
            }
            Action::Release { .. } => {
                if let [Step { action: Action::Wait { on, timed: false }, .. }] =
                    thread.steps[thread.outgoing(step.to)]
                {
                    machine.locals.waiting = Some(machine.get(on));
                }
            }
            Action::Wait { .. } => machine.locals.waiting = None,
            Action::Signal { on, all } => {
                let on = machine.get(on);
                let waits = |&other: &usize| {
                    self.locals(other, &index)
                        .waiting
                        .is_some_and(|it| it == on || !it.is_reference() || !on.is_reference())
                };
                let waiters = Vec::from_iter((0..network.runners.len()).filter(waits));
                let wake = |woken: &[usize]| {
                    let mut index = index.clone();
                    for &other in woken {
                        let locals = Locals { waiting: None, ..self.locals(other, &index).clone() };
                        self.set_locals(other, &mut index, locals);
                    }
                    (machine.clone(), index)
                };
                if !waiters.is_empty() {
                    return waiters.chunks(if all { waiters.len() } else { 1 }).map(wake).collect();
                }
            }
            _ => {}
        }
        vec![(machine, index)]
    }

    fn arguments(&self, parent: &Machine, runner: usize, arguments: &[Value]) -> Locals {
        let index = self.network.runners[runner].thread;
        let thread = &self.network.system.threads[index];
        let mut child = Machine { runner, locals: Locals::default(), ..parent.clone() };
        for (&parameter, &argument) in thread.parameters.iter().zip(arguments) {
            // All threads of a kernel get the same numbers. The count of threads suits a length.
            let sample = thread.kernel && argument == Value::Any && !self.general;
            child.set(
                parameter,
                if sample {
                    Known::Int(self.network.copies[index].len() as u64)
                } else {
                    parent.get(argument)
                },
            );
        }
        child.locals
    }
}

impl Semantics for Values<'_> {
    fn entries(&mut self) -> (Vec<u64>, usize) {
        let network = self.network;
        let mut entries = vec![network.entry.clone()];
        entries[0].resize(self.words, 0);
        for &edge in &network.prologue {
            let others = match network.first_step(0, edge).action {
                Action::Spawn { start, .. } => {
                    network.copies[network.system.starts[start].thread].clone()
                }
                _ => 0..0,
            };
            let chosen = Move { runner: 0, edge, others, last: false };
            entries = entries
                .iter()
                .flat_map(|index| self.take(&chosen, 0, index, &mut Row::default()))
                .collect();
        }
        (entries.concat(), self.words)
    }

    fn row(&mut self, runners: Range<usize>, index: &mut [u64], row: &mut Row) {
        let network = self.network;
        if network.is_saturated(index) || self.blocks > MAX_BLOCKS {
            row.partial = true;
            return;
        }
        for runner in runners {
            let (before, waiting) =
                (row.labels.len(), self.locals(runner, index).waiting.is_some());
            network.row(runner..runner + 1, index, &mut |label, column| {
                for column in self.take(&network.moves[label as usize], label, column, row) {
                    row.labels.push((label, waiting));
                    row.columns.extend(column);
                }
            });
            let never_blocks =
                |label| matches!(network.edge(label).1.role, Role::Local | Role::Shared(_));
            row.impossible |=
                row.labels.len() == before && network.attempts(runner, index).any(never_blocks);
        }
    }
}
