//! The tokens of a cat file.

use warplab_ptx::Name;

use super::syntax::{Error, Span};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Token {
    Name(Name),
    Tag(Name),
    Text(Name),
    /// A keyword or punctuation.
    Word(&'static str),
    End,
}

const KEYWORDS: [&str; 35] = [
    "let",
    "rec",
    "and",
    "when",
    "acyclic",
    "irreflexive",
    "empty",
    "show",
    "unshow",
    "subset",
    "as",
    "fun",
    "in",
    "undefined_unless",
    "flag",
    "assert",
    "include",
    "variant",
    "begin",
    "end",
    "procedure",
    "call",
    "enum",
    "debug",
    "match",
    "with",
    "forall",
    "from",
    "do",
    "try",
    "if",
    "then",
    "else",
    "instructions",
    "default",
];

/// Longer ones first.
const PUNCTUATION: [&str; 24] = [
    "||", "&&", "++", "->", "-1", "(", ")", "{", "}", "[", "]", "_", "0", "|", "&", "*", "~", "+",
    "^", "\\", "?", "=", ";", ",",
];

/// The length of the name that `text` starts with, or 0.
fn name_length(text: &str) -> usize {
    if !text.strip_prefix('_').unwrap_or(text).starts_with(|c: char| c.is_ascii_alphabetic()) {
        return 0;
    }
    let ends = |(at, c): &(usize, char)| {
        !(c.is_ascii_alphanumeric() || matches!(c, '_' | '.' | '-'))
            || text[*at..].starts_with("->")
    };
    let length = text.char_indices().find(ends).map_or(text.len(), |(at, _)| at);
    length + usize::from(text[length..].starts_with('\''))
}

/// The length of the comment that `text` starts with; `None` if it is not closed.
fn nested_comment_length(text: &str) -> Option<usize> {
    let (mut depth, mut at) = (0, 0);
    loop {
        match text.as_bytes().get(at..at + 2)? {
            b"(*" => (depth, at) = (depth + 1, at + 2),
            b"*)" if depth == 1 => return Some(at + 2),
            b"*)" => (depth, at) = (depth - 1, at + 2),
            _ => at += 1,
        }
    }
}

pub(super) fn tokens(file: usize, text: &str) -> Result<Vec<(Token, Span)>, Error> {
    let (mut tokens, mut start) = (Vec::new(), 0);
    loop {
        start = text.len() - text[start..].trim_start().len();
        let rest = &text[start..];
        let span = |length: usize| Span { file, start, end: start + length };
        let unclosed = |what: &str| Error::new(span(1), format!("this {what} is not closed"));
        let (token, length) = match rest.as_bytes() {
            [] => {
                tokens.push((Token::End, span(0)));
                return Ok(tokens);
            }
            [b'#', ..] | [b'/', b'/', ..] => (None, rest.find('\n').unwrap_or(rest.len())),
            [b'(', b'*', ..] => {
                (None, nested_comment_length(rest).ok_or_else(|| unclosed("comment"))?)
            }
            [b'/', b'*', ..] => {
                (None, rest[2..].find("*/").ok_or_else(|| unclosed("comment"))? + 4)
            }
            [b'"', ..] => {
                let length = rest[1..].find('"').ok_or_else(|| unclosed("quotation"))?;
                (Some(Token::Text(rest[1..=length].into())), length + 2)
            }
            [b'\'', ..] if name_length(&rest[1..]) > 0 => {
                let length = name_length(&rest[1..]);
                (Some(Token::Tag(rest[1..=length].into())), length + 1)
            }
            _ if name_length(rest) > 0 => {
                let word = &rest[..name_length(rest)];
                let keyword = KEYWORDS.into_iter().find(|keyword| *keyword == word);
                (Some(keyword.map_or_else(|| Token::Name(word.into()), Token::Word)), word.len())
            }
            _ => match PUNCTUATION.into_iter().find(|symbol| rest.starts_with(symbol)) {
                Some(symbol) => (Some(Token::Word(symbol)), symbol.len()),
                None => {
                    let found = rest[..rest.ceil_char_boundary(1)].escape_debug();
                    return Err(Error::new(span(1), format!("`{found}` means nothing in cat")));
                }
            },
        };
        tokens.extend(token.map(|token| (token, span(length))));
        start += length;
    }
}
