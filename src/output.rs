//! Results on standard output, and remarks on standard error.

use std::fmt::Display;
use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;

use serde::Serialize;
use warplab_logs::{Table, printable};

use crate::status::Failure;

pub fn stdout() -> impl Write {
    io::BufWriter::new(io::stdout().lock())
}

/// Writes a result to a file that an option names.
pub fn save(path: &Path, text: &str) -> Result<(), Failure> {
    std::fs::write(path, text).map_err(|error| cannot_write(path, &error))
}

pub fn cannot_write(path: &Path, error: &io::Error) -> Failure {
    Failure::bad_input(format!("cannot write {}: {error}", path.display()))
}

/// Writes `value` as one line of JSON.
pub fn json_line(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    writeln!(out)
}

/// Prints lines of cells in columns, of which those in `numbers` are flush right.
pub fn write_columns(
    out: &mut impl Write,
    mut lines: Vec<Vec<String>>,
    numbers: Range<usize>,
) -> io::Result<()> {
    lines.iter_mut().flatten().for_each(|cell| *cell = printable(cell).into_owned());
    let aligned = Table::align(&lines, |column| numbers.contains(&column));
    aligned.iter().try_for_each(|line| writeln!(out, "{}", line.join("  ").trim_end()))
}

pub fn tell(message: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&message.to_string()));
}

pub fn warn(message: impl Display) {
    tell(format_args!("warning: {message}"));
}
