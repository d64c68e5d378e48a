//! The sets and relations that a model starts from, and that the events alone decide.

use warplab_litmus::{Level, scope_level, tag_ordering};
use warplab_ptx::{Name, Ordering, Proxy, Scope};

use crate::bits::{self, Row};
use crate::paths::Kind;
use crate::skeleton::{Event, Skeleton};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Base {
    Set(Set),
    ProgramOrder,
    Address,
    Data,
    Control,
    ReadModifyWrite,
    Barrier,
    Location,
    VirtualAddress,
    Internal,
    External,
    /// Each event's scope holds the other's thread.
    MutualScope,
    Within(Level),
    /// Within a scope of a bell file: its name, and then those of the narrower ones.
    WithinNamed(Vec<Name>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Set {
    All,
    Read,
    Write,
    Initial,
    Fence,
    Barrier,
    Atomic,
    Ordering(Ordering),
    Scope(Scope),
    Proxy(Proxy),
    AliasFence,
    Tagged(Tag),
}

/// The kinds of instruction that a bell file's `instructions` speaks of.
pub(crate) const INSTRUCTION_KINDS: [&str; 4] = ["R", "W", "RMW", "F"];

/// A tag of a bell file. The arrays follow [`INSTRUCTION_KINDS`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Tag {
    pub name: Name,
    /// Where it is declared, a PTX qualifier of the same meaning counts as the tag.
    pub declared: [bool; 4],
    /// Where an instruction without tags has it.
    pub default: [bool; 4],
}

pub(crate) const SETS: [(&str, Set); 23] = [
    ("R", Set::Read),
    ("W", Set::Write),
    ("IW", Set::Initial),
    ("F", Set::Fence),
    ("CBAR", Set::Barrier),
    ("RMW", Set::Atomic),
    ("X", Set::Atomic),
    ("WEAK", Set::Ordering(Ordering::Weak)),
    ("RLX", Set::Ordering(Ordering::Relaxed)),
    ("ACQ", Set::Ordering(Ordering::Acquire)),
    ("REL", Set::Ordering(Ordering::Release)),
    ("ACQ_REL", Set::Ordering(Ordering::AcqRel)),
    ("SC", Set::Ordering(Ordering::Sc)),
    ("CTA", Set::Scope(Scope::Cta)),
    ("CLUSTER", Set::Scope(Scope::Cluster)),
    ("GPU", Set::Scope(Scope::Gpu)),
    ("SYS", Set::Scope(Scope::Sys)),
    ("GEN", Set::Proxy(Proxy::Generic)),
    ("SUR", Set::Proxy(Proxy::Surface)),
    ("TEX", Set::Proxy(Proxy::Texture)),
    ("CON", Set::Proxy(Proxy::Constant)),
    ("ALIAS", Set::AliasFence),
    ("Exp", Set::All),
];

pub(crate) const RELATIONS: [(&str, Base); 15] = [
    ("po", Base::ProgramOrder),
    ("addr", Base::Address),
    ("data", Base::Data),
    ("ctrl", Base::Control),
    ("rmw", Base::ReadModifyWrite),
    ("syncbar", Base::Barrier),
    ("loc", Base::Location),
    ("vloc", Base::VirtualAddress),
    ("int", Base::Internal),
    ("ext", Base::External),
    ("sr", Base::MutualScope),
    ("swarp", Base::Within(Level::Warp)),
    ("scta", Base::Within(Level::Cta)),
    ("scluster", Base::Within(Level::Cluster)),
    ("sgpu", Base::Within(Level::Device)),
];

impl Event<'_> {
    /// An atomic acquires with its read and releases with its write.
    pub fn ordering(&self) -> Option<Ordering> {
        match (self.kind, self.qualifiers.strength) {
            (Kind::Read | Kind::Write, None) => Some(Ordering::Weak),
            (Kind::Read, Some((ordering, _))) if ordering.acquires() => Some(Ordering::Acquire),
            (Kind::Write, Some((ordering, _))) if ordering.releases() => Some(Ordering::Release),
            (Kind::Read | Kind::Write, _) => Some(Ordering::Relaxed),
            (_, strength) => strength.map(|(ordering, _)| ordering),
        }
    }

    fn scope(&self) -> Option<Scope> {
        self.qualifiers.strength.map(|(_, scope)| scope)
    }

    fn has_tag(&self, tag: &Tag) -> bool {
        let kind = match self.kind {
            _ if self.thread.is_none() => return false,
            _ if self.atomic => 2,
            Kind::Read => 0,
            Kind::Write => 1,
            Kind::Fence => 3,
            Kind::Barrier => return false,
        };
        match (&self.qualifiers.tags, self.qualifiers.strength) {
            (Some(tags), _) if !tags.is_empty() => tags.contains(&tag.name),
            (None, Some((ordering, scope))) => {
                tag.declared[kind]
                    && (tag_ordering(&tag.name) == Some(ordering)
                        || scope_level(&tag.name) == Some(scope.into()))
            }
            _ => tag.default[kind],
        }
    }
}

impl Skeleton<'_> {
    fn such_that<R: Row>(&self, belongs: impl Fn(&Event) -> bool) -> R {
        R::of((0..self.events.len()).filter(|&index| belongs(&self.events[index])))
    }

    fn set<R: Row>(&self, set: &Set) -> R {
        match set {
            Set::All => self.such_that(|_| true),
            Set::Read => self.such_that(|event| event.kind == Kind::Read),
            Set::Write => self.such_that(|event| event.kind == Kind::Write),
            Set::Initial => self.such_that(|event| event.thread.is_none()),
            Set::Fence => self.such_that(|event| event.kind == Kind::Fence),
            Set::Barrier => self.such_that(|event| event.kind == Kind::Barrier),
            Set::Atomic => self.such_that(|event| event.atomic),
            Set::Ordering(ordering) => self.such_that(|event| event.ordering() == Some(*ordering)),
            Set::Scope(scope) => self.such_that(|event| event.scope() == Some(*scope)),
            Set::Proxy(proxy) => self.such_that(|event| event.qualifiers.proxy == *proxy),
            Set::AliasFence => self.such_that(|event| {
                event.kind == Kind::Fence && *event.qualifiers == Default::default()
            }),
            Set::Tagged(tag) => self.such_that(|event| {
                let region = |cell: usize| &self.program.regions[self.cells[cell].region];
                event.has_tag(tag)
                    || event.cell.is_some_and(|cell| region(cell).tag.as_ref() == Some(&tag.name))
            }),
        }
    }

    /// Relates all the events of two threads, where the threads are `together`.
    fn by_threads<R: Row>(&self, together: impl Fn(usize, usize) -> bool) -> R::Matrix {
        let mut result = R::EMPTY;
        for (a, thread) in self.threads.iter().enumerate() {
            let others = self.threads.iter().enumerate().filter(|&(b, _)| together(a, b));
            let row = R::of(others.flat_map(|(_, other)| other.events.clone()));
            result.as_mut()[thread.events.clone()].fill(row);
        }
        result
    }

    fn by_pairs<R: Row>(&self, related: impl Fn(&Event, &Event) -> bool) -> R::Matrix {
        let mut result = R::EMPTY;
        for (row, from) in result.as_mut().iter_mut().zip(&self.events) {
            *row = self.such_that(|to| related(from, to));
        }
        result
    }

    pub fn relation<R: Row>(&self, base: &Base) -> R::Matrix {
        let scopes = &self.program.scopes;
        let mut result = R::EMPTY;
        match base {
            Base::Set(set) => return bits::diagonal::<R>(self.set(set)),
            Base::ProgramOrder => {
                for thread in &self.threads {
                    for event in thread.events.clone().skip(1).rev() {
                        result[event - 1] = result[event] | R::only(event);
                    }
                }
            }
            Base::Address | Base::Data | Base::Control => {
                for thread in &self.threads {
                    for (to, step) in thread.events.clone().zip(&thread.path.steps) {
                        let reads = match base {
                            Base::Address => step.depends.address,
                            Base::Data => step.depends.data,
                            _ => step.depends.control,
                        };
                        for read in reads.members() {
                            result[thread.events.start + read] |= R::only(to);
                        }
                    }
                }
            }
            Base::ReadModifyWrite => {
                let reads: R = self.such_that(|event| event.atomic && event.kind == Kind::Read);
                reads.members().for_each(|read| result[read] = R::only(read + 1));
            }
            Base::Barrier => self.barriers.iter().for_each(|&(a, b)| result[a] |= R::only(b)),
            Base::Location => {
                for cell in 0..self.cells.len() {
                    let accesses: R = self.such_that(|event| event.cell == Some(cell));
                    accesses.members().for_each(|event| result[event] = accesses);
                }
            }
            Base::VirtualAddress => {
                return self.by_pairs::<R>(|a, b| {
                    a.cell.is_some() && a.cell == b.cell && a.address == b.address
                });
            }
            Base::Internal => return self.by_threads::<R>(|a, b| a == b),
            Base::External => {
                let (all, initial): (R, R) = (self.set(&Set::All), self.set(&Set::Initial));
                let internal = self.by_threads::<R>(|a, b| a == b);
                for event in all.members() {
                    result[event] =
                        all & !if initial.has(event) { initial } else { internal[event] };
                }
            }
            Base::MutualScope => {
                return self.by_pairs::<R>(|a, b| {
                    match (a.thread.zip(a.scope()), b.thread.zip(b.scope())) {
                        (Some((a, first)), Some((b, second))) => {
                            scopes.same(first.min(second).into(), a, b)
                        }
                        _ => false,
                    }
                });
            }
            Base::Within(level) => return self.by_threads::<R>(|a, b| scopes.same(*level, a, b)),
            Base::WithinNamed(names) => {
                let nodes = self.program.named_scopes.iter();
                let nodes = nodes.filter(|node| names.contains(&node.name));
                return self.by_threads::<R>(|a, b| match scope_level(&names[0]) {
                    Some(level) if self.program.named_scopes.is_empty() => scopes.same(level, a, b),
                    _ => {
                        a == b
                            || nodes
                                .clone()
                                .any(|node| [a, b].iter().all(|t| node.threads.contains(t)))
                    }
                });
            }
        }
        result
    }
}
