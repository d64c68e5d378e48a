//! Exit statuses, and errors that carry one.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::path::Path;
use std::process::ExitCode;

pub const HELP: &str =
    "Exit status: 0 done, 1 a finding, 2 bad input or usage, 3 undecided or something is missing.";

/// How a command ended. A batch ends with the greatest status of its inputs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    #[default]
    Done,
    Undecided,
    Finding,
    BadInput,
}

impl Status {
    /// Takes in the status of one more input.
    pub fn raise(&mut self, other: Status) {
        *self = other.max(*self);
    }
}

impl From<Status> for ExitCode {
    fn from(status: Status) -> ExitCode {
        ExitCode::from(match status {
            Status::Done => 0,
            Status::Finding => 1,
            Status::BadInput => 2,
            Status::Undecided => 3,
        })
    }
}

#[derive(Debug)]
pub struct Failure {
    status: Status,
    message: Option<String>,
}

impl Failure {
    pub fn bad_input(cause: impl Display) -> Failure {
        Failure { status: Status::BadInput, message: Some(cause.to_string()) }
    }

    /// A GPU, a tool or another resource is lacking.
    pub fn missing(cause: impl Display) -> Failure {
        Failure { status: Status::Undecided, message: Some(cause.to_string()) }
    }

    /// A full disk is something missing. Any other cause is the choice of the path.
    pub fn unwritable(path: &Path, error: &io::Error) -> Failure {
        let cause = format!("{}: cannot be written: {error}", path.display());
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                Failure::missing(cause)
            }
            _ => Failure::bad_input(cause),
        }
    }

    /// Prints the error to standard error.
    pub fn report(self) -> Status {
        if let Some(message) = self.message {
            let _ = writeln!(io::stderr(), "error: {message}");
        }
        self.status
    }
}

impl From<warplab_ptx::Diagnostic> for Failure {
    fn from(diagnostic: warplab_ptx::Diagnostic) -> Failure {
        Failure::bad_input(diagnostic)
    }
}

impl From<warplab_ptx::toolkit::ToolError> for Failure {
    fn from(error: warplab_ptx::toolkit::ToolError) -> Failure {
        Failure::missing(error)
    }
}

/// An error in writing results. A reader that has had enough, as `head` does, needs no message.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Failure {
        let message = (error.kind() != ErrorKind::BrokenPipe)
            .then(|| format!("cannot write the results: {error}"));
        Failure { status: Status::Undecided, message }
    }
}
