//! The audit, under a model that lists its states.

mod common;

use common::{record, write_log};
use tempfile::TempDir;
use warplab_litmus::{Proposition, Test};
use warplab_logs::{Allowed, Audit, Detail, Explanation, Judge, Record, Results};

struct Listed(&'static [i64], Option<&'static str>);

impl Judge for Listed {
    fn name(&self) -> &str {
        "listed"
    }

    fn allowed(&self, _: &Test) -> Result<Allowed, String> {
        let states = self.0.iter().map(|&value| vec![value]).collect();
        Ok(Allowed { states, incomplete: self.1.map(str::to_owned) })
    }

    fn witness(&self, _: &Test, _: &Proposition) -> Option<String> {
        None
    }

    fn explain(&self, _: &Test, outcome: &Proposition) -> Explanation {
        Explanation { axiom: Some(format!("no {outcome}")), ..Explanation::default() }
    }
}

fn audit(judge: Listed, condition: &str, weak: u64, histogram: &[(&str, u64)]) -> Audit {
    let source = format!(
        "GPU_PTX t\n{{ 0:.reg .b64 a = x; }}\nP0 ;\nst.cg.s32 [a],1 ;\n\
         ScopeTree (device (kernel (cta (warp P0))))\nx: global\n{condition}\n"
    );
    let histogram = histogram.iter().map(|&(state, count)| (state.to_owned(), count)).collect();
    let record = Record { histogram, source: Some(source), ..record("t", "gpu", weak, 10) };
    let folder = TempDir::new().unwrap();
    let results = Results::read(&[write_log(&folder, "log", &[record])], Detail::Full).unwrap();
    results.audit(&judge).remove(0)
}

fn findings(audit: &Audit) -> Vec<String> {
    let violations = audit.violations.iter().map(|found| {
        format!("{} {:?} {}", found.outcome, found.count, found.explanation.axiom.as_ref().unwrap())
    });
    let unseen =
        audit.unseen.iter().map(|unseen| format!("unseen {} {}", unseen.outcome, unseen.is_weak));
    violations.chain(unseen).chain(audit.undecided.clone()).collect()
}

#[test]
fn every_state_is_judged_and_not_only_the_condition() {
    let audit = audit(
        Listed(&[1, 2], None),
        "exists (x=2)",
        0,
        &[("[x] = 1;", 7), ("x=-5;", 3), ("x=9;", 0)],
    );
    assert_eq!(findings(&audit), ["x=-5; Some(3) no x=-5", "unseen x=2; true"]);
}

#[test]
fn without_a_histogram_the_condition_is_judged() {
    let check =
        |allowed, condition, weak| findings(&audit(Listed(allowed, None), condition, weak, &[]));
    assert_eq!(check(&[1], "~exists (x=2)", 4), ["x=2 Some(4) no x=2"]);
    assert_eq!(check(&[1], "forall (x=1)", 4), ["not (x=1) Some(4) no not (x=1)"]);
    assert_eq!(check(&[1, 2], "exists (x=2)", 0), ["unseen x=2 true"]);
    assert_eq!(check(&[1, 2], "exists (x=2)", 4), [""; 0]);
}

#[test]
fn a_bounded_search_or_a_strange_state_is_undecided() {
    let bounded = audit(Listed(&[1], Some("a loop was cut")), "exists (x=2)", 10, &[("x=2;", 10)]);
    assert!(bounded.violations.is_empty() && bounded.weak_allowed.is_none());
    assert!(bounded.undecided.unwrap().ends_with("a loop was cut"));
    for state in ["y=1;", "x=4294967297;"] {
        let strange = audit(Listed(&[1], None), "exists (x=2)", 0, &[(state, 10)]);
        assert_eq!(findings(&strange), [format!("`{state}` is not a final state of this test")]);
    }
}
