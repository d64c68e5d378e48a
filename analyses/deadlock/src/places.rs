//! Places: edges in the context of the calls and thread creations that lead to them.

use rustc_hash::FxHashMap;
use warplab_program::{
    Edge, Focus, Function, FunctionId, InstanceId, Object, Op, PointsTo, Program, Storage, Sync,
    Target, components,
};

use crate::overview::Overview;
use crate::table::{Table, closure};

pub type Place = (InstanceId, usize);

/// An abstract thread: all that one place creates.
pub type ThreadId = u32;
pub const MAIN: ThreadId = 0;

pub struct Places<'a> {
    pub program: &'a Program,
    pub overview: &'a Overview,
    pub pointers: PointsTo<'a>,
    /// Where each thread is created. The main thread has `None`.
    pub threads: Table<Option<Place>>,
    /// By instance: the places that call it.
    pub callers: Vec<Vec<Place>>,
    /// By instance: its component in the graph of calls. Callees have lower numbers.
    pub component: Vec<usize>,
    /// By instance: the one thread that runs it, if that thread and all its creators are the
    /// only ones that run their places of creation.
    sole_thread: Vec<Option<ThreadId>>,
    /// By instance.
    runs_often: Vec<bool>,
    repeated: FxHashMap<FunctionId, Vec<bool>>,
}

impl<'a> Places<'a> {
    pub fn new(program: &'a Program, overview: &'a Overview, focus: &Focus) -> Places<'a> {
        let pointers = PointsTo::focused(program, focus);
        let count = pointers.instances().len();
        let mut threads = Table::default();
        threads.id(None);
        let mut repeated = FxHashMap::default();
        let (mut callers, mut entries) = (vec![Vec::new(); count], vec![Vec::new(); count]);
        let mut next = vec![Vec::new(); count];
        for (id, instance) in pointers.instances() {
            let function = &program[instance.function];
            repeated.entry(instance.function).or_insert_with(|| function.repeated());
            for (index, edge) in function.edges.iter().enumerate() {
                let spawns = matches!(edge.op, Op::Sync(Sync::Spawn { .. }));
                if spawns {
                    threads.id(Some((id, index)));
                }
                for callee in pointers.callees(id, index) {
                    next[id.index()].push(callee.index());
                    entries[callee.index()].push((id, index));
                    callers[callee.index()].extend((!spawns).then_some((id, index)));
                }
            }
        }
        let often = |&instance: &usize| match entries[instance][..] {
            [] => false,
            [(caller, edge)] => repeated[&pointers.instance(caller).function][edge],
            _ => true,
        };
        let runs_often = closure(&next, (0..count).filter(often));
        let calls = callers
            .iter()
            .enumerate()
            .flat_map(|(callee, places)| places.iter().map(move |it| (it.0.index(), callee)));
        let component = components(count, calls);
        let sole_thread = Vec::new();
        let mut places = Places {
            program,
            overview,
            pointers,
            threads,
            callers,
            component,
            sole_thread,
            runs_often,
            repeated,
        };
        places.sole_thread = places.find_sole_threads();
        places
    }

    fn find_sole_threads(&self) -> Vec<Option<ThreadId>> {
        // The outer `None` is an instance that is not yet reached.
        let mut runner: Vec<Option<Option<ThreadId>>> = vec![None; self.callers.len()];
        let mut pending = vec![(PointsTo::START, Some(MAIN))];
        while let Some((instance, thread)) = pending.pop() {
            let merged =
                runner[instance.index()].map_or(thread, |known| known.filter(|_| known == thread));
            if runner[instance.index()].replace(merged) == Some(merged) {
                continue;
            }
            for edge in 0..self.function(instance).edges.len() {
                for &callee in self.pointers.callees(instance, edge) {
                    let spawned = self.threads.find(&Some((instance, edge)));
                    pending.push((callee, merged.map(|thread| spawned.unwrap_or(thread))));
                }
            }
        }
        runner.into_iter().map(Option::flatten).collect()
    }

    pub fn function_id(&self, instance: InstanceId) -> FunctionId {
        self.pointers.instance(instance).function
    }

    pub fn function(&self, instance: InstanceId) -> &'a Function {
        &self.program[self.function_id(instance)]
    }

    pub fn edge(&self, (instance, edge): Place) -> &'a Edge {
        &self.function(instance).edges[edge]
    }

    /// Every place, with what it does.
    pub fn all(&self) -> impl Iterator<Item = (Place, &'a Op)> {
        self.pointers.instances().flat_map(|(id, instance)| {
            let edges = self.program[instance.function].edges.iter().enumerate();
            edges.map(move |(index, edge)| ((id, index), &edge.op))
        })
    }

    pub fn sole_thread(&self, instance: InstanceId) -> Option<ThreadId> {
        self.sole_thread[instance.index()]
    }

    /// The thread that creates this one, if only one can.
    pub fn creator(&self, thread: ThreadId) -> Option<ThreadId> {
        self.sole_thread(self.threads[thread]?.0)
    }

    /// Whether a run of the program passes the place at most once.
    pub fn is_once(&self, (instance, edge): Place) -> bool {
        !self.runs_often[instance.index()] && !self.repeated[&self.function_id(instance)][edge]
    }

    /// Whether a target stands for one address, the same for all threads.
    pub fn is_unique(&self, Target { object, span }: Target) -> bool {
        span.is_exact()
            && match object {
                Object::Variable(_, Some(instance)) => !self.runs_often[instance.index()],
                Object::Variable(id, None) => {
                    !matches!(self.program[id].storage, Storage::Thread | Storage::Block)
                }
                Object::Heap(instance, edge) => self.is_once((instance, edge)),
                Object::Thread(..) | Object::Function(_) | Object::Foreign => false,
            }
    }

    /// The threads that a handle may name. `None` means any.
    pub fn named_threads(
        &self,
        instance: InstanceId,
        handle: warplab_program::Value,
    ) -> Option<Vec<ThreadId>> {
        let targets = self.pointers.targets(instance, handle);
        let threads = targets.iter().filter_map(|target| match target.object {
            Object::Thread(instance, edge) => self.threads.find(&Some((instance, edge))),
            _ => None,
        });
        let foreign = targets.iter().any(|target| target.object == Object::Foreign);
        Some(threads.collect::<Vec<_>>()).filter(|threads| !threads.is_empty() && !foreign)
    }
}
