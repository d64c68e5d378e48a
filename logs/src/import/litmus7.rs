//! The output of litmus7, of its descendant gpu-litmus, and of herd7, which share a layout:
//! perhaps the test's text, then `Test NAME KIND`, the final states, and a verdict.

use std::collections::BTreeMap;

use warplab_litmus::{MAX_FILE_BYTES, Test};
use warplab_ptx::Source;

use super::Sink;
use crate::identity::herd_hash;
use crate::lines::Lines;
use crate::{LogError, Record, Stress};

const ARCHITECTURES: [&str; 12] = [
    "GPU_PTX",
    "PTX",
    "RACE_OPENCL",
    "X86",
    "X86_64",
    "AArch64",
    "ARM",
    "PPC",
    "RISCV",
    "MIPS",
    "LISA",
    "C",
];
const KINDS: [&str; 6] = ["Allowed", "Allow", "Forbidden", "Forbid", "Required", "Require"];
/// Lines that belong to a result but add nothing to it.
const REMARKS: [&str; 22] = [
    "Ok",
    "No",
    "Undef",
    "Loop ",
    "Witnesses",
    "Flag ",
    "Cycle=",
    "Relax",
    "Safe=",
    "Generator=",
    "Com=",
    "Orig=",
    "Prefetch=",
    "Variant=",
    "%",
    "Revision ",
    "Command line:",
    "Parameters",
    "#define ",
    "/*",
    "Machine:",
    "GCC",
];

#[derive(Default)]
pub struct Reader {
    entry: Option<Entry>,
    /// Finished results that wait for the incantations, which follow all the tests of a run.
    pending: Vec<(&'static str, Record)>,
    stress: Option<Stress>,
    /// Whether the parameters so far include one that only gpu-litmus has.
    gpu_parameters: bool,
}

#[derive(Default)]
struct Entry {
    line: u64,
    name: String,
    text: Option<String>,
    stage: Stage,
    /// `~exists` or `forall`, for which the positive witnesses are the runs that were not weak.
    is_negated: bool,
    is_forall: bool,
    /// Set for herd7, which counts executions of a model and not runs.
    is_prediction: bool,
    states_promised: Option<usize>,
    states_read: usize,
    histogram: BTreeMap<String, u64>,
    starred: u64,
    witnesses: Option<(u64, u64)>,
    condition: String,
    hash: Option<String>,
    seconds: f64,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    Text,
    Assembly,
    #[default]
    Results,
}

impl Reader {
    pub fn has_begun(&self) -> bool {
        self.entry.is_some()
    }

    /// Takes the line if it belongs to this format.
    pub fn read(&mut self, text: &str, lines: &Lines, sink: &mut Sink) -> Result<bool, LogError> {
        let line = text.trim().trim_start_matches('\u{feff}');
        let words: Vec<&str> = line.split_whitespace().take(4).collect();
        match words[..] {
            [architecture, name] if ARCHITECTURES.contains(&architecture) => {
                let entry = self.begin(name, lines.number(), sink)?;
                (entry.text, entry.stage) = (Some(format!("{line}\n")), Stage::Text);
            }
            ["Test", name, kind] if KINDS.contains(&kind) => {
                let follows_text =
                    |entry: &Entry| entry.name == name && entry.stage != Stage::Results;
                let entry = match self.entry.take_if(|entry| follows_text(entry)) {
                    Some(entry) => self.entry.insert(entry),
                    None => self.begin(name, lines.number(), sink)?,
                };
                entry.stage = Stage::Results;
                (entry.is_negated, entry.is_forall) =
                    (!kind.starts_with('A'), kind.starts_with('R'));
            }
            _ => {
                let is_remark = REMARKS.iter().any(|remark| line.starts_with(remark));
                let is_whole = lines.is_terminated();
                return Ok(self.parameter(line)
                    || self.entry.as_mut().is_some_and(|entry| entry.read(text, is_whole))
                    || is_remark);
            }
        }
        Ok(true)
    }

    /// `/* gpu_mem_stress: true */` and its like.
    fn parameter(&mut self, line: &str) -> bool {
        let Some((key, value)) = line.strip_prefix("/*").and_then(|line| line.split_once(':'))
        else {
            return false;
        };
        let stress = self.stress.get_or_insert_default();
        let flag = match key.trim().replace('-', "_").as_str() {
            "gpu_mem_stress" => &mut stress.memory_stress,
            "gpu_general_bc" => &mut stress.bank_conflicts,
            "gpu_rand_threads" => &mut stress.randomisation,
            "barrier" => &mut stress.synchronisation,
            _ => return false,
        };
        *flag = !matches!(value.trim_end_matches("*/").trim(), "false" | "none" | "");
        self.gpu_parameters |= key.contains("gpu");
        true
    }

    fn begin(&mut self, name: &str, line: u64, sink: &mut Sink) -> Result<&mut Entry, LogError> {
        self.end_entry(sink);
        // Only gpu-litmus's results can be followed by incantations.
        if self.stress.is_some() || self.pending.last().is_some_and(|last| last.0 != "gpu-litmus") {
            self.finish(sink)?;
        }
        Ok(self.entry.insert(Entry { line, name: name.to_owned(), ..Entry::default() }))
    }

    fn end_entry(&mut self, sink: &mut Sink) {
        self.pending.extend(self.entry.take().and_then(|entry| entry.into_record(sink)));
    }

    pub fn finish(&mut self, sink: &mut Sink) -> Result<(), LogError> {
        self.end_entry(sink);
        let stress = self.stress.take().filter(|_| std::mem::take(&mut self.gpu_parameters));
        let mut pending = self.pending.drain(..);
        pending.try_for_each(|(format, record)| {
            sink.push(format, Record { stress: stress.clone(), ..record })
        })
    }
}

impl Entry {
    fn read(&mut self, text: &str, is_whole: bool) -> bool {
        let line = text.trim();
        if self.read_result(line, is_whole).is_some() {
            self.stage = Stage::Results;
            return true;
        }
        if self.stage == Stage::Text && line.starts_with("Generated assembler") {
            self.stage = Stage::Assembly;
        }
        match (self.stage, &mut self.text) {
            (Stage::Text, Some(source)) if source.len() as u64 <= MAX_FILE_BYTES => {
                source.extend([text.trim_end(), "\n"]);
                true
            }
            (stage, _) => stage == Stage::Assembly,
        }
    }

    /// A line that is not whole may have lost digits or part of a state.
    fn read_result(&mut self, line: &str, is_whole: bool) -> Option<()> {
        let words: Vec<&str> =
            line.split([' ', '\t', ',']).filter(|word| !word.is_empty()).collect();
        match words[..] {
            ["Histogram", count, _] => {
                self.states_promised = Some(count.strip_prefix('(')?.parse().ok()?)
            }
            ["States", count] if is_whole => {
                self.states_promised = Some(count.parse().ok()?);
                self.is_prediction = true;
            }
            ["Positive:", positive, "Negative:", negative] if is_whole => {
                self.witnesses = Some((positive.parse().ok()?, negative.parse().ok()?));
            }
            ["Condition", quantifier, ..] if is_whole => {
                let verdicts = [" is validated", " is NOT validated"];
                let condition = verdicts.iter().find_map(|verdict| line.strip_suffix(verdict));
                self.condition = condition.unwrap_or(line).to_owned();
                self.is_forall = quantifier.starts_with("forall");
                self.is_negated = self.is_forall || quantifier.starts_with('~');
            }
            // Unlike the witnesses, these count the proposition whatever the quantifier.
            ["Observation", _, _, met, unmet] if is_whole => {
                let (met, unmet) = (met.parse().ok()?, unmet.parse().ok()?);
                let is_not_exists = self.is_negated && !self.is_forall;
                self.witnesses = Some(if is_not_exists { (unmet, met) } else { (met, unmet) });
            }
            ["Time", _, seconds] => {
                self.seconds =
                    seconds.parse().ok().filter(|time: &f64| (0.0..1e12).contains(time))?;
            }
            [word] if word.starts_with("Hash=") && self.stage == Stage::Results => {
                let hash = word.strip_prefix("Hash=").filter(|hash| hash.len() == 32)?;
                self.hash = Some(herd_hash(hash, &self.name, &self.condition));
            }
            _ if is_whole && self.states_read < self.states_promised? => self.read_state(line)?,
            _ => return None,
        }
        Some(())
    }

    fn read_state(&mut self, line: &str) -> Option<()> {
        let (count, is_starred, state) = if self.is_prediction {
            (0, false, line)
        } else {
            let (count, state) = line.split_once('>')?;
            (count.strip_suffix([':', '*'])?.trim().parse().ok()?, count.ends_with('*'), state)
        };
        let parts: Vec<&str> =
            state.split(';').map(str::trim).filter(|part| !part.is_empty()).collect();
        if !parts.iter().all(|part| part.contains('='))
            || !(parts.is_empty() || state.ends_with(';'))
        {
            return None;
        }
        let parts: Vec<String> =
            parts.iter().map(|part| part.replace(['[', ']'], "") + ";").collect();
        let sum = self.histogram.entry(parts.join(" ")).or_default();
        *sum = sum.checked_add(count)?;
        self.starred = self.starred.checked_add(if is_starred { count } else { 0 })?;
        self.states_read += 1;
        Some(())
    }

    fn into_record(self, sink: &mut Sink) -> Option<(&'static str, Record)> {
        let text = self.text.as_deref().map(|text| text.trim_end().to_owned() + "\n");
        let is_gpu = text
            .as_ref()
            .is_some_and(|text| text.starts_with("GPU_PTX") || text.starts_with("RACE_"));
        let test = text.as_ref().and_then(|text| Test::parse(&Source::new(&self.name, text)).ok());
        let mut record = Record {
            hash: test.as_ref().map(Test::hash).or(self.hash.clone()),
            seconds: self.seconds,
            source: text.filter(|_| test.is_some() || self.stage != Stage::Text),
            ..sink.record(&self.name)
        };
        record.device.predicted = self.is_prediction;
        if let Err(cause) = self.count(&mut record) {
            sink.damaged(self.line, format!("`{}` {cause}", self.name));
            record.reason = Some(format!("the result {cause}"));
            // With no line of results, not even the kind of device is known.
            if self.states_promised.is_none() && test.is_none() {
                return None;
            }
        }
        sink.report.results += 1;
        let tool = if is_gpu { "gpu-litmus" } else { "litmus7" };
        Some((if self.is_prediction { "herd7" } else { tool }, record))
    }

    /// Fills in all that is certain. Part of a histogram can show a weak state but not its absence.
    fn count(&self, record: &mut Record) -> Result<(), &'static str> {
        const CUT_SHORT: &str = "is cut short or missing";
        const TOO_LARGE: &str = "has counts that add up to more than 64 bits hold";
        let is_complete = self.states_promised == Some(self.states_read);
        let witnessed =
            self.witnesses.map(|(yes, no)| if self.is_negated { (no, yes) } else { (yes, no) });
        if self.is_prediction {
            record.seen = Some(witnessed.ok_or(CUT_SHORT)?.0 > 0);
            record.states = self.histogram.keys().cloned().collect();
            return Ok(());
        }
        let total = self.histogram.values().try_fold(0, |sum: u64, &count| sum.checked_add(count));
        let total = total.ok_or(TOO_LARGE)?;
        match witnessed {
            Some((weak, other)) => {
                let runs = weak.checked_add(other).ok_or(TOO_LARGE)?;
                if is_complete && runs != total {
                    return Err("has a histogram that does not add up to its witnesses");
                }
                // The stars do not depend on how a version of the tool orders its witnesses.
                record.weak = if is_complete && self.starred > 0 { self.starred } else { weak };
                record.runs = runs;
            }
            None if is_complete => (record.weak, record.runs) = (self.starred, total),
            None => {
                record.seen = (self.starred > 0).then_some(true);
                record.states = self.histogram.keys().cloned().collect();
                return Err(CUT_SHORT);
            }
        }
        if is_complete {
            record.histogram = self.histogram.clone();
        } else {
            record.states = self.histogram.keys().cloned().collect();
        }
        Ok(())
    }
}
