//! What is to be checked, and under which limits.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use warplab_models::Model;
use warplab_ptx::toolkit::ToolError;
use warplab_ptx::{Diagnostic, Source};

use crate::{Build, Launch, Lock, nvcc};

pub(crate) const MAX_FILE_BYTES: u64 = 32 << 20;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Input(#[from] Diagnostic),
    #[error(transparent)]
    Tool(#[from] ToolError),
}

#[derive(Clone, Debug)]
pub enum Target {
    Lock(Lock),
    Kernel(Launch),
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Job {
    pub target: Target,
    pub model: Model,
    /// Passed on to nvcc, such as `-DN=2`.
    pub flags: Vec<String>,
    /// How often a loop that is not a spin may go round again. Without, as often as is cheap.
    pub unroll: Option<u32>,
    /// For each of [`Build::check`], [`Build::fix`] and [`Build::weakenings`].
    pub timeout: Duration,
    pub(crate) path: PathBuf,
    pub(crate) source: Source,
}

impl Job {
    pub const TIMEOUT_SECONDS: u64 = 120;

    /// Reads a CUDA file or, if its name ends in `.ptx`, a PTX file.
    pub fn read(path: &Path, target: Target, model: Model) -> Result<Job, Error> {
        let job = Job::new(Source::read(path, MAX_FILE_BYTES)?, target, model);
        Ok(Job { path: path.to_owned(), ..job })
    }

    /// The name of `source` is taken as its path.
    pub fn new(source: Source, target: Target, model: Model) -> Job {
        let (path, timeout) = (source.name().into(), Duration::from_secs(Job::TIMEOUT_SECONDS));
        Job { target, model, flags: Vec::new(), unroll: None, timeout, path, source }
    }

    pub fn build(&self) -> Result<Build<'_>, Error> {
        self.build_text(self.source.text())
    }

    /// Builds the file as if it held `text`.
    pub(crate) fn build_text(&self, text: &str) -> Result<Build<'_>, Error> {
        let client = match &self.target {
            Target::Lock(_) if self.is_ptx() => {
                let cause = "a lock must be CUDA source; `warplab kernel` takes PTX";
                return Err(self.error(cause));
            }
            Target::Lock(lock) => lock.client(text).map_err(|cause| self.error(cause))?,
            Target::Kernel(_) => String::new(),
        };
        let ptx =
            if self.is_ptx() { self.source.clone() } else { nvcc::compile(self, text, &client)? };
        Build::new(self, text, &ptx)
    }

    pub(crate) fn is_ptx(&self) -> bool {
        self.path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("ptx"))
    }

    pub(crate) fn error(&self, message: impl Into<String>) -> Error {
        Diagnostic::in_file(self.source.name(), message).into()
    }

    /// The file as it is on disk, with its own line ends, if that is UTF-8.
    pub(crate) fn saved_text(&self) -> Option<String> {
        let text = self.path.is_file().then(|| fs::read_to_string(&self.path).ok())??;
        (Source::new("", text.as_str()).text() == self.source.text()).then_some(text)
    }
}
