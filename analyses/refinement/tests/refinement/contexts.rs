//! The verdicts against Definition 9 itself: every interleaving with each of many small contexts.

use std::collections::{BTreeSet, HashSet};

use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus as Random;
use warplab_refinement::source::{Options, Proof, Verdict, Witness};
use warplab_refinement::trace::{self, Reader};

use crate::programs::{Step, Thread, changed, source, thread};
use crate::{OPTIONS, Pairs, cases};

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Machine {
    next: [usize; 2],
    registers: [[u8; 2]; 2],
    memory: [u8; 2],
    held: [bool; 2],
}

/// The final memories, with the context's registers. `None` if there is a race.
fn outcomes(threads: [&[Step]; 2], memory: [u8; 2]) -> Option<BTreeSet<[[u8; 2]; 2]>> {
    let mut pending = vec![Machine { memory, ..Machine::default() }];
    let (mut seen, mut finals) = (HashSet::new(), BTreeSet::new());
    while let Some(machine) = pending.pop() {
        let steps = [0, 1].map(|side| threads[side].get(machine.next[side]).copied());
        let accesses = steps.map(|step| match step? {
            Step::Load(_, variable) => Some((variable, false)),
            Step::Store(_, variable) | Step::Set(_, variable) => Some((variable, true)),
            _ => None,
        });
        match accesses {
            [Some(a), Some(b)] if a.0 == b.0 && (a.1 || b.1) => return None,
            _ if steps == [None, None] => finals.extend([[machine.memory, machine.registers[1]]]),
            _ => {}
        }
        for (side, step) in steps.into_iter().enumerate() {
            let mut after = machine;
            let registers = &mut after.registers[side];
            match step {
                Some(Step::Load(register, variable)) => {
                    registers[register] = after.memory[variable]
                }
                Some(Step::Store(register, variable)) => {
                    after.memory[variable] = registers[register]
                }
                Some(Step::Set(value, variable)) => after.memory[variable] = value,
                Some(Step::If(register)) => {
                    after.next[side] += usize::from(registers[register] == 0)
                }
                Some(Step::Lock(lock)) if !after.held[lock] => after.held[lock] = true,
                Some(Step::Unlock(lock)) => after.held[lock] = false,
                _ => continue,
            }
            after.next[side] += 1;
            pending.extend(seen.insert(after).then_some(after));
        }
    }
    Some(finals)
}

/// Every access and pair of accesses under every set of locks, every access that waits for a
/// value, and some longer threads.
fn contexts() -> Vec<Vec<Step>> {
    let accesses = [Step::Load(0, 0), Step::Load(1, 1), Step::Set(3, 0), Step::Set(3, 1)];
    let mut contexts = vec![Vec::new()];
    for locks in [&[][..], &[0], &[1], &[0, 1]] {
        let section = |body: &[Step]| {
            let [lock, unlock] =
                [Step::Lock, Step::Unlock].map(|step| locks.iter().copied().map(step));
            Vec::from_iter(lock.chain(body.iter().copied()).chain(unlock))
        };
        for (at, &first) in accesses.iter().enumerate() {
            contexts.extend(accesses[at..].iter().map(|&second| section(&[first, second])));
            let waits = |flag| [section(&[Step::Load(0, flag)]), vec![Step::If(0), first]].concat();
            contexts.extend([0, 1].map(waits));
        }
    }
    let mut random = Random::seed_from_u64(0);
    contexts.extend((0..20).map(|_| thread(&mut random, 7).concat()));
    contexts
}

fn refuted(contexts: &[Vec<Step>], original: &[Step], transformed: &[Step]) -> bool {
    let memories = [[0, 0], [0, 1], [1, 0], [2, 1]];
    contexts.iter().any(|context| {
        let run =
            |thread| memories.into_iter().map(move |memory| outcomes([thread, context], memory));
        let Some(allowed) = run(original).collect::<Option<Vec<_>>>() else { return false };
        run(transformed)
            .zip(allowed)
            .any(|(seen, allowed)| seen.is_none_or(|it| !it.is_subset(&allowed)))
    })
}

/// The trace matcher shares no code with the check of sources.
fn traces_mismatch(witness: &Witness) -> bool {
    let texts = witness.traces.each_ref().map(|trace| {
        let events = trace.iter().filter(|event| !event.text.starts_with("return"));
        String::from_iter(events.map(|event| format!("{}\n", event.text)))
    });
    let [original, transformed] =
        texts.each_ref().map(|text| Reader::new("witness", text.as_bytes()));
    let options = trace::Options { joined: true, allow_reads: false };
    matches!(
        trace::compare(original, transformed, options).unwrap().verdict,
        trace::Verdict::Mismatch(..)
    )
}

fn random_pairs(count: u64, statements: usize) -> Vec<[Thread; 2]> {
    let pair = |seed| {
        let mut random = Random::seed_from_u64(seed);
        let original = thread(&mut random, statements);
        [original.clone(), changed(&mut random, &original)]
    };
    (0..count).map(pair).filter(|[original, transformed]| original != transformed).collect()
}

#[test]
fn refines_never_contradicts_brute_force() {
    let (threads, contexts) = (random_pairs(cases(120), 8), contexts());
    let body = |thread: &Thread| format!("int r0 = 0, r1 = 0; {}", source(thread));
    let (mut refining, mut mismatches, mut confirmed) = (0, 0, 0);
    for threads in threads.chunks(500) {
        let pairs = Pairs::new(threads.iter().map(|pair| pair.each_ref().map(body)));
        for (index, pair @ [original, transformed]) in threads.iter().enumerate() {
            let refuted = refuted(&contexts, &original.concat(), &transformed.concat());
            let shown = pair.each_ref().map(source);
            match pairs.check(index, Options { joined: true, ..OPTIONS }) {
                Verdict::Refines { .. } => {
                    assert!(!refuted, "{shown:#?}");
                    refining += 1;
                }
                Verdict::Mismatch(witness) => {
                    assert!(traces_mismatch(&witness), "{shown:#?} {witness:#?}");
                    (mismatches, confirmed) = (mismatches + 1, confirmed + u32::from(refuted));
                }
                Verdict::NotShown(_) => {}
                undecided => panic!("{shown:#?} {undecided:?}"),
            }
        }
    }
    println!(
        "{} pairs: {refining} refine; {confirmed} of {mismatches} mismatches confirmed",
        threads.len()
    );
    // Otherwise the contexts or the pairs would be too weak to show anything.
    assert!(4 * refining > threads.len() && 4 * confirmed > 3 * mismatches);
}

#[test]
fn induction_never_contradicts_brute_force() {
    let (threads, contexts) = (random_pairs(cases(120) / 6, 6), contexts());
    let body = |it: &Thread| {
        format!("int r0 = 0, r1 = 0; for (int i = 0; i < k; i++) {{ {} }}", source(it))
    };
    let mut proved = 0;
    for threads in threads.chunks(500) {
        let pairs = Pairs::new(threads.iter().map(|pair| pair.each_ref().map(body)));
        for (index, pair) in threads.iter().enumerate() {
            let options = Options { joined: true, bound: Some(1), ..OPTIONS };
            if let Verdict::Refines { proof, .. } = pairs.check(index, options) {
                let [original, transformed] =
                    pair.each_ref().map(|thread| thread.concat().repeat(3));
                assert_eq!(proof, Proof::Induction);
                assert!(
                    !refuted(&contexts, &original, &transformed),
                    "{:#?}",
                    pair.each_ref().map(source)
                );
                proved += 1;
            }
        }
    }
    println!("{} loops: {proved} proved", threads.len());
    assert!(5 * proved > threads.len());
}
