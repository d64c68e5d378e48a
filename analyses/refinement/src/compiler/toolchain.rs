//! Compiles threads, links the tracer to them, and runs them.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::thread::{Thread, declarations, locations};
use super::{Error, Options};

const TRACER: &str = include_str!("tracer.c");
/// Linked before and after the threads, it leaves their variables alone on their pages.
const FENCE: &str = "__attribute__((used, aligned(4096))) static char fence[4096];\n";
const WRAP: &str = "-Wl,--wrap=pthread_mutex_lock,--wrap=pthread_mutex_unlock";
const SHOWN_LINES: usize = 10;

pub struct Toolchain<'o> {
    pub options: &'o Options,
    folder: TempDir,
}

/// Gives what it prints.
fn run(command: &mut Command) -> Result<String, Error> {
    let program = Path::new(command.get_program()).display().to_string();
    let output = command.stdin(Stdio::null()).output();
    let output =
        output.map_err(|error| Error::Missing(format!("cannot run {program}: {error}")))?;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
    }
    let messages = String::from_utf8_lossy(&output.stderr);
    let lines = Vec::from_iter(messages.lines().take(SHOWN_LINES));
    Err(Error::Failed(if lines.is_empty() { output.status.to_string() } else { lines.join("\n") }))
}

fn no_scratch(error: std::io::Error) -> Error {
    Error::Missing(format!("cannot write to the temporary folder: {error}"))
}

impl<'o> Toolchain<'o> {
    pub fn new(options: &'o Options) -> Result<Toolchain<'o>, Error> {
        if !cfg!(all(target_os = "linux", target_arch = "x86_64")) {
            return Err(Error::Missing("the tracer needs Linux on x86-64".to_owned()));
        }
        let folder = tempfile::tempdir().map_err(no_scratch)?;
        let table = String::from_iter(locations().map(|location| format!(" AT({location})")));
        let variables = declarations("extern ", |_| true);
        let tracer = format!("#define _GNU_SOURCE\n{variables}#define LOCATIONS{table}\n{TRACER}");
        for (name, text) in [("tracer", tracer.as_str()), ("fence", FENCE)] {
            let [source, object] = ["c", "o"].map(|it| folder.path().join(name).with_extension(it));
            fs::write(&source, text).map_err(no_scratch)?;
            run(Command::new(&options.compiler)
                .args(["-O1", "-w", "-c", "-o"])
                .args([object, source]))?;
        }
        Ok(Toolchain { options, folder })
    }

    /// For each thread and then each of its runs, the two traces.
    pub fn traces(
        &self,
        [original, transformed]: [&[Thread]; 2],
    ) -> Result<Vec<[String; 2]>, Error> {
        let folder = tempfile::tempdir_in(&self.folder).map_err(no_scratch)?;
        let [source, program, changes] =
            ["threads.c", "threads", "changes"].map(|it| folder.path().join(it));
        let [tracer, fence] = ["tracer.o", "fence.o"].map(|name| self.folder.path().join(name));
        let trace = |threads: &[Thread], flags: &[String], mode: &str| {
            fs::write(&source, file(threads)).map_err(no_scratch)?;
            let mut compile = Command::new(&self.options.compiler);
            compile.args(flags).args(["-w", "-fno-common", WRAP, "-o"]);
            run(compile.args([&program, &tracer, &fence, &source, &fence]))?;
            let mut command = Command::new(&program);
            command.arg(mode).arg(&changes).arg(self.options.runs.to_string());
            let output = run(command.args(threads.iter().map(|thread| thread.seed.to_string())))?;
            let traces = Vec::from_iter(output.split_terminator("# end\n").map(str::to_owned));
            let complete = traces.len() == threads.len() * self.options.runs.get();
            if complete {
                Ok(traces)
            } else {
                Err(Error::Failed("the program stopped early".into()))
            }
        };
        let original = trace(original, &self.options.original_flags, "record")?;
        let transformed = trace(transformed, &self.options.transformed_flags, "replay")?;
        Ok(original.into_iter().zip(transformed).map(Into::into).collect())
    }
}

fn file(threads: &[Thread]) -> String {
    let (mut text, mut names) = (declarations("", |_| true), String::new());
    for (index, thread) in threads.iter().enumerate() {
        text += &thread.function(&format!("thread{index}"));
        let _ = write!(names, "thread{index}, ");
    }
    format!("{text}void (*const threads[])(void) = {{{names}}};\n")
}
