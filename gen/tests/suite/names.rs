//! Names are the community's, and tell tests apart.

use std::collections::HashMap;

use warplab_gen::family;

use crate::{BROAD, only_test, spec, try_generate};

#[test]
fn cycles_get_the_names_that_papers_use() {
    for (cycle, name) in [
        ("Fre PodWW Rfe PodRR", "MP"),
        ("DpAddrdR Fre Membar.gldWW Rfe", "MP+membar.gl+addr"),
        ("PodWR Fre Fence.sc.gpudWR Fre", "SB+fence.sc.gpu+po"),
        ("DpDatadW Rfe DpDatadW Rfe", "LB+datas"),
        ("Rfi PodRR Fre PosWR PodRR Fre", "SB+rfi-pos"),
        ("Rfe PodRW Rfe PodRR Fre", "WRC"),
        ("PodRR Fre PodWW Rfe PodRW Rfe", "ISA2"),
        ("Rfe Membar.sysdRR Fre Rfe Membar.sysdRR Fre", "IRIW+membar.syss"),
        ("PodWW Rfe PodRR Fre PodWW Wse", "Z6.3"),
        ("PosRR Fre Rfe", "coRR"),
        ("Rlx PosRR Rlx Fre Rlx Rfe", "coRR+all.rlx.gpu"),
        ("Rfe PosRR Fre Vol", "coRR+vol+pos"),
        ("PosWW Coi", "coWW"),
        ("PosWW Rfe PosRR Fre", "MP+poss"),
        ("PodWW RfeRel.ctaAcq.sys PodRR Fre", "MP+po-rel.cta+acq.sys-po"),
        ("PodWW Rfe Fri Rfi DpCtrldR Fre", "MP+po+fri-rfi-ctrl"),
        ("PodWR Rmw.cas Rel Rfe PodRR Fre", "MP+po-atom.cas.rel.gpu+po"),
    ] {
        assert_eq!(only_test(cycle).name, format!("{name}+inter-cta"));
    }
}

#[test]
fn a_name_stands_for_one_test_in_any_request_and_on_any_file_system() {
    let mut hashes = HashMap::new();
    let mut names = HashMap::new();
    for generated in BROAD.iter().flat_map(|table| try_generate(&spec(table)).unwrap()) {
        let (name, hash) = (&generated.test.name, generated.test.hash());
        assert_eq!(*hashes.entry(name.to_lowercase()).or_insert(hash.clone()), hash, "{name}");
        assert_eq!(names.entry(hash).or_insert(name.clone()), name);
        assert!(name.chars().all(|c| c.is_ascii_alphanumeric() || "+-._".contains(c)), "{name}");
        assert_eq!(family(name), generated.family);
    }
}

#[test]
fn a_long_name_is_cut_to_fit_a_file_name() {
    let threads = "Acq.cluster Fence.acq_rel.clusterdRW Rel.cluster Rfe ".repeat(9);
    let [a, b] = ["PodRW", "DpDatadW"].map(|edge| only_test(&format!("{threads}{edge} Rfe")).name);
    assert_eq!((a.len(), b.len()), (200, 200));
    assert_ne!(a, b);
    assert_eq!(family(&a), ["RW"; 10].join("+"));
}

#[test]
fn foreign_names_have_families_too() {
    for (name, expected) in [
        ("mp+membar.gls", "MP"),
        ("mp-L1", "MP"),
        ("CoRR", "coRR"),
        ("W+RWC+po+addr+po", "W+RWC"),
        ("WRW+2W", "WRW+2W"),
        ("WW+RR+WW+RR+syncs", "WW+RR+WW+RR"),
        ("SBX+po", "SBX"),
        ("ticket-lock", "ticket-lock"),
        ("é", "é"),
        ("", ""),
    ] {
        assert_eq!(family(name), expected);
    }
}
