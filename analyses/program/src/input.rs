//! From the user's files to a program.

use std::path::{Path, PathBuf};

use rayon::prelude::*;
use serde::Deserialize;
use warplab_ptx::{Diagnostic, Source};

use crate::clang::{Clang, Unit};
use crate::{Program, lower};

const MAX_IR_BYTES: u64 = 1 << 30;
const MAX_DATABASE_BYTES: u64 = 1 << 28;
const DATABASE: &str = "compile_commands.json";

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// For clang, after those of a compilation database.
    pub flags: Vec<String>,
    /// By default `clang`, or else the newest `clang-N` on the path.
    pub clang: Option<PathBuf>,
    /// `NAME`, or `NAME:N` if the lock is the Nth argument and not the first.
    pub lock_functions: Vec<String>,
    pub unlock_functions: Vec<String>,
    /// Functions that any number of threads call, in place of `main` or of all kernels.
    pub entries: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Input(#[from] Diagnostic),
    #[error("{0}")]
    Usage(String),
    /// With clang's own messages.
    #[error("{file} does not compile:\n{messages}")]
    Compile { file: String, messages: String },
    /// clang is absent or cannot be run.
    #[error("{0}")]
    Missing(String),
}

enum Input {
    Ir(PathBuf),
    Source(Unit),
}

/// Compiles and links the parts of one program: C or CUDA files, `.ll` files, compilation
/// databases, and folders that hold a `compile_commands.json`.
pub fn load(paths: &[PathBuf], options: &Options) -> Result<Program, Error> {
    let mut inputs = Vec::new();
    for path in paths {
        match extension(path) {
            _ if path.is_dir() => inputs.extend(database(&path.join(DATABASE))?),
            "json" => inputs.extend(database(path)?),
            "ll" => inputs.push(Input::Ir(path.clone())),
            "c" | "i" | "h" | "cu" | "cuh" => {
                inputs.push(Input::Source(Unit { file: path.clone(), ..Unit::default() }));
            }
            _ => {
                let cause = format!("is not a .c, .cu or .ll file, nor a {DATABASE}");
                return Err(Diagnostic::in_file(path.display().to_string(), cause).into());
            }
        }
    }
    // A database lists a file again for each target that it is built into.
    let mut seen = rustc_hash::FxHashSet::default();
    inputs.retain(|input| {
        let path = match input {
            Input::Ir(path) => path.clone(),
            Input::Source(unit) => unit.path(),
        };
        seen.insert(path.canonicalize().unwrap_or(path))
    });
    let compiles = inputs.iter().any(|input| matches!(input, Input::Source(_)));
    let clang = compiles.then(|| Clang::find(options)).transpose()?;
    let read = |input: &Input| match (input, &clang) {
        (Input::Source(unit), Some(clang)) => clang.compile(unit, &options.flags),
        (Input::Source(Unit { file, .. }) | Input::Ir(file), _) => {
            Ok(Source::read(file, MAX_IR_BYTES)?)
        }
    };
    let sources: Vec<Result<Source, Error>> = inputs.par_iter().map(read).collect();
    lower::link(&sources.into_iter().collect::<Result<Vec<_>, _>>()?, options)
}

pub(crate) fn extension(path: &Path) -> &str {
    path.extension().and_then(|extension| extension.to_str()).unwrap_or_default()
}

#[derive(Deserialize)]
struct Command {
    directory: PathBuf,
    file: PathBuf,
    arguments: Option<Vec<String>>,
    command: Option<String>,
}

fn database(path: &Path) -> Result<Vec<Input>, Diagnostic> {
    let source = Source::read(path, MAX_DATABASE_BYTES)?;
    let commands: Vec<Command> = serde_json::from_str(source.text()).map_err(|error| {
        let before = source.text().split_inclusive('\n').take(error.line().saturating_sub(1));
        let at = before.map(str::len).sum::<usize>() + error.column().saturating_sub(1);
        let cause = error.to_string();
        let cause = cause.split(" at line ").next().unwrap_or_default();
        source.error_at(at..at + 1, format!("this is not a compilation database: {cause}"))
    })?;
    let mut inputs = Vec::new();
    // Functions from files in other languages count as functions without source.
    for entry in commands.into_iter().filter(|entry| matches!(extension(&entry.file), "c" | "cu")) {
        let words = entry.arguments.or_else(|| shlex::split(&entry.command?)).ok_or_else(|| {
            let cause =
                format!("the command for {} is missing or has an open quote", entry.file.display());
            Diagnostic::in_file(source.name(), cause)
        })?;
        let directory = Some(path.parent().unwrap_or(path).join(entry.directory));
        inputs.push(Input::Source(Unit { file: entry.file, directory, flags: meaningful(&words) }));
    }
    if inputs.is_empty() {
        return Err(Diagnostic::in_file(source.name(), "lists no .c or .cu file"));
    }
    Ok(inputs)
}

/// The flags of a compiler's command line that change what the source means. The others may
/// be ones that only gcc or nvcc knows, or may write files.
fn meaningful(words: &[String]) -> Vec<String> {
    const WITH_VALUE: [&str; 9] = [
        "-D",
        "-U",
        "-I",
        "-isystem",
        "-iquote",
        "-idirafter",
        "-include",
        "-imacros",
        "--sysroot",
    ];
    const ALONE: &str = "-pthread -ansi -m32 -m64 -fcommon -fno-common -fwrapv -fgnu89-inline \
        -fsigned-char -funsigned-char -fshort-enums -fms-extensions -ffreestanding -nostdinc -fopenmp";
    let mut flags = Vec::new();
    let mut words = words.iter().skip(1);
    while let Some(word) = words.next() {
        if WITH_VALUE.contains(&word.as_str()) {
            flags.extend([word].into_iter().chain(words.next()).cloned());
        } else if WITH_VALUE.iter().chain(&["-std="]).any(|flag| word.starts_with(flag))
            || ALONE.split(' ').any(|flag| flag == word)
        {
            flags.push(word.clone());
        }
    }
    flags
}
