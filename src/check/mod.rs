//! `warplab check`

mod report;

use std::fs;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rayon::prelude::*;
use warplab_litmus::{Test, Untranslatable, input_files};
use warplab_models::{Explanation, Goal, Model, Options};
use warplab_ptx::Diagnostic;

use crate::output::warn;
use crate::status::{Failure, Status};
use report::Report;

/// How many tests are in hand at once, which bounds a batch's memory.
const BATCH: usize = 256;

/// The choice of a model, for any subcommand to flatten into its own arguments.
#[derive(clap::Args)]
pub struct ModelArgs {
    /// A cat file, or one of ptx-7.5, ptx-6.0, scoped-rmo and sc
    #[arg(long, value_name = "NAME|FILE", default_value = Model::BUILT_IN[0])]
    model: PathBuf,

    /// A bell file that declares the model's tags and scopes
    #[arg(long, value_name = "FILE")]
    bell: Option<PathBuf>,
}

impl ModelArgs {
    pub fn load(&self) -> Result<Model, Failure> {
        Ok(load_model(&self.model, self.bell.as_deref())?)
    }
}

/// A model that was saved empty would pass every chip, so that draws a warning.
pub fn load_model(name: &Path, bell: Option<&Path>) -> Result<Model, Diagnostic> {
    let model = Model::load(name, bell)?;
    if !model.has_axioms() {
        warn(format_args!("{} has no axioms, so it allows every outcome", model.name()));
    }
    Ok(model)
}

#[derive(clap::Args)]
pub struct Args {
    /// Litmus files in any dialect, folders of them, or @lists
    #[arg(required = true, value_name = "INPUT")]
    inputs: Vec<PathBuf>,

    #[command(flatten)]
    model: ModelArgs,

    /// Also say whether a thread can spin or wait for ever
    #[arg(long)]
    termination: bool,

    /// Show an execution with the condition's outcome, or the axiom and cycle that forbid it
    #[arg(long)]
    explain: bool,

    /// Like --explain, and draw each execution as an SVG file in this folder
    #[arg(long, value_name = "DIR")]
    witness: Option<PathBuf>,

    /// How often a loop that is not a spin may go round again
    #[arg(long, value_name = "N", default_value_t = Options::default().unroll)]
    unroll: u32,

    /// Leave a test undecided after this long
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    timeout: Option<Duration>,

    /// Print one JSON object for each test
    #[arg(long)]
    json: bool,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration
        .filter(|duration| !duration.is_zero())
        .ok_or("this is not a positive number of seconds")
}

/// What is printed about one test.
struct Printed {
    results: Vec<u8>,
    /// Why the results are incomplete.
    warnings: Vec<String>,
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let model = args.model.load()?;
    if let Some(folder) = &args.witness {
        fs::create_dir_all(folder).map_err(|error| Failure::unwritable(folder, &error))?;
    }
    let options =
        Options { unroll: args.unroll, timeout: args.timeout, termination: args.termination };
    let (mut files, mut status) = (input_files(&args.inputs), Status::Done);
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    loop {
        let batch: Vec<_> = files.by_ref().take(BATCH).collect();
        if batch.is_empty() {
            return Ok(status);
        }
        let check = |file: Result<PathBuf, Diagnostic>| check(args, &model, &options, &file?);
        // Tests differ so much in cost that each must be free to move to an idle thread.
        let checked: Vec<Result<Printed, Failure>> =
            match rayon::current_num_threads().min(batch.len()) {
                1 => batch.into_iter().map(check).collect(),
                _ => batch.into_par_iter().with_max_len(1).map(check).collect(),
            };
        for printed in checked {
            match printed {
                Ok(Printed { results, warnings }) => {
                    out.write_all(&results)?;
                    for warning in warnings {
                        out.flush()?;
                        let _ = writeln!(io::stderr(), "undecided: {warning}");
                        status.raise(Status::Undecided);
                    }
                }
                Err(failure) => {
                    out.flush()?;
                    status.raise(failure.report());
                }
            }
        }
        out.flush()?;
    }
}

/// `file:line`, or just the file for line 0.
pub fn position(file: &Path, line: u32) -> String {
    if line == 0 { file.display().to_string() } else { format!("{}:{line}", file.display()) }
}

fn check(args: &Args, model: &Model, options: &Options, file: &Path) -> Result<Printed, Failure> {
    let test = Test::read(file)?;
    let refused = |error: Untranslatable| {
        Failure::bad_input(format!("{}: {}", position(file, error.line), error.reason))
    };
    let outcomes = model.outcomes(&test, options).map_err(refused)?;
    let mut explanations = Vec::new();
    if args.explain || args.witness.is_some() {
        let hang = outcomes.hang.as_ref().map(|_| (Goal::Hang, "-hang"));
        for (goal, suffix) in [(Goal::Condition, "")].into_iter().chain(hang) {
            let explanation = model.explain(&test, goal, options).map_err(refused)?;
            let picture =
                args.witness.as_deref().map(|folder| draw(&explanation, &test, folder, suffix));
            explanations.push((explanation, picture.transpose()?.flatten()));
        }
    }
    let report = Report {
        file,
        test: &test,
        model,
        outcomes: &outcomes,
        termination: args.termination,
        explanations,
    };
    let mut results = Vec::with_capacity(512);
    if args.json { report.json(&mut results) } else { report.herd(&mut results) }?;
    Ok(Printed { results, warnings: report.warnings() })
}

/// Names repeat across files, so a picture's name also has the start of the test's hash.
fn draw(
    explanation: &Explanation,
    test: &Test,
    folder: &Path,
    suffix: &str,
) -> Result<Option<PathBuf>, Failure> {
    let Some(witness) = explanation.witness() else { return Ok(None) };
    let path = folder.join(format!("{}-{}{suffix}.svg", file_stem(&test.name), &test.hash()[..8]));
    fs::write(&path, witness.svg()).map_err(|error| Failure::unwritable(&path, &error))?;
    Ok(Some(path))
}

/// A test's name, made safe as the name of a file.
fn file_stem(name: &str) -> String {
    let safe = |c: char| if c.is_ascii_alphanumeric() || "+-_.".contains(c) { c } else { '_' };
    name.trim_start_matches(['.', '-']).chars().take(100).map(safe).collect()
}
