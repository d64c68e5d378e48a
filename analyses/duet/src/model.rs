//! The program as the paper has it: locations, and atomic statements between them.
//!
//! A statement is one access to shared memory or one synchronisation, with the private steps after
//! it. Those include the branch on a loaded value, so that the statement has an enabling condition.

use std::ops::Range;

use warplab_program::flat::{Action, Extent, Step, System, Thread, live_registers};
use warplab_program::{Op, Register};

use crate::cells::Cells;

/// How many branches one statement may take.
const MAX_BRANCHES: usize = 4;

pub struct Place {
    pub thread: usize,
    /// In the thread's automaton.
    pub node: usize,
    pub live: Vec<Register>,
    pub outgoing: Range<usize>,
}

pub struct Statement {
    pub thread: usize,
    /// Places.
    pub from: usize,
    pub to: usize,
    pub steps: Vec<usize>,
    /// If the first step is a compare-and-swap on shared memory: whether it swaps.
    pub swaps: Option<bool>,
}

/// The cells that a step reads, and those that it writes.
#[derive(Default)]
pub struct Footprint {
    pub read: Vec<usize>,
    pub written: Vec<(usize, Extent)>,
}

impl Footprint {
    pub fn cells(&self) -> impl Iterator<Item = usize> {
        self.read.iter().copied().chain(self.written.iter().map(|it| it.0))
    }
}

pub struct Model<'s> {
    pub system: &'s System<'s>,
    pub cells: Cells,
    /// By thread and step.
    pub footprints: Vec<Vec<Footprint>>,
    /// In order of thread and node.
    pub places: Vec<Place>,
    /// In order of source.
    pub statements: Vec<Statement>,
    /// By thread.
    pub entries: Vec<usize>,
    pub exits: Vec<usize>,
}

impl<'s> Model<'s> {
    pub fn new(system: &'s System<'s>) -> Model<'s> {
        let cells = Cells::new(system);
        let footprint = |step: &Step| Footprint {
            read: cells.read(system, step),
            written: cells.written(step),
        };
        let footprints = system
            .threads
            .iter()
            .map(|thread| thread.steps.iter().map(footprint).collect())
            .collect();
        let mut model = Model {
            system,
            cells,
            footprints,
            places: Vec::new(),
            statements: Vec::new(),
            entries: Vec::new(),
            exits: Vec::new(),
        };
        system
            .threads
            .iter()
            .enumerate()
            .for_each(|(index, thread)| model.add_thread(index, thread));
        model
    }

    pub fn first_step(&self, statement: &Statement) -> &'s Step {
        &self.system.threads[statement.thread].steps[statement.steps[0]]
    }

    pub fn footprint(&self, statement: &Statement) -> &Footprint {
        &self.footprints[statement.thread][statement.steps[0]]
    }

    /// Whether it only reads one cell, under no lock and without a test. What it sees may be a value
    /// in passing, which must not stay in the thread's view, so writes flow on past it.
    pub fn is_peek(&self, statement: &Statement) -> bool {
        let (thread, footprint) =
            (&self.system.threads[statement.thread], self.footprint(statement));
        footprint.read.len() == 1
            && footprint.written.is_empty()
            && thread.held[self.first_step(statement).from].is_empty()
            && statement
                .steps
                .iter()
                .all(|&step| !matches!(thread.steps[step].op(), Some(Op::Assume(_))))
    }

    fn is_private(&self, thread: usize, step: usize) -> bool {
        matches!(
            self.system.threads[thread].steps[step].action,
            Action::Data(_) | Action::Poll | Action::Signal { .. }
        ) && self.footprints[thread][step].cells().all(|cell| !self.cells.all[cell].shared)
    }

    /// The lists of steps of the statements that begin with a step.
    fn paths(&self, index: usize, incoming: &[Vec<usize>], first: usize) -> Vec<Vec<usize>> {
        let thread = &self.system.threads[index];
        let loads =
            !self.footprints[index][first].read.is_empty() && !self.is_private(index, first);
        let swaps = matches!(thread.steps[first].op(), Some(Op::CompareExchange { .. }));
        let (mut done, mut pending) =
            (Vec::new(), vec![(vec![first], if loads { MAX_BRANCHES } else { 0 })]);
        while let Some((mut path, branches)) = pending.pop() {
            let node = thread.steps[path[path.len() - 1]].to;
            let next = thread.outgoing(node);
            // C's compare-and-swap branches on its result, joins again, and only then is tested.
            let rejoins = swaps
                && branches > 0
                && incoming[node].iter().all(|&step| thread.steps[step].from < node);
            let goes_on = (incoming[node].len() == 1 || rejoins)
                && next.clone().all(|step| self.is_private(index, step));
            match next.len() {
                // A lone assumption could undo a write that other threads have seen.
                1 if goes_on
                    && (thread.steps[first].writes.is_empty()
                        || !matches!(thread.steps[next.start].op(), Some(Op::Assume(_)))) =>
                {
                    path.push(next.start);
                    pending.push((path, branches));
                }
                2 if goes_on && branches > 0 => pending
                    .extend(next.rev().map(|step| ([&path[..], &[step]].concat(), branches - 1))),
                _ => done.push(path),
            }
        }
        done
    }

    fn add_thread(&mut self, index: usize, thread: &Thread) {
        let incoming = thread.incoming();
        let mut paths: Vec<Option<Vec<Vec<usize>>>> = vec![None; thread.node_count()];
        let mut pending = vec![thread.exit, 0];
        while let Some(node) = pending.pop() {
            if paths[node].is_none() {
                let found = Vec::from_iter(
                    thread.outgoing(node).flat_map(|first| self.paths(index, &incoming, first)),
                );
                pending.extend(found.iter().map(|path| thread.steps[path[path.len() - 1]].to));
                paths[node] = Some(found);
            }
        }
        let nodes = Vec::from_iter((0..paths.len()).filter(|&node| paths[node].is_some()));
        let first_place = self.places.len();
        let place = |node: usize| first_place + nodes.partition_point(|&other| other < node);
        self.entries.push(place(0));
        self.exits.push(place(thread.exit));
        let mut live = live_registers(
            thread.node_count(),
            &Vec::from_iter(thread.steps.iter().map(Step::flow)),
        );
        live[thread.exit].push(thread.result);
        for &node in &nodes {
            let first = self.statements.len();
            for steps in paths[node].take().unwrap_or_default() {
                let splits =
                    matches!(thread.steps[steps[0]].op(), Some(Op::CompareExchange { .. }));
                let (from, to) = (place(node), place(thread.steps[steps[steps.len() - 1]].to));
                let outcomes: &[_] = if splits { &[Some(true), Some(false)] } else { &[None] };
                self.statements.extend(outcomes.iter().map(|&swaps| Statement {
                    thread: index,
                    from,
                    to,
                    steps: steps.clone(),
                    swaps,
                }));
            }
            self.places.push(Place {
                thread: index,
                node,
                live: std::mem::take(&mut live[node]),
                outgoing: first..self.statements.len(),
            });
        }
    }
}
