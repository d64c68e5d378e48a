//! Which instructions can affect what a thread does to memory, or whether it finishes.
//!
//! A branch matters if its two ways lead to different instructions that matter. A loop of which
//! nothing matters is dropped only if it is a delay, which a counter or the clock ends.

use std::collections::{BTreeSet, HashMap, HashSet};

use petgraph::algo::kosaraju_scc;
use petgraph::graph::DiGraph;
use warplab_models::program::{Op, Operand};
use warplab_ptx::{Comparison, ScalarOp};

use super::graph::Graph;
use super::{Source, Step};

/// The first node that matters, on the ways that start at some node.
#[derive(Clone, Copy, PartialEq)]
enum Ahead {
    None,
    One(usize),
    Several,
}

pub struct Liveness {
    /// For each node, the first that matters from there on.
    pub skip_to: Vec<usize>,
    pub registers: HashSet<usize>,
    /// The branches that end the delays which were dropped.
    pub delays: Vec<usize>,
}

struct Marker<'a> {
    graph: &'a Graph,
    order: Vec<usize>,
    definitions: HashMap<usize, Vec<usize>>,
    matters: Vec<bool>,
    registers: HashSet<usize>,
}

pub fn liveness(graph: &Graph) -> Liveness {
    let (order, mut definitions) = (graph.order(), HashMap::<usize, Vec<usize>>::new());
    for &node in &order {
        if let Some(register) = graph.lines[node].step.destination() {
            definitions.entry(register).or_default().push(node);
        }
    }
    let mut matters = vec![false; graph.end()];
    matters.push(true);
    let mut marker = Marker { graph, order, definitions, matters, registers: HashSet::new() };
    let has_effect = |&node: &usize| match &graph.lines[node].step {
        Step::Do(op) => !matches!(op, Op::Compute { .. } | Op::Jump(_)),
        step => matches!(step, Step::Stop(_)),
    };
    let mut found: Vec<usize> = marker.order.iter().copied().filter(has_effect).collect();
    loop {
        marker.mark(found);
        let (ahead, mut delays) = (marker.ahead(), Vec::new());
        let decides = |&node: &usize| match graph.next[node][..] {
            [a, b] => {
                ahead[node] == Ahead::Several
                    && [a, b].iter().any(|&way| matches!(ahead[way], Ahead::One(_)))
            }
            _ => false,
        };
        found = marker.order.iter().copied().filter(decides).collect();
        if found.is_empty() {
            let idle = marker.order.iter().copied().filter(|&node| !marker.matters[node]);
            marker.find_endless(idle.collect(), &mut found, &mut delays);
        }
        if found.is_empty() {
            let target =
                |ahead: Ahead| if let Ahead::One(node) = ahead { node } else { graph.end() };
            let skip_to = ahead.into_iter().map(target).collect();
            return Liveness { skip_to, registers: marker.registers, delays };
        }
    }
}

impl Marker<'_> {
    fn mark(&mut self, mut nodes: Vec<usize>) {
        while let Some(node) = nodes.pop() {
            if !std::mem::replace(&mut self.matters[node], true) {
                for register in self.graph.lines[node].uses() {
                    if self.registers.insert(register) {
                        nodes.extend(self.definitions.get(&register).into_iter().flatten());
                    }
                }
            }
        }
    }

    fn ahead(&self) -> Vec<Ahead> {
        let start =
            |(node, &matters): (usize, &bool)| if matters { Ahead::One(node) } else { Ahead::None };
        let mut ahead: Vec<Ahead> = self.matters.iter().enumerate().map(start).collect();
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for &node in self.order.iter().rev().filter(|&&node| !self.matters[node]) {
                let all = self.graph.next[node].iter().fold(Ahead::None, |all, &next| {
                    match (all, ahead[next]) {
                        (Ahead::None, other) | (other, Ahead::None) => other,
                        (a, b) => {
                            if a == b {
                                a
                            } else {
                                Ahead::Several
                            }
                        }
                    }
                });
                changed |= std::mem::replace(&mut ahead[node], all) != all;
            }
        }
        ahead
    }

    /// Sorts the loops within `nodes` into delays, and those that may never end.
    fn find_endless(&self, nodes: Vec<usize>, endless: &mut Vec<usize>, delays: &mut Vec<usize>) {
        let mut pending = vec![nodes];
        while let Some(nodes) = pending.pop() {
            for mut body in self.loops(&nodes) {
                let leaves =
                    |node: &&usize| self.graph.next[**node].iter().any(|next| !body.contains(next));
                match body.iter().filter(leaves).copied().find(|&exit| self.advances(exit, &body)) {
                    Some(exit) => {
                        delays.push(exit);
                        body.remove(&exit);
                        pending.push(body.into_iter().collect());
                    }
                    None => {
                        let jumps = |&node: &usize| {
                            matches!(self.graph.lines[node].step, Step::Do(Op::Jump(_)))
                        };
                        endless.extend(body.into_iter().filter(jumps));
                    }
                }
            }
        }
    }

    fn loops(&self, nodes: &[usize]) -> Vec<BTreeSet<usize>> {
        let mut part = DiGraph::<usize, ()>::new();
        let ids: HashMap<_, _> = nodes.iter().map(|&node| (node, part.add_node(node))).collect();
        for node in nodes {
            for next in self.graph.next[*node].iter().filter_map(|next| ids.get(next)) {
                part.add_edge(ids[node], *next, ());
            }
        }
        let components = kosaraju_scc(&part).into_iter();
        let cyclic = components.filter(|ids| ids.len() > 1 || part.contains_edge(ids[0], ids[0]));
        cyclic.map(|ids| ids.into_iter().map(|id| part[id]).collect()).collect()
    }

    /// The instructions of `body` that `node` takes its operands from, directly or not.
    fn slice(&self, node: usize, body: &BTreeSet<usize>) -> BTreeSet<usize> {
        let (mut slice, mut pending) = (BTreeSet::new(), vec![node]);
        while let Some(node) = pending.pop() {
            for register in self.graph.lines[node].uses() {
                let sources = self.definitions.get(&register).into_iter().flatten();
                pending.extend(
                    sources.filter(|&&source| body.contains(&source) && slice.insert(source)),
                );
            }
        }
        slice
    }

    /// Whether a counter starts at one constant and is to equal another, which its step must miss.
    fn steps_over(&self, branch: usize, step: i64, body: &BTreeSet<usize>) -> bool {
        let slice = self.slice(branch, body);
        let used = slice.iter().flat_map(|&node| self.graph.lines[node].uses());
        let sources = used.filter_map(|register| self.definitions.get(&register)).flatten();
        let start = |&node: &usize| match self.graph.lines[node].step {
            Step::Do(Op::Compute {
                op: ScalarOp::Mov,
                operands: [Operand::Constant(start), ..],
                ..
            }) => Some(start),
            _ => None,
        };
        let starts: Vec<i64> =
            sources.filter(|node| !body.contains(node)).filter_map(start).collect();
        slice.iter().any(|&node| match self.graph.lines[node].step {
            Step::Do(Op::Compute {
                op: ScalarOp::Setp(Comparison::Eq | Comparison::Ne),
                operands: [_, Operand::Constant(end), _],
                ..
            }) => starts.iter().any(|start| (end ^ start).trailing_zeros() < step.trailing_zeros()),
            _ => false,
        })
    }

    /// Whether a branch tests the clock, or a counter that each round steps.
    fn advances(&self, branch: usize, body: &BTreeSet<usize>) -> bool {
        self.slice(branch, body).into_iter().any(|node| match self.graph.lines[node].step {
            Step::Unknown { source, .. } => source == Source::Clock,
            Step::Do(Op::Compute {
                op: ScalarOp::Add | ScalarOp::Sub,
                operands: [_, Operand::Constant(step), _],
                ..
            }) => {
                step != 0
                    && self.slice(node, body).contains(&node)
                    && !self.steps_over(branch, step, body)
            }
            _ => false,
        })
    }
}
