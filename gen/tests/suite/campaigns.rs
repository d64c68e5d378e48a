//! The campaign files that ship in `examples/`.

use std::collections::HashMap;

use serde::Deserialize;
use warplab_gen::{Generated, Spec};
use warplab_litmus::{Level, Test};
use warplab_models::Model;
use warplab_ptx::{Op, Ordering};

use crate::reaches;

#[derive(Deserialize)]
struct Campaign {
    model: String,
    generate: Vec<Spec>,
}

/// A campaign's model, and its tests by name.
fn campaign(name: &str) -> (Model, HashMap<String, Generated>) {
    let path = format!("{}/../examples/{name}.toml", env!("CARGO_MANIFEST_DIR"));
    let campaign: Campaign = toml::from_str(&std::fs::read_to_string(path).unwrap()).unwrap();
    let model = Model::load(&campaign.model, None).unwrap();
    let mut tests = HashMap::new();
    for spec in &campaign.generate {
        let judge = |test: &Test| Ok(reaches(&model, test));
        let table: Vec<Generated> = spec.tests(Some(&judge)).unwrap().map(Result::unwrap).collect();
        assert!(!table.is_empty(), "{spec:?}");
        tests.extend(table.into_iter().map(|generated| (generated.test.name.clone(), generated)));
    }
    (model, tests)
}

#[test]
fn the_smoke_run_has_allowed_and_forbidden_tests() {
    let (model, tests) = campaign("smoke");
    let allowed = tests.values().filter(|generated| reaches(&model, &generated.test)).count();
    assert_eq!((allowed, tests.len()), (12, 15));
}

#[test]
fn the_2015_suite_has_about_ten_thousand_tests() {
    assert_eq!(campaign("study-2015").1.len(), 10_171);
}

/// The test as a chip would run it on which `fence` does nothing.
fn without(fence: &str, test: &Test) -> Test {
    let mut test = test.clone();
    for thread in &mut test.threads {
        thread.code.retain(|step| step.action.to_string() != fence);
    }
    test
}

/// The test as a chip would run it that swaps two relaxed loads of its only location.
fn with_loads_swapped(test: &Test) -> Test {
    let mut test = test.clone();
    for thread in test.threads.iter_mut().filter(|_| test.locations.len() == 1) {
        let is_relaxed_load = |op: &Op| {
            matches!((op, op.strength()), (Op::Load { .. }, Some((Ordering::Relaxed, _))))
        };
        if thread.instructions().all(|code| is_relaxed_load(&code.op)) {
            thread.code.reverse();
        }
    }
    test
}

#[test]
fn the_conformance_suite_catches_an_idle_fence_and_reordered_loads() {
    let (model, tests) = campaign("conformance");
    assert!((200..1000).contains(&tests.len()), "{}", tests.len());
    for generated in tests.values() {
        assert!((2..=3).contains(&generated.test.threads.len()));
        assert!(!generated.test.scopes.uses(Level::System));
        assert_eq!(reaches(&model, &generated.test), generated.parent.is_some());
        assert!(generated.mutants.iter().all(|mutant| tests.contains_key(mutant)));
    }
    let catches = |fault: &dyn Fn(&Test) -> Test| {
        let mut forbidden = tests.values().filter(|generated| generated.parent.is_none());
        forbidden.any(|generated| reaches(&model, &fault(&generated.test)))
    };
    let fences = ["cta", "cluster", "gpu", "sys"]
        .into_iter()
        .flat_map(|scope| [format!("fence.sc.{scope}"), format!("fence.acq_rel.{scope}")]);
    for fence in fences.chain(["membar.cta", "membar.gl", "membar.sys"].map(String::from)) {
        assert!(catches(&|test| without(&fence, test)), "{fence}");
    }
    assert!(catches(&with_loads_swapped));
    assert!(!catches(&Test::clone));
}
