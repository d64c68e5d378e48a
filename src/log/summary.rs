//! `warplab log summary`

use std::io::Write;

use serde::Serialize;
use warplab_logs::{
    Cell, Confidence, Counts, Detail, Nature, Results, Sass, Setting, TestResults, Warning,
    rate_text,
};

use super::{Selection, stdout, write_columns};
use crate::output::json_line;
use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct Args {
    /// Show the stress setting with the highest rate, and not the sum of all settings
    #[arg(long)]
    best: bool,

    /// Accept different tests that share a name, as separate rows
    #[arg(long)]
    keep_apart: bool,

    /// The confidence of the upper bound on a rate that was never seen
    #[arg(long, default_value_t, value_name = "LEVEL")]
    confidence: Confidence,

    /// Print one JSON object for each test and chip
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    selection: Selection,
}

#[derive(Serialize)]
struct Row<'a> {
    test: &'a str,
    #[serde(skip_serializing_if = "<[String]>::is_empty")]
    aliases: &'a [String],
    hash: Option<&'a str>,
    family: &'a str,
    chip: &'a str,
    nature: Nature,
    weak: u64,
    runs: u64,
    seen: Option<bool>,
    rate: Option<f64>,
    upper_bound: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    setting: Option<&'a Setting>,
    sass: Option<Sass>,
    reason: Option<&'a str>,
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let results = args.selection.read(if args.best { Detail::Full } else { Detail::Totals })?;
    let cells =
        results.tests.iter().flat_map(|test| test.cells.iter().map(move |cell| (test, cell)));
    let mut out = stdout();
    if args.json {
        for (test, cell) in cells {
            json_line(&mut out, &row(args, &results, test, cell))?;
        }
    } else {
        let headings = ["test", "chip", "weak / runs", "rate", ""].map(String::from).to_vec();
        let lines = cells.map(|(test, cell)| line(args, &results, test, cell));
        write_columns(&mut out, [headings].into_iter().chain(lines).collect(), 2..4)?;
    }
    out.flush()?;
    let is_namesakes = |warning: &Warning| matches!(warning, Warning::Namesakes { .. });
    if !args.keep_apart && results.warnings.iter().any(is_namesakes) {
        let message =
            "different tests that share a name are not added up; rename one, or add --keep-apart";
        return Err(Failure::bad_input(message));
    }
    Ok(Status::Done)
}

/// Settings are known only if `--best` asked for them.
fn shown(cell: &Cell) -> (Option<&Setting>, Counts) {
    cell.best().map_or((None, cell.counts), |(setting, counts)| (Some(setting), counts))
}

fn row<'a>(args: &Args, results: &'a Results, test: &'a TestResults, cell: &'a Cell) -> Row<'a> {
    let (setting, counts) = shown(cell);
    let device = &results.chips[cell.chip].device;
    Row {
        test: &test.name,
        aliases: &test.aliases,
        hash: test.hash.as_deref(),
        family: test.family(),
        chip: &device.name,
        nature: device.nature(),
        weak: counts.weak,
        runs: counts.runs,
        seen: counts.seen(),
        rate: counts.rate(),
        upper_bound: counts.upper_bound(args.confidence),
        setting,
        sass: cell.sass,
        reason: cell.reason.as_deref(),
    }
}

fn line(args: &Args, results: &Results, test: &TestResults, cell: &Cell) -> Vec<String> {
    let (setting, counts) = shown(cell);
    let bound = counts.upper_bound(args.confidence).map(|bound| format!("< {}", rate_text(bound)));
    let notes = [
        setting.map(Setting::to_string),
        cell.caveat(),
        (!test.aliases.is_empty()).then(|| format!("also named {}", test.aliases.join(", "))),
    ];
    vec![
        test.label(),
        results.chips[cell.chip].to_string(),
        counts.to_string(),
        bound.or(counts.rate().map(rate_text)).unwrap_or_default(),
        Vec::from_iter(notes.into_iter().flatten()).join("; "),
    ]
}
