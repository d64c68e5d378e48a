//! What a step reads and writes, and what the path then knows of memory.

use std::rc::Rc;

use super::expand::{Expander, Path};
use super::settle::{Note, Reach};
use super::{Extent, Known};
use crate::{Object, Op, Register, Shape, Span, Storage, Value};

/// The most iterations that are unrolled of a loop in which `main` fills an array.
const ARRAY_TRIPS: u32 = 128;

impl Expander<'_, '_> {
    /// What an access of so many bytes may touch. `address` is the function's operand.
    fn reach(&mut self, path: &Path, address: Value, bytes: Option<i64>) -> Reach {
        let (known, instance) = (self.known(path, address), self.frames[path.point.frame].instance);
        let pointers = &self.shared.system.pointers;
        match (known, bytes) {
            (Known::Address(region, at), Some(bytes)) => {
                Reach::Exactly(Extent::at(region, at, bytes))
            }
            (_, Some(bytes)) => Reach::Any(
                pointers
                    .targets(instance, address)
                    .into_iter()
                    .map(|it| (it, bytes.cast_unsigned()))
                    .collect(),
            ),
            (_, None) => {
                let mut targets = pointers.written(
                    instance,
                    &Op::Fill { to: address, byte: Value::Any, bytes: Value::Any },
                );
                if let Known::Address(region, _) = known {
                    targets.retain(|(target, _)| {
                        target.object == self.shared.system.region(region).origin
                    });
                }
                Reach::Any(targets)
            }
        }
    }

    /// The extent, if what the path knows of its memory can be relied on.
    fn trusted(&self, path: &mut Path, reach: &Reach) -> Option<Extent> {
        let &Reach::Exactly(extent) = reach else { return None };
        let system = &self.shared.system;
        let switch = system.variable(extent.region).is_some_and(|variable| {
            let integer = variable
                .shape
                .is_some_and(|shape| matches!(self.program[shape], Shape::Integer { .. }));
            integer && variable.storage == Storage::Global && !variable.constant
        });
        let value = path.state.memory.read(
            extent.region,
            extent.span.first,
            extent.bytes,
            system.variable(extent.region),
        );
        let ignored = switch && !self.shared.options.global_constants && !value.is_reference();
        (!ignored && self.shared.is_steady(extent)).then(|| {
            path.note(Note::Trusts(extent));
            extent
        })
    }

    /// `source` is the function's operation, and `op` the thread's.
    pub fn access(&mut self, path: &mut Path, source: &Op, op: &Op, edge: usize) {
        let operands = source.operands();
        let size =
            |bytes: Value| bytes.int().filter(|&bytes| bytes < 1 << 40).map(u64::cast_signed);
        let (bits, bytes) = match *op {
            Op::Load { to, .. }
            | Op::Update { old: to, .. }
            | Op::CompareExchange { old: to, .. } => (self.thread.bits(to), None),
            Op::Store { bits, .. } => (bits, None),
            Op::Copy { bytes, .. } | Op::Fill { bytes, .. } => (0, size(bytes)),
            Op::Allocate { to, bytes, zeroed } => {
                return self.allocate(path, edge, to, bytes.int(), zeroed);
            }
            Op::Library { ref name, ref arguments } => {
                return self.library(path, name, &operands, arguments);
            }
            _ => return,
        };
        let bytes = bytes.or((bits > 0).then(|| bits.div_ceil(8).into()));
        let mut from = None;
        if !matches!(op, Op::Store { .. } | Op::Fill { .. }) {
            let reach =
                self.reach(path, operands[usize::from(matches!(op, Op::Copy { .. }))], bytes);
            from = self.trusted(path, &reach);
            path.note(Note::Reads(reach));
        }
        let declared = from.and_then(|from| self.shared.system.variable(from.region));
        let stored = if let Op::Store { value, .. } = *op {
            path.state.get(value).sized(bits)
        } else {
            Known::Unknown
        };
        op.results().for_each(|to| path.state.set(to, Known::Unknown));
        if let (&Op::Load { to, .. }, Some(from)) = (op, from) {
            path.state.set(
                to,
                path.state
                    .memory
                    .read(from.region, from.span.first, from.bytes, declared)
                    .sized(bits),
            );
        }
        let Some(address) = source.written() else { return };
        let reach = self.reach(path, address, bytes);
        match reach {
            // Another copy of the thread may overwrite it, so no read will be trusted.
            Reach::Exactly(to)
                if self.thread.repeated && !self.shared.system.region(to.region).private => {}
            Reach::Exactly(to) if self.shared.is_tracked(to.region) => {
                let (memory, at) = (Rc::make_mut(&mut path.state.memory), to.span.first);
                match (op, from) {
                    (&Op::Fill { byte, .. }, _) => {
                        memory.fill(to.region, at, to.bytes, Known::of(byte))
                    }
                    (Op::Copy { .. }, Some(from)) => {
                        memory.copy(
                            (to.region, at),
                            (from.region, from.span.first),
                            to.bytes,
                            self.shared.system.variable(from.region),
                        );
                    }
                    _ => memory.store(
                        to.region,
                        at,
                        to.bytes,
                        stored,
                        self.shared.system.variable(to.region),
                    ),
                }
            }
            Reach::Any(_) if path.state.alone => self.unroll_around(path, ARRAY_TRIPS),
            _ => {}
        }
        path.note(Note::Writes(reach));
    }

    fn allocate(
        &mut self,
        path: &mut Path,
        edge: usize,
        to: Register,
        bytes: Option<u64>,
        zeroed: bool,
    ) {
        let origin = Object::Heap(self.frames[path.point.frame].instance, edge);
        let region = self.own_region((origin, path.point.frame, path.point.trips.clone()), bytes);
        let size = &mut self.shared.system.regions[region.index()].bytes;
        *size = size.filter(|&size| Some(size) == bytes);
        let whole = Extent::at(region, 0, Span::WHOLE.last);
        path.note(Note::Writes(Reach::Exactly(whole)));
        if path.state.alone {
            self.unroll_around(path, ARRAY_TRIPS);
        }
        let single = !self.shared.system.region(region).summary;
        path.state.set(to, if single { Known::Address(region, 0) } else { Known::Not(0) });
        Rc::make_mut(&mut path.state.memory).fill(
            region,
            0,
            whole.bytes,
            if zeroed { Known::Int(0) } else { Known::Unknown },
        );
    }

    /// The bytes from a known address to the end of the declared array that it is in.
    fn rest_of_array(&mut self, path: &Path, address: Value) -> Option<Extent> {
        let Known::Address(region, at) = self.known(path, address) else { return None };
        let Object::Variable(id, _) = self.shared.system.region(region).origin else { return None };
        let array = self.program.array_around(id, at.try_into().ok()?, 1)?;
        Some(Extent::at(region, at, array.end.cast_signed() - at)).filter(|extent| extent.bytes > 0)
    }

    fn library(&mut self, path: &mut Path, name: &str, operands: &[Value], arguments: &[Value]) {
        if let ("pthread_barrier_init", &[barrier, _, _], &[_, _, count]) =
            (name, operands, arguments)
        {
            return self.initialise(path, barrier, super::Kind::Barrier, count.int());
        }
        let reads_text = name.contains("printf")
            || ["str", "ato", "memc", "memr", "puts", "fputs"]
                .iter()
                .any(|it| name.starts_with(it));
        let writes_first =
            ["sprintf", "snprintf", "vsprintf", "vsnprintf", "strcpy", "strncpy", "fprintf"]
                .contains(&name);
        for &operand in operands.iter().skip(writes_first.into()).filter(|_| reads_text) {
            if let Some(extent) = self.rest_of_array(path, operand) {
                path.note(Note::Reads(Reach::Exactly(extent)));
            } else if let Reach::Any(mut targets) = self.reach(path, operand, None) {
                // A number that came from memory may seem to point outside the program.
                targets.retain(|(target, _)| target.object != Object::Foreign);
                path.note(Note::Reads(Reach::Any(targets)));
            }
        }
    }
}
