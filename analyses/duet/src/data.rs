//! The data module: an annotation that is inductive for the data-flow graph.
//!
//! The graph's sequential edges are implicit, as each place has a state of its thread. Its
//! interference edges are the [`Flow`]s.

use fixedbitset::FixedBitSet;
use rustc_hash::FxHashMap;
use warplab_program::flat::Action;

use crate::cells;
use crate::linear::Linear;
use crate::model::Model;
use crate::octagon::Octagon;
use crate::partition::Partition;
use crate::state::{Layout, State, either};
use crate::transfer::Transfer;

/// How often a value grows before it is widened, and how often all are narrowed afterwards.
const WIDENING_DELAY: u32 = 2;
const NARROWINGS: usize = 2;
/// A test of a group is applied to each write on its own if there are at most so many.
const MAX_CASES: usize = 24;

/// The edges from one write of a group to other threads.
pub struct Flow {
    pub group: usize,
    /// Statements: the write, and the last release of a lock that it was made under, or else the
    /// write again. By then the writer may have learnt more about the value.
    pub write: usize,
    pub release: usize,
    /// Places.
    pub targets: FixedBitSet,
    pub values: Option<Octagon>,
}

/// The analysis has used up its allowance of work.
pub struct Exhausted;

pub struct Data<'m> {
    pub model: &'m Model<'m>,
    pub partition: &'m Partition,
    pub layouts: &'m [Layout<'m>],
    /// By place.
    pub states: Vec<Option<State<'m>>>,
    /// By statement: whether it can be taken, the groups that it touches, and those that it writes.
    pub live: Vec<bool>,
    pub touched: Vec<Vec<usize>>,
    pub written: Vec<Vec<usize>>,
    pub flows: Vec<Flow>,
    /// By group.
    pub flows_of: Vec<Vec<usize>>,
    flow_ids: FxHashMap<(usize, usize, usize), usize>,
    /// By statement: the flows that it writes or releases.
    sources: Vec<Vec<usize>>,
    /// By statement and group: the values afterwards, and how often they have grown.
    published: FxHashMap<(usize, usize), (Octagon, u32)>,
    /// By thread: the groups that it and its descendants write.
    changed_by: Vec<Vec<usize>>,
    /// By group: the statements whose outcome depends on its flows.
    readers: Vec<Vec<usize>>,
    joins: Vec<usize>,
    pub allowance: usize,
}

impl<'m> Data<'m> {
    pub fn new(
        model: &'m Model<'m>,
        partition: &'m Partition,
        layouts: &'m [Layout<'m>],
        allowance: usize,
    ) -> Data<'m> {
        let groups = |cells: &mut dyn Iterator<Item = usize>| {
            let shared = cells
                .filter(|&cell| model.cells.all[cell].shared)
                .map(|cell| partition.group_of[cell]);
            Vec::from_iter(std::collections::BTreeSet::from_iter(shared))
        };
        let touched = Vec::from_iter(
            model.statements.iter().map(|it| groups(&mut model.footprint(it).cells())),
        );
        let written = model.statements.iter().map(|it| {
            groups(
                &mut model
                    .footprint(it)
                    .written
                    .iter()
                    .filter(|_| it.swaps != Some(false))
                    .map(|it| it.0),
            )
        });
        let written = Vec::from_iter(written);
        let (mut changed_by, mut readers) =
            (vec![Vec::new(); layouts.len()], vec![Vec::new(); partition.groups.len()]);
        for (index, statement) in model.statements.iter().enumerate() {
            model
                .system
                .lineage(statement.thread)
                .for_each(|thread| changed_by[thread].extend(&written[index]));
            touched[index].iter().for_each(|&group| readers[group].push(index));
        }
        for groups in &mut changed_by {
            groups.sort_unstable();
            groups.dedup();
        }
        let is_join = |&index: &usize| {
            matches!(model.first_step(&model.statements[index]).action, Action::Join { .. })
        };
        Data {
            model,
            partition,
            layouts,
            states: vec![None; model.places.len()],
            live: vec![false; model.statements.len()],
            touched,
            written,
            flows: Vec::new(),
            flows_of: vec![Vec::new(); partition.groups.len()],
            flow_ids: FxHashMap::default(),
            sources: vec![Vec::new(); model.statements.len()],
            published: FxHashMap::default(),
            changed_by,
            readers,
            joins: (0..model.statements.len()).filter(is_join).collect(),
            allowance,
        }
    }

    /// Says whether the graph grew.
    pub fn add_flow(
        &mut self,
        group: usize,
        write: usize,
        release: usize,
        targets: &FixedBitSet,
    ) -> bool {
        let id = *self.flow_ids.entry((group, write, release)).or_insert_with(|| {
            let id = self.flows.len();
            self.flows.push(Flow {
                group,
                write,
                release,
                targets: FixedBitSet::with_capacity(targets.len()),
                values: None,
            });
            self.flows_of[group].push(id);
            self.sources[write].push(id);
            self.sources[release].extend((release != write).then_some(id));
            id
        });
        let grew = !targets.is_subset(&self.flows[id].targets);
        self.flows[id].targets.union_with(targets);
        grew
    }

    /// The writes of other threads that a place can see, with their values.
    pub fn flows_to(&self, place: usize, group: usize) -> impl Iterator<Item = (&Flow, &Octagon)> {
        let flows = self.flows_of[group]
            .iter()
            .map(|&id| &self.flows[id])
            .filter(move |flow| flow.targets[place]);
        flows.filter_map(|flow| Some((flow, flow.values.as_ref()?)))
    }

    /// The join of those values and of `own`.
    pub fn seen(&self, place: usize, group: usize, own: Option<Octagon>) -> Option<Octagon> {
        self.flows_to(place, group).fold(own, |all, (_, values)| {
            let mut all = all.unwrap_or_else(|| values.clone());
            all.join(values);
            Some(all)
        })
    }

    fn initial(&self) -> Option<State<'m>> {
        self.model.cells.all.iter().enumerate().try_fold(
            State::top(self.layouts[0]),
            |state, (index, cell)| match cells::initial(
                self.model.system,
                cell.extent,
                cell.signed != Some(false),
            ) {
                Some(values) => state.set(index, &values.into()),
                None => state.set_any(index),
            },
        )
    }

    /// Runs a statement's steps. `observe` sees the state before each.
    pub fn run(
        &self,
        index: usize,
        state: State<'m>,
        observe: &mut impl FnMut(usize, &State<'m>),
    ) -> Option<State<'m>> {
        let (model, statement) = (self.model, &self.model.statements[index]);
        let (thread, footprints) = (statement.thread, &model.footprints[statement.thread]);
        let mut state =
            statement.steps.iter().enumerate().try_fold(state, |state, (position, &at)| {
                observe(position, &state);
                let step = &model.system.threads[thread].steps[at];
                match step.action {
                    Action::Join { ref starts, certain, result, .. } => {
                        self.join(statement.from, state, starts, certain, result)
                    }
                    Action::Spawn { handle: Some(handle), .. } => {
                        let variable = state.register(handle);
                        state.set_any(variable)
                    }
                    _ => Transfer {
                        model,
                        thread,
                        step,
                        footprint: &footprints[at],
                        swaps: statement.swaps.filter(|_| position == 0),
                    }
                    .apply(state),
                }
            })?;
        let (live, cells) = (&model.places[statement.to].live, model.cells.all.len());
        state.retain(|variable| live.iter().any(|register| cells + register.index() == variable));
        Some(state)
    }

    /// The state after a statement, which first takes in the writes that reach it.
    pub fn after(
        &self,
        index: usize,
        observe: &mut impl FnMut(usize, &State<'m>),
    ) -> Option<State<'m>> {
        let (statement, groups) = (&self.model.statements[index], &self.partition.groups);
        let mut state = self.states[statement.from].clone()?;
        if let [group] = self.touched[index][..]
            && self.model.is_peek(statement)
            && let Some(values) = self.seen(statement.from, group, None)
        {
            let before = state.snapshot(&groups[group]);
            state.absorb(&groups[group], &values);
            let mut state = self.run(index, state, observe)?;
            return state.overwrite(&groups[group], &before).map(|()| state);
        }
        if let [group] = self.touched[index][..]
            && groups[group].len() > 1
            && statement.steps.len() > 1
            && self.flows_to(statement.from, group).count() <= MAX_CASES
        {
            let case = |(_, values)| {
                let mut state = state.clone();
                state.overwrite(&groups[group], values).map(|()| state)
            };
            let cases = Vec::from_iter(self.flows_to(statement.from, group).filter_map(case));
            return either(
                cases.into_iter().chain([state]).map(|state| self.run(index, state, observe)),
            );
        }
        for &group in &self.touched[index] {
            self.seen(statement.from, group, None)
                .into_iter()
                .for_each(|values| state.absorb(&groups[group], &values));
        }
        self.run(index, state, observe)
    }

    /// Unless a thread that still runs wrote it last, a value is now one that the parent or the
    /// child knew, and that both could see.
    fn join(
        &self,
        place: usize,
        state: State<'m>,
        starts: &[usize],
        certain: bool,
        result: Option<warplab_program::Register>,
    ) -> Option<State<'m>> {
        let (system, result) = (self.model.system, result.map(|register| state.register(register)));
        if !certain {
            return result.into_iter().try_fold(state, State::set_any);
        }
        either(starts.iter().map(|&start| {
            let child = system.starts[start].thread;
            let (exit, mut state) = (self.model.exits[child], state.clone());
            let last = self.states[exit].as_ref()?;
            for &group in &self.changed_by[child] {
                let members = &self.partition.groups[group];
                let (mut known, theirs) = (state.snapshot(members), last.snapshot(members));
                let visible = self.seen(place, group, Some(known.clone()))?.meet(&self.seen(
                    exit,
                    group,
                    Some(theirs.clone()),
                )?)?;
                known.join(&theirs);
                state.overwrite(members, &known.meet(&visible).unwrap_or(theirs))?;
            }
            let value = last.interval(last.register(system.threads[child].result));
            result.into_iter().try_fold(state, |state, result| state.set(result, &value.into()))
        }))
    }

    /// The entry and the first state of the thread that a statement starts, if any.
    fn spawned(&self, index: usize) -> Option<(usize, State<'m>)> {
        let (statement, system) = (&self.model.statements[index], self.model.system);
        let Action::Spawn { start, ref arguments, .. } = self.model.first_step(statement).action
        else {
            return None;
        };
        let (parent, child) = (self.states[statement.from].as_ref()?, system.starts[start].thread);
        let mut state = State::top(self.layouts[child]);
        self.partition
            .groups
            .iter()
            .try_for_each(|group| state.overwrite(group, &parent.snapshot(group)))?;
        for (&parameter, &argument) in system.threads[child].parameters.iter().zip(arguments) {
            let value = Linear::from(
                parent.range(&parent.operand(argument, system.threads[child].bits(parameter))),
            );
            let variable = state.register(parameter);
            state = state.set(variable, &value)?;
        }
        Some((self.model.entries[child], state))
    }

    /// Records what a statement leaves for other threads, and gives the groups whose flows changed.
    fn publish(&mut self, index: usize, state: Option<&State>, ascending: bool) -> Vec<usize> {
        let mut groups =
            Vec::from_iter(self.sources[index].iter().map(|&flow| self.flows[flow].group));
        groups.sort_unstable();
        groups.dedup();
        for &group in &groups {
            let members = &self.partition.groups[group];
            match (
                state.map(|state| state.snapshot(members)),
                self.published.get_mut(&(index, group)),
            ) {
                (Some(new), Some((old, _))) if ascending && old.includes(&new) => {}
                (Some(new), Some((old, growths))) if ascending => {
                    *growths += 1;
                    match *growths > WIDENING_DELAY {
                        true => old.widen(&new, |position| {
                            &self.layouts[0].cells[members[position]].thresholds
                        }),
                        false => old.join(&new),
                    }
                }
                (Some(new), _) => _ = self.published.insert((index, group), (new, 0)),
                (None, _) if ascending => {}
                (None, _) => _ = self.published.remove(&(index, group)),
            }
        }
        groups.clear();
        for &id in &self.sources[index] {
            let flow = &mut self.flows[id];
            let [write, release] = [flow.write, flow.release]
                .map(|statement| self.published.get(&(statement, flow.group)));
            let values = write.zip(release).and_then(|(write, release)| write.0.meet(&release.0));
            groups.extend((values != flow.values).then_some(flow.group));
            flow.values = values;
        }
        groups
    }

    fn spend(&mut self) -> Result<(), Exhausted> {
        self.allowance = self.allowance.checked_sub(1).ok_or(Exhausted)?;
        Ok(())
    }

    /// Grows the states until they are inductive. If there are `limits`, they stay within those.
    fn ascend(&mut self, limits: Option<&[Option<State<'m>>]>) -> Result<(), Exhausted> {
        let model = self.model;
        self.states[0] = self.initial();
        let (mut pending, mut growths) =
            (FixedBitSet::with_capacity(model.statements.len()), vec![0; model.places.len()]);
        pending.insert_range(..);
        while !pending.is_clear() {
            for (index, statement) in model.statements.iter().enumerate() {
                if !pending[index] {
                    continue;
                }
                pending.remove(index);
                self.spend()?;
                let mut after = self.after(index, &mut |_, _| {});
                if let Some(limits) = limits {
                    after = after.and_then(|mut state| {
                        state.confine(limits[statement.to].as_ref()?).map(|()| state)
                    });
                }
                self.live[index] |= after.is_some();
                for group in self.publish(index, after.as_ref(), true) {
                    pending.extend(self.readers[group].iter().chain(&self.joins).copied());
                }
                for (place, state) in
                    after.map(|state| (statement.to, state)).into_iter().chain(self.spawned(index))
                {
                    let loops = place <= statement.from;
                    let grew = match &mut self.states[place] {
                        Some(old) => old.join(&state, loops && growths[place] >= WIDENING_DELAY),
                        empty => empty.replace(state).is_none(),
                    };
                    if grew {
                        growths[place] += u32::from(loops);
                        pending.insert_range(model.places[place].outgoing.clone());
                        pending.extend(
                            self.joins
                                .iter()
                                .copied()
                                .filter(|_| place == model.exits[model.places[place].thread]),
                        );
                    }
                }
            }
        }
        Ok(())
    }

    /// Recomputes each state from sound ones, which keeps it sound and takes back what widening added.
    fn descend(&mut self) -> Result<(), Exhausted> {
        let model = self.model;
        let mut next: Vec<Option<State<'m>>> = vec![None; model.places.len()];
        let add = |next: &mut [Option<State<'m>>], place: usize, state| {
            next[place] = either([next[place].take(), state])
        };
        next[0] = self.initial();
        for (index, statement) in
            model.statements.iter().enumerate().filter(|(_, it)| it.to <= it.from)
        {
            add(&mut next, statement.to, self.after(index, &mut |_, _| {}));
        }
        for place in 0..model.places.len() {
            self.states[place] = next[place].take();
            for index in model.places[place].outgoing.clone() {
                self.spend()?;
                let after = self.after(index, &mut |_, _| {});
                self.live[index] = after.is_some();
                self.publish(index, after.as_ref(), false);
                add(&mut next, model.statements[index].to, after);
                self.spawned(index)
                    .into_iter()
                    .for_each(|(entry, state)| add(&mut next, entry, Some(state)));
            }
        }
        Ok(())
    }

    /// The paper's `Invariants`, going on from the annotation for a smaller graph.
    pub fn solve(&mut self) -> Result<(), Exhausted> {
        self.ascend(None)?;
        (0..NARROWINGS).try_for_each(|_| self.descend())
    }

    /// Solves again within the bounds found. Narrowing cannot take back what a loop has carried round.
    pub fn sharpen(&mut self) -> Result<(), Exhausted> {
        let limits = std::mem::replace(&mut self.states, vec![None; self.model.places.len()]);
        self.published.clear();
        self.flows.iter_mut().for_each(|flow| flow.values = None);
        self.ascend(Some(&limits))?;
        (0..NARROWINGS).try_for_each(|_| self.descend())
    }
}
