//! Reading tests. The first word of a file names its dialect.

mod assemble;
mod claim;
mod dartagnan;
mod gpu_ptx;
mod lisa;
mod scope_tree;
mod table;
mod untyped;

use std::path::Path;

use nom::Parser;
use nom::combinator::opt;
use warplab_ptx::syntax::{Parsed, diagnose, expected, fault, name, quoted, skip_blank};
use warplab_ptx::{Diagnostic, Source, suggest};

use crate::Test;
pub(crate) use untyped::is_register;

pub const MAX_FILE_BYTES: u64 = 1 << 20;
pub const MAX_THREADS: usize = 32;
/// The limit on each thread's instructions and labels, on its registers, and on locations.
pub const MAX_STEPS: usize = 256;

type Reader = for<'a> fn(&'a Source, Title, &'a str) -> Parsed<'a, Test>;

const DIALECTS: [(&str, Reader); 4] = [
    ("GPU_PTX", gpu_ptx::test),
    ("PTX", dartagnan::test),
    ("LISA", lisa::test),
    ("Bell", lisa::test),
];

impl Test {
    pub fn read(path: &Path) -> Result<Test, Diagnostic> {
        Test::parse(&Source::read(path, MAX_FILE_BYTES)?)
    }

    pub fn parse(source: &Source) -> Result<Test, Diagnostic> {
        test(source).map(|(_, test)| test).map_err(|error| diagnose(source, error))
    }
}

fn test(source: &Source) -> Parsed<'_, Test> {
    let text = source.text();
    let (input, dialect) =
        name(text).map_err(|_| expected(text, "a title, such as `GPU_PTX MP`"))?;
    let Some((_, reader)) = DIALECTS.iter().find(|(known, _)| known.eq_ignore_ascii_case(dialect))
    else {
        let known = DIALECTS.map(|(known, _)| known);
        let message = format!(
            "`{dialect}` is not a litmus dialect that warplab reads ({}){}",
            known.join(", "),
            suggest(dialect, known)
        );
        return Err(fault(dialect, message));
    };
    let (input, title) = title(input)?;
    reader(source, title, input)
}

struct Title {
    name: String,
    comments: Vec<String>,
}

/// The name, then any quoted comments and diy7's `Key=value` lines.
fn title(input: &str) -> Parsed<'_, Title> {
    let input = input.trim_start_matches([' ', '\t']);
    let (test_name, mut input) =
        input.split_at(input.find(char::is_whitespace).unwrap_or(input.len()));
    if test_name.is_empty() || test_name.contains(char::is_control) {
        return Err(fault(test_name, "the test needs a printable name after its dialect"));
    }
    let mut comments = Vec::new();
    loop {
        input = skip_blank(input);
        if let (rest, Some(comment)) = opt(quoted).parse(input)? {
            comments.push(comment.to_owned());
            input = rest;
        } else if let Some(rest) = after_information_line(input) {
            input = rest;
        } else {
            return Ok((input, Title { name: test_name.to_owned(), comments }));
        }
    }
}

/// Tells `Cycle=Rfe Fre` from `X=1;`, which starts an initial state that has no braces.
fn after_information_line(input: &str) -> Option<&str> {
    input.starts_with(|c: char| c.is_ascii_uppercase()).then_some(())?;
    let after_key = input.trim_start_matches(|c: char| c.is_ascii_alphanumeric());
    let value = after_key.trim_start_matches([' ', '\t']).strip_prefix('=')?;
    let end = value.bytes().position(|byte| matches!(byte, b'\n' | b';')).unwrap_or(value.len());
    Some(&value[end..]).filter(|rest| !rest.starts_with(';'))
}
