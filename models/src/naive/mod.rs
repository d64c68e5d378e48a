//! An oracle for the search: it lists every candidate execution, and keeps those that pass.
//!
//! It guesses concrete values for reads, knows nothing of spins or symmetry, tries every partial
//! order for a partial coherence, and evaluates axioms only on complete relations. It shares with
//! the search the compiled model, the base relations and the barriers. It suits some 20 events.

mod relation;
mod traces;

use std::ops::ControlFlow::{self, Continue};

use itertools::Itertools;
use warplab_litmus::{Test, Untranslatable};

use crate::bits::{Events, Row};
use crate::execution::{Execution, Relations};
use crate::formula::{CO, Op};
use crate::lower::Lowered;
use crate::model::Model;
use crate::outcomes::{Outcomes, Tally};
use crate::paths::{Kind, Terms, Value};
use crate::program::Program;
use crate::search::Values;
use crate::skeleton::Skeleton;
use relation::{Candidate, Relation, closure, has_loop};

/// Like [`Model::outcomes`], over the executions in which no jump goes backwards more than `rounds`
/// times. It reports no gaps and no hangs, and counts more executions where coherence is partial.
pub fn outcomes(model: &Model, test: &Test, rounds: u32) -> Result<Outcomes, Untranslatable> {
    Ok(tally(model, &Lowered::new(model, test)?, test, rounds))
}

/// Like [`outcomes`], but without the runs in which a register already fails the condition.
pub fn outcomes_towards_condition(
    model: &Model,
    test: &Test,
    rounds: u32,
) -> Result<Outcomes, Untranslatable> {
    let mut lowered = Lowered::new(model, test)?;
    lowered.assume(&test.condition.proposition);
    Ok(tally(model, &lowered, test, rounds))
}

fn tally(model: &Model, lowered: &Lowered, test: &Test, rounds: u32) -> Outcomes {
    let mut tally = Tally::new(model, lowered, test);
    explore(model, &lowered.program, rounds, |execution| {
        if execution.skeleton.is_finished() {
            tally.add(execution);
        }
        Continue(())
    });
    tally.finish(Vec::new())
}

/// Like [`Model::explore`]. A thread is cut off when a jump would go backwards more than `rounds`
/// times, so an execution with a spin that never ends is unfinished, and not a hang.
pub fn explore(
    model: &Model,
    program: &Program,
    rounds: u32,
    mut visit: impl FnMut(&mut Execution) -> ControlFlow<()>,
) {
    // An axiom is tested once the last choice that it mentions is made: co, rf, the other orders.
    let stage = |leaf: &&Op| match leaf {
        Op::Rf | Op::RfInverse => 1,
        Op::Order(order) if *order != CO => 2,
        _ => 0,
    };
    let stages = model
        .axioms
        .iter()
        .map(|axiom| model.formula.leaves([axiom.relation]).iter().map(stage).max());
    let stages: Vec<usize> = stages.map(|stage| stage.unwrap_or(0)).collect();
    let _ = traces::all(program, rounds).iter().multi_cartesian_product().try_for_each(|paths| {
        Skeleton::new(program, &paths)
            .for_each_release(&mut |skeleton| candidates(model, &stages, skeleton, &mut visit))
    });
}

fn candidates(
    model: &Model,
    stages: &[usize],
    skeleton: &Skeleton,
    visit: &mut impl FnMut(&mut Execution) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let events = &skeleton.events;
    let sources_of = |read: usize| -> Vec<Option<usize>> {
        let (Kind::Read, Some(cell)) = (events[read].kind, events[read].cell) else {
            return vec![None];
        };
        let gives = |write: &usize| {
            matches!(events[*write].value, Value::Known(value) if Value::Known(events[read].ty.wrap(value)) == events[read].value)
                && !(events[read].atomic && *write == read + 1)
        };
        skeleton.writes(cell).filter(gives).map(Some).collect()
    };
    let sources: Vec<_> = (0..events.len()).map(sources_of).collect();
    if sources.iter().any(Vec::is_empty) {
        return Continue(());
    }
    let mut candidate = Candidate::new(&model.formula, skeleton, model.orders.len());
    let required: Vec<Relation> =
        model.orders.iter().map(|&pairs| candidate.value(pairs)).collect();
    let coherences: Vec<_> =
        (0..skeleton.cells.len()).map(|cell| coherences(skeleton, cell, &required[CO])).collect();
    let others: Vec<_> = required[CO + 1..].iter().map(orientations).collect();
    let passes = |candidate: &mut Candidate, stage: usize| {
        candidate.forget();
        let mut due = model.axioms.iter().zip(stages).filter(|(_, due)| **due == stage);
        due.all(|(axiom, _)| candidate.holds(axiom.test, axiom.relation) != axiom.negated)
    };
    let terms = Terms::default();
    let mut values = Values::new(&terms);
    for parts in coherences.iter().multi_cartesian_product() {
        candidate.orders[CO] =
            relation::relation(events.len(), |a, b| parts.iter().any(|part| part[a].has(b)));
        if !passes(&mut candidate, 0) {
            continue;
        }
        for chosen in sources.iter().cloned().multi_cartesian_product() {
            candidate.rf =
                relation::relation(events.len(), |write, read| chosen[read] == Some(write));
            values.sources = chosen;
            if !passes(&mut candidate, 1) {
                continue;
            }
            for orders in others.iter().cloned().multi_cartesian_product() {
                candidate.orders.splice(CO + 1.., orders);
                if passes(&mut candidate, 2) {
                    visit(&mut Execution {
                        model,
                        skeleton,
                        values: &mut values,
                        relations: &mut candidate,
                    })?;
                }
            }
        }
    }
    Continue(())
}

/// Each relation that has, for every pair, one of the edges on offer.
fn choices(
    events: usize,
    offers: Vec<Vec<Option<(usize, usize)>>>,
) -> impl Iterator<Item = Relation> {
    offers.into_iter().multi_cartesian_product().map(move |edges| {
        let mut relation = vec![Events::NONE; events];
        edges.into_iter().flatten().for_each(|(a, b)| relation[a] |= Events::only(b));
        relation
    })
}

/// The partial orders on a cell's writes that start at the initial one and relate `required`.
fn coherences(skeleton: &Skeleton, cell: usize, required: &Relation) -> Vec<Relation> {
    let offer = |(a, b): (usize, usize)| match () {
        () if a == skeleton.initial_write(cell) => vec![Some((a, b))],
        () if required[a].has(b) => vec![Some((a, b)), Some((b, a))],
        () => vec![Some((a, b)), Some((b, a)), None],
    };
    let offers = skeleton.writes(cell).tuple_combinations().map(offer).collect();
    choices(required.len(), offers).filter(|order| closure(order.clone()) == *order).collect()
}

fn orientations(required: &Relation) -> Vec<Relation> {
    let pairs = (0..required.len()).tuple_combinations().filter(|&(a, b)| required[a].has(b));
    let offers = pairs.map(|(a, b)| vec![Some((a, b)), Some((b, a))]).collect();
    choices(required.len(), offers).map(closure).filter(|order| !has_loop(order)).collect()
}
