//! `warplab analyze`: one file a subcommand, over shared source arguments and SARIF output.

mod automaton;
mod compiler;
mod cpg;
mod dataflow;
mod deadlock;
mod invariants;
mod refinement;
mod sarif;
mod shared;
mod sources;
mod traces;

use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    analysis: Analysis,
}

#[derive(clap::Subcommand)]
enum Analysis {
    /// Prove a program free of deadlocks, or show the cycle of locks
    Deadlock(deadlock::Args),
    /// Explore every interleaving of a small program for deadlocks, races and final values
    Cpg(cpg::Args),
    /// Say which writes reach each read, which variables are live and which accesses race
    Dataflow(dataflow::Args),
    /// Prove assertions for any number of threads
    Invariants(invariants::Args),
    /// Decide whether one function can replace another in every race-free program
    Refinement(refinement::Args),
    /// Match the event traces of an original and a transformed thread
    Traces(traces::Args),
    /// Test a C compiler for optimisations that are unsound with threads
    Compiler(compiler::Args),
    /// Print the control-flow automaton that the analyses work on
    Automaton(automaton::Args),
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    match &args.analysis {
        Analysis::Deadlock(args) => deadlock::run(args),
        Analysis::Cpg(args) => cpg::run(args),
        Analysis::Dataflow(args) => dataflow::run(args),
        Analysis::Invariants(args) => invariants::run(args),
        Analysis::Refinement(args) => refinement::run(args),
        Analysis::Traces(args) => traces::run(args),
        Analysis::Compiler(args) => compiler::run(args),
        Analysis::Automaton(args) => automaton::run(args),
    }
}
