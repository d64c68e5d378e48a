//! The simulator against the memory models, and its traps.

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rayon::prelude::*;
use warplab_litmus::{StateLayout, Test};
use warplab_models::{Model, Options};

use super::{Fault, Kernels, Machine, Simulator, Trap};
use crate::Random;
use crate::testing::{generate, setting, simulate, written};

fn weak(test: &Test, fault: Option<Fault>, runs: u64) -> u64 {
    let sample = simulate(&mut Simulator::new(90, fault), test, &setting(""), runs);
    assert_eq!(sample.error, None);
    sample.weak
}

/// Every state seen must be one that each model allows. Gives how many tests showed a state that
/// `sc` forbids, so that a simulator without weak behaviour cannot pass.
fn hold_to(models: &[&str], tests: &[Test], runs: u64) -> usize {
    let load = |name: &&str| Model::load(name, None).unwrap();
    let (models, sc): (Vec<Model>, Model) = (models.iter().map(load).collect(), load(&"sc"));
    let is_weak = |test: &&Test| {
        let sample =
            simulate(&mut Simulator::new(90, None), test, &setting("memory_stress=off"), runs);
        assert_eq!((&sample.error, sample.runs), (&None, runs), "{test}");
        let forbidden = |model: &Model| {
            let outcomes = model.outcomes(test, &Options::default()).unwrap();
            let state = sample.states.keys().find(|state| outcomes.allows(state) != Some(true));
            state.map(|state| StateLayout::shown(test).format(state))
        };
        models
            .iter()
            .for_each(|model| assert_eq!(forbidden(model), None, "{}\n{test}", model.name()));
        forbidden(&sc).is_some()
    };
    tests.par_iter().filter(is_weak).count()
}

fn some(tests: Vec<Test>, count: usize) -> Vec<Test> {
    tests.sample(&mut Random::seed_from_u64(1), count * scale()).cloned().collect()
}

/// `WARPLAB_TEST_SCALE=50` makes a long soak of these tests.
fn scale() -> usize {
    std::env::var("WARPLAB_TEST_SCALE").map_or(1, |scale| scale.parse().unwrap())
}

#[test]
fn all_six_two_thread_families_are_weak_in_every_placement() {
    let tests = generate(&[
        r#"edges = "Rfe Fre Coe Pod**"; size = 4; scopes = "all, intra-cluster"; memory = "all""#,
    ]);
    assert!(tests.len() >= 6 * 4);
    tests.par_iter().for_each(|test| assert!(weak(test, None, 2000) > 0, "{}", test.name));
}

#[test]
fn fences_act_by_scope() {
    for test in generate(&[
        r#"edges = "Rfe Fre Coe Membar.ctad**"; size = 4; scopes = "all"; accesses = "Rlx""#,
    ]) {
        assert_eq!(weak(&test, None, 4000) > 0, test.name.ends_with("inter-cta"), "{}", test.name);
    }
}

#[test]
fn cg_tests_keep_to_both_models() {
    let tests = generate(&[
        r#"edges = "Rf* Fr* Co* Po*** Membar.{cta,gl}d** Dp*d*"; size = 5; threads = 2; scopes = "all, intra-warp"; memory = "all""#,
        r#"edges = "Rfe Fre Coe Pod** Membar.{cta,gl}d** DpAddrd*"; size = 6; min-threads = 3; scopes = "all""#,
    ]);
    assert!(hold_to(&["ptx-7.5", "scoped-rmo"], &some(tests, 200), 1000) > 40);
}

/// Any mixture of orderings, scopes and atomics, with every register and location observed.
fn random_test(random: &mut Random) -> Test {
    let mut pick = |words: &[&'static str]| *words.choose(random).unwrap();
    let tree = pick(&[
        "(kernel (cta (warp P0) (warp P1)) (cta (warp P2)))",
        "(kernel (cta (warp P0)) (cta (warp P1)) (cta (warp P2)))",
        "(kernel (cluster (cta (warp P0)) (cta (warp P1))) (cluster (cta (warp P2))))",
        "(cta (warp P0) (warp P1) (warp P2))",
    ]);
    let mut thread = |thread: usize| {
        let mut code = Vec::new();
        for index in 0..3 {
            let (scope, at) = (pick(&["cta", "cta", "cluster", "gpu"]), pick(&["x", "y"]));
            let value = thread * 3 + index + 1;
            let form = pick(&[
                "ld.weak.s32 R,[A]",
                "ld.relaxed.S.s32 R,[A]",
                "ld.acquire.S.s32 R,[A]",
                "st.weak.s32 [A],V",
                "st.relaxed.S.s32 [A],V",
                "st.release.S.s32 [A],V",
                "atom.relaxed.S.exch.b32 R,[A],V",
                "atom.acq_rel.S.exch.b32 R,[A],V",
            ]);
            let fence = pick(&["", "", "; fence.sc.S", "; fence.acq_rel.S"]);
            let form = format!("{form}{}", if index < 2 { fence } else { "" });
            code.push(
                form.replace('S', scope)
                    .replace('A', at)
                    .replace('R', &format!("r{index}"))
                    .replace('V', &value.to_string()),
            );
        }
        code.join("; ")
    };
    let threads =
        [thread(0), thread(1), "st.relaxed.gpu.s32 [x],7; st.relaxed.gpu.s32 [y],8".to_owned()];
    let threads = if random.random() {
        threads
    } else {
        [threads[2].clone(), threads[0].clone(), threads[1].clone()]
    };
    let shown: String = (0..9).map(|n| format!("{}:r{}; ", n / 3, n % 3)).collect();
    written(
        &threads.each_ref().map(String::as_str),
        &format!("{tree}\nx: global, y: global\nlocations [{shown}y;]\nexists (x=0)"),
    )
}

#[test]
fn scoped_tests_keep_to_the_ptx_model() {
    let generated = generate(&[
        r#"edges = "Rfe Fre Coe Pod** Pos**"; size = 4; accesses = "Weak {Rlx,Acq,Rel}.{cta,gpu}"; scopes = "all""#,
        r#"edges = "Rfe Fre Coe Fence.*.{cta,gpu}d**"; size = 6; threads = 3; accesses = "Rlx"; scopes = "all""#,
    ]);
    let mut random = Random::seed_from_u64(2);
    let mut tests = some(generated, 120);
    tests.extend((0..80 * scale()).map(|_| random_test(&mut random)));
    assert!(hold_to(&["ptx-7.5"], &tests, 1000) > 40);
}

#[test]
fn each_fault_shows_what_it_should_and_no_more() {
    let tests = generate(&[
        r#"cycle = "Fence.sc.gpudWR Fre Fence.sc.gpudWR Fre"; accesses = "Rlx""#,
        r#"cycle = "Rfe PosRR Fre"; accesses = "Rlx""#,
    ]);
    let seen = |fault| tests.iter().map(|test| weak(test, fault, 2000) > 0).collect::<Vec<bool>>();
    assert_eq!(seen(None), [false, false]);
    assert_eq!(seen(Some(Fault::Fence)), [true, false]);
    assert_eq!(seen(Some(Fault::ReadRead)), [false, true]);
}

fn trap(body: &str) -> Trap {
    let ptx = format!(
        ".entry k(.param .u64 out) {{ .reg .b64 a; .reg .b32 t; .reg .pred p; .shared .align 4 .b8 tile[8];
         ld.param.u64 a,[out]; mov.u32 t,%tid.x; setp.lt.u32 p,t,32; {body} }}"
    );
    let mut machine = Machine { most_turns: 10_000, ..Machine::new(None, 0) };
    let out = machine.memory.allocate(64 * 4 - 1);
    machine.launch(&mut Kernels::parse(&ptx).unwrap(), "k", [2, 64], &[out]).unwrap_err()
}

#[test]
fn a_kernel_that_misbehaves_is_trapped() {
    let bad = |body: &str| match trap(body) {
        Trap::BadAddress { thread, cause, .. } => (thread % 32, cause),
        other => panic!("{other}"),
    };
    assert_eq!(bad("mad.wide.u32 a,t,4,a; st.global.u32 [a],1;"), (31, "is out of bounds"));
    assert_eq!(bad("ld.shared.u32 t,[tile+8];"), (0, "is out of bounds"));
    assert_eq!(bad("st.u32 [a+2],1;"), (0, "is misaligned"));
    assert_eq!(
        bad("mov.u64 a,tile; cvta.shared.u64 a,a; st.global.u32 [a],1;"),
        (0, "is in another state space")
    );
    assert!(matches!(
        trap("@p bar.sync 0; @!p bar.sync 1;"),
        Trap::BarrierHang { barriers: [0, 1], .. }
    ));
    assert_eq!(trap("again: @p bra again; bar.sync 0;"), Trap::Endless(10_000));
}
