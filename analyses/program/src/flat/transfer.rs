//! What each edge of a function does to a path.

use super::expand::{EXIT, Expander, NOWHERE, Path, State};
use super::settle::{Note, Spawn};
use super::{Action, Known, Undecided};
use crate::{Comparison, Condition, Edge, Expr, Function, Object, Op, Register, Sync, Value};

/// The most iterations that are unrolled of a loop that starts or joins threads.
pub const THREAD_TRIPS: u32 = 4096;

const MAX_CALL_DEPTH: usize = 256;
/// Addresses below this are offsets from the null pointer.
const NULL_PAGE: u64 = 4096;

fn starts_pool(edge: &Edge) -> bool {
    edge.from == edge.to && matches!(edge.op, Op::Sync(Sync::Spawn { .. }))
}

/// Whether the other edges that leave its node are its failure.
fn may_fail(edge: &Edge) -> bool {
    matches!(edge.op, Op::Allocate { .. } | Op::Sync(Sync::Spawn { .. })) && !starts_pool(edge)
}

fn halt(mut path: Path) -> Vec<Path> {
    path.push(Action::Data(Op::Halt));
    path.end = Some(NOWHERE);
    vec![path]
}

impl<'p> Expander<'_, 'p> {
    pub fn successors(&mut self, start: &Path) -> Result<Vec<Path>, Undecided> {
        let function = self.frames[start.point.frame].function;
        let edges = function.outgoing(start.point.node);
        let any = |test: fn(&Edge) -> bool| function.edges[edges.clone()].iter().any(test);
        let (pool, succeeds) = (
            any(starts_pool) && !start.point.launched,
            any(may_fail) && !self.shared.options.failures,
        );
        let mut paths = Vec::new();
        for index in edges {
            let edge = &function.edges[index];
            if starts_pool(edge) != pool || (succeeds && !may_fail(edge)) {
                continue;
            }
            let mut path = start.clone();
            if edge.location.line != 0 {
                path.location = edge.location;
            }
            let transfers = matches!(edge.op, Op::Call { .. } | Op::Return(_));
            for mut path in self.take(path, edge, index)? {
                if path.end.is_none() && !transfers {
                    self.advance(&mut path, edge.to);
                    path.point.launched = pool;
                }
                if path.actions.is_empty() {
                    path.push(Action::Data(Op::Skip));
                }
                paths.push(path);
            }
        }
        Ok(paths)
    }

    fn take(
        &mut self,
        mut path: Path,
        edge: &'p Edge,
        index: usize,
    ) -> Result<Vec<Path>, Undecided> {
        let unsupported =
            |what: &str| Err(Undecided::new(path.location, format!("there is no model of {what}")));
        match &edge.op {
            Op::Call { callee, arguments, .. } => {
                return self.call(path, index, *callee, arguments);
            }
            Op::Return(value) => self.leave(&mut path, value.unwrap_or(Value::Any)),
            Op::Sync(Sync::Exit { cancelled: true, .. }) | Op::Land(_) => return Ok(Vec::new()),
            Op::Sync(Sync::Exit { result, .. }) => {
                let cleans = |frame: usize| {
                    self.frames[frame]
                        .function
                        .edges
                        .iter()
                        .any(|it| matches!(it.op, Op::PushCleanup(_)))
                };
                if self.stack(path.point.frame).any(cleans) {
                    return unsupported(
                        "cleanup handlers or key destructors that run on `pthread_exit`",
                    );
                }
                self.exit(&mut path, *result);
            }
            Op::Sync(Sync::Cancel(_)) => return unsupported("`pthread_cancel`"),
            Op::LongJump(_) => return unsupported("`longjmp`"),
            Op::Unsupported(what) => return unsupported(what),
            Op::Sync(Sync::Spawn { thread, routine, arguments, .. }) => {
                return Ok(self.spawn(path, index, *thread, *routine, arguments));
            }
            Op::Sync(Sync::Join { result, thread }) => self.join(&mut path, *result, *thread),
            Op::Sync(sync) => return self.synchronise(path, sync),
            Op::Escape(_) | Op::PushCleanup(_) | Op::PopCleanup | Op::Skip => {}
            Op::Halt => return Ok(halt(path)),
            _ => return Ok(self.data(path, edge, index)),
        }
        Ok(vec![path])
    }

    pub fn assign(&mut self, path: &mut Path, to: Register, value: Value) {
        path.state.set(to, path.state.get(value).sized(self.thread.bits(to)));
        path.push(Action::Data(Op::copy(to, value)));
    }

    /// Goes on only where a pointer has one of the values that it may have.
    pub fn choose(&mut self, path: &mut Path, pointer: Value, value: Value) {
        if let Value::Register(register) = self.operand(path, pointer) {
            path.push(Action::Data(Op::Assume(Condition::equal(
                register,
                value,
                self.program.pointer_bits,
            ))));
            path.state.set(register, Known::of(value));
        }
    }

    /// A path for each function that a call or spawn may run.
    fn targets(
        &mut self,
        path: &Path,
        edge: usize,
        callee: Value,
    ) -> Vec<(Path, crate::InstanceId)> {
        let known = self.known(path, callee);
        let mut found = Vec::new();
        for instance in self
            .shared
            .system
            .pointers
            .callees(self.frames[path.point.frame].instance, edge)
            .to_vec()
        {
            let id = self.shared.system.pointers.instance(instance).function;
            let mut path = path.clone();
            if !matches!(known, Known::Function(only) if only != id) {
                if id != self.program.unknown_code {
                    self.choose(&mut path, callee, Value::Function(id));
                }
                found.push((path, instance));
            }
        }
        found
    }

    fn call(
        &mut self,
        path: Path,
        edge: usize,
        callee: Value,
        arguments: &[Value],
    ) -> Result<Vec<Path>, Undecided> {
        let (caller, mut paths) = (path.point.frame, Vec::new());
        for (mut path, instance) in self.targets(&path, edge, callee) {
            let id = self.shared.system.pointers.instance(instance).function;
            // Threads of their own run whatever unknown code calls back.
            if id == self.program.unknown_code {
                self.resume(&mut path, (caller, edge), Value::Foreign);
                paths.push(path);
                continue;
            } else if self.stack(caller).any(|frame| self.frames[frame].id == id) {
                return Err(Undecided::new(
                    path.location,
                    format!("the call of `{}` is recursive", self.program[id].name),
                ));
            } else if self.stack(caller).count() > MAX_CALL_DEPTH {
                return Err(Undecided::new(
                    path.location,
                    format!("calls nest over {MAX_CALL_DEPTH} deep"),
                ));
            }
            let frame = self.frame(instance, Some((caller, edge)), path.location);
            for (position, &parameter) in self.program[id].parameters.iter().enumerate() {
                let value =
                    self.operand(&path, arguments.get(position).copied().unwrap_or(Value::Any));
                self.assign(&mut path, self.frames[frame].register(parameter), value);
            }
            path.point.frame = frame;
            self.advance(&mut path, Function::ENTRY);
            paths.push(path);
        }
        Ok(if paths.is_empty() { halt(path) } else { paths })
    }

    fn leave(&mut self, path: &mut Path, value: Value) {
        let frame = path.point.frame;
        let Some(call) = self.frames[frame].caller else { return self.exit(path, value) };
        let value = self.operand(path, value);
        path.point.trips.retain(|trip| trip.frame != frame);
        self.resume(path, call, value);
    }

    fn resume(&mut self, path: &mut Path, (caller, edge): (usize, usize), result: Value) {
        let edge = &self.frames[caller].function.edges[edge];
        if let Some(to) = edge.op.results().next() {
            self.assign(path, self.frames[caller].register(to), result);
        }
        path.point.frame = caller;
        self.advance(path, edge.to);
    }

    fn exit(&mut self, path: &mut Path, result: Value) {
        let result = self.operand(path, result);
        self.assign(path, self.thread.result, result);
        path.end = Some(EXIT);
    }

    fn spawn(
        &mut self,
        path: Path,
        edge: usize,
        handle: Option<Register>,
        routine: Value,
        arguments: &[Value],
    ) -> Vec<Path> {
        let frame = &self.frames[path.point.frame];
        let (pool, origin) =
            (starts_pool(&frame.function.edges[edge]), Object::Thread(frame.instance, edge));
        let handle = handle.map(|register| frame.register(register));
        let fresh = self.shared.sites;
        let site =
            *self.sites.entry((path.point.frame, edge, path.point.trips.clone())).or_insert(fresh);
        self.shared.sites += 1;
        if !pool {
            self.unroll_around(&path, THREAD_TRIPS);
        }
        let mut paths = Vec::new();
        for (mut path, instance) in self.targets(&path, edge, routine) {
            let arguments: Vec<Value> =
                arguments.iter().map(|&value| self.operand(&path, value)).collect();
            let mut state = State { memory: path.state.memory.clone(), ..State::default() };
            for (position, &argument) in arguments.iter().enumerate() {
                state.set(Register::new(position), path.state.get(argument));
            }
            path.push(Action::Spawn { start: 0, handle, arguments });
            path.note(Note::Spawn(Box::new(Spawn { site, origin, pool, instance, state })));
            handle.into_iter().for_each(|handle| path.state.set(handle, Known::Handle(site)));
            path.state.alone = false;
            paths.push(path);
        }
        if paths.is_empty() { vec![path] } else { paths }
    }

    fn join(&mut self, path: &mut Path, result: Option<Register>, thread: Value) {
        self.unroll_around(path, THREAD_TRIPS);
        let handle = self.operand(path, thread);
        let frame = &self.frames[path.point.frame];
        let result = result.map(|register| frame.register(register));
        path.push(Action::Join { starts: Vec::new(), certain: false, handle, result });
        path.note(match path.state.get(handle) {
            Known::Handle(site) => Note::JoinSite(site),
            _ => Note::JoinAny(self.shared.system.pointers.targets(frame.instance, thread)),
        });
        result.into_iter().for_each(|result| path.state.set(result, Known::Unknown));
    }

    fn data(&mut self, mut path: Path, edge: &Edge, index: usize) -> Vec<Path> {
        let mut op =
            self.comparison_tested(&path, edge).map_or_else(|| edge.op.clone(), Op::Assume);
        op.operands_mut().into_iter().for_each(|value| *value = self.operand(&path, *value));
        op.results_mut()
            .into_iter()
            .for_each(|to| *to = self.frames[path.point.frame].register(*to));
        let address = if let Op::Load { address, .. } = op { Some(address) } else { op.written() };
        if address.and_then(Value::int).is_some_and(|address| address < NULL_PAGE) {
            return halt(path);
        }
        let get = |value| path.state.get(value);
        match op {
            Op::Coordinate { to, name } if to == self.coordinate(name) => {}
            Op::Coordinate { to, name } => self.assign(&mut path, to, self.coordinate(name).into()),
            Op::Assume(condition) => match Known::decide(condition, get) {
                Some(false) => return Vec::new(),
                Some(true) => self.count_branch(&mut path),
                None => {
                    if let Some((register, value)) = Known::refine(condition, get) {
                        path.state.set(register, value);
                    }
                    path.push(Action::Data(op));
                }
            },
            Op::Assign { to, value: Expr::Value(Value::Any) } => {
                self.library_result(&mut path, edge, to)
            }
            Op::Assign { to, ref value } => {
                path.state.set(to, Known::evaluate(value, self.thread.bits(to), get));
                path.push(Action::Data(op));
            }
            Op::Fail(_) => {
                path.push(Action::Data(op));
                path.end = Some(NOWHERE);
            }
            _ => {
                path.push(Action::Data(op.clone()));
                self.access(&mut path, &edge.op, &op, index);
            }
        }
        vec![path]
    }

    /// The comparison that an edge tests, if the edge before left its result in a register.
    fn comparison_tested(&self, path: &Path, edge: &Edge) -> Option<Condition> {
        let frame = &self.frames[path.point.frame];
        let (&Op::Assume(test), &[before]) =
            (&edge.op, &frame.outline.incoming[edge.from.index()][..])
        else {
            return None;
        };
        let Op::Assign { to, value: Expr::Compare(inner) } = frame.function.edges[before].op else {
            return None;
        };
        let tested = (test.left, test.right) == (to.into(), Value::Int(0))
            && ![inner.left, inner.right].contains(&to.into());
        match test.comparison {
            Comparison::NotEqual if tested => Some(inner),
            Comparison::Equal if tested => Some(inner.negated()),
            _ => None,
        }
    }

    /// The front end lets a library call return any number, which is more than some can.
    fn library_result(&mut self, path: &mut Path, edge: &Edge, to: Register) {
        let frame = &self.frames[path.point.frame];
        let call = match frame.outline.incoming[edge.from.index()][..] {
            [before] if frame.function.edges[before].location == edge.location => {
                &frame.function.edges[before].op
            }
            _ => &Op::Skip,
        };
        let name = if let Op::Library { name, .. } = call { name.as_str() } else { "" };
        let succeeds = matches!(
            call,
            Op::Sync(
                Sync::Join { .. }
                    | Sync::Detach(_)
                    | Sync::InitMutex { .. }
                    | Sync::InitSemaphore { .. }
            )
        ) || name.ends_with("_init")
            || name.ends_with("_destroy");
        self.assign(
            path,
            to,
            if succeeds && !self.shared.options.failures { Value::Int(0) } else { Value::Any },
        );
        if ["rand", "random", "lrand48"].contains(&name) {
            let (comparison, bits) = (Comparison::SignedAtMost, self.thread.bits(to));
            path.push(Action::Data(Op::Assume(Condition {
                comparison,
                left: Value::Int(0),
                right: to.into(),
                bits,
            })));
            path.state.set(to, Known::Between(0, i32::MAX.into()).sized(bits));
        }
    }
}
