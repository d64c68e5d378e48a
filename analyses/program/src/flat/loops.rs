//! What the expansion needs to know of a function's graph.

use super::{Flow, live_registers};
use crate::{Edge, Function, Node, Register};

pub struct Outline {
    pub live: Vec<Vec<Register>>,
    pub incoming: Vec<Vec<usize>>,
    /// For each node, the heads of the loops around it, innermost first.
    pub loops: Vec<Vec<Node>>,
}

impl Outline {
    pub fn new(function: &Function) -> Outline {
        let flow = |edge: &Edge| {
            Flow::new(
                edge.from.index(),
                edge.to.index(),
                edge.op.operands(),
                edge.op.results().collect(),
            )
        };
        let live =
            live_registers(function.node_count(), &Vec::from_iter(function.edges.iter().map(flow)));
        let incoming = function.incoming();
        let mut loops = vec![Vec::new(); function.node_count()];
        for head in (0..function.node_count()).rev().map(Node::new) {
            let sources = |node: Node| {
                incoming[node.index()]
                    .iter()
                    .map(|&edge| function.edges[edge].from)
                    .filter(move |&from| from >= head)
            };
            let mut pending: Vec<Node> = sources(head).collect();
            while let Some(node) = pending.pop() {
                if loops[node.index()].last() != Some(&head) {
                    loops[node.index()].push(head);
                    pending.extend(sources(node));
                }
            }
        }
        Outline { live, incoming, loops }
    }

    pub fn is_inside(&self, node: Node, head: Node) -> bool {
        self.loops[node.index()].contains(&head)
    }
}
