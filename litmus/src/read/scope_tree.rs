//! The S-expression that places the threads.

use nom::Parser;
use warplab_ptx::syntax::{Parsed, consumed, expected, fault, integer, name, symbol};
use warplab_ptx::{Keyword, suggest};

use super::table::thread_name;
use crate::{Level, ScopeTree};

/// The nodes above a thread, outermost first: each one's level and its position in the text.
type Path = Vec<(Level, usize)>;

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
    let mut paths: Vec<Option<Path>> = vec![None; threads];
    let (mut rest, ()) = node(input, &mut Path::new(), &mut paths)?;
    while starts_here(rest) {
        rest = node(rest, &mut Path::new(), &mut paths)?.0;
    }
    if let Some(missing) = paths.iter().position(Option::is_none) {
        return Err(fault(
            consumed(input, rest),
            format!("the scope tree does not place P{missing}"),
        ));
    }
    let paths: Vec<Path> = paths.into_iter().flatten().collect();
    let apart = |level: Level, a: usize, b: usize| {
        let node = |thread: usize| paths[thread].iter().find(|(named, _)| *named == level);
        node(a) != node(b)
    };
    let meet = |a: usize, b: usize| {
        let shared =
            paths[a].iter().zip(&paths[b]).take_while(|(left, right)| left == right).last();
        match shared.map_or(Level::System, |((level, _), _)| *level) {
            level if level <= Level::Kernel => level,
            _ if apart(Level::Device, a, b) => Level::System,
            _ if apart(Level::Kernel, a, b) => Level::Device,
            _ => Level::Kernel,
        }
    };
    Ok((rest, ScopeTree::new(threads, meet)))
}

/// Levels narrow at every step down, which bounds the recursion.
fn node<'a>(input: &'a str, above: &mut Path, paths: &mut [Option<Path>]) -> Parsed<'a, ()> {
    let (mut rest, (_, word)) = (symbol("("), name).parse(input)?;
    let Some(level) = Level::from_word(word) else {
        let hint = suggest(word, Level::ALL.iter().map(|level| level.word()));
        return Err(fault(word, format!("`{word}` is not a level of the scope tree{hint}")));
    };
    if let Some((outer, _)) = above.last().filter(|(outer, _)| *outer <= level) {
        return Err(fault(word, format!("a {outer} cannot hold a {level}")));
    }
    above.push((level, rest.len()));
    loop {
        if let Ok((after, _)) = symbol(")")(rest) {
            above.pop();
            return Ok((after, ()));
        }
        if symbol("(")(rest).is_ok() {
            rest = node(rest, above, paths)?.0;
            continue;
        }
        let mut member = thread_name.or(integer.map(|number| number as usize));
        let (after, thread) =
            member.parse(rest).map_err(|_| expected(rest, "a thread, `(` or `)`"))?;
        match paths.get_mut(thread) {
            Some(path @ None) => *path = Some(above.clone()),
            Some(Some(_)) => {
                return Err(fault(consumed(rest, after), "this thread is placed twice"));
            }
            None => return Err(fault(consumed(rest, after), "the test has no such thread")),
        }
        rest = after;
    }
}
