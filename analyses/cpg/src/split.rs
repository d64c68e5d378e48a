//! Edge splitting: each thread as a graph whose edges have at most one access to a shared variable,
//! or else just one synchronising operation.

use warplab_program::flat::{Action, Step, System, Thread};
use warplab_program::{Op, components};

use crate::slice::Slice;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// No other thread can tell when it is taken.
    Local,
    /// Its step at this position touches a variable that another thread may touch meanwhile.
    Shared(usize),
    /// Its first step synchronises. Only joins are followed by more steps.
    Sync,
    /// The second half of a barrier.
    Leave,
    /// It ends the process other than by the end of `main`.
    Abort,
}

pub struct Edge {
    pub from: usize,
    pub to: usize,
    /// Indices of the thread's steps.
    pub steps: Vec<usize>,
    pub role: Role,
    /// It is part of a loop that does nothing but wait.
    pub idle: bool,
}

/// A refined control-flow graph. Its nodes are some of the thread's, and one for each barrier.
pub struct Refined {
    pub entry: usize,
    pub edges: Vec<Edge>,
    /// For each node, the edges that leave it.
    pub outgoing: Vec<Vec<usize>>,
}

pub fn split(system: &System, slice: &Slice) -> Vec<Refined> {
    let mut contended =
        Vec::from_iter(system.threads.iter().map(|thread| vec![false; thread.node_count()]));
    system.conflicts(true, |(a, first), (b, second), _| {
        (contended[a][first.from], contended[b][second.from]) = (true, true)
    });
    let waits = system.steps().any(|(_, step)| matches!(step.action, Action::Wait { .. }));
    let refine = |(index, thread): (usize, &Thread)| {
        let role = |step: &Step| match step.action {
            Action::Data(Op::Halt) if index == 0 && thread.held[step.from].is_empty() => Role::Sync,
            Action::Data(Op::Halt | Op::Fail(_)) => Role::Abort,
            Action::Data(_) if contended[index][step.from] => Role::Shared(0),
            Action::Data(_) | Action::Poll => Role::Local,
            Action::Signal { .. } if !waits => Role::Local,
            _ => Role::Sync,
        };
        let edges = blocks(system, thread, &Vec::from_iter(thread.steps.iter().map(role)));
        contract(thread, edges, |step| slice.has_effect(index, step))
    };
    system.threads.iter().enumerate().map(refine).collect()
}

/// For each step, whether it is in a loop that polls and changes nothing.
fn idle_steps(thread: &Thread) -> Vec<bool> {
    let waits = |step: &&Step| matches!(step.action, Action::Poll | Action::Busy(_));
    if !thread.steps.iter().any(|step| waits(&step)) {
        return vec![false; thread.steps.len()];
    }
    let quiet = |step: &Step| {
        waits(&step)
            || step.op().is_some_and(|op| {
                step.writes.is_empty()
                    || !matches!(op, Op::Store { .. } | Op::Copy { .. } | Op::Fill { .. })
            })
    };
    let component = components(
        thread.node_count(),
        thread.steps.iter().filter(|step| quiet(step)).map(|step| (step.from, step.to)),
    );
    let cycle = |step: &Step| {
        (quiet(step) && component[step.from] == component[step.to]).then_some(component[step.from])
    };
    let polling = Vec::from_iter(thread.steps.iter().filter(waits).filter_map(cycle));
    thread
        .steps
        .iter()
        .map(|step| cycle(step).is_some_and(|cycle| polling.contains(&cycle)))
        .collect()
}

fn blocks(system: &System, thread: &Thread, roles: &[Role]) -> Vec<Edge> {
    let (incoming, idle) = (thread.incoming(), idle_steps(thread));
    let next = |node: usize| {
        let steps = thread.outgoing(node);
        (steps.len() == 1 && incoming[node].len() == 1).then_some(steps.start)
    };
    // Waiting for several threads in turn is waiting for all of them.
    let joins_one = |step: usize| matches!(&thread.steps[step].action, Action::Join { starts, .. } if starts.len() == 1 && !system.threads[system.starts[starts[0]].thread].repeated);
    let (mut edges, mut nodes) = (Vec::new(), thread.node_count());
    let (mut begins, mut pending) = (vec![false; nodes], vec![0]);
    while let Some(from) = pending.pop() {
        if std::mem::replace(&mut begins[from], true) {
            continue;
        }
        for first in thread.outgoing(from) {
            let (mut steps, mut role, mut kept) = (vec![first], roles[first], 1);
            while let Some(step) = next(thread.steps[steps[steps.len() - 1]].to) {
                match (role, roles[step]) {
                    (Role::Local, Role::Shared(_)) => role = Role::Shared(steps.len()),
                    (Role::Local | Role::Shared(_), Role::Local) => {}
                    (Role::Sync, found)
                        if joins_one(first) && (found == Role::Local || joins_one(step)) => {}
                    _ => break,
                }
                steps.push(step);
                if role != Role::Sync || joins_one(step) {
                    kept = steps.len();
                }
            }
            steps.truncate(kept);
            let (to, idle) =
                (thread.steps[steps[kept - 1]].to, steps.iter().all(|&step| idle[step]));
            pending.push(to);
            if matches!(thread.steps[first].action, Action::Barrier(_)) {
                edges.push(Edge { from, to: nodes, steps: steps.clone(), role, idle });
                edges.push(Edge { from: nodes, to, steps, role: Role::Leave, idle });
                nodes += 1;
            } else {
                edges.push(Edge { from, to, steps, role, idle });
            }
        }
    }
    edges
}

/// Removes the edges that neither do nor choose anything.
fn contract(thread: &Thread, mut edges: Vec<Edge>, has_effect: impl Fn(&Step) -> bool) -> Refined {
    let nodes = edges.iter().map(|edge| edge.from + 1).fold(thread.node_count(), usize::max);
    let mut degree = vec![0; nodes];
    edges.iter().for_each(|edge| degree[edge.from] += 1);
    let mut forward: Vec<usize> = (0..nodes).collect();
    let resolve = |forward: &[usize], mut node: usize| {
        while forward[node] != node {
            node = forward[node];
        }
        node
    };
    edges.retain(|edge| {
        let empty = edge.role == Role::Local
            && !edge.steps.iter().any(|&step| has_effect(&thread.steps[step]));
        let to = resolve(&forward, edge.to);
        let removed = empty && degree[edge.from] == 1 && to != edge.from;
        if removed {
            forward[edge.from] = to;
        }
        !removed
    });
    let mut outgoing = vec![Vec::new(); nodes];
    for (index, edge) in edges.iter_mut().enumerate() {
        edge.to = resolve(&forward, edge.to);
        outgoing[edge.from].push(index);
    }
    Refined { entry: resolve(&forward, 0), edges, outgoing }
}
