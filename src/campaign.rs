//! `warplab campaign`

use std::ffi::OsString;
use std::io::{self, Write};
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::{env, fs};

use warplab_logs::{LogReader, LogWriter, counted};
use warplab_ptx::Source;
use warplab_ptx::toolkit::Toolkit;
use warplab_runner::{CampaignFile, Profile, Suite, slurm};

use crate::log::{ModelJudge, write_report};
use crate::output::{json_line, tell};
use crate::running::devices::Choice;
use crate::running::{RunArgs, Summary, add_inputs};
use crate::status::{Failure, Status};

const QUICK_START: &str = include_str!("../examples/quickstart.toml");
const LOG: &str = "log.jsonl";

#[derive(clap::Args)]
#[command(args_override_self = true)]
pub struct Args {
    /// The campaign [default: the built-in quick start]
    #[arg(value_name = "FILE.toml")]
    file: Option<PathBuf>,
    /// Where log.jsonl, tests/ and report.html go. A campaign resumes from the log there
    #[arg(long, short, value_name = "DIR", default_value = "warplab-out")]
    out: PathBuf,
    /// Submit the campaign to Slurm as a job array, and then a job that gathers the shards
    #[arg(long, conflicts_with_all = ["shard", "gather"])]
    slurm: bool,
    /// How many shards --slurm makes [default: 8]
    #[arg(long, value_name = "N")]
    shards: Option<NonZeroU32>,
    /// Run nothing, but join the logs of DIR/shards/* into DIR's, and report on it
    #[arg(long, conflicts_with = "shard")]
    gather: bool,
    #[command(flatten)]
    run: RunArgs,
}

fn suite(
    args: &Args,
    source: &Source,
    file: &CampaignFile,
    judge: &ModelJudge,
) -> Result<(Suite, Status), Failure> {
    let mut suite = Suite::new(args.run.shard);
    let mut status = add_inputs(&mut suite, &file.tests)?;
    let reachable = |test: &_| crate::generate::judge(&judge.model, test);
    for (spec, span) in file.specs() {
        let tests = spec
            .tests(Some(&reachable))
            .map_err(|error| source.error_at(span.clone(), error.to_string()))?;
        let mut made = 0;
        for generated in tests {
            made += 1;
            match generated {
                Ok(generated) => suite.add_generated(generated).map_err(Failure::bad_input)?,
                Err(undecided) => status.raise(Failure::missing(undecided).report()),
            }
        }
        if made == 0 {
            status.raise(Failure::from(source.error_at(span, "this table makes no test")).report());
        }
    }
    Ok((suite, status))
}

fn submit(args: &Args, file: &CampaignFile) -> Result<Status, Failure> {
    // A mistake is cheaper to find here than after a night in the queue.
    Toolkit::find()?;
    args.run
        .device
        .profile
        .as_deref()
        .or(file.profile.as_deref())
        .map(Profile::read)
        .transpose()?;
    let mut command: Vec<OsString> = vec![env::current_exe().map_err(Failure::missing)?.into()];
    command.extend(env::args_os().skip(1).filter(|word| word != "--slurm"));
    // A node without a GPU must fail, not fall back to the simulator.
    command.extend(args.run.device.device.is_none().then(|| "--device=cuda".into()));
    let mut options = file.slurm.clone();
    options.shards = args.shards.or(options.shards);
    let needs_gpus = !matches!(args.run.device.device, Some(Choice::Simulator(_)));
    let jobs =
        slurm::submit(&command, &args.out, &options, needs_gpus).map_err(Failure::missing)?;
    let slurm::Submitted { shards, array, gather, .. } = jobs;
    if args.run.json {
        let line = serde_json::json!({ "shards": shards, "array": array, "gather": gather });
        json_line(&mut io::stdout(), &line)?;
    } else {
        let (shards, out) = (counted(shards, "shard"), args.out.display());
        writeln!(
            io::stdout(),
            "Job {array} runs {shards}, and job {gather} gathers them into {out}."
        )?;
    }
    Ok(Status::Done)
}

fn gather(args: &Args, suite: &Suite, judge: &ModelJudge) -> Result<Status, Failure> {
    let mut logs = slurm::shard_folders(&args.out).unwrap_or_default();
    logs.iter_mut().for_each(|folder| folder.push(LOG));
    logs.retain(|log| log.exists());
    if logs.is_empty() {
        return Err(Failure::missing(format!(
            "no shard has written a log in {}",
            args.out.display()
        )));
    }
    warplab_logs::join(&logs, &args.out.join(LOG))?;
    let mut summary = Summary::default();
    for record in LogReader::open(&args.out.join(LOG))? {
        let record = record?;
        summary.add(&record);
        if args.run.json {
            json_line(&mut io::stdout(), &record)?;
        }
    }
    let status = summary.conclude(suite, judge, !args.run.json)?;
    Ok(match summary.missing(suite) {
        0 => status,
        missing => {
            let cause = format!(
                "no shard has finished {}; submit the campaign again",
                counted(missing, "test")
            );
            status.max(Failure::missing(cause).report())
        }
    })
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let source = match &args.file {
        Some(path) => CampaignFile::source(path)?,
        None => Source::new("the quick start", QUICK_START),
    };
    let file = CampaignFile::parse(
        &source,
        args.file.as_deref().and_then(Path::parent).unwrap_or(Path::new("")),
    )?;
    let judge = args.run.judge(&file).map_err(|error| match file.model() {
        Some((name, span)) if error.to_string().starts_with(&format!("{name}: ")) => {
            source.error_at(span, format!("`{name}` {}", error.message()))
        }
        _ => error,
    })?;
    let (mut suite, mut status) = suite(args, &source, &file, &judge)?;
    if status == Status::BadInput && (args.slurm || suite.entries().is_empty()) {
        return Ok(status);
    } else if args.slurm {
        return Ok(status.max(submit(args, &file)?));
    }

    let (log, tests, report) =
        (args.out.join(LOG), args.out.join("tests"), args.out.join("report.html"));
    let save =
        |suite: &mut Suite| suite.save(&tests).map_err(|error| Failure::unwritable(&tests, &error));
    if args.gather {
        status.raise(gather(args, &suite, &judge)?);
        save(&mut suite)?;
    } else {
        let pools = args.run.pools(&file)?;
        fs::create_dir_all(&args.out).map_err(|error| Failure::unwritable(&args.out, &error))?;
        let writer = LogWriter::open(&log)?;
        save(&mut suite)?;
        status.raise(args.run.run(&file, (&suite, &judge), pools, Some(writer))?);
    }
    match write_report(std::slice::from_ref(&log), &judge, &report) {
        Ok(()) => {
            tell(format!("The log is {}, and the report {}.", log.display(), report.display()))
        }
        Err(failure) => status.raise(failure.report()),
    }
    Ok(status)
}
