use std::fs;

use super::*;

#[test]
fn the_quick_start_runs_from_any_folder() {
    let lab = Lab::new();
    let table = lab.succeed("campaign --device sim --runs 3000").out;
    let records = lab.log("warplab-out/log.jsonl");
    assert!(histograms(&records).len() >= 20);
    for record in &records {
        let counts =
            record["histogram"].as_object().unwrap().values().map(|count| count.as_u64().unwrap());
        assert_eq!((counts.sum::<u64>(), record["runs"].as_u64()), (3000, Some(3000)));
        assert_eq!(
            [&record["device"]["kind"], &record["sass"], &record["model"]],
            ["sim", "verified", "ptx-7.5"]
        );
    }
    let row = |test: &str| -> Vec<&str> {
        table
            .lines()
            .find(|line| line.starts_with(test))
            .expect(&table)
            .split_whitespace()
            .skip(2)
            .collect()
    };
    assert!(row("MP+inter-cta")[0] != "0" && row("MP+inter-cta")[1] == "allowed");
    assert_eq!(row("SB+membar.gls+inter-cta"), ["0", "forbidden"]);
    assert!(
        table.contains("simulated, not a GPU")
            && table.contains("ptx-7.5 allows every outcome seen")
    );
    assert_eq!(fs::read_dir(lab.path("warplab-out/tests")).unwrap().count(), records.len());
    assert!(lab.read("warplab-out/report.html").contains("MP+inter-cta"));
}

#[test]
fn the_conformance_campaign_catches_each_fault_and_repeats_it() {
    let lab = Lab::new();
    lab.write("conformance.toml", example("conformance.toml"));
    let campaign = |device: &str| {
        lab.run(&format!(
            "campaign conformance.toml -d {device} -o {device} -n 600 --stress memory_stress=off"
        ))
    };
    assert!(campaign("sim").expect(0, "").out.contains("The stress made a mutant weak for"));
    for (device, family) in [("sim:fence", "FORBIDDEN: MP+"), ("sim:read-read", "FORBIDDEN: coRR+")]
    {
        let done = campaign(device).expect(1, family);
        let mut report = done.err.lines().skip_while(|line| !line.starts_with(family));
        let (finding, repeat) = (report.next().unwrap(), report.next().unwrap());
        lab.shell(repeat.strip_prefix("  repeat: ").unwrap()).expect(1, finding);
        // What was found before a restart is still a finding.
        campaign(device).expect(1, "The log has all of these runs");
    }
}

#[test]
fn a_test_that_cannot_be_trusted_is_logged_and_not_run() {
    let lab = Lab::new();
    lab.write("in/cut.litmus", message_passing("../cut", CUT, TWO_CTAS));
    lab.write("in/far.litmus", message_passing("same", KEPT, TWO_GPUS));
    lab.write("in/kept.litmus", message_passing("same", KEPT, TWO_CTAS));
    lab.write("files/own.toml", "runs = 100\ntests = [\"../in\"]\n");
    assert!(lab.succeed("campaign files/own.toml -d sim -o out -j 1").out.contains("Skipped (2):"));
    let row =
        |it: &Value| format!("{} {} {}", it["runs"], it["sass"], it["reason"]).replace('"', "");
    assert_eq!(
        lab.log("out/log.jsonl").iter().map(row).collect::<Vec<String>>(),
        [
            "0 optimised P1: the address dependency from the load of y to the load of x is gone",
            "0 unsupported its threads are on several GPUs, and a test runs on one",
            "100 verified null",
        ]
    );
    assert_eq!(fs::read_dir(lab.path("out/tests")).unwrap().count(), 3);
}

#[test]
fn shards_part_the_tests_and_gather_into_the_whole() {
    let lab = Lab::with_tests();
    lab.write("c.toml", "runs = 200\ntests = [\"tests\"]\n");
    lab.succeed("campaign c.toml -d sim -o whole");
    lab.run("campaign c.toml -o parts --gather").expect(3, "no shard has written a log");
    lab.succeed("campaign c.toml -d sim -o parts/shards/1 --shard 1/2");
    lab.run("campaign c.toml -o parts --gather").expect(3, "no shard has finished");
    lab.succeed("campaign c.toml -d sim -o parts/shards/2 --shard 2/2");
    lab.succeed("campaign c.toml -o parts --gather");
    assert_eq!(histograms(&lab.log("parts/log.jsonl")), histograms(&lab.log("whole/log.jsonl")));
    lab.succeed("run tests -d sim -n 200 --shard 0/2 --log zero.jsonl");
    assert_eq!(
        histograms(&lab.log("zero.jsonl")),
        histograms(&lab.log("parts/shards/2/log.jsonl"))
    );
    lab.run("run tests --shard 3/2").expect(2, "expected I/N");
}

#[test]
fn budgets_count_what_the_log_already_has() {
    let lab = Lab::with_tests();
    let run = |flags: &str| {
        lab.succeed(&format!("run tests/SB+inter-cta.litmus -d sim --log log {flags}"))
    };
    for flags in ["-n 500", "-n 500", "-n 1000", "-n 500 --seed 2"] {
        run(flags);
    }
    let records = lab.log("log");
    assert_eq!(
        records.iter().map(|it| it["runs"].as_u64().unwrap()).collect::<Vec<u64>>(),
        [500; 3]
    );
    assert!(
        records[0]["histogram"] != records[1]["histogram"]
            && records[0]["histogram"] != records[2]["histogram"]
    );
    run("--time 20ms --seed 3");
    run("--total-time 20ms --seed 3");
    let timed = &lab.log("log")[3..];
    assert!(
        timed.len() == 1 && timed[0]["seconds"].as_f64() >= Some(0.02) && timed[0]["runs"] != 0
    );
    run("-n 10 --seed 4 --sweep");
    assert_eq!(lab.log("log").len(), 4 + 16);
}

#[test]
fn a_mistake_in_a_campaign_file_is_shown_where_it_is() {
    let lab = Lab::new();
    let table = "[[generate]]\ncycle = \"PodWR Fre PodWR Fre\"\n";
    for (text, error) in [
        (format!("rnus = 5\n{table}"), "c.toml:1:1: unknown field `rnus`"),
        (format!("\nruns = 0\n{table}"), "c.toml:2:8: invalid value"),
        (format!("time = \"soon\"\n{table}"), "c.toml:1:8: expected a time above zero"),
        (format!("runs = 5\ntime = 1\n{table}"), "give one of `runs`, `time` and `total-time`"),
        (
            format!("{table}[stress]\nlaens = 3\n"),
            "c.toml:4:1: `laens` is not a stress setting; did you mean `lanes`?",
        ),
        (
            format!("{table}[stress]\nlanes = 33\n"),
            "c.toml:4:1: `lanes` is a whole number from 1 to 32",
        ),
        (format!("{table}[[generate]]\nedges = \"Rfx\"\n"), "c.toml:4:9: `Rfx`"),
        (format!("{table}size = 4\n"), "c.toml:1:1: `size` goes with `edges`"),
        ("[[generate]]\nedges = \"Rfe\"\n".to_owned(), "c.toml:1:1: this table makes no test"),
        ("runs = 5\n".to_owned(), "there is neither `tests` nor `[[generate]]`"),
        (format!("tests = {}", "[".repeat(100_000)), "c.toml:1:"),
    ] {
        lab.write("c.toml", text);
        lab.run("campaign c.toml -d sim").expect(2, error);
    }
    assert!(!lab.path("warplab-out").exists());
}
