//! Appends records to a log, so that no crash loses one that was acknowledged.

use std::fs::{File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::lines::MAX_LINE_BYTES;
use crate::{LogError, LogReader, Record};

/// The only writer of a log, until it is dropped. Threads share it behind a `Mutex`.
#[derive(Debug)]
pub struct LogWriter {
    path: PathBuf,
    file: File,
    /// Where the last whole record ends.
    length: u64,
    /// A failed append could not be undone yet.
    dirty: bool,
    dropped_bytes: u64,
}

impl LogWriter {
    /// Creates the log, or checks all of the existing one and mends a torn last line.
    pub fn open(path: &Path) -> Result<LogWriter, LogError> {
        let failed = LogError::writing(path);
        if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
            return Err(LogError::refused(path, "a log must be a regular file"));
        }
        let file = File::options().append(true).create(true).open(path).map_err(&failed)?;
        lock(&file, path)?;
        let length = file.metadata().map_err(&failed)?.len();
        let mut writer =
            LogWriter { path: path.to_owned(), file, length, dirty: false, dropped_bytes: 0 };
        writer.mend()?;
        sync_folder_of(path);
        Ok(writer)
    }

    /// The records so far, to resume from.
    pub fn records(&self) -> Result<LogReader, LogError> {
        LogReader::open(&self.path)
    }

    /// The size of the torn last line that opening removed; usually 0.
    pub fn dropped_bytes(&self) -> u64 {
        self.dropped_bytes
    }

    /// Adds one line and syncs it to the disk. After an error the log is as it was.
    pub fn append(&mut self, record: &Record) -> Result<(), LogError> {
        let line = encode(record, &self.path)?;
        self.write(&line).map_err(LogError::writing(&self.path))
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.dirty {
            self.file.set_len(self.length)?;
            self.dirty = false;
        }
        let written = self.file.write_all(bytes).and_then(|()| self.file.sync_data());
        match written {
            Ok(()) => self.length += bytes.len() as u64,
            Err(_) => self.dirty = self.file.set_len(self.length).is_err(),
        }
        written
    }

    fn mend(&mut self) -> Result<(), LogError> {
        let mut reader = self.records()?;
        // What follows the last whole record on its own line, if that line has no ending.
        let mut unterminated = None;
        while reader.next().transpose()?.is_some() {
            let zeros = reader.lines.line().iter().rev().take_while(|&&byte| byte == 0).count();
            unterminated = (!reader.lines.is_terminated()).then_some(zeros);
        }
        if reader.lines.is_utf16() {
            let cause = "records cannot be added to a UTF-16 log; save it as UTF-8";
            return Err(LogError::refused(&self.path, cause));
        }
        let torn = reader.torn_line().map(|_| reader.lines.line().len());
        let Some(excess) = torn.or(unterminated) else { return Ok(()) };
        self.dropped_bytes = excess as u64;
        self.length -= self.dropped_bytes;
        self.dirty = true;
        let ending: &[u8] = if torn.is_some() { b"" } else { b"\n" };
        self.write(ending).map_err(LogError::writing(&self.path))
    }
}

/// The record's line for the log at `path`, if a reader would accept it.
pub(crate) fn encode(record: &Record, path: &Path) -> Result<Vec<u8>, LogError> {
    let refusal = |cause| {
        LogError::refused(
            path,
            format!("the record of `{}` cannot be logged: {cause}", record.test),
        )
    };
    record.validate().map_err(refusal)?;
    let mut line = serde_json::to_vec(record).map_err(|error| refusal(error.to_string()))?;
    line.push(b'\n');
    if line.len() > MAX_LINE_BYTES {
        return Err(refusal(format!("it is over the limit of {MAX_LINE_BYTES} bytes")));
    }
    Ok(line)
}

pub(crate) fn lock(file: &File, path: &Path) -> Result<(), LogError> {
    match file.try_lock() {
        Ok(()) => Ok(()),
        Err(TryLockError::WouldBlock) => Err(LogError::Locked { path: path.to_owned() }),
        // Some cluster file systems are mounted without locks, and campaigns must run there too.
        Err(TryLockError::Error(error)) if error.kind() == io::ErrorKind::Unsupported => Ok(()),
        Err(TryLockError::Error(error)) => Err(LogError::writing(path)(error)),
    }
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Makes a new file's name durable, on the systems that can sync a folder.
pub(crate) fn sync_folder_of(path: &Path) {
    let _ = File::open(folder_of(path)).and_then(|folder| folder.sync_all());
}
