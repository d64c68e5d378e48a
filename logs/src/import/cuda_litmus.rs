//! cuda-litmus's tuning log: `Iteration: 3`, then `Test NAME weak: 1, total: 500, rate: ...`.
//!
//! Every iteration draws a new stress setting, which the log does not spell out.

use std::collections::HashMap;

use super::Sink;
use crate::lines::Lines;
use crate::{Counts, LogError, Record};

const FORMAT: &str = "cuda-litmus";

#[derive(Default)]
pub struct Reader {
    tests: Vec<Sum>,
    indices: HashMap<Vec<u8>, usize>,
    /// Iterations run the tests in one order, so this usually saves hashing the name.
    expected: usize,
    iteration: Option<u64>,
}

struct Sum {
    name: String,
    all: Counts,
    best: Option<(u64, Counts)>,
}

impl Reader {
    /// Takes the line if it belongs to this format.
    pub fn read(&mut self, line: &[u8], lines: &Lines, sink: &mut Sink) -> Result<bool, LogError> {
        let line = line.trim_ascii();
        if let Some((iteration, b"")) = field(line, b"Iteration:") {
            self.iteration = Some(iteration);
            return Ok(true);
        }
        let Some((name, rest)) = name_and_counts(line) else { return Ok(false) };
        let added = counts(rest, lines.is_terminated()).and_then(|counts| {
            self.add(name, counts)?;
            Ok(counts)
        });
        match added {
            Err(cause) => sink.damaged(lines.number(), cause),
            Ok(counts) => {
                sink.report.results += 1;
                if sink.options.every_iteration {
                    push(&self.tests[self.expected - 1].name, self.iteration, counts, sink)?;
                }
            }
        }
        Ok(true)
    }

    fn add(&mut self, name: &[u8], counts: Counts) -> Result<(), &'static str> {
        let is_expected =
            self.tests.get(self.expected).is_some_and(|test| test.name.as_bytes() == name);
        let known = if is_expected { Some(self.expected) } else { self.indices.get(name).copied() };
        let index = known.unwrap_or(self.tests.len());
        if known.is_none() {
            let text = str::from_utf8(name).map_err(|_| "the test's name is not UTF-8")?;
            self.tests.push(Sum { name: text.to_owned(), all: Counts::default(), best: None });
            self.indices.insert(name.to_vec(), index);
        }
        self.expected = index + 1;
        let test = &mut self.tests[index];
        test.all.add(counts).map_err(|_| "the test's runs add up to more than 64 bits hold")?;
        if counts.weak > 0 && test.best.is_none_or(|(_, best)| counts.compare(best).is_gt()) {
            test.best = self.iteration.zip(Some(counts)).or(test.best);
        }
        Ok(())
    }

    /// Writes each test's best iteration, and the sum of the others.
    pub fn finish(self, sink: &mut Sink) -> Result<(), LogError> {
        if sink.options.every_iteration {
            return Ok(());
        }
        for Sum { name, mut all, best } in self.tests {
            if let Some((iteration, best)) = best {
                push(&name, Some(iteration), best, sink)?;
                (all.weak, all.runs) = (all.weak - best.weak, all.runs - best.runs);
            }
            if all.runs > 0 || best.is_none() {
                push(&name, None, all, sink)?;
            }
        }
        Ok(())
    }
}

fn push(
    name: &str,
    iteration: Option<u64>,
    counts: Counts,
    sink: &mut Sink,
) -> Result<(), LogError> {
    let setting = iteration.map(|iteration| format!("iteration {iteration}"));
    sink.push(FORMAT, Record { setting, weak: counts.weak, runs: counts.runs, ..sink.record(name) })
}

/// The name, and the text from `weak:` on. Another process's output may stand before `Test`.
fn name_and_counts(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let after_noise = || {
        let counts = memchr::memmem::rfind(line, b" weak:")?;
        Some(&line[memchr::memmem::rfind(&line[..counts], b"Test ")? + 4..])
    };
    let rest =
        line.strip_prefix(b"Test").filter(|rest| rest.first().is_some_and(u8::is_ascii_whitespace));
    let rest = rest.or_else(after_noise)?.trim_ascii_start();
    let (name, rest) = rest.split_at(memchr::memchr2(b' ', b'\t', rest)?);
    Some((name, rest.trim_ascii_start())).filter(|(_, rest)| rest.starts_with(b"weak"))
}

fn counts(text: &[u8], line_is_whole: bool) -> Result<Counts, &'static str> {
    let read = || {
        let (weak, rest) = field(text, b"weak:")?;
        let (runs, rest) = field(rest.strip_prefix(b",")?.trim_ascii_start(), b"total:")?;
        // Without what follows it, the total may have lost digits.
        let is_whole = rest.starts_with(b",") || (rest.is_empty() && line_is_whole);
        is_whole.then_some(Counts { weak, runs, uncounted: None })
    };
    match read() {
        Some(counts) if counts.weak > counts.runs => Err("there are more weak runs than runs"),
        Some(counts) => Ok(counts),
        None => Err("the result is cut short, or lacks `weak: COUNT, total: COUNT`"),
    }
}

/// The number after `key`, and the text after the number.
fn field<'a>(text: &'a [u8], key: &[u8]) -> Option<(u64, &'a [u8])> {
    let text = text.strip_prefix(key)?.trim_ascii_start();
    let (digits, rest) =
        text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let append =
        |number: u64, digit: &u8| number.checked_mul(10)?.checked_add((digit - b'0').into());
    Some((digits.iter().try_fold(0, append).filter(|_| !digits.is_empty())?, rest))
}
