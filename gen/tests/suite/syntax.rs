//! Spellings, and what bad requests are told.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use warplab_gen::{Spec, edge_reference};

use crate::{names, only_test, spec, try_generate};

fn edges(text: &str) -> Spec {
    Spec { edges: Some(text.to_owned()), size: Some(2), ..Spec::default() }
}

#[test]
fn spellings_of_one_cycle_give_one_test() {
    let expected = only_test("Membar.gldWW Rfe DpAddrdW Coe");
    for cycle in [
        "Membar.gld**,Rfe,DpAddrd*,Wse",
        "\t[Membar.gldWW, Rfe]  DpAddrdWCgCg P Coe,",
        "Membar.gl-d-Wgl2-Wgl2 Rf-c-gl2l2 DpAddr-d-Rgl2-Wgl2 Ws-c-gl2l2",
    ] {
        assert_eq!(only_test(cycle), expected);
    }
    let expected = only_test("PodWW Rel.gpu Rfe Acq.gpu PodRR Fre");
    for cycle in ["PodWWPRel Rfe PodRRAcqP Fre", "Release RfePAcquire.gpu PodRR Fre PodWW"] {
        assert_eq!(only_test(cycle), expected);
    }
}

#[test]
fn wildcards_stand_for_every_value_of_a_field() {
    for (edge, count) in [
        ("Membar.*dWW", 3),
        ("Fence.*.*dWW", 8),
        ("Fence.sc.{cta,sys}dWW", 2),
        ("PodWWRlx.*Rel.*", 16),
        ("Po-d-Wg*-Wg*", 4),
    ] {
        assert_eq!(names(&format!("cycle = '{edge} Rfe PodRR Fre'")).len(), count, "{edge}");
    }
}

#[test]
fn every_edge_of_the_reference_is_accepted() {
    let starts = ["Rf", "Fr", "Co", "Ws", "Po", "Membar", "Fence", "Dp", "Rmw", "Amo", "["];
    let words =
        edge_reference().split_whitespace().map(|word| word.trim_end_matches([',', '.', ':', ';']));
    let examples: Vec<&str> =
        words.filter(|word| word.len() > 2 && starts.iter().any(|s| word.starts_with(s))).collect();
    assert!(examples.len() > 30);
    for example in examples {
        assert_eq!(try_generate(&edges(example)).err(), None);
    }
}

#[test]
fn bad_edges_are_explained() {
    for (text, expected) in [
        ("Rfe,PodRX", "`PodRX` is not an edge; did you mean `PodRR`?"),
        ("rfe", "did you mean `Rfe`?"),
        ("Pod*", "did you mean `Pod**`?"),
        ("Membar.gpudWW", "did you mean `Membar.gldWW`?"),
        ("Membar.gl", "did you mean `Membar.gld**`?"),
        ("Fence.sc.gpu", "did you mean `Fence.sc.gpud**`?"),
        ("Fence.acqrel.gpud**", "did you mean `Fence.acq_rel.gpud**`?"),
        ("Po-d-Wg12-Rg12", "did you mean `Po-d-Wgl2-Rgl2`?"),
        ("[DpDatadR,Fre]", "a data dependency leads to a write"),
        ("PodWWRel", "annotate both ends"),
        ("PodWWRlxRell", "did you mean `PodWWRlxRel`?"),
        ("Banana", "--list-edges"),
        ("PodWWAcqP", "does not suit"),
        ("Rlx", "is an annotation, not an edge"),
        ("[Rfe,Rfe]", "both a read and a write"),
        ("[Rfe,Fre", "does not close its `[`"),
        ("[[Rfe]]", "misplaced `[`"),
        ("[]", "must hold from 1 to 24 edges"),
        (" , ", "the list of edges is empty"),
        ("[Po***,Po***,Po***,Po***,Po***]", "over 4096 edges"),
        (&"{a,b}".repeat(40), "over 4096 edges"),
        (&"Po{,}{,}{,}{,}{,}{,}{,}{,}dWW ".repeat(1500), "over 4096 edges"),
        (&"Rfe,".repeat(20_000), "over the limit of 65536 bytes"),
    ] {
        let error = try_generate(&edges(text)).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn bad_requests_are_explained() {
    for (table, expected) in [
        ("cycle = 'PodWW Fre PodWR Fre'", "`Fre` cannot follow `PodWW`"),
        ("cycle = 'PodWW Rfe PodRR Rfe'", "`Rfe` cannot follow `PodRR`"),
        ("cycle = 'PodWW Rfe PodRR'", "`PodWW` cannot follow `PodRR`"),
        ("cycle = 'PodWW Acq Rfe PodRR Fre'", "does not suit"),
        ("cycle = 'PodWWPRel RfeWeakP PodRR Fre'", "two annotations"),
        ("cycle = 'PodWW Rfe Fre'", "a single change of location"),
        ("cycle = 'PodWW PodWR Fre'", "a single external edge"),
        ("cycle = 'PodWW PodWW'", "must lead back"),
        ("cycle = 'Rfe Fre'", "without a program-order edge"),
        ("cycle = 'PodWW Coe Coe PodWW Coe'", "only which write came last"),
        ("cycle = 'PodWW Rfe RmwAcq.ctaRel.gpu Rfe PodRR Fre'", "at one scope"),
        ("cycle = 'PodWW Rfe Weak Rmw Rfe PodRR Fre'", "relaxed, acquire or release"),
        ("cycle = 'Po-d-Wgl2-Wsl2 Rfe Po-d-Rgl2-Rgl2 Fre'", "both global and shared"),
        ("cycle = 'PodWW Rf-c-sl2l2 PodRR Fre'", "inside one CTA"),
        ("cycle = 'PodWW Rf-c-gl2l2 PodRR Fr-w-gl2l2'", "no scope tree"),
        ("cycle = 'PodWW Rfe PodRR Fre'; memory = 'shared'", "inside one CTA"),
        ("cycle = ''", "no edges"),
        ("cycle = 'Rlx'", "no test"),
        ("cycle = 'Rfe PosRR Fre'; size = 3", "`size` goes with `edges`"),
        ("cycle = 'Rfe PosRR Fre'; edges = 'Rfe'", "exactly one of"),
        ("size = 4", "exactly one of"),
        ("edges = 'Rfe'; size = 25", "`size` must be from 1 to 24"),
        ("edges = 'Rfe'; threads = 0", "`threads` must be from 1 to 10"),
        ("edges = 'Rfe'; min-size = 7", "`min-size` is 7, but `size` is 6"),
        ("edges = 'Rfe'; mix = true", "`mix` goes with `relax`"),
        ("edges = 'Rfe'; boundary = true", "need a model"),
        ("edges = 'Rfe'; boundary = true; only = 'allowed'", "not both"),
    ] {
        let error = try_generate(&spec(table)).unwrap_err().to_string();
        assert!(error.contains(expected), "{table}: {error}");
    }
}

#[test]
fn a_mistake_in_a_file_is_reported_with_its_line() {
    for (line, expected) in [
        ("edges = ['Rfe', 'Free']", "did you mean `Fre`?"),
        ("edges = 3", "a string or an array of strings"),
        ("scopes = 'inter-ctas'", "did you mean `inter-cta`?"),
        ("accesses = 'Relax.gpu'", "is not an annotation; did you mean"),
        ("memory = 'local'", "`global`, `shared`, `all`"),
        ("sise = 3", "unknown field `sise`"),
    ] {
        let error = toml::from_str::<Spec>(&format!("size = 4\n{line}")).unwrap_err().to_string();
        assert!(error.contains("line 2") && error.contains(expected), "{error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 200, ..ProptestConfig::default() })]

    #[test]
    fn any_text_gives_tests_or_an_error(parts in prop::collection::vec(prop::sample::select(&[
        "Rfe ", "Fre ", "Pod** ", "Rmw ", "Rfi ", "PosRR ", "Rlx ", "*", "[", "]", "{", "}", ",", "é", "\u{a0}",
    ][..]), 0..8)) {
        let text = Some(parts.concat());
        for spec in [Spec { cycle: text.clone(), ..Spec::default() }, Spec { cross: text, ..Spec::default() }] {
            prop_assert!(try_generate(&spec).is_err() || spec.count_candidates().is_ok_and(|n| n > 0));
        }
    }
}
