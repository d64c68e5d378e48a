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
        self.tuned_weakenings().into_iter().map(|(weakening, _)| weakening).collect()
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
