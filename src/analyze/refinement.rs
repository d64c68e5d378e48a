//! `warplab analyze refinement`

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};
use warplab_program::{FunctionId, Location, Program};
use warplab_refinement::source::{self, Error, Event, Options, Proof, Verdict, Witness};

use super::sarif::{self, Finding, Level, Spot};
use super::sources::{self, Sources};
use super::traces::join_note;
use crate::output::{self, json_line, write_columns};
use crate::status::{Failure, Status};

/// Without --json, how many rows of a long pair of traces are shown.
const SHOWN_ROWS: usize = 60;

const ASSUMPTIONS: [&str; 2] = [
    "The original has no undefined behaviour and fails no assertion. Signed overflow in the \
     transformed function wraps.",
    "An unknown pointer leads to an aligned object of the size accessed, or to bytes.",
];

const SPINLOCKS: &str =
    "Hand-written spinlocks have the fences that they need. `warplab lock` checks that for CUDA.";

#[derive(clap::Args)]
pub struct Args {
    /// The function that is replaced
    #[arg(long, default_value = "original", value_name = "NAME")]
    original: String,

    /// The function that replaces it
    #[arg(long, default_value = "transformed", value_name = "NAME")]
    transformed: String,

    /// Demand equal final values even of stores after the last unlock, as a join would see them
    #[arg(long)]
    joined: bool,

    /// The most turns of a loop to unroll [default: past the functions' own constants]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..), value_name = "N")]
    bound: Option<u32>,

    /// Give up after this long
    #[arg(long, default_value_t = 60, value_name = "SECONDS")]
    timeout: u64,

    /// Print the verdict as a line of JSON
    #[arg(long)]
    json: bool,

    /// Also write the verdict as SARIF
    #[arg(long, value_name = "FILE")]
    sarif: Option<PathBuf>,

    #[command(flatten)]
    sources: Sources,
}

/// A verdict in words.
struct Answer<'a> {
    verdict: &'static str,
    status: Status,
    headline: String,
    location: Option<Location>,
    witness: Option<&'a Witness>,
    bound: Option<u32>,
    notes: Vec<String>,
}

impl<'a> Answer<'a> {
    fn new(args: &Args, verdict: &'a Verdict) -> Answer<'a> {
        let undecided = Answer {
            verdict: "undecided",
            status: Status::Undecided,
            headline: String::new(),
            location: None,
            witness: None,
            bound: None,
            notes: Vec::new(),
        };
        match verdict {
            Verdict::Refines { proof, differs_after_join } => {
                let how = match proof {
                    Proof::AllRuns => "all values and all runs",
                    Proof::Induction => "all values and, by induction, any number of turns",
                };
                let (original, transformed) = (&args.original, &args.transformed);
                let headline = format!(
                    "refines: `{transformed}` can replace `{original}` in every race-free context \
                     ({how})"
                );
                let notes = Vec::from_iter(differs_after_join.as_deref().map(join_note));
                Answer { verdict: "refines", status: Status::Done, headline, notes, ..undecided }
            }
            Verdict::Mismatch(witness) => Answer {
                verdict: "mismatch",
                status: Status::Finding,
                headline: format!("mismatch: {}", witness.mismatch),
                location: witness.location,
                witness: Some(witness),
                ..undecided
            },
            Verdict::NotShown(witness) => Answer {
                headline: format!("not shown: {}", witness.mismatch),
                location: witness.location,
                witness: Some(witness),
                notes: vec![
                    "The condition rejects changes of this kind even when they are correct.".into(),
                ],
                ..undecided
            },
            &Verdict::Undecided { ref reason, location, bound } => {
                let cleared =
                    |bound| format!("; there is no mismatch within {bound} turns of each loop");
                let headline =
                    format!("undecided: {reason}{}", bound.map(cleared).unwrap_or_default());
                Answer { headline, location: location.filter(|it| it.line > 0), bound, ..undecided }
            }
        }
    }
}

fn function(program: &Program, name: &str, flag: &str) -> Result<FunctionId, Failure> {
    program.function_named(name).ok_or_else(|| {
        let written = program.functions.iter().filter(|function| !function.generated);
        let hint = warplab_ptx::suggest(name, written.map(|function| &function.name));
        Failure::bad_input(format!(
            "the sources define no function `{name}` (clang drops a static one that nothing \
             calls); name one with {flag}{hint}"
        ))
    })
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    args.sarif.iter().try_for_each(|path| args.sources.check_output(path))?;
    let program = args.sources.load()?;
    let original = function(&program, &args.original, "--original")?;
    let transformed = function(&program, &args.transformed, "--transformed")?;
    let time_limit = Duration::from_secs(args.timeout);
    let options = Options { joined: args.joined, bound: args.bound, time_limit };
    let verdict =
        source::check(&program, original, transformed, options).map_err(|error| match error {
            Error::Signatures(..) => Failure::bad_input(error),
            Error::Thread(_) => Failure::missing(error),
        })?;
    let answer = Answer::new(args, &verdict);
    let spinlocks = (!program.spinlocks.is_empty()).then_some(SPINLOCKS);
    let assumptions = Vec::from_iter(ASSUMPTIONS.into_iter().chain(spinlocks).map(str::to_owned));
    if let Some(path) = &args.sarif {
        let findings = Vec::from_iter(finding(args, &program, &answer));
        output::save(path, &sarif::log(&findings, &assumptions))?;
    }
    let mut out = output::stdout();
    if args.json {
        json_line(&mut out, &record(&program, &answer, &assumptions))?;
    } else {
        write_answer(&mut out, args, &program, &answer)?;
        let assumptions = if answer.status == Status::Done { &assumptions[..] } else { &[] };
        sources::write_basis(&mut out, &program, assumptions)?;
    }
    out.flush()?;
    Ok(answer.status)
}

fn record(program: &Program, answer: &Answer, assumptions: &[String]) -> Value {
    let mut record = json!({
        "verdict": answer.verdict,
        "message": answer.headline,
        "file": answer.location.map(|at| program.file(at)),
        "line": answer.location.map(|at| at.line),
        "bound": answer.bound,
        "notes": answer.notes,
        "assumptions": assumptions,
    });
    if let Some(Witness { mismatch, values, traces, .. }) = answer.witness {
        let event =
            |it: &Event| json!({"segment": it.segment, "event": it.text, "line": it.location.line});
        let [original, transformed] =
            traces.each_ref().map(|it| Vec::from_iter(it.iter().map(event)));
        record["constraint"] = json!(mismatch.constraint);
        record["location"] = json!(mismatch.location);
        record["segment"] = json!(mismatch.segment);
        record["values"] = json!(values);
        record["traces"] = json!({"original": original, "transformed": transformed});
    }
    record
}

fn finding(args: &Args, program: &Program, answer: &Answer) -> Option<Finding> {
    let (rule, level) = match answer.status {
        Status::Done => return None,
        Status::Finding => {
            (("refinement/mismatch", "A function does not refine another"), Level::Error)
        }
        _ => (("refinement/undecided", "Refinement was not shown"), Level::Note),
    };
    let spot = |at: Location, message: &str| {
        let (file, message) = (program.file(at).to_owned(), message.to_owned());
        (at.line > 0).then_some(Spot { file, line: at.line, message })
    };
    let traces = answer.witness.into_iter().flat_map(|witness| &witness.traces);
    let flows = [&args.original, &args.transformed].into_iter().zip(traces).map(|(name, trace)| {
        (name.clone(), trace.iter().filter_map(|event| spot(event.location, &event.text)).collect())
    });
    let at = answer.location.and_then(|at| spot(at, answer.verdict));
    Some(Finding { rule, level, message: answer.headline.clone(), at, flows: flows.collect() })
}

fn write_answer(
    out: &mut impl Write,
    args: &Args,
    program: &Program,
    answer: &Answer,
) -> io::Result<()> {
    writeln!(out, "{}", answer.headline)?;
    if let Some(location) = answer.location {
        writeln!(out, "  at {}", program.position(location))?;
    }
    answer.notes.iter().try_for_each(|note| writeln!(out, "Note: {note}"))?;
    let Some(witness) = answer.witness else { return Ok(()) };
    if !witness.values.is_empty() {
        writeln!(out, "\nValues:")?;
    }
    for given in witness.values.chunk_by(|a, b| a.segment == b.segment).take(SHOWN_ROWS) {
        let values = Vec::from_iter(given.iter().map(|it| format!("{} = {}", it.name, it.value)));
        match given[0].segment {
            0 => writeln!(out, "  at the start: {}", values.join(", "))?,
            segment => {
                writeln!(out, "  from the lock before segment {segment}: {}", values.join(", "))?
            }
        }
    }
    writeln!(out)?;
    let header = ["segment", "line", &args.original, "line", &args.transformed];
    write_columns(out, [vec![header.map(str::to_owned).to_vec()], rows(witness)].concat(), 0..0)
}

/// The two traces side by side, a segment at a time, around the mismatch.
fn rows(witness: &Witness) -> Vec<Vec<String>> {
    let mut segments =
        witness.traces.each_ref().map(|it| it.chunk_by(|a, b| a.segment == b.segment));
    let (mut rows, mut focus) = (Vec::new(), 0);
    for segment in 0u64.. {
        let events = segments.each_mut().map(|segments| segments.next().unwrap_or_default());
        let height = events[0].len().max(events[1].len());
        if height == 0 {
            break;
        }
        for row in 0..height {
            let cells = events.iter().flat_map(|events| {
                // The events that end the segment share its last row.
                let event = if row + 1 == height {
                    events.last()
                } else {
                    events[..events.len().max(1) - 1].get(row)
                };
                event.map_or_else(Default::default, |it| {
                    [it.location.line.to_string(), it.text.clone()]
                })
            });
            let number = if row == 0 { segment.to_string() } else { String::new() };
            rows.push(std::iter::once(number).chain(cells).collect());
        }
        focus = if segment <= witness.mismatch.segment { rows.len() } else { focus };
    }
    let first = (focus + SHOWN_ROWS / 4).min(rows.len()).saturating_sub(SHOWN_ROWS);
    let gap = |omitted: bool| {
        omitted.then(|| ["...", "", "(--json has all)", "", ""].map(str::to_owned).to_vec())
    };
    let more = gap(first + SHOWN_ROWS < rows.len());
    gap(first > 0)
        .into_iter()
        .chain(rows.into_iter().skip(first).take(SHOWN_ROWS))
        .chain(more)
        .collect()
}
