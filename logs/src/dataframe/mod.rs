//! SQL and Parquet, on polars. Without the `dataframe` feature the same interface says so.

#[cfg(not(feature = "dataframe"))]
#[path = "absent.rs"]
mod frame;
#[cfg(feature = "dataframe")]
mod frame;
#[cfg(feature = "dataframe")]
mod tables;

pub use frame::Frame;

use crate::LogError;

#[derive(Debug, thiserror::Error)]
pub enum FrameError {
    #[error(
        "this warplab was built without Parquet and SQL; \
         add `--features dataframe` to `cargo install` or `cargo build`"
    )]
    NotBuilt,
    #[error(transparent)]
    Log(#[from] LogError),
    #[error("{0}")]
    Polars(String),
}
