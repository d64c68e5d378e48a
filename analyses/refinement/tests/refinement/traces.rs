//! The streaming matcher against Fig. 3.13 written out with sets and whole states.

use std::collections::BTreeSet;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;
use warplab_refinement::Constraint;
use warplab_refinement::trace::{self, Options, Reader, Report, Verdict};

use crate::cases;
use crate::programs::{LOCKS, Step, Thread, VARIABLES, changed, thread};

fn compare(original: &[u8], transformed: &[u8], options: Options) -> Result<Report, String> {
    trace::compare(Reader::new("a", original), Reader::new("b", transformed), options)
        .map_err(|error| error.to_string())
}

/// Events are parted by semicolons.
fn verdict(original: &str, transformed: &str) -> String {
    let [original, transformed] = [original, transformed].map(|text| text.replace(';', "\n"));
    match compare(original.as_bytes(), transformed.as_bytes(), Options::default()) {
        Ok(Report { verdict: Verdict::Mismatch(it, lines), .. }) => {
            format!("{:?} {} {} {lines:?}", it.constraint, it.location.unwrap(), it.segment)
        }
        Ok(Report { differs_after_join: Some(location), .. }) => {
            format!("Match but for {location}")
        }
        Ok(report) => format!("{:?}", report.verdict),
        Err(error) => error,
    }
}

#[derive(Clone, Default)]
struct Transition {
    unlocks: bool,
    reads: BTreeSet<usize>,
    writes: BTreeSet<usize>,
    start: [u8; 2],
    end: [u8; 2],
}

/// From the last unlock up to the next lock.
fn window(trace: &[Transition], at: usize) -> &[Transition] {
    let first = (0..=at).rfind(|&it| trace[it].unlocks).unwrap_or(0);
    &trace[first..(at + 1..trace.len()).find(|&it| !trace[it].unlocks).unwrap_or(trace.len())]
}

fn written(transitions: &[Transition]) -> BTreeSet<usize> {
    transitions.iter().flat_map(|it| it.writes.iter().copied()).collect()
}

fn accessed(transitions: &[Transition]) -> BTreeSet<usize> {
    transitions.iter().flat_map(|it| &it.reads | &it.writes).collect()
}

/// Runs a thread. At each lock, what `original` has not just accessed gets a value drawn from `seed`.
fn run(thread: &Thread, seed: u64, original: Option<&[Transition]>) -> (Vec<Transition>, String) {
    let (mut random, mut registers) = (Random::seed_from_u64(seed), [0; 2]);
    let mut draw = || [(); 2].map(|()| random.random_range(0..3));
    let state = |now: [u8; 2]| format!("state x {}\nstate y {}\n", now[0], now[1]);
    let start = draw();
    let (mut trace, mut text) =
        (vec![Transition { start, end: start, ..Default::default() }], state(start));
    let mut steps = thread.iter().flatten();
    while let Some(&step) = steps.next() {
        let last = trace.len() - 1;
        let mut now = trace[last].end;
        match step {
            Step::Load(register, variable) => {
                registers[register] = now[variable];
                trace[last].reads.insert(variable);
                text += &format!("read {} {}\n", VARIABLES[variable], now[variable]);
            }
            Step::Store(_, variable) | Step::Set(_, variable) => {
                trace[last].end[variable] = match step {
                    Step::Store(register, _) => registers[register],
                    Step::Set(value, _) => value,
                    _ => unreachable!(),
                };
                trace[last].writes.insert(variable);
                text += &format!("write {} {}\n", VARIABLES[variable], trace[last].end[variable]);
            }
            Step::If(register) if registers[register] == 0 => drop(steps.next()),
            Step::If(_) => {}
            Step::Lock(lock) => {
                let (frozen, new) = (accessed(window(original.unwrap_or(&trace), last)), draw());
                (0..2).filter(|it| !frozen.contains(it)).for_each(|it| now[it] = new[it]);
                text += &format!("lock {}\n{}", LOCKS[lock], state(now));
                trace.push(Transition { start: now, end: now, ..Default::default() });
            }
            Step::Unlock(lock) => {
                text += &format!("unlock {}\n", LOCKS[lock]);
                trace.push(Transition {
                    unlocks: true,
                    start: now,
                    end: now,
                    ..Default::default()
                });
            }
        }
    }
    (trace, text)
}

fn violations(
    original: &[Transition],
    transformed: &[Transition],
) -> BTreeSet<(usize, Constraint, usize)> {
    let mut found = BTreeSet::new();
    for (at, (first, second)) in original.iter().zip(transformed).enumerate() {
        let (written, accessed) = (written(window(original, at)), accessed(window(original, at)));
        found.extend(second.writes.difference(&written).map(|&it| (at, Constraint::Writes, it)));
        found.extend(second.reads.difference(&accessed).map(|&it| (at, Constraint::Reads, it)));
        for it in 0..2 {
            if first.unlocks && !written.contains(&it) && first.start[it] != second.start[it] {
                found.insert((at - 1, Constraint::StateAtUnlock, it));
            }
            if at + 1 == original.len() && first.end[it] != second.end[it] {
                found.insert((at, Constraint::FinalState, it));
            }
        }
    }
    found
}

#[test]
fn the_matcher_agrees_with_the_definition() {
    let mut seen = BTreeSet::new();
    for seed in 0..20 * cases(250) {
        let mut random = Random::seed_from_u64(seed);
        let original = thread(&mut random, 14);
        let (first, a) = run(&original, seed, None);
        let (second, b) = run(&changed(&mut random, &original), seed, Some(&first));
        let expected = violations(&first, &second);
        let options = Options { joined: true, allow_reads: false };
        match compare(a.as_bytes(), b.as_bytes(), options).unwrap().verdict {
            Verdict::Mismatch(mismatch, _) => {
                let location =
                    VARIABLES.iter().position(|&it| Some(it) == mismatch.location.as_deref());
                let given = (mismatch.segment as usize, mismatch.constraint, location.unwrap());
                assert!(expected.contains(&given), "{a}\n{b}\n{mismatch}");
                seen.insert(Some(mismatch.constraint));
            }
            verdict => {
                assert_eq!((verdict, expected), (Verdict::Match, BTreeSet::new()), "{a}\n{b}");
                seen.insert(None);
            }
        }
    }
    assert_eq!(seen.len(), 5, "{seen:?}");
}

#[test]
#[rustfmt::skip]
fn verdicts_name_the_constraint_the_location_and_the_segment() {
    let figure_3_9 = "lock l; write x 1; write y 1; unlock l; write y 2; write y 3";
    for [original, transformed, expected] in [
        ["lock l; write x 1; write x 2; unlock l; read y 0; lock l; write y 1; unlock l; write y 2",
         "lock l; write x 2; unlock l; read y 0; lock l; write y 1; write y 2; unlock l; read y 2", "Match"],
        [figure_3_9, "lock l; write x 1; write y 1; write y 2; unlock l", "Match but for y"],
        [figure_3_9, "lock l; write x 1; unlock l; write y 1; write y 2", "Match but for y"],
        [figure_3_9, "lock l; write x 1; unlock l; write y 4", "FinalState y 2 [6, 4]"],
        ["lock l; unlock l", "lock l; unlock l; lock l; unlock l", "SameLocks l 2 [2, 3]"],
        ["lock l", "lock k", "SameLocks l 0 [1, 1]"],
        ["lock l; write x 1; unlock l", "lock l; write x 1; unlock l; read x 1", "Reads x 2 [3, 4]"],
        ["lock l; read x 1; unlock l", "lock l; read x 2; unlock l", "StateAtLock x 1 [2, 3]"],
        ["lock l; write x 1; unlock l", "lock l; unlock l", "StateAtUnlock x 1 [3, 2]"],
        ["lock l; state x 1; write x 1; unlock l", "lock l; unlock l", "Match"],
        ["lock l; write x 1; unlock l; read x 1", "lock l; unlock l; read x 1", "Match"],
        ["read x 1; lock l; unlock l", "lock l; read x 2; write y 1; unlock l", "Racy { location: \"x\", segment: 1 }"],
        ["write x -1; write y 0x10", "write y 16; write x 18446744073709551615 # the same", "Match"],
        ["write accounts[12].balance 1", "write accounts[12].balancE 1", "Writes accounts[12].balancE 0 [0, 1]"],
        ["", "", "Match"],
    ] {
        assert_eq!(verdict(original, transformed), expected, "{original} / {transformed}");
    }
}

#[test]
fn a_bad_line_is_named() {
    let long = format!("lock l;# {}", "x".repeat(100_000));
    for (trace, expected) in [
        (
            "lock l;; wirte x 1",
            "b:3: `wirte` is not read, write, state, lock or unlock; did you mean",
        ),
        ("read x", "b:1: expected `read LOCATION VALUE`"),
        ("lock l 1", "b:1: expected `lock NAME`"),
        ("write x 1 2", "b:1: expected `write LOCATION VALUE`"),
        ("write x 18446744073709551616", "b:1: `18446744073709551616` is not a 64-bit integer"),
        ("write x 1; read x 2", "b:2: x is 2 here, but it was 1"),
        (&long, "b:2: the line is over"),
    ] {
        let given = verdict("lock l", trace);
        assert!(given.starts_with(expected), "{given}");
    }
}

#[test]
fn line_ends_and_blanks_do_not_matter_across_buffers() {
    let clean = "lock l\nwrite x 1\nunlock l\n".repeat(5000);
    for (blank, end) in [("\t", "\r\n"), ("\u{a0}", "\r"), ("  ", " # note\n\n")] {
        let saved = format!("\u{feff}{}", clean.replace(' ', blank).replace('\n', end));
        let report = compare(clean.as_bytes(), saved.as_bytes(), Options::default()).unwrap();
        assert_eq!((report.verdict, report.events), (Verdict::Match, 30_000));
    }
}

#[test]
fn damaged_traces_give_a_verdict_or_a_line() {
    for seed in 0..10 * cases(250) {
        let mut random = Random::seed_from_u64(seed);
        let (_, text) = run(&thread(&mut random, 14), seed, None);
        let mut bytes = text.clone().into_bytes();
        for _ in 0..random.random_range(0..4) {
            let at = random.random_range(0..bytes.len());
            bytes[at] = random.random();
        }
        bytes.truncate(random.random_range(0..2 * bytes.len()));
        if let Err(error) = compare(text.as_bytes(), &bytes, Options::default()) {
            assert!(error.starts_with("b:") && error.as_bytes()[2].is_ascii_digit(), "{error}");
        }
    }
}
