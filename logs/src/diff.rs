//! Two chips, test by test.

use std::collections::BTreeSet;
use std::path::Path;

use serde::Serialize;

use crate::tally::Tally;
use crate::{
    Confidence, Counts, Detail, LogError, Nature, Results, TestResults, grouped, rate_text,
};

/// A log, and which of its chips to take if it has several.
#[derive(Clone, Copy, Debug)]
pub struct Side<'a> {
    pub log: &'a Path,
    pub chip: Option<&'a str>,
}

/// A comparison of a first and a second chip.
#[derive(Clone, Copy, Debug)]
pub struct Diff<'a> {
    results: &'a Results,
    chips: [usize; 2],
    confidence: Confidence,
}

#[derive(Clone, Copy, Debug)]
pub struct Pair<'a> {
    pub test: &'a TestResults,
    pub counts: [Counts; 2],
    /// `None` unless both chips ran the test.
    pub relation: Option<Relation>,
    /// Where they differ: the runs that would show the weaker chip's rate, if that is known.
    pub runs_needed: Option<u64>,
    /// Where they differ: whether the chip that saw nothing ran that often, if that is known.
    pub enough_runs: Option<bool>,
    chips: [usize; 2],
    confidence: Confidence,
}

impl Pair<'_> {
    /// In words: what the zero is worth, and any doubt about the code that ran.
    pub fn remarks(&self) -> String {
        let bounds = self.counts.iter().filter_map(|counts| counts.upper_bound(self.confidence));
        let bounds: Vec<String> = bounds.map(|bound| format!("< {}", rate_text(bound))).collect();
        let bounds = format!("rate {} at {}", bounds.join(" and "), self.confidence);
        let worth = match (self.enough_runs, self.runs_needed) {
            (Some(false), Some(needed)) => Some(format!("too few runs: needs {}", grouped(needed))),
            (Some(true), _) => Some("enough runs".to_owned()),
            _ => None,
        };
        let has_zero = self.counts.iter().any(|counts| counts.rate() == Some(0.0));
        let zero = [Some(bounds), worth].into_iter().flatten().filter(|_| has_zero);
        let caveats = self.chips.iter().filter_map(|&chip| self.test.cell(chip)?.caveat());
        Vec::from_iter(zero.chain(caveats)).join("; ")
    }
}

/// How the first chip stands to the second on a test.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Relation {
    Weaker,
    Stronger,
    Both,
    Neither,
}

/// The evidence on whether the first chip is at least as strong as the second, which is to say
/// that whatever is weak on it is weak on the second too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Strength {
    /// Tests that both ran.
    pub compared: usize,
    /// Weak on the first only, and not for want of runs as far as is known.
    pub against: usize,
    /// Weak on the first only, but the second ran too few times to have seen it.
    pub too_few_runs: usize,
    /// Tests that one chip did not run, and that could speak against the claim if it did.
    pub not_run: usize,
}

impl Strength {
    /// `None` if the logs leave it open.
    pub fn holds(self) -> Option<bool> {
        let is_open = self.compared == 0 || self.too_few_runs + self.not_run > 0;
        if self.against > 0 { Some(false) } else { (!is_open).then_some(true) }
    }
}

impl Results {
    /// Reads exactly two chips, which stay apart even if they have one name.
    pub fn read_pair(sides: [Side; 2]) -> Result<Results, LogError> {
        let mut tally = Tally::new(Detail::Totals);
        for (group, Side { log, chip }) in sides.into_iter().enumerate() {
            let mut names = BTreeSet::new();
            tally.read(log, group, |record| {
                if !names.contains(&record.device.name) {
                    names.insert(record.device.name.clone());
                }
                Ok(chip.is_none_or(|chip| chip == record.device.name))
            })?;
            let listed = Vec::from_iter(names.iter().map(String::as_str)).join("`, `");
            let flag = ["--chip-a", "--chip-b"][group];
            let cause = match chip {
                _ if names.is_empty() => "the log has no records".to_owned(),
                Some(chip) if !names.contains(chip) => {
                    format!("there is no chip `{chip}` here, only `{listed}`")
                }
                None if names.len() > 1 => format!("choose one of `{listed}` with {flag}"),
                _ => continue,
            };
            return Err(LogError::refused(log, cause));
        }
        tally.finish()
    }

    /// Compares two of [`Results::chips`], given by index.
    pub fn diff(&self, chips: [usize; 2], confidence: Confidence) -> Diff<'_> {
        Diff { results: self, chips, confidence }
    }
}

impl<'a> Diff<'a> {
    pub fn reversed(self) -> Diff<'a> {
        Diff { chips: [self.chips[1], self.chips[0]], ..self }
    }

    pub fn pairs(self) -> impl Iterator<Item = Pair<'a>> {
        self.results.tests.iter().map(move |test| self.pair(test))
    }

    fn pair(self, test: &'a TestResults) -> Pair<'a> {
        let counts = self.chips.map(|chip| test.counts(chip));
        let (relation, silent) = match counts.map(Counts::seen) {
            [Some(true), Some(false)] => (Some(Relation::Weaker), Some(1)),
            [Some(false), Some(true)] => (Some(Relation::Stronger), Some(0)),
            [Some(true), Some(true)] => (Some(Relation::Both), None),
            [Some(false), Some(false)] => (Some(Relation::Neither), None),
            [None, _] | [_, None] => (None, None),
        };
        let runs_needed = silent.and_then(|side| counts[1 - side].runs_to_see(self.confidence));
        let enough_runs = silent.and_then(|side| {
            match self.results.chips[self.chips[side]].device.nature() {
                // A model's "never" does not rest on a sample.
                Nature::Predicted => Some(true),
                _ => counts[side].rate().and(runs_needed).map(|needed| counts[side].runs >= needed),
            }
        });
        Pair {
            test,
            counts,
            relation,
            runs_needed,
            enough_runs,
            chips: self.chips,
            confidence: self.confidence,
        }
    }

    pub fn strength(self) -> Strength {
        let mut strength = Strength::default();
        for pair in self.pairs() {
            strength.compared += usize::from(pair.relation.is_some());
            match (pair.counts.map(Counts::seen), pair.enough_runs) {
                ([Some(true), Some(false)], Some(false)) => strength.too_few_runs += 1,
                ([Some(true), Some(false)], _) => strength.against += 1,
                ([Some(true), None] | [None, Some(false)], _) => strength.not_run += 1,
                _ => {}
            }
        }
        strength
    }
}
