//! Writes a test as GPU_PTX, in herdtools' spelling.

use std::fmt::{self, Display, Formatter};

use warplab_ptx::Proxy;

use crate::{Action, Alias, Barrier, Initial, Test};

/// The test as a GPU_PTX file, which reads back as an equal test. What GPU_PTX lacks is spelt as
/// in the dialect that has it, and does not read back: write [`Test::runnable`] to avoid that.
impl Display for Test {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "GPU_PTX {}", self.name)?;
        for comment in &self.comments {
            writeln!(f, "\"{}\"", comment.replace('"', "'"))?;
        }
        body(self).fmt(f)
    }
}

impl Display for Alias {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.proxy {
            Proxy::Generic => write!(f, "{} @ generic aliases {}", self.name, self.target),
            proxy => write!(f, "{} @ {proxy} aliases {}", self.name, self.target),
        }
    }
}

impl Display for Action {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Action::Label(label) => write!(f, "{label}:"),
            Action::Ptx(instruction) => instruction.fmt(f),
            Action::Proxied(proxy, instruction) => write!(f, "{}{instruction}", prefix(*proxy)),
            Action::Barrier(Barrier { op, instance, id, quorum }) => {
                write!(f, "bar.cta.{op} {instance}")?;
                id.iter().chain(quorum).try_for_each(|operand| write!(f, ", {operand}"))
            }
            Action::Tagged(tags, instruction) => write!(f, "[{}] {instruction}", tags.join(",")),
            Action::TaggedFence(tags) => write!(f, "f[{}]", tags.join(",")),
        }
    }
}

/// What Dartagnan puts before `ld`, `st`, `atom` or `red` to name a proxy.
pub(crate) fn prefix(proxy: Proxy) -> &'static str {
    match proxy {
        Proxy::Generic => "",
        Proxy::Texture => "t",
        Proxy::Surface => "su",
        Proxy::Constant => "co",
    }
}

/// Everything after the title and the comments. A test's hash is the hash of this text.
pub(crate) fn body(test: &Test) -> impl Display {
    fmt::from_fn(move |f| {
        initial_state(test, f)?;
        let columns: Vec<Vec<String>> = (test.threads.iter().enumerate())
            .map(|(index, thread)| {
                let cells = thread.code.iter().map(|step| step.action.to_string());
                std::iter::once(format!("P{index}")).chain(cells).collect()
            })
            .collect();
        table(&columns, f)?;
        writeln!(f, "\nscopeTree\n{}\n", test.scopes)?;
        for (index, location) in test.locations.iter().enumerate() {
            let after = if index + 1 < test.locations.len() { ", " } else { "\n\n" };
            write!(f, "{}: {}{after}", location.name, location.space)?;
        }
        claim(test, f)
    })
}

fn initial_state(test: &Test, f: &mut Formatter<'_>) -> fmt::Result {
    writeln!(f, "{{")?;
    for location in test.locations.iter().filter(|location| location.initial != 0) {
        writeln!(f, "{} = {};", location.name, location.ty.display(location.initial))?;
    }
    test.aliases.iter().try_for_each(|alias| writeln!(f, "{alias};"))?;
    for (index, thread) in test.threads.iter().enumerate() {
        for register in &thread.registers {
            write!(f, "{index}:.reg .{} {}", register.ty, register.name)?;
            match &register.initial {
                Initial::Value(0) => writeln!(f, ";")?,
                Initial::Value(value) => writeln!(f, " = {};", register.ty.display(*value))?,
                Initial::AddressOf(location) => writeln!(f, " = {location};")?,
            }
        }
    }
    writeln!(f, "}}")
}

/// Columns side by side, padded to equal width.
pub(crate) fn table(columns: &[Vec<String>], f: &mut Formatter<'_>) -> fmt::Result {
    let widths: Vec<usize> =
        columns.iter().map(|cells| cells.iter().map(String::len).max().unwrap_or(0)).collect();
    for row in 0..columns.iter().map(Vec::len).max().unwrap_or(0) {
        for (index, (cells, &width)) in columns.iter().zip(&widths).enumerate() {
            let cell = cells.get(row).map_or("", String::as_str);
            write!(f, " {cell:width$} {}", if index + 1 < columns.len() { "|" } else { ";\n" })?;
        }
    }
    Ok(())
}

/// `locations`, `filter` and the condition.
pub(crate) fn claim(test: &Test, f: &mut Formatter<'_>) -> fmt::Result {
    if !test.shown.is_empty() {
        let shown: Vec<String> =
            test.shown.iter().map(|observable| format!("{observable};")).collect();
        writeln!(f, "locations [{}]", shown.join(" "))?;
    }
    if let Some(filter) = &test.filter {
        writeln!(f, "filter ({filter})")?;
    }
    writeln!(f, "{}", test.condition)
}
