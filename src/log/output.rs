//! Where a table goes, and in which format.

use std::io::Write;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use warplab_logs::{TableFormat, write_document};
use warplab_ptx::Keyword;

use super::stdout;
use crate::status::Failure;

#[derive(clap::Args)]
pub struct Output {
    /// Parquet needs the `dataframe` feature [default: by the output's extension, or terminal]
    #[arg(long, value_parser = formats())]
    format: Option<Format>,

    /// The file to write [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Text(TableFormat),
    Parquet,
}

impl Format {
    fn from_word(word: &str) -> Option<Format> {
        let parquet = (word == "parquet").then_some(Format::Parquet);
        TableFormat::from_word(word).map(Format::Text).or(parquet)
    }
}

fn formats() -> impl TypedValueParser<Value = Format> {
    let words = TableFormat::ALL.iter().map(|format| format.word()).chain(["parquet"]);
    PossibleValuesParser::new(words)
        .try_map(|word| Format::from_word(&word).ok_or("unknown format"))
}

impl Output {
    pub fn write(
        &self,
        render: impl FnOnce(Format) -> Result<Vec<u8>, Failure>,
    ) -> Result<(), Failure> {
        let by_extension =
            || Format::from_word(&self.out.as_ref()?.extension()?.to_str()?.to_lowercase());
        let format =
            self.format.or_else(by_extension).unwrap_or(Format::Text(TableFormat::Terminal));
        match &self.out {
            Some(path) => Ok(write_document(path, &render(format)?)?),
            None if format == Format::Parquet => {
                Err(Failure::bad_input("Parquet needs --out FILE"))
            }
            None => {
                let mut out = stdout();
                out.write_all(&render(format)?)?;
                Ok(out.flush()?)
            }
        }
    }
}
