//! The PTX grammar.

mod instruction;
mod mnemonic;
mod module;

pub use instruction::{instruction, operand};
pub use mnemonic::Mnemonic;
pub use module::{data_type, module};
