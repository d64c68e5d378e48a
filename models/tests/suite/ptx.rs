//! Verdicts that follow from the text of the PTX manual and of the papers.

use warplab_litmus::Test;
use warplab_models::{Explanation, Gap, Goal, Model, Options, Outcomes};

use crate::common::{litmus, parse};

fn outcomes(model: &str, test: &Test) -> Outcomes {
    let options = Options { termination: true, ..Options::default() };
    Model::load(model, None).unwrap().outcomes(test, &options).unwrap()
}

fn allows(model: &str, initial: &str, threads: &[(usize, &str)], state: &str) -> bool {
    let found = outcomes(model, &litmus(initial, threads, &format!("exists ({state})")));
    assert_eq!(found.gaps, []);
    found.positive > 0
}

#[test]
fn message_passing_needs_a_release_and_an_acquire_that_reach_each_other() {
    for (publish, observe, cta, is_stale) in [
        ("st.release.gpu f, 1", "ld.acquire.gpu r0, f", 1, false),
        ("st.release.gpu f, 1", "ld.relaxed.gpu r0, f", 1, true),
        ("st.release.cta f, 1", "ld.acquire.gpu r0, f", 1, true),
        ("st.release.cta f, 1", "ld.acquire.gpu r0, f", 0, false),
        ("fence.sc.gpu; st.relaxed.gpu f, 1", "ld.relaxed.gpu r0, f; fence.acq_rel.gpu", 1, false),
        ("fence.sc.gpu; st.weak f, 1", "ld.weak r0, f; fence.acq_rel.gpu", 1, true),
        ("fence.acquire.gpu; st.relaxed.gpu f, 1", "ld.acquire.gpu r0, f", 1, true),
        ("st.release.gpu f, 2; st.relaxed.gpu f, 1", "atom.acquire.gpu.add r0, f, 0", 1, false),
    ] {
        let (writer, reader) =
            (format!("st.weak x, 1; {publish}"), format!("{observe}; ld.weak r1, x"));
        for model in ["ptx-6.0", "ptx-7.5"] {
            let found = allows(model, "", &[(0, &writer), (cta, &reader)], "1:r0=1 /\\ 1:r1=0");
            assert_eq!(found, is_stale, "{model}: {publish} | {observe}");
        }
    }
}

#[test]
fn a_release_is_seen_through_a_chain_of_atomics_but_not_of_stores() {
    for (middle, is_stale) in [
        ("red.relaxed.gpu.add f, 1", false),
        ("ld.relaxed.gpu r0, f; add r0, r0, 1; st.relaxed.gpu f, r0", true),
    ] {
        let threads = [
            (0, "st.weak x, 1; st.release.gpu f, 1"),
            (1, middle),
            (2, "ld.acquire.gpu r0, f; ld.weak r1, x"),
        ];
        assert_eq!(allows("ptx-7.5", "", &threads, "2:r0=2 /\\ 2:r1=0"), is_stale, "{middle}");
    }
}

#[test]
fn only_sc_fences_forbid_store_buffering() {
    for (model, fence, is_allowed) in [
        ("ptx-7.5", "fence.sc.gpu", false),
        ("ptx-7.5", "fence.acq_rel.gpu", true),
        ("ptx-7.5", "fence.sc.cta", true),
        ("scoped-rmo", "membar.gl", false),
        ("scoped-rmo", "membar.cta", true),
        ("sc", "", false),
    ] {
        let code = |a, b| format!("st.weak {a}, 1; {fence}; ld.weak r0, {b}");
        let threads = [(0, &*code("x", "y")), (1, &*code("y", "x"))];
        assert_eq!(allows(model, "", &threads, "0:r0=0 /\\ 1:r0=0"), is_allowed, "{model} {fence}");
    }
}

#[test]
fn atomics_are_atomic_only_within_their_scope() {
    for (scope, loses_one) in [("gpu", false), ("cta", true)] {
        let code = format!("red.relaxed.{scope}.add x, 1");
        assert_eq!(allows("ptx-7.5", "", &[(0, &code), (1, &code)], "x=1"), loses_one);
    }
}

#[test]
fn proxies_and_aliases_need_their_fences_in_order() {
    let names = "y @ generic aliases x; s @ surface aliases x; t @ texture aliases y;";
    for (code, is_stale) in [
        ("st.weak x, 1; ld.weak r0, y", true),
        ("st.weak x, 1; fence.proxy.alias; ld.weak r0, y", false),
        ("sust.weak s, 1; suld.weak r0, s", false),
        ("sust.weak s, 1; fence.proxy.texture; ld.weak r0, x", true),
        (
            "sust.weak s, 1; fence.proxy.surface; fence.proxy.alias; fence.proxy.texture; tld.weak r0, t",
            false,
        ),
        (
            "sust.weak s, 1; fence.proxy.alias; fence.proxy.surface; fence.proxy.texture; tld.weak r0, t",
            true,
        ),
    ] {
        assert_eq!(allows("ptx-7.5", names, &[(0, code)], "0:r0=0"), is_stale, "{code}");
        assert!(!allows("ptx-6.0", names, &[(0, code)], "0:r0=0"), "{code}");
    }
}

#[test]
fn barriers_order_their_members_or_hang() {
    for (first, second, cta, is_stale, terminates) in [
        ("sync 0", "sync 0", 0, false, true),
        ("arrive 0", "sync 0", 0, false, true),
        ("sync 0", "arrive 0", 0, true, true),
        ("sync 0", "sync 0", 1, true, true),
        ("sync 0, 1", "sync 0, 2", 0, true, true),
        ("sync 0, 0, 1", "sync 0, 0, 1", 0, true, true),
        ("sync 0, 0, 3", "sync 0, 0, 3", 0, false, false),
        ("sync 0; bar.cta.sync 1", "sync 1; bar.cta.sync 0", 0, false, false),
        ("sync 0; bar.cta.sync 0", "sync 0", 0, false, false),
    ] {
        let (writer, reader) =
            (format!("st.weak x, 1; bar.cta.{first}"), format!("bar.cta.{second}; ld.weak r0, x"));
        for model in Model::BUILT_IN {
            let found =
                outcomes(model, &litmus("", &[(0, &writer), (cta, &reader)], "exists (1:r0=0)"));
            assert_eq!(
                (found.positive > 0, found.terminates()),
                (is_stale, Some(terminates)),
                "{model}: {first} | {second}"
            );
        }
    }
}

#[test]
fn a_plain_store_can_lose_the_release_of_a_spinlock() {
    let lock = |release| format!("L:; atom.acquire.gpu.cas r0, m, 0, 1; bne r0, 0, L; {release}");
    for (release, terminates) in
        [("st.release.gpu m, 0", true), ("fence.sc.gpu; st.weak m, 0", false)]
    {
        let found =
            outcomes("ptx-7.5", &litmus("", &[(0, &lock(release)), (1, &lock(release))], ""));
        assert_eq!(
            (found.terminates(), found.is_complete()),
            (Some(terminates), terminates),
            "{release}"
        );
    }
}

#[test]
fn a_loop_with_effects_is_undecided_past_its_bound() {
    let threads = [
        (0, "L:; red.relaxed.gpu.add n, 1; ld.relaxed.gpu r0, f; beq r0, 0, L"),
        (1, "st.relaxed.gpu f, 1"),
    ];
    let (test, model) =
        (litmus("", &threads, "exists (n=5)"), Model::load("ptx-7.5", None).unwrap());
    let found = model.outcomes(&test, &Options::default()).unwrap();
    assert!(
        matches!(found.gaps[..], [Gap::Bound { jump, bound: 2 }] if jump.line == 7),
        "{found:?}"
    );
    assert_eq!(
        (found.allows(&[3]), found.allows(&[4]), found.observation()),
        (Some(true), None, None)
    );
    assert_eq!(model.reaches(&test, &Options { unroll: 4, ..Options::default() }), Ok(Some(true)));
}

#[test]
fn a_counted_loop_runs_to_its_end() {
    let code = "L:; red.relaxed.gpu.add n, 1; add r0, r0, 1; blt r0, 5, L";
    let found = outcomes("ptx-7.5", &litmus("", &[(0, code), (1, code)], "exists (n=10)"));
    assert_eq!((found.states, found.positive, found.gaps), (vec![vec![10]], 252, vec![]));
}

#[test]
fn what_has_no_meaning_is_undecided() {
    let gaps = |model: &Model, code: &str| {
        let text = format!(
            "GPU_PTX t\n0:.reg .b64 p = x, q; 0:.reg .s32 r;\nP0;\n{}\nexists (x=0)",
            code.replace(';', ";\n")
        );
        model.outcomes(&parse(&text), &Options::default()).unwrap().gaps
    };
    let model = Model::load("sc", None).unwrap();
    assert!(matches!(gaps(&model, "ld.s32 r,[p+4];")[..], [Gap::BadAddress(_)]));
    assert!(matches!(gaps(&model, "st.u64 [p],1; ld.s32 r,[p];")[..], [Gap::MixedSize(_)]));
    assert!(matches!(
        gaps(&model, "st.u64 [p],8; ld.u64 q,[p]; add.u64 p,p,q; st.u64 [p],1;")[..],
        [Gap::BadAddress(_)]
    ));
    assert_eq!(gaps(&model, "ld.u64 q,[p]; add.u64 p,p,q; st.u64 [p],8;"), []);
    assert_eq!(gaps(&Model::unconstrained(), "ld.s32 r,[p]; st.s32 [p],r;"), [Gap::ThinAir]);
}

#[test]
fn a_forbidden_outcome_gets_its_axiom_and_cycle() {
    let copy = |a, b| format!("ld.weak r0, {a}; st.weak {b}, r0");
    let add = "red.relaxed.gpu.add x, 1";
    for (threads, state, axiom, cycle) in [
        (
            ["st.weak x, 1; st.release.gpu f, 1", "ld.acquire.gpu r0, f; ld.weak r1, x"],
            "1:r0=1 /\\ 1:r1=0",
            "causality",
            "fr po rf po",
        ),
        ([&copy("x", "y"), &copy("y", "x")], "0:r0=42", "no-thin-air", "data rf data rf"),
        ([add, add], "x=1", "atomicity", "fr co"),
        (["st.weak x, 1; st.weak x, 2", ""], "x=1", "coherence", "po co"),
    ] {
        let test = litmus("", &[(0, threads[0]), (1, threads[1])], &format!("exists ({state})"));
        let explanation = Model::load("ptx-7.5", None).unwrap().explain(
            &test,
            Goal::Condition,
            &Options::default(),
        );
        let Ok(Explanation::Forbidden { axiom: named, witness }) = explanation else {
            panic!("{state}: {explanation:?}")
        };
        let names: Vec<&str> = witness.highlighted.iter().map(|edge| edge.name.as_str()).collect();
        assert_eq!((named.as_str(), names.join(" ").as_str()), (axiom, cycle), "{witness}");
    }
}
