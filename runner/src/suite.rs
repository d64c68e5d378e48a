//! The tests of a run.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{fs, io};

use warplab_gen::Generated;
use warplab_litmus::{MAX_FILE_BYTES, Test};
use warplab_logs::{Device, Record};
use warplab_ptx::{Diagnostic, Source};

use crate::compile::digest;
use crate::sass::Verdict;
use crate::stress::Setting;

/// Each takes a few kilobytes.
const MOST_TESTS: usize = 500_000;

/// A test's name as a file's, without its extension. It leads out of no folder, and no shell or
/// command takes it for anything but a name.
pub fn file_stem(name: &str) -> String {
    let keep = |(index, c): (usize, char)| {
        if c.is_ascii_alphanumeric() || (index > 0 && "+-.".contains(c)) { c } else { '_' }
    };
    name.chars().take(200).enumerate().map(keep).collect()
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    pub test: Test,
    pub hash: String,
    pub family: String,
    /// The test's text.
    pub source: String,
    /// Where the text is; `None` until a generated test is saved.
    pub file: Option<PathBuf>,
    /// The names of the tests that weaken this one, if it is a boundary test.
    pub mutants: Vec<String>,
}

impl Entry {
    /// A record of the test, without runs.
    pub(crate) fn record(
        &self,
        device: &Device,
        verdict: &Verdict,
        setting: &Setting,
        seed: u64,
    ) -> Record {
        let mut record = Record::new(&self.test.name, device.clone());
        (record.hash, record.family) = (Some(self.hash.clone()), Some(self.family.clone()));
        (record.stress, record.seed) = (Some(setting.logged()), Some(seed));
        (record.sass, record.reason) = (Some(verdict.sass), verdict.reason.clone());
        record.source = Some(self.source.clone());
        record
    }
}

/// Part `index` of `count`. Parts 0 and `count` are the same, so either way of counting works.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    index: u32,
    count: u32,
}

impl FromStr for Shard {
    type Err = String;

    fn from_str(text: &str) -> Result<Shard, String> {
        let numbers = text.split_once('/').and_then(|(i, n)| i.parse().ok().zip(n.parse().ok()));
        match numbers {
            Some((index, count)) if count > 0 && index <= count => Ok(Shard { index, count }),
            _ => Err("expected I/N with I from 1 to N, such as `2/8`".to_owned()),
        }
    }
}

impl Shard {
    /// Goes by the test alone, so that other tests and their order make no difference.
    fn holds(self, hash: &str) -> bool {
        let number = hash.get(..8).and_then(|digits| u32::from_str_radix(digits, 16).ok());
        number.unwrap_or(0) % self.count == self.index % self.count
    }
}

#[derive(Debug, thiserror::Error)]
#[error("a run holds at most {MOST_TESTS} tests; split it with --shard")]
#[non_exhaustive]
pub struct TooManyTests;

/// Each test once, in the order in which it was added.
#[derive(Debug, Default)]
pub struct Suite {
    entries: Vec<Entry>,
    known: HashSet<(String, String)>,
    shard: Option<Shard>,
}

impl Suite {
    /// A suite that leaves out the tests of other shards.
    pub fn new(shard: Option<Shard>) -> Suite {
        Suite { shard, ..Suite::default() }
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    fn add(&mut self, entry: Entry) -> Result<(), TooManyTests> {
        if self.shard.is_none_or(|shard| shard.holds(&entry.hash))
            && self.known.insert((entry.test.name.clone(), entry.hash.clone()))
        {
            self.entries.push(entry);
        }
        if self.entries.len() > MOST_TESTS { Err(TooManyTests) } else { Ok(()) }
    }

    pub fn add_generated(&mut self, generated: Generated) -> Result<(), TooManyTests> {
        let Generated { test, family, mutants, .. } = generated;
        self.add(Entry {
            hash: test.hash(),
            source: test.to_string(),
            family,
            file: None,
            mutants,
            test,
        })
    }

    pub fn add_file(&mut self, path: &Path) -> Result<Result<(), TooManyTests>, Diagnostic> {
        let source = Source::read(path, MAX_FILE_BYTES)?;
        let test = Test::parse(&source)?;
        let (hash, family) = (test.hash(), warplab_gen::family(&test.name).to_owned());
        let (source, file) = (source.text().to_owned(), Some(path.to_owned()));
        Ok(self.add(Entry { test, hash, family, source, file, mutants: Vec::new() }))
    }

    /// Writes every test into `folder`. No file that holds another test is replaced.
    pub fn save(&mut self, folder: &Path) -> io::Result<()> {
        fs::create_dir_all(folder)?;
        for entry in &mut self.entries {
            let stem = file_stem(&entry.test.name);
            let is_this = |test: Test| test.name == entry.test.name && test.hash() == entry.hash;
            let unique = format!("{stem}.{}", &digest(&[entry.source.as_bytes()])[..8]);
            let paths = [stem, unique].map(|stem| folder.join(format!("{stem}.litmus")));
            let [plain, unique] = paths;
            let path = if plain.exists() && !Test::read(&plain).is_ok_and(is_this) {
                unique
            } else {
                plain
            };
            if !path.exists() {
                // A name appears only on a whole file, however the run is killed.
                let partial = path.with_extension("partial");
                fs::write(&partial, &entry.source)?;
                fs::rename(partial, &path)?;
            }
            entry.file = Some(path);
        }
        Ok(())
    }
}
