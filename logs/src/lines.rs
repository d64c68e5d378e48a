//! The lines of a file of any size, however it was saved.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::LogError;

pub const MAX_LINE_BYTES: usize = 64 << 20;
const CHUNK_BYTES: usize = 64 << 10;

/// Reads UTF-8 or UTF-16, with or without a byte-order mark. LF, CRLF and CR all end a line.
pub struct Lines {
    path: PathBuf,
    input: Box<dyn Read + Send>,
    utf16: bool,
    buffer: Vec<u8>,
    /// The part of `buffer` that is yet to be handed out.
    unread: Range<usize>,
    current: Range<usize>,
    /// The byte that ended the current line, unless the file did.
    ending: Option<u8>,
    number: u64,
}

impl Lines {
    pub fn open(path: &Path) -> Result<Lines, LogError> {
        let mut file = File::open(path).map_err(LogError::reading(path))?;
        let mut head = Vec::new();
        (&mut file).take(4).read_to_end(&mut head).map_err(LogError::reading(path))?;
        let (mark, unit): (usize, Option<DecodeUnit>) = match head[..] {
            [0xef, 0xbb, 0xbf, ..] => (3, None),
            [0xff, 0xfe, ..] => (2, Some(u16::from_le_bytes)),
            [0xfe, 0xff, ..] => (2, Some(u16::from_be_bytes)),
            [1..=0x7f, 0, 1..=0xff, _] => (0, Some(u16::from_le_bytes)),
            [0, 1..=0x7f, _, 1..=0xff] => (0, Some(u16::from_be_bytes)),
            _ => (0, None),
        };
        let bytes = Cursor::new(head.split_off(mark)).chain(file);
        Ok(Lines {
            path: path.to_owned(),
            input: match unit {
                Some(unit) => {
                    Box::new(Utf16 { bytes: BufReader::new(bytes), unit, text: Cursor::default() })
                }
                None => Box::new(bytes),
            },
            utf16: unit.is_some(),
            buffer: vec![0; CHUNK_BYTES],
            unread: 0..0,
            current: 0..0,
            ending: None,
            number: 0,
        })
    }

    /// Moves to the next line; false at the end of the file.
    pub fn advance(&mut self) -> Result<bool, LogError> {
        if self.ending == Some(b'\r')
            && (!self.unread.is_empty() || self.fill()?)
            && self.buffer[self.unread.start] == b'\n'
        {
            self.unread.start += 1;
        }
        let mut searched = 0;
        let length = loop {
            let unread = &self.buffer[self.unread.clone()];
            if let Some(offset) = memchr::memchr2(b'\n', b'\r', &unread[searched..]) {
                self.ending = Some(unread[searched + offset]);
                break searched + offset;
            }
            searched = unread.len();
            if !self.fill()? {
                self.ending = None;
                break searched;
            }
        };
        self.current = self.unread.start..self.unread.start + length;
        self.unread.start += length + usize::from(self.is_terminated());
        let found = length > 0 || self.is_terminated();
        self.number += u64::from(found);
        Ok(found)
    }

    /// Reads more of the file; false at its end.
    fn fill(&mut self) -> Result<bool, LogError> {
        if self.unread.start > 0 {
            self.buffer.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
        }
        if self.unread.end >= MAX_LINE_BYTES {
            let cause = format!("the line is over the limit of {MAX_LINE_BYTES} bytes");
            return Err(self.error_at(self.number + 1, cause));
        }
        if self.unread.end == self.buffer.len() {
            self.buffer.resize(2 * self.buffer.len(), 0);
        }
        loop {
            match self.input.read(&mut self.buffer[self.unread.end..]) {
                Ok(count) => {
                    self.unread.end += count;
                    return Ok(count > 0);
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(LogError::reading(&self.path)(error)),
            }
        }
    }

    /// The current line, without its ending.
    pub fn line(&self) -> &[u8] {
        &self.buffer[self.current.clone()]
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    /// False for a last line that may have been cut short.
    pub fn is_terminated(&self) -> bool {
        self.ending.is_some()
    }

    pub fn is_utf16(&self) -> bool {
        self.utf16
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn error_at(&self, line: u64, cause: impl Into<String>) -> LogError {
        LogError::BadLine { path: self.path.clone(), line, cause: cause.into() }
    }
}

type DecodeUnit = fn([u8; 2]) -> u16;

/// UTF-16, read as UTF-8. Half a unit at the end is dropped, as the file was cut there.
struct Utf16<R> {
    bytes: R,
    unit: DecodeUnit,
    text: Cursor<String>,
}

impl<R: BufRead> Read for Utf16<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.text.fill_buf()?.is_empty() {
            let mut bytes = Vec::new();
            (&mut self.bytes).take(CHUNK_BYTES as u64).read_to_end(&mut bytes)?;
            let is_high_surrogate = |pair| (0xd800..0xdc00).contains(&(self.unit)(pair));
            if bytes.last_chunk().copied().is_some_and(is_high_surrogate) {
                (&mut self.bytes).take(2).read_to_end(&mut bytes)?;
            }
            let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(self.unit).collect();
            self.text = Cursor::new(String::from_utf16_lossy(&units));
        }
        self.text.read(out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines_of(bytes: &[u8]) -> Vec<String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        let mut lines = Lines::open(file.path()).unwrap();
        let mut found = Vec::new();
        while lines.advance().unwrap() {
            found.push(String::from_utf8(lines.line().to_vec()).unwrap());
            assert_eq!(lines.number(), found.len() as u64);
        }
        found
    }

    #[test]
    fn every_way_of_saving_gives_the_same_lines_wherever_the_chunks_end() {
        for padding in (CHUNK_BYTES / 2 - 4..CHUNK_BYTES / 2).chain(CHUNK_BYTES - 8..CHUNK_BYTES) {
            let expected = ["x".repeat(padding) + "🙂", String::new(), "é".to_owned()];
            for (mark, ending) in [("", "\n"), ("\u{feff}", "\r\n"), ("", "\r\n"), ("", "\r")] {
                let text = mark.to_owned() + &expected.join(ending);
                let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
                for bytes in [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), Vec::from(&*text)] {
                    assert!(lines_of(&bytes) == expected, "{padding} {mark:?} {ending:?}");
                }
            }
        }
    }

    #[test]
    fn an_endless_line_is_refused() {
        let error = Lines::open(Path::new("/dev/zero")).unwrap().advance().unwrap_err();
        assert_eq!(error.to_string(), "/dev/zero:1: the line is over the limit of 67108864 bytes");
    }
}
