//! Which records are of the same test: by hash where both have one, and otherwise by name.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};

use sha2::{Digest, Sha256};

use crate::shape::cuda_litmus_name;

/// Starts a hash that herdtools computed. Those compare only with each other.
const HERD_HASH_PREFIX: &str = "herd:";

/// How firmly a hash, or the lack of one, identifies a test.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    Name,
    HerdHash,
    Hash,
}

impl Rank {
    pub fn of(hash: Option<&str>) -> Rank {
        match hash {
            None => Rank::Name,
            Some(hash) if hash.starts_with(HERD_HASH_PREFIX) => Rank::HerdHash,
            Some(_) => Rank::Hash,
        }
    }
}

/// herdtools' hash covers neither the condition nor the scopes, so alone it would join tests
/// that differ. A digest of the name and the condition is added to it.
pub fn herd_hash(hash: &str, name: &str, condition: &str) -> String {
    let condition = condition.replace(|c: char| c.is_whitespace() || "[]".contains(c), "");
    let digest = Sha256::digest(format!("{hash} {name} {condition}"));
    let digits: String = digest[..8].iter().map(|byte| format!("{byte:02x}")).collect();
    format!("{HERD_HASH_PREFIX}{hash}:{digits}")
}

/// The name to match by. cuda-litmus's tables spell its names as identifiers, unlike its logs,
/// and list the blocks in another order.
pub fn matching_name(name: &str) -> Cow<'_, str> {
    let Some((family, mut blocks)) = cuda_litmus_name(name) else { return name.into() };
    let rest = &name[family.len() + "-TB_".len() + blocks.join("_").len()..];
    let family = match family {
        "two_2w" => "2_2w",
        "three_2w" => "3_2w",
        other => other,
    };
    blocks.sort_unstable();
    format!("{family}_TB_{}{rest}", blocks.join("_")).replace(['-', '+', '.'], "_").into()
}

/// For each test, given by its rank and names, the index of the test that it counts as.
/// A name joins it to a test of higher rank only if the name leaves no doubt.
pub fn resolve<'a, Names: Iterator<Item = &'a str>>(
    count: usize,
    rank: impl Fn(usize) -> Rank,
    names: impl Fn(usize) -> Names,
) -> Vec<usize> {
    let mut bearers: HashMap<Cow<str>, Vec<usize>> = HashMap::new();
    for test in 0..count {
        names(test).for_each(|name| bearers.entry(matching_name(name)).or_default().push(test));
    }
    let sole_superior = |test: usize| {
        let mut superiors = BTreeSet::new();
        for &other in names(test).flat_map(|name| &bearers[&matching_name(name)]) {
            if other != test && rank(other) == rank(test) {
                return None;
            }
            if rank(other) > rank(test) {
                superiors.insert((rank(other), other));
            }
        }
        let (top, superior) = superiors.pop_last()?;
        superiors.last().is_none_or(|(next, _)| *next < top).then_some(superior)
    };
    let mut targets: Vec<usize> =
        (0..count).map(|test| sole_superior(test).unwrap_or(test)).collect();
    for test in 0..count {
        targets[test] = targets[targets[test]];
    }
    targets
}
