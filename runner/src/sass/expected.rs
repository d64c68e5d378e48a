//! What a thread's SASS must hold, worked out from its PTX.

use warplab_litmus::{Action, Test};
use warplab_ptx::{Name, Op, Space};

use super::flow::{self, Before, Node, Set, Slot};
use super::machine::{Event, Kind};
use crate::harness::{Harness, Line, Role, tag};

/// Sources from this one on are address keys. Those below are accesses.
const FIRST_KEY: usize = 64;
pub const KEYS: Set = Set::MAX << FIRST_KEY;

/// One machine instruction that the thread needs.
#[derive(Debug)]
pub struct Part<'a> {
    pub event: Event,
    pub line: &'a Line,
    pub tag: u32,
    /// The source that an access gives its result, as a set of one.
    pub source: Set,
    /// The dependencies that the SASS must keep, each in kind.
    pub direct: Before,
    /// With those through guarded moves, which may turn from one kind into another.
    pub indirect: Before,
}

#[derive(Debug)]
pub struct Expected<'a> {
    test: &'a Test,
    pub role: &'a Role,
    pub parts: Vec<Part<'a>>,
    /// The parts that run on every path through the thread.
    pub always: Set,
}

/// The index of the lowest member of a set that is not empty.
pub fn first(set: Set) -> usize {
    set.trailing_zeros() as usize
}

/// A line as the test has it, with its own registers.
fn written<'a>(test: &'a Test, role: &Role, line: &'a Line) -> &'a Action {
    line.step.map_or(&line.action, |step| &test.threads[role.thread].code[step].action)
}

impl<'a> Expected<'a> {
    /// Fails, with the reason, if no SASS could be shown to implement the thread.
    pub fn new(harness: &'a Harness, role: &'a Role) -> Result<Expected<'a>, String> {
        let test = &harness.test;
        let mut names: Vec<Name> = Vec::new();
        let mut slot = |name: &Name| {
            let known = names.iter().position(|known| known == name);
            known.unwrap_or_else(|| {
                names.push(name.clone());
                names.len() - 1
            }) as Slot
        };
        let mut nodes: Vec<Node> = (role.pointers.iter().enumerate())
            .map(|(index, pointer)| Node {
                writes: vec![slot(&pointer.register)],
                gives: 1 << (FIRST_KEY + index),
                ..Node::default()
            })
            .collect();
        let (mut parts, mut labels, mut branches) = (Vec::new(), Vec::new(), Vec::new());
        let mut accesses = 0;
        for line in &role.lines {
            let code = match &line.action {
                Action::Label(label) => {
                    labels.push((label, nodes.len()));
                    continue;
                }
                _ => line.instruction().ok_or("it is not plain PTX")?,
            };
            let guard = code.guard.as_ref().map(|guard| slot(&guard.predicate));
            let reads: Vec<Slot> =
                code.op.operands().filter_map(|o| o.name()).map(&mut slot).collect();
            let writes: Vec<Slot> = code.op.destination().map(&mut slot).into_iter().collect();
            let events = Event::implementing(&code.op, harness.architecture);
            if let Op::Branch { target } = &code.op {
                branches.push((nodes.len(), target));
                nodes.push(Node { guard, decides: true, ..Node::default() });
            } else if !line.is_event() {
                nodes.push(Node { guard, reads, writes, ..Node::default() });
                continue;
            } else if events.is_empty() {
                return Err(format!("`{code}` has no instruction of its own that can be checked"));
            }
            for event in events {
                let mut node = Node { guard, event: 1 << parts.len(), ..Node::default() };
                if let (Event::Access(_), Some(access)) = (event, code.op.access()) {
                    node.address = vec![slot(&access.address.base)];
                    (node.data, node.writes) = (reads.clone(), writes.clone());
                    node.gives = 1 << accesses;
                    accesses += 1;
                }
                parts.push((nodes.len(), event, line));
                nodes.push(node);
            }
        }
        nodes.push(Node::default());
        for (index, node) in nodes.iter_mut().enumerate() {
            node.next.extend((node.guard.is_some() || !node.decides).then_some(index + 1));
        }
        for (index, target) in branches {
            let label = labels.iter().find(|(label, _)| *label == target);
            nodes[index].next.extend(label.map(|&(_, at)| at));
        }

        let (direct, indirect) = (flow::analyse(&nodes, false), flow::analyse(&nodes, true));
        let part = |(at, event, line): (usize, Event, &'a Line)| {
            let tag = tag(role.thread, line.step.unwrap_or_default());
            match direct[at].zip(indirect[at]) {
                None => Err(format!("`{}` can never run", written(test, role, line))),
                Some((direct, _)) if direct.data.may & KEYS != 0 => Err(format!(
                    "`{}` stores an address, which differs between runs",
                    written(test, role, line)
                )),
                Some((direct, indirect)) => {
                    Ok(Part { event, line, tag, source: nodes[at].gives, direct, indirect })
                }
            }
        };
        let parts = parts.into_iter().map(part).collect::<Result<_, _>>()?;
        let always = direct[nodes.len() - 1].map_or(0, |end| end.executed);
        Ok(Expected { test, role, parts, always })
    }

    /// The source that an immediate operand is, as a set of one or none.
    pub fn key(&self, immediate: i64) -> Set {
        let index = self.role.pointers.iter().position(|pointer| pointer.key == immediate);
        index.map_or(0, |index| 1 << (FIRST_KEY + index))
    }

    pub fn spaces(&self, part: &Part) -> Vec<Space> {
        part.line.targets.iter().map(|&target| self.test.locations[target].space).collect()
    }

    pub fn locations(&self, part: &Part) -> String {
        let name = |&target: &usize| self.test.locations[target].name.as_str();
        part.line.targets.iter().map(name).collect::<Vec<&str>>().join(" or ")
    }

    /// "the load of x", or "`membar.gl`".
    pub fn describe(&self, part: &Part) -> String {
        let Event::Access(access) = part.event else {
            return format!("`{}`", written(self.test, self.role, part.line));
        };
        let alike = |other: &&Part| {
            matches!(other.event, Event::Access(other) if other.kind.noun() == access.kind.noun())
                && other.line.targets == part.line.targets
        };
        let alike: Vec<u32> = self.parts.iter().filter(alike).map(|other| other.tag).collect();
        let place = match alike.iter().position(|&tag| tag == part.tag) {
            _ if alike.len() == 1 => "",
            Some(0) => "first ",
            Some(1) => "second ",
            Some(2) => "third ",
            _ => "later ",
        };
        let preposition = match access.kind {
            Kind::Load => "of",
            Kind::Store => "to",
            Kind::Atomic(_) => "on",
        };
        format!("the {place}{} {preposition} {}", access.kind.noun(), self.locations(part))
    }

    /// The access that is the lowest of `sources`.
    pub fn describe_source(&self, sources: Set) -> String {
        let part = self.parts.iter().find(|part| part.source == 1 << first(sources));
        part.map_or("a load".to_owned(), |part| self.describe(part))
    }
}
