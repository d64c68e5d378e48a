//! The automaton as text.

use std::fmt;

use crate::{
    BinaryOp, Comparison, Condition, Expr, Function, Op, Program, Register, Strength, Sync, Value,
    signed,
};

impl Program {
    /// What an edge of the function does, in one line.
    pub fn describe(&self, function: &Function, op: &Op) -> String {
        let printer = Printer { program: self, function };
        let results: Vec<String> =
            op.results().map(|register| printer.register(register)).collect();
        let action = printer.action(op);
        if results.is_empty() { action } else { format!("{} = {action}", results.join(", ")) }
    }
}

/// Every function that the sources define, and the start.
impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for id in self.function_ids().filter(|&id| !self[id].generated || id == self.start) {
            let function = &self[id];
            let printer = Printer { program: self, function };
            let parameters: Vec<Value> = function.parameters.iter().map(|&it| it.into()).collect();
            writeln!(f, "{}({})", function.name, printer.list(&parameters))?;
            for edge in &function.edges {
                let (from, to, line) = (edge.from.0, edge.to.0, edge.location.line);
                writeln!(
                    f,
                    "  {from:>3} -> {to:<3} line {line:<4} {}",
                    self.describe(function, &edge.op)
                )?;
            }
        }
        Ok(())
    }
}

struct Printer<'a> {
    program: &'a Program,
    function: &'a Function,
}

impl Printer<'_> {
    fn register(&self, register: Register) -> String {
        let name = self.function.registers[register.index()].name.clone();
        name.unwrap_or_else(|| format!("%{}", register.0))
    }

    fn value(&self, value: Value, bits: u32) -> String {
        match value {
            Value::Register(register) => self.register(register),
            Value::Int(number) if bits > 8 => signed(number, bits).to_string(),
            Value::Int(number) => number.to_string(),
            Value::Address(variable, offset) => {
                format!("&{}", self.program.part(variable, offset).0)
            }
            Value::Function(id) => self.program[id].name.clone(),
            Value::Any => "any".to_owned(),
            Value::Foreign => "foreign".to_owned(),
        }
    }

    fn list(&self, values: &[Value]) -> String {
        values.iter().map(|&value| self.value(value, 64)).collect::<Vec<_>>().join(", ")
    }

    fn condition(&self, Condition { comparison, left, right, bits }: Condition) -> String {
        let sign = match comparison {
            Comparison::Equal => "==",
            Comparison::NotEqual => "!=",
            Comparison::SignedLess => "<",
            Comparison::SignedAtMost => "<=",
            Comparison::UnsignedLess => "<u",
            Comparison::UnsignedAtMost => "<=u",
        };
        format!("{} {sign} {}", self.value(left, bits), self.value(right, bits))
    }

    fn expression(&self, expr: &Expr, bits: u32) -> String {
        match *expr {
            Expr::Value(value) => self.value(value, bits),
            Expr::Binary { op, left, right, .. } => {
                let sign = match op {
                    BinaryOp::Add => "+",
                    BinaryOp::Sub => "-",
                    BinaryOp::Mul => "*",
                    BinaryOp::SignedDiv => "/",
                    BinaryOp::UnsignedDiv => "/u",
                    BinaryOp::SignedRem => "%",
                    BinaryOp::UnsignedRem => "%u",
                    BinaryOp::And => "&",
                    BinaryOp::Or => "|",
                    BinaryOp::Xor => "^",
                    BinaryOp::ShiftLeft => "<<",
                    BinaryOp::SignedShiftRight => ">>",
                    BinaryOp::UnsignedShiftRight => ">>u",
                };
                format!("{} {sign} {}", self.value(left, bits), self.value(right, bits))
            }
            Expr::Compare(condition) => self.condition(condition),
            Expr::Cast { value, from_bits, signed } => {
                format!(
                    "({}{bits}) {}",
                    if signed { 'i' } else { 'u' },
                    self.value(value, from_bits)
                )
            }
            Expr::Offset { base, bytes, index } => {
                let step =
                    index.map(|it| format!(" + {} * {}", self.value(it.value, it.bits), it.scale));
                let member = if bytes == 0 { String::new() } else { format!(" + {bytes}") };
                format!("{}{}{member}", self.value(base, 64), step.unwrap_or_default())
            }
            Expr::Opaque(ref values) => format!("opaque({})", self.list(values)),
        }
    }

    fn action(&self, op: &Op) -> String {
        let operands = op.operands();
        let verb = match op {
            Op::Assign { to, value } => return self.expression(value, self.function.bits(*to)),
            Op::Assume(condition) => return format!("[{}]", self.condition(*condition)),
            Op::Call { callee, arguments, .. } => {
                return format!("{}({})", self.value(*callee, 64), self.list(arguments));
            }
            Op::Store { address, value, bits, strength } => {
                let verb = if *strength == Strength::Atomic { "atomic store" } else { "store" };
                return format!(
                    "{verb} {}, {}",
                    self.value(*address, 64),
                    self.value(*value, *bits)
                );
            }
            Op::Library { name, arguments } => return format!("{name}({})", self.list(arguments)),
            Op::Unsupported(what) => return format!("unsupported: {what}"),
            Op::Coordinate { name, .. } => name,
            Op::Skip => "skip",
            Op::Load { strength: Strength::Atomic, .. } => "atomic load",
            Op::Load { .. } => "load",
            Op::Update { op, .. } => &format!("atomic {op:?}").to_lowercase(),
            Op::CompareExchange { .. } => "compare and swap",
            Op::Copy { .. } => "copy",
            Op::Fill { .. } => "fill",
            Op::Allocate { .. } => "allocate",
            Op::Free(_) => "free",
            Op::Return(_) => "return",
            Op::Escape(_) => "escape",
            Op::Land(_) => "land",
            Op::LongJump(_) => "long jump",
            Op::PushCleanup(_) => "push cleanup",
            Op::PopCleanup => "pop cleanup",
            Op::Fail(_) => "assertion fails",
            Op::Halt => "halt",
            Op::Sync(sync) => &sync_verb(sync).to_lowercase(),
        };
        format!("{verb} {}", self.list(&operands)).trim_end().to_owned()
    }
}

fn sync_verb(sync: &Sync) -> String {
    let verb = match sync {
        Sync::Acquire { kind, shared, patience, .. } => {
            return format!(
                "acquire {kind:?}{} ({patience:?})",
                if *shared { " for reading" } else { "" }
            );
        }
        Sync::Release { kind, .. } => return format!("release {kind:?}"),
        Sync::Wait { event, .. } => return format!("wait for {event:?}"),
        Sync::Spawn { .. } => "spawn",
        Sync::Join { .. } => "join",
        Sync::Detach(_) => "detach",
        Sync::Cancel(_) => "cancel",
        Sync::Exit { .. } => "exit thread",
        Sync::SetMutexType { .. } => "set mutex type",
        Sync::InitMutex { .. } => "initialise mutex",
        Sync::InitSemaphore { .. } => "initialise semaphore",
        Sync::Busy { .. } => "busy",
        Sync::Signal { all: true, .. } => "broadcast",
        Sync::Signal { .. } => "signal",
        Sync::Fence => "fence",
    };
    verb.to_owned()
}
