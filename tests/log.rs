//! `warplab log`, on the published results and on logs made here.

use std::fs;
use std::path::Path;

use assert_cmd::cargo::cargo_bin_cmd;
use serde_json::{Value, json};
use tempfile::TempDir;
use warplab_litmus::Test;

const CHIPS: [&str; 5] = [
    "results/fermi-gtx-540m.jsonl",
    "results/fermi-tesla-c2075.jsonl",
    "results/kepler-gtx-660.jsonl",
    "results/kepler-gtx-titan.jsonl",
    "results/maxwell-gtx-750.jsonl",
];
const KEPLER: &str = CHIPS[3];
const MAXWELL: &str = CHIPS[4];

struct Ran {
    status: i32,
    out: String,
    err: String,
}

impl Ran {
    fn column(&self, key: &str) -> Value {
        self.out.lines().map(|line| line.parse::<Value>().unwrap()[key].clone()).collect()
    }
}

fn log(args: &[&str]) -> Ran {
    let output = cargo_bin_cmd!("warplab").arg("log").args(args).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran {
        status: output.status.code().unwrap(),
        out: text(output.stdout),
        err: text(output.stderr),
    }
}

fn write(folder: &TempDir, name: &str, text: &str) -> String {
    let path = folder.path().join(name);
    fs::write(&path, text).unwrap();
    path.to_str().unwrap().to_owned()
}

fn text_of(path: &str) -> String {
    fs::read_to_string(path).unwrap()
}

#[test]
fn the_published_results_are_those_of_the_figures() {
    assert_eq!(
        log(&[&["table"][..], &CHIPS].concat()).out,
        "\
test            placement  memory          GTX 540m      Tesla C2075          GTX 660        GTX Titan      GTX 750
coRR            intra-cta  global  11,642 / 100,000  8,879 / 100,000  9,599 / 100,000  9,787 / 100,000  0 / 100,000
MP+cas          inter-cta  global       0 / 100,000      0 / 100,000      0 / 100,000     11 / 100,000  0 / 100,000
LB+spinlock     inter-cta  global       0 / 100,000     40 / 100,000      0 / 100,000    478 / 100,000  0 / 100,000
MP+counterlock  inter-cta  global       0 / 100,000      0 / 100,000      0 / 100,000     22 / 100,000  0 / 100,000
"
    );
}

#[test]
fn the_published_results_carry_their_tests() {
    for line in CHIPS.map(text_of).concat().lines() {
        let record: Value = line.parse().unwrap();
        let path = format!("results/tests/{}.litmus", record["test"].as_str().unwrap());
        assert_eq!(record["source"], text_of(&path));
        assert_eq!(record["hash"], Test::read(Path::new(&path)).unwrap().hash());
    }
}

#[test]
fn kepler_is_weaker_than_maxwell() {
    let text = log(&["diff", KEPLER, MAXWELL]);
    assert_eq!(text.status, 0);
    assert!(text.out.contains("11 / 100,000  0 / 100,000  rate < 3.0e-5 at 95%; enough runs"));
    assert!(text.out.contains("Is GTX 750 at least as strong as GTX Titan? Yes"));
    let rows = log(&["diff", "--weaker", "--json", "--family", "mp", KEPLER, MAXWELL]);
    assert_eq!(rows.column("weak"), json!([[11, 0], [22, 0]]));
    assert_eq!(log(&["diff", "--stronger", "--json", KEPLER, MAXWELL]).out, "");
    let same = log(&["diff", "--same", "--json", CHIPS[1], CHIPS[2]]);
    assert_eq!(same.column("relation"), json!(["both", "neither", "neither"]));
}

#[test]
fn an_assertion_passes_only_on_evidence() {
    let folder = TempDir::new().unwrap();
    let partial = write(&folder, "partial", text_of(MAXWELL).lines().next().unwrap());
    let brief = write(&folder, "brief", &text_of(MAXWELL).replace("100000", "3"));
    let unrelated = "logs/tests/fixtures/format-1.jsonl";
    for (args, status) in [
        (&[KEPLER, MAXWELL][..], 1),
        (&[KEPLER, KEPLER], 0),
        (&["--weaker", KEPLER, MAXWELL], 1),
        (&["--stronger", KEPLER, MAXWELL], 0),
        (&["--weaker", &partial, MAXWELL], 3),
        (&["--weaker", KEPLER, &brief], 3),
        (&["--chip-b", "Other GPU", MAXWELL, unrelated], 3),
        (&[MAXWELL, unrelated], 2),
    ] {
        assert_eq!(log(&[&["diff", "--assert"], args].concat()).status, status, "{args:?}");
    }
}

#[test]
fn an_import_says_what_it_skipped_and_can_be_merged() {
    let folder = TempDir::new().unwrap();
    let [first, merged] = ["first", "merged"].map(|name| write(&folder, name, ""));
    for _ in 0..2 {
        let ran =
            log(&["import", "logs/tests/fixtures/cuda-litmus.txt", "--chip", "X", "--out", &first]);
        assert!(
            ran.err.ends_with("5 results from cuda-litmus in 4 records; skipped 3 other lines\n")
        );
    }
    assert!(log(&["merge", &first, &first, "--out", &merged]).err.contains("given more than once"));
    let summary = log(&["summary", "--json", &merged]);
    assert_eq!(summary.column("runs"), json!([10_000_000_000u64, 7000, 0]));
    assert_eq!(summary.column("seen"), json!([true, false, null]));
    let best = log(&["summary", "--json", "--best", "--placement", "inter-cta", &merged]);
    assert_eq!(
        (best.column("weak"), best.column("setting")),
        (json!([60]), json!(["iteration 1"]))
    );
}

#[test]
fn no_command_overwrites_a_campaigns_log() {
    let folder = TempDir::new().unwrap();
    let text = text_of(KEPLER).replace("imported", "cuda");
    let precious = write(&folder, "log.jsonl", &text);
    for args in
        [["import", "logs/tests/fixtures/herd7.txt"], ["merge", MAXWELL], ["table", MAXWELL]]
    {
        assert_eq!(log(&[&args[..], &["--out", &precious]].concat()).status, 2);
        assert_eq!(text_of(&precious), text);
    }
}

#[test]
fn a_summary_refuses_to_add_up_namesakes() {
    let folder = TempDir::new().unwrap();
    let namesakes =
        write(&folder, "log.jsonl", &text_of(KEPLER).replace("MP+counterlock", "MP+cas"));
    let ran = log(&["summary", "--json", &namesakes]);
    assert_eq!((ran.status, ran.column("weak")), (2, json!([9787, 11, 478, 22])));
    assert!(ran.err.contains("share the name `MP+cas`"));
    assert_eq!(log(&["summary", "--keep-apart", folder.path().to_str().unwrap()]).status, 0);
}

#[test]
fn a_newer_log_is_refused_by_name_and_a_torn_one_is_read() {
    let folder = TempDir::new().unwrap();
    let text = text_of(KEPLER);
    let newer =
        log(&["summary", &write(&folder, "newer", &text.replace("\"format\":1", "\"format\":2"))]);
    assert_eq!(newer.status, 2);
    assert!(newer.err.contains("newer:1: this log is in format 2, from a newer warplab"));
    let torn = log(&["summary", "--json", &write(&folder, "torn", &text[..text.len() - 9])]);
    assert_eq!((torn.status, torn.column("weak")), (0, json!([9787, 11, 478])));
    assert!(torn.err.contains("torn:4: the last record is cut short"));
}

#[test]
fn a_table_is_filtered_and_takes_its_format_from_the_file() {
    let folder = TempDir::new().unwrap();
    let out = write(&folder, "table.tex", "");
    log(&["table", KEPLER, "--placement", "intra-cta", "--memory", "global", "--out", &out]);
    assert_eq!(
        text_of(&out),
        "\\begin{tabular}{lllr}\n\\hline\ntest & placement & memory &       GTX Titan \\\\\n\\hline\n\
         coRR & intra-cta & global & 9,787 / 100,000 \\\\\n\\hline\n\\end{tabular}\n"
    );
    assert!(log(&["table", KEPLER, "--memory", "shared"]).err.contains("match none of 4 tests"));
    assert!(log(&["table", KEPLER, "--by", "incantations"]).err.contains("do not say which"));
}

#[test]
fn an_audit_names_the_axiom_and_the_cycle() {
    let strict = log(&["audit", "--model", "sc", "--test", "coRR", KEPLER, MAXWELL]);
    assert_eq!(strict.status, 1);
    assert!(
        strict.out.contains("coRR on GTX Titan, 9,787 times: 1:r0=1 /\\ 1:r1=0\n    axiom: sc\n")
    );
    assert!(strict.out.contains("P1: R x=1 -po-> P1: R x=0 -fr-> P0: W x=1"));
    let lenient = log(&["audit", "--json", "--test", "coRR", KEPLER, MAXWELL]);
    assert_eq!((lenient.status, lenient.column("verdict")), (0, json!(["allowed", "allowed"])));
    assert_eq!(lenient.column("unseen"), json!([[], ["1:r0=1 /\\ 1:r1=0"]]));
}

#[test]
fn an_audit_is_undecided_without_the_source_and_finds_impossible_states_with_it() {
    let folder = TempDir::new().unwrap();
    let mut record: Value = text_of(MAXWELL).lines().next().unwrap().parse().unwrap();
    record["source"] = Value::Null;
    record["histogram"] = json!({"1:r0=0; 1:r1=0;": 99_999, "1:r0=7; 1:r1=1;": 1});
    let bare = write(&folder, "bare", &record.to_string());
    let undecided = log(&["audit", "--json", &bare]);
    assert_eq!((undecided.status, undecided.column("verdict")), (3, json!(["undecided"])));
    let judged = log(&["audit", "--tests", "results/tests", "--placement", "intra-cta", &bare]);
    assert_eq!(judged.status, 1);
    assert!(judged.out.contains("1 time: 1:r0=7; 1:r1=1;\n    no execution ends so"));
    assert!(
        judged.out.contains("never seen: 1 weak outcome") && judged.out.contains("2 other states")
    );
}

#[test]
fn an_audit_reads_sources_in_their_own_dialect() {
    let folder = TempDir::new().unwrap();
    let lisa = "LISA W\n{ }\n P0 | P1 ;\n w[] x 1 | r[] r0 x ;\n f[gl] | ;\nexists (1:r0=2)\n";
    let test = write(&folder, "W.litmus", lisa);
    let model = write(&folder, "any.cat", "acyclic po | rf as order\n");
    let record = r#"{"format":1,"test":"W","device":{"kind":"cuda","name":"X"},"runs":9,"weak":1}"#;
    let log_file = write(&folder, "log.jsonl", record);
    let ran = log(&["audit", "--json", "--model", &model, "--tests", &test, &log_file]);
    assert_eq!(ran.column("verdict"), json!(["forbidden"]), "{}", ran.err);
}
