//! `warplab analyze deadlock` from the command line.

use std::fs;

use assert_cmd::cargo::cargo_bin_cmd;
use serde_json::{Value, json};

const ORDER: &str = "examples/deadlock/order.c";

struct Run {
    status: i32,
    out: String,
    err: String,
}

fn deadlock(args: &[&str]) -> Run {
    let output =
        cargo_bin_cmd!("warplab").args(["analyze", "deadlock"]).args(args).output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Run { status: output.status.code().unwrap(), out, err }
}

/// Runs on a program that is given as text.
fn on_text(name: &str, text: &str, args: &[&str]) -> Run {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    fs::write(&path, text).unwrap();
    deadlock(&[&[path.to_str().unwrap()], args].concat())
}

/// What an option writes to a file of this name.
fn written(option: &str, name: &str, run: impl Fn(&[&str]) -> Run) -> String {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    assert_eq!(run(&[option, path.to_str().unwrap()]).status, 1);
    fs::read_to_string(path).unwrap()
}

fn buggy(args: &[&str]) -> Run {
    deadlock(&[&[ORDER, "-DBUG"], args].concat())
}

#[test]
fn a_report_shows_each_thread_with_its_calls() {
    let run = buggy(&[]);
    assert_eq!(run.status, 1);
    let expected = "\
potential-deadlock: 1 alarm

1. lock order cycle accounts -> journal -> accounts (every pointer has one target)
   Thread main
     holds accounts
       order.c:26 in main
       order.c:8 in with_both
     wants journal
       order.c:26 in main
       order.c:9 in with_both
   Thread auditor, created at order.c:25
     holds journal
       order.c:16 in auditor
       order.c:8 in with_both
     wants accounts
       order.c:16 in auditor
       order.c:9 in with_both

Assumptions:";
    assert!(run.out.replace(ORDER, "order.c").starts_with(expected), "{}", run.out);
}

#[test]
fn a_proof_lists_its_assumptions_and_spinlocks() {
    let run = deadlock(&["examples/deadlock/barrier.cu", "--stats"]);
    assert!(run.status == 0 && run.out.starts_with("deadlock-free\n"), "{}", run.out);
    for part in [
        "barrier.cu:6: compare-and-swap on word",
        "sequentially consistent",
        "`warplab lock`",
        "Largest lockset",
    ] {
        assert!(run.out.contains(part), "{part} is not in {}", run.out);
    }
}

#[test]
fn json_has_the_verdict_and_the_statistics() {
    let record: Value = serde_json::from_str(&buggy(&["--json"]).out).unwrap();
    assert_eq!(
        [&record["verdict"], &record["alarms"][0]["kind"]],
        ["potential-deadlock", "lock-cycle"]
    );
    let keys = [
        "threads",
        "threads_in_loop",
        "locks",
        "lock_operations",
        "indeterminate_lock_operations",
        "largest_lockset",
        "cycles",
        "longest_valid_cycle",
    ];
    assert_eq!(
        keys.map(|key| record["statistics"][key].as_u64().unwrap()),
        [2, 0, 2, 2, 0, 2, 1, 2]
    );
}

#[test]
fn certain_alarms_come_first() {
    let text = "#include <pthread.h>
        pthread_mutex_t row[4], one;
        int main(int n, char **_) { pthread_mutex_lock(&row[n]); pthread_mutex_lock(&row[n / 2]);
        pthread_mutex_lock(&one); pthread_mutex_lock(&one); }";
    let record: Value = serde_json::from_str(&on_text("p.c", text, &["--json"]).out).unwrap();
    assert_eq!([0, 1].map(|at| &record["alarms"][at]["certainty"]), ["exact", "summary"]);
}

#[test]
fn sarif_has_a_flow_for_each_thread() {
    let log: Value = serde_json::from_str(&written("--sarif", "out.sarif", buggy)).unwrap();
    let result = &log["runs"][0]["results"][0];
    assert_eq!(result["ruleId"], log["runs"][0]["tool"]["driver"]["rules"][0]["id"]);
    let place = json!({"artifactLocation": {"uri": ORDER}, "region": {"startLine": 9}});
    assert_eq!(result["locations"][0]["physicalLocation"], place);
    assert_eq!(result["codeFlows"][0]["threadFlows"].as_array().unwrap().len(), 2);
}

#[test]
fn graphs_keep_file_names_as_text() {
    let text = fs::read_to_string(ORDER).unwrap();
    let run = |args: &[&str]| on_text("<a>&\".c", &text, &[&["-DBUG"], args].concat());
    let (dot, svg) = (written("--graph", "g.dot", run), written("--graph", "g.svg", run));
    assert!(
        dot.contains("0 -> 1") && dot.contains("1 -> 0") && dot.contains("&amp;\\\".c:9"),
        "{dot}"
    );
    assert!(
        svg.contains(">journal<") && svg.contains("&lt;a&gt;&amp;") && !svg.contains("<a>"),
        "{svg}"
    );
}

#[test]
fn named_functions_are_locks() {
    let text = "void enter(int, void *), leave(void *); int x; int main(void) { enter(0, &x); enter(0, &x); leave(&x); }";
    let run = on_text("p.c", text, &["--lock-function", "enter:2", "--unlock-function", "leave"]);
    assert!(run.status == 1 && run.out.contains("main may lock x twice"), "{}", run.out);
}

#[test]
fn an_unknown_construct_is_undecided_at_its_line() {
    let run = on_text("p.c", "long syscall(long, ...);\nint main(void) { syscall(202); }", &[]);
    assert!(run.status == 3 && run.out.contains("p.c:2: `syscall` is not modelled"), "{}", run.out);
}

#[test]
fn bad_usage_is_refused() {
    let cases = [
        (&[ORDER, "--graph", "g.png"][..], 2, ".svg or .dot"),
        (&[ORDER, "--sarif", ORDER], 2, "is a source"),
        (&["absent.c"], 2, "absent.c"),
        (&[ORDER, "--clang", "no-such-clang"], 3, "no-such-clang"),
    ];
    for (args, status, cause) in cases {
        let run = deadlock(args);
        assert!(run.status == status && run.err.contains(cause), "{args:?}: {}", run.err);
    }
}
