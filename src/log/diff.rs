//! `warplab log diff`

use std::io::{self, Write};
use std::path::PathBuf;

use serde::Serialize;
use warplab_logs::{
    Confidence, Counts, Diff, Nature, Pair, Relation, Results, Side, Strength, grouped, printable,
};

use super::{FilterArgs, counted, log_path, stdout, tell, warn_all, write_columns};
use crate::output::json_line;
use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct Args {
    /// The first chip's log
    #[arg(value_parser = log_path)]
    a: PathBuf,

    /// The second chip's log
    #[arg(value_parser = log_path)]
    b: PathBuf,

    /// List only the tests that are weak on A, and run but not weak on B
    #[arg(long)]
    weaker: bool,

    /// List only the tests that are weak on B, and run but not weak on A
    #[arg(long)]
    stronger: bool,

    /// List only the tests that are weak on both or on neither
    #[arg(long, visible_alias = "equal", conflicts_with = "assert")]
    same: bool,

    /// Exit with 1 if the chips differ (with --weaker or --stronger: in that way), and with 3 if
    /// missing tests or too few runs leave that open
    #[arg(long)]
    assert: bool,

    /// The chip to take from A, if it holds several
    #[arg(long, value_name = "NAME")]
    chip_a: Option<String>,

    /// The chip to take from B, if it holds several
    #[arg(long, value_name = "NAME")]
    chip_b: Option<String>,

    /// The confidence of upper bounds, and of "enough runs"
    #[arg(long, default_value_t, value_name = "LEVEL")]
    confidence: Confidence,

    /// Print one JSON object for each test that both ran
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    filter: FilterArgs,
}

#[derive(Serialize)]
struct Row<'a> {
    test: &'a str,
    hash: Option<&'a str>,
    chip: [&'a str; 2],
    nature: [Nature; 2],
    weak: [u64; 2],
    runs: [u64; 2],
    relation: Option<Relation>,
    upper_bound: [Option<f64>; 2],
    runs_needed: Option<u64>,
    enough_runs: Option<bool>,
}

impl Args {
    fn lists(&self, relation: Relation) -> bool {
        match relation {
            _ if !(self.weaker || self.stronger || self.same) => true,
            Relation::Weaker => self.weaker,
            Relation::Stronger => self.stronger,
            Relation::Both | Relation::Neither => self.same,
        }
    }
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let mut results = Results::read_pair([
        Side { log: &args.a, chip: args.chip_a.as_deref() },
        Side { log: &args.b, chip: args.chip_b.as_deref() },
    ])?;
    warn_all(&results.warnings);
    args.filter.apply(&mut results)?;
    let diff = results.diff([0, 1], args.confidence);
    let mut names = [0, 1].map(|chip| printable(&results.chips[chip].to_string()).into_owned());
    if names[0] == names[1] {
        names = [format!("{} (A)", names[0]), format!("{} (B)", names[1])];
    }
    let mut out = stdout();
    if args.json {
        for pair in
            diff.pairs().filter(|pair| pair.relation.is_some_and(|relation| args.lists(relation)))
        {
            json_line(&mut out, &row(args, &results, &pair))?;
        }
        out.flush()?;
        conclusions(diff, &names).iter().for_each(tell);
    } else {
        write_sections(&mut out, args, diff, &names)?;
        conclusions(diff, &names).iter().try_for_each(|line| writeln!(out, "{line}"))?;
        out.flush()?;
    }
    let claims = [(Relation::Weaker, diff), (Relation::Stronger, diff.reversed())];
    let asserted = claims.into_iter().filter(|(relation, _)| args.assert && args.lists(*relation));
    let statuses = asserted.map(|(_, diff)| match diff.strength().holds() {
        Some(true) => Status::Done,
        Some(false) => Status::Finding,
        None => Status::Undecided,
    });
    Ok(statuses.max().unwrap_or_default())
}

fn row<'a>(args: &Args, results: &'a Results, pair: &Pair<'a>) -> Row<'a> {
    let devices = [0, 1].map(|chip| &results.chips[chip].device);
    Row {
        test: &pair.test.name,
        hash: pair.test.hash.as_deref(),
        chip: devices.map(|device| device.name.as_str()),
        nature: devices.map(|device| device.nature()),
        weak: pair.counts.map(|counts| counts.weak),
        runs: pair.counts.map(|counts| counts.runs),
        relation: pair.relation,
        upper_bound: pair.counts.map(|counts| counts.upper_bound(args.confidence)),
        runs_needed: pair.runs_needed,
        enough_runs: pair.enough_runs,
    }
}

fn write_sections(
    out: &mut impl Write,
    args: &Args,
    diff: Diff,
    [a, b]: &[String; 2],
) -> io::Result<()> {
    let sections = [
        (Relation::Weaker, format!("Weak on {a}, not seen on {b}"), true),
        (Relation::Stronger, format!("Weak on {b}, not seen on {a}"), true),
        (Relation::Both, "Weak on both".to_owned(), args.same),
        (Relation::Neither, "Seen on neither".to_owned(), args.same),
    ];
    for (relation, title, in_full) in sections.into_iter().filter(|section| args.lists(section.0)) {
        let pairs = || diff.pairs().filter(|pair| pair.relation == Some(relation));
        writeln!(out, "{title}: {}", counted(pairs().count(), "test"))?;
        if in_full && pairs().next().is_some() {
            let headings = ["  test", a, b, ""].map(String::from).to_vec();
            let lines = pairs().map(|pair| {
                let [first, second] = pair.counts.map(|counts| counts.to_string());
                vec![format!("  {}", pair.test.label()), first, second, pair.remarks()]
            });
            write_columns(out, [headings].into_iter().chain(lines).collect(), 1..3)?;
            writeln!(out)?;
        }
    }
    Ok(())
}

fn conclusions(diff: Diff, [a, b]: &[String; 2]) -> Vec<String> {
    let ran = |ran: [bool; 2]| diff.pairs().filter(move |pair| pair.counts.map(Counts::ran) == ran);
    let mut lines = Vec::new();
    for (name, only) in [(a, [true, false]), (b, [false, true])] {
        let count = ran(only).count();
        lines
            .extend((count > 0).then(|| format!("Run only on {name}: {}", counted(count, "test"))));
    }
    let changed = ran([true, false]).filter(|pair| pair.test.label() != pair.test.name).count();
    if changed > 0 {
        let changed = counted(changed, "test");
        lines.push(format!("Not compared, as a different test has the same name: {changed}"));
    }
    lines.extend([verdict(diff.strength(), a, b), verdict(diff.reversed().strength(), b, a)]);
    lines
}

fn verdict(strength: Strength, a: &str, b: &str) -> String {
    let Strength { compared, against, too_few_runs, not_run } = strength;
    let compared = counted(compared, "test");
    let answer = match strength.holds() {
        Some(true) => format!("Yes, on the {compared} that both ran"),
        Some(false) if too_few_runs == 0 => {
            format!("No: it is weaker on {}", counted(against, "test"))
        }
        Some(false) => format!(
            "No: it is weaker on {}, and on {} more that {b} ran too few times",
            counted(against, "test"),
            grouped(too_few_runs)
        ),
        None if strength.compared == 0 => "Undecided: they ran no test in common".to_owned(),
        None if too_few_runs > 0 => format!(
            "Undecided: it is weaker on {} that {b} ran too few times",
            counted(too_few_runs, "test")
        ),
        None => format!(
            "Undecided: yes on the {compared} that both ran, but {} that only one ran could \
             change that",
            counted(not_run, "test")
        ),
    };
    format!("Is {a} at least as strong as {b}? {answer}.")
}
