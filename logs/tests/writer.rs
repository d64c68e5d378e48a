//! A log survives crashes, full disks and second writers.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use tempfile::TempDir;
use warplab_logs::{Device, DeviceKind, LogError, LogReader, LogWriter, Record};

fn record(test: &str) -> Record {
    Record {
        runs: 5_000_000_000,
        weak: 1,
        histogram: [("x=0;".into(), 4_999_999_999), ("x=1;".into(), 1)].into(),
        seconds: 1.5e-9,
        source: Some("é \"\u{1}\n".into()),
        ..Record::new(test, Device::new(DeviceKind::Sim, "sim"))
    }
}

fn scratch() -> (TempDir, PathBuf) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("log.jsonl");
    (folder, path)
}

fn names(path: &Path) -> Vec<String> {
    LogReader::open(path).unwrap().map(|record| record.unwrap().test).collect()
}

fn line(test: &str) -> String {
    serde_json::to_string(&record(test)).unwrap() + "\n"
}

#[test]
fn a_log_cut_at_any_byte_keeps_every_whole_record() {
    let (_folder, path) = scratch();
    let whole = line("a") + &line("b");
    for cut in 0..=whole.len() {
        fs::write(&path, &whole.as_bytes()[..cut]).unwrap();
        let kept = &["a", "b"][..(cut + 1) / line("a").len()];
        assert_eq!(names(&path), kept);
        let mut writer = LogWriter::open(&path).unwrap();
        assert_eq!(writer.records().unwrap().count(), kept.len());
        writer.append(&record("c")).unwrap();
        let expected: String = kept.iter().chain(&["c"]).map(|test| line(test)).collect();
        assert_eq!(fs::read_to_string(&path).unwrap(), expected);
    }
}

#[test]
fn the_zeros_that_a_power_cut_leaves_are_removed() {
    let (_folder, path) = scratch();
    for start in [line("a"), line("a").trim_end().to_owned(), line("a") + "{\"form"] {
        fs::write(&path, start + "\0\0\0").unwrap();
        LogWriter::open(&path).unwrap().append(&record("b")).unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), line("a") + &line("b"));
    }
}

#[test]
fn other_files_are_refused_and_left_alone() {
    let (_folder, path) = scratch();
    let cases = [
        ("my notes".to_owned(), ":1: this is not a warplab log"),
        ("{\"name\": \"unfinished".to_owned(), ":1: this is not a warplab log"),
        ("{\"format\":2,\"test\":[]}".to_owned(), ":1: this log is in format 2"),
        (
            line("a") + &line("b").replace("\"format\":1", "\"format\":7"),
            ":2: this log is in format 7",
        ),
        (line("a") + "{\"format\":1,\n" + &line("b"), ":2: this is not a record"),
        (line("a") + "my notes", ":2: this is not a record"),
        (line("a").replace("4999999999", "7"), ":1: the histogram adds up to 8"),
    ];
    for (text, message) in cases {
        fs::write(&path, &text).unwrap();
        let error = LogWriter::open(&path).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
        assert_eq!(fs::read_to_string(&path).unwrap(), text);
    }
}

#[test]
fn a_second_writer_is_refused() {
    let (_folder, path) = scratch();
    let _first = LogWriter::open(&path).unwrap();
    assert!(matches!(LogWriter::open(&path), Err(LogError::Locked { .. })));
}

#[test]
fn a_record_that_could_not_be_read_back_is_not_written() {
    let (_folder, path) = scratch();
    let mut writer = LogWriter::open(&path).unwrap();
    for bad in [Record { seconds: f64::NAN, ..record("a") }, Record { runs: 2, ..record("a") }] {
        assert!(matches!(writer.append(&bad), Err(LogError::Refused { .. })));
    }
    assert_eq!(fs::read(&path).unwrap(), b"");
}

#[test]
fn threads_share_a_writer() {
    let (_folder, path) = scratch();
    let writer = Mutex::new(LogWriter::open(&path).unwrap());
    std::thread::scope(|scope| {
        for test in ["a", "b", "c", "d"] {
            let writer = &writer;
            scope.spawn(move || writer.lock().unwrap().append(&record(test)).unwrap());
        }
    });
    let mut written = names(&path);
    written.sort();
    assert_eq!(written, ["a", "b", "c", "d"]);
}

/// Runs itself again under a limit on file size, which fails a write half way as a full disk does.
#[test]
fn a_failed_append_leaves_the_log_as_it_was() {
    const LIMITED_LOG: &str = "WARPLAB_TEST_LIMITED_LOG";
    if let Some(path) = std::env::var_os(LIMITED_LOG) {
        let mut writer = LogWriter::open(Path::new(&path)).unwrap();
        writer.append(&record("a")).unwrap();
        let error = writer.append(&record(&"b".repeat(5000))).unwrap_err();
        assert!(matches!(error, LogError::Write { .. }));
        assert_eq!(fs::read_to_string(&path).unwrap(), line("a"));
        return writer.append(&record("c")).unwrap();
    }
    let (_folder, path) = scratch();
    let child = Command::new("sh")
        .args(["-c", "trap '' XFSZ; ulimit -f 2; exec \"$0\" a_failed_append"])
        .arg(std::env::current_exe().unwrap())
        .env(LIMITED_LOG, &path)
        .output()
        .unwrap();
    assert!(child.status.success(), "{child:?}");
    assert_eq!(names(&path), ["a", "c"]);
}
