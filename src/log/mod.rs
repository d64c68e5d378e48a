//! `warplab log`

mod audit;
mod diff;
mod import;
mod judge;
mod merge;
mod output;
mod query;
mod report;
mod summary;
mod table;

use std::path::PathBuf;

use clap::Subcommand;
use warplab_logs::{
    Detail, Filter, FrameError, LogError, Memory, Placement, Results, Warning, counted, printable,
};

use crate::arguments::keyword;
use crate::output::{stdout, tell, warn, write_columns};
use crate::status::{Failure, Status};
use judge::JudgeArgs;
pub use {judge::ModelJudge, report::write_report};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Convert the output of cuda-litmus, litmus7, gpu-litmus or herd7, or a CSV table, to a log
    Import(import::Args),
    /// Sum the runs of each test on each chip
    Summary(summary::Args),
    /// Sum several logs into one
    Merge(merge::Args),
    /// Say which tests are weak on one chip and not on another
    Diff(diff::Args),
    /// Find outcomes that a model forbids, and allowed ones that were never seen
    Audit(audit::Args),
    /// Print tests by chips or by incantations
    Table(table::Args),
    /// Write one HTML file with violations, differences, plots and every test
    Report(report::Args),
    /// Run SQL over logs, or export them as Parquet (needs the `dataframe` feature)
    Query(query::Args),
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    match &args.command {
        Command::Import(args) => import::run(args),
        Command::Summary(args) => summary::run(args),
        Command::Merge(args) => merge::run(args),
        Command::Diff(args) => diff::run(args),
        Command::Audit(args) => audit::run(args),
        Command::Report(args) => report::run(args),
        Command::Table(args) => table::run(args),
        Command::Query(args) => query::run(args),
    }
}

impl From<LogError> for Failure {
    fn from(error: LogError) -> Failure {
        let message = printable(&error.to_string()).into_owned();
        match error {
            LogError::Write { .. } | LogError::Locked { .. } => Failure::missing(message),
            _ => Failure::bad_input(message),
        }
    }
}

impl From<FrameError> for Failure {
    fn from(error: FrameError) -> Failure {
        match error {
            FrameError::Log(error) => error.into(),
            FrameError::NotBuilt => Failure::missing(error),
            FrameError::Polars(_) => Failure::bad_input(error),
        }
    }
}

/// The logs to read, and which of their tests to keep.
#[derive(clap::Args)]
struct Selection {
    /// Logs, or campaign folders
    #[arg(required = true, value_name = "LOG", value_parser = log_path)]
    logs: Vec<PathBuf>,

    #[command(flatten)]
    filter: FilterArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Filters")]
struct FilterArgs {
    /// Only tests of these names, in which * stands for any text
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    test: Vec<String>,

    /// Only these families, such as MP,SB
    #[arg(long, value_delimiter = ',')]
    family: Vec<String>,

    /// Only tests whose threads stand so
    #[arg(long, value_delimiter = ',', value_parser = keyword::<Placement>())]
    placement: Vec<Placement>,

    /// Only tests whose locations are in this memory
    #[arg(long, value_delimiter = ',', value_parser = keyword::<Memory>())]
    memory: Vec<Memory>,
}

impl Selection {
    fn read(&self, detail: Detail) -> Result<Results, Failure> {
        let mut results = Results::read(&self.logs, detail)?;
        warn_all(&results.warnings);
        self.filter.apply(&mut results)?;
        Ok(results)
    }

    /// Adds the sources first, because the filters look at them.
    fn read_for(&self, judge: &JudgeArgs) -> Result<(Results, Status), Failure> {
        let mut results = Results::read(&self.logs, Detail::Full)?;
        warn_all(&results.warnings);
        let status = judge.add_sources(&mut results);
        self.filter.apply(&mut results)?;
        Ok((results, status))
    }
}

impl FilterArgs {
    fn apply(&self, results: &mut Results) -> Result<(), Failure> {
        let filter = Filter {
            tests: self.test.clone(),
            families: self.family.clone(),
            placements: self.placement.clone(),
            memories: self.memory.clone(),
        };
        if !(self.placement.is_empty() && self.memory.is_empty()) {
            let unknown = results.tests.iter().filter(|test| test.shape() == (None, None)).count();
            if unknown > 0 {
                let unknown = counted(unknown, "test");
                warn(format!("left out {unknown} whose placement and memory the logs do not give"));
            }
        }
        let before = results.tests.len();
        results.tests.retain(|test| filter.keeps(test));
        if before > 0 && results.tests.is_empty() {
            return Err(Failure::bad_input(format!(
                "the filters match none of {}",
                counted(before, "test")
            )));
        }
        Ok(())
    }
}

/// A campaign's folder stands for its log.
fn log_path(text: &str) -> Result<PathBuf, std::convert::Infallible> {
    let path = PathBuf::from(text);
    Ok(if path.is_dir() { path.join("log.jsonl") } else { path })
}

fn warn_all(warnings: &[Warning]) {
    const LISTED: usize = 10;
    warnings.iter().take(LISTED).for_each(warn);
    if warnings.len() > LISTED {
        warn(format!("and {} more", warnings.len() - LISTED));
    }
}
