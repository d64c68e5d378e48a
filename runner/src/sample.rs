//! Runs one verified kernel under one setting, until a budget is spent.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rand::SeedableRng;
use warplab_litmus::{Quantifier, StateLayout, Test};
use warplab_logs::Record;

use crate::Random;
use crate::compile::{Kernel, digest};
use crate::device::{Device, DeviceError};
use crate::harness::Counts;
use crate::stress::Setting;

pub const ALL_DISCARDED: &str = "every run failed the test's filter or gave up in a loop";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Budget {
    /// Runs that are discarded count too, so that a test whose filter never holds still ends.
    Runs(u64),
    Time(Duration),
}

impl Budget {
    /// What is left after so many runs and so much time, if anything is.
    pub(crate) fn after(self, runs: u64, time: Duration) -> Option<Budget> {
        match self {
            Budget::Runs(all) => (runs < all).then(|| Budget::Runs(all - runs)),
            Budget::Time(all) => (time < all).then(|| Budget::Time(all - time)),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Sample {
    /// In the layout of [`StateLayout::shown`].
    pub states: BTreeMap<Vec<i64>, u64>,
    pub runs: u64,
    pub weak: u64,
    pub discarded: u64,
    pub time: Duration,
    /// Why it ended before its budget did.
    pub error: Option<DeviceError>,
}

impl Sample {
    /// The same `seed` gives the same jobs. `after_job` sees the sample as it grows.
    pub fn take(
        device: &mut dyn Device,
        kernel: &Kernel,
        setting: &Setting,
        (budget, seed): (Budget, u64),
        mut after_job: impl FnMut(&Sample),
    ) -> Sample {
        let Kernel { harness, name, binary, .. } = kernel;
        let entries: String =
            setting.entries().map(|(key, value)| format!("{key}={value} ")).collect();
        let stream =
            digest(&[&seed.to_le_bytes(), harness.test.hash().as_bytes(), entries.as_bytes()]);
        let mut random =
            Random::seed_from_u64(u64::from_str_radix(&stream[..16], 16).unwrap_or(seed));
        let (mut sample, start) = (Sample::default(), Instant::now());
        while let Some(left) = budget.after(sample.attempts(), sample.time) {
            let wanted = if let Budget::Runs(runs) = left { runs } else { u64::MAX };
            let (job, instances) =
                harness.job(name, setting, device.identity(), wanted, &mut random);
            let table = device.run(binary, &job);
            sample.time = start.elapsed();
            match table
                .and_then(|table| harness.count(&table, instances).map_err(DeviceError::Failed))
            {
                Ok(counts) => sample.add(&harness.test, counts),
                Err(error) => return Sample { error: Some(error), ..sample },
            }
            after_job(&sample);
        }
        sample
    }

    pub fn attempts(&self) -> u64 {
        self.runs + self.discarded
    }

    /// Writes its counts into `record`. Fails if the device was lost, which is not the test's doing.
    pub fn enter(self, layout: &StateLayout, record: &mut Record) -> Result<(), DeviceError> {
        (record.runs, record.weak, record.discarded) = (self.runs, self.weak, self.discarded);
        record.histogram =
            self.states.iter().map(|(state, &count)| (layout.format(state), count)).collect();
        record.seconds = self.time.as_secs_f64();
        match self.error {
            Some(DeviceError::Failed(cause)) => record.reason = Some(cause),
            Some(lost) => return Err(lost),
            None if self.runs == 0 => record.reason = Some(ALL_DISCARDED.to_owned()),
            None => {}
        }
        Ok(())
    }

    fn add(&mut self, test: &Test, counts: Counts) {
        let (needed, shown) = (StateLayout::needed(test), StateLayout::shown(test));
        self.discarded += counts.gave_up;
        for (state, count) in counts.states {
            if test.filter.as_ref().is_some_and(|filter| !needed.satisfies(&state, filter)) {
                self.discarded += count;
                continue;
            }
            let holds = needed.satisfies(&state, &test.condition.proposition);
            if holds != (test.condition.quantifier == Quantifier::Forall) {
                self.weak += count;
            }
            let state = shown.observables().iter().map(|what| needed.value(&state, what)).collect();
            *self.states.entry(state).or_default() += count;
            self.runs += count;
        }
    }
}
