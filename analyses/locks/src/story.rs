//! A violation in words, as a table and as a picture.

use std::collections::BTreeSet;
use std::path::Path;

use itertools::Itertools;
use warplab_models::program::{Op, Operand, Site};
use warplab_models::{Edge, Event, Kind, Witness};

use crate::judge::Subject;
use crate::lower::{Step, Stop, WARP_BARRIER};
use crate::trace::View;
use crate::{Finding, Row, Violation, litmus};

const NOTE_CHARACTERS: usize = 46;

pub fn finding(view: View, violation: Violation, subject: &Subject) -> Finding {
    let (summary, cause) = match *subject {
        Subject::Pair(a, b) => pair(view, violation, a, b),
        Subject::Failure(site, race) => failure(view, site, race),
        Subject::Waiting(ref sites) => waiting(view, sites),
    };
    let involved = involved(view, subject);
    let (execution, mut picture) = rows(view, &involved, subject);
    let job = view.run.build.job;
    picture.title = format!("{violation}, allowed by {}: {summary} {cause}", job.model.name());
    let stem = Path::new(job.source.name()).file_stem().unwrap_or_default().to_string_lossy();
    let name = format!("{stem}+{violation}").replace("'s", "");
    let name = name.replace(|c: char| !c.is_ascii_alphanumeric() && !"+_".contains(c), "-");
    let mut litmus =
        litmus::scenario(view, &involved, name, matches!(subject, Subject::Waiting(_)));
    let is_race =
        matches!(violation, Violation::DataRace | Violation::LockRace | Violation::ProtectedRace);
    litmus.comments = vec![
        format!("{violation}: {summary}"),
        format!("Allowed by {}. Only a run can show whether a GPU does it.", job.model.name()),
    ];
    if is_race {
        litmus.comments.push(
            "The condition picks an execution that has the race; its outcome may be harmless."
                .to_owned(),
        );
    }
    Finding { violation, summary, cause, execution, litmus, picture }
}

/// The threads of a violation, those that they read from, and those that synchronise for them.
fn involved(view: View, subject: &Subject) -> Vec<usize> {
    let (trace, mut involved) = (view.trace, BTreeSet::new());
    let mut pending = match *subject {
        Subject::Pair(a, b) => vec![view.thread(a), view.thread(b)],
        Subject::Failure(site, Some((a, b))) => vec![site.thread, view.thread(a), view.thread(b)],
        Subject::Failure(site, None) => vec![site.thread],
        Subject::Waiting(_) => (0..view.run.actors.len()).collect(),
    };
    let synchronises = |&thread: &usize| {
        trace
            .of_thread(thread)
            .any(|event| trace.is_access(event) && view.step(event).strength().is_some())
    };
    while let Some(thread) = pending.pop() {
        if involved.insert(thread) {
            let sources = trace.of_thread(thread).filter_map(|event| trace.events[event].source);
            pending.extend(sources.filter_map(|write| trace.events[write].thread));
            let met = trace.barriers.iter().filter(|&&(arrival, _)| view.thread(arrival) == thread);
            pending.extend(met.map(|&(_, other)| view.thread(other)).filter(synchronises));
        }
    }
    involved.into_iter().collect()
}

fn pair(view: View, violation: Violation, a: usize, b: usize) -> (String, String) {
    let (first, second) = (view.who(a), view.who(b));
    let verb = |event: usize| {
        if view.trace.events[event].kind == Kind::Write { "writes" } else { "reads" }
    };
    let at = |event: usize| {
        if view.is_data(event) {
            String::new()
        } else {
            format!(" at {}", view.place(event).short())
        }
    };
    let summary = match violation {
        Violation::MutualExclusion => {
            return (
                format!("{first} and {second} can be in the critical section at once."),
                view.both_inside(a, b),
            );
        }
        Violation::StaleValue => format!(
            "{second} enters after {first} has written data = {}, but reads {}.",
            view.value(a),
            view.value(b)
        ),
        Violation::FutureValue => format!(
            "{first} reads data = {}, which {second} writes in a later critical section.",
            view.value(a)
        ),
        _ => format!(
            "{first} {} `{}`{} and {second} {} it{}, in no order.",
            verb(a),
            view.location(a),
            at(a),
            verb(b),
            at(b)
        ),
    };
    (summary, view.unordered(a, b))
}

fn failure(view: View, site: Site, race: Option<(usize, usize)>) -> (String, String) {
    let (run, events) = (view.run, &view.trace.events);
    if let Step::Stop(Stop::Skipped) = run.step(site) {
        let summary = format!(
            "{} returns without having run the critical section.",
            run.actors[site.thread].name
        );
        return (summary, "An attempt that fails must be repeated.".to_owned());
    }
    let is_trap = matches!(run.step(site), Step::Stop(Stop::Trap));
    let (what, place) = (if is_trap { "traps" } else { "fails the assertion" }, run.place(site));
    let summary =
        format!("{} {what} at {}: {}", run.actors[site.thread].name, place.short(), place.text);
    let missed = |read: usize| {
        let is_missed = |&write: &usize| {
            let event = &events[write];
            event.kind == Kind::Write
                && event.address == events[read].address
                && event.thread.is_some()
                && !event.is_overwritten
                && events[read].source != Some(write)
        };
        (0..events.len()).filter(is_missed).find_map(|write| view.broken_chain(write, read))
    };
    let mut reads =
        view.trace.of_thread(site.thread).rev().filter(|&event| events[event].kind == Kind::Read);
    let cause = reads.find_map(missed).or_else(|| race.map(|(a, b)| view.unordered(a, b)));
    (
        summary,
        cause.unwrap_or_else(|| "It does so when the reads return the values below.".to_owned()),
    )
}

fn waiting(view: View, sites: &[Site]) -> (String, String) {
    let (run, events) = (view.run, &view.trace.events);
    let spins =
        |site: &Site| matches!(run.code[site.thread].code[site.index].step, Step::Do(Op::Jump(_)));
    let clause = |site: &Site| {
        let verb = if spins(site) { "spins" } else { "waits" };
        format!("{} {verb} for ever at {}", run.actors[site.thread].name, run.place(*site).short())
    };
    let cause = match sites.iter().find(|site| spins(site)) {
        None => "A thread that the barrier waits for is waiting at another.".to_owned(),
        Some(site) => {
            let code = &run.code[site.thread].code;
            let is_back_jump = |(index, line): (usize, &crate::lower::Line)| match line.step {
                Step::Do(Op::Jump(head)) if (head..=index).contains(&site.index) => Some(head),
                _ => None,
            };
            let head = code.iter().enumerate().filter_map(is_back_jump).min().unwrap_or(0);
            let is_polled =
                |&event: &usize| events[event].kind == Kind::Read && events[event].index >= head;
            match view.trace.of_thread(site.thread).rfind(is_polled) {
                Some(read) => format!("It keeps reading `{}` = {}, and no thread is left to change that.", view.location(read), view.value(read)),
                None => "The compiled loop reads nothing; the compiler may move a plain load out of a loop, so make it atomic or volatile.".to_owned(),
            }
        }
    };
    (sites.iter().map(clause).join(", and ") + ".", cause)
}

/// As in the picture: `a` to `z`, then `aa` and so on.
fn letter(row: usize) -> String {
    let last = char::from(b'a' + (row % 26) as u8);
    if row < 26 { last.to_string() } else { format!("{}{last}", letter(row / 26 - 1)) }
}

fn action(view: View, event: usize) -> String {
    let step = view.step(event);
    let strength = step
        .strength()
        .map_or_else(String::new, |(ordering, scope)| format!(".{ordering}.{scope}"));
    let access = || format!("{strength} {} = {}", view.location(event), view.value(event));
    match step {
        Step::Do(Op::Load { .. }) => format!("load{}", access()),
        Step::Do(Op::Store { .. }) => format!("store{}", access()),
        Step::Do(Op::Atomic { op, .. }) => format!("{op}{} -> {}", access(), view.value(event + 1)),
        Step::Do(Op::Barrier(barrier)) if barrier.id == Operand::Constant(WARP_BARRIER) => {
            "warp barrier".to_owned()
        }
        Step::Do(Op::Barrier(_)) => "barrier".to_owned(),
        _ => format!("fence{strength}"),
    }
}

fn rows(view: View, involved: &[usize], subject: &Subject) -> (Vec<Row>, Witness) {
    let events = &view.trace.events;
    let is_shown = |&event: &usize| {
        events[event].thread.is_some_and(|thread| involved.contains(&thread))
            && !(events[event].is_atomic && events[event].kind == Kind::Write)
    };
    let shown: Vec<usize> = (0..events.len()).filter(is_shown).collect();
    let row_of = |event: usize| shown.partition_point(|&first| first <= event) - 1;
    let threads: Vec<usize> = shown.iter().map(|&event| view.thread(event)).dedup().collect();
    let names = threads.iter().map(|&thread| view.run.actors[thread].name.clone());
    let (mut rows, mut picture) =
        (Vec::new(), Witness { threads: names.collect(), ..Witness::default() });
    for (row, &event) in shown.iter().enumerate() {
        let source = events[event].source.map(|write| events[write].thread.map(|_| row_of(write)));
        let place = Some(view.place(event).clone()).filter(|_| !view.is_data(event));
        let note = place.as_ref().map_or("critical section".to_owned(), |place| {
            format!("{}: {}", place.line, place.text)
        });
        let site = Site {
            thread: threads.partition_point(|&thread| thread < view.thread(event)),
            index: row,
            line: 0,
        };
        picture.edges.extend(source.flatten().map(|write| Edge::new(write, row, "rf")));
        picture.events.push(Event {
            kind: events[event].kind,
            site: Some(site),
            access: None,
            label: action(view, event) + if source == Some(None) { " (initial)" } else { "" },
            note: note.chars().take(NOTE_CHARACTERS).collect(),
        });
        let reads = source.map(|write| write.map_or("initial".to_owned(), letter));
        rows.push(Row {
            id: letter(row),
            thread: view.who(event).to_owned(),
            place,
            action: action(view, event),
            reads,
        });
    }
    let barriers = view.trace.barriers.iter().filter(|(a, b)| a < b && is_shown(a) && is_shown(b));
    picture.edges.extend(barriers.map(|&(a, b)| Edge::new(row_of(a), row_of(b), "bar")));
    if let Subject::Pair(a, b) | Subject::Failure(_, Some((a, b))) = *subject {
        picture.highlighted.push(Edge::new(row_of(a), row_of(b), "unordered"));
    }
    (rows, picture)
}
