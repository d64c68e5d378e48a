//! The qualifiers of one access.

use std::fmt::{self, Display, Formatter};

use warplab_ptx::{CacheOp, Ordering, Scope};

use crate::edge::Direction;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Annotation {
    /// Relaxed, acquire or release.
    Strong(Ordering, Scope),
    Volatile,
    Weak,
    Cache(CacheOp),
}

impl Annotation {
    pub const DEFAULT: Annotation = Annotation::Cache(CacheOp::Cg);
    /// What an `atom` without qualifiers is.
    pub const ATOMIC_DEFAULT: Annotation = Annotation::Strong(Ordering::Relaxed, Scope::Gpu);

    /// Whether PTX has such a load or store.
    pub fn suits(self, direction: Direction) -> bool {
        use CacheOp::{Ca, Cv, Lu, Wb, Wt};
        match self {
            Annotation::Strong(Ordering::Acquire, _) | Annotation::Cache(Ca | Lu | Cv) => {
                direction == Direction::Read
            }
            Annotation::Strong(Ordering::Release, _) | Annotation::Cache(Wb | Wt) => {
                direction == Direction::Write
            }
            _ => true,
        }
    }

    pub fn strength(self) -> Option<(Ordering, Scope)> {
        match self {
            Annotation::Strong(ordering, scope) => Some((ordering, scope)),
            _ => None,
        }
    }

    /// The annotation of the `atom` whose read has this one and whose write has `write`.
    pub fn with_write(self, write: Annotation) -> Annotation {
        match (self, write) {
            (Annotation::Strong(Ordering::Relaxed, _), _) => write,
            (Annotation::Strong(_, scope), Annotation::Strong(Ordering::Release, _)) => {
                Annotation::Strong(Ordering::AcqRel, scope)
            }
            _ => self,
        }
    }
}

/// As a test's name has it. Edges have it with a capital.
impl Display for Annotation {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Annotation::Strong(Ordering::Relaxed, scope) => write!(f, "rlx.{scope}"),
            Annotation::Strong(Ordering::Acquire, scope) => write!(f, "acq.{scope}"),
            Annotation::Strong(Ordering::Release, scope) => write!(f, "rel.{scope}"),
            Annotation::Strong(ordering, scope) => write!(f, "{ordering}.{scope}"),
            Annotation::Volatile => f.write_str("vol"),
            Annotation::Weak => f.write_str("weak"),
            Annotation::Cache(operator) => operator.fmt(f),
        }
    }
}
