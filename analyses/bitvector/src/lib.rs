//! Bitvector analysis of threads with nested locks, after Farzan and Kincaid, *Compositional
//! Bitvector Analysis for Concurrent Programs with Nested Locks*.
//!
//! [`Threads::solve`] gives the meet over all paths of any gen/kill [`Problem`]. A path is any
//! interleaving that the locks, starts and joins allow, with branches going either way.

mod clients;
mod locks;
#[cfg(test)]
mod oracle;
mod problem;
mod product;
mod runs;
mod solve;

use warplab_program::Program;
use warplab_program::flat::{self, Action, Step, System, Undecided};

pub use clients::{Access, Liveness, Race, Read};
use locks::Locking;
pub use problem::{Direction, Effect, Meet, Problem};
use runs::Runs;
pub use solve::Solution;

/// How many threads one `pthread_create` starts before one body stands for them all.
const DISTINCT_THREADS: usize = 512;

/// A program whose locks are nested.
pub struct Threads<'p> {
    system: System<'p>,
    /// By thread and step.
    locking: Vec<Vec<Locking>>,
    /// By thread and node: the forward acquisition histories.
    histories: Vec<Vec<Runs>>,
}

/// A result, and why it may hold more than the paths give.
pub struct Answer<T> {
    pub items: Vec<T>,
    pub inexact: Option<Undecided>,
}

impl<'p> Threads<'p> {
    pub fn new(program: &'p Program) -> Result<Threads<'p>, Undecided> {
        let options = flat::Options {
            failures: false,
            global_constants: false,
            distinct_threads: DISTINCT_THREADS,
        };
        let system = flat::flatten(program, options)?;
        let locking = locks::nested(&system)?;
        let histories = system
            .threads
            .iter()
            .zip(&locking)
            .map(|(thread, locking)| runs::histories(thread, locking));
        Ok(Threads { histories: histories.collect::<Result<_, _>>()?, system, locking })
    }

    /// The threads and steps that a problem speaks of.
    pub fn system(&self) -> &System<'p> {
        &self.system
    }

    /// What keeps the program from being the paper's: threads that all start together and
    /// synchronise by nested locks alone. `matters` says which steps have to do with the question.
    fn departure(&self, matters: impl Fn(usize, usize) -> bool) -> Option<Undecided> {
        let system = &self.system;
        let found = |step: &Step, reason: &str| Some(Undecided::new(step.location, reason));
        for (thread, step) in system.steps() {
            match step.action {
                Action::Acquire { lock, .. } | Action::Barrier(lock) if !system.excludes(lock) => {
                    return found(
                        step,
                        &format!(
                            "`{}` is no lock, and is ignored",
                            system.name(system.locks[lock].at)
                        ),
                    );
                }
                Action::Unresolved => {
                    return found(
                        step,
                        "this may synchronise on any of many objects, and is ignored",
                    );
                }
                Action::Spawn { .. } | Action::Join { .. } if thread != 0 => {
                    return found(step, "a thread starts or joins another");
                }
                _ => {}
            }
        }
        let main = &system.threads[0];
        let is_spawn = |step: &Step| matches!(step.action, Action::Spawn { .. });
        let after = |kind: &dyn Fn(&Step) -> bool| {
            let mut seen = vec![false; main.node_count()];
            let mut pending =
                Vec::from_iter(main.steps.iter().filter(|step| kind(step)).map(|step| step.to));
            while let Some(node) = pending.pop() {
                if !std::mem::replace(&mut seen[node], true) {
                    pending.extend(main.steps[main.outgoing(node)].iter().map(|step| step.to));
                }
            }
            seen
        };
        let (started, joined) =
            (after(&is_spawn), after(&|step| matches!(step.action, Action::Join { .. })));
        let takes_part = |(index, step): &(usize, &Step)| {
            let locked = !main.held[step.to].is_empty();
            (started[step.from] && (locked || matters(0, *index)))
                || (is_spawn(step) && (locked || joined[step.from]))
        };
        let (_, step) = main.steps.iter().enumerate().find(takes_part)?;
        found(step, "`main` does more than start and join threads")
    }
}
