//! Expands all threads on hopeful guesses, checks the guesses, and repeats without the wrong ones.
//!
//! The main guess is that memory holds what a thread and its ancestors last wrote there. That is
//! how a thread learns its arguments and `main` its handles.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::expand::{State, expand};
use super::loops::Outline;
use super::{
    Action, Extent, Known, Options, Region, Start, Step, System, Thread, Undecided, lifetimes,
};
use crate::{
    FunctionId, InstanceId, Object, Op, PointsTo, Program, Storage, Sync, Target, VariableId,
};

const MAX_THREADS: usize = 8192;
/// After so many rounds, nothing is assumed of memory that can change.
const HOPEFUL_ROUNDS: usize = 12;

#[derive(Clone)]
pub enum Reach {
    Exactly(Extent),
    Any(Vec<(Target, u64)>),
}

/// What can be said of a step only when all threads are known.
#[derive(Clone)]
pub enum Note {
    Reads(Reach),
    Writes(Reach),
    Trusts(Extent),
    Initialises(usize, Option<u64>),
    InitialisesAny(Vec<Target>),
    Spawn(Box<Spawn>),
    JoinSite(usize),
    JoinAny(Vec<Target>),
}

#[derive(Clone)]
pub struct Spawn {
    pub site: usize,
    pub origin: Object,
    pub pool: bool,
    pub instance: InstanceId,
    /// Its registers are the arguments.
    pub state: State,
}

/// By site: the steps of one call that starts threads.
type Sites<'n> = BTreeMap<usize, Vec<(usize, &'n Spawn)>>;

/// A thread that is still to be expanded.
pub struct Launch {
    pub instance: InstanceId,
    pub state: State,
    pub parent: Option<usize>,
    pub repeated: bool,
}

/// The guesses that were wrong.
#[derive(Default)]
pub struct Lessons {
    /// Memory that a thread can see changed, as offsets and lengths.
    changing: FxHashMap<Object, FxHashSet<(i64, i64)>>,
    /// Objects of which nothing is tracked.
    untracked: FxHashSet<Object>,
    /// Allocations that a thread makes again and again.
    pub repeated: FxHashSet<Object>,
    /// Objects of which more copies appeared after a lock had been sought among them.
    growing: FxHashSet<Object>,
    /// Locks that a thread releases without holding them, or semaphores that it takes twice.
    pub disowned: FxHashSet<(Object, i64)>,
    /// Routines that start themselves.
    recursive: FxHashSet<InstanceId>,
}

pub struct Shared<'p> {
    pub system: System<'p>,
    pub options: Options,
    pub lessons: Lessons,
    /// Whether this round has added a lesson.
    pub revised: bool,
    pub outlines: FxHashMap<FunctionId, Rc<Outline>>,
    /// The objects whose addresses are stored or passed to a thread.
    pub published: FxHashSet<Object>,
    /// The CUDA coordinates in use, in order.
    pub coordinates: Vec<&'static str>,
    pub lock_ids: FxHashMap<(VariableId, i64), usize>,
    pub sites: usize,
    pub nodes: usize,
    hopeful: bool,
    /// The objects that a lock was sought in, by whom, and the fewest regions that there were.
    sought: FxHashMap<(Object, usize), usize>,
}

pub fn flatten(program: &Program, options: Options) -> Result<System<'_>, Undecided> {
    let mut shared = Shared::new(program, options);
    for round in 0.. {
        shared.hopeful = round < HOPEFUL_ROUNDS;
        match shared.round() {
            _ if shared.revised => {}
            Ok(()) => break,
            Err(undecided) => return Err(undecided),
        }
    }
    Ok(shared.system)
}

impl<'p> Shared<'p> {
    fn new(program: &'p Program, options: Options) -> Shared<'p> {
        let pointers = PointsTo::new(program);
        let (mut published, mut coordinates, mut pending) =
            (FxHashSet::default(), BTreeSet::new(), Vec::new());
        for (id, instance) in pointers.instances() {
            for (index, edge) in program[instance.function].edges.iter().enumerate() {
                let passed = match edge.op {
                    Op::Store { .. }
                    | Op::Update { .. }
                    | Op::CompareExchange { .. }
                    | Op::Sync(Sync::Spawn { .. }) => edge.op.operands().split_off(1),
                    Op::Escape(value) | Op::Sync(Sync::Exit { result: value, .. }) => vec![value],
                    // The front end stores the arguments for `...` without an edge.
                    Op::Call { ref arguments, .. }
                        if pointers.callees(id, index).iter().any(|&it| {
                            program[pointers.instance(it).function].variadic.is_some()
                        }) =>
                    {
                        arguments.clone()
                    }
                    _ => Vec::new(),
                };
                published.extend(
                    passed
                        .into_iter()
                        .flat_map(|value| pointers.targets(id, value))
                        .map(|it| it.object),
                );
                match edge.op {
                    Op::Coordinate { name, .. } => drop(coordinates.insert(name)),
                    Op::Sync(Sync::Spawn { .. }) => {
                        pending.extend(pointers.callees(id, index).iter().map(|&it| (it, true)))
                    }
                    _ => {}
                }
            }
        }
        // Guessing that threads leave alone the globals that they write would only cost rounds.
        let (mut lessons, mut seen) = (Lessons::default(), FxHashSet::default());
        while let Some((id, routine)) = pending.pop() {
            if !seen.insert((id, routine)) {
                continue;
            }
            for (index, edge) in program[pointers.instance(id).function].edges.iter().enumerate() {
                pending.extend(pointers.callees(id, index).iter().map(|&it| (it, false)));
                let written =
                    pointers.written(id, &edge.op).into_iter().map(|(target, _)| target.object);
                let scalar = |object: &Object| matches!(*object, Object::Variable(id, None) if program[id].bytes <= 8 && program[id].storage == Storage::Global);
                lessons.untracked.extend(written.filter(scalar));
                if let (Op::Return(Some(result)), true) = (&edge.op, routine) {
                    published.extend(pointers.targets(id, *result).into_iter().map(|it| it.object));
                }
            }
        }
        let mut assumptions = program.assumptions.clone();
        assumptions.push(
            "Memory is sequentially consistent, and every access stays within its object."
                .to_owned(),
        );
        if !options.failures && !program.device {
            assumptions
                .push("Allocating memory and starting or joining a thread succeed.".to_owned());
        }
        Shared {
            system: System {
                program,
                threads: Vec::new(),
                starts: Vec::new(),
                regions: Vec::new(),
                locks: Vec::new(),
                assumptions,
                pointers,
            },
            options,
            lessons,
            revised: false,
            outlines: FxHashMap::default(),
            published,
            coordinates: coordinates.into_iter().collect(),
            lock_ids: FxHashMap::default(),
            sites: 0,
            nodes: 0,
            hopeful: true,
            sought: FxHashMap::default(),
        }
    }

    pub fn assume(&mut self, sentence: &str) {
        if !self.system.assumptions.iter().any(|known| known == sentence) {
            self.system.assumptions.push(sentence.to_owned());
        }
    }

    pub fn is_tracked(&self, id: VariableId) -> bool {
        let (region, variable) = (self.system.region(id), self.system.variable(id));
        let unknown = variable.is_some_and(|it| {
            matches!(it.storage, Storage::Block | Storage::Argument | Storage::External)
        });
        (variable.is_some_and(|it| it.constant) && !unknown)
            || (self.hopeful
                && !unknown
                && !region.escaped
                && !region.summary
                && !self.lessons.untracked.contains(&region.origin))
    }

    /// Whether no round has shown that the extent changes behind a thread's back.
    pub fn is_steady(&self, extent: Extent) -> bool {
        let changing = self.lessons.changing.get(&self.system.region(extent.region).origin);
        self.is_tracked(extent.region)
            && changing.is_none_or(|parts| !parts.contains(&(extent.span.first, extent.bytes)))
    }

    /// The regions that a thread may mean by an object, unless more are still to come.
    pub fn regions_so_far(&mut self, object: Object, thread: usize) -> Option<Vec<VariableId>> {
        let found = self.system.regions_of(object, thread, 0..self.system.regions.len());
        let fewest = self.sought.entry((object, thread)).or_insert(usize::MAX);
        *fewest = found.len().min(*fewest);
        Some(found).filter(|found| !found.is_empty() && !self.lessons.growing.contains(&object))
    }

    /// Says whether the thread has an allocation in a loop that was taken for a single object.
    pub fn learn_repeated_allocations(&mut self, thread: &Thread, notes: &[Vec<Note>]) -> bool {
        let allocates = |step: &Step| matches!(step.op(), Some(Op::Allocate { .. }));
        if !thread.steps.iter().any(allocates) {
            return false;
        }
        let before = self.lessons.repeated.len();
        for ((step, notes), cyclic) in thread.steps.iter().zip(notes).zip(thread.on_cycle(|_| true))
        {
            if let (true, [Note::Writes(Reach::Exactly(extent))]) =
                (cyclic && allocates(step), &notes[..])
            {
                self.lessons.repeated.insert(self.system.region(extent.region).origin);
            }
        }
        self.lessons.repeated.len() > before
    }

    fn reset(&mut self) {
        let System { program, threads, starts, regions, locks, pointers, .. } = &mut self.system;
        let global = |(index, variable): (usize, &crate::Variable)| {
            let origin = Object::Variable(VariableId::new(index), None);
            let escaped = pointers.has_escaped(origin) || variable.storage == Storage::External;
            // Each thread gets a region of its own for these, so nothing may name this one.
            let private = matches!(variable.storage, Storage::Local(_) | Storage::Thread);
            let bytes = Some(variable.bytes)
                .filter(|_| !matches!(variable.storage, Storage::Argument | Storage::External));
            Region { owner: None, private, summary: false, escaped, bytes, origin }
        };
        let outside = Region {
            owner: None,
            private: false,
            summary: true,
            escaped: true,
            bytes: None,
            origin: Object::Foreign,
        };
        *regions = program.variables.iter().enumerate().map(global).chain([outside]).collect();
        (*threads, *starts, *locks) = Default::default();
        (self.lock_ids, self.sought, self.nodes, self.revised) = Default::default();
    }

    fn round(&mut self) -> Result<(), Undecided> {
        self.reset();
        let main = Launch {
            instance: PointsTo::START,
            state: State::default(),
            parent: None,
            repeated: false,
        };
        let (mut queue, mut routines, mut notes) = (VecDeque::from([main]), Vec::new(), Vec::new());
        while let Some(launch) = queue.pop_front() {
            let (thread, own_notes) = expand(self, &launch)?;
            routines.push(launch.instance);
            self.system.threads.push(thread);
            self.launch_children(&own_notes, &routines, &mut queue)?;
            notes.push(own_notes);
        }
        let findings = super::resolve::resolve(&mut self.system, notes);
        lifetimes::relate(&mut self.system);
        for extent in findings.mistrusted(&self.system) {
            let origin = self.system.region(extent.region).origin;
            self.revised |= self
                .lessons
                .changing
                .entry(origin)
                .or_default()
                .insert((extent.span.first, extent.bytes));
        }
        for (&(object, thread), &fewest) in &self.sought {
            if self.system.regions_of(object, thread, 0..self.system.regions.len()).len() > fewest {
                self.revised |= self.lessons.growing.insert(object);
            }
        }
        Ok(())
    }

    /// Queues the threads that the latest one starts.
    fn launch_children(
        &mut self,
        notes: &[Vec<Note>],
        routines: &[InstanceId],
        queue: &mut VecDeque<Launch>,
    ) -> Result<(), Undecided> {
        let parent = routines.len() - 1;
        let mut calls: BTreeMap<(Object, InstanceId), Sites> = BTreeMap::new();
        for (step, notes) in notes.iter().enumerate() {
            if let [Note::Spawn(spawn)] = &notes[..] {
                calls
                    .entry((spawn.origin, spawn.instance))
                    .or_default()
                    .entry(spawn.site)
                    .or_default()
                    .push((step, spawn));
            }
        }
        let cyclic = if calls.is_empty() {
            Vec::new()
        } else {
            self.system.threads[parent].on_cycle(|_| true)
        };
        for ((origin, instance), sites) in calls {
            let recursive = self.system.lineage(parent).any(|thread| routines[thread] == instance);
            let pooled = self.lessons.recursive.contains(&instance);
            let sites: Vec<_> = sites.into_values().collect();
            if recursive {
                // The routine's first start stands for all the later ones.
                self.revised |= self.lessons.recursive.insert(instance);
                for &(step, _) in sites.iter().flatten() {
                    let action = &mut self.system.threads[parent].steps[step].action;
                    let handle =
                        if let Action::Spawn { handle, .. } = *action { handle } else { None };
                    *action =
                        Action::Data(handle.map_or(Op::Skip, |to| Op::copy(to, crate::Value::Any)));
                }
                continue;
            }
            for group in sites.chunks(if sites.len() > self.options.distinct_threads {
                sites.len()
            } else {
                1
            }) {
                let (thread, first) = (routines.len() + queue.len(), group[0][0]);
                let System { threads, starts, regions, .. } = &mut self.system;
                if thread > MAX_THREADS {
                    return Err(Undecided::new(
                        threads[parent].steps[first.0].location,
                        format!("over {MAX_THREADS} threads are started"),
                    ));
                }
                let (mut state, pool) = (first.1.state.clone(), pooled || first.1.pool);
                let mut repeated = pool || group.len() > 1 || threads[parent].repeated;
                for site in group {
                    for &(step, spawn) in site {
                        state.meet(&spawn.state);
                        repeated |= cyclic[step];
                        if let Action::Spawn { start, arguments, .. } =
                            &mut threads[parent].steps[step].action
                        {
                            *start = starts.len();
                            arguments
                                .iter_mut()
                                .filter(|_| pooled)
                                .for_each(|value| *value = crate::Value::Any);
                        }
                    }
                    starts.push(Start { thread, pool, site: site[0].1.site, origin });
                }
                // The address of a variable of a repeated thread means that of the running copy.
                let shifting =
                    |value| matches!(value, Known::Address(id, _) if regions[id.index()].summary);
                state.registers.retain(|&(_, value)| !pooled && !shifting(value));
                queue.push_back(Launch { instance, state, parent: Some(parent), repeated });
            }
        }
        Ok(())
    }
}

impl System<'_> {
    /// Those of the `candidates` that a thread may mean by an object.
    pub(super) fn regions_of(
        &self,
        object: Object,
        thread: usize,
        candidates: impl Iterator<Item = usize>,
    ) -> Vec<VariableId> {
        let meant = |region: &Region| match object {
            Object::Foreign => region.escaped,
            _ => region.origin == object,
        };
        let visible = |&id: &usize| {
            let region = &self.regions[id];
            meant(region) && (!region.private || region.owner == Some(thread))
        };
        candidates.filter(visible).map(VariableId::new).collect()
    }
}
