//! `warplab completions`

use std::io::{self, Write};

use clap::CommandFactory;

use crate::Cli;
use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct Args {
    /// The shell that will read the script
    shell: clap_complete::Shell,
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    // clap_complete panics on a closed pipe, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "warplab", &mut script);
    io::stdout().write_all(&script)?;
    Ok(Status::Done)
}
