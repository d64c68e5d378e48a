//! All rings of edges up to a size.

use std::ops::RangeInclusive;
use std::rc::Rc;

use crate::edge::{Communication, Edge, End, Relation};
use crate::spec::Mode;
use crate::walk::{descend, rotated};

pub struct Enumeration {
    /// The edges and sequences to choose from, with the relaxed ones first.
    pub items: Vec<Vec<Edge>>,
    /// How many of `items` are relaxed.
    pub relaxed: usize,
    pub mix: bool,
    pub rejected: Vec<Vec<Edge>>,
    pub mode: Mode,
    pub sizes: RangeInclusive<usize>,
    pub threads: RangeInclusive<usize>,
    /// The most edges within one thread.
    pub thread_size: usize,
}

/// The start of a ring.
#[derive(Default)]
struct Path {
    first_item: Option<usize>,
    edges: Vec<Edge>,
}

impl Mode {
    fn allows(self, edge: &Edge, next: &Edge) -> bool {
        use Relation::{External, Rmw};
        let shape = match (edge.relation, next.relation) {
            // Any other pair of communications is a longer way to write one `Co` or `Fr`.
            (External(first), External(second)) => {
                first != Communication::Rf && second == Communication::Rf
            }
            (External(_) | Rmw(_), _) | (_, External(_) | Rmw(_)) => true,
            (first, second) => match self {
                Mode::Critical => false,
                Mode::Standard => !(first.changes_location() && second.changes_location()),
                Mode::Free => true,
            },
        };
        shape && edge.join(next).is_ok()
    }
}

fn externals(edges: &[Edge]) -> usize {
    edges.iter().filter(|edge| edge.relation.is_external()).count()
}

impl Enumeration {
    /// The rings, smallest first. A ring that uses its first item twice may come twice.
    pub fn rings(self) -> impl Iterator<Item = Vec<Edge>> {
        let this = Rc::new(self);
        this.sizes.clone().flat_map(move |size| {
            let (extending, closing) = (Rc::clone(&this), Rc::clone(&this));
            let paths = descend(Path::default(), move |path| extending.longer(path, size));
            paths
                .map(|path| path.edges)
                .filter(move |ring| ring.len() == size && closing.admits(ring))
        })
    }

    /// The items that can be added to a path. Every ring has a rotation that starts with its
    /// lowest item, so no lower one need follow.
    fn choices(&self, first_item: Option<usize>) -> impl Iterator<Item = usize> {
        let all = self.items.len();
        let (own, others) = match first_item {
            None => (0..if self.relaxed > 0 { self.relaxed } else { all }, 0..0),
            Some(first) if first < self.relaxed && !self.mix => {
                (first..first + 1, self.relaxed..all)
            }
            Some(first) => (first..all, 0..0),
        };
        own.chain(others)
    }

    fn longer(&self, path: &Path, size: usize) -> Vec<Path> {
        if path.edges.len() == size {
            return Vec::new();
        }
        let threads = externals(&path.edges);
        let in_thread = path.edges.iter().rev().take_while(|e| !e.relation.is_external()).count();
        let fits = |&index: &usize| {
            let item = &self.items[index];
            let (length, last) = (path.edges.len() + item.len(), &item[item.len() - 1]);
            length <= size
                && path.edges.last().is_none_or(|edge| self.mode.allows(edge, &item[0]))
                && (length < size || self.mode.allows(last, path.edges.first().unwrap_or(&item[0])))
                && threads + externals(item) <= *self.threads.end()
                && (in_thread < self.thread_size.max(2) || item[0].relation.is_external())
        };
        let extended = |index: usize| Path {
            first_item: path.first_item.or(Some(index)),
            edges: [path.edges.as_slice(), &self.items[index]].concat(),
        };
        self.choices(path.first_item).filter(fits).map(extended).collect()
    }

    fn admits(&self, ring: &[Edge]) -> bool {
        let has_good_threads = match ring.iter().position(|edge| edge.relation.is_external()) {
            // A lone thread tests only whether two accesses to one location keep their order.
            None => ring.len() == 2 && self.threads.contains(&1),
            Some(start) => {
                let mut in_thread = 0;
                self.threads.contains(&externals(ring))
                    && rotated(ring, start).all(|edge| {
                        in_thread = if edge.relation.is_external() { 0 } else { in_thread + 1 };
                        in_thread <= self.thread_size
                    })
            }
        };
        has_good_threads && !self.rejected.iter().any(|sequence| contains(ring, sequence))
    }
}

/// Whether a ring has the edges of `sequence` in a row. What the sequence leaves open matches all.
fn contains(ring: &[Edge], sequence: &[Edge]) -> bool {
    let end_matches = |end: End, pattern: End| {
        end.direction == pattern.direction
            && (pattern.annotation.is_none() || pattern.annotation == end.annotation)
            && (pattern.space.is_none() || pattern.space == end.space)
    };
    let matches = |(edge, pattern): (&Edge, &Edge)| {
        edge.relation == pattern.relation
            && (pattern.crossing.is_none() || pattern.crossing == edge.crossing)
            && end_matches(edge.source, pattern.source)
            && end_matches(edge.target, pattern.target)
    };
    sequence.len() <= ring.len()
        && (0..ring.len()).any(|start| rotated(ring, start).zip(sequence).all(matches))
}
