//! `only` and `boundary`, with judges whose answers are known.

use warplab_gen::{Error, Generated, Judge};
use warplab_litmus::Test;

use crate::{sorted, spec};

fn judged(table: &str, judge: &Judge) -> Vec<Generated> {
    spec(table).tests(Some(judge)).unwrap().collect::<Result<_, _>>().unwrap()
}

fn names(generated: &[Generated]) -> Vec<&str> {
    generated.iter().map(|generated| generated.test.name.as_str()).collect()
}

/// The mutants of a table's first test, under a model that forbids just that test.
fn mutants(table: &str) -> Vec<String> {
    let parent = crate::names(table).remove(0);
    let judge = |test: &Test| Ok(test.name != parent);
    let generated = judged(&format!("{table}; boundary = true"), &judge);
    assert_eq!(generated[0].mutants, names(&generated[1..]));
    assert!(generated[1..].iter().all(|mutant| mutant.parent.as_ref() == Some(&parent)));
    sorted(generated[0].mutants.iter().map(|name| name.replace("+inter-cta", "")).collect())
}

#[test]
fn each_fence_dependency_scope_and_ordering_is_weakened_by_one_step() {
    let cases: [(&str, &[&str]); 8] = [
        (
            "cycle = 'Membar.sysdWW Rfe DpAddrdR Fre'",
            &["MP+membar.gl+addr", "MP+membar.sys+po", "MP+po+addr"],
        ),
        (
            "cycle = 'Fence.sc.gpudWW Rfe PodRR Fre'",
            &["MP", "MP+fence.acq_rel.gpu+po", "MP+fence.sc.cta+po"],
        ),
        (
            "cycle = 'Fence.acq_rel.gpudWW Rfe PodRR Fre'; scopes = 'intra-cluster'",
            &["MP+fence.acq_rel.cluster+po+intra-cluster", "MP+intra-cluster"],
        ),
        (
            "cycle = 'PodWW Rel.sys Rfe Rlx.cta PodRR Fre'",
            &["MP+po-rel.gpu+rlx.cta-po", "MP+po-rel.sys+weak-po", "MP+po-rlx.sys+rlx.cta-po"],
        ),
        (
            "cycle = 'PodWW Rfe RmwAcqRel Rfe PodRR Fre'",
            &[
                "ISA2+po+atom.exch.acq.gpu+po",
                "ISA2+po+atom.exch.acq_rel.cta+po",
                "ISA2+po+atom.exch.rel.gpu+po",
            ],
        ),
        // Weakening either thread gives the same test.
        ("cycle = 'Membar.ctadWR Fre Membar.ctadWR Fre'", &["SB+membar.cta+po"]),
        ("cycle = 'Vol Rfe PosRR Fre'", &["coRR+weak+pos"]),
        ("cycle = 'Membar.ctasWW Coi'", &["coWW"]),
    ];
    for (table, expected) in cases {
        assert_eq!(mutants(table), expected);
    }
}

#[test]
fn a_mutant_keeps_its_placement_when_its_threads_are_renumbered() {
    let table = "cycle = 'Membar.ctadWR Fr-w-sl2l2 Membar.ctadWR Fr-c-gl2l2 PodWR Fre'";
    assert_eq!(crate::names(table), ["3.SB+membar.cta+membar.cta+po+cta01+shared.y"]);
    let expected = ["3.SB+membar.cta+po+po+cta01+shared.y", "3.SB+membar.cta+po+po+cta02+shared.x"];
    assert_eq!(mutants(table), expected);
}

/// Allows a test unless every thread has a fence of the whole GPU or more.
fn needs_wide_fences(test: &Test) -> Result<bool, String> {
    let is_wide = |text: String| text == "membar.gl" || text == "membar.sys";
    let is_fenced =
        |thread: &warplab_litmus::Thread| thread.instructions().any(|i| is_wide(i.to_string()));
    Ok(!test.threads.iter().all(is_fenced))
}

const FENCED_SB: &str = "edges = 'Fre,PodWR,Membar.*dWR'; size = 4";

#[test]
fn only_splits_the_tests_and_boundary_keeps_the_weakest_forbidden_one() {
    let keep = |option: &str| judged(&format!("{FENCED_SB}; {option}"), &needs_wide_fences);
    assert_eq!((keep("only = 'allowed'").len(), keep("only = 'forbidden'").len()), (7, 3));
    let expected = [
        "SB+membar.gls+inter-cta",
        "SB+membar.cta+membar.gl+inter-cta",
        "SB+membar.gl+po+inter-cta",
    ];
    assert_eq!(names(&keep("boundary = true")), expected);
}

#[test]
fn a_mutant_of_two_tests_is_emitted_once_and_listed_by_both() {
    let table = "cross = 'Membar.ctadWW,Fence.acq_rel.ctadWW Rfe PodRR Fre'; boundary = true";
    let generated = judged(table, &|test| Ok(test.name == "MP+inter-cta"));
    let mutants: Vec<usize> = generated.iter().map(|generated| generated.mutants.len()).collect();
    assert_eq!(mutants, [1, 0, 1]);
}

#[test]
fn a_test_with_nothing_to_weaken_is_not_on_the_boundary() {
    assert_eq!(judged("cycle = 'PosWW Coi'; boundary = true", &|_| Ok(false)), []);
}

#[test]
fn an_undecided_test_is_reported_and_the_rest_go_on() {
    let judge = |test: &Test| match test.name.as_str() {
        "SB+inter-cta" => Err("out of time".to_owned()),
        _ => Ok(false),
    };
    let results = spec(&format!("{FENCED_SB}; only = 'forbidden'")).tests(Some(&judge)).unwrap();
    let (kept, failed): (Vec<_>, Vec<_>) = results.partition(Result::is_ok);
    let undecided = Error::Undecided { test: "SB+inter-cta".into(), cause: "out of time".into() };
    assert_eq!((kept.len(), failed), (9, vec![Err(undecided)]));
}
