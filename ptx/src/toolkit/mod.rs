//! Finds and calls NVIDIA's assembler, disassembler and compiler.

mod install;

use std::env;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub use install::{cache_folder, install};

/// Names the one toolkit to use: its root, or the folder of its programs.
const OVERRIDE: &str = "WARPLAB_CUDA";
/// The PTX version of CUDA 11.0, for a ptxas too old to list its own.
const OLDEST_PTX: &str = "7.0";

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ToolError {
    #[error("NVIDIA's {0} could not be found; run `warplab setup`, or set {OVERRIDE} to a toolkit")]
    NotFound(String),
    #[error("{OVERRIDE} is `{0}`, which does not hold {1}")]
    WrongOverride(PathBuf, String),
    #[error("cannot run {0}: {1}")]
    CannotRun(PathBuf, #[source] io::Error),
    /// The tool ran, and refused its input with this text.
    #[error("{tool} failed: {message}")]
    Refused { tool: String, message: String },
    #[error("{tool} ended abnormally ({status})")]
    Crashed { tool: String, status: String },
    #[error("cannot write to {0}: {1}")]
    Disk(PathBuf, #[source] io::Error),
    #[error("cannot install NVIDIA's tools: {0}")]
    Install(String),
}

/// A ptxas with the nvdisasm beside it.
#[derive(Clone, Debug)]
pub struct Toolkit {
    folder: PathBuf,
    version: String,
    ptx_version: String,
    architectures: Vec<u32>,
}

fn program(folder: &Path, name: &str) -> PathBuf {
    folder.join(format!("{name}{}", env::consts::EXE_SUFFIX))
}

fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

/// The first folder that holds all of `programs`. The user's own toolkit comes before ours.
fn folder_with(programs: &[&str]) -> Result<PathBuf, ToolError> {
    let holds = |folder: &PathBuf| programs.iter().all(|name| program(folder, name).is_file());
    let wanted = || programs.join(" and ");
    if let Some(root) = variable(OVERRIDE) {
        let found = [root.join("bin"), root.clone()].into_iter().find(holds);
        return found.ok_or_else(|| ToolError::WrongOverride(root, wanted()));
    }
    let roots = ["CUDA_HOME", "CUDA_PATH"].into_iter().filter_map(variable);
    let path = env::var_os("PATH").unwrap_or_default();
    (roots.map(|root| root.join("bin")))
        .chain(env::split_paths(&path).filter(|folder| folder.is_absolute()))
        .chain(["/usr/local/cuda/bin", "/opt/cuda/bin"].map(PathBuf::from))
        .chain(install::programs_folder())
        .find(holds)
        .ok_or_else(|| ToolError::NotFound(wanted()))
}

/// The path of NVIDIA's CUDA compiler.
pub fn find_nvcc() -> Result<PathBuf, ToolError> {
    Ok(program(&folder_with(&["nvcc"])?, "nvcc"))
}

/// Runs a tool to its end and gives what it printed.
fn output(command: &mut Command) -> Result<String, ToolError> {
    let path = PathBuf::from(command.get_program());
    let tool = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let done = command.stdin(Stdio::null()).output();
    let done = done.map_err(|error| ToolError::CannotRun(path, error))?;
    match done.status.code() {
        Some(0) => Ok(String::from_utf8_lossy(&done.stdout).into_owned()),
        Some(_) => {
            let message = String::from_utf8_lossy(&done.stderr).trim().to_owned();
            Err(ToolError::Refused { tool, message })
        }
        None => Err(ToolError::Crashed { tool, status: done.status.to_string() }),
    }
}

/// A scratch folder that holds one file.
fn scratch(name: &str, contents: &[u8]) -> Result<tempfile::TempDir, ToolError> {
    let folder = tempfile::tempdir().map_err(|error| ToolError::Disk(env::temp_dir(), error))?;
    let path = folder.path().join(name);
    fs::write(&path, contents).map_err(|error| ToolError::Disk(path, error))?;
    Ok(folder)
}

impl Toolkit {
    pub fn find() -> Result<Toolkit, ToolError> {
        let folder = folder_with(&["ptxas", "nvdisasm"])?;
        let folder = std::path::absolute(&folder).unwrap_or(folder);
        let ask = |flag: &str| output(Command::new(program(&folder, "ptxas")).arg(flag));
        let banner = ask("--version")?;
        let version = banner.split_whitespace().find_map(|word| word.strip_prefix('V'));
        let versions = ask("--list-version").unwrap_or_default();
        let mut architectures: Vec<u32> = (ask("--help")?.split('\''))
            .filter_map(|word| word.strip_prefix("sm_")?.parse().ok())
            .collect();
        architectures.sort_unstable();
        architectures.dedup();
        Ok(Toolkit {
            version: version.unwrap_or("unknown").to_owned(),
            ptx_version: versions.split_whitespace().last().unwrap_or(OLDEST_PTX).to_owned(),
            architectures,
            folder,
        })
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// The release, such as `13.5.37`.
    pub fn version(&self) -> &str {
        &self.version
    }

    /// The newest `.version` that it reads.
    pub fn ptx_version(&self) -> &str {
        &self.ptx_version
    }

    /// What it targets, in rising order: 90 for `sm_90`.
    pub fn architectures(&self) -> &[u32] {
        &self.architectures
    }

    /// Assembles at `-O3`, with a line table.
    pub fn assemble(&self, ptx: &str, architecture: u32) -> Result<Vec<u8>, ToolError> {
        let folder = scratch("module.ptx", ptx.as_bytes())?;
        output(
            Command::new(program(&self.folder, "ptxas"))
                .current_dir(folder.path())
                .args(["-O3", "-lineinfo", "module.ptx", "-o", "module.cubin"])
                .arg(format!("-arch=sm_{architecture}")),
        )?;
        let cubin = folder.path().join("module.cubin");
        fs::read(&cubin).map_err(|error| ToolError::Disk(cubin, error))
    }

    /// The SASS of every kernel, with its line table.
    pub fn disassemble(&self, cubin: &[u8]) -> Result<String, ToolError> {
        let folder = scratch("module.cubin", cubin)?;
        output(Command::new(program(&self.folder, "nvdisasm")).current_dir(folder.path()).args([
            "--print-code",
            "--print-line-info",
            "module.cubin",
        ]))
    }
}
