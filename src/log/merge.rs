//! `warplab log merge`

use std::path::PathBuf;

use warplab_logs::{MergeOptions, join, merge};

use super::{counted, log_path, tell, warn_all};
use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct Args {
    /// Logs, or campaign folders
    #[arg(required = true, value_name = "LOG", value_parser = log_path)]
    logs: Vec<PathBuf>,

    /// The log to write, which may be one of the inputs
    #[arg(long, short, value_name = "FILE")]
    out: PathBuf,

    /// Keep only the stress setting with the highest rate, for each test and chip
    #[arg(long)]
    best: bool,

    /// Accept different tests that share a name, as separate records
    #[arg(long)]
    keep_apart: bool,

    /// Replace the output even if results in it would be lost
    #[arg(long)]
    force: bool,

    /// Sum nothing: add to the output the lines that it lacks, as for a campaign's shards
    #[arg(long, conflicts_with_all = ["best", "keep_apart", "force"])]
    join: bool,
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let out = args.out.display();
    if args.join {
        tell(format!("{out}: {}", counted(join(&args.logs, &args.out)?, "record")));
        return Ok(Status::Done);
    }
    let options = MergeOptions { best: args.best, keep_apart: args.keep_apart, force: args.force };
    let merged = merge(&args.logs, &args.out, options)?;
    warn_all(&merged.warnings);
    tell(format!(
        "{out}: {} from {}",
        counted(merged.written, "record"),
        counted(merged.read, "record")
    ));
    Ok(Status::Done)
}
