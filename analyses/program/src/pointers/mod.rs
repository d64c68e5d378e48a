//! Which objects a pointer may refer to, and which functions a call may reach.
//!
//! The analysis is inclusion-based and ignores the order of statements, so it holds for every
//! interleaving. It tells members and array elements apart by byte offset. A function that a
//! [`Focus`] clones gets an [`Instance`] for each chain of calls and thread creations that leads
//! to it, with its own registers, local variables and heap objects.

mod constraints;
mod solver;
mod span;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::program::ids;
use crate::{FunctionId, MutexTypes, Op, Program, Shape, Storage, Sync, Value, VariableId};
pub use span::Span;
use span::{FAR, clamped};

ids!(InstanceId);

/// A function in one context. With an edge of the function, it is what Kroening et al. call a place.
#[derive(Clone, Debug)]
pub struct Instance {
    pub function: FunctionId,
    /// The instance and edge that it was cloned for. `None` if all other callers share it.
    pub parent: Option<(InstanceId, usize)>,
    /// The set of its first register. That of its result follows the last.
    first_set: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Object {
    /// A local variable has its function's instance.
    Variable(VariableId, Option<InstanceId>),
    /// All that one [`Op::Allocate`] edge of an instance makes.
    Heap(InstanceId, usize),
    /// All the threads that one [`Sync::Spawn`] edge of an instance starts.
    Thread(InstanceId, usize),
    Function(FunctionId),
    /// Memory outside the program, or any object that has escaped.
    Foreign,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Target {
    pub object: Object,
    pub span: Span,
}

impl Target {
    pub const FOREIGN: Target = Target { object: Object::Foreign, span: Span::WHOLE };
}

/// Where to spend effort. Each table is by function.
pub struct Focus {
    /// By edge: those to analyse. A call that is left out reaches no function.
    pub edges: Vec<Vec<bool>>,
    /// By register: those whose targets will be asked for or flow to such.
    pub registers: Vec<Vec<bool>>,
    pub cloned: Vec<bool>,
}

impl Focus {
    fn everything(program: &Program) -> Focus {
        let all = |count| vec![true; count];
        let functions = || program.functions.iter();
        Focus {
            edges: functions().map(|function| all(function.edges.len())).collect(),
            registers: functions().map(|function| all(function.registers.len())).collect(),
            cloned: allocators(program),
        }
    }
}

pub struct PointsTo<'p> {
    program: &'p Program,
    instances: Vec<Instance>,
    targets: Vec<Target>,
    /// Indices into `targets`.
    sets: Vec<Vec<u32>>,
    callees: FxHashMap<(InstanceId, usize), Vec<InstanceId>>,
    escaped: FxHashSet<Object>,
    initialised: FxHashMap<Object, Vec<(Span, MutexTypes)>>,
}

/// Up to how many edges a function can count as a wrapper of an allocator.
const ALLOCATOR_EDGES: usize = 40;

/// The functions that are small and return the result of an allocation, or of such a function.
fn allocators(program: &Program) -> Vec<bool> {
    const MAX_WRAPPERS: usize = 4;
    let mut found = vec![false; program.functions.len()];
    for _ in 0..MAX_WRAPPERS {
        for (index, function) in program.functions.iter().enumerate() {
            let ops = || function.edges.iter().map(|edge| &edge.op);
            let allocates = |op: &Op| match *op {
                Op::Call { to: Some(_), callee: Value::Function(id), .. } => found[id.index()],
                Op::Call { to: Some(_), .. } | Op::Allocate { .. } => true,
                _ => false,
            };
            found[index] = function.edges.len() <= ALLOCATOR_EDGES
                && ops().any(|op| matches!(op, Op::Return(Some(Value::Register(_)))))
                && ops().any(allocates);
        }
    }
    found
}

impl<'p> PointsTo<'p> {
    /// The instance of [`Program::start`].
    pub const START: InstanceId = InstanceId(0);

    /// Analyses all reachable code, and clones only the wrappers of allocators.
    pub fn new(program: &'p Program) -> PointsTo<'p> {
        PointsTo::focused(program, &Focus::everything(program))
    }

    pub fn focused(program: &'p Program, focus: &Focus) -> PointsTo<'p> {
        let mut result = constraints::solve(program, focus);
        let mut initialised: FxHashMap<_, Vec<_>> = FxHashMap::default();
        for (id, instance) in result.instances() {
            for edge in &program[instance.function].edges {
                if let Op::Sync(Sync::InitMutex { lock, types, .. }) = edge.op {
                    for Target { object, span } in result.targets(id, lock) {
                        initialised.entry(object).or_default().push((span, types));
                    }
                }
            }
        }
        result.initialised = initialised;
        result
    }

    pub fn instances(&self) -> impl ExactSizeIterator<Item = (InstanceId, &Instance)> {
        self.instances
            .iter()
            .enumerate()
            .map(|(index, instance)| (InstanceId::new(index), instance))
    }

    pub fn instance(&self, id: InstanceId) -> &Instance {
        &self.instances[id.index()]
    }

    /// In order. The null pointer is left out.
    pub fn targets(&self, instance: InstanceId, value: Value) -> Vec<Target> {
        let Value::Register(register) = value else {
            return constant_target(self.program, instance, value).into_iter().collect();
        };
        let set = &self.sets[self.instance(instance).first_set + register.index()];
        let mut targets: Vec<Target> = set.iter().map(|&id| self.targets[id as usize]).collect();
        targets.sort_unstable();
        targets.dedup();
        let wide: Vec<Target> = targets.iter().copied().filter(|t| !t.span.is_exact()).collect();
        targets.retain(|target| {
            let covers = |other: &Target| {
                other != target && other.object == target.object && other.span.contains(target.span)
            };
            !wide.iter().any(covers)
        });
        targets
    }

    /// What a call or spawn edge may run.
    pub fn callees(&self, instance: InstanceId, edge: usize) -> &[InstanceId] {
        self.callees.get(&(instance, edge)).map_or(&[], Vec::as_slice)
    }

    /// Whether code outside the program may know the object's address.
    pub fn has_escaped(&self, object: Object) -> bool {
        object == Object::Foreign || self.escaped.contains(&object)
    }

    /// Whether accesses of so many bytes at each target can touch the same byte.
    pub fn overlap(&self, (a, a_bytes): (Target, u64), (b, b_bytes): (Target, u64)) -> bool {
        if a.object == Object::Foreign || b.object == Object::Foreign {
            return self.has_escaped(a.object) && self.has_escaped(b.object);
        }
        a.object == b.object && a.span.overlaps(clamped(a_bytes), b.span, clamped(b_bytes))
    }

    /// What a store, atomic operation, copy or fill may write, with the number of bytes.
    pub fn written(&self, instance: InstanceId, op: &Op) -> Vec<(Target, u64)> {
        let function = &self.program[self.instance(instance).function];
        let bytes = match *op {
            Op::Store { bits, .. } => Some(bits.div_ceil(8).into()),
            Op::Update { old, .. } | Op::CompareExchange { old, .. } => {
                Some(function.bits(old).div_ceil(8).into())
            }
            Op::Copy { bytes, .. } | Op::Fill { bytes, .. } => bytes.int(),
            _ => None,
        };
        let targets = op.written().map_or_else(Vec::new, |address| self.targets(instance, address));
        let sized = |target: Target| match bytes {
            Some(bytes) => (target, bytes),
            None => {
                let span = stepped(self.program, target, 1);
                let first = target.span.first.max(span.first);
                (Target { span: Span::at(first), ..target }, span.last.abs_diff(first) + 1)
            }
        };
        targets.into_iter().map(sized).collect()
    }

    /// The types of the mutexes at a target, from their initialisers and `pthread_mutex_init`.
    pub fn mutex_types(&self, target: Target) -> MutexTypes {
        // A target that may be any byte of its object may be a mutex that no call initialises.
        if self.has_escaped(target.object) || target.span.stride == 1 {
            return MutexTypes::ANY;
        }
        let calls = self.initialised.get(&target.object).map_or(&[][..], Vec::as_slice);
        let matching = calls.iter().filter(|(span, _)| span.overlaps(1, target.span, 1));
        let mut types = matching.fold(MutexTypes::default(), |all, &(_, types)| all.union(types));
        let mut covered = calls.iter().any(|(span, _)| span.contains(target.span));
        if let Object::Variable(id, None) = target.object {
            let field = target.span.plus(Span::at(self.program.mutex_type_offset()));
            let declared = self.program[id]
                .initial
                .iter()
                .filter(|&&(at, ..)| field.contains(Span::at(clamped(at))));
            let mut count = 0;
            for (.., value) in declared {
                (types, count) = (types.union(MutexTypes::numbered(value.int())), count + 1);
            }
            let last = target.span.last.min(clamped(self.program[id].bytes) - 1);
            covered |= count > (last - target.span.first) / target.span.stride.max(1);
            covered |= (target.span.first..=last)
                .step_by(target.span.stride.max(1) as usize)
                .all(|at| calls.iter().any(|(span, _)| span.contains(Span::at(at))));
            return if covered { types } else { types.union(MutexTypes::NORMAL) };
        }
        if types == MutexTypes::default() { MutexTypes::ANY } else { types }
    }

    /// As the source would write it, such as `table[*].lock`.
    pub fn name(&self, Target { object, span }: Target) -> String {
        let program = self.program;
        match object {
            Object::Variable(id, _) => {
                let name =
                    if program[id].name.is_empty() { "(unnamed)" } else { &program[id].name };
                format!("{name}{}", program.path(program[id].shape, span).0)
            }
            Object::Heap(instance, edge) | Object::Thread(instance, edge) => {
                let kind = if matches!(object, Object::Heap(..)) { "heap" } else { "thread" };
                let (place, shape) = self.origin(instance, edge);
                let path = match shape.map(|shape| (shape, &program[shape])) {
                    Some((shape, &(Shape::Record { bytes, .. } | Shape::Opaque { bytes }))) => {
                        program.element_path(shape, bytes, span)
                    }
                    _ => program.path(None, span).0,
                };
                format!("{kind}({place}){path}")
            }
            Object::Function(id) => program[id].name.clone(),
            Object::Foreign => "(unknown)".to_owned(),
        }
    }

    /// Where an allocation is written, outside its wrappers, and the type that it gets there.
    fn origin(&self, instance: InstanceId, edge: usize) -> (String, Option<crate::ShapeId>) {
        let (mut site, mut shape) = ((instance, edge), None);
        let object = Object::Heap(instance, edge);
        loop {
            let Instance { function, parent, .. } = *self.instance(site.0);
            let function = &self.program[function];
            let edge = &function.edges[site.1];
            let holds =
                |value| self.targets(site.0, value).contains(&Target { object, span: Span::at(0) });
            let registers = (0..function.registers.len()).map(crate::Register::new);
            shape = shape.or_else(|| {
                registers.filter(|&register| holds(register.into())).find_map(|register| match self
                    .program[function.registers[register.index()].shape?]
                {
                    Shape::Pointer(pointee) => pointee,
                    _ => None,
                })
            });
            let returned = function
                .edges
                .iter()
                .any(|edge| matches!(edge.op, Op::Return(Some(value)) if holds(value)));
            match parent {
                Some(caller) if returned => site = caller,
                _ => return (self.program.position(edge.location), shape),
            }
        }
    }
}

fn constant_target(program: &Program, instance: InstanceId, value: Value) -> Option<Target> {
    match value {
        Value::Address(id, offset) => {
            let owner = matches!(program[id].storage, Storage::Local(_)).then_some(instance);
            Some(Target { object: Object::Variable(id, owner), span: Span::at(offset) })
        }
        Value::Function(id) => Some(Target { object: Object::Function(id), span: Span::at(0) }),
        Value::Foreign => Some(Target::FOREIGN),
        Value::Register(_) | Value::Int(_) | Value::Any => None,
    }
}

/// The offsets that any number of steps of `scale` bytes reach, within the array if it is known.
fn stepped(program: &Program, Target { object, span }: Target, scale: i64) -> Span {
    let array = match (object, u64::try_from(span.first)) {
        (Object::Variable(id, _), Ok(first)) => {
            program.array_around(id, first, scale.unsigned_abs())
        }
        _ => None,
    };
    match array.filter(|array| span.last <= clamped(array.end)) {
        Some(array) => span.stepped(scale, clamped(array.start), clamped(array.end) - 1),
        None => span.stepped(scale, 0, FAR),
    }
}
