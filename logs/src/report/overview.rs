//! The part of the report above the table of tests.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::{Report, plots, reason};
use crate::table::{INCANTATION_KEY, html_text};
use crate::{Confidence, Nature, Pair, Relation, TestResults, counted, grouped};

const LISTED_VIOLATIONS: usize = 20;
const LISTED_DIFFERENCES: usize = 5;
const COMPARED_CHIPS: usize = 16;
const MAPPED_FAMILIES: usize = 300;

/// For each chip, how many tests were weak and how many ran.
pub(super) type Shares = Vec<(usize, usize)>;

fn table(class: &str, headings: &[String], rows: impl Iterator<Item = String>) -> String {
    let headings: String = headings.iter().map(|heading| format!("<th>{heading}</th>")).collect();
    let rows: String = rows.map(|row| format!("<tr>{row}</tr>\n")).collect();
    format!(
        "<div class=\"scroll\"><table class=\"{class}\"><thead><tr>{headings}</tr></thead>\n\
         <tbody>{rows}</tbody></table></div>\n"
    )
}

fn cells(texts: impl IntoIterator<Item = String>) -> String {
    texts.into_iter().map(|text| format!("<td>{text}</td>")).collect()
}

fn note(html: impl std::fmt::Display) -> String {
    format!("<p class=\"note\">{html}</p>\n")
}

/// A link that sets the table's filters.
fn link(filter: &str, value: impl ToString, html: impl std::fmt::Display) -> String {
    format!("<a href=\"#tests\" data-{filter}=\"{}\">{html}</a>", html_text(&value.to_string()))
}

impl Report<'_> {
    pub(super) fn overview(&self) -> String {
        let families = self.families();
        format!(
            "{}<section id=\"violations\"><h2>Violations</h2>\n{}</section>\n\
             <section id=\"differences\"><h2>Differences between chips</h2>\n{}</section>\n\
             <div class=\"columns\"><section id=\"families\"><h2>Families</h2>\n{}</section>\n\
             <section id=\"rates\"><h2>Rates</h2>\n{}</section>\n\
             <section id=\"incantations\"><h2>Incantations</h2>\n{}</section></div>\n",
            self.chips(),
            self.violations(),
            self.differences(),
            self.heat_map(&families),
            self.rates(&families),
            self.incantations(),
        )
    }

    fn chip_name(&self, chip: usize) -> String {
        html_text(&self.results.chips[chip].to_string())
    }

    fn chip_headings(&self, first: &str, count: usize) -> Vec<String> {
        [first.to_owned()].into_iter().chain((0..count).map(|chip| self.chip_name(chip))).collect()
    }

    fn test_link(&self, index: usize) -> String {
        link("test", index, html_text(&self.results.tests[index].label()))
    }

    fn shares<'t>(&self, tests: impl IntoIterator<Item = &'t TestResults>) -> Shares {
        let mut shares = vec![(0, 0); self.results.chips.len()];
        for cell in tests.into_iter().flat_map(|test| &test.cells) {
            shares[cell.chip].0 += usize::from(cell.counts.is_weak());
            shares[cell.chip].1 += usize::from(cell.counts.ran());
        }
        shares
    }

    fn chips(&self) -> String {
        let shares = self.shares(&self.results.tests);
        let cards = self.results.chips.iter().zip(shares).enumerate().map(|(index, (chip, (weak, ran)))| {
            let device = &chip.device;
            let facts = [("", &device.arch), ("driver ", &device.driver), ("toolkit ", &device.toolkit)];
            let facts = facts.iter().filter_map(|(name, fact)| Some(format!("{name}{}", fact.as_ref()?)));
            let cells = self.results.tests.iter().filter_map(|test| test.cell(index));
            let not_run = cells.filter(|cell| !cell.counts.ran()).count();
            let not_run = (not_run > 0).then(|| format!("; {} not run", grouped(not_run)));
            format!(
                "<li style=\"border-color:{}\"><b>{}</b><span>{} of {} weak{}</span><small>{}</small></li>\n",
                plots::css_colour(index),
                self.chip_name(index),
                grouped(weak),
                counted(ran, "test"),
                not_run.unwrap_or_default(),
                html_text(&Vec::from_iter(facts).join(", ")),
            )
        });
        let mut html = format!("<ul class=\"chips\">{}</ul>\n", cards.collect::<String>());
        let origins: std::collections::BTreeSet<&str> =
            self.results.chips.iter().flat_map(|chip| &chip.origins).map(String::as_str).collect();
        if !origins.is_empty() {
            html +=
                &note(format!("Imported from: {}", html_text(&Vec::from_iter(origins).join("; "))));
        }
        let simulated =
            self.results.chips.iter().any(|chip| chip.device.nature() == Nature::Simulated);
        let simulated = simulated
            .then(|| "Results marked as simulated say nothing about any real GPU.".to_owned());
        let warnings = self.results.warnings.iter().take(10).map(ToString::to_string);
        for warning in simulated.into_iter().chain(warnings) {
            html += &format!("<p class=\"banner caution\">{}</p>\n", html_text(&warning));
        }
        html
    }

    fn violations(&self) -> String {
        let model = html_text(self.model);
        let ran = |test: &TestResults| test.cells.iter().any(|cell| cell.counts.ran());
        let ran = self.results.tests.iter().filter(|test| ran(test)).count();
        let undecided = self.audits.iter().filter(|audit| audit.undecided.is_some()).count();
        let guilty = self.audits.iter().filter(|audit| !audit.violations.is_empty()).count();
        let mut html = String::new();
        if guilty > 0 {
            let tests = link("show", "violations", counted(guilty, "test"));
            html += &format!(
                "<p class=\"banner bad\">A forbidden outcome was seen in {tests}. Model: {model}.</p>\n"
            );
            html += &self.violation_table();
        } else if ran > undecided {
            let judged = counted(ran - undecided, "test");
            html += &format!(
                "<p class=\"banner good\">None: {model} allows every outcome seen in {judged}.</p>\n"
            );
        }
        if let Some(first) = self.audits.iter().find_map(|audit| audit.undecided.as_deref()) {
            let tests = link("show", "undecided", counted(undecided, "test"));
            let first = html_text(first);
            html += &format!(
                "<p class=\"banner caution\">{tests} could not be judged by {model}. In the first, {first}.</p>\n"
            );
        }
        if ran == 0 {
            html += "<p class=\"banner caution\">No test ran, so there is nothing to judge.</p>\n";
        }
        html
    }

    fn violation_table(&self) -> String {
        let all = self.audits.iter().enumerate();
        let all =
            all.flat_map(|(index, audit)| audit.violations.iter().map(move |found| (index, found)));
        let rows = all.clone().take(LISTED_VIOLATIONS).map(|(index, found)| {
            let caveat = self.results.tests[index].cell(found.chip).and_then(|cell| cell.caveat());
            let caveat = caveat.map(|caveat| format!(" <small>{}</small>", html_text(&caveat)));
            cells([
                self.test_link(index),
                self.chip_name(found.chip) + &caveat.unwrap_or_default(),
                format!("<code>{}</code>", html_text(&found.outcome)),
                found.count.map_or_else(|| "seen".to_owned(), grouped),
                html_text(&reason(&found.explanation)),
                html_text(found.explanation.cycle.as_deref().unwrap_or_default()),
            ])
        });
        let headings = ["Test", "Chip", "Outcome", "Times", "Axiom", "Cycle"].map(String::from);
        let more = all.clone().count().saturating_sub(LISTED_VIOLATIONS);
        let more =
            (more > 0).then(|| note(link("show", "violations", format!("{} more", grouped(more)))));
        table("wrap", &headings, rows) + &more.unwrap_or_default()
    }

    fn differences(&self) -> String {
        let count = self.results.chips.len().min(COMPARED_CHIPS);
        if count < 2 {
            return note(
                "One chip is not enough to compare. Give <code>warplab log report</code> several logs.",
            );
        }
        let rows = (0..count).map(|a| {
            format!(
                "<th>{}</th>{}",
                self.chip_name(a),
                cells((0..count).map(|b| self.difference(a, b)))
            )
        });
        let matrix =
            table("matrix", &self.chip_headings("Weak on &darr;, not seen on &rarr;", count), rows);
        let left_out = self.results.chips.len() - count;
        let left_out =
            (left_out > 0).then(|| note(format!("{} left out.", counted(left_out, "chip"))));
        let key = note(
            "Of the tests that both ran. A 0 means that the row's chip is at least as strong as \
             the column's on those.",
        );
        format!(
            "<div class=\"columns\"><div>{matrix}{key}{}</div><div id=\"clearest\">{}</div></div>",
            left_out.unwrap_or_default(),
            self.clearest_differences(count)
        )
    }

    fn weaker(&self, a: usize, b: usize) -> impl Iterator<Item = (usize, Pair<'_>)> {
        let pairs = self.results.diff([a, b], Confidence::default()).pairs().enumerate();
        pairs.filter(|(_, pair)| pair.relation == Some(Relation::Weaker))
    }

    fn difference(&self, a: usize, b: usize) -> String {
        let strength = self.results.diff([a, b], Confidence::default()).strength();
        let weaker = strength.against + strength.too_few_runs;
        let of = format!(" <small>of {}</small>", grouped(strength.compared));
        match (weaker, strength.too_few_runs) {
            _ if a == b => String::new(),
            _ if strength.compared == 0 => {
                "<small title=\"no test in common\">&ndash;</small>".to_owned()
            }
            (0, _) => format!("0{of}"),
            (_, 0) => link("show", format!("{a},{b}"), grouped(weaker)) + &of,
            (_, unsure) => {
                let unsure = format!("<br><small>{} with too few runs</small>", grouped(unsure));
                link("show", format!("{a},{b}"), grouped(weaker)) + &of + &unsure
            }
        }
    }

    /// Those where the chip that saw nothing would have seen the most, at the other's rate.
    fn clearest_differences(&self, chips: usize) -> String {
        let mut clearest: BTreeMap<usize, (f64, [usize; 2], Pair)> = BTreeMap::new();
        for (a, b) in (0..chips).flat_map(|a| (0..chips).map(move |b| (a, b))) {
            for (index, pair) in self.weaker(a, b) {
                let expected = pair.counts[0].rate().unwrap_or(0.0) * pair.counts[1].runs as f64;
                if clearest.get(&index).is_none_or(|known| expected > known.0) {
                    clearest.insert(index, (expected, [a, b], pair));
                }
            }
        }
        if clearest.is_empty() {
            return note("No test is weak on one chip, and run but not seen on another.");
        }
        let all = link("show", "differences", counted(clearest.len(), "test"));
        let mut clearest = Vec::from_iter(clearest);
        clearest.sort_by(|a, b| b.1.0.total_cmp(&a.1.0));
        let rows = clearest.iter().take(LISTED_DIFFERENCES).map(|(index, (_, chips, pair))| {
            let side = |side: usize| {
                format!("{}<br><small>{}</small>", self.chip_name(chips[side]), pair.counts[side])
            };
            cells([self.test_link(*index), side(0), side(1), html_text(&pair.remarks())])
        });
        let headings =
            ["Test", "Weak on", "Not seen on", "What the zero is worth"].map(String::from);
        table("wrap", &headings, rows)
            + &note(format!("The chips differ on {all}; the clearest come first."))
    }

    /// The families with the most weak results first.
    fn families(&self) -> Vec<(&str, Vec<&TestResults>)> {
        let mut families: BTreeMap<&str, Vec<&TestResults>> = BTreeMap::new();
        for test in &self.results.tests {
            families.entry(test.family()).or_default().push(test);
        }
        let mut families = Vec::from_iter(families);
        families.sort_by_cached_key(|(_, tests)| {
            Reverse(
                tests
                    .iter()
                    .flat_map(|test| &test.cells)
                    .filter(|cell| cell.counts.is_weak())
                    .count(),
            )
        });
        families
    }

    fn heat_map(&self, families: &[(&str, Vec<&TestResults>)]) -> String {
        let rows = families.iter().take(MAPPED_FAMILIES).map(|(family, tests)| {
            let cells =
                self.shares(tests.iter().copied()).into_iter().map(|(weak, ran)| match ran {
                    0 => "<td class=\"absent\">not run</td>".to_owned(),
                    _ => {
                        let heat =
                            if weak == 0 { 0.0 } else { 0.12 + 0.68 * weak as f64 / ran as f64 };
                        format!(
                            "<td style=\"background:rgb(240 140 30/{heat:.2})\">{weak} / {ran}</td>"
                        )
                    }
                });
            format!(
                "<th>{}</th>{}",
                link("family", family, html_text(family)),
                cells.collect::<String>()
            )
        });
        let more = families.len().saturating_sub(MAPPED_FAMILIES);
        let more = (more > 0).then(|| format!(" {} more are in the table below.", grouped(more)));
        table("matrix", &self.chip_headings("Family", self.results.chips.len()), rows)
            + &note(format!("Tests that were weak, of those that ran.{}", more.unwrap_or_default()))
    }

    fn rates(&self, families: &[(&str, Vec<&TestResults>)]) -> String {
        match plots::rates(self.results, families) {
            Some(svg) => {
                svg + &note("A dot for each weak test on each chip, in the families with the most.")
            }
            None => note("No weak outcome was counted."),
        }
    }

    fn incantations(&self) -> String {
        let mut shares: BTreeMap<String, Shares> = BTreeMap::new();
        for cell in self.results.tests.iter().flat_map(|test| &test.cells) {
            for (letters, counts) in cell.by_incantations() {
                let shares = shares.entry(letters).or_insert_with(|| self.shares([]));
                shares[cell.chip].0 += usize::from(counts.is_weak());
                shares[cell.chip].1 += 1;
            }
        }
        match plots::incantations(self.results, &shares) {
            Some(svg) => svg + &note(format!("{INCANTATION_KEY}.")),
            None => note("These logs do not say which incantations were on."),
        }
    }
}
