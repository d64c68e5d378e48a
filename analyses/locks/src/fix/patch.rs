//! Edits to the text of a file, and the patch that they add up to.

use std::cmp::Reverse;
use std::ops::Range;

use similar::TextDiff;

use super::syntax::{Gap, Outline};
use crate::tuning::ordering;

#[derive(Clone, Debug)]
pub enum Splice {
    Replace(Range<usize>, String),
    /// Of the word for an ordering. One that acquires and one that releases add up.
    Order {
        word: Range<usize>,
        acquires: bool,
        releases: bool,
    },
    /// Ends the braces that were opened at `opened`.
    Close {
        at: usize,
        opened: usize,
        text: String,
    },
}

/// Puts `statement` in a gap, on the line of its neighbour.
pub fn insert(outline: &Outline, gap: &Gap, statement: &str) -> Vec<Splice> {
    let put = |at: usize, text: String| Splice::Replace(at..at, text);
    match *gap {
        Gap::After(token) => vec![put(outline.tokens[token].end(), format!(" {statement} "))],
        Gap::Wrapped { ref body, is_before } => {
            let (opened, at) =
                (outline.tokens[body.start].start, outline.tokens[body.end - 1].end());
            let (open, close) = if is_before {
                (format!("{{ {statement} "), " }".to_owned())
            } else {
                ("{ ".to_owned(), format!(" {statement} }}"))
            };
            vec![put(opened, open), Splice::Close { at, opened, text: close }]
        }
    }
}

/// Like [`insert`], but laid out as the code around it is.
pub fn insert_neatly(text: &str, outline: &Outline, gap: &Gap, statement: &str) -> Vec<Splice> {
    let Gap::After(token) = *gap else { return insert(outline, gap, statement) };
    let (before, after) =
        (outline.tokens[token], outline.tokens[(token + 1).min(outline.tokens.len() - 1)]);
    let between = text.get(before.end()..after.start).unwrap_or("");
    let Some(line_end) = between.find('\n').filter(|&end| !between[..end].contains("/*")) else {
        let space = if between.is_empty() { " " } else { "" };
        return vec![Splice::Replace(before.end()..before.end(), format!(" {statement}{space}"))];
    };
    let indentation = |at: usize| {
        let line = &text[text[..at].rfind('\n').map_or(0, |end| end + 1)..at];
        &line[..line.len() - line.trim_start().len()]
    };
    let (outer, inner) = (indentation(after.start), indentation(before.start));
    let indentation = match after.text {
        "}" if inner.len() > outer.len() => inner.to_owned(),
        "}" => format!("{outer}    "),
        _ => outer.to_owned(),
    };
    let at = before.end() + line_end;
    vec![Splice::Replace(at..at, format!("\n{indentation}{statement}"))]
}

/// A splice that overlaps an earlier one is left out.
pub fn apply(text: &str, splices: &[Splice]) -> String {
    let resolve = |splice: &Splice| match splice {
        Splice::Replace(range, new) => (range.start, Reverse(0), range.end, new.clone()),
        Splice::Close { at, opened, text } => (*at, Reverse(opened + 1), *at, text.clone()),
        Splice::Order { word, .. } => {
            let (acquires, releases) =
                splices.iter().fold((false, false), |all, other| match other {
                    Splice::Order { word: same, acquires, releases } if same == word => {
                        (all.0 || *acquires, all.1 || *releases)
                    }
                    _ => all,
                });
            (word.start, Reverse(0), word.end, ordering(acquires, releases).to_string())
        }
    };
    let mut resolved: Vec<_> = splices.iter().map(resolve).collect();
    resolved.sort();
    let (mut result, mut copied) = (String::new(), 0);
    for (start, _, end, new) in resolved {
        if start >= copied {
            result += &text[copied..start];
            result += &new;
            copied = end;
        }
    }
    result + &text[copied..]
}

/// A unified diff for `patch -p0`, against the file as it is `saved`.
pub fn unified(name: &str, saved: &str, mended: &str) -> String {
    let mark = if saved.starts_with('\u{feff}') { "\u{feff}" } else { "" };
    let line_end = if saved.contains("\r\n") { "\r\n" } else { "\n" };
    let mended = format!("{mark}{}", mended.replace('\n', line_end));
    // A tab ends a name that has spaces.
    let name = if name.contains(' ') { format!("{name}\t") } else { name.to_owned() };
    TextDiff::from_lines(saved, &mended)
        .unified_diff()
        .context_radius(2)
        .header(&name, &name)
        .to_string()
}
