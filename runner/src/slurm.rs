//! Submits a campaign to Slurm: an array with a task for each shard, then a job that gathers them.
//!
//! The scripts are fixed text. Whatever comes from the user goes to them as arguments, which
//! neither Slurm nor the shell reads.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{fs, io};

use crate::campaign::SlurmOptions;

const DEFAULT_SHARDS: u32 = 8;
const SHARDS_FOLDER: &str = "shards";

const SHARD_SCRIPT: &str = r#"#!/bin/sh
# Arguments: the folder of the shards, their number, and the warplab command.
folder=$1 count=$2
shift 2
exec "$@" --out "$folder/$SLURM_ARRAY_TASK_ID" --shard "$SLURM_ARRAY_TASK_ID/$count"
"#;

const GATHER_SCRIPT: &str = r#"#!/bin/sh
# Arguments: the campaign's folder, and the warplab command.
folder=$1
shift
exec "$@" --out "$folder" --gather
"#;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SlurmError {
    #[error("cannot run Slurm's sbatch: {0}")]
    NoSbatch(#[source] io::Error),
    #[error("sbatch refused the job: {0}")]
    Refused(String),
    #[error("the shards are job {0}, but sbatch refused the job that gathers them: {1}")]
    GatherRefused(String, String),
    #[error("cannot write to {0}: {1}")]
    Disk(PathBuf, #[source] io::Error),
}

/// The numbers of the two jobs.
#[derive(Debug)]
#[non_exhaustive]
pub struct Submitted {
    pub shards: u32,
    pub array: String,
    pub gather: String,
}

/// The folders of the shards of the campaign in `out`.
pub fn shard_folders(out: &Path) -> io::Result<Vec<PathBuf>> {
    let entries =
        fs::read_dir(out.join(SHARDS_FOLDER))?.map(|entry| entry.map(|entry| entry.path()));
    let mut folders: Vec<PathBuf> = entries.collect::<io::Result<_>>()?;
    folders.retain(|folder| folder.is_dir());
    folders.sort();
    Ok(folders)
}

/// In a name pattern, `%` starts a replacement, and a backslash turns them all off.
fn output_flag(folder: &Path, pattern: &str) -> String {
    match folder.to_str().filter(|folder| !folder.contains('\\')) {
        Some(folder) => format!("--output={}/{pattern}", folder.replace('%', "%%")),
        None => format!("--output=warplab-{pattern}"),
    }
}

fn sbatch(flags: &[String], script: &Path, arguments: &[OsString]) -> Result<String, SlurmError> {
    let mut command = Command::new("sbatch");
    command.arg("--parsable").args(flags).arg(script).args(arguments).stdin(Stdio::null());
    let done = command.output().map_err(SlurmError::NoSbatch)?;
    // The number may be followed by `;` and the cluster's name.
    let printed = String::from_utf8_lossy(&done.stdout);
    match printed.lines().last().and_then(|line| line.trim().split(';').next()) {
        Some(job) if done.status.success() && job.parse::<u64>().is_ok() => Ok(job.to_owned()),
        _ => Err(SlurmError::Refused(String::from_utf8_lossy(&done.stderr).trim().to_owned())),
    }
}

/// `command` runs the campaign, and lacks `--out`. Both jobs start in the current folder.
pub fn submit(
    command: &[OsString],
    out: &Path,
    options: &SlurmOptions,
    needs_gpus: bool,
) -> Result<Submitted, SlurmError> {
    let disk = |error| SlurmError::Disk(out.to_owned(), error);
    let out = std::path::absolute(out).map_err(disk)?;
    let folder = out.join("slurm");
    fs::create_dir_all(&folder).map_err(disk)?;
    let [shard_script, gather_script] = ["shard.sh", "gather.sh"].map(|name| folder.join(name));
    fs::write(&shard_script, SHARD_SCRIPT)
        .and(fs::write(&gather_script, GATHER_SCRIPT))
        .map_err(disk)?;

    let shards = options.shards.map_or(DEFAULT_SHARDS, u32::from);
    let mut flags = vec!["--job-name=warplab".to_owned(), output_flag(&folder, "shard-%a.out")];
    flags.extend(["--open-mode=append".to_owned(), format!("--array=1-{shards}")]);
    flags.extend(
        needs_gpus.then(|| format!("--gres=gpu:{}", options.gpus.as_deref().unwrap_or("1"))),
    );
    flags.extend_from_slice(&options.options);
    let first = [out.join(SHARDS_FOLDER).into(), shards.to_string().into()];
    let array = sbatch(&flags, &shard_script, &[&first[..], command].concat())?;

    // A shard that finds a violation ends with status 1, and its log is wanted all the more.
    let mut flags =
        vec!["--job-name=warplab-gather".to_owned(), output_flag(&folder, "gather.out")];
    flags.extend_from_slice(&options.options);
    flags.push(format!("--dependency=afterany:{array}"));
    match sbatch(&flags, &gather_script, &[&[out.into()], command].concat()) {
        Ok(gather) => Ok(Submitted { shards, array, gather }),
        Err(SlurmError::Refused(cause)) => Err(SlurmError::GatherRefused(array, cause)),
        Err(error) => Err(error),
    }
}
