use std::collections::BTreeSet;

use super::*;

const TUNE: &str = "tune tests/MP+inter-cta.litmus --device sim --runs 1000";

#[test]
fn a_sweep_tries_each_combination_once() {
    let lab = Lab::with_tests();
    let table = lab.succeed(&format!("{TUNE} --sweep --log log")).out;
    let switches = ["memory_stress", "bank_conflicts", "randomisation", "synchronisation"];
    let combination = |record: &Value| switches.map(|key| record["stress"][key].as_bool().unwrap());
    let records = lab.log("log");
    assert_eq!(
        (records.len(), records.iter().map(combination).collect::<BTreeSet<_>>().len()),
        (16, 16)
    );
    assert!(
        table.contains("weak per simulated second") && !lab.path("warplab-profile.toml").exists()
    );
}

#[test]
fn tuning_leaves_a_poor_setting_and_campaigns_use_the_result() {
    let lab = Lab::with_tests();
    let tune = || lab.succeed(&format!("{TUNE} --trials 6 --seed 5 --stress stress_rounds=60")).out;
    let (table, profile) = (tune(), lab.read("warplab-profile.toml"));
    let score = |row: &str| -> u64 {
        let line = table.lines().find(|line| line.starts_with(row)).unwrap();
        line.rsplit(' ').next().unwrap().replace(',', "").parse().unwrap()
    };
    assert!(score("tuned") > 2 * score("before"), "{table}");
    assert_eq!((tune(), lab.read("warplab-profile.toml")), (table.clone(), profile.clone()));

    lab.write("c.toml", "runs = 10\ntests = [\"tests\"]\nprofile = \"warplab-profile.toml\"\n[stress]\nspins = 77\n");
    let stress = &json_lines(&lab.succeed("campaign c.toml -d sim --json").out)[0]["stress"];
    for (key, value) in profile.lines().skip(3).map(|line| line.split_once(" = ").unwrap()) {
        let used = stress.get(key).unwrap_or(&stress["parameters"][key]).to_string();
        assert_eq!(used, if key == "spins" { "77" } else { value });
    }
}

#[test]
fn nothing_is_saved_when_nothing_is_weak() {
    let lab = Lab::new();
    lab.write("kept.litmus", message_passing("kept", KEPT, TWO_CTAS));
    lab.run("tune kept.litmus -d sim --runs 50 --trials 2").expect(3, "no profile is saved");
    assert!(!lab.path("warplab-profile.toml").exists());
}
