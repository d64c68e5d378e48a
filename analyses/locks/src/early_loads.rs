//! Races that only the compiler has made.
//!
//! nvcc may turn `if (ready) assert(data)` into a load of `data` on every path, and then drop the
//! value. The PTX has a race, but the source has none and nothing comes of it.

use std::time::Instant;

use crate::tuning::Tuning;
use crate::{Build, Job, Report, Verdict, Violation};

/// Turns off the optimiser that comes before PTX.
const UNOPTIMISED: [&str; 2] = ["-Xcicc", "-O0"];

impl Job {
    pub(crate) fn unoptimised(&self) -> Job {
        let mut job = self.clone();
        job.flags.extend(UNOPTIMISED.map(String::from));
        job
    }
}

impl Build<'_> {
    /// Gives `report` back, unless the code is correct but for races of loads, and is correct
    /// in full when it is compiled as written.
    pub(crate) fn excuse_early_loads(&self, report: Report, deadline: Option<Instant>) -> Report {
        let only_races =
            matches!(report.violations[..], [Violation::DataRace | Violation::LockRace]);
        if self.job.is_ptx() || !only_races {
            return report;
        }
        let judge = |build: Build| build.judge(&Tuning::new(), deadline, true);
        let excused = judge(Build { lets_loads_race: true, ..self.clone() });
        let is_correct = |report: &Report| report.verdict == Verdict::Correct;
        let as_written = || self.job.unoptimised().build_text(&self.text).map(judge);
        if is_correct(&excused) && as_written().is_ok_and(|report| is_correct(&report)) {
            Report { early_loads: true, ..excused }
        } else {
            report
        }
    }

    /// A hasty check of the code as it is.
    pub(crate) fn glance(&self, deadline: Option<Instant>) -> Report {
        self.excuse_early_loads(self.judge(&Tuning::new(), deadline, true), deadline)
    }
}
