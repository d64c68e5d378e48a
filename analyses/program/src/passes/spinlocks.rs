//! Recognises spinlocks made of compare-and-swap, exchange or test-and-set.
//!
//! A word is a lock if some attempt spins on it and every write to it is an attempt, which makes
//! it held if it was free, or a release, which makes it free. The word's value then is the state
//! of the lock, so the rewritten program has the same executions.

use std::collections::BTreeMap;

use petgraph::unionfind::UnionFind;
use rustc_hash::FxHashSet;

use super::accesses::{Access, Accesses};
use super::loops::{Idleness, Region};
use super::{Edits, Site};
use crate::{
    Condition, Expr, Function, LockKind, Node, Object, Op, Patience, PointsTo, Program, Register,
    Spinlock, SpinlockKind, Storage, Sync, Target, UpdateOp, Value,
};

/// How many states are tried in following a failed attempt.
const MAX_STATES: usize = 2000;

/// An operation that takes a lock if it is free.
#[derive(Clone, Copy)]
pub struct Attempt {
    address: Value,
    old: Register,
    succeeded: Option<Register>,
    free: u64,
    /// What it writes, if that is a constant.
    held: Option<u64>,
    weak: bool,
}

/// The constant that a value has on every path to a node.
fn constant_at(function: &Function, node: Node, value: Value) -> Option<u64> {
    let Value::Register(register) = value else { return value.int() };
    let assigns = |edge: &crate::Edge| edge.op.results().any(|to| to == register);
    let latest = function.latest(&function.incoming(), node, assigns)?;
    let mut constants = latest.into_iter().map(|index| match function.edges[index].op {
        Op::Assign { value: Expr::Value(value), .. } => value.int(),
        _ => None,
    });
    let first = constants.next()??;
    constants.all(|other| other == Some(first)).then_some(first)
}

pub fn attempt(function: &Function, index: usize) -> Option<Attempt> {
    let edge = &function.edges[index];
    let constant = |value| constant_at(function, edge.from, value);
    match edge.op {
        Op::CompareExchange { old, succeeded, address, expected, new, weak } => {
            let (free, held) = (constant(expected)?, constant(new));
            (held != Some(free)).then_some(Attempt {
                address,
                old,
                succeeded: Some(succeeded),
                free,
                held,
                weak,
            })
        }
        Op::Update { old, address, op: UpdateOp::Exchange | UpdateOp::Or, value } => {
            let held = Some(constant(value).filter(|&held| held != 0)?);
            Some(Attempt { address, old, succeeded: None, free: 0, held, weak: false })
        }
        _ => None,
    }
}

/// Where control can go after an attempt fails, up to the same attempt.
struct Failure<'f> {
    region: Region<'f>,
    retries: bool,
}

fn follow_failure(
    function: &Function,
    index: usize,
    attempt: Attempt,
    held: Option<u64>,
) -> Option<Failure<'_>> {
    let known =
        attempt.succeeded.map(|flag| (flag, 0)).into_iter().chain(held.map(|it| (attempt.old, it)));
    let mut pending = vec![(function.edges[index].to, BTreeMap::from_iter(known))];
    let (mut seen, mut edges, mut retries) = (FxHashSet::default(), Vec::new(), false);
    while let Some((node, known)) = pending.pop() {
        if !seen.insert((node, known.clone())) {
            continue;
        } else if seen.len() > MAX_STATES + function.edges.len() {
            return None;
        }
        for next in function.outgoing(node) {
            let mut op = function.edges[next].op.clone();
            for operand in op.operands_mut() {
                let constant = operand.register().and_then(|register| known.get(&register));
                *operand = constant.map_or(*operand, |&constant| Value::Int(constant));
            }
            if next == index {
                retries = true;
            } else if !matches!(op, Op::Assume(test) if test.decided() == Some(false)) {
                let mut known = known.clone();
                known.retain(|register, _| op.results().all(|to| to != *register));
                // Only what follows from the attempt's result is kept, so counters stay unknown.
                if let Op::Assign { to, ref value } = op
                    && op != function.edges[next].op
                    && let Some(Value::Int(constant)) = value.folded(function.bits(to))
                {
                    known.insert(to, constant);
                }
                edges.push(next);
                pending.push((function.edges[next].to, known));
            }
        }
    }
    edges.sort_unstable();
    edges.dedup();
    Some(Failure { region: Region::new(function, edges), retries })
}

struct Recogniser<'a> {
    program: &'a Program,
    pointers: &'a PointsTo<'a>,
    accesses: &'a Accesses<'a>,
    idleness: &'a Idleness,
    attempts: BTreeMap<Site, Attempt>,
}

/// The values of the words of one lock, or of several that share code.
#[derive(Clone, Copy)]
struct States {
    free: u64,
    held: Option<u64>,
    bytes: u64,
}

pub fn recognise(
    program: &Program,
    pointers: &PointsTo,
    accesses: &Accesses,
    idleness: &Idleness,
    edits: &mut Edits,
) -> Vec<Spinlock> {
    let shaped =
        |access: &Access| Some((access.site, attempt(&program[access.site.0], access.site.1)?));
    let attempts: BTreeMap<Site, Attempt> = accesses.all.iter().filter_map(shaped).collect();
    let sites: Vec<Site> = attempts.keys().copied().collect();
    let mut groups = UnionFind::new(sites.len());
    for (index, &site) in sites.iter().enumerate() {
        for other in accesses.touching(accesses.at(site)) {
            if let Ok(other) = sites.binary_search(&other.site) {
                groups.union(index, other);
            }
        }
    }
    let mut members = BTreeMap::<usize, Vec<Site>>::new();
    for (group, site) in groups.into_labeling().into_iter().zip(sites) {
        members.entry(group).or_default().push(site);
    }
    let recogniser = Recogniser { program, pointers, accesses, idleness, attempts };
    members.values().filter_map(|sites| recogniser.group(sites, edits)).flatten().collect()
}

impl Recogniser<'_> {
    fn op(&self, (function, edge): Site) -> &Op {
        &self.program[function].edges[edge].op
    }

    fn spins(&self, site: Site, held: Option<u64>) -> Option<Failure<'_>> {
        let function = &self.program[site.0];
        function.unbounded(|_, _| true)[site.1]?;
        follow_failure(function, site.1, self.attempts[&site], held)
            .filter(|failure| failure.retries)
    }

    /// Whether a failed attempt does nothing but try again.
    fn blocks(&self, site: Site, failure: &Failure) -> bool {
        failure.region.ops().all(|op| self.idleness.is_idle(self.program, op))
            && failure.region.is_steady(self.attempts[&site].address)
    }

    fn group(&self, sites: &[Site], edits: &mut Edits) -> Option<Vec<Spinlock>> {
        let program = self.program;
        let spinner =
            sites.iter().find(|&&site| self.spins(site, self.attempts[&site].held).is_some())?;
        let Attempt { free, held, .. } = self.attempts[spinner];
        let takers: Vec<Site> =
            sites.iter().copied().filter(|site| self.attempts[site].free == free).collect();
        let mut words: Vec<_> =
            takers.iter().flat_map(|&site| self.accesses.at(site)).copied().collect();
        words.sort_unstable();
        words.dedup();
        let held = held.filter(|_| takers.iter().all(|site| self.attempts[site].held == held));
        let states = States { free, held, bytes: words.first()?.1 };
        let overwrites = |site: &Site| self.attempts[site].succeeded.is_none();
        if !words
            .iter()
            .all(|&(word, bytes)| bytes == states.bytes && self.starts_free(word, states))
            || (held.is_none() && takers.iter().any(overwrites))
        {
            return None;
        }
        let kind = if held.is_some() { LockKind::Spin } else { LockKind::TaggedSpin };
        let mut changes = Edits::default();
        let (mut released, mut reads) = (Vec::new(), Vec::new());
        for access in
            self.accesses.touching(&words).into_iter().filter(|it| !takers.contains(&it.site))
        {
            let is_word = |&(target, bytes): &(Target, u64)| {
                let covers = |(word, _): &(Target, u64)| {
                    word.object == target.object && word.span.contains(target.span)
                };
                bytes == states.bytes && words.iter().any(covers)
            };
            let only_words = access.extents.iter().all(is_word);
            if self.is_read(access.site) {
                reads.push((access.site, only_words));
            } else if !self.is_initialisation(access, states) {
                let mut path = self.release(access.site, states, kind)?;
                if !only_words {
                    path.truncate(1);
                    path.insert(0, self.op(access.site).clone());
                }
                changes.replace(access.site, vec![path]);
                released.push(program[access.site.0].edges[access.site.1].location);
            }
        }
        released.sort_unstable();
        released.dedup();

        let mut found = Vec::new();
        for &site in &takers {
            let failure = self.spins(site, held);
            let blocking =
                failure.as_ref().filter(|failure| held.is_some() && self.blocks(site, failure));
            changes.replace(site, self.acquisition(site, states, kind, blocking.is_some()));
            let Some(failure) = &failure else { continue };
            if blocking.is_none() && released.is_empty() {
                return None;
            }
            let polled = |&(read, _): &(Site, bool)| {
                read.0 == site.0 && failure.region.edges.contains(&read.1)
            };
            let kind = match self.attempts[&site].succeeded {
                _ if reads.iter().any(polled) => SpinlockKind::TestAndTestAndSet,
                Some(_) => SpinlockKind::CompareAndSwap,
                None => SpinlockKind::Exchange,
            };
            for &(read, _) in
                reads.iter().filter(|read| blocking.is_some() && read.1 && polled(read))
            {
                let same_word = self.accesses.at(read) == self.accesses.at(site);
                if let Some(to) = self.op(read).results().next().filter(|_| same_word) {
                    changes.replace(read, vec![vec![Op::copy(to, Value::Int(free))]]);
                }
            }
            let acquired = program[site.0].edges[site.1].location;
            let words =
                self.accesses.at(site).iter().map(|&(word, _)| self.pointers.name(word)).collect();
            found.push(Spinlock { acquired, kind, words, released: released.clone() });
        }
        for (site, only_words) in reads {
            if !changes.replaced.contains_key(&site) {
                changes.replace(site, self.peek(site, states, kind, only_words));
            }
        }
        edits.replaced.extend(changes.replaced);
        Some(found)
    }

    fn starts_free(&self, word: Target, states: States) -> bool {
        let Object::Variable(id, None) = word.object else { return true };
        let variable = &self.program[id];
        let bytes = states.bytes.cast_signed();
        let mut set = variable.initial.iter().filter(|&&(at, bits, _)| {
            word.span.overlaps(bytes, crate::Span::at(at.cast_signed()), bits.div_ceil(8).into())
        });
        match variable.storage {
            Storage::Global | Storage::Thread if states.free != 0 => {
                set.clone().count() > 0 && set.all(|&(.., value)| value == Value::Int(states.free))
            }
            _ => set.all(|&(.., value)| value == Value::Any),
        }
    }

    /// A load, or an atomic operation that changes nothing.
    fn is_read(&self, site: Site) -> bool {
        matches!(
            self.op(site),
            Op::Load { .. }
                | Op::Update { op: UpdateOp::Add | UpdateOp::Or, value: Value::Int(0), .. }
        )
    }

    fn is_initialisation(&self, access: &Access, states: States) -> bool {
        states.free == 0 && clears(self.program, self.op(access.site), states.bytes)
    }

    /// What replaces a write that frees the lock. It starts with the release.
    fn release(&self, site: Site, states: States, kind: LockKind) -> Option<Vec<Op>> {
        let (function, States { free, held, .. }) = (&self.program[site.0], states);
        let constant = |value| constant_at(function, function.edges[site.1].from, value);
        let was = held.map_or(Value::Any, Value::Int);
        let (address, results) = match *self.op(site) {
            Op::Store { address, value, bits, .. }
                if constant(value) == Some(free) && u64::from(bits.div_ceil(8)) == states.bytes =>
            {
                (address, Vec::new())
            }
            Op::Update { old, address, op, value } => {
                let value = constant(value)?;
                let frees = match op {
                    UpdateOp::Exchange => value == free,
                    UpdateOp::And => free == 0 && (value == 0 || held? & value == 0),
                    UpdateOp::Sub => free == 0 && value == held?,
                    _ => false,
                };
                (Some(address).filter(|_| frees)?, vec![Op::copy(old, Value::Any)])
            }
            Op::CompareExchange { old, succeeded, address, expected, new, weak: false }
                if constant(new) == Some(free) && constant(expected)? == held? =>
            {
                let outcome = Expr::Compare(Condition::equal(old, was, function.bits(old)));
                (
                    address,
                    vec![Op::copy(old, Value::Any), Op::Assign { to: succeeded, value: outcome }],
                )
            }
            _ => return None,
        };
        Some([vec![Op::release(address, kind)], results].concat())
    }

    fn acquisition(
        &self,
        site: Site,
        states: States,
        kind: LockKind,
        blocks: bool,
    ) -> Vec<Vec<Op>> {
        let Attempt { address: lock, old, succeeded, weak, .. } = self.attempts[&site];
        let patience = if blocks { Patience::Block } else { Patience::Try };
        let acquire = Sync::Acquire { lock, kind, shared: false, patience, status: None };
        let mut success = vec![acquire.into(), Op::copy(old, Value::Int(states.free))];
        success.extend(succeeded.map(|flag| Op::copy(flag, Value::Int(1))));
        let mut failure = self.found_held(site, lock, old, states, kind);
        if weak {
            failure.splice(1.., [Op::copy(old, Value::Any)]);
        }
        failure.extend(succeeded.map(|flag| Op::copy(flag, Value::Int(0))));
        if blocks { vec![success] } else { vec![success, failure] }
    }

    fn found_held(
        &self,
        site: Site,
        lock: Value,
        to: Register,
        states: States,
        kind: LockKind,
    ) -> Vec<Op> {
        let is_free = Condition::equal(to, Value::Int(states.free), self.program[site.0].bits(to));
        let value = states.held.map_or(Value::Any, Value::Int);
        vec![Sync::Busy { lock, kind }.into(), Op::copy(to, value), Op::Assume(is_free.negated())]
    }

    /// A read of the word. In a loop, it may be waiting for the lock to be free.
    fn peek(&self, site: Site, states: States, kind: LockKind, only_words: bool) -> Vec<Vec<Op>> {
        let op = self.op(site);
        let (Some(to), Some(&lock)) = (op.results().next(), op.operands().first()) else {
            return vec![vec![op.clone()]];
        };
        if !only_words || self.program[site.0].unbounded(|_, _| true)[site.1].is_none() {
            return vec![vec![Op::copy(to, Value::Any)]];
        }
        let acquire =
            Sync::Acquire { lock, kind, shared: false, patience: Patience::Try, status: None };
        let found_free =
            vec![acquire.into(), Op::release(lock, kind), Op::copy(to, Value::Int(states.free))];
        vec![found_free, self.found_held(site, lock, to, states, kind)]
    }
}

/// Whether an edge zeroes a block that holds words of so many bytes.
pub fn clears(program: &Program, op: &Op, bytes: u64) -> bool {
    match *op {
        Op::Fill { byte, .. } => byte == Value::Int(0),
        Op::Store { value, bits, .. } => value == Value::Int(0) && u64::from(bits) > bytes * 8,
        Op::Copy { from: Value::Address(id, _), .. } => {
            program[id].constant && program[id].initial.is_empty()
        }
        _ => false,
    }
}
