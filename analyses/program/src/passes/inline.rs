//! Inlines the small functions that hide an atomic operation from the loop around it, or that
//! choose a lock or its type.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::simplify_some;
use crate::{
    Edge, Function, FunctionId, InlinedCall, Node, Op, Program, Storage, Strength, Sync, Value,
    VariableId,
};

/// How many wrappers deep an operation can lie.
const MAX_ROUNDS: usize = 8;
const MAX_CALLEE_EDGES: usize = 200;
const MAX_ACCESSOR_EDGES: usize = 24;
/// In one round, a function grows by at most so many times its size, plus a callee.
const MAX_GROWTH: usize = 20;

fn direct_callee(edge: &Edge) -> Option<FunctionId> {
    match edge.op {
        Op::Call { callee: Value::Function(id), .. } => Some(id),
        _ => None,
    }
}

fn polls(op: &Op) -> bool {
    matches!(
        op,
        Op::Load { strength: Strength::Volatile | Strength::Atomic, .. }
            | Op::Update { .. }
            | Op::CompareExchange { .. }
            | Op::Sync(Sync::Busy { .. })
    )
}

/// A wrapper such as `xchg(p, v)`, which can acquire for one caller and release for another.
fn is_accessor(function: &Function) -> bool {
    let general = |edge: &Edge| match edge.op {
        Op::Update { value, .. }
        | Op::CompareExchange { new: value, .. }
        | Op::Store { value, strength: Strength::Volatile | Strength::Atomic, .. } => {
            value.register().is_some_and(|register| function.parameters.contains(&register))
        }
        _ => false,
    };
    function.edges.len() <= MAX_ACCESSOR_EDGES
        && function.edges.iter().all(|edge| edge.from < edge.to)
        && function.edges.iter().any(general)
}

/// A helper that makes a mutex of the type that its caller chooses.
fn chooses_mutex_type(function: &Function) -> bool {
    let is_parameter =
        |value: Value| value.register().is_some_and(|it| function.parameters.contains(&it));
    let ops = || function.edges.iter().map(|edge| &edge.op);
    ops().any(|op| matches!(op, Op::Sync(Sync::SetMutexType { .. })))
        && ops().any(|op| matches!(op, Op::Assume(test) if is_parameter(test.left)))
}

/// Such as `min` or a hash, whose result may choose a lock.
fn is_formula(function: &Function) -> bool {
    let computes = |edge: &Edge| {
        edge.from < edge.to
            && matches!(edge.op, Op::Assign { .. } | Op::Assume(_) | Op::Return(Some(_)))
    };
    !function.parameters.is_empty()
        && function.edges.len() <= MAX_ACCESSOR_EDGES
        && function.edges.iter().all(computes)
}

pub fn inline_helpers(program: &mut Program, unknown: &FxHashSet<FunctionId>) {
    for _ in 0..MAX_ROUNDS {
        let small = |id: FunctionId| {
            let function = &program[id];
            function.edges.len() <= MAX_CALLEE_EDGES
                && function.variadic.is_none()
                && !unknown.contains(&id)
                && ![Some(program.unknown_code), program.main].contains(&Some(id))
                && !function
                    .edges
                    .iter()
                    .any(|edge| matches!(edge.op, Op::Land(_)) || direct_callee(edge) == Some(id))
        };
        let small: Vec<bool> = program.function_ids().map(small).collect();
        let mut polling = vec![false; small.len()];
        for _ in 0..MAX_ROUNDS {
            for (index, function) in
                program.functions.iter().enumerate().filter(|(at, _)| small[*at])
            {
                let through = |edge| direct_callee(edge).is_some_and(|id| polling[id.index()]);
                polling[index] = function.edges.iter().any(|edge| polls(&edge.op) || through(edge));
            }
        }
        let always = |id: FunctionId| {
            small[id.index()]
                && (program[id].generated
                    || is_accessor(&program[id])
                    || chooses_mutex_type(&program[id])
                    || is_formula(&program[id]))
        };
        let always: Vec<bool> = program.function_ids().map(always).collect();
        let chosen = |function: &Function| {
            let mut unbounded = None;
            let mut room = MAX_CALLEE_EDGES + MAX_GROWTH * function.edges.len().min(10_000);
            let mut calls = Vec::new();
            for (index, edge) in function.edges.iter().enumerate() {
                let Some(id) = direct_callee(edge) else { continue };
                let mut in_loop = || {
                    unbounded.get_or_insert_with(|| function.unbounded(|_, _| true))[index]
                        .is_some()
                };
                let size = program[id].edges.len();
                // Such as a guard's constructor, whose object can then live in registers.
                let is_local = |value| matches!(value, Value::Address(it, _) if matches!(program[it].storage, Storage::Local(_)));
                let on_local = program.device
                    && small[id.index()]
                    && edge.op.operands().into_iter().any(is_local);
                if (always[id.index()] || on_local || (polling[id.index()] && in_loop()))
                    && size <= room
                {
                    room -= size;
                    calls.push((index, id));
                }
            }
            calls
        };
        let calls: Vec<Vec<(usize, FunctionId)>> = program.functions.iter().map(chosen).collect();
        let callees = calls.iter().flatten().map(|&(_, id)| id).collect::<FxHashSet<_>>();
        if callees.is_empty() {
            return;
        }
        let bodies: FxHashMap<_, _> =
            callees.into_iter().map(|id| (id, program[id].clone())).collect();
        for (caller, calls) in
            program.function_ids().zip(&calls).filter(|(_, calls)| !calls.is_empty())
        {
            let mut nodes = program[caller].node_count();
            for &(edge, callee) in calls {
                splice(program, (caller, edge), callee, &bodies[&callee], &mut nodes);
            }
            program.functions[caller.index()].normalise();
        }
        simplify_some(program, &calls.iter().map(|calls| !calls.is_empty()).collect::<Vec<_>>());
    }
}

fn splice(
    program: &mut Program,
    site: super::Site,
    id: FunctionId,
    callee: &Function,
    nodes: &mut usize,
) {
    let Program { functions, variables, .. } = program;
    let caller = &mut functions[site.0.index()];
    let call = caller.edges[site.1].clone();
    let Op::Call { to: result, arguments, .. } = &call.op else { return };
    let first_register = caller.registers.len() as u32;
    caller.registers.extend(callee.registers.iter().cloned().map(|mut register| {
        register.name = register.name.filter(|_| !callee.generated);
        register
    }));
    let mut fresh = |count: usize| std::mem::replace(nodes, *nodes + count) as u32;
    let mut at = Node(fresh(1));
    (caller.edges[site.1].op, caller.edges[site.1].to) = (Op::Skip, at);
    for (parameter, &argument) in callee.parameters.iter().zip(arguments) {
        // A named register that holds a local's address would keep the local in memory.
        if matches!(argument, Value::Address(it, _) if matches!(variables[it.index()].storage, Storage::Local(_)))
        {
            caller.registers[(parameter.0 + first_register) as usize].name = None;
        }
        let (to, op) =
            (Node(fresh(1)), Op::copy(crate::Register(parameter.0 + first_register), argument));
        caller.edges.push(Edge { from: at, to, op, ..call.clone() });
        at = to;
    }
    let first_node = fresh(callee.node_count());
    caller.edges.push(Edge { from: at, to: Node(first_node), op: Op::Skip, ..call.clone() });
    let mut locals: FxHashMap<VariableId, VariableId> = FxHashMap::default();
    for mut edge in callee.edges.iter().cloned() {
        (edge.from, edge.to) = (Node(edge.from.0 + first_node), Node(edge.to.0 + first_node));
        edge.op.results_mut().into_iter().for_each(|register| register.0 += first_register);
        for operand in edge.op.operands_mut() {
            match operand {
                Value::Register(register) => register.0 += first_register,
                Value::Address(local, _)
                    if matches!(variables[local.index()].storage, Storage::Local(_)) =>
                {
                    *local = *locals.entry(*local).or_insert_with(|| {
                        let storage = Storage::Local(site.0);
                        variables
                            .push(crate::Variable { storage, ..variables[local.index()].clone() });
                        VariableId::new(variables.len() - 1)
                    });
                }
                _ => {}
            }
        }
        if let Op::Return(value) = edge.op {
            edge.op = result.map_or(Op::Skip, |to| Op::copy(to, value.unwrap_or(Value::Any)));
            edge.to = call.to;
        }
        if edge.location.line == 0 {
            (edge.location, edge.inlined) = (call.location, call.inlined.clone());
        } else {
            let innermost = InlinedCall { at: call.location, callee: id, inner: edge.inlined };
            edge.inlined = Some(nest(call.inlined.as_deref(), Arc::new(innermost)));
        }
        caller.edges.push(edge);
    }
}

fn nest(outer: Option<&InlinedCall>, inner: Arc<InlinedCall>) -> Arc<InlinedCall> {
    match outer {
        None => inner,
        Some(outer) => {
            Arc::new(InlinedCall { inner: Some(nest(outer.inner.as_deref(), inner)), ..*outer })
        }
    }
}
