//! Places: edges in the context of the calls and thread creations that lead to them.

use rustc_hash::FxHashMap;
use warplab_program::{
    Edge, Expr, Focus, Function, FunctionId, InstanceId, Object, Op, PointsTo, Program, Storage,
    Sync, Target, Value, components,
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

    /// Whether a join's handle can only come from a thread that the same call has started.
    pub fn joins_own_child(&self, (instance, edge): Place) -> bool {
        let function = self.function(instance);
        let Op::Sync(Sync::Join { thread, .. }) = function.edges[edge].op else { return false };
        let only_from = |value: Value, test: &dyn Fn(&Op) -> bool| {
            let ops = function.edges.iter().map(|edge| &edge.op);
            value.register().is_some_and(|register| !function.parameters.contains(&register))
                && ops.filter(|op| op.results().any(|to| value == to.into())).all(test)
        };
        let spawns = |op: &Op| matches!(op, Op::Sync(Sync::Spawn { .. }));
        let is_local = |value| matches!(value, Value::Address(id, _) if matches!(self.program[id].storage, Storage::Local(_)));
        let in_local = |value, base_test: &dyn Fn(Value) -> bool| {
            is_local(value)
                || only_from(
                    value,
                    &|op| matches!(*op, Op::Assign { value: Expr::Offset { base, .. }, .. } if base_test(base)),
                )
        };
        // An element of a local array, or a member of such an element.
        let in_frame = |address| in_local(address, &|base| in_local(base, &is_local));
        let stores_child = |place: Place, op: &Op| {
            place.0 == instance
                && matches!(*op, Op::Store { address, value, .. } if in_frame(address) && only_from(value, &spawns))
        };
        let loads_child = |op: &Op| {
            let Op::Load { address, .. } = *op else { return false };
            let read = self.pointers.targets(instance, address);
            let overwrites = |place: Place, op| {
                let written = self.pointers.written(place.0, op);
                written
                    .iter()
                    .any(|&extent| read.iter().any(|&it| self.pointers.overlap(extent, (it, 1))))
            };
            in_frame(address)
                && self.all().all(|(place, op)| stores_child(place, op) || !overwrites(place, op))
        };
        only_from(thread, &|op| spawns(op) || loads_child(op))
            && self.named_threads(instance, thread).is_some()
    }

    /// The threads that a handle may name. `None` means any.
    pub fn named_threads(&self, instance: InstanceId, handle: Value) -> Option<Vec<ThreadId>> {
        let targets = self.pointers.targets(instance, handle);
        let threads = targets.iter().filter_map(|target| match target.object {
            Object::Thread(instance, edge) => self.threads.find(&Some((instance, edge))),
            _ => None,
        });
        let foreign = targets.iter().any(|target| target.object == Object::Foreign);
        Some(threads.collect::<Vec<_>>()).filter(|threads| !threads.is_empty() && !foreign)
    }
}
