//! What a verdict rests on, and what keeps the analysis from giving one.

use std::collections::{BTreeMap, BTreeSet};

use warplab_program::{Edge, Event, LockKind, Object, Op, Storage, Sync, UpdateOp, Value};

use crate::Doubt;
use crate::alarms::{acquired, frames};
use crate::cycles::Search;
use crate::explore::{Ending, Wait, Wanted};
use crate::graph::Graph;
use crate::locks::LockId;
use crate::places::Place;

const UNRECOGNISED: &str = "this loop waits for another thread, and is not a recognised spinlock; if it is a \
    lock, name its functions with --lock-function and --unlock-function";

pub fn doubts(graph: &Graph, search: &Search) -> Vec<Doubt> {
    let (places, exploration) = (graph.places, graph.exploration);
    let mut doubts = BTreeSet::new();
    let mut doubt = |place: Option<Place>, reason: String| {
        doubts.insert(Doubt { at: place.and_then(|place| frames(graph, &[place]).pop()), reason });
    };
    for &place in &exploration.unmodelled {
        if let Op::Unsupported(what) = &places.edge(place).op {
            doubt(Some(place), format!("{what} is not modelled"));
        }
    }
    search.unclear.iter().for_each(|&place| doubt(Some(place), UNRECOGNISED.to_owned()));
    for (event, waits) in waits_by_event(graph) {
        shortage(graph, event, &waits)
            .into_iter()
            .for_each(|reason| doubt(waits.first().copied(), reason));
    }
    if let Some((first, second)) = kernels_that_may_share(graph) {
        let reason = format!(
            "the kernels `{first}` and `{second}` both nest locks that they are given, under different \
             names, so which are the same is not known; analyse each with --entry, or use the same names"
        );
        doubt(None, reason);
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
    let reachable = acquired(graph).into_iter().filter(|&lock| {
        let object = graph.locks.targets[lock].object;
        !unknown.is_empty() && object != Object::Foreign && places.pointers.has_escaped(object)
    });
    let names: BTreeSet<String> = reachable.map(|lock| graph.locks.name(lock)).collect();
    if !names.is_empty() {
        let names = Vec::from_iter(names).join(", ");
        doubt(
            None,
            format!(
                "code without source ({unknown}) can reach, and may take, these locks: {names}; add that code's sources"
            ),
        );
    }
    if exploration.gave_up {
        doubt(None, "the locksets are too many to follow".to_owned());
    }
    if search.stopped_early && search.findings.is_empty() {
        doubt(None, "the lock graph has too many cycles to check".to_owned());
    }
    doubts.into_iter().collect()
}

fn waits_by_event(graph: &Graph) -> BTreeMap<LockId, BTreeSet<Place>> {
    let mut events: BTreeMap<LockId, BTreeSet<Place>> = BTreeMap::new();
    for summary in &graph.exploration.summaries {
        for wait in &summary.waits {
            let Wanted::Event(set, _) = wait.wanted else { continue };
            for &event in &graph.locks.sets[set] {
                events.entry(event).or_default().insert((summary.instance, wait.edge));
            }
        }
    }
    events
}

/// Why it cannot be assumed that each of the waits for an event gets its signal.
fn shortage(graph: &Graph, event: LockId, waits: &BTreeSet<Place>) -> Option<String> {
    let (places, locks) = (graph.places, graph.locks);
    let (signals, name) = (graph.signals(event), locks.name(event));
    // The edge after the mark of a poll is the poll itself, which may also be an attempt.
    let attempts = |&(instance, edge): &Place| {
        let (function, mark) = (places.function(instance), places.edge((instance, edge)));
        let attempt = |edge: &Edge| match edge.op {
            Op::Update { op: UpdateOp::Add | UpdateOp::Or, value: Value::Int(0), .. } => false,
            Op::CompareExchange { expected, new, .. } => expected != new,
            ref op => matches!(op, Op::Update { .. } | Op::Call { .. }),
        };
        matches!(mark.op, Op::Sync(Sync::Wait { event: Event::Memory, .. }))
            && function.edges[function.outgoing(mark.to)].iter().any(attempt)
    };
    if waits.iter().any(attempts) {
        return Some(UNRECOGNISED.to_owned());
    } else if !locks.is_semaphore(event) {
        let alone = |&place: &Place| locks.sets[locks.at(place)].len() == 1;
        let cancels = || places.all().any(|(_, op)| matches!(op, Op::Sync(Sync::Cancel(_))));
        let object = locks.targets[event].object;
        let polls = |&it: &Place| {
            matches!(
                places.edge(it).op,
                Op::Sync(Sync::Wait { event: Event::Flag | Event::Memory, .. })
            )
        };
        // An unknown word may also be one that the pointer analysis has lost.
        let is_written_outside = places.pointers.has_escaped(object)
            && !(object == Object::Foreign && waits.iter().any(polls));
        let silent =
            signals.is_empty() && !cancels() && waits.iter().any(alone) && !is_written_outside;
        return silent.then(|| format!("nothing ends this wait for {name}"));
    }
    let initial =
        locks.initial_counts(event).try_fold(0, |most: u64, count| Some(most.max(count?)))?;
    let total = |all: &mut dyn Iterator<Item = &Place>| {
        all.map(|&it| places.is_once(it).then_some(1)).sum::<Option<u64>>()
    };
    let supply = initial + total(&mut signals.iter())?;
    total(&mut waits.iter()).is_none_or(|demand| demand > supply).then(|| {
        format!(
            "the semaphore {name} may get more waits than posts; `warplab analyze cpg` counts them"
        )
    })
}

/// Two kernels that each wait with a lock held, where one of the locks is behind an argument that
/// the other kernel does not lock. The host may pass the same memory under another name.
fn kernels_that_may_share<'a>(graph: &Graph<'a>) -> Option<(&'a str, &'a str)> {
    let (program, summaries, locks) =
        (graph.places.program, &graph.exploration.summaries, graph.locks);
    let given = |lock: &LockId| matches!(locks.targets[*lock].object, Object::Variable(id, _) if program[id].storage == Storage::Argument);
    let mut kernels: Vec<(&str, BTreeSet<Object>)> = Vec::new();
    for &root in
        graph.exploration.births.iter().flat_map(|birth| &birth.roots).filter(|_| program.device)
    {
        let reached = Vec::from_iter(
            summaries
                .iter()
                .zip(graph.exploration.reached([root]))
                .filter(|it| it.1)
                .map(|it| it.0),
        );
        let waits = || reached.iter().flat_map(|it| &it.waits);
        let wanted = |wait: &Wait| {
            if let Wanted::Lock { set, .. } = wait.wanted { &locks.sets[set][..] } else { &[] }
        };
        let under_lock =
            reached.iter().flat_map(|it| &it.calls).filter(|call| !call.kept.is_empty());
        let inside = graph.exploration.reached(under_lock.map(|call| call.callee));
        let inner = summaries.iter().zip(inside).filter(|it| it.1).flat_map(|it| &it.0.waits);
        if waits()
            .filter(|wait| !wait.held.is_empty())
            .chain(inner)
            .any(|wait| !wanted(wait).is_empty())
        {
            let objects =
                waits().flat_map(wanted).filter(|it| given(it)).map(|&it| locks.targets[it].object);
            kernels
                .push((&graph.places.function(summaries[root].instance).name, objects.collect()));
        }
    }
    let apart = |a: &BTreeSet<Object>, b: &BTreeSet<Object>| !a.is_subset(b) && !b.is_subset(a);
    kernels.iter().find_map(|(first, ours)| {
        Some((*first, kernels.iter().find(|(_, theirs)| apart(ours, theirs))?.0))
    })
}

fn disturbs_its_thread(graph: &Graph, handler: crate::places::ThreadId) -> bool {
    let summaries = &graph.exploration.summaries;
    let roots = &graph.exploration.births[handler as usize].roots;
    let reached = graph.exploration.reached(roots.iter().copied());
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
    let waits = |test: fn(Option<Event>) -> bool| {
        let mut waits = graph.exploration.summaries.iter().flat_map(|summary| &summary.waits);
        waits.any(|wait| matches!(wait.wanted, Wanted::Event(_, event) if test(event)))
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
            true,
            "A loop that takes locks or does other work each time round is not waiting for another thread.",
        ),
        (
            waits(|event| event == Some(Event::Condition)),
            "A condition wait ends unless a lock keeps a thread from signalling: a signal that is \
             lost or never sent is not detected.",
        ),
        (
            waits(|event| matches!(event, Some(Event::Barrier | Event::BlockBarrier))),
            "Every barrier gets all its threads, unless a lock holds one up.",
        ),
        (
            waits(|event| matches!(event, Some(Event::Flag | Event::Memory))),
            "A word that a loop polls gets the value that ends the loop, unless its writer is held up.",
        ),
        (
            waits(|event| event.is_none()),
            "A semaphore that is not used as a lock gets as many posts as waits, unless a poster is \
             held up. A computed initial count is not zero.",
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
