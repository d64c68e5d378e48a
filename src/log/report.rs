//! `warplab log report`

use std::path::{Path, PathBuf};

use warplab_logs::{Detail, Judge, Results, counted, write_document};

use super::judge::JudgeArgs;
use super::{Selection, tell};
use crate::status::{Failure, Status};

const DEFAULT_TITLE: &str = "warplab report";

#[derive(clap::Args)]
pub struct Args {
    /// The HTML file to write
    #[arg(long, short, value_name = "FILE", default_value = "report.html")]
    out: PathBuf,

    /// The page's heading
    #[arg(long, default_value = DEFAULT_TITLE)]
    title: String,

    #[command(flatten)]
    judge: JudgeArgs,

    #[command(flatten)]
    selection: Selection,
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let judge = args.judge.load()?;
    let (results, status) = args.selection.read_for(&args.judge)?;
    write(&results, &args.title, &judge, &args.out)?;
    let (tests, chips) =
        (counted(results.tests.len(), "test"), counted(results.chips.len(), "chip"));
    tell(format!("{}: {tests} on {chips}", args.out.display()));
    Ok(status)
}

/// Writes the report of a campaign's logs, atomically and without a word on the terminal.
pub fn write_report(logs: &[PathBuf], judge: &dyn Judge, out: &Path) -> Result<(), Failure> {
    write(&Results::read(logs, Detail::Full)?, DEFAULT_TITLE, judge, out)
}

fn write(results: &Results, title: &str, judge: &dyn Judge, out: &Path) -> Result<(), Failure> {
    Ok(write_document(out, results.report(title, judge).as_bytes())?)
}
