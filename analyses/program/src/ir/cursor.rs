//! The tokens of one statement.

/// How deep types and constants may nest.
const MAX_NESTING: u32 = 100;

/// A cause, and the slice of the file that it is about.
#[derive(Debug)]
pub struct Problem<'a> {
    pub at: &'a str,
    pub message: String,
}

pub type Parsed<'a, T> = Result<T, Problem<'a>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'a> {
    /// A keyword, a type or a number.
    Word(&'a str),
    Local(&'a str),
    Global(&'a str),
    /// What follows `!`, which may be nothing.
    Metadata(&'a str),
    /// Without its quotes, and still escaped.
    Text(&'a str),
    Mark(char),
    End,
}

#[derive(Clone, Copy)]
pub struct Cursor<'a> {
    /// From the next token on.
    rest: &'a str,
    token: Token<'a>,
    token_length: usize,
    depth: u32,
}

fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'.' | b'$' | b'-' | b'+' | b'\\')
}

/// A name, quoted or not, and the bytes that it takes.
fn name(text: &str) -> (&str, usize) {
    if let Some(quoted) = text.strip_prefix('"') {
        return quoted.find('"').map_or((quoted, text.len()), |end| (&quoted[..end], end + 2));
    }
    let length = text.bytes().position(|byte| !is_name_byte(byte)).unwrap_or(text.len());
    (&text[..length], length)
}

impl<'a> Cursor<'a> {
    pub fn new(text: &'a str) -> Cursor<'a> {
        let mut cursor = Cursor { rest: text, token: Token::End, token_length: 0, depth: 0 };
        cursor.advance();
        cursor
    }

    pub fn peek(&self) -> Token<'a> {
        self.token
    }

    /// Returns the next token and moves past it.
    pub fn advance(&mut self) -> Token<'a> {
        let mut rest = self.rest[self.token_length..].trim_ascii_start();
        while rest.starts_with(';') {
            rest = rest[rest.find('\n').unwrap_or(rest.len())..].trim_ascii_start();
        }
        let named = |token: fn(&'a str) -> Token<'a>, sigil: usize| {
            let (name, length) = name(&rest[sigil..]);
            (token(name), sigil + length)
        };
        let (token, length) = match rest.chars().next() {
            None => (Token::End, 0),
            Some('%') => named(Token::Local, 1),
            Some('@') => named(Token::Global, 1),
            Some('!') => named(Token::Metadata, 1),
            Some('"') => named(Token::Text, 0),
            Some(first) if u8::try_from(first).is_ok_and(is_name_byte) => named(Token::Word, 0),
            Some(mark) => (Token::Mark(mark), mark.len_utf8()),
        };
        (self.rest, self.token_length) = (rest, length);
        std::mem::replace(&mut self.token, token)
    }

    pub fn problem(&self, message: impl Into<String>) -> Problem<'a> {
        Problem { at: &self.rest[..self.token_length], message: message.into() }
    }

    pub fn expected<T>(&self, what: &str) -> Parsed<'a, T> {
        Err(self.problem(format!("expected {what}")))
    }

    pub fn eat(&mut self, mark: char) -> bool {
        self.token == Token::Mark(mark) && self.advance() != Token::End
    }

    pub fn eat_word(&mut self, word: &str) -> bool {
        self.token == Token::Word(word) && self.advance() != Token::End
    }

    pub fn expect(&mut self, mark: char) -> Parsed<'a, ()> {
        if self.eat(mark) { Ok(()) } else { self.expected(&format!("`{mark}`")) }
    }

    pub fn expect_word(&mut self, word: &str) -> Parsed<'a, ()> {
        if self.eat_word(word) { Ok(()) } else { self.expected(&format!("`{word}`")) }
    }

    pub fn word(&mut self) -> Parsed<'a, &'a str> {
        let Token::Word(word) = self.token else { return self.expected("a keyword") };
        self.advance();
        Ok(word)
    }

    pub fn local(&mut self) -> Parsed<'a, &'a str> {
        let Token::Local(name) = self.token else { return self.expected("a `%` name") };
        self.advance();
        Ok(name)
    }

    pub fn number(&mut self) -> Parsed<'a, u64> {
        let Token::Word(word) = self.token else { return self.expected("a number") };
        let number = word.parse().or_else(|_| self.expected("a number"))?;
        self.advance();
        Ok(number)
    }

    /// Moves past one token, or one bracketed group.
    pub fn skip(&mut self) {
        let mut open = 0usize;
        loop {
            match self.advance() {
                Token::Mark('(' | '[' | '{' | '<') => open += 1,
                Token::Mark(')' | ']' | '}' | '>') => open = open.saturating_sub(1),
                Token::End => return,
                _ => {}
            }
            if open == 0 {
                return;
            }
        }
    }

    /// Parses items between commas up to `close`, and moves past that.
    pub fn list<T>(
        &mut self,
        close: char,
        mut item: impl FnMut(&mut Self) -> Parsed<'a, T>,
    ) -> Parsed<'a, Vec<T>> {
        let mut items = Vec::new();
        while !self.eat(close) {
            if !items.is_empty() {
                self.expect(',')?;
            }
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// Runs a parser that can recurse.
    pub fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Parsed<'a, T>) -> Parsed<'a, T> {
        if self.depth >= MAX_NESTING {
            return Err(self.problem(format!("this nests deeper than the limit of {MAX_NESTING}")));
        }
        self.depth += 1;
        let result = parse(self);
        self.depth -= 1;
        result
    }
}

/// The bytes of a quoted text, in which `\41` is `A`.
pub fn unescape(text: &str) -> Vec<u8> {
    let (mut bytes, mut at) = (Vec::with_capacity(text.len()), 0);
    while let Some(&byte) = text.as_bytes().get(at) {
        let escaped = text.get(at + 1..at + 3).and_then(|hex| u8::from_str_radix(hex, 16).ok());
        let (byte, length) = match (byte, escaped) {
            (b'\\', Some(escaped)) => (escaped, 3),
            (b'\\', None) => (byte, 2),
            _ => (byte, 1),
        };
        bytes.push(byte);
        at += length;
    }
    bytes
}
