//! What the exploration needs to know about a function before it starts.

use warplab_program::{Function, FunctionId, Node, Op, Program, Register, Sync, Value};

use crate::overview::Overview;

#[derive(Default)]
pub struct Plan {
    /// By node: whether states are kept and merged there.
    pub merges: Vec<bool>,
    /// By register: whether its value can decide a branch or name a lock.
    pub tracked: Vec<bool>,
    /// By register: the last node at which it may still be read.
    pub last_use: Vec<Node>,
    pub cleanup_handlers: Vec<Option<Node>>,
    /// The edges that a long jump can take.
    pub landings: Vec<usize>,
}

/// By function.
pub fn plans(program: &Program, overview: &Overview) -> Vec<Plan> {
    let matters = |id: &FunctionId| overview.matters[id.index()] || *id == program.start;
    let plan = |id| if matters(&id) { Plan::new(&program[id]) } else { Plan::default() };
    let mut plans: Vec<Plan> = program.function_ids().map(plan).collect();
    let mut assignments: Vec<Vec<Vec<usize>>> =
        plans.iter().map(|plan| vec![Vec::new(); plan.tracked.len()]).collect();
    let mut pending: Vec<(FunctionId, Value)> = Vec::new();
    for id in program.function_ids().filter(matters) {
        for (index, edge) in program[id].edges.iter().enumerate() {
            edge.op.results().for_each(|to| assignments[id.index()][to.index()].push(index));
            if let Op::Assume(_) | Op::Sync(Sync::Acquire { .. } | Sync::Release { .. }) = edge.op {
                pending.extend(edge.op.operands().into_iter().map(|operand| (id, operand)));
            }
        }
    }
    let mut returned = vec![false; plans.len()];
    while let Some((id, value)) = pending.pop() {
        let Some(register) = value.register().filter(|_| matters(&id)) else { continue };
        if std::mem::replace(&mut plans[id.index()].tracked[register.index()], true) {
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
            if matches!(op, Op::Assign { .. }) || overview.settled_loads.contains(&(id, index)) {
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
    plans
}

impl Plan {
    fn new(function: &Function) -> Plan {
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
        let lands = |&index: &usize| matches!(function.edges[index].op, Op::Land(_));
        Plan {
            merges,
            tracked: vec![false; function.registers.len()],
            last_use,
            cleanup_handlers: function.cleanup_handlers(),
            landings: (0..function.edges.len()).filter(lands).collect(),
        }
    }

    pub fn is_dead(&self, register: Register, at: Node) -> bool {
        self.last_use[register.index()] < at
    }
}
