//! Writes a function edge by edge.

use super::Linker;
use crate::{
    Condition, Edge, Expr, Function, FunctionId, Index, Location, Node, Op, Register, RegisterInfo,
    Storage, Strength, Value,
};

pub struct Builder<'l> {
    pub linker: &'l mut Linker,
    pub id: FunctionId,
    pub function: Function,
    /// Where the next edge starts.
    pub at: Node,
    pub location: Location,
    nodes: u32,
}

impl<'l> Builder<'l> {
    pub fn new(linker: &'l mut Linker, id: FunctionId) -> Builder<'l> {
        let declared = &linker.program[id];
        let function = Function {
            name: declared.name.clone(),
            location: declared.location,
            exit: Node(1),
            generated: true,
            ..Function::default()
        };
        let location = Location::default();
        Builder { linker, id, function, at: Function::ENTRY, location, nodes: 2 }
    }

    pub fn finish(mut self) {
        self.function.normalise();
        self.linker.program.functions[self.id.index()] = self.function;
    }

    pub fn pointer_bits(&self) -> u32 {
        self.linker.program.pointer_bits
    }

    pub fn node(&mut self) -> Node {
        self.nodes += 1;
        Node(self.nodes - 1)
    }

    pub fn register(&mut self, bits: u32) -> Register {
        self.function.registers.push(RegisterInfo { bits, ..RegisterInfo::default() });
        Register::new(self.function.registers.len() - 1)
    }

    pub fn pointer(&mut self) -> Register {
        self.register(self.pointer_bits())
    }

    pub fn local(&mut self, name: &str, bytes: u64) -> Value {
        Value::Address(self.linker.program.add_variable(name, Storage::Local(self.id), bytes), 0)
    }

    pub fn edge_to(&mut self, to: Node, op: Op) {
        let (from, location) = (self.at, self.location);
        self.function.edges.push(Edge { from, to, op, location, inlined: None });
        self.at = to;
    }

    pub fn emit(&mut self, op: impl Into<Op>) {
        let to = self.node();
        self.edge_to(to, op.into());
    }

    /// Emits an edge after which nothing runs.
    pub fn stop(&mut self, op: impl Into<Op>) {
        self.emit(op);
        self.at = self.node();
    }

    pub fn leave(&mut self, result: Option<Value>) {
        self.edge_to(self.function.exit, Op::Return(result));
        self.at = self.node();
    }

    pub fn set(&mut self, to: Option<Register>, value: Value) {
        if let Some(to) = to {
            self.emit(Op::copy(to, value));
        }
    }

    /// Both must emit an edge.
    pub fn either(&mut self, first: impl FnOnce(&mut Self), second: impl FnOnce(&mut Self)) {
        let (start, end) = (self.at, self.node());
        first(self);
        self.edge_to(end, Op::Skip);
        self.at = start;
        second(self);
        self.edge_to(end, Op::Skip);
    }

    pub fn perhaps(&mut self, body: impl FnOnce(&mut Self)) {
        self.either(body, |_| {});
    }

    pub fn when(&mut self, condition: Condition, body: impl FnOnce(&mut Self)) {
        let taken = |this: &mut Self| {
            this.emit(Op::Assume(condition));
            body(this);
        };
        self.either(taken, |this| this.emit(Op::Assume(condition.negated())));
    }

    pub fn unless_null(&mut self, pointer: Value, body: impl FnOnce(&mut Self)) {
        self.when(Condition::equal(pointer, Value::Int(0), self.pointer_bits()).negated(), body);
    }

    /// Any number of times, or never.
    pub fn repeat(&mut self, body: impl FnOnce(&mut Self)) {
        self.emit(Op::Skip);
        let head = self.at;
        body(self);
        self.edge_to(head, Op::Skip);
        self.emit(Op::Skip);
    }

    pub fn offset(&mut self, base: Value, bytes: i64, index: Option<Index>) -> Value {
        let to = self.pointer();
        self.emit(Op::Assign { to, value: Expr::Offset { base, bytes, index } });
        to.into()
    }

    /// The address of any element of the array that `base` points into.
    pub fn any_element(&mut self, base: Value, scale: u64) -> Value {
        self.offset(base, 0, Some(Index { value: Value::Any, bits: 64, scale, length: None }))
    }

    pub fn load(&mut self, address: Value, bits: u32) -> Value {
        let to = self.register(bits);
        self.emit(Op::Load { to, address, strength: Strength::Plain });
        to.into()
    }

    pub fn load_pointer(&mut self, address: Value) -> Value {
        self.load(address, self.pointer_bits())
    }

    pub fn store(&mut self, address: Value, value: Value, bits: u32) {
        self.emit(Op::Store { address, value, bits, strength: Strength::Plain });
    }

    pub fn store_pointer(&mut self, address: Value, value: Value) {
        self.store(address, value, self.pointer_bits());
    }

    pub fn call(&mut self, callee: Value, arguments: Vec<Value>) {
        self.emit(Op::Call { to: None, callee, arguments });
    }

    pub fn assume(&mut self, sentence: &'static str) {
        self.linker.assumptions.insert(sentence);
    }
}
