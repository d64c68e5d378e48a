//! Installs NVIDIA's tools from their Python wheels into the user's cache.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{ToolError, output, variable};

const RELEASE: &str = "13.5.37";
const WHEELS_OF_THE_RELEASE: [&str; 5] = [
    "nvidia-cuda-nvcc",
    "nvidia-cuda-nvdisasm",
    "nvidia-cuda-crt",
    "nvidia-cuda-runtime",
    "nvidia-nvvm",
];
/// libcu++ has version numbers of its own.
const LIBRARY_WHEEL: &str = "nvidia-cuda-cccl==13.3.5.0.6";
const PROGRAMS: &str = "nvidia/cu13/bin";
const INSTALLERS: [&[&str]; 3] = [&["python3", "-m", "pip"], &["pip3"], &["uv", "pip"]];

/// Where warplab keeps what it can make again. `None` for a user without a home.
pub fn cache_folder() -> Option<PathBuf> {
    let shared = || variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
    variable("WARPLAB_CACHE").or_else(|| Some(shared()?.join("warplab")))
}

fn root(cache: &Path) -> PathBuf {
    cache.join(format!("cuda-{RELEASE}"))
}

pub(super) fn programs_folder() -> Option<PathBuf> {
    Some(root(&cache_folder()?).join(PROGRAMS))
}

/// Downloads the pinned wheels, and gives the folder of their programs.
pub fn install() -> Result<PathBuf, ToolError> {
    let fail = |cause: &str| ToolError::Install(cause.to_owned());
    let cache = cache_folder().ok_or_else(|| fail("set HOME or WARPLAB_CACHE"))?;
    let command = |words: &[&str]| {
        let mut command = Command::new(words[0]);
        command.args(&words[1..]);
        command
    };
    let installer = (INSTALLERS.into_iter())
        .find(|words| output(command(words).arg("--help")).is_ok())
        .ok_or_else(|| fail("it needs pip or uv (on Debian: apt install python3-pip)"))?;

    // The folder gets its name last, so that an interrupted download is never taken for a toolkit.
    let disk = |error| ToolError::Disk(cache.clone(), error);
    fs::create_dir_all(&cache).map_err(disk)?;
    let staging = tempfile::tempdir_in(&cache).map_err(disk)?;
    let wheels = staging.path().join("wheels");
    output(
        command(installer)
            .args(["install", "--no-deps", "--only-binary", ":all:", "--target"])
            .arg(&wheels)
            .args(WHEELS_OF_THE_RELEASE.map(|wheel| format!("{wheel}=={RELEASE}")))
            .arg(LIBRARY_WHEEL),
    )
    .map_err(|error| fail(&error.to_string()))?;
    let root = root(&cache);
    if root.exists() {
        fs::rename(&root, staging.path().join("replaced")).map_err(disk)?;
    }
    fs::rename(&wheels, &root).map_err(disk)?;
    Ok(root.join(PROGRAMS))
}
