//! The weak memory system: which of a thread's pending operations may take effect next.
//!
//! There is one copy of memory. A thread issues operations in order into a queue, and they leave
//! it in any order that these rules allow:
//!
//! - Accesses to one location keep their order, unless both are weak loads.
//! - Nothing passes an acquire, and a release passes nothing.
//! - Nothing passes a fence, except that a strong load may pass strong stores across one that is
//!   not `.sc`.
//! - An ordering at CTA or cluster scope binds only what that cluster sees. An access may break it
//!   by *claiming* its location and all that it passes: until those are done, the rest of the
//!   cluster can neither touch them nor synchronise at a wider scope. This is two-phase locking,
//!   so from within the cluster the reordered accesses look like one step.

use std::collections::HashMap;

use warplab_ptx::{AtomicOp, Ordering, Scope, Type};

use super::Fault;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Load,
    Store,
    Atomic(AtomicOp),
    Fence,
}

#[derive(Clone, Copy, Debug)]
pub struct Pending {
    pub effect: Effect,
    pub ty: Type,
    pub strength: Option<(Ordering, Scope)>,
    /// Generic.
    pub address: u64,
    pub operands: [i64; 2],
    pub to: Option<u32>,
    /// Whether a later access has claimed its way past this one.
    pub passed: bool,
}

/// What holds an operation behind those before it, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Hold {
    Nothing,
    /// An ordering that only its cluster can rely on.
    Narrow,
    Full,
}

impl Pending {
    fn hold(&self, orders: fn(Ordering) -> bool) -> Hold {
        match self.strength {
            Some((ordering, scope)) if orders(ordering) && scope <= Scope::Cluster => Hold::Narrow,
            Some((ordering, _)) if orders(ordering) => Hold::Full,
            _ => Hold::Nothing,
        }
    }

    fn synchronises_widely(&self) -> bool {
        self.hold(|ordering| ordering.acquires() || ordering.releases()) == Hold::Full
    }

    fn is_strong(&self, effect: Effect) -> bool {
        self.effect == effect && self.strength.is_some()
    }

    fn overlaps(&self, other: &Pending) -> bool {
        let end = |access: &Pending| access.address + u64::from(access.ty.bytes());
        self.address < end(other) && other.address < end(self)
    }
}

fn hold(earlier: &[Pending], later: &Pending, fault: Option<Fault>) -> Hold {
    let by = |(index, first): (usize, &Pending)| {
        if later.effect == Effect::Fence {
            Hold::Full
        } else if first.effect == Effect::Fence {
            let only_stores = || earlier[..index].iter().all(|it| it.is_strong(Effect::Store));
            let is_sc = matches!(first.strength, Some((Ordering::Sc, _)));
            let passes = !is_sc && later.is_strong(Effect::Load) && only_stores();
            if passes { Hold::Nothing } else { first.hold(|_| true) }
        } else {
            let loads = first.effect == Effect::Load && later.effect == Effect::Load;
            let weak = first.strength.is_none() && later.strength.is_none();
            if first.overlaps(later) && !(loads && (weak || fault == Some(Fault::ReadRead))) {
                return Hold::Full;
            }
            first.hold(Ordering::acquires).max(later.hold(Ordering::releases))
        }
    };
    earlier.iter().enumerate().map(by).max().unwrap_or(Hold::Nothing)
}

/// The locations that the threads of one cluster have claimed.
#[derive(Debug, Default)]
pub struct Claims {
    owners: HashMap<(u32, u64), u32>,
}

/// One thread's operations that have not yet taken effect, oldest first.
#[derive(Clone, Debug, Default)]
pub struct Queue {
    pub pending: Vec<Pending>,
    claimed: Vec<(u32, u64)>,
}

/// Who asks.
#[derive(Clone, Copy)]
pub struct Owner {
    pub cta: u32,
    /// Unique in the grid.
    pub thread: u32,
}

impl Owner {
    /// Each CTA has its own shared memory behind the same addresses.
    fn location(self, access: &Pending) -> (u32, u64) {
        (if super::memory::is_shared(access.address) { self.cta } else { 0 }, access.address)
    }
}

impl Claims {
    fn allow(&self, owner: Owner, operation: &Pending) -> bool {
        self.owners.is_empty()
            || (!operation.synchronises_widely()
                && self.owners.get(&owner.location(operation)).is_none_or(|&it| it == owner.thread))
    }
}

impl Queue {
    /// Removes operation `index`, if it may take effect now. The caller performs it at once.
    pub fn take(
        &mut self,
        index: usize,
        owner: Owner,
        claims: &mut Claims,
        fault: Option<Fault>,
    ) -> Option<Pending> {
        let involved = &mut self.pending[..=index];
        match hold(&involved[..index], &involved[index], fault) {
            Hold::Nothing if claims.allow(owner, &involved[index]) => {}
            // A claim's holder must never wait for another claim, or two could wait for each other.
            Hold::Narrow
                if involved
                    .iter()
                    .all(|it| !it.synchronises_widely() && claims.allow(owner, it)) =>
            {
                for operation in involved.iter_mut() {
                    operation.passed = true;
                    if operation.effect != Effect::Fence {
                        claims.owners.insert(owner.location(operation), owner.thread);
                        self.claimed.push(owner.location(operation));
                    }
                }
            }
            _ => return None,
        }
        let operation = self.pending.remove(index);
        if !self.claimed.is_empty() && !self.pending.iter().any(|it| it.passed) {
            for location in self.claimed.drain(..) {
                claims.owners.remove(&location);
            }
        }
        Some(operation)
    }
}
