//! `warplab analyze invariants`

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::PathBuf;

use serde_json::{Value, json};
use warplab_duet::{Check, Domain, Kind, Options, Report};
use warplab_program::flat::Undecided;
use warplab_program::{Location, Program};

use super::sarif::{self, Finding, Level};
use super::shared::{self, spot, timed};
use super::sources::{self, Sources};
use crate::output::{self, json_line};
use crate::status::{Failure, Status};

#[derive(Clone, Copy, clap::ValueEnum)]
enum DomainName {
    Intervals,
    /// Relate the variables that an assignment or a condition names together
    Octagons,
    /// Octagons that also relate shared variables that are used one after the other
    Neighbours,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Extra {
    /// Subscripts stay within their arrays
    Bounds,
    /// Signed arithmetic does not overflow
    Overflow,
}

#[derive(clap::Args)]
pub struct Args {
    /// Use only this domain [default: each in turn, while anything is unproved]
    #[arg(long)]
    domain: Option<DomainName>,

    /// Also check this, besides the assertions
    #[arg(long, value_delimiter = ',', value_name = "WHAT")]
    check: Vec<Extra>,

    /// Print the invariant of each line
    #[arg(long)]
    show: bool,

    /// Print a line of JSON for each check
    #[arg(long)]
    json: bool,

    /// Also write what is unproved as SARIF
    #[arg(long, value_name = "FILE")]
    sarif: Option<PathBuf>,

    /// Print the time that the analysis took, without compiling, to standard error
    #[arg(long)]
    stats: bool,

    #[command(flatten)]
    sources: Sources,
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    args.sarif.iter().try_for_each(|path| args.sources.check_output(path))?;
    let program = args.sources.load()?;
    let domain = args.domain.map(|name| match name {
        DomainName::Intervals => Domain::Intervals,
        DomainName::Octagons => Domain::Octagons,
        DomainName::Neighbours => Domain::Neighbours,
    });
    let (bounds, overflow) =
        (args.check.contains(&Extra::Bounds), args.check.contains(&Extra::Overflow));
    let options = Options { domain, bounds, overflow, show: args.show };
    let report = match timed(args.stats, || warplab_duet::analyse(&program, options)) {
        Ok(report) => report,
        Err(undecided) => return refuse(args, &program, &undecided),
    };
    let unproved = Vec::from_iter(report.checks.iter().filter(|check| !check.proved));
    if let Some(path) = &args.sarif {
        let findings = Vec::from_iter(unproved.iter().map(|check| finding(&program, check)));
        output::save(path, &sarif::log(&findings, &report.assumptions))?;
    }
    let mut out = output::stdout();
    if args.json {
        write_json(&mut out, &program, &report)?;
    } else {
        write_report(&mut out, &program, &report)?;
        writeln!(
            out,
            "{} of {} proved",
            report.checks.len() - unproved.len(),
            report.checks.len()
        )?;
        sources::write_basis(&mut out, &program, &report.assumptions)?;
    }
    out.flush()?;
    Ok(if unproved.is_empty() { Status::Done } else { Status::Finding })
}

fn refuse(args: &Args, program: &Program, undecided: &Undecided) -> Result<Status, Failure> {
    let Undecided { location, reason } = undecided;
    let cause = json!({"file": program.file(*location), "line": location.line, "reason": reason});
    let assertions = BTreeSet::from_iter(program.assertions.iter().map(|it| it.location));
    let places = if assertions.is_empty() { BTreeSet::from([*location]) } else { assertions };
    let record = |at: Location| json!({"file": program.file(at), "line": at.line, "verdict": "undecided", "undecided": cause});
    let records = Vec::from_iter(places.into_iter().map(record));
    let records = args.json.then_some(&records[..]);
    shared::refuse(program, "invariants/undecided", undecided, args.sarif.as_deref(), records)
}

fn verdict(check: &Check) -> &'static str {
    if check.proved { "proved" } else { "unproved" }
}

fn claim(check: &Check) -> String {
    match (check.kind, &check.text) {
        (Kind::Assertion, Some(text)) => format!("assert({text})"),
        (Kind::Assertion, None) => "the assertion".to_owned(),
        (Kind::Bounds, _) => {
            format!("the subscript in column {} is within its array", check.location.column)
        }
        (Kind::Overflow, _) => {
            format!("the arithmetic in column {} does not overflow", check.location.column)
        }
    }
}

fn write_json(out: &mut impl Write, program: &Program, report: &Report) -> io::Result<()> {
    let writes = |writes: &BTreeSet<warplab_duet::Write>| -> Vec<Value> {
        writes.iter().map(|it| json!({"file": program.file(it.location), "line": it.location.line, "variable": it.variable})).collect()
    };
    for it in &report.invariants {
        let (file, line) = (program.file(it.location), it.location.line);
        json_line(
            out,
            &json!({"kind": "invariant", "file": file, "line": line, "facts": it.facts, "interfering": writes(&it.interfering)}),
        )?;
    }
    for check in &report.checks {
        let kind = match check.kind {
            Kind::Assertion => "assertion",
            Kind::Bounds => "bounds",
            Kind::Overflow => "overflow",
        };
        let record = json!({
            "kind": kind,
            "file": program.file(check.location),
            "line": check.location.line,
            "column": check.location.column,
            "verdict": verdict(check),
            "condition": check.text,
            "reached": check.reached,
            "interfering": writes(&check.interfering),
            "assumptions": report.assumptions,
        });
        json_line(out, &record)?;
    }
    Ok(())
}

fn write_report(out: &mut impl Write, program: &Program, report: &Report) -> io::Result<()> {
    for invariant in &report.invariants {
        let facts =
            if invariant.facts.is_empty() { "true".to_owned() } else { invariant.facts.join(", ") };
        writeln!(out, "{}: {facts}", program.position(invariant.location))?;
    }
    if !report.invariants.is_empty() {
        writeln!(out)?;
    }
    for check in &report.checks {
        let vacuous = if check.reached { "" } else { " (no thread gets here)" };
        writeln!(
            out,
            "{}: {}: {}{vacuous}",
            program.position(check.location),
            verdict(check),
            claim(check)
        )?;
        for write in &check.interfering {
            writeln!(
                out,
                "  another thread writes {} at {}",
                write.variable,
                program.position(write.location)
            )?;
        }
    }
    Ok(())
}

fn finding(program: &Program, check: &Check) -> Finding {
    let rule = match check.kind {
        Kind::Assertion => ("invariants/assertion", "An assertion may fail"),
        Kind::Bounds => ("invariants/bounds", "A subscript may leave its array"),
        Kind::Overflow => ("invariants/overflow", "Signed arithmetic may overflow"),
    };
    let writes = check
        .interfering
        .iter()
        .filter_map(|it| spot(program, it.location, format!("writes {}", it.variable)));
    Finding {
        rule,
        level: Level::Warning,
        message: format!("unproved: {}", claim(check)),
        at: spot(program, check.location, claim(check)),
        flows: vec![("Interfering writes".to_owned(), writes.collect())],
    }
}
