//! What `cpg`, `dataflow` and `invariants` report alike.

use warplab_program::flat::Undecided;
use warplab_program::{Location, Program};

use super::sarif::{self, Level, Spot};
use crate::output;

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
