//! Runs one function on unknown values, from one lock operation to the next.

use rustc_hash::FxHashMap;
use warplab_program::{Event, Location, LockKind, Sync};

use super::World;
use super::flow::{Action, Flow, RESULT, Step};
use super::memory::{Change, Place};
use super::state::{Frontier, Guard, State};
use super::step::{Interpreter, Obstacle};
use crate::symbolic::{FALSE, OutOfTime, TRUE, Term};

/// What ends a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Boundary {
    Lock,
    ReadLock,
    Unlock,
    Busy,
    Wait,
    Signal,
    Broadcast,
    Return,
    Hang,
}

impl Boundary {
    pub fn acquires(self) -> bool {
        matches!(self, Boundary::Lock | Boundary::ReadLock)
    }

    pub fn ends(self) -> bool {
        matches!(self, Boundary::Return | Boundary::Hang)
    }
}

#[derive(Clone, Copy)]
pub enum Effect {
    Read(Place, Term),
    Write(Place, Term),
    /// With the lock's address, or the result.
    Boundary(Boundary, Term),
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub when: Term,
    pub effect: Effect,
    pub segment: u64,
    pub location: Location,
}

/// Something that happens at a line on some paths.
#[derive(Clone)]
pub struct Incident {
    pub when: Term,
    pub what: String,
    pub segment: u64,
    pub location: Location,
}

pub struct Thread<'a> {
    pub flow: &'a Flow<'a>,
    pub frontier: Frontier,
    pub segment: u64,
    /// In program order, on each path.
    pub log: Vec<Entry>,
    /// Undefined behaviour and failed assertions.
    pub faults: Vec<Incident>,
    /// Signed overflow, and a `bool` that is neither 0 nor 1. They are undefined too, but the
    /// machine goes on, so the transformed function is held to its result.
    pub missteps: Vec<Term>,
    /// Constructs without a model. Most end their paths.
    pub obstacles: Vec<Incident>,
}

impl<'a> Thread<'a> {
    pub fn new(flow: &'a Flow<'a>, point: usize, state: State) -> Thread<'a> {
        let frontier = Frontier([(point, state)].into());
        let (log, faults, missteps, obstacles) = Default::default();
        Thread { flow, frontier, segment: 0, log, faults, missteps, obstacles }
    }

    /// Runs every path to its next boundary, where it stays in the frontier. A path that is about
    /// to make turn `bound + 1` of a loop is given back instead.
    pub fn advance(&mut self, world: &mut World, bound: u32) -> Result<Frontier, OutOfTime> {
        let flow = self.flow;
        let (mut pending, mut cut) = (std::mem::take(&mut self.frontier), Frontier::default());
        let mut last_turn: FxHashMap<usize, State> = FxHashMap::default();
        while let Some((point, mut state)) = pending.0.pop_first() {
            world.check_limits()?;
            if point == flow.end || point == flow.hang || flow.sync(point).is_some() {
                self.frontier.add(world, flow, point, state);
                continue;
            }
            if let Some(inner) = flow.points[point].latch.clone() {
                if last_turn.get(&point).is_some_and(|last| repeats(flow, point, last, &state)) {
                    self.frontier.add(world, flow, flow.hang, state);
                    continue;
                }
                state.turns[inner.end] += 1;
                if state.turns[inner.end] >= bound {
                    cut.add(world, flow, point, state);
                    continue;
                }
                state.turns[inner].fill(0);
                // A loop that is entered anew must not be compared with its last visit.
                last_turn.retain(|&other, _| other > point);
                last_turn.insert(point, state.clone());
            }
            let steps = &flow.points[point].steps;
            if steps.is_empty() {
                let incident =
                    self.incident(state.guard.term(), "unreachable code", self.last_line());
                self.faults.push(incident);
            }
            for (step, mut state) in steps.iter().zip(std::iter::repeat_n(state, steps.len())) {
                if self.step(world, step, &mut state) {
                    pending.add(world, flow, step.to, state);
                }
            }
        }
        Ok(cut)
    }

    fn last_line(&self) -> Location {
        self.log.last().map_or_else(Location::default, |entry| entry.location)
    }

    pub fn incident(&self, when: Term, what: &str, location: Location) -> Incident {
        Incident { when, what: what.to_owned(), segment: self.segment, location }
    }

    /// Says whether a path is left.
    fn step(&mut self, world: &mut World, step: &Step, state: &mut State) -> bool {
        let when = state.guard.term();
        let outcome = Interpreter { world, thread: self, step, state }.run();
        outcome.unwrap_or_else(|obstacle| {
            self.obstacles.push(self.incident(when, &obstacle.0, step.location));
            false
        })
    }

    /// Logs the boundary that each path has reached, and gives those entries.
    pub fn arrive(&mut self, world: &mut World) -> Vec<Entry> {
        let first = self.log.len();
        for (point, mut state) in std::mem::take(&mut self.frontier).0 {
            let (flow, when, none) = (self.flow, state.guard.term(), world.terms.constant(0, 64));
            let (effect, location) = match flow.sync(point) {
                Some((step, sync)) => {
                    let mut interpreter =
                        Interpreter { world, thread: self, step, state: &mut state };
                    match boundary(&mut interpreter, sync) {
                        Ok(effect) => (effect, step.location),
                        Err(obstacle) => {
                            self.obstacles.push(self.incident(when, &obstacle.0, step.location));
                            continue;
                        }
                    }
                }
                None if point == flow.hang => {
                    (Effect::Boundary(Boundary::Hang, none), self.last_line())
                }
                None => {
                    let result = if flow.returns { state.registers[RESULT] } else { none };
                    let last = flow.steps().filter(|step| step.to == point).last();
                    let location = last.map_or_else(Location::default, |step| step.location);
                    (Effect::Boundary(Boundary::Return, result), location)
                }
            };
            self.log.push(Entry { when, effect, segment: self.segment, location });
            self.frontier.0.insert(point, state);
        }
        self.log[first..].to_vec()
    }

    /// Takes the paths past their boundaries. `interference` says what a lock does to memory.
    pub fn cross(&mut self, world: &mut World, interference: impl Fn(&State) -> Option<Change>) {
        self.segment += 1;
        for (point, mut state) in std::mem::take(&mut self.frontier).0 {
            let Some((step, sync)) = self.flow.sync(point) else { continue };
            if matches!(sync, Sync::Acquire { .. })
                && let Some(change) = interference(&state)
            {
                state.shared = world.memories.add(change);
            }
            if let Action::Run(op) = step.action {
                for status in op.results().map(|status| step.register(status)) {
                    state.registers[status] =
                        world.terms.constant(0, self.flow.registers[status].bits);
                }
            }
            self.frontier.add(world, self.flow, step.to, state);
        }
    }
}

/// The state at a function's entry.
pub fn start(world: &mut World, flow: &Flow) -> State {
    let mut registers = vec![FALSE; flow.registers.len()];
    for &register in &flow.points[flow.entry].live {
        let info = &flow.registers[register];
        let key = match flow.parameters.iter().position(|&it| it == register) {
            Some(position) => position.to_string(),
            None => info.name.clone().unwrap_or_default(),
        };
        registers[register] = world.shared_input(key, info.bits.clamp(1, 64));
    }
    let (shared, private) = (world.initial, world.uninitialised);
    State { guard: Guard::default(), registers, shared, private, turns: vec![0; flow.loops] }
}

/// Whether a turn of a loop has changed nothing, so that every further turn will do the same.
fn repeats(flow: &Flow, latch: usize, last: &State, now: &State) -> bool {
    let same = |&register: &usize| last.registers[register] == now.registers[register];
    (last.shared, last.private) == (now.shared, now.private)
        && flow.points[latch].live.iter().all(same)
        && now.guard.extends(&last.guard)
}

fn boundary(interpreter: &mut Interpreter, sync: &Sync) -> Result<Effect, Obstacle> {
    let (boundary, on) = match *sync {
        Sync::Acquire { kind: LockKind::TaggedSpin, .. } => {
            return Err("a spinlock that stores a computed value".into());
        }
        Sync::Acquire { lock, shared: false, .. } => (Boundary::Lock, lock),
        Sync::Acquire { lock, .. } => (Boundary::ReadLock, lock),
        Sync::Release { lock, .. } => (Boundary::Unlock, lock),
        Sync::Busy { lock, .. } => (Boundary::Busy, lock),
        Sync::Wait { on, event: Event::Condition } => (Boundary::Wait, on),
        Sync::Signal { on, all: false } => (Boundary::Signal, on),
        Sync::Signal { on, .. } => (Boundary::Broadcast, on),
        Sync::Fence => return Err("a fence".into()),
        _ => return Err("this operation on threads".into()),
    };
    let address = interpreter.value(on, 64)?;
    if interpreter.world.terms.is_private(address) {
        return Err("a lock in a local variable".into());
    }
    Ok(Effect::Boundary(boundary, address))
}

/// When one of the boundaries that a thread has reached is of a kind.
pub fn reaches(world: &mut World, entries: &[Entry], kind: impl Fn(Boundary) -> bool) -> Term {
    let case = |entry: &Entry| match entry.effect {
        Effect::Boundary(boundary, _) if kind(boundary) => (entry.when, TRUE),
        _ => (entry.when, FALSE),
    };
    world.terms.cases(entries.iter().map(case)).unwrap_or(FALSE)
}
