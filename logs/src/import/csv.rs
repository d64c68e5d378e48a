//! Tables with a row for each test: with `weak` and `runs` columns, or with a column for each chip.

use std::collections::BTreeSet;
use std::io::{self, BufRead, Cursor, Read};

use csv::{ReaderBuilder, StringRecord, Trim};

use super::Sink;
use crate::lines::Lines;
use crate::{Counts, DeviceKind, LogError, Record};

const TEST: &[&str] = &["test", "name", "test name", "litmus test"];
const CHIP: &[&str] = &["chip", "device", "gpu"];
const WEAK: &[&str] = &["weak", "positive", "observed", "obs", "seen"];
const RUNS: &[&str] = &["runs", "total"];
const NEGATIVE: &[&str] = &["negative"];
const FAMILY: &[&str] = &["family"];
const HASH: &[&str] = &["hash"];
/// What spreadsheets call a row that adds up the others.
const SUMS: &[&str] = &["total", "totals", "grand total", "sum"];

pub struct Header {
    delimiter: u8,
    names: Vec<String>,
}

/// Where one chip's results stand in a row.
struct Series {
    /// `None` if the row or the user names the chip.
    chip: Option<String>,
    weak: usize,
    runs: Option<usize>,
    negative: Option<usize>,
    has_results: bool,
    /// Cells that are not results: damage if others in the column are, and otherwise just text.
    faults: Vec<(u64, String)>,
    fault_count: u64,
}

fn reader(delimiter: u8) -> ReaderBuilder {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true).trim(Trim::All);
    builder
}

/// A cell without the quotes that a blank before them hid, or the guard against formulas.
fn clean(cell: &str) -> &str {
    let cell = cell.strip_prefix('"').and_then(|cell| cell.strip_suffix('"')).unwrap_or(cell);
    cell.strip_prefix('\'')
        .filter(|rest| rest.starts_with(['=', '+', '-', '@', '\'']))
        .unwrap_or(cell)
}

impl Header {
    pub fn recognise(line: &str) -> Option<Header> {
        b",;\t|".iter().find_map(|&delimiter| {
            let cells = reader(delimiter).from_reader(line.as_bytes()).records().next()?.ok()?;
            let names: Vec<String> = cells.iter().map(|cell| clean(cell).to_owned()).collect();
            let named = names.iter().filter(|name| !name.is_empty()).count();
            Some(Header { delimiter, names })
                .filter(|header| named > 1 && header.find(TEST).is_some())
        })
    }

    fn find(&self, wanted: &[&str]) -> Option<usize> {
        let is = |name: &str, wanted: &str| name.replace('_', " ").eq_ignore_ascii_case(wanted);
        wanted.iter().find_map(|wanted| self.names.iter().position(|name| is(name, wanted)))
    }

    fn series(&self) -> Vec<Series> {
        let series = |chip, weak, runs, negative| Series {
            chip,
            weak,
            runs,
            negative,
            has_results: false,
            faults: Vec::new(),
            fault_count: 0,
        };
        if let Some(weak) = self.find(WEAK) {
            return vec![series(None, weak, self.find(RUNS), self.find(NEGATIVE))];
        }
        let labels = [TEST, CHIP, RUNS, FAMILY, HASH].map(|names| self.find(names));
        let columns = self.names.iter().enumerate().filter(|(column, name)| {
            !name.is_empty() && !name.ends_with(" runs") && !labels.contains(&Some(*column))
        });
        let chips = columns.map(|(column, name)| {
            let chip = name.strip_suffix(" weak").unwrap_or(name);
            let runs = self.names.iter().position(|name| *name == format!("{chip} runs"));
            series(Some(chip.to_owned()), column, runs.or(self.find(RUNS)), None)
        });
        chips.collect()
    }
}

pub fn read(lines: Lines, header: &Header, sink: &mut Sink) -> Result<(), LogError> {
    let path = lines.path().to_owned();
    if header.names.iter().any(|name| name.contains('\u{fffd}')) {
        return Err(lines.error_at(lines.number(), "this is not UTF-8; save the file as UTF-8"));
    }
    let mut table = Table {
        header,
        series: header.series(),
        labels: [TEST, CHIP, FAMILY, HASH].map(|names| header.find(names)),
        chips: BTreeSet::new(),
        renames: false,
    };
    if table.labels[1].is_some() && table.series.iter().any(|series| series.chip.is_some()) {
        return Err(
            lines.error_at(lines.number(), "a table with a `chip` column needs a `weak` column")
        );
    }
    let wanted = sink.options.chip.as_deref();
    let mut named = table.series.iter().filter_map(|series| series.chip.as_deref());
    table.renames = table.labels[1].is_none()
        && wanted.is_some_and(|wanted| !named.any(|chip| is_chip(chip, wanted)));
    let mut rows =
        reader(header.delimiter).from_reader(LineByLine { lines, line: Cursor::default() });
    let mut row = StringRecord::new();
    loop {
        let read = rows.read_record(&mut row);
        let lines = &rows.get_ref().lines;
        match read.map_err(csv::Error::into_kind) {
            Ok(true) => table.read_row(&row, lines.number(), sink)?,
            Ok(false) => break,
            Err(csv::ErrorKind::Io(error)) => {
                return Err(error.downcast().unwrap_or_else(LogError::reading(&path)));
            }
            Err(_) => {
                return Err(
                    lines.error_at(lines.number(), "this is not UTF-8; save the file as UTF-8")
                );
            }
        }
    }
    table.finish(sink).map_err(|cause| LogError::refused(&path, cause))
}

struct Table<'a> {
    header: &'a Header,
    series: Vec<Series>,
    /// The columns of the test, chip, family and hash.
    labels: [Option<usize>; 4],
    chips: BTreeSet<String>,
    /// The user's name for the chip replaces the table's, which is right if it has only one.
    renames: bool,
}

impl Table<'_> {
    fn read_row(&mut self, row: &StringRecord, line: u64, sink: &mut Sink) -> Result<(), LogError> {
        let cell =
            |column: Option<usize>| row.get(column?).map(clean).filter(|cell| !cell.is_empty());
        let [test, row_chip, family, hash] = self.labels.map(cell);
        if test.is_some_and(|test| test.contains('\n'))
            || (row.as_slice().contains('\n') && row.len() != self.header.names.len())
        {
            sink.damaged(line, "a quote that opens above this line is not closed on its row");
            return Ok(());
        }
        let filled = row.iter().filter(|cell| !cell.is_empty()).count();
        let repeats_header = row.iter().map(clean).eq(&self.header.names);
        let is_sum = |test: &str| SUMS.iter().any(|word| test.eq_ignore_ascii_case(word));
        let Some(test) = test.filter(|test| filled > 1 && !repeats_header && !is_sum(test)) else {
            sink.report.skipped_lines += u64::from(filled > 0);
            return Ok(());
        };
        if row.iter().skip(self.header.names.len()).any(|cell| !cell.is_empty()) {
            sink.damaged(line, "the row has more cells than the header");
            return Ok(());
        }
        let groups_with_dots = self.header.delimiter == b';';
        for series in &mut self.series {
            let Some(weak) = cell(Some(series.weak)) else { continue };
            let runs = match (cell(series.runs), cell(series.negative)) {
                (Some(runs), _) => Runs::Total(runs),
                (None, Some(negative)) => Runs::Others(negative),
                (None, None) => Runs::Given(sink.options.runs),
            };
            let counts = match counts(weak, runs, groups_with_dots) {
                Ok(None) => continue,
                Ok(Some(counts)) => counts,
                Err(cause) => {
                    series.fault_count += 1;
                    series.faults.extend((series.faults.len() < 10).then_some((line, cause)));
                    continue;
                }
            };
            series.has_results = true;
            let mut record = Record {
                weak: counts.weak,
                runs: counts.runs,
                seen: counts.uncounted,
                family: family.map(str::to_owned),
                hash: hash.map(str::to_owned),
                ..sink.record(test)
            };
            if let Some(chip) = series.chip.as_deref().or(row_chip) {
                self.chips.insert(chip.to_owned());
                if !self.renames
                    && sink.options.chip.as_ref().is_some_and(|wanted| !is_chip(chip, wanted))
                {
                    continue;
                }
                name_chip(&mut record, chip, sink.options.chip.is_some());
            }
            sink.report.results += 1;
            sink.push("CSV", record)?;
        }
        Ok(())
    }

    fn finish(self, sink: &mut Sink) -> Result<(), String> {
        let is_barren = self.series.iter().all(|series| !series.has_results);
        for series in self.series {
            if series.has_results || is_barren {
                sink.report.damaged += series.fault_count - series.faults.len() as u64;
                series.faults.into_iter().for_each(|(line, cause)| sink.damaged(line, cause));
            } else {
                sink.report.skipped_columns.push(self.header.names[series.weak].clone());
            }
        }
        let is_ambiguous = self.renames && self.chips.len() > 1;
        if is_ambiguous || (sink.report.results == 0 && !self.chips.is_empty()) {
            let chips = Vec::from_iter(self.chips).join("`, `");
            return Err(format!(
                "there is no chip `{}` here; choose one of `{chips}`, or leave out --chip for all",
                sink.chip
            ));
        }
        if sink.report.results + sink.report.damaged == 0 {
            return Err("the table has no row with both a test and a result".to_owned());
        }
        Ok(())
    }
}

fn unmarked(chip: &str) -> &str {
    chip.trim_end_matches(" (simulated)").trim_end_matches(" (predicted)")
}

fn is_chip(heading: &str, wanted: &str) -> bool {
    unmarked(heading).eq_ignore_ascii_case(unmarked(wanted))
}

/// A table that warplab wrote must not turn simulated results into real ones.
fn name_chip(record: &mut Record, heading: &str, keep_name: bool) {
    let device = &mut record.device;
    device.predicted = heading.ends_with(" (predicted)");
    if heading.ends_with(" (simulated)") {
        device.kind = DeviceKind::Sim;
    }
    if !keep_name || device.kind == DeviceKind::Sim {
        device.name = unmarked(heading).to_owned();
    }
}

enum Runs<'a> {
    Total(&'a str),
    /// The runs that were not weak.
    Others(&'a str),
    Given(Option<u64>),
}

/// `None` for a test that did not run.
fn counts(cell: &str, runs: Runs, groups_with_dots: bool) -> Result<Option<Counts>, String> {
    let number = |text: &str| {
        number(text.trim(), groups_with_dots)
            .ok_or_else(|| format!("`{text}` is not an exact count"))
    };
    let sighting = |seen| Ok(Some(Counts { uncounted: Some(seen), ..Counts::default() }));
    let (weak, runs) = match (cell.to_lowercase().as_str(), cell.split_once('/'), runs) {
        ("seen" | "observed" | "sometimes", ..) => return sighting(true),
        ("not seen" | "unseen" | "not observed" | "never", ..) => return sighting(false),
        ("not run" | "n/a" | "na" | "-" | "--" | "---" | "–" | "—", ..) => return Ok(None),
        (_, Some((weak, runs)), _) => (number(weak)?, number(runs)?),
        (_, None, Runs::Total(runs)) => (number(cell)?, number(runs)?),
        (_, None, Runs::Others(others)) => {
            let runs = number(cell)?.checked_add(number(others)?);
            (number(cell)?, runs.ok_or("the counts add up to more than 64 bits hold")?)
        }
        (_, None, Runs::Given(runs)) => {
            let unknown =
                || format!("`{cell}` out of how many runs? Add a `runs` column, or --runs");
            (number(cell)?, runs.ok_or_else(unknown)?)
        }
    };
    if weak > runs {
        return Err(format!("{weak} weak runs are more than the {runs} runs in all"));
    }
    Ok(Some(Counts { weak, runs, uncounted: None }))
}

/// `100000`, `100,000`, `100 000`, `100000.0`, `100k` or `1e5`.
fn number(text: &str, groups_with_dots: bool) -> Option<u64> {
    if let Some((mantissa, exponent)) = text.split_once(['e', 'E']) {
        return scientific(mantissa, exponent.parse().ok()?);
    }
    let (text, unit) = match text.strip_suffix(['k', 'K']) {
        Some(text) => (text, 1000),
        None => text.strip_suffix('M').map_or((text, 1), |text| (text, 1_000_000)),
    };
    let text = [".0", ".00", ",0", ",00"]
        .iter()
        .find_map(|zeros| text.strip_suffix(zeros))
        .unwrap_or(text);
    let is_gap = |c| ", '’_\u{a0}\u{202f}\u{2009}".contains(c) || (c == '.' && groups_with_dots);
    let groups: Vec<&str> = text.split(is_gap).collect();
    let is_grouped =
        (1..=3).contains(&groups[0].len()) && groups[1..].iter().all(|group| group.len() == 3);
    groups
        .concat()
        .parse::<u64>()
        .ok()
        .filter(|_| groups.len() == 1 || is_grouped)?
        .checked_mul(unit)
}

/// `1.200E+03` has all its digits, but a spreadsheet's `2.49E+11` has lost some.
fn scientific(mantissa: &str, exponent: u32) -> Option<u64> {
    let Some((whole, fraction)) = mantissa.split_once(['.', ',']) else {
        return mantissa.parse::<u64>().ok()?.checked_mul(10u64.checked_pow(exponent)?);
    };
    let (digits, rest) = fraction.split_at_checked(exponent as usize)?;
    format!("{whole}{digits}").parse().ok().filter(|_| rest.bytes().all(|digit| digit == b'0'))
}

/// Hands the CSV reader one line at a time, so that the line number stays in step with it.
struct LineByLine {
    lines: Lines,
    line: Cursor<Vec<u8>>,
}

impl Read for LineByLine {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.line.fill_buf()?.is_empty() && self.lines.advance().map_err(io::Error::other)? {
            self.line = Cursor::new([self.lines.line(), b"\n"].concat());
        }
        self.line.read(out)
    }
}
