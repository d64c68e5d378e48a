//! Matches two event traces, in one pass and in memory that grows only with their locations.

mod matcher;
mod names;
mod reader;

use warplab_ptx::Diagnostic;

use crate::Mismatch;
pub use reader::Reader;

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Demand equal final values even of the stores that follow the last unlock.
    pub joined: bool,
    /// Count introduced reads, and do not take them for a mismatch.
    pub allow_reads: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Match,
    /// The transformed trace saw a location change that the original had just accessed. The
    /// context then races with the original, and whatever follows matches (Definition 23).
    Racy {
        location: String,
        segment: u64,
    },
    /// With the lines that the two traces had reached, or that of an introduced access.
    Mismatch(Mismatch, [u64; 2]),
}

#[derive(Clone, Debug)]
pub struct Report {
    pub verdict: Verdict,
    /// Of both traces together, up to the verdict.
    pub events: u64,
    pub segments: u64,
    /// Under [`Options::allow_reads`].
    pub introduced_reads: u64,
    /// A location whose final value only a join can tell from the original's.
    pub differs_after_join: Option<String>,
}

pub fn compare(
    original: Reader<'_>,
    transformed: Reader<'_>,
    options: Options,
) -> Result<Report, Diagnostic> {
    matcher::Matcher::new(options).run([original, transformed])
}
