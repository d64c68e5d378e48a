//! SQL and Parquet.

mod common;

use common::{record, write_log};
use polars_io::prelude::{ParquetReader, SerReader};
use serde_json::{Value, json};
use tempfile::TempDir;
use warplab_logs::{Detail, Frame, FrameError, Record, Results, Table};

fn records() -> Vec<Record> {
    let histogram = [("x=0;".into(), 3), ("x=1;".into(), 1)].into();
    vec![
        record("mp-TB_0_1-X", "a", 1 << 33, 1 << 34),
        record("mp-TB_0_1-X", "a", 1, (1 << 60) + 1),
        Record { histogram, forbidden: vec!["x=1;".into()], ..record("SB", "b", 1, 4) },
    ]
}

fn query(sql: &str, records: &[Record]) -> Result<Frame, FrameError> {
    Ok(Frame::query(sql, &[write_log(&TempDir::new().unwrap(), "log", records)])?.0)
}

fn rows(sql: &str, records: &[Record]) -> Value {
    json!(query(sql, records).unwrap().rows())
}

#[test]
fn sums_are_exact() {
    let sql = "SELECT family, placement, SUM(weak), SUM(runs) FROM records \
               GROUP BY family, placement ORDER BY family";
    let (weak, runs) = ((1u64 << 33) + 1, (1u64 << 60) + (1 << 34) + 1);
    assert_eq!(rows(sql, &records()), json!([["SB", null, 1, 4], ["mp", "inter-cta", weak, runs]]));
}

#[test]
fn states_join_their_records() {
    let sql = "SELECT s.state, s.runs, r.rate FROM states s JOIN records r ON s.record = r.record \
               WHERE s.forbidden";
    assert_eq!(rows(sql, &records()), json!([["x=1;", 1, 0.25]]));
}

#[test]
fn logs_of_no_records_and_of_several_batches_are_read() {
    let sql = "SELECT COUNT(*) AS n, MAX(record) AS last FROM records";
    assert_eq!(rows(sql, &[]), json!([[0, null]]));
    assert_eq!(rows(sql, &vec![record("t", "a", 0, 1); 20_000]), json!([[20_000, 19_999]]));
}

#[test]
fn bad_sql_is_an_error_that_names_the_cause() {
    for (sql, cause) in [("SELEC 1", "SELEC"), ("SELECT wek FROM records", "wek")] {
        assert!(query(sql, &records()).unwrap_err().to_string().contains(cause));
    }
}

#[test]
fn parquet_reads_back_with_null_for_what_did_not_run() {
    let folder = TempDir::new().unwrap();
    let results = Results::read(&[write_log(&folder, "log", &records())], Detail::Totals).unwrap();
    let bytes = Frame::of_table(&Table::by_chips(&results, false)).unwrap().parquet().unwrap();
    let frame = ParquetReader::new(std::io::Cursor::new(bytes)).finish().unwrap();
    let weak = frame.column("a weak").unwrap().u64().unwrap();
    assert_eq!([weak.get(0), weak.get(1)], [Some((1 << 33) + 1), None]);
}
