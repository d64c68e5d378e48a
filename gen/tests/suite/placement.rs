//! Scope trees and memory maps, and that no test is another one renamed.

use std::collections::{BTreeSet, HashMap};

use warplab_litmus::{Initial, Level, Observable, Proposition, Term, Test};
use warplab_ptx::{Keyword, Space};

use crate::executions::events;
use crate::{BROAD, names, permutations, sorted, tests};

/// The least text of a test over all orders of its threads, with locations numbered as they occur.
fn up_to_renaming(test: &Test) -> String {
    let claims = match &test.condition.proposition {
        Proposition::All(claims) => claims.as_slice(),
        claim => std::slice::from_ref(claim),
    };
    let text = |order: Vec<usize>| {
        let (mut lines, mut locations) = (Vec::new(), Vec::new());
        for &thread in &order {
            lines.extend(
                test.threads[thread]
                    .code
                    .iter()
                    .map(|step| step.action.to_string().replace(&format!("END{thread}"), "END")),
            );
            for register in &test.threads[thread].registers {
                let Initial::AddressOf(name) = &register.initial else { continue };
                locations.push(name);
                let space = test.locations[test.location(name).unwrap()].space;
                lines.push(format!("{:?} {space}", locations.iter().position(|l| *l == name)));
            }
            lines.extend(order.iter().map(|&other| test.scopes.meet(thread, other).to_string()));
        }
        let claim = |claim: &Proposition| match claim {
            Proposition::Equal(Term::Observed(Observable::Register { thread, name }), value) => {
                format!("{:?}:{name}={value}", order.iter().position(|t| t == thread))
            }
            Proposition::Equal(Term::Observed(Observable::Location(name)), value) => {
                format!("{:?}={value}", locations.iter().position(|l| *l == name))
            }
            other => panic!("{other}"),
        };
        [lines, sorted(claims.iter().map(claim).collect())].concat().join("\n")
    };
    permutations(test.threads.len()).into_iter().map(text).min().unwrap()
}

#[test]
fn no_test_is_another_one_renamed() {
    for table in BROAD {
        let mut seen = HashMap::new();
        for test in tests(table) {
            let earlier = seen.insert(up_to_renaming(&test), test.name.clone());
            assert_eq!(earlier, None, "the same as {}", test.name);
        }
    }
}

/// Tries every level for every pair of threads, and every space for every location.
fn naive_placements(test: &Test, levels: &[Level]) -> BTreeSet<String> {
    let (threads, events) = (test.threads.len(), events(test));
    let pairs: Vec<(usize, usize)> =
        (0..threads).flat_map(|b| (0..b).map(move |a| (a, b))).collect();
    let mut found = BTreeSet::new();
    for number in 0..levels.len().pow(pairs.len() as u32) {
        let meet = |a: usize, b: usize| {
            let pair = pairs.iter().position(|&pair| pair == (a, b)).unwrap();
            levels[number / levels.len().pow(pair as u32) % levels.len()]
        };
        let mut placed =
            Test { scopes: warplab_litmus::ScopeTree::new(threads, meet), ..test.clone() };
        if pairs.iter().any(|&(a, b)| placed.scopes.meet(a, b) != meet(a, b)) {
            continue;
        }
        for shared in 0..1 << test.locations.len() {
            let is_shared = |location: usize| shared >> location & 1 == 1;
            for (index, location) in placed.locations.iter_mut().enumerate() {
                location.space = if is_shared(index) { Space::Shared } else { Space::Global };
            }
            let is_possible = events.iter().filter(|a| is_shared(a.location)).all(|a| {
                let mut users = events.iter().filter(|b| b.location == a.location);
                users.all(|b| placed.scopes.same(Level::Cta, a.thread, b.thread))
            });
            if is_possible {
                found.insert(up_to_renaming(&placed));
            }
        }
    }
    found
}

#[test]
fn placements_are_all_that_brute_force_finds() {
    let three_levels = [Level::Warp, Level::Cluster, Level::System];
    let choices: [(&str, &[Level], usize); 3] = [
        ("all", &[Level::Cta, Level::Kernel], 4),
        ("every", Level::ALL, 3),
        ("intra-warp+intra-cluster+inter-device", &three_levels, 4),
    ];
    for (scopes, levels, threads) in choices {
        let edges = "Rfe,Fre,PodRR,PodWR,PodWW,PosRR";
        for test in tests(&format!("edges = '{edges}'; threads = {threads}; mode = 'critical'")) {
            let table =
                format!("cycle = '{}'; scopes = '{scopes}'; memory = 'all'", test.comments[0]);
            let found = sorted(tests(&table).iter().map(up_to_renaming).collect());
            assert!(found.iter().eq(&naive_placements(&test, levels)), "{table}");
        }
    }
}

#[test]
fn message_passing_has_five_placements() {
    let names = sorted(names("cycle = 'PodWW Rfe PodRR Fre'; scopes = 'all'; memory = 'all'"));
    let expected = [
        "MP+inter-cta",
        "MP+intra-cta",
        "MP+intra-cta+shared.x",
        "MP+intra-cta+shared.xy",
        "MP+intra-cta+shared.y",
    ];
    assert_eq!(names, expected);
}

#[test]
fn edges_of_gpu_diy_fix_the_placement() {
    for (table, expected) in [
        ("edges = 'Po-d-Wgl2-Rgl2 Fr-c-gl2l2'", "SB+inter-cta 3.SB+inter-cta"),
        ("edges = 'Po-d-Wgl2-Rgl2 Fr-c-gl2l2 Fre PodWR'; size = 4", "SB+inter-cta"),
        ("edges = 'PodWR Fr-w-sl2l2'; size = 4", "SB+intra-cta+shared.xy"),
        ("edges = 'PodWR Fr-c-sl2l2'", ""),
        (
            "edges = 'PodWR Fr-{w,c}-gl2l2'",
            "SB+intra-cta SB+inter-cta 3.SB+intra-cta 3.SB+cta01 3.SB+inter-cta",
        ),
        (
            "cycle = 'PodWW Rf-w-sl2l2 PodRW Rf-d-gl2l2 PodRR Fr-d-gl2l2'",
            "ISA2+cta01-system012+shared.y",
        ),
        ("cycle = 'PodWW Rf-t-gl2l2 PodRR Fre'", "MP+intra-warp"),
        ("cycle = 'PodWW Rf-b-gl2l2 PodRR Fre'; scopes = 'every'", "MP+intra-cluster"),
        ("cycle = 'PodWW Rf-k-gl1l1 PodRR Fre'", "MP+po-wb+ca-po+inter-kernel"),
        ("cycle = 'PodWW Rf-w-gl2l2 PodRR Fre'; memory = 'shared'", "MP+intra-cta+shared.x"),
    ] {
        assert_eq!(names(table).join(" "), expected, "{table}");
    }
}
