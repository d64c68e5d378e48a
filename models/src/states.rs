//! Final states: reading them from executions, and keeping each once.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;
use warplab_litmus::{Proposition, Test};

use crate::execution::Execution;
use crate::lower::{Lowered, Source};

/// Reads the final states of executions, reusing its buffers.
pub(crate) struct StateReader<'a> {
    pub lowered: &'a Lowered,
    filter: Option<&'a Proposition>,
    state: Vec<i64>,
    /// Each further value of a location with several last writes, and its place in the state.
    alternatives: Vec<(usize, i64)>,
    values: Vec<i64>,
}

impl<'a> StateReader<'a> {
    pub fn new(lowered: &'a Lowered, test: &'a Test) -> StateReader<'a> {
        let (state, filter) = (vec![0; lowered.sources.len()], test.filter.as_ref());
        StateReader { lowered, filter, state, alternatives: Vec::new(), values: Vec::new() }
    }

    /// Visits each state of a finished execution that passes the filter, in the lowered layout.
    pub fn for_each(&mut self, execution: &mut Execution, visit: &mut impl FnMut(&[i64])) {
        self.alternatives.clear();
        for (index, (source, ty)) in
            self.lowered.sources.iter().zip(self.lowered.layout.types()).enumerate()
        {
            self.state[index] = ty.wrap(match *source {
                Source::Register { thread, register } => {
                    execution.register(thread, register).unwrap_or(0)
                }
                Source::Memory(place) => {
                    self.values.clear();
                    execution.collect_final_values(place, &mut self.values);
                    self.values.iter_mut().for_each(|value| *value = ty.wrap(*value));
                    self.values.sort_unstable();
                    self.values.dedup();
                    self.alternatives.extend(self.values[1..].iter().map(|&value| (index, value)));
                    self.values[0]
                }
            });
        }
        self.vary(0, visit);
    }

    fn vary(&mut self, from: usize, visit: &mut impl FnMut(&[i64])) {
        if self.filter.is_none_or(|filter| self.lowered.layout.satisfies(&self.state, filter)) {
            visit(&self.state);
        }
        for position in from..self.alternatives.len() {
            let (index, value) = self.alternatives[position];
            let first = std::mem::replace(&mut self.state[index], value);
            self.vary(self.alternatives.partition_point(|&(other, _)| other <= index), visit);
            self.state[index] = first;
        }
    }
}

/// States of one length, end to end in the order in which they were found.
pub(crate) struct StateSet {
    width: usize,
    values: Vec<i64>,
    indices: HashTable<usize>,
}

impl StateSet {
    pub fn new(width: usize) -> StateSet {
        const USUAL_STATES: usize = 14;
        let values = Vec::with_capacity(width * USUAL_STATES);
        StateSet { width, values, indices: HashTable::with_capacity(USUAL_STATES) }
    }

    /// Returns its index.
    pub fn insert(&mut self, state: &[i64]) -> usize {
        let (next, hash) = (self.indices.len(), |state: &[i64]| FxBuildHasher.hash_one(state));
        let at = |&index: &usize| &self.values[index * self.width..][..self.width];
        let entry =
            self.indices.entry(hash(state), |index| at(index) == state, |index| hash(at(index)));
        let index = *entry.or_insert(next).get();
        if index == next {
            self.values.extend(state);
        }
        index
    }

    pub fn sorted(&self) -> Vec<Vec<i64>> {
        let at = |index: usize| &self.values[index * self.width..][..self.width];
        let mut states: Vec<&[i64]> = (0..self.indices.len()).map(at).collect();
        states.sort_unstable();
        states.into_iter().map(<[i64]>::to_vec).collect()
    }
}
