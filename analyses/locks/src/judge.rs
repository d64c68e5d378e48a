//! Looks at every execution, and keeps the plainest one for each violation.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow::{self, Break, Continue};
use std::panic::resume_unwind;
use std::thread;
use std::time::Instant;

use itertools::Itertools;
use warplab_models::program::{Op, Site};
use warplab_models::{Ending, Execution, Gap, Kind, Options};
use warplab_ptx::Space;

use crate::lower::{Origin, Step, Stop};
use crate::replay::{Goal, Replay, Replays};
use crate::run::Run;
use crate::trace::{Trace, View};
use crate::tuning::Tuning;
use crate::{Build, Doubt, Place, Report, Target, Verdict, Violation, sections, story};

pub const RACE_FLAG: &str = "data-race";
/// Once the verdict is certain, executions of so many more events are searched for other violations.
const FURTHER_EVENTS: usize = 50_000;
const FINDINGS_OF_A_KIND: usize = 4;
/// Unless the job has a bound on loops, they get at least the first of these. They get up to the
/// second for as long as the executions have no more events in all than the third.
const SURE_UNROLL: u32 = 4;
const MOST_UNROLL: u32 = 32;
const SPARE_EVENTS: usize = 100_000;
/// The search recurses for each choice, with whole relations in its frames.
const STACK_BYTES: usize = 256 << 20;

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
    delays: BTreeSet<Place>,
    executions: u64,
    since_broken: usize,
    /// Stops at the first sign that the verdict is not "correct".
    is_hasty: bool,
    /// Set where races are let pass, and once a read may find unwritten memory, as it may do so
    /// in only some harmless executions.
    must_see_all: bool,
    /// Of the run that is being explored.
    replays: Replays,
}

impl Build<'_> {
    pub fn check(&self) -> Report {
        let deadline = self.deadline();
        self.excuse_early_loads(self.judge(&Tuning::new(), deadline, false), deadline)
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
        let judge = || self.judge_here(tuning, deadline, is_hasty);
        thread::scope(|scope| {
            match thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, judge) {
                Ok(worker) => worker.join().unwrap_or_else(|panic| resume_unwind(panic)),
                Err(_) => judge(),
            }
        })
    }

    fn judge_here(&self, tuning: &Tuning, deadline: Option<Instant>, is_hasty: bool) -> Report {
        let runs = |may_skip_counters: bool| -> Vec<Run> {
            let scenarios = self.scenarios.iter().filter(|_| self.obstacle.is_none());
            scenarios.map(|scenario| Run::new(self, scenario, tuning, may_skip_counters)).collect()
        };
        let first = runs(true);
        let report = self.report(&first, deadline, is_hasty);
        if report.verdict == Verdict::Undecided && first.iter().any(|run| run.skips_counters) {
            return self.report(&runs(false), deadline, is_hasty);
        }
        report
    }

    fn report(&self, runs: &[Run], deadline: Option<Instant>, is_hasty: bool) -> Report {
        let delays = runs.iter().flat_map(|run| &run.delays);
        let delays = delays.map(|&origin| self.origins[origin].place.clone()).collect();
        let doubts = self.obstacle.iter().cloned().collect();
        let must_see_all = self.lets_loads_race;
        let mut judge = Judge { is_hasty, must_see_all, doubts, delays, ..Judge::default() };
        for (index, run) in runs.iter().enumerate() {
            if !(is_hasty && judge.verdict() != Verdict::Correct) {
                judge.explore(index, run, deadline);
            }
        }
        let finding = |((violation, _), case): (&(Violation, _), &Case)| {
            let view = View { run: &runs[case.run], trace: &case.trace };
            story::finding(view, *violation, &case.subject)
        };
        let is_same_line = |a: &Doubt, b: &Doubt| a.place.is_some() && a.place == b.place;
        Report {
            file: self.job.source.name().to_owned(),
            verdict: judge.verdict(),
            model: self.job.model.name().to_owned(),
            bounds: self.bounds.clone(),
            violations: judge.cases.keys().map(|(violation, _)| *violation).dedup().collect(),
            findings: judge.cases.iter().map(finding).collect(),
            undecided: judge.doubts.into_iter().dedup_by(is_same_line).collect(),
            delay_loops: judge.delays.into_iter().collect(),
            early_loads: false,
            executions: judge.executions,
        }
    }
}

/// Whether an execution may do what is undefined, and so needs a look even if it seems well.
fn needs_watching(run: &Run) -> bool {
    let mut lines = run.code.iter().flat_map(|simple| &simple.code);
    let is_delicate =
        |origin: &Origin| ["nc", "ldu", "bar", "barrier"].iter().any(|word| origin.has(word));
    run.memory.0.iter().any(|area| matches!(area.space, Space::Shared | Space::Local))
        || lines.any(|line| is_delicate(&run.build.origins[line.origin]))
}

impl Judge {
    fn verdict(&self) -> Verdict {
        match (self.cases.is_empty(), self.doubts.is_empty()) {
            (false, _) => Verdict::Broken,
            (true, false) => Verdict::Undecided,
            (true, true) => Verdict::Correct,
        }
    }

    fn doubt(&mut self, reason: String) {
        self.doubts.insert(Doubt { place: None, reason });
    }

    /// Starts with a low bound on loops, under which most bugs show and are found far sooner.
    fn explore(&mut self, index: usize, run: &Run, deadline: Option<Instant>) {
        let (job, before, is_watched) = (run.build.job, self.executions, needs_watching(run));
        let most = if run.skips_counters { SURE_UNROLL } else { MOST_UNROLL };
        let (most, mut options, mut gaps) =
            (job.unroll.unwrap_or(most), Options::default(), Vec::new());
        (options.unroll, self.replays) = (most.min(1), Replays::default());
        let mut spent = 0;
        loop {
            options.timeout =
                deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            (self.executions, self.since_broken) = (before, 0);
            let is_spare = job.unroll.is_none() && options.unroll > SURE_UNROLL;

            let sees_all = self.must_see_all;
            let visit = |execution: &mut Execution| {
                self.visit(index, run, is_watched, execution)?;
                spent += if is_spare { execution.events() } else { 0 };
                if spent > SPARE_EVENTS { Break(()) } else { Continue(()) }
            };
            let found = if sees_all {
                job.model.explore(&run.program, &options, visit)
            } else {
                job.model.explore_notable(&run.program, &options, visit)
            };
            if self.must_see_all != sees_all && self.cases.is_empty() {
                continue;
            }
            let bound =
                |gap: &Gap| if let Gap::Bound { bound, .. } = *gap { Some(bound) } else { None };
            let is_in_vain =
                found.iter().any(|gap| matches!(gap, Gap::Timeout | Gap::TooLarge { .. }));
            let next = found.iter().filter_map(bound).min().filter(|&reached| reached < most);
            // The loops that led here say more than the limit that ended the last try.
            if spent > SPARE_EVENTS || is_spare && is_in_vain {
                break;
            }
            gaps = found;
            match next {
                Some(reached) if self.cases.is_empty() && !is_in_vain => {
                    options.unroll = reached.saturating_mul(2).min(most)
                }
                _ => break,
            }
        }
        self.doubts.extend(gaps.iter().map(|gap| run.doubt(gap)));
        if self.executions == before && self.verdict() == Verdict::Correct {
            self.doubt("the model allows no execution at all".to_owned());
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
            self.doubt(format!("the model has no flag `{RACE_FLAG}`, so races cannot be found"));
        }
        let (ending, is_racy) = (execution.ending(), execution.raises(RACE_FLAG));
        if is_watched || is_racy || matches!(ending, Ending::Failed(_) | Ending::Hangs(_)) {
            let races = is_racy.then(|| execution.edges(RACE_FLAG)).flatten().unwrap_or_default();
            let trace = &Trace::new(run, execution);
            let is_access =
                |event: usize| trace.is_access(event) && trace.events[event].thread.is_some();
            if is_racy
                && (races.is_empty() || !races.iter().all(|&(a, b)| is_access(a) && is_access(b)))
            {
                self.doubt(format!(
                    "the model's flag `{RACE_FLAG}` is not a set of pairs of accesses"
                ));
            } else {
                self.examine(index, View { run, trace }, ending, &races);
            }
        }
        self.since_broken += if self.cases.is_empty() { 0 } else { execution.events() };
        let has_enough = self.since_broken > FURTHER_EVENTS
            || self.is_hasty && self.verdict() != Verdict::Correct;
        if has_enough { Break(()) } else { Continue(()) }
    }

    fn examine(&mut self, run: usize, view: View, ending: Ending, races: &[(usize, usize)]) {
        if let Some(doubt) = view.trespass() {
            self.doubts.insert(doubt);
            return;
        }
        self.doubts.extend(view.undefined());
        self.must_see_all = self.must_see_all || view.may_read_unwritten();
        let events = &view.trace.events;
        let is_passed_on = |&read: &usize| {
            let source = events[read].source.and_then(|source| events[source].thread);
            source.is_some()
                && source != events[read].thread
                && view.step(read).strength().is_none()
        };
        let passed_on = (0..events.len()).filter(is_passed_on).count();
        let rank =
            [usize::from(ending == Ending::Unfinished), events.len(), passed_on, races.len()];
        let mut found = unordered(view, races);
        found.extend(self.bad_ending(view, ending, races));
        for (violation, places, subject) in found {
            let of_its_kind = self.cases.keys().filter(|(known, _)| *known == violation).count();
            let key = (violation, places);
            let is_wanted = self
                .cases
                .get(&key)
                .map_or(of_its_kind < FINDINGS_OF_A_KIND, |known| rank < known.rank);
            if is_wanted && self.is_real(view, &subject) {
                self.cases.insert(key, Case { rank, run, trace: view.trace.clone(), subject });
            }
        }
    }

    fn bad_ending(
        &mut self,
        view: View,
        ending: Ending,
        races: &[(usize, usize)],
    ) -> Option<Found> {
        let events = &view.trace.events;
        match ending {
            Ending::Failed(site) => match view.run.step(site) {
                Step::Stop(Stop::Assertion | Stop::Trap) => {
                    let is_its_read = |&(_, read): &(usize, usize)| {
                        events[read].kind == Kind::Read && events[read].thread == Some(site.thread)
                    };
                    let race = races.iter().copied().find(is_its_read).or(races.first().copied());
                    Some((
                        Violation::FailedAssertion,
                        vec![view.run.place(site)],
                        Subject::Failure(site, race),
                    ))
                }
                Step::Stop(Stop::Skipped) => {
                    Some((Violation::NeverAcquires, Vec::new(), Subject::Failure(site, None)))
                }
                step => {
                    self.doubts.insert(Doubt {
                        place: Some(view.run.place(site)),
                        reason: step.obstacle(),
                    });
                    None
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
                let violation = match &view.run.build.job.target {
                    Target::Lock(lock)
                        if sites.iter().any(|site| entries(site) < lock.rounds as usize) =>
                    {
                        Violation::NeverAcquires
                    }
                    _ => Violation::Hang,
                };
                Some((violation, Vec::new(), Subject::Waiting(sites)))
            }
            Ending::Finished | Ending::Unfinished => None,
        }
    }

    /// Whether the real code does what its approximation did. If that is unknown, it is a doubt.
    fn is_real(&mut self, view: View, subject: &Subject) -> bool {
        let (run, mut unknown) = (view.run, None);
        for thread in 0..run.code.len() {
            let (goal, site) = match subject {
                Subject::Failure(site, _) if site.thread == thread => {
                    (Goal::Stop(site.index), None)
                }
                Subject::Waiting(sites) => match sites.iter().find(|site| site.thread == thread) {
                    Some(&site) if matches!(run.step(site), Step::Do(Op::Jump(_))) => {
                        (Goal::Spin(site.index), Some(site))
                    }
                    Some(_) => (Goal::Anything, None),
                    None => (Goal::Finish, None),
                },
                _ => (Goal::Anything, None),
            };
            match self.replays.of(view, thread, goal) {
                Replay::Real => {}
                Replay::Leaves => {
                    self.delays.extend(site.map(|site| run.place(site)));
                    return false;
                }
                Replay::Unknown(source) => {
                    let vague = &run.code[thread].vague;
                    unknown = unknown
                        .or(source.and_then(|source| vague.get(&source)).or(vague.values().next()));
                }
            }
        }
        let Some(vague) = unknown else { return true };
        let place = Some(run.build.origins[vague.origin].place.clone());
        self.doubts.insert(Doubt { place, reason: vague.reason.clone() });
        false
    }
}

/// A violation, the places that tell it from others of its kind, and what it is about.
type Found = (Violation, Vec<Place>, Subject);

/// The races, and what they mean for a lock's critical sections.
fn unordered(view: View, races: &[(usize, usize)]) -> Vec<Found> {
    let race = |(a, b): (usize, usize)| {
        let places =
            || [a, b].into_iter().map(|event| view.place(event).clone()).sorted().collect();
        match view.run.build.job.target {
            Target::Kernel(_) => (Violation::DataRace, places(), Subject::Pair(a, b)),
            Target::Lock(_) if view.is_data(a) => {
                (Violation::ProtectedRace, Vec::new(), Subject::Pair(a, b))
            }
            Target::Lock(_) => (Violation::LockRace, Vec::new(), Subject::Pair(a, b)),
        }
    };
    let is_let_race = |event: usize| {
        let is_plain_load =
            view.trace.events[event].kind == Kind::Read && view.step(event).strength().is_none();
        view.run.build.lets_loads_race && is_plain_load && !view.is_data(event)
    };
    let races = races.iter().filter(|&&(a, b)| !is_let_race(a) && !is_let_race(b)).collect_vec();
    let named = if races.is_empty() { Vec::new() } else { sections::violations(view) };
    let named =
        named.into_iter().map(|(violation, a, b)| (violation, Vec::new(), Subject::Pair(a, b)));
    races.into_iter().map(|&(a, b)| (a.min(b), a.max(b))).unique().map(race).chain(named).collect()
}
