//! Instructions other than calls.

use super::body::{Body, Phi};
use crate::ir::{Cursor, Parsed, Token, Type, Types};
use crate::{BinaryOp, Comparison, Condition, Expr, Op, Strength, Sync, UpdateOp, Value};

fn binary_op(opcode: &str) -> Option<BinaryOp> {
    Some(match opcode {
        "add" => BinaryOp::Add,
        "sub" => BinaryOp::Sub,
        "mul" => BinaryOp::Mul,
        "sdiv" => BinaryOp::SignedDiv,
        "udiv" => BinaryOp::UnsignedDiv,
        "srem" => BinaryOp::SignedRem,
        "urem" => BinaryOp::UnsignedRem,
        "and" => BinaryOp::And,
        "or" => BinaryOp::Or,
        "xor" => BinaryOp::Xor,
        "shl" => BinaryOp::ShiftLeft,
        "ashr" => BinaryOp::SignedShiftRight,
        "lshr" => BinaryOp::UnsignedShiftRight,
        _ => return None,
    })
}

/// The comparison, and whether its operands are swapped.
fn comparison(predicate: &str) -> Option<(Comparison, bool)> {
    let comparison = match predicate {
        "eq" => Comparison::Equal,
        "ne" => Comparison::NotEqual,
        "slt" | "sgt" => Comparison::SignedLess,
        "sle" | "sge" => Comparison::SignedAtMost,
        "ult" | "ugt" => Comparison::UnsignedLess,
        "ule" | "uge" => Comparison::UnsignedAtMost,
        _ => return None,
    };
    Some((comparison, predicate.contains('g')))
}

fn update_op(flags: &[&str]) -> UpdateOp {
    match flags.last().copied().unwrap_or_default() {
        "xchg" => UpdateOp::Exchange,
        "add" => UpdateOp::Add,
        "sub" => UpdateOp::Sub,
        "and" => UpdateOp::And,
        "or" => UpdateOp::Or,
        "xor" => UpdateOp::Xor,
        "max" => UpdateOp::SignedMax,
        "min" => UpdateOp::SignedMin,
        "umax" => UpdateOp::UnsignedMax,
        "umin" => UpdateOp::UnsignedMin,
        _ => UpdateOp::Other,
    }
}

/// The keywords between an opcode and its first type.
fn flags<'a>(cursor: &mut Cursor<'a>) -> Vec<&'a str> {
    let mut flags = Vec::new();
    while let token @ Token::Word(word) = cursor.peek()
        && !Types::starts_type(token)
    {
        flags.push(word);
        cursor.advance();
    }
    flags
}

fn is_true(value: Value) -> Condition {
    Condition::equal(value, Value::Int(0), 1).negated()
}

impl<'a> Body<'_, '_, 'a> {
    pub fn instruction(&mut self, mut cursor: Cursor<'a>) -> Parsed<'a, ()> {
        let cursor = &mut cursor;
        if cursor.eat('#') {
            if cursor.eat_word("dbg_declare") {
                self.describe(*cursor);
            }
            return Ok(());
        }
        let mut name = None;
        if let Token::Local(local) = cursor.peek() {
            cursor.advance();
            cursor.expect('=')?;
            name = Some(local);
        }
        let start = *cursor;
        let opcode = cursor.word()?;
        match opcode {
            "call" | "tail" | "musttail" | "notail" => self.call(cursor, name),
            "invoke" => {
                self.call(cursor, name)?;
                self.out.perhaps(|out| out.stop(Op::Unsupported("a C++ exception".to_owned())));
                while !matches!(cursor.advance(), Token::Word("to") | Token::End) {}
                self.jump(cursor, Op::Skip)
            }
            "ret" | "br" | "switch" | "indirectbr" | "unreachable" => {
                self.terminator(opcode, cursor)
            }
            "alloca" | "load" | "store" | "cmpxchg" | "atomicrmw" | "fence" | "va_arg" => {
                self.access(opcode, cursor, name)
            }
            "landingpad" | "resume" | "callbr" | "catchswitch" | "catchpad" | "catchret"
            | "cleanuppad" | "cleanupret" => {
                self.out.stop(Op::Unsupported(format!("the IR instruction `{opcode}`")));
                Ok(())
            }
            "phi" => self.phi(cursor, name),
            "select" => self.select(cursor, name),
            "extractvalue" => self.extract(cursor, name),
            _ => {
                let (value, bits) = self.expression(opcode, cursor, &start)?;
                let to = self.result(name, bits);
                if opcode == "ptrtoint" {
                    self.addresses.insert(to.into());
                } else if opcode == "sub"
                    && value.operands().iter().all(|it| self.addresses.contains(it))
                {
                    self.out.function.registers[to.index()].distance = true;
                    self.out.assume("The difference of two pointers is not used to get from one object to another.");
                }
                self.out.emit(Op::Assign { to, value });
                Ok(())
            }
        }
    }

    fn terminator(&mut self, opcode: &str, cursor: &mut Cursor<'a>) -> Parsed<'a, ()> {
        match opcode {
            "ret" if cursor.peek() == Token::Word("void") && !self.returns_pointer(*cursor) => {
                self.out.leave(None);
            }
            "ret" => {
                let result = self.operand(cursor)?.value;
                self.out.leave(Some(result));
            }
            "br" if cursor.peek() == Token::Word("label") => self.jump(cursor, Op::Skip)?,
            "br" => {
                let taken = is_true(self.operand(cursor)?.value);
                for condition in [taken, taken.negated()] {
                    cursor.expect(',')?;
                    self.jump(cursor, Op::Assume(condition))?;
                }
            }
            "switch" => {
                let subject = self.operand(cursor)?;
                cursor.expect(',')?;
                let mut default = *cursor;
                cursor.expect_word("label")?;
                cursor.local()?;
                cursor.expect('[')?;
                while !cursor.eat(']') {
                    let case = self.operand(cursor)?.value;
                    let matches = Condition::equal(subject.value, case, subject.bits);
                    cursor.expect(',')?;
                    self.jump(cursor, Op::Assume(matches))?;
                    self.out.emit(Op::Assume(matches.negated()));
                }
                self.jump(&mut default, Op::Skip)?;
            }
            "indirectbr" => {
                self.operand(cursor)?;
                cursor.expect(',')?;
                cursor.expect('[')?;
                cursor.list(']', |cursor| self.jump(cursor, Op::Skip))?;
            }
            _ => {}
        }
        self.out.at = self.out.node();
        Ok(())
    }

    /// With typed pointers, `void` also starts the type of a pointer to a function.
    fn returns_pointer(&self, mut cursor: Cursor<'a>) -> bool {
        matches!(self.scope.module.types.parse(&mut cursor), Ok(Type::Pointer))
    }

    fn access(
        &mut self,
        opcode: &str,
        cursor: &mut Cursor<'a>,
        name: Option<&'a str>,
    ) -> Parsed<'a, ()> {
        let types = &self.scope.module.types;
        if opcode == "fence" {
            self.out.emit(Sync::Fence);
            return Ok(());
        }
        let flags = flags(cursor);
        let strength = match flags[..] {
            [] => Strength::Plain,
            ["volatile"] if !self.scope.module.is_for_device() => Strength::Volatile,
            _ => Strength::Atomic,
        };
        let op = match opcode {
            "alloca" => return self.allocate(cursor, name),
            "load" => {
                let bits = types.bits(&types.parse(cursor)?);
                let address = self.operand(cursor)?.value;
                Op::Load { to: self.result(name, bits), address, strength }
            }
            "store" => {
                let (stored, address) = (self.operand(cursor)?, self.operand(cursor)?.value);
                Op::Store { address, value: stored.value, bits: stored.bits, strength }
            }
            "va_arg" => {
                let list = self.operand(cursor)?.value;
                let bits = types.bits(&types.after_flags(cursor)?);
                let address = self.out.load_pointer(list);
                Op::Load { to: self.result(name, bits), address, strength: Strength::Plain }
            }
            "atomicrmw" => {
                let (address, operand) = (self.operand(cursor)?.value, self.operand(cursor)?);
                let old = self.result(name, operand.bits);
                Op::Update { old, address, op: update_op(&flags), value: operand.value }
            }
            _ => {
                let address = self.operand(cursor)?.value;
                let (expected, new) = (self.operand(cursor)?.value, self.operand(cursor)?);
                let (old, succeeded) = (self.out.register(new.bits), self.out.register(1));
                let (weak, new) = (flags.contains(&"weak"), new.value);
                self.out.emit(Op::CompareExchange { old, succeeded, address, expected, new, weak });
                self.pairs.extend(name.map(|name| (name, [old, succeeded])));
                Op::Assign { to: self.result(name, 128), value: Expr::Opaque(vec![old.into()]) }
            }
        };
        self.out.emit(op);
        Ok(())
    }

    fn allocate(&mut self, cursor: &mut Cursor<'a>, name: Option<&'a str>) -> Parsed<'a, ()> {
        let types = &self.scope.module.types;
        let bytes = types.bytes(&types.parse(cursor)?);
        let counted = cursor.eat(',') && Types::starts_type(cursor.peek());
        match name {
            Some(name) if self.in_entry && !counted && !self.values.contains_key(name) => {
                let address = self.out.local("", bytes);
                self.values.insert(name, address);
            }
            _ => {
                let to = self.result(name, self.out.pointer_bits());
                let bytes = if counted { Value::Any } else { Value::Int(bytes) };
                self.out.emit(Op::Allocate { to, bytes, zeroed: false });
            }
        }
        Ok(())
    }

    fn phi(&mut self, cursor: &mut Cursor<'a>, name: Option<&'a str>) -> Parsed<'a, ()> {
        let types = &self.scope.module.types;
        let of = types.after_flags(cursor)?;
        let mut phi = Phi { to: self.result(name, types.bits(&of)), choices: Vec::new() };
        while cursor.eat('[') {
            let value = self.value(cursor, &of)?;
            cursor.expect(',')?;
            phi.choices.push((cursor.local()?, value));
            cursor.expect(']')?;
            cursor.eat(',');
        }
        self.phis.entry(self.block).or_default().push(phi);
        Ok(())
    }

    fn select(&mut self, cursor: &mut Cursor<'a>, name: Option<&'a str>) -> Parsed<'a, ()> {
        let chooser = self.operand(cursor)?;
        let (first, second) = (self.operand(cursor)?, self.operand(cursor)?);
        let to = self.result(name, first.bits);
        if let Type::Vector(..) = chooser.of {
            self.out.emit(Op::Assign { to, value: Expr::Opaque(vec![first.value, second.value]) });
            return Ok(());
        }
        let branch = |condition, value| {
            move |out: &mut super::builder::Builder| {
                out.emit(Op::Assume(condition));
                out.emit(Op::copy(to, value));
            }
        };
        let taken = is_true(chooser.value);
        self.out.either(branch(taken, first.value), branch(taken.negated(), second.value));
        Ok(())
    }

    fn extract(&mut self, cursor: &mut Cursor<'a>, name: Option<&'a str>) -> Parsed<'a, ()> {
        let types = &self.scope.module.types;
        let mut of = types.parse(cursor)?;
        let pair = match cursor.peek() {
            Token::Local(whole) => self.pairs.get(whole).copied(),
            _ => None,
        };
        let mut value = Expr::Opaque(vec![self.value(cursor, &of)?]);
        while cursor.eat(',') && matches!(cursor.peek(), Token::Word(_)) {
            let field = cursor.number()? as usize;
            of = match &of {
                Type::Struct(layout) if field < layout.fields.len() => {
                    layout.fields[field].1.clone()
                }
                Type::Array(_, element) => (**element).clone(),
                _ => return Err(cursor.problem("the type has no such field")),
            };
            if let Some(&part) = pair.as_ref().and_then(|pair| pair.get(field)) {
                value = Expr::Value(part.into());
            }
        }
        let to = self.result(name, types.bits(&of));
        self.out.emit(Op::Assign { to, value });
        Ok(())
    }

    /// An instruction without side effects, and the width of its result.
    fn expression(
        &mut self,
        opcode: &str,
        cursor: &mut Cursor<'a>,
        start: &Cursor<'a>,
    ) -> Parsed<'a, (Expr, u32)> {
        let types = &self.scope.module.types;
        let flags = flags(cursor);
        match opcode {
            "getelementptr" => {
                let pointee = types.parse(cursor)?;
                let base = self.operand(cursor)?;
                let mut subscripts = Vec::new();
                let mut scalar = matches!(base.of, Type::Pointer);
                while cursor.eat(',') && Types::starts_type(cursor.peek()) {
                    let subscript = self.operand(cursor)?;
                    scalar &= matches!(subscript.of, Type::Int(_));
                    subscripts.push((subscript.value, subscript.bits));
                }
                if !scalar {
                    self.out.stop(Op::Unsupported("a vector of addresses".to_owned()));
                    return Ok((Expr::Opaque(Vec::new()), base.bits));
                }
                let mut address = base.value;
                for (bytes, index) in self.scope.steps(start, pointee, &subscripts)? {
                    address = self.out.offset(address, bytes, index);
                }
                Ok((Expr::Value(address), base.bits))
            }
            "trunc" | "zext" | "sext" | "bitcast" | "addrspacecast" | "ptrtoint" | "ptrtoaddr"
            | "inttoptr" | "fptrunc" | "fpext" | "fptoui" | "fptosi" | "uitofp" | "sitofp" => {
                let from = self.operand(cursor)?;
                let to = types.after_flags(cursor)?;
                let scalar = |of: &Type| matches!(of, Type::Int(_) | Type::Pointer);
                let value = if scalar(&from.of) && scalar(&to) {
                    Expr::Cast { value: from.value, from_bits: from.bits, signed: opcode == "sext" }
                } else {
                    Expr::Opaque(vec![from.value])
                };
                Ok((value, types.bits(&to)))
            }
            "freeze" => self.operand(cursor).map(|same| (Expr::Value(same.value), same.bits)),
            "fneg" => self.operand(cursor).map(|from| (Expr::Opaque(Vec::new()), from.bits)),
            "insertvalue" | "insertelement" | "extractelement" | "shufflevector" => {
                let (whole, part) = (self.operand(cursor)?, self.operand(cursor)?);
                let bits = match &whole.of {
                    Type::Vector(_, element) if opcode == "extractelement" => types.bits(element),
                    _ => whole.bits,
                };
                Ok((Expr::Opaque(vec![whole.value, part.value]), bits))
            }
            "icmp" | "fcmp" | "fadd" | "fsub" | "fmul" | "fdiv" | "frem" => {
                self.two_operands(opcode, &flags, cursor)
            }
            _ if binary_op(opcode).is_some() => self.two_operands(opcode, &flags, cursor),
            _ => Err(start.problem("this is not an instruction of LLVM IR")),
        }
    }

    fn two_operands(
        &mut self,
        opcode: &str,
        flags: &[&str],
        cursor: &mut Cursor<'a>,
    ) -> Parsed<'a, (Expr, u32)> {
        let first = self.operand(cursor)?;
        cursor.expect(',')?;
        let (left, right, bits) = (first.value, self.value(cursor, &first.of)?, first.bits);
        let predicate = flags.last().and_then(|predicate| comparison(predicate));
        Ok(match (&first.of, binary_op(opcode), predicate) {
            (Type::Vector(..), ..) => (Expr::Opaque(vec![left, right]), bits),
            (_, Some(op), _) => {
                let signed_overflow_undefined = flags.contains(&"nsw");
                (Expr::Binary { op, left, right, signed_overflow_undefined }, bits)
            }
            (_, _, Some((comparison, swapped))) if opcode == "icmp" => {
                let (left, right) = if swapped { (right, left) } else { (left, right) };
                (Expr::Compare(Condition { comparison, left, right, bits }), 1)
            }
            _ => (Expr::Opaque(Vec::new()), if opcode.ends_with("cmp") { 1 } else { bits }),
        })
    }
}
