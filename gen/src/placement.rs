//! Where a cycle's threads and locations stand: scope trees and memory maps.

use std::rc::Rc;
use std::sync::Arc;

use warplab_litmus::{Level, ScopeTree};
use warplab_ptx::{Keyword, Space, suggest};

use crate::annotation::Annotation;
use crate::cycle::{Cycle, Node};
use crate::edge::{Edge, End, Relation, agree};
use crate::error::{Error, Flaw};
use crate::spec::Memory;
use crate::walk::{product, rotated, sequences};

/// The placement in which every two threads meet at a level, by the level's index.
pub const UNIFORM: [&str; LEVELS] =
    ["intra-warp", "intra-cta", "intra-cluster", "inter-cta", "inter-kernel", "inter-device"];

const LEVELS: usize = Level::ALL.len();

/// For each level, a number that the threads of one group have in common.
type Groups = [u8; LEVELS];

/// The level at which two threads meet.
fn meet(a: Groups, b: Groups) -> Level {
    let shared = Level::ALL.iter().find(|&&level| a[level as usize] == b[level as usize]);
    shared.copied().unwrap_or(Level::System)
}

/// Where a node's thread and location stand.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Seat {
    groups: Groups,
    space: Space,
}

/// A cycle in a scope tree and a memory map: all that determines a test. Rotations are equal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Placed {
    pub cycle: Arc<Cycle>,
    seats: Vec<Seat>,
}

impl Placed {
    /// `seats[start]` is the seat of the cycle's first node.
    fn new(cycle: Arc<Cycle>, seats: &[Seat], start: usize) -> Placed {
        let turned = |turn: usize| renumbered(rotated(seats, (start + turn) % seats.len()));
        let seats = cycle.symmetries().map(turned).fold(turned(0), Ord::min);
        Placed { cycle, seats }
    }

    /// The same placement of a cycle with changed nodes.
    pub fn with_nodes(&self, mut nodes: Vec<Node>) -> Result<Placed, Flaw> {
        if let (1, Some(last)) = (self.cycle.thread_count(), nodes.last_mut())
            && let Relation::External(kind) = last.next
        {
            last.next = Relation::Internal(kind);
        }
        let (cycle, start) = Cycle::new(nodes)?;
        Ok(Placed::new(Arc::new(cycle), &self.seats, start))
    }

    pub fn scopes(&self) -> ScopeTree {
        let groups: Vec<Groups> =
            self.cycle.threads().map(|nodes| self.seats[nodes.start].groups).collect();
        ScopeTree::new(groups.len(), |a, b| meet(groups[a], groups[b]))
    }

    /// Each location's state space.
    pub fn spaces(&self) -> Vec<Space> {
        let mut spaces = vec![Space::Global; self.cycle.writes.len()];
        for (event, seat) in self.cycle.events.iter().zip(&self.seats) {
            spaces[event.location] = seat.space;
        }
        spaces
    }
}

/// Numbers each group by its first node, so that equal trees have equal seats.
fn renumbered<'a>(seats: impl Iterator<Item = &'a Seat> + Clone) -> Vec<Seat> {
    let first_in_group = |seat: &Seat, level: usize| {
        seats.clone().take_while(|other| other.groups[level] != seat.groups[level]).count() as u8
    };
    let renumber = |seat: &Seat| Seat {
        groups: std::array::from_fn(|level| first_in_group(seat, level)),
        space: seat.space,
    };
    seats.clone().map(renumber).collect()
}

/// Reads a list such as `intra-warp,intra-cta+inter-cta`. Each entry gives the levels at which the
/// threads of one tree may meet.
pub fn scope_choices(text: &str) -> Result<Vec<Vec<Level>>, Error> {
    let mut known: Vec<(&str, Vec<Level>)> =
        UNIFORM.into_iter().zip(Level::ALL.iter().map(|&level| vec![level])).collect();
    known.extend([
        ("inter-warp", vec![Level::Cta]),
        ("all", vec![Level::Cta, Level::Kernel]),
        ("every", Level::ALL.to_vec()),
    ]);
    let levels = |word: &str| match known.iter().find(|(name, _)| *name == word) {
        Some((_, levels)) => Ok(levels.clone()),
        None => {
            let names: Vec<&str> = known.iter().map(|(name, _)| *name).collect();
            let cause = format!("is not one of {}{}", names.join(", "), suggest(word, &names));
            Err(Error::word(word, cause))
        }
    };
    let entries = text.split(|c: char| c == ',' || c.is_whitespace()).filter(|e| !e.is_empty());
    let mix = |entry: &str| {
        let mixed = entry.split('+').map(levels).collect::<Result<Vec<_>, Error>>()?.concat();
        Ok(Level::ALL.iter().copied().filter(|level| mixed.contains(level)).collect())
    };
    let choices: Vec<Vec<Level>> = entries.map(mix).collect::<Result<_, Error>>()?;
    if choices.is_empty() {
        return Err(Error::Options("`scopes` is empty".to_owned()));
    }
    Ok(choices)
}

/// A cycle, and what its edges fix of its placement.
pub struct Demands {
    cycle: Arc<Cycle>,
    /// For each thread, where it meets the next.
    crossings: Vec<Option<Level>>,
    /// For each location.
    spaces: Vec<Option<Space>>,
}

impl Demands {
    pub fn new(edges: &[Edge], ends: &[End], annotations: &[Annotation]) -> Result<Demands, Flaw> {
        let node = |index: usize| Node {
            next: edges[index].relation,
            direction: ends[index].direction,
            annotation: annotations[index],
        };
        let (cycle, start) = Cycle::new((0..edges.len()).map(node).collect())?;
        let crossing = |last: usize| edges[(start + last) % edges.len()].crossing;
        let crossings = cycle.threads().map(|nodes| crossing(nodes.end - 1)).collect();
        let mut spaces = vec![None; cycle.writes.len()];
        for (event, end) in cycle.events.iter().zip(rotated(ends, start)) {
            spaces[event.location] = agree(spaces[event.location], end.space, Flaw::Spaces)?;
        }
        Ok(Demands { cycle: Arc::new(cycle), crossings, spaces })
    }

    /// The levels that the edges name; an edge that names none is between CTAs.
    pub fn own_levels(&self) -> Vec<Level> {
        let is_named = |level: &Level| {
            self.crossings.iter().any(|crossing| crossing.unwrap_or(Level::Kernel) == *level)
        };
        Level::ALL.iter().copied().filter(is_named).collect()
    }

    /// Where the next thread can stand: as a new branch of any group at one of `levels`.
    fn next_thread(&self, earlier: &[Groups], levels: &[Level]) -> Vec<Groups> {
        let thread = earlier.len();
        let Some(&previous) = earlier.last() else { return vec![[0; LEVELS]] };
        let mut choices = Vec::new();
        for level in levels.iter().map(|&level| level as usize) {
            let leaders = earlier.iter().enumerate().filter(|(t, g)| usize::from(g[level]) == *t);
            for (_, leader) in leaders {
                choices.push(std::array::from_fn(
                    |l| if l < level { thread as u8 } else { leader[l] },
                ));
            }
        }
        let crosses = |from: usize, a, b| self.crossings[from].is_none_or(|at| meet(a, b) == at);
        let is_last = thread + 1 == self.crossings.len();
        choices.retain(|&groups| {
            crosses(thread - 1, previous, groups)
                && (!is_last || crosses(thread, groups, earlier[0]))
        });
        choices
    }

    /// The state spaces that a location can have in a tree.
    fn space_choices(&self, location: usize, tree: &[Groups], memory: Memory) -> Vec<Space> {
        let users = self.cycle.events.iter().filter(|event| event.location == location);
        let ctas = users.map(|event| tree[event.thread][Level::Cta as usize]);
        let is_in_one_cta = ctas.clone().min() == ctas.max();
        match (self.spaces[location], is_in_one_cta, memory) {
            (Some(Space::Shared), false, _) => vec![],
            (Some(space), ..) => vec![space],
            (None, false, _) | (None, _, Memory::Global) => vec![Space::Global],
            (None, true, Memory::Shared) => vec![Space::Shared],
            (None, true, Memory::All) => vec![Space::Global, Space::Shared],
        }
    }

    pub fn placements(
        self: Rc<Self>,
        levels: Vec<Level>,
        memory: Memory,
    ) -> impl Iterator<Item = Placed> {
        let demands = Rc::clone(&self);
        let trees =
            sequences(self.crossings.len(), move |earlier| demands.next_thread(earlier, &levels));
        trees.flat_map(move |tree| {
            let choices = (0..self.spaces.len()).map(|at| self.space_choices(at, &tree, memory));
            let cycle = Arc::clone(&self.cycle);
            let is_wanted = move |spaces: &Vec<Space>| {
                memory != Memory::Shared || spaces.contains(&Space::Shared)
            };
            product(choices.collect()).filter(is_wanted).map(move |spaces| {
                let seats: Vec<Seat> = (cycle.events.iter())
                    .map(|event| Seat { groups: tree[event.thread], space: spaces[event.location] })
                    .collect();
                Placed::new(Arc::clone(&cycle), &seats, 0)
            })
        })
    }
}
