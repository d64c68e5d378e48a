//! Sound deadlock analysis, after Kroening, Poetzl, Schrammel and Wachter, *Sound Static Deadlock
//! Analysis for C/Pthreads*.
//!
//! The stages, in order: `dependency` finds the code that matters to locks; `places` runs the
//! context- and thread-sensitive pointer analysis on it; `explore` computes locksets; `threads`
//! says which places can run at once; `graph` builds the lock graph; `cycles` searches it.

mod alarms;
mod basis;
mod cycles;
mod dependency;
mod draw;
mod events;
mod explore;
mod graph;
mod locks;
mod overview;
mod places;
mod report;
mod table;
mod threads;

use std::time::Instant;

use warplab_program::{PointsTo, Program};

pub use draw::{LockGraph, LockOrder};
pub use report::{
    Action, Alarm, AlarmKind, Certainty, Doubt, Frame, Report, Statistics, Step, Thread, Verdict,
};

use explore::Exploration;
use locks::Locks;
use places::Places;

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Also list every edge of the lock graph, which can take quadratic time.
    pub lock_graph: bool,
}

pub fn analyse(program: &Program, options: Options) -> Report {
    let mut statistics = Statistics::default();
    let mut clock = Instant::now();
    let mut lap = || std::mem::replace(&mut clock, Instant::now()).elapsed().as_secs_f64();

    let coarse = PointsTo::new(program);
    let overview = overview::Overview::new(program, &coarse);
    let focus = dependency::focus(program, &coarse, &overview, &mut statistics);
    drop(coarse);
    statistics.dependency_seconds = lap();

    let places = Places::new(program, &overview, &focus);
    statistics.pointer_seconds = lap();

    let mut locks = Locks::new(&places);
    let exploration = loop {
        let exploration = Exploration::run(&places, &mut locks);
        // A semaphore that turns out to be no lock changes the locksets.
        if !locks.demote_semaphores(&exploration.posted_unheld) {
            break exploration;
        }
    };
    statistics.lockset_seconds = lap();

    let threads = threads::Threads::new(&places, &exploration);
    let mut graph = graph::Graph::new(&places, &locks, &exploration, &threads);
    let search = cycles::search(&mut graph);
    let mut report = alarms::report(&graph, &search, statistics);
    report.statistics.cycle_seconds = lap();
    report.lock_graph = options.lock_graph.then(|| draw::lock_graph(&graph, &search));
    report
}
