//! Just enough of C++ to find the statements of a file. A mistake here costs only a patch, as
//! every patch is compiled and checked.

use std::ops::Range;

use warplab_ptx::syntax::MAX_NESTING;

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub text: &'a str,
    pub start: usize,
    pub line: u32,
}

/// Where a statement can be added. The numbers are of tokens.
#[derive(Clone, Debug)]
pub enum Gap {
    /// In braces, after this token.
    After(usize),
    /// Before or after a body that has no braces yet.
    Wrapped { body: Range<usize>, is_before: bool },
}

#[derive(Default)]
pub struct Outline<'a> {
    pub tokens: Vec<Token<'a>>,
    /// Each with the number of loops around it.
    pub gaps: Vec<(Gap, u32)>,
    /// Simple statements, and the conditions of the others.
    pub clauses: Vec<Range<usize>>,
}

pub fn is_word(text: &str) -> bool {
    text.starts_with(|c: char| c.is_alphabetic() || c == '_')
}

impl Token<'_> {
    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }
}

/// The length of the comment, directive or white space at the start of `rest`.
fn ignored(rest: &str) -> usize {
    let continues = |end: usize| rest[..end].ends_with('\\');
    match rest.as_bytes() {
        [b'/', b'/', ..] | [b'#', ..] => rest
            .match_indices('\n')
            .map(|(end, _)| end)
            .find(|&end| !continues(end))
            .unwrap_or(rest.len()),
        [b'/', b'*', ..] => rest[2..].find("*/").map_or(rest.len(), |end| end + 4),
        _ => rest.len() - rest.trim_start().len(),
    }
}

fn token_length(rest: &str) -> usize {
    const PAIRS: [&str; 15] =
        ["->", "::", "++", "--", "==", "!=", "<=", ">=", "+=", "-=", "|=", "&=", "^=", "&&", "||"];
    match rest.chars().next() {
        Some(quote @ ('"' | '\'')) => {
            let mut is_escaped = true;
            let closes = |c: char| {
                let is_end = !is_escaped && (c == quote || c == '\n');
                is_escaped = !is_escaped && c == '\\';
                is_end
            };
            rest.find(closes).map_or(rest.len(), |end| end + 1)
        }
        Some(first) if first.is_alphanumeric() || first == '_' => {
            let is_inside =
                |c: char| c.is_alphanumeric() || c == '_' || first.is_ascii_digit() && c == '\'';
            rest.find(|c| !is_inside(c)).unwrap_or(rest.len())
        }
        _ if PAIRS.iter().any(|pair| rest.starts_with(pair)) => 2,
        _ => rest.ceil_char_boundary(1),
    }
}

fn tokens(text: &str) -> Vec<Token<'_>> {
    let (mut tokens, mut start, mut line) = (Vec::new(), 0, 1);
    while start < text.len() {
        let rest = &text[start..];
        let length = match ignored(rest) {
            0 => {
                tokens.push_mut(Token { text: &rest[..token_length(rest)], start, line }).text.len()
            }
            length => length,
        };
        line += rest[..length].matches('\n').count() as u32;
        start += length;
    }
    tokens
}

/// Whether `name(` is in the code.
pub fn calls(text: &str, name: &str) -> bool {
    tokens(text).windows(2).any(|pair| pair[0].text == name && pair[1].text == "(")
}

impl<'a> Outline<'a> {
    pub fn new(text: &'a str) -> Outline<'a> {
        let mut outline = Outline { tokens: tokens(text), ..Outline::default() };
        let (mut at, mut heading) = (0, 0);
        while at < outline.tokens.len() {
            let has = |word: &str| (heading..at).any(|index| outline.text(index) == word);
            let is_body = outline.text(at) == "{"
                && has(")")
                && (has("->")
                    || [")", "const", "volatile", "noexcept"].contains(&outline.text(at - 1)));
            at = match is_body {
                true if has("constexpr") => outline.past_brackets(at),
                true => outline.statement(at, 0, 0),
                false => at + 1,
            };
            if [";", "{", "}"].contains(&outline.text(at - 1)) {
                heading = at;
            }
        }
        outline
    }

    /// Nothing, past the end.
    pub fn text(&self, token: usize) -> &'a str {
        self.tokens.get(token).map_or("", |token| token.text)
    }

    /// The token after the brackets that open at `at`, or just after `at` if none do.
    pub fn past_brackets(&self, mut at: usize) -> usize {
        let mut depth = 0;
        while at < self.tokens.len() {
            depth += i32::from(["(", "[", "{"].contains(&self.text(at)))
                - i32::from([")", "]", "}"].contains(&self.text(at)));
            at += 1;
            if depth <= 0 {
                break;
            }
        }
        at
    }

    /// Returns the token after it.
    fn statement(&mut self, start: usize, loops: u32, depth: usize) -> usize {
        let (word, mut at) = (self.text(start), start + 1);
        match word {
            "" => return start,
            _ if depth > MAX_NESTING => return self.past_brackets(start),
            "{" => {
                self.gaps.push((Gap::After(start), loops));
                while !["}", ""].contains(&self.text(at)) {
                    at = self.statement(at, loops, depth + 1);
                    self.gaps.push((Gap::After(at - 1), loops));
                }
                return (at + 1).min(self.tokens.len());
            }
            "do" => return self.do_while(at, loops, depth),
            "if" | "while" | "for" | "switch" => {
                at = self.past_brackets(at + usize::from(self.text(at) == "constexpr"));
                self.clauses.push(start..at);
                at = self.body(at, loops + u32::from(["while", "for"].contains(&word)), depth);
                return if word == "if" && self.text(at) == "else" {
                    self.body(at + 1, loops, depth)
                } else {
                    at
                };
            }
            _ => {}
        }
        let end = if word == "case" || self.text(at) == ":" { ":" } else { ";" };
        at = start;
        while ![end, "}", ""].contains(&self.text(at)) {
            at = self.past_brackets(at);
        }
        at += usize::from(self.text(at) == end);
        self.clauses.extend((at > start).then_some(start..at));
        at
    }

    fn do_while(&mut self, body: usize, loops: u32, depth: usize) -> usize {
        let condition = self.body(body, loops + 1, depth);
        let end = (self.past_brackets(condition + 1) + 1).min(self.tokens.len());
        self.clauses.extend((condition < end).then_some(condition..end));
        end
    }

    fn body(&mut self, start: usize, loops: u32, depth: usize) -> usize {
        let end = self.statement(start, loops, depth + 1);
        if self.text(start) != "{" && end > start {
            self.gaps.extend(
                [true, false]
                    .map(|is_before| (Gap::Wrapped { body: start..end, is_before }, loops)),
            );
        }
        end
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn comments_strings_and_directives_hide_calls() {
        assert!(calls("void lock_init (int *);", "lock_init"));
        for text in [
            "// lock_init(",
            "/* lock_init( */",
            "f(\"\\\"lock_init(\")",
            "#define A \\\n lock_init(",
        ] {
            assert!(!calls(text, "lock_init"), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..ProptestConfig::default() })]
        #[test]
        fn any_text_has_an_outline_within_its_tokens(
            words in prop::collection::vec(prop::sample::select(vec![
                "f(){", "{", "}", "(", ")", ";", "if", "else", "do", "while", "case", ":", "é", "\"", "/*",
            ]), 0..24),
        ) {
            let text = words.join(" ");
            let outline = Outline::new(&text);
            let count = outline.tokens.len();
            prop_assert!(outline.clauses.iter().all(|clause| !clause.is_empty() && clause.end <= count));
            for (gap, _) in &outline.gaps {
                let last = match gap {
                    Gap::After(token) => *token,
                    Gap::Wrapped { body, .. } => body.end - 1,
                };
                prop_assert!(last < count);
            }
        }
    }
}
