//! Tells a harmful change from the two kinds that the condition rejects without cause (§3.4.3):
//! other lock operations, and a read that comes a critical section early.
//!
//! Nothing here can give "refines". It only chooses between "mismatch" and "not shown".

use std::collections::{BTreeMap, BTreeSet};

use super::flow::Flow;
use super::monitor::Debt;
use super::product::Product;
use super::search::Unrolled;
use super::thread::{Boundary, Effect, Entry};
use super::witness::Run;
use super::{Witness, World};
use crate::symbolic::{OutOfTime, Term};
use crate::{ORIGINAL, TRANSFORMED};

/// How many runs with other lock operations are looked at.
const RUNS: usize = 12;

pub enum Change {
    Harmful(Witness),
    Unclear(Witness),
}

/// `witness` shows other lock operations. Past that point the values from other threads no longer
/// correspond, so this looks at runs in which other threads do not write.
pub fn judge(
    world: &mut World,
    flows: &[Flow; 2],
    bound: u32,
    mut witness: Witness,
) -> Result<Change, OutOfTime> {
    let mut product = Product::at_entry(world, flows);
    product.interference = false;
    let quiet = Unrolled::new(world, product, bound)?;
    let product = &quiet.product;
    let diverges = world.terms.any(product.divergences.iter().map(|it| it.when));
    if quiet.find(world, diverges)?.is_none() {
        witness.mismatch.reason += ", as they react differently to what another thread wrote";
        return Ok(Change::Harmful(witness));
    }
    let returns = product.returned.each_ref().map(|it| world.terms.any(it.iter().map(|it| it.0)));
    let complete = world.terms.all([diverges, returns[ORIGINAL], returns[TRANSFORMED]]);
    let other_outcome = other_outcome(world, product);
    let other_outcome = world.terms.and(complete, other_outcome);
    for goal in std::iter::once(other_outcome).chain([complete; RUNS]) {
        let Some(model) = quiet.find(world, goal)? else { continue };
        let mut run = Run::new(world, product, model);
        if let Some(harm) = harm(&mut run)
            && let Some(debt) = product.divergences.iter().find(|it| run.value(it.when) != 0)
        {
            let mut witness = run.witness(debt);
            witness.mismatch.reason += &format!(", and {harm}");
            return Ok(Change::Harmful(witness));
        }
    }
    Ok(Change::Unclear(witness))
}

/// When the two leave other values in memory.
fn other_outcome(world: &mut World, product: &Product) -> Term {
    let mut differences = Vec::new();
    for entry in product.threads.iter().flat_map(|thread| &thread.log) {
        let Effect::Write(place, _) = entry.effect else { continue };
        let ends = product.returned.each_ref().map(|returned| {
            let cases = Vec::from_iter(returned.iter().map(|it| (it.0, world.read(it.1, place))));
            world.terms.cases(cases)
        });
        if let [Some(first), Some(second)] = ends {
            differences.push(world.terms.differs(first, second));
        }
    }
    world.terms.any(differences)
}

type Locks = BTreeSet<u64>;
/// By address, the bytes that no longer have their initial values.
type Changes = BTreeMap<u64, u8>;

struct Access {
    address: u64,
    writes: bool,
    /// For each lock that keeps it from conflicting accesses, the number of its section.
    sections: BTreeMap<u64, u64>,
}

/// What other threads could notice of a run.
#[derive(Default)]
struct Summary {
    accesses: Vec<Access>,
    /// At each unlock: the locks that are still held, and memory.
    published: Vec<(Locks, Changes)>,
    /// A lock that was held, and one that was taken then.
    nested: BTreeSet<(u64, u64)>,
    signalled: Locks,
    held: Locks,
    memory: Changes,
    result: u64,
}

impl Summary {
    fn new(run: &mut Run, side: usize) -> Summary {
        let (mut summary, mut held) = (Summary::default(), BTreeMap::<u64, (u64, bool)>::new());
        for Entry { effect, segment, .. } in run.traces[side].clone() {
            match effect {
                Effect::Read(place, value) | Effect::Write(place, value) => {
                    let (address, writes) =
                        (run.value(place.address), matches!(effect, Effect::Write(..)));
                    let protects = held.iter().filter(|(_, (_, exclusive))| *exclusive || !writes);
                    let sections = protects.map(|(&lock, &(section, _))| (lock, section)).collect();
                    let initial = run.world.read(run.world.initial, place);
                    let [now, initial] = [value, initial].map(|it| run.value(it).to_le_bytes());
                    for at in 0..place.bytes as usize {
                        let address = address.wrapping_add(at as u64);
                        match now[at] == initial[at] {
                            true => summary.memory.remove(&address),
                            false => summary.memory.insert(address, now[at]),
                        };
                    }
                    summary.accesses.push(Access { address, writes, sections });
                }
                Effect::Boundary(boundary, operand) => match (boundary, run.value(operand)) {
                    (Boundary::Lock | Boundary::ReadLock, lock) => {
                        summary.nested.extend(held.keys().map(|&outer| (outer, lock)));
                        held.insert(lock, (segment, boundary == Boundary::Lock));
                    }
                    (Boundary::Unlock, lock) => {
                        held.remove(&lock);
                        summary
                            .published
                            .push((held.keys().copied().collect(), summary.memory.clone()));
                    }
                    (Boundary::Signal | Boundary::Broadcast, on) => {
                        summary.signalled.insert(on);
                    }
                    (_, result) => summary.result = result,
                },
            }
        }
        Summary { held: held.into_keys().collect(), ..summary }
    }

    /// The accesses to an address, or just the writes.
    fn of(&self, address: u64, writes: bool) -> impl Iterator<Item = &Access> {
        self.accesses.iter().filter(move |it| it.address == address && (it.writes || !writes))
    }

    /// The locks that are held at every access to the value that a byte belongs to.
    fn guards(&self, byte: u64) -> Locks {
        let starts = self.accesses.iter().map(|it| it.address).filter(|&start| start <= byte);
        let accesses = starts.max().into_iter().flat_map(|start| self.of(start, false));
        let locks = accesses.map(|access| Locks::from_iter(access.sections.keys().copied()));
        locks.reduce(|all, these| &all & &these).unwrap_or_default()
    }
}

fn harm(run: &mut Run) -> Option<String> {
    let [original, transformed] = [ORIGINAL, TRANSFORMED].map(|side| Summary::new(run, side));
    for access in &transformed.accesses {
        // Another thread that holds all the other locks races only with this access.
        let as_exposed =
            |it: &Access| it.sections.keys().all(|it| access.sections.contains_key(it));
        if !original.of(access.address, access.writes).any(as_exposed) {
            let name = run.name(access.address);
            return Some(format!("only the transformed thread can race on {name}"));
        }
    }
    let mut bytes = original.memory.keys().chain(transformed.memory.keys());
    if let Some(&byte) = bytes.find(|it| original.memory.get(it) != transformed.memory.get(it)) {
        return Some(format!("{} ends with another value", run.name(byte)));
    }
    if original.result != transformed.result {
        return Some("they return other values".to_owned());
    }
    if let Some(&lock) = original.held.symmetric_difference(&transformed.held).next() {
        return Some(format!("only one of them still holds {} at the end", run.name(lock)));
    }
    if let Some(&on) = original.signalled.difference(&transformed.signalled).next() {
        return Some(format!("only the original signals {}", run.name(on)));
    }
    let mut new_orders = transformed.nested.difference(&original.nested);
    if let Some(&(a, b)) = new_orders.find(|&&(a, b)| a == b || original.nested.contains(&(b, a))) {
        return Some(format!("taking {} while holding {} can deadlock", run.name(b), run.name(a)));
    }
    if let Some(lock) = split_section(&original, &transformed) {
        return Some(format!("a critical section of {} is split", run.name(lock)));
    }
    shows_new_state(&original, &transformed)
        .then(|| "other threads can see a state that the original never shows".to_owned())
}

/// A lock whose variables the transformed thread uses in more sections than the original does.
fn split_section(original: &Summary, transformed: &Summary) -> Option<u64> {
    let sections = |summary: &Summary, lock| {
        let guarded =
            summary.accesses.iter().filter(|it| original.guards(it.address).contains(&lock));
        BTreeSet::from_iter(guarded.filter_map(|access| access.sections.get(&lock))).len()
    };
    let locks =
        Locks::from_iter(original.accesses.iter().flat_map(|it| it.sections.keys().copied()));
    locks.into_iter().find(|&lock| sections(transformed, lock) > sections(original, lock))
}

fn shows_new_state(original: &Summary, transformed: &Summary) -> bool {
    let states = original.published.iter().chain(&transformed.published);
    let bytes = BTreeSet::from_iter(states.flat_map(|(_, memory)| memory.keys().copied()));
    let guards = Vec::from_iter(bytes.into_iter().map(|byte| (byte, original.guards(byte))));
    let initial = Changes::new();
    transformed.published.iter().any(|(held, memory)| {
        let visible =
            guards.iter().filter(|(_, locks)| !locks.is_empty() && locks.is_disjoint(held));
        let mut shown = original.published.iter().map(|(_, memory)| memory).chain([&initial]);
        !shown.any(|other| visible.clone().all(|(byte, _)| other.get(byte) == memory.get(byte)))
    })
}

/// If the original has an empty critical section where the read is, and accesses the location in
/// the next or the previous one of the same lock, with no write before: the guard of that access.
pub fn is_early_read(run: &mut Run, read: &Debt) -> Option<Term> {
    let (trace, address) = (run.traces[ORIGINAL].clone(), run.value(read.place?.address));
    let mut boundary = |segment: u64| {
        trace.iter().filter(|entry| entry.segment == segment).find_map(|entry| match entry.effect {
            Effect::Boundary(boundary, lock) => Some((boundary, run.value(lock))),
            _ => None,
        })
    };
    let mut section = |segment: u64| match (boundary(segment.checked_sub(1)?)?, boundary(segment)?)
    {
        ((Boundary::Lock, lock), (Boundary::Unlock, same)) if lock == same => Some(lock),
        _ => None,
    };
    let lock = section(read.segment)?;
    let neighbours = [read.segment + 2, read.segment.saturating_sub(2)];
    let neighbours = Vec::from_iter(neighbours.into_iter().filter(|&it| section(it) == Some(lock)));
    let mut access = None;
    for entry in trace {
        match entry.effect {
            Effect::Boundary(..) => {}
            _ if entry.segment == read.segment => return None,
            Effect::Write(..) if entry.segment < read.segment => return None,
            Effect::Read(place, _) | Effect::Write(place, _) => {
                if neighbours.contains(&entry.segment) && run.value(place.address) == address {
                    access = Some(entry.when);
                }
            }
        }
    }
    access
}
