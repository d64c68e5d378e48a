//! One test at one device: from its kernel to its record.

use std::collections::BTreeSet;

use warplab_litmus::StateLayout;
use warplab_logs::Record;

use super::resume::{Owed, OwedSample};
use super::{Campaign, Event, Sighting};
use crate::compile::Compiled;
use crate::device::{Device, DeviceError};
use crate::sample::Sample;

pub struct Task<'a> {
    pub owed: &'a Owed<'a>,
    compiled: Compiled,
    /// Every state that the model allows; `None` if that is not known.
    allowed: Option<BTreeSet<Vec<i64>>>,
}

impl<'a> Task<'a> {
    pub fn new(owed: &'a Owed<'a>, compiled: Compiled, campaign: &Campaign) -> Task<'a> {
        let judged = compiled.verified().map(|_| {
            let allowed = campaign.judge.allowed(&owed.entry.test)?;
            allowed.incomplete.map_or(Ok(allowed.states), Err)
        });
        if let Some(Err(cause)) = &judged {
            (campaign.observer)(Event::Unjudged(owed.entry, cause));
        }
        Task { owed, compiled, allowed: judged.and_then(Result::ok) }
    }

    /// Also gives the error by which the device was lost, if it was.
    pub fn run(
        &self,
        campaign: &Campaign,
        (name, device): (&str, &mut dyn Device),
        logged: &warplab_logs::Device,
        owed: &OwedSample,
    ) -> (Record, Option<DeviceError>) {
        let (entry, OwedSample { setting, budget, seed }) = (self.owed.entry, owed);
        let mut record = entry.record(logged, self.compiled.verdict(), setting, campaign.seed);
        let Some(kernel) = self.compiled.verified() else { return (record, None) };

        let (layout, architecture) =
            (StateLayout::shown(&entry.test), device.identity().architecture);
        let mut forbidden = BTreeSet::new();
        let sample = Sample::take(device, kernel, setting, (*budget, *seed), |sample| {
            let Some(allowed) = &self.allowed else { return };
            for state in sample.states.keys().filter(|&state| !allowed.contains(state)) {
                let (state, seed, runs) = (layout.format(state), *seed, sample.attempts());
                if forbidden.insert(state.clone()) {
                    let sighting = Sighting {
                        entry,
                        state,
                        device: name,
                        kind: logged.kind,
                        architecture,
                        setting,
                        seed,
                        runs,
                    };
                    (campaign.observer)(Event::Forbidden(&sighting));
                }
            }
        });
        record.model = self.allowed.as_ref().map(|_| campaign.judge.name().to_owned());
        record.forbidden = forbidden.into_iter().collect();
        let lost = sample.enter(&layout, &mut record).err();
        (record, lost)
    }
}
