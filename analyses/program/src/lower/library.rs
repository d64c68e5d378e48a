//! Models of the library functions that move pointers, call back or change the flow of control.

use super::builder::Builder;
use super::call::Call;
use super::libc::{self, Effect, Length, Returns, Stream};
use crate::{Assertion, BinaryOp, Condition, Expr, LockKind, Op, Register, Storage, Sync, Value};

impl Builder<'_> {
    /// Lowers a call of a library function, and says whether it has a model.
    pub fn library(&mut self, call: &Call) -> bool {
        let prefixes = ["__isoc99_", "__isoc23_"];
        let name = prefixes.iter().find_map(|prefix| call.name.strip_prefix(prefix));
        let call =
            &Call { name: name.unwrap_or(call.name), arguments: call.arguments.clone(), ..*call };
        self.threads(call)
            || self.memory(call)
            || self.transfer(call)
            || self.control(call)
            || self.callbacks(call)
            || self.zlib(call)
            || libc::effect(call.name).map(|effect| self.plain(call, effect)).is_some()
    }

    pub fn mark(&mut self, call: &Call) {
        self.emit(Op::Library { name: call.name.to_owned(), arguments: call.arguments.clone() });
    }

    pub fn scribble(&mut self, to: Value, byte: Value, bytes: Value) {
        self.unless_null(to, |out| out.emit(Op::Fill { to, byte, bytes }));
    }

    fn lock_stream(&mut self, stream: Value) {
        if self.linker.uses("flockfile") || self.linker.uses("ftrylockfile") {
            let lock = if stream == Value::Int(0) { Value::Foreign } else { stream };
            self.emit(Op::acquire(lock, LockKind::Stream));
            self.emit(Op::release(lock, LockKind::Stream));
        }
    }

    fn plain(&mut self, call: &Call, effect: Effect) {
        if effect.waits {
            self.cancellation_point();
        }
        self.mark(call);
        match effect.stream {
            Some(Stream::Argument(position)) => self.lock_stream(call.argument(position)),
            Some(Stream::Standard(name)) => {
                let stream = self.linker.stream(name);
                self.lock_stream(stream);
            }
            None => {}
        }
        if let Some((position, length)) = effect.writes {
            let bytes = match length {
                Length::Argument(position) => call.argument(position),
                Length::Bytes(bytes) => Value::Int(bytes),
                Length::Unknown => Value::Any,
            };
            self.scribble(call.argument(position), Value::Any, bytes);
        }
        for &to in call.arguments.iter().skip(effect.writes_from.unwrap_or(usize::MAX)) {
            if to.int().is_none() {
                self.scribble(to, Value::Any, Value::Any);
            }
        }
        match effect.returns {
            Returns::Number => self.set(call.result, Value::Any),
            Returns::Foreign => self.set(call.result, Value::Foreign),
            Returns::Into(position) => {
                let inside = self.any_element(call.argument(position), 1);
                self.or_null(call.result, |out| out.set(call.result, inside));
            }
            Returns::New => self.allocation(call.result, Value::Any, false),
        }
    }

    fn or_null(&mut self, result: Option<Register>, success: impl FnOnce(&mut Self)) {
        self.either(success, |out| out.set(result, Value::Int(0)));
    }

    fn allocation(&mut self, result: Option<Register>, bytes: Value, zeroed: bool) {
        if let Some(to) = result {
            self.or_null(result, |out| out.emit(Op::Allocate { to, bytes, zeroed }));
        }
    }

    fn product(&mut self, left: Value, right: Value) -> Value {
        let (to, op) = (self.pointer(), BinaryOp::Mul);
        let value = Expr::Binary { op, left, right, signed_overflow_undefined: false };
        self.emit(Op::Assign { to, value });
        to.into()
    }

    fn next_token(&mut self, saved: Value, result: Option<Register>) {
        let text = self.load_pointer(saved);
        let token = self.any_element(text, 1);
        self.store(token, Value::Int(0), 8);
        self.store_pointer(saved, token);
        self.or_null(result, |out| out.set(result, token));
    }

    fn memory(&mut self, call: &Call) -> bool {
        let [first, second, third] = [0, 1, 2].map(|position| call.argument(position));
        let result = call.result;
        match call.name {
            "malloc" | "valloc" | "_Znwm" | "_Znam" => self.allocation(result, first, false),
            "aligned_alloc" | "memalign" => self.allocation(result, second, false),
            "mmap" | "mmap64" => {
                self.assume("No two memory mappings share their pages.");
                self.allocation(result, second, false);
                self.perhaps(|out| {
                    out.set(result, Value::Int(u64::MAX >> (64 - out.pointer_bits())))
                });
            }
            "calloc" => {
                let bytes = self.product(first, second);
                self.allocation(result, bytes, true);
            }
            "realloc" | "reallocarray" => self.or_null(result, |out| {
                let to = out.pointer();
                let bytes =
                    if call.name == "realloc" { second } else { out.product(second, third) };
                out.emit(Op::Allocate { to, bytes, zeroed: false });
                out.unless_null(first, |out| {
                    out.emit(Op::Copy { to: to.into(), from: first, bytes: Value::Any });
                    out.emit(Op::Free(first));
                });
                out.set(result, to.into());
            }),
            "posix_memalign" => {
                let to = self.pointer();
                self.emit(Op::Allocate { to, bytes: third, zeroed: false });
                self.store_pointer(first, to.into());
                self.set(result, Value::Any);
            }
            "free" | "_ZdlPv" | "_ZdaPv" | "_ZdlPvm" => self.emit(Op::Free(first)),
            "memcpy" | "memmove" => {
                self.emit(Op::Copy { to: first, from: second, bytes: third });
                self.set(result, first);
            }
            "memset" => {
                self.emit(Op::Fill { to: first, byte: second, bytes: third });
                self.set(result, first);
            }
            "bzero" | "explicit_bzero" => {
                self.emit(Op::Fill { to: first, byte: Value::Int(0), bytes: second })
            }
            "strtol" | "strtoul" | "strtoll" | "strtoull" | "strtod" | "strtof" | "strtoumax" => {
                self.mark(call);
                let end = self.any_element(first, 1);
                self.unless_null(second, |out| out.store_pointer(second, end));
                self.set(result, Value::Any);
            }
            "getline" | "getdelim" | "asprintf" | "vasprintf" => {
                self.mark(call);
                if call.name.starts_with("get") {
                    self.cancellation_point();
                    self.lock_stream(call.argument(if call.name == "getline" { 2 } else { 3 }));
                    let old = self.load_pointer(first);
                    self.scribble(old, Value::Any, Value::Any);
                    self.store(second, Value::Any, self.pointer_bits());
                }
                let to = self.pointer();
                self.perhaps(|out| {
                    out.emit(Op::Allocate { to, bytes: Value::Any, zeroed: false });
                    out.store_pointer(first, to.into());
                });
                self.set(result, Value::Any);
            }
            "strtok_r" => {
                self.unless_null(first, |out| out.store_pointer(third, first));
                self.next_token(third, result);
            }
            "strtok" => {
                let saved = self.linker.hidden("strtok's place", Storage::Global);
                self.unless_null(first, |out| out.store_pointer(saved, first));
                self.next_token(saved, result);
            }
            "__errno_location" => {
                let errno = self.linker.hidden("errno", Storage::Thread);
                self.store(errno, Value::Any, 32);
                self.set(result, errno);
            }
            _ => return false,
        }
        true
    }

    /// A pointer can leave through a pipe and come back, so what is written may be read.
    fn transfer(&mut self, call: &Call) -> bool {
        let stream = matches!(call.name, "fread" | "fwrite");
        let input = match call.name {
            "read" | "pread" | "pread64" | "recv" | "fread" => true,
            "write" | "pwrite" | "pwrite64" | "send" | "fwrite" => false,
            _ => return false,
        };
        self.cancellation_point();
        self.mark(call);
        let (buffer, bytes) = if stream {
            self.lock_stream(call.argument(3));
            (call.argument(0), self.product(call.argument(1), call.argument(2)))
        } else {
            (call.argument(1), call.argument(2))
        };
        let channel = self.linker.hidden("files and pipes", Storage::Global);
        let channel = self.any_element(channel, 1);
        if input {
            self.emit(Op::Copy { to: buffer, from: channel, bytes });
            self.emit(Op::Fill { to: buffer, byte: Value::Any, bytes });
        } else {
            self.emit(Op::Copy { to: channel, from: buffer, bytes });
        }
        self.set(call.result, Value::Any);
        true
    }

    fn control(&mut self, call: &Call) -> bool {
        let first = call.argument(0);
        match call.name {
            "exit" | "err" | "errx" => self.exit_process(),
            "_exit" | "_Exit" | "abort" | "__stack_chk_fail" => self.stop(Op::Halt),
            "__assert_fail" | "__assertfail" | "__assert_rtn" | "__assert" | "reach_error" => {
                let text = self.text(first).filter(|_| call.name.ends_with("fail"));
                let assertions = &mut self.linker.program.assertions;
                assertions.push(Assertion { location: self.location, text });
                let index = assertions.len() - 1;
                self.stop(Op::Fail(index));
            }
            "__VERIFIER_assume" => {
                self.emit(Op::Assume(Condition::equal(first, Value::Int(0), 32).negated()));
            }
            "setjmp" | "_setjmp" | "sigsetjmp" | "__sigsetjmp" | "__sigsetjmp_cancel" => {
                let code = call.result.unwrap_or_else(|| self.register(32));
                let again = |out: &mut Self| {
                    out.emit(Op::Land(first));
                    out.set(Some(code), Value::Any);
                    out.emit(Op::Assume(Condition::equal(code, Value::Int(0), 32).negated()));
                };
                self.either(|out| out.set(Some(code), Value::Int(0)), again);
            }
            "longjmp" | "_longjmp" | "siglongjmp" | "__longjmp_chk" => {
                self.stop(Op::LongJump(first))
            }
            "fork" | "vfork" | "daemon" => {
                self.assume(
                    "The child of a fork takes no lock that another thread held at the fork.",
                );
                self.mark(call);
                self.set(call.result, Value::Any);
            }
            "swapcontext"
            | "setcontext"
            | "clone"
            | "syscall"
            | "__cxa_throw"
            | "dlsym"
            | "semop"
            | "lockf"
            | "flock"
            | "__atomic_exchange"
            | "__atomic_compare_exchange" => {
                self.emit(Op::Unsupported(format!("`{}`", call.name)));
                self.set(call.result, Value::Foreign);
            }
            name if ["__kmpc_", "GOMP_", "omp_"].iter().any(|prefix| name.starts_with(prefix)) => {
                self.emit(Op::Unsupported("OpenMP".to_owned()));
            }
            _ => return false,
        }
        true
    }

    /// The string constant at an address.
    fn text(&self, address: Value) -> Option<String> {
        let Value::Address(variable, 0) = address else { return None };
        let bytes = self.linker.program[variable].initial.iter();
        let bytes: Option<Vec<u8>> = bytes.map(|(.., byte)| byte.int()?.try_into().ok()).collect();
        String::from_utf8(bytes?).ok()
    }

    fn callbacks(&mut self, call: &Call) -> bool {
        let [first, second, third] = [0, 1, 2].map(|position| call.argument(position));
        let interrupt = |out: &mut Self, routine: Value| {
            let arguments = vec![Value::Any, Value::Foreign, Value::Foreign];
            let handlers = out.linker.hidden("signal handlers", Storage::Global);
            out.store_pointer(handlers, routine);
            out.repeat(|out| {
                out.emit(Sync::Spawn { thread: None, routine, arguments, signal: true })
            });
            out.load_pointer(handlers)
        };
        let result = match call.name {
            "atexit" | "__cxa_atexit" => {
                self.register_handler("exit handlers", first);
                Value::Any
            }
            "signal" | "__sysv_signal" | "bsd_signal" if second.int().is_some() => Value::Foreign,
            "signal" | "__sysv_signal" | "bsd_signal" => interrupt(self, second),
            "sigaction" => {
                self.unless_null(second, |out| {
                    let routine = out.load_pointer(second);
                    interrupt(out, routine);
                });
                self.scribble(third, Value::Any, Value::Any);
                Value::Any
            }
            "qsort" | "qsort_r" => {
                let element = self.any_element(first, 1);
                self.repeat(|out| {
                    out.call(call.argument(3), vec![element, element, call.argument(4)]);
                    out.emit(Op::Copy { to: element, from: element, bytes: third });
                });
                Value::Any
            }
            "bsearch" => {
                let element = self.any_element(second, 1);
                self.repeat(|out| out.call(call.argument(4), vec![first, element]));
                self.or_null(call.result, |out| out.set(call.result, element));
                return true;
            }
            _ => return false,
        };
        self.set(call.result, result);
        true
    }

    fn handler_slot(&mut self, table: &str) -> Value {
        let table = self.linker.hidden(table, Storage::Global);
        self.any_element(table, (self.pointer_bits() / 8).into())
    }

    pub fn register_handler(&mut self, table: &str, handler: Value) {
        let slot = self.handler_slot(table);
        self.store_pointer(slot, handler);
    }

    pub fn run_handlers(&mut self, table: &str, argument: Value) {
        self.repeat(|out| {
            let slot = out.handler_slot(table);
            let handler = out.load_pointer(slot);
            out.unless_null(handler, |out| out.call(handler, vec![argument]));
        });
    }

    /// The thread that calls `exit` runs the handlers, with the locks that it holds.
    pub fn exit_process(&mut self) {
        if self.linker.uses("atexit") || self.linker.uses("__cxa_atexit") {
            self.run_handlers("exit handlers", Value::Foreign);
        }
        for destructor in self.linker.destructors.clone() {
            self.call(Value::Function(destructor), Vec::new());
        }
        self.stop(Op::Halt);
    }
}
