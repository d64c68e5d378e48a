//! What the harness does, as the simulator sees it.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use warplab_litmus::{Level, Test};

use super::{Harness, tag};
use crate::sim::{Effect, Issued};
use crate::testing::{generate, setting, simulate, written};
use crate::{DeviceError, Simulator};

const ALL_OFF: &str = "memory_stress=off bank_conflicts=off randomisation=off synchronisation=off";
const TWO_CTAS: &str = "(kernel (cta (warp P0)) (cta (warp P1)))";
const ONE_CTA: &str = "(cta (warp P0) (warp P1))";

fn trace(test: &Test, changes: &str, runs: u64) -> Vec<Issued> {
    let mut simulator = Simulator::new(90, None);
    simulator.machine.trace = Some(Vec::new());
    let sample = simulate(&mut simulator, test, &setting(changes), runs);
    assert_eq!((sample.error, sample.runs), (None, runs));
    simulator.machine.trace.unwrap()
}

/// Each thread stores to `x`, so that an address names an instance, and then loads `y`.
fn probe(threads: usize, tree: &str, y: &str) -> Test {
    let code = vec!["st.s32 [x],1; ld.s32 r0,[y]"; threads];
    written(&code, &format!("{tree}\nx: global, y: {y}\nexists (0:r0=0)"))
}

/// For each instance, the first access of each of its threads.
fn instances(trace: &[Issued], threads: usize) -> Vec<Vec<Issued>> {
    let mut instances: BTreeMap<u64, Vec<Issued>> = BTreeMap::new();
    for thread in 0..threads {
        for access in trace.iter().filter(|access| access.tag == tag(thread, 0)) {
            instances.entry(access.address).or_default().push(*access);
        }
    }
    instances.into_values().collect()
}

fn histogram(test: &Test, changes: &str, runs: u64) -> (Vec<(Vec<i64>, u64)>, u64) {
    let sample = simulate(&mut Simulator::new(90, None), test, &setting(changes), runs);
    assert_eq!(sample.error, None);
    (sample.states.into_iter().collect(), sample.discarded)
}

#[test]
fn instances_are_placed_as_the_scope_tree_says() {
    let trees = generate(&[
        r#"cycle = "PodWR Fre PodWR Fre PodWR Fre"; scopes = "intra-warp+intra-cta+intra-cluster+inter-cta""#,
    ]);
    assert!(trees.len() >= 10);
    for tree in trees.iter().map(|test| &test.scopes) {
        let test = probe(3, &tree.to_string(), "global");
        let cluster = Harness::new(&test, 90).unwrap().shape.cluster_size as u32;
        for changes in
            ["", ALL_OFF, "randomisation=off lanes=3", "bank_conflicts=off lanes=5 spacing=3"]
        {
            let instances = instances(&trace(&test, changes, 150), 3);
            assert_eq!(instances.len(), 150);
            for (threads, (a, b)) in
                instances.iter().flat_map(|it| [(0, 1), (0, 2), (1, 2)].map(|pair| (it, pair)))
            {
                let (first, second) = (threads[a], threads[b]);
                let meet = match () {
                    () if first.cta / cluster != second.cta / cluster => Level::Kernel,
                    () if first.cta != second.cta => Level::Cluster,
                    () if first.thread / 32 != second.thread / 32 => Level::Cta,
                    () => Level::Warp,
                };
                assert_eq!((threads.len(), meet), (3, tree.meet(a, b)), "{tree} {changes}");
            }
        }
    }
}

#[test]
fn one_launch_runs_thousands_of_instances() {
    assert_eq!(instances(&trace(&probe(2, TWO_CTAS, "global"), "", 4000), 2).len(), 4000);
}

#[test]
fn memory_stress_hammers_the_lines_that_it_is_given() {
    let scratch = |changes: &str| -> Vec<Issued> {
        let trace = trace(&probe(2, TWO_CTAS, "global"), changes, 1000);
        trace.into_iter().filter(|access| access.address >> 32 == 3).collect()
    };
    let effects = |changes: &str| {
        let accesses = scratch(changes);
        let stores = accesses.iter().filter(|access| access.effect == Effect::Store).count();
        (stores, accesses.len() - stores)
    };
    let (stores, loads) = effects("randomisation=off");
    assert!(stores > 1000 && stores == loads);
    assert_eq!(effects("randomisation=off pattern=0"), (0, 2 * loads));
    assert_eq!(effects("randomisation=off pattern=3 stress_rounds=24"), (4 * stores, 0));
    assert_eq!(effects("stress_rounds=0 pre_stress=3"), (6000, 6000));
    assert_eq!(effects("memory_stress=off pre_stress=3"), (0, 0));
    let lines: BTreeSet<u64> =
        scratch("stress_lines=3 line_words=64").iter().map(|it| it.address / 256).collect();
    assert_eq!(lines.len(), 3);
}

#[test]
fn bank_conflicts_put_lanes_of_a_warp_on_one_bank() {
    for (step, tree, memory) in [(0, TWO_CTAS, "global"), (1, ONE_CTA, "shared")] {
        // For each warp, the most of its lanes that share a bank.
        let degrees = |changes: &str| -> BTreeSet<usize> {
            let mut banks: HashMap<(u32, u32), [usize; 32]> = HashMap::new();
            let trace = trace(&probe(2, tree, memory), changes, 2048);
            for access in trace.iter().filter(|access| access.tag == tag(0, step)) {
                banks.entry((access.cta, access.thread / 32)).or_default()
                    [access.address as usize / 4 % 32] += 1;
            }
            banks.values().map(|counts| *counts.iter().max().unwrap()).collect()
        };
        assert_eq!(degrees("bank_conflicts=off"), BTreeSet::from([1]));
        let on = degrees("bank_conflicts=on");
        assert!(on.len() == 2 && on.contains(&1) && on.last() >= Some(&4), "{on:?}");
    }
}

#[test]
fn randomisation_moves_threads_and_changes_their_partners() {
    let distances = |changes: &str| {
        let instances = instances(&trace(&probe(2, TWO_CTAS, "global"), changes, 2000), 2);
        let place = |access: &Issued| i64::from(access.cta * 256 + access.thread);
        instances.iter().map(|it| place(&it[1]) - place(&it[0])).collect::<BTreeSet<i64>>().len()
    };
    assert_eq!(distances("randomisation=off"), 1);
    assert!(distances("randomisation=on") > 500);
}

#[test]
fn synchronisation_starts_partners_together_and_never_hangs() {
    let gap = |changes: &str| {
        let instances = instances(&trace(&probe(2, TWO_CTAS, "global"), changes, 2000), 2);
        instances.iter().map(|it| it[0].time.abs_diff(it[1].time)).sum::<u64>()
    };
    assert!(
        gap("memory_stress=off patience=1000") * 3
            < gap("memory_stress=off synchronisation=off") * 2
    );
    // Twice the CTAs that fit, so partners wait for ones that have not started.
    trace(&probe(2, TWO_CTAS, "global"), "occupancy=8 randomisation=on", 10_000);
}

#[test]
fn values_of_every_width_reach_the_histogram() {
    for memory in ["global", "shared"] {
        let mut test = written(
            &[
                "ld.s32 r0,[x]; atom.add.s32 r1,[x],-9; st.s8 [y],-2; ld.b64 d,[z]; setp.lt.s32 p,r0,9",
            ],
            &format!(
                "(cta (warp P0))\nx: {memory}, y: {memory}, z: {memory}\nlocations [0:d; 0:p; 0:r1; x; y; z;]\nexists (0:r0=5)"
            ),
        );
        (test.locations[0].initial, test.locations[2].initial) = (5, 0x1234_5678_9abc);
        // Several launches share the cells, so this also shows that they are reset.
        let state = vec![0x1234_5678_9abc, 1, 5, 5, -4, -2, 0x1234_5678_9abc];
        assert_eq!(
            histogram(&test, "occupancy=1 lanes=4 bank_conflicts=off", 1500),
            (vec![(state, 1500)], 0)
        );
    }
}

/// Each thread draws a ticket, so the states are the 24 permutations.
#[test]
fn many_states_are_each_counted_apart() {
    let ctas: String = (0..4).map(|n| format!("(cta (warp P{n}))")).collect();
    let rest =
        format!("(kernel {ctas})\nx: global\nlocations [0:r0; 1:r0; 2:r0; 3:r0;]\nexists (x=4)");
    let (states, _) = histogram(&written(&["atom.add.s32 r0,[x],1"; 4], &rest), "", 4000);
    assert_eq!((states.len(), states.iter().map(|(_, count)| count).sum::<u64>()), (24, 4000));
    for (mut state, _) in states {
        state.sort_unstable();
        assert_eq!(state, [0, 1, 2, 3, 4]);
    }
}

#[test]
fn runs_that_spin_too_long_or_fail_the_filter_are_discarded() {
    let spin = "again:; ld.volatile.s32 r0,[x]; setp.eq.s32 p,r0,0; @p bra again";
    let run = |writer: &str, filter: &str| {
        histogram(
            &written(&[writer, spin], &format!("{TWO_CTAS}\nx: global\n{filter}\nexists (1:r0=1)")),
            "",
            500,
        )
    };
    let (states, discarded) = run("st.volatile.s32 [x],1", "");
    assert!(
        states.len() == 1
            && states[0].0 == [1]
            && states[0].1 + discarded == 500
            && discarded < 100
    );
    assert_eq!(run("st.volatile.s32 [x],0", ""), (vec![], 500));
    assert_eq!(run("st.volatile.s32 [x],1", "filter (x=2)"), (vec![], 500));
}

#[test]
fn a_barrier_orders_the_threads_of_each_instance() {
    let threads = ["st.s32 [x],1; bar.sync 3", "bar.sync 3; ld.s32 r0,[x]; st.s32 [x],2"];
    let test = written(&threads, &format!("{ONE_CTA}\nx: shared\nexists (1:r0=1 /\\ x=2)"));
    assert_eq!(histogram(&test, "bank_conflicts=off", 1001), (vec![(vec![1, 2], 1001)], 0));
}

#[test]
fn an_address_that_strays_fails_the_test() {
    let code = "ld.s32 r0,[x]; mov.b64 d,x; add.u64 d,d,0x80000000; ld.s32 r1,[d]";
    let test = written(&[code], "(cta (warp P0))\nx: global\nexists (0:r0=1)");
    let error = simulate(&mut Simulator::new(90, None), &test, &setting(""), 10).error;
    assert!(
        matches!(&error, Some(DeviceError::Failed(cause)) if cause.ends_with("is out of bounds")),
        "{error:?}"
    );
}

#[test]
fn what_cannot_be_placed_is_refused_with_the_reason() {
    let refusal =
        |tree: &str, architecture: u32| Harness::new(&probe(2, tree, "global"), architecture).err();
    let reason = |text: &str| Some(text.to_owned());
    assert_eq!(
        refusal("(device (kernel P0) (kernel P1))", 90),
        reason("its threads are in several kernels, and a test runs as one")
    );
    assert_eq!(
        refusal("(system (device P0) (device P1))", 90),
        reason("its threads are on several GPUs, and a test runs on one")
    );
    assert_eq!(refusal("(cluster (cta P0) (cta P1))", 89), reason("clusters need sm_90 or later"));
    assert_eq!(refusal("(cluster (cta P0) (cta P1))", 90), None);
    let lopsided = written(
        &["bar.sync 1", "ld.s32 r0,[x]"],
        &format!("{ONE_CTA}\nx: global\nexists (1:r0=1)"),
    );
    assert!(Harness::new(&lopsided, 90).unwrap_err().starts_with("barriers run only if"));
}
