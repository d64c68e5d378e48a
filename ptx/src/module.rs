//! A PTX file.

use crate::{Guard, Instruction, Name, Op, Operand, Space, Type};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Module {
    pub target: Name,
    pub kernels: Vec<Kernel>,
    /// Each `.func` that has a body.
    pub functions: Vec<Kernel>,
    pub variables: Vec<Variable>,
    /// The numbers and paths of `.file`.
    pub files: Vec<(u32, String)>,
}

/// An `.entry` or a `.func`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Kernel {
    pub name: Name,
    pub parameters: Vec<Variable>,
    pub results: Vec<Variable>,
    /// `.maxntid`.
    pub max_threads: Option<u32>,
    /// `.reqnctapercluster`.
    pub cluster_size: Option<u32>,
    pub body: Vec<Statement>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Statement {
    /// `.reg`: one name, or with `<count>`, that many names numbered from 0.
    Registers {
        ty: Type,
        name: Name,
        count: Option<u32>,
    },
    Variable(Variable),
    Label(Name),
    Instruction(Instruction),
    /// What [`parse::compiled`](crate::parse::compiled) gives for every instruction.
    Emitted(Emitted),
    /// `.loc`: the source position of the instructions that follow.
    Position {
        file: u32,
        line: u32,
        column: u32,
        /// The file, line and column of the call that was inlined.
        inlined_at: Option<[u32; 3]>,
    },
    /// `pmevent.mask`: a signal to the performance monitor, which means nothing to the program.
    Signal(u32),
    /// Braces, which scope the names and labels declared between them.
    Block(Vec<Statement>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Variable {
    pub space: Space,
    pub ty: Type,
    pub name: Name,
    pub alignment: u32,
    /// 1 for a scalar.
    pub elements: u32,
    /// Its first elements.
    pub initial: Vec<Datum>,
    pub is_managed: bool,
    pub is_extern: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Datum {
    Number(i64),
    /// `(name + offset) >> shift`. Packed structs hold an address byte by byte.
    Address {
        name: Name,
        offset: i64,
        shift: u32,
    },
}

/// An instruction from a compiler, which may use all of PTX.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Emitted {
    /// In bytes, from the start of the file.
    pub offset: usize,
    /// The opcode and qualifiers, as written.
    pub mnemonic: Name,
    pub guard: Option<Guard>,
    pub meaning: Meaning,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Meaning {
    /// None for a sleep or a hint, and several for a vector. Special registers that
    /// [`Special`](crate::Special) lacks are names, such as `%tid.y`.
    Ops(Vec<Op>),
    Call {
        function: Name,
        results: Vec<Name>,
        arguments: Vec<Name>,
    },
    /// `bar.warp.sync`, with its mask.
    WarpBarrier(Operand),
    /// `isspacep`.
    InSpace {
        space: Space,
        to: Name,
        address: Operand,
    },
    /// Arithmetic that is not modelled, and does nothing but write these registers.
    Results(Vec<Name>),
    Unknown,
}

impl Emitted {
    /// Registers that [`Meaning::Ops`] uses without declaring them.
    pub const SCRATCH: [&str; 2] = ["%$first", "%$second"];

    /// Whether `word` is its opcode or one of its qualifiers.
    pub fn has(&self, word: &str) -> bool {
        self.mnemonic.split('.').any(|written| written == word)
    }
}

impl Variable {
    pub fn bytes(&self) -> u64 {
        u64::from(self.ty.bytes()) * u64::from(self.elements)
    }
}
