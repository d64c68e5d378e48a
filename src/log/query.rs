//! `warplab log query`

use std::io::Write;
use std::path::PathBuf;

use serde_json::{Map, Value};
use warplab_logs::{Frame, Table};

use super::output::{Format, Output};
use super::{log_path, stdout, warn_all};
use crate::output::json_line;
use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct Args {
    /// A SELECT over the tables `records` (a row for each record) and `states` (a row for each
    /// final state of each record)
    sql: String,

    /// Logs, or campaign folders
    #[arg(required = true, value_name = "LOG", value_parser = log_path)]
    logs: Vec<PathBuf>,

    /// Print one JSON object for each row
    #[arg(long, conflicts_with_all = ["format", "out"])]
    json: bool,

    #[command(flatten)]
    output: Output,
}

pub fn run(args: &Args) -> Result<Status, Failure> {
    let (frame, warnings) = Frame::query(&args.sql, &args.logs)?;
    warn_all(&warnings);
    if args.json {
        let (mut out, names) = (stdout(), frame.names());
        for row in frame.rows() {
            json_line(&mut out, &Map::from_iter(names.iter().cloned().zip(row)))?;
        }
        out.flush()?;
        return Ok(Status::Done);
    }
    args.output.write(|format| match format {
        Format::Parquet => Ok(frame.parquet()?),
        Format::Text(format) => {
            let rows = frame.rows().into_iter().map(|row| row.into_iter().map(text).collect());
            Ok(Table::of_text(frame.names(), rows).render(format).into_bytes())
        }
    })?;
    Ok(Status::Done)
}

fn text(value: Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text,
        other => other.to_string(),
    }
}
