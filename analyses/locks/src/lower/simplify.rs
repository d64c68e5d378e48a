//! The shortest code that does the same to memory. The search's cost grows with its paths.

use std::collections::HashMap;

use itertools::Itertools;
use warplab_models::program::{Instruction, Op, Thread};

use super::graph::Graph;
use super::liveness::liveness;
use super::{Line, Step, unmodelled};

pub struct Simple {
    pub code: Vec<Line>,
    /// The origins of the delay loops that are taken to end.
    pub delays: Vec<usize>,
    registers: usize,
}

pub fn simplify(code: Vec<Line>) -> Simple {
    let mut graph = Graph::new(code);
    let live = liveness(&graph);
    graph.entry = live.skip_to[graph.entry];
    for (line, next) in graph.lines.iter_mut().zip(&mut graph.next) {
        next.iter_mut().for_each(|node| *node = live.skip_to[*node]);
        match &mut line.step {
            Step::Do(Op::Atomic { to, .. }) => *to = to.filter(|to| live.registers.contains(to)),
            Step::Unknown { reason, .. } => line.step = unmodelled(reason.clone()),
            _ => {}
        }
    }
    merge_fences(&mut graph);
    merge_polls(&mut graph);
    let delays = live.delays.iter().map(|&node| graph.lines[node].origin).collect();
    let (mut code, mut numbers) = (graph.into_code(), HashMap::new());
    let mut number = |register: usize| {
        let next = numbers.len();
        *numbers.entry(register).or_insert(next)
    };
    for line in &mut code {
        line.rename_uses(&mut number);
        line.step.destination_mut().into_iter().for_each(|to| *to = number(*to));
    }
    Simple { code, delays, registers: numbers.len() }
}

/// Of two equal fences in a row, one is enough.
fn merge_fences(graph: &mut Graph) {
    let fence = |graph: &Graph, node: usize| {
        let line = graph.lines.get(node).filter(|line| line.guard.is_none())?;
        line.step.strength().filter(|_| line.step.access().is_none())
    };
    for node in graph.order() {
        let next = graph.next[node][0];
        if next > node && fence(graph, node).is_some() && fence(graph, node) == fence(graph, next) {
            graph.lines[node].step = Step::Nothing;
        }
    }
}

/// A load whose value serves only the branch that follows it.
struct Poll {
    /// Its text, with its own registers renamed.
    shape: String,
    branch: usize,
}

fn poll(graph: &Graph, start: usize, uses: &HashMap<usize, usize>) -> Option<Poll> {
    let (mut own, mut shape, mut node) = (Vec::<(usize, usize)>::new(), String::new(), start);
    loop {
        let mut line = graph.lines.get(node)?.clone();
        line.rename_uses(|register| match own.iter().position(|&(known, _)| known == register) {
            Some(index) => {
                own[index].1 += 1;
                !index
            }
            None => register,
        });
        match (&mut line.step, line.guard) {
            (Step::Do(Op::Load { to, .. }), None) if own.is_empty() => {
                own.push((std::mem::take(to), 0))
            }
            (Step::Do(Op::Compute { to, .. }), None) if (1..8).contains(&own.len()) => {
                own.push((std::mem::take(to), 0))
            }
            (Step::Do(Op::Jump(_)), Some(guard)) if !own.is_empty() => {
                let is_private =
                    own.iter().all(|(register, count)| uses.get(register).unwrap_or(&0) == count);
                return is_private
                    .then(|| Poll { shape: format!("{shape}{guard:?}"), branch: node });
            }
            _ => return None,
        }
        shape += &format!("{:?}", line.step);
        node = graph.next[node][0];
    }
}

/// If a poll that fails is followed by an equal one with the same way out, the second adds nothing:
/// a read can always be repeated, and one that failed can always be left out. libcu++ unrolls 16.
fn merge_polls(graph: &mut Graph) {
    let order = graph.order();
    let uses = order.iter().flat_map(|&node| graph.lines[node].uses()).counts();
    let entries = order.iter().flat_map(|&node| graph.next[node].clone()).counts();
    let is_sealed = |start: usize, poll: &Poll| {
        let inside = std::iter::successors(Some(start), |&node| {
            (node != poll.branch).then(|| graph.next[node][0])
        });
        inside.skip(1).all(|node| entries[&node] == 1)
    };
    let polls: HashMap<usize, Poll> = (order.iter())
        .filter_map(|&node| {
            Some((node, poll(graph, node, &uses).filter(|poll| is_sealed(node, poll))?))
        })
        .collect();
    for first in order.iter().rev().filter_map(|node| polls.get(node)) {
        for (again, out) in [(0, 1), (1, 0)] {
            if let Some(second) = polls.get(&graph.next[first.branch][again])
                && second.shape == first.shape
                && graph.next[second.branch][out] == graph.next[first.branch][out]
            {
                graph.next[first.branch][again] = graph.next[second.branch][again];
            }
        }
    }
}

impl Simple {
    /// Its instructions have the same indices as `code`.
    pub fn thread(&self) -> Thread {
        let instruction = |line: &Line| {
            let op = if let Step::Do(op) = &line.step { op.clone() } else { Op::Fail };
            Instruction { guard: line.guard, op, line: 0 }
        };
        let code = self.code.iter().map(instruction).collect();
        Thread { registers: vec![0; self.registers], outputs: Vec::new(), code }
    }

    /// Equal for two threads only if they do the same.
    pub fn fingerprint(&self) -> String {
        self.code.iter().map(|line| format!("{:?}{:?}", line.guard, line.step)).join("")
    }
}
