//! Abstract runs of one thread, and when two of them can be interleaved.
//!
//! A fact travels from one thread to another while each runs a part σ of its run that does not kill
//! it. Only normal runs count: one σ begins with an acquire and *arrives* at a node, the other
//! *leaves* a node and ends with a release, and neither is ever without a lock in between.

use std::collections::BTreeSet;
use std::rc::Rc;

use warplab_program::flat::{Thread, Undecided};

use crate::locks::{Locking, Locks};
use crate::problem::Effect;

const MAX_RUNS: usize = 2000;

/// Pairs of a lock and a set of locks.
type History = Vec<(Locks, Locks)>;

/// The paper's α(π, σ). It needs no forward history of πσ: a leaving σ ends with no new lock, so the
/// other conditions imply that those are consistent.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Run {
    /// The forward history of π: each held lock, oldest first, and those acquired after it.
    held: History,
    /// The backward history: each of those that σ releases, and the locks acquired until then.
    released: History,
    acquired: Locks,
    /// How many of the locks that σ acquired it holds.
    open: usize,
}

fn consistent(a: &History, b: &History) -> bool {
    a.iter().all(|(lock, since)| {
        b.iter().all(|(other, others)| !(since.conflict(*other) && others.conflict(*lock)))
    })
}

fn union(history: &[(Locks, Locks)]) -> Locks {
    history.iter().fold(Locks::default(), |all, entry| all.union(entry.0))
}

impl Run {
    /// The locks that σ holds throughout.
    fn kept(&self) -> &[(Locks, Locks)] {
        &self.held[..self.held.len() - self.released.len()]
    }

    /// Proposition 2.
    pub fn is_compatible(&self, other: &Run) -> bool {
        !union(&self.held).conflict(union(&other.held))
            && consistent(&self.held, &other.held)
            && consistent(&self.released, &other.released)
            && !self.acquired.conflict(union(other.kept()))
            && !other.acquired.conflict(union(self.kept()))
    }

    /// Whether it is compatible with all that `other` is, now and after any more steps.
    fn subsumes(&self, other: &Run) -> bool {
        let within = |a: &History, b: &History| {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.0 == b.0 && a.1.union(b.1) == b.1)
        };
        self.open == other.open
            && self.acquired.union(other.acquired) == other.acquired
            && within(&self.held, &other.held)
            && within(&self.released, &other.released)
    }

    /// This history, followed by a leaving σ.
    pub fn then(&self, leaving: &Run) -> Run {
        Run { held: self.held.clone(), ..leaving.clone() }
    }
}

/// The groups of facts, in order, that every σ with some abstraction kills.
pub type Killed = Rc<[usize]>;
pub type Runs = Vec<(Rc<Run>, Killed)>;

fn insert(runs: &mut Runs, run: Rc<Run>, killed: Killed) -> bool {
    let within = |a: &Killed, b: &Killed| {
        Rc::ptr_eq(a, b) || a.iter().all(|group| b.binary_search(group).is_ok())
    };
    if runs.iter().any(|(known, kills)| known.subsumes(&run) && within(kills, &killed)) {
        return false;
    }
    let same = runs.iter().find(|known| known.0 == run);
    let killed = same.map_or(killed.clone(), |known| {
        known.1.iter().copied().filter(|group| killed.contains(group)).collect()
    });
    runs.retain(|(known, kills)| !(run.subsumes(known) && within(&killed, kills)));
    runs.push((run, killed));
    true
}

/// Propagates runs to a fixed point. `extend` gives the runs after a step, or backwards before it.
fn propagate(
    thread: &Thread,
    forwards: bool,
    seeds: impl Iterator<Item = (usize, Run)>,
    effects: &[Effect],
    extend: impl Fn(usize, &Rc<Run>) -> Option<Rc<Run>>,
) -> Result<Vec<Runs>, Undecided> {
    let (mut at, mut pending) = (vec![Runs::new(); thread.node_count()], BTreeSet::new());
    for (node, run) in seeds {
        insert(&mut at[node], Rc::new(run), Killed::default());
        pending.insert(node);
    }
    let incoming = if forwards { Vec::new() } else { thread.incoming() };
    while let Some(node) = if forwards { pending.pop_first() } else { pending.pop_last() } {
        for index in if forwards { thread.outgoing(node).collect() } else { incoming[node].clone() }
        {
            let step = &thread.steps[index];
            let (next, kills) = (
                if forwards { step.to } else { step.from },
                effects.get(index).map_or(&[][..], |it| &it.kills),
            );
            for (run, mut killed) in at[node].clone() {
                if !kills.is_empty() {
                    killed = BTreeSet::from_iter(killed.iter().chain(kills).copied())
                        .into_iter()
                        .collect();
                }
                if extend(index, &run).is_some_and(|run| insert(&mut at[next], run, killed)) {
                    pending.insert(next);
                }
            }
            if at[next].len() > MAX_RUNS {
                return Err(Undecided::new(
                    step.location,
                    format!("the locks here have over {MAX_RUNS} histories"),
                ));
            }
        }
    }
    Ok(at)
}

/// For each node, the runs that end there with an empty σ.
pub fn histories(thread: &Thread, locking: &[Locking]) -> Result<Vec<Runs>, Undecided> {
    propagate(thread, true, [(0, Run::default())].into_iter(), &[], |step, run| {
        let held = match locking[step] {
            Locking::None => return Some(run.clone()),
            Locking::Stuck => return None,
            Locking::Acquire(lock) => run
                .held
                .iter()
                .map(|&(held, since)| (held, since.union(lock)))
                .chain([(lock, Locks::default())])
                .collect(),
            Locking::Release(_) => run.held.split_last()?.1.to_vec(),
        };
        Some(Rc::new(Run { held, ..Run::default() }))
    })
}

/// For each node, the runs that arrive there with a σ that is not empty.
pub fn arriving(
    thread: &Thread,
    locking: &[Locking],
    histories: &[Runs],
    effects: &[Effect],
) -> Result<Vec<Runs>, Undecided> {
    let acquires = thread.steps.iter().zip(locking).filter_map(|(step, locking)| match *locking {
        Locking::Acquire(lock) => Some((step, lock)),
        _ => None,
    });
    let seeds = acquires.flat_map(|(step, acquired)| {
        histories[step.from]
            .iter()
            .map(move |(run, _)| (step.to, Run { acquired, open: 1, ..Run::clone(run) }))
    });
    propagate(thread, true, seeds, effects, |step, run| {
        let next = match locking[step] {
            Locking::None => return Some(run.clone()),
            Locking::Stuck => return None,
            Locking::Acquire(lock) => {
                Run { acquired: run.acquired.union(lock), open: run.open + 1, ..Run::clone(run) }
            }
            Locking::Release(_) if run.open > 0 => Run { open: run.open - 1, ..Run::clone(run) },
            Locking::Release(lock) => Run {
                released: [&run.released[..], &[(lock, run.acquired)]].concat(),
                ..Run::clone(run)
            },
        };
        (next.open + next.kept().len() > 0).then(|| Rc::new(next))
    })
}

/// For each node, the σ that leave it and are not empty. They lack a history; see [`Run::then`].
pub fn leaving(
    thread: &Thread,
    locking: &[Locking],
    effects: &[Effect],
) -> Result<Vec<Runs>, Undecided> {
    let seeds = thread.steps.iter().zip(locking).filter_map(|(step, locking)| match *locking {
        Locking::Release(lock) => {
            Some((step.from, Run { released: vec![(lock, Locks::default())], ..Run::default() }))
        }
        _ => None,
    });
    propagate(thread, false, seeds, effects, |step, run| {
        let (released, acquired): (History, _) = match locking[step] {
            Locking::None => return Some(run.clone()),
            Locking::Stuck => return None,
            Locking::Acquire(lock) => (
                run.released[1..].iter().map(|&(held, until)| (held, until.union(lock))).collect(),
                run.acquired.union(lock),
            ),
            Locking::Release(lock) => {
                ([&[(lock, Locks::default())], &run.released[..]].concat(), run.acquired)
            }
        };
        (!released.is_empty()).then(|| Rc::new(Run { released, acquired, ..Run::default() }))
    })
}
