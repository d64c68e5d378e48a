//! One HTML file that needs nothing else. The overview is plain HTML; the table of tests is data
//! that a script draws a page at a time, which keeps large reports quick.

mod data;
mod overview;
mod plots;

use rayon::prelude::*;

use crate::audit::weak_outcome;
use crate::table::html_text;
use crate::{Audit, Explanation, Judge, Results, TestResults, Violation};

/// The page may load nothing, so it looks the same offline.
const POLICY: &str =
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:";

struct Report<'a> {
    results: &'a Results,
    model: &'a str,
    /// One for each test.
    audits: Vec<Audit>,
}

impl Results {
    /// The HTML report of results that were read in full detail.
    pub fn report(&self, title: &str, judge: &dyn Judge) -> String {
        let mut audits = self.audit(judge);
        for (test, audit) in self.tests.iter().zip(&mut audits) {
            add_logged_violations(test, audit);
        }
        let report = Report { results: self, model: judge.name(), audits };
        let graphs = self
            .tests
            .par_iter()
            .zip(&report.audits)
            .map(|(test, audit)| graph(test, audit, judge));
        let data = report.data(graphs.collect());
        format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"{POLICY}\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>\n{style}</style>\n</head>\n<body>\n<h1>{title}</h1>\n\
             {overview}{tests}<script id=\"data\" type=\"application/json\">{data}</script>\n\
             <script>\n{script}</script>\n</body>\n</html>\n",
            title = html_text(title),
            style = include_str!("style.css"),
            overview = report.overview(),
            tests = include_str!("tests.html"),
            script = include_str!("tests.js"),
        )
    }
}

/// What a campaign found forbidden stays in view, whichever model the report uses.
fn add_logged_violations(test: &TestResults, audit: &mut Audit) {
    for cell in &test.cells {
        for (state, model) in &cell.forbidden {
            if !audit
                .violations
                .iter()
                .any(|known| (known.chip, &known.outcome) == (cell.chip, state))
            {
                let axiom = Some(format!("{model}, according to the log"));
                audit.violations.push(Violation {
                    chip: cell.chip,
                    outcome: state.clone(),
                    count: cell.histogram.get(state).copied(),
                    explanation: Explanation { axiom, ..Explanation::default() },
                });
            }
        }
    }
}

/// A caption and a drawing: of a violation if there is one, and otherwise of the weak outcome.
fn graph(results: &TestResults, audit: &Audit, judge: &dyn Judge) -> Option<(String, String)> {
    let forbidden = |explanation: &Explanation| {
        Some((format!("Forbidden: {}", reason(explanation)), explanation.svg.clone()?))
    };
    if let Some(drawn) = audit.violations.iter().find_map(|found| forbidden(&found.explanation)) {
        return Some(drawn);
    }
    let allowed = audit.weak_allowed?;
    let test = results.parse()?.ok()?;
    let weak = weak_outcome(&test);
    if allowed {
        Some((
            "An allowed execution with the weak outcome".to_owned(),
            judge.witness(&test, &weak)?,
        ))
    } else {
        forbidden(&judge.explain(&test, &weak))
    }
}

fn reason(explanation: &Explanation) -> String {
    explanation.axiom.clone().unwrap_or_else(|| "no execution ends so".to_owned())
}
