//! The questions that can be asked about a litmus test.

use std::ops::ControlFlow::{self, Break, Continue};

use rustc_hash::FxHashSet;
use warplab_litmus::{Proposition, Quantifier, StateLayout, Test, Untranslatable};

use crate::execution::{Ending, Execution};
use crate::explore::{Exploration, Wanted};
use crate::lower::{Lowered, Source};
use crate::model::Model;
use crate::options::{Clock, Gap, Options};
use crate::program::Site;
use crate::search::Visitor;

/// What a model allows a test to do. Only executions in which every thread finishes, and which
/// pass the test's filter, are counted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outcomes {
    /// The final states, laid out as [`StateLayout::shown`] says, in ascending order.
    pub states: Vec<Vec<i64>>,
    /// How many executions end in a state that meets the condition's proposition.
    pub positive: u64,
    pub negative: u64,
    /// The model's flags that some execution raises.
    pub flags: Vec<String>,
    /// With [`Options::termination`], where threads can wait or spin for ever.
    pub hang: Option<Vec<Site>>,
    /// Empty if all this is complete.
    pub gaps: Vec<Gap>,
}

warplab_ptx::keywords! {
    /// How often the condition's proposition is met.
    pub enum Observation { Never = "never", Sometimes = "sometimes", Always = "always" }
}

impl Outcomes {
    pub fn is_complete(&self) -> bool {
        self.gaps.is_empty()
    }

    /// `None` if a state is not among those found, but the search was incomplete.
    pub fn allows(&self, state: &[i64]) -> Option<bool> {
        self.if_known(self.states.binary_search_by(|known| known[..].cmp(state)).is_ok())
    }

    /// What was found is certain, and what was not only if nothing was missed.
    fn if_known(&self, found: bool) -> Option<bool> {
        (found || self.is_complete()).then_some(found)
    }

    /// `None`, here and below, is undecided.
    pub fn observation(&self) -> Option<Observation> {
        Some(match self.if_known(self.positive > 0)? {
            false => Observation::Never,
            true if self.if_known(self.negative > 0)? => Observation::Sometimes,
            true => Observation::Always,
        })
    }

    /// Whether the test's claim is true as written.
    pub fn holds(&self, quantifier: Quantifier) -> Option<bool> {
        match quantifier {
            Quantifier::Exists => self.if_known(self.positive > 0),
            Quantifier::NotExists => self.if_known(self.positive > 0).map(|found| !found),
            Quantifier::Forall => self.if_known(self.negative > 0).map(|found| !found),
        }
    }

    /// Meaningful only if [`Options::termination`] was set.
    pub fn terminates(&self) -> Option<bool> {
        self.if_known(self.hang.is_some()).map(|hangs| !hangs)
    }
}

/// Reads the final states of executions, reusing its buffers.
pub(crate) struct StateReader<'a> {
    lowered: &'a Lowered,
    filter: Option<&'a Proposition>,
    state: Vec<i64>,
    /// Each further value of a location with several last writes, and its place in the state.
    alternatives: Vec<(usize, i64)>,
    values: Vec<i64>,
}

impl<'a> StateReader<'a> {
    pub fn new(lowered: &'a Lowered, test: &'a Test) -> StateReader<'a> {
        let (state, filter) = (vec![0; lowered.sources.len()], test.filter.as_ref());
        StateReader { lowered, filter, state, alternatives: Vec::new(), values: Vec::new() }
    }

    /// Visits each state of a finished execution that passes the filter, in the lowered layout.
    pub fn for_each(&mut self, execution: &mut Execution, visit: &mut impl FnMut(&[i64])) {
        self.alternatives.clear();
        for (index, (source, ty)) in
            self.lowered.sources.iter().zip(self.lowered.layout.types()).enumerate()
        {
            self.state[index] = ty.wrap(match *source {
                Source::Register { thread, register } => {
                    execution.register(thread, register).unwrap_or(0)
                }
                Source::Memory(place) => {
                    self.values.clear();
                    execution.collect_final_values(place, &mut self.values);
                    self.values.iter_mut().for_each(|value| *value = ty.wrap(*value));
                    self.values.sort_unstable();
                    self.values.dedup();
                    self.alternatives.extend(self.values[1..].iter().map(|&value| (index, value)));
                    self.values[0]
                }
            });
        }
        self.vary(0, visit);
    }

    fn vary(&mut self, from: usize, visit: &mut impl FnMut(&[i64])) {
        if self.filter.is_none_or(|filter| self.lowered.layout.satisfies(&self.state, filter)) {
            visit(&self.state);
        }
        for position in from..self.alternatives.len() {
            let (index, value) = self.alternatives[position];
            let first = std::mem::replace(&mut self.state[index], value);
            self.vary(self.alternatives.partition_point(|&(other, _)| other <= index), visit);
            self.state[index] = first;
        }
    }
}

/// Cuts states in the `needed` layout down to what the test shows, and sorts them.
pub(crate) fn shown_states(
    test: &Test,
    needed: &StateLayout,
    mut states: Vec<Vec<i64>>,
) -> Vec<Vec<i64>> {
    if test.filter.is_some() {
        let shown = StateLayout::shown(test);
        for state in &mut states {
            *state = shown
                .observables()
                .iter()
                .map(|observable| needed.value(state, observable))
                .collect();
        }
    }
    states.sort_unstable();
    states.dedup();
    states
}

impl Model {
    /// Every final state of a test. The error says what in it has no meaning under this model.
    pub fn outcomes(&self, test: &Test, options: &Options) -> Result<Outcomes, Untranslatable> {
        let (lowered, clock) = (Lowered::new(self, test)?, Clock::start(options));
        let mut reader = StateReader::new(&lowered, test);
        let mut outcomes = Outcomes::default();
        // The states that fail the proposition, and those that meet it.
        let mut found: [FxHashSet<Vec<i64>>; 2] = Default::default();
        let mut unraised: Vec<&str> = self.flags.iter().map(|flag| flag.name.as_str()).collect();
        let wanted = if options.termination { Wanted::Waiting } else { Wanted::Finished };
        let gaps =
            self.run(self.axioms.len(), &lowered, options, &clock, wanted, &mut |execution| {
                if !execution.skeleton.is_finished() {
                    if let (None, Ending::Hangs(sites)) = (&outcomes.hang, execution.ending()) {
                        outcomes.hang = Some(sites);
                    }
                    return Continue(());
                }
                let counted = outcomes.positive + outcomes.negative;
                reader.for_each(execution, &mut |state| {
                    let meets = lowered.layout.satisfies(state, &test.condition.proposition);
                    *(if meets { &mut outcomes.positive } else { &mut outcomes.negative }) += 1;
                    if !found[usize::from(meets)].contains(state) {
                        found[usize::from(meets)].insert(state.to_vec());
                    }
                });
                if outcomes.positive + outcomes.negative > counted {
                    outcomes.flags.extend(
                        unraised.extract_if(.., |flag| execution.raises(flag)).map(String::from),
                    );
                }
                Continue(())
            });
        outcomes.flags.sort_unstable();
        outcomes.flags.dedup();
        let states = shown_states(test, &lowered.layout, found.into_iter().flatten().collect());
        Ok(Outcomes { states, gaps, ..outcomes })
    }

    /// Whether some final state meets the proposition of the test's condition, whatever its
    /// quantifier; `None` if that is undecided. It stops at the first, and so is quicker than
    /// [`Model::outcomes`].
    pub fn reaches(&self, test: &Test, options: &Options) -> Result<Option<bool>, Untranslatable> {
        let (mut lowered, goal) = (Lowered::new(self, test)?, &test.condition.proposition);
        lowered.assume(goal);
        let query = Query { test, lowered: &lowered, goal, options, clock: &Clock::start(options) };
        Ok(self.find(self.axioms.len(), &query, |_| ()).ok().map(|found| found.is_some()))
    }

    /// Describes an execution that reaches the goal under the first so many axioms.
    pub(crate) fn find<T>(
        &self,
        axioms: usize,
        query: &Query,
        describe: impl Fn(&mut Execution) -> T,
    ) -> Result<Option<T>, Vec<Gap>> {
        let Query { test, lowered, goal, options, clock } = *query;
        let (mut reader, mut found) = (StateReader::new(lowered, test), None);
        let gaps = self.run(axioms, lowered, options, clock, Wanted::Finished, &mut |execution| {
            let mut meets = false;
            reader.for_each(execution, &mut |state| meets |= lowered.layout.satisfies(state, goal));
            found = meets.then(|| describe(execution));
            stop_if(meets)
        });
        if found.is_some() || gaps.is_empty() { Ok(found) } else { Err(gaps) }
    }

    pub(crate) fn run(
        &self,
        axioms: usize,
        lowered: &Lowered,
        options: &Options,
        clock: &Clock,
        wanted: Wanted,
        visit: &mut Visitor,
    ) -> Vec<Gap> {
        Exploration {
            model: self,
            axioms,
            program: &lowered.program,
            unroll: options.unroll,
            clock,
            wanted,
        }
        .run(visit)
    }
}

pub(crate) fn stop_if(done: bool) -> ControlFlow<()> {
    if done { Break(()) } else { Continue(()) }
}

/// A search for a final state that meets `goal`.
#[derive(Clone, Copy)]
pub(crate) struct Query<'a> {
    pub test: &'a Test,
    pub lowered: &'a Lowered,
    pub goal: &'a Proposition,
    pub options: &'a Options,
    pub clock: &'a Clock,
}
