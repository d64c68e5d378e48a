//! The table and the verdict at the end of a run.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::io::{self, Write};

use warplab_litmus::{Quantifier, StateLayout};
use warplab_logs::{DeviceKind, Judge, Record, Sass, counted, grouped, printable};
use warplab_runner::{Entry, Suite};

use crate::output::write_columns;
use crate::status::Status;

/// With more tests than this, the table has a row for each family.
const MOST_ROWS: usize = 60;
/// How many tests of a kind are named under the table.
const MOST_NAMED: usize = 10;

#[derive(Default)]
struct Totals {
    runs: u64,
    weak: u64,
    discarded: u64,
    judged: bool,
    forbidden: BTreeSet<String>,
    /// The verdict and the reason of the last record.
    sass: Option<Sass>,
    reason: Option<String>,
}

/// By a chip's heading, then by a test's name and hash.
#[derive(Default)]
pub struct Summary(BTreeMap<String, HashMap<(String, String), Totals>>);

type Row<'a> = (&'a Entry, &'a Totals);

impl Totals {
    /// Its kernel was verified, but the device did not take it to the end.
    fn failed(&self) -> bool {
        self.sass == Some(Sass::Verified) && self.reason.is_some() && !self.only_discarded()
    }

    fn only_discarded(&self) -> bool {
        self.runs == 0 && self.discarded > 0
    }
}

impl Summary {
    pub fn add(&mut self, record: &Record) {
        let note =
            if record.device.kind == DeviceKind::Sim { " (simulated, not a GPU)" } else { "" };
        let chip = self.0.entry(format!("{}{note}", record.device.name)).or_default();
        let totals =
            chip.entry((record.test.clone(), record.hash.clone().unwrap_or_default())).or_default();
        totals.runs = totals.runs.saturating_add(record.runs);
        totals.weak = totals.weak.saturating_add(record.weak);
        totals.discarded = totals.discarded.saturating_add(record.discarded);
        totals.judged |= record.model.is_some();
        totals.forbidden.extend(record.forbidden.iter().cloned());
        (totals.sass, totals.reason) = (record.sass, record.reason.clone());
    }

    /// How many of the suite's tests have no record on any chip.
    pub fn missing(&self, suite: &Suite) -> usize {
        suite
            .entries()
            .iter()
            .filter(|entry| !self.0.values().any(|chip| chip.contains_key(&key(entry))))
            .count()
    }

    /// Prints the results if `shown`, and gives the exit status.
    pub fn conclude(&self, suite: &Suite, judge: &dyn Judge, shown: bool) -> io::Result<Status> {
        let mut status = Status::Done;
        for (chip, tests) in &self.0 {
            let rows: Vec<Row> = suite
                .entries()
                .iter()
                .filter_map(|entry| Some((entry, tests.get(&key(entry))?)))
                .collect();
            for (_, totals) in &rows {
                status.raise(if totals.failed() { Status::Undecided } else { Status::Done });
                status.raise(if totals.forbidden.is_empty() {
                    Status::Done
                } else {
                    Status::Finding
                });
            }
            if shown {
                let out = &mut io::stdout().lock();
                writeln!(out, "\nResults on {}\n", printable(chip))?;
                let table =
                    if rows.len() > MOST_ROWS { by_family(&rows) } else { by_test(&rows, judge) };
                write_columns(out, table, 1..if rows.len() > MOST_ROWS { 5 } else { 3 })?;
                notes(&rows, judge.name())
                    .iter()
                    .try_for_each(|note| writeln!(out, "{}", printable(note)))?;
            }
        }
        Ok(status)
    }
}

fn key(entry: &Entry) -> (String, String) {
    (entry.test.name.clone(), entry.hash.clone())
}

fn model_says((entry, totals): Row, judge: &dyn Judge) -> &'static str {
    let (layout, condition) = (StateLayout::shown(&entry.test), &entry.test.condition);
    let is_weak = |state: &Vec<i64>| {
        layout.satisfies(state, &condition.proposition)
            != (condition.quantifier == Quantifier::Forall)
    };
    match totals.judged.then(|| judge.allowed(&entry.test)) {
        _ if !totals.forbidden.is_empty() => "VIOLATED",
        _ if totals.runs == 0 => "not run",
        Some(Ok(allowed)) if allowed.states.iter().any(is_weak) => "allowed",
        Some(Ok(allowed)) if allowed.incomplete.is_none() => "forbidden",
        _ => "undecided",
    }
}

fn by_test(rows: &[Row], judge: &dyn Judge) -> Vec<Vec<String>> {
    let line = |&row: &Row| {
        let (entry, Totals { runs, weak, .. }) = row;
        let weak = if *runs == 0 { "-".to_owned() } else { grouped(*weak) };
        vec![entry.test.name.clone(), grouped(*runs), weak, model_says(row, judge).to_owned()]
    };
    let heading = ["test", "runs", "weak", judge.name()].map(str::to_owned).to_vec();
    std::iter::once(heading).chain(rows.iter().map(line)).collect()
}

fn by_family(rows: &[Row]) -> Vec<Vec<String>> {
    let mut families: BTreeMap<&str, [usize; 4]> = BTreeMap::new();
    for (entry, totals) in rows {
        let marks = [true, totals.runs > 0, totals.weak > 0, !totals.forbidden.is_empty()];
        let counts = families.entry(&entry.family).or_default();
        counts.iter_mut().zip(marks).for_each(|(count, mark)| *count += usize::from(mark));
    }
    let line = |(family, counts): (&str, [usize; 4])| {
        std::iter::once(family.to_owned()).chain(counts.map(grouped)).collect()
    };
    let heading = ["family", "tests", "ran", "weak", "violated"].map(str::to_owned).to_vec();
    std::iter::once(heading).chain(families.into_iter().map(line)).collect()
}

fn notes(rows: &[Row], model: &str) -> Vec<String> {
    let count =
        |holds: fn(&Totals) -> bool| rows.iter().filter(|(_, totals)| holds(totals)).count();
    let (ran, weak) = (count(|it| it.runs > 0), count(|it| it.weak > 0));
    let mut notes = vec![
        String::new(),
        format!("{ran} of {} ran, and {weak} showed a weak outcome.", counted(rows.len(), "test")),
    ];

    let seen: HashSet<&str> = rows
        .iter()
        .filter(|(_, it)| it.weak > 0)
        .map(|(entry, _)| entry.test.name.as_str())
        .collect();
    let boundary: Vec<&Row> =
        rows.iter().filter(|(entry, it)| it.runs > 0 && !entry.mutants.is_empty()).collect();
    if !boundary.is_empty() {
        let probed = boundary
            .iter()
            .filter(|(entry, _)| entry.mutants.iter().any(|name| seen.contains(name.as_str())));
        let all = counted(boundary.len(), "boundary test");
        notes.push(format!("The stress made a mutant weak for {} of {all}.", probed.count()));
    }
    match (count(|it| !it.forbidden.is_empty()), count(|it| it.runs > 0 && !it.judged)) {
        (0, 0) if ran > 0 => notes.push(format!("{model} allows every outcome seen.")),
        (_, 0) => {}
        (_, unjudged) => {
            notes.push(format!("{model} could not judge {}.", counted(unjudged, "test")))
        }
    }

    let mut list = |heading: &str, detail: fn(&Totals) -> Option<String>| {
        let line =
            |(entry, totals): &Row| Some(format!("  {}: {}", entry.test.name, detail(totals)?));
        let lines: Vec<String> = rows.iter().filter_map(line).collect();
        let more = lines.len().saturating_sub(MOST_NAMED);
        notes.extend((!lines.is_empty()).then(|| format!("{heading} ({}):", lines.len())));
        notes.extend(lines.into_iter().take(MOST_NAMED));
        notes.extend((more > 0).then(|| format!("  and {more} more")));
    };
    list("Skipped", |it| it.reason.clone().filter(|_| it.sass != Some(Sass::Verified)));
    list("Ran, but no run counts", |it| it.reason.clone().filter(|_| it.only_discarded()));
    list("Failed, which --retry runs again", |it| it.reason.clone().filter(|_| it.failed()));
    list(&format!("Seen, though {model} forbids it"), |it| it.forbidden.first().cloned());
    notes
}
