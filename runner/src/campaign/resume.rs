//! Works out from the log what is left to do. The log is a campaign's only state.

use std::collections::HashMap;
use std::time::Duration;

use warplab_logs::{LogError, LogWriter, Record, Stress};

use super::{Campaign, Event, Pool};
use crate::sample::{ALL_DISCARDED, Budget};
use crate::stress::Setting;
use crate::suite::Entry;

/// The samples of a test that one pool has yet to take.
pub struct Owed<'a> {
    pub entry: &'a Entry,
    pub samples: Vec<OwedSample>,
}

pub struct OwedSample {
    pub setting: Setting,
    pub budget: Budget,
    /// The campaign's, unless this adds to earlier runs, which it must not repeat.
    pub seed: u64,
}

#[derive(Clone, Copy, Default)]
struct Spent {
    attempts: u64,
    time: Duration,
    /// The test was skipped, or it failed.
    given_up: bool,
}

/// For each pool, in the order of the suite.
pub fn owed<'a>(
    campaign: &Campaign,
    entries: &'a [Entry],
    pools: &[Pool],
    log: Option<&LogWriter>,
) -> Result<Vec<Vec<Owed<'a>>>, LogError> {
    let key = |(index, entry): (usize, &'a Entry)| {
        ((entry.test.name.as_str(), entry.hash.as_str()), index)
    };
    let tests: HashMap<(&str, &str), usize> = entries.iter().enumerate().map(key).collect();
    let logged = |pool: &Pool| (pool.logged(), pool.settings.iter().map(Setting::logged).collect());
    let logged: Vec<(warplab_logs::Device, Vec<Stress>)> = pools.iter().map(logged).collect();
    // A new driver or toolkit does not make finished tests run again.
    let place = |record: &Record| {
        let found = &record.device;
        let pool = logged.iter().position(|(device, _)| {
            (device.kind, &device.name, &device.arch) == (found.kind, &found.name, &found.arch)
        })?;
        let setting =
            logged[pool].1.iter().position(|stress| Some(stress) == record.stress.as_ref())?;
        let test = *tests.get(&(record.test.as_str(), record.hash.as_deref()?))?;
        (record.seed == Some(campaign.seed)).then_some([pool, test, setting])
    };

    let mut spent: HashMap<[usize; 3], Spent> = HashMap::new();
    for record in log.map(LogWriter::records).transpose()?.into_iter().flatten() {
        let record = record?;
        let Some(place) = place(&record) else { continue };
        let spent = spent.entry(place).or_default();
        spent.attempts =
            spent.attempts.saturating_add(record.runs).saturating_add(record.discarded);
        spent.time = spent
            .time
            .saturating_add(Duration::try_from_secs_f64(record.seconds).unwrap_or(Duration::MAX));
        spent.given_up = record.reason.as_deref().is_some_and(|reason| reason != ALL_DISCARDED);
        (campaign.observer)(Event::Resumed(&record));
    }

    let of_pool = |(pool, Pool { settings, .. }): (usize, &Pool)| {
        let of_test = |(test, entry): (usize, &'a Entry)| {
            let sample = |(index, setting): (usize, &Setting)| {
                let spent = spent.get(&[pool, test, index]).copied().unwrap_or_default();
                let budget = campaign.budget.after(spent.attempts, spent.time);
                let seed =
                    campaign.seed.wrapping_add(spent.attempts.wrapping_mul(0x9e37_79b9_7f4a_7c15));
                let budget = budget.filter(|_| campaign.retry || !spent.given_up)?;
                Some(OwedSample { setting: setting.clone(), budget, seed })
            };
            Owed { entry, samples: settings.iter().enumerate().filter_map(sample).collect() }
        };
        entries.iter().enumerate().map(of_test).filter(|owed| !owed.samples.is_empty()).collect()
    };
    Ok(pools.iter().enumerate().map(of_pool).collect())
}
