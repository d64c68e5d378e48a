//! Models of POSIX and C11 threads.

use super::builder::Builder;
use super::call::Call;
use crate::{Condition, Event, Index, LockKind, MutexTypes, Op, Patience, Storage, Sync, Value};

/// Linux's error numbers, and glibc's `thrd_*` results.
const EAGAIN: u64 = 11;
const EBUSY: u64 = 16;
const ETIMEDOUT: u64 = 110;
const THRD_BUSY: u64 = 1;
const THRD_ERROR: u64 = 2;
const THRD_TIMEDOUT: u64 = 4;
const MINUS_ONE: u64 = u32::MAX as u64;
const MTX_RECURSIVE: u64 = 1;

/// What a locking function takes, whether for reading, and its result if it can give up.
fn acquisition(name: &str) -> Option<(LockKind, bool, Option<u64>)> {
    let (family, verb) = name.strip_prefix("pthread_").unwrap_or(name).split_once('_')?;
    let (kind, busy, late) = match family {
        "mutex" | "spin" | "rwlock" if !name.starts_with("pthread_") => return None,
        "mutex" => (LockKind::Mutex, EBUSY, ETIMEDOUT),
        "spin" => (LockKind::Plain, EBUSY, ETIMEDOUT),
        "rwlock" => (LockKind::ReadWrite, EBUSY, ETIMEDOUT),
        "mtx" => (LockKind::Mutex, THRD_BUSY, THRD_TIMEDOUT),
        "sem" => (LockKind::Semaphore, MINUS_ONE, MINUS_ONE),
        _ => return None,
    };
    let ways = [("try", Some(busy)), ("timed", Some(late)), ("clock", Some(late)), ("", None)];
    let (verb, failure) =
        ways.into_iter().find_map(|(way, failure)| Some((verb.strip_prefix(way)?, failure)))?;
    matches!(verb, "lock" | "rdlock" | "wrlock" | "wait").then_some((
        kind,
        verb == "rdlock",
        failure,
    ))
}

impl Builder<'_> {
    /// Lowers a call of a function for threads, and says whether it was one.
    pub fn threads(&mut self, call: &Call) -> bool {
        self.locks(call) || self.lifetimes(call) || self.events(call) || self.thread_state(call)
    }

    pub fn cancellation_point(&mut self) {
        if self.linker.uses("pthread_cancel") {
            self.perhaps(|out| out.stop(Sync::Exit { result: Value::Any, cancelled: true }));
        }
    }

    fn locks(&mut self, call: &Call) -> bool {
        let (lock, status) = (call.argument(0), call.result);
        if let Some((kind, shared, failure)) = acquisition(call.name) {
            let acquire = |patience| Sync::Acquire { lock, kind, shared, patience, status };
            if kind == LockKind::Semaphore {
                self.cancellation_point();
            }
            let give_up = |out: &mut Self, failure| {
                out.emit(Sync::Busy { lock, kind });
                out.set(status, Value::Int(failure));
            };
            match failure {
                Some(failure) => {
                    self.either(
                        |out| out.emit(acquire(Patience::Try)),
                        |out| give_up(out, failure),
                    );
                }
                None => self.emit(acquire(Patience::Block)),
            }
            return true;
        }
        let release = |kind| Sync::Release { lock, kind, status };
        let set_type = |types| Sync::SetMutexType { attributes: lock, types };
        let second = call.argument(1);
        let sync = match call.name {
            "pthread_mutex_unlock" | "mtx_unlock" => release(LockKind::Mutex),
            "pthread_spin_unlock" => release(LockKind::Plain),
            "pthread_rwlock_unlock" => release(LockKind::ReadWrite),
            "sem_post" => release(LockKind::Semaphore),
            "sem_init" => Sync::InitSemaphore { semaphore: lock, count: call.argument(2) },
            "pthread_mutexattr_init" => set_type(MutexTypes::NORMAL),
            // Each type has a branch, so that a helper with a constant argument keeps only one.
            "pthread_mutexattr_settype" | "pthread_mutexattr_setkind_np" => {
                let (mut others, end) = (self.at, self.node());
                for number in 0..=3 {
                    let test = Condition::equal(second, Value::Int(number), 32);
                    self.at = others;
                    self.emit(Op::Assume(test));
                    self.edge_to(end, set_type(MutexTypes::numbered(Some(number))).into());
                    self.at = others;
                    self.emit(Op::Assume(test.negated()));
                    others = self.at;
                }
                self.edge_to(end, set_type(MutexTypes::ANY).into());
                self.set(status, Value::Any);
                return true;
            }
            "pthread_mutex_init" => {
                Sync::InitMutex { lock, attributes: second, types: MutexTypes::NORMAL }
            }
            "mtx_init" => {
                let types = match second.int().map(|flags| flags & MTX_RECURSIVE) {
                    Some(0) => MutexTypes::NORMAL,
                    Some(_) => MutexTypes::RECURSIVE,
                    None => MutexTypes::NORMAL.union(MutexTypes::RECURSIVE),
                };
                Sync::InitMutex { lock, attributes: Value::Int(0), types }
            }
            "pthread_mutexattr_setrobust" | "pthread_mutexattr_setrobust_np"
                if second != Value::Int(0) =>
            {
                self.emit(Op::Unsupported("a robust mutex".to_owned()));
                self.set(status, Value::Any);
                return true;
            }
            "flockfile" | "funlockfile" | "ftrylockfile" => return self.stream_lock(call),
            _ => return false,
        };
        let sets_status = matches!(sync, Sync::Release { .. });
        self.emit(sync);
        self.set(status.filter(|_| !sets_status), Value::Any);
        true
    }

    fn stream_lock(&mut self, call: &Call) -> bool {
        let (lock, kind, status) = (call.argument(0), LockKind::Stream, call.result);
        let attempt = Sync::Acquire { lock, kind, shared: false, patience: Patience::Try, status };
        let fail = |out: &mut Self| {
            out.emit(Sync::Busy { lock, kind });
            out.set(status, Value::Int(EBUSY));
        };
        match call.name {
            "flockfile" => self.emit(Op::acquire(lock, kind)),
            "funlockfile" => self.emit(Op::release(lock, kind)),
            _ => self.either(|out| out.emit(attempt), fail),
        }
        true
    }

    fn lifetimes(&mut self, call: &Call) -> bool {
        let (first, second) = (call.argument(0), call.argument(1));
        let posix = call.name.starts_with("pthread_");
        let join = |out: &mut Self| {
            let result = out.pointer();
            out.emit(Sync::Join { result: Some(result), thread: first });
            let bits = if posix { out.pointer_bits() } else { 32 };
            out.unless_null(second, |out| out.store(second, result.into(), bits));
        };
        match call.name {
            "pthread_create" | "thrd_create" => {
                let at = if posix { 2 } else { 1 };
                let (routine, argument) = (call.argument(at), call.argument(at + 1));
                let (routine, arguments) = match self.linker.thread_wrapper() {
                    Some(wrapper) => (Value::Function(wrapper), vec![routine, argument]),
                    None => (routine, vec![argument]),
                };
                let create = |out: &mut Self| {
                    let thread = out.pointer();
                    out.emit(Sync::Spawn {
                        thread: Some(thread),
                        routine,
                        arguments,
                        signal: false,
                    });
                    out.store_pointer(first, thread.into());
                    out.set(call.result, Value::Int(0));
                };
                // Creation can fail, unless the caller ignores the result.
                let error = Value::Int(if posix { EAGAIN } else { THRD_ERROR });
                match call.result {
                    Some(_) => self.either(create, |out| out.set(call.result, error)),
                    None => create(self),
                }
            }
            "pthread_join" | "thrd_join" => {
                self.cancellation_point();
                join(self);
                self.set(call.result, Value::Any);
            }
            // These give up, so they wait for nobody and prove no thread to be over.
            "pthread_tryjoin_np" | "pthread_timedjoin_np" | "pthread_clockjoin_np"
                if second == Value::Int(0) =>
            {
                self.cancellation_point();
                self.set(call.result, Value::Any);
            }
            "pthread_tryjoin_np" | "pthread_timedjoin_np" | "pthread_clockjoin_np" => {
                self.perhaps(join);
                self.set(call.result, Value::Any);
            }
            "pthread_detach" | "thrd_detach" | "pthread_cancel" => {
                let sync = if call.name == "pthread_cancel" { Sync::Cancel } else { Sync::Detach };
                self.emit(sync(first));
                self.set(call.result, Value::Any);
            }
            "pthread_exit" | "thrd_exit" => {
                self.stop(Sync::Exit { result: first, cancelled: false })
            }
            "__pthread_unwind_next" => {
                self.stop(Sync::Exit { result: Value::Any, cancelled: false })
            }
            "__pthread_register_cancel" | "__pthread_register_cancel_defer" => {
                self.emit(Op::PushCleanup(first));
            }
            "__pthread_unregister_cancel" | "__pthread_unregister_cancel_restore" => {
                self.emit(Op::PopCleanup);
            }
            "pthread_testcancel" => self.cancellation_point(),
            "pthread_setcanceltype"
                if first != Value::Int(0) && self.linker.uses("pthread_cancel") =>
            {
                self.emit(Op::Unsupported("asynchronous cancellation".to_owned()));
            }
            "pthread_self" | "thrd_current" => self.set(call.result, Value::Foreign),
            _ => return false,
        }
        true
    }

    fn events(&mut self, call: &Call) -> bool {
        let (on, second) = (call.argument(0), call.argument(1));
        let result = match call.name {
            "pthread_cond_wait"
            | "cnd_wait"
            | "pthread_cond_timedwait"
            | "cnd_timedwait"
            | "pthread_cond_clockwait" => {
                let timed = !call.name.ends_with("_wait");
                let event = if timed { Event::TimedCondition } else { Event::Condition };
                self.emit(Op::release(second, LockKind::Mutex));
                self.emit(Sync::Wait { on, event });
                self.emit(Op::acquire(second, LockKind::Mutex));
                self.cancellation_point();
                if timed { Value::Any } else { Value::Int(0) }
            }
            "pthread_cond_signal" | "cnd_signal" | "pthread_cond_broadcast" | "cnd_broadcast" => {
                self.emit(Sync::Signal { on, all: call.name.ends_with("broadcast") });
                Value::Int(0)
            }
            "pthread_barrier_wait" => {
                self.emit(Sync::Wait { on, event: Event::Barrier });
                Value::Any
            }
            "pthread_once" | "call_once" => {
                self.once(on, second);
                Value::Int(0)
            }
            _ => return false,
        };
        self.set(call.result, result);
        true
    }

    /// Other callers wait while the routine runs, so the control is a lock.
    fn once(&mut self, control: Value, routine: Value) {
        self.emit(Op::acquire(control, LockKind::Plain));
        let done = self.load(control, 32);
        self.when(Condition::equal(done, Value::Int(0), 32), |out| {
            out.call(routine, Vec::new());
            out.store(control, Value::Int(1), 32);
        });
        self.emit(Op::release(control, LockKind::Plain));
    }

    fn thread_state(&mut self, call: &Call) -> bool {
        let (key, second) = (call.argument(0), call.argument(1));
        let result = match call.name {
            "pthread_key_create" | "tss_create" => {
                self.store(key, Value::Any, 32);
                self.register_handler("key destructors", second);
                Value::Any
            }
            "pthread_setspecific" | "tss_set" => {
                let slot = self.specific(key);
                self.store_pointer(slot, second);
                Value::Any
            }
            "pthread_getspecific" | "tss_get" => {
                let slot = self.specific(key);
                self.load_pointer(slot)
            }
            _ => return false,
        };
        self.set(call.result, result);
        true
    }

    fn specific(&mut self, key: Value) -> Value {
        let table = self.linker.hidden("thread-specific data", Storage::Thread);
        let scale = (self.pointer_bits() / 8).into();
        self.offset(table, 0, Some(Index { value: key, bits: 32, scale, length: None }))
    }

    /// What a thread does after its routine, if the program has thread-specific data.
    pub fn run_key_destructors(&mut self) {
        if self.linker.has_keys() {
            let slot = self.specific(Value::Any);
            let value = self.load_pointer(slot);
            self.run_handlers("key destructors", value);
        }
    }
}
