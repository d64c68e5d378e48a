//! `warplab analyze automaton`

use std::io::{self, Write};

use super::sources::{self, Sources};
use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    sources: Sources,
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let program = args.sources.load()?;
    let mut out = io::BufWriter::new(io::stdout().lock());
    write!(out, "{program}")?;
    sources::write_basis(&mut out, &program, &program.assumptions)?;
    out.flush()?;
    Ok(Status::Done)
}
