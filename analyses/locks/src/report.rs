//! What a check found.

use std::fmt::{self, Display, Formatter};

use itertools::Itertools;
use serde::{Serialize, Serializer};
use warplab_litmus::Test;
use warplab_models::Witness;
use warplab_ptx::keywords;

use crate::Place;

keywords! {
    pub enum Verdict { Correct = "correct", Broken = "broken", Undecided = "undecided" }
}

keywords! {
    pub enum Violation {
        MutualExclusion = "mutual exclusion violated",
        StaleValue = "stale value",
        FutureValue = "future value",
        ProtectedRace = "race on the protected data",
        /// Of a lock's own accesses.
        LockRace = "race on the lock's state",
        FailedAssertion = "failed assertion",
        DataRace = "data race",
        NeverAcquires = "never acquires",
        Hang = "hang",
    }
}

impl Serialize for Verdict {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl Serialize for Violation {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    pub file: String,
    pub verdict: Verdict,
    pub model: String,
    /// The threads and arguments that the verdict is for.
    pub bounds: String,
    pub violations: Vec<Violation>,
    pub findings: Vec<Finding>,
    /// Why the search is not complete.
    pub undecided: Vec<Doubt>,
    /// Loops that a counter or the clock is taken to end.
    pub delay_loops: Vec<Place>,
    /// Whether nvcc has added harmless races, by loading values before the tests that guard them.
    pub early_loads: bool,
    /// How many were looked at, up to symmetry and idle spinning.
    pub executions: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub struct Doubt {
    pub place: Option<Place>,
    pub reason: String,
}

/// A violation, with an execution that the model allows.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    pub violation: Violation,
    pub summary: String,
    /// One sentence on what is missing.
    pub cause: String,
    pub execution: Vec<Row>,
    /// The execution's threads without their loops, and a condition that picks it out.
    #[serde(skip)]
    pub litmus: Test,
    #[serde(skip)]
    pub(crate) picture: Witness,
}

/// An access, fence or barrier of an execution.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Row {
    pub id: String,
    pub thread: String,
    /// `None` in a lock's critical section.
    pub place: Option<Place>,
    /// Such as `load.acquire.gpu lock+4 = 1`.
    pub action: String,
    /// The id of the write that it reads, or `initial`.
    pub reads: Option<String>,
}

impl Finding {
    pub fn svg(&self) -> String {
        self.picture.svg()
    }
}

impl Display for Doubt {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match &self.place {
            Some(place) => write!(f, "{place}: {}\n      {}", self.reason, place.text),
            None => f.write_str(&self.reason),
        }
    }
}

fn table(rows: &[Row], f: &mut Formatter<'_>) -> fmt::Result {
    let cells = |row: &Row| {
        let reads = row.reads.as_ref().map_or_else(String::new, |source| format!("reads {source}"));
        let (line, text) = match &row.place {
            Some(place) => (place.short(), place.text.clone()),
            None => (String::new(), "(critical section)".to_owned()),
        };
        [row.id.clone(), row.action.clone(), reads, line, text]
    };
    let cells: Vec<[String; 5]> = rows.iter().map(cells).collect();
    let width =
        |column: usize| cells.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    for (index, row) in cells.iter().enumerate() {
        if index == 0 || rows[index - 1].thread != rows[index].thread {
            writeln!(f, "  {}", rows[index].thread)?;
        }
        let line = row
            .iter()
            .enumerate()
            .map(|(column, cell)| format!("{cell:0$}", width(column)))
            .join("  ");
        writeln!(f, "    {}", line.trim_end())?;
    }
    Ok(())
}

/// Whole lines.
impl Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {} under {}", self.file, self.verdict, self.model)?;
        writeln!(f, "{}{}", if self.bounds.is_empty() { "" } else { ", for " }, self.bounds)?;
        let mut shown: Vec<&Finding> = Vec::new();
        for finding in &self.findings {
            writeln!(f, "\n{}: {}", finding.violation, finding.summary)?;
            if shown.iter().any(|earlier| earlier.cause == finding.cause) {
                writeln!(f, "  The cause is as above.")?;
            } else {
                writeln!(f, "  {}", finding.cause)?;
            }
            let is_same = |earlier: &&Finding| earlier.litmus.hash() == finding.litmus.hash();
            let is_implied = finding.violation == Violation::ProtectedRace && !shown.is_empty();
            if !is_implied && !shown.iter().any(is_same) {
                table(&finding.execution, f)?;
            }
            shown.push(finding);
        }
        match self.verdict {
            Verdict::Broken => writeln!(f, "\nThe model allows this. Nothing was run on a GPU."),
            Verdict::Undecided => {
                self.undecided.iter().try_for_each(|doubt| writeln!(f, "  {doubt}"))
            }
            Verdict::Correct => {
                let plural = if self.executions == 1 { "" } else { "s" };
                writeln!(
                    f,
                    "  Checked {} execution{plural}, with all threads running and scheduled fairly.",
                    self.executions
                )?;
                if self.early_loads {
                    writeln!(
                        f,
                        "  nvcc loads a value early, in a race that the source lacks and that does no harm."
                    )?;
                }
                self.delay_loops
                    .iter()
                    .try_for_each(|place| writeln!(f, "  The loop at {place} is taken to end."))
            }
        }
    }
}
