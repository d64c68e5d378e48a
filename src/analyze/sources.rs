//! The arguments that every analysis takes, and what every result says about its program.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;
use warplab_program::{Error, Options, Program};

use crate::status::Failure;

#[derive(clap::Args)]
#[command(next_help_heading = "Sources")]
pub struct Sources {
    /// The parts of one program: .c, .cu or .ll files, a compile_commands.json or its folder
    #[arg(required = true, value_name = "SOURCE")]
    paths: Vec<PathBuf>,

    /// Search this folder for headers
    #[arg(short = 'I', value_name = "DIR")]
    includes: Vec<String>,

    /// Define a macro
    #[arg(short = 'D', value_name = "NAME[=VALUE]")]
    macros: Vec<String>,

    /// A function that acquires the lock in its first or Nth argument
    #[arg(long, value_name = "NAME[:N]", value_delimiter = ',')]
    lock_function: Vec<String>,

    /// A function that releases the lock in its first or Nth argument
    #[arg(long, value_name = "NAME[:N]", value_delimiter = ',')]
    unlock_function: Vec<String>,

    /// A function or kernel that any number of threads run [default: main, or else all kernels,
    /// or else all external functions]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    entry: Vec<String>,

    /// The compiler [default: clang, or else the newest clang-N on the path]
    #[arg(long, env = "WARPLAB_CLANG", value_name = "PROGRAM")]
    clang: Option<PathBuf>,

    /// Further flags for clang
    #[arg(last = true, value_name = "FLAG")]
    flags: Vec<String>,
}

impl Sources {
    /// Refuses an output file that is also an input.
    pub fn check_output(&self, output: &Path) -> Result<(), Failure> {
        let real = output.canonicalize().ok();
        let source = matches!(
            output.extension().and_then(|it| it.to_str()),
            Some("c" | "h" | "cu" | "cuh" | "ll")
        );
        if source
            || (real.is_some() && self.paths.iter().any(|path| path.canonicalize().ok() == real))
        {
            return Err(Failure::bad_input(format!(
                "{} is a source; name another file to write to",
                output.display()
            )));
        }
        Ok(())
    }

    pub fn load(&self) -> Result<Program, Failure> {
        // A compilation database runs clang in other folders.
        let includes = self.includes.iter().map(|folder| {
            format!("-I{}", std::path::absolute(folder).unwrap_or(folder.into()).display())
        });
        let macros = self.macros.iter().map(|definition| format!("-D{definition}"));
        let options = Options {
            flags: includes.chain(macros).chain(self.flags.iter().cloned()).collect(),
            clang: self.clang.clone(),
            lock_functions: self.lock_function.clone(),
            unlock_functions: self.unlock_function.clone(),
            entries: self.entry.clone(),
        };
        warplab_program::load(&self.paths, &options).map_err(|error| match error {
            Error::Missing(_) => Failure::missing(error),
            _ => Failure::bad_input(error),
        })
    }
}

/// A recognised spinlock in JSON.
#[derive(Serialize)]
pub struct SpinlockRecord<'a> {
    kind: &'static str,
    file: &'a str,
    line: u32,
    words: &'a [String],
}

pub fn spinlock_records(program: &Program) -> Vec<SpinlockRecord<'_>> {
    let records = program.spinlocks.iter().map(|lock| SpinlockRecord {
        kind: lock.kind.name(),
        file: program.file(lock.acquired),
        line: lock.acquired.line,
        words: &lock.words,
    });
    records.collect()
}

/// Lists the recognised spinlocks and the assumptions.
pub fn write_basis(
    out: &mut impl Write,
    program: &Program,
    assumptions: &[String],
) -> io::Result<()> {
    if !program.spinlocks.is_empty() {
        writeln!(out, "\nRecognised spinlocks:")?;
    }
    for lock in &program.spinlocks {
        let released: Vec<String> = lock.released.iter().map(|&at| program.position(at)).collect();
        let released = match released.as_slice() {
            [] => "never released".to_owned(),
            _ => format!("released at {}", released.join(", ")),
        };
        let (at, words) = (program.position(lock.acquired), lock.words.join(", "));
        writeln!(out, "  {at}: {} on {words}; {released}", lock.kind.name())?;
    }
    if !assumptions.is_empty() {
        writeln!(out, "\nAssumptions:")?;
    }
    assumptions.iter().try_for_each(|assumption| writeln!(out, "  - {assumption}"))
}
