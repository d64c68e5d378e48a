//! Finds and runs clang.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;
use warplab_ptx::{Diagnostic, Source};

use crate::input::extension;
use crate::{Error, Options};

const MAX_SOURCE_BYTES: u64 = 1 << 26;
const OLDEST_VERSION: u32 = 14;
const SHOWN_MESSAGE_LINES: usize = 30;

const CUDA_RUNTIME: &str = include_str!("../headers/cuda_runtime.h");
const CUDA_ATOMIC: &str = include_str!("../headers/cuda_atomic.h");

/// NVIDIA's headers work only with the clang versions of their day, and hide atomics in inline
/// assembly. These stand in for them.
const HEADERS: [(&str, &str); 12] = [
    ("c/pthread.h", include_str!("../headers/pthread.h")),
    ("cuda/cuda_runtime.h", CUDA_RUNTIME),
    ("cuda/cuda.h", ""),
    ("cuda/cuda_runtime_api.h", ""),
    ("cuda/device_launch_parameters.h", ""),
    ("cuda/assert.h", include_str!("../headers/cuda_assert.h")),
    ("cuda/cassert", "#include <assert.h>\n"),
    ("cuda/cuda/atomic", CUDA_ATOMIC),
    ("cuda/cuda/semaphore", include_str!("../headers/cuda_semaphore.h")),
    ("cuda/cuda/std/semaphore", "#include <cuda/semaphore>\n"),
    ("cuda/cooperative_groups.h", include_str!("../headers/cuda_groups.h")),
    ("cuda/cuda/std/atomic", "#include <cuda/atomic>\n"),
];

const CUDA_FLAGS: [&str; 13] = [
    "-Xclang",
    "-target-feature",
    "-Xclang",
    "+ptx70",
    "-xcuda",
    "--cuda-device-only",
    "--cuda-gpu-arch=sm_70",
    "--cuda-path=/nonexistent",
    "-nocudainc",
    "-nocudalib",
    "-std=c++17",
    "-include",
    "cuda_runtime.h",
];

/// They come last, so that they win.
const FIXED_FLAGS: [&str; 15] = [
    "-Xclang",
    "-disable-llvm-passes",
    "-fno-crash-diagnostics",
    "-S",
    "-emit-llvm",
    "-g",
    "-fstandalone-debug",
    "-O0",
    "-w",
    "-U_FORTIFY_SOURCE",
    "-fno-exceptions",
    "-fno-sanitize=all",
    "-fno-color-diagnostics",
    "-ferror-limit=5",
    "-o-",
];

/// Old code relies on these, and newer clangs make errors of them.
const TOLERATED: [&str; 4] = [
    "-Wno-error=implicit-function-declaration",
    "-Wno-error=implicit-int",
    "-Wno-error=int-conversion",
    "-Wno-error=incompatible-pointer-types",
];

/// A translation unit.
#[derive(Default)]
pub struct Unit {
    pub file: PathBuf,
    /// Where to compile it, if not in the current folder.
    pub directory: Option<PathBuf>,
    pub flags: Vec<String>,
}

impl Unit {
    pub fn path(&self) -> PathBuf {
        self.directory.as_deref().unwrap_or(Path::new("")).join(&self.file)
    }
}

pub struct Clang {
    program: PathBuf,
    scratch: TempDir,
}

fn on_path() -> Option<PathBuf> {
    let folders: Vec<PathBuf> = std::env::split_paths(&std::env::var_os("PATH")?).collect();
    let versioned = (OLDEST_VERSION..40).rev().map(|version| format!("clang-{version}"));
    std::iter::once("clang".to_owned()).chain(versioned).find_map(|name| {
        folders.iter().map(|folder| folder.join(&name)).find(|program| program.is_file())
    })
}

fn no_scratch(error: io::Error) -> Error {
    Error::Missing(format!("cannot write to the temporary folder: {error}"))
}

impl Clang {
    pub fn find(options: &Options) -> Result<Clang, Error> {
        let program = options.clang.clone().or_else(on_path).ok_or_else(|| {
            Error::Missing(format!(
                "clang is not on the path; install version {OLDEST_VERSION} or newer \
                 (`apt install clang`), or name it with --clang"
            ))
        })?;
        // A unit may be compiled in another folder.
        let has_folder = program.components().count() > 1;
        let program =
            if has_folder { std::path::absolute(&program).unwrap_or(program) } else { program };
        let scratch = tempfile::tempdir().map_err(no_scratch)?;
        for (name, text) in HEADERS {
            let path = scratch.path().join(name);
            path.parent().map_or(Ok(()), fs::create_dir_all).map_err(no_scratch)?;
            fs::write(path, text).map_err(no_scratch)?;
        }
        Ok(Clang { program, scratch })
    }

    pub fn compile(&self, unit: &Unit, flags: &[String]) -> Result<Source, Error> {
        let name = unit.path().display().to_string();
        let cuda = extension(&unit.file).starts_with("cu");
        let mut command = Command::new(&self.program);
        command.arg("-I").arg(self.scratch.path().join(if cuda { "cuda" } else { "c" }));
        command.args(if cuda { &CUDA_FLAGS[..] } else { &["-xc"] }).args(TOLERATED);
        command.args(&unit.flags).args(flags).args(FIXED_FLAGS);
        // A name that starts with a dash would be read as a flag.
        let dashed = unit.file.as_os_str().as_encoded_bytes().starts_with(b"-");
        let file = if dashed { Path::new(".").join(&unit.file) } else { unit.file.clone() };
        if let Some(copy) = self.transcoded(unit)? {
            let mut mapping = file.clone().into_os_string();
            mapping.extend([";".as_ref(), copy.as_os_str()]);
            command.args(["-Xclang", "-remap-file", "-Xclang"]).arg(mapping);
        }
        if let Some(directory) = &unit.directory {
            command.current_dir(directory);
        }
        let output = command.arg(file).stdin(Stdio::null()).output().map_err(|error| {
            Error::Missing(format!("cannot run {}: {error}", self.program.display()))
        })?;
        if !output.status.success() {
            let messages = String::from_utf8_lossy(&output.stderr);
            let mut shown: Vec<_> = messages.lines().take(SHOWN_MESSAGE_LINES).collect();
            let status = output.status.to_string();
            if shown.is_empty() {
                shown.push(&status);
            }
            return Err(Error::Compile { file: name, messages: shown.join("\n") });
        }
        Ok(Source::decode(name, output.stdout)?)
    }

    /// A UTF-8 copy of the file, if it is in UTF-16, which clang refuses.
    fn transcoded(&self, unit: &Unit) -> Result<Option<PathBuf>, Error> {
        let path = unit.path();
        let refuse = |cause: String| Diagnostic::in_file(path.display().to_string(), cause);
        let unreadable = |error: io::Error| refuse(format!("cannot be read: {error}"));
        let metadata = fs::metadata(&path).map_err(unreadable)?;
        if !metadata.is_file() || metadata.len() > MAX_SOURCE_BYTES {
            let cause = format!("is not a plain file of at most {MAX_SOURCE_BYTES} bytes");
            return Err(refuse(cause).into());
        }
        let bytes = fs::read(&path).map_err(unreadable)?;
        if !bytes.iter().take(2).any(|byte| matches!(byte, 0 | 0xfe | 0xff)) {
            return Ok(None);
        }
        let source = Source::decode(path.display().to_string(), bytes)?;
        let copy = tempfile::tempdir_in(&self.scratch).map_err(no_scratch)?.keep().join("utf-8");
        fs::write(&copy, source.text()).map_err(no_scratch)?;
        Ok(Some(copy))
    }
}
