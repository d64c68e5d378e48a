//! Tables in every format.

mod common;

use common::{record, write_log};
use tempfile::TempDir;
use warplab_logs::{
    Detail, DeviceKind, ImportOptions, Record, Results, Stress, Table, TableFormat, import,
};

fn read(records: &[Record]) -> Results {
    Results::read(&[write_log(&TempDir::new().unwrap(), "log", records)], Detail::Full).unwrap()
}

fn example(name: &str) -> Table {
    let mut simulated = record("SB", "sim", 0, 5);
    simulated.device.kind = DeviceKind::Sim;
    let sighting = Record { seen: Some(true), ..record("SB", "gpu", 0, 0) };
    Table::by_chips(&read(&[record(name, "gpu", 12, 5000), simulated, sighting]), false)
}

#[test]
fn a_terminal_table_lines_up_wide_characters() {
    let expected = "test         gpu  sim (simulated)\n\
                    試験  12 / 5,000          not run\n\
                    SB          seen            0 / 5\n";
    assert_eq!(example("試験").render(TableFormat::Terminal), expected);
}

#[test]
fn names_stay_text_in_every_format() {
    let table = example("=<b>|_\\%,\"\n");
    for (format, spelling) in [
        (TableFormat::Terminal, r#"=<b>|_\%,"\n "#),
        (TableFormat::Markdown, r#"| =&lt;b&gt;\|\_\\%,"\\n |"#),
        (TableFormat::Csv, r#""'=<b>|_\%,""\n",12,5000,,"#),
        (TableFormat::Latex, r"=\textless{}b\textgreater{}\textbar{}\_\textbackslash{}\%,"),
        (TableFormat::Html, r">=&lt;b&gt;|_\%,&#34;\n</td>"),
    ] {
        let text = table.render(format);
        assert!(text.contains(spelling) && text.contains("sim (simulated)"), "{text}");
    }
}

#[test]
fn a_csv_table_is_imported_as_it_was() {
    let folder = TempDir::new().unwrap();
    let [csv, log] = ["table.csv", "log"].map(|name| folder.path().join(name));
    let text = example("+a,\"b\"").render(TableFormat::Csv);
    std::fs::write(&csv, &text).unwrap();
    import(&[csv], &log, &ImportOptions::default()).unwrap();
    let results = Results::read(&[log], Detail::Totals).unwrap();
    assert_eq!(results.tests[0].name, "+a,\"b\"");
    assert_eq!(Table::by_chips(&results, false).render(TableFormat::Csv), text);
}

#[test]
fn incantations_are_summed_over_their_parameters() {
    let run = |memory_stress, lines, weak| {
        let parameters = [("lines".to_owned(), lines)].into();
        let stress =
            Stress { memory_stress, synchronisation: true, parameters, ..Stress::default() };
        Record { stress: Some(stress), ..record("MP", "gpu", weak, 10) }
    };
    let results = read(&[run(true, 1, 2), run(true, 2, 3), run(false, 1, 0)]);
    assert_eq!(
        Table::by_incantations(&results).render(TableFormat::Csv),
        "test,chip,'---S weak,'---S runs,M--S weak,M--S runs\nMP,gpu,0,10,5,20\n"
    );
    assert!(Table::by_chips(&results, true).render(TableFormat::Csv).ends_with("MP,3,10\n"));
}
