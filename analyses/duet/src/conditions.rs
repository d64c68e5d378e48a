//! Observable conditions: what each statement needs in order to run, and what each place rules out.

use std::collections::BTreeSet;

use fixedbitset::FixedBitSet;
use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;
use warplab_program::flat::Action;
use warplab_program::{Op, signed};

use crate::data::Data;
use crate::interval::Interval;
use crate::state::State;

#[derive(PartialEq, Eq, Hash)]
enum Guard {
    /// No other thread holds the lock, or with `shared` holds it for writing.
    Free { lock: usize, shared: bool },
    /// The cell is in one of the intervals.
    Within { cell: usize, values: Vec<Interval> },
}

pub struct Conditions {
    guards: IndexSet<Guard, FxBuildHasher>,
    /// By statement: its enabling condition, unless that is true.
    pub of: Vec<Option<usize>>,
}

/// Cuts the cell's range at the constants that the statement tests, and tries each piece.
fn guard(data: &Data, index: usize) -> Option<Guard> {
    let (model, statement) = (data.model, &data.model.statements[index]);
    if let Action::Acquire { lock, shared, .. } = model.first_step(statement).action {
        return model.system.excludes(lock).then_some(Guard::Free { lock, shared });
    }
    let [cell] = model.footprint(statement).read[..] else { return None };
    let own = &model.cells.all[cell];
    if !own.single || !own.shared || model.system.is_per_block(own.extent.region) {
        return None;
    }
    let layout = data.layouts[statement.thread];
    let (range, bits) = (layout.cells[cell].range(), layout.cells[cell].bits);
    let steps = statement
        .steps
        .iter()
        .filter_map(|&step| model.system.threads[statement.thread].steps[step].op());
    let tests = steps
        .filter(|op| matches!(op, Op::Assume(_) | Op::CompareExchange { .. }))
        .flat_map(Op::operands);
    let numbers = tests
        .filter_map(|value| value.int())
        .flat_map(|number| [i128::from(number), signed(number, bits).into()]);
    // A `bool` is tested by its lowest bit, which only tells these two apart.
    let cuts = numbers
        .chain([0, 1])
        .flat_map(|number| [number, number + 1])
        .chain([layout.cells[cell].any().low, layout.cells[cell].any().high + 1]);
    let cuts = BTreeSet::from_iter(
        cuts.filter(|cut| (range.low..=range.high).contains(cut))
            .chain([range.low, range.high + 1]),
    );
    let pieces = Vec::from_iter(
        cuts.iter().zip(cuts.iter().skip(1)).map(|(&low, &end)| Interval::new(low, end - 1)),
    );
    let passes = |&piece: &Interval| {
        let mut state = State::top(layout);
        state
            .assign(cell, &piece.into())
            .and_then(|()| data.run(index, state, &mut |_, _| {}))
            .is_some()
    };
    let values = Vec::from_iter(pieces.iter().copied().filter(passes));
    (values.len() < pieces.len()).then_some(Guard::Within { cell, values })
}

impl Conditions {
    /// The paper's `ExtractCond`.
    pub fn new(data: &Data) -> Conditions {
        let mut guards = IndexSet::default();
        let of = (0..data.model.statements.len())
            .map(|index| guard(data, index).map(|guard| guards.insert_full(guard).0))
            .collect();
        Conditions { guards, of }
    }

    /// The paper's `AbstractAnnotation`: for each condition, the places at which a thread can be
    /// while it holds. A thread that has not started counts as at its entry, so that allows all.
    pub fn allowed(&self, data: &Data) -> Vec<FixedBitSet> {
        let model = data.model;
        let allowed = |guard: &Guard| {
            let mut places = FixedBitSet::with_capacity(model.places.len());
            places.extend(model.entries.iter().copied());
            match *guard {
                Guard::Free { lock, shared } => {
                    places.extend((0..model.places.len()).filter(|&place| {
                        let held = &model.system.threads[model.places[place].thread].held
                            [model.places[place].node];
                        held.iter().all(|held| held.lock != lock || (held.shared && shared))
                    }))
                }
                Guard::Within { cell, ref values } => {
                    let meets = |interval: Interval| {
                        values.iter().any(|piece| piece.meet(interval).is_some())
                    };
                    places.extend((0..model.places.len()).filter(|&place| {
                        data.states[place].as_ref().is_some_and(|it| meets(it.interval(cell)))
                    }));
                    let group = data.partition.group_of[cell];
                    let position =
                        data.partition.groups[group].partition_point(|&other| other < cell);
                    for flow in data.flows_of[group].iter().map(|&id| &data.flows[id]) {
                        if flow
                            .values
                            .as_ref()
                            .is_some_and(|values| meets(values.interval(position)))
                        {
                            places.union_with(&flow.targets);
                        }
                    }
                }
            }
            places
        };
        self.guards.iter().map(allowed).collect()
    }
}
