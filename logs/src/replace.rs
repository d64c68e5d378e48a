//! Writes a file whole or not at all.

use std::fs::{self, File};
use std::io::{self, BufWriter, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use crate::writer::{encode, folder_of, lock, sync_folder_of};
use crate::{DeviceKind, LogError, LogReader, Record};

/// New contents, which take the file's place on [`Replacement::commit`].
pub struct Replacement {
    path: PathBuf,
    out: BufWriter<File>,
    /// The new file and its destination; `None` for a pipe or device, which is written directly.
    staged: Option<(TempPath, PathBuf)>,
    /// Keeps campaigns away from the file that is being replaced.
    _lock: Option<File>,
    length: u64,
}

impl Replacement {
    pub fn new(path: &Path) -> Result<Replacement, LogError> {
        let failed = LogError::writing(path);
        let metadata = path.metadata().ok();
        let open = || File::options().append(true).open(path).map_err(&failed);
        let existing = metadata.as_ref().map(|_| open()).transpose()?;
        let (file, staged, _lock) = match existing {
            Some(device) if !path.is_file() => (device, None, None),
            existing => {
                existing.iter().try_for_each(|file| lock(file, path))?;
                let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
                let (file, temporary) = stage(&target, metadata).map_err(&failed)?;
                (file, Some((temporary, target)), existing)
            }
        };
        let out = BufWriter::with_capacity(64 << 10, file);
        Ok(Replacement { path: path.to_owned(), out, staged, _lock, length: 0 })
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<(), LogError> {
        self.length += bytes.len() as u64;
        self.out.write_all(bytes).map_err(LogError::writing(&self.path))
    }

    pub fn push(&mut self, record: &Record) -> Result<(), LogError> {
        self.write(&encode(record, &self.path)?)
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    /// Takes back what was written since [`Replacement::length`] was `length`.
    pub fn truncate(&mut self, length: u64) -> Result<(), LogError> {
        if std::mem::replace(&mut self.length, length) == length {
            return Ok(());
        }
        let rewound = self.out.seek(SeekFrom::Start(length));
        rewound
            .and_then(|_| self.out.get_ref().set_len(length))
            .map_err(LogError::writing(&self.path))
    }

    /// Commits only if nothing is lost that cannot be imported again.
    pub fn commit_without_loss(mut self) -> Result<(), LogError> {
        self.out.flush().map_err(LogError::writing(&self.path))?;
        let Some((new, old)) = self.staged.as_ref().filter(|(_, old)| old.exists()) else {
            return self.commit();
        };
        let mut new_records = LogReader::open(new)?.map(Result::ok);
        let is_safe = LogReader::open(old)?.all(|old| {
            let new = new_records.next().flatten();
            old.is_ok_and(|old| old.device.kind == DeviceKind::Imported || new == Some(old))
        });
        let cause = "replacing this file would lose what it holds; choose another, or add --force";
        if is_safe { self.commit() } else { Err(LogError::refused(&self.path, cause)) }
    }

    pub fn commit(mut self) -> Result<(), LogError> {
        let failed = LogError::writing(&self.path);
        self.out.flush().map_err(&failed)?;
        if let Some((temporary, target)) = self.staged {
            self.out.get_ref().sync_data().map_err(&failed)?;
            temporary.persist(&target).map_err(|error| failed(error.error))?;
            sync_folder_of(&target);
        }
        Ok(())
    }
}

fn stage(target: &Path, old: Option<fs::Metadata>) -> io::Result<(File, TempPath)> {
    fs::create_dir_all(folder_of(target))?;
    // Unlike a temporary file's, these permissions are those of any new file.
    let create = |path: &Path| File::create_new(path);
    let staged = tempfile::Builder::new().prefix(".warplab").make_in(folder_of(target), create)?;
    if let Some(old) = old {
        staged.as_file().set_permissions(old.permissions())?;
    }
    Ok(staged.into_parts())
}

/// Writes a table or report atomically. It never takes the place of a log.
pub fn write_document(path: &Path, contents: &[u8]) -> Result<(), LogError> {
    if path.is_file() {
        let first = LogReader::open(path)?.next();
        if matches!(
            first,
            Some(Ok(_) | Err(LogError::NewerFormat { .. } | LogError::BadLine { .. }))
        ) {
            return Err(LogError::refused(path, "this is a log; choose another file to write to"));
        }
    }
    let mut replacement = Replacement::new(path)?;
    replacement.write(contents)?;
    replacement.commit()
}
