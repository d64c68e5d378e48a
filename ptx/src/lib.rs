//! PTX: its syntax tree, parser, printer and scalar semantics.
//!
//! Litmus tests, the simulated device and the model checker all take their instructions from
//! here, so an instruction has one meaning everywhere.

mod extra;
mod instruction;
mod module;
pub mod parse;
mod print;
mod qualifier;
mod scalar;
mod source;
pub mod syntax;
pub mod toolkit;

pub use extra::ExtraOp;
pub use instruction::{
    Access, Address, AtomicOp, Fence, Guard, Instruction, Op, Operand, ScalarOp,
};
pub use module::{Datum, Emitted, Kernel, Meaning, Module, Statement, Variable};
pub use qualifier::{
    BarrierOp, CacheOp, Comparison, Half, Keyword, MembarLevel, Ordering, Proxy, Scope, Space,
    Special, Type,
};
pub use source::{Diagnostic, Source, suggest};

/// A register, label or variable name. Short names are stored inline.
pub type Name = smol_str::SmolStr;
