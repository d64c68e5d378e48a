//! The pruning search against the naive enumerator, on random tests.

use crate::common::{Random, assemble, pick};
use rand::{RngExt, SeedableRng};
use warplab_litmus::Test;
use warplab_models::{Explanation, Gap, Goal, Model, Options, naive};
use warplab_ptx::Source;

/// Differences and complements of what the search chooses, a negated axiom, and a recursion.
const NON_MONOTONIC: &str = r#"
include "cos.cat"
let next = co \ (co; co)
let unread = W \ domain(rf)
let rec reach = rfe | (reach; po; reach)
acyclic (po \ (rf | fr; rf)) & (R * M) | rfe | next | [unread]; po; [W]
irreflexive ~(po | po^-1 | id | co) & reach; po; fr
empty [FW \ IW]; po; [R \ range(rfe)]; fre
~empty rfe | coe | [IW]; rf; [R \ domain(po)]
flag ~acyclic po | rf | fr as weak
"#;

/// Coherence is partial, and an edge that no axiom demands can still make an execution legal.
const OPTIONAL_COHERENCE: &str = r#"PTX
empty ([W]; po & loc; [W]) \ co
empty (rfe; po & loc; rf^-1) \ (co | id)
with order from linearisations(F, po)
acyclic rf | data | ctrl | rmw | po; order; po | fr & int
"#;

fn instruction(random: &mut Random, value: usize, label: &mut Option<String>) -> String {
    let location = pick(random, &["x", "x", "x", "y", "y", "y", "z"]);
    let scope = pick(random, &["cta", "gpu", "gpu", "sys"]);
    let register = pick(random, &["r0", "r0", "r1"]);
    let mut strength = |orderings: &[&str]| match pick(random, orderings) {
        "weak" => "weak".to_owned(),
        ordering => format!("{ordering}.{scope}"),
    };
    let load = strength(&["weak", "relaxed", "acquire"]);
    let store = strength(&["weak", "relaxed", "release"]);
    let atomic = strength(&["relaxed", "acquire", "release", "acq_rel"]);
    match random.random_range(0..24) {
        0..7 => format!("ld.{load} {register}, {location}"),
        7..12 => format!("st.{store} {location}, {value}"),
        12 => format!("st.{store} {location}, {register}"),
        13 => format!("atom.{atomic}.{} {register}, {location}, 1", pick(random, &["add", "exch"])),
        14 => format!("atom.{atomic}.cas {register}, {location}, 0, {value}"),
        15..18 => format!("fence.{}.{scope}", pick(random, &["sc", "sc", "acq_rel"])),
        18 | 19 if label.is_none() => {
            *label = Some("LC00:".to_owned());
            format!("{} {register}, 1, LC00", pick(random, &["beq", "bne", "blt"]))
        }
        20 => format!(
            "bar.cta.{}",
            pick(random, &["sync 0", "sync 0, r0", "arrive 0", "sync 0, 0, 2"])
        ),
        21 => format!("fence.proxy.{}", pick(random, &["alias", "surface"])),
        22 => pick(random, &["sust.weak s, 2", "suld.weak r1, s"]).to_owned(),
        _ => format!("add {register}, r0, 1"),
    }
}

fn random_test(random: &mut Random) -> (String, Test) {
    loop {
        let threads = random.random_range(2..=3);
        let column = |_| {
            let mut label = None;
            let length = random.random_range(2..=6 - threads);
            let cells: Vec<String> =
                (0..length).map(|row| instruction(random, 1 + row % 2, &mut label)).collect();
            cells.into_iter().chain(label).collect()
        };
        let columns: Vec<Vec<String>> = (0..threads).map(column).collect();
        let (text, test) =
            assemble(random, "x=0; z @ generic aliases x; s @ surface aliases x;", &columns);
        // The enumerator tries every partial order, of which five writes have thousands.
        if text.matches("st.").count() + text.matches("atom.").count() <= 4 {
            return (text, test);
        }
    }
}

fn agrees(model: &Model, tests: usize, has_same_counts: bool) {
    let (mut random, options) = (Random::seed_from_u64(7), Options::default());
    let (free, mut restricted, mut complete) = (Model::unconstrained(), 0, 0);
    for _ in 0..tests {
        let (text, test) = random_test(&mut random);
        let found = model.outcomes(&test, &options).unwrap();
        if found.gaps == [Gap::ThinAir] {
            continue;
        }
        let expected = naive::outcomes(model, &test, 0).unwrap();
        assert_eq!(
            (&found.states, &found.flags, &found.gaps),
            (&expected.states, &expected.flags, &expected.gaps),
            "{text}"
        );
        if has_same_counts {
            assert_eq!(
                (found.positive, found.negative),
                (expected.positive, expected.negative),
                "{text}"
            );
        }
        assert_eq!(model.reaches(&test, &options).unwrap(), Some(expected.positive > 0), "{text}");
        complete += 1;
        for state in free.outcomes(&test, &options).unwrap().states.iter().step_by(3).take(8) {
            let is_allowed = expected.states.contains(state);
            match model.explain(&test, Goal::State(state), &options).unwrap() {
                Explanation::Allowed(_) => assert!(is_allowed, "{state:?} in {text}"),
                Explanation::Forbidden { witness, .. } => {
                    let is_joined =
                        witness.highlighted.windows(2).all(|pair| pair[0].to == pair[1].from);
                    assert!(!is_allowed && is_joined, "{witness}{text}");
                    restricted += 1;
                }
                other => assert!(!is_allowed, "{other}{text}"),
            }
        }
    }
    assert!(complete > tests * 2 / 3, "only {complete} tests were compared");
    assert!(
        model.name() == free.name() || restricted > tests / 20,
        "only {restricted} were forbidden"
    );
}

fn parsed(text: &str) -> Model {
    Model::parse(Source::new("own.cat", text)).unwrap()
}

#[test]
fn ptx_7_5() {
    agrees(&Model::load("ptx-7.5", None).unwrap(), 400, false);
}

#[test]
fn ptx_6_0() {
    agrees(&Model::load("ptx-6.0", None).unwrap(), 300, false);
}

#[test]
fn scoped_rmo() {
    agrees(&Model::load("scoped-rmo", None).unwrap(), 300, true);
}

#[test]
fn sc() {
    agrees(&Model::load("sc", None).unwrap(), 300, true);
}

#[test]
fn a_non_monotonic_model() {
    agrees(&parsed(NON_MONOTONIC), 300, true);
}

#[test]
fn a_model_that_needs_every_partial_order() {
    agrees(&parsed(OPTIONAL_COHERENCE), 150, true);
}

#[test]
fn no_axioms() {
    agrees(&Model::unconstrained(), 100, false);
}
