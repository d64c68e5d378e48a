//! From CUDA source to PTX with a line table.

use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs};

use warplab_ptx::Source;
use warplab_ptx::toolkit::{ToolError, find_nvcc};

use crate::client::BACKTICK;
use crate::job::MAX_FILE_BYTES;
use crate::{Error, Job};

/// What the line table calls the user's file and the generated client.
pub const USER_FILE: &str = "warplab_source.cu";
pub const CLIENT_FILE: &str = "warplab_client.cu";
const MESSAGE_LINES: usize = 30;

/// nvcc gets a copy of the text, because it reads no UTF-16 and hands file names to a shell.
pub fn compile(job: &Job, text: &str, client: &str) -> Result<Source, Error> {
    let nvcc = find_nvcc()?;
    let folder = tempfile::tempdir().map_err(|error| ToolError::Disk(env::temp_dir(), error))?;
    let (input, output) = (folder.path().join("warplab_unit.cu"), folder.path().join("unit.ptx"));
    let unit = format!("#line 1 \"{USER_FILE}\"\n{text}\n\n#line 1 \"{CLIENT_FILE}\"\n{client}");
    fs::write(&input, unit).map_err(|error| ToolError::Disk(input.clone(), error))?;
    let mut command = Command::new(&nvcc);
    command.args(["-ptx", "-lineinfo", "-w"]).arg(&input).arg("-o").arg(&output);
    let home = job.path.parent().filter(|home| *home != Path::new("")).unwrap_or(Path::new("."));
    match home.to_str() {
        Some(home) if !home.contains(is_shell_syntax) => _ = command.arg(format!("-I{home}")),
        // The host compiler preprocesses, and reads this without a shell.
        _ => _ = command.env("CPATH", home),
    }
    if let Some(flag) = job.flags.iter().find(|flag| flag.contains(['`', '$'])) {
        return Err(job.error(format!("nvcc's shell would expand `{flag}`")));
    }
    let done = command.args(&job.flags).stdin(Stdio::null()).output();
    let done = done.map_err(|error| ToolError::CannotRun(nvcc, error))?;
    let message = String::from_utf8_lossy(&done.stderr).replace(USER_FILE, job.source.name());
    let lines = message.lines().filter(|line| !line.trim().is_empty());
    let message = lines.take(MESSAGE_LINES).collect::<Vec<_>>().join("\n");
    let tool = "nvcc".to_owned();
    match done.status.code() {
        Some(0) => {
            let ptx = Source::read(&output, MAX_FILE_BYTES)?;
            Ok(Source::new(format!("the PTX of {}", job.source.name()), ptx.text()))
        }
        Some(_) if message.contains("host compiler") => {
            Err(ToolError::Refused { tool, message }.into())
        }
        Some(_) => Err(job.error(match message.split_once("warplab: ") {
            Some((_, ours)) => ours.split('"').next().unwrap_or(ours).replace(BACKTICK, "`"),
            None => format!("nvcc cannot compile it:\n{message}"),
        })),
        None => Err(ToolError::Crashed { tool, status: done.status.to_string() }.into()),
    }
}

fn is_shell_syntax(c: char) -> bool {
    matches!(c, '`' | '$' | '"' | '\'' | ',' | '\n') || c == '\\' && cfg!(unix)
}
