//! Each program is free of deadlocks as it stands, and has the stated fault with `-DBUG`.

use std::path::Path;

use rayon::prelude::*;
use warplab_deadlock::{Report, Verdict};

use crate::check;

/// The kinds of its alarms, or else its verdict.
fn findings(report: &Report) -> Vec<&'static str> {
    match report.verdict {
        Verdict::DeadlockFree => vec!["deadlock-free"],
        Verdict::Undecided => vec!["undecided"],
        Verdict::PotentialDeadlock => report.alarms.iter().map(|it| it.kind.name()).collect(),
    }
}

/// Each pair is a title, a file name, a program and its fault.
fn check_pairs(pairs: &[(&str, &str, String, &str)]) {
    let wrong = pairs.par_iter().flat_map_iter(|(title, name, text, fault)| {
        [("-UBUG", "deadlock-free"), ("-DBUG", *fault)].map(|(flag, expected)| {
            let found = findings(&check(name, text, &[flag]));
            (!found.contains(&expected)).then(|| format!("{title}, {flag}: {found:?}"))
        })
    });
    let wrong: Vec<String> = wrong.flatten().collect();
    assert!(pairs.len() > 10 && wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn examples() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../examples/deadlock");
    let read = |entry: std::io::Result<std::fs::DirEntry>| {
        let entry = entry.unwrap();
        (entry.file_name().into_string().unwrap(), std::fs::read_to_string(entry.path()).unwrap())
    };
    let files: Vec<(String, String)> = folder.read_dir().unwrap().map(read).collect();
    let pairs = files.iter().map(|(name, text)| {
        let fault = text.lines().find_map(|line| line.strip_prefix("// With -DBUG: ")).unwrap();
        (name.as_str(), name.as_str(), text.clone(), fault)
    });
    check_pairs(&pairs.collect::<Vec<_>>());
}
