//! `warplab analyze deadlock`

use std::io::{self, Write};
use std::path::PathBuf;

use serde::Serialize;
use warplab_deadlock::{
    Action, Alarm, AlarmKind, Certainty, Doubt, Frame, LockGraph, Options, Report, Statistics,
    Step, Verdict,
};

use super::sarif::{self, Finding, Level, Spot};
use super::sources::{self, Sources, SpinlockRecord};
use crate::output::{self, json_line};
use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct Args {
    /// Print the result as one line of JSON
    #[arg(long)]
    json: bool,

    /// Also write the alarms as SARIF
    #[arg(long, value_name = "FILE")]
    sarif: Option<PathBuf>,

    /// Draw the lock graph, to a .svg or .dot file
    #[arg(long, value_name = "FILE")]
    graph: Option<PathBuf>,

    /// Print counts of threads, locks and cycles, and the time of each stage
    #[arg(long)]
    stats: bool,

    #[command(flatten)]
    sources: Sources,
}

#[derive(Serialize)]
struct Record<'a> {
    #[serde(flatten)]
    report: &'a Report,
    spinlocks: Vec<SpinlockRecord<'a>>,
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let extension = args.graph.as_ref().map(|path| path.extension().and_then(|it| it.to_str()));
    let draw = match extension {
        None | Some(Some("svg")) => LockGraph::svg,
        Some(Some("dot" | "gv")) => LockGraph::dot,
        Some(_) => {
            return Err(Failure::bad_input("--graph takes a file that ends in .svg or .dot"));
        }
    };
    args.sarif.iter().try_for_each(|path| args.sources.check_output(path))?;
    let program = args.sources.load()?;
    let report = warplab_deadlock::analyse(&program, Options { lock_graph: args.graph.is_some() });

    if let Some((path, graph)) = args.graph.as_ref().zip(report.lock_graph.as_ref()) {
        output::save(path, &draw(graph))?;
    }
    if let Some(path) = &args.sarif {
        let findings = report
            .alarms
            .iter()
            .map(alarm_finding)
            .chain(report.undecided.iter().map(doubt_finding));
        output::save(path, &sarif::log(&findings.collect::<Vec<_>>(), &report.assumptions))?;
    }
    let mut out = output::stdout();
    if args.json {
        json_line(
            &mut out,
            &Record { report: &report, spinlocks: sources::spinlock_records(&program) },
        )?;
    } else {
        write_report(&mut out, &report)?;
        sources::write_basis(&mut out, &program, &report.assumptions)?;
        if args.stats {
            write_statistics(&mut out, &report.statistics)?;
        }
    }
    out.flush()?;
    Ok(match report.verdict {
        Verdict::DeadlockFree => Status::Done,
        Verdict::PotentialDeadlock => Status::Finding,
        Verdict::Undecided => Status::Undecided,
    })
}

fn position(frame: &Frame) -> String {
    format!("{}:{}", frame.file, frame.line)
}

fn thread_name(Step { thread, .. }: &Step) -> String {
    let subject = if thread.many {
        format!("A thread running {}", thread.name)
    } else {
        format!("Thread {}", thread.name)
    };
    let created: Vec<String> = thread.created.iter().map(position).collect();
    if created.is_empty() {
        subject
    } else {
        format!("{subject}, created at {}", created.join(" > "))
    }
}

fn sentence(action: &Action) -> String {
    format!("{} {}", action.verb, action.object).trim_end().to_owned()
}

fn write_report(out: &mut impl Write, report: &Report) -> io::Result<()> {
    match (report.verdict, report.alarms.len()) {
        (Verdict::DeadlockFree, _) => writeln!(out, "deadlock-free")?,
        (Verdict::Undecided, _) => {
            writeln!(out, "undecided: no deadlock found, and none ruled out")?
        }
        (_, count) if report.more_alarms => {
            writeln!(out, "potential-deadlock: {count} shown, and there may be more")?
        }
        (_, 1) => writeln!(out, "potential-deadlock: 1 alarm")?,
        (_, count) => writeln!(out, "potential-deadlock: {count} alarms")?,
    }
    for (index, alarm) in report.alarms.iter().enumerate() {
        let pointers = match alarm.certainty {
            Certainty::Exact => "every pointer has one target",
            Certainty::Summary => "a name stands for several objects",
            Certainty::Ambiguous => "a pointer has several possible targets",
            Certainty::Unknown => "a pointer is unknown",
        };
        writeln!(out, "\n{}. {} ({pointers})", index + 1, alarm.summary)?;
        for step in &alarm.steps {
            writeln!(out, "   {}", thread_name(step))?;
            for action in step.holds.iter().chain([&step.then]) {
                writeln!(out, "     {}", sentence(action))?;
                for frame in &action.path {
                    writeln!(out, "       {} in {}", position(frame), frame.function)?;
                }
            }
        }
    }
    if !report.undecided.is_empty() {
        writeln!(out, "\nNot decided:")?;
    }
    for Doubt { at, reason } in &report.undecided {
        writeln!(
            out,
            "  - {}{reason}",
            at.as_ref().map(|at| position(at) + ": ").unwrap_or_default()
        )?;
    }
    Ok(())
}

fn write_statistics(out: &mut impl Write, it: &Statistics) -> io::Result<()> {
    let seconds = |seconds: f64| format!("{seconds:.3} s");
    let rows = [
        ("Threads", it.threads.to_string()),
        ("Threads in a loop", it.threads_in_loop.to_string()),
        ("Locks", it.locks.to_string()),
        ("Lock operations", it.lock_operations.to_string()),
        ("Indeterminate lock operations", it.indeterminate_lock_operations.to_string()),
        ("Largest lockset", it.largest_lockset.to_string()),
        ("Cycles", it.cycles.to_string()),
        ("Non-concurrency checks", it.non_concurrency_checks.to_string()),
        ("Longest valid cycle", it.longest_valid_cycle.to_string()),
        ("Significant functions", format!("{} of {}", it.significant_functions, it.functions)),
        (
            "Significant assignments",
            format!("{} of {}", it.significant_assignments, it.assignments),
        ),
        ("Contexts", it.contexts.to_string()),
        ("Dependency analysis", seconds(it.dependency_seconds)),
        ("Pointer analysis", seconds(it.pointer_seconds)),
        ("Lockset analysis", seconds(it.lockset_seconds)),
        ("Lock graph and cycles", seconds(it.cycle_seconds)),
    ];
    writeln!(out, "\nStatistics:")?;
    rows.iter().try_for_each(|(label, value)| writeln!(out, "  {label:<30} {value}"))
}

fn spot(frame: &Frame, message: String) -> Spot {
    Spot { file: frame.file.clone(), line: frame.line, message }
}

fn spots(action: &Action) -> impl Iterator<Item = Spot> {
    action.path.iter().enumerate().map(|(index, frame)| {
        let call = action.path.get(index + 1).map(|next| format!("calls {}", next.function));
        spot(frame, call.unwrap_or_else(|| sentence(action)))
    })
}

fn alarm_finding(alarm: &Alarm) -> Finding {
    let rule = match alarm.kind {
        AlarmKind::LockCycle => ("deadlock/lock-cycle", "Threads take locks in conflicting orders"),
        AlarmKind::SelfDeadlock => {
            ("deadlock/self-deadlock", "A thread takes a lock that it holds")
        }
        AlarmKind::ExitHoldingLock => {
            ("deadlock/exit-holding-lock", "A thread ends with a lock that another wants")
        }
        AlarmKind::JoinHoldingLock => (
            "deadlock/join-holding-lock",
            "A joined thread needs a lock that is held across the join",
        ),
        AlarmKind::WaitHoldingLock => {
            ("deadlock/wait-holding-lock", "A signal needs a lock that is held across the wait")
        }
        AlarmKind::JoinCycle => ("deadlock/join-cycle", "Threads join each other"),
        AlarmKind::WaitCycle => ("deadlock/wait-cycle", "Threads wait for each other's signals"),
    };
    let flow = |step: &Step| {
        (thread_name(step), step.holds.iter().chain([&step.then]).flat_map(spots).collect())
    };
    // The line at which the thread's paths to its two operations part is in the user's own logic.
    let at = alarm.steps.first().and_then(|step| {
        let held = step.holds.as_ref().map_or(&[][..], |action| &action.path);
        let shared = held.iter().zip(&step.then.path).take_while(|(a, b)| a == b).count();
        Some(spot(step.then.path.get(shared).or(step.then.path.last())?, sentence(&step.then)))
    });
    let level = if alarm.certainty == Certainty::Exact { Level::Error } else { Level::Warning };
    Finding {
        rule,
        level,
        message: alarm.summary.clone(),
        at,
        flows: alarm.steps.iter().map(flow).collect(),
    }
}

fn doubt_finding(Doubt { at, reason }: &Doubt) -> Finding {
    Finding {
        rule: ("deadlock/undecided", "The analysis cannot rule out a deadlock here"),
        level: Level::Note,
        message: reason.clone(),
        at: at.as_ref().map(|frame| spot(frame, reason.clone())),
        flows: Vec::new(),
    }
}
