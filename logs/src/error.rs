//! What can go wrong with a log.

use std::io;
use std::path::{Path, PathBuf};

use crate::FORMAT;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LogError {
    #[error("{path}: cannot be read: {cause}")]
    Read { path: PathBuf, cause: io::Error },
    #[error("{path}: cannot be written: {cause}")]
    Write { path: PathBuf, cause: io::Error },
    #[error("{path}: another process is writing this log; wait for it, or choose another file")]
    Locked { path: PathBuf },
    #[error(
        "{path}:{line}: this is not a warplab log; `warplab log import` reads other tools' logs"
    )]
    NotALog { path: PathBuf, line: u64 },
    #[error(
        "{path}:{line}: this log is in format {format}, from a newer warplab; \
         warplab {version} reads up to format {FORMAT}",
        version = env!("CARGO_PKG_VERSION")
    )]
    NewerFormat { path: PathBuf, line: u64, format: u64 },
    #[error("{path}:{line}: {cause}")]
    BadLine { path: PathBuf, line: u64, cause: String },
    /// The file as a whole, or a record meant for it, cannot be used.
    #[error("{path}: {cause}")]
    Refused { path: PathBuf, cause: String },
}

impl LogError {
    pub(crate) fn reading(path: &Path) -> impl Fn(io::Error) -> LogError {
        move |cause| LogError::Read { path: path.to_owned(), cause }
    }

    pub(crate) fn writing(path: &Path) -> impl Fn(io::Error) -> LogError {
        move |cause| LogError::Write { path: path.to_owned(), cause }
    }

    pub(crate) fn refused(path: &Path, cause: impl Into<String>) -> LogError {
        LogError::Refused { path: path.to_owned(), cause: cause.into() }
    }
}
