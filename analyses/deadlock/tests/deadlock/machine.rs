//! Small random programs, their text in C, and every interleaving of them. This shares nothing
//! with the front end or the analysis.

use rustc_hash::FxHashSet;

/// Four plain mutexes in an array, two from one allocation site, and these.
pub const PLAIN_LOCKS: usize = 6;
pub const RECURSIVE: usize = 6;
pub const READ_WRITE: usize = 7;
pub const SPINLOCK: usize = 8;
pub const LOCKS: usize = 9;

#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum Lock {
    Fixed(usize),
    /// The running function's parameter.
    Given,
}

#[derive(Clone, Debug)]
pub enum Statement {
    Acquire(Lock),
    Read,
    Release(Lock),
    /// Runs the block and releases the lock, if it can be had at once.
    Try(Lock, Vec<Statement>),
    /// Gives up a mutex and takes it again, in a condition wait with a time limit.
    Wait(Lock),
    Either(Vec<Statement>, Vec<Statement>),
    /// Branches on whether the parameter is this plain lock.
    IfGiven(usize, Vec<Statement>, Vec<Statement>),
    /// Takes the parameter and this lock of the array in order of address, if they differ.
    InOrder(usize),
    Repeat(usize, Vec<Statement>),
    Call(usize, Lock),
    /// Calls with whatever the shared pointer holds.
    CallShared(usize),
    Share(Lock),
    /// Starts a function, and keeps its handle in one of the running call's two variables.
    Start(usize, Lock, usize),
    Join(usize),
    Exit,
}

/// Function 0 is the main thread's. Each calls and starts only later ones.
pub struct Program(pub Vec<Vec<Statement>>);

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Free,
    BlocksItself,
    /// Threads can block each other, but none itself.
    Deadlock,
}

const PRELUDE: &str =
    "typedef union { char bytes[56]; long aligned; } lock; typedef unsigned long thread;
int pthread_mutex_init(lock *, void *), pthread_mutex_lock(lock *), pthread_mutex_trylock(lock *),
  pthread_mutex_unlock(lock *), pthread_rwlock_wrlock(lock *), pthread_rwlock_rdlock(lock *),
  pthread_rwlock_trywrlock(lock *), pthread_rwlock_unlock(lock *), pthread_mutexattr_init(int *),
  pthread_mutexattr_settype(int *, int), pthread_cond_timedwait(lock *, lock *, void *), rand(void),
  pthread_create(thread *, void *, void *(*)(void *), void *), pthread_join(thread, void *);
void *malloc(unsigned long), pthread_exit(void *);
lock row[4], *heap[2], recursive, rw, changed, *_Atomic shared = row; int word;
void take(lock *it) { pthread_mutex_lock(it); }
void *f0(void *), *f1(void *), *f2(void *), *f3(void *), *f4(void *);
int main(void) { int type; pthread_mutexattr_init(&type); pthread_mutexattr_settype(&type, 1);
  pthread_mutex_init(&recursive, &type);
  for (int i = 0; i < 2; i++) pthread_mutex_init(heap[i] = malloc(sizeof(lock)), 0);
  f0(row); }
";

fn address(lock: Lock) -> String {
    match lock {
        Lock::Given => "given".to_owned(),
        Lock::Fixed(RECURSIVE) => "&recursive".to_owned(),
        Lock::Fixed(at @ 0..4) => format!("&row[{at}]"),
        Lock::Fixed(at) => format!("heap[{}]", at - 4),
    }
}

fn text(block: &[Statement]) -> String {
    use Statement::*;
    let statement = |statement: &Statement| match *statement {
        Acquire(Lock::Fixed(READ_WRITE)) => "pthread_rwlock_wrlock(&rw);".to_owned(),
        Acquire(Lock::Fixed(SPINLOCK)) => "while (__sync_lock_test_and_set(&word, 1));".to_owned(),
        Acquire(lock @ Lock::Fixed(0 | 2)) => format!("pthread_mutex_lock({});", address(lock)),
        Acquire(lock) => format!("take({});", address(lock)),
        Read => "pthread_rwlock_rdlock(&rw);".to_owned(),
        Release(Lock::Fixed(READ_WRITE)) => "pthread_rwlock_unlock(&rw);".to_owned(),
        Release(Lock::Fixed(SPINLOCK)) => "__sync_lock_release(&word);".to_owned(),
        Release(lock) => format!("pthread_mutex_unlock({});", address(lock)),
        Try(lock, ref body) => {
            let attempt = match lock {
                Lock::Fixed(READ_WRITE) => "pthread_rwlock_trywrlock(&rw)".to_owned(),
                _ => format!("pthread_mutex_trylock({})", address(lock)),
            };
            format!("if (!{attempt}) {{\n{}{}}}", text(body), text(&[Release(lock)]))
        }
        Wait(lock) => format!("pthread_cond_timedwait(&changed, {}, 0);", address(lock)),
        Either(ref a, ref b) => format!("if (rand()) {{\n{}}} else {{\n{}}}", text(a), text(b)),
        IfGiven(lock, ref a, ref b) => {
            format!(
                "if (given == {}) {{\n{}}} else {{\n{}}}",
                address(Lock::Fixed(lock)),
                text(a),
                text(b)
            )
        }
        InOrder(at) => format!(
            "{{ lock *x = given, *y = &row[{at}]; if (x != y) {{ if (y < x) x = y, y = given;\n\
             take(x); take(y); pthread_mutex_unlock(x); pthread_mutex_unlock(y); }} }}"
        ),
        Repeat(count, ref body) => {
            format!("for (int i = 0; i < {count}; i++) {{\n{}}}", text(body))
        }
        Call(function, lock) => format!("f{function}({});", address(lock)),
        CallShared(function) => format!("f{function}(shared);"),
        Share(lock) => format!("shared = {};", address(lock)),
        Start(function, lock, at) => {
            format!("pthread_create(&t[{at}], 0, f{function}, {});", address(lock))
        }
        Join(at) => format!("pthread_join(t[{at}], 0);"),
        Exit => "pthread_exit(0);".to_owned(),
    };
    block.iter().map(|it| statement(it) + "\n").collect()
}

impl Program {
    pub fn text(&self) -> String {
        let function = |(index, body): (usize, &Vec<Statement>)| {
            format!("void *f{index}(void *given) {{ thread t[2];\n{}return 0; }}\n", text(body))
        };
        PRELUDE.to_owned() + &self.0.iter().enumerate().map(function).collect::<String>()
    }

    /// `None` if there are too many states.
    pub fn explore(&self, max_states: usize) -> Option<Outcome> {
        let code = Code::new(self);
        let main = Thread { frames: vec![code.frame(0, 0)], holds: [0; LOCKS], reads: 0 };
        let mut pending = vec![State { threads: vec![main], shared: 0 }];
        let (mut seen, mut outcome) = (FxHashSet::default(), Outcome::Free);
        while let Some(state) = pending.pop() {
            if seen.len() > max_states {
                return None;
            } else if seen.contains(&state) {
                continue;
            }
            let before = pending.len();
            for (id, thread) in state.threads.iter().enumerate() {
                let steps = code.steps(&state, id);
                let alone = || State { threads: vec![thread.clone()], shared: 0 };
                let acquires = |frame: &Frame| {
                    matches!(
                        code.instructions[frame.at].0,
                        Some(Statement::Acquire(_) | Statement::Read)
                    )
                };
                if steps.is_empty()
                    && thread.frames.last().is_some_and(acquires)
                    && code.steps(&alone(), 0).is_empty()
                {
                    return Some(Outcome::BlocksItself);
                }
                pending.extend(steps);
            }
            if pending.len() == before && state.threads.iter().any(|it| !it.frames.is_empty()) {
                outcome = Outcome::Deadlock;
            }
            seen.insert(state);
        }
        Some(outcome)
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Frame {
    at: usize,
    given: usize,
    handles: [usize; 2],
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Thread {
    frames: Vec<Frame>,
    holds: [u8; LOCKS],
    reads: u8,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct State {
    threads: Vec<Thread>,
    shared: usize,
}

/// Each instruction has the one that follows it, and a branch also has the other one.
struct Code {
    instructions: Vec<(Option<Statement>, usize, usize)>,
    entries: Vec<usize>,
}

impl Code {
    const RETURN: usize = 0;

    fn new(program: &Program) -> Code {
        let mut code = Code { instructions: vec![(None, 0, 0)], entries: Vec::new() };
        code.entries = program.0.iter().map(|body| code.block(body, Code::RETURN)).collect();
        code
    }

    fn block(&mut self, block: &[Statement], next: usize) -> usize {
        use Statement::*;
        block.iter().rev().fold(next, |next, statement| {
            let (first, second) = match *statement {
                Repeat(count, ref body) => {
                    return (0..count).fold(next, |next, _| self.block(body, next));
                }
                Wait(lock) => return self.block(&[Release(lock), Acquire(lock)], next),
                Try(lock, ref body) => {
                    (self.block(&[&body[..], &[Release(lock)]].concat(), next), next)
                }
                Either(ref a, ref b) | IfGiven(_, ref a, ref b) => {
                    (self.block(a, next), self.block(b, next))
                }
                InOrder(at) => {
                    let mut both =
                        |x, y| self.block(&[Acquire(x), Acquire(y), Release(x), Release(y)], next);
                    let (up, down) =
                        (both(Lock::Given, Lock::Fixed(at)), both(Lock::Fixed(at), Lock::Given));
                    self.instructions.push((Some(InOrder(at)), up, down));
                    self.instructions.push((
                        Some(IfGiven(at, Vec::new(), Vec::new())),
                        next,
                        self.instructions.len() - 1,
                    ));
                    return self.instructions.len() - 1;
                }
                _ => (next, next),
            };
            self.instructions.push((Some(statement.clone()), first, second));
            self.instructions.len() - 1
        })
    }

    fn frame(&self, function: usize, given: usize) -> Frame {
        Frame { at: self.entries[function], given, handles: [0; 2] }
    }

    fn steps(&self, before: &State, id: usize) -> Vec<State> {
        use Statement::*;
        let Some(frame) = before.threads[id].frames.last() else { return Vec::new() };
        let (statement, first, second) = &self.instructions[frame.at];
        let which = |lock| if let Lock::Fixed(at) = lock { at } else { frame.given };
        let is_free = |lock: usize| {
            let lets = |(other, it): (usize, &Thread)| {
                (it.holds[lock] == 0 || (other == id && lock == RECURSIVE))
                    && (it.reads == 0 || lock != READ_WRITE)
            };
            before.threads.iter().enumerate().all(lets)
        };
        let go = |at: usize| {
            let mut state = before.clone();
            state.threads[id].frames.last_mut().unwrap().at = at;
            state
        };
        let mut state = go(*first);
        let own = &mut state.threads[id];
        match *statement {
            // The process ends when `main` returns.
            None if id == 0 && own.frames.len() == 1 => state.threads.clear(),
            None => drop(own.frames.pop()),
            Some(Acquire(lock) | Try(lock, _)) if is_free(which(lock)) => {
                own.holds[which(lock)] += 1
            }
            Some(Try(..)) => return vec![go(*second)],
            Some(Read) if before.threads.iter().all(|it| it.holds[READ_WRITE] == 0) => {
                own.reads += 1
            }
            Some(Release(Lock::Fixed(READ_WRITE))) if own.reads > 0 => own.reads -= 1,
            Some(Release(lock)) => own.holds[which(lock)] -= 1,
            Some(Either(..)) => return vec![state, go(*second)],
            Some(IfGiven(lock, ..)) => {
                return vec![if frame.given == lock { state } else { go(*second) }];
            }
            Some(InOrder(lock)) => {
                return vec![if frame.given < lock { state } else { go(*second) }];
            }
            Some(Call(function, lock)) => own.frames.push(self.frame(function, which(lock))),
            Some(CallShared(function)) => own.frames.push(self.frame(function, before.shared)),
            Some(Share(lock)) => state.shared = which(lock),
            Some(Start(function, lock, at)) => {
                own.frames.last_mut().unwrap().handles[at] = before.threads.len();
                let frames = vec![self.frame(function, which(lock))];
                state.threads.push(Thread { frames, holds: [0; LOCKS], reads: 0 });
            }
            Some(Join(at)) if before.threads[frame.handles[at]].frames.is_empty() => {}
            Some(Exit) => own.frames.clear(),
            Some(Acquire(_) | Read | Join(_)) => return Vec::new(),
            Some(Repeat(..) | Wait(_)) => unreachable!("these are expanded"),
        }
        vec![state]
    }
}
