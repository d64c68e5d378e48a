//! The one representation of a litmus test.

use std::fmt::Write;

use sha2::{Digest, Sha256};
use warplab_ptx::{BarrierOp, Instruction, Name, Operand, Proxy, Space, Type};

use crate::{Condition, Observable, Proposition, ScopeTree, write};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Test {
    pub name: String,
    /// The quoted texts under the title. The generator puts the cycle here.
    pub comments: Vec<String>,
    pub threads: Vec<Thread>,
    /// Every location that the test mentions, sorted by name.
    pub locations: Vec<Location>,
    /// Further names for locations. Only Dartagnan's dialect has them.
    pub aliases: Vec<Alias>,
    pub scopes: ScopeTree,
    /// A LISA test's scope tree as written, for models whose bell file names its own scopes.
    pub named_scopes: Vec<NamedScope>,
    /// A LISA test's `regions`: a location and its tag.
    pub regions: Vec<(Name, Name)>,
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

/// `name @ proxy aliases target`. A generic alias is a new virtual address for the target's
/// location; the others share the target's virtual address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Alias {
    pub name: Name,
    pub proxy: Proxy,
    /// A location, or an earlier alias.
    pub target: Name,
}

/// A node of a LISA scope tree, with every thread below it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NamedScope {
    pub name: Name,
    /// How many nodes stand above it. Nodes are listed in the order of the text.
    pub depth: usize,
    pub threads: Vec<usize>,
}

/// Dartagnan's `bar.cta.sync instance, id, quorum`. It joins the threads of a CTA whose text has
/// the same instance, and whose ids are equal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Barrier {
    pub op: BarrierOp,
    pub instance: i64,
    pub id: Option<Operand>,
    /// How many arrivals open it, if not all.
    pub quorum: Option<Operand>,
}

/// One cell of a thread's column.
#[derive(Clone, Debug, Eq)]
pub struct Step {
    pub action: Action,
    /// Where it stands in the file; 0 in a generated test. Equality ignores it.
    pub line: u32,
}

/// A test from [`Test::runnable`] has only labels and PTX.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Label(Name),
    /// A name in it is a register of the thread if one is declared, and otherwise a location.
    Ptx(Instruction),
    /// An access through the texture, surface or constant proxy.
    Proxied(Proxy, Instruction),
    Barrier(Barrier),
    /// A LISA access: its tags, and the instruction without qualifiers.
    Tagged(Vec<Name>, Instruction),
    /// A LISA fence.
    TaggedFence(Vec<Name>),
}

impl PartialEq for Step {
    fn eq(&self, other: &Step) -> bool {
        self.action == other.action
    }
}

impl Action {
    /// An access through a proxy, which is plain PTX if that is the generic one.
    pub(crate) fn through(proxy: Proxy, code: Instruction) -> Action {
        if proxy == Proxy::Generic { Action::Ptx(code) } else { Action::Proxied(proxy, code) }
    }
}

impl Step {
    pub fn new(action: Action) -> Step {
        Step { action, line: 0 }
    }

    /// The instruction, without its proxy or its tags.
    pub fn instruction(&self) -> Option<&Instruction> {
        match &self.action {
            Action::Ptx(code) | Action::Proxied(_, code) | Action::Tagged(_, code) => Some(code),
            Action::Label(_) | Action::Barrier(_) | Action::TaggedFence(_) => None,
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
    /// A test with no comments, aliases, LISA names, `locations` list or filter.
    pub fn new(
        name: String,
        threads: Vec<Thread>,
        locations: Vec<Location>,
        scopes: ScopeTree,
        condition: Condition,
    ) -> Test {
        Test {
            name,
            comments: Vec::new(),
            threads,
            locations,
            aliases: Vec::new(),
            scopes,
            named_scopes: Vec::new(),
            regions: Vec::new(),
            shown: Vec::new(),
            filter: None,
            condition,
        }
    }

    /// The index in `locations` of a location, or of the one that an alias leads to.
    pub fn location(&self, name: &str) -> Option<usize> {
        let name = (self.aliases.iter().rev())
            .fold(name, |name, alias| if alias.name == name { &alias.target } else { name });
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
