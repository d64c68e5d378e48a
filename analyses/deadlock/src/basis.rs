//! What a verdict rests on, and what keeps the analysis from giving one.

use std::collections::BTreeSet;

use warplab_program::{Event, LockKind, Object, Op, Storage, Sync};

use crate::Doubt;
use crate::alarms::{acquired, frames};
use crate::cycles::Search;
use crate::explore::{Ending, Wanted};
use crate::graph::Graph;
use crate::places::Place;
use crate::table::closure;

pub fn doubts(graph: &Graph, search: &Search) -> Vec<Doubt> {
    let (places, exploration) = (graph.places, graph.exploration);
    let mut doubts = BTreeSet::new();
    let mut doubt = |place: Option<Place>, reason: String| {
        doubts.insert(Doubt { at: place.and_then(|place| frames(graph, &[place]).pop()), reason });
    };
    for &place in &exploration.unmodelled {
        let reason = match &places.edge(place).op {
            Op::Unsupported(what) => format!("{what} is not modelled"),
            Op::Sync(Sync::Acquire { .. }) => format!(
                "the semaphore {} is not used as a lock, so this wait is checked only for the locks \
                 held across it; `warplab analyze cpg` checks such waits",
                graph.locks.name(graph.locks.sets[graph.locks.at(place)][0])
            ),
            _ => {
                "this loop waits for another thread, and is not a recognised spinlock; if it is a \
                  lock, name its functions with --lock-function and --unlock-function"
                    .to_owned()
            }
        };
        doubt(Some(place), reason);
    }
    for thread in graph.threads.all() {
        let created = places.threads[thread];
        if created.is_some_and(|it| {
            matches!(places.edge(it).op, Op::Sync(Sync::Spawn { signal: true, .. }))
        }) && disturbs_its_thread(graph, thread)
        {
            let reason = "this signal handler takes a lock, waits, jumps or exits, in whichever thread it interrupts";
            doubt(created, reason.to_owned());
        }
    }
    let unknown = Vec::from_iter(places.overview.unknown.iter().map(String::as_str)).join(", ");
    for lock in acquired(graph).into_iter().filter(|_| !unknown.is_empty()) {
        let object = graph.locks.targets[lock].object;
        if object != Object::Foreign && places.pointers.has_escaped(object) {
            let name = graph.locks.name(lock);
            doubt(
                None,
                format!(
                    "code without source ({unknown}) can reach the lock {name}, and may take it; add that code's sources"
                ),
            );
        }
    }
    if exploration.gave_up {
        doubt(None, "the locksets are too many to follow".to_owned());
    }
    if search.stopped_early && search.findings.is_empty() {
        doubt(None, "the lock graph has too many cycles to check".to_owned());
    }
    doubts.into_iter().collect()
}

fn disturbs_its_thread(graph: &Graph, handler: crate::places::ThreadId) -> bool {
    let summaries = &graph.exploration.summaries;
    let roots = &graph.exploration.births[handler as usize].roots;
    let calls: Vec<Vec<usize>> =
        summaries.iter().map(|it| it.calls.iter().map(|call| call.callee).collect()).collect();
    let reached = closure(&calls, roots.iter().copied());
    // The stream that a handler prints to can be taken again by the thread that holds it.
    let blocks = |instance, edge| {
        !matches!(
            graph.places.edge((instance, edge)).op,
            Op::Sync(Sync::Acquire { kind: LockKind::Stream, .. })
        )
    };
    summaries
        .iter()
        .zip(reached)
        .any(|(it, reached)| reached && it.waits.iter().any(|wait| blocks(it.instance, wait.edge)))
        || roots
            .iter()
            .flat_map(|&root| &summaries[root].outcomes)
            .any(|it| it.ending != Ending::Return && !it.state.cancelled)
}

pub fn assumptions(graph: &Graph, search: &Search) -> Vec<String> {
    let program = graph.places.program;
    let waits = |test: fn(Event) -> bool| {
        let mut waits = graph.exploration.summaries.iter().flat_map(|summary| &summary.waits);
        waits.any(|wait| matches!(wait.wanted, Wanted::Event(_, Some(event)) if test(event)))
    };
    let targets = || acquired(graph).into_iter().map(|lock| graph.locks.targets[lock].object);
    let external = |object| matches!(object, Object::Variable(id, _) if program[id].storage == Storage::External);
    let listed = [
        (
            true,
            "The program has no undefined behaviour. In particular, pointers stay inside their \
             arrays, a mutex is initialised before use, a normal mutex is unlocked only by its \
             holder, and a thread is joined at most once and not if it is detached.",
        ),
        (
            waits(|event| event == Event::Condition),
            "A condition wait ends unless a lock keeps a thread from signalling: a signal that is \
             lost or never sent is not detected.",
        ),
        (
            waits(|event| matches!(event, Event::Barrier | Event::BlockBarrier)),
            "Every barrier gets all its threads, unless a lock holds one up.",
        ),
        (
            waits(|event| event == Event::Flag),
            "A flag that a loop polls gets set, unless a lock holds up the thread that sets it.",
        ),
        (
            search.relied_on_leader,
            "Blocks are one-dimensional, so that one thread of each has `threadIdx.x == 0`.",
        ),
        (
            targets().any(|object| object == Object::Foreign || external(object)),
            "Only the program takes the locks that it gets from outside.",
        ),
    ];
    let listed =
        listed.into_iter().filter(|(applies, _)| *applies).map(|(_, sentence)| sentence.to_owned());
    listed.chain(program.assumptions.iter().cloned()).collect()
}
