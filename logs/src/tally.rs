//! Sums a stream of records into [`Results`].

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::mem;
use std::path::{Path, PathBuf};

use crate::identity::{Rank, matching_name, resolve};
use crate::{
    Cell, Chip, Counts, Detail, LogError, LogReader, Record, Results, Setting, TestResults, Warning,
};

pub(crate) struct Tally {
    detail: Detail,
    results: Results,
    by_hash: HashMap<String, usize>,
    /// The tests that have no hash.
    by_name: HashMap<String, usize>,
    logs: Vec<(usize, PathBuf)>,
}

impl Tally {
    pub fn new(detail: Detail) -> Tally {
        let (by_hash, by_name) = Default::default();
        Tally { detail, results: Results::default(), by_hash, by_name, logs: Vec::new() }
    }

    /// Adds the records of a log that `wanted` accepts.
    pub fn read(
        &mut self,
        path: &Path,
        group: usize,
        mut wanted: impl FnMut(&Record) -> Result<bool, String>,
    ) -> Result<(), LogError> {
        let mut reader = LogReader::open(path)?;
        while let Some(record) = reader.next().transpose()? {
            let added = match wanted(&record) {
                Ok(true) => self.add(record, group),
                other => other.map(drop),
            };
            added.map_err(|cause| reader.lines.error_at(reader.lines.number(), cause))?;
        }
        let warnings = &mut self.results.warnings;
        warnings.extend(reader.torn_line().map(|line| Warning::Torn { path: path.into(), line }));
        let log = (group, path.canonicalize().unwrap_or_else(|_| path.into()));
        if self.logs.contains(&log) {
            warnings.push(Warning::Repeated { path: path.into() });
        }
        self.logs.push(log);
        Ok(())
    }

    fn add(&mut self, record: Record, group: usize) -> Result<(), String> {
        let counts = Counts::of(&record);
        let mut cell = Cell { chip: self.chip(&record, group)?, counts, ..Cell::default() };
        let index = self.test(&record);
        if self.detail == Detail::Full {
            cell.settings.extend(Setting::of(&record).filter(|_| counts.ran()).zip(Some(counts)));
            cell.histogram.extend(record.states.into_iter().map(|state| (state, 0)));
            cell.histogram.extend(record.histogram.into_iter().filter(|(_, count)| *count > 0));
            let model = record.model.unwrap_or_else(|| "the model".to_owned());
            cell.forbidden.extend(record.forbidden.into_iter().map(|state| (state, model.clone())));
        }
        (cell.sass, cell.reason) = (record.sass, record.reason);
        let test = &mut self.results.tests[index];
        test.add_name(record.test);
        test.family = test.family.take().or(record.family);
        test.source = test.source.take().or(record.source);
        test.add_cell(cell).map_err(|error| error.to_string())
    }

    fn chip(&mut self, record: &Record, group: usize) -> Result<usize, String> {
        const MAX_CHIPS: usize = 1000;
        let (chips, device) = (&mut self.results.chips, &record.device);
        let known =
            chips.iter().position(|chip| (chip.group, &chip.device.name) == (group, &device.name));
        let index = known.unwrap_or(chips.len());
        if index == MAX_CHIPS {
            return Err(format!("the logs have more than the limit of {MAX_CHIPS} chips"));
        }
        if known.is_none() {
            chips.push(Chip { device: device.clone(), origins: BTreeSet::new(), group });
        }
        let chip = &mut chips[index];
        if chip.device.nature() != device.nature() {
            return Err(format!(
                "`{}` has both {} and {} results, which cannot be added up",
                device.name,
                chip.device.nature(),
                device.nature()
            ));
        }
        if self.detail == Detail::Full {
            chip.origins.extend(record.origin.clone());
        }
        Ok(index)
    }

    fn test(&mut self, record: &Record) -> usize {
        let (indices, key) = match &record.hash {
            Some(hash) => (&mut self.by_hash, hash.into()),
            None => (&mut self.by_name, matching_name(&record.test)),
        };
        if let Some(&index) = indices.get(key.as_ref()) {
            return index;
        }
        let tests = &mut self.results.tests;
        indices.insert(key.into_owned(), tests.len());
        let (name, hash) = (record.test.clone(), record.hash.clone());
        tests.push(TestResults { name, hash, ..TestResults::default() });
        tests.len() - 1
    }

    pub fn finish(self) -> Result<Results, LogError> {
        let Tally { mut results, logs, .. } = self;
        let tests = &mut results.tests;
        let rank = |test: usize| Rank::of(tests[test].hash.as_deref());
        let targets = resolve(tests.len(), rank, |test| tests[test].names());
        for (index, &target) in
            targets.iter().enumerate().filter(|(index, target)| index != *target)
        {
            let test = mem::take(&mut tests[index]);
            let last_log = logs.last().map_or(Path::new(""), |(_, log)| log);
            tests[target]
                .absorb(test)
                .map_err(|error| LogError::refused(last_log, error.to_string()))?;
        }
        tests.retain(|test| !test.cells.is_empty());
        results.mark_namesakes();
        Ok(results)
    }
}

impl Results {
    fn mark_namesakes(&mut self) {
        let mut bearers: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
        for (index, test) in self.tests.iter().enumerate() {
            test.names().for_each(|name| bearers.entry(name).or_default().push(index));
        }
        bearers.retain(|_, tests| tests.len() > 1);
        for (name, tests) in &bearers {
            for (index, chip) in self.chips.iter().enumerate() {
                if tests.iter().filter(|&&test| self.tests[test].cell(index).is_some()).count() > 1
                {
                    let (test, chip) = ((*name).to_owned(), chip.to_string());
                    self.warnings.push(Warning::Namesakes { test, chip });
                }
            }
        }
        let marked: Vec<usize> = bearers.into_values().flatten().collect();
        marked.into_iter().for_each(|test| self.tests[test].has_namesake = true);
    }
}
