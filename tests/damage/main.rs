//! Every reader, with all that comes after it, on truncated, mutated and deeply nested files.
//! `WARPLAB_TEST_SCALE` multiplies the number of files.

mod damage;

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use assert_cmd::cargo::cargo_bin_cmd;
use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::TestRunner;
use tempfile::TempDir;
use warplab_logs::LogReader;

/// Far more than any of these takes. It only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(300);

/// Damaged copies of a sample, in a folder of their own.
struct Copies {
    folder: TempDir,
    names: Vec<String>,
}

impl Copies {
    fn of(sample: &str, count: usize) -> Copies {
        let scale = std::env::var("WARPLAB_TEST_SCALE").map_or(1, |scale| scale.parse().unwrap());
        let original = fs::read_to_string(sample).unwrap();
        let extension = Path::new(sample).extension().unwrap().display();
        let (folder, mut random) = (TempDir::new().unwrap(), TestRunner::deterministic());
        let names: Vec<String> =
            (0..count * scale).map(|index| format!("copy-{index}.{extension}")).collect();
        for name in &names {
            let damages = damage::damages().new_tree(&mut random).unwrap().current();
            let text = damages.iter().fold(original.clone(), |text, damage| damage.apply(&text));
            fs::write(folder.path().join(name), text).unwrap();
        }
        Copies { folder, names }
    }

    /// Runs `line` with the files for `{}`, and returns the exit status and standard error.
    fn run(&mut self, line: &str, files: &[String]) -> (i32, String) {
        let mut command = cargo_bin_cmd!("warplab");
        command.current_dir(self.folder.path()).timeout(PATIENCE);
        for word in line.split_whitespace() {
            match word.strip_prefix("ROOT") {
                _ if word == "{}" => command.args(files),
                Some(path) => command.arg(format!("{}{path}", env!("CARGO_MANIFEST_DIR"))),
                None => command.arg(word),
            };
        }
        let done = command.output().unwrap();
        let errors = String::from_utf8_lossy(&done.stderr).into_owned();
        let Some(status @ 0..=3) = done.status.code() else {
            self.folder.disable_cleanup(true);
            panic!("{} from `{line}` on {} in {:?}\n{errors}", done.status, files[0], self.folder);
        };
        (status, errors)
    }

    /// For a command that goes on after a bad file. Some copies are refused, and some are not.
    fn all_at_once(&mut self, line: &str) -> &mut Copies {
        let names = self.names.clone();
        let (status, errors) = self.run(line, &names);
        let refused = errors.matches("error: copy-").count();
        assert!(status == 2 && (1..names.len()).contains(&refused), "`{line}`\n{errors}");
        self
    }

    fn one_by_one(&mut self, line: &str) -> &mut Copies {
        let mut refused = 0;
        for name in self.names.clone().chunks(1) {
            let (status, errors) = self.run(line, name);
            // A function that is missing from a program is missing from no one file.
            let is_placed = errors.contains(&name[0]) || errors.contains("the sources define no");
            assert!(status != 2 || is_placed, "`{line}` on {name:?}\n{errors}");
            refused += usize::from(status == 2);
        }
        assert!((1..self.names.len()).contains(&refused), "`{line}` refused {refused}");
        self
    }
}

#[test]
fn litmus_tests() {
    for dialect in ["typed", "untyped", "tagged"] {
        Copies::of(&format!("tests/damage/samples/{dialect}.litmus"), 150)
            .all_at_once("check --termination --explain --timeout 5 {}")
            .all_at_once("run --device sim --no-cache --runs 1 --log log.jsonl {}");
    }
}

#[test]
fn models() {
    Copies::of("models/cat/ptx-7.5.cat", 60)
        .one_by_one("check --explain --model {} ROOT/tests/damage/samples/untyped.litmus");
}

#[test]
fn listings() {
    Copies::of("tests/damage/samples/marked.sass", 600).all_at_once("sass {}");
}

#[test]
fn logs() {
    for sample in ["logs/tests/fixtures/format-1.jsonl", "results/kepler-gtx-titan.jsonl"] {
        Copies::of(sample, 40).one_by_one("log report {} --out report.html");
    }
    Copies::of("results/fermi-tesla-c2075.jsonl", 40)
        .one_by_one("log merge {} --force --out merged.jsonl")
        .one_by_one("log diff {} ROOT/results/maxwell-gtx-750.jsonl");
}

#[test]
fn other_tools_results() {
    for sample in ["chips.csv", "cuda-litmus.txt", "herd7.txt", "litmus7.txt"] {
        let mut copies = Copies::of(&format!("logs/tests/fixtures/{sample}"), 300);
        copies.all_at_once("log import {} --out imported.jsonl");
        let records = LogReader::open(&copies.folder.path().join("imported.jsonl")).unwrap();
        assert!(records.map(Result::unwrap).count() > 100);
    }
}

#[test]
fn campaigns_and_profiles() {
    // With no shards to gather, it stops once it has generated the tests.
    Copies::of("tests/damage/samples/campaign.toml", 100).one_by_one("campaign {} --gather");
    Copies::of("tests/damage/samples/profile.toml", 20)
        .one_by_one("run ROOT/results/tests/coRR.litmus --device sim --runs 1 --profile {}");
}

#[test]
fn kernels() {
    Copies::of("tests/damage/samples/kernel.ptx", 150).one_by_one("kernel {} --timeout 5");
}

#[test]
fn llvm_ir() {
    let folder = TempDir::new().unwrap();
    let sample = folder.path().join("program.ll");
    let mut clang = Command::new("clang");
    clang.args(["-S", "-emit-llvm", "-g", "tests/damage/samples/program.c", "-o"]).arg(&sample);
    assert!(clang.status().expect("this test needs clang").success());
    Copies::of(sample.to_str().unwrap(), 30)
        .one_by_one("analyze deadlock {}")
        .one_by_one("analyze cpg {}")
        .one_by_one("analyze dataflow {}")
        .one_by_one("analyze invariants {}")
        .one_by_one("analyze refinement {}");
}

#[test]
fn traces() {
    Copies::of("examples/refinement/original.trace", 60)
        .one_by_one("analyze traces {} ROOT/examples/refinement/original.trace");
}
