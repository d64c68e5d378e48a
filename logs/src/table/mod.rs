//! Tables of results.

mod render;

use std::collections::{BTreeMap, BTreeSet};

use crate::{Counts, Results, Setting, TestResults};

pub(crate) use render::html_text;
pub use render::{TableFormat, printable};

/// Columns of text, then columns of results.
#[derive(Clone, Debug)]
pub struct Table {
    pub(crate) label_headings: Vec<String>,
    pub(crate) result_headings: Vec<String>,
    pub(crate) rows: Vec<(Vec<String>, Vec<Counts>)>,
    note: Option<&'static str>,
}

pub(crate) const INCANTATION_KEY: &str =
    "M: memory stress, B: bank conflicts, R: thread randomisation, S: thread synchronisation";

impl Table {
    /// Tests by chips. With `best`, a cell shows its best stress setting and not the sum of all.
    pub fn by_chips(results: &Results, best: bool) -> Table {
        let row = |test: &TestResults| {
            let cells = (0..results.chips.len()).map(|chip| {
                let best = test.cell(chip).filter(|_| best).and_then(|cell| cell.best());
                best.map_or_else(|| test.counts(chip), |(_, counts)| counts)
            });
            (labels(test), cells.collect())
        };
        let headings = results.chips.iter().map(ToString::to_string).collect();
        Table::new(&[], headings, results.tests.iter().map(row).collect(), None)
    }

    /// Tests on chips, by the combinations of incantations that were tried.
    pub fn by_incantations(results: &Results) -> Table {
        let mut rows = Vec::new();
        for test in &results.tests {
            for cell in &test.cells {
                let mut labels = labels(test);
                labels.push(results.chips[cell.chip].to_string());
                rows.push((labels, cell.by_incantations()));
            }
        }
        rows.retain(|(_, cells)| !cells.is_empty());
        let tried: BTreeSet<String> = rows.iter().flat_map(|row| row.1.keys().cloned()).collect();
        let rows = rows.into_iter().map(|(labels, cells)| {
            let counts = |letters| cells.get(letters).copied().unwrap_or_default();
            (labels, tried.iter().map(counts).collect())
        });
        let rows = rows.collect();
        Table::new(&["chip"], tried.into_iter().collect(), rows, Some(INCANTATION_KEY))
    }

    /// A table of text only.
    pub fn of_text(headings: Vec<String>, rows: impl Iterator<Item = Vec<String>>) -> Table {
        let rows = rows.map(|labels| (labels, Vec::new())).collect();
        Table { label_headings: headings, result_headings: Vec::new(), rows, note: None }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Drops the columns of text that are empty all the way down.
    fn new(
        more_labels: &[&str],
        result_headings: Vec<String>,
        mut rows: Vec<(Vec<String>, Vec<Counts>)>,
        note: Option<&'static str>,
    ) -> Table {
        let headings = ["test", "placement", "memory"].iter().chain(more_labels);
        let mut label_headings: Vec<String> = headings.map(ToString::to_string).collect();
        for column in (1..label_headings.len()).rev() {
            if rows.iter().all(|(labels, _)| labels[column].is_empty()) {
                label_headings.remove(column);
                rows.iter_mut().for_each(|(labels, _)| drop(labels.remove(column)));
            }
        }
        Table { label_headings, result_headings, rows, note }
    }
}

fn labels(test: &TestResults) -> Vec<String> {
    let (placement, memory) = test.shape();
    let placement = placement.map(|placement| placement.to_string()).unwrap_or_default();
    vec![test.label(), placement, memory.map(|memory| memory.to_string()).unwrap_or_default()]
}

impl crate::Cell {
    /// The counts for each combination of incantations, whatever its parameters.
    pub(crate) fn by_incantations(&self) -> BTreeMap<String, Counts> {
        let mut sums: BTreeMap<String, Counts> = BTreeMap::new();
        for (setting, &counts) in &self.settings {
            if let Setting::Stress(stress) = setting {
                // These are parts of the cell's total, which did not overflow.
                let _ = sums.entry(stress.letters()).or_default().add(counts);
            }
        }
        sums
    }
}
