//! `warplab log report`, driven in headless Chromium: `chromium` on PATH, or the one in CHROMIUM.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use assert_cmd::cargo::cargo_bin_cmd;
use serde_json::{Value, json};
use tempfile::TempDir;

const KEPLER: &str = "results/kepler-gtx-titan.jsonl";
const MAXWELL: &str = "results/maxwell-gtx-750.jsonl";
const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
                     --disable-background-networking --disable-component-update --dump-dom";

/// Runs before the report's own script, to catch its errors and any attempt to load something.
const PRELUDE: &str = r#"<script>
const problems = [];
addEventListener("error", (event) => problems.push(event.message ?? "an element failed to load"), true);
addEventListener("securitypolicyviolation", (event) => problems.push(event.blockedURI));
const one = (selector) => document.querySelector(selector);
const texts = (selector) => [...document.querySelectorAll(selector)].map((node) => node.textContent.trim());
const names = () => texts(".name");
function enter(name, value) {
  const field = one(`[name=${name}]`);
  field.value = value;
  field.dispatchEvent(new Event("input", { bubbles: true }));
}
function sortBy(title) {
  [...document.querySelectorAll("th button")].find((button) => button.textContent === title).click();
}
</script>"#;

fn records(log: &str) -> Vec<Value> {
    fs::read_to_string(log).unwrap().lines().map(|line| line.parse().unwrap()).collect()
}

fn report(records: &[Value], args: &[&str]) -> String {
    let folder = TempDir::new().unwrap();
    let [log, page] = ["log.jsonl", "report.html"].map(|name| folder.path().join(name));
    fs::write(&log, records.iter().map(|record| format!("{record}\n")).collect::<String>())
        .unwrap();
    let mut command = cargo_bin_cmd!("warplab");
    command.args(["log", "report"]).args(args).arg(&log).arg("--out").arg(&page).assert().success();
    fs::read_to_string(page).unwrap()
}

/// Opens the page, runs `steps`, and returns what they `note` once the images have loaded.
fn browse(html: &str, steps: &str) -> Value {
    let driver = format!(
        "<script>const notes = [], note = (...values) => notes.push(...values);\n{steps}</script>
         <script>addEventListener('load', () => {{
           const answer = JSON.stringify({{ notes, problems }});
           document.documentElement.textContent = `ANSWER${{answer.replace(/[&<>]/g,
             (c) => '\\\\u00' + c.charCodeAt(0).toString(16))}}ANSWER`;
         }});</script>"
    );
    let folder = TempDir::new().unwrap();
    let page = folder.path().join("report.html");
    fs::write(&page, html.replacen("<title>", &format!("{PRELUDE}<title>"), 1) + &driver).unwrap();
    let is_root = page.metadata().unwrap().uid() == 0;
    let output = Command::new(std::env::var_os("CHROMIUM").unwrap_or("chromium".into()))
        .args(FLAGS.split_whitespace())
        .args(is_root.then_some("--no-sandbox"))
        .arg(format!("--user-data-dir={}", folder.path().join("profile").display()))
        .arg(format!("file://{}", page.display()))
        .output()
        .expect("these tests need Chromium");
    let dom = String::from_utf8_lossy(&output.stdout);
    let answer = dom.split("ANSWER").nth(1).and_then(|answer| answer.parse::<Value>().ok());
    let answer = answer.unwrap_or_else(|| panic!("{}", String::from_utf8_lossy(&output.stderr)));
    assert_eq!(answer["problems"], json!([]));
    answer["notes"].clone()
}

#[test]
fn it_opens_on_violations_and_differences_which_lead_to_their_tests() {
    let mut records = [records(KEPLER), records(MAXWELL)].concat();
    records[0]["histogram"] = json!({"1:r0=1; 1:r1=0;": 9787, "1:r0=1; 1:r1=1;": 90213});
    records[0]["sass"] = json!("verified");
    records[0]["stress"] = json!({"memory_stress": true});
    records[3]["weak"] = json!(0);
    let notes = browse(
        &report(&records, &["--model", "sc"]),
        r##"note(texts("h2"), texts("#violations td:first-child"), texts("#differences .matrix td"));
        note(texts("#families td"), document.querySelectorAll("#rates svg, #incantations svg").length);
        one("#differences .matrix a").click();
        note(names());
        one("#violations td a").click();
        note(texts(".details h3"), texts(".histogram td"), texts(".details .note")[0]);
        note(texts(".details pre")[0].split("\n")[0]);
        one(".details img").onload = (event) => note(event.target.naturalWidth > 100);"##,
    );
    let expected = json!([
        ["Violations", "Differences between chips", "Families", "Rates", "Incantations", "Tests"],
        ["coRR", "MP+cas", "LB+spinlock"],
        ["", "3 of 4", "0 of 4", ""],
        ["1 / 1", "0 / 1", "1 / 2", "0 / 2", "1 / 1", "0 / 1"],
        2,
        ["coRR", "MP+cas", "LB+spinlock"],
        ["Source", "Forbidden: sc", "GTX Titan: 9,787 / 100,000", "GTX 750: 0 / 100,000"],
        ["1:r0=1; 1:r1=0;", "9,787", "", "forbidden", "1:r0=1; 1:r1=1;", "90,213", "", ""],
        "SASS: verified",
        "GPU_PTX coRR",
        true,
    ]);
    assert_eq!(notes, expected);
}

#[test]
fn ten_thousand_tests_are_sorted_filtered_and_drawn_a_page_at_a_time() {
    let record = |index: u64| {
        json!({
            "format": 1, "test": format!("T{index}"), "family": format!("F{}", index % 50),
            "device": {"kind": "sim", "name": "sim"}, "runs": 10_000, "weak": index * 7 % 10_000,
        })
    };
    let notes = browse(
        &report(&Vec::from_iter((0..10_000).map(record)), &[]),
        r##"note(names().length, texts("#count")[0]);
        sortBy("sim (simulated)");
        note(names()[0]);
        sortBy("sim (simulated)");
        note(names()[0]);
        sortBy("Test");
        one("#next").click();
        note(names()[0]);
        enter("family", "F7");
        enter("search", "t99");
        note(names());
        enter("show", "violations");
        note(texts("#count")[0]);"##,
    );
    let expected = json!([
        100,
        "1 to 100 of 10,000",
        "T2857",
        "T0",
        "T100",
        ["T9907", "T9957"],
        "No test matches."
    ]);
    assert_eq!(notes, expected);
}

#[test]
fn text_from_a_log_stays_text() {
    const TEXT: &str = "<i>&amp;\"'</script></text><!--<script>";
    let mut records = [records(KEPLER), records(MAXWELL)].concat();
    for key in ["test", "family", "reason", "origin", "model", "setting"] {
        records[0][key] = json!(TEXT);
    }
    records[0]["forbidden"] = json!([TEXT]);
    records[0]["histogram"] = json!({TEXT: 100_000});
    records[0]["source"] = json!(records[0]["source"].as_str().unwrap().replace("coRR", TEXT));
    records[0]["device"] = json!({"kind": "sim", "name": TEXT, "arch": TEXT});
    let notes = browse(
        &report(&records, &["--title", TEXT]),
        r##"one("#violations td a").click();
        note(document.querySelectorAll("i").length, texts("h1")[0], names()[0], texts(".chips b")[0]);
        note(texts("#rates text").some((text) => text.endsWith("(simulated)")));
        [...document.querySelectorAll("#families a")].find((link) => link.text.startsWith("<")).click();
        note(names());"##,
    );
    assert_eq!(notes, json!([0, TEXT, TEXT, format!("{TEXT} (simulated)"), true, [TEXT]]));
}

#[test]
fn what_was_not_judged_is_never_called_free_of_violations() {
    let mut unjudged = records(KEPLER);
    assert!(report(&unjudged, &[]).contains("None: ptx-7.5 allows every outcome seen in 4 tests"));
    unjudged.iter_mut().for_each(|record| record["source"] = Value::Null);
    for (records, words) in
        [(&unjudged[..], "4 tests</a> could not be judged"), (&[], "No test ran")]
    {
        let html = report(records, &[]);
        assert!(html.contains(words) && !html.contains("banner good"));
    }
}
