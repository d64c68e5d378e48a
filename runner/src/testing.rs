//! What this crate's tests share.

use std::sync::Arc;

use warplab_gen::Spec;
use warplab_litmus::Test;
use warplab_logs::DeviceKind;
use warplab_ptx::Source;
use warplab_ptx::toolkit::Toolkit;

use crate::compile::Kernel;
use crate::harness::{self, Harness, Variant};
use crate::sample::Sample;
use crate::{Adjustment, Binary, Budget, Compiler, Setting, Simulator};

/// The tests of `[[generate]]` tables, each written as a line of `key = value` with `;` between.
pub fn generate(tables: &[&str]) -> Vec<Test> {
    let tests = |table: &&str| {
        let spec: Spec = toml::from_str(&table.replace("; ", "\n")).unwrap();
        let tests: Vec<Test> = spec.tests(None).unwrap().map(|it| it.unwrap().test).collect();
        assert!(!tests.is_empty(), "{table}");
        tests
    };
    tables.iter().flat_map(tests).collect()
}

/// A test with `r0` to `r3`, `d` of 64 bits and the predicate `p` in each thread. Instructions are
/// separated by `; `, and `rest` follows the code.
pub fn written(threads: &[&str], rest: &str) -> Test {
    let declare = |n: usize| {
        let words = (0..4).map(|r| format!("{n}:.reg .s32 r{r}; ")).collect::<String>();
        format!("{words}{n}:.reg .b64 d; {n}:.reg .pred p;\n")
    };
    let columns: Vec<Vec<&str>> = threads.iter().map(|code| code.split("; ").collect()).collect();
    let row = |row: usize| {
        let cells: Vec<&str> =
            columns.iter().map(|column| *column.get(row).unwrap_or(&"")).collect();
        cells.join(" | ") + " ;\n"
    };
    let names: Vec<String> = (0..threads.len()).map(|n| format!("P{n}")).collect();
    let text = format!(
        "GPU_PTX written\n{{\n{}}}\n{} ;\n{}{rest}\n",
        (0..threads.len()).map(declare).collect::<String>(),
        names.join(" | "),
        (0..columns.iter().map(Vec::len).max().unwrap()).map(row).collect::<String>(),
    );
    Test::parse(&Source::new("written", text)).unwrap_or_else(|error| panic!("{error}"))
}

pub fn toolkit() -> Toolkit {
    Toolkit::find().unwrap_or_else(|error| panic!("{error}"))
}

pub fn compiler(architecture: u32) -> Compiler {
    Compiler::new(toolkit(), architecture, None).unwrap()
}

/// `key=value` words.
pub fn setting(changes: &str) -> Setting {
    let changes: Vec<Adjustment> =
        changes.split_whitespace().map(|it| it.parse().unwrap()).collect();
    Setting::new(DeviceKind::Sim, &changes)
}

/// Runs a test's harness without assembling it.
pub fn simulate(simulator: &mut Simulator, test: &Test, setting: &Setting, runs: u64) -> Sample {
    let harness = Arc::new(Harness::new(test, 90).unwrap());
    let ptx = harness::module("8.0", 90, &[&harness.kernel("test", Variant::Adjacent)]);
    let binary = Arc::new(Binary::new(ptx.clone(), ptx.into_bytes()));
    let (name, variant, listing) = ("test".to_owned(), Variant::Adjacent, String::new());
    let kernel = Kernel { harness, name, binary, variant, listing };
    Sample::take(simulator, &kernel, setting, (Budget::Runs(runs), 1), |_| ())
}
