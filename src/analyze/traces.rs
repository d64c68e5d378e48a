//! `warplab analyze traces`

use std::io::{self, Write};
use std::path::PathBuf;

use serde::Serialize;
use warplab_refinement::Mismatch;
use warplab_refinement::trace::{self, Options, Reader, Verdict};

use crate::output::json_line;
use crate::status::{Failure, Status};

#[derive(clap::Args)]
#[command(after_help = "A trace has one event a line: `lock M`, `unlock M`, `read X VALUE`, \
    `write X VALUE`, or `state X VALUE` for a value that is known without an access.")]
pub struct Args {
    /// The trace of the original thread
    original: PathBuf,

    /// The trace of the transformed thread
    transformed: PathBuf,

    /// Demand equal final values even of stores after the last unlock, as a join would see them
    #[arg(long)]
    joined: bool,

    /// Count introduced reads, and do not take them for a mismatch
    #[arg(long)]
    allow_introduced_reads: bool,

    /// Print the verdict as a line of JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Record<'a> {
    verdict: &'static str,
    #[serde(flatten)]
    mismatch: Option<&'a Mismatch>,
    lines: Option<[u64; 2]>,
    events: u64,
    segments: u64,
    introduced_reads: u64,
    notes: &'a [String],
}

pub fn join_note(location: &str) -> String {
    format!(
        "{location} ends with a value that the original overwrites after its last unlock. Locks \
         cannot show that to another thread, but a join or the caller can: --joined counts it."
    )
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let options = Options { joined: args.joined, allow_reads: args.allow_introduced_reads };
    let (original, transformed) = (Reader::open(&args.original)?, Reader::open(&args.transformed)?);
    let report = trace::compare(original, transformed, options)?;
    let trace::Report { events, segments, introduced_reads, .. } = report;
    let mut notes = Vec::new();
    let (mismatch, lines) = match &report.verdict {
        Verdict::Mismatch(mismatch, lines) => (Some(mismatch), Some(*lines)),
        Verdict::Match => {
            notes.extend(report.differs_after_join.as_deref().map(join_note));
            (None, None)
        }
        Verdict::Racy { location, segment } => {
            notes.push(format!(
                "From segment {segment} on, anything matches: another thread changed {location}, \
                 and so races with the original."
            ));
            (None, None)
        }
    };
    let out = &mut io::stdout().lock();
    if args.json {
        let verdict = if mismatch.is_some() { "mismatch" } else { "match" };
        let notes = &notes;
        json_line(
            out,
            &Record { verdict, mismatch, lines, events, segments, introduced_reads, notes },
        )?;
    } else if let Some((mismatch, lines)) = mismatch.zip(lines) {
        writeln!(out, "mismatch: {mismatch}")?;
        for (path, line) in [&args.original, &args.transformed].into_iter().zip(lines) {
            writeln!(out, "  at {}:{}", path.display(), line.max(1))?;
        }
    } else {
        writeln!(out, "match (events: {events}, segments: {segments})")?;
        if args.allow_introduced_reads {
            writeln!(out, "Introduced reads: {introduced_reads}")?;
        }
        notes.iter().try_for_each(|note| writeln!(out, "Note: {note}"))?;
    }
    Ok(if mismatch.is_some() { Status::Finding } else { Status::Done })
}
