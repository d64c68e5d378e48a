//! Generates GPU litmus tests from cycles of relaxation edges, after Alglave, Maranget, Sarkar and
//! Sewell, "Fences in Weak Memory Models", and Poetzl, "Lock Correctness".
//!
//! Edges are joined into cycles, each cycle is placed in scope trees and memory maps, and each
//! placed cycle is written as a test whose condition holds only if the cycle happened.
//!
//! ```
//! use warplab_gen::Spec;
//!
//! let spec = Spec { cycle: Some("Membar.gldWW Rfe DpAddrdR Fre".into()), ..Spec::default() };
//! let generated = spec.tests(None)?.next().unwrap()?;
//! assert_eq!(generated.test.name, "MP+membar.gl+addr+inter-cta");
//! assert_eq!(generated.family, "MP");
//! # Ok::<(), warplab_gen::Error>(())
//! ```

mod annotation;
mod build;
mod cross;
mod cycle;
mod edge;
mod enumerate;
mod error;
mod family;
mod name;
mod placement;
mod select;
mod spec;
mod spelling;
mod syntax;
mod variation;
mod walk;
mod weaken;

pub use error::Error;
pub use family::family;
pub use select::{Generated, Judge};
pub use spec::{Memory, Mode, Only, Spec};
pub use spelling::edge_reference;

/// The most edges in a cycle.
const MAX_SIZE: usize = 24;
/// The most threads in a test. Names give each thread one digit.
const MAX_THREADS: usize = 10;
