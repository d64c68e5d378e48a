//! A kernel as one list of instructions over numbered registers, with its calls inlined.

mod meaning;

use std::collections::HashMap;

use warplab_models::program::{Access, Guard, Op, Operand, Qualifiers};
use warplab_ptx as ptx;
use warplab_ptx::{Emitted, Kernel, Module, Name, Space, Statement, Type};

use super::{Layout, Line, Origin, Step, unmodelled};
use crate::launch::{Seat, demangled};
use crate::place::{Files, Frame};

const MAX_LINES: usize = 100_000;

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
}
