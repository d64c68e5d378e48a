//! The one representation of a litmus test.

use std::fmt::Write;

use sha2::{Digest, Sha256};
use warplab_ptx::{Instruction, Name, Space, Type};

use crate::{Condition, Observable, Proposition, ScopeTree, write};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Test {
    pub name: String,
    /// The quoted texts under the title. The generator puts the cycle here.
    pub comments: Vec<String>,
    pub threads: Vec<Thread>,
    /// Every location that the test mentions, sorted by name.
    pub locations: Vec<Location>,
    pub scopes: ScopeTree,
    /// What a final state shows besides what the condition mentions: herd's `locations [...]`.
    pub shown: Vec<Observable>,
    /// Final states that fail this are not counted.
    pub filter: Option<Proposition>,
    pub condition: Condition,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Thread {
    pub registers: Vec<Register>,
    pub code: Vec<Step>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Register {
    pub name: Name,
    pub ty: Type,
    pub initial: Initial,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Initial {
    Value(i64),
    AddressOf(Name),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    pub name: Name,
    /// Global or shared.
    pub space: Space,
    /// The type of its widest access, which is how its final value is read.
    pub ty: Type,
    pub initial: i64,
}

/// One cell of a thread's column.
#[derive(Clone, Debug, Eq)]
pub struct Step {
    pub action: Action,
    /// Where it stands in the file; 0 in a generated test. Equality ignores it.
    pub line: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Label(Name),
    /// A name in it is a register of the thread if one is declared, and otherwise a location.
    Ptx(Instruction),
}

impl PartialEq for Step {
    fn eq(&self, other: &Step) -> bool {
        self.action == other.action
    }
}

impl Step {
    pub fn new(action: Action) -> Step {
        Step { action, line: 0 }
    }

    pub fn instruction(&self) -> Option<&Instruction> {
        match &self.action {
            Action::Ptx(instruction) => Some(instruction),
            Action::Label(_) => None,
        }
    }
}

impl Thread {
    pub fn register(&self, name: &str) -> Option<&Register> {
        self.registers.iter().find(|register| register.name == name)
    }

    pub fn instructions(&self) -> impl Iterator<Item = &Instruction> {
        self.code.iter().filter_map(Step::instruction)
    }

    /// The index in `code` of a label.
    pub fn label(&self, name: &str) -> Option<usize> {
        self.code
            .iter()
            .position(|step| matches!(&step.action, Action::Label(label) if label == name))
    }
}

impl Test {
    /// The index in `locations` of a location.
    pub fn location(&self, name: &str) -> Option<usize> {
        self.locations.iter().position(|location| location.name == name)
    }

    /// 32 hexadecimal digits that identify the test, whatever its name, comments and layout.
    /// Logs store it, so it must never change for a given test.
    pub fn hash(&self) -> String {
        let digest = Sha256::digest(write::body(self).to_string());
        digest[..16].iter().fold(String::new(), |mut hex, byte| {
            let _ = write!(hex, "{byte:02x}");
            hex
        })
    }
}
