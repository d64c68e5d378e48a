//! What a kernel's parameters hold.

use warplab_ptx::{Datum, Kernel, Meaning, Op, ScalarOp, Space, Statement, Type, Variable};

use super::Layout;
use crate::launch::{Argument, Field, Seat, demangled};

const BUFFER_BYTES: u32 = 1 << 20;

/// The bytes of a parameter, if they are known, and a description of it.
type Described = (Option<Vec<u8>>, String);

pub fn arguments(
    kernel: &Kernel,
    given: &[Argument],
    layout: &mut Layout,
    seat: &Seat,
) -> Result<Vec<Described>, String> {
    if given.len() > kernel.parameters.len() {
        return Err(format!(
            "the kernel has {} parameters, but --arg gives {}",
            kernel.parameters.len(),
            given.len()
        ));
    }
    let (types, buffer) = (parameter_types(kernel), "buffer".parse()?);
    let mut values = Vec::new();
    for (index, parameter) in kernel.parameters.iter().enumerate() {
        let ty = types.as_ref().and_then(|types| types.get(index)).map(String::as_str);
        let is_pointer = match ty {
            Some(ty) => ty.trim_end_matches(" restrict").ends_with(['*', '&']),
            None => is_used_as_address(kernel, parameter),
        };
        let Some(argument) = given.get(index).or(is_pointer.then_some(&buffer)) else {
            values.push((None, "any value".to_owned()));
            continue;
        };
        let (size, mut bytes) = (parameter.bytes() as usize, Vec::new());
        let blame = |cause: String| format!("argument {} (`{argument}`): {cause}", index + 1);
        let width = (!argument.is_struct).then_some(size);
        for (position, field) in argument.fields.iter().enumerate() {
            let part = match *field {
                Field::Buffer(ref initial) => {
                    let suffix = if argument.is_struct {
                        format!("_{}", position + 1)
                    } else {
                        String::new()
                    };
                    let variable = buffer_variable(format!("arg{}{suffix}", index + 1), initial);
                    let variable = layout.add(&variable)?;
                    Ok(layout.address(variable, seat).to_le_bytes().to_vec())
                }
                Field::Integer { value, bytes } if matches!(ty, Some("float" | "double")) => {
                    Field::Float { value: value as f64, bytes }.bytes(width)
                }
                Field::Float { .. }
                    if width.is_some() && !matches!(ty, None | Some("float" | "double")) =>
                {
                    Err("the parameter is not a float".to_owned())
                }
                _ => field.bytes(width),
            };
            let part = part.map_err(blame)?;
            bytes.resize(bytes.len().next_multiple_of(part.len()), 0);
            bytes.extend(part);
        }
        if bytes.len().next_multiple_of(parameter.alignment as usize) != size {
            return Err(blame(format!("it has {} bytes, and the parameter {size}", bytes.len())));
        }
        bytes.resize(size, 0);
        let is_plain = *argument == buffer;
        values.push((
            Some(bytes),
            if is_plain { "a zeroed buffer".to_owned() } else { argument.to_string() },
        ));
    }
    Ok(values)
}

fn buffer_variable(name: String, initial: &[u8]) -> Variable {
    Variable {
        space: Space::Global,
        ty: Type::B8,
        name: name.into(),
        alignment: 256,
        elements: BUFFER_BYTES.max(initial.len() as u32),
        initial: initial.iter().map(|&byte| Datum::Number(byte.into())).collect(),
        is_managed: false,
        is_extern: false,
    }
}

/// From the mangled name, if there is one.
fn parameter_types(kernel: &Kernel) -> Option<Vec<String>> {
    let whole = demangled(&kernel.name)?.replace("(anonymous namespace)::", "");
    let mut depth = 0;
    let separates = |c: char| {
        depth += i32::from(matches!(c, '<' | '(')) - i32::from(matches!(c, '>' | ')'));
        c == ',' && depth == 0
    };
    let list = whole.split_once('(')?.1.strip_suffix(')')?;
    let types: Vec<String> = list.split(separates).map(|ty| ty.trim().to_owned()).collect();
    (types.len() == kernel.parameters.len()).then_some(types)
}

fn is_used_as_address(kernel: &Kernel, parameter: &Variable) -> bool {
    let ops = || {
        kernel.body.iter().flat_map(|statement| match statement {
            Statement::Emitted(code) if let Meaning::Ops(ops) = &code.meaning => &ops[..],
            _ => &[],
        })
    };
    let loads =
        ops().filter(|op| op.access().is_some_and(|access| access.address.base == parameter.name));
    let mut holders = loads.filter_map(Op::destination);
    parameter.bytes() == 8
        && holders.any(|holder| {
            ops().any(|op| match op {
                Op::Scalar { op: ScalarOp::FromGeneric(_), operands, .. } => {
                    operands[0].name() == Some(holder)
                }
                _ => op.access().is_some_and(|access| access.address.base == *holder),
            })
        })
}
