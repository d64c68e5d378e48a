//! Reads lists of edges, with their wildcards, alternatives and sequences.

use std::collections::HashSet;
use std::hash::Hash;

use warplab_ptx::suggest;

use crate::MAX_SIZE;
use crate::annotation::Annotation;
use crate::edge::{Edge, agree};
use crate::error::{Error, Flaw};
use crate::spelling::{ANNOTATIONS, EDGES, Spelling};
use crate::walk::product;

const MAX_TEXT_BYTES: usize = 1 << 16;
/// The most that one word or one list may stand for.
const MAX_ALTERNATIVES: usize = 4096;

/// An edge, or an annotation for the access between two edges.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Piece {
    Edge(Edge),
    Mark(Option<Annotation>),
}

/// The sequences that may fill one place of a cycle.
pub struct Place {
    pub text: String,
    pub alternatives: Vec<Vec<Piece>>,
}

/// The edges and sequences of a list such as `Rfe, Pod** [Rfi,DpAddrdR]`.
pub fn edge_list(text: &str) -> Result<Vec<Vec<Edge>>, Error> {
    let mut list = Vec::new();
    for word in words(text)? {
        let attached = alternatives(word)?.into_iter().map(|pieces| attach_marks(&pieces));
        let sequences = any_valid(attached).map_err(|flaw| impossible(word, flaw))?;
        if sequences.iter().any(Vec::is_empty) {
            let cause = "is an annotation, not an edge; put it in `accesses`, or after an edge";
            return Err(Error::word(word, cause));
        }
        list.extend(sequences);
        within_limit(list.len(), text)?;
    }
    Ok(distinct(list))
}

/// The places of one cycle, which commas or spaces separate.
pub fn cycle(text: &str) -> Result<Vec<Place>, Error> {
    places(words(text)?)
}

/// The places of a cross product. Spaces separate places, and commas their alternatives.
pub fn cross(text: &str) -> Result<Vec<Place>, Error> {
    let is_gap = |at: usize, c: char| {
        c.is_whitespace()
            && !text[..at].trim_end().ends_with(',')
            && !text[at..].trim_start().starts_with(',')
    };
    places(split(text, is_gap)?)
}

pub fn annotations(text: &str) -> Result<Vec<Annotation>, Error> {
    let mut list = Vec::new();
    for word in words(text)? {
        for word in expand_braces(word)? {
            let found: Vec<_> = whole_annotations(&word).collect();
            if found.is_empty() {
                let hint = nearest(&word, ANNOTATIONS.iter().flat_map(Spelling::words).collect());
                return Err(Error::word(&word, format!("is not an annotation{hint}")));
            }
            list.extend(found.into_iter().map(|found| found.unwrap_or(Annotation::DEFAULT)));
        }
    }
    Ok(distinct(list))
}

/// The edges of a sequence, joined, with each mark moved onto the edge beside it.
pub fn attach_marks(pieces: &[Piece]) -> Result<Vec<Edge>, Flaw> {
    let mut edges: Vec<Edge> = Vec::with_capacity(pieces.len());
    let mut leading = None;
    for &piece in pieces {
        match (piece, edges.last_mut()) {
            (Piece::Mark(mark), None) => leading = agree(leading, mark, Flaw::Annotations)?,
            (Piece::Mark(mark), Some(last)) => last.target = last.target.annotated(mark)?,
            (Piece::Edge(edge), None) => {
                edges.push(Edge { source: edge.source.annotated(leading)?, ..edge });
            }
            (Piece::Edge(edge), Some(last)) => {
                last.join(&edge)?;
                edges.push(edge);
            }
        }
    }
    Ok(edges)
}

/// The valid results, or the most telling flaw if all are flawed.
fn any_valid<T>(results: impl Iterator<Item = Result<T, Flaw>>) -> Result<Vec<T>, Flaw> {
    let (mut valid, mut flaws) = (Vec::new(), Vec::new());
    results.for_each(|result| result.map_or_else(|flaw| flaws.push(flaw), |ok| valid.push(ok)));
    match flaws.into_iter().max() {
        Some(flaw) if valid.is_empty() => Err(flaw),
        _ => Ok(valid),
    }
}

fn impossible(word: &str, flaw: Flaw) -> Error {
    Error::word(word, format!("is impossible: {flaw}"))
}

fn within_limit(count: usize, text: &str) -> Result<(), Error> {
    if count > MAX_ALTERNATIVES {
        return Err(Error::word(text, format!("stands for over {MAX_ALTERNATIVES} edges")));
    }
    Ok(())
}

fn distinct<T: Clone + Eq + Hash>(mut items: Vec<T>) -> Vec<T> {
    let mut seen = HashSet::new();
    items.retain(|item| seen.insert(item.clone()));
    items
}

fn places(texts: Vec<&str>) -> Result<Vec<Place>, Error> {
    // Each edge can have a mark before it.
    if texts.len() > 2 * MAX_SIZE {
        return Err(Error::Cycle(Flaw::TooLarge.to_string()));
    }
    let place = |text: &str| {
        let mut all = Vec::new();
        for word in words(text)? {
            all.extend(alternatives(word)?);
            within_limit(all.len(), text)?;
        }
        Ok(Place { text: text.to_owned(), alternatives: distinct(all) })
    };
    texts.into_iter().map(place).collect()
}

fn words(text: &str) -> Result<Vec<&str>, Error> {
    split(text, |_, c| c == ',' || c.is_whitespace())
}

/// Splits at the separators that are outside brackets and braces.
fn split(text: &str, separates: impl Fn(usize, char) -> bool) -> Result<Vec<&str>, Error> {
    if text.len() > MAX_TEXT_BYTES {
        return Err(Error::word(text, format!("is over the limit of {MAX_TEXT_BYTES} bytes")));
    }
    let (mut parts, mut start, mut open) = (Vec::new(), 0, Vec::new());
    for (at, c) in text.char_indices() {
        match (c, open.last()) {
            ('[', None) | ('{', None | Some('[')) => open.push(c),
            (']', Some('[')) | ('}', Some('{')) => drop(open.pop()),
            ('[' | ']' | '{' | '}', _) => {
                return Err(Error::word(&text[start..=at], format!("has a misplaced `{c}`")));
            }
            (_, None) if separates(at, c) => {
                parts.push(&text[start..at]);
                start = at + c.len_utf8();
            }
            _ => {}
        }
    }
    if let Some(bracket) = open.last() {
        return Err(Error::word(&text[start..], format!("does not close its `{bracket}`")));
    }
    parts.push(&text[start..]);
    parts.retain(|part| !part.is_empty());
    Ok(parts)
}

/// All that a word or a bracketed sequence stands for.
fn alternatives(word: &str) -> Result<Vec<Vec<Piece>>, Error> {
    let inside = word.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let members = inside.map_or(Ok(vec![word]), words)?;
    if members.is_empty() || members.len() > 2 * MAX_SIZE {
        return Err(Error::word(word, format!("must hold from 1 to {MAX_SIZE} edges")));
    }
    let mut lists = Vec::new();
    for member in members {
        let mut list = Vec::new();
        for plain in expand_braces(member)? {
            list.extend(pieces(&plain)?);
            within_limit(list.len(), word)?;
        }
        lists.push(list);
        within_limit(lists.iter().map(Vec::len).product(), word)?;
    }
    Ok(product(lists).collect())
}

fn expand_braces(word: &str) -> Result<Vec<String>, Error> {
    let mut expanded = vec![String::new()];
    // `split` has made sure that braces pair up and do not nest.
    for (index, part) in word.split(['{', '}']).enumerate() {
        let options: Vec<&str> =
            if index % 2 == 1 { part.split(',').collect() } else { vec![part] };
        within_limit(expanded.len() * options.len(), word)?;
        let continuations =
            |start| options.iter().map(move |next| format!("{start}{}", next.trim()));
        expanded = expanded.iter().flat_map(continuations).collect();
    }
    Ok(expanded)
}

fn whole_annotations(text: &str) -> impl Iterator<Item = Option<Annotation>> {
    let whole = ANNOTATIONS.iter().filter(move |spelling| spelling.strip(text) == Some(""));
    whole.map(|spelling| spelling.meaning)
}

/// The readings of what follows an edge: nothing, or the annotations of its two ends.
fn annotation_pairs(text: &str) -> Vec<(Option<Annotation>, Option<Annotation>)> {
    if text.is_empty() {
        return vec![(None, None)];
    }
    let firsts = ANNOTATIONS.iter().filter_map(|first| Some((first.meaning, first.strip(text)?)));
    firsts
        .flat_map(|(first, rest)| whole_annotations(rest).map(move |last| (first, last)))
        .collect()
}

fn pieces(word: &str) -> Result<Vec<Piece>, Error> {
    let mut found: Vec<Result<Piece, Flaw>> =
        whole_annotations(word).map(Piece::Mark).map(Ok).collect();
    for spelling in EDGES.iter() {
        let edge = spelling.meaning;
        for (first, last) in spelling.strip(word).into_iter().flat_map(annotation_pairs) {
            found.push(edge.source.annotated(first).and_then(|source| {
                Ok(Piece::Edge(Edge { source, target: edge.target.annotated(last)?, ..edge }))
            }));
        }
    }
    if found.is_empty() {
        return Err(Error::word(word, format!("is not an edge{}", hint(word))));
    }
    any_valid(found.into_iter()).map_err(|flaw| impossible(word, flaw))
}

fn hint(word: &str) -> String {
    let is_edge = |text: &String| EDGES.iter().any(|spelling| spelling.strip(text) == Some(""));
    let completions = ["d**", "d*", "*", "**"].map(|end| format!("{word}{end}"));
    if let Some(completed) = completions.into_iter().find(is_edge) {
        return format!("; did you mean `{completed}`?");
    }
    let annotations: Vec<String> = distinct(ANNOTATIONS.iter().flat_map(Spelling::words).collect());
    let mut candidates: Vec<String> = EDGES.iter().flat_map(Spelling::words).collect();
    let after_edge = EDGES.iter().filter_map(|spelling| spelling.strip(word));
    if let Some(rest) = after_edge.min_by_key(|rest| rest.len()) {
        let edge = &word[..word.len() - rest.len()];
        if whole_annotations(rest).next().is_some() {
            return format!("; annotate both ends, as in `{edge}{rest}P` or `{edge}P{rest}`");
        }
        for first in &annotations {
            candidates.extend(annotations.iter().map(|last| format!("{edge}{first}{last}")));
        }
    }
    candidates.extend(annotations);
    nearest(word, candidates)
}

fn nearest(word: &str, candidates: Vec<String>) -> String {
    let nearest = suggest(word, candidates);
    if nearest.is_empty() { "; `warplab gen --list-edges` lists them".to_owned() } else { nearest }
}
