//! The control module: the rules of the paper's Fig. 3, which say where a write can flow.
//!
//! Both relations are kept by rows: for a place of one thread, the set of places of the other. Few
//! rows differ, so they are interned, and the other thread's steps are worked out once for each.

use std::collections::BTreeSet;
use std::rc::Rc;

use fixedbitset::FixedBitSet;
use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashMap};
use warplab_program::flat::Action;

use crate::conditions::Conditions;
use crate::data::Data;

type Row = usize;
const EMPTY: Row = 0;
/// All that [`Rules::step`] depends on: row, condition, stance and group.
type StepKey = (Row, Option<usize>, usize, Option<usize>);

/// What a thread at some place lets another one do.
#[derive(PartialEq, Eq, Hash)]
struct Stance {
    /// The places that starts and joins let it be at.
    company: Row,
    /// The conditions that cannot hold.
    blocked: Vec<usize>,
}

/// A group, the statements of [`crate::data::Flow`], and the places that it reaches.
pub type Found = (usize, usize, usize, FixedBitSet);

pub struct Rules<'d> {
    data: &'d Data<'d>,
    conditions: &'d Conditions,
    /// By condition.
    allowed: Vec<FixedBitSet>,
    stances: IndexSet<Stance, FxBuildHasher>,
    stance_of: Vec<usize>,
    rows: IndexSet<FixedBitSet, FxBuildHasher>,
    unions: FxHashMap<(Row, Row), Row>,
    steps: FxHashMap<StepKey, (Row, bool)>,
}

impl<'d> Rules<'d> {
    pub fn new(data: &'d Data<'d>, conditions: &'d Conditions) -> Rules<'d> {
        let (model, allowed) = (data.model, conditions.allowed(data));
        let mut rows = IndexSet::from_iter([FixedBitSet::with_capacity(model.places.len())]);
        let (mut stances, mut companies) = (IndexSet::default(), FxHashMap::default());
        let in_use = BTreeSet::from_iter(
            conditions
                .of
                .iter()
                .zip(&data.live)
                .filter_map(|(guard, &live)| guard.filter(|_| live)),
        );
        let stance_of = Vec::from_iter(model.places.iter().enumerate().map(|(index, place)| {
            let key =
                (place.thread, Rc::as_ptr(model.system.threads[place.thread].company(place.node)));
            let company = *companies.entry(key).or_insert_with(|| {
                let mut row: FixedBitSet = rows[EMPTY].clone();
                row.extend((0..model.places.len()).filter(|&other| {
                    data.states[other].is_some()
                        && model.system.parallel(
                            (place.thread, place.node),
                            (model.places[other].thread, model.places[other].node),
                        )
                }));
                rows.insert_full(row).0
            });
            let blocked = in_use.iter().copied().filter(|&guard| !allowed[guard][index]).collect();
            stances.insert_full(Stance { company, blocked }).0
        }));
        Rules {
            data,
            conditions,
            allowed,
            stances,
            stance_of,
            rows,
            unions: FxHashMap::default(),
            steps: FxHashMap::default(),
        }
    }

    fn union(&mut self, a: Row, b: Row) -> Row {
        if a == b || a.min(b) == EMPTY {
            return a.max(b);
        }
        *self
            .unions
            .entry((a.min(b), a.max(b)))
            .or_insert_with(|| self.rows.insert_full(&self.rows[a] | &self.rows[b]).0)
    }

    /// The first thread takes a statement, where the second lets it. Then the second takes any that
    /// the first lets it, and that do not touch `group`. Also says whether it was never held back.
    ///
    /// Without a group this is COREACH-STEP for both, and the second may only now be started. With
    /// one it is MAYREACH-STEP1 and MAYREACH-STEP2.
    fn step(&mut self, row: Row, statement: usize, group: Option<usize>) -> (Row, bool) {
        let (data, model, guard) = (self.data, self.data.model, self.conditions.of[statement]);
        let place = model.statements[statement].to;
        *self.steps.entry((row, guard, self.stance_of[place], group)).or_insert_with(|| {
            let (company, mut places) =
                (&self.rows[self.stances[self.stance_of[place]].company], self.rows[row].clone());
            guard.into_iter().for_each(|guard| places.intersect_with(&self.allowed[guard]));
            places.extend(model.entries.iter().copied().filter(|_| group.is_none()));
            places.intersect_with(company);
            let (mut pending, mut free) = (Vec::from_iter(places.ones()), true);
            while let Some(from) = pending.pop() {
                for index in model.places[from].outgoing.clone() {
                    let to = model.statements[index].to;
                    if places[to]
                        || !company[to]
                        || !data.live[index]
                        || group.is_some_and(|group| {
                            data.touched[index].contains(&group)
                                && !model.is_peek(&model.statements[index])
                        })
                    {
                        continue;
                    } else if self.conditions.of[index]
                        .is_some_and(|guard| !self.allowed[guard][place])
                    {
                        free = false;
                    } else {
                        places.insert(to);
                        pending.push(to);
                    }
                }
            }
            (self.rows.insert_full(places).0, free)
        })
    }

    /// By place. A thread that has not started can meet the others anywhere.
    fn coreachable(&mut self) -> Vec<Row> {
        let (data, model) = (self.data, self.data.model);
        let mut rows = vec![EMPTY; model.places.len()];
        model
            .entries
            .iter()
            .for_each(|&entry| rows[entry] = self.stances[self.stance_of[entry]].company);
        let mut pending = BTreeSet::from_iter(0..model.places.len());
        while let Some(place) = pending.pop_first() {
            for index in model.places[place].outgoing.clone().filter(|&index| data.live[index]) {
                let (to, (row, _)) =
                    (model.statements[index].to, self.step(rows[place], index, None));
                let row = self.union(rows[to], row);
                if std::mem::replace(&mut rows[to], row) != row {
                    pending.insert(to);
                }
            }
        }
        rows
    }

    /// From MAYREACH-BASE on: the places that a write reaches, by the release that it last passed.
    fn may_reach(&mut self, write: usize, group: usize, coreachable: Row) -> FxHashMap<usize, Row> {
        let (data, model) = (self.data, self.data.model);
        let held = |place: usize| {
            &model.system.threads[model.places[place].thread].held[model.places[place].node]
        };
        let covers = |release: usize, lock: usize| {
            [write, release]
                .iter()
                .all(|&it| held(model.statements[it].to).iter().any(|held| held.lock == lock))
        };
        let (mut rows, mut reached) = (FxHashMap::default(), FxHashMap::default());
        let mut pending = BTreeSet::from([(write, write)]);
        let mut first = Some(coreachable);
        while let Some((index, mut release)) = pending.pop_first() {
            let statement = &model.statements[index];
            let row = first.take().unwrap_or_else(|| rows[&(statement.from, release)]);
            if matches!(model.first_step(statement).action, Action::Release { lock, .. } if covers(release, lock))
            {
                release = index;
            }
            let (row, free) = self.step(row, index, Some(group));
            let (old, all) = (
                rows.entry((statement.to, release)).or_insert(EMPTY),
                reached.entry(release).or_insert(EMPTY),
            );
            let new = self.union(*old, row);
            *all = self.union(*all, row);
            // Once nothing holds the other thread back, the writer's further steps add nothing.
            if std::mem::replace(old, new) != new && !free {
                let next = model.places[statement.to].outgoing.clone();
                pending.extend(
                    next.filter(|&next| data.live[next] && !data.written[next].contains(&group))
                        .map(|next| (next, release)),
                );
            }
        }
        reached
    }

    /// The paper's `FeasibleDataflows`, and the work that it took.
    pub fn flows(mut self) -> (Vec<Found>, usize) {
        let (data, coreachable) = (self.data, self.coreachable());
        let mut found = Vec::new();
        for (write, statement) in
            data.model.statements.iter().enumerate().filter(|&(write, _)| data.live[write])
        {
            for &group in &data.written[write] {
                let reached = self
                    .may_reach(write, group, coreachable[statement.from])
                    .into_iter()
                    .filter(|it| it.1 != EMPTY);
                found.extend(
                    reached.map(|(release, row)| (group, write, release, self.rows[row].clone())),
                );
            }
        }
        (found, self.steps.len())
    }
}
