//! Cycles in normal form: two that give the same test are equal.

use std::cmp::Reverse;
use std::fmt::{self, Display, Formatter};

use warplab_ptx::{Keyword, Ordering};

use crate::annotation::Annotation;
use crate::edge::{Communication, Direction, Link, Relation};
use crate::error::Flaw;
use crate::family::Shape;
use crate::spelling::capitalised;
use crate::walk::rotated;
use crate::{MAX_SIZE, MAX_THREADS};

/// An access, and the edge that leaves it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node {
    pub next: Relation,
    pub direction: Direction,
    pub annotation: Annotation,
}

/// What a node does in the execution that the test asks about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Event {
    pub thread: usize,
    pub location: usize,
    /// Read or written. The writes to a location store 1, 2 and so on, in coherence order.
    pub value: i64,
}

/// The first node starts thread 0, and an external edge ends each thread. That holds for a lone
/// thread too, whose closing edge is written as an internal one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Cycle {
    pub nodes: Vec<Node>,
    pub events: Vec<Event>,
    /// How often each location is written, which is also its final value.
    pub writes: Vec<i64>,
}

impl Cycle {
    /// The normal form of `nodes`, and the index among them of its first node.
    pub fn new(mut nodes: Vec<Node>) -> Result<(Cycle, usize), Flaw> {
        close_threads(&mut nodes)?;
        settle_atomics(&mut nodes)?;
        let changes = nodes.iter().filter(|node| node.next.changes_location()).count();
        if changes == 1 {
            return Err(Flaw::OneChange);
        }
        // With one location, the values must start afresh after some program-order edge: the last.
        let cut = |start: usize| {
            let orders =
                rotated(&nodes, start).enumerate().filter(|(_, n)| n.next.link().is_some());
            orders.last().map(|(index, _)| index).filter(|_| changes == 0)
        };
        // `Rfi` and `PosWR` give the same code and values, as do `Fri`, `Coi` and their like.
        let as_program_order = |&node: &Node| match node.next {
            Relation::Internal(_) => Node { next: Relation::SAME_LOCATION, ..node },
            _ => node,
        };
        let mut plain: Vec<Node> = nodes.iter().map(as_program_order).collect();
        let start = first_thread(&plain, cut);
        let cut = cut(start);
        if changes == 0 && cut.is_none() {
            return Err(Flaw::NoProgramOrder);
        }
        plain.rotate_left(start);
        let mut cycle = Cycle::with_values(plain, cut);
        cycle.restore_communication(cut);
        let is_hidden = |index: usize| {
            let next = cycle.nodes[index].next;
            matches!(next, Relation::Internal(_) | Relation::External(_)) && !cycle.shows(index)
        };
        if (0..nodes.len()).any(is_hidden) {
            return Err(Flaw::HiddenOrder);
        }
        Ok((cycle, start))
    }

    fn with_values(nodes: Vec<Node>, cut: Option<usize>) -> Cycle {
        let last_change = nodes.iter().rposition(|node| node.next.changes_location());
        let first = last_change.or(cut).map_or(0, |edge| edge + 1);
        let mut events = vec![Event::default(); nodes.len()];
        let (mut writes, mut value) = (Vec::new(), 0);
        for index in (first..nodes.len()).chain(0..first) {
            value += i64::from(nodes[index].direction == Direction::Write);
            let thread = nodes[..index].iter().filter(|node| node.next.is_external()).count();
            events[index] = Event { thread, location: writes.len(), value };
            if nodes[index].next.changes_location() || Some(index) == cut {
                writes.push(std::mem::take(&mut value));
            }
        }
        Cycle { nodes, events, writes }
    }

    /// Gives back the names `Rfi`, `Fri` and `Coi`, where the community uses them: within a longer
    /// thread. With one location, they tell that the cut is an earlier edge.
    fn restore_communication(&mut self, cut: Option<usize>) {
        // In a lone thread, these names would be taken for the edge that leads back.
        if self.thread_count() == 1 {
            return;
        }
        for index in 0..self.nodes.len() {
            let (node, target) = (self.nodes[index], self.nodes[self.after(index)]);
            let is_alone =
                self.nodes[self.before(index)].next.is_external() && target.next.is_external();
            let is_wanted = cut.map_or(!is_alone && self.shows(index), |cut| index > cut);
            let directions = (node.direction, target.direction);
            let kind = Communication::ALL.iter().find(|kind| kind.directions() == directions);
            if let Some(&kind) = kind.filter(|_| is_wanted && node.next == Relation::SAME_LOCATION)
            {
                self.nodes[index].next = Relation::Internal(kind);
            }
        }
    }

    /// Whether the final state proves that a node communicates with the next one. It gives each
    /// read's source, but of coherence only that 0 is first and the final value last.
    fn shows(&self, index: usize) -> bool {
        let next = self.after(index);
        let target = self.events[next];
        self.nodes[next].direction == Direction::Read
            || self.events[index].value == 0
            || target.value == self.writes[target.location]
    }

    pub fn before(&self, index: usize) -> usize {
        index.checked_sub(1).unwrap_or(self.nodes.len() - 1)
    }

    pub fn after(&self, index: usize) -> usize {
        (index + 1) % self.nodes.len()
    }

    /// Whether a node is the read or the write of an `atom`.
    pub fn is_atomic(&self, index: usize) -> bool {
        self.nodes[index].next.is_rmw() || self.nodes[self.before(index)].next.is_rmw()
    }

    pub fn thread_count(&self) -> usize {
        self.events.last().map_or(0, |event| event.thread + 1)
    }

    /// The indices of each thread's nodes.
    pub fn threads(&self) -> impl Iterator<Item = std::ops::Range<usize>> {
        threads(&self.nodes).scan(0, |end, thread| {
            *end += thread.len();
            Some(*end - thread.len()..*end)
        })
    }

    pub fn shapes(&self) -> impl Iterator<Item = Shape> {
        threads(&self.nodes).map(Shape::of)
    }

    /// The nodes, besides the first, from which the cycle gives the same test.
    pub fn symmetries(&self) -> impl Iterator<Item = usize> {
        let starts = self.threads().skip(1).map(|thread| thread.start);
        starts.filter(|&start| self.writes.len() > 1 && rotated(&self.nodes, start).eq(&self.nodes))
    }
}

fn threads(nodes: &[Node]) -> impl Iterator<Item = &[Node]> {
    nodes.split_inclusive(|node| node.next.is_external())
}

/// Makes sure that an external edge ends each thread.
fn close_threads(nodes: &mut [Node]) -> Result<(), Flaw> {
    let externals = nodes.iter().filter(|node| node.next.is_external()).count();
    if nodes.len() > MAX_SIZE || externals > MAX_THREADS {
        return Err(Flaw::TooLarge);
    }
    if externals > 0 {
        return if externals == 1 { Err(Flaw::OneExternal) } else { Ok(()) };
    }
    let mut ways_back = 0;
    for node in nodes {
        if let Relation::Internal(kind) = node.next {
            node.next = Relation::External(kind);
            ways_back += 1;
        }
    }
    if ways_back == 1 { Ok(()) } else { Err(Flaw::NoWayBack) }
}

/// Makes both halves of each `atom` strong, at one scope.
fn settle_atomics(nodes: &mut [Node]) -> Result<(), Flaw> {
    for read in 0..nodes.len() {
        if !nodes[read].next.is_rmw() {
            continue;
        }
        let halves = [read, (read + 1) % nodes.len()];
        let given = halves.iter().find_map(|&half| nodes[half].annotation.strength());
        let relaxed = given.map_or(Annotation::ATOMIC_DEFAULT, |(_, scope)| {
            Annotation::Strong(Ordering::Relaxed, scope)
        });
        for half in halves {
            match (nodes[half].annotation, given) {
                (Annotation::DEFAULT, _) => nodes[half].annotation = relaxed,
                (Annotation::Strong(_, own), Some((_, scope))) if own == scope => {}
                _ => return Err(Flaw::Atomic),
            }
        }
    }
    Ok(())
}

/// The node with which the normal form starts. The threads' shapes decide first, as they do in
/// the community's names.
fn first_thread(nodes: &[Node], cut: impl Fn(usize) -> Option<usize>) -> usize {
    let some_start = nodes.iter().position(|node| node.next.is_external()).map_or(0, |end| end + 1);
    let aligned: Vec<Node> = rotated(nodes, some_start).copied().collect();
    let threads: Vec<&[Node]> = threads(&aligned).collect();
    let start = |thread: usize| {
        (some_start + threads[..thread].iter().map(|nodes| nodes.len()).sum::<usize>())
            % nodes.len()
    };
    let shapes = |first| rotated(&threads, first).map(|thread| Shape::of(thread));
    let edges = |first| rotated(&threads, first).map(|thread| (thread.len(), thread[0].next));
    let best = (0..threads.len()).min_by(|&a, &b| {
        (shapes(a).cmp(shapes(b)))
            .then_with(|| edges(a).cmp(edges(b)))
            .then_with(|| rotated(&threads, a).cmp(rotated(&threads, b)))
            .then_with(|| Reverse(cut(start(a))).cmp(&Reverse(cut(start(b)))))
    });
    best.map_or(0, start)
}

/// In diy7's syntax, which reads back as an equal cycle.
impl Display for Cycle {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        for (index, node) in self.nodes.iter().enumerate() {
            f.write_str(if index > 0 { " " } else { "" })?;
            let default = if self.is_atomic(index) {
                Annotation::ATOMIC_DEFAULT
            } else {
                Annotation::DEFAULT
            };
            if node.annotation != default {
                write!(f, "{} ", capitalised(node.annotation))?;
            }
            let (from, to) = (node.direction, self.nodes[self.after(index)].direction);
            match node.next {
                Relation::External(kind) if self.thread_count() > 1 => write!(f, "{kind}e")?,
                Relation::External(kind) | Relation::Internal(kind) => write!(f, "{kind}i")?,
                Relation::Rmw(op) => write!(f, "Rmw.{op}")?,
                Relation::Program { link, same_location } => {
                    let place = if same_location { 's' } else { 'd' };
                    match link {
                        Link::Plain => write!(f, "Po{place}{from}{to}")?,
                        Link::Fence(fence) => write!(f, "{}{place}{from}{to}", capitalised(fence))?,
                        Link::Dependency(kind) => write!(f, "Dp{kind}{place}{to}")?,
                    }
                }
            }
        }
        Ok(())
    }
}
