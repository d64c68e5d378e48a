//! `warplab log table`

use warplab_logs::{Detail, Frame, Table};

use super::Selection;
use super::output::{Format, Output};
use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct Args {
    /// What the columns are
    #[arg(long, value_enum, default_value_t = Columns::Chips)]
    by: Columns,

    /// Show each chip's stress setting with the highest rate, and not the sum of all settings
    #[arg(long)]
    best: bool,

    /// Only tests that are weak on some chip
    #[arg(long)]
    weak: bool,

    #[command(flatten)]
    output: Output,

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
    args.output.write(|format| match format {
        Format::Text(format) => Ok(table.render(format).into_bytes()),
        Format::Parquet => Ok(Frame::of_table(&table)?.parquet()?),
    })?;
    Ok(Status::Done)
}
