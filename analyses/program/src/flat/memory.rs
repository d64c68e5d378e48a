//! What is known of memory on one path.

use std::collections::BTreeMap;

use super::Known;
use crate::{Variable, VariableId};

/// The longest block whose contents survive a copy.
const MAX_COPY_BYTES: i64 = 4096;

/// The parts that were written. The others have the initial value that their declaration gives.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Memory {
    /// Disjoint blocks, each with its length.
    blocks: BTreeMap<(VariableId, i64), (i64, Known)>,
}

impl Memory {
    /// The blocks that overlap a range, as (offset, length, value), last first.
    fn overlapping(
        &self,
        region: VariableId,
        at: i64,
        bytes: i64,
    ) -> impl Iterator<Item = (i64, i64, Known)> {
        let before =
            self.blocks.range((region, i64::MIN)..(region, at.saturating_add(bytes))).rev();
        let blocks = before.map(|(&(_, start), &(length, value))| (start, length, value));
        blocks.take_while(move |&(start, length, _)| start.saturating_add(length) > at)
    }

    /// Every block, as (region, offset, length, value).
    pub fn written(&self) -> impl Iterator<Item = (VariableId, i64, i64, Known)> {
        self.blocks.iter().map(|(&(region, at), &(bytes, value))| (region, at, bytes, value))
    }

    pub fn read(
        &self,
        region: VariableId,
        at: i64,
        bytes: i64,
        declared: Option<&Variable>,
    ) -> Known {
        match self.overlapping(region, at, bytes).next() {
            Some((start, length, value)) if (start, length) == (at, bytes) => value,
            Some((start, length, Known::Int(0))) if start <= at && at + bytes <= start + length => {
                Known::Int(0)
            }
            Some(_) => Known::Unknown,
            None => {
                let initial = || {
                    Some(declared?.initial_value(
                        at.try_into().ok()?,
                        (bytes.checked_mul(8)?).try_into().ok()?,
                    ))
                };
                initial().map_or(Known::Unknown, Known::of)
            }
        }
    }

    /// A value of more than eight bytes must be zero or unknown.
    pub fn write(&mut self, region: VariableId, at: i64, bytes: i64, value: Known) {
        let (mut first, mut end) = (at, at.saturating_add(bytes));
        if bytes <= 0 {
            return;
        }
        for (start, length, old) in Vec::from_iter(self.overlapping(region, at, bytes)) {
            self.blocks.remove(&(region, start));
            let rest = if old == Known::Int(0) { old } else { Known::Unknown };
            let stop = start.saturating_add(length);
            if rest == Known::Unknown && value == rest {
                (first, end) = (first.min(start), end.max(stop));
                continue;
            }
            if start < first {
                self.blocks.insert((region, start), (first - start, rest));
            }
            if stop > end {
                self.blocks.insert((region, end), (stop - end, rest));
            }
        }
        self.blocks.insert((region, first), (end - first, value));
    }

    /// As [`Memory::write`], but going back to the initial value leaves no trace.
    pub fn store(
        &mut self,
        region: VariableId,
        at: i64,
        bytes: i64,
        value: Known,
        declared: Option<&Variable>,
    ) {
        self.write(region, at, bytes, value);
        if value != Known::Unknown && value == Memory::default().read(region, at, bytes, declared) {
            self.blocks.remove(&(region, at));
        }
    }

    pub fn fill(&mut self, region: VariableId, at: i64, bytes: i64, byte: Known) {
        self.write(region, at, bytes, if byte == Known::Int(0) { byte } else { Known::Unknown });
    }

    /// `declared` belongs to the source.
    pub fn copy(
        &mut self,
        to: (VariableId, i64),
        from: (VariableId, i64),
        bytes: i64,
        declared: Option<&Variable>,
    ) {
        if bytes > MAX_COPY_BYTES {
            return self.write(to.0, to.1, bytes, Known::Unknown);
        }
        let initial = declared.iter().flat_map(|variable| &variable.initial);
        let initial = initial.map(|&(at, bits, _)| (at.cast_signed(), i64::from(bits.div_ceil(8))));
        let written =
            self.overlapping(from.0, from.1, bytes).map(|(start, length, _)| (start, length));
        let cuts = initial
            .chain(written)
            .flat_map(|(at, length)| [at - from.1, at.saturating_add(length) - from.1]);
        let mut cuts: Vec<i64> =
            cuts.filter(|cut| (0..bytes).contains(cut)).chain([0, bytes]).collect();
        cuts.sort_unstable();
        cuts.dedup();
        let part = |cut: &[i64]| {
            (cut[0], cut[1] - cut[0], self.read(from.0, from.1 + cut[0], cut[1] - cut[0], declared))
        };
        for (at, length, value) in Vec::from_iter(cuts.windows(2).map(part)) {
            self.write(to.0, to.1 + at, length, value);
        }
    }

    pub fn forget(&mut self, region: VariableId) {
        self.blocks.retain(|key, _| key.0 != region);
    }

    /// Keeps what `other` agrees with.
    pub(super) fn meet(&mut self, other: &Memory) {
        let differs = |memory: &Memory, (region, at, bytes, value)| {
            (memory.blocks.get(&(region, at)) != Some(&(bytes, value)))
                .then_some((region, at, bytes))
        };
        let own = self.written().filter_map(|block| differs(other, block));
        let lost =
            Vec::from_iter(own.chain(other.written().filter_map(|block| differs(self, block))));
        for (region, at, bytes) in lost {
            self.write(region, at, bytes, Known::Unknown);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn what_is_known_is_what_the_bytes_hold(
            steps in prop::collection::vec((0..16i64, 0..16i64, 0..3u32, 0..3u64, any::<bool>()), 0..12),
        ) {
            let (region, mut memory, mut bytes) = (VariableId(0), Memory::default(), [0u8; 24]);
            memory.fill(region, 0, 24, Known::Int(0));
            for (to, from, size, value, copies) in steps {
                let length = 1usize << size;
                if copies {
                    memory.copy((region, to), (region, from), length as i64, None);
                    bytes.copy_within(from as usize..from as usize + length, to as usize);
                } else {
                    memory.write(region, to, length as i64, Known::Int(value));
                    bytes[to as usize..][..length].copy_from_slice(&value.to_le_bytes()[..length]);
                    prop_assert_eq!(memory.read(region, to, length as i64, None), Known::Int(value));
                }
                for (at, length) in (0..20).flat_map(|at| [(at, 1), (at, 2), (at, 4)]) {
                    let real = bytes[at..at + length].iter().rev().fold(0, |all, &byte| all << 8 | u64::from(byte));
                    let known = memory.read(region, at as i64, length as i64, None);
                    prop_assert!([Known::Unknown, Known::Int(real)].contains(&known));
                }
            }
        }
    }
}
