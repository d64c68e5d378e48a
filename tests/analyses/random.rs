//! The three analyses against exhaustive execution of random programs with up to three threads.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use warplab_bitvector::Threads;
use warplab_cpg::Fault;
use warplab_duet::Domain;
use warplab_program::{Options, Program, load};

use crate::machine::{
    ATOMIC, Expression, GLOBALS, Instruction, Observed, Operand, Routines, Site, execute,
};

struct Generator {
    seed: u64,
    draws: u64,
    code: Vec<Instruction>,
}

impl Generator {
    fn below(&mut self, bound: usize) -> usize {
        self.draws += 1;
        BuildHasherDefault::<DefaultHasher>::default().hash_one((self.seed, self.draws)) as usize
            % bound
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    fn expression(&mut self, global: Option<usize>, operators: &[&'static str]) -> Expression {
        let (operator, local) = (self.pick(operators), Operand::Local(self.below(2)));
        let right = match operator {
            "/" | "%" | ">>" => Operand::Constant(self.pick(&[1, 2, 3])),
            _ if self.below(4) == 0 => Operand::Local(self.below(2)),
            _ => Operand::Constant(self.pick(&[0, 0, 1, 1, 1, 2, 3, -1, 100])),
        };
        Expression(global.map_or(local, Operand::Global), operator, right)
    }

    fn block(&mut self, held: usize, depth: usize) {
        const ARITHMETIC: [&str; 11] = ["+", "+", "+", "+", "-", "-", "*", "/", "%", "&", ">>"];
        for _ in 0..=self.below(2 + depth / 2) {
            let (global, local, lock) = (self.below(GLOBALS), self.below(2), self.below(3) / 2);
            let source = (self.below(4) > 0).then_some(global);
            let instruction = match self.below(14) {
                0..4 if depth > 0 && held >> lock & 1 == 0 => {
                    self.code.push(Instruction::Lock(lock));
                    self.block(held | 1 << lock, depth - 1);
                    Instruction::Unlock(lock)
                }
                4..6 if depth > 0 => {
                    let (condition, at) =
                        (self.expression(source, &["<", "<u", ">=", "==", "!="]), self.code.len());
                    self.code.push(Instruction::JumpIf(condition, 0));
                    self.block(held, depth - 1);
                    self.code[at] = Instruction::JumpIf(condition, self.code.len());
                    Instruction::Probe(self.expression(source, &["+", "-"]))
                }
                6 => Instruction::Assign(local, self.expression(source, &ARITHMETIC)),
                7 if global == ATOMIC => Instruction::FetchAdd(self.pick(&[1, 255, 100])),
                7 => Instruction::Swap(self.pick(&[0, 0, 1]), self.pick(&[0, 1, 2])),
                8 => Instruction::Store(
                    global,
                    Expression(
                        Operand::Constant(self.pick(&[0, 1, 2, 127])),
                        "+",
                        Operand::Constant(0),
                    ),
                ),
                9..11 => {
                    let change = self.expression(Some(global), &ARITHMETIC);
                    self.code.push(Instruction::Assign(local, change));
                    let target = self.pick(&[global, global, 0]);
                    Instruction::Store(
                        target,
                        Expression(Operand::Local(local), "+", Operand::Constant(0)),
                    )
                }
                11 => {
                    self.code.push(Instruction::Assign(
                        local,
                        Expression(Operand::Global(global), "+", Operand::Constant(0)),
                    ));
                    Instruction::Probe(Expression(
                        Operand::Global((global + 1) % GLOBALS),
                        "-",
                        Operand::Local(local),
                    ))
                }
                _ => Instruction::Probe(self.expression(Some(global), &["+"])),
            };
            self.code.push(instruction);
        }
    }

    /// A `main` that is `plain` only starts threads.
    fn routines(seed: u64, plain: bool, loops: bool) -> Routines {
        let mut generator = Generator { seed, draws: 0, code: Vec::new() };
        let (threads, mut joined) = (2 + generator.below(2), 0);
        for started in 1..=threads {
            let routine = 1 + generator.below(2);
            generator.code.push(Instruction::Start(routine));
            while !plain && joined < started && (started == threads || generator.below(4) == 0) {
                if generator.below(3) == 0 {
                    generator.block(0, 1);
                }
                generator.code.push(Instruction::Join(joined));
                joined += 1;
            }
        }
        if !plain {
            generator.code.extend((0..GLOBALS).map(|global| {
                Instruction::Probe(Expression(Operand::Global(global), "+", Operand::Constant(0)))
            }));
        }
        let mut routines = vec![std::mem::take(&mut generator.code)];
        for _ in 0..2 {
            generator.block(0, 3);
            if loops && generator.below(3) == 0 {
                let condition = generator.expression(None, &["<", "!="]);
                generator.code.push(Instruction::JumpIf(condition, 0));
            }
            routines.push(std::mem::take(&mut generator.code));
        }
        routines
    }
}

struct Compiled {
    program: Program,
    text: String,
    lines: BTreeMap<Site, u32>,
    /// The lines of the assertions that execution refutes, and of those that it does not.
    refuted: BTreeSet<u32>,
    unrefuted: BTreeSet<u32>,
}

/// A probe asserts that the value is never each extreme that was seen, and never beyond them.
fn compile(routines: &Routines, probed: &Observed, any_number: bool) -> Compiled {
    let mut text = vec![
        "#include <assert.h>\n#include <pthread.h>\n#include <stdatomic.h>\nint rand(void);"
            .to_owned(),
        "signed char g0; unsigned char g1; atomic_uchar g2; pthread_mutex_t m[2];".to_owned(),
    ];
    let (mut lines, mut refuted, mut unrefuted) =
        (BTreeMap::new(), BTreeSet::new(), BTreeSet::new());
    let next = |text: &[String]| text.len() as u32 + 4;
    for (routine, code) in routines.iter().enumerate().rev() {
        let head = if routine == 0 {
            "int main(void)".to_owned()
        } else {
            format!("void *f{routine}(void *u)")
        };
        text.push(format!(
            "{head} {{ signed char r0 = 0, r1 = 0; pthread_t t[3]; int started = 0;"
        ));
        if routine == 0 && any_number {
            text.push("while (rand()) pthread_create(t, 0, rand() ? f1 : f2, 0); }".to_owned());
            continue;
        }
        for (at, instruction) in code.iter().enumerate() {
            lines.insert((routine, at), next(&text));
            text.push(format!("L{at}: {}", instruction.text()));
            if let (Instruction::Probe(value), Some(seen)) =
                (instruction, probed.values.get(&(routine, at)))
            {
                let (least, greatest) = (seen.first().unwrap(), seen.last().unwrap());
                for (test, bound, holds) in [
                    (">", least, false),
                    ("<", greatest, false),
                    (">=", least, true),
                    ("<=", greatest, true),
                ] {
                    if holds { &mut unrefuted } else { &mut refuted }.insert(next(&text));
                    text.push(format!("if (rand()) assert({} {test} {bound});", value.text()));
                }
            }
        }
        text.push(format!("L{}: return 0; }}", code.len()));
    }
    let (text, file) = (text.join("\n"), tempfile::Builder::new().suffix(".c").tempfile().unwrap());
    std::fs::write(&file, &text).unwrap();
    Compiled {
        program: load(&[file.path().to_owned()], &Options::default()).unwrap(),
        text,
        lines,
        refuted,
        unrefuted,
    }
}

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("PROPTEST_CASES").map_or(8, |cases| cases.parse().unwrap())
}

#[test]
fn invariants_proves_nothing_that_execution_refutes() {
    let (mut proved, mut true_ones) = (0, 0);
    for seed in seeds() {
        let any_number = seed % 2 == 0;
        let routines = Generator::routines(seed, any_number, true);
        let Compiled { program, text, refuted, unrefuted, .. } =
            compile(&routines, &execute(&routines), any_number);
        for domain in [Domain::Intervals, Domain::Octagons, Domain::Neighbours] {
            let report = warplab_duet::analyse(
                &program,
                warplab_duet::Options { domain: Some(domain), ..Default::default() },
            )
            .unwrap();
            for line in
                report.checks.iter().filter(|check| check.proved).map(|check| check.location.line)
            {
                assert!(
                    !refuted.contains(&line),
                    "seed {seed}, {domain:?}, line {line} of\n{text}"
                );
                proved += 1;
            }
            true_ones += unrefuted.len();
        }
    }
    assert!(2 * proved > true_ones, "only {proved} of {true_ones} tight bounds are proved");
}

#[test]
fn cpg_and_dataflow_agree_with_execution() {
    for seed in seeds() {
        let routines = Generator::routines(seed, false, false);
        let seen = execute(&routines);
        let Compiled { program, text, lines, .. } = compile(&routines, &Observed::default(), false);
        let context = format!("seed {seed}:\n{text}");
        let pair = |[a, b]: [u32; 2]| [a.min(b), a.max(b)];
        let races = BTreeSet::from_iter(
            seen.races.iter().map(|sites| pair(sites.map(|site| lines[&site]))),
        );

        let threads = Threads::new(&program).unwrap();
        let reads = threads.reaching_definitions().unwrap().items;
        for (read, write) in seen
            .definitions
            .iter()
            .flat_map(|(read, writes)| writes.iter().map(move |write| (read, write)))
        {
            let mut found = reads
                .iter()
                .filter(|it| it.location.line == lines[read])
                .flat_map(|it| &it.definitions);
            assert!(
                found.any(|it| it.line == write.map_or(0, |write| lines[&write])),
                "line {} of {context}",
                lines[read]
            );
        }
        let found = BTreeSet::from_iter(
            threads
                .races()
                .items
                .iter()
                .map(|race| pair(race.accesses.each_ref().map(|it| it.location.line))),
        );
        assert!(races.is_subset(&found), "{context}");

        for reduce in [true, false].into_iter().filter(|_| seen.complete) {
            let report = warplab_cpg::analyse(
                &program,
                warplab_cpg::Options { reduce, ..Default::default() },
            );
            let racing = report.findings.iter().filter(|it| matches!(it.fault, Fault::Race(_)));
            assert_eq!(
                BTreeSet::from_iter(
                    racing.map(|it| pair([0, 1].map(|at| it.next[at].location.line)))
                ),
                races,
                "{context}"
            );
            assert_eq!(
                report.findings.iter().any(|it| it.fault == Fault::Deadlock),
                seen.deadlocks,
                "{context}"
            );
            assert!(
                report.undecided.is_none() && !(seen.deadlocks && report.proof.is_some()),
                "{context}"
            );
            let finals = report.final_values.unwrap();
            let column =
                |global: usize| finals.names.iter().position(|name| *name == format!("g{global}"));
            let row = |row: &Vec<Option<i128>>| {
                [0, 1, 2].map(|global| column(global).map_or(0, |at| row[at].unwrap() as i32))
            };
            assert_eq!(BTreeSet::from_iter(finals.rows.iter().map(row)), seen.finals, "{context}");
        }
    }
}
