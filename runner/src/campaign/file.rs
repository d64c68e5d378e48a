//! Campaign files and stress profiles, which docs/running.md describes.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::num::{NonZeroU32, NonZeroU64};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use toml::Spanned;
use warplab_gen::Spec;
use warplab_ptx::{Diagnostic, Source};

use crate::stress::{Adjustment, Setting};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Reads a time such as `90`, `0.5s`, `200ms`, `15m`, `12h` or `7d`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = match &text[number.len()..] {
        "ms" => 1e-3,
        "" | "s" => 1.0,
        "m" | "min" => 60.0,
        "h" => 3600.0,
        "d" => 86_400.0,
        _ => f64::NAN,
    };
    let time =
        number.trim().parse::<f64>().ok().and_then(|n| Duration::try_from_secs_f64(n * unit).ok());
    time.filter(|time| !time.is_zero()).ok_or_else(|| {
        "expected a time above zero, such as `200ms`, `30s`, `15m`, `12h` or `7d`".to_owned()
    })
}

/// A string as it is, and any other value as it would be written.
fn plain(value: &toml::Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

fn duration<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Duration>, D::Error> {
    parse_duration(&plain(&toml::Value::deserialize(input)?)).map(Some).map_err(D::Error::custom)
}

fn parse<T: DeserializeOwned>(source: &Source) -> Result<T, Diagnostic> {
    toml::from_str(source.text())
        .map_err(|error| source.error_at(error.span().unwrap_or_default(), error.message().trim()))
}

#[derive(Debug, Default, Deserialize)]
struct StressTable(BTreeMap<Spanned<String>, Spanned<toml::Value>>);

impl StressTable {
    fn adjustments(&self, source: &Source) -> Result<Vec<Adjustment>, Diagnostic> {
        let read = |(key, value): (&Spanned<String>, &Spanned<toml::Value>)| {
            Adjustment::new(key.get_ref(), &plain(value.get_ref()))
                .map_err(|cause| source.error_at(key.span().start..value.span().end, cause))
        };
        self.0.iter().map(read).collect()
    }
}

/// How to submit a campaign to Slurm.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SlurmOptions {
    pub shards: Option<NonZeroU32>,
    /// For each shard: a count, or a type and a count, as in `a100:2`.
    #[serde(deserialize_with = "gpus")]
    pub gpus: Option<String>,
    /// Further arguments to `sbatch`.
    pub options: Vec<String>,
}

fn gpus<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    match toml::Value::deserialize(input)? {
        value @ (toml::Value::Integer(1..) | toml::Value::String(_)) => Ok(Some(plain(&value))),
        _ => Err(D::Error::custom("expected a number of GPUs, or a string such as \"a100:2\"")),
    }
}

/// Paths in it are already relative to the file's folder.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct CampaignFile {
    pub runs: Option<NonZeroU64>,
    #[serde(deserialize_with = "duration")]
    pub time: Option<Duration>,
    #[serde(deserialize_with = "duration")]
    pub total_time: Option<Duration>,
    pub seed: Option<u64>,
    model: Option<Spanned<String>>,
    pub bell: Option<PathBuf>,
    pub profile: Option<PathBuf>,
    pub sweep: bool,
    pub tests: Vec<PathBuf>,
    pub slurm: SlurmOptions,
    #[serde(skip)]
    pub adjustments: Vec<Adjustment>,
    generate: Vec<Spanned<Spec>>,
    stress: StressTable,
}

impl CampaignFile {
    pub fn source(path: &Path) -> Result<Source, Diagnostic> {
        Source::read(path, MAX_FILE_BYTES)
    }

    /// `folder` is where the file is.
    pub fn parse(source: &Source, folder: &Path) -> Result<CampaignFile, Diagnostic> {
        let mut file: CampaignFile = parse(source)?;
        let budgets = [file.runs.is_some(), file.time.is_some(), file.total_time.is_some()];
        if budgets.iter().filter(|&&given| given).count() > 1 {
            return Err(Diagnostic::in_file(
                source.name(),
                "give one of `runs`, `time` and `total-time`",
            ));
        }
        if file.tests.is_empty() && file.generate.is_empty() {
            return Err(Diagnostic::in_file(
                source.name(),
                "there is neither `tests` nor `[[generate]]`",
            ));
        }
        file.adjustments = file.stress.adjustments(source)?;
        for path in file.tests.iter_mut().chain(&mut file.bell).chain(&mut file.profile) {
            *path = folder.join(&*path);
        }
        let model = file.model.as_mut().map(Spanned::get_mut);
        if let Some(model) = model.filter(|model| model.ends_with(".cat")) {
            *model = folder.join(&*model).display().to_string();
        }
        Ok(file)
    }

    /// The model's name or path, and the bytes of the file that give it.
    pub fn model(&self) -> Option<(&str, Range<usize>)> {
        self.model.as_ref().map(|model| (model.get_ref().as_str(), model.span()))
    }

    /// Each `[[generate]]` table, with the bytes of the file at which an error in it should point.
    pub fn specs(&self) -> impl Iterator<Item = (&Spec, Range<usize>)> {
        self.generate.iter().map(|spec| (spec.get_ref(), spec.span()))
    }
}

/// A stress setting that was tuned for a device.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Profile {
    pub device: Option<String>,
    pub adjustments: Vec<Adjustment>,
}

impl Profile {
    pub fn read(path: &Path) -> Result<Profile, Diagnostic> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Written {
            device: Option<String>,
            stress: StressTable,
        }
        let source = Source::read(path, MAX_FILE_BYTES)?;
        let Written { device, stress } = parse(&source)?;
        Ok(Profile { device, adjustments: stress.adjustments(&source)? })
    }

    /// The text of a profile.
    pub fn text(device: &str, setting: &Setting) -> impl Display {
        fmt::from_fn(move |f: &mut Formatter<'_>| {
            writeln!(f, "device = {}\n\n[stress]", toml::Value::from(device))?;
            setting.entries().try_for_each(|(key, value)| writeln!(f, "{key} = {value}"))
        })
    }
}
