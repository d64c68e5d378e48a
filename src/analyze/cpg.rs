//! `warplab analyze cpg`

use std::io::{self, Write};
use std::path::PathBuf;

use clap::builder::RangedU64ValueParser;
use serde_json::{Value, json};
use warplab_cpg::{
    Drawing, Event, Fault, FinalValues, Finding, MAX_DRAWN_NODES, Options, Proof, Report,
};
use warplab_program::Program;
use warplab_program::flat::Undecided;

use super::sarif::{self, Level};
use super::shared::{spot, timed, undecided_finding};
use super::sources::{self, Sources};
use crate::output::{self, json_line};
use crate::status::{Failure, Status};

/// How many rows of final values, and steps of a path, the text shows.
const SHOWN_ROWS: usize = 20;
const SHOWN_STEPS: usize = 60;

#[derive(clap::Args)]
pub struct Args {
    /// Print the result as one line of JSON
    #[arg(long)]
    json: bool,

    /// Also write the findings as SARIF
    #[arg(long, value_name = "FILE")]
    sarif: Option<PathBuf>,

    /// Draw the graph, to a .svg or .dot file
    #[arg(long, value_name = "FILE")]
    graph: Option<PathBuf>,

    /// The most copies to try of a thread that is started without bound
    #[arg(long, value_name = "N", default_value_t = Options::default().threads, value_parser = up_to(64))]
    threads: usize,

    /// Decide only for kernels that are launched with so many blocks
    #[arg(long, value_name = "N", requires = "block", value_parser = up_to(64))]
    grid: Option<usize>,

    /// The threads in each of those blocks
    #[arg(long, value_name = "N", requires = "grid", value_parser = up_to(64))]
    block: Option<usize>,

    /// Stop building the graph at this size
    #[arg(long, value_name = "N", default_value_t = Options::default().max_nodes, value_parser = up_to(300_000_000))]
    max_nodes: usize,

    /// Keep every order of the edges that touch no shared variable
    #[arg(long)]
    no_reduction: bool,

    /// Print the time that the analysis took, without compiling, to standard error
    #[arg(long)]
    stats: bool,

    #[command(flatten)]
    sources: Sources,
}

fn up_to(most: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=most)
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let draw = match args.graph.as_ref().map(|path| path.extension().and_then(|it| it.to_str())) {
        None | Some(Some("svg")) => Drawing::svg,
        Some(Some("dot" | "gv")) => Drawing::dot,
        Some(_) => return Err(Failure::bad_input("--graph takes a .svg or .dot file")),
    };
    args.sarif.iter().try_for_each(|path| args.sources.check_output(path))?;
    let program = args.sources.load()?;
    let options = Options {
        max_nodes: args.max_nodes,
        reduce: !args.no_reduction,
        threads: args.threads,
        launch: args.grid.zip(args.block),
        draw: args.graph.is_some(),
    };
    let report = timed(args.stats, || warplab_cpg::analyse(&program, options));
    let (verdict, mut status) = match (&report.findings[..], &report.undecided) {
        ([], None) => ("safe", Status::Done),
        ([], Some(_)) => ("undecided", Status::Undecided),
        _ => ("unsafe", Status::Finding),
    };
    match (&args.graph, &report.drawing) {
        (Some(path), Some(drawing)) => output::save(path, &draw(drawing))?,
        (Some(path), None) => {
            output::warn(format_args!(
                "{} is not written: only a whole graph of up to {MAX_DRAWN_NODES} nodes is drawn",
                path.display()
            ));
            status.raise(Status::Undecided);
        }
        (None, _) => {}
    }
    if let Some(path) = &args.sarif {
        let findings = report.findings.iter().map(|finding| sarif_finding(&program, finding));
        let undecided =
            report.undecided.iter().map(|it| undecided_finding(&program, "cpg/undecided", it));
        output::save(
            path,
            &sarif::log(&Vec::from_iter(findings.chain(undecided)), &report.assumptions),
        )?;
    }
    let mut out = output::stdout();
    if args.json {
        json_line(&mut out, &record(&program, &report, verdict))?;
    } else {
        write_report(&mut out, &program, &report, verdict)?;
        sources::write_basis(&mut out, &program, &report.assumptions)?;
    }
    out.flush()?;
    Ok(status)
}

fn summary(program: &Program, fault: &Fault) -> String {
    match fault {
        Fault::Deadlock => "deadlock".to_owned(),
        Fault::Race(variable) => format!("data race on {variable}"),
        Fault::Assertion(index) => {
            let text = program.assertions[*index].text.as_ref();
            text.map_or("an assertion fails".to_owned(), |text| {
                format!("the assertion `{text}` fails")
            })
        }
    }
}

fn record(program: &Program, report: &Report, verdict: &str) -> Value {
    let event = |it: &Event| json!({"thread": it.thread, "file": program.file(it.location), "line": it.location.line, "action": it.action});
    let finding = |it: &Finding| {
        let (kind, variable) = match &it.fault {
            Fault::Deadlock => ("deadlock", None),
            Fault::Race(variable) => ("race", Some(variable)),
            Fault::Assertion(_) => ("assertion", None),
        };
        json!({"kind": kind, "variable": variable, "confirmed": it.confirmed, "path": Vec::from_iter(it.path.iter().map(event)), "next": Vec::from_iter(it.next.iter().map(event))})
    };
    let undecided = |it: &Undecided| json!({"file": program.file(it.location), "line": it.location.line, "reason": it.reason});
    json!({
        "verdict": verdict,
        "nodes": report.nodes,
        "edges": report.edges,
        "complete": report.complete,
        "order": report.order,
        "proof": report.proof.map(|proof| if proof == Proof::Symmetry { "p-v-symmetry" } else { "lock-order" }),
        "findings": Vec::from_iter(report.findings.iter().map(finding)),
        "final_values": report.final_values.as_ref().map(|it| json!({"variables": it.names, "values": it.rows})),
        "undecided": report.undecided.as_ref().map(undecided),
        "assumptions": report.assumptions,
        "spinlocks": sources::spinlock_records(program),
    })
}

fn write_events(out: &mut impl Write, program: &Program, events: &[Event]) -> io::Result<()> {
    let hidden = events.len().saturating_sub(SHOWN_STEPS);
    if hidden > 0 {
        writeln!(out, "     ({hidden} more; --json has all)")?;
    }
    let line = |it: &Event| {
        vec![
            format!("     {}", program.position(it.location)),
            it.thread.clone(),
            it.action.clone(),
        ]
    };
    output::write_columns(out, events[hidden..].iter().map(line).collect(), 0..0)
}

fn write_final_values(
    out: &mut impl Write,
    FinalValues { names, rows }: &FinalValues,
) -> io::Result<()> {
    writeln!(out, "\nFinal values:")?;
    let cells = |row: &Vec<Option<i128>>| {
        row.iter().map(|value| value.map_or("?".to_owned(), |it| it.to_string())).collect()
    };
    let lines = std::iter::once(names.clone()).chain(rows.iter().take(SHOWN_ROWS).map(cells));
    output::write_columns(
        out,
        lines.map(|cells| [vec![String::new()], cells].concat()).collect(),
        1..names.len() + 1,
    )?;
    if rows.len() > SHOWN_ROWS {
        writeln!(out, "  ({} more; --json has all)", rows.len() - SHOWN_ROWS)?;
    }
    Ok(())
}

fn write_report(
    out: &mut impl Write,
    program: &Program,
    report: &Report,
    verdict: &str,
) -> io::Result<()> {
    match &report.undecided {
        Some(it) => writeln!(out, "{verdict}: {}: {it}", program.position(it.location))?,
        None if report.findings.is_empty() => {
            writeln!(out, "{verdict}: no deadlock and no data race")?
        }
        None => writeln!(out, "{verdict}")?,
    }
    if report.nodes > 0 {
        let order = match report.order.len() {
            ..25 => report.order.clone(),
            digits => format!("{}.{}e{}", &report.order[..1], &report.order[1..4], digits - 1),
        };
        let more = if report.complete { "" } else { "over " };
        writeln!(
            out,
            "The graph has {more}{} nodes and {} edges, in a matrix of order {order}.",
            report.nodes, report.edges
        )?;
    }
    if let Some(proof) = report.proof {
        let why = if proof == Proof::Symmetry {
            "they are p-v-symmetric"
        } else {
            "they take their locks in one order"
        };
        writeln!(out, "No number of these threads can deadlock: {why}.")?;
    }
    for (index, finding) in report.findings.iter().enumerate() {
        let caveat = if finding.confirmed { "" } else { " (with long loops cut short)" };
        writeln!(out, "\n{}. {}{caveat}", index + 1, summary(program, &finding.fault))?;
        if !finding.path.is_empty() {
            writeln!(out, "   After")?;
            write_events(out, program, &finding.path)?;
        }
        writeln!(
            out,
            "   {}",
            if finding.fault == Fault::Deadlock { "These never happen" } else { "Next" }
        )?;
        write_events(out, program, &finding.next)?;
    }
    let shown = report.final_values.iter().filter(|it| !it.names.is_empty() && !it.rows.is_empty());
    shown.into_iter().try_for_each(|values| write_final_values(out, values))
}

fn sarif_finding(program: &Program, finding: &Finding) -> sarif::Finding {
    let rule = match finding.fault {
        Fault::Deadlock => ("cpg/deadlock", "Threads wait for ever"),
        Fault::Race(_) => ("cpg/race", "Two threads can access a variable at once, and one writes"),
        Fault::Assertion(_) => ("cpg/assertion", "An interleaving violates an assertion"),
    };
    let event = |it: &Event| spot(program, it.location, format!("{} {}", it.thread, it.action));
    sarif::Finding {
        rule,
        level: if finding.confirmed { Level::Error } else { Level::Warning },
        message: summary(program, &finding.fault),
        at: finding.next.last().and_then(event),
        flows: vec![(
            "A shortest interleaving".to_owned(),
            finding.path.iter().chain(&finding.next).filter_map(event).collect(),
        )],
    }
}
