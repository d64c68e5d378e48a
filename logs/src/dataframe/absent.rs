//! A build without polars, in which no frame can exist.

use std::path::PathBuf;

use serde_json::Value;

use crate::{FrameError, Table, Warning};

#[derive(Debug)]
pub struct Frame(std::convert::Infallible);

impl Frame {
    pub fn query(_: &str, _: &[PathBuf]) -> Result<(Frame, Vec<Warning>), FrameError> {
        Err(FrameError::NotBuilt)
    }

    pub fn of_table(_: &Table) -> Result<Frame, FrameError> {
        Err(FrameError::NotBuilt)
    }

    pub fn names(&self) -> Vec<String> {
        match self.0 {}
    }

    pub fn rows(&self) -> Vec<Vec<Value>> {
        match self.0 {}
    }

    pub fn parquet(&self) -> Result<Vec<u8>, FrameError> {
        match self.0 {}
    }
}
