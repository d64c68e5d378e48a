//! Calls: of the program's functions, of named locks, of intrinsics and of inline assembly.

use warplab_ptx::suggest;

use super::Linker;
use super::body::{Body, Operand};
use super::builder::Builder;
use crate::ir::{Cursor, Parsed, Token, Type, unescape};
use crate::{Error, Expr, LockKind, Op, Options, Register, Storage, Sync, UpdateOp, Value};

/// A call of a function that has no body in the sources.
pub struct Call<'c> {
    pub name: &'c str,
    pub arguments: Vec<Value>,
    pub result: Option<Register>,
}

impl Call<'_> {
    /// A call that lacks the argument, as one without a prototype can, passes anything.
    pub fn argument(&self, position: usize) -> Value {
        self.arguments.get(position).copied().unwrap_or(Value::Foreign)
    }
}

#[derive(Clone, Copy)]
pub struct NamedLock {
    acquires: bool,
    /// Which argument is the lock.
    argument: usize,
    /// Which of the `--lock-function` or `--unlock-function` options it was.
    pair: usize,
}

const COORDINATES: &str = "tid.x tid.y tid.z ntid.x ntid.y ntid.z ctaid.x ctaid.y ctaid.z \
                           nctaid.x nctaid.y nctaid.z laneid warpsize";

impl Linker {
    pub(super) fn name_locks(&mut self, options: &Options) -> Result<(), Error> {
        if options.lock_functions.is_empty() != options.unlock_functions.is_empty() {
            return Err(Error::Usage("give both --lock-function and --unlock-function".to_owned()));
        }
        for (acquires, names) in
            [(true, &options.lock_functions), (false, &options.unlock_functions)]
        {
            for (pair, given) in names.iter().enumerate() {
                let (name, position) = given.split_once(':').unwrap_or((given, "1"));
                let argument = position.parse::<usize>().ok().and_then(|at| at.checked_sub(1));
                let argument = argument.ok_or_else(|| {
                    Error::Usage(format!("in `{given}`, arguments are numbered from 1"))
                })?;
                for id in self.functions_named(name)? {
                    self.named_locks.insert(id, NamedLock { acquires, argument, pair });
                }
            }
        }
        Ok(())
    }

    pub(super) fn functions_named(&self, name: &str) -> Result<Vec<crate::FunctionId>, Error> {
        let program = &self.program;
        let found: Vec<_> = program.function_ids().filter(|&id| program[id].name == name).collect();
        if found.is_empty() {
            let hint = suggest(name, program.functions.iter().map(|function| &function.name));
            return Err(Error::Usage(format!("the sources use no function `{name}`{hint}")));
        }
        Ok(found)
    }

    /// Replaces the bodies of the named functions, which also covers calls through pointers.
    pub(super) fn model_named_locks(&mut self) {
        let mut named: Vec<_> = self.named_locks.clone().into_iter().collect();
        named.sort_by_key(|&(id, _)| id);
        for (id, NamedLock { acquires, argument, pair }) in named {
            let count = self.program[id].parameters.len();
            self.undefined.remove(&id);
            let mut out = Builder::new(self, id);
            out.function.parameters = (0..count).map(|_| out.pointer()).collect();
            let lock = match out.function.parameters.get(argument) {
                Some(&parameter) => parameter.into(),
                None if count > 0 => Value::Foreign,
                None => out.linker.hidden(&format!("named lock {}", pair + 1), Storage::Global),
            };
            out.emit(if acquires { Op::acquire } else { Op::release }(lock, LockKind::Plain));
            out.leave(Some(Value::Foreign));
            out.assume("The named lock and unlock functions always succeed, and do nothing else.");
            out.finish();
        }
    }
}

impl<'a> Body<'_, '_, 'a> {
    pub fn call(&mut self, cursor: &mut Cursor<'a>, name: Option<&'a str>) -> Parsed<'a, ()> {
        let types = &self.scope.module.types;
        let returned = types.after_flags(cursor)?;
        let used = name.filter(|name| self.used.contains(name));
        let result = used.map(|_| self.result(name, types.bits(&returned)));
        if cursor.eat_word("asm") {
            return self.assembly(cursor, result);
        }
        let callee = match cursor.peek() {
            Token::Global(symbol) if symbol.starts_with("llvm.dbg.") => {
                if symbol == "llvm.dbg.declare" {
                    self.describe(*cursor);
                }
                return Ok(());
            }
            Token::Global(symbol) if self.scope.symbols.contains_key(symbol) => {
                cursor.advance();
                self.scope.symbols[symbol]
            }
            _ => self.value(cursor, &Type::Pointer)?,
        };
        let operands = self.arguments(cursor)?;
        let mut arguments: Vec<Value> = operands.iter().map(|operand| operand.value).collect();
        if let Value::Function(id) = callee
            && !self.out.linker.named_locks.contains_key(&id)
            && let Some(symbol) = self.out.linker.undefined.get(&id).cloned()
        {
            let call = Call { name: &symbol, arguments, result };
            if self.out.intrinsic(&call) || self.out.library(&call) {
                return Ok(());
            }
            arguments = call.arguments;
        }
        // `va_arg` reads a struct where it lies among the arguments, so its contents go there too.
        for operand in &operands {
            if let Some(bytes) = operand.by_value.and_then(|bytes| u32::try_from(bytes * 8).ok()) {
                arguments.push(self.out.load(operand.value, bytes));
            }
        }
        self.out.emit(Op::Call { to: result, callee, arguments });
        Ok(())
    }

    fn arguments(&mut self, cursor: &mut Cursor<'a>) -> Parsed<'a, Vec<Operand>> {
        cursor.expect('(')?;
        cursor.list(')', |cursor| {
            if cursor.peek() != Token::Word("metadata") {
                return self.operand(cursor);
            }
            while !matches!(cursor.peek(), Token::Mark(',' | ')') | Token::End) {
                cursor.skip();
            }
            Ok(Operand { value: Value::Any, of: Type::Void, bits: 0, by_value: None })
        })
    }

    fn assembly(&mut self, cursor: &mut Cursor<'a>, result: Option<Register>) -> Parsed<'a, ()> {
        while cursor.word().is_ok() {}
        let (Token::Text(code), _, Token::Text(constraints)) =
            (cursor.advance(), cursor.advance(), cursor.advance())
        else {
            return cursor.expected("assembly code and its constraints");
        };
        let operands = self.arguments(cursor)?;
        let code = String::from_utf8_lossy(&unescape(code)).into_owned();
        let inputs: Vec<Value> = operands.iter().map(|operand| operand.value).collect();
        self.out.assembly(&code, constraints, result, &inputs);
        Ok(())
    }
}

impl Builder<'_> {
    /// Lowers a call of `llvm.*`, and says whether it was one.
    fn intrinsic(&mut self, call: &Call) -> bool {
        let Some(name) = call.name.strip_prefix("llvm.") else { return false };
        let [first, second, third] = [0, 1, 2].map(|position| call.argument(position));
        let family = name.split('.').next().unwrap_or_default();
        let special = name.strip_prefix("nvvm.read.ptx.sreg.");
        match (family, COORDINATES.split(' ').find(|&known| Some(known) == special), call.result) {
            (_, Some(name), Some(to)) => self.emit(Op::Coordinate { to, name }),
            ("memcpy" | "memmove", ..) => {
                self.emit(Op::Copy { to: first, from: second, bytes: third })
            }
            ("memset", ..) => self.emit(Op::Fill { to: first, byte: second, bytes: third }),
            ("va_copy", ..) => self.emit(Op::Copy { to: first, from: second, bytes: Value::Any }),
            ("va_start", ..) => {
                let area =
                    self.function.variadic.map_or(Value::Foreign, |id| Value::Address(id, 0));
                let word = u64::from(self.pointer_bits() / 8);
                let (field, argument) = (self.any_element(first, word), self.any_element(area, 1));
                self.emit(Op::Fill { to: first, byte: Value::Any, bytes: Value::Any });
                self.store_pointer(field, argument);
            }
            ("trap" | "debugtrap" | "ubsantrap", ..) => self.stop(Op::Halt),
            ("expect" | "threadlocal" | "launder" | "strip" | "annotation" | "ptr", ..) => {
                self.set(call.result, first);
            }
            ("nvvm", ..) if name.starts_with("nvvm.atomic.load.") => {
                let old = call.result.unwrap_or_else(|| self.register(32));
                self.emit(Op::Update { old, address: first, op: UpdateOp::Other, value: second });
            }
            ("nvvm", ..) if name.starts_with("nvvm.membar") => self.emit(Sync::Fence),
            ("nvvm", ..) if name.starts_with("nvvm.bar") && !name.contains(".warp") => {
                self.block_barrier();
                self.set(call.result, Value::Any);
            }
            _ if ["eh.", "masked.", "coro.", "ptrmask", "load.", "nvvm.atomic", "nvvm.ld"]
                .iter()
                .any(|prefix| name.starts_with(prefix)) =>
            {
                self.stop(Op::Unsupported(format!("the intrinsic `{}`", call.name)));
            }
            (.., Some(to)) => {
                self.emit(Op::Assign { to, value: Expr::Opaque(call.arguments.clone()) })
            }
            _ => {}
        }
        true
    }

    /// Writes the body of a function that is only declared.
    pub fn model_undefined(&mut self, name: &str) {
        let arguments: Vec<Value> = self.function.parameters.iter().map(|&p| p.into()).collect();
        let result = self.pointer();
        let call = Call { name, arguments, result: Some(result) };
        let (assertions, assumptions) =
            (self.linker.program.assertions.len(), self.linker.assumptions.clone());
        if self.library(&call) {
            self.linker.undefined.remove(&self.id);
        } else {
            let rest = self.function.variadic.map(|area| Value::Address(area, 0));
            call.arguments
                .iter()
                .copied()
                .chain(rest)
                .for_each(|known| self.emit(Op::Escape(known)));
            self.call(Value::Function(self.linker.program.unknown_code), Vec::new());
            self.set(call.result, Value::Foreign);
        }
        self.leave(Some(result.into()));
        // Direct calls of a library function are lowered in place, and do not come here.
        if !self.linker.address_taken.contains(&self.id)
            && !self.linker.undefined.contains_key(&self.id)
        {
            self.linker.program.assertions.truncate(assertions);
            self.linker.assumptions = assumptions;
            self.function.edges.clear();
        }
    }
}
