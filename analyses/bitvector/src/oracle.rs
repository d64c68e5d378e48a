//! Compares the compositional solution with the product of the threads, on random programs.

use std::fmt::Write;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Rng;
use warplab_program::{Options, Program, load};

use crate::product::Product;
use crate::{Direction, Effect, Meet, Problem, Threads};

const LOCKS: u32 = 3;
const ROUTINES: u32 = 3;

/// Writes LLVM IR, which needs no compiler.
struct Writer {
    rng: Rng,
    text: String,
    names: usize,
}

impl Writer {
    fn fresh(&mut self) -> usize {
        self.names += 1;
        self.names
    }

    fn line(&mut self, line: &str) {
        writeln!(self.text, "{line}").unwrap();
    }

    /// Runs `body` never or once, or any number of times.
    fn perhaps(&mut self, repeats: bool, body: impl FnOnce(&mut Writer)) {
        let n = self.fresh();
        self.line(&format!("br label %h{n}\nh{n}:\n%c{n} = load i1, ptr @coin\nbr i1 %c{n}, label %b{n}, label %e{n}\nb{n}:"));
        body(self);
        self.line(&format!("br label %{}{n}\ne{n}:", if repeats { 'h' } else { 'e' }));
    }

    /// The last lock is a read-write lock.
    fn locked(&mut self, lock: u32, body: impl FnOnce(&mut Writer)) {
        let kind = if lock + 1 < LOCKS { "mutex" } else { "rwlock" };
        let verb = if lock + 1 < LOCKS { "" } else { ["rd", "wr"][self.rng.random_range(0..2)] };
        self.line(&format!("call i32 @pthread_{kind}_{verb}lock(ptr @l{lock})"));
        body(self);
        self.line(&format!("call i32 @pthread_{kind}_unlock(ptr @l{lock})"));
    }

    fn block(&mut self, held: u32, depth: u32) {
        for _ in 0..self.rng.random_range(u32::from(depth > 1)..3) {
            let lock = self.rng.random_range(0..LOCKS);
            match self.rng.random_range(0..10) {
                0 if depth > 0 => self.perhaps(lock == 0, |out| out.block(held, depth - 1)),
                1..8 if depth > 0 && held >> lock & 1 == 0 => {
                    self.locked(lock, |out| out.block(held | 1 << lock, depth - 1))
                }
                _ => self.line("store i32 1, ptr @x"),
            }
        }
    }

    fn start(&mut self, routine: u32) {
        self.line(&format!(
            "call i32 @pthread_create(ptr %t{routine}, ptr null, ptr @f{routine}, ptr null)"
        ));
    }

    fn join(&mut self, routine: u32) {
        let n = self.fresh();
        self.line(&format!(
            "%j{n} = load i64, ptr %t{routine}\ncall i32 @pthread_join(i64 %j{n}, ptr null)"
        ));
    }

    fn begin(&mut self, header: &str) {
        self.line(&format!("define {header} {{\nentry:"));
        (0..ROUTINES).for_each(|routine| self.line(&format!("%t{routine} = alloca i64")));
    }

    /// A `plain` main only starts threads.
    fn program(&mut self, plain: bool) {
        self.line("@x = external global i32\n@coin = external constant i1");
        (0..LOCKS)
            .for_each(|lock| self.line(&format!("@l{lock} = global [56 x i8] zeroinitializer")));
        self.line(
            "declare i32 @pthread_create(ptr, ptr, ptr, ptr)\ndeclare i32 @pthread_join(i64, ptr)",
        );
        for name in
            ["mutex_lock", "mutex_unlock", "rwlock_rdlock", "rwlock_wrlock", "rwlock_unlock"]
        {
            self.line(&format!("declare i32 @pthread_{name}(ptr)"));
        }
        let shape = self.rng.random_range(0..4);
        for routine in 0..ROUTINES {
            self.begin(&format!("ptr @f{routine}(ptr %a)"));
            let nests = !plain && shape == 0 && routine == 0;
            if nests {
                self.start(2);
            }
            self.block(0, if plain && routine < 2 { 4 } else { 2 });
            if nests {
                self.perhaps(false, |out| out.join(2));
            }
            self.line("ret ptr null\n}");
        }
        self.begin("i32 @main()");
        self.block(0, 1);
        match (plain, shape) {
            (true, 0) => self.perhaps(true, |out| out.start(0)),
            (true, _) => (0..2 + u32::from(shape == 1)).for_each(|routine| self.start(routine)),
            (false, 1) => self.locked(0, |out| (0..2).for_each(|routine| out.start(routine))),
            (false, 2) => self.perhaps(true, |out| {
                out.start(0);
                out.block(0, 1);
                out.join(0);
            }),
            (false, _) => {
                for (routine, starts) in [(0, true), (1, true), (0, false), (2, true), (1, false)] {
                    if starts {
                        self.start(routine)
                    } else {
                        self.join(routine)
                    }
                    self.block(0, 0);
                }
            }
        }
        if !plain {
            self.block(0, 2);
        }
        self.line("ret i32 0\n}");
    }
}

fn program(seed: u64, plain: bool) -> (Program, Rng, String) {
    let mut writer = Writer { rng: Rng::seed_from_u64(seed), text: String::new(), names: 0 };
    writer.program(plain);
    let file = tempfile::Builder::new().suffix(".ll").tempfile().unwrap();
    std::fs::write(&file, &writer.text).unwrap();
    (load(&[file.path().to_owned()], &Options::default()).unwrap(), writer.rng, writer.text)
}

fn problem(threads: &Threads, rng: &mut Rng, direction: Direction, meet: Meet) -> Problem {
    let groups = Vec::from_iter((0..24).map(|group| 2 * group..2 * group + 2));
    let mut some =
        |count: usize, share: f64| Vec::from_iter((0..count).filter(|_| rng.random_bool(share)));
    let initial = some(48, 0.3);
    let mut effect = |step: &warplab_program::flat::Step| match step.writes.len() {
        0 => Effect::default(),
        _ => Effect { kills: some(24, 0.5), generates: some(48, 0.15) },
    };
    let effects = threads
        .system
        .threads
        .iter()
        .map(|thread| thread.steps.iter().map(&mut effect).collect())
        .collect();
    Problem { direction, meet, groups, initial, effects }
}

/// The definition of a must problem: what holds on every path, by descending iteration. It does not
/// go through the dual, which it thereby checks.
fn holds_sequentially(problem: &Problem, threads: &Threads) -> Vec<Vec<bool>> {
    let (main, forwards) = (&threads.system.threads[0], problem.direction == Direction::Forward);
    let mut holds = vec![vec![true; problem.facts()]; main.node_count()];
    holds[0] =
        (0..problem.facts()).map(|fact| !forwards || problem.initial.contains(&fact)).collect();
    for _ in 0..main.node_count() {
        for (step, effect) in main.steps.iter().zip(&problem.effects[0]) {
            let (source, target) =
                if forwards { (step.from, step.to) } else { (step.to, step.from) };
            holds[target] = Vec::from_iter((0..problem.facts()).map(|fact| {
                let kept = holds[source][fact] && !effect.kills.contains(&problem.group_of(fact));
                holds[target][fact] && (kept || effect.generates.contains(&fact))
            }));
        }
    }
    holds
}

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("PROPTEST_CASES").map_or(40, |cases| cases.parse().unwrap())
}

fn compare(seed: u64, plain: bool) {
    let (program, mut rng, text) = program(seed, plain);
    let threads = Threads::new(&program).unwrap();
    assert_eq!(threads.observes_main().filter(|_| plain), None, "{text}");
    let writes =
        |thread: usize, step: usize| !threads.system.threads[thread].steps[step].writes.is_empty();
    let Some(product) = Product::new(&threads.system, writes) else { return };
    let meet = if seed.is_multiple_of(2) { Meet::May } else { Meet::Must };
    for direction in [Direction::Forward, Direction::Backward] {
        let problem = problem(&threads, &mut rng, direction, meet);
        let solution = threads.compose(&problem).unwrap();
        for ((thread, node), facts) in
            product.solve(&if meet == Meet::May { problem.clone() } else { problem.dual() })
        {
            let found = solution.among(thread, node, 0..problem.facts());
            let possible = Vec::from_iter(
                (0..problem.facts()).filter(|fact| found.contains(fact) == (meet == Meet::May)),
            );
            let context =
                format!("seed {seed}, {direction:?}, thread {thread}, node {node} of\n{text}");
            assert!(
                facts.ones().all(|fact| possible.contains(&fact)),
                "a fact is missed: {context}"
            );
            let own = &threads.system.threads[thread];
            if plain && node < own.exit && (thread != 0 || !own.company(node).contains(&true)) {
                assert_eq!(possible, Vec::from_iter(facts.ones()), "{context}");
            }
        }
    }
    let pairs = product.pairs();
    threads.system.conflicts(true, |(a, first), (b, second), _| {
        let (here, there) = ((a, first.from), (b, second.from));
        let (expected, found) =
            (pairs.contains(&[here.min(there), here.max(there)]), threads.can_meet(here, there));
        assert!(
            expected == found || (found && !plain),
            "seed {seed}: {here:?} and {there:?} of\n{text}"
        );
    });
    assert!(pairs.iter().all(|&[a, b]| threads.system.parallel(a, b)), "seed {seed} of\n{text}");
}

#[test]
fn the_solution_is_that_of_the_product() {
    seeds().for_each(|seed| compare(seed, true));
}

#[test]
fn starts_and_joins_lose_no_fact() {
    seeds().for_each(|seed| compare(seed, false));
}

#[test]
fn the_dual_solves_a_must_problem() {
    for seed in 0..10 {
        let (program, mut rng, _) = program(seed, false);
        let threads = Threads::new(&program).unwrap();
        for direction in [Direction::Forward, Direction::Backward] {
            let mut problem = problem(&threads, &mut rng, direction, Meet::Must);
            problem.effects[1..]
                .iter_mut()
                .flatten()
                .for_each(|effect| *effect = Effect::default());
            let solution = threads.compose(&problem).unwrap();
            for (node, holds) in holds_sequentially(&problem, &threads).into_iter().enumerate() {
                let expected = Vec::from_iter((0..problem.facts()).filter(|&fact| holds[fact]));
                assert_eq!(solution.among(0, node, 0..problem.facts()), expected, "seed {seed}");
            }
        }
    }
}
