//! Programs that are not litmus tests: locks with assertions, pointers and symmetry.

use std::collections::BTreeSet;
use std::ops::ControlFlow::Continue;

use warplab_litmus::{Level, ScopeTree};
use warplab_models::program::Operand::{Constant, Register};
use warplab_models::program::{
    Access, Barrier, Guard, Instruction, Op, Operand, Program, Qualifiers, Region, Symmetry, Thread,
};
use warplab_models::{Ending, Execution, Model, Options, naive};
use warplab_ptx::Ordering::{self, AcqRel, Acquire, Relaxed, Release};
use warplab_ptx::{AtomicOp, BarrierOp, Comparison, ScalarOp, Scope, Type};

const WORD: i64 = 0x1000;
const DATA: i64 = 0x1008;
const NODES: i64 = 0x1010;
const TEST: usize = 3;

fn at(base: Operand, offset: i64, ordering: Option<Ordering>) -> Access {
    let qualifiers = Qualifiers::new(ordering.map(|ordering| (ordering, Scope::Gpu)));
    Access { base, offset, ty: Type::U64, qualifiers }
}

#[derive(Default)]
struct Code(Vec<Instruction>);

impl Code {
    fn add(&mut self, op: Op) -> usize {
        self.0.push(Instruction { guard: None, op, line: self.0.len() as u32 + 1 });
        self.0.len() - 1
    }

    /// Runs `op` if a register is `value` or, with `Ne`, if it is not.
    fn when(&mut self, register: usize, comparison: Comparison, value: i64, op: Op) -> usize {
        let operands = [Register(register), Constant(value), Constant(0)];
        self.add(Op::Compute { op: ScalarOp::Setp(comparison), ty: Type::U64, to: TEST, operands });
        let index = self.add(op);
        self.0[index].guard = Some(Guard { register: TEST, negated: false });
        index
    }

    fn atomic(&mut self, ordering: Ordering, op: AtomicOp, [b, c]: [i64; 2]) -> usize {
        let access = at(Constant(WORD), 0, Some(ordering));
        self.add(Op::Atomic { access, op, to: Some(0), operands: [Constant(b), Constant(c)] })
    }

    fn increment(&mut self) {
        self.add(Op::Load { access: at(Constant(DATA), 0, None), to: 2 });
        let operands = [Register(2), Constant(1), Constant(0)];
        self.add(Op::Compute { op: ScalarOp::Add, ty: Type::U64, to: 2, operands });
        self.add(Op::Store { access: at(Constant(DATA), 0, None), value: Register(2) });
    }

    fn land(&mut self, jump: usize) {
        self.0[jump].op = Op::Jump(self.0.len());
    }
}

fn program(threads: usize, code: impl Fn(&mut Code, i64)) -> Program {
    let thread = |index: usize| {
        let mut built = Code::default();
        code(&mut built, index as i64);
        Thread { registers: vec![0; 4], outputs: Vec::new(), code: built.0 }
    };
    let memory = Region { name: "memory".into(), address: WORD, bytes: 96, ..Region::default() };
    Program::new((0..threads).map(thread).collect(), vec![memory], ScopeTree::inter_cta(threads))
}

fn spinlock(threads: usize, acquire: Ordering, unlocked: i64) -> Program {
    program(threads, |code, _| {
        let attempt = code.atomic(acquire, AtomicOp::Cas, [0, 1]);
        code.when(0, Comparison::Ne, 0, Op::Jump(attempt));
        code.increment();
        code.atomic(Release, AtomicOp::Exch, [unlocked, 0]);
    })
}

/// Mellor-Crummey and Scott's lock. A node is a link and then a flag that grants the lock.
fn queue_lock(threads: usize, grant: Ordering) -> Program {
    program(threads, |code, index| {
        let node = NODES + 16 * index;
        code.atomic(AcqRel, AtomicOp::Exch, [node, 0]);
        let is_first = code.when(0, Comparison::Eq, 0, Op::Fail);
        code.add(Op::Store { access: at(Register(0), 0, Some(Relaxed)), value: Constant(node) });
        let wait = code.add(Op::Load { access: at(Constant(node), 8, Some(Acquire)), to: 1 });
        code.when(1, Comparison::Eq, 0, Op::Jump(wait));
        code.land(is_first);
        code.increment();
        code.atomic(Release, AtomicOp::Cas, [node, 0]);
        let is_last = code.when(0, Comparison::Eq, node, Op::Fail);
        let wait = code.add(Op::Load { access: at(Constant(node), 0, Some(Relaxed)), to: 1 });
        code.when(1, Comparison::Eq, 0, Op::Jump(wait));
        code.add(Op::Store { access: at(Register(1), 8, Some(grant)), value: Constant(1) });
        code.land(is_last);
    })
}

#[derive(Debug, Default, PartialEq)]
struct Summary {
    totals: BTreeSet<i64>,
    races: bool,
    hangs: bool,
    fails: bool,
}

impl Summary {
    fn add(&mut self, execution: &mut Execution) {
        match execution.ending() {
            Ending::Finished => self.totals.extend(execution.final_values(DATA, 8)),
            Ending::Hangs(_) => self.hangs = true,
            Ending::Failed(_) => self.fails = true,
            Ending::Unfinished => {}
        }
        let races = execution.raises("data-race");
        assert_eq!(execution.edges("data-race").map(|edges| !edges.is_empty()), Some(races));
        self.races |= races;
    }

    fn of(totals: &[i64], races: bool) -> Summary {
        Summary { totals: totals.iter().copied().collect(), races, ..Summary::default() }
    }
}

/// Also returns how many executions finish.
fn explore(program: &Program) -> (Summary, usize) {
    let (mut summary, mut finished) = (Summary::default(), 0);
    let gaps =
        Model::load("ptx-7.5", None).unwrap().explore(program, &Options::default(), |execution| {
            summary.add(execution);
            finished += usize::from(execution.ending() == Ending::Finished);
            Continue(())
        });
    assert_eq!(gaps, []);
    (summary, finished)
}

#[test]
fn locks_are_judged_as_the_enumerator_judges_them() {
    for (program, expected) in [
        (spinlock(2, Acquire, 0), Summary::of(&[2], false)),
        (spinlock(2, Relaxed, 0), Summary::of(&[1, 2], true)),
        (queue_lock(2, Release), Summary::of(&[2], false)),
        (queue_lock(2, Relaxed), Summary::of(&[1, 2], true)),
    ] {
        let mut enumerated = Summary::default();
        naive::explore(&Model::load("ptx-7.5", None).unwrap(), &program, 0, |execution| {
            enumerated.add(execution);
            Continue(())
        });
        assert_eq!(enumerated, expected);
        assert_eq!(explore(&program).0, expected);
    }
    assert_eq!(explore(&queue_lock(3, Release)).0, Summary::of(&[3], false));
    assert_eq!(explore(&spinlock(2, Acquire, 2)).0, Summary { hangs: true, ..Summary::default() });
}

#[test]
fn symmetry_leaves_one_order_of_the_contenders() {
    let mut program = spinlock(4, Acquire, 0);
    assert_eq!(explore(&program), (Summary::of(&[4], false), 24));
    program.symmetries.push(Symmetry { threads: vec![0, 1, 2, 3], address: WORD });
    assert_eq!(explore(&program), (Summary::of(&[4], false), 1));
}

#[test]
fn a_barrier_waits_only_for_threads_that_have_not_finished() {
    for (level, fails) in [(Level::Cta, false), (Level::Kernel, true)] {
        let mut program = program(3, |code, index| {
            if index == 0 {
                code.increment();
            }
            if index < 2 {
                code.add(Op::Barrier(Barrier {
                    op: BarrierOp::Sync,
                    instance: None,
                    id: Constant(0),
                    quorum: None,
                }));
                code.add(Op::Load { access: at(Constant(DATA), 0, None), to: 0 });
                code.when(0, Comparison::Ne, 1, Op::Fail);
            }
        });
        program.scopes = ScopeTree::new(3, |_, _| level);
        assert_eq!(explore(&program).0, Summary { fails, ..Summary::of(&[1], fails) });
    }
}

#[test]
fn every_width_of_matrix_gives_the_same_answer() {
    for padding in [0, 8, 20, 50, 110] {
        let mut program = spinlock(2, Relaxed, 0);
        for thread in &mut program.threads {
            let fence = Op::Fence(Qualifiers::new(Some((Acquire, Scope::Cta))));
            thread.code.extend(vec![Instruction { guard: None, op: fence, line: 0 }; padding]);
        }
        assert_eq!(explore(&program), explore(&spinlock(2, Relaxed, 0)), "{padding}");
    }
}
