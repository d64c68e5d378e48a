//! What every generated test must mean.

use std::collections::HashSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use warplab_gen::Spec;
use warplab_litmus::Test;
use warplab_models::Model;
use warplab_ptx::{Instruction, Name, Op, Source};

use crate::executions::{
    Event, Execution, events, is_reachable_under_sc, witnesses_without_axioms,
};
use crate::{BROAD, code, only_test, reaches, tests, try_generate};

/// Whether the code between two accesses is what a program-order edge says.
fn has_link(test: &Test, link: &str, from: Event, to: Event) -> bool {
    let steps = &test.threads[from.thread].code[from.step..=to.step];
    let steps: Vec<&Instruction> = steps.iter().filter_map(|step| step.instruction()).collect();
    let [first, between @ .., last] = &steps[..] else { return false };
    let mut tainted: HashSet<&Name> = first.op.destination().into_iter().collect();
    let mut found = Vec::new();
    for code in between {
        let is_tainted = code.names_read().any(|name| tainted.contains(name));
        match &code.op {
            Op::Fence(fence) => found.push(fence.to_string()),
            Op::Branch { .. } if is_tainted => found.push("dpctrl".to_owned()),
            op => tainted.extend(op.destination().filter(|_| is_tainted)),
        }
    }
    if tainted.contains(&last.op.access().unwrap().address.base) {
        found.push("dpaddr".to_owned());
    }
    if last.op.operands().filter_map(|operand| operand.name()).any(|name| tainted.contains(name)) {
        found.push("dpdata".to_owned());
    }
    found.join(" ") == link.to_lowercase().trim_start_matches("po")
}

/// Whether an execution has the cycle of the test's comment. Edge `i` leaves event `i`.
fn holds_cycle(test: &Test, execution: &Execution) -> bool {
    const EDGES: [&str; 8] = ["Rf", "Fr", "Co", "Po", "Membar", "Fence", "Dp", "Rmw"];
    let words = test.comments[0].split(' ');
    let edges: Vec<&str> = words.filter(|word| EDGES.iter().any(|e| word.starts_with(e))).collect();
    let events = events(test);
    assert_eq!(edges.len(), events.len());
    let Execution { source, rank } = execution;
    edges.iter().enumerate().all(|(a, &edge)| {
        let b = (a + 1) % events.len();
        let (from, to) = (events[a], events[b]);
        let (same_thread, same_location) = (from.thread == to.thread, from.location == to.location);
        let communicates = same_location && same_thread == edge.ends_with('i');
        match &edge[..2] {
            "Rf" => communicates && source[b] == Some(a),
            "Co" => communicates && from.is_write && rank[a] < rank[b],
            "Fr" => communicates && !from.is_write && source[a].map_or(0, |w| rank[w]) < rank[b],
            "Rm" => same_thread && from.step == to.step,
            _ => {
                let head = edge.trim_end_matches(['R', 'W']);
                let letters = [from, to].map(|event| if event.is_write { "W" } else { "R" });
                letters.concat().ends_with(&edge[head.len()..])
                    && (same_thread && a < b)
                    && same_location == head.ends_with('s')
                    && has_link(test, &head[..head.len() - 1], from, to)
            }
        }
    })
}

fn check(test: &Test) {
    assert_eq!(&Test::parse(&Source::new("generated", test.to_string())).unwrap(), test);
    assert!(!is_reachable_under_sc(test), "sequential consistency allows\n{test}");
    let witnesses = witnesses_without_axioms(test);
    assert!(!witnesses.is_empty(), "nothing reaches\n{test}");
    assert!(witnesses.iter().all(|w| holds_cycle(test, w)), "reached without the cycle:\n{test}");
}

#[test]
fn every_test_parses_back_is_not_sc_and_is_reached_only_by_its_cycle() {
    for table in BROAD {
        let tests = tests(table);
        assert!(tests.len() > 60, "{table}");
        tests.iter().for_each(check);
    }
}

#[test]
fn the_model_checker_forbids_every_test_under_sc_and_reaches_it_without_axioms() {
    let (sc, unconstrained) = (Model::load("sc", None).unwrap(), Model::unconstrained());
    for test in BROAD.into_iter().flat_map(tests) {
        assert!(!reaches(&sc, &test) && reaches(&unconstrained, &test), "{test}");
    }
}

#[test]
fn the_oracles_notice_a_condition_that_misses_the_cycle() {
    let text = only_test("PodWW Rfe PodRR Fre").to_string().replace("1:r0=1", "1:r0=0");
    let test = Test::parse(&Source::new("changed", text)).unwrap();
    assert!(is_reachable_under_sc(&test));
    let witnesses = witnesses_without_axioms(&test);
    assert!(!witnesses.is_empty() && !witnesses.iter().any(|w| holds_cycle(&test, w)));
}

/// A ring of accesses, each a direction and a choice of the edge that leaves it.
fn random_cycle() -> impl Strategy<Value = Vec<String>> {
    let accesses = prop::collection::vec((prop::sample::select(&["R", "W"][..]), 0..10usize), 3..9);
    accesses.prop_map(|accesses| {
        let edge = |(index, &(from, choice)): (usize, &(&str, usize))| {
            let to = accesses[(index + 1) % accesses.len()].0;
            let communication = match (from, to) {
                ("W", "R") => "Rf",
                ("R", "W") => "Fr",
                ("W", "W") => "Co",
                _ => "",
            };
            match (choice, from, to) {
                (0..=3, ..) if !communication.is_empty() => format!("{communication}e"),
                (4, ..) if !communication.is_empty() => format!("{communication}i"),
                (5, "R", "W") => "Rmw.add".to_owned(),
                (6, "R", _) => format!("DpCtrld{to}"),
                (7, ..) => format!("Pos{from}{to}"),
                (8, ..) => format!("Fence.sc.ctad{from}{to}"),
                _ => format!("Pod{from}{to}"),
            }
        };
        accesses.iter().enumerate().map(edge).collect()
    })
}

fn cycle_test(edges: &[String]) -> Option<Test> {
    let spec = Spec { cycle: Some(edges.join(" ")), ..Spec::default() };
    Some(try_generate(&spec).ok()?.remove(0).test)
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1), cases: 400, max_global_rejects: 4000, ..ProptestConfig::default()
    })]

    #[test]
    fn a_random_cycle_is_sound_and_the_same_from_any_start(mut edges in random_cycle(), turn in 1..3usize) {
        let test = cycle_test(&edges);
        edges.rotate_left(turn);
        prop_assert_eq!(&cycle_test(&edges), &test);
        prop_assume!(test.is_some());
        let test = test.unwrap();
        check(&test);
        prop_assert_eq!(cycle_test(&test.comments), Some(test));
    }
}

#[test]
fn dependencies_hang_on_a_bit_that_ptxas_cannot_know() {
    let test = only_test("PodWW Rfe DpAddrdR DpCtrldR DpDatadW Coe");
    let expected = [
        "ld.cg.s32 r0,[r1]",
        "and.b32 r4,r0,0x80000000",
        "cvt.u64.u32 r5,r4",
        "add.u64 r6,r3,r5",
        "ld.cg.s32 r2,[r6]",
        "setp.lt.s32 p7,r2,0",
        "@p7 bra END1",
        "ld.cg.s32 r8,[r9]",
        "and.b32 r10,r8,0x80000000",
        "add.s32 r11,r10,1",
        "st.cg.s32 [r12],r11",
        "END1:",
    ];
    assert_eq!(code(&test, 1), expected);
}

#[test]
fn an_atom_takes_acquire_from_its_read_and_release_from_its_write() {
    for (rmw, expected) in [
        ("Rmw", "atom.exch.b32 r0,[r1],2"),
        ("Amo.Cas", "atom.cas.b32 r0,[r1],1,2"),
        ("Rmw.addAcq.ctaP", "atom.acquire.cta.add.s32 r0,[r1],1"),
        ("Rmw.add Rel.sys", "atom.release.sys.add.s32 r0,[r1],1"),
        ("Rmw.casAcqRel", "atom.acq_rel.gpu.cas.b32 r0,[r1],1,2"),
    ] {
        assert_eq!(code(&only_test(&format!("PodWW Rfe {rmw} Rfe PodRR Fre")), 1), [expected]);
    }
}
