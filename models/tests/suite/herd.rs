//! Random LISA tests under the models in `tests/models`, against herd7 and the naive enumerator.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rand::{RngExt, SeedableRng};
use warplab_litmus::StateLayout;
use warplab_models::{Model, Options, naive};

use crate::common::{Random, parse, pick, table};

const MODELS: [&str; 3] = ["buffered.cat", "scoped.cat", "uneven.cat"];

fn file(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/models").join(name)
}

fn cells(random: &mut Random, value: usize) -> String {
    let location = pick(random, &["x", "y"]);
    let register = pick(random, &["r0", "r1"]);
    let (read, write) = (pick(random, &["lax", "take"]), pick(random, &["lax", "give"]));
    match random.random_range(0..16) {
        0..4 => format!("r[{read}] {register} {location}"),
        4..8 => format!("w[{write}] {location} {value}"),
        8 => format!("mov r2 (xor r0 r0);r[{read}] r1 {location}+r2"),
        9 => format!("mov r2 (xor r0 r0);mov r2 (add r2 {value});w[{write}] {location} r2"),
        10 => format!("mov r3 (neq r0 1);b[] r3 L{value};w[{write}] {location} {value};L{value}:"),
        11 => format!("rmw[{read}] {register} {value} {location}"),
        12 => format!("rmw[{write}] r1 (add r1 1) {location}"),
        _ => format!("f[{}]", pick(random, &["core", "chip", "rack"])),
    }
}

fn random_test(random: &mut Random, number: usize) -> String {
    let threads = random.random_range(2..=3);
    let column = |thread: usize| {
        let parts: Vec<String> = (1..=5 - threads).map(|value| cells(random, value)).collect();
        parts.join(";").replace('L', &format!("L{thread}")).split(';').map(String::from).collect()
    };
    let columns: Vec<Vec<String>> = (0..threads).map(column).collect();
    let header: Vec<String> = (0..threads).map(|thread| format!("P{thread}")).collect();
    let trees = [
        "(rack (chip (core 0 1@)))",
        "(rack (chip (core 0) (core 1@)))",
        "(rack (chip 0@) (chip 1))",
        "(rack (core 0) (core 1@))",
    ];
    let tree = pick(random, &trees).replace('@', if threads == 3 { " 2" } else { "" });
    let filter = pick(random, &["", "", "filter (1:r1=0 \\/ x=1)\n"]);
    let quantifier = pick(random, &["exists", "~exists", "forall"]);
    format!(
        "LISA T{number}\n{{ x=0; y={}; }}\n{}scopes: {tree}\nlocations [0:r1; y;]\n{filter}{quantifier} (0:r0=1 /\\ ~(1:r0=1) \\/ x=2)\n",
        number % 2,
        table(&header, &columns)
    )
}

fn random_tests(count: usize) -> Vec<String> {
    let mut random = Random::seed_from_u64(11);
    (0..count).map(|number| random_test(&mut random, number)).collect()
}

#[test]
fn the_search_agrees_with_the_enumerator_under_bell_files() {
    for name in MODELS {
        let (model, mut compared) =
            (Model::load(file(name), Some(&file("nested.bell"))).unwrap(), 0);
        for text in random_tests(60) {
            let found = model.outcomes(&parse(&text), &Options::default()).unwrap();
            if found.is_complete() {
                assert_eq!(
                    found,
                    naive::outcomes(&model, &parse(&text), 0).unwrap(),
                    "{name}: {text}"
                );
                compared += 1;
            }
        }
        assert!(compared > 40, "{name}: {compared}");
    }
}

#[test]
#[ignore = "needs herd7 on the PATH"]
fn states_counts_and_flags_are_those_of_herd7() {
    let (folder, texts) = (tempfile::tempdir().unwrap(), random_tests(150));
    let files: Vec<PathBuf> =
        (0..texts.len()).map(|n| folder.path().join(format!("{n}.litmus"))).collect();
    files.iter().zip(&texts).for_each(|(path, text)| fs::write(path, text).unwrap());
    for name in MODELS {
        let model = Model::load(file(name), Some(&file("nested.bell"))).unwrap();
        let mut herd = Command::new("herd7");
        herd.arg("-bell").arg(file("nested.bell")).arg("-model").arg(file(name)).args(&files);
        let output = herd.output().expect("herd7 is on the PATH");
        let printed = String::from_utf8(output.stdout).unwrap().replace(['[', ']'], "");
        let blocks: Vec<&str> = printed.split_terminator("\n\n").collect();
        assert_eq!(blocks.len(), texts.len(), "{}", String::from_utf8_lossy(&output.stderr));
        let mut compared = 0;
        for (text, block) in texts.iter().zip(blocks) {
            let test = parse(text);
            let (found, layout) =
                (model.outcomes(&test, &Options::default()).unwrap(), StateLayout::shown(&test));
            if !found.is_complete() {
                continue;
            }
            let states = found.states.iter().map(|state| layout.format(state));
            let ours: BTreeSet<String> =
                states.chain(found.flags.iter().map(|flag| format!("Flag {flag}"))).collect();
            let theirs =
                block.lines().filter(|line| line.ends_with(';') || line.starts_with("Flag"));
            assert_eq!(
                ours,
                theirs.map(|line| line.replace("*undef*", "race")).collect(),
                "{name}: {text}"
            );
            let counts = format!(" {} {}\n", found.positive, found.negative);
            assert!(block.contains(&counts), "{name}: {counts}{block}\n{text}");
            compared += 1;
        }
        assert!(compared > texts.len() * 2 / 3, "{name}: {compared}");
    }
}
