//! The matrices that threads synchronise with.

use warplab_program::flat::{Kind, Lock};

use crate::kronecker::Label;

pub const P: Label = 0;
pub const V: Label = 1;
/// A try fails.
pub const BUSY: Label = 2;
pub const P_READ: Label = 3;
pub const V_READ: Label = 4;
/// These three act on a thread's own digit.
pub const START: Label = 5;
pub const STARTED: Label = 6;
pub const JOIN: Label = 7;

pub struct Semaphore {
    pub order: usize,
    pub initial: usize,
    pub entries: Vec<(usize, Label, usize)>,
    /// The row that stands for every greater count too.
    pub saturated: Option<usize>,
}

/// `users` is the number of threads, and `headroom` how far beyond its first count a semaphore is
/// counted exactly. A barrier is entered by P and left by V.
pub fn matrix(lock: &Lock, count: usize, users: usize, headroom: usize) -> Semaphore {
    let taken = |units: usize| {
        (0..units)
            .flat_map(|row| [(row, P, row + 1), (row + 1, V, row)])
            .chain([(units, BUSY, units)])
    };
    let (order, entries): (usize, Vec<_>) = match lock.kind {
        // Unlocking a free mutex changes nothing.
        Kind::Mutex => (2, taken(1).chain([(0, V, 0)]).collect()),
        Kind::Semaphore if lock.owned => (count.min(users) + 1, taken(count.min(users)).collect()),
        Kind::Semaphore => {
            let top = count + headroom;
            let counting = (0..top).flat_map(|row| [(row, V, row + 1), (row + 1, P, row)]);
            let entries = counting.chain([(0, BUSY, 0), (top, V, top), (top, P, top)]).collect();
            return Semaphore { order: top + 1, initial: count, entries, saturated: Some(top) };
        }
        Kind::ReadWrite => {
            let writing = users + 1;
            let readers = (0..users).flat_map(|row| {
                [(row, P_READ, row + 1), (row + 1, V_READ, row), (row + 1, BUSY, row + 1)]
            });
            (
                users + 2,
                readers
                    .chain([(0, P, writing), (writing, V, 0), (writing, BUSY, writing)])
                    .collect(),
            )
        }
        Kind::Barrier => {
            let order = 2 * count.max(1);
            (
                order,
                (0..order)
                    .map(|row| (row, if row < count { P } else { V }, (row + 1) % order))
                    .collect(),
            )
        }
    };
    Semaphore { order, initial: 0, entries, saturated: None }
}
