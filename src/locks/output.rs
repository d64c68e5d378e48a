//! A check's results on standard output and in files.

use std::collections::HashSet;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;
use warplab_locks::{Fix, Place, Report, Verdict, Weakening};

use super::Common;
use crate::output::{self, json_line};
use crate::status::Failure;

pub struct Outcome {
    pub report: Report,
    pub fix: Option<Fix>,
    pub weakenings: Option<Vec<Weakening>>,
}

#[derive(Serialize)]
struct Record<'a> {
    #[serde(flatten)]
    report: &'a Report,
    fix: &'a Option<Fix>,
    can_weaken: Option<Vec<&'a Weakening>>,
    written: Vec<String>,
}

pub struct Writer<'a> {
    common: &'a Common,
    names: HashSet<String>,
    patches: String,
    has_printed: bool,
}

fn save(path: PathBuf, text: &str) -> Result<String, Failure> {
    let folder = path.parent().unwrap_or(Path::new(""));
    fs::create_dir_all(folder).map_err(|error| output::cannot_write(&path, &error))?;
    output::save(&path, text)?;
    Ok(path.display().to_string())
}

impl<'a> Writer<'a> {
    pub fn new(common: &'a Common, inputs: &[PathBuf]) -> Result<Writer<'a>, Failure> {
        let existing = common.patch.as_ref().and_then(|path| path.canonicalize().ok());
        if existing.is_some() && inputs.iter().any(|input| input.canonicalize().ok() == existing) {
            return Err(Failure::bad_input("--patch would overwrite a file that is being checked"));
        }
        Ok(Writer { common, names: HashSet::new(), patches: String::new(), has_printed: false })
    }

    pub fn write(&mut self, mut outcome: Outcome) -> Result<(), Failure> {
        let saved = self.save_files(&mut outcome);
        let (Outcome { report, fix, weakenings }, mut out) = (&outcome, io::stdout().lock());
        let written = saved.as_ref().cloned().unwrap_or_default();
        let with =
            |verdict| weakenings.iter().flatten().filter(move |w| w.report.verdict == verdict);
        if self.common.json {
            let can_weaken = weakenings.is_some().then(|| with(Verdict::Correct).collect());
            json_line(&mut out, &Record { report, fix, can_weaken, written })?;
            return saved.map(drop);
        }
        if std::mem::replace(&mut self.has_printed, true) {
            writeln!(out)?;
        }
        write!(out, "{report}")?;
        if report.verdict == Verdict::Broken && fix.is_none() && written.is_empty() {
            writeln!(
                out,
                "--fix looks for a fix, --svg draws this, and --emit-litmus writes a test for a GPU."
            )?;
        }
        fix.iter().try_for_each(|fix| print_fix(&mut out, fix))?;
        for (verdict, heading) in [
            (
                Verdict::Correct,
                "Any one of these keeps it correct, for these bounds only; check again after each:",
            ),
            (Verdict::Undecided, "These weakenings are undecided:"),
        ] {
            if with(verdict).next().is_some() {
                writeln!(out, "\n{heading}")?;
            }
            with(verdict).try_for_each(|w| print_edit(&mut out, &w.place, &w.change))?;
        }
        if weakenings.as_ref().is_some_and(|all| all.len() == with(Verdict::Broken).count()) {
            writeln!(out, "\nNo fence, ordering or scope can be weakened.")?;
        }
        written.iter().try_for_each(|name| writeln!(out, "Wrote {name}"))?;
        saved.map(drop)
    }

    fn save_files(&mut self, outcome: &mut Outcome) -> Result<Vec<String>, Failure> {
        let mut written = Vec::new();
        for finding in &mut outcome.report.findings {
            let (stem, mut number) = (finding.litmus.name.clone(), 1);
            while !self.names.insert(finding.litmus.name.clone()) {
                number += 1;
                finding.litmus.name = format!("{stem}-{number}");
            }
            let name = &finding.litmus.name;
            if let Some(folder) = &self.common.svg {
                written.push(save(folder.join(format!("{name}.svg")), &finding.svg())?);
            }
            // A failure that needs no access to memory makes no test.
            if let (Some(folder), false) =
                (&self.common.emit_litmus, finding.litmus.locations.is_empty())
            {
                written.push(save(
                    folder.join(format!("{name}.litmus")),
                    &finding.litmus.to_string(),
                )?);
            }
        }
        if let (Some(path), Some(Fix::Patched { patch, .. })) = (&self.common.patch, &outcome.fix) {
            self.patches += patch;
            written.push(save(path.clone(), &self.patches)?);
        }
        Ok(written)
    }
}

fn print_edit(out: &mut impl Write, place: &Place, change: &str) -> io::Result<()> {
    writeln!(out, "  {place}: {change}")
}

fn print_fix(out: &mut impl Write, fix: &Fix) -> io::Result<()> {
    let (heading, edits) = match fix {
        Fix::Patched { edits, .. } => ("A cheapest fix, compiled and checked again:", &edits[..]),
        Fix::Described { edits } => (
            "A cheapest fix, checked on the PTX only; make these edits and check again:",
            &edits[..],
        ),
        Fix::OutOfTime => ("No fix was found within the time limit; see --timeout.", &[][..]),
        _ => ("No set of fences, orderings and scopes was found to mend it.", &[][..]),
    };
    writeln!(out, "\n{heading}")?;
    edits.iter().try_for_each(|edit| print_edit(out, &edit.place, &edit.change))?;
    if let Fix::Patched { patch, .. } = fix {
        write!(out, "\n{patch}")?;
    }
    Ok(())
}
