//! Every version must read fixtures/format-1.jsonl. Never edit that file.

use std::path::Path;

use serde_json::Value;
use warplab_logs::{Device, DeviceKind, LogReader, Record};

#[test]
fn format_1_is_read_with_nothing_lost() {
    let path = Path::new("tests/fixtures/format-1.jsonl");
    let mut records: Vec<Record> = LogReader::open(path).unwrap().map(Result::unwrap).collect();
    let sparse =
        Record { runs: 9, ..Record::new("S", Device::new(DeviceKind::Imported, "Other GPU")) };
    assert_eq!(records.pop(), Some(sparse));
    assert_eq!(records.len(), 4);
    for (record, line) in records.iter().zip(std::fs::read_to_string(path).unwrap().lines()) {
        assert_eq!(serde_json::to_value(record).unwrap(), line.parse::<Value>().unwrap());
    }
}
