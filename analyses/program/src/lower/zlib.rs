//! The model of zlib's streams.

use super::builder::Builder;
use super::call::Call;
use crate::{Op, Value};

/// The places of `zalloc`, `zfree` and `opaque` in zlib's `z_stream`, in pointers.
const ZLIB_ALLOCATOR: [i64; 3] = [8, 9, 10];
/// The places of `next_in` and `next_out`.
const ZLIB_BUFFERS: [i64; 2] = [0, 3];

const ZLIB_STREAM_FUNCTIONS: &str = "deflateInit_ deflateInit2_ deflate deflateEnd deflateReset \
    deflateParams deflateSetDictionary deflatePrime deflatePending inflateInit_ inflateInit2_ \
    inflate inflateEnd inflateReset inflateSetDictionary inflateBackInit_ inflateBackEnd inflateBack";

impl Builder<'_> {
    /// zlib calls a stream's functions only from the calling thread, and before it returns.
    pub fn zlib(&mut self, call: &Call) -> bool {
        if !ZLIB_STREAM_FUNCTIONS.split(' ').any(|known| known == call.name) {
            return false;
        }
        self.mark(call);
        let (stream, word) = (call.argument(0), i64::from(self.pointer_bits() / 8));
        let field = |out: &mut Self, place: i64| out.offset(stream, place * word, None);
        let [allocate, free, opaque] = ZLIB_ALLOCATOR.map(|place| {
            let address = field(self, place);
            self.load_pointer(address)
        });
        let [input, output] = ZLIB_BUFFERS.map(|place| field(self, place));
        if call.name == "inflateBackInit_" {
            self.store_pointer(output, call.argument(2));
        }
        let [_, written] = [input, output].map(|cursor| {
            let buffer = self.load_pointer(cursor);
            let moved = self.any_element(buffer, 1);
            self.store_pointer(cursor, moved);
            moved
        });
        self.emit(Op::Fill { to: stream, byte: Value::Any, bytes: Value::Int(14 * word as u64) });
        self.scribble(written, Value::Any, Value::Any);
        for &counter in call.arguments.iter().skip(1).filter(|_| call.name == "deflatePending") {
            self.scribble(counter, Value::Any, Value::Int(4));
        }
        let memory = self.pointer();
        self.repeat(|out| {
            let arguments = vec![opaque, Value::Any, Value::Any];
            out.perhaps(|out| out.emit(Op::Call { to: Some(memory), callee: allocate, arguments }));
            out.perhaps(|out| out.call(free, vec![opaque, memory.into()]));
            if call.name == "inflateBack" {
                let [_, read, reader, write, writer] = [0, 1, 2, 3, 4].map(|at| call.argument(at));
                out.perhaps(|out| out.call(read, vec![reader, input]));
                out.perhaps(|out| out.call(write, vec![writer, written, Value::Any]));
            }
        });
        self.set(call.result, Value::Any);
        true
    }
}
