//! herd's LISA, with its scope trees and regions.

use nom::Parser;
use nom::bytes::complete::take_while1;
use nom::combinator::{cut, opt};
use nom::multi::separated_list0;
use nom::sequence::terminated;
use warplab_ptx::syntax::{
    Parsed, consumed, expected, fault, is_name_char, keyword, name, skip_blank, symbol,
};
use warplab_ptx::{
    Access, AtomicOp, Comparison, Instruction, Name, Op, Operand, ScalarOp, Source, Space, Type,
    suggest,
};

use super::assemble::{Checked, Draft};
use super::untyped::{self, Emitter, register_name};
use super::{Title, claim, scope_tree, table};
use crate::{Action, ScopeTree, Test};

/// The registers in which an address is added up.
const OFFSET: &str = "%offset";
const ADDRESS: &str = "%address";

const OPCODES: [&str; 7] = ["r", "w", "f", "rmw", "b", "mov", "nop"];

const OPERATORS: [(&str, ScalarOp); 6] = [
    ("add", ScalarOp::Add),
    ("and", ScalarOp::And),
    ("xor", ScalarOp::Xor),
    ("eq", ScalarOp::Setp(Comparison::Eq)),
    ("neq", ScalarOp::Setp(Comparison::Ne)),
    ("ne", ScalarOp::Setp(Comparison::Ne)),
];

pub(super) fn test<'a>(source: &'a Source, title: Title, input: &'a str) -> Parsed<'a, Test> {
    let (input, (mut draft, last_thread)) =
        untyped::initial_state(input, |_, input| Err(expected(input, "a location")))?;
    let (input, (layout, _)) = table::header(input, |input| Ok((input, ())))?;
    if draft.threads.len() > layout.threads {
        return Err(fault(last_thread, "the test has no such thread"));
    }
    let is_over = |row: &'a str| section(row).is_ok() || claim::starts_here(row);
    let (mut input, columns) = table::columns(source, layout, is_over, input)?;
    untyped::add_columns(&mut draft, &columns, instruction)?;
    let (mut tree, mut regions) = (None, Vec::new());
    while let Ok((rest, word)) = section(input) {
        input = match word {
            "scopes" if tree.is_none() => {
                let (rest, read) = scope_tree::named_tree(layout.threads, rest)?;
                tree = Some(read);
                rest
            }
            "regions" if regions.is_empty() => memory_map(&mut draft, &mut regions, rest)?.0,
            "levels" => return Err(fault(word, "warplab does not support `levels`; use `scopes`")),
            _ => return Err(fault(word, format!("the test already has `{word}`"))),
        };
    }
    let (scopes, named_scopes) =
        tree.unwrap_or_else(|| (ScopeTree::inter_cta(layout.threads), Vec::new()));
    let (rest, test) = draft.finish(title, scopes, input)?;
    Ok((rest, Test { named_scopes, regions, ..test }))
}

fn section(input: &str) -> Parsed<'_, &str> {
    terminated(keyword("scopes").or(keyword("regions")).or(keyword("levels")), symbol(":"))
        .parse(input)
}

/// OpenCL's `local` is CUDA's `shared`.
fn memory_map<'a>(
    draft: &mut Draft<'a>,
    regions: &mut Vec<(Name, Name)>,
    mut input: &'a str,
) -> Parsed<'a, ()> {
    while section(input).is_err()
        && let Ok((rest, (location, _, tag))) = (name, symbol(":"), tag).parse(input)
    {
        draft.set_space(
            location,
            if matches!(tag, "shared" | "local") { Space::Shared } else { Space::Global },
        )?;
        regions.push((location.into(), tag.into()));
        input = opt(symbol(",")).parse(rest)?.0;
    }
    Ok((input, ()))
}

pub(super) fn tag(input: &str) -> Parsed<'_, &str> {
    name(input).map_err(|_| expected(input, "a tag"))?;
    take_while1(|c| is_name_char(c) || matches!(c, '-' | '.'))(skip_blank(input))
}

fn tags(input: &str) -> Parsed<'_, Vec<Name>> {
    let Ok((input, _)) = symbol("[")(input) else { return Ok((input, Vec::new())) };
    if let Ok((rest, _)) = symbol("]")(input) {
        return Ok((rest, Vec::new()));
    }
    cut(terminated(separated_list0(symbol(","), tag.map(Name::from)), symbol("]"))).parse(input)
}

fn instruction<'a>(emitter: &mut Emitter<'_, 'a>, input: &'a str) -> Parsed<'a, ()> {
    let (input, opcode) = name(input).map_err(|_| expected(input, "an instruction"))?;
    let (input, tags) = tags(input)?;
    let tagged = |tags: Vec<Name>, code: Instruction| {
        if tags.is_empty() { Action::Ptx(code) } else { Action::Tagged(tags, code) }
    };
    match opcode {
        "r" => {
            let (input, to) = emitter.register(input)?;
            let (rest, access) = access(emitter, input)?;
            Ok((rest, emitter.add(tagged(tags, Op::Load { access, to }.into()))?))
        }
        "w" => {
            let (input, access) = access(emitter, input)?;
            if emitter.starts_with_address(input) {
                return Err(fault(
                    skip_blank(input),
                    "warplab does not support addresses that are kept in memory",
                ));
            }
            let (rest, value) = emitter.number(input)?;
            Ok((rest, emitter.add(tagged(tags, Op::Store { access, value }.into()))?))
        }
        "f" if symbol("{")(input).is_ok() => {
            Err(fault(skip_blank(input), "warplab does not support fences between labels"))
        }
        "f" => Ok((input, emitter.add(Action::TaggedFence(tags))?)),
        "rmw" => read_modify_write(emitter, tags, input),
        "b" if register_name(input).is_ok() => {
            let (input, tested) = emitter.number(input)?;
            let predicate = emitter.compare(Comparison::Ne, vec![tested, Operand::Integer(0)])?;
            emitter.branch(Some(predicate), input)
        }
        "b" => emitter.branch(None, input),
        "mov" => assignment(emitter, input),
        "nop" => Ok((input, ())),
        _ => Err(fault(
            opcode,
            format!("`{opcode}` is not a LISA instruction{}", suggest(opcode, OPCODES)),
        )),
    }
}

/// `x`, `x+4` or `x+r1`.
fn access<'a>(emitter: &mut Emitter<'_, 'a>, input: &'a str) -> Parsed<'a, Access> {
    let (input, base) = emitter.address(input)?;
    let mut access = Access::plain(emitter.ty, base.clone());
    let Ok((input, _)) = symbol("+")(input) else { return Ok((input, access)) };
    let (rest, offset) = emitter.number(input)?;
    match offset {
        Operand::Integer(offset) => access.address.offset = offset,
        register => {
            access.address.base = emitter.declare(ADDRESS, Type::B64)?;
            add_to_address(emitter, access.address.base.clone(), base, register)?;
        }
    }
    Ok((rest, access))
}

/// PTX adds only to an address that is in a register, and only a number of its own width.
fn add_to_address<'a>(
    emitter: &mut Emitter<'_, 'a>,
    to: Name,
    base: Name,
    mut offset: Operand,
) -> Checked<'a> {
    if offset.name().is_some() && emitter.ty != Type::S64 {
        let wide = emitter.declare(OFFSET, Type::S64)?;
        emitter.compute(
            ScalarOp::Cvt { from: emitter.ty },
            Type::S64,
            wide.clone(),
            vec![offset],
        )?;
        offset = Operand::Name(wide);
    }
    let mut base = Operand::Name(base);
    if base.name().is_some_and(|base| !untyped::is_register(base)) {
        emitter.compute(ScalarOp::Mov, Type::U64, to.clone(), vec![base])?;
        base = Operand::Name(to.clone());
    }
    emitter.compute(ScalarOp::Add, Type::U64, to, vec![base, offset])
}

/// The start of `(add a b)`, if one comes next.
fn operator(input: &str) -> Parsed<'_, Option<ScalarOp>> {
    let Ok((input, _)) = symbol("(")(input) else { return Ok((input, None)) };
    let (rest, word) = name(input)?;
    match OPERATORS.iter().find(|(known, _)| *known == word) {
        Some(&(_, op)) => Ok((rest, Some(op))),
        None => Err(fault(word, "LISA's operations are `add`, `and`, `xor`, `eq` and `neq`")),
    }
}

fn assignment<'a>(emitter: &mut Emitter<'_, 'a>, text: &'a str) -> Parsed<'a, ()> {
    let (input, target) = register_name(text)?;
    let (mut input, op) = operator(input)?;
    let (mut addresses, mut numbers) = (Vec::new(), Vec::new());
    for _ in 0..op.map_or(1, ScalarOp::arity) {
        input = match emitter.starts_with_address(input) {
            true => {
                emitter.address(input).map(|(rest, address)| (rest, addresses.push(address)))?.0
            }
            false => emitter.number(input).map(|(rest, number)| (rest, numbers.push(number)))?.0,
        };
    }
    let rest = if op.is_some() { symbol(")")(input)?.0 } else { input };
    let to = emitter.declare(target, if addresses.is_empty() { emitter.ty } else { Type::B64 })?;
    match (op, addresses.pop()) {
        (None, Some(address)) => {
            emitter.compute(ScalarOp::Mov, Type::U64, to, vec![Operand::Name(address)])?
        }
        (Some(ScalarOp::Add), Some(base)) if numbers.len() == 1 => {
            add_to_address(emitter, to, base, numbers.remove(0))?
        }
        (_, Some(_)) => {
            return Err(fault(consumed(text, rest), "only a number can be added to an address"));
        }
        (Some(ScalarOp::Setp(comparison)), None) => {
            let predicate = Operand::Name(emitter.compare(comparison, numbers)?);
            emitter.compute(
                ScalarOp::Selp,
                emitter.ty,
                to,
                vec![Operand::Integer(1), Operand::Integer(0), predicate],
            )?
        }
        (op, None) => emitter.compute(op.unwrap_or(ScalarOp::Mov), emitter.ty, to, numbers)?,
    }
    Ok((rest, ()))
}

/// `rmw r0 (add r0 1) x`: within the operation, `r0` is the value that was read.
fn read_modify_write<'a>(
    emitter: &mut Emitter<'_, 'a>,
    tags: Vec<Name>,
    input: &'a str,
) -> Parsed<'a, ()> {
    let (text, to) = emitter.register(input)?;
    let old = Operand::Name(to.clone());
    let (input, op) = operator(text)?;
    let (mut input, first) = emitter.number(input)?;
    let (op, operand) = match op {
        None if first == old => (AtomicOp::Add, Operand::Integer(0)),
        None => (AtomicOp::Exch, first),
        Some(op) => {
            let (rest, second) = emitter.number(input)?;
            input = symbol(")")(rest)?.0;
            let other = if first == old { &second } else { &first };
            match (op, first == old, second == old) {
                (ScalarOp::Add, true, false) | (ScalarOp::Add, false, true) => {
                    (AtomicOp::Add, other.clone())
                }
                (ScalarOp::And, true, false) | (ScalarOp::And, false, true) => {
                    (AtomicOp::And, other.clone())
                }
                (ScalarOp::Xor, true, false) | (ScalarOp::Xor, false, true) => {
                    (AtomicOp::Xor, other.clone())
                }
                (ScalarOp::Add | ScalarOp::And | ScalarOp::Xor, false, false) => {
                    emitter.compute(op, emitter.ty, to.clone(), vec![first, second])?;
                    (AtomicOp::Exch, old)
                }
                _ => return Err(fault(consumed(text, input), "no PTX atomic computes this")),
            }
        }
    };
    let (rest, access) = access(emitter, input)?;
    let code = emitter.atomic(access, op, Some(to), vec![operand]);
    Ok((rest, emitter.add(Action::Tagged(tags, code))?))
}
