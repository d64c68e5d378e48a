//! `warplab analyze dataflow`

use std::io::Write;
use std::path::PathBuf;

use serde::Serialize;
use serde_json::{Value, json};
use warplab_bitvector::{Access, Answer, Liveness, Race, Read, Threads};
use warplab_program::flat::Undecided;
use warplab_program::{Location, Program};

use super::sarif::{self, Finding, Level};
use super::shared::{self, spot, timed};
use super::sources::{self, Sources};
use crate::output::{self, json_line};
use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct Args {
    /// Report the live variables and dead stores of each line, in place of reaching definitions
    #[arg(long, conflicts_with = "races")]
    live: bool,

    /// Report the data races, in place of reaching definitions
    #[arg(long)]
    races: bool,

    /// Print a line of JSON for each read, line or race
    #[arg(long)]
    json: bool,

    /// Also write the results as SARIF
    #[arg(long, value_name = "FILE")]
    sarif: Option<PathBuf>,

    /// Print the size of the program, and the time that the analysis took, to standard error
    #[arg(long)]
    stats: bool,

    #[command(flatten)]
    sources: Sources,
}

/// One item of an answer, in each format.
trait Item {
    /// Whether having any is a finding.
    const IS_FAULT: bool = false;
    fn text(&self, program: &Program) -> String;
    fn record<'a>(&'a self, program: &'a Program, exact: bool) -> impl Serialize;
    fn findings(&self, program: &Program) -> Vec<Finding>;
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    args.sarif.iter().try_for_each(|path| args.sources.check_output(path))?;
    let program = args.sources.load()?;
    match (args.live, args.races) {
        (true, _) => report(args, &program, |threads| threads.live_variables()),
        (_, true) => report(args, &program, |threads| Ok(threads.races())),
        _ => report(args, &program, |threads| threads.reaching_definitions()),
    }
}

fn report<T: Item>(
    args: &Args,
    program: &Program,
    ask: fn(&Threads) -> Result<Answer<T>, Undecided>,
) -> Result<Status, Failure> {
    let result = timed(args.stats, || {
        Threads::new(program).and_then(|threads| Ok((ask(&threads)?, threads)))
    });
    let (Answer { items, inexact }, threads) = match result {
        Ok(found) => found,
        Err(undecided) => return refuse(args, program, &undecided),
    };
    let system = threads.system();
    if args.stats {
        let (threads, steps, locks) =
            (system.threads.len(), system.steps().count(), system.locks.len());
        output::tell(format_args!("{threads} threads, {steps} transitions, {locks} locks"));
    }
    let mut assumptions = system.assumptions.clone();
    assumptions.extend(inexact.iter().map(|it| {
        format!(
            "The answers may include what no interleaving gives. At {}, {it}.",
            program.position(it.location)
        )
    }));
    if let Some(path) = &args.sarif {
        let findings = Vec::from_iter(items.iter().flat_map(|item| item.findings(program)));
        output::save(path, &sarif::log(&findings, &assumptions))?;
    }
    let mut out = output::stdout();
    if args.json {
        items
            .iter()
            .try_for_each(|item| json_line(&mut out, &item.record(program, inexact.is_none())))?;
    } else {
        items.iter().try_for_each(|item| writeln!(out, "{}", item.text(program)))?;
        if items.is_empty() {
            writeln!(
                out,
                "{}",
                if T::IS_FAULT { "no data race" } else { "no shared variable is read" }
            )?;
        }
        sources::write_basis(&mut out, program, &assumptions)?;
    }
    out.flush()?;
    Ok(if T::IS_FAULT && !items.is_empty() { Status::Finding } else { Status::Done })
}

fn refuse(args: &Args, program: &Program, undecided: &Undecided) -> Result<Status, Failure> {
    let Undecided { location, reason } = undecided;
    let (file, line) = (program.file(*location), location.line);
    let records = [
        json!({"verdict": "undecided", "file": file, "line": line, "reason": reason, "variable": null, "definitions": []}),
    ];
    let records = args.json.then_some(&records[..]);
    shared::refuse(program, "dataflow/undecided", undecided, args.sarif.as_deref(), records)
}

fn list<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    let names = Vec::from_iter(names.into_iter().map(String::as_str));
    if names.is_empty() { "nothing".to_owned() } else { names.join(", ") }
}

fn sentence(read: &Read, program: &Program) -> String {
    let source = |at: &Location| match at.line {
        0 => "its initial value".to_owned(),
        line if at.file == read.location.file => format!("line {line}"),
        _ => program.position(*at),
    };
    let sources = read
        .definitions
        .iter()
        .map(source)
        .chain(read.escaped.then(|| "code without source".to_owned()));
    format!("{} comes from {}", read.variable, list(&Vec::from_iter(sources)))
}

#[derive(Serialize)]
struct ReadRecord<'a> {
    file: &'a str,
    line: u32,
    variable: &'a str,
    definitions: Vec<u32>,
    /// The file of each definition, if any is in another file than the read.
    #[serde(skip_serializing_if = "Option::is_none")]
    files: Option<Vec<&'a str>>,
    escaped: bool,
    exact: bool,
}

impl Item for Read {
    fn text(&self, program: &Program) -> String {
        format!("{}: {}", program.position(self.location), sentence(self, program))
    }

    fn record<'a>(&'a self, program: &'a Program, exact: bool) -> impl Serialize {
        let elsewhere =
            self.definitions.iter().any(|at| at.line != 0 && at.file != self.location.file);
        ReadRecord {
            file: program.file(self.location),
            line: self.location.line,
            variable: &self.variable,
            definitions: self.definitions.iter().map(|at| at.line).collect(),
            files: elsewhere.then(|| {
                self.definitions
                    .iter()
                    .map(|&at| if at.line == 0 { "" } else { program.file(at) })
                    .collect()
            }),
            escaped: self.escaped,
            exact,
        }
    }

    fn findings(&self, program: &Program) -> Vec<Finding> {
        let message = sentence(self, program);
        let writes = self
            .definitions
            .iter()
            .filter_map(|&at| spot(program, at, format!("writes {}", self.variable)));
        vec![Finding {
            rule: ("dataflow/reaching-definitions", "The writes that a read can see"),
            level: Level::Note,
            at: spot(program, self.location, message.clone()),
            flows: vec![("Definitions".to_owned(), writes.collect())],
            message,
        }]
    }
}

impl Item for Liveness {
    fn text(&self, program: &Program) -> String {
        let dead = if self.dead_stores.is_empty() {
            String::new()
        } else {
            format!("; dead store to {}", list(&self.dead_stores))
        };
        format!("{}: live before: {}{dead}", program.position(self.location), list(&self.live))
    }

    fn record<'a>(&'a self, program: &'a Program, exact: bool) -> impl Serialize {
        json!({"file": program.file(self.location), "line": self.location.line, "live": self.live, "dead_stores": self.dead_stores, "exact": exact})
    }

    fn findings(&self, program: &Program) -> Vec<Finding> {
        let finding = |variable: &String| {
            let message = format!("no thread reads this value of {variable}");
            let rule = ("dataflow/dead-store", "No thread can read the value that is written");
            Finding {
                rule,
                level: Level::Note,
                at: spot(program, self.location, message.clone()),
                message,
                flows: Vec::new(),
            }
        };
        self.dead_stores.iter().map(finding).collect()
    }
}

fn verb(access: &Access) -> &'static str {
    if access.writes { "writes" } else { "reads" }
}

impl Item for Race {
    const IS_FAULT: bool = true;

    fn text(&self, program: &Program) -> String {
        let [first, second] = &self.accesses;
        let (here, there) = (program.position(first.location), program.position(second.location));
        format!(
            "{here}: data race on {}: {} {} it while {} {} it at {there}",
            self.variable,
            first.thread,
            verb(first),
            second.thread,
            verb(second)
        )
    }

    fn record<'a>(&'a self, program: &'a Program, exact: bool) -> impl Serialize {
        let access = |it: &Access| json!({"file": program.file(it.location), "line": it.location.line, "thread": it.thread, "writes": it.writes});
        let (at, accesses): (_, [Value; 2]) =
            (self.accesses[0].location, self.accesses.each_ref().map(access));
        json!({"file": program.file(at), "line": at.line, "variable": self.variable, "accesses": accesses, "exact": exact})
    }

    fn findings(&self, program: &Program) -> Vec<Finding> {
        let at =
            |it: &Access| spot(program, it.location, format!("{} {}", verb(it), self.variable));
        vec![Finding {
            rule: ("dataflow/race", "No lock keeps two accesses apart, and one writes"),
            level: Level::Warning,
            message: format!("data race on {}", self.variable),
            at: at(&self.accesses[0]),
            flows: self
                .accesses
                .iter()
                .map(|it| (it.thread.clone(), at(it).into_iter().collect()))
                .collect(),
        }]
    }
}
