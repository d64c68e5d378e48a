//! Identifies the objects that threads synchronise on, and tracks the locks that a path holds.

use super::expand::{Expander, NOWHERE, Path};
use super::settle::Note;
use super::transfer::THREAD_TRIPS;
use super::{Action, Extent, Held, Kind, Known, Lock, Undecided};
use crate::{Event, LockKind, MutexTypes, Patience, Register, Sync, Target, Value, VariableId};

/// How many locks one operation may choose from.
const MAX_CANDIDATES: usize = 32;
/// The most iterations that are unrolled of a loop that steps through locks.
const LOCK_TRIPS: u32 = 64;
const MAX_DEPTH: u32 = 16;
const EPERM: u64 = 1;
const EDEADLK: u64 = 35;

fn kind_of(kind: LockKind) -> Kind {
    match kind {
        LockKind::ReadWrite => Kind::ReadWrite,
        LockKind::Semaphore => Kind::Semaphore,
        _ => Kind::Mutex,
    }
}

fn unresolved(mut path: Path) -> Path {
    path.push(Action::Unresolved);
    path
}

impl Expander<'_, '_> {
    pub fn synchronise(&mut self, mut path: Path, sync: &Sync) -> Result<Vec<Path>, Undecided> {
        let (address, kind) = match *sync {
            Sync::Acquire { lock, kind, .. }
            | Sync::Release { lock, kind, .. }
            | Sync::Busy { lock, kind } => (lock, kind),
            Sync::Wait { on, event: Event::Barrier | Event::BlockBarrier } => {
                let choices = self.choices(&path, on, Kind::Barrier).unwrap_or_default();
                let mut paths =
                    Vec::from_iter(choices.iter().map(|&lock| self.chosen(&path, on, lock)));
                paths
                    .iter_mut()
                    .zip(choices)
                    .for_each(|(path, lock)| path.push(Action::Barrier(lock)));
                return Ok(if paths.is_empty() { vec![unresolved(path)] } else { paths });
            }
            _ => {
                self.event(&mut path, sync);
                return Ok(vec![path]);
            }
        };
        if kind == LockKind::TaggedSpin {
            self.shared.assume("The value that a spinlock stores to name its holder is never the one that means free.");
        }
        let choices = self.choices(&path, address, kind_of(kind));
        let mut paths = Vec::from_iter(choices.is_none().then(|| unresolved(path.clone())));
        if let (Some(path), Sync::Release { kind: LockKind::Semaphore, .. }) =
            (paths.first_mut(), sync)
        {
            // Any semaphore that it may post can then admit more threads than it began with.
            let instance = self.frames[path.point.frame].instance;
            path.note(Note::InitialisesAny(self.shared.system.pointers.targets(instance, address)));
        }
        let mut locks = choices.unwrap_or_default();
        if matches!(sync, Sync::Release { .. }) && locks.len() != 1 {
            // A thread unlocks only a mutex that it holds, but may post any semaphore.
            let held = self.held_among(&path, address);
            if locks.is_empty() || (kind != LockKind::Semaphore && !held.is_empty()) {
                locks.retain(|&lock| !self.shared.system.locks[lock].owned);
                locks.extend(held);
            }
        }
        for &lock in &locks {
            let path = self.chosen(&path, address, lock);
            let types = self.types(lock, kind, locks.len() == 1);
            paths.extend(match *sync {
                Sync::Acquire { shared, patience, .. } => {
                    self.acquire(path, lock, types, shared, patience, sync)?
                }
                Sync::Release { status, .. } => Some(self.release(path, lock, types, status)),
                _ if types == MutexTypes::RECURSIVE
                    && path.point.held.iter().any(|held| held.lock == lock) =>
                {
                    None
                }
                _ => Some(Path {
                    actions: [path.actions, vec![(Action::Busy(lock), Vec::new())]].concat(),
                    ..path
                }),
            });
        }
        if let Sync::Acquire { status, .. } | Sync::Release { status, .. } = *sync
            && let Some(path) = paths
                .first_mut()
                .filter(|path| matches!(path.actions[..], [(Action::Unresolved, _)]))
        {
            self.set_status(path, status, 0);
        }
        Ok(paths)
    }

    fn event(&mut self, path: &mut Path, sync: &Sync) {
        match *sync {
            Sync::InitSemaphore { semaphore, count } => {
                let count = self.known(path, count).int();
                path.push(Action::Data(crate::Op::Skip));
                self.initialise(path, semaphore, Kind::Semaphore, count);
            }
            // Without the loop, `main` sets up in a straight line.
            Sync::InitMutex { .. } if path.state.alone => self.unroll_around(path, LOCK_TRIPS),
            Sync::Wait { event: Event::Flag | Event::Memory, .. } => path.push(Action::Poll),
            Sync::Wait { on, event } => {
                let on = self.operand(path, on);
                path.push(Action::Wait { on, timed: event == Event::TimedCondition });
            }
            Sync::Signal { on, all } => {
                let on = self.operand(path, on);
                path.push(Action::Signal { on, all });
            }
            _ => {}
        }
    }

    pub fn initialise(&mut self, path: &mut Path, address: Value, kind: Kind, count: Option<u64>) {
        self.unroll_around(path, THREAD_TRIPS);
        let choices = self.choices(path, address, kind);
        if choices.is_none() {
            let instance = self.frames[path.point.frame].instance;
            path.note(Note::InitialisesAny(self.shared.system.pointers.targets(instance, address)));
        }
        choices.into_iter().flatten().for_each(|lock| path.note(Note::Initialises(lock, count)));
    }

    fn lock_at(&mut self, region: VariableId, offset: i64, kind: Kind) -> Option<usize> {
        let shared = &mut *self.shared;
        let found = shared.system.region(region);
        let repeated =
            |owner: usize| shared.system.threads.get(owner).unwrap_or(&self.thread).repeated;
        if found.summary || found.owner.is_some_and(repeated) {
            return None;
        }
        let owned =
            kind != Kind::Barrier && !shared.lessons.disowned.contains(&(found.origin, offset));
        Some(*shared.lock_ids.entry((region, offset)).or_insert_with(|| {
            let count = matches!(kind, Kind::Mutex | Kind::ReadWrite).then_some(1);
            shared.system.locks.push(Lock {
                kind,
                at: Extent::at(region, offset, 1),
                count,
                owned,
            });
            shared.system.locks.len() - 1
        }))
    }

    /// The locks that an address may name, if there are few and each is one object.
    fn choices(&mut self, path: &Path, address: Value, kind: Kind) -> Option<Vec<usize>> {
        if let Known::Address(region, offset) = self.known(path, address) {
            return Some(vec![self.lock_at(region, offset, kind)?]);
        }
        let places = self.candidates(path, address);
        if places.as_ref().is_none_or(|places| places.len() > 1) {
            self.unroll_around(path, LOCK_TRIPS);
        }
        places?.into_iter().map(|(region, offset)| self.lock_at(region, offset, kind)).collect()
    }

    fn candidates(&mut self, path: &Path, address: Value) -> Option<Vec<(VariableId, i64)>> {
        let mut places = Vec::new();
        let instance = self.frames[path.point.frame].instance;
        for Target { object, span } in self.shared.system.pointers.targets(instance, address) {
            let regions = self.shared.regions_so_far(object, self.index)?;
            for region in regions {
                let size = self.shared.system.region(region).bytes.filter(|&bytes| bytes > 0);
                let last = size.map_or(span.last, |bytes| span.last.min(bytes.cast_signed() - 1));
                let offsets = (span.first..=last).step_by(span.stride.max(1) as usize);
                places.extend(offsets.take(MAX_CANDIDATES + 1).map(|offset| (region, offset)));
            }
        }
        places.sort_unstable();
        places.dedup();
        Some(places).filter(|places| (1..=MAX_CANDIDATES).contains(&places.len()))
    }

    fn held_among(&mut self, path: &Path, address: Value) -> Vec<usize> {
        if matches!(self.known(path, address), Known::Address(..)) {
            return Vec::new();
        }
        let pointers = &self.shared.system.pointers;
        let targets = pointers.targets(self.frames[path.point.frame].instance, address);
        let named = |&lock: &usize| {
            targets.iter().any(|&target| pointers.overlap((target, 1), (self.target(lock), 1)))
        };
        path.point.held.iter().map(|held| held.lock).filter(named).collect()
    }

    fn target(&self, lock: usize) -> Target {
        let at = self.shared.system.locks[lock].at;
        Target { object: self.shared.system.region(at.region).origin, span: at.span }
    }

    fn chosen(&mut self, path: &Path, address: Value, lock: usize) -> Path {
        let (mut path, at) = (path.clone(), self.shared.system.locks[lock].at);
        self.choose(&mut path, address, Value::Address(at.region, at.span.first));
        path
    }

    fn types(&self, lock: usize, kind: LockKind, certain: bool) -> MutexTypes {
        match kind {
            LockKind::Mutex => {
                let types = self.shared.system.pointers.mutex_types(self.target(lock));
                if certain || types != MutexTypes::ANY { types } else { MutexTypes::NORMAL }
            }
            LockKind::Stream => MutexTypes::RECURSIVE,
            _ => MutexTypes::NORMAL,
        }
    }

    fn set_status(&mut self, path: &mut Path, status: Option<Register>, number: u64) {
        if let Some(status) = status {
            self.assign(path, self.frames[path.point.frame].register(status), Value::Int(number));
        }
    }

    fn disown(&mut self, lock: usize) {
        let Target { object, span } = self.target(lock);
        self.shared.revised |= self.shared.lessons.disowned.insert((object, span.first));
    }

    fn acquire(
        &mut self,
        mut path: Path,
        lock: usize,
        types: MutexTypes,
        shared: bool,
        patience: Patience,
        sync: &Sync,
    ) -> Result<Option<Path>, Undecided> {
        let (mut held, mut status, blocking) =
            (path.point.held.to_vec(), 0, patience == Patience::Block);
        let (action, location) = (Action::Acquire { lock, shared, blocking }, path.location);
        let Lock { kind, owned, at, .. } = self.shared.system.locks[lock];
        let refuse = |what: &str| {
            Err(Undecided::new(location, format!("`{}` {what}", self.shared.system.name(at))))
        };
        match held.iter_mut().find(|held| held.lock == lock) {
            None => {
                held.extend(owned.then_some(Held { lock, shared, depth: 1 }));
                path.push(action);
            }
            Some(_) if kind == Kind::Semaphore => {
                self.disown(lock);
                path.push(action);
            }
            Some(again) if types == MutexTypes::RECURSIVE || (again.shared && shared) => {
                again.depth += 1;
                if again.depth > MAX_DEPTH {
                    return refuse(&format!("may be held over {MAX_DEPTH} times at once"));
                }
            }
            Some(_) if types.recursive => {
                return refuse("is locked twice, and may or may not be recursive");
            }
            Some(_) if !blocking => return Ok(None),
            Some(_) if types == MutexTypes::ERROR_CHECKING => status = EDEADLK,
            Some(_) => {
                path.push(action);
                path.end = Some(NOWHERE);
                return Ok(Some(path));
            }
        }
        path.point.held = held.into();
        if let Sync::Acquire { status: register, .. } = *sync {
            self.set_status(&mut path, register, status);
        }
        Ok(Some(path))
    }

    fn release(
        &mut self,
        mut path: Path,
        lock: usize,
        types: MutexTypes,
        register: Option<Register>,
    ) -> Path {
        let (mut held, mut status) = (path.point.held.to_vec(), 0);
        let Lock { kind, owned, .. } = self.shared.system.locks[lock];
        match held.iter().position(|held| held.lock == lock) {
            Some(at) if held[at].depth > 1 => held[at].depth -= 1,
            Some(at) => path.push(Action::Release { lock, shared: held.remove(at).shared }),
            None if !types.normal => status = EPERM,
            // This is how a hand-written lock is initialised.
            None if owned && kind == Kind::Mutex && path.state.alone => {}
            None => {
                self.disown(lock);
                path.push(Action::Release { lock, shared: false });
            }
        }
        path.point.held = held.into();
        self.set_status(&mut path, register, status);
        path
    }
}
