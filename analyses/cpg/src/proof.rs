//! Proofs that hold for any number of threads, and need no graph.

use warplab_program::components;
use warplab_program::flat::{Action, Step, System, Thread, Undecided};

/// Why no number of copies of the threads can deadlock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    /// The paper's Theorem 1. Without its other edges, each thread's matrix is p-v-symmetric and
    /// has every p in the first row: it gives a semaphore back before it takes another.
    Symmetry,
    /// Threads hold several at once, but all take them in one order.
    Order,
}

/// Whether each p has its v: wherever a thread holds a lock, it can come to hold none.
fn gives_back(thread: &Thread) -> Result<(), &Step> {
    let incoming = thread.incoming();
    let mut frees = vec![false; thread.node_count()];
    let mut pending = Vec::from_iter(
        (0..frees.len()).filter(|&node| thread.held[node].is_empty() && node != thread.exit),
    );
    while let Some(node) = pending.pop() {
        if !std::mem::replace(&mut frees[node], true) {
            pending.extend(incoming[node].iter().map(|&step| thread.steps[step].from));
        }
    }
    thread
        .steps
        .iter()
        .find(|step| !frees[step.from] && step.location.line != 0)
        .map_or(Ok(()), Err)
}

pub fn deadlock_freedom(system: &System) -> Result<Proof, Undecided> {
    let mut nested = Vec::new();
    for (index, thread) in system.threads.iter().enumerate() {
        gives_back(thread).map_err(|step| {
            Undecided::new(step.location, "a lock that is held here is never released")
        })?;
        let retried = thread.on_cycle(|step| !matches!(step.action, Action::Release { .. }));
        let retries = thread
            .steps
            .iter()
            .zip(retried)
            .any(|(step, retried)| retried && matches!(step.action, Action::Busy(_)));
        for step in &thread.steps {
            let held = &thread.held[step.from];
            let obstacle = match step.action {
                Action::Acquire { lock, blocking, .. }
                    if system.locks[lock].owned && system.locks[lock].count > Some(0) =>
                {
                    nested.extend(
                        held.iter()
                            .filter(|_| blocking || retries)
                            .map(|outer| (outer.lock, lock, step.location)),
                    );
                    continue;
                }
                Action::Acquire { .. } => "this waits for a semaphore that other threads post",
                Action::Join { ref starts, .. }
                    if starts.iter().any(|&it| {
                        system.threads[system.starts[it].thread].parent != Some(index)
                    }) =>
                {
                    "this joins a thread that another one started"
                }
                Action::Join { .. } if !held.is_empty() => {
                    "this joins a thread while it holds a lock"
                }
                Action::Barrier(_) | Action::Wait { timed: false, .. } | Action::Poll => {
                    "this waits for other threads"
                }
                _ => continue,
            };
            return Err(Undecided::new(step.location, obstacle));
        }
    }
    let component =
        components(system.locks.len(), nested.iter().map(|&(outer, inner, _)| (outer, inner)));
    match nested.iter().find(|&&(outer, inner, _)| component[outer] == component[inner]) {
        Some(&(.., location)) => {
            Err(Undecided::new(location, "the locks are not all taken in one order"))
        }
        None => Ok(if nested.is_empty() { Proof::Symmetry } else { Proof::Order }),
    }
}

/// Checks that any two accesses that could race hold a common lock.
pub fn race_freedom(system: &System) -> Result<(), Undecided> {
    let mut result = Ok(());
    system.conflicts(false, |(a, first), (b, second), extent| {
        let excludes = |lock: usize| {
            let own = &system.locks[lock];
            system.excludes(lock)
                || (own.count == Some(1)
                    && system.is_per_block(own.at.region)
                    && system.is_per_block(extent.region))
        };
        let others = &system.threads[b].held[second.from];
        let protected = system.threads[a].held[first.from].iter().any(|held| {
            excludes(held.lock)
                && others
                    .iter()
                    .any(|other| other.lock == held.lock && !(held.shared && other.shared))
        });
        if !protected && result.is_ok() {
            let reason = format!(
                "no one lock guards `{}` here and at {}",
                system.name(extent),
                system.program.position(second.location)
            );
            result = Err(Undecided::new(first.location, reason));
        }
    });
    result
}
