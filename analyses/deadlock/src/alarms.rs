//! Puts the findings into the user's terms.

use std::collections::BTreeSet;

use warplab_program::{Event, Location, Object};

use crate::cycles::{Finding, Search};
use crate::explore::{Held, Origin, SummaryId, Wanted};
use crate::graph::{Edge, Graph, Resource};
use crate::locks::{LockId, SetId};
use crate::places::{Place, ThreadId};
use crate::{
    Action, Alarm, AlarmKind, Certainty, Frame, Report, Statistics, Step, Thread, Verdict, basis,
};

pub fn trace(graph: &Graph, trace: u32) -> Vec<Place> {
    let traces = &graph.exploration.traces;
    std::iter::successors(Some(traces[trace]), |(_, inner)| inner.map(|inner| traces[inner]))
        .map(|it| it.0)
        .collect()
}

/// The calls from the start of the thread into a visit.
fn calls_to(graph: &Graph, mut visit: usize) -> Vec<Place> {
    let mut path = Vec::new();
    while let Some((caller, call)) = graph.visits[visit].caller {
        let summary = &graph.exploration.summaries[graph.visits[caller].summary];
        path.push((summary.instance, summary.calls[call].edge));
        visit = caller;
    }
    path.reverse();
    path
}

fn wait_path(graph: &Graph, edge: &Edge) -> Vec<Place> {
    [calls_to(graph, edge.visit), vec![graph.place(edge)]].concat()
}

fn acquisition_path(graph: &Graph, (mut held, mut visit): (Held, usize)) -> Vec<Place> {
    loop {
        match (held.origin, graph.visits[visit].caller) {
            (Origin::At(at), _) => return [calls_to(graph, visit), trace(graph, at)].concat(),
            (Origin::Inherited(index), Some((caller, call))) => {
                let summary = &graph.exploration.summaries[graph.visits[caller].summary];
                (held, visit) = (summary.calls[call].passed[index as usize], caller);
            }
            (Origin::Inherited(_), None) => return Vec::new(),
        }
    }
}

/// A line with its caller's, since it may be in a wrapper.
fn last_two(graph: &Graph, path: Vec<Place>) -> Vec<Location> {
    let lines = |place| {
        let edge = graph.places.edge(place);
        let inlined = std::iter::successors(edge.inlined.as_deref(), |call| call.inner.as_deref());
        Vec::from_iter(inlined.map(|call| call.at).chain([edge.location])).into_iter().rev()
    };
    path.into_iter().rev().flat_map(lines).filter(|at| at.line > 0).take(2).collect()
}

pub fn acquired_at(graph: &Graph, edge: &Edge) -> Vec<Location> {
    edge.holding
        .map(|holding| last_two(graph, acquisition_path(graph, holding)))
        .unwrap_or_default()
}

/// The lines that tell an alarm from others: where an edge takes its lock, and the next lock.
pub fn lines(graph: &Graph, edge: &Edge) -> Vec<Location> {
    let nests = edge.holding.is_some() && matches!(graph.wait(edge).wanted, Wanted::Lock { .. });
    let next = if nests { last_two(graph, wait_path(graph, edge)) } else { Vec::new() };
    [acquired_at(graph, edge), next].concat()
}

pub fn frames(graph: &Graph, path: &[Place]) -> Vec<Frame> {
    let program = graph.places.program;
    let mut frames = Vec::new();
    for &place in path {
        let edge = graph.places.edge(place);
        let mut function = graph.places.function_id(place.0);
        let mut push = |function: warplab_program::FunctionId, at: Location| {
            let frame = Frame {
                function: program[function].name.clone(),
                file: program.file(at).to_owned(),
                line: at.line,
            };
            frames.extend((at.line > 0).then_some(frame));
        };
        for call in std::iter::successors(edge.inlined.as_deref(), |call| call.inner.as_deref()) {
            push(std::mem::replace(&mut function, call.callee), call.at);
        }
        push(function, edge.location);
    }
    frames
}

/// `path` is one that the thread takes. Its first line shows which function the thread runs.
fn thread(graph: &Graph, thread: ThreadId, path: &[Frame]) -> Thread {
    let places = graph.places;
    let mut created: Vec<Place> =
        std::iter::successors(places.threads[thread], |&(instance, _)| {
            let called = places.callers[instance.index()].first().copied();
            places
                .pointers
                .instance(instance)
                .parent
                .or(called.filter(|caller| caller.0 < instance))
        })
        .collect();
    created.reverse();
    let name =
        path.first().map_or_else(|| "(generated)".to_owned(), |frame| frame.function.clone());
    Thread { name, many: !graph.threads.is_solo(thread), created: frames(graph, &created) }
}

fn lock_name(graph: &Graph, lock: LockId, shared: bool) -> String {
    format!("{}{}", graph.locks.name(lock), if shared { " for reading" } else { "" })
}

/// The thread of an edge, which waits for `to`. `next` is the path of the thread that holds that.
fn step(graph: &Graph, edge: &Edge, to: Resource, next: &[Frame]) -> Step {
    let path = frames(graph, &wait_path(graph, edge));
    let (verb, object) = match (to, &graph.wait(edge).wanted) {
        (Resource::Lock(lock), &Wanted::Lock { set, shared, .. }) => {
            let own =
                graph.locks.sets[set].iter().find(|&&it| graph.locks.aliases(it).contains(&lock));
            ("wants", lock_name(graph, *own.unwrap_or(&lock), shared))
        }
        (Resource::Thread(joined), _) => ("joins", thread(graph, joined, next).name),
        (Resource::Event(event) | Resource::Lock(event), _) => {
            ("waits for", graph.locks.name(event))
        }
    };
    let holds = match (edge.from, edge.holding) {
        (Resource::Lock(lock), Some(holding)) => {
            let path = frames(graph, &acquisition_path(graph, holding));
            Some(Action { verb: "holds", object: lock_name(graph, lock, holding.0.shared), path })
        }
        _ => None,
    };
    Step { thread: thread(graph, edge.thread, &path), holds, then: Action { verb, object, path } }
}

fn set_certainty(graph: &Graph, set: SetId) -> Certainty {
    let locks = graph.locks;
    match locks.sets[set][..] {
        ref all if all.iter().any(|&lock| locks.targets[lock].object == Object::Foreign) => {
            Certainty::Unknown
        }
        [only] if locks.is_unique(only) => Certainty::Exact,
        [_] => Certainty::Summary,
        _ => Certainty::Ambiguous,
    }
}

fn certainty(graph: &Graph, edge: &Edge) -> Certainty {
    let wanted = match &graph.wait(edge).wanted {
        Wanted::Event(_, Some(Event::BlockBarrier)) => Certainty::Exact,
        Wanted::Lock { set, .. } | Wanted::Event(set, _) => set_certainty(graph, *set),
        Wanted::Threads(Some(threads)) if threads.len() == 1 => Certainty::Exact,
        Wanted::Threads(Some(_)) => Certainty::Ambiguous,
        Wanted::Threads(None) => Certainty::Unknown,
    };
    edge.holding.map_or(wanted, |(held, _)| wanted.max(set_certainty(graph, held.set)))
}

fn cycle(graph: &Graph, edges: &[&Edge], relock: bool) -> Alarm {
    let next = edges.iter().cycle().skip(1);
    let step = |(edge, next): (&&Edge, &&Edge)| {
        step(graph, edge, next.from, &frames(graph, &wait_path(graph, next)))
    };
    let steps: Vec<Step> = edges.iter().zip(next).map(step).collect();
    let has = |test: fn(Resource) -> bool| edges.iter().any(|edge| test(edge.from));
    let held: Vec<&str> =
        steps.iter().filter_map(|step| Some(step.holds.as_ref()?.object.as_str())).collect();
    let waits = |verb: &str| {
        let step = steps.iter().find(|step| step.then.verb == verb).unwrap_or(&steps[0]);
        format!(
            "{} {verb} {} while {} is held",
            step.thread.name,
            step.then.object,
            held.join(" or ")
        )
    };
    let (kind, summary) = if relock {
        (
            AlarmKind::SelfDeadlock,
            format!("{} may lock {} twice", steps[0].thread.name, held.join("")),
        )
    } else if held.is_empty() {
        let names: Vec<&str> = steps.iter().map(|step| step.thread.name.as_str()).collect();
        match has(|it| matches!(it, Resource::Event(_))) {
            true => (AlarmKind::WaitCycle, format!("{} wait for each other", names.join(" and "))),
            false => (AlarmKind::JoinCycle, format!("{} join each other", names.join(" and "))),
        }
    } else if has(|it| matches!(it, Resource::Event(_))) {
        (AlarmKind::WaitHoldingLock, waits("waits for"))
    } else if has(|it| matches!(it, Resource::Thread(_))) {
        (AlarmKind::JoinHoldingLock, waits("joins"))
    } else {
        (AlarmKind::LockCycle, format!("lock order cycle {} -> {}", held.join(" -> "), held[0]))
    };
    let certainty =
        edges.iter().map(|edge| certainty(graph, edge)).max().unwrap_or(Certainty::Exact);
    Alarm { kind, certainty, summary, steps }
}

fn alarm(graph: &Graph, finding: &Finding) -> Alarm {
    match finding {
        Finding::Cycle(links) => {
            cycle(graph, &links.iter().map(|link| &**link).collect::<Vec<_>>(), false)
        }
        Finding::Relock(link) => cycle(graph, &[link], true),
        &Finding::Abandoned { thread: id, ending, held, lock, ref waiter } => {
            let acquired = if let Origin::At(at) = held.origin {
                frames(graph, &trace(graph, at))
            } else {
                Vec::new()
            };
            let verb = if ending.state.cancelled { "is cancelled" } else { "exits" };
            let (thread, object) =
                (thread(graph, id, &acquired), lock_name(graph, lock, held.shared));
            let summary = format!("{} {verb} while it holds {object}", thread.name);
            let then = Action {
                verb,
                object: String::new(),
                path: frames(graph, &trace(graph, ending.trace)),
            };
            let holder = Step {
                thread,
                holds: Some(Action { verb: "holds", object, path: acquired }),
                then,
            };
            Alarm {
                kind: AlarmKind::ExitHoldingLock,
                certainty: certainty(graph, waiter).max(set_certainty(graph, held.set)),
                summary,
                steps: vec![holder, step(graph, waiter, Resource::Lock(lock), &[])],
            }
        }
    }
}

pub fn report(graph: &Graph, search: &Search, statistics: Statistics) -> Report {
    let mut alarms: Vec<Alarm> =
        search.findings.iter().map(|finding| alarm(graph, finding)).collect();
    alarms.sort_by_key(|alarm| (alarm.certainty, alarm.steps.len(), alarm.kind));
    let undecided = basis::doubts(graph, search);
    let verdict = match (alarms.is_empty(), undecided.is_empty()) {
        (false, _) => Verdict::PotentialDeadlock,
        (true, false) => Verdict::Undecided,
        (true, true) => Verdict::DeadlockFree,
    };
    Report {
        verdict,
        more_alarms: (search.stopped_early || search.withheld) && !alarms.is_empty(),
        alarms,
        undecided,
        assumptions: basis::assumptions(graph, search),
        statistics: count(graph, search, statistics),
        lock_graph: None,
    }
}

/// The locks that some path acquires, or waits for.
pub fn acquired(graph: &Graph) -> BTreeSet<LockId> {
    graph
        .exploration
        .acquisitions
        .values()
        .flatten()
        .flat_map(|&set| &graph.locks.sets[set])
        .copied()
        .collect()
}

fn count(graph: &Graph, search: &Search, statistics: Statistics) -> Statistics {
    let (places, exploration) = (graph.places, graph.exploration);
    let operations = |only_unknown: bool| {
        let unknown = |sets: &Vec<SetId>| {
            sets.iter().any(|&set| set_certainty(graph, set) == Certainty::Unknown)
        };
        let chosen =
            exploration.acquisitions.iter().filter(|(_, sets)| !only_unknown || unknown(sets));
        chosen
            .map(|(&(instance, edge), _)| (places.function_id(instance), edge))
            .collect::<BTreeSet<_>>()
            .len()
    };
    let length = |finding: &Finding| match finding {
        Finding::Cycle(links) => links.len(),
        Finding::Relock(_) => 1,
        Finding::Abandoned { .. } => 0,
    };
    Statistics {
        threads: graph.threads.all().count(),
        threads_in_loop: graph
            .threads
            .all()
            .filter(|&thread| !graph.threads.is_once(thread))
            .count(),
        locks: acquired(graph).len(),
        lock_operations: operations(false),
        indeterminate_lock_operations: operations(true),
        largest_lockset: largest_lockset(graph),
        cycles: search.cycles.len(),
        non_concurrency_checks: search.checks,
        longest_valid_cycle: search.findings.iter().map(length).max().unwrap_or(0),
        contexts: places.callers.len(),
        ..statistics
    }
}

fn largest_lockset(graph: &Graph) -> usize {
    let summaries = &graph.exploration.summaries;
    let mut callers_first: Vec<SummaryId> = (0..summaries.len()).collect();
    callers_first.sort_by_key(|&id| {
        std::cmp::Reverse(graph.places.component[summaries[id].instance.index()])
    });
    let (mut outer, mut largest) = (vec![0; summaries.len()], 0);
    for id in callers_first {
        for call in &summaries[id].calls {
            outer[call.callee] = outer[call.callee].max(outer[id] + call.kept.len());
        }
        for wait in &summaries[id].waits {
            largest = largest.max(
                outer[id]
                    + wait.held.len()
                    + usize::from(matches!(wait.wanted, Wanted::Lock { .. })),
            );
        }
    }
    largest
}
