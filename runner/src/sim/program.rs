//! A kernel with its names resolved, ready to interpret.

use std::collections::HashMap;

use warplab_ptx::{
    Access, BarrierOp, Instruction, Kernel, Name, Op, Operand, Ordering, ScalarOp, Scope, Space,
    Special, Statement, Type,
};

use super::ordering::Effect;

#[derive(Clone, Copy, Debug)]
pub enum Value {
    Register(usize),
    Constant(i64),
    Special(Special),
}

#[derive(Clone, Debug)]
pub enum Action {
    Scalar { op: ScalarOp, ty: Type, to: usize, operands: [Value; 3] },
    Parameter { index: usize, ty: Type, to: usize },
    Access(MemoryAccess),
    Fence(Ordering, Scope),
    Branch(usize),
    Barrier(u8),
    Exit,
    Trap,
}

#[derive(Clone, Debug)]
pub struct MemoryAccess {
    pub effect: Effect,
    pub ty: Type,
    pub strength: Option<(Ordering, Scope)>,
    pub space: Option<Space>,
    pub base: Value,
    pub offset: i64,
    pub operands: [Value; 3],
    pub to: Option<usize>,
}

#[derive(Clone, Debug)]
pub struct Code {
    /// The predicate, and whether it is negated.
    pub guard: Option<(usize, bool)>,
    pub action: Action,
    /// The registers that it reads or writes. It waits while a load of any is under way.
    pub needs: Vec<usize>,
    /// Its source line.
    pub tag: u32,
    pub source: Instruction,
}

#[derive(Clone, Debug, Default)]
pub struct Program {
    pub code: Vec<Code>,
    pub registers: usize,
    pub shared_bytes: usize,
    pub parameters: Vec<Type>,
    pub max_threads: Option<u32>,
    pub cluster_size: u32,
}

#[derive(Clone, Copy)]
enum Meaning {
    Register(usize),
    Shared(usize),
    Parameter(usize),
    Label(usize),
}

struct Lowering {
    program: Program,
    /// The innermost block is last.
    scopes: Vec<HashMap<Name, Meaning>>,
    tag: u32,
}

fn length(statement: &Statement) -> usize {
    match statement {
        Statement::Instruction(_) => 1,
        Statement::Block(body) => body.iter().map(length).sum(),
        _ => 0,
    }
}

impl Program {
    pub fn new(kernel: &Kernel) -> Result<Program, String> {
        let program = Program {
            parameters: kernel.parameters.iter().map(|parameter| parameter.ty).collect(),
            max_threads: kernel.max_threads,
            cluster_size: kernel.cluster_size.unwrap_or(1),
            ..Program::default()
        };
        let parameters = kernel.parameters.iter().enumerate();
        let parameters = parameters.map(|(index, it)| (it.name.clone(), Meaning::Parameter(index)));
        let mut lowering = Lowering { program, scopes: vec![parameters.collect()], tag: 0 };
        lowering.block(&kernel.body)?;
        lowering.instruction(&Op::Exit.into())?;
        Ok(lowering.program)
    }
}

impl Lowering {
    fn declare(&mut self, name: Name, meaning: Meaning) {
        self.scopes.last_mut().map(|scope| scope.insert(name, meaning));
    }

    fn block(&mut self, body: &[Statement]) -> Result<(), String> {
        self.scopes.push(HashMap::new());
        let mut at = self.program.code.len();
        for statement in body {
            if let Statement::Label(label) = statement {
                self.declare(label.clone(), Meaning::Label(at));
            }
            at += length(statement);
        }
        for statement in body {
            match statement {
                Statement::Registers { name, count, .. } => {
                    for number in 0..count.unwrap_or(1) {
                        let name = count.map_or(name.clone(), |_| format!("{name}{number}").into());
                        self.declare(name, Meaning::Register(self.program.registers));
                        self.program.registers += 1;
                    }
                }
                Statement::Variable(variable) if variable.space == Space::Shared => {
                    let at =
                        self.program.shared_bytes.next_multiple_of(variable.alignment as usize);
                    self.declare(variable.name.clone(), Meaning::Shared(at));
                    self.program.shared_bytes = at + variable.bytes() as usize;
                }
                Statement::Instruction(code) => {
                    self.instruction(code).map_err(|cause| format!("`{code}`: {cause}"))?;
                }
                Statement::Position { line, .. } => self.tag = *line,
                Statement::Block(inner) => self.block(inner)?,
                _ => {}
            }
        }
        self.scopes.pop();
        Ok(())
    }

    fn meaning(&self, name: &Name) -> Result<Meaning, String> {
        let found = self.scopes.iter().rev().find_map(|scope| scope.get(name));
        found.copied().ok_or_else(|| format!("`{name}` is not declared"))
    }

    fn register(&self, name: &Name) -> Result<usize, String> {
        match self.meaning(name)? {
            Meaning::Register(index) => Ok(index),
            _ => Err(format!("`{name}` is not a register")),
        }
    }

    fn named(&self, name: &Name) -> Result<Value, String> {
        match self.meaning(name)? {
            Meaning::Shared(address) => Ok(Value::Constant(address as i64)),
            _ => self.register(name).map(Value::Register),
        }
    }

    fn operands(&self, op: &Op) -> Result<[Value; 3], String> {
        let mut values = [Value::Constant(0); 3];
        for (value, operand) in values.iter_mut().zip(op.operands()) {
            *value = match operand {
                Operand::Name(name) => self.named(name)?,
                Operand::Integer(constant) => Value::Constant(*constant),
                Operand::Special(special) => Value::Special(*special),
            };
        }
        Ok(values)
    }

    fn access(&self, op: &Op, access: &Access, effect: Effect) -> Result<Action, String> {
        let to = op.destination().map(|name| self.register(name)).transpose()?;
        let Access { ty, space, ref address, .. } = *access;
        match (self.meaning(&address.base)?, to, space) {
            (Meaning::Parameter(index), Some(to), Some(Space::Param)) if address.offset == 0 => {
                Ok(Action::Parameter { index, ty, to })
            }
            (_, _, None | Some(Space::Global | Space::Shared)) => {
                let (base, offset) = (self.named(&address.base)?, address.offset);
                let (strength, operands) = (op.strength(), self.operands(op)?);
                Ok(Action::Access(MemoryAccess {
                    effect,
                    ty,
                    strength,
                    space,
                    base,
                    offset,
                    operands,
                    to,
                }))
            }
            (_, _, Some(space)) => Err(format!("the simulator has no {space} memory")),
        }
    }

    fn instruction(&mut self, code: &Instruction) -> Result<(), String> {
        let action = match (&code.op, code.op.strength()) {
            (Op::Load { access, .. }, _) => self.access(&code.op, access, Effect::Load)?,
            (Op::Store { access, .. }, _) => self.access(&code.op, access, Effect::Store)?,
            (Op::Atomic { access, op, .. }, _) => {
                self.access(&code.op, access, Effect::Atomic(*op))?
            }
            (Op::Fence(_), Some((ordering, scope))) => Action::Fence(ordering, scope),
            (&Op::Scalar { op, ty, ref to, .. }, _) => Action::Scalar {
                op,
                ty,
                to: self.register(to)?,
                operands: self.operands(&code.op)?,
            },
            (Op::Branch { target }, _) => match self.meaning(target)? {
                Meaning::Label(at) => Action::Branch(at),
                _ => return Err(format!("`{target}` is not a label")),
            },
            (
                Op::Barrier {
                    op: BarrierOp::Sync,
                    id: Operand::Integer(id @ 0..16),
                    threads: None,
                },
                _,
            ) => Action::Barrier(*id as u8),
            (Op::Exit, _) => Action::Exit,
            (Op::Trap, _) => Action::Trap,
            _ => return Err("the simulator lacks this instruction".to_owned()),
        };
        let guard =
            code.guard.as_ref().map(|guard| Ok((self.register(&guard.predicate)?, guard.negated)));
        let guard = guard.transpose().map_err(|cause: String| cause)?;
        let names = code.names_read().chain(code.op.destination());
        let needs = names.filter_map(|name| self.register(name).ok()).collect();
        self.program.code.push(Code { guard, action, needs, tag: self.tag, source: code.clone() });
        Ok(())
    }
}
