//! The paper's Algorithms 1 to 3: a fact holds by a run of the thread alone, or because another
//! thread's summary generates it on a run that is compatible with one that preserves it.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::rc::Rc;

use fixedbitset::FixedBitSet;
use rustc_hash::FxHashMap;
use warplab_program::flat::{Action, Undecided};

use crate::Threads;
use crate::problem::{Direction, Meet, Problem};
use crate::product::Product;
use crate::runs::{self, Run, Runs};

/// The part of a thread's summary for one group and one abstract run.
struct Summary {
    thread: usize,
    /// One of the generating nodes. They all have the same company.
    node: usize,
    run: Rc<Run>,
    facts: Vec<usize>,
}

pub struct Solution<'t> {
    threads: &'t Threads<'t>,
    /// A may problem: the dual, if `negated`.
    problem: Problem,
    negated: bool,
    /// By thread and node: the runs that arrive there in a forward problem, or else that leave.
    preserving: Vec<Vec<Runs>>,
    /// By group.
    summaries: Vec<Vec<Summary>>,
    /// By thread and node: the facts of single-indexed runs.
    local: Vec<Vec<Rc<FixedBitSet>>>,
    /// By thread and node: the facts in the product of the threads, if that was needed and small.
    refined: FxHashMap<(usize, usize), FixedBitSet>,
    inexact: Option<Undecided>,
}

impl Threads<'_> {
    pub fn solve(&self, problem: &Problem) -> Result<Solution<'_>, Undecided> {
        let mut solution = self.compose(problem)?;
        let matters = |thread: usize, step: usize| !problem.effects[thread][step].is_empty();
        if let Some(departure) = self.departure(matters).or_else(|| self.observes_main()) {
            let product = Product::new(&self.system, |thread, step| {
                matters(thread, step) || self.touches_shared(thread, step)
            });
            solution.inexact = Some(departure)
                .filter(|_| product.as_ref().is_none_or(|product| !product.is_exact));
            solution.refined =
                product.map(|product| product.solve(&solution.problem)).unwrap_or_default();
        }
        Ok(solution)
    }

    pub(crate) fn touches_shared(&self, thread: usize, step: usize) -> bool {
        self.system.threads[thread].steps[step]
            .accesses()
            .any(|(extent, _)| self.system.is_shared(extent.region))
    }

    /// A reason to doubt the answers at the accesses of `main`.
    pub(crate) fn observes_main(&self) -> Option<Undecided> {
        self.departure(|thread, step| self.touches_shared(thread, step))
    }

    /// The solution from the threads one by one and in pairs.
    pub(crate) fn compose(&self, problem: &Problem) -> Result<Solution<'_>, Undecided> {
        let negated = problem.meet == Meet::Must;
        let problem = if negated { problem.dual() } else { problem.clone() };
        let forwards = problem.direction == Direction::Forward;
        let mut summaries = Vec::from_iter(problem.groups.iter().map(|_| Vec::<Summary>::new()));
        let mut preserving = Vec::new();
        for (index, thread) in self.system.threads.iter().enumerate() {
            let (locking, histories, effects) =
                (&self.locking[index], &self.histories[index], &problem.effects[index]);
            let arriving = runs::arriving(thread, locking, histories, effects)?;
            let leaving = runs::leaving(thread, locking, effects)?;
            let mut positions = FxHashMap::default();
            for (step, effect) in
                thread.steps.iter().zip(effects).filter(|(_, effect)| !effect.generates.is_empty())
            {
                let generating = match forwards {
                    true => complete(&histories[step.from], &leaving[step.to], false),
                    false => complete(&histories[step.from], &arriving[step.from], true),
                };
                for &fact in &effect.generates {
                    let group = problem.group_of(fact);
                    for (run, _) in generating.iter().filter(|(_, killed)| !killed.contains(&group))
                    {
                        let key = (group, run.clone(), Rc::as_ptr(thread.company(step.from)));
                        let position = *positions.entry(key).or_insert_with(|| {
                            summaries[group].push(Summary {
                                thread: index,
                                node: step.from,
                                run: run.clone(),
                                facts: Vec::new(),
                            });
                            summaries[group].len() - 1
                        });
                        summaries[group][position].facts.push(fact);
                    }
                }
            }
            preserving.push(if forwards { arriving } else { leaving });
        }
        let mut solution = Solution {
            threads: self,
            problem,
            negated,
            preserving,
            summaries,
            local: Vec::new(),
            refined: FxHashMap::default(),
            inexact: None,
        };
        solution.solve_locally();
        Ok(solution)
    }
}

/// The normal runs at a node: those with an empty σ, and the arriving or leaving ones.
fn complete(histories: &Runs, others: &Runs, arriving: bool) -> Runs {
    let mut runs = histories.clone();
    for (run, killed) in others {
        if arriving {
            runs.push((run.clone(), killed.clone()));
        } else {
            runs.extend(
                histories.iter().map(|(history, _)| (Rc::new(history.then(run)), killed.clone())),
            );
        }
    }
    runs
}

impl Solution<'_> {
    /// Those of `facts` that hold while a thread is at a node, in order.
    pub fn among(&self, thread: usize, node: usize, facts: std::ops::Range<usize>) -> Vec<usize> {
        let mut holding = FixedBitSet::clone(&self.local[thread][node]);
        let groups = self.problem.group_of(facts.start)
            ..self.problem.groups.partition_point(|group| group.start < facts.end);
        self.add_concurrent(thread, node, groups, &mut holding);
        let refined = self.refined.get(&(thread, node));
        let holds = |fact: usize| holding[fact] && refined.is_none_or(|refined| refined[fact]);
        facts.filter(|&fact| holds(fact) != self.negated).collect()
    }

    /// Why the answers at accesses to shared memory may be only a safe bound on the meet over paths.
    pub fn inexact(&self) -> Option<&Undecided> {
        self.inexact.as_ref()
    }

    /// Adds the facts of double-indexed runs.
    fn add_concurrent(
        &self,
        thread: usize,
        node: usize,
        groups: std::ops::Range<usize>,
        found: &mut FixedBitSet,
    ) {
        let forwards = self.problem.direction == Direction::Forward;
        let own = complete(
            &self.threads.histories[thread][node],
            &self.preserving[thread][node],
            forwards,
        );
        for group in groups {
            let preserving =
                Vec::from_iter(own.iter().filter(|(_, killed)| !killed.contains(&group)));
            for summary in &self.summaries[group] {
                // Most summaries only repeat a fact, and that is the cheapest test.
                if summary.facts.iter().any(|&fact| !found[fact])
                    && self.threads.system.parallel((thread, node), (summary.thread, summary.node))
                    && preserving.iter().any(|(run, _)| run.is_compatible(&summary.run))
                {
                    found.extend(summary.facts.iter().copied());
                }
            }
        }
    }

    /// The sequential analysis of each thread. Where the flow forks into a child, the child
    /// inherits the facts. Where two flows meet, a fact must come from one and hold for both.
    fn solve_locally(&mut self) {
        let (system, forwards) =
            (&self.threads.system, self.problem.direction == Direction::Forward);
        let empty = Rc::new(FixedBitSet::with_capacity(self.problem.facts()));
        self.local =
            system.threads.iter().map(|thread| vec![empty.clone(); thread.node_count()]).collect();
        if forwards {
            Rc::make_mut(&mut self.local[0][0]).extend(self.problem.initial.iter().copied());
        }
        let children = |action: &Action| -> Vec<(usize, usize)> {
            match *action {
                Action::Spawn { start, .. } => vec![(system.starts[start].thread, 0)],
                Action::Join { ref starts, certain: true, .. } => starts
                    .iter()
                    .map(|&start| system.starts[start].thread)
                    .map(|child| (child, system.threads[child].exit))
                    .collect(),
                _ => Vec::new(),
            }
        };
        // Children first, so that a join seldom runs before its thread is done.
        let key =
            |thread: usize, step: usize| (Reverse(thread), if forwards { step } else { !step });
        let mut readers = Vec::from_iter(
            system.threads.iter().map(|thread| vec![Vec::new(); thread.node_count()]),
        );
        let mut pending = BTreeSet::new();
        for (thread, own) in system.threads.iter().enumerate() {
            for (index, step) in own.steps.iter().enumerate() {
                readers[thread][if forwards { step.from } else { step.to }]
                    .push(key(thread, index));
                children(&step.action)
                    .into_iter()
                    .for_each(|(child, node)| readers[child][node].push(key(thread, index)));
                if thread == 0 || !forwards {
                    pending.insert(key(thread, index));
                }
            }
        }
        let mut begun =
            Vec::from_iter((0..system.threads.len()).map(|thread| thread == 0 || !forwards));
        let mut interference = FxHashMap::default();
        while let Some((Reverse(thread), order)) = pending.pop_first() {
            let index = if forwards { order } else { !order };
            let (step, effect) =
                (&system.threads[thread].steps[index], &self.problem.effects[thread][index]);
            let (source, target) =
                if forwards { (step.from, step.to) } else { (step.to, step.from) };
            let mut all_at = |(thread, node): (usize, usize)| -> FixedBitSet {
                let concurrent = interference.entry((thread, node)).or_insert_with(|| {
                    let mut facts = FixedBitSet::clone(&empty);
                    self.add_concurrent(thread, node, 0..self.summaries.len(), &mut facts);
                    facts
                });
                &*self.local[thread][node] | concurrent
            };
            let (mut facts, mut updates, children) =
                (self.local[thread][source].clone(), Vec::new(), children(&step.action));
            if children.is_empty() {
                if !effect.is_empty() {
                    self.problem.apply(effect, Rc::make_mut(&mut facts));
                }
            } else if matches!(step.action, Action::Spawn { .. }) == forwards {
                updates.extend(children.into_iter().map(|child| (child, facts.clone())));
            } else {
                let theirs = children
                    .iter()
                    .fold(FixedBitSet::clone(&empty), |all, &child| &all | &all_at(child));
                let mut either =
                    children.iter().fold(FixedBitSet::clone(&facts), |all, &(child, node)| {
                        &all | &*self.local[child][node]
                    });
                either &= &all_at((thread, source)) & &theirs;
                facts = Rc::new(either);
            }
            for ((thread, node), facts) in updates.into_iter().chain([((thread, target), facts)]) {
                if !std::mem::replace(&mut begun[thread], true) {
                    pending.extend(
                        (0..system.threads[thread].steps.len()).map(|step| key(thread, step)),
                    );
                }
                let old = &mut self.local[thread][node];
                if !Rc::ptr_eq(old, &facts) && !facts.is_subset(old) {
                    *old = if Rc::ptr_eq(old, &empty) || old.is_subset(&facts) {
                        facts
                    } else {
                        Rc::new(&**old | &*facts)
                    };
                    pending.extend(&readers[thread][node]);
                }
            }
        }
    }
}
