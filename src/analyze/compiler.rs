//! `warplab analyze compiler`

use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use indicatif::ProgressBar;
use serde_json::json;
use warplab_refinement::compiler::{self, Error, Finding, Options, Problem, Report};

use crate::output::json_line;
use crate::status::{Failure, Status};

/// Without --json, how many findings that were not shrunk get a line.
const LISTED: usize = 10;

#[derive(clap::Args)]
pub struct Args {
    /// The C compiler: gcc, clang, or one that takes their flags
    #[arg(long, default_value = "cc", value_name = "PROGRAM")]
    cc: PathBuf,

    /// The flags for the original, parted by spaces
    #[arg(long, default_value = "-O0", allow_hyphen_values = true, value_name = "FLAGS")]
    original: String,

    /// The flags under test, parted by spaces
    #[arg(long, default_value = "-O3", allow_hyphen_values = true, value_name = "FLAGS")]
    transformed: String,

    /// How many random threads to compile
    #[arg(long, default_value = "200", value_name = "N")]
    threads: NonZeroUsize,

    /// How often to run each, with other values in memory
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=256), value_name = "N")]
    runs: u16,

    /// Decides the threads and their values
    #[arg(long, default_value_t = 0, value_name = "N")]
    seed: u64,

    /// Take an introduced read for a mismatch; compilers hoist loads on purpose
    #[arg(long)]
    forbid_introduced_reads: bool,

    /// How many mismatches to shrink to small reproducers
    #[arg(long, default_value_t = 1, value_name = "N")]
    shrink: usize,

    /// Write each finding's source and traces to this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    /// Print a line of JSON for each finding, and then one with the totals
    #[arg(long)]
    json: bool,

    /// Further flags under test
    #[arg(last = true, value_name = "FLAG")]
    flags: Vec<String>,
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let words = |flags: &str| Vec::from_iter(flags.split_whitespace().map(str::to_owned));
    let options = Options {
        compiler: args.cc.clone(),
        original_flags: words(&args.original),
        transformed_flags: [words(&args.transformed), args.flags.clone()].concat(),
        threads: args.threads.get(),
        runs: NonZeroUsize::new(args.runs.into()).unwrap_or(NonZeroUsize::MIN),
        seed: args.seed,
        allow_reads: !args.forbid_introduced_reads,
        shrink: args.shrink,
    };
    if let Some(folder) = &args.out {
        std::fs::create_dir_all(folder).map_err(|error| Failure::unwritable(folder, &error))?;
    }
    let bar = ProgressBar::new(options.threads as u64);
    let report = compiler::test(&options, |threads| bar.inc(threads as u64));
    bar.finish_and_clear();
    let report = report.map_err(|error| match error {
        Error::Missing(cause) => Failure::missing(cause),
        Error::Failed(cause) => Failure::bad_input(format!(
            "{} cannot build and run an empty thread with these flags:\n{cause}",
            args.cc.display()
        )),
    })?;
    if let Some(folder) = &args.out {
        report.findings.iter().try_for_each(|finding| save(folder, &options, finding))?;
    }
    let failed =
        report.findings.iter().filter(|it| matches!(it.problem, Problem::Failed(_))).count();
    let mismatches = report.findings.len() - failed;
    let (verdict, status) = match (mismatches, failed) {
        (0, 0) => ("match", Status::Done),
        (0, _) => ("undecided", Status::Undecided),
        _ => ("mismatch", Status::Finding),
    };
    let (out, threads) = (&mut io::stdout().lock(), options.threads);
    let Report { events, introduced_reads, .. } = report;
    if args.json {
        report.findings.iter().try_for_each(|finding| json_line(out, &record(finding)))?;
        let totals = json!({
            "verdict": verdict, "threads": threads, "mismatches": mismatches, "failed": failed,
            "events": events, "introduced_reads": introduced_reads, "seed": args.seed,
        });
        json_line(out, &totals)?;
    } else {
        write_findings(out, &report.findings)?;
        writeln!(
            out,
            "{verdict} (threads: {threads}, mismatches: {mismatches}, failed: {failed}, \
             events: {events}, introduced reads let pass: {introduced_reads})"
        )?;
    }
    Ok(status)
}

fn summary(finding: &Finding) -> String {
    match &finding.problem {
        Problem::Mismatch(mismatch, _) => mismatch.to_string(),
        Problem::Failed(cause) => format!("failed: {cause}"),
    }
}

fn record(finding: &Finding) -> serde_json::Value {
    let mut record = match &finding.problem {
        Problem::Mismatch(mismatch, [original, transformed]) => {
            let mut record = json!(mismatch);
            record["verdict"] = "mismatch".into();
            record["traces"] = json!({"original": original, "transformed": transformed});
            record
        }
        Problem::Failed(cause) => json!({"verdict": "undecided", "reason": cause}),
    };
    record["thread"] = finding.thread.into();
    record["shrunk"] = finding.shrunk.into();
    record["source"] = finding.source.as_str().into();
    record
}

fn write_findings(out: &mut impl Write, findings: &[Finding]) -> io::Result<()> {
    let (shrunk, others): (Vec<_>, Vec<_>) = findings.iter().partition(|finding| finding.shrunk);
    for finding in shrunk {
        writeln!(
            out,
            "thread {}, shrunk: {}\n\n{}",
            finding.thread,
            summary(finding),
            finding.source
        )?;
        if let Problem::Mismatch(_, traces) = &finding.problem {
            for (name, trace) in ["original:   ", "transformed:"].into_iter().zip(traces) {
                let events =
                    Vec::from_iter(trace.lines().filter(|line| !line.starts_with("state")));
                writeln!(out, "{name} {}", events.join("; "))?;
            }
            writeln!(out)?;
        }
    }
    for finding in others.iter().take(LISTED) {
        writeln!(out, "thread {}: {}", finding.thread, summary(finding))?;
    }
    if others.len() > LISTED {
        writeln!(out, "and {} more; --out or --json gives all", others.len() - LISTED)?;
    }
    Ok(())
}

fn save(folder: &Path, options: &Options, finding: &Finding) -> Result<(), Failure> {
    let compiler = options.compiler.display();
    let [original, transformed] =
        [&options.original_flags, &options.transformed_flags].map(|flags| flags.join(" "));
    let header = format!("{compiler} {original} against {transformed}\n   {}", summary(finding));
    let mut files =
        vec![("c", format!("/* {} */\n{}", header.replace("*/", "* /"), finding.source))];
    if let Problem::Mismatch(_, traces) = &finding.problem {
        files.extend(["original.trace", "transformed.trace"].into_iter().zip(traces.clone()));
    }
    files.into_iter().try_for_each(|(extension, text)| {
        let path =
            folder.join(format!("seed{}-thread{}.{extension}", options.seed, finding.thread));
        std::fs::write(&path, text).map_err(|error| Failure::unwritable(&path, &error))
    })
}
