//! The front end of the source analyses: C and CUDA, through clang and LLVM IR, as one
//! interprocedural control-flow automaton.
//!
//! [`load`] gives a [`Program`]. Each [`Function`] is a graph whose edges carry an [`Op`] and a
//! source [`Location`]. Execution is sequentially consistent and begins at [`Program::start`].
//! [`PointsTo`] says what a pointer or an indirect call may refer to.

mod clang;
pub mod flat;
mod graph;
mod input;
mod ir;
mod lower;
mod op;
mod passes;
mod pointers;
mod print;
mod program;
mod shape;
mod value;

pub use graph::components;
pub use input::{Error, Options, load};
pub use op::{Event, LockKind, MutexTypes, Op, Patience, Strength, Sync, UpdateOp};
pub use pointers::{Focus, Instance, InstanceId, Object, PointsTo, Span, Target};
pub use program::{
    Assertion, Edge, Function, FunctionId, InlinedCall, Location, Node, Program, Register,
    RegisterInfo, Spinlock, SpinlockKind, Storage, Variable, VariableId,
};
pub use shape::{Member, Shape, ShapeId};
pub use value::{BinaryOp, Comparison, Condition, Expr, Index, Value, signed, truncate};
