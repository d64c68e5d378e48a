//! The threads' columns.
//!
//! herdtools separates cells with `|` and ends rows with `;`. The thesis separates them with `:`
//! and ends rows with the line.

use nom::Parser;
use nom::combinator::opt;
use nom::multi::separated_list1;
use warplab_ptx::Source;
use warplab_ptx::syntax::{Parsed, consumed, expected, fault, name, skip_blank, symbol};

use super::{MAX_STEPS, MAX_THREADS};

/// A cell that holds something, and its line.
pub(super) struct Cell<'a> {
    pub text: &'a str,
    pub line: u32,
}

#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub threads: usize,
    separator: u8,
    rows_end_with_semicolon: bool,
}

/// `P3` or `T3`.
pub(super) fn thread_name(input: &str) -> Parsed<'_, usize> {
    let number = |word: &str| word.strip_prefix(['P', 'T'])?.parse::<usize>().ok();
    name.map_opt(number).parse(input).map_err(|_| expected(input, "a thread's name, such as `P0`"))
}

/// The row of thread names. `suffix` reads what a dialect puts after each name.
pub(super) fn header<'a, T>(
    input: &'a str,
    suffix: impl Fn(&'a str) -> Parsed<'a, T>,
) -> Parsed<'a, (Layout, Vec<T>)> {
    let heading = |input: &'a str| {
        let (rest, number) = thread_name(input)?;
        let (after, extra) = suffix(rest)?;
        Ok((after, (consumed(input, rest), number, extra)))
    };
    let (after_first, _) = heading(input)?;
    let separator = if symbol(":")(after_first).is_ok() { ":" } else { "|" };
    let (rest, headings) = separated_list1(symbol(separator), heading).parse(input)?;
    for (index, &(written, number, _)) in headings.iter().enumerate() {
        if index >= MAX_THREADS {
            return Err(fault(written, format!("a test has at most {MAX_THREADS} threads")));
        }
        if number != index {
            return Err(fault(
                written,
                format!("threads are numbered in order, so this one is `P{index}`"),
            ));
        }
    }
    let (rest, semicolon) = opt(symbol(";")).parse(rest)?;
    let layout = Layout {
        threads: headings.len(),
        separator: separator.as_bytes()[0],
        rows_end_with_semicolon: semicolon.is_some(),
    };
    Ok((rest, (layout, headings.into_iter().map(|(_, _, extra)| extra).collect())))
}

/// The cells of each thread, from the rows before the first for which `is_over` holds.
pub(super) fn columns<'a>(
    source: &Source,
    layout: Layout,
    is_over: impl Fn(&'a str) -> bool,
    mut input: &'a str,
) -> Parsed<'a, Vec<Vec<Cell<'a>>>> {
    let mut columns: Vec<Vec<Cell<'a>>> =
        (0..layout.threads).map(|_| Vec::with_capacity(8)).collect();
    let (mut line, mut counted): (u32, usize) = (1, 0);
    let mut cells = Vec::new();
    loop {
        let row = skip_blank(input);
        if row.is_empty() || is_over(row) {
            return Ok((row, columns));
        }
        input = split_row(layout, row, &mut cells)?.0;
        if cells.len() != layout.threads {
            let message = format!(
                "this row has {} cells, but the test has {} threads",
                cells.len(),
                layout.threads
            );
            return Err(fault(consumed(row, input), message));
        }
        for (column, cell) in columns.iter_mut().zip(cells.drain(..)) {
            let text = skip_blank(cell).trim_ascii_end();
            if text.is_empty() {
                continue;
            }
            if column.len() == MAX_STEPS {
                return Err(fault(text, format!("a thread has at most {MAX_STEPS} instructions")));
            }
            let offset = source.offset_of(text);
            line += source.text().as_bytes()[counted..offset]
                .iter()
                .filter(|&&byte| byte == b'\n')
                .count() as u32;
            counted = offset;
            column.push(Cell { text, line });
        }
    }
}

fn split_row<'a>(layout: Layout, row: &'a str, cells: &mut Vec<&'a str>) -> Parsed<'a, ()> {
    let bytes = row.as_bytes();
    let (mut start, mut at) = (0, 0);
    loop {
        match bytes.get(at) {
            None | Some(b'\n')
                if layout.rows_end_with_semicolon && symbol(";")(&row[at..]).is_err() =>
            {
                return Err(fault(row[..at].trim_end(), "this row does not end with `;`"));
            }
            Some(b'\n') if layout.rows_end_with_semicolon => {
                at = row.len() - skip_blank(&row[at..]).len()
            }
            None | Some(b';' | b'\n') => {
                cells.push(&row[start..at]);
                return Ok((&row[row.len().min(at + 1)..], ()));
            }
            Some(b'/') if bytes.get(at + 1) == Some(&b'/') => {
                at += row[at..].find('\n').unwrap_or(row.len() - at)
            }
            Some(&opener @ (b'/' | b'(')) if bytes.get(at + 1) == Some(&b'*') => {
                let closer = if opener == b'/' { "*/" } else { "*)" };
                let length = row[at + 2..]
                    .find(closer)
                    .ok_or_else(|| fault(&row[at..at + 2], "this comment is not closed"))?;
                at += length + 4;
            }
            Some(b':') if bytes.get(at + 1) == Some(&b':') && row[..at].ends_with("shared") => {
                at += 2
            }
            Some(&byte)
                if byte == layout.separator && !(byte == b':' && is_label(&row[start..at])) =>
            {
                cells.push(&row[start..at]);
                at += 1;
                start = at;
            }
            Some(_) => at += 1,
        }
    }
}

/// Whether the colon after `cell` closes a label: a lone name that touches it.
fn is_label(cell: &str) -> bool {
    matches!(name(cell), Ok(("", _)))
}
