//! `warplab run`

use std::path::PathBuf;

use warplab_logs::LogWriter;
use warplab_runner::{CampaignFile, Suite};

use crate::running::{RunArgs, add_inputs};
use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct Args {
    /// Tests, folders or @lists
    #[arg(required = true, value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    /// Add the results to this log, and leave out what it already has
    #[arg(long, value_name = "FILE")]
    log: Option<PathBuf>,
    #[command(flatten)]
    run: RunArgs,
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let file = CampaignFile::default();
    let judge = args.run.judge(&file)?;
    let mut suite = Suite::new(args.run.shard);
    let status = add_inputs(&mut suite, &args.inputs)?;
    if suite.entries().is_empty() && status != Status::Done {
        return Ok(status);
    }
    let pools = args.run.pools(&file)?;
    let log = args.log.as_deref().map(LogWriter::open).transpose()?;
    Ok(status.max(args.run.run(&file, (&suite, &judge), pools, log)?))
}
