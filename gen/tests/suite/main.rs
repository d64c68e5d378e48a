//! The generator against oracles that share no code with it.

mod boundary;
mod campaigns;
mod enumeration;
mod executions;
mod names;
mod placement;
mod semantics;
mod syntax;

use warplab_gen::{Error, Generated, Spec};
use warplab_litmus::Test;
use warplab_models::{Model, Options};

/// Reads the body of a `[[generate]]` table, with `;` for a line end.
fn spec(table: &str) -> Spec {
    toml::from_str(&table.replace("; ", "\n")).unwrap_or_else(|error| panic!("{table}: {error}"))
}

fn try_generate(spec: &Spec) -> Result<Vec<Generated>, Error> {
    spec.tests(None)?.collect()
}

fn tests(table: &str) -> Vec<Test> {
    let generated = try_generate(&spec(table)).unwrap_or_else(|error| panic!("{table}: {error}"));
    generated.into_iter().map(|generated| generated.test).collect()
}

fn names(table: &str) -> Vec<String> {
    tests(table).into_iter().map(|test| test.name).collect()
}

fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}

/// The one test of a cycle.
fn only_test(cycle: &str) -> Test {
    let found = tests(&format!("cycle = '{cycle}'"));
    assert_eq!(found.len(), 1, "{cycle}");
    found[0].clone()
}

fn reaches(model: &Model, test: &Test) -> bool {
    model.reaches(test, &Options::default()).unwrap().unwrap_or_else(|| panic!("undecided: {test}"))
}

fn code(test: &Test, thread: usize) -> Vec<String> {
    test.threads[thread].code.iter().map(|step| step.action.to_string()).collect()
}

/// Requests that together use every kind of edge, annotation and placement.
const BROAD: [&str; 8] = [
    "edges = 'Rfe,Fre,Coe,Pod**'; size = 8",
    "edges = 'Rf*,Fr*,Co*,Po***'; size = 5; mode = 'free'",
    "edges = 'Rfe,Fre,Coe,Rfi,Dp***,PodWW,Membar.gl*WR'; size = 5; threads = 2; mode = 'free'",
    "edges = 'Rfe,Fre,Coe,Rmw.*,Pod**,PosRR,DpAddrdR,DpDatad*,DpCtrldW'; size = 5",
    "edges = 'Rfe,Fre,Coe,Membar.*d**,Fence.*.*dWR,PodWR'; size = 4; scopes = 'all'; memory = 'all'",
    "edges = 'Rfe,Fre,PodR*,PodWR'; size = 6; threads = 3; scopes = 'every'; memory = 'all'",
    "cross = 'Rfe PosRR Fre'; accesses = 'Ca,Cg,Cs,Lu,Cv,Wb,Wt,Weak,Vol,Rlx.cta,Acq.sys,Rel'",
    "cross = 'PodRR Rmw.* Rfe PodRW Rfe'; accesses = 'Cg,Rlx.cluster,Acq,Rel'",
];

fn permutations(length: usize) -> Vec<Vec<usize>> {
    (0..length).fold(vec![Vec::new()], |shorter, item| {
        let insertions = |order: &Vec<usize>, at| [&order[..at], &[item], &order[at..]].concat();
        shorter.iter().flat_map(|order| (0..=item).map(move |at| insertions(order, at))).collect()
    })
}
