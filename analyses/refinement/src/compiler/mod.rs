//! Tests a C compiler (§3.6): compiles random threads in two ways, traces the binaries, and
//! matches the traces.

mod shrink;
mod thread;
mod toolchain;

use std::num::NonZeroUsize;
use std::path::PathBuf;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rayon::prelude::*;

use crate::Mismatch;
use crate::trace::{self, Reader, Verdict};
use thread::Thread;
use toolchain::Toolchain;

/// Threads in one file. Starting the compiler and the linker costs as much as several threads do.
const BATCH: usize = 24;

#[derive(Clone, Debug)]
pub struct Options {
    pub compiler: PathBuf,
    pub original_flags: Vec<String>,
    pub transformed_flags: Vec<String>,
    pub threads: usize,
    /// Of each thread, with other values in memory.
    pub runs: NonZeroUsize,
    pub seed: u64,
    /// Compilers hoist loads on purpose, as hardware makes the race harmless.
    pub allow_reads: bool,
    /// How many of the mismatches to shrink, the shortest threads first.
    pub shrink: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The compiler, a temporary folder or the right kind of machine.
    #[error("{0}")]
    Missing(String),
    /// The compiler or its program failed, with these messages.
    #[error("{0}")]
    Failed(String),
}

#[derive(Debug, Default)]
pub struct Report {
    pub events: u64,
    pub introduced_reads: u64,
    /// In order of thread.
    pub findings: Vec<Finding>,
}

#[derive(Debug)]
pub struct Finding {
    pub thread: usize,
    /// A C file with the one thread.
    pub source: String,
    pub shrunk: bool,
    pub problem: Problem,
}

#[derive(Debug)]
pub enum Problem {
    /// With the original's trace and the transformed thread's.
    Mismatch(Mismatch, [String; 2]),
    /// The compiler or its program failed on this thread.
    Failed(String),
}

#[derive(Default)]
struct Outcome {
    events: u64,
    introduced_reads: u64,
    problem: Option<Problem>,
}

/// Tells `progress` of each number of threads that it has finished.
pub fn test(options: &Options, progress: impl Fn(usize) + Sync) -> Result<Report, Error> {
    let toolchain = Toolchain::new(options)?;
    // Wrong flags fail here, once, and not on every thread.
    toolchain.traces([&[Thread { seed: 0, body: Vec::new() }]; 2])?;
    let base: u64 = Xoshiro256PlusPlus::seed_from_u64(options.seed).random();
    let generate = |index: usize| Thread::random(base.wrapping_add(index as u64));
    let batch = |first: usize| {
        let threads = Vec::from_iter((first..options.threads).take(BATCH).map(generate));
        let mut report = Report::default();
        for (thread, outcome) in (first..).zip(outcomes(&toolchain, &threads)?) {
            report.events += outcome.events;
            report.introduced_reads += outcome.introduced_reads;
            report.findings.extend(outcome.problem.map(|problem| Finding {
                thread,
                source: threads[thread - first].source(),
                shrunk: false,
                problem,
            }));
        }
        progress(threads.len());
        Ok(report)
    };
    let batches = (0..options.threads).into_par_iter().step_by(BATCH).map(batch);
    let mut report = batches.try_reduce(Report::default, |mut all, next| {
        all.events += next.events;
        all.introduced_reads += next.introduced_reads;
        all.findings.extend(next.findings);
        Ok(all)
    })?;
    let mismatches =
        report.findings.iter_mut().filter(|it| matches!(it.problem, Problem::Mismatch(..)));
    let mut mismatches = Vec::from_iter(mismatches);
    mismatches.sort_by_key(|finding| finding.source.len());
    mismatches
        .into_par_iter()
        .take(options.shrink)
        .try_for_each(|it| shrink(&toolchain, generate(it.thread), it))?;
    Ok(report)
}

fn outcomes(toolchain: &Toolchain, threads: &[Thread]) -> Result<Vec<Outcome>, Error> {
    let options = toolchain.options;
    match (toolchain.traces([threads; 2]), threads) {
        (Ok(traces), _) => {
            Ok(traces.chunks(options.runs.get()).map(|it| judge(it, options)).collect())
        }
        (Err(Error::Failed(cause)), [_]) => {
            Ok(vec![Outcome { problem: Some(Problem::Failed(cause)), ..Outcome::default() }])
        }
        (Err(Error::Failed(_)), _) => {
            let (first, second) = threads.split_at(threads.len() / 2);
            Ok(outcomes(toolchain, first)?
                .into_iter()
                .chain(outcomes(toolchain, second)?)
                .collect())
        }
        (Err(error), _) => Err(error),
    }
}

fn judge(runs: &[[String; 2]], options: &Options) -> Outcome {
    let options = trace::Options { joined: true, allow_reads: options.allow_reads };
    let mut outcome = Outcome::default();
    for traces @ [original, transformed] in runs {
        let original = Reader::new("the original's trace", original.as_bytes());
        let transformed = Reader::new("the transformed trace", transformed.as_bytes());
        outcome.problem = match trace::compare(original, transformed, options) {
            Ok(report) => {
                outcome.events += report.events;
                outcome.introduced_reads += report.introduced_reads;
                match report.verdict {
                    Verdict::Match => continue,
                    Verdict::Mismatch(mismatch, _) => {
                        Some(Problem::Mismatch(mismatch, traces.clone()))
                    }
                    Verdict::Racy { location, .. } => {
                        Some(Problem::Failed(format!("the tracer missed a write to {location}")))
                    }
                }
            }
            Err(invalid) => Some(Problem::Failed(invalid.to_string())),
        };
        break;
    }
    outcome
}

/// Simplifies the thread for as long as it breaks the same constraint.
fn shrink(toolchain: &Toolchain, mut thread: Thread, finding: &mut Finding) -> Result<(), Error> {
    let Problem::Mismatch(Mismatch { constraint, .. }, _) = finding.problem else { return Ok(()) };
    let persists = |outcome: &Outcome| matches!(&outcome.problem, Some(Problem::Mismatch(it, _)) if it.constraint == constraint);
    // A cut that failed mostly fails again, so a pass goes on from where it is.
    let (mut failed, mut simplified) = (0, false);
    loop {
        let bodies = shrink::simpler_blocks(&thread.body).into_iter().skip(failed).take(BATCH / 3);
        let mut batch = Vec::from_iter(bodies.map(|body| Thread { seed: thread.seed, body }));
        if batch.is_empty() {
            if !std::mem::take(&mut simplified) {
                break;
            }
            failed = 0;
        } else if let Some(at) = outcomes(toolchain, &batch)?.iter().position(persists) {
            (thread, simplified) = (batch.swap_remove(at), true);
        } else {
            failed += batch.len();
        }
    }
    // It must also show when compiled alone.
    let alone = outcomes(toolchain, std::slice::from_ref(&thread))?.into_iter().find(persists);
    if let Some(problem) = alone.and_then(|outcome| outcome.problem) {
        (finding.source, finding.shrunk, finding.problem) = (thread.source(), true, problem);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rand::seq::IndexedRandom;

    use super::*;
    use crate::source;

    /// The symbolic semantics of C against the machine's, on threads with loops, arrays and casts.
    #[test]
    fn the_binaries_of_functions_that_refine_have_matching_traces() {
        let cases = std::env::var("PROPTEST_CASES").map_or(16, |cases| cases.parse().unwrap());
        let pair = |seed| {
            let (mut whole, mut random) =
                (Thread::random(seed), Xoshiro256PlusPlus::seed_from_u64(seed));
            whole.body.truncate(2);
            let body = shrink::simpler_blocks(&whole.body).choose(&mut random).unwrap().clone();
            let mut pair = [whole, Thread { seed, body }];
            pair.rotate_left(usize::from(seed % 4 == 0));
            pair
        };
        let options = Options {
            compiler: "clang".into(),
            original_flags: vec!["-O0".into()],
            transformed_flags: vec!["-O0".into()],
            threads: 0,
            runs: NonZeroUsize::new(6).unwrap(),
            seed: 0,
            allow_reads: false,
            shrink: 0,
        };
        let pairs = Vec::from_iter((0..cases).map(pair));
        let sides = [0, 1].map(|side| Vec::from_iter(pairs.iter().map(|pair| pair[side].clone())));
        let traces = Toolchain::new(&options).unwrap().traces([&sides[0], &sides[1]]).unwrap();

        let mut text = thread::declarations("", |_| true);
        for (index, [original, transformed]) in pairs.iter().enumerate() {
            text += &(original.function(&format!("original{index}"))
                + &transformed.function(&format!("transformed{index}")));
        }
        let file = tempfile::Builder::new().suffix(".c").tempfile().unwrap();
        std::fs::write(&file, text).unwrap();
        let program =
            warplab_program::load(&[file.path().to_owned()], &Default::default()).unwrap();
        let (mut refining, mut differing, mut undecided) = (0, 0, 0);
        for (index, runs) in traces.chunks(options.runs.get()).enumerate() {
            let [f, g] = ["original", "transformed"]
                .map(|it| program.function_named(&format!("{it}{index}")).unwrap());
            let limits =
                source::Options { joined: true, bound: None, time_limit: Duration::from_secs(20) };
            match (source::check(&program, f, g, limits).unwrap(), judge(runs, &options).problem) {
                (source::Verdict::Refines { .. }, None) => refining += 1,
                (source::Verdict::Refines { .. }, problem) => panic!("seed {index}: {problem:?}"),
                (source::Verdict::Undecided { .. }, _) => undecided += 1,
                (_, problem) => differing += u32::from(problem.is_some()),
            }
        }
        println!(
            "{cases} pairs: {refining} refine, {differing} seen to differ, {undecided} undecided"
        );
        assert!(refining > 0 && differing > 0);
    }
}
