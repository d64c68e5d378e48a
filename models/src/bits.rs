//! Sets of events as bits, and relations as one such set for each event.

use std::ops::{BitAnd, BitOr, BitOrAssign, Index, IndexMut, Not};

/// The most events that an execution can have, initial writes included.
pub const MAX_EVENTS: usize = 256;

/// A set of events. The search is compiled for each width, so that a small test's whole relation
/// fits in a vector register or two.
pub(crate) trait Row:
    Copy + Eq + BitOr<Output = Self> + BitAnd<Output = Self> + Not<Output = Self> + BitOrAssign
{
    type Matrix: Copy
        + Eq
        + AsRef<[Self]>
        + AsMut<[Self]>
        + Index<usize, Output = Self>
        + IndexMut<usize>;

    const NONE: Self;
    const EMPTY: Self::Matrix;
    const IDENTITY: Self::Matrix;

    fn only(event: usize) -> Self;

    /// Removes and returns the highest member.
    fn pop(&mut self) -> Option<usize>;

    fn has(self, event: usize) -> bool {
        self & Self::only(event) != Self::NONE
    }

    fn without(self, event: usize) -> Self {
        self & !Self::only(event)
    }

    /// From highest to lowest.
    fn members(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || self.pop())
    }

    fn of(events: impl IntoIterator<Item = usize>) -> Self {
        events.into_iter().fold(Self::NONE, |set, event| set | Self::only(event))
    }
}

macro_rules! integer_rows {
    ($($integer:ty),+) => {$(
        impl Row for $integer {
            type Matrix = [$integer; <$integer>::BITS as usize];

            const NONE: Self = 0;
            const EMPTY: Self::Matrix = [0; <$integer>::BITS as usize];
            const IDENTITY: Self::Matrix = {
                let (mut rows, mut event) = (Self::EMPTY, 0);
                while event < rows.len() {
                    rows[event] = 1 << event;
                    event += 1;
                }
                rows
            };

            fn only(event: usize) -> Self {
                1 << event
            }

            fn pop(&mut self) -> Option<usize> {
                let event = self.checked_ilog2()? as usize;
                *self ^= 1 << event;
                Some(event)
            }
        }
    )+};
}

integer_rows!(u16, u32, u64, u128);

/// A set of up to [`MAX_EVENTS`] events.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Events([u128; 2]);

impl BitOr for Events {
    type Output = Events;

    fn bitor(self, other: Events) -> Events {
        Events([self.0[0] | other.0[0], self.0[1] | other.0[1]])
    }
}

impl BitAnd for Events {
    type Output = Events;

    fn bitand(self, other: Events) -> Events {
        Events([self.0[0] & other.0[0], self.0[1] & other.0[1]])
    }
}

impl Not for Events {
    type Output = Events;

    fn not(self) -> Events {
        Events([!self.0[0], !self.0[1]])
    }
}

impl BitOrAssign for Events {
    fn bitor_assign(&mut self, other: Events) {
        *self = *self | other;
    }
}

impl Row for Events {
    type Matrix = [Events; MAX_EVENTS];

    const NONE: Events = Events([0; 2]);
    const EMPTY: Self::Matrix = [Events::NONE; MAX_EVENTS];
    const IDENTITY: Self::Matrix = {
        let (mut rows, mut event) = (Self::EMPTY, 0);
        while event < MAX_EVENTS {
            rows[event].0[event / 128] = 1 << (event % 128);
            event += 1;
        }
        rows
    };

    fn only(event: usize) -> Events {
        let mut set = Events::NONE;
        set.0[event / 128] = 1 << (event % 128);
        set
    }

    fn pop(&mut self) -> Option<usize> {
        self.0[1].pop().map(|event| event + 128).or_else(|| self.0[0].pop())
    }
}

/// Combines two relations row by row.
#[inline]
pub(crate) fn zip<R: Row>(a: &R::Matrix, b: &R::Matrix, join: impl Fn(R, R) -> R) -> R::Matrix {
    let mut result = *a;
    for (row, &other) in result.as_mut().iter_mut().zip(b.as_ref()) {
        *row = join(*row, other);
    }
    result
}

/// The events that `from` leads to.
pub(crate) fn image<R: Row>(relation: &R::Matrix, from: R) -> R {
    from.members().fold(R::NONE, |reached, event| reached | relation[event])
}

#[inline]
pub(crate) fn domain<R: Row>(relation: &R::Matrix) -> R {
    let identity = R::IDENTITY;
    let rows = relation.as_ref().iter().zip(identity.as_ref());
    rows.fold(R::NONE, |set, (&row, &event)| set | if row == R::NONE { row } else { event })
}

#[inline]
pub(crate) fn range<R: Row>(relation: &R::Matrix) -> R {
    relation.as_ref().iter().fold(R::NONE, |set, &row| set | row)
}

/// A set as a relation: each member to itself.
pub(crate) fn diagonal<R: Row>(set: R) -> R::Matrix {
    let mut result = R::EMPTY;
    set.members().for_each(|event| result[event] = R::only(event));
    result
}

pub(crate) fn product<R: Row>(from: R, to: R) -> R::Matrix {
    let mut result = R::EMPTY;
    from.members().for_each(|event| result[event] = to);
    result
}

pub(crate) fn sequence<R: Row>(first: &R::Matrix, second: &R::Matrix) -> R::Matrix {
    let (mut result, onward) = (R::EMPTY, domain::<R>(second));
    for event in domain::<R>(first).members() {
        result[event] = image(second, first[event] & onward);
    }
    result
}

pub(crate) fn inverse<R: Row>(relation: &R::Matrix) -> R::Matrix {
    let mut result = R::EMPTY;
    for from in domain::<R>(relation).members() {
        relation[from].members().for_each(|to| result[to] |= R::only(from));
    }
    result
}

/// The transitive closure. Rows are closed from the last event back, and a closed row is taken in
/// whole, so program order costs one step for each event.
pub(crate) fn closure<R: Row>(relation: &R::Matrix) -> R::Matrix {
    let (mut result, onward) = (*relation, domain::<R>(relation));
    for event in onward.members() {
        let (mut reached, mut done) = (result[event], !onward | R::only(event));
        while let Some(next) = (reached & !done).pop() {
            reached |= result[next];
            done |= R::only(next) | if next > event { result[next] } else { R::NONE };
        }
        result[event] = reached;
    }
    result
}

pub(crate) fn is_irreflexive<R: Row>(relation: &R::Matrix) -> bool {
    zip::<R>(relation, &R::IDENTITY, |a, b| a & b) == R::EMPTY
}

/// Strips events without successors until none is left, or none can go.
pub(crate) fn is_acyclic<R: Row>(relation: &R::Matrix) -> bool {
    const VECTOR_BYTES: usize = 128;
    let mut left = domain::<R>(relation) & range::<R>(relation);
    loop {
        let before = left;
        if size_of::<R::Matrix>() <= VECTOR_BYTES {
            // All rows at once and without branches, from both ends.
            let (mut sources, mut targets) = (R::NONE, R::NONE);
            for (&row, &event) in relation.as_ref().iter().zip(R::IDENTITY.as_ref()) {
                sources |= if row & before == R::NONE { R::NONE } else { event };
                targets |= if event & before == R::NONE { R::NONE } else { row };
            }
            left = before & sources & targets;
        } else {
            for event in before.members() {
                left = if relation[event] & left == R::NONE { left.without(event) } else { left };
            }
        }
        if left == R::NONE || left == before {
            return left == R::NONE;
        }
    }
}
