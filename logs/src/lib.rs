//! The warplab log format, importers, comparison, tables and the report.

mod error;
mod lines;
mod reader;
mod record;
mod writer;

pub use error::LogError;
pub use reader::LogReader;
pub use record::{Device, DeviceKind, FORMAT, Record, Sass, Stress};
pub use writer::LogWriter;
