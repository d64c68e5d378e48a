//! What the report's script reads.

use std::collections::HashMap;

use serde_json::{Value, json};
use warplab_litmus::StateLayout;

use super::{Report, reason};
use crate::audit::{parse_state, weak_outcome};
use crate::{Audit, Cell, Confidence, TestResults, grouped, rate_text};

const MAX_STATES: usize = 256;
const MAX_SETTINGS: usize = 16;

/// Sources, states and drawings repeat most of their pieces, so each piece is stored once.
#[derive(Default)]
struct Pieces {
    indices: HashMap<String, usize>,
    texts: Vec<String>,
}

impl Pieces {
    fn index(&mut self, piece: &str) -> usize {
        if let Some(&index) = self.indices.get(piece) {
            return index;
        }
        self.indices.insert(piece.to_owned(), self.texts.len());
        self.texts.push(piece.to_owned());
        self.texts.len() - 1
    }

    fn split(&mut self, text: &str, end: char) -> Vec<usize> {
        text.split_inclusive(end).map(|piece| self.index(piece)).collect()
    }
}

impl Report<'_> {
    /// JSON that cannot end the script element around it.
    pub(super) fn data(&self, graphs: Vec<Option<(String, String)>>) -> String {
        let mut pieces = Pieces::default();
        let tests = self.results.tests.iter().zip(&self.audits).zip(graphs);
        let tests: Vec<String> = tests
            .map(|((test, audit), graph)| test_data(test, audit, graph, &mut pieces).to_string())
            .collect();
        let chips = json!(Vec::from_iter(self.results.chips.iter().map(ToString::to_string)));
        let (model, tests, pieces) = (json!(self.model), tests.join(",\n"), json!(pieces.texts));
        format!("{{\"model\":{model},\"chips\":{chips},\"tests\":[{tests}],\"pieces\":{pieces}}}")
            .replace('<', "\\u003c")
    }
}

fn test_data(
    test: &TestResults,
    audit: &Audit,
    graph: Option<(String, String)>,
    pieces: &mut Pieces,
) -> Value {
    let (placement, memory) = test.shape();
    let parsed = test.parse().and_then(Result::ok);
    let outcome = parsed.map(|test| (StateLayout::shown(&test), weak_outcome(&test)));
    let is_weak = |state: &str| {
        outcome.as_ref().is_some_and(|(layout, weak)| {
            parse_state(layout, state).is_some_and(|state| layout.satisfies(&state, weak))
        })
    };
    let cells: Vec<Value> =
        test.cells.iter().map(|cell| cell_data(cell, audit, &is_weak, pieces)).collect();
    without_blanks(json!({
        "name": test.label(),
        "aliases": test.aliases,
        "family": test.family(),
        "placement": placement.map(|placement| placement.to_string()),
        "memory": memory.map(|memory| memory.to_string()),
        "allowed": audit.weak_allowed,
        "undecided": audit.undecided.as_deref().map(|reason| pieces.index(reason)),
        "cells": cells,
        "source": test.source.as_deref().map(|source| pieces.split(source, '\n')),
        "caption": graph.as_ref().map(|(caption, _)| pieces.index(caption)),
        "graph": graph.as_ref().map(|(_, svg)| pieces.split(svg, '>')),
    }))
}

/// Counts are sent as text, because they can exceed what JavaScript's numbers hold.
fn cell_data(
    cell: &Cell,
    audit: &Audit,
    is_weak: &dyn Fn(&str) -> bool,
    pieces: &mut Pieces,
) -> Value {
    let violations = || audit.violations.iter().filter(|violation| violation.chip == cell.chip);
    let mark = |state: &str| match violations().any(|violation| violation.outcome == state) {
        true => "forbidden",
        false if is_weak(state) => "weak",
        false => "",
    };
    let mut states: Vec<_> =
        cell.histogram.iter().map(|(state, &count)| (mark(state), count, state)).collect();
    states.sort_by_key(|&(mark, count, _)| (mark.is_empty(), mark, std::cmp::Reverse(count)));
    let states = states.into_iter().take(MAX_STATES);
    let states: Vec<_> =
        states.map(|(mark, count, state)| (pieces.index(state), grouped(count), mark)).collect();
    let mut settings: Vec<_> = cell.settings.iter().collect();
    settings.sort_by(|a, b| b.1.compare(*a.1));
    let settings = settings.into_iter().take(MAX_SETTINGS);
    let settings: Vec<_> = settings
        .map(|(setting, counts)| (pieces.index(&setting.to_string()), counts.to_string()))
        .collect();
    let violations: Vec<_> = violations()
        .map(|found| (&found.outcome, reason(&found.explanation), &found.explanation.cycle))
        .collect();
    without_blanks(json!({
        "chip": cell.chip,
        "text": cell.counts.to_string(),
        "seen": cell.counts.seen(),
        "rate": cell.counts.rate().map(|rate| rate as f32),
        "bound": cell.counts.upper_bound(Confidence::default()).map(rate_text),
        "sass": cell.sass,
        "reason": cell.reason,
        "states": states,
        "moreStates": cell.histogram.len().checked_sub(MAX_STATES),
        "settings": settings,
        "moreSettings": cell.settings.len().checked_sub(MAX_SETTINGS),
        "violations": violations,
    }))
}

fn without_blanks(mut value: Value) -> Value {
    if let Value::Object(object) = &mut value {
        object.retain(|_, value| !(value.is_null() || value.as_array().is_some_and(Vec::is_empty)));
    }
    value
}
