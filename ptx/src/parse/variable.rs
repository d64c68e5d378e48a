//! Declarations of variables, with their initial values.

use nom::Parser;
use nom::combinator::{cut, opt};
use nom::multi::{many0, separated_list1};
use nom::sequence::{delimited, preceded};

use super::emitted::{float_literal, float_type};
use super::module::{count, data_type, directive};
use crate::syntax::{Parsed, consumed, fault, integer, keyword, name, symbol};
use crate::{Datum, Space, Type, Variable};

/// A type, and how many of it stand for the type that is written. Floats are kept as bits.
pub(super) fn storage_type(input: &str) -> Parsed<'_, (Type, u32)> {
    let (rest, word) = directive(input)?;
    match (word, float_type(word)) {
        (_, Some(ty)) => Ok((rest, (ty, 1))),
        ("f16" | "bf16", _) => Ok((rest, (Type::B16, 1))),
        ("f16x2" | "bf16x2", _) => Ok((rest, (Type::B32, 1))),
        ("b128", _) => Ok((rest, (Type::B64, 2))),
        _ => data_type.map(|ty| (ty, 1)).parse(input),
    }
}

fn pointer(input: &str) -> Parsed<'_, Datum> {
    let generic = delimited((keyword("generic"), symbol("(")), name, symbol(")"));
    let (rest, (name, offset)) =
        (generic.or(name), opt(preceded(symbol("+"), integer))).parse(input)?;
    Ok((rest, Datum::Address { name: name.into(), offset: offset.unwrap_or(0), shift: 0 }))
}

fn datum(input: &str) -> Parsed<'_, Datum> {
    if let Some((rest, bits)) = float_literal(input) {
        return Ok((rest, Datum::Number(bits)));
    }
    let Ok((rest, number)) = integer(input) else { return pointer(input) };
    Ok(match opt(delimited(symbol("("), pointer, symbol(")"))).parse(rest)? {
        (rest, Some(Datum::Address { name, offset, .. })) => {
            (rest, Datum::Address { name, offset, shift: number.trailing_zeros() % 64 })
        }
        _ => (rest, Datum::Number(number)),
    })
}

/// What follows the state space, up to the semicolon.
pub(super) fn variable(space: Space, input: &str) -> Parsed<'_, Variable> {
    let alignment = || opt(preceded(keyword(".align"), count));
    let managed = opt((keyword(".attribute"), symbol("("), keyword(".managed"), symbol(")")));
    let spaces =
        keyword(".global").or(keyword(".shared")).or(keyword(".const")).or(keyword(".local"));
    let pointee = opt((keyword(".ptr"), opt(spaces), alignment()));
    let lengths = many0(delimited(symbol("["), opt(count), cut(symbol("]"))));
    let list = delimited(symbol("{"), separated_list1(symbol(","), datum), symbol("}"));
    let initial = opt(preceded(symbol("="), cut(list.or(datum.map(|one| vec![one])))));
    let (rest, (managed, alignment, (ty, width), _, name, lengths, initial)) =
        (managed, alignment(), storage_type, pointee, name, lengths, initial).parse(input)?;
    let (alignment, initial) = (alignment.unwrap_or(ty.bytes()), initial.unwrap_or_default());
    if !alignment.is_power_of_two() {
        return Err(fault(consumed(input, rest), "the alignment must be a power of two"));
    }
    let mut lengths = lengths.iter().map(|length| length.unwrap_or(initial.len() as u32));
    let elements = lengths.try_fold(width, u32::checked_mul);
    let elements = elements.ok_or_else(|| fault(name, "this array is too large"))?;
    let (name, is_managed) = (name.into(), managed.is_some());
    Ok((
        rest,
        Variable { space, ty, name, alignment, elements, initial, is_managed, is_extern: false },
    ))
}
