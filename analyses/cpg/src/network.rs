//! The program's matrix T ∘ S: a factor for each running copy of a thread and for each semaphore.

use std::ops::Range;

use rustc_hash::FxHashMap;
use warplab_program::flat::{Action, Step, System};
use warplab_program::{Op, VariableId};

use crate::kronecker::{Digit, Label, Matrix, Radix, Sparse, Sum, Synchronised};
use crate::semaphores::{self, BUSY, JOIN, P, P_READ, START, STARTED, V, V_READ};
use crate::split::{Edge, Refined, Role};

/// What a move does, all at once: pairs of a semaphore and an operation.
type Operations = Vec<(usize, Label)>;

/// How many copies stand for a thread that any number of threads run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scale {
    pub threads: usize,
    pub grid: usize,
    pub block: usize,
}

/// One running copy of a thread.
pub struct Runner {
    pub thread: usize,
    pub copy: usize,
    /// The node of the refined graph that each row stands for. A further row means not started.
    pub nodes: Vec<usize>,
    /// By row: all its edges are invisible to other threads, so one order of them is enough.
    pub eager: Vec<bool>,
    pub digit: Digit,
    pub order: usize,
}

/// What a label of T stands for.
pub struct Move {
    pub runner: usize,
    pub edge: usize,
    /// The runners that it starts, or the one that it joins of several that it could.
    pub others: Range<usize>,
    /// Nothing follows: the process ends, or more copies are needed than there are.
    pub last: bool,
}

pub struct Network<'s> {
    pub system: &'s System<'s>,
    pub refined: &'s [Refined],
    pub scale: Scale,
    pub runners: Vec<Runner>,
    /// By thread.
    pub copies: Vec<Range<usize>>,
    pub moves: Vec<Move>,
    pub radix: Radix,
    pub entry: Vec<u64>,
    /// The edges by which `main` sets up, before the entry.
    pub prologue: Vec<usize>,
    /// If `main` does nothing after that but join these runners and exit, it is left out.
    pub awaited: Option<Vec<usize>>,
    threads: Vec<Sparse>,
    /// First each runner's matrix for being started and joined, on the runner's digit.
    semaphores: Vec<Sparse>,
    operations: Vec<Operations>,
    saturated: Vec<(Digit, usize)>,
    lock_factors: FxHashMap<(usize, usize), usize>,
    headroom: usize,
}

fn reachable(graph: &Refined, entry: usize) -> Vec<usize> {
    let (mut seen, mut pending) = (vec![false; graph.outgoing.len()], vec![entry]);
    while let Some(node) = pending.pop() {
        if !std::mem::replace(&mut seen[node], true) {
            pending.extend(graph.outgoing[node].iter().map(|&edge| graph.edges[edge].to));
        }
    }
    std::iter::once(entry)
        .chain((0..seen.len()).filter(|&node| seen[node] && node != entry))
        .collect()
}

impl<'s> Network<'s> {
    pub fn new(
        system: &'s System<'s>,
        refined: &'s [Refined],
        scale: Scale,
        headroom: usize,
    ) -> Network<'s> {
        let mut next = 0;
        let copies = system.threads.iter().map(|thread| {
            let many = if thread.kernel { scale.grid * scale.block } else { scale.threads };
            let first = next;
            next += if thread.replicated { many } else { 1 };
            first..next
        });
        let mut network = Network {
            system,
            refined,
            scale,
            copies: copies.collect(),
            runners: Vec::new(),
            moves: Vec::new(),
            radix: Radix::default(),
            entry: Vec::new(),
            prologue: Vec::new(),
            awaited: None,
            threads: Vec::new(),
            semaphores: Vec::new(),
            operations: Vec::new(),
            saturated: Vec::new(),
            lock_factors: FxHashMap::default(),
            headroom,
        };
        let main_entry = network.fold_main();
        let mut running = vec![false; system.threads.len()];
        running[0] = true;
        for &edge in &network.prologue {
            if let Action::Spawn { start, .. } = network.first_step(0, edge).action {
                running[system.starts[start].thread] = true;
            }
        }
        for (thread, running) in running.into_iter().enumerate() {
            network.add_runners(
                thread,
                if thread == 0 { main_entry } else { refined[thread].entry },
                running,
            );
        }
        (0..network.runners.len()).for_each(|runner| network.add_moves(runner));
        network
    }

    pub fn first_step(&self, thread: usize, edge: usize) -> &'s Step {
        &self.system.threads[thread].steps[self.refined[thread].edges[edge].steps[0]]
    }

    /// Finds the prologue and the awaited threads, and gives the node of `main` between them.
    fn fold_main(&mut self) -> usize {
        let (graph, system) = (&self.refined[0], self.system);
        let mut entering = vec![0; graph.outgoing.len()];
        entering[graph.entry] = 1;
        graph.edges.iter().for_each(|edge| entering[edge.to] += 1);
        let sole = |node: usize| {
            if let [edge] = graph.outgoing[node][..] {
                Some(edge).filter(|_| entering[node] == 1)
            } else {
                None
            }
        };
        let mut node = graph.entry;
        while let Some(edge) = sole(node) {
            let sets_up = match self.first_step(0, edge).action {
                Action::Spawn { start, .. } => {
                    system.starts[start].pool
                        || !system.threads[system.starts[start].thread].repeated
                }
                _ => graph.edges[edge].role == Role::Local,
            };
            if !sets_up {
                break;
            }
            self.prologue.push(edge);
            node = graph.edges[edge].to;
        }
        let (mut awaited, mut end) = (Vec::new(), sole(node));
        if let Some(edge) = end
            && let Some(joined) = self.joined(0, &graph.edges[edge])
            && graph.edges[edge]
                .steps
                .iter()
                .all(|&step| system.threads[0].steps[step].writes.is_empty())
        {
            (awaited, end) = (joined, sole(graph.edges[edge].to));
        }
        let exits = |&edge: &usize| {
            graph.edges[edge].role == Role::Sync && self.first_step(0, edge).op() == Some(&Op::Halt)
        };
        self.awaited = end.filter(exits).map(|_| awaited);
        node
    }

    /// The runners that an edge joins, if it has no choice.
    pub fn joined(&self, thread: usize, edge: &Edge) -> Option<Vec<usize>> {
        let joins = edge.steps.iter().filter_map(|&step| {
            match &self.system.threads[thread].steps[step].action {
                Action::Join { starts, .. } => Some(self.joinable(starts)),
                _ => None,
            }
        });
        let single = |runners: Vec<usize>| (runners.len() == 1).then(|| runners[0]);
        joins.map(single).collect::<Option<Vec<_>>>().filter(|runners| !runners.is_empty())
    }

    pub fn joinable(&self, starts: &[usize]) -> Vec<usize> {
        starts
            .iter()
            .flat_map(|&start| self.copies[self.system.starts[start].thread].clone())
            .collect()
    }

    fn add_digit(&mut self, order: usize, initial: usize) -> Digit {
        let digit = self.radix.add(order);
        self.entry.resize(self.radix.words(), 0);
        digit.set(&mut self.entry, initial);
        digit
    }

    fn add_runners(&mut self, thread: usize, entry: usize, running: bool) {
        let (graph, own) = (&self.refined[thread], &self.system.threads[thread]);
        let nodes = if thread == 0 && self.awaited.is_some() {
            vec![entry]
        } else {
            reachable(graph, entry)
        };
        let invisible = |&edge: &usize| match self.first_step(thread, edge).action {
            Action::Spawn { start, .. } => {
                !self.system.threads[self.system.starts[start].thread].replicated
            }
            Action::Data(Op::Halt) => graph.edges[edge].role == Role::Sync,
            _ => graph.edges[edge].role == Role::Local,
        };
        let mut eager = Vec::from_iter(nodes.iter().map(|&node| {
            !graph.outgoing[node].is_empty() && graph.outgoing[node].iter().all(invisible)
        }));
        eager.push(false);
        let (dormant, sleeps) = (nodes.len(), !running || own.repeated);
        let mut entries = Vec::from_iter((0..dormant).map(|row| (row, STARTED, row)));
        entries.extend(sleeps.then_some((dormant, START, 0)));
        let exit = nodes.iter().position(|&node| node == own.exit);
        entries.extend(exit.map(|exit| (exit, JOIN, if own.repeated { dormant } else { exit })));
        for copy in 0..self.copies[thread].len() {
            let order = dormant + usize::from(sleeps);
            let digit = self.add_digit(order, if running { 0 } else { dormant });
            self.semaphores.push(Sparse::new(digit, order, entries.clone()));
            self.runners.push(Runner {
                thread,
                copy,
                nodes: nodes.clone(),
                eager: eager.clone(),
                digit,
                order,
            });
        }
    }

    /// Which of the objects that a region stands for a runner means by its name.
    pub fn instance(&self, runner: usize, region: VariableId) -> usize {
        let Runner { thread, copy, .. } = self.runners[runner];
        if self.system.is_per_block(region) {
            thread * self.scale.grid + copy / self.scale.block
        } else if self.system.region(region).owner == Some(thread) {
            copy
        } else {
            0
        }
    }

    fn lock_factor(&mut self, runner: usize, id: usize) -> usize {
        let lock = &self.system.locks[id];
        let key = (id, self.instance(runner, lock.at.region));
        if !self.lock_factors.contains_key(&key) {
            let count = lock.count.map_or(self.scale.block, |count| count as usize);
            let matrix = semaphores::matrix(lock, count, self.runners.len(), self.headroom);
            let digit = self.add_digit(matrix.order, matrix.initial);
            self.saturated.extend(matrix.saturated.map(|row| (digit, row)));
            self.lock_factors.insert(key, self.semaphores.len());
            self.semaphores.push(Sparse::new(digit, matrix.order, matrix.entries));
        }
        self.lock_factors[&key]
    }

    /// The ways to take an edge: the operations of each, and its [`Move::others`].
    fn ways(&mut self, runner: usize, index: usize) -> Vec<(Operations, Range<usize>)> {
        let thread = self.runners[runner].thread;
        let edge = &self.refined[thread].edges[index];
        let all = |runners: Range<usize>, label| runners.map(move |runner| (runner, label));
        let (lock, operation) = match self.first_step(thread, index).action {
            Action::Acquire { lock, shared, .. } => (lock, if shared { P_READ } else { P }),
            Action::Release { lock, shared } => (lock, if shared { V_READ } else { V }),
            Action::Busy(lock) => (lock, BUSY),
            Action::Barrier(lock) => (lock, if edge.role == Role::Leave { V } else { P }),
            Action::Spawn { start, .. } => {
                let start = &self.system.starts[start];
                let copies = self.copies[start.thread].clone();
                let one = |copy: usize| {
                    (
                        all(copies.start..copy, STARTED).chain([(copy, START)]).collect(),
                        copy..copy + 1,
                    )
                };
                let mut ways = if start.pool {
                    vec![(all(copies.clone(), START).collect(), copies.clone())]
                } else {
                    copies.clone().map(one).collect()
                };
                ways.extend(
                    self.system.threads[start.thread]
                        .replicated
                        .then(|| (all(copies, STARTED).collect(), 0..0)),
                );
                return ways;
            }
            Action::Join { ref starts, .. } => {
                return match self.joined(thread, edge) {
                    Some(runners) => {
                        vec![(runners.into_iter().map(|runner| (runner, JOIN)).collect(), 0..0)]
                    }
                    None => self
                        .joinable(starts)
                        .into_iter()
                        .map(|other| (vec![(other, JOIN)], other..other + 1))
                        .collect(),
                };
            }
            _ => return vec![(Vec::new(), 0..0)],
        };
        vec![(vec![(self.lock_factor(runner, lock), operation)], 0..0)]
    }

    fn add_moves(&mut self, runner: usize) {
        let Runner { thread, digit, order, .. } = self.runners[runner];
        let (graph, nodes) = (&self.refined[thread], self.runners[runner].nodes.clone());
        let rows: FxHashMap<usize, usize> =
            nodes.iter().enumerate().map(|(row, &node)| (node, row)).collect();
        let mut entries = Vec::new();
        for (row, &node) in nodes
            .iter()
            .enumerate()
            .filter(|_| thread != 0 || self.awaited.is_none())
            .collect::<Vec<_>>()
        {
            for &edge in &graph.outgoing[node] {
                for (operations, others) in self.ways(runner, edge) {
                    let spawns =
                        matches!(self.first_step(thread, edge).action, Action::Spawn { .. });
                    let last =
                        graph.edges[edge].role == Role::Abort || (spawns && others.is_empty());
                    entries.push((row, self.moves.len() as Label, rows[&graph.edges[edge].to]));
                    self.moves.push(Move { runner, edge, others, last });
                    self.operations.push(operations);
                }
            }
        }
        self.threads.push(Sparse::new(digit, order, entries));
    }

    /// The entries of a row of T ∘ S in which one of these runners moves.
    pub fn row(
        &self,
        runners: Range<usize>,
        index: &mut [u64],
        visit: &mut impl FnMut(Label, &mut [u64]),
    ) {
        let threads = Sum(&self.threads[runners]);
        Synchronised { threads, semaphores: &self.semaphores, operations: &self.operations }
            .row(index, visit);
    }

    /// The labels of a runner's row of T, which the semaphores may or may not allow.
    pub fn attempts(&self, runner: usize, index: &[u64]) -> impl Iterator<Item = Label> + use<'_> {
        self.threads[runner].labels(self.runners[runner].digit.get(index))
    }

    /// The thread and the edge of a label.
    pub fn edge(&self, label: Label) -> (usize, &'s Edge) {
        let Move { runner, edge, .. } = self.moves[label as usize];
        let thread = self.runners[runner].thread;
        (thread, &self.refined[thread].edges[edge])
    }

    /// The step that gives a label's edge its role.
    pub fn step(&self, label: Label) -> &'s Step {
        let (thread, edge) = self.edge(label);
        &self.system.threads[thread].steps
            [edge.steps[if let Role::Shared(at) = edge.role { at } else { 0 }]]
    }

    pub fn is_saturated(&self, index: &[u64]) -> bool {
        self.saturated.iter().any(|&(digit, row)| digit.get(index) == row)
    }

    /// Whether `main` has ended the process, or could at once.
    pub fn has_ended(&self, index: &[u64]) -> bool {
        let node = |runner: usize| {
            self.runners[runner].nodes.get(self.runners[runner].digit.get(index)).copied()
        };
        let exit = |runner: usize| Some(self.system.threads[self.runners[runner].thread].exit);
        match &self.awaited {
            Some(runners) => runners.iter().all(|&runner| node(runner) == exit(runner)),
            None => node(0) != exit(0) && self.attempts(0, index).next().is_none(),
        }
    }
}
