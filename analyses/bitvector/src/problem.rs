//! Gen/kill problems.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Forward,
    /// From a point over all that can follow, whether or not the program ends.
    Backward,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Meet {
    /// A fact holds if it does on some path.
    May,
    Must,
}

/// What a step does: first it kills, and then it generates.
#[derive(Clone, Debug, Default)]
pub struct Effect {
    /// Groups, in order.
    pub kills: Vec<usize>,
    /// Facts.
    pub generates: Vec<usize>,
}

#[derive(Clone, Debug)]
pub struct Problem {
    pub direction: Direction,
    pub meet: Meet,
    /// Consecutive ranges of facts, from 0, that are always killed together. A group may be one fact.
    pub groups: Vec<Range<usize>>,
    /// What holds when the program starts, in a forward problem.
    pub initial: Vec<usize>,
    /// By thread and step. Only a step that does not synchronise may have one.
    pub effects: Vec<Vec<Effect>>,
}

impl Effect {
    pub(crate) fn is_empty(&self) -> bool {
        self.kills.is_empty() && self.generates.is_empty()
    }
}

impl Problem {
    pub(crate) fn facts(&self) -> usize {
        self.groups.last().map_or(0, |group| group.end)
    }

    pub(crate) fn group_of(&self, fact: usize) -> usize {
        self.groups.partition_point(|group| group.end <= fact)
    }

    /// The may problem whose facts say that those of this must problem can fail.
    pub(crate) fn dual(&self) -> Problem {
        let dual = |effect: &Effect| {
            let killed = effect.kills.iter().flat_map(|&group| self.groups[group].clone());
            let mut kills = effect.generates.clone();
            kills.sort_unstable();
            Effect { generates: killed.filter(|fact| !kills.contains(fact)).collect(), kills }
        };
        Problem {
            direction: self.direction,
            meet: Meet::May,
            groups: (0..self.facts()).map(|fact| fact..fact + 1).collect(),
            initial: (0..self.facts()).filter(|fact| !self.initial.contains(fact)).collect(),
            effects: self
                .effects
                .iter()
                .map(|effects| effects.iter().map(dual).collect())
                .collect(),
        }
    }

    pub(crate) fn apply(&self, effect: &Effect, facts: &mut fixedbitset::FixedBitSet) {
        effect.kills.iter().for_each(|&group| facts.remove_range(self.groups[group].clone()));
        facts.extend(effect.generates.iter().copied());
    }
}
