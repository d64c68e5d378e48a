//! One instruction, up to but not including its semicolon.

use nom::combinator::opt;
use nom::sequence::preceded;
use nom::{Err, Parser};

use super::Mnemonic;
use crate::syntax::{Fault, Parsed, consumed, expected, fault, integer, name, skip_blank, symbol};
use crate::{
    Access, Address, AtomicOp, CacheOp, Fence, Guard, Instruction, Keyword, Name, Op, Operand,
    Ordering, ScalarOp, Special, Type, suggest,
};

const A_TYPE: &str = "a type, such as `.s32`";
const A_SCOPE: &str = "a scope: `.cta`, `.cluster`, `.gpu` or `.sys`";
const OTHER_OPCODES: [&str; 17] = [
    "ld", "st", "atom", "red", "membar", "fence", "mul", "mad", "setp", "cvt", "cvta", "bra",
    "bar", "barrier", "exit", "ret", "trap",
];

pub fn instruction(input: &str) -> Parsed<'_, Instruction> {
    let (input, guard) = guard(input)?;
    let (input, mut mnemonic) = Mnemonic::parse(input)?;
    let (rest, op) = match mnemonic.opcode {
        "ld" => load(&mut mnemonic, input)?,
        "st" => store(&mut mnemonic, input)?,
        "atom" | "red" => atomic(&mut mnemonic, input)?,
        "membar" | "fence" => (input, Op::Fence(fence(&mut mnemonic)?)),
        "bar" | "barrier" => barrier(&mut mnemonic, input)?,
        "bra" => {
            mnemonic.take_word("uni");
            name.map(|target| Op::Branch { target: target.into() }).parse(input)?
        }
        "exit" | "ret" => (input, Op::Exit),
        "trap" => (input, Op::Trap),
        _ => scalar(&mut mnemonic, input)?,
    };
    mnemonic.finish()?;
    Ok((rest, Instruction { guard, op }))
}

pub(super) fn guard(input: &str) -> Parsed<'_, Option<Guard>> {
    let Ok((input, _)) = symbol("@")(input) else {
        return Ok((input, None));
    };
    let (rest, (negation, predicate)) = (opt(symbol("!")), name).parse(input)?;
    Ok((rest, Some(Guard { predicate: predicate.into(), negated: negation.is_some() })))
}

/// A register, a variable or an integer.
pub fn operand(input: &str) -> Parsed<'_, Operand> {
    if let (rest, Some(value)) = opt(integer).parse(input)? {
        return Ok((rest, Operand::Integer(value)));
    }
    let (after_name, word) = name(input).map_err(|_| expected(input, "a register or a number"))?;
    if word.starts_with('%') {
        let rest = after_name.strip_prefix(".x").unwrap_or(after_name);
        if let Some(special) = Special::from_word(consumed(input, rest)) {
            return Ok((rest, Operand::Special(special)));
        }
    }
    Ok((after_name, Operand::Name(word.into())))
}

/// `count` operands, each after a comma.
fn more_operands(count: usize, mut input: &str) -> Parsed<'_, Vec<Operand>> {
    let mut operands = Vec::with_capacity(count);
    for _ in 0..count {
        let (rest, next) = preceded(symbol(","), operand).parse(input)?;
        operands.push(next);
        input = rest;
    }
    Ok((input, operands))
}

fn destination(input: &str) -> Parsed<'_, Name> {
    name.map(Name::from).parse(input).map_err(|_| expected(input, "a register for the result"))
}

pub(super) fn address(input: &str) -> Parsed<'_, Address> {
    let (input, (_, base)) = (symbol("["), name).parse(input)?;
    let (input, offset) = match skip_blank(input).as_bytes() {
        [b'+', ..] => preceded(symbol("+"), integer).parse(input)?,
        [b'-', ..] => integer(input)?,
        _ => (input, 0),
    };
    let (rest, _) = symbol("]")(input)?;
    Ok((rest, Address { base: base.into(), offset }))
}

/// The address of a load or store, and the qualifiers that the manual allows with it.
fn access<'a>(
    mnemonic: &mut Mnemonic<'a>,
    synchronising: Ordering,
    caches: &[CacheOp],
    input: &'a str,
) -> Parsed<'a, Access> {
    use Ordering::{Relaxed, Volatile, Weak};
    let ordering =
        mnemonic.take_if(|ordering| [Weak, Volatile, Relaxed, synchronising].contains(&ordering));
    let (scope, cache) = match ordering {
        None | Some(Weak) => (None, mnemonic.take_if(|cache| caches.contains(&cache))),
        Some(Volatile) => (None, None),
        Some(_) => (Some(mnemonic.require(A_SCOPE)?), None),
    };
    let (space, ty) = (mnemonic.take(), memory_type(mnemonic)?);
    let (rest, address) = address(input)?;
    Ok((rest, Access { ordering, scope, space, cache, ty, address }))
}

fn memory_type<'a>(mnemonic: &mut Mnemonic<'a>) -> Result<Type, Err<Fault<'a>>> {
    match mnemonic.require(A_TYPE)? {
        Type::Pred => Err(fault(mnemonic.text, "memory cannot hold a predicate")),
        ty => Ok(ty),
    }
}

fn load<'a>(mnemonic: &mut Mnemonic<'a>, input: &'a str) -> Parsed<'a, Op> {
    use CacheOp::*;
    let (input, (to, _)) = (destination, symbol(",")).parse(input)?;
    let (rest, access) = access(mnemonic, Ordering::Acquire, &[Ca, Cg, Cs, Lu, Cv], input)?;
    Ok((rest, Op::Load { access, to }))
}

fn store<'a>(mnemonic: &mut Mnemonic<'a>, input: &'a str) -> Parsed<'a, Op> {
    use CacheOp::*;
    let (input, access) = access(mnemonic, Ordering::Release, &[Wb, Cg, Cs, Wt], input)?;
    let (rest, value) = preceded(symbol(","), operand).parse(input)?;
    Ok((rest, Op::Store { access, value }))
}

fn atomic<'a>(mnemonic: &mut Mnemonic<'a>, input: &'a str) -> Parsed<'a, Op> {
    use Ordering::{AcqRel, Acquire, Relaxed, Release};
    let ordering =
        mnemonic.take_if(|ordering| [Relaxed, Acquire, Release, AcqRel].contains(&ordering));
    let (scope, space, ty) = (mnemonic.take(), mnemonic.take(), memory_type(mnemonic)?);
    let op: AtomicOp = mnemonic.require("an operation, such as `.add` or `.cas`")?;
    let (input, to) = match mnemonic.opcode {
        "atom" => (destination, symbol(",")).map(|(to, _)| Some(to)).parse(input)?,
        _ => (input, None),
    };
    let (input, address) = address(input)?;
    let (rest, operands) = more_operands(if op == AtomicOp::Cas { 2 } else { 1 }, input)?;
    let access = Access { ordering, scope, space, cache: None, ty, address };
    Ok((rest, Op::Atomic { access, op, to, operands }))
}

fn fence<'a>(mnemonic: &mut Mnemonic<'a>) -> Result<Fence, Err<Fault<'a>>> {
    if mnemonic.take_word("proxy") {
        Ok(Fence::Proxy(mnemonic.require("a proxy, such as `.alias`")?))
    } else if mnemonic.opcode == "membar" {
        Ok(Fence::Membar(mnemonic.require("a level: `.cta`, `.gl` or `.sys`")?))
    } else {
        let ordering =
            mnemonic.take_if(|ordering: Ordering| ordering.acquires() || ordering.releases());
        Ok(Fence::Thread { ordering, scope: mnemonic.require(A_SCOPE)? })
    }
}

fn barrier<'a>(mnemonic: &mut Mnemonic<'a>, input: &'a str) -> Parsed<'a, Op> {
    mnemonic.take_word("cta");
    mnemonic.take_word("aligned");
    let op = mnemonic.require("`.sync` or `.arrive`")?;
    let (rest, (id, threads)) = (operand, opt(preceded(symbol(","), operand))).parse(input)?;
    Ok((rest, Op::Barrier { op, id, threads }))
}

fn scalar<'a>(mnemonic: &mut Mnemonic<'a>, input: &'a str) -> Parsed<'a, Op> {
    const A_HALF: &str = "`.lo`, `.hi` or `.wide`";
    let mut result_type = None;
    let opcode = mnemonic.opcode;
    let op = match opcode {
        "mul" => ScalarOp::Mul(mnemonic.require(A_HALF)?),
        "mad" => ScalarOp::Mad(mnemonic.require(A_HALF)?),
        "setp" => ScalarOp::Setp(mnemonic.require("a comparison, such as `.eq`")?),
        "cvt" => {
            result_type = Some(mnemonic.require("two types, such as `.u64.u32`")?);
            ScalarOp::Cvt { from: mnemonic.require("two types, such as `.u64.u32`")? }
        }
        "cvta" if mnemonic.take_word("to") => {
            ScalarOp::FromGeneric(mnemonic.require("a state space")?)
        }
        "cvta" => ScalarOp::ToGeneric(mnemonic.require("a state space")?),
        _ => match ScalarOp::PLAIN.iter().find(|(word, _)| *word == opcode) {
            Some(&(_, op)) => op,
            None => {
                let known = OTHER_OPCODES.into_iter().chain(ScalarOp::PLAIN.map(|(word, _)| word));
                return Err(fault(
                    opcode,
                    format!("`{opcode}` is not a supported instruction{}", suggest(opcode, known)),
                ));
            }
        },
    };
    let ty = result_type.map_or_else(|| mnemonic.require(A_TYPE), Ok)?;
    let (input, to) = destination(input)?;
    let (rest, operands) = more_operands(op.arity(), input)?;
    Ok((rest, Op::Scalar { op, ty, to, operands }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::syntax::{diagnose, end};
    use crate::{Diagnostic, Scope, Source};

    fn parse(text: &str) -> Result<Instruction, Diagnostic> {
        let source = Source::new("t", text);
        let parsed = (instruction, end).parse(source.text());
        parsed.map(|(_, (instruction, ()))| instruction).map_err(|error| diagnose(&source, error))
    }

    #[test]
    fn instructions_print_as_they_were_written() {
        for text in [
            "ld.cg.s32 r0,[r1]",
            "ld.acquire.cluster.shared.u64 %rd1,[x+8]",
            "@!p st.weak.global.wt.b16 [r1+-2],-1",
            "st.volatile.s32 [r1],r0",
            "atom.acq_rel.gpu.cas.b32 r0,[r1],0,r2",
            "red.release.sys.global.add.u32 [r1],1",
            "membar.gl",
            "fence.sc.cta",
            "fence.gpu",
            "fence.proxy.alias",
            "and.b32 r4,r0,0x80000000",
            "mad.wide.u32 a,%tid.x,4,b",
            "cvt.u64.s32 r5,r4",
            "cvta.to.shared.u64 a,b",
            "setp.hi.u32 p,r0,1",
            "selp.b32 a,1,0,p",
            "@p bra L1",
            "bar.arrive 1,64",
        ] {
            assert_eq!(parse(text).unwrap().to_string(), text);
        }
    }

    #[test]
    fn qualifiers_come_in_any_order_and_numbers_in_any_base() {
        assert_eq!(parse("st.s32.wb [ x ] , 010").unwrap(), parse("st.wb.s32 [x],0b1000").unwrap());
    }

    #[test]
    fn strength_follows_the_memory_model() {
        let strength = |text| parse(text).unwrap().op.strength();
        assert_eq!(strength("ld.cg.s32 a,[x]"), None);
        assert_eq!(strength("st.volatile.s32 [x],1"), Some((Ordering::Relaxed, Scope::Sys)));
        assert_eq!(strength("red.add.s32 [x],1"), Some((Ordering::Relaxed, Scope::Gpu)));
        assert_eq!(strength("membar.gl"), Some((Ordering::Sc, Scope::Gpu)));
        assert_eq!(strength("fence.cta"), Some((Ordering::AcqRel, Scope::Cta)));
    }

    #[test]
    fn errors_point_at_their_cause() {
        for (text, underlined, message) in [
            ("mvo.s32 a,1", "mvo", "`mvo` is not a supported instruction; did you mean `mov`?"),
            ("ld.release.gpu.s32 a,[x]", "release", "`ld` does not take `.release` here"),
            ("ld.relaxed.gpu.cg.s32 a,[x]", "cg", "`ld` does not take `.cg` here"),
            ("st.ca.s32 [x],1", "ca", "`st` does not take `.ca` here"),
            ("ld.f32 a,[x]", "f32", "floating-point types are not supported"),
            ("ld.cg a,[x]", "ld.cg", "`ld` needs a type, such as `.s32`"),
            ("ld.s32 a,x", "x", "expected `[`, found `x`"),
            ("mov.s32 a,09", "09", "this is not an integer of at most 64 bits"),
            ("add.s32 a,b", "", "expected `,`, but the file ends"),
        ] {
            let error = parse(text).unwrap_err();
            assert_eq!((error.underlined(), error.message()), (Some(underlined), message));
        }
    }
}
