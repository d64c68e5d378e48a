//! What the search runs: threads of PTX operations with numbered registers and plain addresses.
//!
//! A litmus test is lowered to this, and so can a kernel be. See [`Model::explore`](crate::Model).

use warplab_litmus::{NamedScope, ScopeTree};
use warplab_ptx::{AtomicOp, BarrierOp, Name, Ordering, Proxy, ScalarOp, Scope, Type};

#[derive(Clone, Debug)]
pub struct Program {
    pub threads: Vec<Thread>,
    /// They must not overlap. An access outside them is a [`Gap::BadAddress`](crate::Gap).
    pub regions: Vec<Region>,
    pub scopes: ScopeTree,
    pub symmetries: Vec<Symmetry>,
    pub(crate) named_scopes: Vec<NamedScope>,
    /// Values worth trying where a model lets one come out of thin air.
    pub(crate) guesses: Vec<i64>,
}

/// A variable. Its locations are found from the accesses, which must agree on their sizes.
#[derive(Clone, Debug, Default)]
pub struct Region {
    pub name: Name,
    pub address: i64,
    pub bytes: i64,
    /// Little-endian, and zero past its end.
    pub initial: Vec<u8>,
    /// The region whose memory it is a second virtual address for.
    pub alias_of: Option<usize>,
    /// The tag of a bell file that its accesses carry.
    pub tag: Option<Name>,
}

/// A promise that permuting `threads`, with their own data, maps executions to executions and
/// leaves the location at `address` in place. Of the executions that differ only so, the search
/// then visits those in which the threads first write that location in the order listed.
#[derive(Clone, Debug)]
pub struct Symmetry {
    pub threads: Vec<usize>,
    pub address: i64,
}

/// A thread finishes by reaching the index just past its code.
#[derive(Clone, Debug, Default)]
pub struct Thread {
    /// The initial value of each register.
    pub registers: Vec<i64>,
    /// The registers whose final values matter. A spin that changes only others is idle.
    pub outputs: Vec<usize>,
    pub code: Vec<Instruction>,
}

#[derive(Clone, Debug)]
pub struct Instruction {
    pub guard: Option<Guard>,
    pub op: Op,
    pub line: u32,
}

/// The instruction runs if the register is not zero or, when negated, if it is.
#[derive(Clone, Copy, Debug)]
pub struct Guard {
    pub register: usize,
    pub negated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operand {
    Register(usize),
    Constant(i64),
}

/// Unused operands are constants.
#[derive(Clone, Debug)]
pub enum Op {
    Compute {
        op: ScalarOp,
        ty: Type,
        to: usize,
        operands: [Operand; 3],
    },
    Load {
        access: Access,
        to: usize,
    },
    Store {
        access: Access,
        value: Operand,
    },
    Atomic {
        access: Access,
        op: AtomicOp,
        to: Option<usize>,
        operands: [Operand; 2],
    },
    /// Without a strength, it is the fence of its proxy.
    Fence(Qualifiers),
    Barrier(Barrier),
    /// To an index of the code. Under a guard, every later event gets a control dependency.
    Jump(usize),
    /// Sets a register to 0 in some executions, and to 1 in others.
    Choose {
        to: usize,
    },
    /// Drops the executions in which the operand is zero.
    Assume(Operand),
    /// Stops the thread, as a failed assertion does.
    Fail,
}

#[derive(Clone, Debug)]
pub struct Access {
    pub base: Operand,
    pub offset: i64,
    pub ty: Type,
    pub qualifiers: Qualifiers,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Qualifiers {
    /// As [`warplab_ptx::Op::strength`] gives it.
    pub strength: Option<(Ordering, Scope)>,
    pub proxy: Proxy,
    /// LISA's tags; `None` for PTX.
    pub tags: Option<Vec<Name>>,
}

/// A thread's nth arrival at a barrier meets the nth arrivals of the others in its CTA.
#[derive(Clone, Debug)]
pub struct Barrier {
    pub op: BarrierOp,
    /// With one, it waits for the threads whose code has that instance. Without, it waits for all
    /// that have not finished, as `__syncthreads` does.
    pub instance: Option<i64>,
    pub id: Operand,
    /// How many arrivals open it, if not all.
    pub quorum: Option<Operand>,
}

/// An instruction of a program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Site {
    pub thread: usize,
    /// Its index in the thread's code.
    pub index: usize,
    pub line: u32,
}

pub(crate) static WEAK: Qualifiers = Qualifiers::new(None);

impl Qualifiers {
    /// Of a PTX instruction that uses the generic proxy.
    pub const fn new(strength: Option<(Ordering, Scope)>) -> Qualifiers {
        Qualifiers { strength, proxy: Proxy::Generic, tags: None }
    }
}

impl Default for Qualifiers {
    fn default() -> Qualifiers {
        Qualifiers::new(None)
    }
}

impl Op {
    pub(crate) fn access(&self) -> Option<&Access> {
        match self {
            Op::Load { access, .. } | Op::Store { access, .. } | Op::Atomic { access, .. } => {
                Some(access)
            }
            _ => None,
        }
    }

    pub(crate) fn qualifiers(&self) -> &Qualifiers {
        match self {
            Op::Fence(qualifiers) => qualifiers,
            _ => self.access().map_or(&WEAK, |access| &access.qualifiers),
        }
    }

    pub(crate) fn destination(&self) -> Option<usize> {
        match *self {
            Op::Compute { to, .. } | Op::Load { to, .. } | Op::Choose { to } => Some(to),
            Op::Atomic { to, .. } => to,
            _ => None,
        }
    }

    pub(crate) fn registers_read(&self) -> impl Iterator<Item = usize> {
        const NONE: Operand = Operand::Constant(0);
        let operands = match self {
            Op::Compute { operands, .. } => *operands,
            Op::Load { access, .. } => [access.base, NONE, NONE],
            Op::Store { access, value } => [access.base, *value, NONE],
            Op::Atomic { access, operands: [b, c], .. } => [access.base, *b, *c],
            Op::Barrier(barrier) => [barrier.id, barrier.quorum.unwrap_or(NONE), NONE],
            Op::Assume(operand) => [*operand, NONE, NONE],
            Op::Fence(_) | Op::Jump(_) | Op::Choose { .. } | Op::Fail => [NONE; 3],
        };
        operands.into_iter().filter_map(|operand| match operand {
            Operand::Register(register) => Some(register),
            Operand::Constant(_) => None,
        })
    }
}

/// Where an access lands, once aliases are followed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Place {
    pub region: usize,
    pub offset: i64,
    pub bytes: i64,
}

impl Program {
    pub fn new(threads: Vec<Thread>, regions: Vec<Region>, scopes: ScopeTree) -> Program {
        let (symmetries, named_scopes, guesses) = Default::default();
        Program { threads, regions, scopes, symmetries, named_scopes, guesses }
    }

    pub(crate) fn site(&self, thread: usize, index: usize) -> Site {
        Site { thread, index, line: self.threads[thread].code[index].line }
    }

    /// `None` if the access is misaligned, or not inside one region.
    pub(crate) fn place(&self, address: i64, bytes: i64) -> Option<Place> {
        self.regions.iter().enumerate().find_map(|(index, region)| {
            let offset = address.wrapping_sub(region.address);
            let fits = (0..=region.bytes - bytes).contains(&offset) && address & (bytes - 1) == 0;
            fits.then(|| Place { region: region.alias_of.unwrap_or(index), offset, bytes })
        })
    }

    pub(crate) fn initial(&self, place: Place) -> i64 {
        let bytes = self.regions[place.region].initial.iter().skip(place.offset as usize);
        bytes.take(place.bytes as usize).rev().fold(0, |value, &byte| value << 8 | i64::from(byte))
    }
}
