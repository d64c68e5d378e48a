//! `warplab log table`

use std::io::Write;
use std::path::PathBuf;

use warplab_logs::{Detail, Table, TableFormat, write_document};
use warplab_ptx::Keyword;

use super::{Selection, keyword, stdout};
use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct Args {
    /// [default: by the output's extension, or else terminal]
    #[arg(long, value_parser = keyword::<TableFormat>())]
    format: Option<TableFormat>,

    /// What the columns are
    #[arg(long, value_enum, default_value_t = Columns::Chips)]
    by: Columns,

    /// Show each chip's stress setting with the highest rate, and not the sum of all settings
    #[arg(long)]
    best: bool,

    /// Only tests that are weak on some chip
    #[arg(long)]
    weak: bool,

    /// The file to write [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,

    #[command(flatten)]
    selection: Selection,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Columns {
    #[value(alias = "chip")]
    Chips,
    #[value(aliases = ["incantation", "stress"])]
    Incantations,
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let by_incantations = args.by == Columns::Incantations;
    if args.best && by_incantations {
        return Err(Failure::bad_input("--best applies to a table by chips"));
    }
    let detail = if args.best || by_incantations { Detail::Full } else { Detail::Totals };
    let mut results = args.selection.read(detail)?;
    results.tests.retain(|test| !args.weak || test.cells.iter().any(|cell| cell.counts.is_weak()));
    let table = if by_incantations {
        Table::by_incantations(&results)
    } else {
        Table::by_chips(&results, args.best)
    };
    if table.is_empty() && !results.tests.is_empty() {
        return Err(Failure::bad_input("these logs do not say which incantations were on"));
    }
    let by_extension = || TableFormat::from_word(args.out.as_ref()?.extension()?.to_str()?);
    let text = table.render(args.format.or_else(by_extension).unwrap_or(TableFormat::Terminal));
    match &args.out {
        Some(path) => write_document(path, text.as_bytes())?,
        None => {
            let mut out = stdout();
            out.write_all(text.as_bytes())?;
            out.flush()?;
        }
    }
    Ok(Status::Done)
}
