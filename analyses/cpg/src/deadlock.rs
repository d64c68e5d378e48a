//! Finds a node at which threads wait for ever.
//!
//! The paper's deadlock is a zero line. Threads that block each other while another runs on show
//! as a node from which no path lets them move.

use warplab_program::flat::{Action, Kind};

use crate::graph::{Fate, Graph, Semantics};
use crate::kronecker::Label;

pub struct Stuck {
    pub node: usize,
    /// What each thread that never moves again is trying to do.
    pub attempts: Vec<Label>,
}

pub fn find<S: Semantics>(graph: &mut Graph<S>) -> Option<Stuck> {
    let (network, words) = (graph.network, graph.mask_words());
    let exit = network.runners.len();
    for node in 0..graph.len() {
        if network.has_ended(graph.index(node)) {
            graph.progress[node * words + exit / 64] |= 1 << (exit % 64);
        }
    }
    let zero_lines = (0..graph.len()).filter(|&node| graph.fates[node] == Fate::Still);
    if let Some(stuck) = { zero_lines }.find_map(|node| stuck_at(graph, node)) {
        return Some(stuck);
    }
    // Backwards to a fixed point: who can still move, and whether anything but an abort can come.
    let mut lasting = Vec::from_iter(graph.fates.iter().map(|&fate| fate != Fate::Doomed));
    let mut progress = std::mem::take(&mut graph.progress);
    let mut changed = true;
    while std::mem::take(&mut changed) {
        for node in (0..graph.len()).rev() {
            for word in 0..words {
                let old = progress[node * words + word];
                let new = graph
                    .successors(node)
                    .fold(old, |bits, next| bits | progress[next * words + word]);
                (progress[node * words + word], changed) = (new, changed || new != old);
            }
            if lasting[node]
                && graph.fates[node] == Fate::Open
                && !graph.successors(node).any(|next| lasting[next])
            {
                (lasting[node], changed) = (false, true);
            }
        }
    }
    graph.progress = progress;
    (0..graph.len()).filter(|&node| lasting[node]).find_map(|node| stuck_at(graph, node))
}

fn stuck_at<S: Semantics>(graph: &Graph<S>, node: usize) -> Option<Stuck> {
    let (network, index) = (graph.network, graph.index(node));
    let bit =
        |bit: usize| graph.progress[node * graph.mask_words() + bit / 64] >> (bit % 64) & 1 == 1;
    let resting = (0..network.runners.len()).filter(|&runner| !bit(runner));
    let attempts =
        Vec::from_iter(resting.filter_map(|runner| network.attempts(runner, index).next()));
    let exits = bit(network.runners.len());
    // A thread may wait for work until the process exits, or join one that runs for ever.
    let is_fault = |&label: &Label| match network.step(label).action {
        Action::Acquire { lock, .. }
            if network.system.locks[lock].owned
                || network.system.locks[lock].kind != Kind::Semaphore =>
        {
            true
        }
        Action::Join { .. } => !exits && graph.fates[node] == Fate::Still,
        _ => !exits,
    };
    attempts.iter().any(is_fault).then_some(Stuck { node, attempts })
}
