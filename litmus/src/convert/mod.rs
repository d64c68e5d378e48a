//! Writing a test in another dialect.

mod dartagnan;
mod lisa;

use std::fmt::{self, Write};

use warplab_ptx::{Access, Name, Operand, Space, Type, keywords};

use crate::read::is_register;
use crate::{Action, Initial, Observable, Proposition, Term, Test, Thread, Untranslatable, write};

keywords! {
    pub enum Dialect { GpuPtx = "gpu-ptx", Dartagnan = "dartagnan" | "ptx", Lisa = "lisa" }
}

/// The text of a litmus file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Conversion {
    pub text: String,
    /// What the test said that the text does not, and that the PTX memory model ignores.
    pub notes: Vec<String>,
}

impl Test {
    /// The test in a dialect, or what in it that dialect cannot say.
    pub fn convert(&self, dialect: Dialect) -> Result<Conversion, Untranslatable> {
        match dialect {
            Dialect::GpuPtx => {
                let is_tagged = |action: &Action| action.untagged().is_some();
                let has_tags =
                    self.threads.iter().flat_map(|t| &t.code).any(|step| is_tagged(&step.action));
                let notes =
                    has_tags.then(|| "tags become PTX qualifiers".to_owned()).into_iter().collect();
                Ok(Conversion { text: self.runnable()?.to_string(), notes })
            }
            Dialect::Dartagnan => dartagnan::write(self),
            Dialect::Lisa => lisa::write(self),
        }
    }
}

/// One thread's cells in a dialect without types, whose registers are `r0`, `r1` and so on.
struct Column<'a> {
    thread: &'a Thread,
    /// The new name of each register; that of its location, if it only ever holds its address.
    names: Vec<Name>,
    cells: Vec<String>,
}

impl<'a> Column<'a> {
    fn new(thread: &'a Thread) -> Column<'a> {
        let mut column = Column { thread, names: Vec::new(), cells: Vec::new() };
        for register in &thread.registers {
            let is_written =
                thread.instructions().any(|code| code.op.destination() == Some(&register.name));
            let name = match &register.initial {
                Initial::AddressOf(location) if !is_written => location.clone(),
                _ if is_register(&register.name) => register.name.clone(),
                _ => column.spare(),
            };
            column.names.push(name);
        }
        column
    }

    /// A register that nothing else uses.
    fn spare(&self) -> Name {
        let is_free =
            |name: &Name| self.thread.register(name).is_none() && !self.names.contains(name);
        (0..).map(|number| Name::from(format!("r{number}"))).find(is_free).unwrap_or_default()
    }

    fn name(&self, name: &Name) -> Name {
        let index = self.thread.registers.iter().position(|register| register.name == *name);
        index.map_or(name, |index| &self.names[index]).clone()
    }

    fn operand(&self, operand: &Operand) -> String {
        match operand {
            Operand::Name(name) => self.name(name).to_string(),
            Operand::Integer(value) => value.to_string(),
            Operand::Special(special) => special.to_string(),
        }
    }

    /// Dartagnan wants labels in this form, and herd takes them.
    fn label(&self, name: &str) -> String {
        format!("LC{:02}", self.thread.label(name).unwrap_or(0))
    }
}

/// What both dialects without types drop or refuse.
fn untyped_notes(test: &Test) -> Result<Vec<String>, Untranslatable> {
    if let Some(location) = test.locations.iter().find(|location| is_register(&location.name)) {
        return Err(Untranslatable::new(
            0,
            format!("the location `{}` would be taken for a register", location.name),
        ));
    }
    let steps = || test.threads.iter().flat_map(|thread| &thread.code);
    let accesses =
        || steps().filter_map(|step| Some((step.line, step.instruction()?.op.access()?)));
    if let Some((line, access)) = accesses().find(|(_, access)| access.ty.bits() < 32) {
        return Err(Untranslatable::new(
            line,
            format!("the dialect has no `.{}` accesses", access.ty),
        ));
    }
    let has = |property: fn(&Access) -> bool| accesses().any(|(_, access)| property(access));
    let notes = [
        (
            has(|access| access.cache.is_some()),
            "cache operators are dropped; such accesses are weak",
        ),
        (
            test.locations.iter().any(|location| location.ty != Type::S32),
            "types are dropped; values are signed",
        ),
    ];
    Ok(notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.to_owned()).collect())
}

fn has_shared_memory(test: &Test) -> bool {
    test.locations.iter().any(|location| location.space == Space::Shared)
}

fn rename(proposition: &mut Proposition, renamed: &impl Fn(&mut Observable)) {
    match proposition {
        Proposition::Equal(left, right) => {
            for term in [left, right] {
                if let Term::Observed(observable) = term {
                    renamed(observable);
                }
            }
        }
        Proposition::Not(inner) => rename(inner, renamed),
        Proposition::All(parts) | Proposition::Any(parts) => {
            parts.iter_mut().for_each(|part| rename(part, renamed))
        }
    }
}

/// A whole file. Each column starts with its heading, and `placement` follows the code.
fn file(title: &str, test: &Test, columns: Vec<Column>, placement: &str) -> String {
    let mut claimed = test.clone();
    let renamed = |observable: &mut Observable| {
        if let Observable::Register { thread, name } = observable {
            *name = columns[*thread].name(name);
        }
    };
    claimed.shown.iter_mut().for_each(renamed);
    for proposition in claimed.filter.iter_mut().chain([&mut claimed.condition.proposition]) {
        rename(proposition, &renamed);
    }
    let mut text = format!("{title} {}\n", test.name);
    for comment in &test.comments {
        let _ = writeln!(text, "\"{}\"", comment.replace('"', "'"));
    }
    text += "{\n";
    text.extend(
        test.locations.iter().map(|location| format!("{}={};\n", location.name, location.initial)),
    );
    text.extend(test.aliases.iter().map(|alias| format!("{alias};\n")));
    for (index, column) in columns.iter().enumerate() {
        for (register, name) in column.thread.registers.iter().zip(&column.names) {
            let _ = match &register.initial {
                Initial::Value(0) => Ok(()),
                Initial::Value(value) => writeln!(text, "{index}:{name}={value};"),
                Initial::AddressOf(location) if location == name => Ok(()),
                Initial::AddressOf(location) => writeln!(text, "{index}:{name}={location};"),
            };
        }
    }
    let cells: Vec<Vec<String>> = columns.into_iter().map(|column| column.cells).collect();
    let (table, claim) =
        (fmt::from_fn(|f| write::table(&cells, f)), fmt::from_fn(|f| write::claim(&claimed, f)));
    format!("{text}}}\n{table}{placement}{claim}")
}
