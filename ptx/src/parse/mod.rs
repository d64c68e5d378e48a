//! The PTX grammar.

mod emitted;
mod instruction;
mod mnemonic;
mod module;
mod variable;

pub use instruction::{instruction, operand};
pub use mnemonic::Mnemonic;
pub use module::{compiled, data_type, module};
