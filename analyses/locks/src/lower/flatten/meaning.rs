//! The steps that each instruction stands for.

use warplab_models::program::{Access, Barrier, Guard, Op, Operand, Qualifiers};
use warplab_ptx as ptx;
use warplab_ptx::{BarrierOp, Comparison, Emitted, Meaning, Name, ScalarOp, Space, Type};

use super::{Binding, Flattener, Input, Lowered, Scope};
use crate::client::SKIPPED_FUNCTION;
use crate::launch::{WARP, demangled};
use crate::lower::memory::{GLOBAL, SHARED, WINDOW_BITS};
use crate::lower::{Line, Source, Step, Stop, ZERO, compute, unmodelled};

const MAX_CALL_DEPTH: usize = 32;

impl Flattener<'_> {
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

    pub(super) fn meaning(&mut self, code: &Emitted) -> Lowered {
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
