//! What `run`, `campaign` and `tune` have in common.

pub mod devices;
mod progress;
mod summary;

use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::time::Duration;

use warplab_litmus::input_files;
use warplab_logs::{LogWriter, counted};
use warplab_models::Model;
use warplab_ptx::Diagnostic;
use warplab_runner::{
    Budget, Campaign, CampaignFile, Pool, RunError, Shard, Suite, parse_duration,
};

use crate::check::load_model;
use crate::log::ModelJudge;
use crate::output::{tell, warn};
use crate::status::{Failure, Status};
use devices::{DeviceArgs, FileStress};
use progress::Progress;
pub use summary::Summary;

const DEFAULT_RUNS: u64 = 100_000;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("budget"))]
pub struct RunArgs {
    /// Runs of each test [default: 100000]
    #[arg(long, short = 'n', value_name = "N", group = "budget")]
    runs: Option<NonZeroU64>,
    /// Time for each test, such as 200ms or 30s
    #[arg(long, group = "budget", value_parser = parse_duration)]
    time: Option<Duration>,
    /// Time for all tests together, such as 12h or 7d
    #[arg(long, value_name = "TIME", group = "budget", value_parser = parse_duration)]
    total_time: Option<Duration>,
    /// Decides every random choice; a log's runs under another seed do not count [default: 0]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// The model that judges each outcome: a built-in name or a .cat file [default: ptx-7.5]
    #[arg(long, short, value_name = "NAME|FILE")]
    model: Option<String>,
    /// The model's bell file
    #[arg(long, value_name = "FILE")]
    bell: Option<PathBuf>,
    /// Run each test under all 16 combinations of the incantations
    #[arg(long)]
    sweep: bool,
    /// Run only part I of N of the tests
    #[arg(long, value_name = "I/N")]
    pub shard: Option<Shard>,
    /// Try again the tests that the log has as skipped or failed
    #[arg(long)]
    retry: bool,
    /// Print the log's records instead of a table
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub device: DeviceArgs,
}

/// Adds the tests that `inputs` name, and reports those that cannot be read.
pub fn add_inputs(suite: &mut Suite, inputs: &[PathBuf]) -> Result<Status, Failure> {
    let mut status = Status::Done;
    for file in input_files(inputs) {
        match file.and_then(|path| suite.add_file(&path)) {
            Ok(added) => added.map_err(Failure::bad_input)?,
            Err(error) => status.raise(Failure::from(error).report()),
        }
    }
    Ok(status)
}

impl From<RunError> for Failure {
    fn from(error: RunError) -> Failure {
        match error {
            RunError::Log(error) => error.into(),
            other => Failure::missing(other),
        }
    }
}

impl RunArgs {
    /// The model and its bell file. A bell file belongs to the model that it was given with.
    fn model<'a>(&'a self, file: &'a CampaignFile) -> (Option<&'a str>, Option<&'a Path>) {
        match &self.model {
            Some(model) => (Some(model), self.bell.as_deref()),
            None => {
                (file.model().map(|(name, _)| name), self.bell.as_deref().or(file.bell.as_deref()))
            }
        }
    }

    pub fn judge(&self, file: &CampaignFile) -> Result<ModelJudge, Diagnostic> {
        let (model, bell) = self.model(file);
        Ok(ModelJudge::new(load_model(Path::new(model.unwrap_or(Model::BUILT_IN[0])), bell)?))
    }

    pub fn pools(&self, file: &CampaignFile) -> Result<Vec<Pool>, Failure> {
        let stress = FileStress { profile: file.profile.as_ref(), adjustments: &file.adjustments };
        let mut pools = self.device.pools(&stress, usize::MAX)?;
        for pool in pools.iter_mut().filter(|_| self.sweep || file.sweep) {
            pool.settings = pool.settings[0].sweep();
        }
        Ok(pools)
    }

    fn budget(&self, file: &CampaignFile, tests: usize, pools: &[Pool]) -> Budget {
        let turns = |pool: &Pool| (tests * pool.settings.len()).div_ceil(pool.devices.len());
        let turns = pools.iter().map(turns).max().unwrap_or(0).max(1) as u32;
        let choose = |runs: Option<NonZeroU64>, time: Option<Duration>, total: Option<Duration>| {
            let share = total.map(|total| (total / turns).max(Duration::from_millis(1)));
            runs.map(|runs| Budget::Runs(runs.get())).or(time.or(share).map(Budget::Time))
        };
        choose(self.runs, self.time, self.total_time)
            .or(choose(file.runs, file.time, file.total_time))
            .unwrap_or(Budget::Runs(DEFAULT_RUNS))
    }

    /// Runs what `log` lacks of `suite`, and prints the results of all of it.
    pub fn run(
        &self,
        file: &CampaignFile,
        (suite, judge): (&Suite, &ModelJudge),
        pools: Vec<Pool>,
        log: Option<LogWriter>,
    ) -> Result<Status, Failure> {
        if log.as_ref().is_some_and(|log| log.dropped_bytes() > 0) {
            warn("the log ended in the middle of a record, whose test will run again");
        }
        for Pool { devices, compiler, .. } in &pools {
            let mut names: Vec<&str> = devices.iter().map(|(name, _)| name.as_str()).collect();
            names.dedup();
            let chip = &devices[0].1.identity().name;
            let chip = if names[0] == chip { "simulated" } else { chip };
            let (tests, architecture) =
                (counted(suite.entries().len(), "test"), compiler.architecture());
            tell(format!("{tests} on {} ({chip}, sm_{architecture})", names.join(", ")));
        }
        let progress = Progress::new(self.model(file), self.json);
        let campaign = Campaign {
            budget: self.budget(file, suite.entries().len(), &pools),
            seed: self.seed.or(file.seed).unwrap_or(0),
            retry: self.retry,
            judge,
            observer: &|event| progress.observe(event),
        };
        let outcome = campaign.run(suite.entries(), pools, log);
        let summary = progress.finish();
        let mut status = summary.conclude(suite, judge, !self.json)?;
        if let Err(error) = outcome {
            status.raise(Failure::from(error).report());
            tell("The same command goes on from here.");
        }
        Ok(status)
    }
}
