//! Loops, against a machine that interleaves instructions and remembers its states, so that it
//! needs no bound; and against plain unrolling under the PTX model.

use std::collections::{BTreeSet, HashMap};

use crate::common::{Random, assemble, pick};
use rand::{RngExt, SeedableRng};
use warplab_litmus::{Observable, StateLayout, Test};
use warplab_models::{Model, Options, naive};
use warplab_ptx::{Name, Op, Operand, Type};

/// Ways to wait. `@` is a location, `#` a number, and `L` and `M` are labels.
const LOOPS: [&str; 11] = [
    "L:|ld.acquire.gpu r0, @|beq r0, #, L",
    "L:|ld.relaxed.gpu r0, @|beq r0, #, M|fence.acq_rel.gpu|goto L|M:",
    "ld.relaxed.gpu r0, @|L:|bne r0, #, M|ld.relaxed.gpu r0, @|goto L|M:",
    "goto M|L:|add r5, r5, 1|M:|ld.weak r0, @|bne r0, #, L",
    "L:|add r1, r0, 0|ld.relaxed.gpu r0, @|bne r0, #, L",
    "L:|ld.relaxed.gpu r0, x|ld.relaxed.gpu r1, y|bne r0, r1, L",
    "L:|xor r1, r1, 1|ld.relaxed.gpu r0, @|beq r0, #, L",
    "L:|atom.acquire.gpu.cas r0, @, 0, 1|bne r0, 0, L",
    "L:|atom.relaxed.gpu.exch r0, @, 1|beq r0, 1, L",
    "L:|ld.relaxed.gpu r1, @|bne r1, 0, L|atom.relaxed.cta.cas r0, @, 0, 2|bne r0, 0, L",
    "L:|st.relaxed.gpu y, #|ld.relaxed.gpu r0, x|beq r0, 0, L",
];

const OTHERS: [&str; 5] = [
    "st.release.gpu @, #",
    "st.relaxed.gpu @, 1",
    "st.weak @, #",
    "ld.weak r1, @",
    "atom.release.gpu.exch r1, @, #",
];

fn random_test(random: &mut Random, most_threads: usize) -> (String, Test) {
    let threads = random.random_range(2..=most_threads);
    let column = |_| {
        let parts = (0..random.random_range(1..=2)).map(|part| {
            let choices = if random.random_ratio(2, 5) { &LOOPS[..] } else { &OTHERS[..] };
            (pick(random, choices).replace('@', pick(random, &["x", "x", "y"])))
                .replace('#', pick(random, &["0", "1", "2"]))
                .replace('L', &format!("L{part}"))
                .replace('M', &format!("M{part}"))
        });
        parts.collect::<Vec<String>>().join("|").split('|').map(String::from).collect()
    };
    let columns: Vec<Vec<String>> = (0..threads).map(column).collect();
    assemble(random, "x=0; y=0;", &columns)
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Machine {
    next: Vec<usize>,
    registers: Vec<Vec<i64>>,
    memory: Vec<i64>,
}

impl Machine {
    /// `None` if the thread has finished.
    fn step(&self, test: &Test, index: usize) -> Option<Machine> {
        let (thread, mut after) = (&test.threads[index], self.clone());
        after.next[index] += 1;
        let Some(code) = thread.code.get(self.next[index])?.instruction() else {
            return Some(after);
        };
        let slot = |name: &Name| thread.registers.iter().position(|r| r.name == *name).unwrap();
        let mut operands = [0; 3];
        for (value, operand) in operands.iter_mut().zip(code.op.operands()) {
            *value = match operand {
                Operand::Integer(integer) => *integer,
                other => self.registers[index][slot(other.name().unwrap())],
            };
        }
        if code
            .guard
            .as_ref()
            .is_some_and(|guard| self.registers[index][slot(&guard.predicate)] == 0)
        {
            return Some(after);
        }
        let cell =
            code.op.access().map_or(0, |access| test.location(&access.address.base).unwrap());
        let mut result = self.memory[cell];
        match &code.op {
            Op::Store { .. } => after.memory[cell] = operands[0],
            Op::Atomic { op, .. } => {
                after.memory[cell] = op.apply(Type::S32, result, operands[0], operands[1])
            }
            Op::Scalar { op, ty, .. } => result = op.apply(*ty, operands),
            Op::Branch { target } => after.next[index] = thread.label(target).unwrap(),
            _ => {}
        }
        // `r5` counts rounds and is never looked at; keeping it would make the states endless.
        if let Some(to) = code.op.destination().filter(|to| *to != "r5") {
            after.registers[index][slot(to)] = result;
        }
        Some(after)
    }

    fn state(&self, test: &Test) -> Vec<i64> {
        let value = |observable: &Observable| match observable {
            Observable::Location(name) => self.memory[test.location(name).unwrap()],
            Observable::Register { thread, name } => {
                let mut registers = test.threads[*thread].registers.iter();
                self.registers[*thread][registers.position(|r| r.name == *name).unwrap()]
            }
        };
        StateLayout::shown(test).observables().iter().map(value).collect()
    }
}

/// The final states, and whether a fair schedule can go on for ever.
fn interleave(test: &Test) -> (Vec<Vec<i64>>, bool) {
    let threads = test.threads.len();
    let registers = test.threads.iter().map(|thread| vec![0; thread.registers.len()]).collect();
    let mut machines = vec![Machine { next: vec![0; threads], registers, memory: vec![0; 2] }];
    let mut numbers = HashMap::from([(machines[0].clone(), 0)]);
    let mut moves: Vec<Vec<Option<usize>>> = Vec::new();
    while let Some(machine) = machines.get(moves.len()).cloned() {
        let mut number = |next: Machine| {
            *numbers.entry(next.clone()).or_insert_with(|| {
                machines.push(next);
                machines.len() - 1
            })
        };
        moves
            .push((0..threads).map(|thread| machine.step(test, thread).map(&mut number)).collect());
    }
    let is_final = |number: usize| moves[number].iter().all(Option::is_none);
    let states: BTreeSet<_> =
        (0..moves.len()).filter(|&n| is_final(n)).map(|n| machines[n].state(test)).collect();
    // Keep the states from which, staying among those kept, each thread can move again or is done.
    let mut kept: Vec<bool> = (0..moves.len()).map(|number| !is_final(number)).collect();
    loop {
        let before = kept.clone();
        for thread in 0..threads {
            let mut good: Vec<bool> = (0..moves.len())
                .map(|n| kept[n] && moves[n][thread].is_none_or(|to| kept[to]))
                .collect();
            let leads_on = |good: &[bool], n: usize| moves[n].iter().flatten().any(|&to| good[to]);
            let mut grew = true;
            while std::mem::take(&mut grew) {
                for n in (0..moves.len()).rev() {
                    if kept[n] && !good[n] && leads_on(&good, n) {
                        (good[n], grew) = (true, true);
                    }
                }
            }
            kept = (0..moves.len()).map(|n| good[n] && leads_on(&good, n)).collect();
        }
        if kept == before {
            return (states.into_iter().collect(), kept.contains(&true));
        }
    }
}

#[test]
fn states_and_hangs_are_those_of_the_interleaving_machine() {
    let (model, mut random) = (Model::load("sc", None).unwrap(), Random::seed_from_u64(3));
    let options = Options { termination: true, ..Options::default() };
    let mut decided = [0; 2];
    for _ in 0..600 {
        let (text, test) = random_test(&mut random, 3);
        let (found, (states, hangs)) =
            (model.outcomes(&test, &options).unwrap(), interleave(&test));
        assert!(found.states.iter().all(|state| states.contains(state)), "{text}");
        assert!(found.terminates().is_none_or(|terminates| terminates != hangs), "{text}");
        if found.is_complete() {
            assert_eq!(found.states, states, "{text}");
            decided[usize::from(hangs)] += 1;
        } else {
            let has_effects = text.contains("st.relaxed.gpu y") || text.contains("atom.relaxed");
            assert!(has_effects, "a spin was not decided: {:?} in {text}", found.gaps);
        }
    }
    assert!(decided.iter().all(|&count| count > 150), "{decided:?}");
}

#[test]
fn leaving_out_idle_rounds_loses_no_state_under_ptx() {
    let (model, mut random) = (Model::load("ptx-7.5", None).unwrap(), Random::seed_from_u64(4));
    let mut compared = 0;
    while compared < 150 {
        let (text, test) = random_test(&mut random, 2);
        let found = model.outcomes(&test, &Options::default()).unwrap();
        if found.is_complete()
            && text.matches("atom").count() <= 1
            && text.matches("L").count() <= 4
        {
            let unrolled =
                naive::outcomes(&model, &test, if text.contains("atom") { 1 } else { 2 }).unwrap();
            assert!(unrolled.states.iter().all(|state| found.states.contains(state)), "{text}");
            assert_eq!(unrolled.states.is_empty(), found.states.is_empty(), "{text}");
            compared += 1;
        }
    }
}
