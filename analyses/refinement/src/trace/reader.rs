//! The text format: one event a line.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::ops::Range;
use std::path::Path;

use warplab_ptx::{Diagnostic, Source, suggest};

const BUFFER_BYTES: usize = 1 << 16;
const MAX_LINE_BYTES: usize = BUFFER_BYTES / 2;
/// UTF-16 is decoded as a whole, and not streamed.
const MAX_UTF16_BYTES: u64 = 1 << 29;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Read,
    Write,
    State,
    Lock,
    Unlock,
    End,
}

pub(super) struct Event {
    pub kind: Kind,
    /// Where the name lies in the reader's buffer, until the next event.
    name: Range<usize>,
    pub value: u64,
}

/// A trace that is being read.
pub struct Reader<'a> {
    file: String,
    input: Box<dyn Read + 'a>,
    buffer: Vec<u8>,
    unread: Range<usize>,
    exhausted: bool,
    line: u64,
}

impl<'a> Reader<'a> {
    /// `input` is UTF-8, and `file` names it in errors.
    pub fn new(file: impl Into<String>, input: impl Read + 'a) -> Reader<'a> {
        let (input, buffer) = (Box::new(input), vec![0; BUFFER_BYTES]);
        Reader { file: file.into(), input, buffer, unread: 0..0, exhausted: false, line: 0 }
    }

    /// Opens a file or a pipe, in UTF-8 or UTF-16.
    pub fn open(path: &Path) -> Result<Reader<'a>, Diagnostic> {
        let name = path.display().to_string();
        let failed = |error| unreadable(&name, &error);
        let mut file = File::open(path).map_err(failed)?;
        let mut bytes = Vec::new();
        file.by_ref().take(2).read_to_end(&mut bytes).map_err(failed)?;
        if bytes == [0, 0] || !bytes.iter().any(|byte| matches!(byte, 0 | 0xfe | 0xff)) {
            return Ok(Reader::new(name, Cursor::new(bytes).chain(file)));
        }
        file.take(MAX_UTF16_BYTES).read_to_end(&mut bytes).map_err(failed)?;
        if bytes.len() as u64 > MAX_UTF16_BYTES {
            let cause = format!("is over {MAX_UTF16_BYTES} bytes of UTF-16; save it as UTF-8");
            return Err(Diagnostic::in_file(name, cause));
        }
        let text = Source::decode(&name, bytes)?.text().to_owned();
        Ok(Reader::new(name, Cursor::new(text)))
    }

    pub(super) fn line(&self) -> u64 {
        self.line
    }

    pub(super) fn name(&self, event: &Event) -> &[u8] {
        &self.buffer[event.name.clone()]
    }

    pub(super) fn error(&self, cause: impl Into<String>) -> Diagnostic {
        Diagnostic::in_file(format!("{}:{}", self.file, self.line), cause)
    }

    pub(super) fn next(&mut self) -> Result<Event, Diagnostic> {
        loop {
            if self.unread.len() <= MAX_LINE_BYTES + 1 && !self.exhausted {
                self.refill()?;
            }
            if self.unread.is_empty() {
                return Ok(Event { kind: Kind::End, name: 0..0, value: 0 });
            }
            self.line += 1;
            let start = self.unread.start;
            let words = [self.word(), self.word(), self.word(), self.word()];
            self.finish_line(start)?;
            if !words[0].is_empty() {
                return self.event(words);
            }
        }
    }

    /// Keeps a whole line in the buffer, so that the scanner need not look for its end.
    fn refill(&mut self) -> Result<(), Diagnostic> {
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        while self.unread.end < BUFFER_BYTES && !self.exhausted {
            match self.input.read(&mut self.buffer[self.unread.end..]) {
                Ok(0) => self.exhausted = true,
                Ok(bytes) => self.unread.end += bytes,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(unreadable(&self.file, &error)),
            }
        }
        Ok(())
    }

    /// The next word of the line, which is empty if there is none.
    fn word(&mut self) -> Range<usize> {
        let mut rest = &self.buffer[self.unread.clone()];
        // The last two are a no-break space and a byte-order mark.
        while let [b' ' | b'\t', after @ ..]
        | [0xc2, 0xa0, after @ ..]
        | [0xef, 0xbb, 0xbf, after @ ..] = rest
        {
            rest = after;
        }
        let start = self.unread.end - rest.len();
        while let [byte, after @ ..] = rest
            && !matches!(byte, b' ' | b'\t' | b'\r' | b'\n' | b'#')
            && !matches!(rest, [0xc2, 0xa0, ..])
        {
            rest = after;
        }
        self.unread.start = self.unread.end - rest.len();
        start..self.unread.start
    }

    fn finish_line(&mut self, start: usize) -> Result<(), Diagnostic> {
        let rest = &self.buffer[self.unread.clone()];
        let end = rest.iter().position(|byte| matches!(byte, b'\r' | b'\n')).unwrap_or(rest.len());
        if self.unread.start + end - start > MAX_LINE_BYTES {
            return Err(self.error(format!("the line is over {MAX_LINE_BYTES} bytes long")));
        }
        self.unread.start += match rest[end..] {
            [b'\r', b'\n', ..] => end + 2,
            [] => end,
            _ => end + 1,
        };
        Ok(())
    }

    fn event(&self, [keyword, name, value, more]: [Range<usize>; 4]) -> Result<Event, Diagnostic> {
        let (keyword, value) = (&self.buffer[keyword], &self.buffer[value]);
        let kind = match keyword {
            b"read" => Kind::Read,
            b"write" => Kind::Write,
            b"state" => Kind::State,
            b"lock" => Kind::Lock,
            b"unlock" => Kind::Unlock,
            _ => {
                let word = shown(keyword);
                let hint = suggest(&word, ["read", "write", "state", "lock", "unlock"]);
                let known = "read, write, state, lock or unlock";
                return Err(self.error(format!("`{word}` is not {known}{hint}")));
            }
        };
        let on_lock = matches!(kind, Kind::Lock | Kind::Unlock);
        if name.is_empty() || value.is_empty() != on_lock || !more.is_empty() {
            let operands = if on_lock { "NAME" } else { "LOCATION VALUE" };
            return Err(self.error(format!("expected `{} {operands}`", shown(keyword))));
        }
        match if on_lock { Some(0) } else { number(value) } {
            Some(value) => Ok(Event { kind, name, value }),
            None => Err(self.error(format!("`{}` is not a 64-bit integer", shown(value)))),
        }
    }
}

fn unreadable(file: &str, error: &io::Error) -> Diagnostic {
    Diagnostic::in_file(file, format!("cannot be read: {error}"))
}

/// A word of the trace, short and safe for a terminal.
pub(super) fn shown(word: &[u8]) -> String {
    const MAX_CHARACTERS: usize = 200;
    let printable = |c: char| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c };
    String::from_utf8_lossy(word).chars().take(MAX_CHARACTERS).map(printable).collect()
}

/// Decimal or hexadecimal. A negative number is its 64-bit two's complement.
fn number(text: &[u8]) -> Option<u64> {
    let (negative, text) = match text {
        [sign @ (b'-' | b'+'), rest @ ..] => (*sign == b'-', rest),
        _ => (false, text),
    };
    let (radix, digits) = match text {
        [] => return None,
        [b'0', b'x' | b'X', digits @ ..] if !digits.is_empty() => (16, digits),
        _ => (10, text),
    };
    let magnitude = digits.iter().try_fold(0u64, |value, &digit| {
        value.checked_mul(radix.into())?.checked_add(char::from(digit).to_digit(radix)?.into())
    })?;
    if negative {
        (magnitude <= 1 << 63).then(|| magnitude.wrapping_neg())
    } else {
        Some(magnitude)
    }
}
