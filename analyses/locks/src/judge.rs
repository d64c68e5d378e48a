//! Looks at every execution, and keeps the plainest one for each violation.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow::{self, Break, Continue};
use std::time::Instant;

use itertools::Itertools;
use warplab_models::program::Site;
use warplab_models::{Ending, Execution, Gap, Kind, Options};
use warplab_ptx::Space;

use crate::build::Run;
use crate::lower::{Step, Stop};
use crate::trace::{Trace, View};
use crate::tuning::Tuning;
use crate::{Build, Doubt, Place, Report, Target, Verdict, Violation, sections, story};

const RACE_FLAG: &str = "data-race";
/// Once the verdict is certain, so many more executions are searched for other violations.
const FURTHER_EXECUTIONS: u64 = 5_000;
const FINDINGS_OF_A_KIND: usize = 4;

/// What a violation is about.
#[derive(Clone, Debug)]
pub enum Subject {
    Pair(usize, usize),
    /// A failed assertion, with a race that may explain it.
    Failure(Site, Option<(usize, usize)>),
    Waiting(Vec<Site>),
}

struct Case {
    /// Lower is plainer.
    rank: [usize; 4],
    run: usize,
    trace: Trace,
    subject: Subject,
}

#[derive(Default)]
struct Judge {
    cases: BTreeMap<(Violation, Vec<Place>), Case>,
    doubts: BTreeSet<Doubt>,
    executions: u64,
    since_broken: u64,
    /// Stops at the first sign that the verdict is not "correct".
    is_hasty: bool,
}

impl Build<'_> {
    pub fn check(&self) -> Report {
        self.judge(&Tuning::new(), self.deadline(), false)
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        Instant::now().checked_add(self.job.timeout)
    }

    /// A hasty check gives one finding at most, and may be undecided where a full one is broken.
    pub(crate) fn judge(
        &self,
        tuning: &Tuning,
        deadline: Option<Instant>,
        is_hasty: bool,
    ) -> Report {
        let mut judge =
            Judge { is_hasty, doubts: self.obstacle.iter().cloned().collect(), ..Judge::default() };
        let scenarios = self.scenarios.iter().filter(|_| self.obstacle.is_none());
        let runs: Vec<Run> = scenarios.map(|scenario| Run::new(self, scenario, tuning)).collect();
        for (index, run) in runs.iter().enumerate() {
            if !(is_hasty && judge.verdict() != Verdict::Correct) {
                judge.explore(index, run, deadline);
            }
        }
        let finding = |((violation, _), case): (&(Violation, _), &Case)| {
            story::finding(
                View { run: &runs[case.run], trace: &case.trace },
                *violation,
                &case.subject,
            )
        };
        let delays =
            runs.iter().flat_map(|run| &run.delays).map(|&origin| &self.origins[origin].place);
        Report {
            file: self.job.source.name().to_owned(),
            verdict: judge.verdict(),
            model: self.job.model.name().to_owned(),
            bounds: self.bounds.clone(),
            violations: judge.cases.keys().map(|(violation, _)| *violation).dedup().collect(),
            findings: judge.cases.iter().map(finding).collect(),
            undecided: judge
                .doubts
                .into_iter()
                .dedup_by(|a, b| a.place.is_some() && a.place == b.place)
                .collect(),
            delay_loops: delays.sorted().dedup().cloned().collect(),
            executions: judge.executions,
        }
    }
}

impl Judge {
    fn verdict(&self) -> Verdict {
        match (self.cases.is_empty(), self.doubts.is_empty()) {
            (false, _) => Verdict::Broken,
            (true, false) => Verdict::Undecided,
            (true, true) => Verdict::Correct,
        }
    }

    /// Starts with a low bound on loops, under which most bugs show and are found far sooner.
    fn explore(&mut self, index: usize, run: &Run, deadline: Option<Instant>) {
        let (job, before) = (run.build.job, self.executions);
        let has_private_memory =
            run.memory.0.iter().any(|area| matches!(area.space, Space::Shared | Space::Local));
        let mut origins = run
            .code
            .iter()
            .flat_map(|simple| &simple.code)
            .map(|line| &run.build.origins[line.origin]);
        let is_watched = has_private_memory
            || origins
                .any(|origin| ["nc", "ldu", "bar", "barrier"].iter().any(|word| origin.has(word)));
        let mut options = Options::default();
        options.unroll = job.unroll.min(1);
        loop {
            options.timeout =
                deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            (self.executions, self.since_broken) = (before, 0);
            let gaps = job.model.explore(&run.program, &options, |execution| {
                self.visit(index, run, is_watched, execution)
            });
            let can_deepen =
                |gap: &Gap| matches!(*gap, Gap::Bound { bound, .. } if bound < job.unroll);
            if !self.cases.is_empty()
                || gaps.contains(&Gap::Timeout)
                || !gaps.iter().any(can_deepen)
            {
                self.doubts.extend(gaps.iter().map(|gap| run.doubt(gap)));
                break;
            }
            options.unroll = options.unroll.saturating_mul(2).min(job.unroll);
        }
        if self.executions == before && self.verdict() == Verdict::Correct {
            self.doubts.insert(Doubt {
                place: None,
                reason: "the model allows no execution at all".to_owned(),
            });
        }
    }

    fn visit(
        &mut self,
        index: usize,
        run: &Run,
        is_watched: bool,
        execution: &mut Execution,
    ) -> ControlFlow<()> {
        self.executions += 1;
        if self.executions == 1 && execution.edges(RACE_FLAG).is_none() {
            let reason = format!("the model has no flag `{RACE_FLAG}`, so races cannot be found");
            self.doubts.insert(Doubt { place: None, reason });
        }
        let (ending, is_racy) = (execution.ending(), execution.raises(RACE_FLAG));
        if is_watched || is_racy || matches!(ending, Ending::Failed(_) | Ending::Hangs(_)) {
            let races =
                if is_racy { execution.edges(RACE_FLAG).unwrap_or_default() } else { Vec::new() };
            let trace = &Trace::new(run, execution);
            let is_access =
                |event: usize| trace.is_access(event) && trace.events[event].thread.is_some();
            if is_racy
                && (races.is_empty() || !races.iter().all(|&(a, b)| is_access(a) && is_access(b)))
            {
                let reason =
                    format!("the model's flag `{RACE_FLAG}` is not a set of pairs of accesses");
                self.doubts.insert(Doubt { place: None, reason });
            } else {
                self.examine(index, View { run, trace }, ending, &races);
            }
        }
        self.since_broken += u64::from(!self.cases.is_empty());
        let has_enough = self.since_broken > FURTHER_EXECUTIONS
            || self.is_hasty && self.verdict() != Verdict::Correct;
        if has_enough { Break(()) } else { Continue(()) }
    }

    fn examine(&mut self, run: usize, view: View, ending: Ending, races: &[(usize, usize)]) {
        if let Some(doubt) = view.trespass() {
            self.doubts.insert(doubt);
            return;
        }
        self.doubts.extend(view.undefined());
        let (events, target) = (&view.trace.events, &view.run.build.job.target);
        let is_passed_on = |&read: &usize| {
            let source = events[read].source.and_then(|source| events[source].thread);
            source.is_some()
                && source != events[read].thread
                && view.step(read).strength().is_none()
        };
        let passed_on = (0..events.len()).filter(is_passed_on).count();
        let rank =
            [usize::from(ending == Ending::Unfinished), events.len(), passed_on, races.len()];
        let mut found = Vec::new();
        for (a, b) in races.iter().map(|&(a, b)| (a.min(b), a.max(b))).unique() {
            let places =
                [a, b].map(|event| view.place(event).clone()).into_iter().sorted().collect();
            found.push(match target {
                Target::Kernel(_) => (Violation::DataRace, places, Subject::Pair(a, b)),
                Target::Lock(_) if view.is_data(a) => {
                    (Violation::ProtectedRace, Vec::new(), Subject::Pair(a, b))
                }
                Target::Lock(_) => (Violation::LockRace, Vec::new(), Subject::Pair(a, b)),
            });
        }
        if !races.is_empty() {
            let named = sections::violations(view).into_iter();
            found.extend(
                named.map(|(violation, a, b)| (violation, Vec::new(), Subject::Pair(a, b))),
            );
        }
        match ending {
            Ending::Failed(site) => match &view.run.code[site.thread].code[site.index].step {
                Step::Stop(Stop::Assertion | Stop::Trap) => {
                    let is_its_read = |event: usize| {
                        events[event].kind == Kind::Read
                            && events[event].thread == Some(site.thread)
                    };
                    let race = races
                        .iter()
                        .copied()
                        .find(|&(_, read)| is_its_read(read))
                        .or(races.first().copied());
                    found.push((
                        Violation::FailedAssertion,
                        vec![view.run.place(site)],
                        Subject::Failure(site, race),
                    ));
                }
                step => {
                    let reason = if let Step::Stop(Stop::Unmodelled(reason)) = step {
                        reason
                    } else {
                        "this is not modelled"
                    };
                    self.doubts.insert(Doubt {
                        place: Some(view.run.place(site)),
                        reason: reason.to_owned(),
                    });
                }
            },
            Ending::Hangs(sites) => {
                let entered = sections::sections(view);
                let entries = |site: &Site| {
                    entered
                        .iter()
                        .filter(|section| view.thread(section.first) == site.thread)
                        .count()
                };
                let violation = match target {
                    Target::Lock(lock)
                        if sites.iter().any(|site| entries(site) < lock.rounds as usize) =>
                    {
                        Violation::NeverAcquires
                    }
                    _ => Violation::Hang,
                };
                found.push((violation, Vec::new(), Subject::Waiting(sites)));
            }
            Ending::Finished | Ending::Unfinished => {}
        }
        for (violation, places, subject) in found {
            let has_room = self.cases.keys().filter(|(known, _)| *known == violation).count()
                < FINDINGS_OF_A_KIND;
            let key = (violation, places);
            if self.cases.get(&key).map_or(has_room, |known| rank < known.rank) {
                self.cases.insert(key, Case { rank, run, trace: view.trace.clone(), subject });
            }
        }
    }
}
