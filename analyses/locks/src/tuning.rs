//! Changes to the orderings of compiled code, which need no new compilation to be tried.

use std::collections::BTreeMap;

use warplab_models::program::Op;
use warplab_ptx::{Ordering, Scope};

use crate::lower::{Line, Step, Strength};
use crate::{Build, Place};

/// Those of one instruction apply in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    Set(Strength),
    Acquire,
    Release,
    Widen(Scope),
}

/// Each change with the origin that it applies to.
pub type Tuning = Vec<(usize, Change)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    Load,
    Store,
    Atomic,
    Fence,
    Marker,
}

/// The instructions of one kind and strength on one line.
#[derive(Clone, Debug)]
pub struct Group {
    pub place: Place,
    pub class: Class,
    pub strength: Strength,
    pub origins: Vec<usize>,
    /// Those of their addresses that are constant.
    pub addresses: Vec<i64>,
    pub bits: u32,
}

pub fn ordering(acquires: bool, releases: bool) -> Ordering {
    match (acquires, releases) {
        (false, false) => Ordering::Relaxed,
        (true, false) => Ordering::Acquire,
        (false, true) => Ordering::Release,
        (true, true) => Ordering::AcqRel,
    }
}

impl Class {
    pub fn of(step: &Step) -> Option<Class> {
        match step {
            Step::Do(Op::Load { .. }) => Some(Class::Load),
            Step::Do(Op::Store { .. }) => Some(Class::Store),
            Step::Do(Op::Atomic { .. }) => Some(Class::Atomic),
            Step::Do(Op::Fence(_)) => Some(Class::Fence),
            Step::Marker => Some(Class::Marker),
            _ => None,
        }
    }

    pub fn noun(self) -> &'static str {
        match self {
            Class::Load => "load",
            Class::Store => "store",
            Class::Atomic => "atomic",
            Class::Fence | Class::Marker => "fence",
        }
    }
}

impl Group {
    pub fn tuning(&self, change: Change) -> Tuning {
        self.origins.iter().map(|&origin| (origin, change)).collect()
    }
}

pub fn tuned(code: &[Line], tuning: &Tuning) -> Vec<Line> {
    let (mut code, mut tuning) = (code.to_vec(), tuning.clone());
    tuning.sort_unstable();
    for line in &mut code {
        let first = tuning.partition_point(|&(origin, _)| origin < line.origin);
        for &(_, change) in tuning[first..].iter().take_while(|(origin, _)| *origin == line.origin)
        {
            line.step.set_strength(match (change, line.step.strength()) {
                (Change::Set(strength), _) => strength,
                (Change::Widen(wider), Some((old, scope))) => Some((old, scope.max(wider))),
                (_, old @ (None | Some((Ordering::Sc, _)))) => old,
                (Change::Acquire, Some((old, scope))) => {
                    Some((ordering(true, old.releases()), scope))
                }
                (Change::Release, Some((old, scope))) => {
                    Some((ordering(old.acquires(), true), scope))
                }
            });
        }
    }
    code
}

impl Build<'_> {
    /// All that can be tuned, apart from the client's own accesses and the source's markers.
    pub(crate) fn groups(&self) -> Vec<Group> {
        let mut groups = BTreeMap::new();
        for line in self.lines().filter(|line| self.origins[line.origin].marker.is_none()) {
            let (Some(class), strength) = (Class::of(&line.step), line.step.strength()) else {
                continue;
            };
            let (place, address) = (&self.origins[line.origin].place, line.step.address());
            if address.is_some() && address == self.data {
                continue;
            }
            let group = groups.entry((place, class, strength)).or_insert_with(|| {
                let (origins, addresses) = Default::default();
                let bits = line.step.access().map_or(0, |access| access.ty.bits());
                Group { place: place.clone(), class, strength, origins, addresses, bits }
            });
            group.origins.push(line.origin);
            group.addresses.extend(address);
        }
        groups.into_values().collect()
    }
}
