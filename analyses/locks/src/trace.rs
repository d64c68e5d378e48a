//! One execution, kept after the search has moved on.

use warplab_models::program::Op;
use warplab_models::{Execution, Kind};
use warplab_ptx::{Space, Type};

use crate::lower::{Area, Origin, Step, WARP_BARRIER};
use crate::run::Run;
use crate::{Doubt, Place};
use warplab_litmus::Level;

#[derive(Clone, Debug)]
pub struct Event {
    pub kind: Kind,
    /// `None` for an initial write.
    pub thread: Option<usize>,
    /// Of its instruction.
    pub index: usize,
    pub address: i64,
    pub value: i64,
    pub ty: Type,
    /// An atomic is a read and then a write.
    pub is_atomic: bool,
    /// The write that it reads.
    pub source: Option<usize>,
    /// Whether a later write follows it in coherence.
    pub is_overwritten: bool,
}

/// Thread by thread in program order, and then the initial writes.
#[derive(Clone, Debug)]
pub struct Trace {
    pub events: Vec<Event>,
    /// From each arrival at a barrier to the others that it lets through.
    pub barriers: Vec<(usize, usize)>,
}

impl Trace {
    pub fn new(run: &Run, execution: &mut Execution) -> Trace {
        let count = execution.events();
        let event = |number: usize| {
            let (site, access) = (execution.site(number), execution.address(number));
            let step = site.map(|site| run.step(site));
            Event {
                kind: execution.kind(number),
                thread: site.map(|site| site.thread),
                index: site.map_or(0, |site| site.index),
                address: access.unwrap_or(0),
                value: access.map_or(0, |_| execution.value(number)),
                ty: step.and_then(Step::access).map_or(Type::B64, |access| access.ty),
                is_atomic: matches!(step, Some(Step::Do(Op::Atomic { .. }))),
                source: execution.source(number),
                is_overwritten: execution.is_overwritten(number),
            }
        };
        Trace { events: (0..count).map(event).collect(), barriers: execution.barriers().to_vec() }
    }

    pub fn of_thread(&self, thread: usize) -> impl DoubleEndedIterator<Item = usize> + Clone {
        (0..self.events.len()).filter(move |&event| self.events[event].thread == Some(thread))
    }

    pub fn is_access(&self, event: usize) -> bool {
        matches!(self.events[event].kind, Kind::Read | Kind::Write)
    }

    /// Whether `b` comes after `a` in one thread.
    pub fn follows(&self, a: usize, b: usize) -> bool {
        a < b && self.events[a].thread.is_some() && self.events[a].thread == self.events[b].thread
    }
}

/// A trace, with what it takes to describe its events. They must not be initial writes.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub run: &'a Run<'a>,
    pub trace: &'a Trace,
}

impl<'a> View<'a> {
    pub fn thread(&self, event: usize) -> usize {
        self.trace.events[event].thread.unwrap_or(0)
    }

    pub fn step(&self, event: usize) -> &'a Step {
        &self.run.code[self.thread(event)].code[self.trace.events[event].index].step
    }

    pub fn origin(&self, event: usize) -> &'a Origin {
        self.run.origin(self.thread(event), self.trace.events[event].index)
    }

    pub fn place(&self, event: usize) -> &'a Place {
        &self.origin(event).place
    }

    pub fn who(&self, event: usize) -> &'a str {
        &self.run.actors[self.thread(event)].name
    }

    pub fn is_data(&self, event: usize) -> bool {
        self.trace.is_access(event) && Some(self.trace.events[event].address) == self.run.build.data
    }

    pub fn location(&self, event: usize) -> String {
        self.run.memory.name(self.trace.events[event].address).unwrap_or_default()
    }

    pub fn value(&self, event: usize) -> String {
        let Event { value, ty, index, .. } = self.trace.events[event];
        let is_float = |name: &str| self.origin(event).has(name);
        match self.run.memory.name(value) {
            _ if self.run.code[self.thread(event)].vague.contains_key(&index) => "?".to_owned(),
            Some(name) => format!("&{name}"),
            None if is_float("f32") => format!("{:?}", f32::from_bits(value as u32)),
            None if is_float("f64") => format!("{:?}", f64::from_bits(value as u64)),
            None if (-256..0).contains(&value) => value.to_string(),
            None if ty.bits() == 32 && (-256..0).contains(&(value as i32)) => {
                (value as i32).to_string()
            }
            None => ty.display(value).to_string(),
        }
    }

    fn doubt(&self, event: usize, reason: String) -> Doubt {
        Doubt { place: Some(self.place(event).clone()), reason }
    }

    fn accesses(&self) -> impl Iterator<Item = (usize, &'a Event)> {
        let trace = self.trace;
        trace
            .events
            .iter()
            .enumerate()
            .filter(|(index, event)| event.thread.is_some() && trace.is_access(*index))
    }

    /// An access to memory that its thread cannot reach, after which the execution means nothing.
    pub fn trespass(&self) -> Option<Doubt> {
        self.accesses().find_map(|(index, event)| {
            let (area, seat) =
                (self.run.memory.area(event.address)?, self.run.actors[self.thread(index)].seat);
            let is_same_cta = area.owner.meet(&seat) <= Level::Cta;
            let whose = match (area.space, self.origin(index).space) {
                (Space::Shared, _) if !is_same_cta => "another CTA's shared memory",
                (Space::Local, _) if !is_same_cta || area.owner.thread != seat.thread => {
                    "another thread's local memory"
                }
                (Space::Shared | Space::Local, Some(Space::Global)) => {
                    "memory that is not global, as if it were"
                }
                (Space::Local, _) if event.is_atomic => "local memory with an atomic",
                _ => return None,
            };
            Some(self.doubt(
                index,
                format!("{} can access {whose}, which is undefined", self.who(index)),
            ))
        })
    }

    /// Whether program order and barriers alone leave some read of shared or local memory without a
    /// write before it.
    pub fn may_read_unwritten(&self) -> bool {
        let trace = self.trace;
        let precedes = |write: usize, read: usize| {
            let is_between =
                |&(a, b): &(usize, usize)| trace.follows(write, a) && trace.follows(b, read);
            trace.follows(write, read) || trace.barriers.iter().any(is_between)
        };
        self.accesses().any(|(read, event)| {
            let is_private = |area: &Area| matches!(area.space, Space::Shared | Space::Local);
            let mut writes = self
                .accesses()
                .filter(|(_, other)| other.kind == Kind::Write && other.address == event.address);
            event.kind == Kind::Read
                && self.run.memory.area(event.address).is_some_and(is_private)
                && !writes.any(|(write, _)| precedes(write, read))
        })
    }

    /// Something whose result on a GPU may be other than the one in this execution.
    pub fn undefined(&self) -> Option<Doubt> {
        let events = &self.trace.events;
        let of_access = |(index, event): (usize, &Event)| {
            let (source, area) = (event.source?, self.run.memory.area(event.address)?);
            let is_written = || {
                self.accesses()
                    .any(|(_, other)| other.kind == Kind::Write && other.address == event.address)
            };
            let discards = matches!(
                self.step(index),
                Step::Do(Op::Atomic { op: warplab_ptx::AtomicOp::Exch, to: None, .. })
            );
            let fault = if (self.origin(index).has("nc") || self.origin(index).has("ldu"))
                && is_written()
            {
                "through the read-only cache, although the kernel writes it"
            } else if matches!(area.space, Space::Shared | Space::Local)
                && events[source].thread.is_none()
                && !discards
            {
                "before anything is written there"
            } else {
                return None;
            };
            Some(self.doubt(
                index,
                format!("{} can read `{}` {fault}", self.who(index), self.location(index)),
            ))
        };
        let of_barrier = |&(a, b): &(usize, usize)| {
            let (first, second) = (self.origin(a), self.origin(b));
            let is_warps = matches!(self.step(a), Step::Do(Op::Barrier(barrier)) if barrier.id == warplab_models::program::Operand::Constant(WARP_BARRIER));
            let is_aligned = (first.has("bar") || first.has("aligned")) && !is_warps;
            let is_one_warp =
                self.run.program.scopes.same(Level::Warp, self.thread(a), self.thread(b));
            let reason = || {
                format!(
                    "threads of one warp can wait here and at {}, which is undefined",
                    second.place
                )
            };
            (is_aligned && is_one_warp && !std::ptr::eq(first, second))
                .then(|| self.doubt(a, reason()))
        };
        self.accesses()
            .find_map(of_access)
            .or_else(|| self.trace.barriers.iter().find_map(of_barrier))
    }
}
