//! Sums, merges and differences, against naive versions.

mod common;

use std::fs;
use std::path::{Path, PathBuf};

use common::{record, write_log};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tempfile::TempDir;
use warplab_logs::{
    Confidence, Detail, DeviceKind, LogError, LogReader, LogWriter, MergeOptions, Record, Relation,
    Results, Side, Warning, join, merge,
};

fn hashed(test: &str, hash: &str, chip: &str, runs: u64) -> Record {
    Record { hash: Some(hash.to_owned()), ..record(test, chip, 0, runs) }
}

fn read(records: &[Record]) -> Result<Results, LogError> {
    Results::read(&[write_log(&TempDir::new().unwrap(), "log", records)], Detail::Full)
}

fn read_pair(a: &[Record], b: &[Record]) -> Results {
    let folder = TempDir::new().unwrap();
    let logs = [write_log(&folder, "a", a), write_log(&folder, "b", b)];
    Results::read_pair(logs.each_ref().map(|log| Side { log, chip: None })).unwrap()
}

fn records_in(log: &Path) -> Vec<Record> {
    LogReader::open(log).unwrap().map(Result::unwrap).collect()
}

/// Records of up to five tests, some of which carry their hash.
fn records() -> impl Strategy<Value = Vec<Record>> {
    let runs = prop_oneof![Just(0), 3..9u64, Just(1 << 33)];
    let one = (0..5, any::<bool>(), 0..3u64, runs, 0..3).prop_map(
        |(test, has_hash, weak, runs, setting)| Record {
            hash: has_hash.then(|| format!("hash{test}")),
            setting: Some(format!("setting {setting}")),
            ..record(&format!("t{test}"), "gpu", weak.min(runs), runs)
        },
    );
    prop::collection::vec(one, 1..14)
}

fn naive_sum<'a>(records: impl IntoIterator<Item = &'a Record>, test: &str) -> (u64, u64) {
    let of_test = records.into_iter().filter(|record| record.test == test);
    of_test.fold((0, 0), |(weak, runs), record| (weak + record.weak, runs + record.runs))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_merge_keeps_every_sum_and_the_best_setting(a in records(), b in records()) {
        let folder = TempDir::new().unwrap();
        let logs = [write_log(&folder, "a", &a), write_log(&folder, "b", &b)];
        let [merged, best] = [false, true].map(|best| {
            let out = folder.path().join(best.to_string());
            merge(&logs, &out, MergeOptions { best, ..MergeOptions::default() }).unwrap();
            records_in(&out)
        });
        let all = [a, b].concat();
        let results = read(&merged).unwrap();
        assert!(all.iter().all(|record| results.tests.iter().filter(|test| test.name == record.test).count() == 1));
        for test in &results.tests {
            let counts = test.counts(0);
            assert_eq!((counts.weak, counts.runs), naive_sum(&all, &test.name));
            let rates = (0..3).filter_map(|setting| {
                let setting = Some(format!("setting {setting}"));
                let (weak, runs) = naive_sum(all.iter().filter(|record| record.setting == setting), &test.name);
                (runs > 0).then(|| weak as f64 / runs as f64)
            });
            let highest = rates.reduce(f64::max);
            assert_eq!(test.cells[0].best().and_then(|(_, counts)| counts.rate()), highest);
            let (weak, runs) = naive_sum(&best, &test.name);
            assert_eq!((runs > 0).then(|| weak as f64 / runs as f64), highest);
        }
    }

    #[test]
    fn a_diff_agrees_with_a_naive_one(a in records(), b in records()) {
        let results = read_pair(&a, &b);
        let diff = results.diff([0, 1], Confidence::default());
        let mut could_be_weaker = false;
        for pair in diff.pairs() {
            let expected = match (naive_sum(&a, &pair.test.name), naive_sum(&b, &pair.test.name)) {
                ((_, 0), _) | (_, (_, 0)) => None,
                ((0, _), (0, _)) => Some(Relation::Neither),
                ((0, _), _) => Some(Relation::Stronger),
                (_, (0, _)) => Some(Relation::Weaker),
                _ => Some(Relation::Both),
            };
            assert_eq!(pair.relation, expected);
            let [first, second] = pair.counts;
            could_be_weaker |= (first.weak > 0 || first.runs == 0) && second.weak == 0 && first.runs + second.runs > 0;
        }
        let in_common = diff.pairs().any(|pair| pair.relation.is_some());
        assert_eq!(diff.strength().holds() == Some(true), in_common && !could_be_weaker);
    }
}

#[test]
fn tests_match_by_hash_where_both_have_one_and_otherwise_by_name() {
    let matched = |a: &[Record], b: &[Record]| {
        let results = read_pair(a, b);
        results.diff([0, 1], Confidence::default()).strength().compared
    };
    let mp = hashed("MP", "1", "a", 1);
    let alone = std::slice::from_ref(&mp);
    assert_eq!(matched(alone, &[hashed("renamed", "1", "b", 1)]), 1);
    assert_eq!(matched(alone, &[hashed("MP", "2", "b", 1)]), 0);
    assert_eq!(matched(alone, &[record("MP", "b", 0, 1)]), 1);
    assert_eq!(matched(alone, &[hashed("MP", "herd:9", "b", 1)]), 1);
    assert_eq!(
        matched(alone, &[hashed("MP", "herd:8", "b", 1), hashed("MP", "herd:9", "b", 1)]),
        0
    );
    assert_eq!(
        matched(&[mp.clone(), hashed("alias", "1", "a", 1)], &[record("alias", "b", 0, 1)]),
        1
    );
    assert_eq!(matched(&[mp, hashed("MP", "2", "a", 1)], &[record("MP", "b", 0, 1)]), 0);
    assert_eq!(
        matched(&[record("3.2w-TB_02_1-X", "a", 0, 1)], &[record("three_2w_TB_1_02_X", "b", 0, 1)]),
        1
    );
}

#[test]
fn a_zero_from_too_few_runs_decides_nothing() {
    for (runs, enough, holds) in [(2994, false, None), (2995, true, Some(false))] {
        let results = read_pair(&[record("MP", "a", 100, 100_000)], &[record("MP", "b", 0, runs)]);
        let diff = results.diff([0, 1], Confidence::default());
        let pair = diff.pairs().next().unwrap();
        assert_eq!((pair.runs_needed, pair.enough_runs), (Some(2995), Some(enough)));
        assert_eq!(diff.strength().holds(), holds);
    }
}

#[test]
fn what_differs_is_not_added_up() {
    let namesakes = [hashed("MP", "aaaaaaaaaa", "gpu", 1), hashed("MP", "bbbbbbbbbb", "gpu", 2)];
    let results = read(&namesakes).unwrap();
    assert_eq!(
        Vec::from_iter(results.tests.iter().map(|test| test.label())),
        ["MP#aaaaaaaa", "MP#bbbbbbbb"]
    );
    assert_eq!(results.warnings, [Warning::Namesakes { test: "MP".into(), chip: "gpu".into() }]);

    let mut simulated = record("MP", "gpu", 0, 1);
    simulated.device.kind = DeviceKind::Sim;
    let mixed = [record("MP", "gpu", 0, 1), simulated];
    assert!(
        read(&mixed).unwrap_err().to_string().contains(":2: `gpu` has both real and simulated")
    );

    let huge = [record("MP", "gpu", 0, u64::MAX), record("MP", "gpu", 0, 1)];
    let folder = TempDir::new().unwrap();
    let out = folder.path().join("out");
    for (records, cause) in
        [(namesakes, "share the name `MP`"), (mixed, "simulated"), (huge, "64 bits")]
    {
        let error = merge(&[write_log(&folder, "in", &records)], &out, MergeOptions::default());
        assert!(error.unwrap_err().to_string().contains(cause));
        assert!(!out.exists());
    }
}

#[test]
fn a_merge_replaces_a_log_only_if_nothing_is_lost() {
    let folder = TempDir::new().unwrap();
    let logs =
        [1, 2].map(|runs| write_log(&folder, &runs.to_string(), &[record("MP", "gpu", 0, runs)]));
    let options = MergeOptions::default();
    assert!(merge(&logs[..1], &logs[1], options).unwrap_err().to_string().contains("--force"));
    let campaign = LogWriter::open(&logs[1]).unwrap();
    assert!(matches!(merge(&logs, &logs[1], options), Err(LogError::Locked { .. })));
    drop(campaign);
    merge(&logs, &logs[1], options).unwrap();
    assert_eq!(records_in(&logs[1]), [record("MP", "gpu", 0, 3)]);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
}

#[test]
fn joining_shards_again_adds_only_what_is_new() {
    let folder = TempDir::new().unwrap();
    let [a, b, c] = ["a", "b", "c"].map(|test| record(test, "gpu", 0, 1));
    let out = write_log(&folder, "out", std::slice::from_ref(&c));
    let shards: [PathBuf; 2] =
        [write_log(&folder, "0", &[a.clone(), a.clone()]), folder.path().join("1")];
    let extended = serde_json::to_string(&b).unwrap().replace("\"runs\"", "\"new_key\":1,\"runs\"");
    fs::write(&shards[1], &extended[..30]).unwrap();
    assert_eq!(join(&shards, &out).unwrap(), 3);
    fs::write(&shards[1], &extended).unwrap();
    for _ in 0..2 {
        assert_eq!(join(&shards, &out).unwrap(), 4);
        assert_eq!(records_in(&out), [&c, &a, &a, &b].map(Record::clone));
    }
    assert!(fs::read_to_string(&out).unwrap().ends_with(&(extended + "\n")));
}
