//! A PTX file.

use crate::{Instruction, Name, Space, Type};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Module {
    pub target: Name,
    pub kernels: Vec<Kernel>,
}

/// An `.entry`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Kernel {
    pub name: Name,
    pub parameters: Vec<Variable>,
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
    /// `.loc`: the source position of the instructions that follow.
    Position {
        file: u32,
        line: u32,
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
}

impl Variable {
    pub fn bytes(&self) -> u64 {
        u64::from(self.ty.bytes()) * u64::from(self.elements)
    }
}
