//! A table in each format. Users' text stays text in all of them.

use std::borrow::Cow;

use unicode_width::UnicodeWidthStr;
use warplab_ptx::keywords;

use super::Table;
use crate::Counts;

keywords! {
    pub enum TableFormat {
        Terminal = "terminal" | "text" | "txt",
        Markdown = "markdown" | "md",
        Csv = "csv",
        Latex = "latex" | "tex",
        Html = "html" | "htm",
    }
}

impl Table {
    pub fn render(&self, format: TableFormat) -> String {
        match format {
            TableFormat::Terminal => self.terminal(),
            TableFormat::Markdown => self.markdown(),
            TableFormat::Csv => self.csv(),
            TableFormat::Latex => self.latex(),
            TableFormat::Html => self.html(),
        }
    }

    /// Pads the cells of each column to one width.
    pub fn align(lines: &[Vec<String>], flush_right: impl Fn(usize) -> bool) -> Vec<Vec<String>> {
        // One long name must not push every other line out of sight.
        const WIDEST: usize = 100;
        let width = |column: usize| {
            lines.iter().map(|line| line[column].width()).filter(|&width| width <= WIDEST).max()
        };
        let widths: Vec<_> = (0..lines.first().map_or(0, Vec::len)).map(width).collect();
        let pad = |(column, cell): (usize, &String)| {
            let padding = " ".repeat(widths[column].unwrap_or(0).saturating_sub(cell.width()));
            if flush_right(column) { padding + cell } else { cell.clone() + &padding }
        };
        lines.iter().map(|line| line.iter().enumerate().map(pad).collect()).collect()
    }

    /// The headings, then the rows.
    fn cells(&self, escape: impl Fn(&str) -> String) -> Vec<Vec<String>> {
        let headings = self.label_headings.iter().chain(&self.result_headings).cloned().collect();
        let rows = self.rows.iter().map(|(labels, results)| {
            labels.iter().cloned().chain(results.iter().map(Counts::to_string)).collect()
        });
        let escaped =
            |line: Vec<String>| line.iter().map(|cell| escape(&printable(cell))).collect();
        [headings].into_iter().chain(rows).map(escaped).collect()
    }

    fn is_result(&self, column: usize) -> bool {
        column >= self.label_headings.len()
    }

    fn aligned(&self, escape: impl Fn(&str) -> String) -> Vec<Vec<String>> {
        Table::align(&self.cells(escape), |column| self.is_result(column))
    }

    fn note_between(&self, before: &str, after: &str) -> String {
        self.note.map(|note| format!("{before}{note}{after}\n")).unwrap_or_default()
    }

    fn terminal(&self) -> String {
        let lines = self
            .aligned(str::to_owned)
            .into_iter()
            .map(|line| line.join("  ").trim_end().to_owned() + "\n");
        lines.collect::<String>() + &self.note_between("\n", "")
    }

    fn markdown(&self) -> String {
        let mut lines = self.aligned(markdown_text);
        let rule = |(column, heading): (usize, &String)| {
            "-".repeat(heading.width().max(3) - 1) + if self.is_result(column) { ":" } else { "-" }
        };
        lines.insert(1, lines[0].iter().enumerate().map(rule).collect());
        let lines = lines.iter().map(|line| format!("| {} |\n", line.join(" | ")));
        lines.collect::<String>() + &self.note_between("\n", "")
    }

    /// Each result takes two columns, so that spreadsheets get numbers.
    fn csv(&self) -> String {
        let pair = |heading| [format!("{heading} weak"), format!("{heading} runs")];
        let headings = self.label_headings.iter().cloned();
        let mut text = csv_line(headings.chain(self.result_headings.iter().flat_map(pair)));
        for (labels, results) in &self.rows {
            let numbers = results.iter().flat_map(|counts| match counts.rate() {
                Some(_) => [counts.weak.to_string(), counts.runs.to_string()],
                None if counts.ran() => [counts.to_string(), String::new()],
                None => Default::default(),
            });
            text += &csv_line(labels.iter().cloned().chain(numbers));
        }
        text
    }

    fn latex(&self) -> String {
        let columns =
            "l".repeat(self.label_headings.len()) + &"r".repeat(self.result_headings.len());
        let lines = self.aligned(latex_text);
        let mut lines = lines.iter().map(|line| line.join(" & ") + " \\\\\n");
        let (headings, rows) = (lines.next().unwrap_or_default(), lines.collect::<String>());
        format!(
            "\\begin{{tabular}}{{{columns}}}\n\\hline\n{headings}\\hline\n{rows}\\hline\n\
             \\end{{tabular}}\n{}",
            self.note_between("\n", "")
        )
    }

    fn html(&self) -> String {
        let row = |(index, line): (usize, Vec<String>)| {
            let tag = if index == 0 { "th" } else { "td" };
            let cells = line.iter().enumerate().map(|(column, cell)| {
                let side = if self.is_result(column) { "right" } else { "left" };
                format!("<{tag} style=\"text-align:{side}\">{cell}</{tag}>")
            });
            format!("<tr>{}</tr>\n", cells.collect::<String>())
        };
        let mut rows = self.cells(html_text).into_iter().enumerate().map(row);
        let (headings, rows) = (rows.next().unwrap_or_default(), rows.collect::<String>());
        format!(
            "<table>\n<thead>\n{headings}</thead>\n<tbody>\n{rows}</tbody>\n</table>\n{}",
            self.note_between("<p>", "</p>")
        )
    }
}

/// Spells out control characters, so that a name cannot break a line or steer a terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    escape(text, |c| c.is_control().then(|| c.escape_default().to_string())).into()
}

fn escape(text: &str, special: impl Fn(char) -> Option<String>) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match special(c) {
            Some(spelling) => escaped += &spelling,
            None => escaped.push(c),
        }
    }
    escaped
}

/// The result is ASCII, so it reads the same in a page of any encoding.
pub(crate) fn html_text(text: &str) -> String {
    escape(text, |c| match c {
        '&' => Some("&amp;".to_owned()),
        '<' => Some("&lt;".to_owned()),
        '>' => Some("&gt;".to_owned()),
        _ => (!c.is_ascii() || "\"'".contains(c)).then(|| format!("&#{};", u32::from(c))),
    })
}

fn markdown_text(text: &str) -> String {
    escape(text, |c| match c {
        '&' | '<' | '>' => Some(html_text(&c.to_string())),
        _ => "\\|`*_[]~$".contains(c).then(|| format!("\\{c}")),
    })
}

fn latex_text(text: &str) -> String {
    let text = escape(text, |c| match c {
        '\\' => Some("\\textbackslash{}".to_owned()),
        '~' => Some("\\textasciitilde{}".to_owned()),
        '^' => Some("\\textasciicircum{}".to_owned()),
        '<' => Some("\\textless{}".to_owned()),
        '>' => Some("\\textgreater{}".to_owned()),
        '|' => Some("\\textbar{}".to_owned()),
        // After the `\\` of the row above, these would be read as its arguments.
        '[' | '*' => Some(format!("{{{c}}}")),
        _ => "#$%&_{}".contains(c).then(|| format!("\\{c}")),
    });
    // Twice, because the pairs in a run of hyphens overlap.
    text.replace("--", "-{}-").replace("--", "-{}-")
}

/// An apostrophe keeps a spreadsheet from running a name as a formula.
fn csv_line(cells: impl Iterator<Item = String>) -> String {
    let field = |cell: String| {
        let is_formula =
            cell.starts_with(['=', '+', '-', '@', '\'']) && cell.parse::<f64>().is_err();
        let guard = if is_formula { "'" } else { "" };
        let cell = format!("{guard}{}", printable(&cell));
        if cell.contains([',', '"', ';']) {
            format!("\"{}\"", cell.replace('"', "\"\""))
        } else {
            cell
        }
    };
    cells.map(field).collect::<Vec<_>>().join(",") + "\n"
}
