//! Removes the temporaries of unoptimised IR. No access to shared memory is added, dropped or moved.

use super::promote::promote;
use crate::{
    BinaryOp, Comparison, Condition, Edge, Expr, Function, Node, Op, Program, Register, Value,
    truncate,
};

/// Each round sees through one more level of pointers to local variables.
const MAX_ROUNDS: usize = 8;

pub fn simplify(function: &mut Function, program: &Program) {
    for _ in 0..MAX_ROUNDS {
        let before = function.edges.len();
        let promoted = promote(function, program);
        name_parameters(function);
        coalesce(function);
        substitute_fixed(function);
        propagate(function);
        remove_dead(function);
        function.normalise();
        let threaded = thread_jumps(function);
        if !promoted && !threaded && function.edges.len() == before {
            break;
        }
    }
    renumber(function);
}

fn assignment_counts(function: &Function) -> Vec<u32> {
    let mut counts = vec![0; function.registers.len()];
    let results = function.edges.iter().flat_map(|edge| edge.op.results());
    results.chain(function.parameters.iter().copied()).for_each(|to| counts[to.index()] += 1);
    counts
}

fn in_degrees(function: &Function) -> Vec<u32> {
    let mut degrees = vec![0; function.node_count()];
    function.edges.iter().for_each(|edge| degrees[edge.to.index()] += 1);
    degrees
}

/// `t = e; x = t` becomes `x = e`.
fn coalesce(function: &mut Function) {
    let (uses, degrees) = (function.use_counts(), in_degrees(function));
    for first in 0..function.edges.len() {
        let middle = function.edges[first].to;
        let next = function.outgoing(middle);
        if let [Edge { op: Op::Assign { to, value: Expr::Value(Value::Register(from)) }, .. }] =
            function.edges[next.clone()]
            && degrees[middle.index()] == 1
            && uses[from.index()] == 1
            && function.registers[from.index()].name.is_none()
            && !function.registers[from.index()].distance
            && next.start != first
            && let [result] = &mut function.edges[first].op.results_mut()[..]
            && **result == from
        {
            **result = to;
            function.edges[next.start].op = Op::Skip;
        }
    }
}

/// A parameter that is only copied to a variable at the entry becomes that variable.
fn name_parameters(function: &mut Function) {
    let uses = function.use_counts();
    let mut node = Function::ENTRY;
    while let range = function.outgoing(node)
        && let [edge] = &mut function.edges[range]
        && edge.to.0 == node.0 + 1
    {
        match edge.op {
            Op::Assign { to, value: Expr::Value(Value::Register(from)) }
                if uses[from.index()] == 1
                    && !function.parameters.contains(&to)
                    && function.registers[from.index()].name.is_none() =>
            {
                let Some(slot) = function.parameters.iter_mut().find(|it| **it == from) else {
                    return;
                };
                (*slot, edge.op) = (to, Op::Skip);
            }
            Op::Assign { value: Expr::Value(Value::Int(_)), to }
                if function.registers[to.index()].name.is_none() => {}
            Op::Skip => {}
            _ => return,
        }
        node = edge.to;
        if function.edges.iter().filter(|edge| edge.to == node).count() > 1 {
            return;
        }
    }
}

/// Replaces a register that is only ever one constant, or one parameter that never changes.
fn substitute_fixed(function: &mut Function) {
    let counts = assignment_counts(function);
    let mut fixed: Vec<Option<Value>> = vec![None; counts.len()];
    for edge in &function.edges {
        let Op::Assign { to, value: Expr::Value(value) } = edge.op else { continue };
        let unchanging =
            |from: Register| counts[from.index()] == 1 && function.parameters.contains(&from);
        if counts[to.index()] == 1
            && (value.is_constant() || value.register().is_some_and(unchanging))
        {
            fixed[to.index()] = Some(value);
            // A parameter that `name_parameters` did not reach still gets its name.
            if let Some(from) =
                value.register().filter(|from| function.registers[from.index()].name.is_none())
            {
                function.registers[from.index()] = function.registers[to.index()].clone();
            }
        }
    }
    for operand in function.edges.iter_mut().flat_map(|edge| edge.op.operands_mut()) {
        *operand =
            operand.register().and_then(|register| fixed[register.index()]).unwrap_or(*operand);
    }
}

/// The latest assignment to each register, on the path from the last join of control flow.
struct Available {
    /// The edge, when it was visited, and what it assigned.
    latest: Vec<(usize, usize, Option<Expr>)>,
    on_path: Vec<bool>,
}

impl Available {
    fn definition(&self, value: Value) -> Option<&Expr> {
        let (edge, time, expr) = &self.latest[value.register()?.index()];
        let unchanged = |operand: Value| match operand {
            Value::Register(register) => self.latest[register.index()].1 < *time,
            _ => operand.is_constant(),
        };
        expr.as_ref()
            .filter(|expr| self.on_path[*edge] && expr.operands().into_iter().all(unchanged))
    }

    /// Rewrites a test of a flag as the comparison that set the flag.
    fn condition(&self, mut condition: Condition) -> Condition {
        while let Condition {
            comparison: Comparison::Equal | Comparison::NotEqual,
            left,
            right: Value::Int(constant),
            bits,
        } = condition
        {
            condition = match self.definition(left) {
                Some(&Expr::Compare(inner)) if constant <= 1 => {
                    let same = (condition.comparison == Comparison::Equal) == (constant == 1);
                    if same { inner } else { inner.negated() }
                }
                Some(&Expr::Binary {
                    op: BinaryOp::Xor, left, right: Value::Int(mask), ..
                }) => Condition { left, right: Value::Int(constant ^ mask), ..condition },
                Some(&Expr::Cast { value, from_bits, signed })
                    if from_bits < bits
                        && truncate(constant, from_bits - u32::from(signed)) == constant =>
                {
                    Condition { left: value, bits: from_bits, ..condition }
                }
                _ => break,
            };
        }
        condition
    }

    fn rewrite(&self, op: &mut Op, bits: impl Fn(Register) -> u32) {
        for operand in op.operands_mut() {
            if let Some(&Expr::Value(value)) = self.definition(*operand) {
                *operand = value;
            }
        }
        match op {
            Op::Assume(condition) => *condition = self.condition(*condition),
            Op::Assign { to, value } => {
                // A `bool` is widened to be stored, and narrowed again to be tested.
                if let Expr::Cast { value: wide, from_bits: wide_bits, .. } = *value
                    && let Some(&Expr::Cast { value: narrow, from_bits, .. }) =
                        self.definition(wide)
                    && from_bits == bits(*to)
                    && from_bits < wide_bits
                {
                    *value = Expr::Value(narrow);
                }
                if let Some(folded) = value.folded(bits(*to)) {
                    *value = Expr::Value(folded);
                }
            }
            _ => {}
        }
    }
}

/// Propagates copies and constants, and drops the branches that constants rule out.
fn propagate(function: &mut Function) {
    let degrees = in_degrees(function);
    let mut available = Available {
        latest: vec![(0, 0, None); function.registers.len()],
        on_path: vec![false; function.edges.len()],
    };
    let mut starts_block: Vec<bool> = degrees.iter().map(|&degree| degree != 1).collect();
    for edge in function.edges.iter().filter(|edge| matches!(edge.op, Op::Land(_))) {
        starts_block[edge.to.index()] = true;
    }
    let mut time = 0;
    let mut impossible = vec![false; function.edges.len()];
    for root in (0..degrees.len()).filter(|&node| starts_block[node]) {
        let mut stack: Vec<usize> = function.outgoing(Node::new(root)).collect();
        while let Some(&index) = stack.last() {
            available.on_path[index] ^= true;
            if !available.on_path[index] {
                stack.pop();
                continue;
            }
            let Function { edges, registers, .. } = function;
            let edge = &mut edges[index];
            available.rewrite(&mut edge.op, |register| registers[register.index()].bits);
            if let Op::Assume(condition) = edge.op
                && let Some(holds) = condition.decided()
            {
                (edge.op, impossible[index]) = (Op::Skip, !holds);
            }
            time += 1;
            for register in edge.op.results() {
                let expr = if let Op::Assign { value, .. } = &edge.op {
                    Some(value.clone())
                } else {
                    None
                };
                available.latest[register.index()] = (index, time, expr);
            }
            let next = edge.to;
            if !starts_block[next.index()] {
                stack.extend(function.outgoing(next));
            }
        }
    }
    let mut impossible = impossible.into_iter();
    function.edges.retain(|_| impossible.next() == Some(false));
}

/// Drops assignments to temporaries that nothing reads.
fn remove_dead(function: &mut Function) {
    let mut uses = function.use_counts();
    for edge in function.edges.iter_mut().rev() {
        let unused = |register: Register| {
            uses[register.index()] == 0 && function.registers[register.index()].name.is_none()
        };
        if matches!(edge.op, Op::Assign { to, value: Expr::Value(from) } if from == to.into()) {
            edge.op = Op::Skip;
        } else if let Some(result) = edge.op.optional_result() {
            *result = result.filter(|&register| !unused(register));
        } else if let Op::Assign { to, .. } | Op::Coordinate { to, .. } = edge.op
            && unused(to)
        {
            let operands = edge.op.operands_mut().into_iter().filter_map(|value| value.register());
            operands.for_each(|register| uses[register.index()] -= 1);
            edge.op = Op::Skip;
        }
    }
}

/// Where paths meet only to branch on a temporary, as after `&&`, gives each path its own branch.
fn thread_jumps(function: &mut Function) -> bool {
    let degrees = in_degrees(function);
    let mut next = function.node_count();
    for index in 0..function.edges.len() {
        let Edge { op: Op::Assign { to: flag, .. }, to: meeting, .. } = function.edges[index]
        else {
            continue;
        };
        let branches = function.outgoing(meeting);
        let tests_flag =
            |edge: &Edge| matches!(edge.op, Op::Assume(test) if test.left == flag.into());
        if degrees[meeting.index()] > 1
            && branches.len() == 2
            && function.registers[flag.index()].name.is_none()
            && function.edges[branches.clone()].iter().all(tests_flag)
        {
            function.edges[index].to = Node::new(next);
            for branch in branches {
                function
                    .edges
                    .push(Edge { from: Node::new(next), ..function.edges[branch].clone() });
            }
            next += 1;
        }
    }
    let threaded = next > function.node_count();
    if threaded {
        function.normalise();
    }
    threaded
}

/// Drops the registers that no edge mentions.
fn renumber(function: &mut Function) {
    let old = std::mem::take(&mut function.registers);
    let mut numbers: Vec<Option<Register>> = vec![None; old.len()];
    let mut renumber = |register: &mut Register| {
        *register = *numbers[register.index()].get_or_insert_with(|| {
            function.registers.push(old[register.index()].clone());
            Register::new(function.registers.len() - 1)
        });
    };
    function.parameters.iter_mut().for_each(&mut renumber);
    for edge in &mut function.edges {
        edge.op.results_mut().into_iter().for_each(&mut renumber);
        for operand in edge.op.operands_mut() {
            if let Value::Register(register) = operand {
                renumber(register);
            }
        }
    }
    function.edges.shrink_to_fit();
}
