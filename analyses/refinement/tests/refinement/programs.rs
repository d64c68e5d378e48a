//! Small random threads over two variables and two locks, and small changes to them.

use rand::RngExt;
use rand_xoshiro::Xoshiro256PlusPlus as Random;

pub const VARIABLES: [&str; 2] = ["x", "y"];
pub const LOCKS: [&str; 2] = ["m", "n"];

/// The first number is a register, except in `Lock` and `Unlock`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Load(usize, usize),
    Store(usize, usize),
    /// Stores a constant.
    Set(u8, usize),
    /// The next step runs only if the register is not zero.
    If(usize),
    Lock(usize),
    Unlock(usize),
}

impl Step {
    pub fn is_access(self) -> bool {
        matches!(self, Step::Load(..) | Step::Store(..) | Step::Set(..))
    }
}

/// An access, which may be conditional.
fn access(random: &mut Random) -> Vec<Step> {
    let (register, variable) = (random.random_range(0..2), random.random_range(0..2));
    let step = match random.random_range(0..5) {
        0 | 1 => Step::Load(register, variable),
        2 => Step::Store(register, variable),
        _ => Step::Set(random.random_range(0..3), variable),
    };
    let test = (random.random_range(0..4) == 0).then(|| Step::If(random.random_range(0..2)));
    test.into_iter().chain([step]).collect()
}

/// Statements, each of one step or of a test and a step. Locks nest, or overlap.
pub type Thread = Vec<Vec<Step>>;

pub fn thread(random: &mut Random, statements: usize) -> Thread {
    let (mut thread, mut held) = (Vec::new(), [false; 2]);
    for _ in 0..statements {
        let lock = usize::from(random.random_range(0..4) == 0);
        if random.random_range(0..5) < if held == [false; 2] { 3 } else { 2 } {
            held[lock] ^= true;
            thread.push(vec![if held[lock] { Step::Lock(lock) } else { Step::Unlock(lock) }]);
        } else {
            thread.push(access(random));
        }
    }
    thread.extend((0..2).filter(|&lock| held[lock]).map(|lock| vec![Step::Unlock(lock)]));
    thread
}

/// Moves, drops, repeats or adds one or two accesses.
pub fn changed(random: &mut Random, original: &Thread) -> Thread {
    let mut thread = original.clone();
    for _ in 0..random.random_range(1..=2) {
        let accesses = Vec::from_iter(
            (0..thread.len()).filter(|&at| thread[at].iter().any(|it| it.is_access())),
        );
        let Some(&at) = accesses.get(random.random_range(0..accesses.len().max(1))) else { break };
        let statement = match random.random_range(0..6) {
            0 => {
                thread.remove(at);
                continue;
            }
            1 => access(random),
            2 => thread[at].clone(),
            _ => thread.remove(at),
        };
        let to = random.random_range(at.saturating_sub(2)..=(at + 2).min(thread.len()));
        thread.insert(to, statement);
    }
    thread
}

pub fn source(thread: &Thread) -> String {
    let step = |step: &Step| match *step {
        Step::Load(register, variable) => format!("r{register} = {}; ", VARIABLES[variable]),
        Step::Store(register, variable) => format!("{} = r{register}; ", VARIABLES[variable]),
        Step::Set(value, variable) => format!("{} = {value}; ", VARIABLES[variable]),
        Step::If(register) => format!("if (r{register}) "),
        Step::Lock(lock) => format!("L({}) ", LOCKS[lock]),
        Step::Unlock(lock) => format!("U({}) ", LOCKS[lock]),
    };
    thread.iter().flatten().map(step).collect()
}
