//! Litmus tests: one [`Test`] type, a reader for each dialect, and writers.

mod condition;
mod convert;
mod inputs;
mod pointers;
mod read;
mod runnable;
mod scopes;
mod tags;
mod test;
mod write;

pub use condition::{Condition, Observable, Proposition, Quantifier, StateLayout, Term};
pub use convert::{Conversion, Dialect};
pub use inputs::input_files;
pub use read::{MAX_FILE_BYTES, MAX_STEPS, MAX_THREADS};
pub use runnable::Untranslatable;
pub use scopes::{Level, ScopeTree};
pub use tags::{scope_level, tag_ordering};
pub use test::{
    Action, Alias, Barrier, Initial, Location, NamedScope, Register, Step, Test, Thread,
};
