//! Several logs into one: summed, or joined line by line.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use crate::counts::{Overflow, add};
use crate::identity::matching_name;
use crate::replace::Replacement;
use crate::tally::Tally;
use crate::{Detail, Device, LogError, LogReader, Record, Results, Sass, Setting, Warning};

#[derive(Clone, Copy, Debug, Default)]
pub struct MergeOptions {
    /// Keep only each test's best stress setting on each chip.
    pub best: bool,
    /// Accept different tests that share a name, as separate records.
    pub keep_apart: bool,
    /// Replace the output whatever it holds.
    pub force: bool,
}

#[derive(Debug)]
pub struct Merged {
    pub read: usize,
    pub written: usize,
    pub warnings: Vec<Warning>,
}

/// Records are summed only if no fact about either is lost but the seed.
#[derive(PartialEq, Eq, Hash)]
struct Repeat {
    test: (String, Option<String>),
    device: Device,
    setting: Option<Setting>,
    sass: Option<Sass>,
    model: Option<String>,
    origin: Option<String>,
    counted: bool,
    has_histogram: bool,
}

impl Repeat {
    fn of(record: &Record) -> Repeat {
        Repeat {
            test: (record.test.clone(), record.hash.clone()),
            device: record.device.clone(),
            setting: Setting::of(record),
            sass: record.sass,
            model: record.model.clone(),
            origin: record.origin.clone(),
            counted: record.runs > 0,
            has_histogram: !record.histogram.is_empty(),
        }
    }
}

/// Writes one record for each test, device and stress setting of `logs`.
pub fn merge(logs: &[PathBuf], out: &Path, options: MergeOptions) -> Result<Merged, LogError> {
    let mut replacement = Replacement::new(out)?;
    let mut sums: Vec<Record> = Vec::new();
    let mut indices = HashMap::new();
    let mut tally = Tally::new(if options.best { Detail::Full } else { Detail::Totals });
    let mut read = 0;
    for log in logs {
        tally.read(log, 0, |record| {
            read += 1;
            let nature = record.device.nature();
            if let Some(first) =
                sums.first().map(|sum| sum.device.nature()).filter(|&first| first != nature)
            {
                return Err(format!("{nature} results cannot be merged with {first} ones"));
            }
            match indices.entry(Repeat::of(record)) {
                Entry::Occupied(index) => {
                    absorb(&mut sums[*index.get()], record).map_err(|error| error.to_string())?
                }
                Entry::Vacant(index) => {
                    index.insert(sums.len());
                    sums.push(record.clone());
                }
            }
            Ok(true)
        })?;
    }
    let results = tally.finish()?;
    let namesakes =
        results.warnings.iter().find(|warning| matches!(warning, Warning::Namesakes { .. }));
    if let Some(namesakes) = namesakes.filter(|_| !options.keep_apart) {
        let cause = format!("not written, because {namesakes}; rename one, or add --keep-apart");
        return Err(LogError::refused(out, cause));
    }
    if options.best {
        keep_best(&mut sums, &results);
    }
    sums.iter().try_for_each(|record| replacement.push(record))?;
    let is_out = |log: &PathBuf| log.canonicalize().ok() == out.canonicalize().ok();
    if options.force || (!options.best && out.exists() && logs.iter().any(is_out)) {
        replacement.commit()?;
    } else {
        replacement.commit_without_loss()?;
    }
    Ok(Merged { read, written: sums.len(), warnings: results.warnings })
}

fn absorb(sum: &mut Record, record: &Record) -> Result<(), Overflow> {
    add(&mut sum.runs, record.runs)?;
    add(&mut sum.weak, record.weak)?;
    add(&mut sum.discarded, record.discarded)?;
    for (state, &count) in &record.histogram {
        add(sum.histogram.entry(state.clone()).or_default(), count)?;
    }
    sum.seconds += record.seconds;
    sum.seen = sum.seen.max(record.seen);
    // No one seed repeats the sum.
    sum.seed = None;
    for (all, more) in [(&mut sum.forbidden, &record.forbidden), (&mut sum.states, &record.states)]
    {
        all.extend(more.iter().cloned());
        all.sort();
        all.dedup();
    }
    for (kept, other) in [
        (&mut sum.family, &record.family),
        (&mut sum.source, &record.source),
        (&mut sum.reason, &record.reason),
    ] {
        *kept = kept.take().or_else(|| other.clone());
    }
    Ok(())
}

/// A record of a forbidden state stays too: a merge must not hide a violation.
fn keep_best(sums: &mut Vec<Record>, results: &Results) {
    let (mut by_hash, mut by_name) = (HashMap::new(), HashMap::new());
    for test in &results.tests {
        by_hash.extend(test.hash.as_ref().zip(Some(test)));
        // A record without a hash stays a test of its own if its name is ambiguous.
        if test.hash.is_none() || !test.has_namesake {
            by_name.extend(test.names().map(|name| (matching_name(name), test)));
        }
    }
    let best = |record: &Record| {
        let hashed = record.hash.as_ref().and_then(|hash| by_hash.get(hash));
        let test = *hashed.or_else(|| by_name.get(&matching_name(&record.test)))?;
        let chip = results.chips.iter().position(|chip| chip.device.name == record.device.name)?;
        Some(test.cell(chip)?.best()?.0.clone())
    };
    sums.retain(|record| {
        !record.forbidden.is_empty()
            || best(record).is_none_or(|best| Setting::of(record) == Some(best))
    });
}

/// Adds to `out`, atomically and word for word, the lines of `shards` that it lacks, and returns
/// how many records it then holds. Joining again changes nothing. A shard may still be growing.
pub fn join(shards: &[PathBuf], out: &Path) -> Result<usize, LogError> {
    let mut replacement = Replacement::new(out)?;
    let mut written: HashMap<[u8; 32], usize> = HashMap::new();
    let existing = Some(out).filter(|out| out.is_file());
    for log in existing.into_iter().chain(shards.iter().map(PathBuf::as_path)) {
        // Equal lines within one log are separate runs.
        let mut met: HashMap<[u8; 32], usize> = HashMap::new();
        let mut reader = LogReader::open(log)?;
        while reader.next().transpose()?.is_some() {
            let digest = Sha256::digest(reader.text()).into();
            let (met, written) =
                (met.entry(digest).or_default(), written.entry(digest).or_default());
            *met += 1;
            if met > written {
                *written += 1;
                replacement.write(reader.text())?;
                replacement.write(b"\n")?;
            }
        }
    }
    replacement.commit()?;
    Ok(written.values().sum())
}
