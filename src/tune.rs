//! `warplab tune`

use std::io::{self, Write};
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use indicatif::ProgressBar;
use warplab_gen::Spec;
use warplab_logs::{DeviceKind, grouped, write_document};
use warplab_runner::{Budget, Profile, Suite, Trial, Tuner, parse_duration};

use crate::output::{json_line, tell, warn, write_columns};
use crate::running::add_inputs;
use crate::running::devices::{DeviceArgs, FileStress};
use crate::status::{Failure, Status};

const GPU_BUDGET: Budget = Budget::Time(Duration::from_millis(100));
/// By runs, so that the simulator's search can be repeated.
const SIMULATOR_BUDGET: Budget = Budget::Runs(2048);

#[derive(clap::Args)]
pub struct Args {
    /// Tests, folders or @lists to tune for [default: the six two-thread families, across CTAs]
    #[arg(value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    /// Where to save the best setting
    #[arg(long, short, value_name = "FILE", default_value = "warplab-profile.toml")]
    out: PathBuf,
    /// Only compare the 16 on/off combinations of the incantations, and save nothing
    #[arg(long, conflicts_with_all = ["out", "trials"])]
    sweep: bool,
    /// Settings to try after those 16
    #[arg(long, value_name = "N", default_value_t = 100)]
    trials: u16,
    /// Runs of each test in each trial [default on the simulator: 2048]
    #[arg(long, short = 'n', value_name = "N", conflicts_with = "time")]
    runs: Option<NonZeroU64>,
    /// Time for each test in each trial [default on a GPU: 100ms]
    #[arg(long, value_parser = parse_duration)]
    time: Option<Duration>,
    /// Decides every random choice
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Add a record of each test in each trial to this log
    #[arg(long, value_name = "FILE")]
    log: Option<PathBuf>,
    /// Print those records instead of a table
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    device: DeviceArgs,
}

fn default_suite() -> Result<Suite, Failure> {
    let mut suite = Suite::default();
    let spec =
        Spec { edges: Some("Rfe,Fre,Coe,Pod**".to_owned()), size: Some(4), ..Spec::default() };
    for generated in spec.tests(None).map_err(Failure::bad_input)? {
        suite.add_generated(generated.map_err(Failure::bad_input)?).map_err(Failure::bad_input)?;
    }
    Ok(suite)
}

fn table(rows: &[(String, &Trial)], kind: DeviceKind) -> io::Result<()> {
    let rate =
        if kind == DeviceKind::Sim { "weak per simulated second" } else { "weak per second" };
    let line = |(label, trial): &(String, &Trial)| {
        let numbers = [trial.runs(), trial.weak(), trial.tests_seen() as u64, trial.score as u64];
        std::iter::once(label.clone()).chain(numbers.map(grouped)).collect()
    };
    let heading = ["incantations", "runs", "weak", "tests seen", rate].map(str::to_owned).to_vec();
    write_columns(
        &mut io::stdout(),
        std::iter::once(heading).chain(rows.iter().map(line)).collect(),
        1..5,
    )
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let mut suite = if args.inputs.is_empty() { default_suite()? } else { Suite::default() };
    let status = add_inputs(&mut suite, &args.inputs)?;
    if suite.entries().is_empty() {
        return Ok(Status::BadInput);
    }
    let mut log = args.log.as_deref().map(warplab_logs::LogWriter::open).transpose()?;
    let mut pool = args.device.pools(&FileStress::default(), 1)?.remove(0);
    let (identity, start) = (pool.devices[0].1.identity().clone(), pool.settings[0].clone());
    let compiled = pool.compiler.compile(suite.entries().iter().map(|entry| &entry.test))?;
    for (entry, compiled) in suite.entries().iter().zip(&compiled) {
        compiled
            .verdict()
            .reason
            .iter()
            .for_each(|why| warn(format!("{} is left out: {why}", entry.test.name)));
    }
    let usual = if identity.kind == DeviceKind::Sim { SIMULATOR_BUDGET } else { GPU_BUDGET };
    let budget = args
        .runs
        .map(|runs| Budget::Runs(runs.get()))
        .or(args.time.map(Budget::Time))
        .unwrap_or(usual);
    let tuner = Tuner::new(&mut pool, suite.entries().iter().zip(&compiled), budget, args.seed);
    let mut tuner = tuner.ok_or_else(|| Failure::missing("none of these tests can run"))?;

    let steps = if args.sweep { 0 } else { usize::from(args.trials) };
    let bar = ProgressBar::new(16 + steps as u64);
    let mut measured = |trial: &Trial| {
        bar.inc(1);
        for record in &trial.records {
            let _ = args.json.then(|| json_line(&mut io::stdout(), record));
            log.as_mut().map(|log| log.append(record)).transpose()?;
        }
        Ok(())
    };
    let sweep = tuner.sweep(&start, &mut measured)?;
    let mut rows: Vec<(String, &Trial)> =
        sweep.iter().map(|trial| (trial.setting.to_string(), trial)).collect();
    let finals = (!args.sweep)
        .then(|| tuner.climb(&start, sweep.clone(), steps, &mut measured))
        .transpose()?;
    bar.finish_and_clear();
    if let Some([before, best]) = &finals {
        rows = vec![
            (format!("before: {}", before.setting), before),
            (format!("tuned: {}", best.setting), best),
        ];
    }
    if !args.json {
        let note = if identity.kind == DeviceKind::Sim { " (simulated, not a GPU)" } else { "" };
        writeln!(io::stdout(), "Stress on {}{note}\n", identity.name)?;
        table(&rows, identity.kind)?;
    }
    let Some([_, best]) = &finals else { return Ok(status) };
    if best.weak() == 0 {
        return Ok(status.max(
            Failure::missing("no setting made these tests weak, so no profile is saved").report(),
        ));
    }
    write_document(&args.out, Profile::text(&identity.name, &best.setting).to_string().as_bytes())?;
    tell(format!(
        "Saved {}. Give it to --profile, or to `profile` in a campaign file.",
        args.out.display()
    ));
    Ok(status)
}
