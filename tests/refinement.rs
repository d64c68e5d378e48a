//! `warplab analyze refinement`, `traces` and `compiler` from the command line.

use assert_cmd::cargo::cargo_bin_cmd;
use serde_json::{Value, json};

/// The exit status, and all that it printed.
fn analyze(words: &str) -> (i32, String) {
    let mut command = cargo_bin_cmd!("warplab");
    command.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/refinement"));
    let output = command.arg("analyze").args(words.split(' ')).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

/// The last line of JSON.
fn record(words: &str) -> (i32, Value) {
    let (status, text) = analyze(&words.replacen(' ', " --json ", 1));
    (status, serde_json::from_str(text.lines().last().unwrap()).expect(&text))
}

#[test]
fn each_example_has_its_verdict_and_status() {
    for (words, status, verdict) in [
        ("refinement moved_store.c", 0, "refines"),
        ("refinement promoted_counter.c", 0, "refines"),
        ("refinement promoted_counter.c --transformed careless", 1, "mismatch"),
        ("refinement merged_sections.c", 3, "undecided"),
        ("traces original.trace transformed.trace", 0, "match"),
        ("traces original.trace wrong.trace", 1, "mismatch"),
    ] {
        let (given, record) = record(words);
        assert_eq!((given, &record["verdict"]), (status, &json!(verdict)), "{words}");
    }
    assert!(analyze("refinement merged_sections.c").1.starts_with("not shown: same locks"));
}

#[test]
fn a_mismatch_has_the_values_and_both_traces() {
    let (_, record) = record("refinement stale_value.c");
    let place = ["constraint", "location", "segment", "line"].map(|key| &record[key]);
    assert_eq!(json!(place), json!(["state-at-unlock", "charge", 3, 23]));
    let [first, second] = [0, 1].map(|index| &record["values"][index]);
    assert_eq!(
        json!([first["segment"], second["segment"], second["name"]]),
        json!([1, 3, "price"])
    );
    assert_ne!(first["value"], second["value"]);
    let stale = format!("write charge {}", first["value"].as_str().unwrap());
    assert_eq!(
        record["traces"]["transformed"][5],
        json!({"segment": 3, "event": stale, "line": 22})
    );
    let (_, text) = analyze("refinement stale_value.c");
    assert!(
        text.contains(&stale) && text.contains("from the lock before segment 3: price"),
        "{text}"
    );
}

#[test]
fn a_bound_is_stated_with_its_line_also_in_sarif() {
    let folder = tempfile::tempdir().unwrap();
    let [source, sarif] =
        ["late.c", "out.sarif"].map(|name| folder.path().join(name).display().to_string());
    let text = "unsigned x;
        void original(int n) { for (int i = 0; i < n; i++) x++; }
        void transformed(int n) { for (int i = 0; i < n; i++) x += i != 100; }
        int main(void) { return 0; }";
    std::fs::write(&source, text).unwrap();
    let (status, bounded) = record(&format!("refinement {source} --bound 9 --sarif {sarif}"));
    assert_eq!((status, &bounded["bound"], &bounded["line"]), (3, &json!(9), &json!(2)));
    assert!(std::fs::read_to_string(sarif).unwrap().contains("within 9 turns"));
    assert_eq!(record(&format!("refinement {source}")).1["verdict"], "mismatch");
    assert_eq!(record(&format!("refinement {source} --timeout 0")).1["verdict"], "undecided");
    let (status, error) = analyze(&format!("refinement {source} --transformed main"));
    assert!(status == 2 && error.contains("same parameters"), "{error}");
}

#[test]
fn bad_input_is_named() {
    for (words, status, cause) in [
        ("refinement promoted_counter.c --transformed carless", 2, "did you mean `careless`?"),
        ("traces original.trace absent.trace", 2, "absent.trace: cannot be read"),
        ("traces original.trace moved_store.c", 2, "moved_store.c:1: `/*` is not read"),
        ("compiler --cc /nonexistent/cc", 3, "cannot run /nonexistent/cc"),
        ("compiler --cc gcc -- -fnonsense", 2, "-fnonsense"),
    ] {
        let (given, text) = analyze(words);
        assert!(given == status && text.contains(cause), "{words}: {given} {text}");
    }
}

#[test]
fn a_compiler_finding_is_saved_and_the_same_on_any_number_of_jobs() {
    let folder = tempfile::tempdir().unwrap();
    let out = folder.path().display();
    let test = |jobs| {
        let options = format!("--threads 26 --runs 1 --shrink 0 --jobs {jobs} --out {out}");
        analyze(&format!(
            "compiler --json --cc gcc --transformed -O2 {options} -- -fallow-store-data-races"
        ))
    };
    let (status, text) = test(2);
    assert_eq!((status, &text), (1, &test(1).1));
    let finding: Value = serde_json::from_str(text.lines().next().unwrap()).unwrap();
    let stem = format!("{out}/seed0-thread{}", finding["thread"]);
    assert!(std::fs::read_to_string(format!("{stem}.c")).unwrap().contains("void thread(void)"));
    let traces = format!("{stem}.original.trace {stem}.transformed.trace");
    let (_, again) = record(&format!("traces --allow-introduced-reads {traces}"));
    assert_eq!(
        [&again["constraint"], &again["location"]],
        [&json!("writes"), &finding["location"]]
    );
}
