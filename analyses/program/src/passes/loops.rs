//! Loops that can go on without bound, and what changes in them.

use rustc_hash::FxHashMap;

use crate::{
    BinaryOp, Comparison, Edge, Expr, Function, Op, PointsTo, Program, Register, Sync, UpdateOp,
    Value, signed,
};

/// How long a chain of assignments is followed.
pub const MAX_CHAIN: usize = 8;

/// Some edges of a function, with the edges among them that assign each register.
pub struct Region<'f> {
    pub function: &'f Function,
    pub edges: Vec<usize>,
    assignments: FxHashMap<Register, Vec<usize>>,
}

impl<'f> Region<'f> {
    /// `edges` is in order.
    pub fn new(function: &'f Function, edges: Vec<usize>) -> Region<'f> {
        let mut assignments: FxHashMap<_, Vec<_>> = FxHashMap::default();
        for &index in &edges {
            function.edges[index]
                .op
                .results()
                .for_each(|to| assignments.entry(to).or_default().push(index));
        }
        Region { function, edges, assignments }
    }

    /// One region for each component in the result of [`Function::cycles`].
    pub fn all(function: &'f Function, cycles: &[Option<usize>]) -> Vec<Region<'f>> {
        let mut groups = std::collections::BTreeMap::<usize, Vec<usize>>::new();
        for (index, cycle) in cycles.iter().enumerate() {
            cycle.iter().for_each(|&cycle| groups.entry(cycle).or_default().push(index));
        }
        groups.into_values().map(|edges| Region::new(function, edges)).collect()
    }

    pub fn ops(&self) -> impl Iterator<Item = &'f Op> {
        self.edges.iter().map(|&index| &self.function.edges[index].op)
    }

    pub fn assigning(&self, value: Value) -> &[usize] {
        value
            .register()
            .and_then(|register| self.assignments.get(&register))
            .map_or(&[], Vec::as_slice)
    }

    /// The tests that stay in the region while their other outcome leaves it.
    pub fn exit_tests(&self) -> impl Iterator<Item = usize> {
        self.edges.iter().copied().filter(|&index| {
            let edge = &self.function.edges[index];
            let mut siblings = self.function.outgoing(edge.from);
            matches!(edge.op, Op::Assume(_))
                && siblings.any(|other| self.edges.binary_search(&other).is_err())
        })
    }

    /// Whether a value is the same each time round, as long as memory is.
    pub fn is_steady(&self, value: Value) -> bool {
        self.steady_within(value, MAX_CHAIN)
    }

    fn steady_within(&self, value: Value, depth: usize) -> bool {
        match self.assigning(value) {
            [] => !matches!(value, Value::Any | Value::Foreign),
            &[only] if depth > 0 => match &self.function.edges[only].op {
                Op::Assign { value: Expr::Opaque(_), .. } => false,
                op @ (Op::Assign { .. } | Op::Load { .. } | Op::Coordinate { .. }) => {
                    op.operands().into_iter().all(|operand| self.steady_within(operand, depth - 1))
                }
                _ => false,
            },
            _ => false,
        }
    }

    /// The edges other than assignments whose results flow to these values inside the region.
    pub fn sources(&self, mut pending: Vec<Value>) -> Vec<usize> {
        let (mut seen, mut sources) = (rustc_hash::FxHashSet::default(), Vec::new());
        while let Some(value) = pending.pop() {
            for &index in self.assigning(value).iter().filter(|&&index| seen.insert(index)) {
                match &self.function.edges[index].op {
                    Op::Assign { value, .. } => pending.extend(value.operands()),
                    _ => sources.push(index),
                }
            }
        }
        sources
    }

    /// The edges whose results a value is a copy of, perhaps as another type. Constants are left out.
    pub fn copied_from(&self, value: Value) -> Vec<usize> {
        let (mut seen, mut found, mut pending) =
            (rustc_hash::FxHashSet::default(), Vec::new(), vec![value]);
        while let Some(value) = pending.pop() {
            for &index in self.assigning(value).iter().filter(|&&index| seen.insert(index)) {
                match &self.function.edges[index].op {
                    Op::Assign { value: Expr::Binary { .. } | Expr::Offset { .. }, .. } => {
                        found.push(index)
                    }
                    Op::Assign { value, .. } => pending.extend(value.operands()),
                    _ => found.push(index),
                }
            }
        }
        found
    }

    /// For an atomic step of a counter: whether a test of its old value keeps the loop going until
    /// another thread sets the counter back, as in `while (fetch_add(&word, 1) != 0)`.
    pub fn steps_away_from_exit(&self, step: usize) -> bool {
        let edges = &self.function.edges;
        self.exit_tests().any(|test| match edges[test].op {
            Op::Assume(stay) if stay.comparison != Comparison::Equal => {
                let is_old = |value| self.copied_from(value) == [step];
                let (on_left, on_right) = (is_old(stay.left), is_old(stay.right));
                match (stay.comparison, self.rises(step)) {
                    (Comparison::NotEqual, true) => on_left && stay.right == Value::Int(0),
                    (Comparison::NotEqual, false) => on_left && stay.right == Value::Int(1),
                    (_, true) => on_right,
                    (_, false) => on_left,
                }
            }
            _ => false,
        })
    }

    fn rises(&self, step: usize) -> bool {
        let Op::Update { old, op, value, .. } = self.function.edges[step].op else { return true };
        (op == UpdateOp::Sub)
            == value.int().is_some_and(|it| signed(it, self.function.bits(old)) < 0)
    }

    /// The register that a value is a copy, a cast or a constant away from.
    fn origin(&self, mut value: Value) -> Value {
        for _ in 0..MAX_CHAIN {
            let &[only] = self.assigning(value) else { break };
            match self.function.edges[only].op {
                Op::Assign {
                    value: Expr::Value(from) | Expr::Cast { value: from, .. }, ..
                } => value = from,
                _ => break,
            }
        }
        value
    }

    /// The edges that step a counter which an exit test bounds each time round.
    fn counted_steps(&self) -> Vec<usize> {
        let edges = &self.function.edges;
        let mut steps = Vec::new();
        let mut tests: FxHashMap<Value, Vec<usize>> = FxHashMap::default();
        for test in self.exit_tests() {
            let Op::Assume(condition) = edges[test].op else { continue };
            for (counter, bound) in
                [(condition.left, condition.right), (condition.right, condition.left)]
            {
                if self.is_steady(bound) {
                    tests.entry(self.origin(counter)).or_default().push(test);
                }
            }
        }
        for (counter, tests) in tests {
            let &[step] = self.assigning(counter) else { continue };
            let counts = match edges[step].op {
                Op::Assign {
                    value: Expr::Binary { op: BinaryOp::Add | BinaryOp::Sub, left, right, .. },
                    ..
                } => {
                    right != Value::Int(0)
                        && self.is_steady(right)
                        && (left == counter || self.origin(left) == counter)
                }
                // A counter that hands out work.
                Op::Update { address, op: UpdateOp::Add, value: Value::Int(1..), .. } => {
                    let bounds = |&test: &usize| matches!(edges[test].op, Op::Assume(it) if !matches!(it.comparison, Comparison::Equal | Comparison::NotEqual));
                    tests.iter().all(bounds)
                        && !self.steps_away_from_exit(step)
                        && self.ops().filter(|op| matches!(op, Op::Update { .. })).count() == 1
                        && self.is_steady(address)
                }
                _ => false,
            };
            let untested = |index, _: &Edge| {
                self.edges.binary_search(&index).is_ok() && !tests.contains(&index)
            };
            if counts
                && !self.function.reachable([edges[step].to], untested)[edges[step].from.index()]
            {
                steps.push(step);
            }
        }
        steps
    }
}

impl Function {
    /// As [`Function::cycles`], without the loops that a counter bounds.
    pub(crate) fn unbounded(&self, kept: impl Fn(usize, &Edge) -> bool) -> Vec<Option<usize>> {
        let mut cycles = self.cycles(kept);
        loop {
            let regions = Region::all(self, &cycles);
            let steps: Vec<usize> = regions.iter().flat_map(Region::counted_steps).collect();
            if steps.is_empty() {
                return cycles;
            }
            steps.into_iter().for_each(|step| cycles[step] = None);
            cycles = self.cycles(|index, _| cycles[index].is_some());
        }
    }
}

/// For each function, whether it or one that it calls has an edge that satisfies `wanted`.
pub fn reaching(
    program: &Program,
    pointers: &PointsTo,
    wanted: impl Fn(super::Site, &Op) -> bool,
) -> Vec<bool> {
    let mut callers = vec![Vec::new(); program.functions.len()];
    let mut pending = Vec::new();
    for (id, instance) in pointers.instances() {
        for (index, edge) in program[instance.function].edges.iter().enumerate() {
            if wanted((instance.function, index), &edge.op) {
                pending.push(instance.function);
            } else if matches!(edge.op, Op::Call { .. }) {
                for &callee in pointers.callees(id, index) {
                    callers[pointers.instance(callee).function.index()].push(instance.function);
                }
            }
        }
    }
    let mut found = vec![false; callers.len()];
    while let Some(function) = pending.pop() {
        if !std::mem::replace(&mut found[function.index()], true) {
            pending.extend(&callers[function.index()]);
        }
    }
    found
}

/// Tells the edges that only pass time from those that do something another thread could notice.
pub struct Idleness(Vec<bool>);

impl Idleness {
    pub fn new(program: &Program, pointers: &PointsTo) -> Idleness {
        let busy = |_, op: &Op| {
            !Idleness::plain(program, op)
                && !matches!(op, Op::Return(_) | Op::Call { callee: Value::Function(_), .. })
        };
        Idleness(reaching(program, pointers, busy))
    }

    fn plain(program: &Program, op: &Op) -> bool {
        match *op {
            Op::Store { address: Value::Address(id, _), .. }
            | Op::Fill { to: Value::Address(id, _), .. } => {
                matches!(program[id].storage, crate::Storage::Local(_))
            }
            Op::Skip
            | Op::Assign { .. }
            | Op::Assume(_)
            | Op::Load { .. }
            | Op::Coordinate { .. }
            | Op::Library { .. }
            | Op::Sync(Sync::Fence) => true,
            _ => false,
        }
    }

    pub fn is_idle(&self, program: &Program, op: &Op) -> bool {
        matches!(op, Op::Call { callee: Value::Function(id), .. } if !self.0[id.index()])
            || Idleness::plain(program, op)
    }
}
