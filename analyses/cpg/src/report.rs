//! Findings in the terms of the source.

use std::collections::{BTreeMap, BTreeSet};

use warplab_program::flat::{Action, Extent, Kind, Known, Step};
use warplab_program::{Location, Op, Register, Shape, Storage, VariableId, signed};

use crate::deadlock;
use crate::graph::{Fate, Graph, Semantics};
use crate::kronecker::Label;
use crate::network::Network;
use crate::slice::shown_registers;
use crate::split::Role;
use crate::values::Values;

/// How many races get reported, and how many variables' final values.
const MAX_RACES: usize = 100;
const MAX_VARIABLES: usize = 64;

/// One thing that a thread does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub thread: String,
    pub location: Location,
    pub action: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    Deadlock,
    /// On this variable.
    Race(String),
    /// An index into the program's assertions.
    Assertion(usize),
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub fault: Fault,
    /// A shortest way to get there, without the steps that concern only one thread.
    pub path: Vec<Event>,
    /// What the threads concerned do next.
    pub next: Vec<Event>,
    /// If not, the path leaves a long loop early, and other values may rule it out.
    pub confirmed: bool,
}

/// The combinations of values with which the program can end. `None` is an unknown value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FinalValues {
    pub names: Vec<String>,
    pub rows: BTreeSet<Vec<Option<i128>>>,
}

impl Network<'_> {
    pub fn runner_name(&self, id: usize) -> String {
        let (runner, threads) = (&self.runners[id], &self.system.threads);
        let name = &threads[runner.thread].name;
        if threads[runner.thread].kernel {
            return format!(
                "{name}[block {}, thread {}]",
                runner.copy / self.scale.block,
                runner.copy % self.scale.block
            );
        }
        let namesakes = Vec::from_iter(
            (0..self.runners.len())
                .filter(|&other| threads[self.runners[other].thread].name == *name),
        );
        if namesakes.len() == 1 {
            name.clone()
        } else {
            format!("{name}#{}", namesakes.partition_point(|&other| other <= id))
        }
    }

    fn describe(&self, step: &Step, role: Role) -> String {
        let system = self.system;
        let on = |verbs: [&str; 2], lock: usize| {
            format!(
                "{} {}",
                verbs[usize::from(system.locks[lock].kind == Kind::Semaphore)],
                system.name(system.locks[lock].at)
            )
        };
        let names = |extents: &[Extent]| {
            Vec::from_iter(BTreeSet::from_iter(extents.iter().map(|&it| system.name(it))))
                .join(" or ")
        };
        match &step.action {
            Action::Acquire { lock, shared: true, .. } => on(["read-locks"; 2], *lock),
            Action::Acquire { lock, .. } => on(["locks", "waits on"], *lock),
            Action::Release { lock, .. } => on(["unlocks", "posts"], *lock),
            Action::Busy(lock) => on(["fails to take"; 2], *lock),
            Action::Barrier(lock) => {
                on([if role == Role::Leave { "passes" } else { "reaches" }; 2], *lock)
            }
            Action::Wait { .. } => "wakes from a condition variable".to_owned(),
            Action::Signal { .. } if role == Role::Sync => {
                "signals a condition variable".to_owned()
            }
            Action::Spawn { start, .. } => {
                format!("starts {}", system.threads[system.starts[*start].thread].name)
            }
            Action::Join { .. } => "joins".to_owned(),
            Action::Data(Op::Halt) => "ends the process".to_owned(),
            Action::Data(Op::Fail(_)) => "fails the assertion".to_owned(),
            _ if !step.writes.is_empty() => format!("writes {}", names(&step.writes)),
            _ if !step.reads.is_empty() => format!("reads {}", names(&step.reads)),
            _ => "computes".to_owned(),
        }
    }

    pub fn event(&self, label: Label) -> Event {
        let ((thread, edge), step) = (self.edge(label), self.step(label));
        let steps = edge.steps.iter().map(|&step| &self.system.threads[thread].steps[step]);
        let location =
            std::iter::once(step).chain(steps).map(|step| step.location).find(|at| at.line != 0);
        let thread = self.runner_name(self.moves[label as usize].runner);
        Event {
            thread,
            location: location.unwrap_or_default(),
            action: self.describe(step, edge.role),
        }
    }
}

/// `failures` asks for failed assertions too, which only mean something if values are tracked.
pub fn findings<S: Semantics>(graph: &mut Graph<S>, failures: bool) -> Vec<Finding> {
    let network = graph.network;
    let mut found = Vec::new();
    if let Some(stuck) = deadlock::find(graph) {
        let waiting = |label: Label| {
            let event = network.event(label);
            let polls = matches!(network.edge(label).1.role, Role::Local | Role::Shared(_));
            if polls {
                Event { action: "leaves its polling loop".to_owned(), ..event }
            } else {
                event
            }
        };
        found.push((
            Fault::Deadlock,
            stuck.node,
            stuck.attempts.into_iter().map(waiting).collect(),
        ));
    }
    for race in graph.races.values().take(MAX_RACES) {
        let name = network.system.name(race.extent);
        let event = |(label, written)| Event {
            action: format!("{} {name}", if written { "writes" } else { "reads" }),
            ..network.event(label)
        };
        let next = race.accesses.map(event).to_vec();
        found.push((Fault::Race(name), race.node, next));
    }
    for (&assertion, &(node, label)) in graph.failures.iter().filter(|_| failures) {
        found.push((Fault::Assertion(assertion), node, vec![network.event(label)]));
    }
    let with_path = |(fault, node, next)| {
        let visible =
            graph.path(node).into_iter().filter(|&label| network.edge(label).1.role != Role::Local);
        Finding {
            fault,
            confirmed: true,
            path: visible
                .map(|label| network.event(label))
                .filter(|it| it.location.line != 0)
                .collect(),
            next,
        }
    };
    found.into_iter().map(with_path).collect()
}

fn number(value: Known, bits: u32, shape: Option<&Shape>) -> Option<i128> {
    let unsigned = matches!(shape, Some(Shape::Integer { signed: false, .. }));
    value.int().map(|number| if unsigned { number.into() } else { signed(number, bits).into() })
}

/// Of the global integers that are written, and of the threads' own integer variables.
pub fn final_values(graph: &Graph<Values>) -> FinalValues {
    let (network, values) = (graph.network, &graph.semantics);
    let system = network.system;
    let finished = |&node: &usize| {
        let index = graph.index(node);
        let over = network.has_ended(index)
            || (0..network.runners.len())
                .all(|runner| network.attempts(runner, index).next().is_none());
        graph.fates[node] == Fate::Still && over
    };
    let ends = Vec::from_iter((0..graph.len()).filter(finished).map(|node| graph.index(node)));
    let is_global = |region: VariableId| {
        region.index() < system.regions.len()
            && system.is_shared(region)
            && system
                .variable(region)
                .is_some_and(|it| matches!(it.storage, Storage::Global | Storage::Argument))
    };
    let stored = system.steps().filter_map(|(_, step)| system.single(&step.writes));
    let changed = ends
        .iter()
        .flat_map(|index| values.memory(index).written())
        .map(|(region, at, bytes, _)| Extent::at(region, at, bytes));
    let integer = |&it: &Extent| {
        is_global(it.region)
            && matches!(system.shape(it), Some(&Shape::Integer { bytes, .. }) if bytes == it.bytes.cast_unsigned())
    };
    let handles = |it: &Extent| {
        ends.iter().any(|index| {
            values.memory(index).read(it.region, it.span.first, it.bytes, None).is_reference()
        })
    };
    let joined = system
        .steps()
        .any(|(_, step)| matches!(step.action, Action::Spawn { handle: Some(_), .. }));
    let globals = BTreeSet::from_iter(stored.chain(changed).filter(integer));
    let globals = Vec::from_iter(
        globals.into_iter().filter(|it| !(joined && handles(it))).take(MAX_VARIABLES),
    );
    let own = |(id, runner): (usize, &crate::network::Runner)| {
        shown_registers(system, runner.thread).into_iter().map(move |it| (id, it))
    };
    let locals: Vec<(usize, Register)> = network
        .runners
        .iter()
        .enumerate()
        .flat_map(own)
        .take(MAX_VARIABLES - globals.len())
        .collect();
    let info = |(runner, register): (usize, Register)| {
        &system.threads[network.runners[runner].thread].registers[register.index()]
    };
    let row = |index: &&[u64]| {
        let global = |&it: &Extent| {
            let value = values.memory(index).read(
                it.region,
                it.span.first,
                it.bytes,
                system.variable(it.region),
            );
            number(value, it.bytes as u32 * 8, system.shape(it))
                .filter(|_| !system.region(it.region).escaped)
        };
        let local = |&(runner, register): &(usize, Register)| {
            let (registers, info): (&BTreeMap<_, _>, _) =
                (&values.locals(runner, index).registers, info((runner, register)));
            number(
                *registers.get(&register)?,
                info.bits,
                info.shape.map(|shape| &system.program[shape]),
            )
        };
        globals.iter().map(global).chain(locals.iter().map(local)).collect()
    };
    let local_name = |&local: &(usize, Register)| {
        format!(
            "{}.{}",
            network.runner_name(local.0),
            info(local).name.as_deref().unwrap_or_default()
        )
    };
    let names =
        globals.iter().map(|&it| system.name(it)).chain(locals.iter().map(local_name)).collect();
    FinalValues { names, rows: ends.iter().map(row).collect() }
}
