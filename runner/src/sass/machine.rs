//! What a SASS instruction does to memory, and what each PTX instruction should become.

use std::fmt::{self, Display, Formatter};

use warplab_ptx::{AtomicOp, CacheOp, Keyword, Op, Operand, Ordering, Scope, Space};

use super::listing::Sass;
use crate::harness::CLUSTERS_SINCE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Load,
    Store,
    Atomic(AtomicOp),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MachineAccess {
    pub kind: Kind,
    /// `None` is a generic address.
    pub space: Option<Space>,
    pub bits: u32,
    /// `None` is weak.
    pub strength: Option<Scope>,
    /// An eviction hint: `EF` or `LU`.
    pub hint: Option<&'static str>,
}

/// An instruction that accesses or orders memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Access(MachineAccess),
    Membar {
        sequential: bool,
        scope: Scope,
    },
    /// `CCTL.IVALL`, the acquiring half of an operation wider than a CTA.
    Invalidate,
    Barrier(i64),
}

/// The hardware has no cluster scope of its own.
fn machine_scope(scope: Scope) -> Scope {
    if scope == Scope::Cluster { Scope::Gpu } else { scope }
}

fn scope(modifier: &str) -> Option<Scope> {
    match modifier {
        "CTA" | "SM" => Some(Scope::Cta),
        "GPU" => Some(Scope::Gpu),
        "SYS" => Some(Scope::Sys),
        _ => None,
    }
}

/// The kind and the space of an access, by opcode. An atomic's operation is not known yet.
pub fn access_opcode(opcode: &str) -> Option<(Kind, Option<Space>)> {
    let atomic = Kind::Atomic(AtomicOp::Add);
    Some(match opcode {
        "LD" => (Kind::Load, None),
        "LDG" => (Kind::Load, Some(Space::Global)),
        "LDS" => (Kind::Load, Some(Space::Shared)),
        "LDL" => (Kind::Load, Some(Space::Local)),
        "ST" => (Kind::Store, None),
        "STG" => (Kind::Store, Some(Space::Global)),
        "STS" => (Kind::Store, Some(Space::Shared)),
        "STL" => (Kind::Store, Some(Space::Local)),
        "ATOM" => (atomic, None),
        "ATOMG" | "RED" | "REDG" => (atomic, Some(Space::Global)),
        "ATOMS" => (atomic, Some(Space::Shared)),
        _ => return None,
    })
}

fn access(sass: &Sass) -> Option<MachineAccess> {
    let (kind, space) = access_opcode(sass.opcode)?;
    let mut access = MachineAccess { kind, space, bits: 32, strength: None, hint: None };
    for &modifier in &sass.modifiers {
        match (modifier, scope(modifier)) {
            // sm_75 gives weak accesses a scope too.
            (_, Some(scope)) => access.strength = sass.has("STRONG").then_some(scope),
            ("E" | "U" | "STRONG" | "32" | "S32", _) => {}
            ("U8" | "S8", _) => access.bits = 8,
            ("U16" | "S16", _) => access.bits = 16,
            ("64" | "S64", _) => access.bits = 64,
            ("128", _) => access.bits = 128,
            ("EF", _) => access.hint = Some("EF"),
            ("LU", _) => access.hint = Some("LU"),
            // `POPC.INC` adds 1 for each lane.
            ("POPC" | "INC", _) if sass.has("POPC") && sass.has("INC") => {}
            _ if matches!(kind, Kind::Atomic(_)) => {
                access.kind = Kind::Atomic(AtomicOp::from_word(&modifier.to_ascii_lowercase())?);
            }
            _ => return None,
        }
    }
    Some(access)
}

impl Event {
    /// `None` for any other instruction, and for one with a modifier that is not understood.
    pub fn of(sass: &Sass) -> Option<Event> {
        match (sass.opcode, &sass.modifiers[..]) {
            ("MEMBAR", [order @ ("SC" | "ALL"), level]) => {
                Some(Event::Membar { sequential: *order == "SC", scope: scope(level)? })
            }
            ("CCTL", ["IVALL"]) => Some(Event::Invalidate),
            ("BAR", ["SYNC"] | ["SYNC", "DEFER_BLOCKING"]) if sass.operands.len() == 1 => {
                sass.immediates().next().map(Event::Barrier)
            }
            _ => access(sass).map(Event::Access),
        }
    }

    /// The instructions that implement `op`, in order. An access's space is as written.
    pub fn implementing(op: &Op, architecture: u32) -> Vec<Event> {
        if let Op::Barrier { id: Operand::Integer(id), .. } = op {
            return vec![Event::Barrier(*id)];
        }
        let strength = op.strength().map(|(ordering, scope)| (ordering, machine_scope(scope)));
        let before = strength.filter(|(ordering, _)| ordering.releases());
        let before = before
            .map(|(ordering, scope)| Event::Membar { sequential: ordering == Ordering::Sc, scope });
        // Before clusters, only threads with the same L1 cache can release through shared memory.
        let same_cache = architecture < CLUSTERS_SINCE
            && op.access().is_some_and(|access| access.space == Some(Space::Shared));
        let after = strength
            .filter(|&(ordering, scope)| ordering.acquires() && scope > Scope::Cta && !same_cache);
        let access = op.access().map(|access| {
            let (cached, hint) = match access.cache {
                None => (None, None),
                Some(CacheOp::Ca | CacheOp::Wb) => (Some(Scope::Cta), None),
                Some(CacheOp::Cg) => (Some(Scope::Gpu), None),
                Some(CacheOp::Cv | CacheOp::Wt) => (Some(Scope::Sys), None),
                Some(CacheOp::Cs) => (None, Some("EF")),
                Some(CacheOp::Lu) => (None, Some("LU")),
            };
            let kind = match op {
                Op::Load { .. } => Kind::Load,
                Op::Atomic { op, .. } => Kind::Atomic(*op),
                _ => Kind::Store,
            };
            let strength = strength.map(|(_, scope)| scope).or(cached);
            Event::Access(MachineAccess {
                kind,
                space: access.space,
                bits: access.ty.bits(),
                strength,
                hint,
            })
        });
        before.into_iter().chain(access).chain(after.map(|_| Event::Invalidate)).collect()
    }
}

impl MachineAccess {
    /// How `found` fails to be this access to locations in `spaces`, if it does.
    pub fn difference(&self, found: &MachineAccess, spaces: &[Space]) -> Option<String> {
        let strength = |scope: Option<Scope>| {
            scope.map_or("weak".to_owned(), |scope| format!("strong at {scope} scope"))
        };
        // Shared memory has no cache, so its instructions have neither strengths nor hints.
        let cached = found.space != Some(Space::Shared);
        if found.kind != self.kind {
            Some(format!("became {}", found.kind.with_article()))
        } else if found.bits != self.bits {
            Some(format!("is {} bits wide, not {}", found.bits, self.bits))
        } else if found.space.is_none() && self.space.is_some() {
            Some("uses a generic address".to_owned())
        } else if let Some(space) = found.space.filter(|found| spaces.iter().any(|s| s != found)) {
            Some(format!("goes to {space} memory"))
        } else if cached && found.strength != self.strength {
            Some(format!("is {}, not {}", strength(found.strength), strength(self.strength)))
        } else if cached && found.hint != self.hint {
            Some("has another cache operator".to_owned())
        } else {
            None
        }
    }
}

impl Kind {
    pub fn noun(self) -> &'static str {
        match self {
            Kind::Load => "load",
            Kind::Store => "store",
            Kind::Atomic(_) => "atomic",
        }
    }

    fn with_article(self) -> String {
        match self {
            Kind::Atomic(op) => format!("an atomic {op}"),
            _ => format!("a {}", self.noun()),
        }
    }
}

impl Display for Event {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Event::Access(access) => f.write_str(access.kind.noun()),
            Event::Membar { sequential, scope } => {
                let order = if *sequential { "SC" } else { "ALL" };
                write!(f, "MEMBAR.{order}.{}", scope.word().to_ascii_uppercase())
            }
            Event::Invalidate => f.write_str("CCTL.IVALL"),
            Event::Barrier(id) => write!(f, "BAR.SYNC {id}"),
        }
    }
}
