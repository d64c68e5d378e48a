//! What each memory event depends on and comes after. PTX and SASS go through this one analysis.
//!
//! A *source* is a load or an address key, and a fact is a pair of sets: what holds on some path
//! (`may`) and what holds on all (`must`). Paths join by union and by intersection. The state has
//! one fact for each register (the sources of its value), one for control (the sources of the
//! branches taken) and one for history (the events passed).
//!
//! An instruction gives the registers that it writes the sources of those that it reads, and its
//! own. Under a guard they may keep what they had. A branch adds its sources to control.

use std::collections::BTreeMap;

pub type Slot = u16;
/// A set of sources, or of events.
pub type Set = u128;

#[derive(Clone, Debug, Default)]
pub struct Node {
    pub guard: Option<Slot>,
    pub reads: Vec<Slot>,
    pub writes: Vec<Slot>,
    /// The sources that begin here.
    pub gives: Set,
    /// What an access reads. These do not reach its result.
    pub address: Vec<Slot>,
    pub data: Vec<Slot>,
    /// The event that it is, as a set of one.
    pub event: Set,
    /// Whether `next` depends on what it reads.
    pub decides: bool,
    pub next: Vec<usize>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fact {
    pub may: Set,
    pub must: Set,
}

/// What holds as a node starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Before {
    pub address: Fact,
    pub data: Fact,
    /// With the node's own guard.
    pub control: Fact,
    pub passed: Fact,
    /// The events without a guard that lie on every path here.
    pub executed: Set,
}

#[derive(Clone, Default, PartialEq, Eq)]
struct State {
    /// Only those with a source.
    registers: BTreeMap<Slot, Fact>,
    control: Fact,
    passed: Fact,
    executed: Set,
}

impl Fact {
    fn certain(set: Set) -> Fact {
        Fact { may: set, must: set }
    }

    fn with(self, other: Fact) -> Fact {
        Fact { may: self.may | other.may, must: self.must | other.must }
    }

    fn or_else(self, other: Fact) -> Fact {
        Fact { may: self.may | other.may, must: self.must & other.must }
    }
}

impl State {
    fn read(&self, slots: &[Slot]) -> Fact {
        let facts = slots.iter().filter_map(|slot| self.registers.get(slot));
        facts.fold(Fact::default(), |all, &fact| all.with(fact))
    }

    fn join(&self, other: &State) -> State {
        let slots = self.registers.keys().chain(other.registers.keys());
        let either = |&slot: &Slot| (slot, self.read(&[slot]).or_else(other.read(&[slot])));
        State {
            registers: slots.map(either).collect(),
            control: self.control.or_else(other.control),
            passed: self.passed.or_else(other.passed),
            executed: self.executed & other.executed,
        }
    }

    fn step(&mut self, node: &Node, through_guards: bool) {
        let guard = self.read(node.guard.as_slice());
        let operands = self.read(&node.reads);
        if node.decides {
            self.control = self.control.with(guard).with(operands);
        }
        let value = operands.with(Fact::certain(node.gives));
        for &slot in &node.writes {
            let fact = match node.guard {
                None => value,
                Some(_) if through_guards => value.or_else(self.read(&[slot])).with(guard),
                Some(_) => value.or_else(self.read(&[slot])),
            };
            match fact.may {
                0 => self.registers.remove(&slot),
                _ => self.registers.insert(slot, fact),
            };
        }
        self.passed = self.passed.with(Fact::certain(node.event));
        if node.guard.is_none() {
            self.executed |= node.event;
        }
    }

    fn before(&self, node: &Node) -> Before {
        Before {
            address: self.read(&node.address),
            data: self.read(&node.data),
            control: self.control.with(self.read(node.guard.as_slice())),
            passed: self.passed,
            executed: self.executed,
        }
    }
}

/// Starts at node 0, and gives `None` for a node that is never reached. With `through_guards`, a
/// register that is written under a guard depends on that guard.
pub fn analyse(nodes: &[Node], through_guards: bool) -> Vec<Option<Before>> {
    let mut states: Vec<Option<State>> = vec![None; nodes.len()];
    let mut pending = BTreeMap::from([(0, State::default())]);
    while let Some((index, arriving)) = pending.pop_first() {
        let Some(known) = states.get_mut(index) else { continue };
        let mut state =
            known.as_ref().map_or_else(|| arriving.clone(), |known| known.join(&arriving));
        if known.as_ref() == Some(&state) {
            continue;
        }
        *known = Some(state.clone());
        state.step(&nodes[index], through_guards);
        for &next in &nodes[index].next {
            let joined =
                pending.get(&next).map_or_else(|| state.clone(), |other| other.join(&state));
            pending.insert(next, joined);
        }
    }
    states.iter().zip(nodes).map(|(state, node)| Some(state.as_ref()?.before(node))).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::Random;

    const SLOTS: Slot = 3;

    /// Follows every path, with every guard both true and false, and keeps the exact states apart.
    fn by_paths(nodes: &[Node]) -> Vec<Option<[Fact; 3]>> {
        let mut found: Vec<Option<[Fact; 3]>> = vec![None; nodes.len()];
        let mut seen = HashSet::new();
        let mut open = vec![(0, [0 as Set; SLOTS as usize], 0 as Set, 0 as Set)];
        while let Some(point @ (index, registers, control, passed)) = open.pop() {
            let Some(node) = nodes.get(index).filter(|_| seen.insert(point)) else { continue };
            let read = |slots: &[Slot]| slots.iter().fold(0, |all, &s| all | registers[s as usize]);
            let guard = read(node.guard.as_slice());
            let here = [read(&node.address), control | guard, passed].map(Fact::certain);
            let known = found[index].unwrap_or(here);
            found[index] = Some(std::array::from_fn(|kind| known[kind].or_else(here[kind])));
            let control = control | if node.decides { guard | read(&node.reads) } else { 0 };
            for runs in [true, node.guard.is_none()] {
                let mut after = registers;
                for &slot in &node.writes {
                    let value = if runs { read(&node.reads) | node.gives } else { read(&[slot]) };
                    after[slot as usize] = value | guard;
                }
                open.extend(node.next.iter().map(|&to| (to, after, control, passed | node.event)));
            }
        }
        found
    }

    #[test]
    fn may_is_exact_and_must_never_claims_too_much() {
        let mut random = Random::seed_from_u64(1);
        let mut certain = 0;
        for _ in 0..2000 {
            let length = random.random_range(1..9);
            let mut node = |index: usize| {
                let mut some = |most: usize| -> Vec<Slot> {
                    (0..random.random_range(0..=most))
                        .map(|_| random.random_range(0..SLOTS))
                        .collect()
                };
                let (guard, reads, writes, address) = (some(1).pop(), some(2), some(1), some(1));
                let decides = random.random_ratio(1, 4);
                let mut next = vec![index + 1];
                next.extend(decides.then(|| random.random_range(0..length)));
                let (gives, event) = (Set::from(random.random::<bool>()) << index, 1 << index);
                Node { guard, reads, writes, gives, address, data: vec![], event, decides, next }
            };
            let nodes: Vec<Node> = (0..length).map(&mut node).collect();
            for (fast, exact) in analyse(&nodes, true).into_iter().zip(by_paths(&nodes)) {
                let (fast, exact) = (fast.unwrap(), exact.unwrap());
                assert_eq!(fast.passed, exact[2]);
                for (fast, exact) in [fast.address, fast.control].into_iter().zip(exact) {
                    assert_eq!((fast.may, fast.must & !exact.must), (exact.may, 0), "{nodes:?}");
                    certain += fast.must.count_ones();
                }
            }
        }
        assert!(certain > 100, "{certain}");
    }
}
