//! `warplab analyze automaton`

use std::io::Write;

use super::sources::{self, Sources};
use crate::output;
use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    sources: Sources,
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let program = args.sources.load()?;
    let mut out = output::stdout();
    write!(out, "{program}")?;
    sources::write_basis(&mut out, &program, &program.assumptions)?;
    out.flush()?;
    Ok(Status::Done)
}
