//! `warplab log import`

use std::io::Write;
use std::path::PathBuf;

use clap::builder::NonEmptyStringValueParser;
use warplab_logs::{ImportOptions, Imported, import};

use super::{counted, stdout, tell, warn};
use crate::output::json_line;
use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct Args {
    /// Files to import; their content shows their format
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,

    /// The log to write
    #[arg(long, short, value_name = "FILE")]
    out: PathBuf,

    /// The chip's name; of a table of several chips, the one to take [default: the file's name]
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    chip: Option<String>,

    /// The chip's architecture, such as sm_90
    #[arg(long)]
    arch: Option<String>,

    /// The number of runs behind a table's bare counts
    #[arg(long, value_name = "N")]
    runs: Option<u64>,

    /// Where the results come from, for reports to credit [default: the tool's name]
    #[arg(long, value_name = "TEXT")]
    origin: Option<String>,

    /// Keep every iteration of a cuda-litmus log apart, and not only each test's best
    #[arg(long)]
    every_iteration: bool,

    /// Replace the output even if it holds something other than imported results
    #[arg(long)]
    force: bool,

    /// Print what each file gave as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let options = ImportOptions {
        chip: args.chip.clone(),
        arch: args.arch.clone(),
        runs: args.runs,
        origin: args.origin.clone(),
        every_iteration: args.every_iteration,
        force: args.force,
    };
    let mut out = stdout();
    let mut status = Status::Done;
    for imported in import(&args.files, &args.out, &options)? {
        match imported {
            Ok(imported) if args.json => json_line(&mut out, &imported)?,
            Ok(imported) => describe(&imported),
            Err(error) => status.raise(Failure::from(error).report()),
        }
    }
    out.flush()?;
    Ok(status)
}

fn describe(imported: &Imported) {
    let file = &imported.file;
    for (line, cause) in &imported.damage {
        warn(format!("{file}:{line}: {cause}"));
    }
    let mut summary = format!(
        "{file}: {} from {} in {}; skipped {}",
        counted(imported.results, "result"),
        Vec::from_iter(imported.formats.iter().copied()).join(" and "),
        counted(imported.records, "record"),
        counted(imported.skipped_lines, "other line"),
    );
    if imported.damaged > 0 {
        summary += &format!("; {}", counted(imported.damaged, "damaged result"));
    }
    if !imported.skipped_columns.is_empty() {
        summary += &format!("; no results in the columns {}", imported.skipped_columns.join(", "));
    }
    tell(summary);
}
