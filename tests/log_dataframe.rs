//! `warplab log query` and Parquet, with the `dataframe` feature and without it.

use std::process::Output;

use assert_cmd::cargo::cargo_bin_cmd;

const LOGS: [&str; 2] = ["results/kepler-gtx-titan.jsonl", "results/maxwell-gtx-750.jsonl"];

fn log(args: &[&str]) -> Output {
    cargo_bin_cmd!("warplab").arg("log").args(args).args(LOGS).output().unwrap()
}

#[cfg(not(feature = "dataframe"))]
#[test]
fn a_build_without_the_feature_says_how_to_get_it() {
    let folder = tempfile::TempDir::new().unwrap();
    let out = folder.path().join("table.parquet");
    for args in [&["query", "SELECT 1"][..], &["table", "--out", out.to_str().unwrap()]] {
        let output = log(args);
        assert_eq!(output.status.code(), Some(3));
        assert!(String::from_utf8_lossy(&output.stderr).contains("--features dataframe"));
    }
    assert!(!out.exists());
}

#[cfg(feature = "dataframe")]
#[test]
fn a_query_is_printed_as_json_or_as_a_table() {
    let sql = "SELECT chip, SUM(weak) AS weak FROM records GROUP BY chip ORDER BY chip";
    assert_eq!(
        String::from_utf8_lossy(&log(&["query", "--json", sql]).stdout),
        "{\"chip\":\"GTX 750\",\"weak\":0}\n{\"chip\":\"GTX Titan\",\"weak\":10298}\n"
    );
    let csv = log(&["query", "--format", "csv", sql]).stdout;
    assert_eq!(String::from_utf8_lossy(&csv), "chip,weak\nGTX 750,0\nGTX Titan,10298\n");
    assert_eq!(log(&["query", "SELECT nothing FROM records"]).status.code(), Some(2));
}
