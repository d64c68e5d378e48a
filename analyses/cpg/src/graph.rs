//! Builds the reachable nodes breadth first, so that the path to each is a shortest one.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::ops::Range;

use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;
use warplab_program::flat::{Action, Extent};
use warplab_program::{Location, Op};

use crate::kronecker::Label;
use crate::network::Network;
use crate::split::Role;

/// For each node that is allowed, so many edges, and words of nodes.
const EDGES_PER_NODE: usize = 12;
const WORDS_PER_NODE: usize = 16;

pub struct Access {
    pub label: Label,
    pub extent: Extent,
    /// Which of the region's objects, if that is known.
    pub instance: Option<usize>,
    pub written: bool,
}

/// The entries of a row.
#[derive(Default)]
pub struct Row {
    /// Each label, and whether it is a wake-up that nobody caused.
    pub labels: Vec<(Label, bool)>,
    pub columns: Vec<u64>,
    pub accesses: Vec<Access>,
    /// A thread is where no execution can be.
    pub impossible: bool,
    /// Some entries are missing.
    pub partial: bool,
}

impl Row {
    fn clear(&mut self) {
        self.labels.clear();
        self.columns.clear();
        self.accesses.clear();
        (self.impossible, self.partial) = (false, false);
    }
}

/// A matrix whose index starts with that of the network.
pub trait Semantics {
    /// Its first rows, one after another, and the words of each.
    fn entries(&mut self) -> (Vec<u64>, usize);
    fn row(&mut self, runners: Range<usize>, index: &mut [u64], row: &mut Row);
}

/// The concurrent program graph itself, in which a branch can go either way.
pub struct Control<'n>(pub &'n Network<'n>);

impl Semantics for Control<'_> {
    fn entries(&mut self) -> (Vec<u64>, usize) {
        (self.0.entry.clone(), self.0.entry.len())
    }

    fn row(&mut self, runners: Range<usize>, index: &mut [u64], row: &mut Row) {
        let network = self.0;
        network.row(runners, index, &mut |label, column| {
            row.labels.push((label, false));
            row.columns.extend_from_slice(column);
            if matches!(network.edge(label).1.role, Role::Shared(_)) {
                for (extent, written) in network.step(label).accesses() {
                    let runner = network.moves[label as usize].runner;
                    let instance = network
                        .system
                        .is_per_block(extent.region)
                        .then(|| network.instance(runner, extent.region));
                    row.accesses.push(Access { label, extent, instance, written });
                }
            }
        });
    }
}

pub struct Race {
    pub node: usize,
    pub extent: Extent,
    /// Each label, and whether it writes.
    pub accesses: [(Label, bool); 2],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Open,
    /// Nothing can move.
    Still,
    /// The process is about to abort, or cannot really be here.
    Doomed,
    /// Not all of its edges were built.
    Unexplored,
}

pub struct Graph<'n, S> {
    pub network: &'n Network<'n>,
    pub semantics: S,
    reduce: bool,
    words: usize,
    indices: Vec<u64>,
    table: HashTable<u32>,
    parents: Vec<u32>,
    pub edges: usize,
    pub fates: Vec<Fate>,
    /// The successors of all nodes, and where those of each node begin.
    targets: Vec<u32>,
    first_target: Vec<u32>,
    /// For each node, a bit for each runner that makes progress there, and one for an exit.
    pub progress: Vec<u64>,
    pub races: BTreeMap<[Location; 2], Race>,
    /// By assertion: the node and label at which it first fails.
    pub failures: BTreeMap<usize, (usize, Label)>,
}

impl<'n, S: Semantics> Graph<'n, S> {
    pub fn build(
        network: &'n Network<'n>,
        mut semantics: S,
        reduce: bool,
        max_nodes: usize,
    ) -> Graph<'n, S> {
        let (entries, words) = semantics.entries();
        let mut graph = Graph {
            network,
            semantics,
            reduce,
            words,
            indices: Vec::new(),
            table: HashTable::new(),
            parents: Vec::new(),
            edges: 0,
            fates: Vec::new(),
            targets: Vec::new(),
            first_target: vec![0],
            progress: Vec::new(),
            races: BTreeMap::new(),
            failures: BTreeMap::new(),
        };
        entries.chunks(words).for_each(|entry| _ = graph.intern(entry, None));
        let (mut row, mut index) = (Row::default(), Vec::new());
        while graph.fates.len() < graph.len()
            && graph.len() <= max_nodes
            && graph.edges <= max_nodes * EDGES_PER_NODE
            && graph.indices.len() <= max_nodes * WORDS_PER_NODE
        {
            graph.expand(graph.fates.len(), &mut index, &mut row);
            graph.record(&row);
        }
        graph.fates.resize(graph.len(), Fate::Unexplored);
        graph.first_target.resize(graph.len() + 1, graph.targets.len() as u32);
        graph.progress.resize(graph.len() * graph.mask_words(), u64::MAX);
        graph
    }

    pub fn len(&self) -> usize {
        self.parents.len()
    }

    pub fn is_complete(&self) -> bool {
        !self.fates.contains(&Fate::Unexplored)
    }

    pub fn index(&self, node: usize) -> &[u64] {
        &self.indices[node * self.words..][..self.words]
    }

    pub fn mask_words(&self) -> usize {
        self.network.runners.len() / 64 + 1
    }

    pub fn successors(&self, node: usize) -> impl Iterator<Item = usize> {
        self.targets[self.first_target[node] as usize..self.first_target[node + 1] as usize]
            .iter()
            .map(|&it| it as usize)
    }

    fn find(&self, index: &[u64]) -> Option<usize> {
        let same = |&node: &u32| self.index(node as usize).iter().zip(index).all(|(a, b)| a == b);
        self.table.find(FxBuildHasher.hash_one(index), same).map(|&node| node as usize)
    }

    fn intern(&mut self, index: &[u64], parent: Option<usize>) -> usize {
        self.find(index).unwrap_or_else(|| {
            let (node, words) = (self.len(), self.words);
            self.indices.extend_from_slice(index);
            self.parents.push(parent.unwrap_or(node) as u32);
            let rehash = |&node: &u32| {
                FxBuildHasher.hash_one(&self.indices[node as usize * words..][..words])
            };
            self.table.insert_unique(FxBuildHasher.hash_one(index), node as u32, rehash);
            node
        })
    }

    /// The edges of a node. If all of one thread's edges are invisible, they stand for the whole
    /// row, unless they only lead back: a loop must not keep the other threads waiting for ever.
    fn expand(&mut self, node: usize, index: &mut Vec<u64>, row: &mut Row) {
        index.clear();
        index.extend_from_slice(self.index(node));
        let network = self.network;
        for (id, runner) in network.runners.iter().enumerate() {
            if !self.reduce || !runner.eager[runner.digit.get(index)] {
                continue;
            }
            row.clear();
            self.semantics.row(id..id + 1, index, row);
            if row
                .columns
                .chunks(self.words)
                .any(|column| self.find(column).is_none_or(|next| next > node))
            {
                return;
            }
        }
        row.clear();
        self.semantics.row(0..network.runners.len(), index, row);
    }

    fn record(&mut self, row: &Row) {
        let (network, node, mask) = (self.network, self.fates.len(), self.progress.len());
        self.progress.resize(mask + self.mask_words(), 0);
        let mut doomed = row.impossible;
        for (&(label, spurious), column) in row.labels.iter().zip(row.columns.chunks(self.words)) {
            let chosen = &network.moves[label as usize];
            let mut mark = |bit: usize| self.progress[mask + bit / 64] |= 1 << (bit % 64);
            if !spurious && !network.edge(label).1.idle {
                mark(chosen.runner);
            }
            if chosen.last {
                doomed = true;
                match network.step(label).action {
                    Action::Data(Op::Fail(assertion)) => {
                        _ = self.failures.entry(assertion).or_insert((node, label))
                    }
                    _ => mark(network.runners.len()),
                }
                continue;
            }
            let target = self.intern(column, Some(node));
            self.edges += 1;
            self.targets.extend((!spurious).then_some(target as u32));
        }
        if row.partial {
            self.progress[mask..].fill(u64::MAX);
        }
        self.fates.push(match () {
            () if row.partial => Fate::Unexplored,
            () if doomed => Fate::Doomed,
            () if self.first_target[node] as usize == self.targets.len() => Fate::Still,
            () => Fate::Open,
        });
        self.first_target.push(self.targets.len() as u32);
        self.note_races(node, &row.accesses);
    }

    fn note_races(&mut self, node: usize, accesses: &[Access]) {
        let network = self.network;
        for (position, a) in accesses.iter().enumerate() {
            for b in accesses[position + 1..]
                .iter()
                .filter(|b| (a.written || b.written) && a.extent.overlaps(b.extent))
            {
                let (first, second) = (network.step(a.label), network.step(b.label));
                if network.moves[a.label as usize].runner != network.moves[b.label as usize].runner
                    && a.instance.zip(b.instance).is_none_or(|(a, b)| a == b)
                    && !(first.is_atomic() && second.is_atomic())
                    && network.system.is_shared(a.extent.region)
                {
                    let mut lines = [first.location, second.location]
                        .map(|location| Location { column: 0, ..location });
                    lines.sort_unstable();
                    let accesses = [(a.label, a.written), (b.label, b.written)];
                    self.races.entry(lines).or_insert(Race { node, extent: a.extent, accesses });
                }
            }
        }
    }

    /// Each edge of a node, as its label and its target.
    pub fn edges_of(&mut self, node: usize) -> Vec<(Label, usize)> {
        let mut row = Row::default();
        self.expand(node, &mut Vec::new(), &mut row);
        let entries = row.labels.iter().zip(row.columns.chunks(self.words));
        let followed = entries.filter(|((label, _), _)| !self.network.moves[*label as usize].last);
        followed.filter_map(|(&(label, _), column)| Some((label, self.find(column)?))).collect()
    }

    pub fn path(&mut self, mut node: usize) -> Vec<Label> {
        let mut labels = Vec::new();
        while self.parents[node] as usize != node {
            let parent = self.parents[node] as usize;
            labels.extend(
                self.edges_of(parent).into_iter().find(|edge| edge.1 == node).map(|edge| edge.0),
            );
            node = parent;
        }
        labels.reverse();
        labels
    }
}
