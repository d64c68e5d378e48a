//! `warplab doctor`

use std::io;
use std::process::Command;

use warplab_ptx::toolkit::{Toolkit, cache_folder, find_nvcc};
use warplab_runner::{CudaDevice, DeviceError, Identity};

use crate::output::write_columns;
use crate::status::{Failure, Status};

/// The first line that a program prints about its version.
fn version_of(program: &str) -> Option<String> {
    let done = Command::new(program).arg("--version").output().ok()?;
    let printed = String::from_utf8_lossy(&done.stdout);
    Some(printed.lines().next().unwrap_or("found, but it does not say its version").to_owned())
}

/// Why the toolkit's cubins would not run on `gpu`.
fn mismatch(toolkit: &Toolkit, gpu: &Identity) -> Option<&'static str> {
    let major = |version: &str| version.split('.').next()?.parse::<u32>().ok();
    if !toolkit.architectures().contains(&gpu.architecture) {
        Some("the toolkit does not target it; set WARPLAB_CUDA to one that does")
    } else if major(toolkit.version())? > major(gpu.driver.as_deref()?)? {
        Some("the driver is older than the toolkit; update it, or set WARPLAB_CUDA")
    } else {
        None
    }
}

pub fn run() -> Result<Status, Failure> {
    let mut status = Status::Done;
    let mut lines: Vec<Vec<String>> = Vec::new();
    let mut say = |what: &str, finding: String| lines.push(vec![what.to_owned(), finding]);
    say("warplab", env!("CARGO_PKG_VERSION").to_owned());

    let toolkit = Toolkit::find();
    match &toolkit {
        Ok(toolkit) => {
            say("toolkit", format!("CUDA {} in {}", toolkit.version(), toolkit.folder().display()));
            let targets: Vec<String> =
                toolkit.architectures().iter().map(|n| format!("sm_{n}")).collect();
            say("targets", targets.join(" "));
        }
        Err(error) => {
            say("toolkit", error.to_string());
            status.raise(Status::Undecided);
        }
    }
    say(
        "nvcc",
        find_nvcc().map_or_else(|error| error.to_string(), |path| path.display().to_string()),
    );

    match CudaDevice::list() {
        Ok(gpus) => {
            for (ordinal, gpu) in gpus.iter().enumerate() {
                let Identity { name, architecture, driver, .. } = gpu;
                let driver = driver.as_deref().unwrap_or("?");
                say(
                    &format!("cuda:{ordinal}"),
                    format!("{name}, sm_{architecture}, driver for CUDA {driver}"),
                );
                if let Some(problem) =
                    toolkit.as_ref().ok().and_then(|toolkit| mismatch(toolkit, gpu))
                {
                    say("", problem.to_owned());
                    status.raise(Status::Undecided);
                }
            }
        }
        Err(DeviceError::Absent(cause)) => {
            say("GPU", format!("none, so runs are simulated: {cause}"))
        }
        Err(error) => {
            say("GPU", error.to_string());
            status.raise(Status::Undecided);
        }
    }
    let clang = std::env::var("WARPLAB_CLANG").unwrap_or_else(|_| "clang".to_owned());
    say(
        "clang",
        version_of(&clang).unwrap_or_else(|| "not on the path; only `analyze` needs it".to_owned()),
    );
    say(
        "Slurm",
        version_of("sbatch").unwrap_or_else(|| "not found; only --slurm needs it".to_owned()),
    );
    say(
        "cache",
        cache_folder().map_or("none; set WARPLAB_CACHE".to_owned(), |it| it.display().to_string()),
    );
    write_columns(&mut io::stdout(), lines, 0..0)?;
    Ok(status)
}
