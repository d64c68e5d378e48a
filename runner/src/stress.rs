//! The four incantations and their parameters.

use std::fmt::{self, Display, Formatter};
use std::ops::RangeInclusive;

use warplab_logs::DeviceKind;
use warplab_ptx::{Keyword, keywords, suggest};

keywords! {
    pub enum Incantation {
        MemoryStress = "memory_stress",
        BankConflicts = "bank_conflicts",
        Randomisation = "randomisation",
        Synchronisation = "synchronisation",
    }
}

keywords! {
    /// docs/running.md says what each does.
    pub enum Parameter {
        Occupancy = "occupancy",
        TestingPercent = "testing_percent",
        Lanes = "lanes",
        Spacing = "spacing",
        StressRounds = "stress_rounds",
        PreStress = "pre_stress",
        StressLines = "stress_lines",
        LineWords = "line_words",
        Pattern = "pattern",
        Patience = "patience",
        MeetPercent = "meet_percent",
        Spins = "spins",
    }
}

impl Parameter {
    pub fn range(self) -> RangeInclusive<u32> {
        match self {
            Parameter::Occupancy => 1..=32,
            Parameter::TestingPercent => 10..=100,
            Parameter::Lanes => 1..=32,
            Parameter::Spacing => 1..=1024,
            Parameter::StressRounds | Parameter::PreStress => 0..=65_536,
            Parameter::StressLines => 1..=1024,
            Parameter::LineWords => 1..=1024,
            Parameter::Pattern => 0..=3,
            Parameter::Patience | Parameter::Spins => 1..=1_000_000,
            Parameter::MeetPercent => 0..=100,
        }
    }

    /// The simulator's memory answers in a few steps, so its loops are shorter than a GPU's.
    fn default(self, device: DeviceKind) -> u32 {
        let (gpu, simulator) = match self {
            Parameter::Occupancy => (4, 4),
            Parameter::TestingPercent => (50, 75),
            Parameter::Lanes => (16, 16),
            Parameter::Spacing => (33, 1),
            Parameter::StressRounds => (64, 12),
            Parameter::PreStress => (0, 0),
            Parameter::StressLines => (8, 8),
            Parameter::LineWords => (64, 16),
            Parameter::Pattern => (1, 1),
            Parameter::Patience => (256, 16),
            Parameter::MeetPercent => (100, 100),
            Parameter::Spins => (4096, 32),
        };
        if device == DeviceKind::Sim { simulator } else { gpu }
    }

    /// The incantation without which it has no effect.
    pub(crate) fn incantation(self) -> Option<Incantation> {
        use Parameter::*;
        match self {
            StressRounds | PreStress | StressLines | LineWords | Pattern => {
                Some(Incantation::MemoryStress)
            }
            Patience | MeetPercent => Some(Incantation::Synchronisation),
            Occupancy | TestingPercent | Lanes | Spacing | Spins => None,
        }
    }
}

/// One change to a [`Setting`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Adjustment(Change);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Change {
    Switch(Incantation, bool),
    Size(Parameter, u32),
}

impl Adjustment {
    /// The error says what `key` and `value` may be.
    pub fn new(key: &str, value: &str) -> Result<Adjustment, String> {
        if let Some(incantation) = Incantation::from_word(key) {
            return match value {
                "true" | "on" => Ok(Adjustment(Change::Switch(incantation, true))),
                "false" | "off" => Ok(Adjustment(Change::Switch(incantation, false))),
                _ => Err(format!("`{key}` is `true` or `false`")),
            };
        }
        let Some(parameter) = Parameter::from_word(key) else {
            let incantations = Incantation::ALL.iter().map(|incantation| incantation.word());
            let known = incantations.chain(Parameter::ALL.iter().map(|parameter| parameter.word()));
            return Err(format!("`{key}` is not a stress setting{}", suggest(key, known)));
        };
        let range = parameter.range();
        match value.parse() {
            Ok(size) if range.contains(&size) => Ok(Adjustment(Change::Size(parameter, size))),
            _ => {
                Err(format!("`{key}` is a whole number from {} to {}", range.start(), range.end()))
            }
        }
    }
}

/// Reads `key=value`.
impl std::str::FromStr for Adjustment {
    type Err = String;

    fn from_str(text: &str) -> Result<Adjustment, String> {
        let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE, such as `lanes=8`")?;
        Adjustment::new(key.trim(), value.trim())
    }
}

/// Which incantations are on, and a value in range for every parameter.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Setting {
    on: [bool; Incantation::ALL.len()],
    sizes: [u32; Parameter::ALL.len()],
}

impl Setting {
    /// The defaults for a kind of device, with every incantation on, and then `adjustments`.
    pub fn new(device: DeviceKind, adjustments: &[Adjustment]) -> Setting {
        let sizes = std::array::from_fn(|index| Parameter::ALL[index].default(device));
        let mut setting = Setting { on: [true; Incantation::ALL.len()], sizes };
        for Adjustment(change) in adjustments {
            match *change {
                Change::Switch(incantation, on) => setting.switch(incantation, on),
                Change::Size(parameter, size) => setting.resize(parameter, size),
            }
        }
        setting
    }

    pub(crate) fn is_on(&self, incantation: Incantation) -> bool {
        self.on[incantation as usize]
    }

    pub(crate) fn size(&self, parameter: Parameter) -> usize {
        self.sizes[parameter as usize] as usize
    }

    pub(crate) fn switch(&mut self, incantation: Incantation, on: bool) {
        self.on[incantation as usize] = on;
    }

    pub(crate) fn resize(&mut self, parameter: Parameter, size: u32) {
        let range = parameter.range();
        self.sizes[parameter as usize] = size.clamp(*range.start(), *range.end());
    }

    /// The 16 ways to switch the incantations on and off, from none to all.
    pub fn sweep(&self) -> Vec<Setting> {
        let setting = |bits: usize| Setting {
            on: std::array::from_fn(|index| bits >> index & 1 == 1),
            sizes: self.sizes,
        };
        (0..1 << self.on.len()).map(setting).collect()
    }

    /// Every key with its value, as [`Adjustment::new`] reads them.
    pub fn entries(&self) -> impl Iterator<Item = (&'static str, String)> {
        let switches =
            Incantation::ALL.iter().map(|&key| (key.word(), self.is_on(key).to_string()));
        switches.chain(Parameter::ALL.iter().map(|&key| (key.word(), self.size(key).to_string())))
    }

    pub fn logged(&self) -> warplab_logs::Stress {
        let entry = |&key: &Parameter| (key.word().to_owned(), self.size(key) as u64);
        warplab_logs::Stress {
            memory_stress: self.is_on(Incantation::MemoryStress),
            bank_conflicts: self.is_on(Incantation::BankConflicts),
            randomisation: self.is_on(Incantation::Randomisation),
            synchronisation: self.is_on(Incantation::Synchronisation),
            parameters: Parameter::ALL.iter().map(entry).collect(),
        }
    }
}

/// The incantations that are on.
impl Display for Setting {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let on = Incantation::ALL.iter().filter(|&&incantation| self.is_on(incantation));
        let words: Vec<&str> = on.map(|incantation| incantation.word()).collect();
        f.pad(&if words.is_empty() { "none".to_owned() } else { words.join(", ") })
    }
}
