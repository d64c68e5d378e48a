//! Which cycles come out, against trying every sequence of edges.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::{names, sorted, spec, tests};

/// Edges with the directions of their ends. No two of them give the same code.
const EDGES: [(&str, &str); 10] = [
    ("Rfe", "WR"),
    ("Fre", "RW"),
    ("Coe", "WW"),
    ("PodWW", "WW"),
    ("PodRR", "RR"),
    ("PodRW", "RW"),
    ("PodWR", "WR"),
    ("Membar.gldWR", "WR"),
    ("DpAddrdR", "RR"),
    ("DpDatadW", "RW"),
];

fn least_rotation<'a>(ring: &[&'a str]) -> Vec<&'a str> {
    (0..ring.len()).map(|start| [&ring[start..], &ring[..start]].concat()).min().unwrap()
}

fn naive<'a>(edges: &[(&'a str, &'a str)], size: usize, is_free: bool) -> BTreeSet<Vec<&'a str>> {
    let is_external = |name: &str| name.len() == 3;
    let may_follow = |(a, a_ends): (&str, &str), (b, b_ends): (&str, &str)| {
        a_ends[1..] == b_ends[..1]
            && match (is_external(a), is_external(b)) {
                (true, true) => a != "Rfe" && b == "Rfe",
                (false, false) => is_free,
                _ => true,
            }
    };
    let mut found = BTreeSet::new();
    for length in 1..=size {
        for number in 0..edges.len().pow(length as u32) {
            let at = |place: usize| {
                edges[number / edges.len().pow((place % length) as u32) % edges.len()]
            };
            if (0..length).all(|place| may_follow(at(place), at(place + 1))) {
                let ring: Vec<&str> = (0..length).map(|place| at(place).0).collect();
                let externals = ring.iter().filter(|name| is_external(name)).count();
                if externals >= 2 && length - externals >= 2 {
                    found.insert(least_rotation(&ring));
                }
            }
        }
    }
    found
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 60, ..ProptestConfig::default() })]

    #[test]
    fn enumeration_finds_each_cycle_once(
        edges in prop::sample::subsequence(&EDGES[..], 6..=9).prop_shuffle(),
        relaxed in 0..3usize,
        mix: bool,
        is_free: bool,
        size in 4..=6usize,
        threads in 2..=4usize,
    ) {
        let words: Vec<&str> = edges.iter().map(|(name, _)| *name).collect();
        let relax = &words[..relaxed];
        let mode = if is_free { "free" } else { "critical" };
        let mut table = format!("edges = {words:?}; size = {size}; threads = {threads}; mode = '{mode}'");
        if relaxed > 0 {
            table += &format!("; relax = {relax:?}; mix = {mix}");
        }
        let expected = naive(&edges, size, is_free).into_iter().filter(|ring| {
            let used = relax.iter().filter(|edge| ring.contains(edge)).count();
            ring.iter().filter(|name| name.len() == 3).count() <= threads
                && (relaxed == 0 || used == 1 || (mix && used > 1))
        });
        let tests = tests(&table);
        let rings = tests.iter().map(|test| test.comments[0].split(' ').collect::<Vec<_>>());
        let found = sorted(rings.map(|ring| least_rotation(&ring)).collect());
        prop_assert_eq!(spec(&table).count_candidates(), Ok(found.len()));
        prop_assert_eq!(found, expected.collect::<Vec<_>>());
    }
}

#[test]
fn plain_edges_give_as_many_families_as_diy7() {
    for (threads, families) in [(2, 6), (3, 23), (4, 68), (5, 185), (6, 538)] {
        let table =
            format!("edges = 'Rfe,Fre,Wse,Pod**'; size = {}; threads = {threads}", 2 * threads);
        let names = names(&table);
        let distinct: BTreeSet<&str> = names.iter().map(|name| warplab_gen::family(name)).collect();
        assert_eq!((names.len(), distinct.len()), (families, families));
    }
}

#[test]
fn options_narrow_the_enumeration() {
    for (options, expected) in [
        ("size = 4", "LB MP SB"),
        ("min-size = 5; size = 5", "RWC WRC"),
        ("min-threads = 4", "IRIW"),
        ("size = 4; reject = 'PodR*'", "SB"),
        ("size = 5; reject = '[Fre,Rfe]'", "LB MP SB"),
        ("size = 5; threads = 2; mode = 'free'; thread-size = 1", "LB MP SB"),
        ("size = 5; relax = '[Rfi,PodRR]'", "SB+po+rfi-po W+RR+po-rfi-po"),
    ] {
        let names = names(&format!("edges = 'Rfe,Fre,Pod**'; {options}")).join(" ");
        let names = names.replace("+inter-cta", "");
        assert_eq!(sorted(names.split(' ').collect()).join(" "), expected, "{options}");
    }
}

#[test]
fn only_the_standard_and_free_modes_chain_internal_edges() {
    let has = |mode: &str, name: &str| {
        let names = names(&format!("edges = 'Fre,Rfi,PodWR,PodRR'; size = 5; mode = '{mode}'"));
        names.contains(&format!("{name}+inter-cta"))
    };
    let modes = ["critical", "standard", "free"];
    assert_eq!(modes.map(|mode| has(mode, "SB+po+rfi-po")), [false, true, true]);
    assert_eq!(modes.map(|mode| has(mode, "SB+po+poR-po")), [false, false, true]);
}

#[test]
fn a_cross_product_has_each_combination_once() {
    let expected = ["SB+inter-cta", "SB+membar.gl+po+inter-cta", "SB+membar.gls+inter-cta"];
    assert_eq!(names("cross = 'PodWR,Membar.gldWR Fre PodWR , Membar.gldWR Fre'"), expected);
    assert_eq!(
        names("cross = ['{Po,Membar.gl}d**', 'Fre', 'Pod**,Membar.gld**', 'Fre']"),
        expected
    );
    assert_eq!(names("cross = 'PodWW P,Rel Rfe P,Acq.{cta,gpu} PodRR Fre'").len(), 6);
}

#[test]
fn a_huge_request_streams() {
    let huge =
        spec("edges = 'Rf*,Fr*,Co*,Po***,Fence.*.****'; size = 24; threads = 10; scopes = 'every'");
    assert_eq!(huge.tests(None).unwrap().take(1000).count(), 1000);
}
