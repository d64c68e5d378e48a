//! What an edge does.

use crate::{Condition, Expr, Register, Value};

/// Of a load or a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Strength {
    Plain,
    /// C's `volatile`, which may be polled but still races. CUDA's is atomic.
    Volatile,
    Atomic,
}

/// One indivisible step.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Op {
    Skip,
    Assign {
        to: Register,
        value: Expr,
    },
    /// The edge can be taken only if the condition holds.
    Assume(Condition),
    /// Reads as many bits as `to` has.
    Load {
        to: Register,
        address: Value,
        strength: Strength,
    },
    Store {
        address: Value,
        value: Value,
        bits: u32,
        strength: Strength,
    },
    /// An atomic read-modify-write, which gives the old value.
    Update {
        old: Register,
        address: Value,
        op: UpdateOp,
        value: Value,
    },
    /// Writes `new` if the old value is `expected`. A `weak` one may fail even then.
    CompareExchange {
        old: Register,
        succeeded: Register,
        address: Value,
        expected: Value,
        new: Value,
        weak: bool,
    },
    /// `memmove`. With `bytes` of [`Value::Any`], up to the end of the array or object.
    Copy {
        to: Value,
        from: Value,
        bytes: Value,
    },
    /// `memset`. With `byte` of [`Value::Any`] or [`Value::Foreign`], each byte may differ.
    Fill {
        to: Value,
        byte: Value,
        bytes: Value,
    },
    /// A new object. Failure, where C allows it, is another edge that assigns null.
    Allocate {
        to: Register,
        bytes: Value,
        zeroed: bool,
    },
    Free(Value),
    /// A thread's or block's index or count in CUDA, such as `tid.x`. It is fixed for a thread.
    Coordinate {
        to: Register,
        name: &'static str,
    },
    Call {
        to: Option<Register>,
        callee: Value,
        arguments: Vec<Value>,
    },
    /// Leads to the function's exit.
    Return(Option<Value>),
    /// A library call that neither blocks on the program nor keeps its arguments. It may read
    /// through them. What it writes and returns is on the edges that follow.
    Library {
        name: String,
        arguments: Vec<Value>,
    },
    /// Code outside the program learns the value, and may from now on read, write or call
    /// whatever it leads to.
    Escape(Value),
    Sync(Sync),
    /// `setjmp` returning again: taken only by a [`Op::LongJump`] to the buffer, or by a thread
    /// that exits while the buffer is pushed.
    Land(Value),
    LongJump(Value),
    /// `pthread_cleanup_push`; see [`crate::Function::cleanup_handlers`].
    PushCleanup(Value),
    PopCleanup,
    /// Reaching this edge violates the assertion of this index in [`crate::Program::assertions`].
    Fail(usize),
    /// Ends the whole process.
    Halt,
    /// A construct that has no model. An analysis that reaches it is undecided.
    Unsupported(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UpdateOp {
    Exchange,
    Add,
    Sub,
    And,
    Or,
    Xor,
    SignedMax,
    SignedMin,
    UnsignedMax,
    UnsignedMin,
    /// Leaves any value: floating-point and wrapping increments, and `nand`.
    Other,
}

/// Threads and synchronisation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Sync {
    /// Starts a thread. A `signal` handler is a thread that interrupts another one.
    Spawn {
        thread: Option<Register>,
        routine: Value,
        arguments: Vec<Value>,
        signal: bool,
    },
    Join {
        result: Option<Register>,
        thread: Value,
    },
    Detach(Value),
    Cancel(Value),
    /// Ends the thread, after its cleanup handlers. A `cancelled` exit is open only to a thread
    /// that some [`Sync::Cancel`] names.
    Exit {
        result: Value,
        cancelled: bool,
    },
    /// Sets the type in mutex attributes. [`Sync::InitMutex`] has the outcome.
    SetMutexType {
        attributes: Value,
        types: MutexTypes,
    },
    InitMutex {
        lock: Value,
        attributes: Value,
        types: MutexTypes,
    },
    InitSemaphore {
        semaphore: Value,
        count: Value,
    },
    /// Takes a lock, or a unit of a semaphore. `status` becomes 0, or an error number where an
    /// error-checking mutex refuses. `shared` is a read lock.
    Acquire {
        lock: Value,
        kind: LockKind,
        shared: bool,
        patience: Patience,
        status: Option<Register>,
    },
    /// An attempt fails. The [`Sync::Acquire`] by which it succeeds leaves the same node.
    Busy {
        lock: Value,
        kind: LockKind,
    },
    Release {
        lock: Value,
        kind: LockKind,
        status: Option<Register>,
    },
    /// A condition wait is a release, this, and an acquire.
    Wait {
        on: Value,
        event: Event,
    },
    /// Signals a condition variable, or marks a write that sets an [`Event::Flag`].
    Signal {
        on: Value,
        all: bool,
    },
    Fence,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum LockKind {
    /// `pthread_mutex_t` or `mtx_t`, of the types that [`crate::PointsTo::mutex_types`] gives.
    Mutex,
    ReadWrite,
    /// `pthread_spinlock_t`, the control of `pthread_once`, or a lock that the user named.
    Plain,
    /// A hand-written spinlock. Any thread can release it, whether it holds it or not.
    Spin,
    /// A hand-written spinlock that stores a computed value. It excludes other threads only if
    /// that value never is the one that means free.
    TaggedSpin,
    Semaphore,
    /// The recursive lock of a `FILE`. It appears only in programs that call `flockfile`.
    Stream,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    /// Waits until it has the lock.
    Block,
    /// Gives up at once or after a time.
    Try,
    /// Gives up, but in a loop that may try again without bound.
    Retry,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Event {
    /// May end at any time, as POSIX allows.
    Condition,
    /// A condition wait with a time limit.
    TimedCondition,
    Barrier,
    /// `__syncthreads`. Its operand is a variable that stands for the barrier.
    BlockBarrier,
    /// Marks a loop that polls a word to which only one constant is ever written. The loop's
    /// own edges follow.
    Flag,
    /// Marks any other loop that polls memory and was not recognised as a lock.
    Memory,
}

/// The types that a mutex may have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct MutexTypes {
    pub normal: bool,
    pub recursive: bool,
    pub error_checking: bool,
}

impl MutexTypes {
    pub const NORMAL: MutexTypes = MutexTypes::of(true, false, false);
    pub const RECURSIVE: MutexTypes = MutexTypes::of(false, true, false);
    pub const ERROR_CHECKING: MutexTypes = MutexTypes::of(false, false, true);
    pub const ANY: MutexTypes = MutexTypes::of(true, true, true);

    const fn of(normal: bool, recursive: bool, error_checking: bool) -> MutexTypes {
        MutexTypes { normal, recursive, error_checking }
    }

    /// From a `PTHREAD_MUTEX_*` constant of Linux.
    pub(crate) fn numbered(number: Option<u64>) -> MutexTypes {
        match number {
            Some(0 | 3) => MutexTypes::NORMAL,
            Some(1) => MutexTypes::RECURSIVE,
            Some(2) => MutexTypes::ERROR_CHECKING,
            _ => MutexTypes::ANY,
        }
    }

    pub fn union(self, other: MutexTypes) -> MutexTypes {
        MutexTypes::of(
            self.normal || other.normal,
            self.recursive || other.recursive,
            self.error_checking || other.error_checking,
        )
    }
}

impl From<Sync> for Op {
    fn from(sync: Sync) -> Op {
        Op::Sync(sync)
    }
}

impl Op {
    pub(crate) fn copy(to: Register, value: Value) -> Op {
        Op::Assign { to, value: Expr::Value(value) }
    }

    pub(crate) fn acquire(lock: Value, kind: LockKind) -> Op {
        Sync::Acquire { lock, kind, shared: false, patience: Patience::Block, status: None }.into()
    }

    pub(crate) fn release(lock: Value, kind: LockKind) -> Op {
        Sync::Release { lock, kind, status: None }.into()
    }

    /// The values that it reads.
    pub fn operands(&self) -> Vec<Value> {
        self.clone().operands_mut().into_iter().map(|value| *value).collect()
    }

    /// The registers that it writes.
    pub fn results(&self) -> impl Iterator<Item = Register> + use<> {
        let results = match *self {
            Op::Assign { to, .. }
            | Op::Load { to, .. }
            | Op::Update { old: to, .. }
            | Op::Allocate { to, .. }
            | Op::Coordinate { to, .. } => [Some(to), None],
            Op::CompareExchange { old, succeeded, .. } => [Some(old), Some(succeeded)],
            Op::Call { to, .. }
            | Op::Sync(
                Sync::Spawn { thread: to, .. }
                | Sync::Join { result: to, .. }
                | Sync::Acquire { status: to, .. }
                | Sync::Release { status: to, .. },
            ) => [to, None],
            _ => [None, None],
        };
        results.into_iter().flatten()
    }

    pub(crate) fn results_mut(&mut self) -> Vec<&mut Register> {
        match self {
            Op::Assign { to, .. }
            | Op::Load { to, .. }
            | Op::Update { old: to, .. }
            | Op::Allocate { to, .. }
            | Op::Coordinate { to, .. } => vec![to],
            Op::CompareExchange { old, succeeded, .. } => vec![old, succeeded],
            _ => self.optional_result().and_then(Option::as_mut).into_iter().collect(),
        }
    }

    pub(crate) fn optional_result(&mut self) -> Option<&mut Option<Register>> {
        match self {
            Op::Call { to, .. }
            | Op::Sync(
                Sync::Spawn { thread: to, .. }
                | Sync::Join { result: to, .. }
                | Sync::Acquire { status: to, .. }
                | Sync::Release { status: to, .. },
            ) => Some(to),
            _ => None,
        }
    }

    /// The memory that it writes, as an address.
    pub fn written(&self) -> Option<Value> {
        match *self {
            Op::Store { address, .. }
            | Op::Update { address, .. }
            | Op::CompareExchange { address, .. }
            | Op::Copy { to: address, .. }
            | Op::Fill { to: address, .. } => Some(address),
            _ => None,
        }
    }

    pub(crate) fn operands_mut(&mut self) -> Vec<&mut Value> {
        match self {
            Op::Assign { value, .. } => value.operands_mut(),
            Op::Assume(Condition { left, right, .. }) => vec![left, right],
            Op::Load { address: value, .. }
            | Op::Allocate { bytes: value, .. }
            | Op::Free(value)
            | Op::Return(Some(value))
            | Op::Escape(value)
            | Op::Land(value)
            | Op::LongJump(value)
            | Op::PushCleanup(value) => vec![value],
            Op::Store { address, value, .. } | Op::Update { address, value, .. } => {
                vec![address, value]
            }
            Op::CompareExchange { address, expected, new, .. } => vec![address, expected, new],
            Op::Copy { to, from, bytes } | Op::Fill { to, byte: from, bytes } => {
                vec![to, from, bytes]
            }
            Op::Call { callee, arguments, .. }
            | Op::Sync(Sync::Spawn { routine: callee, arguments, .. }) => {
                std::iter::once(callee).chain(arguments).collect()
            }
            Op::Library { arguments, .. } => arguments.iter_mut().collect(),
            Op::Sync(
                Sync::Join { thread: value, .. }
                | Sync::Detach(value)
                | Sync::Cancel(value)
                | Sync::Exit { result: value, .. }
                | Sync::SetMutexType { attributes: value, .. }
                | Sync::Acquire { lock: value, .. }
                | Sync::Busy { lock: value, .. }
                | Sync::Release { lock: value, .. }
                | Sync::Wait { on: value, .. }
                | Sync::Signal { on: value, .. },
            ) => vec![value],
            Op::Sync(
                Sync::InitMutex { lock: first, attributes: second, .. }
                | Sync::InitSemaphore { semaphore: first, count: second },
            ) => vec![first, second],
            Op::Skip
            | Op::Coordinate { .. }
            | Op::Return(None)
            | Op::Sync(Sync::Fence)
            | Op::PopCleanup
            | Op::Fail(_)
            | Op::Halt
            | Op::Unsupported(_) => Vec::new(),
        }
    }
}
