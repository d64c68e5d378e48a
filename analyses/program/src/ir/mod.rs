//! Reads the text form of LLVM IR, with typed or opaque pointers.
//!
//! A [`Module`] is an index of a file's statements. Each is parsed when it is needed, so most
//! debug information is never looked at.

mod cursor;
mod debug;
mod module;
mod types;

pub(crate) use cursor::{Cursor, Parsed, Problem, Token, unescape};
pub(crate) use debug::DebugInfo;
pub(crate) use module::{Definition, Linkage, Module, Symbol};
pub(crate) use types::{Type, Types};
