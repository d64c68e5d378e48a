//! What turns the lowered IR into the final automaton.

mod accesses;
mod inline;
mod loops;
mod mutex_types;
mod promote;
mod simplify;
mod spinlocks;
mod ticket;
mod waits;

use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    Edge, Function, FunctionId, InstanceId, Node, Op, PointsTo, Program, Register, RegisterInfo,
    Sync, Value,
};

pub(crate) fn simplify_all(program: &mut Program) {
    let all: Vec<bool> = vec![true; program.functions.len()];
    simplify_some(program, &all);
}

fn simplify_some(program: &mut Program, chosen: &[bool]) {
    let mut functions = std::mem::take(&mut program.functions);
    let work = functions.par_iter_mut().zip(chosen).filter(|(_, chosen)| **chosen);
    work.for_each(|(function, _)| simplify::simplify(function, program));
    program.functions = functions;
}

/// `unknown` holds the functions that have neither a source nor a model.
pub(crate) fn interpret(program: &mut Program, unknown: &FxHashSet<FunctionId>) {
    inline::inline_helpers(program, unknown);

    let pointers = PointsTo::new(program);
    let mut edits = Edits::default();
    mutex_types::resolve(program, &pointers, &mut edits);
    let accesses = accesses::Accesses::new(program, &pointers);
    let idleness = loops::Idleness::new(program, &pointers);
    let mut spinlocks = spinlocks::recognise(program, &pointers, &accesses, &idleness, &mut edits);
    spinlocks.extend(ticket::recognise(program, &pointers, &accesses, &idleness, &mut edits));
    waits::mark(program, &pointers, &accesses, &idleness, &mut edits);
    let assumptions = unknown_code(program, &pointers, unknown, &mut edits);
    let retried = waits::retried_by_callers(program, &pointers, &edits);

    edits.apply(program);
    waits::mark_retries(program, &retried);
    spinlocks.sort();
    spinlocks.dedup_by(|later, first| {
        let same = later.acquired == first.acquired;
        if same {
            first.words.append(&mut later.words);
            first.words.sort();
            first.words.dedup();
        }
        same
    });
    if !spinlocks.is_empty() || program.device {
        program.assumptions.push(
            "Memory is sequentially consistent. Whether a hand-written lock has the fences that \
             it needs is not checked: `warplab lock` does that."
                .to_owned(),
        );
    }
    program.spinlocks = spinlocks;
    program.assumptions.extend(assumptions);
}

/// Drops the threads of unknown code if it has nothing to call, and says what is assumed of it.
fn unknown_code(
    program: &Program,
    pointers: &PointsTo,
    unknown: &FxHashSet<FunctionId>,
    edits: &mut Edits,
) -> Option<String> {
    let escaped = |id| pointers.has_escaped(crate::Object::Function(id));
    let names = |chosen: &dyn Fn(FunctionId) -> bool| {
        let reached = pointers.instances().map(|(_, instance)| instance.function);
        let names = reached.filter(|&id| chosen(id)).map(|id| format!("`{}`", program[id].name));
        Vec::from_iter(names.collect::<std::collections::BTreeSet<_>>()).join(", ")
    };
    let (called, callbacks) = (names(&|id| unknown.contains(&id)), names(&escaped));
    if callbacks.is_empty() {
        let routine = Value::Function(program.unknown_code);
        let starts = |edge: &Edge| matches!(edge.op, Op::Sync(Sync::Spawn { routine: it, .. }) if it == routine);
        if let Some(edge) = program[program.start].edges.iter().position(starts) {
            edits.replace((program.start, edge), Vec::new());
        }
    }
    let calls_back = match callbacks.as_str() {
        "" => String::new(),
        _ => format!(" It may call {callbacks} at any time, from any number of threads."),
    };
    let subject = if called.is_empty() { String::new() } else { format!(" ({called})") };
    (!called.is_empty() || !callbacks.is_empty()).then(|| {
        format!(
            "Code without source{subject} returns, and reaches the program's variables and \
             functions only through pointers that it is given.{calls_back}"
        )
    })
}

/// A function and the index of one of its edges.
type Site = (FunctionId, usize);

/// The reachable instances of each function.
fn instances_by_function(
    pointers: &PointsTo,
) -> std::collections::BTreeMap<FunctionId, Vec<InstanceId>> {
    let mut instances = std::collections::BTreeMap::<_, Vec<_>>::new();
    for (id, instance) in pointers.instances() {
        instances.entry(instance.function).or_default().push(id);
    }
    instances
}

/// Changes that wait until nothing borrows the program.
#[derive(Default)]
struct Edits {
    /// An edge becomes one path for each list of ops. With no list, it goes.
    replaced: FxHashMap<Site, Vec<Vec<Op>>>,
}

impl Edits {
    fn replace(&mut self, site: Site, paths: Vec<Vec<Op>>) {
        self.replaced.insert(site, paths);
    }

    fn apply(self, program: &mut Program) {
        let mut changed = vec![false; program.functions.len()];
        let mut nodes: Vec<usize> = program.functions.iter().map(Function::node_count).collect();
        let mut replaced = Vec::from_iter(self.replaced);
        replaced.sort_by_key(|&(site, _)| site);
        for ((id, index), paths) in replaced {
            let (edges, nodes) = (&mut program.functions[id.index()].edges, &mut nodes[id.index()]);
            let mut fresh = || Node::new(std::mem::replace(nodes, *nodes + 1));
            let old = edges[index].clone();
            edges[index].from = fresh();
            for path in paths {
                let (mut from, last) = (old.from, path.len() - 1);
                for (position, op) in path.into_iter().enumerate() {
                    let to = if position == last { old.to } else { fresh() };
                    edges.push(Edge { from, to, op, ..old.clone() });
                    from = to;
                }
            }
            changed[id.index()] = true;
        }
        for (function, _) in program.functions.iter_mut().zip(&changed).filter(|(_, it)| **it) {
            function.normalise();
        }
        simplify_some(program, &changed);
    }
}

impl Function {
    fn add_register(&mut self, info: RegisterInfo) -> Register {
        self.registers.push(info);
        Register::new(self.registers.len() - 1)
    }

    /// For each register, how many operands read it.
    fn use_counts(&self) -> Vec<u32> {
        let mut counts = vec![0; self.registers.len()];
        let operands = self.edges.iter().flat_map(|edge| edge.op.operands());
        operands.filter_map(Value::register).for_each(|register| counts[register.index()] += 1);
        counts
    }
}
