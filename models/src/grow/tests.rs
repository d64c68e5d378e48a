//! Growing executions must find those that trying every combination of paths finds.

use std::collections::BTreeSet;
use std::ops::ControlFlow::{Break, Continue};
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;
use warplab_litmus::{Level, ScopeTree};
use warplab_ptx::Ordering::{AcqRel, Acquire, Relaxed, Release, Sc};
use warplab_ptx::{AtomicOp, BarrierOp, Comparison, ScalarOp, Scope, Type};

use crate::explore::{Exploration, Wanted};
use crate::options::Clock;
use crate::program::Operand::{Constant, Register};
use crate::program::{
    Access, Barrier, Guard, Instruction, Op, Program, Qualifiers, Region, Symmetry, Thread,
};
use crate::search::{Extent, Visitor};
use crate::{Ending, Execution, Gap, Model, Options};

const BASE: i64 = 0x100;
const MAX_EXECUTIONS: usize = 200;
/// A few programs have more combinations than are worth waiting for.
const PATIENCE: Duration = Duration::from_secs(5);
const SCRATCH: usize = 2;

fn pick<T: Copy>(random: &mut Random, all: &[T]) -> T {
    all[random.random_range(0..all.len())]
}

/// An access to one of two bytes, which may have a computed address and be part of a spin.
fn statement(random: &mut Random, code: &mut Vec<Instruction>, has_barriers: bool) {
    let (start, to, from) =
        (code.len(), random.random_range(0..2), Register(random.random_range(0..2)));
    let mut push = |guard, op| code.push(Instruction { guard, op, line: 0 });
    let compute = |op, operands| Op::Compute { op, ty: Type::U64, to: SCRATCH, operands };
    let (small, scope) = (
        Constant(random.random_range(0..3)),
        pick(random, &[Scope::Gpu, Scope::Gpu, Scope::Gpu, Scope::Cta]),
    );
    let test = |operand, comparison| compute(ScalarOp::Setp(comparison), [operand, small, small]);
    let (mut guard, when) = (None, Some(Guard { register: SCRATCH, negated: false }));
    let (mut base, comparison) =
        (Constant(random.random_range(0..2)), pick(random, &[Comparison::Eq, Comparison::Ne]));
    let shape = random.random_range(0..10);
    match shape {
        0 => base = from,
        1 => {
            push(None, test(from, comparison));
            guard = when;
        }
        2 if !has_barriers => {
            push(None, test(from, comparison));
            push(when, Op::Jump(start + 3));
        }
        _ => {}
    }
    let value = pick(random, &[Constant(0), Constant(1), Constant(1), Constant(2), from]);
    let ordering = pick(random, &[None, Some(Relaxed), Some(Relaxed), Some(AcqRel)]);
    let access = |ordering: Option<_>| Access {
        base,
        offset: BASE,
        ty: Type::U8,
        qualifiers: Qualifiers::new(ordering.map(|ordering| (ordering, scope))),
    };
    let or = |instead| ordering.map(|ordering| if ordering == AcqRel { instead } else { ordering });
    let op = match random.random_range(0..9) {
        0..3 => Op::Load { access: access(or(Acquire)), to },
        3..5 => Op::Store { access: access(or(Release)), value },
        5..7 => {
            let op = pick(random, &[AtomicOp::Cas, AtomicOp::Exch, AtomicOp::Add]);
            Op::Atomic {
                access: access(ordering.or(Some(Relaxed))),
                op,
                to: Some(to),
                operands: [value, Constant(1)],
            }
        }
        _ if has_barriers => Op::Barrier(Barrier {
            op: BarrierOp::Sync,
            instance: None,
            id: Constant(0),
            quorum: None,
        }),
        _ => Op::Fence(Qualifiers::new(Some((Sc, scope)))),
    };
    let spins = op.destination().is_some() && matches!(shape, 3..6) && !has_barriers;
    push(guard.filter(|_| !matches!(op, Op::Barrier(_))), op);
    if spins {
        push(None, test(Register(to), comparison));
        push(when, Op::Jump(start));
    }
}

fn program(random: &mut Random) -> Program {
    let (count, has_barriers) = (pick(random, &[2, 2, 3]), random.random_ratio(1, 5));
    let mut thread = |_| {
        let mut code = Vec::new();
        (0..random.random_range(2..=5 - count))
            .for_each(|_| statement(random, &mut code, has_barriers));
        Thread { registers: vec![0; 3], outputs: Vec::new(), code }
    };
    let mut threads: Vec<Thread> = (0..count).map(&mut thread).collect();
    if random.random_ratio(1, 4) {
        threads = vec![threads[0].clone(); count];
    }
    let memory = Region { name: "m".into(), address: BASE, bytes: 2, ..Region::default() };
    let level = if has_barriers { Level::Cta } else { Level::Kernel };
    Program::new(threads, vec![memory], ScopeTree::new(count, |_, _| level))
}

#[derive(Debug, Default, PartialEq)]
struct Seen {
    executions: BTreeSet<String>,
    /// Whether it races, hangs and finishes.
    kinds: BTreeSet<[bool; 3]>,
}

fn seen(explore: impl FnOnce(&mut Visitor) -> Vec<Gap>) -> (Seen, Vec<Gap>) {
    let mut seen = Seen::default();
    let gaps = explore(&mut |execution: &mut Execution| {
        let (ending, races) = (execution.ending(), execution.raises("data-race"));
        seen.kinds.insert([races, matches!(ending, Ending::Hangs(_)), ending == Ending::Finished]);
        seen.executions.insert(format!("{ending:?} {}", execution.witness()));
        if seen.executions.len() < MAX_EXECUTIONS { Continue(()) } else { Break(()) }
    });
    (seen, gaps)
}

#[test]
fn growing_agrees_with_trying_every_combination() {
    let cases = std::env::var("PROPTEST_CASES").map_or(400, |cases| cases.parse().unwrap());
    let (model, mut random) = (Model::load("ptx-7.5", None).unwrap(), Random::seed_from_u64(7));
    let (options, mut kinds) =
        (Options { timeout: Some(PATIENCE), ..Options::default() }, BTreeSet::new());
    assert!(model.forbids_thin_air);
    for _ in 0..cases {
        let mut program = program(&mut random);
        let explore = |program: &Program, extent: Option<Extent>| {
            let (axioms, wanted, clock) =
                (model.axioms.len(), Wanted::Everything, &Clock::start(&options));
            let exploration =
                Exploration { model: &model, axioms, program, unroll: 1, clock, wanted };
            seen(|visit| match extent {
                Some(extent) => super::run(&exploration, extent, visit),
                None => exploration.run(visit),
            })
        };
        let (grown, gaps) = explore(&program, Some(Extent::All));
        let is_unbounded = gaps.iter().any(|gap| matches!(gap, Gap::Bound { .. }));
        if is_unbounded || grown.executions.len() == MAX_EXECUTIONS {
            continue;
        }
        let (expected, expected_gaps) = explore(&program, None);
        if expected_gaps.contains(&Gap::Timeout) {
            continue;
        }
        assert_eq!(gaps, expected_gaps, "{program:?}");
        // Once a loop is seen to hide writes, growing starts again and shows further executions.
        let may_restart = expected.kinds.iter().any(|[races, ..]| *races)
            && format!("{program:?}").contains("Jump");
        assert!(grown.executions.is_superset(&expected.executions), "{program:?}");
        assert!(may_restart || grown == expected, "{program:?}");
        if program
            .threads
            .iter()
            .all(|thread| format!("{thread:?}") == format!("{:?}", program.threads[0]))
        {
            program
                .symmetries
                .push(Symmetry { threads: (0..program.threads.len()).collect(), address: BASE });
        }
        assert_eq!(explore(&program, Some(Extent::Notable)).0.kinds, grown.kinds, "{program:?}");
        kinds.extend(grown.kinds);
    }
    assert_eq!(kinds.len(), 6);
}
