//! What the exploration needs to know about a function before it starts.

use warplab_program::{Function, FunctionId, Node, Op, Program, Register, Sync, Value};

use crate::overview::Overview;

#[derive(Default)]
pub struct Plan {
    /// By node: whether states are kept and merged there.
    pub merges: Vec<bool>,
    /// By register: whether its value can decide a branch or name a lock.
    pub tracked: Vec<bool>,
    /// By register: whether its value can name a lock.
    pub naming: Vec<bool>,
    /// By register: the last node at which it may still be read.
    pub last_use: Vec<Node>,
    pub cleanup_handlers: Vec<Option<Node>>,
    /// The edges that a long jump can take.
    pub landings: Vec<usize>,
}

/// By function.
pub fn plans(program: &Program, overview: &Overview) -> Vec<Plan> {
    let locks = |op: &Op| matches!(op, Op::Sync(Sync::Acquire { .. } | Sync::Release { .. }));
    let naming = feeding(program, overview, locks);
    let tracked = feeding(program, overview, |op| locks(op) || matches!(op, Op::Assume(_)));
    let plan = |((id, tracked), naming)| match is_explored(program, overview, id) {
        true => Plan::new(&program[id], tracked, naming),
        false => Plan::default(),
    };
    program.function_ids().zip(tracked).zip(naming).map(plan).collect()
}

fn is_explored(program: &Program, overview: &Overview, id: FunctionId) -> bool {
    overview.matters[id.index()] || id == program.start
}

/// By function and register: whether its value can flow to the operand of a `wanted` edge.
fn feeding(program: &Program, overview: &Overview, wanted: impl Fn(&Op) -> bool) -> Vec<Vec<bool>> {
    let explored = |&id: &FunctionId| is_explored(program, overview, id);
    let registers = |id| if explored(&id) { program[id].registers.len() } else { 0 };
    let mut found: Vec<Vec<bool>> =
        program.function_ids().map(|id| vec![false; registers(id)]).collect();
    let mut assignments: Vec<Vec<Vec<usize>>> =
        found.iter().map(|each| vec![Vec::new(); each.len()]).collect();
    let mut pending: Vec<(FunctionId, Value)> = Vec::new();
    for id in program.function_ids().filter(explored) {
        for (index, edge) in program[id].edges.iter().enumerate() {
            edge.op.results().for_each(|to| assignments[id.index()][to.index()].push(index));
            if wanted(&edge.op) {
                pending.extend(edge.op.operands().into_iter().map(|operand| (id, operand)));
            }
        }
    }
    let mut returned = vec![false; found.len()];
    while let Some((id, value)) = pending.pop() {
        let Some(register) = value.register().filter(|_| explored(&id)) else { continue };
        if std::mem::replace(&mut found[id.index()][register.index()], true) {
            continue;
        }
        if let Some(position) = program[id].parameters.iter().position(|&it| it == register) {
            for &(caller, edge) in &overview.callers[id.index()] {
                pending.extend(
                    program[caller].edges[edge]
                        .op
                        .operands()
                        .get(position + 1)
                        .map(|&it| (caller, it)),
                );
            }
        }
        for &index in &assignments[id.index()][register.index()] {
            let op = &program[id].edges[index].op;
            if matches!(op, Op::Assign { .. }) || overview.settled_loads.contains_key(&(id, index))
            {
                pending.extend(op.operands().into_iter().map(|operand| (id, operand)));
            }
            for &callee in overview.callees((id, index)) {
                if !std::mem::replace(&mut returned[callee.index()], true) {
                    pending.extend(program[callee].edges.iter().filter_map(|edge| match edge.op {
                        Op::Return(result) => Some((callee, result?)),
                        _ => None,
                    }));
                }
            }
        }
    }
    found
}

impl Plan {
    fn new(function: &Function, tracked: Vec<bool>, naming: Vec<bool>) -> Plan {
        let mut merges = vec![false; function.node_count()];
        let mut entered = merges.clone();
        let mut last_use = vec![Function::ENTRY; function.registers.len()];
        let cycles = function.cycles(|_, _| true);
        let mut loop_ends = vec![Function::ENTRY; function.node_count()];
        for (edge, cycle) in function.edges.iter().zip(&cycles) {
            cycle.iter().for_each(|&cycle| loop_ends[cycle] = edge.from);
        }
        for (edge, cycle) in function.edges.iter().zip(&cycles) {
            let forks = matches!(edge.op, Op::Call { .. } | Op::Sync(_) | Op::Land(_));
            merges[edge.to.index()] |=
                std::mem::replace(&mut entered[edge.to.index()], true) || forks;
            let end = cycle.map_or(edge.from, |cycle| loop_ends[cycle]);
            for register in edge.op.operands().into_iter().filter_map(Value::register) {
                last_use[register.index()] = end.max(last_use[register.index()]);
            }
        }
        merges[Function::ENTRY.index()] = true;
        let pushed = |buffer| function.edges.iter().any(|edge| edge.op == Op::PushCleanup(buffer));
        let lands = |&index: &usize| matches!(function.edges[index].op, Op::Land(buffer) if !pushed(buffer));
        Plan {
            merges,
            tracked,
            naming,
            last_use,
            cleanup_handlers: function.cleanup_handlers(),
            landings: (0..function.edges.len()).filter(lands).collect(),
        }
    }

    pub fn is_dead(&self, register: Register, at: Node) -> bool {
        self.last_use[register.index()] < at
    }
}
