//! From a PTX kernel to the program of each thread.
//!
//! [`flatten`] inlines calls and numbers registers. [`specialise`] folds in a thread's ids and
//! keeps its stack in registers. [`simplify`] drops what cannot affect memory, such as back-off.
//! [`approximate`] does without the values that cannot be followed.

mod approximate;
mod arguments;
mod flatten;
mod graph;
mod liveness;
mod memory;
mod polls;
mod simplify;
mod specialise;
mod split;

use std::collections::HashMap;

use itertools::Itertools;
use warplab_models::program::{Access, Guard, Op, Operand, Qualifiers};
use warplab_ptx::{Name, Ordering, ScalarOp, Scope, Space, Type};

pub use approximate::approximate;
pub use arguments::arguments;
pub use flatten::{Flat, flatten};
pub use memory::{Area, Layout, Memory};
pub use simplify::{Simple, simplify};
pub use specialise::specialise;
pub use split::{boundaries, split};

use crate::Place;

/// The id of the barrier that stands for `__syncwarp`. PTX's own end at 15.
pub const WARP_BARRIER: i64 = 16;
const ZERO: Operand = Operand::Constant(0);

pub type Strength = Option<(Ordering, Scope)>;

/// An instruction of the PTX, in one place where it was inlined.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    pub place: Place,
    /// The lines of the checked file that it is inlined through.
    pub lines: Vec<u32>,
    pub mnemonic: Name,
    pub space: Option<Space>,
    /// The number of a [`Step::Marker`] that is in the source. The others follow writes.
    pub marker: Option<u32>,
}

#[derive(Clone, Debug)]
pub struct Line {
    pub guard: Option<Guard>,
    pub step: Step,
    pub origin: usize,
}

#[derive(Clone, Debug)]
pub enum Step {
    Do(Op),
    /// Gives a register a value that is not modelled. That is harmless if nothing depends on it.
    Unknown {
        to: usize,
        reason: String,
        source: Source,
    },
    IsLocal {
        to: usize,
        address: Operand,
    },
    WarpBarrier(Operand),
    /// Where a fence could be added.
    Marker,
    Stop(Stop),
    Nothing,
}

/// Of an unknown value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Clock,
    Argument,
    Other,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stop {
    /// `with_lock` has returned without running its body.
    Skipped,
    Assertion,
    Trap,
    Unmodelled(String),
}

impl Origin {
    pub fn has(&self, word: &str) -> bool {
        self.mnemonic.split('.').any(|written| written == word)
    }
}

fn compute(op: ScalarOp, ty: Type, to: usize, a: Operand, b: Operand) -> Step {
    Step::Do(Op::Compute { op, ty, to, operands: [a, b, ZERO] })
}

fn unmodelled(reason: impl Into<String>) -> Step {
    Step::Stop(Stop::Unmodelled(reason.into()))
}

/// For each register, the lines that write it.
fn definitions(code: &[Line]) -> HashMap<usize, Vec<usize>> {
    let written =
        code.iter().enumerate().filter_map(|(index, line)| Some((line.step.destination()?, index)));
    written.into_group_map()
}

/// The code in which each line has been replaced by any number of others.
fn joined(output: Vec<Vec<Line>>) -> Vec<Line> {
    let mut starts = vec![0];
    starts.extend(output.iter().scan(0, |end, lines| {
        *end += lines.len();
        Some(*end)
    }));
    let mut code: Vec<Line> = output.into_iter().flatten().collect();
    for line in &mut code {
        if let Step::Do(Op::Jump(target)) = &mut line.step {
            *target = starts[*target];
        }
    }
    code
}

impl Step {
    /// Why a thread cannot be followed past it.
    pub fn obstacle(&self) -> String {
        match self {
            Step::Stop(Stop::Unmodelled(reason)) | Step::Unknown { reason, .. } => reason.clone(),
            Step::Stop(_) => "this fails".to_owned(),
            _ => "this is not modelled".to_owned(),
        }
    }

    pub fn access(&self) -> Option<&Access> {
        match self {
            Step::Do(
                Op::Load { access, .. } | Op::Store { access, .. } | Op::Atomic { access, .. },
            ) => Some(access),
            _ => None,
        }
    }

    /// Of an access, if it is constant.
    pub fn address(&self) -> Option<i64> {
        match *self.access()? {
            Access { base: Operand::Constant(base), offset, .. } => Some(base.wrapping_add(offset)),
            _ => None,
        }
    }

    /// Of an access or a fence.
    pub fn strength(&self) -> Strength {
        match self {
            Step::Do(Op::Fence(qualifiers)) => qualifiers.strength,
            _ => self.access()?.qualifiers.strength,
        }
    }

    /// A fence without a strength goes, and a marker with one becomes a fence.
    pub fn set_strength(&mut self, strength: Strength) {
        match self {
            Step::Do(
                Op::Load { access, .. } | Op::Store { access, .. } | Op::Atomic { access, .. },
            ) => {
                access.qualifiers.strength = strength;
            }
            Step::Marker | Step::Do(Op::Fence(_)) if strength.is_none() => *self = Step::Marker,
            Step::Marker | Step::Do(Op::Fence(_)) => {
                *self = Step::Do(Op::Fence(Qualifiers::new(strength)))
            }
            _ => {}
        }
    }

    fn destination_mut(&mut self) -> Option<&mut usize> {
        match self {
            Step::Do(Op::Compute { to, .. } | Op::Load { to, .. } | Op::Choose { to })
            | Step::Unknown { to, .. }
            | Step::IsLocal { to, .. } => Some(to),
            Step::Do(Op::Atomic { to, .. }) => to.as_mut(),
            _ => None,
        }
    }

    pub fn destination(&self) -> Option<usize> {
        self.clone().destination_mut().copied()
    }

    fn operands_mut(&mut self) -> Vec<&mut Operand> {
        match self {
            Step::Do(Op::Compute { operands, .. }) => operands.iter_mut().collect(),
            Step::Do(Op::Load { access, .. }) => vec![&mut access.base],
            Step::Do(Op::Store { access, value }) => vec![&mut access.base, value],
            Step::Do(Op::Atomic { access, operands: [b, c], .. }) => vec![&mut access.base, b, c],
            Step::Do(Op::Barrier(barrier)) => vec![&mut barrier.id],
            Step::IsLocal { address: operand, .. } | Step::WarpBarrier(operand) => vec![operand],
            _ => Vec::new(),
        }
    }
}

impl Line {
    /// The registers that it reads, its guard among them.
    pub fn uses(&self) -> Vec<usize> {
        let mut used = Vec::new();
        self.clone().rename_uses(|register| *used.push_mut(register));
        used
    }

    fn rename_uses(&mut self, mut rename: impl FnMut(usize) -> usize) {
        if let Some(guard) = &mut self.guard {
            guard.register = rename(guard.register);
        }
        for operand in self.step.operands_mut() {
            if let Operand::Register(register) = operand {
                *register = rename(*register);
            }
        }
    }
}
