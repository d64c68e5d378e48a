//! The `nom` tokens and error type that the PTX and litmus grammars share.
//!
//! Every token skips the white space and comments before it. A slice of the source is its own
//! span, so an error needs nothing more to find its line.

use std::borrow::Cow;

use nom::bytes::complete::take_while1;
use nom::error::{ErrorKind, ParseError};
use nom::{Err, IResult};

use crate::{Diagnostic, Source};

/// How deep brackets and blocks may nest in any grammar.
pub const MAX_NESTING: usize = 64;

pub type Parsed<'a, T> = IResult<&'a str, T, Fault<'a>>;

/// A syntax error at a slice of the source.
#[derive(Debug)]
pub struct Fault<'a> {
    at: &'a str,
    cause: Cause,
}

#[derive(Debug)]
enum Cause {
    /// `at` is the rest of the input. Alternatives are tried all the time, so this allocates nothing.
    Expected(&'static str),
    ExpectedSymbol(&'static str),
    Stated(Cow<'static, str>),
}

impl<'a> ParseError<&'a str> for Fault<'a> {
    fn from_error_kind(at: &'a str, _: ErrorKind) -> Self {
        Fault { at, cause: Cause::Expected("something else") }
    }

    fn append(_: &'a str, _: ErrorKind, other: Self) -> Self {
        other
    }
}

/// An error that ends the parse, underlining `at`.
pub fn fault(at: &str, message: impl Into<Cow<'static, str>>) -> Err<Fault<'_>> {
    Err::Failure(Fault { at, cause: Cause::Stated(message.into()) })
}

/// An error that lets another alternative be tried.
#[inline]
pub fn expected<'a>(input: &'a str, what: &'static str) -> Err<Fault<'a>> {
    Err::Error(Fault { at: skip_blank(input), cause: Cause::Expected(what) })
}

/// Refuses a bracket or block at `depth`, if that is past [`MAX_NESTING`].
pub fn limit_nesting(input: &str, depth: usize) -> Result<(), Err<Fault<'_>>> {
    if depth > MAX_NESTING {
        return Err(fault(
            next_token(input),
            format!("nested deeper than the limit of {MAX_NESTING}"),
        ));
    }
    Ok(())
}

/// Places a parse error in its file.
pub fn diagnose(source: &Source, error: Err<Fault<'_>>) -> Diagnostic {
    let (Err::Error(Fault { at, cause }) | Err::Failure(Fault { at, cause })) = error else {
        return Diagnostic::in_file(source.name(), "ends too early");
    };
    let what = match cause {
        Cause::Stated(message) => return source.error(at, message),
        Cause::Expected(what) => what.to_owned(),
        Cause::ExpectedSymbol(symbol) => format!("`{symbol}`"),
    };
    match next_token(at) {
        "" if source.offset_of(at) < source.text().trim_end().len() => {
            source.error(at, format!("expected {what}"))
        }
        "" => source.error(at, format!("expected {what}, but the file ends")),
        token => source.error(token, format!("expected {what}, found `{}`", token.escape_debug())),
    }
}

fn next_token(input: &str) -> &str {
    const LONGEST_SHOWN: usize = 40;
    let input = skip_blank(input);
    let word = input.find(|c| !is_name_char(c) && c != '.').unwrap_or(input.len());
    &input[..input.ceil_char_boundary(word.clamp(1, LONGEST_SHOWN))]
}

/// The input after any white space and `//`, `/* */` or `(* *)` comments.
#[inline]
pub fn skip_blank(input: &str) -> &str {
    match input.trim_ascii_start() {
        rest if rest.starts_with(['/', '(']) => skip_comments(rest),
        rest => rest,
    }
}

fn skip_comments(mut input: &str) -> &str {
    loop {
        input = input.trim_ascii_start();
        let after = match input.as_bytes() {
            [b'/', b'/', ..] => Some(&input[input.find('\n').unwrap_or(input.len())..]),
            [b'/', b'*', ..] => input[2..].split_once("*/").map(|(_, after)| after),
            [b'(', b'*', ..] => input[2..].split_once("*)").map(|(_, after)| after),
            _ => None,
        };
        match after {
            Some(after) => input = after,
            None => return input,
        }
    }
}

/// The part of `input` that a parser consumed to leave `rest`, without the blanks before it.
pub fn consumed<'a>(input: &'a str, rest: &'a str) -> &'a str {
    let input = skip_blank(input);
    &input[..input.len().saturating_sub(rest.len())]
}

#[inline]
pub fn is_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_' || c == '$'
}

pub fn symbol<'a>(text: &'static str) -> impl Fn(&'a str) -> Parsed<'a, &'a str> + Copy {
    move |input| {
        let at = skip_blank(input);
        match at.strip_prefix(text) {
            Some(rest) => Ok((rest, &at[..text.len()])),
            None => Err(Err::Error(Fault { at, cause: Cause::ExpectedSymbol(text) })),
        }
    }
}

/// A whole word: `exists` does not match the start of `exists2`.
pub fn keyword<'a>(text: &'static str) -> impl Fn(&'a str) -> Parsed<'a, &'a str> + Copy {
    move |input| match symbol(text)(input)? {
        (rest, _) if rest.starts_with(is_name_char) => {
            Err(Err::Error(Fault { at: skip_blank(input), cause: Cause::ExpectedSymbol(text) }))
        }
        found => Ok(found),
    }
}

/// A PTX identifier.
pub fn name(input: &str) -> Parsed<'_, &str> {
    let start = skip_blank(input);
    let [b'a'..=b'z' | b'A'..=b'Z' | b'_' | b'$' | b'%', others @ ..] = start.as_bytes() else {
        return Err(expected(start, "a name"));
    };
    let length = 1 + others.iter().take_while(|&&byte| is_name_char(byte.into())).count();
    Ok((&start[length..], &start[..length]))
}

/// A PTX integer: decimal, `0x` hexadecimal, `0b` binary or `0` octal. One above `i64::MAX` wraps.
pub fn integer(input: &str) -> Parsed<'_, i64> {
    let start = skip_blank(input);
    let unsigned = start.strip_prefix('-').unwrap_or(start);
    if !unsigned.starts_with(|c: char| c.is_ascii_digit()) {
        return Err(expected(input, "a number"));
    }
    let (rest, word) = take_while1(is_name_char)(unsigned)?;
    let digits = word.strip_suffix('U').unwrap_or(word);
    let (digits, radix) = match digits.as_bytes() {
        [b'0', b'x' | b'X', ..] => (&digits[2..], 16),
        [b'0', b'b' | b'B', ..] => (&digits[2..], 2),
        [b'0', _, ..] => (&digits[1..], 8),
        _ => (digits, 10),
    };
    let negative = unsigned.len() < start.len();
    match u64::from_str_radix(digits, radix) {
        Ok(magnitude) if !negative => Ok((rest, magnitude as i64)),
        Ok(magnitude) if magnitude <= 1 << 63 => Ok((rest, (magnitude as i64).wrapping_neg())),
        _ => Err(fault(consumed(input, rest), "this is not an integer of at most 64 bits")),
    }
}

/// Text in double quotes, which may span lines.
pub fn quoted(input: &str) -> Parsed<'_, &str> {
    let (inside, quote) = symbol("\"")(input)?;
    let (text, rest) =
        inside.split_once('"').ok_or_else(|| fault(quote, "this quotation is not closed"))?;
    Ok((rest, text))
}

pub fn end(input: &str) -> Parsed<'_, ()> {
    match skip_blank(input) {
        rest @ "" => Ok((rest, ())),
        _ => Err(expected(input, "nothing more")),
    }
}
