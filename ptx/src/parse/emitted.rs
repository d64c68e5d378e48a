//! The instructions that a compiler emits, each as the core instructions that it stands for.

use nom::Parser;
use nom::combinator::opt;
use nom::multi::{separated_list0, separated_list1};
use nom::sequence::{delimited, preceded, terminated};

use super::instruction::{address, guard};
use super::{Mnemonic, instruction, operand};
use crate::syntax::{Parsed, end, fault, is_name_char, name, skip_blank, symbol};
use crate::{
    Address, AtomicOp, Emitted, ExtraOp, Keyword, Meaning, Name, Op, Operand, ScalarOp, Source,
    Type,
};

/// One instruction with its semicolon. One that is not understood is [`Meaning::Unknown`].
pub(super) fn emitted<'a>(source: &Source, input: &'a str) -> Parsed<'a, Emitted> {
    let (input, guard) = guard(input)?;
    let (after, mnemonic) = Mnemonic::parse(input)?;
    let length = after.find(';').ok_or_else(|| fault(mnemonic.text, "this lacks its `;`"))?;
    let (operands, rest) = (&after[..length], &after[length + 1..]);
    let meaning = match (instruction, symbol(";")).parse(input) {
        Ok((_, (core, _))) => Some(Meaning::Ops(vec![core.op])),
        Err(_) => meaning(mnemonic.text, operands).or_else(|| results(mnemonic.opcode, operands)),
    };
    let (offset, meaning) = (source.offset_of(mnemonic.text), meaning.unwrap_or(Meaning::Unknown));
    Ok((rest, Emitted { offset, mnemonic: mnemonic.text.into(), guard, meaning }))
}

/// What an instruction writes, if it touches nothing but its own thread's registers.
fn results(opcode: &str, operands: &str) -> Option<Meaning> {
    const ARITHMETIC: &str = "abs activemask add addc bfi bfind bmsk copysign cos cvt div dp2a dp4a \
        ex2 fma fns lg2 lop3 mad mad24 madc max min mul mul24 neg prmt rcp rsqrt sad set setp sin \
        slct sqrt sub subc szext tanh testp";
    let (_, names) = separated_list1(symbol("|"), name.map(Name::from)).parse(operands).ok()?;
    ARITHMETIC.split(' ').any(|known| known == opcode).then_some(Meaning::Results(names))
}

enum Argument {
    One(Operand),
    Vector(Vec<Operand>),
    Address(Address),
}

/// `0f3F800000` or `0d3FF0000000000000`, as its bits.
pub(super) fn float_literal(input: &str) -> Option<(&str, i64)> {
    let input = skip_blank(input);
    let digits = ["0f", "0F", "0d", "0D"].iter().find_map(|prefix| input.strip_prefix(prefix))?;
    let (digits, rest) = digits.split_at(digits.find(|c| !is_name_char(c)).unwrap_or(digits.len()));
    Some((rest, u64::from_str_radix(digits, 16).ok()? as i64))
}

fn scalar(input: &str) -> Parsed<'_, Operand> {
    if let Some((rest, bits)) = float_literal(input) {
        return Ok((rest, Operand::Integer(bits)));
    }
    match operand(input)? {
        (rest, Operand::Name(name)) if [".x", ".y", ".z"].iter().any(|x| rest.starts_with(x)) => {
            Ok((&rest[2..], Operand::Name(format!("{name}{}", &rest[..2]).into())))
        }
        other => Ok(other),
    }
}

fn arguments(input: &str) -> Option<Vec<Argument>> {
    let vector = delimited(symbol("{"), separated_list0(symbol(","), scalar), symbol("}"));
    let argument = address
        .map(Argument::Address)
        .or(vector.map(Argument::Vector))
        .or(scalar.map(Argument::One));
    Some(terminated(separated_list0(symbol(","), argument), end).parse(input).ok()?.1)
}

fn call(input: &str) -> Option<Meaning> {
    let list =
        || delimited(symbol("("), separated_list0(symbol(","), name.map(Name::from)), symbol(")"));
    let mut parts =
        (opt(terminated(list(), symbol(","))), name, opt(preceded(symbol(","), list())), end);
    let (_, (results, function, arguments, ())) = parts.parse(input).ok()?;
    let (results, arguments) = (results.unwrap_or_default(), arguments.unwrap_or_default());
    Some(Meaning::Call { function: function.into(), results, arguments })
}

/// The bit type that holds a float.
pub(super) fn float_type(word: &str) -> Option<Type> {
    match word {
        "f32" => Some(Type::B32),
        "f64" => Some(Type::B64),
        _ => None,
    }
}

fn core(lines: impl IntoIterator<Item = String>) -> Option<Vec<Op>> {
    let parse = |line: String| Some((instruction, end).parse(&line).ok()?.1.0.op);
    lines.into_iter().map(parse).collect()
}

fn meaning(mnemonic: &str, operands: &str) -> Option<Meaning> {
    use Argument::{One, Vector};
    let words: Vec<&str> = mnemonic.split('.').collect();
    match words[..] {
        ["call"] | ["call", "uni"] => return call(operands),
        ["nanosleep" | "prefetch" | "prefetchu", ..] => return Some(Meaning::Ops(Vec::new())),
        ["ret", "uni"] => return Some(Meaning::Ops(vec![Op::Exit])),
        _ => {}
    }
    let arguments = arguments(operands)?;
    // PTX converts a whole number that is given for a float, and these would take it as bits.
    let is_decimal = |text: &str| matches!(operand(text), Ok((_, Operand::Integer(n))) if n != 0);
    let last = words[words.len() - 1];
    if float_type(last).is_some() && operands.split(',').any(is_decimal) {
        return None;
    }
    Some(Meaning::Ops(match (&words[..], &arguments[..]) {
        (["bar", "warp", "sync"], [One(mask)]) => return Some(Meaning::WarpBarrier(mask.clone())),
        (["isspacep", space], [One(Operand::Name(to)), One(address)]) => {
            let (space, to, address) = (Keyword::from_word(space)?, to.clone(), address.clone());
            return Some(Meaning::InSpace { space, to, address });
        }
        (["ld" | "ldu" | "st" | "atom" | "red", ..], _) => access(&words, &arguments)?,
        (["mov", ty], [One(whole), Vector(parts)]) => pack(Type::from_word(ty)?, whole, parts)?,
        (["mov", ty], [Vector(parts), One(whole)]) => unpack(Type::from_word(ty)?, whole, parts)?,
        (_, [One(Operand::Name(to)), rest @ ..]) => {
            let single = |argument: &Argument| match argument {
                One(operand) => Some(operand.clone()),
                _ => None,
            };
            computation(&words, to, rest.iter().map(single).collect::<Option<_>>()?)?
        }
        _ => return None,
    }))
}

/// The memory model takes a vector access as one access for each element.
fn access(words: &[&str], arguments: &[Argument]) -> Option<Vec<Op>> {
    let is_hint = |word: &str| word.starts_with("L1::") || word.starts_with("L2::");
    let spelt = words.iter().filter(|word| !is_hint(word)).filter_map(|&word| match word {
        "nc" | "v2" | "v4" | "v8" => None,
        "ldu" => Some("ld"),
        "param::entry" | "param::func" => Some("param"),
        _ => Some(float_type(word).map_or(word, |ty| ty.word())),
    });
    let spelt: Vec<&str> = spelt.collect();
    let bytes = i64::from(spelt.iter().find_map(|word| Type::from_word(word))?.bytes());
    let lanes = arguments.iter().find_map(|argument| match argument {
        Argument::Vector(parts) => Some(parts.len()),
        _ => None,
    });
    if lanes > Some(1)
        && words.iter().any(|word| matches!(*word, "acquire" | "release" | "acq_rel"))
    {
        return None;
    }
    let line = |lane: usize| {
        let text = |argument: &Argument| match argument {
            Argument::One(operand) => Some(operand.to_string()),
            Argument::Vector(parts) => parts.get(lane).map(Operand::to_string),
            Argument::Address(Address { base, offset }) => {
                Some(format!("[{base}+{}]", offset.checked_add(lane as i64 * bytes)?))
            }
        };
        let texts: Vec<String> = arguments.iter().map(text).collect::<Option<_>>()?;
        Some(format!("{} {}", spelt.join("."), texts.join(",")))
    };
    let mut ops = core((0..lanes.unwrap_or(1)).map(line).collect::<Option<Vec<String>>>()?)?;
    for op in ops.iter_mut().filter(|_| words.iter().any(|word| float_type(word).is_some())) {
        match op {
            Op::Atomic { op: op @ AtomicOp::Add, .. } => *op = AtomicOp::FloatAdd,
            Op::Atomic { .. } => return None,
            _ => {}
        }
    }
    // An element may overwrite the register that holds the address.
    if let (Some(2..), Some(base)) = (lanes, ops[0].access().map(|a| a.address.base.clone())) {
        ops.sort_by_key(|op| op.destination() == Some(&base));
    }
    Some(ops)
}

fn part_bits(ty: Type, parts: &[Operand]) -> Option<u32> {
    matches!(parts.len(), 2 | 4).then(|| ty.bits() / parts.len() as u32)
}

fn pack(ty: Type, whole: &Operand, parts: &[Operand]) -> Option<Vec<Op>> {
    let (bits, [sum, part]) = (part_bits(ty, parts)?, Emitted::SCRATCH);
    let steps = parts.iter().rev().flat_map(|next| {
        [
            format!("shl.{ty} {sum},{sum},{bits}"),
            format!("cvt.u64.u{bits} {part},{next}"),
            format!("or.{ty} {sum},{sum},{part}"),
        ]
    });
    let (first, last) = (format!("mov.{ty} {sum},0"), format!("mov.{ty} {whole},{sum}"));
    core([first].into_iter().chain(steps).chain([last]))
}

fn unpack(ty: Type, whole: &Operand, parts: &[Operand]) -> Option<Vec<Op>> {
    let (bits, [part, _]) = (part_bits(ty, parts)?, Emitted::SCRATCH);
    core(parts.iter().zip(0..).flat_map(|(to, index)| {
        [format!("shr.{ty} {part},{whole},{}", index * bits), format!("mov.b{bits} {to},{part}")]
    }))
}

fn float_comparison(word: &str) -> Option<ExtraOp> {
    let (ordered, unordered) = match word {
        "num" | "nan" => (word, word == "nan"),
        _ => word.strip_suffix('u').map_or((word, false), |ordered| (ordered, true)),
    };
    let cases = [["lt", "le", "ne"], ["eq", "le", "ge"], ["gt", "ge", "ne"]];
    let [less, equal, greater] = cases.map(|words| words.contains(&ordered) || word == "num");
    (less || equal || greater || word == "nan").then_some(ExtraOp::FloatCompare {
        less,
        equal,
        greater,
        unordered,
    })
}

fn computation(words: &[&str], to: &Name, mut operands: Vec<Operand>) -> Option<Vec<Op>> {
    use {ExtraOp::*, ScalarOp::Extra};
    let (last, [field, kept]) = (words[words.len() - 1], Emitted::SCRATCH);
    let (float, integer) = (float_type(last), Type::from_word(last));
    let (op, ty) = match (words, float) {
        (["mov", _], _) => (ScalarOp::Mov, float.or(integer)?),
        (["selp", _], Some(ty)) => (ScalarOp::Selp, ty),
        (["neg" | "abs", _], Some(ty)) => {
            let sign = 1_i64 << (ty.bits() - 1);
            let (op, mask) =
                if words[0] == "neg" { (ScalarOp::Xor, sign) } else { (ScalarOp::And, !sign) };
            operands.push(Operand::Integer(mask));
            (op, ty)
        }
        (["add", _] | ["add", "rn", _], Some(ty)) => (Extra(FloatAdd), ty),
        (["sub", _] | ["sub", "rn", _], Some(ty)) => (Extra(FloatSub), ty),
        (["mul", _] | ["mul", "rn", _], Some(ty)) => (Extra(FloatMul), ty),
        (["div", "rn", _], Some(ty)) => (Extra(FloatDiv), ty),
        (["fma" | "mad", "rn", _], Some(ty)) => (Extra(FloatFma), ty),
        (["min", _], Some(ty)) => (Extra(FloatMin), ty),
        (["max", _], Some(ty)) => (Extra(FloatMax), ty),
        (["setp", test, _], Some(ty)) => (Extra(float_comparison(test)?), ty),
        (["cvt", "rzi", to, _], Some(from)) => {
            (Extra(FloatToInteger { from }), Type::from_word(to)?)
        }
        (["cvt", to, _] | ["cvt", "rn", to, _], Some(from)) => {
            (Extra(FloatToFloat { from }), float_type(to)?)
        }
        (["cvt", "rn", to, _], None) => (Extra(IntegerToFloat { from: integer? }), float_type(to)?),
        (["cvt", to, _], None) => (ScalarOp::Cvt { from: integer? }, Type::from_word(to)?),
        (["prmt", _], None) => (Extra(Permute), integer?),
        (["bfe", _], None) => (Extra(Extract), integer?),
        (["popc", _], None) => (Extra(CountOnes), integer?),
        (["clz", _], None) => (Extra(LeadingZeros), integer?),
        (["bfind", "shiftamt", "u32" | "u64"], None) => (Extra(ShiftToTop), integer?),
        (["brev", _], None) => (Extra(Reverse), integer?),
        (["shf", side @ ("l" | "r"), mode @ ("wrap" | "clamp"), _], None) => {
            (Extra(Funnel { left: *side == "l", clamp: *mode == "clamp" }), integer?)
        }
        (["bfi", ty], None) => {
            let [from, into, Operand::Integer(start @ 0..64), Operand::Integer(length @ 0..64)] =
                &operands[..]
            else {
                return None;
            };
            let mask = (((1_u64 << length) - 1) << start) as i64;
            return core([
                format!("shl.{ty} {field},{from},{start}"),
                format!("and.{ty} {field},{field},{mask}"),
                format!("and.{ty} {kept},{into},{}", !mask),
                format!("or.{ty} {to},{field},{kept}"),
            ]);
        }
        _ => return None,
    };
    (operands.len() == op.arity()).then(|| vec![Op::Scalar { op, ty, to: to.clone(), operands }])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn meaning_of(text: &str) -> Meaning {
        let source = Source::new("t", text);
        emitted(&source, source.text()).unwrap().1.meaning
    }

    #[test]
    fn accesses_become_core_ones() {
        for (text, expected) in [
            ("ld.global.nc.v2.f32 {a,b},[p+8];", "ld.global.b32 a,[p+8] ld.global.b32 b,[p+12]"),
            ("ld.v2.u64 {p,b},[p];", "ld.u64 b,[p+8] ld.u64 p,[p]"),
            ("st.L1::evict_last.f32 [p],0f00000001;", "st.b32 [p],1"),
            ("mov.u32 a,%tid.y;", "mov.u32 a,%tid.y"),
            ("nanosleep.u32 8;", ""),
        ] {
            let Meaning::Ops(ops) = meaning_of(text) else { panic!("{text}") };
            assert_eq!(ops.iter().map(Op::to_string).collect::<Vec<_>>().join(" "), expected);
        }
    }

    #[test]
    fn what_has_no_core_meaning_is_unknown() {
        for text in [
            "shfl.sync.idx.b32 a|p,b,0,31,-1;",
            "ld.acquire.gpu.v2.u32 {a,b},[p];",
            "ld.mmio.relaxed.sys.u32 a,[p];",
            "ld.shared::cluster.u32 a,[p];",
            "atom.min.f32 a,[p],b;",
            "call (r),pointer,(a),prototype;",
        ] {
            assert_eq!(meaning_of(text), Meaning::Unknown, "{text}");
        }
    }

    #[test]
    fn other_arithmetic_has_only_results() {
        for text in ["add.rz.f32 a,b,c;", "add.f32 a,b,1;", "add.cc.u32 a,b,c;", "sqrt.rn.f32 a,b;"]
        {
            assert_eq!(meaning_of(text), Meaning::Results(vec!["a".into()]), "{text}");
        }
        let both = Meaning::Results(vec!["p".into(), "q".into()]);
        assert_eq!(meaning_of("setp.lt.s32 p|q,a,b;"), both);
    }

    #[test]
    fn the_core_grammar_refuses_them() {
        for text in ["prmt.b32 a,b,c,0", "atom.add.f32 a,[p],b", "ld.v2.u32 {a,b},[p]"] {
            assert!(instruction(text).is_err(), "{text}");
        }
    }
}
