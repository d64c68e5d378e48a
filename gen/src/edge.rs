//! Edges, and how two of them meet at an access.

use warplab_litmus::Level;
use warplab_ptx::{AtomicOp, Fence, Space, keywords};

use crate::annotation::Annotation;
use crate::error::Flaw;

keywords! {
    pub enum Direction { Write = "W", Read = "R" }
}

keywords! {
    pub enum Communication { Rf = "Rf", Fr = "Fr", Co = "Co" }
}

keywords! {
    pub enum Dependency { Address = "Addr", Data = "Data", Control = "Ctrl" }
}

/// What stands between two accesses of a thread. Names put the earlier variants first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Link {
    Fence(Fence),
    Dependency(Dependency),
    Plain,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Relation {
    Program {
        link: Link,
        same_location: bool,
    },
    /// From the read of an `atom` to its write.
    Rmw(AtomicOp),
    Internal(Communication),
    External(Communication),
}

/// What an edge demands of an access. `None` leaves the choice open.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct End {
    pub direction: Direction,
    pub annotation: Option<Annotation>,
    pub space: Option<Space>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Edge {
    pub relation: Relation,
    pub source: End,
    pub target: End,
    /// The level at which the two threads of an external edge must meet.
    pub crossing: Option<Level>,
}

impl Communication {
    pub fn directions(self) -> (Direction, Direction) {
        match self {
            Communication::Rf => (Direction::Write, Direction::Read),
            Communication::Fr => (Direction::Read, Direction::Write),
            Communication::Co => (Direction::Write, Direction::Write),
        }
    }
}

impl Relation {
    pub const SAME_LOCATION: Relation =
        Relation::Program { link: Link::Plain, same_location: true };

    pub fn is_external(self) -> bool {
        matches!(self, Relation::External(_))
    }

    pub fn is_rmw(self) -> bool {
        matches!(self, Relation::Rmw(_))
    }

    pub fn changes_location(self) -> bool {
        matches!(self, Relation::Program { same_location: false, .. })
    }

    pub fn link(self) -> Option<Link> {
        match self {
            Relation::Program { link, .. } => Some(link),
            _ => None,
        }
    }

    pub fn is_dependency(self) -> bool {
        matches!(self.link(), Some(Link::Dependency(_)))
    }
}

/// The one value that both demands allow.
pub fn agree<T: PartialEq>(a: Option<T>, b: Option<T>, clash: Flaw) -> Result<Option<T>, Flaw> {
    match (a, b) {
        (Some(a), Some(b)) if a != b => Err(clash),
        (a, b) => Ok(a.or(b)),
    }
}

impl End {
    pub fn open(direction: Direction) -> End {
        End { direction, annotation: None, space: None }
    }

    pub fn annotated(self, annotation: Option<Annotation>) -> Result<End, Flaw> {
        if annotation.is_some_and(|annotation| !annotation.suits(self.direction)) {
            return Err(Flaw::Unsuitable);
        }
        Ok(End { annotation: agree(self.annotation, annotation, Flaw::Annotations)?, ..self })
    }
}

impl Edge {
    pub fn new(relation: Relation, (source, target): (Direction, Direction)) -> Edge {
        Edge { relation, source: End::open(source), target: End::open(target), crossing: None }
    }

    /// The access at which this edge ends and `next` starts.
    pub fn join(&self, next: &Edge) -> Result<End, Flaw> {
        // A dependency can start from the value that an `atom` returns.
        let from_atomic = self.relation.is_rmw() && next.relation.is_dependency();
        if self.target.direction != next.source.direction && !from_atomic {
            return Err(Flaw::Directions);
        }
        let carries_data = self.relation.link() == Some(Link::Dependency(Dependency::Data));
        if carries_data && self.target.direction == Direction::Read && !next.relation.is_rmw() {
            return Err(Flaw::DataToLoad);
        }
        let space = agree(self.target.space, next.source.space, Flaw::Spaces)?;
        End { space, ..self.target }.annotated(next.source.annotation)
    }
}
