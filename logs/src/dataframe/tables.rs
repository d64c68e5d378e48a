//! Logs as the tables that SQL sees.

use std::collections::HashMap;
use std::path::PathBuf;

use polars_core::prelude::{Column, DataFrame, NamedFrom, PolarsResult, Series};

use crate::{Counts, FrameError, LogReader, Record, Setting, Stress, TestResults, Warning};

/// Records are turned into columns this many at a time, and then dropped.
const BATCH: usize = 16_384;

pub struct Tables {
    pub records: DataFrame,
    pub states: DataFrame,
    pub warnings: Vec<Warning>,
}

struct Row {
    number: u64,
    record: Record,
    shape: Shape,
}

/// The family, placement and memory.
type Shape = [Option<String>; 3];

impl Tables {
    pub fn read(logs: &[PathBuf]) -> Result<Tables, FrameError> {
        let mut tables =
            Tables { records: records(&[])?, states: states(&[])?, warnings: Vec::new() };
        let mut shapes = HashMap::new();
        let mut batch = Vec::new();
        for path in logs {
            let mut reader = LogReader::open(path)?;
            while let Some(mut record) = reader.next().transpose()? {
                let source = record.source.take();
                let key = (record.test.clone(), record.hash.clone(), source.is_some());
                let shape = shapes.entry(key).or_insert_with(|| shape(&record, source)).clone();
                let number = (tables.records.height() + batch.len()) as u64;
                batch.push(Row { number, record, shape });
                if batch.len() == BATCH {
                    tables.add(&std::mem::take(&mut batch))?;
                }
            }
            let torn = reader.torn_line().map(|line| Warning::Torn { path: path.clone(), line });
            tables.warnings.extend(torn);
        }
        tables.add(&batch)?;
        Ok(tables)
    }

    fn add(&mut self, rows: &[Row]) -> PolarsResult<()> {
        self.records.vstack_mut(&records(rows)?)?;
        self.states.vstack_mut(&states(rows)?)?;
        Ok(())
    }
}

fn shape(record: &Record, source: Option<String>) -> Shape {
    let (name, family) = (record.test.clone(), record.family.clone());
    let test = TestResults { name, family, source, ..TestResults::default() };
    let (placement, memory) = test.shape();
    [
        Some(test.family().to_owned()),
        placement.map(|placement| placement.to_string()),
        memory.map(|memory| memory.to_string()),
    ]
}

fn column<'a, R, T>(name: &str, rows: &'a [R], value: impl Fn(&'a R) -> T) -> Column
where
    Series: NamedFrom<Vec<T>, [T]>,
{
    Column::new(name.into(), rows.iter().map(value).collect::<Vec<T>>())
}

fn records(rows: &[Row]) -> PolarsResult<DataFrame> {
    let incantation = |name, is_on: fn(&Stress) -> bool| {
        column(name, rows, |row| row.record.stress.as_ref().map(is_on))
    };
    let columns = vec![
        column("record", rows, |row| row.number),
        column("test", rows, |row| row.record.test.as_str()),
        column("hash", rows, |row| row.record.hash.as_deref()),
        column("family", rows, |row| row.shape[0].as_deref()),
        column("placement", rows, |row| row.shape[1].as_deref()),
        column("memory", rows, |row| row.shape[2].as_deref()),
        column("chip", rows, |row| row.record.device.name.as_str()),
        column("nature", rows, |row| row.record.device.nature().to_string()),
        column("arch", rows, |row| row.record.device.arch.as_deref()),
        column("driver", rows, |row| row.record.device.driver.as_deref()),
        column("toolkit", rows, |row| row.record.device.toolkit.as_deref()),
        incantation("memory_stress", |stress| stress.memory_stress),
        incantation("bank_conflicts", |stress| stress.bank_conflicts),
        incantation("randomisation", |stress| stress.randomisation),
        incantation("synchronisation", |stress| stress.synchronisation),
        column("setting", rows, |row| Setting::of(&row.record).map(|setting| setting.to_string())),
        column("seed", rows, |row| row.record.seed),
        column("sass", rows, |row| row.record.sass.map(|sass| sass.to_string())),
        column("reason", rows, |row| row.record.reason.as_deref()),
        column("runs", rows, |row| row.record.runs),
        column("weak", rows, |row| row.record.weak),
        column("rate", rows, |row| Counts::of(&row.record).rate()),
        column("seen", rows, |row| Counts::of(&row.record).seen()),
        column("discarded", rows, |row| row.record.discarded),
        column("seconds", rows, |row| row.record.seconds),
        column("model", rows, |row| row.record.model.as_deref()),
        column("forbidden", rows, |row| !row.record.forbidden.is_empty()),
        column("origin", rows, |row| row.record.origin.as_deref()),
    ];
    DataFrame::new(rows.len(), columns)
}

fn states(rows: &[Row]) -> PolarsResult<DataFrame> {
    let mut states: Vec<(&Row, &String, Option<u64>)> = Vec::new();
    for row in rows {
        states.extend(row.record.histogram.iter().map(|(state, &runs)| (row, state, Some(runs))));
        states.extend(row.record.states.iter().map(|state| (row, state, None)));
    }
    let columns = vec![
        column("record", &states, |(row, ..)| row.number),
        column("test", &states, |(row, ..)| row.record.test.as_str()),
        column("chip", &states, |(row, ..)| row.record.device.name.as_str()),
        column("nature", &states, |(row, ..)| row.record.device.nature().to_string()),
        column("state", &states, |(_, state, _)| state.as_str()),
        column("runs", &states, |(.., runs)| *runs),
        column("forbidden", &states, |(row, state, _)| row.record.forbidden.contains(state)),
    ];
    DataFrame::new(states.len(), columns)
}
