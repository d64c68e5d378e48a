//! The CUDA path, against the stand-in for libcuda.

use std::collections::BTreeSet;
use std::fs;

use super::*;

const RUN: &str = "run tests --runs 3000 --log log --stress stress_rounds=4,patience=8";

/// The six families, and a driver with GPUs of these architectures.
fn lab(gpus: &str, fault: &str) -> Lab {
    let lab = Lab::with_tests();
    let library = std::env::current_exe().unwrap().with_file_name("libwarplab_stand_in.so");
    fs::create_dir(lab.path("driver")).unwrap();
    fs::copy(library, lab.path("driver/libcuda.so")).unwrap();
    let driver = lab.path("driver");
    lab.set("LD_LIBRARY_PATH", &driver)
        .set("STAND_IN_FOLDER", driver)
        .set("STAND_IN_GPUS", gpus)
        .set("STAND_IN_FAULT", fault)
}

fn files(folder: &Path, extension: &str) -> Vec<Vec<u8>> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let contents = |path: PathBuf| match path.extension() {
        _ if path.is_dir() => files(&path, extension),
        Some(found) if found == extension => vec![fs::read(path).unwrap()],
        _ => Vec::new(),
    };
    paths.flat_map(contents).collect()
}

#[test]
fn like_gpus_share_the_tests_and_unlike_ones_each_run_them_all() {
    let lab = lab("90,86,90", "");
    lab.run(RUN).expect(0, "6 tests on cuda:0, cuda:2 (Stand-in 90, sm_90)");
    assert_eq!(lab.read("driver/violations"), "");
    let launches = lab.read("driver/launches");
    assert_eq!(
        launches.lines().map(|line| &line[..1]).collect::<BTreeSet<&str>>(),
        BTreeSet::from(["0", "1", "2"])
    );
    for architecture in [86, 90] {
        let mut records = lab.log("log");
        records.retain(|record| record["device"]["arch"] == format!("sm_{architecture}"));
        assert_eq!(histograms(&records).len(), 6);
        for record in records {
            assert_eq!([&record["device"]["kind"], &record["device"]["driver"]], ["cuda", "13.5"]);
            assert!(record["runs"] == 3000 && record["weak"] != 0, "{record}");
        }
    }
    // The cache holds each cubin that was disassembled, after a 32-byte seal.
    let (loaded, verified) =
        (files(&lab.path("driver"), "cubin"), files(&lab.variables[1].1, "cubin"));
    assert!(
        loaded.len() >= 3
            && loaded.iter().all(|cubin| verified.iter().any(|kept| kept[32..] == cubin[..]))
    );
    assert!(lab.succeed("doctor").out.contains("Stand-in 86, sm_86, driver for CUDA 13.5"));
}

#[test]
fn clusters_run_where_the_gpu_has_them() {
    let lab = lab("89,90", "");
    lab.succeed("gen --edges Fre,PodWR --size 4 --scopes intra-cluster --out clusters");
    let on = |gpu: &str| {
        json_lines(&lab.succeed(&format!("run clusters -n 1000 --json --device {gpu}")).out)
            .remove(0)
    };
    assert_eq!(on("cuda:0")["reason"], "clusters need sm_90 or later");
    assert_eq!(on("cuda:1")["runs"], 1000);
    assert_eq!(lab.read("driver/violations"), "");
}

#[test]
fn a_hang_a_sticky_error_or_a_crash_costs_one_test() {
    for (fault, reason) in [
        ("hang", "the GPU did not answer within 10s"),
        ("sticky", "CUDA_ERROR_ILLEGAL_ADDRESS (from the stand-in)"),
        ("crash", "the GPU's process died"),
    ] {
        let lab = lab("90", fault);
        assert!(
            lab.run(&format!("{RUN} --timeout 10s")).expect(3, "").out.contains("5 of 6 tests ran")
        );
        let records = lab.log("log");
        assert!(records[0]["reason"] == reason && records[0]["runs"] == 0, "{}", records[0]);
        assert!(records.len() == 6 && records[1..].iter().all(|record| record["runs"] == 3000));
        assert!(lab.succeed(&format!("{RUN} --retry")).out.contains("6 of 6 tests ran"));
        assert_eq!((lab.log("log").len(), lab.read("driver/violations")), (7, String::new()));
    }
}

#[test]
fn a_lost_gpu_stops_the_run_without_blaming_the_other_tests() {
    let lab = lab("90", "lost");
    lab.run(RUN).expect(3, "cuda:0: the CUDA driver finds no GPU");
    assert_eq!(lab.log("log").len(), 1);
    let lab = lab.set("STAND_IN_FAULT", "");
    lab.succeed(&format!("{RUN} --retry"));
    assert_eq!(lab.log("log").iter().filter(|record| record["runs"] == 3000).count(), 6);
}

#[test]
fn only_a_machine_without_a_gpu_falls_back_to_the_simulator() {
    let none = lab("", "");
    none.run("run tests -n 10 --device cuda")
        .expect(3, "finds no GPU; `--device sim` needs no GPU");
    none.run("run tests -n 10").expect(0, "Using the simulator, because");
    lab("90", "mismatch").run("run tests -n 10").expect(3, "CUDA_ERROR_SYSTEM_DRIVER_MISMATCH");
    lab("90", "").run("run tests --device cuda:1").expect(3, "there is no cuda:1");
    lab("61", "").run("run tests").expect(3, "does not target sm_61");
}
