//! Sets of locks, and the check that they are nested.

use warplab_program::flat::{Action, Kind, Step, System, Thread, Undecided};

const MAX_LOCKS: usize = 128;

/// Each lock in it is there for reading, or exclusively.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Locks {
    all: u128,
    exclusive: u128,
}

impl Locks {
    pub fn union(self, other: Locks) -> Locks {
        Locks { all: self.all | other.all, exclusive: self.exclusive | other.exclusive }
    }

    /// Whether two threads cannot have these at once.
    pub fn conflict(self, other: Locks) -> bool {
        (self.all & other.exclusive) | (self.exclusive & other.all) != 0
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Locking {
    None,
    Acquire(Locks),
    Release(Locks),
    /// The thread waits for a lock that it holds.
    Stuck,
}

/// What each step of each thread does to the locks.
pub fn nested(system: &System) -> Result<Vec<Vec<Locking>>, Undecided> {
    let numbered = Vec::from_iter((0..system.locks.len()).filter(|&lock| system.excludes(lock)));
    let name = |lock: usize| system.name(system.locks[lock].at);
    let locking = |thread: &Thread, step: &Step| {
        let (Action::Acquire { lock, shared, .. } | Action::Release { lock, shared }) = step.action
        else {
            return Ok(Locking::None);
        };
        let refuse = |reason: String| Err(Undecided::new(step.location, reason));
        let (releases, own) = (matches!(step.action, Action::Release { .. }), &system.locks[lock]);
        let bit = match numbered.binary_search(&lock) {
            Ok(MAX_LOCKS..) => return refuse(format!("the program has over {MAX_LOCKS} locks")),
            Ok(number) => 1 << number,
            Err(_)
                if releases
                    && own.kind != Kind::Semaphore
                    && !system.is_per_block(own.at.region) =>
            {
                return refuse(format!(
                    "locks are not nested: a thread can release `{}` without holding it",
                    name(lock)
                ));
            }
            Err(_) => return Ok(Locking::None),
        };
        let locks = Locks { all: bit, exclusive: if shared { 0 } else { bit } };
        let mut held = thread.held[step.from]
            .iter()
            .map(|held| held.lock)
            .filter(|&lock| system.excludes(lock));
        if !releases {
            return Ok(if held.any(|other| other == lock) {
                Locking::Stuck
            } else {
                Locking::Acquire(locks)
            });
        }
        match held.next_back().filter(|&latest| latest != lock) {
            Some(latest) => refuse(format!(
                "locks are not nested: `{}` is released before `{}`, which was taken later",
                name(lock),
                name(latest)
            )),
            None => Ok(Locking::Release(locks)),
        }
    };
    system
        .threads
        .iter()
        .map(|thread| thread.steps.iter().map(|step| locking(thread, step)).collect())
        .collect()
}
