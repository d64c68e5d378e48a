//! Which threads may run at the same time, going by starts and joins alone.

use std::collections::BTreeSet;
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Action, System, Thread};

/// For each start of the system, how far its thread may have come.
type Children = Rc<[Stage]>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Stage {
    Unborn,
    Joined,
    Running,
}

fn children(thread: &Thread, none: &Children) -> Vec<Children> {
    let mut at: Vec<Option<Children>> = vec![None; thread.node_count()];
    at[0] = Some(none.clone());
    let mut pending = BTreeSet::from([0]);
    while let Some(node) = pending.pop_first() {
        for step in &thread.steps[thread.outgoing(node)] {
            let Some(mut after) = at[node].clone() else { continue };
            match &step.action {
                Action::Spawn { start, .. } => Rc::make_mut(&mut after)[*start] = Stage::Running,
                Action::Join { starts, certain: true, .. } => {
                    starts.iter().for_each(|&start| {
                        Rc::make_mut(&mut after)[start] = after[start].min(Stage::Joined)
                    });
                }
                _ => {}
            }
            if let Some(old) = &at[step.to] {
                if Rc::ptr_eq(old, &after)
                    || old.iter().zip(after.iter()).all(|(old, new)| old >= new)
                {
                    continue;
                }
                after = old.iter().zip(after.iter()).map(|(&old, &new)| old.max(new)).collect();
            }
            at[step.to] = Some(after);
            pending.insert(step.to);
        }
    }
    at.into_iter().map(|stages| stages.unwrap_or_else(|| none.clone())).collect()
}

/// The stages of a thread's children at each node. A join is not certain after all if its start
/// can be taken again while the thread runs.
fn stages(system: &mut System, thread: usize, none: &Children) -> Vec<Children> {
    let System { threads, starts, .. } = system;
    let thread = &mut threads[thread];
    if !thread.steps.iter().any(|step| matches!(step.action, Action::Spawn { .. })) {
        return vec![none.clone(); thread.node_count()];
    }
    let hoped = children(thread, none);
    let mut overlapping = FxHashSet::default();
    for step in &thread.steps {
        if let Action::Spawn { start, .. } = step.action {
            let site = starts[start].site;
            let running = |(other, &stage): (&super::Start, &Stage)| {
                other.site == site && stage == Stage::Running
            };
            if starts[start].pool || starts.iter().zip(hoped[step.from].iter()).any(running) {
                overlapping.insert(site);
            }
        }
    }
    for step in &mut thread.steps {
        if let Action::Join { starts: joined, certain, .. } = &mut step.action {
            *certain &= joined.iter().all(|&start| !overlapping.contains(&starts[start].site));
        }
    }
    if overlapping.is_empty() { hoped } else { children(thread, none) }
}

pub fn relate(system: &mut System) {
    let count = system.threads.len();
    let none: Children = vec![Stage::Unborn; system.starts.len()].into();
    let mut families = vec![Vec::new(); count];
    (0..count).for_each(|thread| {
        system.lineage(thread).for_each(|ancestor| families[ancestor].push(thread))
    });
    // The descendants that may outlive each thread, and the threads that overlap with all of it.
    let (mut survivors, mut overlap) = (vec![Vec::new(); count], vec![vec![false; count]; count]);
    let mut running: Vec<(Vec<usize>, Vec<Vec<usize>>)> = vec![Default::default(); count];
    for index in (0..count).rev() {
        let stages = stages(system, index, &none);
        let (mut ids, mut sets) = (FxHashMap::default(), Vec::new());
        let mut set_of = |stages: &Children| {
            *ids.entry(Rc::as_ptr(stages)).or_insert_with(|| {
                let alive = |(start, stage): (&super::Start, &Stage)| match stage {
                    Stage::Unborn => &[][..],
                    Stage::Joined => &survivors[start.thread],
                    Stage::Running => &families[start.thread],
                };
                sets.push(Vec::from_iter(
                    system.starts.iter().zip(stages.iter()).flat_map(alive).copied(),
                ));
                sets.len() - 1
            })
        };
        let at: Vec<usize> = stages.iter().map(&mut set_of).collect();
        let thread = &system.threads[index];
        for step in &thread.steps {
            if let Action::Spawn { start, .. } = step.action {
                let start = &system.starts[start];
                let family = &families[start.thread];
                for &other in sets[at[step.from]].iter().chain(family.iter().filter(|_| start.pool))
                {
                    for &member in family {
                        (overlap[member][other], overlap[other][member]) = (true, true);
                    }
                }
            }
        }
        survivors[index] = sets[at[thread.exit]].clone();
        running[index] = (at, sets);
    }
    for (index, ((at, sets), mut always)) in running.into_iter().zip(overlap).enumerate() {
        system.lineage(index).skip(1).for_each(|ancestor| always[ancestor] = true);
        let with = |set: Vec<usize>| {
            let mut company = always.clone();
            set.into_iter().for_each(|other| company[other] = true);
            Rc::from(company)
        };
        let companies: Vec<Rc<[bool]>> = sets.into_iter().map(with).collect();
        let thread = &mut system.threads[index];
        thread.company = at.into_iter().map(|set| companies[set].clone()).collect();
        thread.replicated = always[index];
    }
}
