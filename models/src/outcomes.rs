//! The questions that can be asked about a litmus test.

use std::ops::ControlFlow::{self, Break, Continue};

use warplab_litmus::{Proposition, Quantifier, StateLayout, Test, Untranslatable};

use crate::execution::{Ending, Execution};
use crate::explore::{Exploration, Wanted};
use crate::lower::Lowered;
use crate::model::Model;
use crate::options::{Clock, Gap, Options};
use crate::program::Site;
use crate::search::Visitor;
use crate::states::{StateReader, StateSet};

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

/// Gathers outcomes from finished executions.
pub(crate) struct Tally<'a> {
    test: &'a Test,
    reader: StateReader<'a>,
    states: StateSet,
    /// For each state, whether it meets the proposition.
    meets: Vec<bool>,
    unraised: Vec<&'a str>,
    outcomes: Outcomes,
}

impl<'a> Tally<'a> {
    pub fn new(model: &'a Model, lowered: &'a Lowered, test: &'a Test) -> Tally<'a> {
        Tally {
            test,
            reader: StateReader::new(lowered, test),
            states: StateSet::new(lowered.sources.len()),
            meets: Vec::new(),
            unraised: model.flags.iter().map(|flag| flag.name.as_str()).collect(),
            outcomes: Outcomes::default(),
        }
    }

    pub fn add(&mut self, execution: &mut Execution) {
        let (layout, outcomes) = (&self.reader.lowered.layout, &mut self.outcomes);
        let counted = outcomes.positive + outcomes.negative;
        self.reader.for_each(execution, &mut |state| {
            let index = self.states.insert(state);
            if index == self.meets.len() {
                self.meets.push(layout.satisfies(state, &self.test.condition.proposition));
            }
            *(if self.meets[index] { &mut outcomes.positive } else { &mut outcomes.negative }) += 1;
        });
        if !self.unraised.is_empty() && outcomes.positive + outcomes.negative > counted {
            let raised = self.unraised.extract_if(.., |flag| execution.raises(flag));
            outcomes.flags.extend(raised.map(String::from));
        }
    }

    pub fn finish(mut self, gaps: Vec<Gap>) -> Outcomes {
        let mut states = self.states.sorted();
        if self.test.filter.is_some() {
            let (needed, shown) = (&self.reader.lowered.layout, StateLayout::shown(self.test));
            for state in &mut states {
                *state =
                    shown.observables().iter().map(|shown| needed.value(state, shown)).collect();
            }
            states.sort_unstable();
            states.dedup();
        }
        self.outcomes.flags.sort_unstable();
        self.outcomes.flags.dedup();
        Outcomes { states, gaps, ..self.outcomes }
    }
}

impl Model {
    /// Every final state of a test. The error says what in it has no meaning under this model.
    pub fn outcomes(&self, test: &Test, options: &Options) -> Result<Outcomes, Untranslatable> {
        let (lowered, clock) = (Lowered::new(self, test)?, Clock::start(options));
        let mut tally = Tally::new(self, &lowered, test);
        let wanted = if options.termination { Wanted::Waiting } else { Wanted::Finished };
        let gaps =
            self.run(self.axioms.len(), &lowered, options, &clock, wanted, &mut |execution| {
                if execution.skeleton.is_finished() {
                    tally.add(execution);
                } else if let (None, Ending::Hangs(sites)) =
                    (&tally.outcomes.hang, execution.ending())
                {
                    tally.outcomes.hang = Some(sites);
                }
                Continue(())
            });
        Ok(tally.finish(gaps))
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
