//! The results of one test, in herd7's layout or as JSON.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;
use warplab_litmus::{Observable, Quantifier, StateLayout, Test};
use warplab_models::{Explanation, Gap, Model, Observation, Outcomes};
use warplab_ptx::Keyword;

use super::position;
use crate::output::json_line;

pub(super) struct Report<'a> {
    pub file: &'a Path,
    pub test: &'a Test,
    pub model: &'a Model,
    pub outcomes: &'a Outcomes,
    pub termination: bool,
    /// Each with the file in which it is drawn.
    pub explanations: Vec<(Explanation, Option<PathBuf>)>,
}

#[derive(Serialize)]
struct Record<'a> {
    test: &'a str,
    file: String,
    hash: String,
    model: &'a str,
    observation: &'static str,
    holds: Option<bool>,
    terminates: Option<bool>,
    hangs: Vec<Waiter>,
    complete: bool,
    undecided: Vec<Reason>,
    positive: u64,
    negative: u64,
    flags: &'a [String],
    states: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    explanations: Vec<Explained<'a>>,
}

#[derive(Serialize)]
struct Waiter {
    thread: usize,
    line: u32,
}

#[derive(Serialize)]
struct Reason {
    reason: String,
    line: Option<u32>,
}

#[derive(Serialize)]
struct Explained<'a> {
    axiom: Option<&'a str>,
    text: String,
    svg: Option<String>,
}

impl Report<'_> {
    fn holds(&self) -> Option<bool> {
        self.outcomes.holds(self.test.condition.quantifier)
    }

    fn waiters(&self) -> impl Iterator<Item = Waiter> {
        self.outcomes
            .hang
            .iter()
            .flatten()
            .map(|site| Waiter { thread: site.thread, line: site.line })
    }

    pub fn warnings(&self) -> Vec<String> {
        let warning = |gap: &Gap| {
            let advice = match gap {
                Gap::Bound { .. } => "; raise it with --unroll",
                Gap::Timeout => "; raise it with --timeout",
                _ => "",
            };
            format!(
                "{}: {gap}{advice}",
                position(self.file, gap.site().map_or(0, |site| site.line))
            )
        };
        self.outcomes.gaps.iter().map(warning).collect()
    }

    pub fn json(&self, out: &mut Vec<u8>) -> io::Result<()> {
        let (outcomes, layout) = (self.outcomes, StateLayout::shown(self.test));
        let reason =
            |gap: &Gap| Reason { reason: gap.to_string(), line: gap.site().map(|site| site.line) };
        let explanations = self.explanations.iter().map(|(explanation, picture)| Explained {
            axiom: if let Explanation::Forbidden { axiom, .. } = explanation {
                Some(axiom)
            } else {
                None
            },
            text: explanation.to_string(),
            svg: picture.as_ref().map(|path| path.display().to_string()),
        });
        let record = Record {
            test: &self.test.name,
            file: self.file.display().to_string(),
            hash: self.test.hash(),
            model: self.model.name(),
            observation: outcomes.observation().map_or("undecided", Keyword::word),
            holds: self.holds(),
            terminates: outcomes.terminates().filter(|_| self.termination),
            hangs: self.waiters().collect(),
            complete: outcomes.is_complete(),
            undecided: outcomes.gaps.iter().map(reason).collect(),
            positive: outcomes.positive,
            negative: outcomes.negative,
            flags: &outcomes.flags,
            states: outcomes.states.iter().map(|state| layout.format(state)).collect(),
            explanations: explanations.collect(),
        };
        json_line(out, &record)
    }

    pub fn herd(&self, out: &mut Vec<u8>) -> io::Result<()> {
        let (Test { name, condition, .. }, &Outcomes { positive, negative, .. }) =
            (self.test, self.outcomes);
        // herd counts the witnesses of the claim, and those of `~exists` are the other executions.
        let (kind, supporting, opposing) = match condition.quantifier {
            Quantifier::Exists => ("Allowed", positive, negative),
            Quantifier::NotExists => ("Forbidden", negative, positive),
            Quantifier::Forall => ("Required", positive, negative),
        };
        let verdict = self.holds().map_or("Undecided", |holds| if holds { "Ok" } else { "No" });
        let observation =
            self.outcomes.observation().map_or("Undecided", |observation| match observation {
                Observation::Never => "Never",
                Observation::Sometimes => "Sometimes",
                Observation::Always => "Always",
            });
        writeln!(out, "Test {name} {kind}\nStates {}", self.outcomes.states.len())?;
        self.states(out)?;
        writeln!(out, "{verdict}\nWitnesses\nPositive: {supporting} Negative: {opposing}")?;
        self.outcomes.flags.iter().try_for_each(|flag| writeln!(out, "Flag {flag}"))?;
        writeln!(
            out,
            "Condition {condition:#}\nObservation {name} {observation} {positive} {negative}"
        )?;
        if self.termination {
            let answer = self
                .outcomes
                .terminates()
                .map_or("Undecided", |ends| if ends { "Yes" } else { "No" });
            writeln!(out, "Terminates {name} {answer}")?;
            for Waiter { thread, line } in self.waiters() {
                writeln!(out, "Hang P{thread} at line {line}")?;
            }
        }
        self.outcomes.gaps.iter().try_for_each(|gap| writeln!(out, "Incomplete: {gap}"))?;
        for (explanation, picture) in &self.explanations {
            write!(out, "\n{explanation}")?;
            picture.iter().try_for_each(|path| writeln!(out, "  Drawn in {}", path.display()))?;
        }
        writeln!(out)
    }

    /// Most of the output, so digits bypass the formatter.
    fn states(&self, out: &mut Vec<u8>) -> io::Result<()> {
        let layout = StateLayout::shown(self.test);
        let prefix = |observable: &Observable| format!("{observable:#}=");
        let prefixes: Vec<String> = layout.observables().iter().map(prefix).collect();
        for state in &self.outcomes.states {
            for ((prefix, ty), &value) in prefixes.iter().zip(layout.types()).zip(state) {
                out.extend_from_slice(prefix.as_bytes());
                match value {
                    0..=9 => out.extend_from_slice(&[b'0' + value as u8, b';', b' ']),
                    _ => write!(out, "{}; ", ty.display(value))?,
                }
            }
            out.pop_if(|last| *last == b' ');
            out.push(b'\n');
        }
        Ok(())
    }
}
