//! Why a model allows or forbids an outcome.

use std::fmt::{self, Display, Formatter};

use warplab_litmus::{Proposition, Quantifier, StateLayout, Term, Test, Untranslatable};

use crate::execution::Ending;
use crate::explore::Wanted;
use crate::lower::{Lowered, collect_constants};
use crate::model::Model;
use crate::options::{Clock, Gap, Options};
use crate::outcomes::{Query, stop_if};
use crate::witness::Witness;

#[derive(Clone, Copy, Debug)]
pub enum Goal<'a> {
    /// A state that meets the test's proposition or, under `forall`, one that fails it.
    Condition,
    /// This final state, laid out as [`StateLayout::shown`] says.
    State(&'a [i64]),
    /// An execution in which a thread waits or spins for ever.
    Hang,
}

#[derive(Clone, Debug)]
pub enum Explanation {
    Allowed(Witness),
    /// Every execution with the outcome breaks this axiom or an earlier one. The witness keeps
    /// the earlier ones, and shows how it breaks this one.
    Forbidden {
        axiom: String,
        witness: Witness,
    },
    /// No choice of writes for the reads gives the outcome; or, of a hang, the model allows none.
    Impossible,
    Undecided(Vec<Gap>),
}

impl Explanation {
    pub fn witness(&self) -> Option<&Witness> {
        match self {
            Explanation::Allowed(witness) | Explanation::Forbidden { witness, .. } => Some(witness),
            Explanation::Impossible | Explanation::Undecided(_) => None,
        }
    }
}

/// Whole lines of text.
impl Display for Explanation {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Explanation::Allowed(witness) | Explanation::Forbidden { witness, .. } => {
                witness.fmt(f)
            }
            Explanation::Impossible => {
                writeln!(f, "No execution has this outcome, even without the model's axioms.")
            }
            Explanation::Undecided(gaps) => {
                gaps.iter().try_for_each(|gap| writeln!(f, "Undecided: {gap}"))
            }
        }
    }
}

impl Model {
    pub fn explain(
        &self,
        test: &Test,
        goal: Goal,
        options: &Options,
    ) -> Result<Explanation, Untranslatable> {
        let (mut lowered, clock) = (Lowered::new(self, test)?, &Clock::start(options));
        let condition = test.condition.proposition.clone();
        let goal = match goal {
            Goal::Hang => return Ok(self.explain_hang(test, &lowered, options, clock)),
            Goal::Condition if test.condition.quantifier == Quantifier::Forall => {
                Proposition::Not(Box::new(condition))
            }
            Goal::Condition => condition,
            Goal::State(state) => {
                let layout = StateLayout::shown(test);
                let equal = |(observable, &value)| {
                    Proposition::Equal(
                        Term::Observed(Clone::clone(observable)),
                        Term::Constant(value),
                    )
                };
                Proposition::all(layout.observables().iter().zip(state).map(equal).collect())
            }
        };
        lowered.assume(&goal);
        collect_constants(&goal, &mut lowered.program.guesses);
        let query = Query { test, lowered: &lowered, goal: &goal, options, clock };
        for kept in (0..=self.axioms.len()).rev() {
            let broken = self.axioms.get(kept);
            let found = self.find(kept, &query, |execution| match broken {
                Some(axiom) => execution.violation(axiom),
                None => execution.witness(),
            });
            match (found, broken) {
                (Ok(Some(mut witness)), None) => {
                    witness.title = format!("{}: {} allows {goal}", test.name, self.name());
                    return Ok(Explanation::Allowed(witness));
                }
                (Ok(Some(mut witness)), Some(axiom)) => {
                    let axiom = axiom.name.to_string();
                    witness.title = format!(
                        "{}: {} forbids {goal} by its axiom `{axiom}`",
                        test.name,
                        self.name()
                    );
                    return Ok(Explanation::Forbidden { axiom, witness });
                }
                (Err(gaps), _) if broken.is_none() || gaps.contains(&Gap::Timeout) => {
                    return Ok(Explanation::Undecided(gaps));
                }
                // The whole model has decided. Fewer axioms only serve to find an example.
                _ => {}
            }
        }
        Ok(Explanation::Impossible)
    }

    fn explain_hang(
        &self,
        test: &Test,
        lowered: &Lowered,
        options: &Options,
        clock: &Clock,
    ) -> Explanation {
        let mut found = None;
        let gaps = self.run(
            self.axioms.len(),
            lowered,
            options,
            clock,
            Wanted::Waiting,
            &mut |execution| {
                found = matches!(execution.ending(), Ending::Hangs(_)).then(|| execution.witness());
                stop_if(found.is_some())
            },
        );
        let title = format!("{}: {} allows a hang", test.name, self.name());
        match found {
            Some(witness) => Explanation::Allowed(Witness { title, ..witness }),
            None if gaps.is_empty() => Explanation::Impossible,
            None => Explanation::Undecided(gaps),
        }
    }
}
