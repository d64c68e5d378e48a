//! The warplab log format, importers, comparison, tables and the report.

mod audit;
mod counts;
mod dataframe;
mod diff;
mod error;
mod identity;
mod import;
mod lines;
mod merge;
mod reader;
mod record;
mod replace;
mod report;
mod results;
mod shape;
mod table;
mod tally;
mod writer;

pub use audit::{Allowed, Audit, Explanation, Judge, Unseen, Violation};
pub use counts::{Confidence, Counts, counted, grouped, rate_text};
pub use dataframe::{Frame, FrameError};
pub use diff::{Diff, Pair, Relation, Side, Strength};
pub use error::LogError;
pub use import::{ImportOptions, Imported, import};
pub use merge::{MergeOptions, Merged, join, merge};
pub use reader::LogReader;
pub use record::{Device, DeviceKind, FORMAT, Record, Sass, Stress};
pub use replace::write_document;
pub use results::{Cell, Chip, Detail, Nature, Results, Setting, TestResults, Warning};
pub use shape::{Filter, Memory, Placement};
pub use table::{Table, TableFormat, printable};
pub use writer::LogWriter;
