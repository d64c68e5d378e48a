//! A series of launches of one test, and what they counted.

use std::collections::BTreeMap;

use rand::RngExt;

use super::cells::Plane;
use super::seating::{SCRATCH_LINES, Seating};
use super::{Harness, tally};
use crate::Random;
use crate::device::{Argument, Buffer, Identity, Job, Launch};
use crate::stress::{Incantation, Parameter, Setting};

/// Offsets into the arena are 32-bit, and small GPUs have little memory.
const ARENA_BYTES: usize = 1 << 28;

/// The buffers of a job, in order.
const SEATS: Argument = Argument::Buffer(0);
const ARENA: Argument = Argument::Buffer(1);
const SCRATCH: Argument = Argument::Buffer(2);
const WORDS: Argument = Argument::Buffer(3);
const TABLE: usize = 4;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Final states, laid out as `StateLayout::needed` says.
    pub states: BTreeMap<Vec<i64>, u64>,
    /// Instances in which a loop ran out of rounds.
    pub gave_up: u64,
}

fn value(number: usize) -> Argument {
    Argument::Value(number as u64)
}

fn upload(words: impl Iterator<Item = u32>) -> Buffer {
    Buffer::Holding(words.flat_map(u32::to_le_bytes).collect())
}

impl Harness {
    /// A job that runs at least one instance and at most `wanted`, and how many it runs.
    pub fn job(
        &self,
        kernel: &str,
        setting: &Setting,
        device: &Identity,
        wanted: u64,
        random: &mut Random,
    ) -> (Job, u64) {
        let stride = self.cells.bytes * setting.size(Parameter::Spacing);
        let fitting = (ARENA_BYTES / self.cells.planes.len() / stride) as u64;
        let Seating { seats, instances } =
            Seating::new(&self.shape, setting, device.multiprocessors, wanted.min(fitting), random);
        let plane_bytes = (instances * stride).next_multiple_of(256);
        let words = self.words(plane_bytes);
        let tally = |counted: usize| Launch {
            kernel: tally::NAME.to_owned(),
            grid: instances.div_ceil(tally::BLOCK) as u32,
            block: tally::BLOCK as u32,
            arguments: [ARENA, WORDS, Argument::Buffer(TABLE)]
                .into_iter()
                .chain([instances, stride, counted, words.len()].map(value))
                .collect(),
        };

        let grid = seats.len() / self.shape.block;
        let rounds = (wanted / instances as u64).min(device.launches_per_job);
        let mut launches = vec![tally(0)];
        for _ in 0..rounds {
            let mut arguments = vec![SEATS, ARENA, SCRATCH, value(plane_bytes)];
            arguments.extend(self.incantations(setting, grid, random).map(value));
            let (grid, block) = (grid as u32, self.shape.block as u32);
            launches.push(Launch { kernel: kernel.to_owned(), grid, block, arguments });
            launches.push(tally(self.counted_words()));
        }

        let seat_words = seats
            .iter()
            .flat_map(|seat| [seat.role, seat.instance * stride as u32, seat.slot, seat.word]);
        let buffers = vec![
            upload(seat_words),
            Buffer::Uninitialised(self.cells.planes.len() * plane_bytes),
            Buffer::Zeroed(SCRATCH_LINES * setting.size(Parameter::LineWords) * 4),
            upload(words.into_iter().flatten()),
            Buffer::Zeroed(tally::ENTRIES * tally::ENTRY_BYTES),
        ];
        (Job { buffers, launches, result: TABLE, seed: random.random() }, rounds * instances as u64)
    }

    /// The kernel's last six parameters.
    fn incantations(&self, setting: &Setting, grid: usize, random: &mut Random) -> [usize; 6] {
        let when = |incantation: Incantation, size: usize| {
            if setting.is_on(incantation) { size } else { 0 }
        };
        let cluster = self.shape.cluster_size;
        let meets = random.random_range(0..100) < setting.size(Parameter::MeetPercent);
        let patience = if meets { setting.size(Parameter::Patience) } else { 0 };
        [
            when(Incantation::Randomisation, random.random_range(0..grid / cluster) * cluster),
            when(Incantation::MemoryStress, setting.size(Parameter::StressRounds)),
            when(Incantation::MemoryStress, setting.size(Parameter::PreStress)),
            setting.size(Parameter::Pattern),
            when(Incantation::Synchronisation, patience),
            setting.size(Parameter::Spins) + 1,
        ]
    }

    fn counted_words(&self) -> usize {
        self.cells.counted_planes() * self.cells.bytes / 4
    }

    /// The offset and initial value of each word of the first instance.
    fn words(&self, plane_bytes: usize) -> Vec<[u32; 2]> {
        let mut words = Vec::new();
        for (index, plane) in self.cells.planes.iter().enumerate() {
            let initial = match plane {
                Plane::Location(location) => self.test.locations[*location].initial,
                _ => 0,
            };
            for byte in (0..self.cells.bytes).step_by(4) {
                words.push([(index * plane_bytes + byte) as u32, (initial >> (8 * byte)) as u32]);
            }
        }
        words
    }

    /// Reads what a job of `instances` returned. Fails if any of them is unaccounted for.
    pub fn count(&self, table: &[u8], instances: u64) -> Result<Counts, String> {
        let states = tally::decode(table, self.counted_words());
        let states = states.ok_or("the device returned a damaged table of counts")?;
        let found = states.iter().fold(0, |sum: u64, (_, count)| sum.saturating_add(*count));
        if found != instances {
            return Err(format!(
                "the device counted {found} of {instances} runs; its table holds about {} states",
                tally::ENTRIES / self.counted_words()
            ));
        }
        let cell_words = self.cells.bytes / 4;
        let status = |words: &[u32]| words[words.len() - cell_words] as usize;
        if states.iter().any(|(words, _)| status(words) & 0xffff != self.roles.len()) {
            return Err("an instance ran without all of its threads".to_owned());
        }
        let mut counts = Counts::default();
        for (words, count) in states {
            if status(&words) != self.roles.len() {
                counts.gave_up += count;
                continue;
            }
            let join =
                |cell: &[u32]| cell.iter().rev().fold(0, |high, &low| high << 32 | i64::from(low));
            let cells = words.chunks(cell_words).zip(self.cells.state.types());
            let state = cells.map(|(cell, ty)| ty.wrap(join(cell))).collect();
            *counts.states.entry(state).or_default() += count;
        }
        Ok(counts)
    }
}
