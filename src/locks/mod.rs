//! `warplab lock` and `warplab kernel`

mod output;

use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;
use warplab_locks::{Across, Argument, Error, Extent, Job, Launch, Lock, Target, Verdict};
use warplab_models::Model;
use warplab_ptx::Keyword;

use crate::status::{Failure, Status};
use output::{Outcome, Writer};

#[derive(clap::Args)]
pub struct LockArgs {
    /// CUDA files that define `lock(T*)` and `unlock(T*)`, or `with_lock(T*, F body)`
    #[arg(required = true, value_name = "FILE.cu")]
    files: Vec<PathBuf>,

    /// How many threads contend
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u32).range(1..=i64::from(Lock::MAX_THREADS)))]
    threads: u32,

    /// How often each takes the lock
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=i64::from(Lock::MAX_ROUNDS)))]
    rounds: u32,

    /// Put each contender in its own warp of one CTA, its own CTA of one GPU, or its own GPU
    #[arg(long, value_name = "warp|cta|gpu", default_value = "cta", value_parser = across)]
    across: Across,

    #[command(flatten)]
    common: Common,

    #[command(flatten)]
    names: Names,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Names in the file")]
struct Names {
    /// The function that acquires [default: lock]
    #[arg(long, value_name = "NAME", conflicts_with = "with_lock")]
    lock: Option<String>,

    /// The function that releases [default: unlock]
    #[arg(long, value_name = "NAME", conflicts_with = "with_lock")]
    unlock: Option<String>,

    /// The function that runs a body under the lock [default: with_lock]
    #[arg(long, value_name = "NAME")]
    with_lock: Option<String>,

    /// The function that acquires for a reader [default: lock_shared, if there is one]
    #[arg(long, value_name = "NAME")]
    lock_shared: Option<String>,

    /// The function that releases for a reader [default: unlock_shared]
    #[arg(long, value_name = "NAME")]
    unlock_shared: Option<String>,

    /// The function that sets up the zeroed lock [default: lock_init, if there is one]
    #[arg(long, alias = "lock-init", value_name = "NAME")]
    init: Option<String>,

    /// The lock's type, if the functions are its members or templates
    #[arg(long = "type", value_name = "TYPE")]
    type_name: Option<String>,
}

#[derive(clap::Args)]
pub struct KernelArgs {
    /// CUDA or PTX files
    #[arg(required = true, value_name = "FILE.cu|FILE.ptx")]
    files: Vec<PathBuf>,

    /// How many CTAs
    #[arg(long, value_name = "X[,Y[,Z]]", default_value = "2")]
    grid: Extent,

    /// How many threads in each
    #[arg(long, value_name = "X[,Y[,Z]]", default_value = "1")]
    block: Extent,

    /// The kernel, if there are several
    #[arg(long, value_name = "NAME")]
    kernel: Option<String>,

    /// The next argument: a number, `buffer`, `[1,2,3]` for a buffer that starts so, or `{buffer,3}`
    /// for a struct [default: a zeroed buffer for a pointer]
    #[arg(long = "arg", value_name = "VALUE", allow_negative_numbers = true)]
    arguments: Vec<Argument>,

    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
struct Common {
    /// Find a cheapest fix; of correct code, list what can be weakened
    #[arg(long)]
    fix: bool,

    /// Write the fix to a file, for `patch -p0`. Implies --fix
    #[arg(long, value_name = "FILE")]
    patch: Option<PathBuf>,

    /// Write each failing execution to this folder as a litmus test
    #[arg(long, value_name = "DIR")]
    emit_litmus: Option<PathBuf>,

    /// Draw each failing execution in this folder
    #[arg(long, value_name = "DIR")]
    svg: Option<PathBuf>,

    /// Print one JSON object for each file
    #[arg(long)]
    json: bool,

    /// A built-in model or a cat file. It must flag `data-race`
    #[arg(long, value_name = "NAME|FILE.cat", default_value = Model::BUILT_IN[0])]
    model: PathBuf,

    /// How often a loop that is not a spin may go round again [default: 4, or up to 32 if that is cheap]
    #[arg(long, value_name = "N")]
    unroll: Option<u32>,

    /// For the check of each file, and again for --fix
    #[arg(long, value_name = "SECONDS", default_value_t = Job::TIMEOUT_SECONDS, value_parser = value_parser!(u64).range(1..))]
    timeout: u64,

    /// A folder for nvcc to search for headers
    #[arg(short = 'I', value_name = "DIR")]
    includes: Vec<String>,

    /// A macro for nvcc to define
    #[arg(short = 'D', value_name = "NAME[=VALUE]")]
    macros: Vec<String>,

    /// The architecture to compile for, such as sm_90 [default: nvcc's]
    #[arg(long, value_name = "ARCH")]
    arch: Option<String>,

    /// The C++ standard
    #[arg(long, default_value = "c++17", value_parser = ["c++17", "c++20", "c++23"])]
    std: String,
}

fn across(word: &str) -> Result<Across, &'static str> {
    Across::from_word(word).ok_or("expected warp, cta or gpu")
}

pub fn lock(args: &LockArgs) -> Result<Status, Failure> {
    let (mut lock, names) = (Lock::default(), &args.names);
    (lock.threads, lock.rounds, lock.across) = (args.threads, args.rounds, args.across);
    (lock.lock, lock.unlock) = (names.lock.clone(), names.unlock.clone());
    (lock.lock_shared, lock.unlock_shared) =
        (names.lock_shared.clone(), names.unlock_shared.clone());
    (lock.with_lock, lock.init) = (names.with_lock.clone(), names.init.clone());
    lock.type_name = names.type_name.clone();
    run(&args.files, &Target::Lock(lock), &args.common)
}

pub fn kernel(args: &KernelArgs) -> Result<Status, Failure> {
    let mut launch = Launch::new(args.grid, args.block);
    (launch.kernel, launch.arguments) = (args.kernel.clone(), args.arguments.clone());
    run(&args.files, &Target::Kernel(launch), &args.common)
}

fn run(files: &[PathBuf], target: &Target, common: &Common) -> Result<Status, Failure> {
    let model = Model::load(&common.model, None)?;
    let (mut writer, mut status) = (Writer::new(common, files)?, Status::Done);
    for file in files {
        match Job::read(file, target.clone(), model.clone()).and_then(|job| check(job, common)) {
            Ok(outcome) => {
                status.raise(match outcome.report.verdict {
                    Verdict::Correct => Status::Done,
                    Verdict::Broken => Status::Finding,
                    Verdict::Undecided => Status::Undecided,
                });
                writer.write(outcome)?;
            }
            Err(Error::Tool(error)) => status.raise(Failure::from(error).report()),
            Err(error) => status.raise(Failure::bad_input(error).report()),
        }
    }
    Ok(status)
}

fn check(mut job: Job, common: &Common) -> Result<Outcome, Error> {
    (job.unroll, job.timeout) = (common.unroll, Duration::from_secs(common.timeout));
    job.flags.extend(common.includes.iter().map(|folder| format!("-I{folder}")));
    job.flags.extend(common.macros.iter().map(|definition| format!("-D{definition}")));
    job.flags.extend(common.arch.iter().map(|arch| format!("-arch={arch}")));
    job.flags.push(format!("-std={}", common.std));
    let build = job.build()?;
    let report = build.check();
    let wants =
        |verdict: Verdict| (common.fix || common.patch.is_some()) && report.verdict == verdict;
    let fix = wants(Verdict::Broken).then(|| build.fix());
    let weakenings = wants(Verdict::Correct).then(|| build.weakenings());
    Ok(Outcome { report, fix, weakenings })
}
