//! The values that each location can hold. They tell where a computed address can point.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::{Kind, Path, Terms, Value};
use crate::bits::{Events, Row};
use crate::program::{Place, Program};

pub(super) const MAX_VALUES: usize = 64;
const MAX_COMBINATIONS: usize = 4096;

/// What has been seen written to each location; `None` if that is too much to list.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Domains(FxHashMap<Place, Option<BTreeSet<i64>>>);

impl Domains {
    fn of(&self, program: &Program, place: Place) -> Option<Vec<i64>> {
        let mut values = vec![program.initial(place)];
        if let Some(written) = self.0.get(&place) {
            values.extend(written.as_ref()?);
        }
        Some(values)
    }

    /// Every number that `value` can be on `path`, found by trying all that its reads can return.
    pub fn possible(
        &self,
        program: &Program,
        terms: &Terms,
        path: &Path,
        value: Value,
    ) -> Option<BTreeSet<i64>> {
        let reads = terms.reads(value);
        let choices =
            reads.members().map(|step| Some((step, self.of(program, path.steps[step].place)?)));
        let choices: Vec<(usize, Vec<i64>)> = choices.collect::<Option<_>>()?;
        let combinations = choices.iter().try_fold(1, |count: usize, (_, values)| {
            Some(count * values.len()).filter(|&count| count <= MAX_COMBINATIONS)
        })?;
        let decided = |test: Value| terms.reads(test) & !reads == Events::NONE;
        let constraints: Vec<_> =
            path.constraints.iter().filter(|(test, _)| decided(*test)).collect();
        let (mut found, mut done) = (BTreeSet::new(), FxHashMap::default());
        let mut returned = vec![0; path.steps.len()];
        for mut combination in 0..combinations {
            for (step, values) in &choices {
                returned[*step] = values[combination % values.len()];
                combination /= values.len();
            }
            done.clear();
            let mut evaluate = |value| terms.evaluate(value, &|step| returned[step], &mut done);
            if constraints.iter().all(|&&(test, holds)| (evaluate(test) != 0) == holds) {
                found.insert(evaluate(value));
            }
        }
        Some(found)
    }

    /// These domains, and all that `paths` write when they read from them.
    pub fn widened(&self, program: &Program, terms: &Terms, paths: &[Vec<Path>]) -> Domains {
        let mut wider = self.clone();
        for path in paths.iter().flatten() {
            for step in path.steps.iter().filter(|step| step.kind == Kind::Write) {
                let domain = wider.0.entry(step.place).or_insert_with(|| Some(BTreeSet::new()));
                *domain = domain.take().and_then(|mut values| {
                    values.extend(self.possible(program, terms, path, step.value)?);
                    (values.len() <= MAX_VALUES).then_some(values)
                });
            }
        }
        wider
    }
}
