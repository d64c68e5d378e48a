//! A kernel as one list of instructions over numbered registers, with its calls inlined.

use std::collections::HashMap;

use warplab_models::program::{Access, Barrier, Guard, Op, Operand, Qualifiers};
use warplab_ptx as ptx;
use warplab_ptx::{
    BarrierOp, Comparison, Emitted, Kernel, Meaning, Module, Name, ScalarOp, Space, Statement, Type,
};

use super::memory::{GLOBAL, SHARED, WINDOW_BITS};
use super::{Layout, Line, Origin, Source, Step, Stop, ZERO, compute, unmodelled};
use crate::client::SKIPPED_FUNCTION;
use crate::launch::{Seat, WARP, demangled};
use crate::place::{Files, Frame};

const MAX_LINES: usize = 100_000;
const MAX_CALL_DEPTH: usize = 32;

#[derive(Default)]
pub struct Flat {
    pub code: Vec<Line>,
    pub registers: usize,
    /// Registers that nothing writes, and whose values differ from thread to thread.
    pub inputs: HashMap<Input, usize>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Input {
    Special(Name),
    /// Of a variable, in its own state space.
    Address(usize),
}

#[derive(Clone, Copy)]
enum Binding {
    Register(usize),
    Variable(usize),
    Label(usize),
    /// The value of a parameter that the launch does not give.
    Missing(usize),
}

#[derive(Default)]
struct Scope {
    names: HashMap<Name, Binding>,
    /// `%r<5>`, whose members get their numbers when they are first used.
    families: Vec<(Name, u32)>,
}

/// One inlined call.
struct Activation {
    function: Name,
    scopes: Vec<Scope>,
    exit: usize,
    callers: Vec<Frame>,
    frames: Vec<Frame>,
    /// The frames that each position last stood for, which `inlined_at` refers to.
    inlined: HashMap<[u32; 3], Vec<Frame>>,
}

struct Flattener<'a> {
    module: &'a Module,
    files: &'a Files<'a>,
    layout: &'a mut Layout,
    origins: &'a mut Vec<Origin>,
    seat: &'a Seat,
    flat: Flat,
    /// Until the end, a jump names one of these.
    labels: Vec<usize>,
    calls: Vec<Activation>,
    guard: Option<Guard>,
}

/// `Err` is why an instruction is not modelled.
type Lowered<T = ()> = Result<T, String>;

/// `seat` is any thread of the launch. `layout` must begin with the module's variables.
pub fn flatten(
    (module, files): (&Module, &Files),
    kernel: &Kernel,
    arguments: &[Option<Vec<u8>>],
    seat: &Seat,
    layout: &mut Layout,
    origins: &mut Vec<Origin>,
) -> Result<Flat, String> {
    let (flat, labels, calls, guard) = Default::default();
    let mut flattener =
        Flattener { module, files, layout, origins, seat, flat, labels, calls, guard };
    flattener.origins.push(Origin::default());
    let mut scope = Scope::default();
    for (index, (parameter, bytes)) in kernel.parameters.iter().zip(arguments).enumerate() {
        let binding = match bytes {
            Some(bytes) => Binding::Variable(flattener.pass(parameter, bytes)?),
            None => Binding::Missing(index),
        };
        scope.names.insert(parameter.name.clone(), binding);
    }
    flattener.inline(kernel, scope)?;
    let Flattener { mut flat, labels, .. } = flattener;
    for line in &mut flat.code {
        if let Step::Do(Op::Jump(target)) = &mut line.step {
            *target = labels[*target];
        }
    }
    Ok(flat)
}

impl Flattener<'_> {
    fn push(&mut self, step: Step) {
        self.flat.code.push(Line { guard: self.guard, step, origin: self.origins.len() - 1 });
    }

    fn fresh(&mut self) -> usize {
        self.flat.registers += 1;
        self.flat.registers - 1
    }

    fn label(&mut self) -> usize {
        self.labels.push(0);
        self.labels.len() - 1
    }

    fn input(&mut self, input: Input) -> Operand {
        let fresh = self.fresh();
        Operand::Register(*self.flat.inputs.entry(input).or_insert(fresh))
    }

    fn current(&mut self) -> &mut Activation {
        let top = self.calls.len() - 1;
        &mut self.calls[top]
    }

    fn pass(&mut self, parameter: &ptx::Variable, bytes: &[u8]) -> Lowered<usize> {
        let variable = self.layout.add(parameter)?;
        let base = self.input(Input::Address(variable));
        for (offset, &byte) in (0..).zip(bytes) {
            let access = Access { base, offset, ty: Type::B8, qualifiers: Qualifiers::default() };
            self.push(Step::Do(Op::Store { access, value: Operand::Constant(byte.into()) }));
        }
        Ok(variable)
    }

    fn inline(&mut self, function: &Kernel, parameters: Scope) -> Lowered {
        let callers = self.calls.last().map(|call| [&call.frames[..], &call.callers].concat());
        let (exit, (frames, inlined)) = (self.label(), Default::default());
        let (name, scopes, callers) =
            (function.name.clone(), vec![parameters], callers.unwrap_or_default());
        self.calls.push(Activation { function: name, scopes, exit, callers, frames, inlined });
        let outcome = self.block(&function.body);
        self.labels[exit] = self.flat.code.len();
        self.calls.pop();
        outcome
    }

    fn block(&mut self, body: &[Statement]) -> Lowered {
        let mut scope = Scope::default();
        for statement in body {
            if let Statement::Label(name) = statement
                && scope.names.insert(name.clone(), Binding::Label(self.label())).is_some()
            {
                return Err(format!("the label `{name}` is defined twice"));
            }
        }
        self.current().scopes.push(scope);
        body.iter().try_for_each(|statement| self.statement(statement))?;
        self.current().scopes.pop();
        Ok(())
    }

    fn declare(&mut self, name: &Name, binding: Binding) {
        if let Some(scope) = self.current().scopes.last_mut() {
            scope.names.insert(name.clone(), binding);
        }
    }

    fn statement(&mut self, statement: &Statement) -> Lowered {
        match *statement {
            Statement::Registers { ref name, count: Some(count), .. } => {
                if let Some(scope) = self.current().scopes.last_mut() {
                    scope.families.push((name.clone(), count));
                }
            }
            Statement::Registers { ref name, count: None, .. } => {
                let register = self.fresh();
                self.declare(name, Binding::Register(register));
            }
            Statement::Variable(ref variable) => {
                // All calls of a function have the same shared variables.
                let owner = &self.current().function;
                let name = format!(
                    "{owner}::{}",
                    demangled(&variable.name).as_deref().unwrap_or(&variable.name)
                );
                let (index, is_static) = (
                    self.layout.find(&name),
                    !matches!(variable.space, Space::Local | Space::Param),
                );
                let index = match index {
                    Some(index) if is_static => index,
                    _ => {
                        self.layout.add(&ptx::Variable { name: name.into(), ..variable.clone() })?
                    }
                };
                self.declare(&variable.name, Binding::Variable(index));
            }
            Statement::Label(ref name) => {
                if let Some(Binding::Label(label)) = self.find(name) {
                    self.labels[label] = self.flat.code.len();
                }
            }
            Statement::Position { file, line, column, inlined_at } => {
                let call = self.current();
                let outer = inlined_at
                    .map(|at| call.inlined.get(&at).cloned().unwrap_or(vec![(at[0], at[1])]));
                if line > 0 || outer.is_some() {
                    call.frames = [vec![(file, line)], outer.unwrap_or_default()].concat();
                    call.inlined.insert([file, line, column], call.frames.clone());
                }
            }
            Statement::Signal(number) => {
                self.origins.push(Origin { marker: Some(number), ..Origin::default() });
                self.guard = None;
                self.push(Step::Marker);
            }
            Statement::Block(ref body) => self.block(body)?,
            Statement::Emitted(ref code) => self.emitted(code)?,
            Statement::Instruction(ref code) => return Err(format!("`{code}` has no position")),
        }
        Ok(())
    }

    fn emitted(&mut self, code: &Emitted) -> Lowered {
        let call = self.current();
        let frames = [&call.frames[..], &call.callers].concat();
        let (place, lines) =
            (self.files.place(&frames, code.offset), self.files.main_lines(&frames));
        self.origins.push(Origin {
            place: place.clone(),
            lines,
            mnemonic: code.mnemonic.clone(),
            ..Origin::default()
        });
        self.guard = None;
        if let Err(reason) = self.meaning(code) {
            self.push(unmodelled(reason));
        }
        for scope in &mut self.current().scopes {
            Emitted::SCRATCH.iter().for_each(|name| _ = scope.names.remove(*name));
        }
        if ["st", "atom", "red"].iter().any(|opcode| code.has(opcode)) && !code.has("param") {
            self.origins.push(Origin { place, ..Origin::default() });
            self.guard = None;
            self.push(Step::Marker);
        }
        match self.flat.code.len() {
            ..MAX_LINES => Ok(()),
            _ => Err(format!(
                "the kernel has over {MAX_LINES} instructions once its calls are inlined"
            )),
        }
    }

    fn find(&mut self, name: &Name) -> Option<Binding> {
        let fresh = self.flat.registers;
        for scope in self.current().scopes.iter_mut().rev() {
            if let Some(&binding) = scope.names.get(name) {
                return Some(binding);
            }
            let is_member = |(stem, count): &(Name, u32)| {
                name.strip_prefix(stem.as_str())
                    .and_then(|n| n.parse().ok())
                    .is_some_and(|n: u32| n < *count)
            };
            if scope.families.iter().any(is_member)
                || name == "_"
                || Emitted::SCRATCH.contains(&&**name)
            {
                scope.names.insert(name.clone(), Binding::Register(fresh));
                return Some(Binding::Register(self.fresh()));
            }
        }
        self.module
            .variables
            .iter()
            .position(|variable| variable.name == *name)
            .map(Binding::Variable)
    }

    fn register(&mut self, name: &Name) -> Lowered<usize> {
        match self.find(name) {
            Some(Binding::Register(register)) => Ok(register),
            _ => Err(format!("`{name}` is not a register")),
        }
    }

    fn unknown(&mut self, reason: String, source: Source) -> Operand {
        let to = self.fresh();
        self.push(Step::Unknown { to, reason, source });
        Operand::Register(to)
    }

    fn named(&mut self, name: &Name) -> Operand {
        match self.find(name) {
            Some(Binding::Register(register)) => Operand::Register(register),
            Some(Binding::Variable(index)) => match self.layout.variable(index) {
                variable if variable.is_extern && variable.space != Space::Shared => {
                    self.unknown(format!("`{name}` is defined in another file"), Source::Other)
                }
                _ => self.input(Input::Address(index)),
            },
            Some(Binding::Missing(index)) => {
                let reason = format!(
                    "the verdict depends on the kernel's argument {}; give it with --arg",
                    index + 1
                );
                self.unknown(reason, Source::Argument)
            }
            _ if self.seat.special(name).is_some() => self.input(Input::Special(name.clone())),
            _ => {
                let is_clock = name.starts_with("%clock") || name.starts_with("%globaltimer");
                self.unknown(
                    format!("the verdict depends on `{name}`, whose value is not modelled"),
                    if is_clock { Source::Clock } else { Source::Other },
                )
            }
        }
    }

    fn operand(&mut self, operand: &ptx::Operand) -> Operand {
        match operand {
            ptx::Operand::Name(name) => self.named(name),
            ptx::Operand::Integer(value) => Operand::Constant(*value),
            ptx::Operand::Special(special) => self.named(&special.to_string().into()),
        }
    }

    fn operands<const N: usize>(&mut self, operands: &[ptx::Operand]) -> [Operand; N] {
        std::array::from_fn(|index| {
            operands.get(index).map_or(ZERO, |operand| self.operand(operand))
        })
    }

    fn meaning(&mut self, code: &Emitted) -> Lowered {
        if let Some(guard) = &code.guard {
            self.guard =
                Some(Guard { register: self.register(&guard.predicate)?, negated: guard.negated });
        }
        match &code.meaning {
            Meaning::Ops(ops) => ops.iter().try_for_each(|op| self.op(code, op))?,
            Meaning::Call { function, results, arguments } => {
                self.call(function, results, arguments)?
            }
            Meaning::Results(names) => {
                let reason = format!(
                    "the verdict depends on `{}`, whose result is not modelled",
                    code.mnemonic
                );
                for name in names {
                    let to = self.register(name)?;
                    self.push(Step::Unknown { to, reason: reason.clone(), source: Source::Other });
                }
            }
            Meaning::WarpBarrier(mask) => {
                let mask = self.operand(mask);
                self.push(Step::WarpBarrier(mask));
            }
            Meaning::InSpace { space, to, address } => {
                let (to, address, window) =
                    (self.register(to)?, self.operand(address), self.fresh());
                let base = match space {
                    Space::Local => {
                        self.push(Step::IsLocal { to, address });
                        return Ok(());
                    }
                    Space::Shared => SHARED,
                    Space::Global => GLOBAL,
                    _ => return Err(format!("`{}` is not modelled", code.mnemonic)),
                };
                let (bits, base) =
                    (Operand::Constant(WINDOW_BITS), Operand::Constant(base >> WINDOW_BITS));
                self.push(compute(ScalarOp::Shr, Type::U64, window, address, bits));
                self.push(compute(
                    ScalarOp::Setp(Comparison::Eq),
                    Type::U64,
                    to,
                    Operand::Register(window),
                    base,
                ));
            }
            Meaning::Unknown if code.has("call") => {
                return Err("a call through a pointer is not modelled".to_owned());
            }
            Meaning::Unknown => return Err(format!("`{}` is not modelled", code.mnemonic)),
        }
        Ok(())
    }

    fn access(&mut self, access: &ptx::Access, op: &ptx::Op) -> Access {
        let is_shared = match self.find(&access.address.base) {
            Some(Binding::Variable(index)) => self.layout.variable(index).space == Space::Shared,
            _ => access.space == Some(Space::Shared),
        };
        if let Some(origin) = self.origins.last_mut() {
            origin.space = access.space;
        }
        let offset = access.address.offset.wrapping_add(if is_shared { SHARED } else { 0 });
        let (base, qualifiers) = (self.named(&access.address.base), Qualifiers::new(op.strength()));
        Access { base, offset, ty: access.ty, qualifiers }
    }

    fn op(&mut self, code: &Emitted, op: &ptx::Op) -> Lowered {
        let lowered = match *op {
            ptx::Op::Load { ref access, ref to }
                if matches!(self.find(&access.address.base), Some(Binding::Missing(_))) =>
            {
                let (to, value) = (self.register(to)?, self.named(&access.address.base));
                Op::Compute { op: ScalarOp::Mov, ty: access.ty, to, operands: [value, ZERO, ZERO] }
            }
            ptx::Op::Load { ref access, ref to } => {
                Op::Load { access: self.access(access, op), to: self.register(to)? }
            }
            ptx::Op::Store { ref access, ref value } => {
                Op::Store { access: self.access(access, op), value: self.operand(value) }
            }
            ptx::Op::Atomic { ref access, op: atomic, ref to, ref operands } => Op::Atomic {
                access: self.access(access, op),
                op: atomic,
                to: to.as_ref().map(|to| self.register(to)).transpose()?,
                operands: self.operands(operands),
            },
            ptx::Op::Fence(_) if op.strength().is_some() => {
                Op::Fence(Qualifiers::new(op.strength()))
            }
            ptx::Op::Scalar { op, ty, ref to, ref operands } => {
                let (to, [a, b, c]) = (self.register(to)?, self.operands(operands));
                let (op, b) = match op {
                    ScalarOp::ToGeneric(Space::Shared) => {
                        (ScalarOp::Add, Operand::Constant(SHARED))
                    }
                    ScalarOp::FromGeneric(Space::Shared) => {
                        (ScalarOp::Sub, Operand::Constant(SHARED))
                    }
                    _ => (op, b),
                };
                Op::Compute { op, ty, to, operands: [a, b, c] }
            }
            ptx::Op::Branch { ref target } => match self.find(target) {
                Some(Binding::Label(label)) => Op::Jump(label),
                _ => return Err(format!("`{target}` is not a label")),
            },
            ptx::Op::Barrier { op: BarrierOp::Sync, ref id, ref threads } => {
                let everyone =
                    ptx::Operand::Integer(self.seat.block.count().next_multiple_of(WARP).into());
                if threads.as_ref().is_some_and(|threads| *threads != everyone) {
                    return Err("a barrier for part of a CTA is not modelled".to_owned());
                }
                Op::Barrier(Barrier {
                    op: BarrierOp::Sync,
                    instance: None,
                    id: self.operand(id),
                    quorum: None,
                })
            }
            ptx::Op::Exit if code.has("ret") => Op::Jump(self.current().exit),
            ptx::Op::Exit => Op::Jump(self.calls[0].exit),
            ptx::Op::Trap => {
                self.push(Step::Stop(Stop::Trap));
                return Ok(());
            }
            ptx::Op::Fence(_) | ptx::Op::Barrier { .. } => {
                return Err(format!("`{}` is not modelled", code.mnemonic));
            }
        };
        self.push(Step::Do(lowered));
        Ok(())
    }

    fn call(&mut self, name: &Name, results: &[Name], arguments: &[Name]) -> Lowered {
        let shown = demangled(name).unwrap_or_else(|| name.to_string());
        let Some(function) = self.module.functions.iter().find(|function| function.name == *name)
        else {
            match (name.as_str(), results) {
                ("__assertfail", _) => self.push(Step::Stop(Stop::Assertion)),
                (SKIPPED_FUNCTION, _) => self.push(Step::Stop(Stop::Skipped)),
                ("vprintf", [result]) => {
                    let reason = "the result of `printf` is not modelled".to_owned();
                    let (base, value) = (self.named(result), self.unknown(reason, Source::Other));
                    let access = Access {
                        base,
                        offset: 0,
                        ty: Type::B32,
                        qualifiers: Qualifiers::default(),
                    };
                    self.push(Step::Do(Op::Store { access, value }));
                }
                _ => return Err(format!("`{shown}` is not defined in this file")),
            }
            return Ok(());
        };
        if self.calls.iter().any(|call| call.function == *name) || self.calls.len() > MAX_CALL_DEPTH
        {
            return Err(format!("`{shown}` is recursive, or called over {MAX_CALL_DEPTH} deep"));
        }
        if (results.len(), arguments.len()) != (function.results.len(), function.parameters.len()) {
            return Err(format!("this call does not match `{shown}`"));
        }
        let mut scope = Scope::default();
        for (formal, actual) in
            function.results.iter().chain(&function.parameters).zip(results.iter().chain(arguments))
        {
            let Some(binding @ Binding::Variable(_)) = self.find(actual) else {
                return Err(format!("`{actual}` is not a parameter variable"));
            };
            scope.names.insert(formal.name.clone(), binding);
        }
        let after = self.label();
        if let Some(guard) = &mut self.guard {
            guard.negated ^= true;
            self.push(Step::Do(Op::Jump(after)));
        }
        let (start, outcome) = (self.flat.code.len(), self.inline(function, scope));
        self.guard = None;
        if let Err(reason) = outcome {
            self.push(Step::Nothing);
            self.flat.code[start] =
                Line { guard: None, step: unmodelled(reason), ..self.flat.code[start] };
        }
        self.labels[after] = self.flat.code.len();
        Ok(())
    }
}
