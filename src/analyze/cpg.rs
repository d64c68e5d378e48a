//! `warplab analyze cpg`

use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: &Args) -> Result<Status, Failure> {
    Err(Failure::missing("this command is not built yet"))
}
