//! Reads other tools' results. Each line shows its format, so a file may mix several.

mod csv;
mod cuda_litmus;
mod litmus7;

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::lines::Lines;
use crate::replace::Replacement;
use crate::{Device, DeviceKind, LogError, Record};

#[derive(Clone, Debug, Default)]
pub struct ImportOptions {
    /// Names the chip, or picks one from a table of several. The default is the file's name.
    pub chip: Option<String>,
    pub arch: Option<String>,
    /// The number of runs behind a table's bare counts.
    pub runs: Option<u64>,
    /// Credits the results' source, in place of the tool's name.
    pub origin: Option<String>,
    /// Keeps every iteration of a cuda-litmus log apart, and not only each test's best.
    pub every_iteration: bool,
    /// Replaces the output whatever it holds.
    pub force: bool,
}

/// What one file gave.
#[derive(Clone, Debug, Default, serde::Serialize)]
pub struct Imported {
    pub file: String,
    pub formats: BTreeSet<&'static str>,
    pub results: u64,
    pub records: u64,
    /// Lines that are no part of a result, such as a compiler's.
    pub skipped_lines: u64,
    /// A table's columns that hold no results.
    pub skipped_columns: Vec<String>,
    /// Results that are cut short or make no sense.
    pub damaged: u64,
    /// The line and cause of the first few of those.
    pub damage: Vec<(u64, String)>,
}

/// Imports `files` into the log `out`. A file that cannot be imported is an error in its place
/// and adds nothing; if none can be, `out` is left as it was.
pub fn import(
    files: &[PathBuf],
    out: &Path,
    options: &ImportOptions,
) -> Result<Vec<Result<Imported, LogError>>, LogError> {
    if out.is_file() && files.iter().any(|file| out.canonicalize().ok() == file.canonicalize().ok())
    {
        return Err(LogError::refused(out, "this is also an input; choose another output"));
    }
    let mut replacement = Replacement::new(out)?;
    let mut reports = Vec::new();
    for file in files {
        let length = replacement.length();
        match import_file(file, &mut replacement, options) {
            Err(error @ LogError::Write { .. }) => return Err(error),
            Err(error) => replacement.truncate(length).map(|()| reports.push(Err(error)))?,
            imported => reports.push(imported),
        }
    }
    if reports.iter().any(Result::is_ok) {
        if options.force { replacement.commit() } else { replacement.commit_without_loss() }?;
    }
    Ok(reports)
}

fn import_file(
    file: &Path,
    out: &mut Replacement,
    options: &ImportOptions,
) -> Result<Imported, LogError> {
    let stem = file.file_stem().unwrap_or(file.as_os_str()).to_string_lossy();
    let chip = options.chip.clone().unwrap_or_else(|| stem.into_owned());
    let report = Imported { file: file.display().to_string(), ..Imported::default() };
    let mut sink = Sink { out, options, chip, report };
    read(Lines::open(file)?, &mut sink)?;
    if sink.report.results == 0 { Err(nothing_found(file, sink.report)) } else { Ok(sink.report) }
}

fn nothing_found(file: &Path, report: Imported) -> LogError {
    match report.damage.into_iter().next() {
        Some((line, cause)) => LogError::BadLine { path: file.to_owned(), line, cause },
        None => LogError::refused(
            file,
            "no results found; warplab imports the output of cuda-litmus, litmus7, gpu-litmus \
             and herd7, and CSV with a column named `test`",
        ),
    }
}

fn read(mut lines: Lines, sink: &mut Sink) -> Result<(), LogError> {
    /// How far down a table's header may stand, under a title and notes.
    const LAST_HEADER_LINE: u64 = 50;
    let mut cuda_litmus = cuda_litmus::Reader::default();
    let mut litmus7 = litmus7::Reader::default();
    while lines.advance()? {
        let line = without_colours(lines.line());
        if cuda_litmus.read(&line, &lines, sink)? {
            continue;
        }
        let text = String::from_utf8_lossy(&line).replace('\u{a0}', " ");
        if lines.number() <= LAST_HEADER_LINE && sink.report.results == 0 && !litmus7.has_begun() {
            if text.starts_with("{\"format\":") {
                let cause = "this is a warplab log already; `warplab log merge` combines logs";
                return Err(LogError::refused(lines.path(), cause));
            }
            if let Some(header) = csv::Header::recognise(&text) {
                return csv::read(lines, &header, sink);
            }
        }
        if !litmus7.read(&text, &lines, sink)? && !text.trim().is_empty() {
            sink.report.skipped_lines += 1;
        }
    }
    litmus7.finish(sink)?;
    cuda_litmus.finish(sink)
}

/// Drops a terminal's escape sequences, which a log captured from one holds.
fn without_colours(line: &[u8]) -> Cow<'_, [u8]> {
    const ESCAPE: u8 = 0x1b;
    let Some(first) = memchr::memchr(ESCAPE, line) else { return line.into() };
    let texts = line[first + 1..].split(|&byte| byte == ESCAPE).map(|part| {
        let end = part.iter().position(u8::is_ascii_alphabetic);
        end.map_or(&[][..], |end| &part[end + 1..])
    });
    [&line[..first]].into_iter().chain(texts).flatten().copied().collect()
}

/// Where the readers put what they find.
struct Sink<'a> {
    out: &'a mut Replacement,
    options: &'a ImportOptions,
    chip: String,
    report: Imported,
}

impl Sink<'_> {
    fn record(&self, test: &str) -> Record {
        let device = Device::new(DeviceKind::Imported, &self.chip);
        Record::new(test, Device { arch: self.options.arch.clone(), ..device })
    }

    fn push(&mut self, format: &'static str, mut record: Record) -> Result<(), LogError> {
        record.origin = Some(self.options.origin.as_deref().unwrap_or(format).to_owned());
        if record.runs == 0 && record.seen.is_none() {
            record.reason.get_or_insert_with(|| format!("{format} reported no runs"));
        }
        self.report.formats.insert(format);
        self.report.records += 1;
        self.out.push(&record)
    }

    fn damaged(&mut self, line: u64, cause: impl Into<String>) {
        const LISTED: usize = 10;
        self.report.damaged += 1;
        if self.report.damage.len() < LISTED {
            self.report.damage.push((line, cause.into()));
        }
    }
}
