//! The events of one path for each thread: an execution before rf and co are chosen.

use std::ops::{ControlFlow, Range};

use itertools::Itertools;
use warplab_ptx::Type;

use crate::barriers::{self, Arrival, Meeting};
use crate::bits::{Events, MAX_EVENTS, Row};
use crate::options::Gap;
use crate::paths::{End, Kind, Path, Value};
use crate::program::{Place, Program, Qualifiers, Site, WEAK};

pub(crate) struct Event<'a> {
    pub kind: Kind,
    /// `None` for an initial write.
    pub thread: Option<usize>,
    /// Of its instruction.
    pub index: usize,
    pub atomic: bool,
    pub cell: Option<usize>,
    pub address: i64,
    pub ty: Type,
    pub value: Value,
    pub qualifiers: &'a Qualifiers,
}

pub(crate) struct Strand<'a> {
    pub path: &'a Path,
    pub events: Range<usize>,
    /// Those of the path, up to the barrier at which it blocks.
    pub constraints: &'a [(Value, bool)],
    pub end: &'a End,
}

pub(crate) struct Skeleton<'a> {
    pub program: &'a Program,
    /// Thread by thread, and then the initial write of each cell.
    pub events: Vec<Event<'a>>,
    pub threads: Vec<Strand<'a>>,
    /// The locations that are accessed.
    pub cells: Vec<Place>,
    /// From each arrival that releases to each that it lets through.
    pub barriers: Vec<(usize, usize)>,
    meetings: Vec<Meeting>,
    /// For each cell.
    writes: Vec<Events>,
}

impl<'a> Skeleton<'a> {
    pub fn new(program: &'a Program, paths: &[&'a Path]) -> Skeleton<'a> {
        let schedule = barriers::schedule(program, paths);
        let steps: usize = paths.iter().map(|path| path.steps.len()).sum();
        let mut events: Vec<Event> = Vec::with_capacity(steps + program.regions.len().min(steps));
        let (mut threads, mut cells) = (Vec::with_capacity(paths.len()), Vec::<Place>::new());
        for (thread, &path) in paths.iter().enumerate() {
            let (steps, constraints, end) = match schedule.blocked.get(thread).copied().flatten() {
                Some(last) => (last + 1, path.steps[last].constraints, &End::Blocked),
                None => (path.steps.len(), path.constraints.len(), &path.end),
            };
            let constraints = &path.constraints[..constraints];
            threads.push(Strand {
                path,
                events: events.len()..events.len() + steps,
                constraints,
                end,
            });
            for step in &path.steps[..steps] {
                let cell = matches!(step.kind, Kind::Read | Kind::Write).then(|| {
                    cells.iter().position(|&cell| cell == step.place).unwrap_or_else(|| {
                        cells.push(step.place);
                        cells.len() - 1
                    })
                });
                events.push(Event {
                    kind: step.kind,
                    thread: Some(thread),
                    index: step.index,
                    atomic: step.atomic,
                    cell,
                    address: step.address,
                    ty: step.ty,
                    value: step.value,
                    qualifiers: program.threads[thread].code[step.index].op.qualifiers(),
                });
            }
        }
        for (cell, &place) in cells.iter().enumerate() {
            let first = events.iter().find(|event| event.cell == Some(cell));
            events.push(Event {
                kind: Kind::Write,
                thread: None,
                index: 0,
                atomic: false,
                cell: Some(cell),
                address: program.regions[place.region].address + place.offset,
                ty: first.map_or(Type::B64, |event| event.ty),
                value: Value::Known(program.initial(place)),
                qualifiers: &WEAK,
            });
        }
        let (meetings, mut writes) = (schedule.meetings, vec![Events::NONE; cells.len()]);
        for (index, event) in events.iter().enumerate().take(MAX_EVENTS) {
            if let (Kind::Write, Some(cell)) = (event.kind, event.cell) {
                writes[cell] |= Events::only(index);
            }
        }
        Skeleton { program, events, threads, cells, barriers: Vec::new(), meetings, writes }
    }

    pub fn initial_write(&self, cell: usize) -> usize {
        self.events.len() - self.cells.len() + cell
    }

    /// The initial one first.
    pub fn writes(&self, cell: usize) -> impl Iterator<Item = usize> + Clone + use<> {
        let mut writes = self.writes[cell];
        std::iter::from_fn(move || writes.pop())
    }

    pub fn site(&self, event: usize) -> Option<Site> {
        Some(self.program.site(self.events[event].thread?, self.events[event].index))
    }

    pub fn is_finished(&self) -> bool {
        self.threads.iter().all(|thread| *thread.end == End::Finished)
    }

    pub fn check_size(&self) -> Result<(), Gap> {
        match self.events.len() {
            0..=MAX_EVENTS => Ok(()),
            _ => Err(Gap::TooLarge { what: "events", limit: MAX_EVENTS }),
        }
    }

    /// An access that overlaps another of a different size.
    pub fn mixed_size(&self) -> Option<Site> {
        let overlap = |a: &Place, b: &Place| {
            a.region == b.region && a.offset < b.offset + b.bytes && b.offset < a.offset + a.bytes
        };
        let cells = &self.cells;
        let cell = (0..cells.len()).find(|&b| cells[..b].iter().any(|a| overlap(a, &cells[b])))?;
        self.site(self.events.iter().position(|event| event.cell == Some(cell))?)
    }

    /// Calls `visit` with each way in which the barriers can join their arrivals: under a quorum,
    /// any large enough subset may be the one that releases.
    pub fn for_each_release<B>(
        &mut self,
        visit: &mut impl FnMut(&Skeleton<'a>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let Some(meeting) = self.meetings.pop() else { return visit(self) };
        let (before, everyone) = (self.barriers.len(), meeting.arrivals.len());
        for size in meeting.quorum.unwrap_or(everyone)..=everyone {
            for releasing in meeting.arrivals.iter().combinations(size) {
                let event = |(thread, step): Arrival| self.threads[thread].events.start + step;
                for (&(from, _), &(to, waits)) in
                    releasing.into_iter().cartesian_product(&meeting.arrivals)
                {
                    if waits && from != to {
                        self.barriers.push((event(from), event(to)));
                    }
                }
                self.for_each_release(visit)?;
                self.barriers.truncate(before);
            }
        }
        self.meetings.push(meeting);
        ControlFlow::Continue(())
    }
}
