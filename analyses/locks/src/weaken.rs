//! The orderings and scopes that correct code could do without.

use serde::Serialize;
use warplab_ptx::{Ordering, Scope};

use crate::lower::Strength;
use crate::tuning::{Change, Class, Group, Tuning, ordering};
use crate::{Build, Place, Report};

/// One change to the instructions of one line, and what the model says of the result.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Weakening {
    pub place: Place,
    pub change: String,
    #[serde(skip)]
    pub report: Report,
}

/// Each weaker strength, from the weakest in each direction.
fn weaker(group: &Group) -> Vec<Vec<Strength>> {
    let Some((old, scope)) = group.strength else { return Vec::new() };
    let with = |ordering: Ordering| Some((ordering, scope));
    let orderings = match (group.class, old) {
        (Class::Fence, Ordering::Sc) => vec![vec![None, with(Ordering::AcqRel)]],
        (Class::Fence, _) => vec![vec![None]],
        (_, Ordering::AcqRel) => {
            vec![vec![with(ordering(true, false))], vec![with(ordering(false, true))]]
        }
        (_, Ordering::Acquire | Ordering::Release) => vec![vec![with(Ordering::Relaxed)]],
        _ => Vec::new(),
    };
    let narrower = [Scope::Cta, Scope::Gpu].into_iter().filter(|&narrower| narrower < scope);
    orderings.into_iter().chain([narrower.map(|scope| Some((old, scope))).collect()]).collect()
}

fn describe(group: &Group, new: Strength) -> String {
    let noun = group.class.noun();
    match (group.strength, new) {
        (Some((old, _)), Some((new, _))) if old != new => format!("make the {old} {noun} {new}"),
        (Some((_, old)), Some((_, new))) => format!("narrow the {noun} from .{old} to .{new}"),
        _ => format!("remove the {noun}"),
    }
}

impl Build<'_> {
    /// Tries each weakening on its own, hangs included. One that is implied by a greater one that
    /// leaves the code correct is not tried.
    pub fn weakenings(&self) -> Vec<Weakening> {
        // An early load would make every weakening look broken.
        let job = self.glance(self.deadline()).early_loads.then(|| self.job.unoptimised());
        let as_written = job.as_ref().and_then(|job| job.build_text(&self.text).ok());
        let tried = as_written.as_ref().unwrap_or(self).tuned_weakenings();
        tried.into_iter().map(|(weakening, _)| weakening).collect()
    }

    pub(crate) fn tuned_weakenings(&self) -> Vec<(Weakening, Tuning)> {
        let (deadline, mut tried) = (self.deadline(), Vec::new());
        for group in self.groups() {
            // `volatile` has no scope to narrow.
            let is_volatile =
                group.origins.iter().all(|&origin| self.origins[origin].has("volatile"));
            'group: for direction in weaker(&group).into_iter().filter(|_| !is_volatile) {
                for strength in direction {
                    let tuning = group.tuning(Change::Set(strength));
                    let report = self.judge(&tuning, deadline, true);
                    let is_correct = report.verdict == crate::Verdict::Correct;
                    tried.push((
                        Weakening {
                            place: group.place.clone(),
                            change: describe(&group, strength),
                            report,
                        },
                        tuning,
                    ));
                    match (is_correct, strength) {
                        (true, None) => break 'group,
                        (true, Some(_)) => break,
                        (false, _) => {}
                    }
                }
            }
        }
        tried
    }
}

#[cfg(test)]
mod tests {
    use std::ops::ControlFlow::Continue;
    use std::path::Path;

    use itertools::Itertools;
    use warplab_litmus::Test;
    use warplab_models::program::{Op, Operand};
    use warplab_models::{Ending, Model, naive};
    use warplab_ptx::Source;

    use crate::judge::RACE_FLAG;
    use crate::run::Run;
    use crate::tuning::Tuning;
    use crate::{Build, Extent, Job, Launch, Lock, Target, Verdict, Violation};

    /// Whether the enumerator finds a race or a failure, with loops going round again `rounds` times.
    fn is_unsafe(build: &Build, tuning: &Tuning, rounds: u32) -> bool {
        let (mut is_unsafe, mut finishes) = (false, false);
        for scenario in &build.scenarios {
            let mut run = Run::new(build, scenario, tuning, false);
            // A race does not depend on the data's value, and the enumerator would guess dozens.
            for code in run.program.threads.iter_mut().flat_map(|thread| &mut thread.code) {
                if let Op::Store { access, value } = &mut code.op
                    && build.data.map(Operand::Constant) == Some(access.base)
                {
                    *value = Operand::Constant(1);
                }
            }
            naive::explore(&build.job.model, &run.program, rounds, |execution| {
                let ending = execution.ending();
                is_unsafe |= execution.raises(RACE_FLAG) || matches!(ending, Ending::Failed(_));
                finishes |= ending == Ending::Finished;
                Continue(())
            });
        }
        assert!(finishes);
        is_unsafe
    }

    /// A broken variant's tests, as they are written out, must reach their conditions under the
    /// enumerator. A correct one emits no test, so the enumerator gets its whole program.
    fn confirm(example: &str, target: Target, rounds: Option<u32>, expected: [usize; 2]) {
        let path = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join(format!("../../examples/{example}_mended.cu"));
        let job = Job::read(&path, target, Model::load("ptx-7.5", None).unwrap()).unwrap();
        let (build, mut counts) = (job.build().unwrap(), [0; 2]);
        assert_eq!(build.check().verdict, Verdict::Correct);
        for (weakening, tuning) in build.tuned_weakenings() {
            let (report, name) =
                (&weakening.report, format!("{}: {}", weakening.place, weakening.change));
            counts[usize::from(report.verdict == Verdict::Correct)] += 1;
            assert!(
                report.verdict == Verdict::Broken
                    || report.verdict == Verdict::Correct
                        && !rounds.is_some_and(|rounds| is_unsafe(&build, &tuning, rounds)),
                "{name}"
            );

            for finding in report.findings.iter().unique_by(|finding| finding.litmus.hash()) {
                let test = Test::parse(&Source::new(&name, finding.litmus.to_string())).unwrap();
                let outcomes = naive::outcomes_towards_condition(&job.model, &test, 0).unwrap();
                let needs_no_race =
                    matches!(finding.violation, Violation::NeverAcquires | Violation::Hang);
                assert!(outcomes.positive > 0, "{name}\n{test}");
                assert!(needs_no_race || outcomes.flags == [RACE_FLAG], "{name}\n{test}");
            }
        }
        assert_eq!(counts, expected, "broken and correct weakenings of {example}");
    }

    /// The enumerator needs minutes for the whole program of a large lock.
    fn confirm_lock(name: &str, is_large: bool, expected: [usize; 2]) {
        let rounds = (!is_large || std::env::var_os("PROPTEST_CASES").is_some()).then_some(0);
        confirm(&format!("locks/{name}"), Target::Lock(Lock::default()), rounds, expected);
    }

    #[test]
    fn the_enumerator_confirms_each_weakening_of_each_spinlock() {
        confirm_lock("cas", false, [6, 2]);
        confirm_lock("he_yu_spin", true, [6, 2]);
        confirm_lock("he_yu_counter", false, [6, 2]);
        confirm_lock("ttas", false, [5, 0]);
        confirm_lock("ticket", false, [5, 0]);
    }

    #[test]
    fn the_enumerator_confirms_each_weakening_of_the_queue_lock() {
        confirm_lock("mcs", true, [13, 2]);
    }

    #[test]
    fn the_enumerator_confirms_each_weakening_of_the_reader_writer_lock() {
        confirm_lock("reader_writer", true, [12, 4]);
    }

    #[test]
    fn the_enumerator_confirms_each_weakening_of_each_kernel() {
        for (name, rounds, expected) in [("grid_barrier", 0, [5, 2]), ("last_block", 1, [5, 2])] {
            let launch = Launch::new(Extent::line(2), Extent::line(2));
            confirm(&format!("kernels/{name}"), Target::Kernel(launch), Some(rounds), expected);
        }
    }
}
