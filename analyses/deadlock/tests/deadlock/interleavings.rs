//! No deadlock that exhaustive interleaving finds in a random program is missed.
//! `WARPLAB_PROGRAMS` sets how many are tried.

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rayon::prelude::*;
use warplab_deadlock::Verdict;

use crate::check;
use crate::machine::{LOCKS, Lock, Outcome, PLAIN_LOCKS, Program, READ_WRITE, SPINLOCK, Statement};

const FUNCTIONS: usize = 5;
const MAX_STATES: usize = 3_000;

struct Writer {
    random: Xoshiro256PlusPlus,
    /// A program uses only a few locks, so that they meet.
    locks: Vec<usize>,
    function: usize,
    held: Vec<Lock>,
    /// The handles that an enclosing block has yet to join.
    open_handles: usize,
}

impl Writer {
    fn below(&mut self, count: usize) -> usize {
        self.random.random_range(0..count)
    }

    fn lock_among(&mut self, allowed: impl Fn(usize) -> bool) -> Lock {
        let fixed = self.locks.iter().copied().filter(|&it| allowed(it)).map(Lock::Fixed);
        let all: Vec<Lock> = fixed.chain([Lock::Given]).collect();
        // Taking what is already held is too easy a deadlock to spend many programs on.
        let picks = [(); 4].map(|()| all[self.below(all.len())]);
        picks.into_iter().find(|lock| !self.held.contains(lock)).unwrap_or(picks[0])
    }

    fn under(&mut self, lock: Lock, depth: usize) -> Vec<Statement> {
        self.held.push(lock);
        let body = self.block(depth);
        self.held.pop();
        body
    }

    fn block(&mut self, depth: usize) -> Vec<Statement> {
        let count = if depth == 0 { 0 } else { [0, 1, 1, 2][self.below(4)] };
        (0..count).flat_map(|_| self.statements(depth - 1)).collect()
    }

    fn start(&mut self, depth: usize) -> Vec<Statement> {
        let (at, lock) = (self.open_handles, self.lock_among(|it| it < PLAIN_LOCKS));
        let start = Statement::Start(self.later_function(), lock, at);
        self.open_handles += 1;
        let body = if self.function == 0 { self.statements(depth) } else { self.block(depth) };
        self.open_handles -= 1;
        match self.below(8) {
            0 => [vec![start], body].concat(),
            1 => {
                [vec![Statement::Repeat(2, vec![start])], body, vec![Statement::Join(at)]].concat()
            }
            2 => {
                [vec![start], body, vec![Statement::Either(vec![Statement::Join(at)], Vec::new())]]
                    .concat()
            }
            _ => [vec![start], body, vec![Statement::Join(at)]].concat(),
        }
    }

    fn later_function(&mut self) -> usize {
        self.function + 1 + self.below(FUNCTIONS - 1 - self.function)
    }

    fn statements(&mut self, depth: usize) -> Vec<Statement> {
        use Statement::*;
        let (lock, plain) = (self.lock_among(|_| true), self.lock_among(|it| it < PLAIN_LOCKS));
        let (calls, starts) =
            (self.function + 1 < FUNCTIONS, self.function < 2 && self.open_handles < 2);
        let outermost = self
            .held
            .first()
            .copied()
            .filter(|it| !matches!(it, Lock::Fixed(READ_WRITE | SPINLOCK)));
        match self.below(if self.function == 0 { 60 } else { 40 }) {
            0..2 if lock != Lock::Fixed(SPINLOCK) => vec![Try(lock, self.under(lock, depth))],
            2..4 => vec![Either(self.block(depth), self.block(depth))],
            4 => vec![IfGiven(self.locks[0], self.block(depth), self.block(depth))],
            5 => vec![Repeat(2, self.block(depth))],
            6..9 if calls => vec![Call(self.later_function(), plain)],
            9 if calls => vec![CallShared(self.later_function())],
            10 => vec![Share(plain)],
            11 if self.below(2) == 0 => vec![Either(vec![Exit], Vec::new())],
            12 if let Some(mutex) = outermost => vec![Wait(mutex)],
            13..15 if self.locks[0] < 4 => vec![InOrder(self.locks[0])],
            15..17 => {
                let body = self.under(plain, depth);
                [vec![Acquire(lock), Acquire(plain), Release(lock)], body, vec![Release(plain)]]
                    .concat()
            }
            17..20 | 40.. if starts => self.start(depth),
            _ => {
                let reads = lock == Lock::Fixed(READ_WRITE) && self.below(3) > 0;
                [
                    vec![if reads { Read } else { Acquire(lock) }],
                    self.under(lock, depth),
                    vec![Release(lock)],
                ]
                .concat()
            }
        }
    }
}

fn random_program(seed: u64) -> Program {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let locks = [PLAIN_LOCKS, 4, LOCKS, LOCKS, LOCKS].map(|count| random.random_range(0..count));
    let mut writer =
        Writer { random, locks: locks.to_vec(), function: 0, held: Vec::new(), open_handles: 0 };
    let body = |function| {
        writer.function = function;
        match function {
            0 => [writer.start(2), writer.block(3)].concat(),
            _ => writer.statements(2),
        }
    };
    Program((0..FUNCTIONS).map(body).collect())
}

#[test]
fn no_deadlock_is_missed() {
    let count = std::env::var("WARPLAB_PROGRAMS").map_or(80, |count| count.parse().unwrap());
    let compare = |seed: u64| {
        // A thread that blocks itself is easy to flag, and would hide a miss in the same program.
        let mut explored = (0..)
            .map(|attempt| random_program(seed << 16 | attempt))
            .filter_map(|it| Some((it.explore(MAX_STATES)?, it)));
        let (outcome, program) =
            explored.find(|it| it.0 != Outcome::BlocksItself || seed.is_multiple_of(8)).unwrap();
        let deadlocks = outcome != Outcome::Free;
        let verdict = check("p.c", &program.text(), &[]).verdict;
        assert!(
            !deadlocks || verdict == Verdict::PotentialDeadlock,
            "seed {seed}:\n{}",
            program.text()
        );
        (deadlocks, verdict == Verdict::DeadlockFree)
    };
    let results: Vec<(bool, bool)> = (0..count).into_par_iter().map(compare).collect();
    let deadlocking = results.iter().filter(|result| result.0).count();
    let (free, proved) =
        (results.len() - deadlocking, results.iter().filter(|result| result.1).count());
    println!(
        "{deadlocking} deadlock, all flagged; {free} do not, and {proved} of those are proved"
    );
    // An analysis that flags everything, or programs that never deadlock, would show nothing.
    assert!(
        deadlocking * 5 > results.len() && proved * 2 > free,
        "{deadlocking}, {free}, {proved}"
    );
}
