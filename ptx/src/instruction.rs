//! One PTX instruction. Qualifiers are kept as written; methods give their defaults.

use crate::{
    BarrierOp, CacheOp, Comparison, ExtraOp, Half, MembarLevel, Name, Ordering, Proxy, Scope,
    Space, Special, Type, keywords,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Instruction {
    pub guard: Option<Guard>,
    pub op: Op,
}

/// `@p` or `@!p`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Guard {
    pub predicate: Name,
    pub negated: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Op {
    Load {
        access: Access,
        to: Name,
    },
    Store {
        access: Access,
        value: Operand,
    },
    /// `atom`, or `red` when nothing receives the old value. `cas` has two operands, the rest one.
    Atomic {
        access: Access,
        op: AtomicOp,
        to: Option<Name>,
        operands: Vec<Operand>,
    },
    Fence(Fence),
    /// For `cvt`, `ty` is the result's type; for the rest it is the operands'.
    Scalar {
        op: ScalarOp,
        ty: Type,
        to: Name,
        operands: Vec<Operand>,
    },
    Branch {
        target: Name,
    },
    /// `bar.sync` or `bar.arrive`. Without a count of threads, the whole CTA takes part.
    Barrier {
        op: BarrierOp,
        id: Operand,
        threads: Option<Operand>,
    },
    Exit,
    Trap,
}

/// What loads, stores and atomics have in common.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Access {
    pub ordering: Option<Ordering>,
    pub scope: Option<Scope>,
    /// `None` is a generic address.
    pub space: Option<Space>,
    pub cache: Option<CacheOp>,
    pub ty: Type,
    pub address: Address,
}

/// `[base+offset]`, where the base is a register or a variable.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    pub base: Name,
    pub offset: i64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Operand {
    /// A register, or the address of a variable.
    Name(Name),
    Integer(i64),
    Special(Special),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Fence {
    Membar(MembarLevel),
    /// `fence`, whose ordering is `acq_rel` unless written.
    Thread {
        ordering: Option<Ordering>,
        scope: Scope,
    },
    Proxy(Proxy),
}

keywords! {
    /// PTX has no `sub`, `mul` or `div`, but other litmus dialects do.
    pub enum AtomicOp {
        Add = "add", Sub = "sub", And = "and", Or = "or", Xor = "xor", Min = "min", Max = "max",
        Inc = "inc", Dec = "dec", Exch = "exch", Cas = "cas", Mul = "mul", Div = "div",
        /// On the bits of a float. No qualifier is spelt so, and so no litmus test has it.
        FloatAdd = "add.float",
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ScalarOp {
    Mov,
    Add,
    Sub,
    Mul(Half),
    Mad(Half),
    Div,
    Rem,
    Min,
    Max,
    Abs,
    Neg,
    And,
    Or,
    Xor,
    Not,
    Cnot,
    Shl,
    Shr,
    Selp,
    Setp(Comparison),
    Cvt {
        from: Type,
    },
    /// `cvta.space`: an address in a state space becomes a generic one.
    ToGeneric(Space),
    /// `cvta.to.space`.
    FromGeneric(Space),
    /// Only [`parse::compiled`](crate::parse::compiled) gives these.
    Extra(ExtraOp),
}

impl ScalarOp {
    /// The operations whose only qualifier is their type.
    pub(crate) const PLAIN: [(&'static str, ScalarOp); 17] = [
        ("mov", ScalarOp::Mov),
        ("add", ScalarOp::Add),
        ("sub", ScalarOp::Sub),
        ("div", ScalarOp::Div),
        ("rem", ScalarOp::Rem),
        ("min", ScalarOp::Min),
        ("max", ScalarOp::Max),
        ("abs", ScalarOp::Abs),
        ("neg", ScalarOp::Neg),
        ("and", ScalarOp::And),
        ("or", ScalarOp::Or),
        ("xor", ScalarOp::Xor),
        ("not", ScalarOp::Not),
        ("cnot", ScalarOp::Cnot),
        ("shl", ScalarOp::Shl),
        ("shr", ScalarOp::Shr),
        ("selp", ScalarOp::Selp),
    ];

    /// How many operands it reads.
    pub fn arity(self) -> usize {
        use ScalarOp::*;
        match self {
            Mov | Abs | Neg | Not | Cnot | Cvt { .. } | ToGeneric(_) | FromGeneric(_) => 1,
            Mad(_) | Selp => 3,
            Extra(op) => op.arity(),
            _ => 2,
        }
    }
}

impl Fence {
    /// The ordering and scope of a fence between threads; `None` for a proxy fence.
    pub fn strength(self) -> Option<(Ordering, Scope)> {
        match self {
            Fence::Membar(level) => Some((Ordering::Sc, level.scope())),
            Fence::Thread { ordering, scope } => {
                Some((ordering.unwrap_or(Ordering::AcqRel), scope))
            }
            Fence::Proxy(_) => None,
        }
    }
}

impl Access {
    /// An access through a generic address, with no qualifier but its type.
    pub fn plain(ty: Type, base: impl Into<Name>) -> Access {
        let address = Address { base: base.into(), offset: 0 };
        Access { ordering: None, scope: None, space: None, cache: None, ty, address }
    }
}

impl Operand {
    pub fn name(&self) -> Option<&Name> {
        match self {
            Operand::Name(name) => Some(name),
            Operand::Integer(_) | Operand::Special(_) => None,
        }
    }
}

impl Op {
    pub fn access(&self) -> Option<&Access> {
        match self {
            Op::Load { access, .. } | Op::Store { access, .. } | Op::Atomic { access, .. } => {
                Some(access)
            }
            _ => None,
        }
    }

    pub fn access_mut(&mut self) -> Option<&mut Access> {
        match self {
            Op::Load { access, .. } | Op::Store { access, .. } | Op::Atomic { access, .. } => {
                Some(access)
            }
            _ => None,
        }
    }

    /// The ordering and scope that the memory model gives a strong access or a fence.
    /// `None` for weak accesses, which those with a cache operator are, and for everything else.
    pub fn strength(&self) -> Option<(Ordering, Scope)> {
        match self {
            Op::Load { access, .. } | Op::Store { access, .. } => match access.ordering? {
                Ordering::Weak => None,
                Ordering::Volatile => Some((Ordering::Relaxed, Scope::Sys)),
                ordering => Some((ordering, access.scope?)),
            },
            Op::Atomic { access, .. } => Some((
                access.ordering.unwrap_or(Ordering::Relaxed),
                access.scope.unwrap_or(Scope::Gpu),
            )),
            Op::Fence(fence) => fence.strength(),
            _ => None,
        }
    }

    /// The register that it writes.
    pub fn destination(&self) -> Option<&Name> {
        match self {
            Op::Load { to, .. } | Op::Scalar { to, .. } => Some(to),
            Op::Atomic { to, .. } => to.as_ref(),
            _ => None,
        }
    }

    /// The values that it reads, apart from an address.
    pub fn operands(&self) -> impl Iterator<Item = &Operand> {
        let (first, last): (&[Operand], Option<&Operand>) = match self {
            Op::Store { value, .. } => (&[], Some(value)),
            Op::Atomic { operands, .. } | Op::Scalar { operands, .. } => (operands, None),
            Op::Barrier { id, threads, .. } => (std::slice::from_ref(id), threads.as_ref()),
            _ => (&[], None),
        };
        first.iter().chain(last)
    }
}

impl Instruction {
    /// Every register or variable that it reads: its guard, its address and its operands.
    pub fn names_read(&self) -> impl Iterator<Item = &Name> {
        let guard = self.guard.iter().map(|guard| &guard.predicate);
        let address = self.op.access().map(|access| &access.address.base);
        guard.chain(address).chain(self.op.operands().filter_map(Operand::name))
    }
}

impl From<Op> for Instruction {
    fn from(op: Op) -> Instruction {
        Instruction { guard: None, op }
    }
}
