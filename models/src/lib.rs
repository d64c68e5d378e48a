//! Memory models written in cat, and an exact search over the executions that they allow.
//!
//! For a litmus test, load a [`Model`] and ask for its [`outcomes`](Model::outcomes), whether it
//! [`reaches`](Model::reaches) the condition, or to [`explain`](Model::explain) a state. For other
//! code, build a [`program::Program`] and [`explore`](Model::explore) it.

mod barriers;
mod base;
mod bits;
mod cat;
mod execution;
mod explain;
mod explore;
mod formula;
mod grow;
mod lower;
mod model;
pub mod naive;
mod options;
mod outcomes;
mod paths;
pub mod program;
mod search;
mod skeleton;
mod states;
mod witness;

pub use bits::MAX_EVENTS;
pub use execution::{Ending, Execution};
pub use explain::{Explanation, Goal};
pub use model::Model;
pub use options::{Gap, Options};
pub use outcomes::{Observation, Outcomes};
pub use paths::Kind;
pub use witness::{Edge, Event, Witness};
