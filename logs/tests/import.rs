//! Other tools' output, whole, noisy and cut short.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;
use warplab_logs::{
    Detail, ImportOptions, Imported, LogReader, Nature, Record, Results, Stress, import,
};

fn fixture(name: &str) -> String {
    fs::read_to_string(Path::new("tests/fixtures").join(name)).unwrap()
}

struct Outcome {
    report: Imported,
    records: Vec<Record>,
    results: Results,
}

fn try_import(text: impl AsRef<[u8]>, options: &ImportOptions) -> Result<Outcome, String> {
    let folder = TempDir::new().unwrap();
    let (input, out) = (folder.path().join("gpu.txt"), folder.path().join("out.jsonl"));
    fs::write(&input, text).unwrap();
    let imported = import(&[input], &out, options).unwrap().remove(0);
    assert_eq!(out.exists(), imported.is_ok());
    Ok(Outcome {
        report: imported.map_err(|error| error.to_string())?,
        records: LogReader::open(&out).unwrap().map(Result::unwrap).collect(),
        results: Results::read(&[out], Detail::Full).unwrap(),
    })
}

fn imported(text: &str) -> Outcome {
    try_import(text, &ImportOptions::default()).unwrap()
}

fn cells(results: &Results) -> Vec<String> {
    let cells = results.tests.iter().flat_map(|test| {
        let line = |cell: &warplab_logs::Cell| {
            format!("{} on {}: {}", test.label(), results.chips[cell.chip], cell.counts)
        };
        test.cells.iter().map(line)
    });
    cells.collect()
}

#[test]
fn cuda_litmus_is_summed_and_keeps_its_best_iteration() {
    let expected = [
        "mp-TB_0_1-SCOPE_DEVICE on gpu: 70 / 5,000,000,000",
        "mp-TB_01-SCOPE_BLOCK on gpu: 0 / 3,500",
        "wrc-TB_02_1-SCOPE_BLOCK on gpu: not run",
    ];
    for (every_iteration, records) in [(false, 4), (true, 5)] {
        let options = ImportOptions { every_iteration, ..ImportOptions::default() };
        let Outcome { report, results, .. } =
            try_import(fixture("cuda-litmus.txt"), &options).unwrap();
        assert_eq!(cells(&results), expected);
        assert_eq!((report.results, report.records, report.skipped_lines), (5, records, 3));
        let (setting, best) = results.tests[0].cells[0].best().unwrap();
        assert_eq!((setting.to_string().as_str(), best.weak), ("iteration 1", 30));
    }
}

#[test]
fn a_result_is_found_after_noise_and_a_senseless_one_is_reported() {
    let Outcome { report, results, .. } = imported(
        "Test a weak: 9, total: 5, rate: 0\n\
         nvcc: warni  Test \x1b[1;32ma\x1b[0m weak: 1, total: 5, rate: 0\n\
         Test b weak: 1, total: 99999999999999999999, rate: 0\n\
         Test c weak: -1, total: 5, rate: 0\n",
    );
    assert_eq!(cells(&results), ["a on gpu: 1 / 5"]);
    assert_eq!(Vec::from_iter(report.damage.iter().map(|(line, _)| *line)), [1, 3, 4]);
}

#[test]
fn litmus7_counts_the_outcome_of_interest_under_every_quantifier() {
    let Outcome { report, records, results } = imported(&fixture("litmus7.txt"));
    assert_eq!(cells(&results), ["R on gpu: 12 / 1,000", "R-all on gpu: 3 / 1,000"]);
    assert_eq!((report.skipped_lines, report.damaged), (1, 0));
    assert_eq!(records[0].histogram["1:rax=0; y=2;"], 12);
    assert_eq!((records[0].seconds, &records[0].stress), (0.25, &None));
    assert!(records[0].source.as_ref().unwrap().ends_with("~exists ([y]=2 /\\ 1:rax=0)\n"));
}

#[test]
fn herd7_is_a_prediction_that_matches_litmus7s_tests() {
    let folder = TempDir::new().unwrap();
    let out = folder.path().join("out.jsonl");
    let files = ["herd7.txt", "litmus7.txt"].map(|name| Path::new("tests/fixtures").join(name));
    import(&files, &out, &ImportOptions::default()).unwrap();
    assert_eq!(
        cells(&Results::read(&[out], Detail::Totals).unwrap()),
        [
            "R on herd7 (predicted): not seen",
            "R on litmus7: 12 / 1,000",
            "R-all on herd7 (predicted): seen",
            "R-all on litmus7: 3 / 1,000",
        ]
    );
}

#[test]
fn gpu_litmus_gives_incantations_and_tells_placements_apart() {
    let test = |tree: &str| {
        format!(
            "GPU_PTX coRR\n{{ 0:.reg .b64 a = x; 1:.reg .s32 r0; 1:.reg .b64 a = x; }}\n\
             P0 | P1 ;\nst.cg.s32 [a],1 | ld.cg.s32 r0,[a] ;\n\
             ScopeTree\n(device (kernel {tree}))\nx: global\nexists (1:r0=1)\nGenerated assembler\n"
        )
    };
    let run = |tree, weak: u64, stress| {
        test(tree)
            + &format!(
                "Test coRR Allowed\nWitnesses\nPositive: {weak}, Negative: {}\n/* barrier: user */\n\
                 /* gpu_general_bc: false */\n/* gpu_mem_stress: {stress} */\n/* gpu-rand-threads: true */\n",
                100 - weak
            )
    };
    let (near, far) = ("(cta (warp P0) (warp P1))", "(cta (warp P0)) (cta (warp P1))");
    let failed = test(far) + "GPUassert: out of memory\n";
    let Outcome { report, records, results } =
        imported(&(run(near, 5, true) + &run(far, 0, false) + &failed));
    let stress = Stress { randomisation: true, synchronisation: true, ..Stress::default() };
    let stresses = [Some(Stress { memory_stress: true, ..stress.clone() }), Some(stress), None];
    assert_eq!(Vec::from_iter(records.into_iter().map(|record| record.stress)), stresses);
    let counts = results.tests.iter().map(|test| test.counts(0).to_string());
    assert_eq!(Vec::from_iter(counts), ["5 / 100", "0 / 100"]);
    assert_eq!((Vec::from_iter(report.formats), report.damaged), (vec!["gpu-litmus"], 1));
}

#[test]
fn a_log_cut_at_any_byte_gives_only_true_results_and_never_fewer() {
    for name in ["cuda-litmus.txt", "litmus7.txt", "herd7.txt"] {
        let text = fixture(name);
        let options = ImportOptions { every_iteration: true, ..ImportOptions::default() };
        let whole = try_import(&text, &options).unwrap().records;
        let mut most = 0;
        for cut in 0..=text.len() {
            let records = try_import(&text[..cut], &options).map_or(Vec::new(), |cut| cut.records);
            let mut exact = 0;
            for (part, whole) in records.iter().zip(&whole) {
                let claim = |record: &Record| (record.weak, record.runs, record.seen);
                let is_partial =
                    [(0, 0, None), (0, 0, (whole.weak > 0).then_some(true))].contains(&claim(part));
                assert!(claim(part) == claim(whole) || is_partial, "{name} cut at {cut}: {part:?}");
                assert!(part.histogram.is_empty() || part.histogram == whole.histogram);
                exact += usize::from(claim(part) == claim(whole));
            }
            assert!(exact >= most, "{name} cut at {cut}");
            most = exact;
        }
        assert_eq!(most, whole.len());
    }
}

#[test]
fn a_table_may_have_a_column_for_each_chip() {
    let Outcome { report, results, .. } = imported(&fixture("chips.csv"));
    let expected = [
        "MP on Old: 1,200 / 100,000",
        "MP on New: 0 / 100,000",
        "MP on Guess: seen",
        "SB, fenced on Old: 0 / 100,000",
        "SB, fenced on Guess: not seen",
    ];
    assert_eq!(cells(&results), expected);
    assert_eq!(report.skipped_columns, ["note"]);
    let chip = |name: &str| {
        let options = ImportOptions { chip: Some(name.into()), ..ImportOptions::default() };
        try_import(fixture("chips.csv"), &options).map(|outcome| cells(&outcome.results))
    };
    assert_eq!(chip("new").unwrap(), ["MP on new: 0 / 100,000"]);
    assert!(chip("Newer").unwrap_err().contains("choose one of `Guess`, `New`, `Old`"));
}

#[test]
fn a_table_is_read_as_spreadsheets_save_it() {
    for text in [
        "test,weak,runs\nMP,1200,100000",
        "\u{feff}Results\r\n\r\nRuns;Test;Weak;\r\n100.000;MP;1.200;\r\n;;;\r\n",
        "Name\tPositive\tNegative\nMP\t1 200\t98800.0\n",
        "test, chip, weak, total\n\"MP\", gpu, 1200,\"100,000\"\ntest, chip, weak, total\n",
        "test,weak,runs\nMP,1.200E+03,1e5\nTotal,1200,100000\n",
        "test,gpu weak,gpu runs\nMP,1200,100k\n",
    ] {
        assert_eq!(cells(&imported(text).results), ["MP on gpu: 1,200 / 100,000"], "{text}");
    }
}

#[test]
fn a_simulated_column_stays_simulated() {
    let results = imported("test,sim (simulated) weak,sim (simulated) runs\nMP,1,2\n").results;
    assert_eq!(results.chips[0].device.nature(), Nature::Simulated);
}

#[test]
fn what_cannot_be_read_is_refused_with_its_cause() {
    let cases: [(&[u8], &str); 8] = [
        (b"", "gpu.txt: no results found"),
        (b"\x7fELF\x02\x01\0\0\xff", "gpu.txt: no results found"),
        (b"{\"format\":1}", "a warplab log already"),
        (b"test,weak,runs\n", "no row with both a test and a result"),
        (b"test,Old\nMP,12\n", "gpu.txt:2: `12` out of how many runs?"),
        (b"test,weak,runs\n\nMP,1,2.4E+11\n", "gpu.txt:3: `2.4E+11` is not an exact count"),
        (b"test,weak,runs\nMP,1,100,000\n", "gpu.txt:2: the row has more cells"),
        (b"test,weak,runs\nMP,1,2\ncaf\xe9,1,2\n", "gpu.txt:3: this is not UTF-8"),
    ];
    for (text, cause) in cases {
        let error = try_import(text, &ImportOptions::default()).err().unwrap();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_bad_file_in_a_batch_adds_nothing() {
    let folder = TempDir::new().unwrap();
    let [bad, out] = ["bad.csv", "out.jsonl"].map(|name| folder.path().join(name));
    fs::write(&bad, b"test,weak,runs\nMP,1,2\n\xe9,1,2\n").unwrap();
    let files = [bad, PathBuf::from("tests/fixtures/herd7.txt")];
    let reports = import(&files, &out, &ImportOptions::default()).unwrap();
    assert_eq!(Vec::from_iter(reports.iter().map(Result::is_ok)), [false, true]);
    let tests = LogReader::open(&out).unwrap().map(|record| record.unwrap().test);
    assert_eq!(Vec::from_iter(tests), ["R", "R-all"]);
}
