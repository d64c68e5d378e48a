//! Streams the records of a log.

use std::path::Path;

use serde::Deserialize;

use crate::lines::Lines;
use crate::{FORMAT, LogError, Record};

/// An iterator over a log's records that holds one line at a time. It ends after an error.
pub struct LogReader {
    pub(crate) lines: Lines,
    started: bool,
    failed: bool,
    torn: bool,
}

impl LogReader {
    pub fn open(path: &Path) -> Result<LogReader, LogError> {
        Ok(LogReader { lines: Lines::open(path)?, started: false, failed: false, torn: false })
    }

    /// Once the records have run out: the last line's number, if it held only part of a record.
    pub fn torn_line(&self) -> Option<u64> {
        self.torn.then(|| self.lines.number())
    }

    /// The current line without the blanks around it, or the zeros that a power cut leaves.
    pub(crate) fn text(&self) -> &[u8] {
        let line = self.lines.line();
        let end = line.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        // `cat` leaves each file's byte-order mark in the middle.
        line[..end].strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line[..end]).trim_ascii()
    }

    fn read(&mut self) -> Result<Option<Record>, LogError> {
        while self.lines.advance()? {
            let text = self.text();
            if text.is_empty() && self.lines.line().last() != Some(&0) {
                continue;
            }
            let error = match parse(text) {
                Ok(record) => {
                    self.started = true;
                    return Ok(Some(record));
                }
                Err(error) => error,
            };
            if self.lines.is_terminated() || !self.is_start_of_record() {
                return Err(self.explain(error));
            }
            self.torn = true;
            break;
        }
        Ok(None)
    }

    fn is_start_of_record(&self) -> bool {
        let opening = format!("{{\"format\":{FORMAT},\"test\":");
        let text = self.text();
        let opens_well = text.iter().zip(opening.as_bytes()).all(|(a, b)| a == b);
        // Without a record before it, a line must look like ours to be dropped as ours.
        (self.started || (opens_well && !text.is_empty()))
            && serde_json::from_slice::<serde_json::Value>(text).is_err_and(|error| error.is_eof())
    }

    fn explain(&self, cause: String) -> LogError {
        #[derive(Deserialize)]
        struct Versioned {
            format: u64,
        }
        let (path, line) = (self.lines.path().to_owned(), self.lines.number());
        match serde_json::from_slice(self.text()) {
            Ok(Versioned { format }) if format > FORMAT.into() && self.text().starts_with(b"{") => {
                LogError::NewerFormat { path, line, format }
            }
            Err(_) if !self.started && !self.text().starts_with(b"{\"format\"") => {
                LogError::NotALog { path, line }
            }
            _ => LogError::BadLine { path, line, cause },
        }
    }
}

fn parse(text: &[u8]) -> Result<Record, String> {
    let text = str::from_utf8(text).map_err(|_| "this is not UTF-8; save the file as UTF-8")?;
    let record: Record = serde_json::from_str(text).map_err(|error| {
        let cause = error.to_string().replace(" at line 1 column", " at column");
        format!("this is not a record: {cause}")
    })?;
    record.validate().map(|()| record)
}

impl Iterator for LogReader {
    type Item = Result<Record, LogError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.failed || self.torn {
            return None;
        }
        let item = self.read();
        self.failed = item.is_err();
        item.transpose()
    }
}
