//! What chips did, against what a memory model allows.

use std::collections::{BTreeSet, HashMap};

use rayon::prelude::*;
use warplab_litmus::{Proposition, Quantifier, StateLayout, Term, Test};
use warplab_ptx::Source;

use crate::identity::Rank;
use crate::{Cell, Results, TestResults};

/// A memory model, as far as logs need one. An error says why a test cannot be judged.
pub trait Judge: Sync {
    fn name(&self) -> &str;

    fn allowed(&self, test: &Test) -> Result<Allowed, String>;

    /// An allowed execution that ends in `outcome`, as SVG.
    fn witness(&self, test: &Test, outcome: &Proposition) -> Option<String>;

    /// Why no execution may end in `outcome`.
    fn explain(&self, test: &Test, outcome: &Proposition) -> Explanation;
}

#[derive(Clone, Debug)]
pub struct Allowed {
    /// In the layout of [`StateLayout::shown`].
    pub states: BTreeSet<Vec<i64>>,
    /// Why further states may be allowed, if a bound cut the search short.
    pub incomplete: Option<String>,
}

/// All is `None` for an outcome that no execution has, whatever the model.
#[derive(Clone, Debug, Default)]
pub struct Explanation {
    pub axiom: Option<String>,
    pub cycle: Option<String>,
    pub svg: Option<String>,
}

/// One test's results, judged.
#[derive(Clone, Debug, Default)]
pub struct Audit {
    /// Whether the model allows the outcome that counts as weak; `None` if that is unknown.
    pub weak_allowed: Option<bool>,
    pub violations: Vec<Violation>,
    pub unseen: Vec<Unseen>,
    /// Why something that was seen could not be judged.
    pub undecided: Option<String>,
}

/// An outcome that was seen but is forbidden.
#[derive(Clone, Debug)]
pub struct Violation {
    pub chip: usize,
    /// A final state or, where the log has none, the test's condition.
    pub outcome: String,
    /// `None` if the log does not say how often.
    pub count: Option<u64>,
    pub explanation: Explanation,
}

/// An outcome that is allowed but was never seen.
#[derive(Clone, Debug)]
pub struct Unseen {
    pub chip: usize,
    pub outcome: String,
    pub is_weak: bool,
}

impl Results {
    /// Gives the tests that lack their source the text of the one of `tests` with the same hash
    /// or, if they have no hash of ours, of the only one with the same name.
    pub fn add_sources(&mut self, tests: &[(Test, Source)]) {
        let by_hash: HashMap<String, &Source> =
            tests.iter().map(|(test, source)| (test.hash(), source)).collect();
        let mut by_name: HashMap<&str, Option<String>> = HashMap::new();
        for (test, _) in tests {
            let hash = test.hash();
            let sole = by_name.entry(&test.name).or_insert(Some(hash.clone()));
            sole.take_if(|known| *known != hash);
        }
        for results in self.tests.iter_mut().filter(|results| results.source.is_none()) {
            let found = match (&results.hash, Rank::of(results.hash.as_deref())) {
                (Some(hash), Rank::Hash) => by_hash.get(hash),
                _ if results.has_namesake => None,
                _ => results.names().find_map(|name| by_hash.get(by_name.get(name)?.as_ref()?)),
            };
            results.source = found.map(|source| source.text().to_owned());
        }
    }

    /// One audit for each test. The results must have been read in full detail.
    pub fn audit(&self, judge: &dyn Judge) -> Vec<Audit> {
        self.tests.par_iter().map(|test| test.audit(judge)).collect()
    }
}

impl TestResults {
    fn audit(&self, judge: &dyn Judge) -> Audit {
        let ran = || self.cells.iter().filter(|cell| cell.counts.ran());
        let test = match self.parse() {
            None => Err("the log lacks the test's source".to_owned()),
            Some(test) => test.map_err(|error| error.message().to_owned()),
        };
        match test.and_then(|test| Ok((judge.allowed(&test)?, test))) {
            Ok((allowed, test)) => {
                let mut auditor = Auditor::new(judge, &test, allowed);
                ran().for_each(|cell| auditor.judge_cell(cell));
                auditor.audit
            }
            Err(reason) => Audit { undecided: ran().next().map(|_| reason), ..Audit::default() },
        }
    }
}

/// The outcome that a record counts as `weak`.
pub(crate) fn weak_outcome(test: &Test) -> Proposition {
    let proposition = test.condition.proposition.clone();
    match test.condition.quantifier {
        Quantifier::Forall => Proposition::Not(Box::new(proposition)),
        Quantifier::Exists | Quantifier::NotExists => proposition,
    }
}

/// The values that a state's text gives the observables, whatever its order and spacing.
pub(crate) fn parse_state(layout: &StateLayout, text: &str) -> Option<Vec<i64>> {
    let parts = text.split(';').filter_map(|part| part.split_once('='));
    let values: HashMap<&str, &str> =
        parts.map(|(name, value)| (name.trim().trim_matches(['[', ']']), value.trim())).collect();
    let observables = layout.observables().iter().zip(layout.types());
    let state = observables.map(|(observable, ty)| {
        let value: i128 = values.get(observable.to_string().as_str())?.parse().ok()?;
        // A value that its type cannot hold must not wrap round to an allowed one.
        let fits = (-(1 << (ty.bits() - 1))..1 << ty.bits()).contains(&value);
        fits.then(|| ty.wrap(value as i64))
    });
    state.collect()
}

struct Auditor<'a> {
    judge: &'a dyn Judge,
    test: &'a Test,
    layout: StateLayout,
    weak: Proposition,
    allowed: Allowed,
    audit: Audit,
}

impl<'a> Auditor<'a> {
    fn new(judge: &'a dyn Judge, test: &'a Test, allowed: Allowed) -> Auditor<'a> {
        let (layout, weak) = (StateLayout::shown(test), weak_outcome(test));
        let found = allowed.states.iter().any(|state| layout.satisfies(state, &weak));
        let weak_allowed = (found || allowed.incomplete.is_none()).then_some(found);
        Auditor {
            judge,
            test,
            layout,
            weak,
            allowed,
            audit: Audit { weak_allowed, ..Audit::default() },
        }
    }

    fn judge_cell(&mut self, cell: &Cell) {
        let mut seen = BTreeSet::new();
        let mut all_read = true;
        for (text, &count) in &cell.histogram {
            let Some(state) = parse_state(&self.layout, text) else {
                self.audit.undecided = Some(format!("`{text}` is not a final state of this test"));
                all_read = false;
                continue;
            };
            if !self.allowed.states.contains(&state) {
                self.forbidden(cell, text.clone(), count, &self.exactly(&state));
            }
            seen.insert(state);
        }
        let shows_weak = seen.iter().any(|state| self.layout.satisfies(state, &self.weak));
        if cell.counts.is_weak() && !shows_weak && self.audit.weak_allowed != Some(true) {
            self.forbidden(cell, self.weak.to_string(), cell.counts.weak, &self.weak.clone());
        }
        let counted: u128 = cell.histogram.values().map(|&count| u128::from(count)).sum();
        let is_whole = counted == u128::from(cell.counts.runs) && cell.counts.uncounted.is_none();
        if all_read && is_whole {
            let unseen = self.allowed.states.difference(&seen).map(|state| Unseen {
                chip: cell.chip,
                outcome: self.layout.format(state),
                is_weak: self.layout.satisfies(state, &self.weak),
            });
            self.audit.unseen.extend(unseen);
        } else if !cell.counts.is_weak() && self.audit.weak_allowed == Some(true) {
            let outcome = self.weak.to_string();
            self.audit.unseen.push(Unseen { chip: cell.chip, outcome, is_weak: true });
        }
    }

    fn forbidden(&mut self, cell: &Cell, text: String, count: u64, outcome: &Proposition) {
        if let Some(reason) = &self.allowed.incomplete {
            self.audit.undecided =
                Some(format!("`{text}` was seen, and not found allowed: {reason}"));
            return;
        }
        let known = self.audit.violations.iter().find(|violation| violation.outcome == text);
        let explanation = match known {
            Some(violation) => violation.explanation.clone(),
            None => self.judge.explain(self.test, outcome),
        };
        let count = (count > 0).then_some(count);
        self.audit.violations.push(Violation {
            chip: cell.chip,
            outcome: text,
            count,
            explanation,
        });
    }

    fn exactly(&self, state: &[i64]) -> Proposition {
        let equations = self.layout.observables().iter().zip(state).map(|(observable, &value)| {
            Proposition::Equal(Term::Observed(observable.clone()), Term::Constant(value))
        });
        Proposition::all(equations.collect())
    }
}
