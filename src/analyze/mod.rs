//! `warplab analyze`: one file a subcommand, over shared source arguments and SARIF output.

mod automaton;
mod sources;

use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    analysis: Analysis,
}

#[derive(clap::Subcommand)]
enum Analysis {
    /// Print the control-flow automaton that the analyses work on
    Automaton(automaton::Args),
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    match &args.analysis {
        Analysis::Automaton(args) => automaton::run(args),
    }
}
