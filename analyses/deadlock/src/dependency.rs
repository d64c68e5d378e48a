//! The dependency analysis: which assignments can affect the operands of lock and thread
//! operations, and so which functions deserve contexts.
//!
//! The paper joins statements that share a variable name. Here a context-insensitive pointer
//! analysis links each load to the stores that it may read, which gives a smaller, directed slice.

use rustc_hash::{FxHashMap, FxHashSet};
use warplab_program::{
    Expr, Focus, FunctionId, Object, Op, PointsTo, Program, Register, Sync, Target, Value,
    components,
};

use crate::Statistics;
use crate::overview::{Overview, Site};

const ALL_BYTES: u64 = u64::MAX;
/// A function that is given no relevant pointer gains only one thing from contexts: the threads
/// and objects that it creates are told apart. That is worth at most so many.
const MAX_CREATOR_CONTEXTS: usize = 8;

/// So many bytes at a target.
type Extent = (Target, u64);

enum Need {
    Edge(Site),
    Register(FunctionId, Register),
    Result(FunctionId),
    /// Some edge of the function is needed, so the calls that lead to it are.
    Entered(FunctionId),
    Memory(Target, u64),
    ThreadResults,
}

struct Slice<'a> {
    program: &'a Program,
    pointers: &'a PointsTo<'a>,
    overview: &'a Overview,
    focus: Focus,
    entered: Vec<bool>,
    results: Vec<bool>,
    thread_results: bool,
    /// By function and register.
    assignments: Vec<Vec<Vec<usize>>>,
    /// The writes that are not yet needed.
    writes: FxHashMap<Object, Vec<(Extent, Site)>>,
    read: FxHashSet<Extent>,
    pending: Vec<Need>,
}

pub fn focus(
    program: &Program,
    pointers: &PointsTo,
    overview: &Overview,
    statistics: &mut Statistics,
) -> Focus {
    let (functions, count) = (|| program.functions.iter(), program.functions.len());
    let mut slice = Slice {
        program,
        pointers,
        overview,
        focus: Focus {
            edges: functions().map(|function| vec![false; function.edges.len()]).collect(),
            registers: functions().map(|function| vec![false; function.registers.len()]).collect(),
            cloned: vec![false; count],
        },
        entered: vec![false; count],
        results: vec![false; count],
        thread_results: false,
        assignments: functions()
            .map(|function| vec![Vec::new(); function.registers.len()])
            .collect(),
        writes: FxHashMap::default(),
        read: FxHashSet::default(),
        pending: Vec::new(),
    };
    overview.reachable().for_each(|id| slice.seed(id));
    slice
        .pending
        .extend(overview.poll_writers.values().flatten().map(|site| Need::Entered(site.0)));
    while let Some(need) = slice.pending.pop() {
        slice.meet(need);
    }
    let Slice { mut focus, entered, results, .. } = slice;
    let calls = overview.reachable().flat_map(|id| {
        overview.callers[id.index()].iter().map(move |site| (site.0.index(), id.index()))
    });
    let component = components(count, calls);
    let mut callers_first = Vec::from_iter(overview.reachable());
    callers_first.sort_by_key(|id| std::cmp::Reverse(component[id.index()]));
    let mut contexts = vec![1usize; count];
    for id in callers_first {
        let (function, index) = (&program[id], id.index());
        let kept = || function.edges.iter().zip(&focus.edges[index]);
        let each = overview.callers[index].iter().map(|site| contexts[site.0.index()]);
        let paths = each.fold(0, usize::saturating_add);
        let passes_pointers = results[index]
            || function.variadic.is_some()
            || function
                .parameters
                .iter()
                .any(|parameter| focus.registers[index][parameter.index()]);
        let creates = overview.manages_threads[index]
            || kept().any(|(edge, &kept)| kept && matches!(edge.op, Op::Allocate { .. }));
        focus.cloned[index] = id != program.unknown_code
            && (passes_pointers || (creates && paths <= MAX_CREATOR_CONTEXTS));
        contexts[index] = if focus.cloned[index] { paths.max(1) } else { 1 };
        if !function.generated {
            let assigns = || {
                kept().filter(|(edge, _)| {
                    edge.op.results().count() > 0 || edge.op.written().is_some()
                })
            };
            statistics.functions += 1;
            statistics.significant_functions += usize::from(entered[index]);
            statistics.assignments += assigns().count();
            statistics.significant_assignments += assigns().filter(|(_, kept)| **kept).count();
        }
    }
    focus
}

impl Slice<'_> {
    fn seed(&mut self, id: FunctionId) {
        if self.pointers.has_escaped(Object::Function(id)) {
            self.pending.push(Need::Result(id));
        }
        for (index, edge) in self.program[id].edges.iter().enumerate() {
            edge.op.results().for_each(|to| self.assignments[id.index()][to.index()].push(index));
            let instances = self.overview.instances[id.index()].iter();
            let mut escapes =
                self.overview.callees((id, index)).contains(&self.program.unknown_code);
            for extent in instances.flat_map(|&instance| self.pointers.written(instance, &edge.op))
            {
                escapes |= self.pointers.has_escaped(extent.0.object);
                self.writes.entry(extent.0.object).or_default().push((extent, (id, index)));
            }
            let pointer = |&operand: &Value| !self.targets(id, operand).is_empty();
            let carried = match &edge.op {
                Op::Call { arguments, .. } | Op::Sync(Sync::Spawn { arguments, .. }) => {
                    arguments.clone()
                }
                op => op.operands(),
            };
            let needed = match edge.op {
                Op::Sync(Sync::Fence | Sync::SetMutexType { .. } | Sync::Detach(_)) => false,
                Op::Sync(_)
                | Op::Land(_)
                | Op::LongJump(_)
                | Op::Unsupported(_)
                | Op::Escape(_) => true,
                _ => escapes,
            };
            if escapes {
                let pointers: Vec<Value> = carried.into_iter().filter(pointer).collect();
                pointers.into_iter().for_each(|value| self.need(id, value));
            }
            if needed {
                self.pending.push(Need::Edge((id, index)));
            }
        }
    }

    fn targets(&self, id: FunctionId, value: Value) -> Vec<Target> {
        let instances = self.overview.instances[id.index()].iter();
        instances.flat_map(|&instance| self.pointers.targets(instance, value)).collect()
    }

    fn need(&mut self, id: FunctionId, value: Value) {
        self.pending.extend(value.register().map(|register| Need::Register(id, register)));
    }

    fn need_memory(&mut self, id: FunctionId, address: Value, bytes: u64) {
        let targets = self.targets(id, address);
        self.pending.extend(targets.into_iter().map(|target| Need::Memory(target, bytes)));
    }

    fn need_arguments(&mut self, callee: FunctionId, positions: std::ops::Range<usize>) {
        for &(caller, edge) in &self.overview.callers[callee.index()] {
            if let Op::Call { arguments, .. } | Op::Sync(Sync::Spawn { arguments, .. }) =
                &self.program[caller].edges[edge].op
            {
                let chosen = arguments.iter().take(positions.end).skip(positions.start);
                chosen.for_each(|&argument| self.need(caller, argument));
            }
        }
        self.pending.push(Need::Entered(callee));
    }

    fn meet(&mut self, need: Need) {
        let first_time = |flag: &mut bool| !std::mem::replace(flag, true);
        match need {
            Need::Edge((id, edge)) if first_time(&mut self.focus.edges[id.index()][edge]) => {
                self.edge(id, edge)
            }
            Need::Register(id, register)
                if first_time(&mut self.focus.registers[id.index()][register.index()]) =>
            {
                self.register(id, register);
            }
            Need::Result(id) if first_time(&mut self.results[id.index()]) => {
                let edges = self.program[id].edges.iter().enumerate();
                let returns = edges.filter(|(_, edge)| matches!(edge.op, Op::Return(Some(_))));
                self.pending.extend(returns.map(|(index, _)| Need::Edge((id, index))));
            }
            Need::Entered(id) if first_time(&mut self.entered[id.index()]) => {
                self.pending
                    .extend(self.overview.callers[id.index()].iter().copied().map(Need::Edge));
            }
            Need::Memory(target, bytes) if self.read.insert((target, bytes)) => {
                if let Object::Variable(area, Some(owner)) = target.object
                    && let function = self.pointers.instance(owner).function
                    && self.program[function].variadic == Some(area)
                {
                    self.need_arguments(
                        function,
                        self.program[function].parameters.len()..usize::MAX,
                    );
                }
                let Some(writes) = self.writes.get_mut(&target.object) else { return };
                let read = writes
                    .extract_if(.., |(write, _)| self.pointers.overlap(*write, (target, bytes)));
                self.pending.extend(read.map(|(_, site)| Need::Edge(site)));
            }
            Need::ThreadResults if first_time(&mut self.thread_results) => {
                for id in self.overview.reachable() {
                    let edges = self.program[id].edges.iter().enumerate();
                    for (index, _) in
                        edges.filter(|(_, edge)| matches!(edge.op, Op::Sync(Sync::Spawn { .. })))
                    {
                        self.pending.extend(
                            self.overview.callees((id, index)).iter().copied().map(Need::Result),
                        );
                    }
                }
            }
            _ => {}
        }
    }

    fn register(&mut self, id: FunctionId, register: Register) {
        let function = &self.program[id];
        // A register that never holds a pointer affects no lock's identity.
        if self.targets(id, register.into()).is_empty() {
            self.focus.registers[id.index()][register.index()] = false;
            return;
        }
        if let Some(position) = function.parameters.iter().position(|&it| it == register) {
            self.need_arguments(id, position..position + 1);
        }
        for &index in &self.assignments[id.index()][register.index()] {
            self.pending.push(Need::Edge((id, index)));
            match function.edges[index].op {
                Op::Call { .. } => self
                    .pending
                    .extend(self.overview.callees((id, index)).iter().copied().map(Need::Result)),
                Op::Sync(Sync::Join { .. }) => self.pending.push(Need::ThreadResults),
                _ => {}
            }
        }
    }

    fn edge(&mut self, id: FunctionId, index: usize) {
        let function = &self.program[id];
        let op = &function.edges[index].op;
        self.pending.push(Need::Entered(id));
        let operands = match *op {
            Op::Call { callee, .. } | Op::Sync(Sync::Spawn { routine: callee, .. }) => vec![callee],
            Op::Assign { value: Expr::Offset { base, .. }, .. } if base.int().is_none() => {
                vec![base]
            }
            Op::Assign { value: Expr::Compare(_), .. } | Op::Allocate { .. } => Vec::new(),
            _ => op.operands(),
        };
        operands.into_iter().for_each(|operand| self.need(id, operand));
        match *op {
            Op::Load { to, address, .. }
            | Op::Update { old: to, address, .. }
            | Op::CompareExchange { old: to, address, .. } => {
                self.need_memory(id, address, function.bits(to).div_ceil(8).into());
            }
            Op::Copy { from, bytes, .. } => {
                self.need_memory(id, from, bytes.int().unwrap_or(ALL_BYTES))
            }
            _ => {}
        }
    }
}
