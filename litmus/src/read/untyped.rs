//! What Dartagnan's dialect and LISA share: registers `r0`, `r1` and so on that need no
//! declaration, and numbers without types. Both are lowered to typed PTX.

use nom::Parser;
use nom::branch::alt;
use nom::combinator::opt;
use nom::sequence::{delimited, terminated};
use warplab_ptx::syntax::{
    Parsed, consumed, end, expected, fault, integer, is_name_char, name, skip_blank, symbol,
};
use warplab_ptx::{
    Access, AtomicOp, Comparison, Guard, Instruction, Name, Op, Operand, ScalarOp, Type,
};

use super::assemble::{Checked, Draft};
use super::claim::thread_prefix;
use super::table::Cell;
use super::{MAX_STEPS, MAX_THREADS};
use crate::{Action, Initial, Register, Step, Thread};

/// The register that holds the outcome of a comparison.
const PREDICATE: &str = "%p";
const C_TYPES: [&str; 7] =
    ["int", "long", "unsigned", "int32_t", "uint32_t", "int64_t", "uint64_t"];

pub(crate) fn is_register(word: &str) -> bool {
    word.strip_prefix('r')
        .is_some_and(|digits| !digits.is_empty() && digits.bytes().all(|b| b.is_ascii_digit()))
}

/// `.s32`, unless some number in the text needs 64 bits.
fn number_type(text: &str) -> Type {
    const SHORTEST_WIDE_NUMBER: usize = 10;
    let is_wide = |word: &[u8]| {
        let number = str::from_utf8(word).ok().and_then(|word| integer(word).ok());
        number.is_some_and(|(_, value)| i32::try_from(value).is_err())
    };
    let mut words = text.as_bytes().split(|&byte| !is_name_char(byte.into()));
    if words.any(|word| word.len() >= SHORTEST_WIDE_NUMBER && is_wide(word)) {
        Type::S64
    } else {
        Type::S32
    }
}

/// Reads the initial state, after any free text. `other` reads an entry that only one dialect has.
/// Also returns the text that names the highest thread.
pub(super) fn initial_state<'a>(
    input: &'a str,
    other: impl Fn(&mut Draft<'a>, &'a str) -> Parsed<'a, ()>,
) -> Parsed<'a, (Draft<'a>, &'a str)> {
    let start = input.find('{').ok_or_else(|| expected(input, "an initial state in braces"))?;
    let (mut draft, mut input, mut last_thread) = (Draft::new(), &input[start + 1..], input);
    draft.number_type = Some(number_type(input));
    loop {
        if let Ok((rest, _)) = terminated(symbol("}"), opt(symbol(";"))).parse(input) {
            return Ok((rest, (draft, last_thread)));
        }
        while let Ok((rest, word)) = name(input)
            && C_TYPES.contains(&word)
            && name(rest).is_ok() | thread_prefix(rest).is_ok()
        {
            input = rest;
        }
        let rest = if let (rest, Some(())) = opt(|input| other(&mut draft, input)).parse(input)? {
            rest
        } else if let Ok((rest, thread)) = thread_prefix(input) {
            if thread >= MAX_THREADS {
                return Err(fault(
                    consumed(input, rest),
                    format!("a test has at most {MAX_THREADS} threads"),
                ));
            }
            if thread >= draft.threads.len() {
                draft.threads.resize_with(thread + 1, Thread::default);
                last_thread = consumed(input, rest);
            }
            initial_register(&mut draft, thread, rest)?.0
        } else {
            initial_location(&mut draft, input)?.0
        };
        input = if symbol("}")(rest).is_ok() { rest } else { symbol(";")(rest)?.0 };
    }
}

/// `= 3`, `= x` or `= &x`; nothing stands for 0.
fn initial_value(input: &str) -> Parsed<'_, Result<i64, &str>> {
    let Ok((input, _)) = symbol("=")(input) else { return Ok((input, Ok(0))) };
    alt(((opt(symbol("&")), name).map(|(_, location)| Err(location)), integer.map(Ok))).parse(input)
}

fn initial_register<'a>(draft: &mut Draft<'a>, thread: usize, input: &'a str) -> Parsed<'a, ()> {
    let (rest, (word, value)) = (register_name, initial_value).parse(input)?;
    let (ty, initial) = match value {
        Ok(value) => (draft.number_type.unwrap_or(Type::S32), Initial::Value(value)),
        Err(location) => (
            draft.declare_location(location).map(|()| Type::B64)?,
            Initial::AddressOf(location.into()),
        ),
    };
    let register = Register { name: word.into(), ty, initial };
    match draft.threads[thread].register(word) {
        Some(earlier) if *earlier != register => {
            return Err(fault(word, format!("`{word}` already has another value")));
        }
        Some(_) => {}
        None => add_register(&mut draft.threads[thread], register, word)?,
    }
    Ok((rest, ()))
}

fn initial_location<'a>(draft: &mut Draft<'a>, input: &'a str) -> Parsed<'a, ()> {
    let location = alt((delimited(symbol("["), name, symbol("]")), name));
    match (location, initial_value).parse(input)? {
        (rest, (location, Ok(value))) => draft.set_initial(location, value).map(|()| (rest, ())),
        (_, (_, Err(pointee))) => {
            Err(fault(pointee, "warplab does not support addresses that are kept in memory"))
        }
    }
}

fn add_register<'a>(thread: &mut Thread, register: Register, text: &'a str) -> Checked<'a> {
    if thread.registers.len() == MAX_STEPS {
        return Err(fault(text, format!("a thread has at most {MAX_STEPS} registers")));
    }
    thread.registers.push(register);
    Ok(())
}

pub(super) fn register_name(input: &str) -> Parsed<'_, &str> {
    name(input)
        .ok()
        .filter(|(_, word)| is_register(word))
        .ok_or_else(|| expected(input, "a register, such as `r0`"))
}

/// Adds the PTX of one cell to its thread.
pub(super) struct Emitter<'d, 'a> {
    draft: &'d mut Draft<'a>,
    thread: usize,
    cell: &'d Cell<'a>,
    /// Of every number in the test.
    pub ty: Type,
}

/// Reads each cell: any labels, and then an instruction.
pub(super) fn add_columns<'a>(
    draft: &mut Draft<'a>,
    columns: &[Vec<Cell<'a>>],
    instruction: impl Fn(&mut Emitter<'_, 'a>, &'a str) -> Parsed<'a, ()>,
) -> Checked<'a> {
    let ty = draft.number_type.unwrap_or(Type::S32);
    draft.threads.resize_with(columns.len(), Thread::default);
    for (thread, column) in columns.iter().enumerate() {
        draft.step_texts.push(Vec::with_capacity(column.len()));
        draft.threads[thread].code.reserve(column.len());
        for cell in column {
            let (mut emitter, mut input) = (Emitter { draft, thread, cell, ty }, cell.text);
            while let Ok((rest, label)) = terminated(name, symbol(":")).parse(input) {
                emitter.add(Action::Label(label.into()))?;
                input = rest;
            }
            if !skip_blank(input).is_empty() {
                end(instruction(&mut emitter, input)?.0)?;
            }
        }
    }
    Ok(())
}

impl<'a> Emitter<'_, 'a> {
    /// The type that PTX wants for bitwise operations.
    pub fn bit_type(&self) -> Type {
        if self.ty == Type::S64 { Type::B64 } else { Type::B32 }
    }

    pub fn add(&mut self, action: Action) -> Checked<'a> {
        let code = &mut self.draft.threads[self.thread].code;
        if code.len() == MAX_STEPS {
            return Err(fault(
                self.cell.text,
                format!("a thread has at most {MAX_STEPS} PTX instructions"),
            ));
        }
        code.push(Step { action, line: self.cell.line });
        self.draft.step_texts[self.thread].push(self.cell.text);
        Ok(())
    }

    /// Declares a register at its first use. It holds addresses if `ty` is `.b64`.
    pub fn declare(&mut self, word: &'a str, ty: Type) -> Checked<'a, Name> {
        let thread = &mut self.draft.threads[self.thread];
        match thread.register(word) {
            Some(known) if known.ty != ty => {
                return Err(fault(
                    word,
                    format!("`{word}` cannot hold both addresses and numbers"),
                ));
            }
            Some(_) => {}
            None => add_register(
                thread,
                Register { name: word.into(), ty, initial: Initial::Value(0) },
                self.cell.text,
            )?,
        }
        Ok(word.into())
    }

    pub fn register(&mut self, input: &'a str) -> Parsed<'a, Name> {
        let (rest, word) = register_name(input)?;
        Ok((rest, self.declare(word, self.ty)?))
    }

    /// A register that holds a number, or a constant.
    pub fn number(&mut self, input: &'a str) -> Parsed<'a, Operand> {
        match opt(integer).parse(input)? {
            (rest, Some(value)) => Ok((rest, Operand::Integer(value))),
            _ if register_name(input).is_err() => Err(expected(input, "a register or a number")),
            _ => self.register(input).map(|(rest, name)| (rest, Operand::Name(name))),
        }
    }

    pub fn starts_with_address(&self, input: &str) -> bool {
        let holds_address = |word: &str| {
            self.draft.threads[self.thread].register(word).is_some_and(|r| r.ty == Type::B64)
        };
        name(input).is_ok_and(|(_, word)| !is_register(word) || holds_address(word))
    }

    /// A location, an alias, or a register that holds an address.
    pub fn address(&mut self, input: &'a str) -> Parsed<'a, Name> {
        let (rest, word) = name(input).map_err(|_| expected(input, "a location"))?;
        if !is_register(word) {
            self.draft.declare_location(word)?;
        } else if !self.starts_with_address(input) {
            return Err(fault(word, format!("`{word}` does not hold the address of a location")));
        }
        Ok((rest, word.into()))
    }

    pub fn compute(
        &mut self,
        op: ScalarOp,
        ty: Type,
        to: Name,
        operands: Vec<Operand>,
    ) -> Checked<'a> {
        let ty = if matches!(op, ScalarOp::And | ScalarOp::Or | ScalarOp::Xor) {
            self.bit_type()
        } else {
            ty
        };
        self.add(Action::Ptx(Op::Scalar { op, ty, to, operands }.into()))
    }

    /// Returns the predicate.
    pub fn compare(&mut self, comparison: Comparison, operands: Vec<Operand>) -> Checked<'a, Name> {
        let predicate = self.declare(PREDICATE, Type::Pred)?;
        self.compute(ScalarOp::Setp(comparison), self.ty, predicate.clone(), operands)
            .map(|()| predicate)
    }

    pub fn branch(&mut self, predicate: Option<Name>, input: &'a str) -> Parsed<'a, ()> {
        let (rest, target) = name(input).map_err(|_| expected(input, "a label"))?;
        let guard = predicate.map(|predicate| Guard { predicate, negated: false });
        self.add(Action::Ptx(Instruction { guard, op: Op::Branch { target: target.into() } }))?;
        Ok((rest, ()))
    }

    pub fn atomic(
        &self,
        mut access: Access,
        op: AtomicOp,
        to: Option<Name>,
        operands: Vec<Operand>,
    ) -> Instruction {
        if matches!(
            op,
            AtomicOp::And | AtomicOp::Or | AtomicOp::Xor | AtomicOp::Exch | AtomicOp::Cas
        ) {
            access.ty = self.bit_type();
        }
        Op::Atomic { access, op, to, operands }.into()
    }
}
