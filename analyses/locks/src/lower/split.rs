//! Splits plain accesses that overlap narrower ones, as the model knows only one size a location.
//!
//! That is exact: the parts of a plain access are all ordered with another access, or all race.

use std::collections::BTreeSet;

use warplab_models::program::{Access, Op, Operand};
use warplab_ptx::{ScalarOp, Type};

use super::{Line, Step, ZERO, compute, joined};

/// Where the accesses with constant addresses begin and end.
pub fn boundaries<'a>(lines: impl Iterator<Item = &'a Line>) -> BTreeSet<i64> {
    let ends = |line: &Line| {
        let (start, access) = line.step.address().zip(line.step.access())?;
        Some([start, start.wrapping_add(access.ty.bytes().into())])
    };
    lines.filter_map(ends).flatten().collect()
}

/// The offset and type of each part.
fn parts(address: i64, offset: i64, bytes: i64, boundaries: &BTreeSet<i64>) -> Vec<(i64, Type)> {
    let start = address.wrapping_add(offset);
    if (1..bytes).any(|inside| boundaries.contains(&start.wrapping_add(inside))) {
        return [0, bytes / 2]
            .into_iter()
            .flat_map(|half| parts(address, offset + half, bytes / 2, boundaries))
            .collect();
    }
    vec![(offset, [Type::U8, Type::U16, Type::U32, Type::U64][bytes.ilog2() as usize])]
}

pub fn split(code: &[Line], boundaries: &BTreeSet<i64>) -> Vec<Line> {
    let mut last = code
        .iter()
        .flat_map(|line| line.uses().into_iter().chain(line.step.destination()))
        .max()
        .unwrap_or(0);
    let mut steps = |step: &Step| {
        let (whole, address) =
            step.access().zip(step.address()).filter(|_| step.strength().is_none())?;
        let bytes = i64::from(whole.ty.bytes());
        let parts = Some(parts(address, 0, bytes, boundaries))
            .filter(|parts| parts.len() > 1 && address % bytes == 0)?;
        last += 2;
        let (part, sum) = (last - 1, last);
        let mut steps = vec![compute(ScalarOp::Mov, Type::B64, sum, ZERO, ZERO)];
        for (offset, ty) in parts {
            let (access, shift) = (
                Access { offset: whole.offset + offset, ty, ..whole.clone() },
                Operand::Constant(8 * offset),
            );
            steps.extend(match *step {
                Step::Do(Op::Store { value, .. }) => vec![
                    compute(ScalarOp::Shr, Type::U64, part, value, shift),
                    Step::Do(Op::Store { access, value: Operand::Register(part) }),
                ],
                _ => vec![
                    Step::Do(Op::Load { access, to: part }),
                    compute(ScalarOp::Shl, Type::B64, part, Operand::Register(part), shift),
                    compute(
                        ScalarOp::Or,
                        Type::B64,
                        sum,
                        Operand::Register(sum),
                        Operand::Register(part),
                    ),
                ],
            });
        }
        steps.extend(
            step.destination()
                .map(|to| compute(ScalarOp::Mov, whole.ty, to, Operand::Register(sum), ZERO)),
        );
        Some(steps)
    };
    let lines = |line: &Line| {
        let steps = steps(&line.step).unwrap_or_else(|| vec![line.step.clone()]);
        steps
            .into_iter()
            .map(|step| Line { guard: line.guard, step, origin: line.origin })
            .collect()
    };
    joined(code.iter().map(lines).collect())
}
