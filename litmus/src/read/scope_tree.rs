//! The S-expression that places the threads.

use nom::Parser;
use warplab_ptx::syntax::{
    Parsed, consumed, expected, fault, integer, limit_nesting, name, symbol,
};
use warplab_ptx::{Keyword, suggest};

use super::lisa::tag;
use super::table::thread_name;
use crate::{Level, NamedScope, ScopeTree, scope_level};

/// Whether `input` starts with a scope tree, and not with a condition in brackets.
pub(super) fn starts_here(input: &str) -> bool {
    let is_level = |(rest, (_, word)): (&str, (&str, &str))| {
        Level::from_word(word).is_some() && symbol("=")(rest).is_err()
    };
    (symbol("("), name).parse(input).is_ok_and(is_level)
}

/// A tree over `threads` threads. Where it names no warp, CTA or cluster for a thread, the thread
/// has one of its own; where it names no kernel, the threads of a device share one.
pub(super) fn scope_tree(threads: usize, input: &str) -> Parsed<'_, ScopeTree> {
    forest(threads, false, input).map(|(rest, (tree, _))| (rest, tree))
}

/// LISA's tree, whose nodes may have any names, and its levels as far as they are a GPU's.
pub(super) fn named_tree(threads: usize, input: &str) -> Parsed<'_, (ScopeTree, Vec<NamedScope>)> {
    forest(threads, true, input)
}

struct Reader {
    any_name: bool,
    nodes: Vec<NamedScope>,
    levels: Vec<Option<Level>>,
    /// The nodes that are open, outermost first.
    above: Vec<usize>,
    /// For each thread and level, the node that holds it.
    places: Vec<Option<[Option<usize>; Level::ALL.len()]>>,
}

fn forest(threads: usize, any_name: bool, input: &str) -> Parsed<'_, (ScopeTree, Vec<NamedScope>)> {
    let (nodes, levels, above) = Default::default();
    let mut reader = Reader { any_name, nodes, levels, above, places: vec![None; threads] };
    let (mut rest, ()) = reader.node(input)?;
    while starts_here(rest) || any_name && symbol("(")(rest).is_ok() {
        rest = reader.node(rest)?.0;
    }
    if let Some(missing) = reader.places.iter().position(Option::is_none) {
        return Err(fault(
            consumed(input, rest),
            format!("the scope tree does not place P{missing}"),
        ));
    }
    let node =
        |thread: usize, level: Level| reader.places[thread].and_then(|at| at[level as usize]);
    let meet = |a: usize, b: usize| {
        let apart = |level: Level| node(a, level) != node(b, level);
        let shared = Level::ALL.iter().find(|&&level| node(a, level).is_some() && !apart(level));
        match shared {
            Some(&level) if level <= Level::Kernel => level,
            // herd gives each child of the system a GPU of its own, where the tree names none.
            Some(Level::System) if any_name => Level::System,
            _ if apart(Level::Device) => Level::System,
            _ if apart(Level::Kernel) => Level::Device,
            _ => Level::Kernel,
        }
    };
    Ok((rest, (ScopeTree::new(threads, meet), reader.nodes)))
}

impl Reader {
    fn node<'a>(&mut self, input: &'a str) -> Parsed<'a, ()> {
        limit_nesting(input, self.above.len())?;
        let (mut rest, (_, word)) = (symbol("("), tag).parse(input)?;
        let level = if self.any_name { scope_level(word) } else { Level::from_word(word) };
        if level.is_none() && !self.any_name {
            let hint = suggest(word, Level::ALL.iter().map(|level| level.word()));
            return Err(fault(word, format!("`{word}` is not a level of the scope tree{hint}")));
        }
        let outer = self.above.iter().rev().find_map(|&node| self.levels[node]);
        if let Some((outer, level)) = outer.zip(level).filter(|(outer, level)| outer <= level) {
            return Err(fault(word, format!("a {outer} cannot hold a {level}")));
        }
        self.nodes.push(NamedScope {
            name: word.into(),
            depth: self.above.len(),
            threads: Vec::new(),
        });
        self.levels.push(level);
        self.above.push(self.nodes.len() - 1);
        loop {
            if let Ok((after, _)) = symbol(")")(rest) {
                self.above.pop();
                return Ok((after, ()));
            }
            rest =
                if symbol("(")(rest).is_ok() { self.node(rest)?.0 } else { self.thread(rest)?.0 };
        }
    }

    fn thread<'a>(&mut self, input: &'a str) -> Parsed<'a, ()> {
        let (rest, thread) = (integer.map(|number| number as usize).or(thread_name).parse(input))
            .map_err(|_| expected(input, "a thread, `(` or `)`"))?;
        let place = match self.places.get_mut(thread) {
            None => return Err(fault(consumed(input, rest), "the test has no such thread")),
            Some(Some(_)) => {
                return Err(fault(consumed(input, rest), "this thread is placed twice"));
            }
            Some(place) => place.insert(Default::default()),
        };
        for &node in &self.above {
            self.nodes[node].threads.push(thread);
            self.levels[node].into_iter().for_each(|level| place[level as usize] = Some(node));
        }
        Ok((rest, ()))
    }
}
