//! An execution as plain data, to be shown as text or as a picture.

mod cycle;
mod svg;

use std::fmt::{self, Display, Formatter, Write};

use warplab_ptx::{Ordering, Proxy};

use crate::execution::Execution;
use crate::formula::CO;
use crate::paths::{End, Kind};
use crate::program::{Op, Region, Site};
use crate::skeleton;

/// Its texts may be edited before it is shown.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Witness {
    pub title: String,
    /// A heading for each thread.
    pub threads: Vec<String>,
    /// Thread by thread in program order, and then the initial writes.
    pub events: Vec<Event>,
    /// Reads-from, and the steps of coherence, from-reads and the other chosen orders that do not
    /// follow from other steps. Program order is left implicit.
    pub edges: Vec<Edge>,
    /// Edges to stress, end to end: the cycle or path that breaks an axiom, or a race.
    pub highlighted: Vec<Edge>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub kind: Kind,
    /// `None` for an initial write.
    pub site: Option<Site>,
    /// The location of an access, and what it reads or writes.
    pub access: Option<(String, i64)>,
    /// Such as `W x=1 release.gpu`.
    pub label: String,
    /// Such as `line 12`.
    pub note: String,
}

/// From one event to another, by their indices.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Edge {
    pub from: usize,
    pub to: usize,
    pub name: String,
}

impl Edge {
    pub fn new(from: usize, to: usize, name: impl Into<String>) -> Edge {
        Edge { from, to, name: name.into() }
    }
}

/// `a` to `z`, then `aa` and so on.
fn letter(event: usize) -> String {
    let last = char::from(b'a' + (event % 26) as u8);
    if event < 26 { last.to_string() } else { format!("{}{last}", letter(event / 26 - 1)) }
}

fn qualifiers(event: &skeleton::Event) -> String {
    let mut text = match (&event.qualifiers.tags, event.ordering().zip(event.qualifiers.strength)) {
        (Some(tags), _) if tags.is_empty() => String::new(),
        (Some(tags), _) => format!(" {}", tags.join(",")),
        (None, Some((ordering, (_, scope)))) => format!(" {ordering}.{scope}"),
        (None, None) if event.kind == Kind::Fence => {
            return format!(" proxy.{}", event.qualifiers.proxy);
        }
        (None, None) => String::new(),
    };
    if event.qualifiers.proxy != Proxy::Generic {
        let _ = write!(text, " {}", event.qualifiers.proxy);
    }
    if event.atomic {
        text.push_str(" atomic");
    }
    text
}

impl Execution<'_, '_> {
    pub fn witness(&mut self) -> Witness {
        let skeleton = self.skeleton;
        let heading = |(index, thread): (usize, &skeleton::Strand)| match thread.end {
            End::Finished => format!("P{index}"),
            End::Failed(_) => format!("P{index} (fails)"),
            End::Blocked => format!("P{index} (waits)"),
            End::Repeats { .. } => format!("P{index} (spins)"),
            End::Deeper { .. } | End::Cut(_) => format!("P{index} (cut off)"),
        };
        Witness {
            title: String::new(),
            threads: skeleton.threads.iter().enumerate().map(heading).collect(),
            events: (0..skeleton.events.len()).map(|event| self.describe(event)).collect(),
            edges: self.chosen_edges(),
            highlighted: Vec::new(),
        }
    }

    fn describe(&mut self, index: usize) -> Event {
        let (program, event) = (self.skeleton.program, &self.skeleton.events[index]);
        let site = self.site(index);
        let holds =
            |region: &&Region| (0..region.bytes).contains(&(event.address - region.address));
        let access = event.cell.and(program.regions.iter().find(holds)).map(|region| {
            let name = match event.address - region.address {
                0 => region.name.to_string(),
                offset => format!("{}+{offset}", region.name),
            };
            (name, self.value(index))
        });
        let subject =
            match (&access, site.map(|site| &program.threads[site.thread].code[site.index].op)) {
                (Some((name, value)), _) => {
                    let letter = if event.kind == Kind::Read { 'R' } else { 'W' };
                    format!("{letter} {name}={}", event.ty.display(*value))
                }
                (_, Some(Op::Barrier(barrier))) => {
                    format!("bar.{} {}", barrier.op, barrier.instance.unwrap_or(event.address))
                }
                _ => "F".to_owned(),
            };
        let note = site
            .filter(|site| site.line > 0)
            .map_or_else(String::new, |site| format!("line {}", site.line));
        Event { kind: event.kind, site, access, label: subject + &qualifiers(event), note }
    }

    fn chosen_edges(&self) -> Vec<Edge> {
        let (skeleton, all) = (self.skeleton, 0..self.skeleton.events.len());
        let is_step = |order: usize, a: usize, b: usize| {
            let precedes = |a: usize, b: usize| self.relations.precedes(order, a, b);
            precedes(a, b) && !all.clone().any(|middle| precedes(a, middle) && precedes(middle, b))
        };
        let mut edges = Vec::new();
        for (read, source) in self.values.sources.iter().enumerate() {
            let Some(source) = *source else { continue };
            edges.push(Edge::new(source, read, "rf"));
            let is_own_write = |write: usize| skeleton.events[read].atomic && write == read + 1;
            let overwriters =
                all.clone().filter(|&write| is_step(CO, source, write) && !is_own_write(write));
            edges.extend(overwriters.map(|write| Edge::new(read, write, "fr")));
        }
        for order in 0..self.model.orders.len() {
            for a in all.clone() {
                let is_sc_fence = skeleton.events[a].ordering() == Some(Ordering::Sc);
                let name = if order == CO {
                    "co"
                } else if is_sc_fence {
                    "sc"
                } else {
                    "order"
                };
                edges.extend(
                    all.clone().filter(|&b| is_step(order, a, b)).map(|b| Edge::new(a, b, name)),
                );
            }
        }
        edges.extend(skeleton.barriers.iter().map(|&(a, b)| Edge::new(a, b, "bar")));
        edges
    }
}

impl Witness {
    fn of_thread(&self, thread: Option<usize>) -> impl Iterator<Item = (usize, &Event)> {
        self.events
            .iter()
            .enumerate()
            .filter(move |(_, event)| event.site.map(|site| site.thread) == thread)
    }

    /// The highlighted edges on one line, such as `a -po-> b -rf-> c`.
    fn chain(&self) -> String {
        let (mut text, mut at) = (String::new(), None);
        for edge in &self.highlighted {
            if at != Some(edge.from) {
                text += if at.is_some() { ", " } else { "" };
                text += &letter(edge.from);
            }
            let _ = write!(text, " -{}-> {}", edge.name, letter(edge.to));
            at = Some(edge.to);
        }
        let is_cycle = self.highlighted.first().is_some_and(|first| at == Some(first.from));
        if text.is_empty() {
            text
        } else {
            format!("{}: {text}", if is_cycle { "Cycle" } else { "Path" })
        }
    }
}

/// Whole lines: the title, each thread's events with the edges that leave them, and the cycle.
impl Display for Witness {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let width = |text: fn(&Event) -> &String| {
            self.events.iter().map(|e| text(e).chars().count()).max().unwrap_or(0)
        };
        let (labels, notes) = (width(|event| &event.label), width(|event| &event.note));
        if !self.title.is_empty() {
            writeln!(f, "{}", self.title)?;
        }
        let threads = self
            .threads
            .iter()
            .enumerate()
            .map(|(thread, heading)| (Some(thread), heading.as_str()));
        for (thread, heading) in std::iter::once((None, "Initially")).chain(threads) {
            writeln!(f, "  {heading}")?;
            for (index, Event { label, note, .. }) in self.of_thread(thread) {
                let mut line = format!("    {}: {label:labels$}  {note:notes$}", letter(index));
                for edge in self.edges.iter().filter(|edge| edge.name == "rf" && edge.to == index) {
                    let _ = write!(line, "  reads {}", letter(edge.from));
                }
                for edge in self.edges.iter().filter(|edge| edge.name != "rf" && edge.from == index)
                {
                    let _ = write!(line, "  {}->{}", edge.name, letter(edge.to));
                }
                writeln!(f, "{}", line.trim_end())?;
            }
        }
        if self.highlighted.is_empty() { Ok(()) } else { writeln!(f, "  {}", self.chain()) }
    }
}
