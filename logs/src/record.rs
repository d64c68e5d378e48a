//! One line of a log. docs/log-format.md describes the keys.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};

use serde::{Deserialize, Serialize};

/// The format that this version writes, and the newest that it reads.
pub const FORMAT: u32 = 1;

/// A test on a device under one stress setting. Start from [`Record::new`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub format: u32,
    pub test: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hash: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub family: Option<String>,
    pub device: Device,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stress: Option<Stress>,
    /// Another tool's name for a stress setting whose incantations are unknown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub setting: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seed: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sass: Option<Sass>,
    /// Why the test did not run, or why it stopped early.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    pub runs: u64,
    /// Runs that met an `exists` or `~exists` proposition, or broke a `forall` one.
    pub weak: u64,
    /// From final state to count. It adds up to `runs`, or is empty if the states are unknown.
    #[serde(default)]
    pub histogram: BTreeMap<String, u64>,
    /// Runs that failed the test's filter or gave up in a loop. They are not among `runs`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub discarded: u64,
    /// Whether the weak outcome appeared, for an imported result that has no counts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seen: Option<bool>,
    /// The final states of an imported result that has no counts.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub states: Vec<String>,
    #[serde(default)]
    pub seconds: f64,
    /// The test's text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    /// The model that judged the states when the test ran.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<String>,
    /// The states seen that `model` forbids.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub forbidden: Vec<String>,
    /// The tool or publication that an imported result comes from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<String>,
}

/// Start from [`Device::new`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Device {
    pub kind: DeviceKind,
    pub name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub arch: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub driver: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub toolkit: Option<String>,
    /// The results are what a model allows, as herd7 prints them. Nothing ran.
    #[serde(default, skip_serializing_if = "is_default")]
    pub predicted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DeviceKind {
    Cuda,
    Sim,
    Imported,
}

/// Which of the four incantations were on, and how they were tuned.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(default)]
pub struct Stress {
    pub memory_stress: bool,
    pub bank_conflicts: bool,
    pub randomisation: bool,
    pub synchronisation: bool,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub parameters: BTreeMap<String, u64>,
}

/// Whether the machine code still is the test.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Sass {
    Verified,
    Optimised,
    Unsupported,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Record {
    /// A record with no runs and nothing optional.
    pub fn new(test: impl Into<String>, device: Device) -> Record {
        Record {
            format: FORMAT,
            test: test.into(),
            hash: None,
            family: None,
            device,
            stress: None,
            setting: None,
            seed: None,
            sass: None,
            reason: None,
            runs: 0,
            weak: 0,
            histogram: BTreeMap::new(),
            discarded: 0,
            seen: None,
            states: Vec::new(),
            seconds: 0.0,
            source: None,
            model: None,
            forbidden: Vec::new(),
            origin: None,
        }
    }

    /// Says how the record contradicts itself, if it does.
    pub(crate) fn validate(&self) -> Result<(), String> {
        let Record { runs, weak, .. } = *self;
        let counted: u128 = self.histogram.values().map(|&count| u128::from(count)).sum();
        if !(1..=FORMAT).contains(&self.format) {
            Err(format!("there is no log format {}", self.format))
        } else if self.test.is_empty() || self.device.name.is_empty() {
            Err("the test and the device need names".to_owned())
        } else if weak > runs {
            Err(format!("{weak} weak runs are more than the {runs} runs in all"))
        } else if !self.histogram.is_empty() && counted != u128::from(runs) {
            Err(format!("the histogram adds up to {counted}, but there are {runs} runs"))
        } else if !(self.seconds.is_finite() && self.seconds >= 0.0) {
            Err(format!("{} is not a number of seconds", self.seconds))
        } else {
            Ok(())
        }
    }
}

impl Device {
    pub fn new(kind: DeviceKind, name: impl Into<String>) -> Device {
        let name = name.into();
        Device { kind, name, arch: None, driver: None, toolkit: None, predicted: false }
    }
}

impl Display for Sass {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Sass::Verified => "verified",
            Sass::Optimised => "optimised",
            Sass::Unsupported => "unsupported",
        })
    }
}
