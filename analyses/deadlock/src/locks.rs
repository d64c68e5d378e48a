//! Abstract locks: the targets of lock operations, and sets of them.

use fixedbitset::FixedBitSet;
use rustc_hash::{FxHashMap, FxHashSet};
use warplab_program::{InstanceId, LockKind, MutexTypes, Object, Op, Sync, Target, Value};

use crate::places::{Place, Places};
use crate::table::Table;

/// A target that is locked, waited on or jumped to.
pub type LockId = u32;
/// The locks that one operand may refer to.
pub type SetId = u32;

pub struct Locks<'a> {
    places: &'a Places<'a>,
    pub targets: Table<Target>,
    pub sets: Table<Vec<LockId>>,
    /// By lock: those that may be at the same address, itself included.
    aliases: Vec<Vec<LockId>>,
    /// Escaped objects are all listed under [`Object::Foreign`].
    by_object: FxHashMap<Object, Vec<LockId>>,
    operands: FxHashMap<Place, SetId>,
    uses: FxHashMap<LockId, Vec<Place>>,
    mutex_types: FxHashMap<SetId, MutexTypes>,
    /// By component of the call graph: the locks that it or its callees acquire or release.
    touched: Vec<FixedBitSet>,
    written: FxHashSet<LockId>,
    /// The values that each semaphore is initialised to.
    counts: FxHashMap<LockId, Vec<Option<u64>>>,
    /// The semaphores that are not used as locks.
    signalling: FxHashSet<LockId>,
}

fn operand(op: &Op) -> Option<Value> {
    match *op {
        Op::Sync(
            Sync::Acquire { lock, .. }
            | Sync::Release { lock, .. }
            | Sync::InitSemaphore { semaphore: lock, .. }
            | Sync::Wait { on: lock, .. }
            | Sync::Signal { on: lock, .. },
        )
        | Op::Land(lock)
        | Op::LongJump(lock) => Some(lock),
        _ => None,
    }
}

impl<'a> Locks<'a> {
    pub fn new(places: &'a Places<'a>) -> Locks<'a> {
        let mut locks = Locks {
            places,
            targets: Table::default(),
            sets: Table::default(),
            aliases: Vec::new(),
            by_object: FxHashMap::default(),
            operands: FxHashMap::default(),
            uses: FxHashMap::default(),
            mutex_types: FxHashMap::default(),
            touched: vec![FixedBitSet::new(); places.component.len()],
            written: FxHashSet::default(),
            counts: FxHashMap::default(),
            signalling: FxHashSet::default(),
        };
        let mut semaphores = Vec::new();
        for (place, op) in places.all() {
            let Some(value) = operand(op) else { continue };
            let set = locks.set(places.pointers.targets(place.0, value));
            locks.operands.insert(place, set);
            for &lock in &locks.sets[set] {
                locks.uses.entry(lock).or_default().push(place);
                if let Op::Sync(Sync::Acquire { kind, .. } | Sync::Release { kind, .. }) = *op {
                    locks.touched[places.component[place.0.index()]].grow_and_insert(lock as usize);
                    semaphores.extend((kind == LockKind::Semaphore).then_some(set));
                }
                match *op {
                    Op::Sync(Sync::Acquire { shared: false, .. }) => {
                        locks.written.insert(lock);
                    }
                    Op::Sync(Sync::InitSemaphore { count, .. }) => {
                        locks.counts.entry(lock).or_default().push(count.int())
                    }
                    _ => {}
                }
            }
        }
        let mut callees_first: Vec<usize> = (0..places.component.len()).collect();
        callees_first.sort_by_key(|&instance| places.component[instance]);
        for instance in callees_first {
            let touched = locks.touched[places.component[instance]].clone();
            for (caller, _) in &places.callers[instance] {
                locks.touched[places.component[caller.index()]].union_with(&touched);
            }
        }
        let starts_free = |&lock: &LockId| {
            let mut counts = locks.initial_counts(lock).peekable();
            counts.peek().is_some() && counts.all(|count| count.is_some_and(|count| count > 0))
        };
        let signalling: Vec<SetId> = semaphores
            .into_iter()
            .filter(|&set| !locks.sets[set].iter().all(starts_free))
            .collect();
        locks.demote_semaphores(&signalling);
        locks
    }

    fn lock(&mut self, target: Target) -> LockId {
        let id = self.targets.id(target);
        if id as usize == self.aliases.len() {
            let pointers = &self.places.pointers;
            let key =
                if pointers.has_escaped(target.object) { Object::Foreign } else { target.object };
            let neighbours = self.by_object.entry(key).or_default();
            let same = |&other: &LockId| pointers.overlap((target, 1), (self.targets[other], 1));
            let others: Vec<LockId> = neighbours.iter().copied().filter(same).collect();
            others.iter().for_each(|&other| self.aliases[other as usize].push(id));
            self.aliases.push([others, vec![id]].concat());
            neighbours.push(id);
        }
        id
    }

    /// A pointer with no target that could be a lock is indeterminate.
    pub fn set(&mut self, mut targets: Vec<Target>) -> SetId {
        targets.retain(|target| match target.object {
            Object::Variable(id, _) => !self.places.program[id].constant,
            Object::Function(_) | Object::Thread(..) => false,
            Object::Heap(..) | Object::Foreign => true,
        });
        if targets.is_empty() {
            targets.push(Target::FOREIGN);
        }
        let members = targets.into_iter().map(|target| self.lock(target)).collect();
        self.sets.id(members)
    }

    /// The operand of a lock, wait, signal or jump operation.
    pub fn at(&self, place: Place) -> SetId {
        self.operands[&place]
    }

    /// The places whose operand may be the lock.
    pub fn uses(&self, lock: LockId) -> &[Place] {
        self.uses.get(&lock).map_or(&[], Vec::as_slice)
    }

    pub fn aliases(&self, lock: LockId) -> &[LockId] {
        &self.aliases[lock as usize]
    }

    /// The locks that may be at the address of some member. Some may come twice.
    pub fn aliases_of(&self, set: SetId) -> impl Iterator<Item = LockId> {
        self.sets[set].iter().flat_map(|&lock| self.aliases(lock)).copied()
    }

    pub fn may_alias(&self, a: SetId, b: SetId) -> bool {
        a == b || self.aliases_of(a).any(|lock| self.sets[b].contains(&lock))
    }

    pub fn is_unique(&self, lock: LockId) -> bool {
        self.places.is_unique(self.targets[lock])
    }

    /// The one concrete lock that a set stands for.
    pub fn unique(&self, set: SetId) -> Option<LockId> {
        match self.sets[set][..] {
            [only] => Some(only).filter(|&lock| self.is_unique(lock)),
            _ => None,
        }
    }

    /// Whether the instance, or one that it calls, may acquire or release a member.
    pub fn is_touched_by(&self, set: SetId, instance: InstanceId) -> bool {
        let touched = &self.touched[self.places.component[instance.index()]];
        self.aliases_of(set).any(|lock| touched.contains(lock as usize))
    }

    /// Whether anything takes it other than for reading. If not, nothing ever waits for it.
    pub fn has_writer(&self, lock: LockId) -> bool {
        self.aliases(lock).iter().any(|alias| self.written.contains(alias))
    }

    pub fn types(&mut self, set: SetId, kind: LockKind) -> MutexTypes {
        match kind {
            LockKind::Mutex => *self.mutex_types.entry(set).or_insert_with(|| {
                let each = self.sets[set]
                    .iter()
                    .map(|&lock| self.places.pointers.mutex_types(self.targets[lock]));
                each.fold(MutexTypes::default(), MutexTypes::union)
            }),
            LockKind::Stream => MutexTypes::RECURSIVE,
            _ => MutexTypes::NORMAL,
        }
    }

    pub fn initial_counts(&self, semaphore: LockId) -> impl Iterator<Item = Option<u64>> {
        self.aliases(semaphore).iter().filter_map(|alias| self.counts.get(alias)).flatten().copied()
    }

    pub fn is_semaphore(&self, lock: LockId) -> bool {
        self.signalling.contains(&lock)
    }

    pub fn is_signalling(&self, set: SetId) -> bool {
        self.aliases_of(set).any(|lock| self.signalling.contains(&lock))
    }

    /// Stops treating these semaphores as locks, nor those that share an operation with them.
    /// Says whether any was treated so.
    pub fn demote_semaphores(&mut self, sets: &[SetId]) -> bool {
        let before = self.signalling.len();
        let mut pending = sets.to_vec();
        let is_semaphore = |op: &Op| {
            matches!(
                op,
                Op::Sync(
                    Sync::Acquire { kind: LockKind::Semaphore, .. }
                        | Sync::Release { kind: LockKind::Semaphore, .. }
                )
            )
        };
        while !pending.is_empty() {
            self.signalling.extend(pending.iter().flat_map(|&set| &self.sets[set]));
            let operands = self
                .places
                .all()
                .filter(|(_, op)| is_semaphore(op))
                .map(|(place, _)| self.at(place));
            let partly = |&set: &SetId| {
                self.is_signalling(set)
                    && self.sets[set].iter().any(|it| !self.signalling.contains(it))
            };
            pending = operands.filter(partly).collect();
        }
        self.signalling.len() > before
    }

    pub fn name(&self, lock: LockId) -> String {
        self.places.pointers.name(self.targets[lock])
    }
}
