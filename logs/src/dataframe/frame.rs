//! A polars data frame.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

use polars_core::prelude::{AnyValue, Column, DataFrame, PolarsError};
use polars_io::prelude::ParquetWriter;
use polars_lazy::frame::IntoLazy;
use polars_sql::SQLContext;
use serde_json::Value;

use super::tables::Tables;
use crate::{FrameError, Table, Warning};

#[derive(Debug)]
pub struct Frame(DataFrame);

impl From<PolarsError> for FrameError {
    fn from(error: PolarsError) -> FrameError {
        // After a blank line, polars goes on to print its plan.
        let message = error.to_string();
        FrameError::Polars(message.split("\n\n").next().unwrap_or_default().to_owned())
    }
}

impl Frame {
    /// Runs `sql` over the tables `records` and `states`, which hold all of `logs`.
    pub fn query(sql: &str, logs: &[PathBuf]) -> Result<(Frame, Vec<Warning>), FrameError> {
        let Tables { records, states, warnings } = Tables::read(logs)?;
        let mut context = SQLContext::new();
        context.register("records", records.lazy());
        context.register("states", states.lazy());
        // polars panics on some SQL that needs a feature which this build leaves out.
        let answer = catch_unwind(AssertUnwindSafe(|| context.execute(sql)?.collect()));
        let unsupported = |_| FrameError::Polars("polars cannot run this query".to_owned());
        Ok((Frame(answer.map_err(unsupported)??), warnings))
    }

    /// Each result takes three columns: `weak`, `runs` and `seen`, which are null where unknown.
    pub fn of_table(table: &Table) -> Result<Frame, FrameError> {
        let mut columns = Vec::new();
        for (index, name) in table.label_headings.iter().enumerate() {
            let labels: Vec<&str> = table.rows.iter().map(|row| row.0[index].as_str()).collect();
            columns.push(Column::new(name.into(), labels));
        }
        for (index, name) in table.result_headings.iter().enumerate() {
            let all = || table.rows.iter().map(|row| row.1[index]);
            let counted = || all().map(|counts| counts.rate().and(Some(counts)));
            let (weak, runs): (Vec<_>, Vec<_>) = counted()
                .map(|counts| counts.map(|counts| (counts.weak, counts.runs)).unzip())
                .unzip();
            let seen: Vec<Option<bool>> = all().map(|counts| counts.seen()).collect();
            columns.push(Column::new(format!("{name} weak").into(), weak));
            columns.push(Column::new(format!("{name} runs").into(), runs));
            columns.push(Column::new(format!("{name} seen").into(), seen));
        }
        Ok(Frame(DataFrame::new(table.rows.len(), columns)?))
    }

    pub fn names(&self) -> Vec<String> {
        self.0.columns().iter().map(|column| column.name().to_string()).collect()
    }

    pub fn rows(&self) -> Vec<Vec<Value>> {
        let row = |index| {
            self.0
                .columns()
                .iter()
                .map(|column| column.get(index).map_or(Value::Null, json))
                .collect()
        };
        (0..self.0.height()).map(row).collect()
    }

    pub fn parquet(&self) -> Result<Vec<u8>, FrameError> {
        let mut bytes = Vec::new();
        ParquetWriter::new(&mut bytes).finish(&mut self.0.clone())?;
        Ok(bytes)
    }
}

fn json(value: AnyValue) -> Value {
    match value {
        AnyValue::Null => Value::Null,
        AnyValue::Boolean(value) => value.into(),
        AnyValue::List(items) => items.rechunk().iter().map(json).collect(),
        _ if value.is_float() => value.extract::<f64>().into(),
        _ if value.is_signed_integer() || value.is_unsigned_integer() => {
            let number = value.extract::<i128>().and_then(serde_json::Number::from_i128);
            number.map_or_else(|| value.to_string().into(), Value::Number)
        }
        _ => value.str_value().into(),
    }
}
