//! `warplab analyze cpg`, `dataflow` and `invariants`.

mod machine;
mod random;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use assert_cmd::Command;
use serde_json::{Value, json};

fn example(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/analyses").join(name)
}

fn examples(analysis: &str) -> impl Iterator<Item = (PathBuf, String)> {
    let paths = fs::read_dir(example(analysis)).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap()))
}

/// The exit status and standard output.
fn run(analysis: &str, file: &Path, flags: &str) -> (i32, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_warplab"));
    let output = command
        .args(["analyze", analysis])
        .arg(file)
        .args(flags.split_whitespace())
        .output()
        .unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
}

fn records(analysis: &str, file: &Path, flags: &str) -> (i32, Vec<Value>) {
    let (status, text) = run(analysis, file, &format!("--json {flags}"));
    (status, text.lines().map(|line| serde_json::from_str(line).unwrap()).collect())
}

fn graph(name: &str, flags: &str) -> Value {
    records("cpg", &example(name), flags).1.remove(0)
}

/// Each line with this mark, and what follows the mark.
fn marks<'t>(text: &'t str, mark: &str) -> Vec<(u64, &'t str)> {
    (1..)
        .zip(text.lines())
        .filter_map(|(number, line)| Some((number, line.split_once(mark)?.1)))
        .collect()
}

fn at_line(records: &[Value], line: u64) -> &Value {
    records.iter().rfind(|record| record["line"] == line).unwrap_or(&Value::Null)
}

fn source(text: &str) -> tempfile::NamedTempFile {
    let file = tempfile::Builder::new().suffix(".c").tempfile().unwrap();
    fs::write(
        &file,
        format!("#include <assert.h>\n#include <pthread.h>\n#include <stdlib.h>\n{text}"),
    )
    .unwrap();
    file
}

#[test]
fn cpg_examples_get_their_verdicts() {
    for (path, text) in examples("cpg") {
        for (_, expectation) in marks(&text, "// expect") {
            let (flags, verdict) = expectation.split_once(": ").unwrap();
            let (status, found) = records("cpg", &path, flags);
            assert_eq!(found[0]["verdict"], verdict, "{} {flags}", path.display());
            assert_eq!(["safe", "unsafe", "", "undecided"][status as usize], verdict);
        }
    }
}

#[test]
fn cpg_has_the_figures_of_the_paper() {
    let size = |record: Value| json!([record["nodes"], record["edges"], record["order"]]);
    assert_eq!(size(graph("cpg/clients.c", "-DONCE -DCLIENTS=2")), json!([12, 12, "32"]));
    for (clients, order) in [
        (1, "6"),
        (2, "18"),
        (16, "86093442"),
        (32, "3706040377703682"),
        (48, "159532886153745019726722"),
    ] {
        let record = graph("cpg/clients.c", &format!("-DCLIENTS={clients}"));
        assert_eq!(record["proof"], "p-v-symmetry");
        assert_eq!(size(record), json!([2 * clients + 1, 3 * clients, order]));
    }
    let race = graph("cpg/lost_update.c", "");
    assert_eq!(
        race["final_values"],
        json!({"variables": ["sv", "early.r", "late.t"], "values": [[1, 1, 1], [2, 1, 2], [2, 2, 1]]})
    );
    assert_eq!((&race["nodes"], &race["order"]), (&json!(19), &json!("50")));
}

#[test]
fn cpg_reduces_the_c_d_system_from_nine_nodes_to_five() {
    // Each thread has two edges, because a branch ends one. Both ways of it lead to the same node.
    let file = source(
        "int a, b, c, d;
         void *left(void *u) { a = 1; if (rand()) b = 1; return u; }
         void *right(void *u) { c = 1; if (rand()) d = 1; return u; }
         int main(void) { pthread_t t; pthread_create(&t, 0, left, 0); pthread_create(&t, 0, right, 0); }",
    );
    let nodes = |flags| records("cpg", file.path(), flags).1[0]["nodes"].clone();
    assert_eq!((nodes("--no-reduction"), nodes("")), (json!(9), json!(5)));
}

#[test]
fn cpg_shows_a_shortest_path_to_a_deadlock() {
    let finding = &graph("cpg/philosophers.c", "")["findings"][0];
    let actions = |key: &str| {
        BTreeSet::from_iter(
            finding[key].as_array().unwrap().iter().map(|event| event["action"].to_string()),
        )
    };
    assert_eq!(finding["path"].as_array().unwrap().len(), 4);
    assert_eq!((actions("path").len(), actions("path")), (4, actions("next")));
}

#[test]
fn cpg_draws_each_node_and_edge() {
    let folder = tempfile::tempdir().unwrap();
    for (name, node, edge) in
        [("graph.dot", "fillcolor", " -> "), ("graph.svg", "<ellipse", "marker-end")]
    {
        let path = folder.path().join(name);
        run("cpg", &example("cpg/lost_update.c"), &format!("--graph {}", path.display()));
        let text = fs::read_to_string(path).unwrap();
        assert_eq!((text.matches(node).count(), text.matches(edge).count()), (19, 23));
        assert!(text.contains("\"49\"") || text.contains(">49<"), "the last node is the paper's");
    }
    assert_eq!(run("cpg", &example("cpg/lost_update.c"), "--graph graph.png").0, 2);
}

#[test]
fn cpg_is_undecided_at_its_limit() {
    let record = graph("cpg/philosophers.c", "-DWAITER --max-nodes 100");
    assert_eq!((&record["verdict"], &record["complete"]), (&json!("undecided"), &json!(false)));
}

#[test]
fn dataflow_examples_get_their_definitions() {
    for (path, text) in examples("dataflow") {
        let lines = BTreeMap::from_iter(
            marks(&text, "// defines ")
                .into_iter()
                .map(|(line, name)| (name, line))
                .chain([("initial", 0)]),
        );
        let (status, found) = records("dataflow", &path, "");
        assert_eq!(status, 0);
        for (line, names) in marks(&text, "// reaches: ") {
            let expected = BTreeSet::from_iter(names.split(' ').map(|name| lines[name]));
            assert_eq!(
                at_line(&found, line)["definitions"],
                json!(expected),
                "{}:{line}",
                path.display()
            );
            assert_eq!(at_line(&found, line)["exact"], true);
        }
    }
}

#[test]
fn dataflow_finds_dead_stores_and_races() {
    let (path, text) = examples("dataflow").find(|(path, _)| path.ends_with("workers.c")).unwrap();
    let line =
        |name: &str| marks(&text, "// defines ").into_iter().find(|mark| mark.1 == name).unwrap().0;
    let (_, live) = records("dataflow", &path, "--live");
    assert_eq!(at_line(&live, line("changing"))["dead_stores"], json!(["version"]));
    assert_eq!(at_line(&live, line("changed"))["dead_stores"], json!([]));
    let is_live = |name: &str| {
        at_line(&live, line(name))["live"].as_array().unwrap().contains(&json!("shards[1].state"))
    };
    assert_eq!((is_live("busy"), is_live("early")), (false, true));

    let (status, races) = records("dataflow", &path, "--races");
    let variables =
        BTreeSet::from_iter(races.iter().map(|race| &race["variable"].as_str().unwrap()[..5]));
    assert_eq!((status, variables), (1, BTreeSet::from(["loose", "slots"])));
    assert_eq!(records("dataflow", &example("dataflow/semaphore.c"), "--races"), (0, Vec::new()));
}

#[test]
fn invariants_examples_get_their_verdicts() {
    for (path, text) in examples("invariants") {
        let (status, found) = records(
            "invariants",
            &path,
            marks(&text, "// flags: ").first().map_or("", |mark| mark.1),
        );
        for verdict in ["proved", "unproved"] {
            for (line, _) in marks(&text, &format!("// {verdict}")) {
                let all = found
                    .iter()
                    .filter(|record| record["line"] == line)
                    .map(|record| record["verdict"].as_str().unwrap());
                assert_eq!(all.max(), Some(verdict), "{}:{line}", path.display());
            }
        }
        assert_eq!(status, i32::from(text.contains("// unproved")));
    }
}

#[test]
fn invariants_has_the_figures_of_the_paper() {
    let (path, text) =
        examples("invariants").find(|(path, _)| path.ends_with("batches.c")).unwrap();
    let (status, found) = records("invariants", &path, "--domain intervals --show");
    let line = |name: &str| marks(&text, &format!("/* {name} */"))[0].0;
    let shown = |name: &str| {
        found
            .iter()
            .find(|record| record["line"] == line(name) && record["kind"] == "invariant")
            .unwrap()
    };
    let writers = |name: &str| {
        BTreeSet::from_iter(
            shown(name)["interfering"]
                .as_array()
                .unwrap()
                .iter()
                .map(|it| it["line"].as_u64().unwrap()),
        )
    };
    assert_eq!(status, 0);
    assert_eq!(writers("v5"), BTreeSet::from([line("u12")]), "no edge from u10 to v5");
    assert!(writers("v4").contains(&line("u10")));
    for (name, fact) in [
        ("u10", "counter == 0"),
        ("v4", "counter >= 0"),
        ("v5", "counter >= 1"),
        ("v6", "counter >= 0"),
    ] {
        assert!(
            shown(name)["facts"].as_array().unwrap().contains(&json!(fact)),
            "{name}: {}",
            shown(name)
        );
    }
    let (status, broken) = records("invariants", &path, "-DRESET_LATE");
    assert_eq!(status, 1);
    assert!(
        broken[0]["interfering"].as_array().unwrap().iter().any(|it| it["variable"] == "counter")
    );
}

#[test]
fn invariants_needs_octagons_for_a_relation() {
    let unproved = |domain: &str| {
        run("invariants", &example("invariants/relations.c"), &format!("--domain {domain}"))
            .1
            .matches(": unproved")
            .count()
    };
    assert!(
        unproved("intervals") > unproved("octagons")
            && unproved("octagons") > unproved("neighbours")
    );
}

#[test]
fn a_program_outside_the_class_is_undecided_with_its_line() {
    let recursive = source(
        "int depth(int n) { assert(n >= 0);\n return n ? depth(n - 1) : 0; }\nint main(void) { return depth(rand()); }",
    );
    for analysis in ["cpg", "dataflow", "invariants"] {
        let (status, text) = run(analysis, recursive.path(), "");
        assert!(status == 3 && text.contains(".c:5: the call of `depth` is recursive"), "{text}");
        assert_eq!(records(analysis, recursive.path(), "").1[0]["verdict"], "undecided");
    }
    let crossed = source(
        "pthread_mutex_t a, b; int main(void) { pthread_mutex_lock(&a); pthread_mutex_lock(&b);\n pthread_mutex_unlock(&a);\n pthread_mutex_unlock(&b); }",
    );
    let (status, text) = run("dataflow", crossed.path(), "");
    assert!(
        status == 3 && text.contains(".c:5: locks are not nested: `a` is released before `b`"),
        "{text}"
    );
}

#[test]
fn findings_are_written_as_sarif() {
    let folder = tempfile::tempdir().unwrap();
    let cases = [
        ("cpg", "cpg/lost_update.c", "", "cpg/race"),
        ("dataflow", "dataflow/workers.c", "--races", "dataflow/race"),
        ("dataflow", "dataflow/workers.c", "", "dataflow/reaching-definitions"),
        ("invariants", "invariants/batches.c", "-DRESET_LATE", "invariants/assertion"),
    ];
    for (analysis, name, flags, rule) in cases {
        let path = folder.path().join("out.sarif");
        run(analysis, &example(name), &format!("{flags} --sarif {}", path.display()));
        let log: Value = serde_json::from_str(&fs::read_to_string(path).unwrap()).unwrap();
        let result = &log["runs"][0]["results"][0];
        assert_eq!(result["ruleId"], rule);
        assert!(
            result["locations"][0]["physicalLocation"]["region"]["startLine"].as_u64() > Some(0)
        );
    }
}
