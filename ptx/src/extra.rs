//! The bit-field and floating-point operations that compilers emit, and litmus tests cannot use.
//!
//! A float is held as its bits, in `.b32` or `.b64`. All rounding is to nearest even.

use std::cmp::Ordering;

use crate::Type;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ExtraOp {
    /// `prmt` in its default mode.
    Permute,
    /// `bfe`.
    Extract,
    /// `popc`.
    CountOnes,
    /// `clz`.
    LeadingZeros,
    /// `bfind.shiftamt` on an unsigned number.
    ShiftToTop,
    /// `brev`.
    Reverse,
    /// `shf`.
    Funnel {
        left: bool,
        clamp: bool,
    },
    FloatAdd,
    FloatSub,
    FloatMul,
    FloatDiv,
    FloatFma,
    FloatMin,
    FloatMax,
    /// `setp` on floats, by the cases in which it holds.
    FloatCompare {
        less: bool,
        equal: bool,
        greater: bool,
        unordered: bool,
    },
    /// `cvt.rn` from an integer.
    IntegerToFloat {
        from: Type,
    },
    /// `cvt.rzi` to an integer.
    FloatToInteger {
        from: Type,
    },
    /// `cvt` between `.f32` and `.f64`.
    FloatToFloat {
        from: Type,
    },
}

fn float(ty: Type, bits: i64) -> f64 {
    if ty.bits() == 32 { f32::from_bits(bits as u32).into() } else { f64::from_bits(bits as u64) }
}

/// Rounding twice is harmless for one `+`, `-`, `*` or `/`, as `f64` is over twice as precise.
fn bits(ty: Type, value: f64) -> i64 {
    if ty.bits() == 32 { (value as f32).to_bits().into() } else { value.to_bits() as i64 }
}

impl ExtraOp {
    pub(crate) fn arity(self) -> usize {
        use ExtraOp::*;
        match self {
            Permute | Extract | Funnel { .. } | FloatFma => 3,
            FloatAdd | FloatSub | FloatMul | FloatDiv | FloatMin | FloatMax => 2,
            FloatCompare { .. } => 2,
            _ => 1,
        }
    }

    pub(crate) fn apply(self, ty: Type, [a, b, c]: [i64; 3]) -> i64 {
        let spare = 64 - ty.bits();
        let pair = u64::from(b as u32) << 32 | u64::from(a as u32);
        let [x, y, z] = [a, b, c].map(|operand| float(ty, operand));
        match self {
            ExtraOp::Permute => (0..4).fold(0, |result, place| {
                let selector = c >> (4 * place);
                let byte = (pair >> (8 * (selector & 7))) as i8;
                let byte = if selector & 8 == 0 { byte } else { byte >> 7 };
                result | i64::from(byte as u8) << (8 * place)
            }),
            ExtraOp::Extract => {
                let (start, length) = ((b & 0xff).min(64), (c & 0xff).min(64));
                let whole = i128::from(ty.wrap(a));
                let whole = if ty.is_signed() { whole } else { whole & i128::from(u64::MAX) };
                match (length, (whole >> start).unbounded_shl(128 - length as u32)) {
                    (0, _) => 0,
                    (_, top) if ty.is_signed() => (top >> (128 - length)) as i64,
                    (_, top) => (top as u128 >> (128 - length)) as i64,
                }
            }
            ExtraOp::CountOnes => (a << spare).count_ones().into(),
            ExtraOp::LeadingZeros => (a << spare).leading_zeros().min(ty.bits()).into(),
            ExtraOp::ShiftToTop if a << spare == 0 => u32::MAX.into(),
            ExtraOp::ShiftToTop => (a << spare).leading_zeros().into(),
            ExtraOp::Reverse => (a << spare).reverse_bits(),
            ExtraOp::Funnel { left, clamp } => {
                let shift = if clamp { (c as u32).min(32) } else { c as u32 & 31 };
                (if left { pair << shift >> 32 } else { pair >> shift }) as i64
            }
            ExtraOp::FloatAdd => bits(ty, x + y),
            ExtraOp::FloatSub => bits(ty, x - y),
            ExtraOp::FloatMul => bits(ty, x * y),
            ExtraOp::FloatDiv => bits(ty, x / y),
            ExtraOp::FloatMin => bits(ty, x.min(y)),
            ExtraOp::FloatMax => bits(ty, x.max(y)),
            ExtraOp::FloatFma if ty.bits() == 32 => {
                (x as f32).mul_add(y as f32, z as f32).to_bits().into()
            }
            ExtraOp::FloatFma => bits(ty, x.mul_add(y, z)),
            ExtraOp::FloatCompare { less, equal, greater, unordered } => {
                i64::from(match x.partial_cmp(&y) {
                    Some(Ordering::Less) => less,
                    Some(Ordering::Equal) => equal,
                    Some(Ordering::Greater) => greater,
                    None => unordered,
                })
            }
            ExtraOp::IntegerToFloat { from } => {
                let number = crate::scalar::number(from, a);
                bits(ty, if ty.bits() == 32 { (number as f32).into() } else { number as f64 })
            }
            ExtraOp::FloatToInteger { from } => {
                let lowest = if ty.is_signed() { -(1 << (ty.bits() - 1)) } else { 0 };
                (float(from, a) as i128).clamp(lowest, lowest + (1 << ty.bits()) - 1) as i64
            }
            ExtraOp::FloatToFloat { from } => bits(ty, float(from, a)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ScalarOp;

    #[test]
    fn extraction_agrees_with_the_bit_by_bit_definition() {
        let a = 0x9abc_def0_8765_4321_u64 as i64;
        for ty in [Type::U32, Type::S32, Type::U64, Type::S64] {
            let top = i64::from(ty.bits()) - 1;
            for (start, length) in (0..70).flat_map(|start| (0..70).map(move |n| (start, n))) {
                let is_negative =
                    ty.is_signed() && length > 0 && a >> (start + length - 1).min(top) & 1 == 1;
                let bit = |i: i64| match i < length && start + i <= top {
                    true => a >> (start + i) & 1,
                    false => is_negative.into(),
                };
                let expected = ty.wrap((0..=top).fold(0, |all, i| all | bit(i) << i));
                let found = ScalarOp::Extra(ExtraOp::Extract).apply(ty, [a, start, length]);
                assert_eq!(found, expected, "{ty} {start} {length}");
            }
        }
    }

    #[test]
    fn the_rest_give_known_values() {
        use {ExtraOp::*, Type::*};
        let single = |value: f32| i64::from(value.to_bits());
        for (op, ty, operands, expected) in [
            (Permute, B32, [0x4433_2211, 0x8877_6655, 0xf740], 0xff88_5511),
            (CountOnes, B32, [-1, 0, 0], 32),
            (LeadingZeros, B32, [0, 0, 0], 32),
            (LeadingZeros, B64, [1, 0, 0], 63),
            (ShiftToTop, U32, [0x4000_0000, 0, 0], 1),
            (ShiftToTop, U64, [0, 0, 0], 0xffff_ffff),
            (Reverse, B32, [1, 0, 0], 0x8000_0000),
            (Funnel { left: true, clamp: false }, B32, [0x8000_0000, 1, 33], 3),
            (Funnel { left: false, clamp: true }, B32, [5, 7, 33], 7),
            (FloatFma, B32, [1.5, 2.0, 0.25].map(single), single(3.25)),
            (IntegerToFloat { from: U32 }, B32, [-1, 0, 0], single(4_294_967_296.0)),
            (FloatToInteger { from: B32 }, S32, [single(-2.9), 0, 0], -2),
            (FloatToInteger { from: B32 }, U32, [single(-2.9), 0, 0], 0),
            (FloatToFloat { from: B32 }, B64, [single(0.5), 0, 0], 0.5_f64.to_bits() as i64),
        ] {
            assert_eq!(ScalarOp::Extra(op).apply(ty, operands), expected, "{op:?}");
        }
    }
}
