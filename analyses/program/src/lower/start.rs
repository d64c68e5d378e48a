//! The functions that the front end generates: the start, unknown code and the thread wrapper.

use super::Linker;
use super::builder::Builder;
use crate::{Error, FunctionId, Op, Options, Program, Shape, ShapeId, Sync, Value, passes};

/// How many pointers deep a kernel's arguments get objects of their own.
const KERNEL_ARGUMENT_DEPTH: usize = 3;
/// How many pointers one argument may hold before the rest count as unknown.
const KERNEL_ARGUMENT_POINTERS: usize = 256;

impl Linker {
    pub(super) fn has_keys(&self) -> bool {
        self.uses("pthread_key_create") || self.uses("tss_create")
    }

    /// Runs a thread's routine and then the key destructors, if there can be any.
    pub(super) fn thread_wrapper(&mut self) -> Option<FunctionId> {
        if self.thread_wrapper.is_none() && self.has_keys() {
            let id = self.add_function("thread start");
            self.thread_wrapper = Some(id);
            let mut out = Builder::new(self, id);
            let [routine, argument, result] = [(); 3].map(|()| out.pointer());
            out.function.parameters = vec![routine, argument];
            let (callee, arguments) = (routine.into(), vec![argument.into()]);
            out.with_destructors_on_exit(Op::Call { to: Some(result), callee, arguments });
            out.run_key_destructors();
            out.leave(Some(result.into()));
            out.finish();
        }
        self.thread_wrapper
    }

    pub(super) fn finish(mut self, options: &Options) -> Result<Program, Error> {
        self.model_named_locks();
        let unknown_code = self.program.unknown_code;
        let mut out = Builder::new(&mut self, unknown_code);
        out.cancellation_point();
        out.repeat(|out| out.call(Value::Foreign, Vec::new()));
        out.leave(Some(Value::Foreign));
        out.finish();

        let mut entries = Vec::new();
        for name in &options.entries {
            entries.extend(self.functions_named(name)?);
        }
        let kernels: Vec<_> =
            self.program.function_ids().filter(|&id| self.program[id].kernel).collect();
        if entries.is_empty() {
            self.program.main = self.program.function_named("main");
            let exported = self.exported.iter().copied().filter(|&id| !self.program[id].generated);
            entries = if kernels.is_empty() { exported.collect() } else { kernels };
        }
        if entries.is_empty() {
            let cause = "the sources define no `main`, kernel or other function to start from";
            return Err(Error::Usage(cause.to_owned()));
        }
        passes::simplify_all(&mut self.program);
        self.program.start = self.add_function("start");
        let start = self.program.start;
        let mut out = Builder::new(&mut self, start);
        out.start(&entries);
        out.finish();

        let Linker { mut program, undefined, assumptions, .. } = self;
        program.assumptions.extend(assumptions.into_iter().map(str::to_owned));
        passes::interpret(&mut program, &undefined.into_keys().collect());
        Ok(program)
    }
}

impl Builder<'_> {
    fn with_destructors_on_exit(&mut self, call: Op) {
        if !self.linker.has_keys() {
            return self.emit(call);
        }
        let buffer = self.local("", 1);
        self.perhaps(|out| {
            out.emit(Op::Land(buffer));
            out.run_key_destructors();
            out.stop(Sync::Exit { result: Value::Any, cancelled: false });
        });
        self.emit(Op::PushCleanup(buffer));
        self.emit(call);
        self.emit(Op::PopCleanup);
    }

    fn spawn(&mut self, routine: Value, arguments: Vec<Value>) {
        self.repeat(|out| {
            out.emit(Sync::Spawn { thread: None, routine, arguments, signal: false })
        });
    }

    fn foreign_arguments(&self, function: FunctionId) -> Vec<Value> {
        vec![Value::Foreign; self.linker.program[function].parameters.len() + 1]
    }

    fn start(&mut self, entries: &[FunctionId]) {
        for value in std::mem::take(&mut self.linker.loose) {
            self.emit(Op::Escape(value));
        }
        // Unknown code may call back from threads of its own. A later pass drops these if no
        // function escapes.
        self.spawn(Value::Function(self.linker.program.unknown_code), Vec::new());
        for constructor in self.linker.constructors.clone() {
            self.call(Value::Function(constructor), self.foreign_arguments(constructor));
        }
        if let Some(main) = self.linker.program.main {
            let (callee, arguments) = (Value::Function(main), self.foreign_arguments(main));
            self.with_destructors_on_exit(Op::Call { to: None, callee, arguments });
            return self.exit_process();
        }
        let (kernels, functions): (Vec<_>, Vec<_>) =
            entries.iter().partition(|&&id| self.linker.program[id].kernel);
        self.launch(&kernels);
        if !functions.is_empty() {
            self.assume(
                "There is no `main`: any number of threads call the entry points in any order, \
                 with any arguments.",
            );
            let client = self.client(&functions);
            self.spawn(Value::Function(client), Vec::new());
        }
        self.leave(None);
    }

    /// A thread that uses a library.
    fn client(&mut self, entries: &[FunctionId]) -> FunctionId {
        let id = self.linker.add_function("client");
        let mut out = Builder::new(self.linker, id);
        out.repeat(|out| {
            let (start, end) = (out.at, out.node());
            for &entry in entries {
                let (result, arguments) = (out.pointer(), out.foreign_arguments(entry));
                out.at = start;
                out.emit(Op::Call { to: Some(result), callee: Value::Function(entry), arguments });
                out.edge_to(end, Op::Escape(result.into()));
            }
        });
        out.leave(None);
        out.finish();
        id
    }

    fn launch(&mut self, kernels: &[FunctionId]) {
        let mut launches = Vec::new();
        for &kernel in kernels {
            let function = &self.linker.program[kernel];
            // A struct arrives as a pointer, and is copied to a local variable that has its name.
            let copied = |parameter: Value| {
                function.edges.iter().find_map(|edge| match edge.op {
                    Op::Copy { to: Value::Address(copy, 0), from, .. } if from == parameter => {
                        Some(&self.linker.program[copy])
                    }
                    _ => None,
                })
            };
            let describe = |&parameter: &crate::Register| {
                let info = &function.registers[parameter.index()];
                match (&info.name, copied(parameter.into())) {
                    (None, Some(copy)) => (copy.name.clone(), copy.shape, true),
                    _ => (info.name.clone().unwrap_or_default(), info.shape, false),
                }
            };
            let parameters: Vec<_> = function.parameters.iter().map(describe).collect();
            let argument = |(name, shape, by_value): (String, _, bool)| match by_value {
                true => self.argument_object(&name, shape, 0),
                false => self.kernel_argument(&name, shape, 0),
            };
            launches.push((kernel, parameters.into_iter().map(argument).collect()));
        }
        for (kernel, arguments) in launches {
            self.assume(
                "Each kernel runs as any number of threads, which are scheduled independently and \
                 fairly. All kernels may run at once. Host code is not analysed.",
            );
            self.spawn(Value::Function(kernel), arguments);
        }
    }

    fn kernel_argument(&mut self, name: &str, shape: Option<ShapeId>, depth: usize) -> Value {
        match shape.map(|shape| &self.linker.program[shape]) {
            Some(&Shape::Pointer(pointee)) if depth < KERNEL_ARGUMENT_DEPTH => {
                self.assume(
                    "Pointer arguments of kernels lead to the same memory exactly if they have the \
                     same name.",
                );
                self.argument_object(&format!("*{name}"), pointee, depth + 1)
            }
            Some(Shape::Integer { .. } | Shape::Opaque { .. }) => Value::Any,
            _ => Value::Foreign,
        }
    }

    /// An array of unknown length and contents, in which each pointer leads to another such.
    fn argument_object(&mut self, name: &str, shape: Option<ShapeId>, depth: usize) -> Value {
        let object = self.linker.hidden(name, crate::Storage::Argument);
        let complete = |&shape: &ShapeId| {
            !matches!(self.linker.program[shape], Shape::Record { bytes: 0, .. })
        };
        let (Value::Address(id, _), Some(shape)) = (object, shape.filter(complete)) else {
            self.emit(Op::Fill { to: object, byte: Value::Foreign, bytes: Value::Any });
            return object;
        };
        let program = &mut self.linker.program;
        let stride = match program[shape] {
            Shape::Integer { bytes, .. }
            | Shape::Record { bytes, .. }
            | Shape::Opaque { bytes } => bytes,
            Shape::Array { stride, length, .. } => stride.saturating_mul(length),
            Shape::Pointer(_) => (program.pointer_bits / 8).into(),
        };
        program.shapes.push(Shape::Array { element: shape, stride, length: 0 });
        let variable = &mut program.variables[id.index()];
        variable.shape = Some(ShapeId::new(program.shapes.len() - 1));
        variable.name = name.strip_prefix('*').unwrap_or(name).to_owned();
        let element = self.any_element(object, stride);
        let mut pending = vec![(element, shape, name.trim_start_matches('*').to_owned())];
        for _ in 0..KERNEL_ARGUMENT_POINTERS {
            let Some((address, shape, path)) = pending.pop() else { return object };
            match self.linker.program[shape].clone() {
                Shape::Pointer(_) => {
                    let path = if address == element { format!("{path}[]") } else { path };
                    let value = self.kernel_argument(&path, Some(shape), depth);
                    self.store_pointer(address, value);
                }
                Shape::Array { element, stride, .. } => {
                    pending.push((self.any_element(address, stride), element, path));
                }
                Shape::Record { members, .. } => {
                    for member in members {
                        let address = self.offset(address, member.offset.cast_signed(), None);
                        pending.push((address, member.shape, format!("{path}.{}", member.name)));
                    }
                }
                Shape::Integer { .. } | Shape::Opaque { .. } => {}
            }
        }
        self.emit(Op::Fill { to: object, byte: Value::Foreign, bytes: Value::Any });
        object
    }
}
