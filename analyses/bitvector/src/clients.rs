//! Reaching definitions, live variables and data races.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;
use warplab_program::flat::{Extent, Step, System, Undecided};
use warplab_program::{Location, VariableId};

use crate::problem::{Direction, Effect, Meet, Problem};
use crate::product::Product;
use crate::{Answer, Threads};

/// A read of a shared variable.
pub struct Read {
    pub location: Location,
    pub variable: String,
    /// The lines of the writes that it can see, in order. Line 0 is the initial value.
    pub definitions: Vec<Location>,
    /// Whether code without source may write the variable too.
    pub escaped: bool,
}

/// A line that touches shared memory.
pub struct Liveness {
    pub location: Location,
    /// The shared variables whose values, just before it, some thread may go on to read.
    pub live: BTreeSet<String>,
    /// Those that it writes, though no thread can read the value.
    pub dead_stores: BTreeSet<String>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Access {
    pub location: Location,
    pub writes: bool,
    pub thread: String,
}

pub struct Race {
    pub variable: String,
    pub accesses: [Access; 2],
}

fn line(location: Location) -> Location {
    Location { column: 0, ..location }
}

/// The parts of shared variables that some step reads. A write affects each that it overlaps.
struct Cells {
    extents: Vec<Extent>,
    names: Vec<String>,
}

impl Cells {
    fn new(system: &System) -> Cells {
        let named = |region: VariableId| {
            system.variable(region).is_some() || system.region(region).owner.is_some()
        };
        let reads = system.steps().flat_map(|(_, step)| &step.reads).copied();
        let mut extents = Vec::from_iter(
            reads.filter(|extent| system.is_shared(extent.region) && named(extent.region)),
        );
        extents.sort_unstable();
        extents.dedup();
        Cells { names: extents.iter().map(|&extent| system.name(extent)).collect(), extents }
    }

    fn read_by(&self, step: &Step) -> impl Iterator<Item = usize> {
        step.reads.iter().filter_map(|extent| self.extents.binary_search(extent).ok())
    }

    fn overlapping(&self, extent: Extent) -> impl Iterator<Item = usize> {
        let first = self.extents.partition_point(|cell| cell.region < extent.region);
        let same_region = (first..self.extents.len())
            .take_while(move |&cell| self.extents[cell].region == extent.region);
        same_region.filter(move |&cell| self.extents[cell].overlaps(extent))
    }

    fn written_by(&self, step: &Step) -> impl Iterator<Item = usize> {
        step.writes.iter().flat_map(|&extent| self.overlapping(extent))
    }

    fn effects(
        &self,
        system: &System,
        generates: impl Fn(&Step) -> Vec<usize>,
    ) -> Vec<Vec<Effect>> {
        let effect = |step: &Step| {
            let covered = |written: Extent| {
                self.overlapping(written).filter(move |&cell| written.covers(self.extents[cell]))
            };
            Effect {
                kills: system.overwritten(step).into_iter().flat_map(covered).collect(),
                generates: generates(step),
            }
        };
        system.threads.iter().map(|thread| thread.steps.iter().map(effect).collect()).collect()
    }
}

impl Threads<'_> {
    pub fn reaching_definitions(&self) -> Result<Answer<Read>, Undecided> {
        let (system, cells) = (&self.system, Cells::new(&self.system));
        let writes = system
            .steps()
            .flat_map(|(_, step)| cells.written_by(step).map(|cell| (cell, line(step.location))));
        let mut facts = Vec::from_iter(
            (0..cells.extents.len()).map(|cell| (cell, Location::default())).chain(writes),
        );
        facts.sort_unstable();
        facts.dedup();
        let number = |cell: usize, location: Location| {
            facts.partition_point(|&fact| fact < (cell, location))
        };
        let first = |cell: usize| number(cell, Location::default());
        let problem = Problem {
            direction: Direction::Forward,
            meet: Meet::May,
            groups: (0..cells.extents.len()).map(|cell| first(cell)..first(cell + 1)).collect(),
            // The heap has no initial value: its first write is the allocation.
            initial: (0..cells.extents.len())
                .filter(|&cell| system.variable(cells.extents[cell].region).is_some())
                .map(first)
                .collect(),
            effects: cells.effects(system, |step| {
                cells.written_by(step).map(|cell| number(cell, line(step.location))).collect()
            }),
        };
        let solution = self.solve(&problem)?;
        // One place in the source may be read by many threads and calls, and through a pointer.
        let mut places: FxHashMap<Location, (usize, BTreeSet<usize>, Vec<usize>)> =
            FxHashMap::default();
        for (order, (thread, step)) in
            system.steps().enumerate().filter(|(_, (_, step))| step.location.line != 0)
        {
            for cell in cells.read_by(step) {
                let (_, read, found) =
                    places.entry(step.location).or_insert((order, BTreeSet::new(), Vec::new()));
                read.insert(cell);
                found.extend(solution.among(thread, step.from, problem.groups[cell].clone()));
            }
        }
        let mut reads: BTreeMap<(Location, String), ((bool, usize), Read)> = BTreeMap::new();
        for (location, (order, read, found)) in places {
            let variable = Vec::from_iter(BTreeSet::from_iter(
                read.iter().map(|&cell| cells.names[cell].as_str()),
            ))
            .join(", ");
            let escaped =
                read.iter().any(|&cell| system.region(cells.extents[cell].region).escaped);
            // What a line updates, as `sum` in `sum += x`, comes first, as it does in the source.
            let rank = (
                read.iter().all(|&cell| facts.binary_search(&(cell, line(location))).is_err()),
                order,
            );
            let new = || {
                (
                    rank,
                    Read {
                        location: line(location),
                        variable: variable.clone(),
                        definitions: Vec::new(),
                        escaped,
                    },
                )
            };
            let entry = reads.entry((line(location), variable.clone())).or_insert_with(new);
            entry.0 = entry.0.min(rank);
            entry.1.definitions.extend(found.into_iter().map(|fact| facts[fact].1));
        }
        let mut reads = Vec::from_iter(reads.into_values());
        reads.sort_by_key(|(rank, read)| (read.location, *rank));
        for (_, read) in &mut reads {
            read.definitions.sort_unstable();
            read.definitions.dedup();
        }
        Ok(Answer {
            items: reads.into_iter().map(|(_, read)| read).collect(),
            inexact: solution.inexact().cloned(),
        })
    }

    pub fn live_variables(&self) -> Result<Answer<Liveness>, Undecided> {
        let (system, cells) = (&self.system, Cells::new(&self.system));
        let solution = self.solve(&Problem {
            direction: Direction::Backward,
            meet: Meet::May,
            groups: (0..cells.extents.len()).map(|cell| cell..cell + 1).collect(),
            initial: Vec::new(),
            effects: cells.effects(system, |step| cells.read_by(step).collect()),
        })?;
        let mut lines: BTreeMap<Location, (BTreeSet<usize>, BTreeMap<String, bool>)> =
            BTreeMap::new();
        for (index, thread) in system.threads.iter().enumerate() {
            // Whether the way to each node ends with an access on the node's line.
            let mut within = vec![None; thread.node_count()];
            for (position, step) in thread.steps.iter().enumerate() {
                let (here, touches) = (line(step.location), self.touches_shared(index, position));
                within[step.to] =
                    if touches { Some(here) } else { within[step.from].filter(|&at| at == here) };
                if !touches || here.line == 0 {
                    continue;
                }
                let (live, stores) = lines.entry(here).or_default();
                if within[step.from] != Some(here) {
                    live.extend(solution.among(index, step.from, 0..cells.extents.len()));
                }
                let is_store = |extent: &&Extent| {
                    system.is_shared(extent.region) && extent.bytes < i64::from(u32::MAX)
                };
                for &extent in step.writes.iter().filter(is_store) {
                    let is_read =
                        |cell: usize| !solution.among(index, step.to, cell..cell + 1).is_empty();
                    *stores.entry(system.name(extent)).or_default() |=
                        system.region(extent.region).escaped
                            || cells.overlapping(extent).any(is_read);
                }
            }
        }
        let item =
            |(location, (live, stores)): (Location, (BTreeSet<usize>, BTreeMap<String, bool>))| {
                Liveness {
                    location,
                    live: live.into_iter().map(|cell| cells.names[cell].clone()).collect(),
                    dead_stores: stores
                        .into_iter()
                        .filter(|store| !store.1)
                        .map(|store| store.0)
                        .collect(),
                }
            };
        Ok(Answer {
            items: lines.into_iter().map(item).collect(),
            inexact: solution.inexact().cloned(),
        })
    }

    /// Pairwise reachability: whether the locks let two threads be at these nodes at once.
    pub(crate) fn can_meet(&self, (a, at_a): (usize, usize), (b, at_b): (usize, usize)) -> bool {
        self.histories[a][at_a].iter().any(|(run, _)| {
            self.histories[b][at_b].iter().any(|(other, _)| run.is_compatible(other))
        })
    }

    /// One for each variable and pair of lines.
    pub fn races(&self) -> Answer<Race> {
        let (system, departure) = (&self.system, self.observes_main());
        let product = departure
            .as_ref()
            .and_then(|_| Product::new(system, |thread, step| self.touches_shared(thread, step)));
        let pairs = product.as_ref().map(Product::pairs);
        let mut races = BTreeMap::new();
        system.conflicts(false, |(a, first), (b, second), extent| {
            let (here, there) = ((a, first.from), (b, second.from));
            if self.can_meet(here, there)
                && pairs
                    .as_ref()
                    .is_none_or(|pairs| pairs.contains(&[here.min(there), here.max(there)]))
            {
                let lines = [line(first.location), line(second.location)];
                races
                    .entry((lines[0].min(lines[1]), lines[0].max(lines[1]), extent.region))
                    .or_insert_with(|| {
                        let access = |thread: usize, step: &Step| Access {
                            location: line(step.location),
                            writes: step.writes.iter().any(|written| written.overlaps(extent)),
                            thread: system.threads[thread].name.clone(),
                        };
                        let mut accesses = [access(a, first), access(b, second)];
                        accesses.sort();
                        Race { variable: system.name(extent), accesses }
                    });
            }
        });
        Answer {
            items: races.into_values().collect(),
            inexact: departure.filter(|_| product.is_none_or(|product| !product.is_exact)),
        }
    }
}
