//! Questions about a function's graph.

use petgraph::algo::kosaraju_scc;
use petgraph::graph::DiGraph;

use crate::{Edge, Function, Node, Op};

/// Numbers the strongly connected components of a graph of `nodes` nodes, so that no edge leads
/// to a greater number. An edge is on a cycle if its ends have the same number.
pub fn components(nodes: usize, edges: impl IntoIterator<Item = (usize, usize)>) -> Vec<usize> {
    let mut graph = DiGraph::<(), ()>::with_capacity(nodes, nodes);
    let ids: Vec<_> = (0..nodes).map(|_| graph.add_node(())).collect();
    graph.extend_with_edges(edges.into_iter().map(|(from, to)| (ids[from], ids[to])));
    let mut numbers = vec![0; nodes];
    for (number, members) in kosaraju_scc(&graph).into_iter().enumerate() {
        members.into_iter().for_each(|member| numbers[member.index()] = number);
    }
    numbers
}

impl Function {
    /// For each edge, the component of the graph of `kept` edges whose cycle it is on, if any.
    pub fn cycles(&self, kept: impl Fn(usize, &Edge) -> bool) -> Vec<Option<usize>> {
        if self.edges.iter().all(|edge| edge.from < edge.to) {
            return vec![None; self.edges.len()];
        }
        let ends = |(index, edge): (usize, &Edge)| {
            kept(index, edge).then_some((edge.from.index(), edge.to.index()))
        };
        let number = components(self.node_count(), self.edges.iter().enumerate().filter_map(ends));
        let on_cycle = |(from, to)| (number[from] == number[to]).then_some(number[from]);
        self.edges.iter().enumerate().map(|edge| ends(edge).and_then(on_cycle)).collect()
    }

    /// For each edge, whether one call can take it more than once, by a loop or a long jump.
    pub fn repeated(&self) -> Vec<bool> {
        let pushed = |buffer| self.edges.iter().any(|edge| edge.op == Op::PushCleanup(buffer));
        let landings = self.edges.iter().filter_map(|edge| match edge.op {
            Op::Land(buffer) if !pushed(buffer) => Some(edge.to),
            _ => None,
        });
        let after_landing = self.reachable(landings, |_, _| true);
        let cycles = self.cycles(|_, _| true).into_iter().zip(&self.edges);
        cycles.map(|(cycle, edge)| cycle.is_some() || after_landing[edge.from.index()]).collect()
    }

    /// For each node, whether a path of `kept` edges leads to it from one of `starts`.
    pub fn reachable(
        &self,
        starts: impl IntoIterator<Item = Node>,
        kept: impl Fn(usize, &Edge) -> bool,
    ) -> Vec<bool> {
        let mut seen = vec![false; self.node_count()];
        let mut pending: Vec<Node> = starts.into_iter().collect();
        while let Some(node) = pending.pop() {
            if !std::mem::replace(&mut seen[node.index()], true) {
                let edges = self.outgoing(node).filter(|&index| kept(index, &self.edges[index]));
                pending.extend(edges.map(|index| self.edges[index].to));
            }
        }
        seen
    }

    /// For each node, the indices of the edges that enter it.
    pub fn incoming(&self) -> Vec<Vec<usize>> {
        let mut incoming = vec![Vec::new(); self.node_count()];
        for (index, edge) in self.edges.iter().enumerate() {
            incoming[edge.to.index()].push(index);
        }
        incoming
    }

    /// For each node, where this call goes on if its thread exits there or in a callee: at the
    /// innermost cleanup handler, which ends with an exit of its own.
    pub fn cleanup_handlers(&self) -> Vec<Option<Node>> {
        let mut handlers = vec![None; self.node_count()];
        let mut seen = vec![false; self.node_count()];
        let mut pending = vec![(Function::ENTRY, Vec::new())];
        while let Some((node, stack)) = pending.pop() {
            if std::mem::replace(&mut seen[node.index()], true) {
                continue;
            }
            handlers[node.index()] = stack.last().copied().flatten();
            for edge in &self.edges[self.outgoing(node)] {
                let mut stack = stack.clone();
                match edge.op {
                    Op::PushCleanup(buffer) => {
                        let landing = self.edges.iter().find(|edge| edge.op == Op::Land(buffer));
                        stack.push(landing.map(|edge| edge.to));
                    }
                    Op::PopCleanup => drop(stack.pop()),
                    _ => {}
                }
                pending.push((edge.to, stack));
            }
        }
        handlers
    }

    /// The edges that last satisfied `wanted` on the paths to `node`. `None` if some path from
    /// the entry has none.
    pub(crate) fn latest(
        &self,
        incoming: &[Vec<usize>],
        node: Node,
        wanted: impl Fn(&Edge) -> bool,
    ) -> Option<Vec<usize>> {
        let mut seen = rustc_hash::FxHashSet::default();
        let (mut pending, mut found) = (vec![node], Vec::new());
        while let Some(node) = pending.pop() {
            if node == Function::ENTRY {
                return None;
            }
            for &index in &incoming[node.index()] {
                let edge = &self.edges[index];
                if wanted(edge) {
                    found.push(index);
                } else if matches!(edge.op, Op::Land(_)) {
                    return None;
                } else if seen.insert(edge.from) {
                    pending.push(edge.from);
                }
            }
        }
        Some(found)
    }

    /// Drops skips and unreachable edges, and restores the order of nodes and edges.
    pub(crate) fn normalise(&mut self) {
        let ends = self.edges.iter().flat_map(|edge| [edge.from, edge.to]);
        let nodes = ends.fold(self.exit, Node::max).index() + 1;
        self.index_edges(nodes);
        let forward = self.skip_targets();
        let mut postorder = Vec::new();
        let mut seen = vec![false; nodes];
        // The entry keeps its edge if a loop leads back to the node after it.
        let entry = forward[0];
        let entered = self.edges.iter().any(|edge| {
            forward[edge.to.index()] == entry && forward[edge.from.index()] == edge.from
        });
        let entry = if entered { Function::ENTRY } else { entry };
        let mut stack = vec![(entry, self.outgoing(entry))];
        seen[entry.index()] = true;
        while let Some((node, edges)) = stack.last_mut() {
            if let Some(index) = edges.next_back() {
                let next = forward[self.edges[index].to.index()];
                if !std::mem::replace(&mut seen[next.index()], true) {
                    stack.push((next, self.outgoing(next)));
                }
            } else {
                postorder.push(*node);
                stack.pop();
            }
        }
        let mut number = vec![Node::new(postorder.len()); nodes];
        for (index, node) in postorder.iter().rev().enumerate() {
            number[node.index()] = Node::new(index);
        }
        self.edges.retain(|edge| seen[edge.from.index()]);
        for edge in &mut self.edges {
            edge.from = number[edge.from.index()];
            edge.to = number[forward[edge.to.index()].index()];
        }
        let nodes = postorder.len() + usize::from(!seen[self.exit.index()]);
        self.exit = number[self.exit.index()];
        self.index_edges(nodes);
    }

    /// For each node, the node that its chain of lone skips ends at.
    fn skip_targets(&self) -> Vec<Node> {
        let mut target: Vec<Option<Node>> = vec![None; self.node_count()];
        let mut on_chain = vec![false; self.node_count()];
        for start in 0..self.node_count() {
            let (mut chain, mut node) = (Vec::new(), Node::new(start));
            while target[node.index()].is_none() && !on_chain[node.index()] {
                on_chain[node.index()] = true;
                chain.push(node);
                match &self.edges[self.outgoing(node)] {
                    [Edge { op: Op::Skip, to, .. }] => node = *to,
                    _ => break,
                }
            }
            let end = target[node.index()].unwrap_or(node);
            chain.into_iter().for_each(|link| target[link.index()] = Some(end));
        }
        target.into_iter().flatten().collect()
    }

    fn index_edges(&mut self, nodes: usize) {
        if !self.edges.is_sorted_by_key(|edge| edge.from) {
            self.edges.sort_by_cached_key(|edge| edge.from);
        }
        self.first_edge = vec![0; nodes + 1];
        self.edges.iter().for_each(|edge| self.first_edge[edge.from.index() + 1] += 1);
        (0..nodes).for_each(|node| self.first_edge[node + 1] += self.first_edge[node]);
    }
}
