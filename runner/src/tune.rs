//! Searches for the stress setting that gives the most weak outcomes a second.
//!
//! It tries the 16 combinations of incantations, then climbs from the best by changing a few
//! parameters at a time. A lucky measurement would otherwise win, so the leaders and the starting
//! setting are measured once more, for longer, and only those measurements decide.

use std::time::Duration;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use warplab_litmus::StateLayout;
use warplab_logs::Record;
use warplab_ptx::Keyword;

use crate::Random;
use crate::campaign::{Pool, RunError};
use crate::compile::{Compiled, Kernel};
use crate::sample::{Budget, Sample};
use crate::sass::Verdict;
use crate::stress::{Incantation, Parameter, Setting};
use crate::suite::Entry;

const FINALISTS: usize = 3;
/// How many times longer the finalists are measured.
const FINAL_REPEATS: u32 = 4;

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Trial {
    pub setting: Setting,
    /// One for each test.
    pub records: Vec<Record>,
    /// Weak outcomes a second: the geometric mean over the tests, so that no one test decides.
    /// A test that showed none counts as half of one. 0 if none was weak, or if one failed.
    pub score: f64,
}

impl Trial {
    pub fn runs(&self) -> u64 {
        self.records.iter().map(|record| record.runs).sum()
    }

    pub fn weak(&self) -> u64 {
        self.records.iter().map(|record| record.weak).sum()
    }

    pub fn tests_seen(&self) -> usize {
        self.records.iter().filter(|record| record.weak > 0).count()
    }
}

/// Hears of each trial as it ends, and may stop the search.
type Listener<'a> = dyn FnMut(&Trial) -> Result<(), RunError> + 'a;

pub struct Tuner<'a> {
    pool: &'a mut Pool,
    tests: Vec<(&'a Entry, &'a Verdict, &'a Kernel)>,
    budget: Budget,
    random: Random,
}

impl<'a> Tuner<'a> {
    /// Tunes the pool's first device for those of `tests` that are verified, each within `budget`
    /// in each trial. `None` if none is verified.
    pub fn new(
        pool: &'a mut Pool,
        tests: impl Iterator<Item = (&'a Entry, &'a Compiled)>,
        budget: Budget,
        seed: u64,
    ) -> Option<Tuner<'a>> {
        let tests: Vec<_> =
            tests.filter_map(|(entry, it)| Some((entry, it.verdict(), it.verified()?))).collect();
        (!tests.is_empty()).then(|| Tuner {
            pool,
            tests,
            budget,
            random: Random::seed_from_u64(seed),
        })
    }

    fn measure(
        &mut self,
        setting: &Setting,
        repeats: u32,
        listener: &mut Listener,
    ) -> Result<Trial, RunError> {
        let budget = match self.budget {
            Budget::Runs(runs) => Budget::Runs(runs.saturating_mul(repeats.into())),
            Budget::Time(time) => Budget::Time(time.saturating_mul(repeats)),
        };
        let logged = self.pool.logged();
        let (name, device) = &mut self.pool.devices[0];
        let (mut records, mut logarithms) = (Vec::new(), 0.0);
        for &(entry, verdict, kernel) in &self.tests {
            let (before, seed) = (device.simulated_time(), self.random.random::<u32>().into());
            let sample = Sample::take(&mut **device, kernel, setting, (budget, seed), |_| ());
            let simulated = device.simulated_time().zip(before).map(|(now, before)| now - before);
            let time = simulated.unwrap_or(sample.time).max(Duration::from_nanos(1));
            let weak = if sample.error.is_some() { 0.0 } else { (sample.weak as f64).max(0.5) };
            logarithms += (weak / time.as_secs_f64()).ln();
            let mut record = entry.record(&logged, verdict, setting, seed);
            let entered = sample.enter(&StateLayout::shown(&entry.test), &mut record);
            entered.map_err(|error| RunError::Device { device: name.clone(), error })?;
            records.push(record);
        }
        let mut trial = Trial { setting: setting.clone(), records, score: 0.0 };
        if trial.weak() > 0 {
            trial.score = (logarithms / self.tests.len() as f64).exp();
        }
        listener(&trial).map(|()| trial)
    }

    /// Measures the 16 combinations of incantations, in the order of [`Setting::sweep`].
    pub fn sweep(
        &mut self,
        start: &Setting,
        listener: &mut Listener,
    ) -> Result<Vec<Trial>, RunError> {
        start.sweep().iter().map(|setting| self.measure(setting, 1, listener)).collect()
    }

    /// Goes on from `trials` for `steps` more. Gives the final measurements of `start` and of the
    /// best setting, which may be `start`.
    pub fn climb(
        &mut self,
        start: &Setting,
        mut trials: Vec<Trial>,
        steps: usize,
        listener: &mut Listener,
    ) -> Result<[Trial; 2], RunError> {
        let best_first =
            |trials: &mut Vec<Trial>| trials.sort_by(|a, b| b.score.total_cmp(&a.score));
        for _ in 0..steps {
            best_first(&mut trials);
            // Until something is weak there is no slope to follow, so the steps are long.
            let setting = match trials.first().filter(|trial| trial.score > 0.0) {
                Some(leader) => neighbour(&leader.setting, 2, &mut self.random),
                None => neighbour(start, 8, &mut self.random),
            };
            trials.push(self.measure(&setting, 1, listener)?);
        }
        best_first(&mut trials);
        let baseline = self.measure(start, FINAL_REPEATS, listener)?;
        let mut best = baseline.clone();
        for leader in trials.iter().take(FINALISTS).filter(|trial| trial.setting != *start) {
            let again = self.measure(&leader.setting, FINAL_REPEATS, listener)?;
            if again.score > best.score {
                best = again;
            }
        }
        Ok([baseline, best])
    }
}

/// A setting that differs from `from` in up to `changes` ways that matter.
fn neighbour(from: &Setting, changes: usize, random: &mut Random) -> Setting {
    let mut setting = from.clone();
    while setting == *from {
        for _ in 0..random.random_range(1..=changes) {
            if let Some(&flipped) =
                Incantation::ALL.choose(random).filter(|_| random.random_ratio(1, 8))
            {
                setting.switch(flipped, !setting.is_on(flipped));
                continue;
            }
            let matters = |parameter: &Parameter| {
                *parameter != Parameter::Spins
                    && parameter.incantation().is_none_or(|it| setting.is_on(it))
            };
            let candidates: Vec<Parameter> =
                Parameter::ALL.iter().copied().filter(matters).collect();
            let Some(&parameter) = candidates.choose(random) else { continue };
            let size = if *parameter.range().end() <= 100 {
                random.random_range(parameter.range())
            } else {
                let factor = 2f64.powf(random.random_range(-2.5..2.5));
                ((setting.size(parameter) + 1) as f64 * factor) as u32
            };
            setting.resize(parameter, size);
        }
    }
    setting
}
