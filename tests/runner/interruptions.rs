//! However a run is cut short, the same command must end in the log of an undisturbed one.

use std::process::Stdio;
use std::thread;
use std::time::Duration;

use super::*;

const RUN: &str = "run tests --device sim --runs 8000 --seed 7 --jobs 1 --log log";

fn undisturbed() -> (Lab, BTreeMap<String, Value>) {
    let lab = Lab::with_tests();
    lab.succeed(&RUN.replace("--jobs 1 --log log", "--jobs 2 --log clean"));
    let clean = histograms(&lab.log("clean"));
    (lab, clean)
}

#[track_caller]
fn resumes(lab: &Lab, clean: &BTreeMap<String, Value>) {
    let before = lab.read("log");
    let finished = &before[..before.rfind('\n').unwrap() + 1];
    assert!(finished.lines().count() < clean.len());
    lab.run(RUN).expect(0, "Resuming after");
    assert!(lab.read("log").starts_with(finished));
    assert_eq!(&histograms(&lab.log("log")), clean);
}

#[test]
fn a_signal_loses_no_finished_test_and_a_second_writer_is_refused() {
    let (lab, clean) = undisturbed();
    for signal in ["INT", "KILL"] {
        lab.write("log", "");
        let mut child =
            lab.command(RUN).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        while !lab.read("log").contains('\n') {
            assert_eq!(child.try_wait().unwrap(), None);
            thread::sleep(Duration::from_millis(1));
        }
        let id = child.id();
        lab.shell(&format!("kill -STOP {id}")).expect(0, "");
        lab.run(RUN).expect(3, "log");
        // A shell starts its background jobs with SIGINT ignored, and this test inherits that.
        let ignored = fs::read_to_string(format!("/proc/{id}/status")).unwrap();
        let ignored = ignored
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:\t")?, 16).ok());
        let signal = if signal == "INT" && ignored.unwrap() & 2 != 0 { "TERM" } else { signal };
        lab.shell(&format!("kill -{signal} {id}; kill -CONT {id}; true")).expect(0, "");
        assert_eq!(child.wait().unwrap().code(), None);
        resumes(&lab, &clean);
    }
}

#[test]
fn a_torn_last_line_and_a_full_disk_cost_only_the_unfinished_tests() {
    let (lab, clean) = undisturbed();
    let whole = lab.read("clean");
    lab.write("log", &whole[..whole.len() - 100]);
    resumes(&lab, &clean);

    // A limit on the size of files fails a write part of the way through, as a full disk does.
    lab.write("log", "");
    let blocks = whole.len() / 2 / 512;
    lab.shell(&format!("trap '' XFSZ; ulimit -f {blocks}; warplab {RUN}"))
        .expect(3, "The same command goes on from here");
    assert!(lab.read("log").ends_with("}\n"));
    resumes(&lab, &clean);
}

#[test]
fn a_file_that_is_no_log_is_left_alone() {
    let lab = Lab::with_tests();
    lab.write("log", "my notes\n");
    lab.run(RUN).expect(2, "log");
    assert_eq!(lab.read("log"), "my notes\n");
}
