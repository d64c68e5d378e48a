//! What each edge says about pointers.

mod attempts;
mod calls;
mod copies;

use rustc_hash::{FxHashMap, FxHashSet};

use super::solver::{COMPUTED, Extent, Set, Solver, Work};
use super::span::{FAR, clamped};
use super::{
    Focus, Instance, InstanceId, Object, PointsTo, Span, Target, constant_target, stepped,
};
use crate::{
    BinaryOp, Expr, FunctionId, Index, Op, Program, Register, Shape, Storage, Sync, UpdateOp,
    Value, signed,
};
pub use attempts::solve;
use copies::Block;

#[derive(Clone, Copy)]
enum Rule {
    Load {
        to: Set,
        bytes: i64,
    },
    Store {
        from: Set,
        bytes: i64,
    },
    Offset {
        to: Set,
        bytes: i64,
        index: Option<Index>,
    },
    /// Integer arithmetic, whose result may point into any object that such arithmetic has seen.
    Compute {
        to: Set,
    },
    CopyFrom {
        block: usize,
    },
    CopyTo {
        block: usize,
    },
    Call {
        instance: InstanceId,
        edge: usize,
    },
    Escape,
}

struct Analysis<'a> {
    program: &'a Program,
    focus: &'a Focus,
    solver: Solver<'a>,
    rules: Vec<Rule>,
    blocks: Vec<Block>,
    instances: Vec<Instance>,
    shared: FxHashMap<FunctionId, InstanceId>,
    callees: FxHashMap<(InstanceId, usize), Vec<InstanceId>>,
    clone_budget: usize,
    max_extra_clones: usize,
    /// How many wrappers each call has cloned beyond the limits.
    extra_clones: FxHashMap<(FunctionId, usize), usize>,
    constants: FxHashMap<Target, Set>,
    /// Each rule with the targets that it made.
    made: FxHashSet<(usize, u32)>,
    escaped: FxHashSet<Object>,
    callbacks: Vec<InstanceId>,
    escaping: Set,
    exposed: Set,
    thread_results: Set,
    empty: Set,
}

impl Analysis<'_> {
    /// Says whether it reached the fixed point.
    fn run(&mut self, max_effort: usize) -> bool {
        self.instantiate(self.program.start, None);
        self.rule(self.escaping, Rule::Escape);
        for (index, variable) in self.program.variables.iter().enumerate() {
            let object = Object::Variable(crate::VariableId::new(index), None);
            if variable.storage == Storage::External {
                self.solver.add(self.escaping, Target { object, span: Span::at(0) });
            }
            for &(offset, bits, value) in &variable.initial {
                if let Some(target) = constant_target(self.program, PointsTo::START, value) {
                    let cell =
                        self.solver.cell(object, (Span::at(clamped(offset)), bytes_of(bits)));
                    self.solver.add(cell, target);
                }
            }
        }
        let mut visited = 0;
        while self.solver.effort < max_effort {
            while visited < self.instances.len() {
                self.visit(InstanceId::new(visited));
                visited += 1;
            }
            match self.solver.next_work() {
                Some(Work::Member { rule, target }) => self.apply(rule, target),
                Some(Work::Cell { rule: block, block: (start, length), cell, set }) => {
                    let part = self.part(block, cell.0.relative(cell.1, start, length));
                    self.solver.include(set, part);
                }
                None => return true,
            }
        }
        false
    }

    fn register(&self, instance: InstanceId, register: Register) -> Set {
        self.instances[instance.index()].first_set + register.index()
    }

    fn result(&self, instance: InstanceId) -> Set {
        let Instance { function, first_set, .. } = self.instances[instance.index()];
        first_set + self.program[function].registers.len()
    }

    fn set(&mut self, instance: InstanceId, value: Value) -> Set {
        if let Value::Register(register) = value {
            return self.register(instance, register);
        }
        let Some(target) = constant_target(self.program, instance, value) else {
            return self.empty;
        };
        *self.constants.entry(target).or_insert_with(|| {
            let set = self.solver.sets(1);
            self.solver.add(set, target);
            set
        })
    }

    fn flow(&mut self, instance: InstanceId, value: Value, to: Set) {
        match value {
            Value::Register(register) => self.solver.include(self.register(instance, register), to),
            _ => constant_target(self.program, instance, value)
                .into_iter()
                .for_each(|target| self.solver.add(to, target)),
        }
    }

    fn rule(&mut self, set: Set, rule: Rule) {
        if set != self.empty {
            self.rules.push(rule);
            self.solver.watch(set, self.rules.len() - 1);
        }
    }

    fn on(&mut self, instance: InstanceId, value: Value, rule: Rule) {
        let set = self.set(instance, value);
        self.rule(set, rule);
    }

    fn store(&mut self, instance: InstanceId, address: Value, value: Value, bytes: i64) {
        let from = self.set(instance, value);
        if from != self.empty {
            self.on(instance, address, Rule::Store { from, bytes });
        }
    }

    fn visit(&mut self, id: InstanceId) {
        let function_id = self.instances[id.index()].function;
        let (function, kept) = (&self.program[function_id], &self.focus.edges[function_id.index()]);
        for (index, edge) in function.edges.iter().enumerate().filter(|&(index, _)| kept[index]) {
            let first = edge.op.results().next();
            let to = first.map_or(self.empty, |register| self.register(id, register));
            let bytes = first.map_or(0, |register| bytes_of(function.bits(register)));
            match edge.op {
                Op::Assign { to, .. } if function.registers[to.index()].distance => {}
                Op::Assign { ref value, .. } => self.assign(id, to, value, bytes),
                // A part of a pointer is no pointer until arithmetic puts the parts together.
                Op::Load { address, .. } if bytes < bytes_of(self.program.pointer_bits) => {
                    let parts = self.solver.sets(1);
                    self.on(id, address, Rule::Load { to: parts, bytes });
                    self.rule(parts, Rule::Compute { to });
                }
                Op::Load { address, .. } => self.on(id, address, Rule::Load { to, bytes }),
                Op::Store { address, value, bits, .. } => {
                    self.store(id, address, value, bytes_of(bits))
                }
                Op::CompareExchange { address, new: value, .. }
                | Op::Update { address, value, op: UpdateOp::Exchange, .. } => {
                    self.on(id, address, Rule::Load { to, bytes });
                    self.store(id, address, value, bytes);
                }
                Op::Update { address, value, .. } => {
                    let from = self.solver.sets(1);
                    self.on(id, address, Rule::Load { to, bytes });
                    self.rule(to, Rule::Compute { to: from });
                    self.on(id, value, Rule::Compute { to: from });
                    self.on(id, address, Rule::Store { from, bytes });
                }
                Op::Copy { to, from, bytes } => {
                    let block = self.add_block(bytes);
                    self.on(id, from, Rule::CopyFrom { block });
                    self.on(id, to, Rule::CopyTo { block });
                }
                Op::Fill { to, byte: Value::Foreign, .. } => {
                    self.store(id, to, Value::Foreign, FAR)
                }
                Op::Allocate { .. } => {
                    self.solver
                        .add(to, Target { object: Object::Heap(id, index), span: Span::at(0) });
                }
                Op::Call { .. } if function_id == self.program.unknown_code => {}
                Op::Call { callee, .. } => {
                    self.on(id, callee, Rule::Call { instance: id, edge: index })
                }
                Op::Sync(Sync::Spawn { thread, routine, .. }) => {
                    if thread.is_some() {
                        self.solver.add(
                            to,
                            Target { object: Object::Thread(id, index), span: Span::at(0) },
                        );
                    }
                    self.on(id, routine, Rule::Call { instance: id, edge: index });
                }
                Op::Sync(Sync::Join { result: Some(_), .. }) => {
                    self.solver.include(self.thread_results, to)
                }
                Op::Sync(Sync::Exit { result, .. }) => self.flow(id, result, self.thread_results),
                Op::Return(Some(value)) => self.flow(id, value, self.result(id)),
                Op::Escape(value) => self.flow(id, value, self.escaping),
                _ => {}
            }
        }
    }

    fn assign(&mut self, id: InstanceId, to: Set, value: &Expr, bytes: i64) {
        match *value {
            Expr::Compare(_) => {}
            Expr::Offset { base: Value::Int(_), index: Some(index), .. } => {
                self.on(id, index.value, Rule::Compute { to });
            }
            Expr::Offset { base, bytes, index } => {
                self.on(id, base, Rule::Offset { to, bytes, index })
            }
            Expr::Binary {
                op: op @ (BinaryOp::Add | BinaryOp::Sub),
                left,
                right: Value::Int(step),
                ..
            } if bytes == bytes_of(self.program.pointer_bits) => {
                let step = signed(step, self.program.pointer_bits);
                let bytes = if op == BinaryOp::Add { step } else { step.wrapping_neg() };
                self.on(id, left, Rule::Offset { to, bytes, index: None });
            }
            Expr::Binary { left, right, .. } => {
                self.on(id, left, Rule::Compute { to });
                self.on(id, right, Rule::Compute { to });
            }
            _ => value.operands().into_iter().for_each(|operand| self.flow(id, operand, to)),
        }
    }

    fn apply(&mut self, rule: usize, id: u32) {
        let target = self.solver.targets[id as usize];
        let Target { object, span } = target;
        let foreign = object == Object::Foreign;
        match self.rules[rule] {
            Rule::Compute { to } | Rule::Offset { to, .. } if foreign => self.solver.add_id(to, id),
            _ if id == COMPUTED => {
                // A set of its own keeps the exposed objects out of the integers downstream.
                let resolved = self.solver.sets(1);
                self.solver.include(self.exposed, resolved);
                self.solver.watch(resolved, rule);
            }
            Rule::Compute { to } => {
                self.solver.add(self.exposed, Target { object, span: whole(object) });
                self.solver.add_id(to, COMPUTED);
            }
            Rule::Offset { to, bytes, index } => {
                let span = self.moved(rule, id, bytes, index);
                let moved = self.solver.id(Target { object, span });
                self.made.insert((rule, moved));
                self.solver.add_id(to, moved);
            }
            Rule::Load { to, .. } if foreign => self.solver.add(to, Target::FOREIGN),
            Rule::Load { to, bytes } => {
                let view = self.solver.view(object, (span, bytes));
                self.solver.include(view, to);
            }
            Rule::Store { from, bytes } => self.write(target, (Span::at(0), bytes), from),
            Rule::CopyFrom { block } => self.copy_from(block, target),
            Rule::CopyTo { block } => self.copy_to(block, target),
            Rule::Call { instance, edge } => self.call(instance, edge, object),
            Rule::Escape => self.escape(object),
        }
    }

    /// The span of a pointer after an offset. A step in a loop reaches the whole array.
    fn moved(&self, rule: usize, id: u32, bytes: i64, index: Option<Index>) -> Span {
        let target @ Target { object, span } = self.solver.targets[id as usize];
        if matches!(object, Object::Function(_) | Object::Thread(..)) {
            return span;
        }
        let Some(index) = index else { return span.plus(Span::at(bytes)) };
        let scale = clamped(index.scale);
        let constant = Index { length: None, ..index }.constant_bytes();
        let looping = self.made.contains(&(rule, id));
        let span = match (constant.map(|step| Span::at(step).first), index.length) {
            (Some(step), _) if scale == 1 && self.leaves_buffer(target, step) => {
                stepped(self.program, target, 1)
            }
            // `container_of` steps back out of an array, in bytes.
            (Some(step), _) if step < -1 && scale == 1 && !looping => span.plus(Span::at(step)),
            (Some(step), _) if looping || step.checked_rem(span.stride) == Some(0) => {
                stepped(self.program, target, step.abs())
            }
            (Some(step), _) => span.plus(Span::at(step)),
            (None, Some(length)) => {
                let last = clamped(index.scale.saturating_mul(length - 1));
                span.plus(Span::within(0, last, 0, scale))
            }
            (None, None) => stepped(self.program, target, scale),
        };
        span.plus(Span::at(bytes))
    }

    /// Whether a step takes a pointer out of an array of bytes, other than back to the start of
    /// a struct around it. Such steps only seem to happen, as the order of statements is ignored.
    fn leaves_buffer(&self, target: Target, step: i64) -> bool {
        let Object::Variable(id, _) = target.object else { return false };
        let moved = Target { span: target.span.plus(Span::at(step)), ..target };
        let around = stepped(self.program, moved, 1);
        let buffer = stepped(self.program, target, 1);
        let to_container = around != buffer && around.last < FAR && around.contains(buffer);
        let is_byte = |shape| matches!(self.program[shape], Shape::Integer { bytes: 1, .. });
        ((step < 0 && !to_container) || moved.span.first > clamped(self.program[id].bytes))
            && self.program.part(id, target.span.first).1.is_some_and(is_byte)
    }

    fn write(&mut self, to: Target, (span, bytes): Extent, from: Set) {
        let cell = match to.object {
            Object::Foreign => self.escaping,
            Object::Function(_) | Object::Thread(..) => return,
            Object::Variable(id, _) if self.program[id].constant => return,
            object => self.solver.cell(object, (to.span.plus(span), bytes)),
        };
        self.solver.include(from, cell);
    }
}

fn bytes_of(bits: u32) -> i64 {
    bits.div_ceil(8).max(1).into()
}

fn whole(object: Object) -> Span {
    if matches!(object, Object::Function(_) | Object::Thread(..)) {
        Span::at(0)
    } else {
        Span::WHOLE
    }
}
