//! The automaton: functions, variables and where they came from.

use std::ops::{Index, Range};
use std::sync::Arc;

use crate::{Op, Shape, ShapeId, Value};

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident),*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(pub u32);

        impl $name {
            pub fn new(index: usize) -> $name {
                $name(index as u32)
            }

            pub fn index(self) -> usize {
                self.0 as usize
            }
        }
    )*};
}
pub(crate) use ids;

ids! {
    FunctionId,
    VariableId,
    /// A control location of one function.
    Node,
    /// A temporary, or a scalar local variable whose address is never taken. It can be assigned
    /// many times, and holds any value before the first.
    Register
}

/// A linked program.
#[derive(Clone, Debug, Default)]
pub struct Program {
    /// All have bodies: a library or unknown function's is its model.
    pub functions: Vec<Function>,
    pub variables: Vec<Variable>,
    pub shapes: Vec<Shape>,
    pub files: Vec<String>,
    /// A generated function that runs constructors and `main`. Without `main`, it starts any
    /// number of threads of each kernel, or else threads that call the entry points at will.
    pub start: FunctionId,
    pub main: Option<FunctionId>,
    /// The model of a function without source. A call of [`Value::Foreign`] may reach it.
    pub unknown_code: FunctionId,
    /// Whether it is CUDA device code.
    pub device: bool,
    pub pointer_bits: u32,
    /// Every assertion, including those whose failure was folded away as impossible.
    pub assertions: Vec<Assertion>,
    pub spinlocks: Vec<Spinlock>,
    /// What any result for this program rests on, as sentences.
    pub assumptions: Vec<String>,
}

/// Line 0 means that there is no source line.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Location {
    /// An index into [`Program::files`].
    pub file: u32,
    pub line: u32,
    pub column: u32,
}

#[derive(Clone, Debug, Default)]
pub struct Function {
    /// As in the source, and so not always unique.
    pub name: String,
    pub location: Location,
    pub parameters: Vec<Register>,
    /// The local variable that receives the arguments for `...`.
    pub variadic: Option<VariableId>,
    pub registers: Vec<RegisterInfo>,
    /// Sorted by source node. Nodes are numbered in reverse postorder from [`Function::ENTRY`].
    pub edges: Vec<Edge>,
    /// Where every [`Op::Return`] leads, even if there is none.
    pub exit: Node,
    pub kernel: bool,
    /// Whether the front end made the body.
    pub generated: bool,
    /// For each node and one past the last, the index of its first edge.
    pub(crate) first_edge: Vec<u32>,
}

#[derive(Clone, Debug, Default)]
pub struct RegisterInfo {
    pub bits: u32,
    /// The source variable, if it is one.
    pub name: Option<String>,
    pub shape: Option<ShapeId>,
    /// It holds the difference of two pointers, which itself points to nothing.
    pub distance: bool,
}

#[derive(Clone, Debug)]
pub struct Edge {
    pub from: Node,
    pub to: Node,
    pub op: Op,
    pub location: Location,
    /// Set if the edge was copied from a function that the user wrote.
    pub inlined: Option<Arc<InlinedCall>>,
}

/// The outermost of the calls that an edge was inlined through.
#[derive(Debug)]
pub struct InlinedCall {
    pub at: Location,
    pub callee: FunctionId,
    pub inner: Option<Arc<InlinedCall>>,
}

/// A variable that lives in memory.
#[derive(Clone, Debug)]
pub struct Variable {
    pub name: String,
    pub location: Location,
    pub storage: Storage,
    pub bytes: u64,
    pub shape: Option<ShapeId>,
    pub constant: bool,
    /// The scalars that do not start as zero, as (offset, bits, value) in order of offset. Only
    /// [`Storage::Global`] and [`Storage::Thread`] have initial values.
    pub initial: Vec<(u64, u32, Value)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    Global,
    /// Declared, but defined outside the program.
    External,
    /// What a kernel's argument points to. Its size and contents are unknown.
    Argument,
    /// One for each thread.
    Thread,
    /// `__shared__`: one for each CUDA block.
    Block,
    /// One for each call.
    Local(FunctionId),
}

#[derive(Clone, Debug)]
pub struct Assertion {
    pub location: Location,
    /// The condition as written, where the IR keeps it.
    pub text: Option<String>,
}

/// A hand-written lock, whose atomic operations became acquires and releases.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Spinlock {
    pub acquired: Location,
    pub kind: SpinlockKind,
    /// The names of the words that it may use.
    pub words: Vec<String>,
    pub released: Vec<Location>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SpinlockKind {
    CompareAndSwap,
    Exchange,
    TestAndTestAndSet,
    Ticket,
}

impl SpinlockKind {
    pub fn name(self) -> &'static str {
        match self {
            SpinlockKind::CompareAndSwap => "compare-and-swap",
            SpinlockKind::Exchange => "exchange",
            SpinlockKind::TestAndTestAndSet => "test-and-test-and-set",
            SpinlockKind::Ticket => "ticket",
        }
    }
}

impl Program {
    pub fn function_ids(&self) -> impl Iterator<Item = FunctionId> + use<> {
        (0..self.functions.len()).map(FunctionId::new)
    }

    /// The first function of this name that the sources define.
    pub fn function_named(&self, name: &str) -> Option<FunctionId> {
        self.function_ids().find(|&id| self[id].name == name && !self[id].generated)
    }

    pub fn file(&self, location: Location) -> &str {
        &self.files[location.file as usize]
    }

    /// `file:line`.
    pub fn position(&self, location: Location) -> String {
        format!("{}:{}", self.file(location), location.line)
    }

    pub(crate) fn add_variable(&mut self, name: &str, storage: Storage, bytes: u64) -> VariableId {
        self.variables.push(Variable {
            name: name.to_owned(),
            location: Location::default(),
            storage,
            bytes,
            shape: None,
            constant: false,
            initial: Vec::new(),
        });
        VariableId::new(self.variables.len() - 1)
    }
}

impl Variable {
    /// The value that the `bits` at `offset` start with.
    pub fn initial_value(&self, offset: u64, bits: u32) -> Value {
        match self.storage {
            Storage::Global | Storage::Thread => {}
            Storage::External => return Value::Foreign,
            Storage::Argument | Storage::Block | Storage::Local(_) => return Value::Any,
        }
        let end = offset.saturating_add(bits.div_ceil(8).into());
        let before = &self.initial[..self.initial.partition_point(|&(at, ..)| at < end)];
        match before.last() {
            Some(&(at, width, value)) if (at, width) == (offset, bits) => value,
            Some(&(at, width, _)) if at + u64::from(width.div_ceil(8)) > offset => Value::Any,
            _ => Value::Int(0),
        }
    }
}

impl Function {
    pub const ENTRY: Node = Node(0);

    pub fn node_count(&self) -> usize {
        self.first_edge.len() - 1
    }

    /// The indices in [`Function::edges`] of the edges that leave `node`.
    pub fn outgoing(&self, node: Node) -> Range<usize> {
        self.first_edge[node.index()] as usize..self.first_edge[node.index() + 1] as usize
    }

    pub fn bits(&self, register: Register) -> u32 {
        self.registers[register.index()].bits
    }
}

impl Index<FunctionId> for Program {
    type Output = Function;

    fn index(&self, id: FunctionId) -> &Function {
        &self.functions[id.index()]
    }
}

impl Index<VariableId> for Program {
    type Output = Variable;

    fn index(&self, id: VariableId) -> &Variable {
        &self.variables[id.index()]
    }
}

impl Index<ShapeId> for Program {
    type Output = Shape;

    fn index(&self, id: ShapeId) -> &Shape {
        &self.shapes[id.index()]
    }
}
