//! `warplab lock` and `warplab kernel`

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use assert_cmd::cargo::cargo_bin_cmd;
use serde_json::{Value, json};
use tempfile::TempDir;

/// The exit status, standard output and standard error.
fn warplab(folder: &Path, args: &str) -> (i32, String, String) {
    let output =
        cargo_bin_cmd!("warplab").current_dir(folder).args(args.split(' ')).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

fn records(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn examples() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("examples")
}

fn example(name: &str) -> String {
    fs::read_to_string(examples().join(name)).unwrap()
}

fn folder_with(files: &[(&str, &str)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
    folder
}

#[test]
fn broken_examples_are_named_and_their_tests_verify_and_run() {
    let (stale, future, race) = ("stale value", "future value", "race on the protected data");
    let (own, never) = ("race on the lock's state", "never acquires");
    let out = tempfile::tempdir().unwrap();
    let mut findings = 0;
    for (command, name, expected) in [
        ("lock", "locks/he_yu_spin", json!([stale, future, race, own, never])),
        ("lock", "locks/he_yu_counter", json!([stale, future, race, own])),
        ("lock", "locks/cas", json!([stale, future, race])),
        ("lock", "locks/ttas", json!([stale, future, race])),
        ("lock", "locks/ticket", json!([stale, future, race])),
        ("lock", "locks/mcs", json!([never])),
        ("lock", "locks/reader_writer", json!([future, race])),
        ("kernel --block 2", "kernels/grid_barrier", json!(["failed assertion", "data race"])),
        ("kernel --block 2", "kernels/last_block", json!(["failed assertion", "data race"])),
    ] {
        let args =
            format!("{command} {name}_broken.cu --json --emit-litmus {}", out.path().display());
        let (status, text, _) = warplab(&examples(), &args);
        let record = &records(&text)[0];
        assert_eq!(
            (status, &record["verdict"], &record["violations"]),
            (1, &json!("broken"), &expected),
            "{name}"
        );
        findings += record["findings"].as_array().unwrap().len();
    }
    let (status, text, _) = warplab(out.path(), "sass --arch sm_90 --json .");
    assert_eq!((status, records(&text).len()), (0, findings), "{text}");
    let (status, _, errors) = warplab(
        out.path(),
        "run cas_broken+stale-value.litmus --device sim --runs 200 --log log.jsonl",
    );
    assert_eq!(status, 0, "{errors}");
    assert!(
        fs::read_to_string(out.path().join("log.jsonl"))
            .unwrap()
            .contains("cas_broken+stale-value")
    );
}

#[test]
fn a_report_gives_the_lines_and_a_patch_that_mends_the_file_as_it_is_saved() {
    let saved = format!(
        "\u{feff}{}",
        example("locks/he_yu_spin_broken.cu")
            .replace("*mutex = 0;", "*mutex = 0; // <b>&")
            .replace('\n', "\r\n")
    );
    let folder = folder_with(&[("spin.cu", &saved)]);
    let (status, text, _) = warplab(folder.path(), "lock spin.cu --patch fix.patch --svg pictures");
    assert_eq!(status, 1);
    for part in [
        "stale value: CTA 1 enters after CTA 0 has written data = 1, but reads 0.",
        "The store at spin.cu:9 is neither atomic nor volatile",
        "cas.relaxed.gpu lock = 0 -> 1  reads d        spin.cu:6   if (atomicCAS(mutex, 0, 1) == 0) {",
        "Nothing was run on a GPU.",
        "spin.cu:9: replace `*mutex = 0` with `atomicExch(mutex, 0)`",
    ] {
        assert!(text.contains(part), "{part}\n{text}");
    }
    let picture = fs::read_to_string(folder.path().join("pictures/spin+stale-value.svg")).unwrap();
    assert!(picture.contains("&#60;b&#62;&#38;") && !picture.contains("<b>"));
    let mut patch = Command::new("patch");
    assert!(
        patch
            .args(["--binary", "-s", "-p0", "-i", "fix.patch"])
            .current_dir(&folder)
            .status()
            .unwrap()
            .success()
    );
    let (status, text, _) = warplab(folder.path(), "lock spin.cu --threads 3 --fix");
    assert_eq!(status, 0);
    assert!(text.starts_with("spin.cu: correct under ptx-7.5, for 3 contenders in different CTAs of one GPU, each acquiring once"));
    assert!(text.contains("spin.cu:13: remove the fence"), "{text}");
}

#[test]
fn a_fix_prefers_orderings_and_scopes_to_fences() {
    let narrow = example("locks/ticket_broken.cu").replace("scope_device", "scope_block");
    let folder = folder_with(&[("ticket.cu", &narrow)]);
    let fix = &records(&warplab(folder.path(), "lock ticket.cu --fix --json").1)[0]["fix"];
    let changes: Vec<&Value> =
        fix["edits"].as_array().unwrap().iter().map(|edit| &edit["change"]).collect();
    assert_eq!(fix["outcome"], "patched");
    assert_eq!(
        changes,
        ["widen each `thread_scope_block` to `thread_scope_device`", "make the store release"]
    );
}

#[test]
fn flags_reach_nvcc_and_findings_name_the_users_header() {
    let header = "__device__ int x;\n__device__ void put() { x = 1; }\n";
    let kernel = "#include <put.cuh>\n__global__ void k() {\n#if __CUDA_ARCH__ == 900\nif (blockIdx.x < WRITERS) put();\n#endif\n}\n";
    let (headers, folder) = (folder_with(&[("put.cuh", header)]), folder_with(&[("k.cu", kernel)]));
    let args = format!("kernel k.cu -I {} -DWRITERS=2 --arch sm_90", headers.path().display());
    let (status, text, _) = warplab(folder.path(), &args);
    assert_eq!(status, 1);
    assert!(
        text.contains("CTA 0 writes `x` at put.cuh:2 and CTA 1 writes it at put.cuh:2"),
        "{text}"
    );
}

#[test]
fn bad_files_are_named_and_the_others_still_checked() {
    let unknown = ".entry k() {\n brkpt; }";
    let folder = folder_with(&[("typo.cu", "\nint x = ;\n"), ("k.ptx", unknown), ("none.cu", "")]);
    let (status, text, errors) = warplab(folder.path(), "kernel typo.cu absent.cu k.ptx");
    assert_eq!(status, 2);
    assert!(errors.contains("typo.cu(2): error") && errors.contains("absent.cu"), "{errors}");
    assert!(
        text.contains("k.ptx: undecided") && text.contains("k.ptx:2: `brkpt` is not modelled"),
        "{text}"
    );
    assert_eq!(warplab(folder.path(), "kernel k.ptx").0, 3);
    let (status, _, errors) = warplab(folder.path(), "lock none.cu");
    assert!(status == 2 && errors.contains("found no `__device__ lock(T*)`"), "{errors}");
    let (status, _, errors) = warplab(folder.path(), "lock none.cu --patch none.cu");
    assert!(status == 2 && errors.contains("would overwrite"), "{errors}");
}
