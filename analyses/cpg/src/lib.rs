//! Concurrent program graphs, after Mittermayr and Blieberger, *Shared Memory Concurrent System
//! Verification using Kronecker Algebra*.
//!
//! The threads and semaphores become sparse matrices, and only the reachable rows of their lazy
//! product are built. That graph lets every branch go either way, so a second pass carries the
//! variables' values over it, which confirms or refutes what it shows.

mod deadlock;
mod draw;
mod execute;
mod graph;
mod kronecker;
mod network;
mod proof;
mod report;
mod semaphores;
mod slice;
mod split;
mod values;

use warplab_program::flat::{self, Action, Step, System, Undecided};
use warplab_program::{Location, Op, Program};

pub use draw::{Drawing, MAX_DRAWN_NODES};
use graph::{Control, Graph};
use network::{Network, Scale};
pub use proof::Proof;
pub use report::{Event, Fault, FinalValues, Finding};
use slice::Slice;
use split::Refined;
use values::{Guesses, Tracking, Values};

/// How far beyond its first count a semaphore is counted, without and with values.
const CONTROL_HEADROOM: usize = 4;
const VALUE_HEADROOM: usize = 255;
const MAX_COUNT: u64 = 1 << 16;
/// A node with values costs more, and so fewer are allowed: so many times fewer when the final
/// values are tracked, and when only what decides paths is.
const RESULTS_SHARE: usize = 40;
const PATHS_SHARE: usize = 4;

#[derive(Clone, Copy)]
pub struct Options {
    pub max_nodes: usize,
    /// Whether to keep just one order of the edges that touch no shared variable.
    pub reduce: bool,
    /// The most copies to try of a thread that is started without bound.
    pub threads: usize,
    /// The blocks and the threads a block of every kernel, if the verdict is for just that launch.
    pub launch: Option<(usize, usize)>,
    pub draw: bool,
}

impl Default for Options {
    fn default() -> Options {
        Options { max_nodes: 4_000_000, reduce: true, threads: 3, launch: None, draw: false }
    }
}

#[derive(Default)]
pub struct Report {
    pub findings: Vec<Finding>,
    /// Why, without a finding, the program is still not known to be safe.
    pub undecided: Option<Undecided>,
    /// The reachable part of the matrix, as far as it was built.
    pub nodes: usize,
    pub edges: usize,
    pub complete: bool,
    /// The order of the matrix, in decimal.
    pub order: String,
    pub proof: Option<Proof>,
    pub final_values: Option<FinalValues>,
    /// If it was asked for, and the graph is small enough.
    pub drawing: Option<Drawing>,
    pub assumptions: Vec<String>,
}

pub fn analyse(program: &Program, options: Options) -> Report {
    let flattening =
        flat::Options { failures: false, global_constants: true, distinct_threads: usize::MAX };
    match flat::flatten(program, flattening).and_then(modelled) {
        Ok(system) => Analysis::new(&system, options).run(),
        Err(undecided) => Report {
            undecided: Some(undecided),
            assumptions: program.assumptions.clone(),
            ..Report::default()
        },
    }
}

/// Refuses a program with a lock, semaphore or thread that has no one matrix.
fn modelled(system: System) -> Result<System, Undecided> {
    for (_, step) in system.steps() {
        let reason = match step.action {
            Action::Unresolved => "this may synchronise on any of many objects".to_owned(),
            Action::Join { ref starts, .. } if starts.is_empty() => {
                "it is not known which thread this joins".to_owned()
            }
            Action::Acquire { lock, .. }
            | Action::Release { lock, .. }
            | Action::Busy(lock)
            | Action::Barrier(lock) => {
                let lock = &system.locks[lock];
                let of_block =
                    lock.kind == flat::Kind::Barrier && system.is_per_block(lock.at.region);
                if of_block || lock.count.is_some_and(|count| count <= MAX_COUNT) {
                    continue;
                }
                format!(
                    "`{}` is not initialised once, with a constant of at most {MAX_COUNT}",
                    system.name(lock.at)
                )
            }
            _ => continue,
        };
        return Err(Undecided::new(step.location, reason));
    }
    Ok(system)
}

struct Analysis<'s> {
    system: &'s System<'s>,
    options: Options,
    /// For the final values, and for paths.
    slices: [Slice; 2],
    refined: Vec<Refined>,
}

impl<'s> Analysis<'s> {
    fn new(system: &'s System<'s>, options: Options) -> Analysis<'s> {
        let slices = [Slice::results(system), Slice::control(system)];
        Analysis { system, options, refined: split::split(system, &slices[0]), slices }
    }

    fn first(&self, wanted: impl Fn(&Step) -> bool) -> Option<Location> {
        self.system.steps().find(|(_, step)| wanted(step)).map(|(_, step)| step.location)
    }

    /// Whether a thread is run by any number of threads.
    fn is_unbounded(&self) -> bool {
        self.system
            .threads
            .iter()
            .any(|thread| thread.replicated && !(thread.kernel && self.options.launch.is_some()))
    }

    /// The numbers of copies to try. Two show every race that locks allow, and three more cycles.
    fn scales(&self, proved: bool) -> Vec<Scale> {
        let scale = |threads: usize, (grid, block)| {
            let (grid, block) = self.options.launch.unwrap_or((grid, block));
            Scale { threads, grid, block }
        };
        let (most, fewest) = (self.options.threads, self.options.threads.min(2));
        let mut scales = vec![scale(fewest, (fewest, 1))];
        if self.is_unbounded() && !proved {
            scales.extend([
                scale(fewest, (1, fewest)),
                scale(most, (most, 1)),
                scale(most, (fewest, fewest)),
            ]);
            scales.dedup_by(|a, b| {
                if self.system.program.device { a == b } else { a.threads == b.threads }
            });
        }
        scales
    }

    fn run(&self) -> Report {
        let proof = proof::deadlock_freedom(self.system);
        let mut report = Report {
            proof: proof.clone().ok(),
            assumptions: self.system.assumptions.clone(),
            ..Report::default()
        };
        let general = proof.and_then(|_| proof::race_freedom(self.system));
        let (mut settled, mut asserted) = (Ok(()), true);
        for scale in self.scales(general.is_ok()) {
            (settled, asserted) = self.explore(scale, general.is_ok(), &mut report);
            if !report.findings.is_empty() {
                return report;
            } else if settled.is_err() {
                break;
            }
        }
        report.undecided = match general {
            Ok(()) => None,
            Err(Undecided { location, reason }) if self.is_unbounded() => Some(Undecided::new(
                location,
                format!("a few threads show no fault, but there may be any number, and {reason}"),
            )),
            Err(_) => settled.err(),
        };
        if self.has_assertions() && (!asserted || self.is_unbounded()) {
            report.assumptions.push(
                "The assertions hold. Not all values that they can meet were tried.".to_owned(),
            );
        }
        report
    }

    /// Says whether deadlocks and races, and whether failed assertions, were all found.
    fn explore(
        &self,
        scale: Scale,
        proved: bool,
        report: &mut Report,
    ) -> (Result<(), Undecided>, bool) {
        let Options { max_nodes, reduce, draw, .. } = self.options;
        let network = Network::new(self.system, &self.refined, scale, CONTROL_HEADROOM);
        let mut graph = Graph::build(&network, Control(&network), reduce, max_nodes);
        (report.nodes, report.edges, report.complete) =
            (graph.len(), graph.edges, graph.is_complete());
        report.order = network.radix.order().to_string();
        report.drawing = draw.then(|| Drawing::new(&mut graph)).flatten();
        let mut suspected = if proved { Vec::new() } else { report::findings(&mut graph, false) };
        let ends = graph.fates.contains(&graph::Fate::Still);
        drop(graph);

        let polls = self
            .first(|step| matches!(step.action, Action::Wait { timed: false, .. } | Action::Poll));
        let depends = |step: &Step| match step.action {
            Action::Data(Op::Assume(_) | Op::Fail(_)) | Action::Wait { .. } => true,
            Action::Release { lock, .. } => !self.system.locks[lock].owned,
            _ => step.accesses().any(|(extent, _)| self.system.single(&[extent]).is_none()),
        };
        let exact = self.first(depends).is_none() && !self.is_unbounded();
        let mut clean = proved || (report.complete && suspected.is_empty() && polls.is_none());
        let network = Network::new(self.system, &self.refined, scale, VALUE_HEADROOM);
        let results = ends && report.nodes <= max_nodes / RESULTS_SHARE && !self.is_unbounded();
        let passes =
            [(Tracking::Results, results), (Tracking::Small, !exact), (Tracking::Paths, !exact)];
        for (tracking, _) in passes.into_iter().filter(|pass| pass.1) {
            let guesses = Guesses::default();
            let values = Values::new(
                &network,
                &self.slices,
                tracking,
                self.options.launch.is_some(),
                &guesses,
            );
            let share =
                if clean || tracking == Tracking::Results { RESULTS_SHARE } else { PATHS_SHARE };
            let mut graph = Graph::build(&network, values, reduce, max_nodes / share);
            let (complete, rough) = (graph.is_complete(), guesses.counter.get());
            let found = report::findings(&mut graph, !rough);
            if complete && tracking == Tracking::Results {
                report.final_values = Some(report::final_values(&graph));
            }
            if !rough && (complete || !found.is_empty()) {
                report.findings = found;
                return (Ok(()), !guesses.assertion.get());
            } else if !rough && tracking == Tracking::Small {
                break;
            } else if complete || !found.is_empty() {
                clean |= found.is_empty() && !guesses.wait.get();
                suspected = found;
                if clean && !self.has_assertions() {
                    break;
                }
            }
        }
        // With locks alone, how often a loop runs does not decide who can go on.
        let only_locks = polls.is_none() && self.system.locks.iter().all(|lock| lock.owned);
        if !clean && !suspected.is_empty() && (exact || only_locks) {
            report.findings = suspected
                .into_iter()
                .map(|finding| Finding { confirmed: exact, ..finding })
                .collect();
            return (Ok(()), true);
        }
        (
            if clean {
                Ok(())
            } else {
                Err(self.too_large(suspected.first(), polls.filter(|_| report.complete)))
            },
            exact,
        )
    }

    fn has_assertions(&self) -> bool {
        self.first(|step| matches!(step.op(), Some(Op::Fail(_)))).is_some()
    }

    fn too_large(&self, suspected: Option<&Finding>, wait: Option<Location>) -> Undecided {
        let (location, question) = match (suspected, wait) {
            (Some(Finding { fault: Fault::Deadlock, next, .. }), _) => {
                (next[0].location, "whether any values lead to a deadlock here")
            }
            (Some(Finding { next, .. }), _) => {
                (next[0].location, "whether any values lead to a race here")
            }
            (None, Some(location)) => (location, "whether this wait ends"),
            (None, None) => (
                self.first(|step| matches!(step.action, Action::Spawn { .. })).unwrap_or_default(),
                "how these threads interleave",
            ),
        };
        Undecided::new(
            location,
            format!("a limit of {} nodes is too low to tell {question}", self.options.max_nodes),
        )
    }
}
