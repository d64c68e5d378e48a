//! Dartagnan's PTX dialect.

use nom::Parser;
use nom::combinator::{cut, opt};
use nom::sequence::preceded;
use warplab_ptx::parse::{Mnemonic, instruction as ptx_instruction};
use warplab_ptx::syntax::{Parsed, fault, integer, keyword, name, symbol};
use warplab_ptx::{
    Access, AtomicOp, Comparison, Half, Keyword, Name, Op, Operand, Ordering, Proxy, ScalarOp,
    Scope, Source, suggest,
};

use super::assemble::{Checked, Draft};
use super::untyped::{self, Emitter};
use super::{Title, claim, table};
use crate::{Action, Barrier, Level, ScopeTree, Test};

#[derive(Clone, Copy)]
enum Opcode {
    Load(Proxy),
    Store(Proxy),
    Atom(Proxy),
    Red(Proxy),
    Scalar(ScalarOp),
    Branch(Comparison),
    Goto,
    Fence,
    Barrier,
}

const OPCODES: [(&str, Opcode); 28] = [
    ("ld", Opcode::Load(Proxy::Generic)),
    ("tld", Opcode::Load(Proxy::Texture)),
    ("suld", Opcode::Load(Proxy::Surface)),
    ("cold", Opcode::Load(Proxy::Constant)),
    ("st", Opcode::Store(Proxy::Generic)),
    ("sust", Opcode::Store(Proxy::Surface)),
    ("atom", Opcode::Atom(Proxy::Generic)),
    ("suatom", Opcode::Atom(Proxy::Surface)),
    ("red", Opcode::Red(Proxy::Generic)),
    ("sured", Opcode::Red(Proxy::Surface)),
    ("mov", Opcode::Scalar(ScalarOp::Mov)),
    ("add", Opcode::Scalar(ScalarOp::Add)),
    ("sub", Opcode::Scalar(ScalarOp::Sub)),
    ("mul", Opcode::Scalar(ScalarOp::Mul(Half::Lo))),
    ("div", Opcode::Scalar(ScalarOp::Div)),
    ("and", Opcode::Scalar(ScalarOp::And)),
    ("or", Opcode::Scalar(ScalarOp::Or)),
    ("xor", Opcode::Scalar(ScalarOp::Xor)),
    ("beq", Opcode::Branch(Comparison::Eq)),
    ("bne", Opcode::Branch(Comparison::Ne)),
    ("blt", Opcode::Branch(Comparison::Lt)),
    ("ble", Opcode::Branch(Comparison::Le)),
    ("bgt", Opcode::Branch(Comparison::Gt)),
    ("bge", Opcode::Branch(Comparison::Ge)),
    ("goto", Opcode::Goto),
    ("fence", Opcode::Fence),
    ("membar", Opcode::Fence),
    ("bar", Opcode::Barrier),
];

pub(super) fn test<'a>(source: &'a Source, title: Title, input: &'a str) -> Parsed<'a, Test> {
    let (input, (mut draft, last_thread)) = untyped::initial_state(input, alias)?;
    let (input, (layout, places)) = table::header(input, |input| cut(place).parse(input))?;
    if draft.threads.len() > layout.threads {
        return Err(fault(last_thread, "the test has no such thread"));
    }
    let (input, columns) = table::columns(source, layout, claim::starts_here, input)?;
    untyped::add_columns(&mut draft, &columns, instruction)?;
    let scopes = ScopeTree::new(layout.threads, |a, b| match (places[a], places[b]) {
        ((_, first), (_, second)) if first != second => Level::System,
        (first, second) if first != second => Level::Kernel,
        _ => Level::Cta,
    });
    draft.finish(title, scopes, input)
}

/// `@cta 1, gpu 0`
fn place(input: &str) -> Parsed<'_, (i64, i64)> {
    let cta = preceded((symbol("@"), symbol("cta")), integer);
    (cta, preceded((symbol(","), symbol("gpu")), integer)).parse(input)
}

/// `y @ generic aliases x`
fn alias<'a>(draft: &mut Draft<'a>, input: &'a str) -> Parsed<'a, ()> {
    let (rest, (alias, _, (word, _, target))) =
        (name, symbol("@"), cut((name, keyword("aliases"), name))).parse(input)?;
    let Some(proxy) = Proxy::from_word(word).or((word == "generic").then_some(Proxy::Generic))
    else {
        return Err(fault(word, "an alias is `generic`, `texture`, `surface` or `constant`"));
    };
    draft.declare_alias(alias, proxy, target).map(|()| (rest, ()))
}

fn comma(input: &str) -> Checked<'_, &str> {
    symbol(",")(input).map(|(rest, _)| rest)
}

/// `count` registers or constants, each after a comma.
fn numbers<'a>(
    emitter: &mut Emitter<'_, 'a>,
    count: usize,
    mut input: &'a str,
) -> Parsed<'a, Vec<Operand>> {
    let mut operands = Vec::with_capacity(count);
    for _ in 0..count {
        let (rest, operand) = emitter.number(comma(input)?)?;
        operands.push(operand);
        input = rest;
    }
    Ok((input, operands))
}

fn instruction<'a>(emitter: &mut Emitter<'_, 'a>, text: &'a str) -> Parsed<'a, ()> {
    let (input, mut mnemonic) = Mnemonic::parse(text)?;
    let word = mnemonic.opcode;
    let Some(&(_, opcode)) = OPCODES.iter().find(|(known, _)| *known == word) else {
        let hint = suggest(word, OPCODES.map(|(known, _)| known));
        return Err(fault(word, format!("`{word}` is not an instruction of this dialect{hint}")));
    };
    let (rest, ()) = match opcode {
        Opcode::Load(proxy) => load(emitter, &mut mnemonic, proxy, input)?,
        Opcode::Store(proxy) => {
            let (input, access) = access(
                emitter,
                &mut mnemonic,
                &[Ordering::Weak, Ordering::Volatile, Ordering::Release],
                input,
            )?;
            let (rest, value) = emitter.number(comma(input)?)?;
            (rest, emitter.add(Action::through(proxy, Op::Store { access, value }.into()))?)
        }
        Opcode::Atom(proxy) => {
            let (input, to) = emitter.register(input)?;
            atomic(emitter, &mut mnemonic, proxy, Some(to), comma(input)?)?
        }
        Opcode::Red(proxy) => atomic(emitter, &mut mnemonic, proxy, None, input)?,
        Opcode::Scalar(op) => {
            let (input, to) = emitter.register(input)?;
            let (rest, operands) = numbers(emitter, op.arity(), input)?;
            (rest, emitter.compute(op, emitter.ty, to, operands)?)
        }
        Opcode::Branch(comparison) => {
            let (input, left) = emitter.number(input)?;
            let (input, right) = emitter.number(comma(input)?)?;
            let predicate = emitter.compare(comparison, vec![left, right])?;
            emitter.branch(Some(predicate), comma(input)?)?
        }
        Opcode::Goto => emitter.branch(None, input)?,
        Opcode::Fence => {
            let (rest, fence) = ptx_instruction(text)?;
            return Ok((rest, emitter.add(Action::Ptx(fence))?));
        }
        Opcode::Barrier => barrier(emitter, &mut mnemonic, input)?,
    };
    mnemonic.finish().map(|()| (rest, ()))
}

/// Its ordering is `relaxed` or one of `others`.
fn access<'a>(
    emitter: &mut Emitter<'_, 'a>,
    mnemonic: &mut Mnemonic<'a>,
    others: &[Ordering],
    input: &'a str,
) -> Parsed<'a, Access> {
    let ordering =
        mnemonic.take_if(|ordering| ordering == Ordering::Relaxed || others.contains(&ordering));
    let scope = match ordering {
        Some(Ordering::Weak | Ordering::Volatile) => mnemonic.take::<Scope>().and(None),
        Some(_) => Some(mnemonic.require("a scope: `.cta`, `.gpu` or `.sys`")?),
        None => None,
    };
    let (rest, base) = emitter.address(input)?;
    Ok((rest, Access { ordering, scope, ..Access::plain(emitter.ty, base) }))
}

/// `ld r0, 2` is a move.
fn load<'a>(
    emitter: &mut Emitter<'_, 'a>,
    mnemonic: &mut Mnemonic<'a>,
    proxy: Proxy,
    input: &'a str,
) -> Parsed<'a, ()> {
    let (input, to) = emitter.register(input)?;
    let input = comma(input)?;
    if !emitter.starts_with_address(input) {
        let _ = (mnemonic.take::<Ordering>(), mnemonic.take::<Scope>());
        let (rest, value) = emitter.number(input)?;
        return Ok((rest, emitter.compute(ScalarOp::Mov, emitter.ty, to, vec![value])?));
    }
    let (rest, access) =
        access(emitter, mnemonic, &[Ordering::Weak, Ordering::Volatile, Ordering::Acquire], input)?;
    Ok((rest, emitter.add(Action::through(proxy, Op::Load { access, to }.into()))?))
}

fn atomic<'a>(
    emitter: &mut Emitter<'_, 'a>,
    mnemonic: &mut Mnemonic<'a>,
    proxy: Proxy,
    to: Option<Name>,
    input: &'a str,
) -> Parsed<'a, ()> {
    let (input, access) = access(
        emitter,
        mnemonic,
        &[Ordering::Acquire, Ordering::Release, Ordering::AcqRel],
        input,
    )?;
    let op = mnemonic.require("an operation, such as `.add` or `.cas`")?;
    let (rest, operands) = numbers(emitter, if op == AtomicOp::Cas { 2 } else { 1 }, input)?;
    let code = emitter.atomic(access, op, to, operands);
    Ok((rest, emitter.add(Action::through(proxy, code))?))
}

fn barrier<'a>(
    emitter: &mut Emitter<'_, 'a>,
    mnemonic: &mut Mnemonic<'a>,
    input: &'a str,
) -> Parsed<'a, ()> {
    mnemonic.take_word("cta");
    let op = mnemonic.require("`.sync` or `.arrive`")?;
    let (input, instance) = integer(input)?;
    let mut optional =
        |input| opt(preceded(symbol(","), cut(|input| emitter.number(input)))).parse(input);
    let (input, id) = optional(input)?;
    let (rest, quorum) = optional(input)?;
    Ok((rest, emitter.add(Action::Barrier(Barrier { op, instance, id, quorum }))?))
}
