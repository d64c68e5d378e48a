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

/// In a table, each program follows a line `== title: fault`.
fn check_table(name: &str, table: &str) {
    let pairs = table.split("\n== ").map(|entry| {
        let (heading, program) = entry.split_once('\n').unwrap();
        let (title, fault) = heading.split_once(": ").unwrap();
        (title, name, format!("{}{program}", include_str!("prelude.h")), fault)
    });
    check_pairs(&pairs.collect::<Vec<_>>());
}

#[test]
fn locks() {
    check_table("p.c", include_str!("locks.txt"));
}

#[test]
fn threads_and_waits() {
    check_table("p.c", include_str!("threads.txt"));
}

#[test]
fn exponentially_many_cycles_that_share_an_impossible_edge() {
    let orders = (0..38)
        .map(|at| format!("nest(row + {at}, row + {at} + 1); nest(row + {at}, row + {at} + 2);"));
    let text = format!(
        "{}mutex row[40]; THREAD(f) {{ {} return 0; }} MAIN {{ nest(row + 39, row); while (rand()) start(t, f, 0); }}",
        include_str!("prelude.h"),
        String::from_iter(orders)
    );
    assert_eq!(check("p.c", &text, &[]).verdict, Verdict::DeadlockFree);
}

#[test]
fn a_forgotten_unlock_is_one_alarm_and_hides_no_other() {
    let touches = "touch(&a);\n".repeat(20);
    let text = format!(
        "{}THREAD(f) {{ nest(&a, &c); return ab(0); }}
        MAIN {{ start(t, f, 0); ba(0); while (rand()) {{ lock(&c); {touches} if (rand()) unlock(&c); }} }}",
        include_str!("prelude.h")
    );
    let report = check("p.c", &text, &[]);
    assert_eq!(
        (findings(&report), report.more_alarms),
        (vec!["self-deadlock", "lock-cycle"], true)
    );
}

#[test]
fn kernels() {
    check_table("p.cu", include_str!("kernels.txt"));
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
