//! `warplab log audit`

use std::io::{self, Write};

use serde::Serialize;
use warplab_logs::{
    Audit, Cell, Confidence, Judge, Nature, Results, Sass, TestResults, Unseen, Violation, counted,
    printable, rate_text,
};

use super::judge::JudgeArgs;
use super::{Selection, stdout, tell, write_columns};
use crate::output::json_line;
use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    judge: JudgeArgs,

    /// List every allowed state that was never seen, and not only the weak ones
    #[arg(long)]
    all_states: bool,

    /// The confidence of the upper bound on a rate that was never seen
    #[arg(long, default_value_t, value_name = "LEVEL")]
    confidence: Confidence,

    /// Print one JSON object for each test and chip that ran
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    selection: Selection,
}

#[derive(Serialize)]
struct Row<'a> {
    test: &'a str,
    hash: Option<&'a str>,
    chip: &'a str,
    nature: Nature,
    model: &'a str,
    verdict: &'static str,
    weak: u64,
    runs: u64,
    weak_allowed: Option<bool>,
    forbidden: Vec<Forbidden<'a>>,
    unseen: Vec<&'a str>,
    sass: Option<Sass>,
    reason: Option<&'a str>,
}

#[derive(Serialize)]
struct Forbidden<'a> {
    outcome: &'a str,
    count: Option<u64>,
    axiom: Option<&'a str>,
    cycle: Option<&'a str>,
}

/// A test that ran on a chip.
struct Judged<'a> {
    results: &'a Results,
    test: &'a TestResults,
    cell: &'a Cell,
    audit: &'a Audit,
}

impl<'a> Judged<'a> {
    fn violations(&self) -> impl Iterator<Item = &'a Violation> {
        self.audit.violations.iter().filter(|violation| violation.chip == self.cell.chip)
    }

    fn unseen(&self) -> impl Iterator<Item = &'a Unseen> {
        self.audit.unseen.iter().filter(|unseen| unseen.chip == self.cell.chip)
    }

    fn place(&self) -> String {
        format!("{} on {}", self.test.label(), self.results.chips[self.cell.chip])
    }

    fn row(&self, model: &'a str) -> Row<'a> {
        let device = &self.results.chips[self.cell.chip].device;
        let forbidden = self.violations().map(|violation| Forbidden {
            outcome: &violation.outcome,
            count: violation.count,
            axiom: violation.explanation.axiom.as_deref(),
            cycle: violation.explanation.cycle.as_deref(),
        });
        Row {
            test: &self.test.name,
            hash: self.test.hash.as_deref(),
            chip: &device.name,
            nature: device.nature(),
            model,
            verdict: match (self.violations().next(), &self.audit.undecided) {
                (Some(_), _) => "forbidden",
                (None, Some(_)) => "undecided",
                (None, None) => "allowed",
            },
            weak: self.cell.counts.weak,
            runs: self.cell.counts.runs,
            weak_allowed: self.audit.weak_allowed,
            forbidden: forbidden.collect(),
            unseen: self.unseen().map(|unseen| unseen.outcome.as_str()).collect(),
            sass: self.cell.sass,
            reason: self.audit.undecided.as_deref(),
        }
    }
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let judge = args.judge.load()?;
    let (results, mut status) = args.selection.read_for(&args.judge)?;
    let audits = results.audit(&judge);
    let mut judged = Vec::new();
    for (test, audit) in results.tests.iter().zip(&audits) {
        let ran = test.cells.iter().filter(|cell| cell.counts.ran());
        judged.extend(ran.map(|cell| Judged { results: &results, test, cell, audit }));
    }
    if judged.is_empty() {
        status.raise(
            Failure::missing("no test in these logs ran, so there is nothing to audit").report(),
        );
        return Ok(status);
    }
    let mut out = stdout();
    if args.json {
        judged.iter().try_for_each(|judged| json_line(&mut out, &judged.row(judge.name())))?;
    } else {
        write_violations(&mut out, &judged, judge.name())?;
        write_unseen(&mut out, args, &judged, judge.name())?;
    }
    out.flush()?;
    status.raise(conclude(&results, &audits));
    Ok(status)
}

fn write_violations(out: &mut impl Write, judged: &[Judged], model: &str) -> io::Result<()> {
    let count = judged.iter().flat_map(Judged::violations).count();
    writeln!(out, "Seen, but forbidden by {}: {}", printable(model), counted(count, "outcome"))?;
    for judged in judged {
        for Violation { outcome, count, explanation, .. } in judged.violations() {
            let times = count.map(|count| format!(", {}", counted(count, "time")));
            let lines = [
                Some(format!("  {}{}: {outcome}", judged.place(), times.unwrap_or_default())),
                Some(match &explanation.axiom {
                    Some(axiom) => format!("    axiom: {axiom}"),
                    None => "    no execution ends so, whatever the model".to_owned(),
                }),
                explanation.cycle.as_ref().map(|cycle| format!("    cycle: {cycle}")),
                judged.cell.caveat().map(|caveat| format!("    note: {caveat}")),
            ];
            lines.iter().flatten().try_for_each(|line| writeln!(out, "{}", printable(line)))?;
        }
    }
    Ok(())
}

fn write_unseen(
    out: &mut impl Write,
    args: &Args,
    judged: &[Judged],
    model: &str,
) -> io::Result<()> {
    let mut lines = Vec::new();
    for judged in judged {
        let runs = judged.cell.counts.runs;
        let bound = args.confidence.upper_bound(runs).map(rate_text);
        let worth = bound.map(|bound| format!("{}: rate < {bound}", counted(runs, "run")));
        for unseen in judged.unseen().filter(|unseen| unseen.is_weak || args.all_states) {
            let place = format!("  {}", judged.place());
            lines.push(vec![place, unseen.outcome.clone(), worth.clone().unwrap_or_default()]);
        }
    }
    let unlisted = judged.iter().flat_map(Judged::unseen).count() - lines.len();
    let count = counted(lines.len(), if args.all_states { "outcome" } else { "weak outcome" });
    writeln!(out, "Allowed by {}, but never seen: {count}", printable(model))?;
    write_columns(out, lines, 0..0)?;
    if unlisted > 0 {
        writeln!(out, "  and {}, which --all-states lists", counted(unlisted, "other state"))?;
    }
    Ok(())
}

fn conclude(results: &Results, audits: &[Audit]) -> Status {
    const LISTED: usize = 10;
    let tests = results.tests.iter().zip(audits);
    let undecided = tests.filter_map(|(test, audit)| Some((test, audit.undecided.as_ref()?)));
    for (test, reason) in undecided.clone().take(LISTED) {
        tell(format!("undecided: {}: {reason}", test.label()));
    }
    let count = undecided.count();
    if count > 0 {
        tell(format!(
            "{} could not be judged. --tests supplies missing sources; --unroll and --timeout \
             widen the search.",
            counted(count, "test")
        ));
    }
    match audits.iter().any(|audit| !audit.violations.is_empty()) {
        true => Status::Finding,
        false if count > 0 => Status::Undecided,
        false => Status::Done,
    }
}
