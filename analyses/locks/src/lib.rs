//! Checks CUDA locks and small kernels under the PTX memory model.
//!
//! A [`Job`] compiles its file with nvcc, lowers the PTX to a program for each thread, and has the
//! model explore every execution. Whatever has no exact meaning here stops its thread, and makes
//! the verdict undecided if some execution gets there.

mod build;
mod cause;
mod client;
mod early_loads;
mod fix;
mod job;
mod judge;
mod launch;
mod litmus;
mod lower;
mod machine;
mod nvcc;
mod place;
mod replay;
mod report;
mod run;
mod sections;
mod story;
mod trace;
mod tuning;
mod weaken;

pub use build::Build;
pub use client::{Across, Lock};
pub use fix::{Edit, Fix};
pub use job::{Error, Job, Target};
pub use launch::{Argument, Extent, Launch};
pub use place::Place;
pub use report::{Doubt, Finding, Report, Row, Verdict, Violation};
pub use weaken::Weakening;
