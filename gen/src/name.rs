//! Names: the family, then what each thread adds to it, then the placement.
//! Different tests have different names, whichever request they came from.

use std::fmt::Write;
use std::ops::Range;

use warplab_litmus::{Level, ScopeTree};
use warplab_ptx::{Keyword, Space};

use crate::annotation::Annotation;
use crate::cycle::Cycle;
use crate::edge::{Dependency, Link, Relation};
use crate::placement::UNIFORM;

/// The name of each location. There is one for each edge of the largest cycle.
pub fn location_name(location: usize) -> &'static str {
    &"xyzabcdefghijklmnoqstuvw"[location..=location]
}

pub fn test_name(cycle: &Cycle, scopes: &ScopeTree, spaces: &[Space]) -> String {
    let mut parts = vec![cycle.family()];
    let plain = (0..cycle.nodes.len()).filter(|&index| !cycle.is_atomic(index));
    let annotations: Vec<Annotation> = plain.map(|index| cycle.nodes[index].annotation).collect();
    let common = annotations.first().filter(|first| annotations.iter().all(|a| a == *first));
    let unwritten = common.copied().unwrap_or(Annotation::DEFAULT);
    parts.extend(thread_parts(cycle, unwritten));
    if unwritten != Annotation::DEFAULT {
        parts.push(format!("all.{unwritten}"));
    }
    parts.push(tree_name(scopes));
    let shared = (0..spaces.len()).filter(|&location| spaces[location] == Space::Shared);
    let shared: String = shared.map(location_name).collect();
    if !shared.is_empty() {
        parts.push(format!("shared.{shared}"));
    }
    parts.join("+")
}

fn thread_parts(cycle: &Cycle, unwritten: Annotation) -> Vec<String> {
    let is_lone_and_annotated =
        |nodes: Range<usize>| nodes.len() == 1 && cycle.nodes[nodes.start].annotation != unwritten;
    let lists_lone_accesses = cycle.threads().any(is_lone_and_annotated);
    let listed = cycle.threads().filter(|nodes| nodes.len() > 1 || lists_lone_accesses);
    let parts: Vec<String> = listed.map(|nodes| thread_name(cycle, nodes, unwritten)).collect();
    match &parts[..] {
        [only] if only == "pos" => Vec::new(),
        [first, _, ..] if parts.iter().all(|part| part == first) => {
            if first == "po" {
                Vec::new()
            } else {
                vec![format!("{first}s")]
            }
        }
        _ => parts,
    }
}

/// A thread's annotations and edges in program order, such as `acq.gpu-po` or `addr-rfi-ctrl`.
fn thread_name(cycle: &Cycle, nodes: Range<usize>, unwritten: Annotation) -> String {
    let mut words = Vec::new();
    for index in nodes.clone() {
        let (node, target) = (cycle.nodes[index], cycle.nodes[cycle.after(index)]);
        if nodes.len() == 1 || (node.annotation != unwritten && !cycle.is_atomic(index)) {
            words.push(node.annotation.to_string());
        }
        match node.next {
            Relation::External(_) => {}
            Relation::Internal(kind) => words.push(format!("{kind}i").to_lowercase()),
            Relation::Rmw(op) => words.push(match node.annotation.with_write(target.annotation) {
                Annotation::ATOMIC_DEFAULT => format!("atom.{op}"),
                annotation => format!("atom.{op}.{annotation}"),
            }),
            Relation::Program { link, same_location } => {
                let word = match link {
                    Link::Plain => "po".to_owned(),
                    Link::Fence(fence) => fence.to_string(),
                    Link::Dependency(kind) => kind.word().to_lowercase(),
                };
                let is_direction_open = link != Link::Dependency(Dependency::Data)
                    && matches!(target.next.link(), Some(Link::Plain | Link::Fence(_)));
                let place = if same_location { "s" } else { "" };
                let direction = if is_direction_open { target.direction.word() } else { "" };
                words.push(format!("{word}{place}{direction}"));
            }
        }
    }
    words.join("-")
}

/// One word if all threads meet at one level. Otherwise each group, such as `warp01-cta012`,
/// without the kernel if it holds all threads.
fn tree_name(scopes: &ScopeTree) -> String {
    let levels: Vec<Level> = Level::ALL.iter().copied().filter(|&l| scopes.uses(l)).collect();
    let named = match levels[..] {
        [] => return UNIFORM[Level::Kernel as usize].to_owned(),
        [level] => return UNIFORM[level as usize].to_owned(),
        [ref inner @ .., Level::Kernel] => inner,
        ref all => all,
    };
    let mut words = Vec::new();
    for &level in named {
        let meets_here = |group: &Vec<usize>| {
            group.iter().any(|&t| scopes.meet(group[0], t) == level && t != group[0])
        };
        for group in scopes.groups(level).into_iter().filter(meets_here) {
            words.push(group.iter().fold(level.to_string(), |mut word, thread| {
                let _ = write!(word, "{thread}");
                word
            }));
        }
    }
    words.join("-")
}
