//! The shortest code that does the same to memory. The search's cost grows with its paths.

use std::collections::{BTreeMap, HashMap};

use itertools::Itertools;
use warplab_models::program::{Instruction, Op, Thread};

use super::approximate::Vague;
use super::graph::Graph;
use super::liveness::liveness;
use super::polls::merge_polls;
use super::{Line, Step};

pub struct Simple {
    pub code: Vec<Line>,
    /// The origins of the delay loops that are taken to end.
    pub delays: Vec<usize>,
    pub registers: usize,
    /// The code before it was approximated, if `code` makes choices. Its lines have the same indices.
    pub exact: Option<Vec<Line>>,
    /// The lines whose values `code` does not follow.
    pub vague: BTreeMap<usize, Vague>,
}

pub fn simplify(code: Vec<Line>) -> Simple {
    let mut graph = Graph::new(code);
    let live = liveness(&graph);
    graph.entry = live.skip_to[graph.entry];
    for (line, next) in graph.lines.iter_mut().zip(&mut graph.next) {
        next.iter_mut().for_each(|node| *node = live.skip_to[*node]);
        if let Step::Do(Op::Atomic { to, .. }) = &mut line.step {
            *to = to.filter(|to| live.registers.contains(to));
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
    Simple { code, delays, registers: numbers.len(), exact: None, vague: BTreeMap::new() }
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
