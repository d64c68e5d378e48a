//! A cheapest set of edits that passes, given that adding an edit never makes a set fail.
//!
//! A set that fails is grown until any further edit would make it pass. Every answer must then have
//! one of the edits outside it, and the next set to try is the cheapest that meets all such needs.

use std::collections::BTreeSet;

pub type Set = BTreeSet<usize>;

pub struct Search {
    costs: Vec<u32>,
    needs: Vec<Set>,
}

impl Search {
    pub fn new(costs: Vec<u32>) -> Search {
        Search { costs, needs: Vec::new() }
    }

    /// `passes` gives `None` to give up.
    pub fn cheapest(&mut self, mut passes: impl FnMut(&Set) -> Option<bool>) -> Option<Set> {
        loop {
            let mut best = None;
            self.meet_needs(&mut Set::new(), 0, &mut best);
            let (_, mut set) = best?;
            if passes(&set)? {
                return Some(set);
            }
            for edit in 0..self.costs.len() {
                if set.insert(edit) && passes(&set)? {
                    set.remove(&edit);
                }
            }
            self.reject(&set);
        }
    }

    /// Rules out a set and its subsets.
    pub fn reject(&mut self, set: &Set) {
        self.needs.push((0..self.costs.len()).filter(|edit| !set.contains(edit)).collect());
    }

    fn meet_needs(&self, set: &mut Set, cost: u32, best: &mut Option<(u32, Set)>) {
        if best.as_ref().is_some_and(|(least, _)| *least <= cost) {
            return;
        }
        let unmet = self.needs.iter().filter(|need| need.is_disjoint(set));
        let Some(need) = unmet.min_by_key(|need| need.len()) else {
            return *best = Some((cost, set.clone()));
        };
        for &edit in need {
            set.insert(edit);
            self.meet_needs(set, cost + self.costs[edit], best);
            set.remove(&edit);
        }
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;
    use proptest::collection::{btree_set, vec};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]
        #[test]
        fn it_is_as_cheap_as_trying_every_set(
            costs in vec(1..9_u32, 8),
            enough in vec(btree_set(0..8_usize, 0..5), 0..5),
        ) {
            let passes = |set: &Set| enough.iter().any(|known| known.is_subset(set));
            let cost = |set: &Set| set.iter().map(|&edit| costs[edit]).sum::<u32>();
            let least = (0..8).powerset().map(Set::from_iter).filter(passes).map(|set| cost(&set)).min();
            let found = Search::new(costs.clone()).cheapest(|set| Some(passes(set)));
            prop_assert!(found.as_ref().is_none_or(passes));
            prop_assert_eq!(found.as_ref().map(cost), least);
        }
    }
}
