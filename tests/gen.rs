//! `warplab gen` from the command line.

use std::path::Path;

use assert_cmd::cargo::cargo_bin_cmd;
use serde_json::{Value, json};
use warplab_litmus::Test;

struct Run {
    status: i32,
    out: String,
    err: String,
}

fn generate(args: &[&str]) -> Run {
    let output = cargo_bin_cmd!("warplab").arg("gen").args(args).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Run {
        status: output.status.code().unwrap(),
        out: text(output.stdout),
        err: text(output.stderr),
    }
}

fn records(args: &[&str]) -> Vec<Value> {
    let run = generate(&[args, &["--json"]].concat());
    assert_eq!(run.status, 0, "{}", run.err);
    run.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

const PLAIN: &str = "Rfe,Fre,Wse,Pod**";

#[test]
fn each_record_names_a_file_that_holds_its_test() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path().join("new folder/tests");
    let args = ["--edges", PLAIN, "--size", "4", "--scopes", "all", "--memory", "all", "--out"];
    let records = records(&[&args[..], &[folder.to_str().unwrap()]].concat());
    assert_eq!(records.iter().filter(|record| record["family"] == "MP").count(), 5);
    assert_eq!((records.len(), folder.read_dir().unwrap().count()), (27, 27));
    for record in records {
        let test = Test::read(Path::new(record["file"].as_str().unwrap())).unwrap();
        assert_eq!(
            [&record["test"], &record["cycle"]],
            [&json!(test.name), &json!(test.comments[0])]
        );
    }
}

#[test]
fn without_a_folder_the_test_is_printed() {
    let run = generate(&["--cycle", "Membar.gldWW", "Rfe", "DpAddrdR", "Fre"]);
    assert!(run.out.starts_with("GPU_PTX MP+membar.gl+addr+inter-cta\n"), "{}", run.out);
    assert!(run.out.ends_with("exists (1:r0=1 /\\ 1:r2=0)\n\n"), "{}", run.out);
    assert_eq!((run.status, run.err.as_str()), (0, ""));
}

#[test]
fn count_prints_only_the_number() {
    assert_eq!(generate(&["--edges", PLAIN, "--size", "8", "--count"]).out, "68\n");
    let repeated = ["--safe", "Fre", "--safe", "PodWR", "--relax", "Membar.gldWR", "--size", "4"];
    assert_eq!(records(&[&repeated[..], &["--count"]].concat()), [json!({ "count": 2 })]);
}

#[test]
fn the_edges_are_listed_in_both_syntaxes() {
    let run = generate(&["--list-edges"]);
    assert!(run.out.contains("Fence.sc.gpudWR") && run.out.contains("Po-d-Wgl2-Rgl2"));
}

fn names(args: &[&str]) -> Vec<String> {
    records(args).iter().map(|record| record["test"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn only_asks_the_chosen_model() {
    let cross = ["--cross", "Membar.*dWW Rfe DpAddrdR Fre", "--model", "scoped-rmo", "--only"];
    assert_eq!(names(&[&cross[..], &["allowed"]].concat()), ["MP+membar.cta+addr+inter-cta"]);
    assert_eq!(generate(&[&cross[..], &["forbidden", "--count"]].concat()).out, "2\n");
}

#[test]
fn boundary_finds_the_weakest_message_passing_that_ptx_forbids() {
    let accesses = "Weak,{Rlx,Acq,Rel}.{cta,gpu,sys}";
    let records =
        records(&["--cycle", "PodWW Rfe PodRR Fre", "--accesses", accesses, "--boundary"]);
    let parent = "MP+weak-po-rel.gpu+acq.gpu-po-weak+inter-cta";
    let mutants = [
        "MP+weak-po-rlx.gpu+acq.gpu-po-weak+inter-cta",
        "MP+weak-po-rel.cta+acq.gpu-po-weak+inter-cta",
        "MP+weak-po-rel.gpu+rlx.gpu-po-weak+inter-cta",
        "MP+weak-po-rel.gpu+acq.cta-po-weak+inter-cta",
    ];
    assert_eq!([&records[0]["test"], &records[0]["mutants"]], [&json!(parent), &json!(mutants)]);
    let rest: Vec<Value> = records[1..].iter().map(|r| json!([r["test"], r["parent"]])).collect();
    assert_eq!(rest, mutants.map(|mutant| json!([mutant, parent])));
}

#[test]
fn an_empty_result_is_pointed_out() {
    let run = generate(&["--edges", "Rfe,PodWW"]);
    assert_eq!((run.status, run.out.as_str()), (0, ""));
    assert!(run.err.contains("no test"));
}

#[test]
fn bad_input_exits_with_2_and_writes_nothing() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path().join("tests");
    let cases: [(&[&str], &str); 7] = [
        (&["--edges", PLAIN, "--model", "sc"], "--only"),
        (&["--edges", PLAIN, "--boundary", "--model", "ptx-7"], "did you mean `ptx-7.5`?"),
        (&["--edges", "Rfe,Fer"], "did you mean `Fre`?"),
        (&["--edges", PLAIN, "--scopes", "intra-block"], "is not one of intra-warp"),
        (&["--edges", PLAIN, "--size", "99"], "from 1 to 24"),
        (&["--cycle", "PodWW Fre"], "`Fre` cannot follow `PodWW`"),
        (&[], "--edges"),
    ];
    for (args, expected) in cases {
        let run = generate(&[args, &["--out", folder.to_str().unwrap()]].concat());
        assert_eq!((run.status, folder.exists()), (2, false));
        assert!(run.err.contains(expected), "{}", run.err);
    }
}

#[test]
fn a_folder_that_cannot_be_made_is_named() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().to_str().unwrap();
    let run = generate(&["--edges", PLAIN, "--out", path]);
    assert_eq!(run.status, 2);
    assert!(run.err.contains(&format!("{path}: cannot be written")), "{}", run.err);
}
