//! The command line: one module a subcommand. Only this crate prints or exits.

mod analyze;
mod arguments;
mod campaign;
mod check;
mod compiling;
mod completions;
mod convert;
mod doctor;
mod generate;
mod locks;
mod log;
mod output;
mod run;
mod running;
mod sass;
mod setup;
mod status;
mod tune;

use std::num::NonZeroUsize;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use status::{Failure, Status};

/// Parsing and the analyses spend a fifth of their time in the system's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
#[command(version, about, after_help = status::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// Threads to use [default: one for each core]
    #[arg(long, short, global = true, value_name = "N")]
    jobs: Option<NonZeroUsize>,
}

#[derive(Subcommand)]
enum Command {
    /// Generate, verify, run and report in one go
    Campaign(campaign::Args),
    /// Generate litmus tests from cycles of relaxation edges
    Gen(generate::Args),
    /// Say which final states a memory model allows
    Check(check::Args),
    /// Translate tests between litmus dialects
    Convert(convert::Args),
    /// Check that the machine code of tests still is the tests; needs no GPU
    Sass(sass::Args),
    /// Run tests on a GPU or on the simulator
    Run(run::Args),
    /// Find the stress that gives the most weak outcomes a second
    Tune(tune::Args),
    /// Import, compare and present results
    Log(log::Args),
    /// Check a CUDA lock under the PTX memory model, and mend it
    Lock(locks::LockArgs),
    /// Check a small CUDA kernel for races, failed assertions and hangs
    Kernel(locks::KernelArgs),
    /// Analyse concurrent C and CUDA source
    Analyze(analyze::Args),
    /// Install NVIDIA's compiler and disassembler, unless a toolkit is already there
    Setup,
    /// Say which toolkit, GPUs and tools were found
    Doctor,
    #[command(hide = true)]
    Worker { ordinal: u16 },
    /// Print a completion script for a shell
    Completions(completions::Args),
}

fn run(cli: Cli) -> Result<Status, Failure> {
    if let Some(jobs) = cli.jobs {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(jobs.get());
        pool.build_global().map_err(Failure::missing)?;
    }
    match cli.command {
        Command::Campaign(args) => campaign::run(&args),
        Command::Gen(args) => generate::run(&args),
        Command::Check(args) => check::run(&args),
        Command::Convert(args) => convert::run(&args),
        Command::Sass(args) => sass::run(&args),
        Command::Run(args) => run::run(&args),
        Command::Tune(args) => tune::run(&args),
        Command::Log(args) => log::run(&args),
        Command::Lock(args) => locks::lock(&args),
        Command::Kernel(args) => locks::kernel(&args),
        Command::Analyze(args) => analyze::run(&args),
        Command::Setup => setup::run(),
        Command::Doctor => doctor::run(),
        Command::Worker { ordinal } => running::devices::worker(ordinal),
        Command::Completions(args) => completions::run(&args),
    }
}

fn main() -> ExitCode {
    run(Cli::parse()).unwrap_or_else(Failure::report).into()
}
