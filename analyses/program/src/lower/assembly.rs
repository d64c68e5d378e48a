//! Inline assembly: PTX's accesses to memory, and what is harmless on any machine.

use super::builder::Builder;
use crate::{Event, Expr, Op, Register, Storage, Strength, Sync, UpdateOp, Value, truncate};

/// Instructions that neither wait for a thread nor change the program's memory.
const HARMLESS: &str = "pause rep nop yield mfence lfence sfence dmb dsb isb sync lwsync \
    membar fence nanosleep rdtsc rdtscp cpuid prefetch bswap";

impl Builder<'_> {
    pub fn block_barrier(&mut self) {
        let on = self.linker.hidden("__syncthreads", Storage::Block);
        self.emit(Sync::Wait { on, event: Event::BlockBarrier });
    }

    /// `result` is absent if there is none, or if it is not used.
    pub fn assembly(
        &mut self,
        code: &str,
        constraints: &str,
        result: Option<Register>,
        inputs: &[Value],
    ) {
        let outputs = constraints.split(',').filter(|it| it.starts_with('=')).count();
        let indirect = constraints.contains('*');
        let unknown_result = |out: &mut Self| {
            if let Some(to) = result {
                out.emit(Op::Assign { to, value: Expr::Opaque(inputs.to_vec()) });
            }
        };
        let gives_value = |statement: &str| {
            ["ld.", "atom."]
                .iter()
                .any(|it| statement.trim_start_matches([' ', '\t', '{']).starts_with(it))
        };
        if !code.split([';', '\n']).any(gives_value) {
            unknown_result(self);
        }
        // Once a statement that is not followed may have written the output, it is unknown.
        let mut plain = self.linker.program.device && outputs <= 1 && !indirect;
        for statement in code.split([';', '\n']).map(|it| it.trim_matches([' ', '\t', '{', '}'])) {
            let mnemonic = statement.split([' ', '\t', '.']).next().unwrap_or_default();
            let operands = Operands { outputs, result, inputs };
            if mnemonic == "mov" && !statement.contains(['(', '[']) && !indirect {
                plain = false;
                unknown_result(self);
            } else if matches!(mnemonic, "membar" | "fence" | "mfence") {
                self.emit(Sync::Fence);
            } else if mnemonic.is_empty() || HARMLESS.split(' ').any(|known| known == mnemonic) {
                continue;
            } else if !plain || self.ptx(statement, &operands).is_none() {
                self.emit(Op::Unsupported("inline assembly".to_owned()));
            }
        }
    }

    fn ptx(&mut self, statement: &str, operands: &Operands) -> Option<()> {
        let (opcode, rest) = statement.split_once([' ', '\t'])?;
        let parts: Vec<&str> = opcode.split('.').collect();
        let mut texts: Vec<&str> = rest.split(',').map(str::trim).collect();
        if matches!(parts[..], ["bar" | "barrier", "sync", ..]) {
            self.block_barrier();
            return Some(());
        }
        let bits = parts
            .last()?
            .strip_prefix(['b', 'u', 's'])?
            .parse()
            .ok()
            .filter(|it| [32, 64].contains(it))?;
        let gives_value = matches!(parts[0], "ld" | "atom");
        if gives_value && (operands.outputs != 1 || texts.remove(0) != "$0") {
            return None;
        }
        let address =
            operands.input(texts.first()?.strip_prefix('[')?.strip_suffix(']')?.trim(), 64)?;
        let values: Vec<Value> =
            texts[1..].iter().map(|text| operands.input(text, bits)).collect::<Option<_>>()?;
        let old = self.register(bits);
        let op = match (parts[0], &values[..]) {
            ("ld", []) => Op::Load { to: old, address, strength: Strength::Atomic },
            ("st", &[value]) => Op::Store { address, value, bits, strength: Strength::Atomic },
            ("atom", &[expected, new]) if parts.contains(&"cas") => Op::CompareExchange {
                old,
                succeeded: self.register(1),
                address,
                expected,
                new,
                weak: false,
            },
            ("atom" | "red", &[value]) => {
                let ops = [
                    ("exch", UpdateOp::Exchange),
                    ("add", UpdateOp::Add),
                    ("and", UpdateOp::And),
                    ("or", UpdateOp::Or),
                    ("xor", UpdateOp::Xor),
                ];
                let op = ops
                    .into_iter()
                    .find(|(name, _)| parts.contains(name))
                    .map_or(UpdateOp::Other, |it| it.1);
                Op::Update { old, address, op, value }
            }
            _ => return None,
        };
        self.emit(op);
        self.set(operands.result.filter(|_| gives_value), old.into());
        Some(())
    }
}

/// `$0` and so on name the outputs first, and then the inputs.
struct Operands<'a> {
    outputs: usize,
    result: Option<Register>,
    inputs: &'a [Value],
}

impl Operands<'_> {
    fn input(&self, text: &str, bits: u32) -> Option<Value> {
        match text.strip_prefix('$') {
            Some(number) => {
                self.inputs.get(number.parse::<usize>().ok()?.checked_sub(self.outputs)?).copied()
            }
            None => Some(Value::Int(truncate(text.parse::<i64>().ok()?.cast_unsigned(), bits))),
        }
    }
}
