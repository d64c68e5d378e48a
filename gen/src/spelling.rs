//! Every edge and annotation, as diy7 and gpu-diy spell them.

use std::fmt::Display;
use std::sync::LazyLock;

use warplab_litmus::Level;
use warplab_ptx::{AtomicOp, CacheOp, Fence, Keyword, MembarLevel, Ordering, Scope, Space};

use crate::annotation::Annotation;
use crate::edge::{Communication, Dependency, Direction, Edge, End, Link, Relation};

/// The manual of the edge syntax, as plain text.
pub fn edge_reference() -> &'static str {
    include_str!("edges.txt")
}

/// A word and its meaning. In `pattern`, a field between `<` and `>` may be written as `*`.
pub struct Spelling<T> {
    pattern: String,
    pub meaning: T,
}

impl<T> Spelling<T> {
    /// What follows this word at the start of `text`.
    pub fn strip<'a>(&self, text: &'a str) -> Option<&'a str> {
        self.pattern.split(['<', '>']).enumerate().try_fold(text, |rest, (index, part)| {
            let is_field = index % 2 == 1;
            rest.strip_prefix(part).or_else(|| rest.strip_prefix('*').filter(|_| is_field))
        })
    }

    /// The word in full, and with its last one and two fields as wildcards.
    pub fn words(&self) -> impl Iterator<Item = String> {
        let parts: Vec<&str> = self.pattern.split(['<', '>']).collect();
        (0..=2).map(move |wildcards| {
            let is_wild = |index: usize| index % 2 == 1 && index + 2 * wildcards >= parts.len();
            let written = |(index, &part)| if is_wild(index) { "*" } else { part };
            parts.iter().enumerate().map(written).collect()
        })
    }
}

pub static EDGES: LazyLock<Vec<Spelling<Edge>>> = LazyLock::new(|| {
    let edges = communications().into_iter().chain(program_orders()).chain(atomics());
    edges.map(|(pattern, meaning)| Spelling { pattern, meaning }).collect()
});

/// `P`, which means `None`, leaves an access to the neighbouring edge or the default.
pub static ANNOTATIONS: LazyLock<Vec<Spelling<Option<Annotation>>>> = LazyLock::new(|| {
    let mut words = vec![
        ("Weak".to_owned(), Annotation::Weak),
        ("Vol".to_owned(), Annotation::Volatile),
        ("Volatile".to_owned(), Annotation::Volatile),
    ];
    words.extend(CacheOp::ALL.iter().map(|&cache| (capitalised(cache), Annotation::Cache(cache))));
    let orderings =
        [("Rlx", Ordering::Relaxed), ("Acq", Ordering::Acquire), ("Rel", Ordering::Release)];
    for (short, ordering) in orderings {
        for word in [short.to_owned(), capitalised(ordering)] {
            let scoped =
                |&scope| (format!("{word}.<{scope}>"), Annotation::Strong(ordering, scope));
            words.extend(Scope::ALL.iter().map(scoped));
            words.push((word, Annotation::Strong(ordering, Scope::Gpu)));
        }
    }
    let words = words.into_iter().map(|(word, annotation)| (word, Some(annotation)));
    let words = words.chain([("P".to_owned(), None)]);
    words.map(|(pattern, meaning)| Spelling { pattern, meaning }).collect()
});

pub fn capitalised(word: impl Display) -> String {
    let mut word = word.to_string();
    word[..1].make_ascii_uppercase();
    word
}

/// gpu-diy's letters for what differs between two threads, and where the threads then meet.
const CROSSINGS: [(char, Level); 6] = [
    ('t', Level::Warp),
    ('w', Level::Cta),
    ('b', Level::Cluster),
    ('c', Level::Kernel),
    ('k', Level::Device),
    ('d', Level::System),
];

/// gpu-diy's accesses: the state space's letter, the cache level and what they fix.
fn fixed_ends(direction: Direction) -> Vec<(char, &'static str, End)> {
    let first_level = if direction == Direction::Read { CacheOp::Ca } else { CacheOp::Wb };
    let mut ends = Vec::new();
    for (letter, space) in [('g', Space::Global), ('s', Space::Shared)] {
        for (level, cache) in [("l2", CacheOp::Cg), ("l1", first_level)] {
            let annotation = Some(Annotation::Cache(cache));
            ends.push((letter, level, End { direction, annotation, space: Some(space) }));
        }
    }
    ends
}

fn communications() -> Vec<(String, Edge)> {
    use Communication::{Co, Fr, Rf};
    let mut edges = Vec::new();
    for (word, kind) in [("Rf", Rf), ("Fr", Fr), ("Co", Co), ("Ws", Co)] {
        let internal = Edge::new(Relation::Internal(kind), kind.directions());
        let external = Edge::new(Relation::External(kind), kind.directions());
        edges.extend([(format!("{word}<e>"), external), (format!("{word}<i>"), internal)]);
        let crossing = |(letter, level)| (letter, Edge { crossing: Some(level), ..external });
        for (letter, edge) in CROSSINGS.map(crossing).into_iter().chain([('i', internal)]) {
            for (space, from, source) in fixed_ends(edge.source.direction) {
                let targets = fixed_ends(edge.target.direction).into_iter();
                for (_, to, target) in targets.filter(|(other, ..)| *other == space) {
                    let pattern = format!("{word}-<{letter}>-<{space}><{from}><{to}>");
                    edges.push((pattern, Edge { source, target, ..edge }));
                }
            }
        }
    }
    edges
}

fn links() -> Vec<(String, Link)> {
    let mut links = vec![("Po".to_owned(), Link::Plain)];
    for &level in MembarLevel::ALL {
        links.push((format!("Membar.<{level}>"), Link::Fence(Fence::Membar(level))));
    }
    for ordering in [Ordering::Sc, Ordering::AcqRel] {
        for &scope in Scope::ALL {
            let fence = Fence::Thread { ordering: Some(ordering), scope };
            links.push((format!("Fence.<{ordering}>.<{scope}>"), Link::Fence(fence)));
        }
    }
    links.extend(
        Dependency::ALL.iter().map(|&kind| (format!("Dp<{kind}>"), Link::Dependency(kind))),
    );
    links
}

fn program_orders() -> Vec<(String, Edge)> {
    use Direction::{Read, Write};
    let mut edges = Vec::new();
    for (word, link) in links() {
        let pairs: &[(Direction, Direction)] = match link {
            Link::Dependency(_) => &[(Read, Read), (Read, Write)],
            _ => &[(Write, Write), (Read, Read), (Read, Write), (Write, Read)],
        };
        for (place, same_location) in [('d', false), ('s', true)] {
            for &(from, to) in pairs {
                let edge = Edge::new(Relation::Program { link, same_location }, (from, to));
                let source = if edge.relation.is_dependency() { "" } else { &format!("<{from}>") };
                edges.push((format!("{word}<{place}>{source}<{to}>"), edge));
                for (first, first_level, source) in fixed_ends(from) {
                    let targets = fixed_ends(to).into_iter();
                    for (second, second_level, target) in
                        targets.filter(|(second, ..)| !same_location || *second == first)
                    {
                        let pattern = format!(
                            "{word}-<{place}>-<{from}><{first}><{first_level}>\
                             -<{to}><{second}><{second_level}>"
                        );
                        edges.push((pattern, Edge { source, target, ..edge }));
                    }
                }
            }
        }
    }
    edges
}

fn atomics() -> Vec<(String, Edge)> {
    let edge = |op| Edge::new(Relation::Rmw(op), (Direction::Read, Direction::Write));
    let mut edges = vec![("Rmw".to_owned(), edge(AtomicOp::Exch))];
    for (op, diy) in [(AtomicOp::Cas, "Cas"), (AtomicOp::Exch, "Swp"), (AtomicOp::Add, "Add")] {
        edges.extend([(format!("Rmw.<{op}>"), edge(op)), (format!("Amo.<{diy}>"), edge(op))]);
    }
    edges
}
