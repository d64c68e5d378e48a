//! Records summed for each test and chip.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;

use serde::Serialize;

use crate::counts::{Overflow, add};
use crate::tally::Tally;
use crate::{Counts, Device, DeviceKind, LogError, Record, Sass, Stress};

#[derive(Debug, Default)]
pub struct Results {
    /// In the order in which they first appear, as are the tests.
    pub chips: Vec<Chip>,
    pub tests: Vec<TestResults>,
    pub warnings: Vec<Warning>,
}

/// How much to keep. With `Totals`, memory grows only with the number of tests and chips.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    Totals,
    /// Also each stress setting, each final state and what the log says is forbidden.
    Full,
}

#[derive(Clone, Debug)]
pub struct Chip {
    /// As its first record describes it.
    pub device: Device,
    pub(crate) origins: BTreeSet<String>,
    /// Chips of different groups are kept apart even if they share a name.
    pub(crate) group: usize,
}

/// Results of different natures are never added up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Nature {
    Real,
    Simulated,
    Predicted,
}

#[derive(Debug, Default)]
pub struct TestResults {
    pub name: String,
    /// The test's other names in the logs.
    pub aliases: Vec<String>,
    pub hash: Option<String>,
    /// One for each chip that has a record of the test, in the order of the chips.
    pub cells: Vec<Cell>,
    pub(crate) family: Option<String>,
    pub(crate) source: Option<String>,
    /// A different test has the same name.
    pub(crate) has_namesake: bool,
}

/// A test on a chip.
#[derive(Debug, Default)]
pub struct Cell {
    /// An index into [`Results::chips`].
    pub chip: usize,
    pub counts: Counts,
    /// The worst verdict on the code that ran or, if nothing ran, on the code that did not.
    pub sass: Option<Sass>,
    pub reason: Option<String>,
    pub(crate) settings: BTreeMap<Setting, Counts>,
    /// A state that appeared an unknown number of times counts 0.
    pub(crate) histogram: BTreeMap<String, u64>,
    /// Pairs of a state and a model that the log says forbids it.
    pub(crate) forbidden: BTreeSet<(String, String)>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(untagged)]
pub enum Setting {
    Stress(Stress),
    Named(String),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Warning {
    #[error("{path}:{line}: the last record is cut short, and is left out")]
    Torn { path: PathBuf, line: u64 },
    #[error("{path} is given more than once, so its runs count more than once")]
    Repeated { path: PathBuf },
    #[error("different tests on {chip} share the name `{test}`")]
    Namesakes { test: String, chip: String },
}

impl Results {
    pub fn read(logs: &[PathBuf], detail: Detail) -> Result<Results, LogError> {
        let mut tally = Tally::new(detail);
        logs.iter().try_for_each(|log| tally.read(log, 0, |_| Ok(true)))?;
        tally.finish()
    }
}

impl Device {
    pub fn nature(&self) -> Nature {
        match self.kind {
            _ if self.predicted => Nature::Predicted,
            DeviceKind::Sim => Nature::Simulated,
            DeviceKind::Cuda | DeviceKind::Imported => Nature::Real,
        }
    }
}

impl Display for Nature {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Nature::Real => "real",
            Nature::Simulated => "simulated",
            Nature::Predicted => "predicted",
        })
    }
}

/// The name, marked unless the results come from hardware.
impl Display for Chip {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.device.nature() {
            Nature::Real => f.write_str(&self.device.name),
            nature => write!(f, "{} ({nature})", self.device.name),
        }
    }
}

impl TestResults {
    /// The name, with the start of the hash if another test has that name too.
    pub fn label(&self) -> String {
        match self.hash.as_deref().filter(|_| self.has_namesake) {
            Some(hash) => format!("{}#{:.8}", self.name, hash.rsplit(':').next().unwrap_or(hash)),
            None => self.name.clone(),
        }
    }

    pub fn counts(&self, chip: usize) -> Counts {
        self.cell(chip).map_or_else(Counts::default, |cell| cell.counts)
    }

    pub(crate) fn cell(&self, chip: usize) -> Option<&Cell> {
        self.cells.iter().find(|cell| cell.chip == chip)
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        [&self.name].into_iter().chain(&self.aliases).map(String::as_str)
    }

    pub(crate) fn add_name(&mut self, name: String) {
        // One test under a million names must not cost a search of them all for each.
        const MAX_ALIASES: usize = 1000;
        if self.aliases.len() < MAX_ALIASES && !self.names().any(|known| known == name) {
            self.aliases.push(name);
        }
    }

    pub(crate) fn add_cell(&mut self, cell: Cell) -> Result<(), Overflow> {
        match self.cells.binary_search_by_key(&cell.chip, |known| known.chip) {
            Ok(index) => self.cells[index].absorb(cell)?,
            Err(index) => {
                self.cells.reserve_exact(1);
                self.cells.insert(index, cell);
            }
        }
        Ok(())
    }

    pub(crate) fn absorb(&mut self, other: TestResults) -> Result<(), Overflow> {
        [other.name].into_iter().chain(other.aliases).for_each(|name| self.add_name(name));
        self.family = self.family.take().or(other.family);
        self.source = self.source.take().or(other.source);
        other.cells.into_iter().try_for_each(|cell| self.add_cell(cell))
    }
}

impl Cell {
    /// The known stress setting with the highest rate of weak outcomes.
    pub fn best(&self) -> Option<(&Setting, Counts)> {
        let settings = self.settings.iter().map(|(setting, counts)| (setting, *counts));
        let best = settings.rev().max_by(|a, b| a.1.compare(b.1));
        // If only runs under an unknown setting were weak, a known one would hide that.
        best.filter(|(_, counts)| counts.is_weak() == self.counts.is_weak())
    }

    /// What a reader must know before trusting the counts.
    pub fn caveat(&self) -> Option<String> {
        let sass =
            self.sass.filter(|&sass| sass != Sass::Verified).map(|sass| format!("SASS {sass}"));
        sass.into_iter()
            .chain(self.reason.clone())
            .reduce(|sass, reason| format!("{sass}: {reason}"))
    }

    fn absorb(&mut self, other: Cell) -> Result<(), Overflow> {
        // Why an attempt failed says nothing about the runs of another.
        if other.counts.ran() && !self.counts.ran() {
            (self.sass, self.reason) = (None, None);
        }
        if other.counts.ran() || !self.counts.ran() {
            self.sass = self.sass.max(other.sass);
            self.reason = other.reason.or(self.reason.take());
        }
        self.counts.add(other.counts)?;
        for (setting, counts) in other.settings {
            self.settings.entry(setting).or_default().add(counts)?;
        }
        for (state, count) in other.histogram {
            add(self.histogram.entry(state).or_default(), count)?;
        }
        self.forbidden.extend(other.forbidden);
        Ok(())
    }
}

impl Setting {
    pub(crate) fn of(record: &Record) -> Option<Setting> {
        let stress = record.stress.clone().map(Setting::Stress);
        stress.or_else(|| record.setting.clone().map(Setting::Named))
    }
}

impl Stress {
    /// The incantations that are on, as the letters M, B, R and S, with `-` for one that is off.
    pub(crate) fn letters(&self) -> String {
        let flags =
            [self.memory_stress, self.bank_conflicts, self.randomisation, self.synchronisation];
        "MBRS".chars().zip(flags).map(|(letter, on)| if on { letter } else { '-' }).collect()
    }
}

impl Display for Setting {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Setting::Named(name) => f.write_str(name),
            Setting::Stress(stress) => {
                f.write_str(&stress.letters())?;
                stress.parameters.iter().try_for_each(|(name, value)| write!(f, " {name}={value}"))
            }
        }
    }
}
