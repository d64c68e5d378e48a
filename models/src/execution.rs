//! A consistent execution, as the search shows it to a visitor.

use itertools::Itertools;

use crate::bits::{Events, Row};
use crate::formula::{CO, Id};
use crate::model::{Axiom, Model, Test};
use crate::paths::{End, Kind};
use crate::program::{Place, Site};
use crate::search::Values;
use crate::skeleton::Skeleton;

/// The model's relations in the current execution, whatever the width of their rows.
pub(crate) trait Relations {
    /// Whether a write has no successor in coherence.
    fn is_last(&self, write: usize) -> bool;

    fn precedes(&self, order: usize, a: usize, b: usize) -> bool;

    fn holds(&mut self, test: Test, relation: Id) -> bool;

    /// At least one row for each event.
    fn rows(&mut self, relation: Id) -> Vec<Events>;
}

/// How far the threads of an execution get.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    Finished,
    /// A thread reached [`Op::Fail`](crate::program::Op::Fail).
    Failed(Site),
    /// These threads never finish, even if scheduling is fair and every write is seen in the end.
    /// Each site is a barrier, or the jump that closes a loop.
    Hangs(Vec<Site>),
    /// The beginning of a longer execution: a thread is spinning, or was cut off.
    Unfinished,
}

/// Events are numbered as in [`Execution::witness`].
pub struct Execution<'e, 'a> {
    pub(crate) model: &'e Model,
    pub(crate) skeleton: &'e Skeleton<'e>,
    pub(crate) values: &'e mut Values<'a>,
    pub(crate) relations: &'e mut dyn Relations,
}

impl Execution<'_, '_> {
    pub fn ending(&mut self) -> Ending {
        let skeleton = self.skeleton;
        let (mut waiting, mut is_cut) = (Vec::new(), false);
        for (index, thread) in skeleton.threads.iter().enumerate() {
            match *thread.end {
                End::Finished => {}
                End::Failed(at) => return Ending::Failed(skeleton.program.site(index, at)),
                End::Blocked => waiting.extend(skeleton.site(thread.events.end - 1)),
                End::Repeats { jump, .. } => waiting.push(skeleton.program.site(index, jump)),
                End::Deeper { .. } | End::Cut(_) => is_cut = true,
            }
        }
        match (is_cut, waiting.is_empty()) {
            (false, true) => Ending::Finished,
            (false, false) if self.repeats_for_ever() => Ending::Hangs(waiting),
            _ => Ending::Unfinished,
        }
    }

    /// The last rounds can recur if their reads see the last value of each location, and their
    /// writes leave that value in place.
    fn repeats_for_ever(&mut self) -> bool {
        let skeleton = self.skeleton;
        let rounds = Events::of(skeleton.threads.iter().flat_map(|thread| match *thread.end {
            End::Repeats { from, .. } => thread.events.start + from..thread.events.end,
            _ => 0..0,
        }));
        rounds.members().all(|read| {
            let event = &skeleton.events[read];
            let (Some(source), Some(cell)) = (self.values.sources[read], event.cell) else {
                return true;
            };
            skeleton.writes(cell).all(|write| match rounds.has(write) {
                true => event.ty.wrap(self.value(write)) == self.value(read),
                false => !self.relations.precedes(CO, source, write),
            })
        })
    }

    /// Whether an atomic in the idle round of `thread` may hide a write that it did not read.
    pub(crate) fn clobbers(&self, thread: usize, from: usize) -> bool {
        let (events, round) = (&self.skeleton.events, &self.skeleton.threads[thread].events);
        let mut writes = (round.start + from..round.end).filter(|&e| events[e].kind == Kind::Write);
        writes.any(|write| {
            let (Some(source), Some(cell)) = (self.values.sources[write - 1], events[write].cell)
            else {
                return false;
            };
            let before = |a: usize, b: usize| a == b || self.relations.precedes(CO, a, b);
            self.skeleton.writes(cell).any(|other| !before(other, source) && !before(write, other))
        })
    }

    /// Whether no further choice of a source or an order can raise a flag, make it a hang, or have
    /// an idle round hide a write.
    pub(crate) fn stays_harmless(&mut self) -> bool {
        let (model, skeleton) = (self.model, self.skeleton);
        let mut spins = false;
        for (index, thread) in skeleton.threads.iter().enumerate() {
            let End::Repeats { from, idle, .. } = *thread.end else { continue };
            let mut round = skeleton.events[thread.events.start + from..thread.events.end].iter();
            if !round.all(|event| self.values.get(skeleton, event.value).is_some())
                || idle && self.clobbers(index, from)
            {
                return false;
            }
            spins = true;
        }
        let stays_down = |flag: &Axiom| {
            let is_safe = flag.negated && model.formula.nodes[flag.relation].only_shrinks();
            is_safe && self.relations.holds(flag.test, flag.relation)
        };
        model.flags.iter().all(stays_down) && !(spins && matches!(self.ending(), Ending::Hangs(_)))
    }

    /// How many events it has.
    pub fn events(&self) -> usize {
        self.skeleton.events.len()
    }

    pub fn kind(&self, event: usize) -> Kind {
        self.skeleton.events[event].kind
    }

    /// Of an access.
    pub fn address(&self, event: usize) -> Option<i64> {
        let event = &self.skeleton.events[event];
        event.cell.map(|_| event.address)
    }

    /// The write that a read reads.
    pub fn source(&self, event: usize) -> Option<usize> {
        self.values.sources[event]
    }

    /// Whether it is a write that another follows in coherence.
    pub fn is_overwritten(&self, event: usize) -> bool {
        !self.relations.is_last(event)
    }

    /// From each arrival at a barrier to the others that it lets through.
    pub fn barriers(&self) -> &[(usize, usize)] {
        &self.skeleton.barriers
    }

    /// What an access reads or writes.
    pub fn value(&mut self, event: usize) -> i64 {
        let event = &self.skeleton.events[event];
        event.ty.wrap(self.values.get(self.skeleton, event.value).unwrap_or(0))
    }

    /// The instruction of an event; `None` for an initial write.
    pub fn site(&self, event: usize) -> Option<Site> {
        self.skeleton.site(event)
    }

    /// The final value of one of a thread's outputs; `None` if the thread does not finish.
    #[inline]
    pub fn register(&mut self, thread: usize, register: usize) -> Option<i64> {
        let thread = &self.skeleton.threads[thread];
        matches!(thread.end, End::Finished).then_some(())?;
        self.values.get(self.skeleton, thread.path.registers[register])
    }

    /// Each value that a location may be left with: coherence can have several last writes.
    pub fn final_values(&mut self, address: i64, bytes: u32) -> Vec<i64> {
        let mut found = Vec::new();
        if let Some(place) = self.skeleton.program.place(address, bytes.into()) {
            self.collect_final_values(place, &mut found);
        }
        found
    }

    pub(crate) fn collect_final_values(&mut self, place: Place, found: &mut Vec<i64>) {
        let skeleton = self.skeleton;
        let starts_there =
            |cell: &Place| (cell.region, cell.offset) == (place.region, place.offset);
        let Some(cell) = skeleton.cells.iter().position(starts_there) else {
            return found.push(skeleton.program.initial(place));
        };
        for write in skeleton.writes(cell) {
            if self.relations.is_last(write) {
                found.push(self.value(write));
            }
        }
    }

    /// Whether the model's `flag` of this name is raised. The PTX models flag `data-race`.
    pub fn raises(&mut self, flag: &str) -> bool {
        let mut named = self.model.flags.iter().filter(|known| known.name == flag);
        named.any(|flag| self.relations.holds(flag.test, flag.relation) != flag.negated)
    }

    /// The edges of the relation that a flag tests, or that the model gives this name with `let`.
    /// `None` if it has no such name.
    pub fn edges(&mut self, name: &str) -> Option<Vec<(usize, usize)>> {
        let flag = self.model.flags.iter().find(|flag| flag.name == name);
        let relation =
            flag.map(|flag| flag.relation).or_else(|| self.model.names.get(name).copied())?;
        let rows = self.relations.rows(relation).into_iter().enumerate();
        Some(rows.flat_map(|(a, row)| row.members().map(move |b| (a, b))).sorted().collect())
    }
}
