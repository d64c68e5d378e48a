//! A function with its callees copied in, and its nodes in an order in which paths can be merged:
//! every step leads to a later node, except the one that starts a loop's next turn.

use std::collections::BTreeMap;
use std::ops::Range;

use warplab_program::{
    Event, Function, FunctionId, Location, Op, Program, Register, RegisterInfo, Sync, Value,
    components,
};

const MAX_NODES: usize = 200_000;
const MAX_CALL_DEPTH: usize = 64;

pub enum Action<'p> {
    Skip,
    Run(&'p Op),
    /// Gives registers the arguments of a call, or its result.
    Pass(Vec<(usize, Value)>),
    /// Open only if the attempt on a lock has this outcome.
    Attempt {
        succeeds: bool,
    },
    Refuse(String),
}

pub struct Step<'p> {
    pub action: Action<'p>,
    /// What the numbers of the action's registers are relative to.
    pub frame: usize,
    pub to: usize,
    pub location: Location,
}

impl Step<'_> {
    pub fn register(&self, register: Register) -> usize {
        self.frame + register.index()
    }

    fn operands(&self) -> Vec<Value> {
        match &self.action {
            Action::Run(op) => op.operands(),
            Action::Pass(values) => values.iter().map(|&(_, value)| value).collect(),
            _ => Vec::new(),
        }
    }

    fn assigns(&self, register: usize) -> bool {
        match &self.action {
            Action::Run(op) => op.results().any(|it| self.register(it) == register),
            Action::Pass(values) => values.iter().any(|&(to, _)| to == register),
            _ => false,
        }
    }
}

#[derive(Default)]
pub struct Point<'p> {
    /// A lock operation is alone here.
    pub steps: Vec<Step<'p>>,
    /// The registers whose values can still be used.
    pub live: Vec<usize>,
    /// Where all of a loop's turns end: the numbers of the loops inside it. Its own comes next.
    pub latch: Option<Range<usize>>,
}

#[derive(Default)]
pub struct Flow<'p> {
    pub points: Vec<Point<'p>>,
    pub registers: Vec<RegisterInfo>,
    pub parameters: Vec<usize>,
    pub loops: usize,
    pub entry: usize,
    pub end: usize,
    /// Where a run that spins for ever is put.
    pub hang: usize,
    /// Whether register [`RESULT`] is set at the end.
    pub returns: bool,
}

pub const RESULT: usize = 0;

impl<'p> Flow<'p> {
    pub fn new(program: &'p Program, id: FunctionId) -> Flow<'p> {
        let function = &program[id];
        let returned = function.edges.iter().filter_map(|edge| match edge.op {
            Op::Return(value) => value,
            _ => None,
        });
        // Results are compared at 64 bits, as a constant does not say how wide it is.
        let mut flow = Flow { returns: returned.count() > 0, ..Flow::default() };
        flow.registers.push(RegisterInfo { bits: 64, ..RegisterInfo::default() });
        (flow.end, flow.hang) = (flow.point(), flow.point());
        let (entry, frame) = flow.copy(program, &mut vec![id], Some(RESULT), flow.end);
        flow.entry = entry;
        flow.parameters = function.parameters.iter().map(|it| frame + it.index()).collect();
        flow.sort();
        flow.find_live();
        flow
    }

    pub fn steps(&self) -> impl Iterator<Item = &Step<'p>> {
        self.points.iter().flat_map(|point| &point.steps)
    }

    pub fn sync(&self, point: usize) -> Option<(&Step<'p>, &'p Sync)> {
        match &self.points[point].steps[..] {
            [step @ Step { action: Action::Run(Op::Sync(sync)), .. }] => Some((step, sync)),
            _ => None,
        }
    }

    pub fn operands(&self) -> impl Iterator<Item = Value> {
        self.steps().flat_map(Step::operands)
    }

    fn point(&mut self) -> usize {
        self.points.push(Point::default());
        self.points.len() - 1
    }

    /// Copies in the last function of `calls`. Gives its entry and its frame.
    fn copy(
        &mut self,
        program: &'p Program,
        calls: &mut Vec<FunctionId>,
        result: Option<usize>,
        exit: usize,
    ) -> (usize, usize) {
        let function = &program[calls[calls.len() - 1]];
        let (first, frame) = (self.points.len(), self.registers.len());
        self.points.resize_with(first + function.node_count(), Point::default);
        self.registers.extend_from_slice(&function.registers);
        for (index, edge) in function.edges.iter().enumerate() {
            let (mut to, location) = (first + edge.to.index(), edge.location);
            let siblings = &function.edges[function.outgoing(edge.from)];
            let attempt = siblings.iter().any(|it| matches!(it.op, Op::Sync(Sync::Busy { .. })));
            let action = match &edge.op {
                _ if is_polling_mark(function, index) => Action::Skip,
                Op::Sync(sync) if attempt || siblings.len() == 1 => {
                    let (own, action) = (self.point(), Action::Run(&edge.op));
                    self.points[own].steps.push(Step { action, frame, to, location });
                    to = own;
                    let succeeds = !matches!(sync, Sync::Busy { .. });
                    if attempt { Action::Attempt { succeeds } } else { Action::Skip }
                }
                Op::Assume(_) => Action::Run(&edge.op),
                _ if siblings.len() > 1 => Action::Refuse("a step with several outcomes".into()),
                Op::Return(value) => {
                    to = exit;
                    Action::Pass(Vec::from_iter(result.zip(*value)))
                }
                &Op::Call { to: result, callee: Value::Function(id), ref arguments } => {
                    match self.obstacle(program, calls, id) {
                        Some(obstacle) => Action::Refuse(obstacle),
                        None => {
                            calls.push(id);
                            let result = result.map(|it| frame + it.index());
                            let (entry, inner) = self.copy(program, calls, result, to);
                            calls.pop();
                            to = entry;
                            let parameters = program[id].parameters.iter();
                            let parameters = parameters.map(|it| inner + it.index());
                            Action::Pass(parameters.zip(arguments.iter().copied()).collect())
                        }
                    }
                }
                op => Action::Run(op),
            };
            self.points[first + edge.from.index()].steps.push(Step { action, frame, to, location });
        }
        (first, frame)
    }

    fn obstacle(&self, program: &Program, calls: &[FunctionId], id: FunctionId) -> Option<String> {
        let cause = match &program[id] {
            callee if callee.generated => "has no source",
            callee if callee.variadic.is_some() => "takes any number of arguments",
            _ if calls.contains(&id) => "is recursive",
            _ if calls.len() >= MAX_CALL_DEPTH || self.points.len() >= MAX_NODES => {
                "makes the function too large"
            }
            _ => return None,
        };
        Some(format!("a call of `{}`, which {cause},", program[id].name))
    }

    fn sort(&mut self) {
        let mut order = Vec::new();
        self.order((0..self.points.len()).collect(), &mut order);
        let mut rank = vec![0; order.len()];
        order.iter().enumerate().for_each(|(at, &point)| rank[point] = at);
        self.points = order.iter().map(|&point| std::mem::take(&mut self.points[point])).collect();
        let targets = self.points.iter_mut().flat_map(|it| &mut it.steps).map(|step| &mut step.to);
        for point in targets.chain([&mut self.entry, &mut self.end, &mut self.hang]) {
            *point = rank[*point];
        }
    }

    /// Bourdoncle's weak topological order, with a latch added after each loop's body.
    fn order(&mut self, members: Vec<usize>, order: &mut Vec<usize>) {
        let mut edges = Vec::new();
        for (from, &point) in members.iter().enumerate() {
            let targets = self.points[point].steps.iter();
            edges
                .extend(targets.filter_map(|it| Some((from, members.binary_search(&it.to).ok()?))));
        }
        let number = components(members.len(), edges.iter().copied());
        let (mut groups, mut heads) = (BTreeMap::<usize, Vec<usize>>::new(), BTreeMap::new());
        for (&point, &group) in members.iter().zip(&number) {
            groups.entry(group).or_default().push(point);
        }
        for (from, to) in edges.into_iter().filter(|&(from, to)| number[from] != number[to]) {
            heads.entry(number[to]).or_insert((members[from], members[to]));
        }
        for (group, body) in groups.into_iter().rev() {
            if body.len() == 1 && self.points[body[0]].steps.iter().all(|it| it.to != body[0]) {
                order.push(body[0]);
                continue;
            }
            let head = heads.get(&group).map_or(body[0], |&(_, head)| head);
            let (latch, first_inner) = (self.point(), self.loops);
            let location = self.points[head].steps[0].location;
            for &point in &body {
                let steps = self.points[point].steps.iter_mut();
                steps.filter(|step| step.to == head).for_each(|step| step.to = latch);
            }
            self.order(body, order);
            self.points[latch].latch = Some(first_inner..self.loops);
            self.points[latch].steps.push(Step {
                action: Action::Skip,
                frame: 0,
                to: head,
                location,
            });
            self.loops += 1;
            order.push(latch);
        }
    }

    fn find_live(&mut self) {
        let mut incoming = vec![Vec::new(); self.points.len()];
        let mut used = vec![Vec::new(); self.registers.len()];
        used[RESULT].extend(self.returns.then_some(self.end));
        for (from, point) in self.points.iter().enumerate() {
            for (index, step) in point.steps.iter().enumerate() {
                incoming[step.to].push((from, index));
                let registers = step.operands().into_iter().filter_map(Value::register);
                registers.for_each(|register| used[step.register(register)].push(from));
            }
        }
        for (register, mut pending) in used.into_iter().enumerate() {
            while let Some(point) = pending.pop() {
                if self.points[point].live.last() != Some(&register) {
                    self.points[point].live.push(register);
                    let keeps =
                        |it: &&(usize, usize)| !self.points[it.0].steps[it.1].assigns(register);
                    pending.extend(incoming[point].iter().filter(keeps).map(|&(from, _)| from));
                }
            }
        }
    }
}

/// The front end marks loops that poll memory, and the writes that end them. The marks do nothing.
fn is_polling_mark(function: &Function, index: usize) -> bool {
    let edge = &function.edges[index];
    let next = &function.edges[function.outgoing(edge.to)];
    match edge.op {
        Op::Sync(Sync::Wait { event: Event::Flag | Event::Memory, .. }) => true,
        Op::Sync(Sync::Signal { on, .. }) => next.iter().any(|it| it.op.written() == Some(on)),
        _ => false,
    }
}
