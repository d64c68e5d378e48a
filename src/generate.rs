//! `warplab gen`

use std::io::Write;
use std::path::PathBuf;

use serde::Serialize;
use warplab_gen::{Generated, Judge, Memory, Mode, Only, Spec, edge_reference};
use warplab_litmus::Test;
use warplab_models::{Model, Options};

use crate::arguments::keyword;
use crate::check::ModelArgs;
use crate::output::{self, json_line, tell};
use crate::status::{Failure, Status};

const EXAMPLES: &str = "Examples:
  warplab gen --edges 'Rfe,Fre,Coe,Pod**' --size 6 --scopes all --memory all --out suite
  warplab gen --cycle 'Membar.gldWW Rfe DpAddrdR Fre'
  warplab gen --cross 'Fence.*.*dWW Rfe Fence.*.*dRR Fre' --accesses Weak,Rlx --boundary --out mp";

const CYCLES: &str = "Cycles";
const VARIANTS: &str = "Variants of each cycle";
const MODEL: &str = "Choosing by a model";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(group = clap::ArgGroup::new("source").required(true).multiple(true))]
#[command(group = clap::ArgGroup::new("judged"))]
#[command(mut_args(tie_model_to_judging))]
pub struct Args {
    #[command(flatten)]
    request: Box<Request>,

    #[command(flatten)]
    model: ModelArgs,

    /// Write NAME.litmus files here, instead of printing the tests
    #[arg(long, short, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Only print how many tests there are
    #[arg(long, conflicts_with = "out")]
    count: bool,
    /// Print one JSON object for each test
    #[arg(long)]
    json: bool,
    /// Describe the edges and annotations
    #[arg(long, group = "source")]
    list_edges: bool,
}

// The flags that a `[[generate]]` table of a campaign has too.
#[derive(clap::Args)]
struct Request {
    /// Enumerate all cycles of these edges
    #[arg(long, visible_alias = "safe", value_name = "LIST", group = "source", help_heading = CYCLES)]
    edges: Vec<String>,
    /// Each cycle must use one of these edges, as often as it likes
    #[arg(long, value_name = "LIST", group = "source", help_heading = CYCLES)]
    relax: Vec<String>,
    /// Let a cycle use several edges of --relax
    #[arg(long, help_heading = CYCLES)]
    mix: bool,
    /// Leave out cycles that have one of these edges or sequences
    #[arg(long, value_name = "LIST", help_heading = CYCLES)]
    reject: Vec<String>,
    /// The most edges in a cycle [default: 6]
    #[arg(long, value_name = "N", help_heading = CYCLES)]
    size: Option<usize>,
    /// The fewest edges in a cycle
    #[arg(long, value_name = "N", help_heading = CYCLES)]
    min_size: Option<usize>,
    /// The most threads in a test [default: 4]
    #[arg(long, value_name = "N", help_heading = CYCLES)]
    threads: Option<usize>,
    /// The fewest threads in a test
    #[arg(long, value_name = "N", help_heading = CYCLES)]
    min_threads: Option<usize>,
    /// The most edges within one thread [default: 4]
    #[arg(long, value_name = "N", help_heading = CYCLES)]
    thread_size: Option<usize>,
    /// Which edges may follow each other in a thread: none, two of which one stays at its
    /// location, or any [default: standard]
    #[arg(long, value_parser = keyword::<Mode>(), help_heading = CYCLES)]
    mode: Option<Mode>,
    /// One cycle, instead of --edges
    #[arg(long, value_name = "EDGES", num_args = 1.., group = "source", help_heading = CYCLES)]
    cycle: Vec<String>,
    /// A cycle with alternatives, instead of --edges: spaces between places, commas within one
    #[arg(long, value_name = "PLACES", num_args = 1.., group = "source", help_heading = CYCLES)]
    cross: Vec<String>,

    /// Annotations; each access that the edges leave open takes each in turn [default: Cg]
    #[arg(long, value_name = "LIST", help_heading = VARIANTS)]
    accesses: Vec<String>,
    /// Scope trees: intra-warp, intra-cta, intra-cluster, inter-cta, inter-kernel, inter-device;
    /// A+B for all trees that mix them; all (intra-cta+inter-cta); every [default: inter-cta, or
    /// what the edges fix]
    #[arg(long, value_name = "LIST", help_heading = VARIANTS)]
    scopes: Vec<String>,
    /// Where to put a location that only one CTA uses [default: global]
    #[arg(long, value_parser = keyword::<Memory>(), help_heading = VARIANTS)]
    memory: Option<Memory>,

    /// Keep the tests whose condition the model allows, or forbids
    #[arg(long, value_parser = keyword::<Only>(), group = "judged", help_heading = MODEL)]
    only: Option<Only>,
    /// Keep the forbidden tests that any single weakening makes allowed, each with those mutants
    #[arg(long, group = "judged", help_heading = MODEL)]
    boundary: bool,
}

/// A model alone would change nothing, though it would seem to.
fn tie_model_to_judging(flag: clap::Arg) -> clap::Arg {
    match flag.get_id().as_str() {
        "model" | "bell" => flag.requires("judged").help_heading(MODEL),
        _ => flag,
    }
}

impl Request {
    fn spec(&self) -> Spec {
        let list = |parts: &[String]| (!parts.is_empty()).then(|| parts.join(" "));
        Spec {
            edges: list(&self.edges),
            relax: list(&self.relax),
            mix: self.mix,
            reject: list(&self.reject),
            size: self.size,
            min_size: self.min_size,
            threads: self.threads,
            min_threads: self.min_threads,
            thread_size: self.thread_size,
            mode: self.mode,
            cycle: list(&self.cycle),
            cross: list(&self.cross),
            accesses: list(&self.accesses),
            scopes: list(&self.scopes),
            memory: self.memory,
            only: self.only,
            boundary: self.boundary,
        }
    }
}

#[derive(Serialize)]
struct Record<'a> {
    test: &'a str,
    family: &'a str,
    file: Option<String>,
    cycle: Option<&'a String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    parent: Option<&'a String>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    mutants: &'a [String],
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let mut out = output::stdout();
    let status = if args.list_edges {
        out.write_all(edge_reference().as_bytes())?;
        Status::Done
    } else {
        generate(args, &mut out)?
    };
    out.flush()?;
    Ok(status)
}

/// Whether a model lets a test's condition be reached, for `only` and `boundary`.
pub fn judge(model: &Model, test: &Test) -> Result<bool, String> {
    let verdict = model.reaches(test, &Options::default()).map_err(|error| error.reason)?;
    verdict.ok_or_else(|| "the search was incomplete; `warplab check` says why".to_owned())
}

fn generate(args: &Args, out: &mut impl Write) -> Result<Status, Failure> {
    let spec = args.request.spec();
    let (mut status, mut count) = (Status::Done, 0);
    if args.count && !spec.needs_model() {
        count = spec.count_candidates().map_err(Failure::bad_input)?;
    } else {
        let model = spec.needs_model().then(|| args.model.load()).transpose()?;
        let judge = model.as_ref().map(|model| |test: &Test| judge(model, test));
        let tests =
            spec.tests(judge.as_ref().map(|judge| judge as &Judge)).map_err(Failure::bad_input)?;
        if let Some(folder) = &args.out {
            std::fs::create_dir_all(folder).map_err(|error| Failure::unwritable(folder, &error))?;
        }
        for result in tests {
            match result {
                Ok(generated) => {
                    emit(args, &generated, out)?;
                    count += 1;
                }
                Err(undecided) => {
                    tell(format_args!("undecided: {undecided}"));
                    status.raise(Status::Undecided);
                }
            }
        }
    }
    match (args.count, &args.out) {
        (true, _) if args.json => json_line(out, &serde_json::json!({ "count": count }))?,
        (true, _) => writeln!(out, "{count}")?,
        _ if count == 0 && spec.needs_model() => tell("no test is left after the model's choice"),
        _ if count == 0 => tell("these edges make no test within the size, threads and scopes"),
        (_, Some(folder)) => {
            let plural = if count == 1 { "" } else { "s" };
            tell(format_args!("wrote {count} test{plural} to {}", folder.display()));
        }
        (_, None) => {}
    }
    Ok(status)
}

fn emit(args: &Args, generated: &Generated, out: &mut impl Write) -> Result<(), Failure> {
    let Generated { test, family, parent, mutants, .. } = generated;
    let file = args.out.as_ref().map(|folder| folder.join(format!("{}.litmus", test.name)));
    if let Some(file) = &file {
        std::fs::write(file, test.to_string())
            .map_err(|error| Failure::unwritable(file, &error))?;
    }
    match (args.count, args.json, file) {
        (false, true, file) => {
            let file = file.map(|file| file.display().to_string());
            let (cycle, parent) = (test.comments.first(), parent.as_ref());
            json_line(out, &Record { test: &test.name, family, file, cycle, parent, mutants })?;
        }
        (false, false, None) => writeln!(out, "{test}")?,
        _ => {}
    }
    Ok(())
}
