//! Turns the parts of local variables that are only loaded and stored into registers.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::{Function, Op, Program, RegisterInfo, Storage, Value, VariableId};

/// Says whether there were any.
pub fn promote(function: &mut Function, program: &Program) -> bool {
    let mut parts: BTreeMap<(VariableId, i64), u32> = BTreeMap::new();
    let mut refused: FxHashSet<VariableId> = function.variadic.into_iter().collect();
    for edge in &mut function.edges {
        let bits = match edge.op {
            Op::Load { to, .. } => Some(function.registers[to.index()].bits),
            Op::Store { bits, .. } => Some(bits),
            _ => None,
        };
        for (position, operand) in edge.op.operands_mut().into_iter().enumerate() {
            let Value::Address(variable, offset) = *operand else { continue };
            let local = matches!(program[variable].storage, Storage::Local(_));
            let accessed = bits.filter(|_| local && position == 0);
            if accessed.is_none_or(|bits| *parts.entry((variable, offset)).or_insert(bits) != bits)
            {
                refused.insert(variable);
            }
        }
    }
    for ((&(variable, offset), bits), &(other, next)) in parts.iter().zip(parts.keys().skip(1)) {
        if variable == other && offset.saturating_add(bits.div_ceil(8).into()) > next {
            refused.insert(variable);
        }
    }
    let mut registers = FxHashMap::default();
    for ((variable, offset), bits) in parts.into_iter().filter(|((id, _), _)| !refused.contains(id))
    {
        let (name, shape) = program.part(variable, offset);
        let name = Some(name).filter(|_| !program[variable].name.is_empty());
        let register = function.add_register(RegisterInfo { bits, name, shape, distance: false });
        registers.insert(Value::Address(variable, offset), register);
    }
    for edge in &mut function.edges {
        match edge.op {
            Op::Load { to, address, .. } if registers.contains_key(&address) => {
                edge.op = Op::copy(to, registers[&address].into());
            }
            Op::Store { address, value, .. } if registers.contains_key(&address) => {
                edge.op = Op::copy(registers[&address], value);
            }
            _ => {}
        }
    }
    !registers.is_empty()
}
