//! Logs to test with.

use std::path::PathBuf;

use tempfile::TempDir;
use warplab_logs::{Device, DeviceKind, Record};

pub fn record(test: &str, chip: &str, weak: u64, runs: u64) -> Record {
    Record { weak, runs, ..Record::new(test, Device::new(DeviceKind::Cuda, chip)) }
}

pub fn write_log(folder: &TempDir, name: &str, records: &[Record]) -> PathBuf {
    let lines = records.iter().map(|record| serde_json::to_string(record).unwrap() + "\n");
    let path = folder.path().join(name);
    std::fs::write(&path, lines.collect::<String>()).unwrap();
    path
}
