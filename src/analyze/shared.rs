//! What `cpg`, `dataflow` and `invariants` report alike.

use std::io::Write;
use std::path::Path;

use serde_json::Value;
use warplab_program::flat::Undecided;
use warplab_program::{Location, Program};

use super::sarif::{self, Level, Spot};
use crate::output;
use crate::status::{Failure, Status};

/// Runs an analysis, and says how long it took if `stats` is set.
pub fn timed<T>(stats: bool, analysis: impl FnOnce() -> T) -> T {
    let start = std::time::Instant::now();
    let result = analysis();
    if stats {
        output::tell(format_args!("analysis: {:.4} s", start.elapsed().as_secs_f64()));
    }
    result
}

pub fn spot(program: &Program, location: Location, message: String) -> Option<Spot> {
    (location.line != 0).then(|| Spot {
        file: program.file(location).to_owned(),
        line: location.line,
        message,
    })
}

pub fn undecided_finding(
    program: &Program,
    rule: &'static str,
    undecided: &Undecided,
) -> sarif::Finding {
    sarif::Finding {
        rule: (rule, "The analysis cannot decide this program"),
        level: Level::Note,
        message: undecided.reason.clone(),
        at: spot(program, undecided.location, undecided.reason.clone()),
        flows: Vec::new(),
    }
}

/// Reports a program that is outside an analysis's class. With `--json`, `records` stand for the text.
pub fn refuse(
    program: &Program,
    rule: &'static str,
    undecided: &Undecided,
    sarif: Option<&Path>,
    records: Option<&[Value]>,
) -> Result<Status, Failure> {
    if let Some(path) = sarif {
        let finding = undecided_finding(program, rule, undecided);
        output::save(path, &sarif::log(&[finding], &program.assumptions))?;
    }
    let (mut out, Undecided { location, reason }) = (output::stdout(), undecided);
    match records {
        Some(records) => records.iter().try_for_each(|it| output::json_line(&mut out, it))?,
        None => writeln!(out, "undecided: {}: {reason}", program.position(*location))?,
    }
    out.flush()?;
    Ok(Status::Undecided)
}
