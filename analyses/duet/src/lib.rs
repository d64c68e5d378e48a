//! Invariants for any number of threads, after Farzan and Kincaid, *Verification of Parameterized
//! Concurrent Programs by Modular Reasoning about Data and Control* (DUET).
//!
//! A data module finds invariants for a data-flow graph, and a control module finds the edges of
//! that graph which the invariants allow between two threads. They take turns until no edge is new.

mod arithmetic;
mod cells;
mod conditions;
mod data;
mod interference;
mod interval;
mod linear;
mod model;
mod octagon;
mod partition;
mod report;
mod state;
mod transfer;
mod variables;

use std::collections::BTreeSet;

use warplab_program::flat::{self, System, Undecided};
use warplab_program::{Location, Program};

use conditions::Conditions;
use data::{Data, Exhausted};
use interference::Rules;
use model::Model;
use partition::Partition;
use report::Findings;
use state::Layout;
use variables::Variable;

/// How many threads one `pthread_create` starts before one body stands for them all.
const DISTINCT_THREADS: usize = 4;
/// The most pairs of a place and a cell, and the most places.
const MAX_STATE: usize = 40_000_000;
const MAX_PLACES: usize = 100_000;
/// How many statements may be evaluated with the first domain, and with each that is tried after it.
const FIRST_ALLOWANCE: usize = 20_000_000;
const LATER_ALLOWANCE: usize = 400_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Domain {
    Intervals,
    /// Over the variables that an assignment or a condition relates.
    Octagons,
    /// Octagons that also relate shared variables that are used one after the other, such as a flag
    /// and the data that it guards.
    Neighbours,
}

#[derive(Clone, Copy, Default)]
pub struct Options {
    /// Without one, each is tried in turn while anything is unproved.
    pub domain: Option<Domain>,
    /// Whether to check subscripts, and signed arithmetic.
    pub bounds: bool,
    pub overflow: bool,
    /// Whether to give the invariant of each line.
    pub show: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Assertion,
    Bounds,
    Overflow,
}

/// A write by another thread.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Write {
    pub location: Location,
    pub variable: String,
}

#[derive(Debug)]
pub struct Check {
    pub location: Location,
    pub kind: Kind,
    /// An assertion's condition.
    pub text: Option<String>,
    pub proved: bool,
    /// Whether a thread may get to its line.
    pub reached: bool,
    /// If it is unproved: the writes that can reach what it reads.
    pub interfering: BTreeSet<Write>,
}

/// What holds whenever a thread is about to run a line.
pub struct Invariant {
    pub location: Location,
    pub facts: Vec<String>,
    /// The data-flow graph's edges from other threads to the line's reads.
    pub interfering: BTreeSet<Write>,
}

pub struct Report {
    /// In order of location.
    pub checks: Vec<Check>,
    pub invariants: Vec<Invariant>,
    pub assumptions: Vec<String>,
}

pub fn analyse(program: &Program, options: Options) -> Result<Report, Undecided> {
    let flattening = flat::Options {
        failures: true,
        global_constants: true,
        distinct_threads: DISTINCT_THREADS,
    };
    let system = flat::flatten(program, flattening)?;
    let model = Model::new(&system);
    let too_large = |what: &str| {
        Undecided::new(
            program.main.map(|main| program[main].location).unwrap_or_default(),
            format!("the program is too large: {what}"),
        )
    };
    if model.places.len() > MAX_PLACES || model.places.len() * model.cells.all.len() > MAX_STATE {
        return Err(too_large(&format!(
            "it has {} locations and {} variables in memory",
            model.places.len(),
            model.cells.all.len()
        )));
    }
    let variables = variables::describe(&model);
    let mut open = Vec::from_iter(program.assertions.iter().map(|assertion| assertion.location));
    let mut partition = Partition::new(&model, options.domain.unwrap_or(Domain::Intervals), &open);
    let mut found = coarsen(&model, &variables, &partition, options, FIRST_ALLOWANCE)
        .map_err(|Exhausted| too_large("its invariants do not settle"))?;
    for domain in
        [Domain::Octagons, Domain::Neighbours].into_iter().filter(|_| options.domain.is_none())
    {
        open = found
            .checks
            .values()
            .filter(|check| !check.proved)
            .map(|check| check.location)
            .collect();
        if open.is_empty() {
            break;
        }
        let next = Partition::new(&model, domain, &open);
        if next != partition {
            partition = next;
            let Ok(more) = coarsen(&model, &variables, &partition, options, LATER_ALLOWANCE) else {
                break;
            };
            add(&mut found, more);
        }
    }
    let assumptions = assumptions(&system, &found.counters);
    Ok(Report {
        checks: found.checks.into_values().collect(),
        invariants: found.invariants,
        assumptions,
    })
}

/// The paper's Algorithm 1.
fn coarsen(
    model: &Model,
    (cells, registers): &(Vec<Variable>, Vec<Vec<Variable>>),
    partition: &Partition,
    options: Options,
    allowance: usize,
) -> Result<Findings, Exhausted> {
    let layouts =
        Vec::from_iter(registers.iter().zip(&partition.packs).map(|(registers, packs)| Layout {
            cells,
            registers,
            packs,
        }));
    let mut data = Data::new(model, partition, &layouts, allowance);
    let conditions = Conditions::new(&data);
    let mut grew = true;
    while std::mem::take(&mut grew) {
        data.solve()?;
        let (flows, work) = Rules::new(&data, &conditions).flows();
        data.allowance = data.allowance.checked_sub(work).ok_or(Exhausted)?;
        for (group, write, release, targets) in flows {
            grew |= data.add_flow(group, write, release, &targets);
        }
    }
    let mut found = data.findings(options);
    if found.checks.values().any(|check| !check.proved) && data.sharpen().is_ok() {
        add(&mut found, data.findings(options));
    }
    Ok(found)
}

/// Takes in what another annotation proves. The invariants shown are the first that prove the most.
fn add(found: &mut Findings, more: Findings) {
    let mut helps = false;
    for (key, check) in found.checks.iter_mut().filter(|(_, check)| !check.proved) {
        if more.checks.get(key).is_none_or(|other| other.proved) {
            (check.proved, helps) = (true, true);
            check.interfering.clear();
        }
    }
    if helps {
        found.counters.extend(more.counters);
        found.invariants = more.invariants;
    }
}

fn assumptions(system: &System, counters: &BTreeSet<Location>) -> Vec<String> {
    let places = Vec::from_iter(counters.iter().map(|&location| system.program.position(location)))
        .join(", ");
    let counters = format!(
        "No signed counter is stepped until it overflows, which C leaves undefined: {places}."
    );
    system.assumptions.iter().cloned().chain((!places.is_empty()).then_some(counters)).collect()
}
