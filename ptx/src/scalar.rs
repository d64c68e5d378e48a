//! What arithmetic and atomic operations compute.
//!
//! A value is an `i64`. An operation reads as many low bits as its type has, and gives a result
//! that is extended to 64 bits as [`Type::wrap`] does.

use crate::{AtomicOp, Comparison, ExtraOp, Half, ScalarOp, Type};

/// The number that `value` stands for in `ty`.
pub(crate) fn number(ty: Type, value: i64) -> i128 {
    let value = ty.wrap(value);
    if ty.is_signed() { i128::from(value) } else { i128::from(value as u64) }
}

impl Comparison {
    pub fn holds(self, ty: Type, a: i64, b: i64) -> bool {
        let unsigned = |value: i64| (value as u64) << (64 - ty.bits());
        match self {
            Comparison::Eq => unsigned(a) == unsigned(b),
            Comparison::Ne => unsigned(a) != unsigned(b),
            Comparison::Lt => number(ty, a) < number(ty, b),
            Comparison::Le => number(ty, a) <= number(ty, b),
            Comparison::Gt => number(ty, a) > number(ty, b),
            Comparison::Ge => number(ty, a) >= number(ty, b),
            Comparison::Lo => unsigned(a) < unsigned(b),
            Comparison::Ls => unsigned(a) <= unsigned(b),
            Comparison::Hi => unsigned(a) > unsigned(b),
            Comparison::Hs => unsigned(a) >= unsigned(b),
        }
    }
}

impl ScalarOp {
    /// The type of the result, when the instruction is written with `ty`.
    pub fn result_type(self, ty: Type) -> Type {
        match (self, ty) {
            (ScalarOp::Setp(_) | ScalarOp::Extra(ExtraOp::FloatCompare { .. }), _) => Type::Pred,
            (ScalarOp::Mul(Half::Wide) | ScalarOp::Mad(Half::Wide), Type::S16) => Type::S32,
            (ScalarOp::Mul(Half::Wide) | ScalarOp::Mad(Half::Wide), Type::U16) => Type::U32,
            (ScalarOp::Mul(Half::Wide) | ScalarOp::Mad(Half::Wide), Type::S32) => Type::S64,
            (ScalarOp::Mul(Half::Wide) | ScalarOp::Mad(Half::Wide), Type::U32) => Type::U64,
            _ => ty,
        }
    }

    /// The result for the first [`ScalarOp::arity`] operands.
    ///
    /// PTX leaves division by zero unspecified; here it gives all ones. `cvta` returns its operand,
    /// which suits a machine with one address space; one with windows must add its own offsets.
    pub fn apply(self, ty: Type, [a, b, c]: [i64; 3]) -> i64 {
        let product = |half: Half| {
            let whole = number(ty, a).wrapping_mul(number(ty, b));
            (if half == Half::Hi { whole >> ty.bits() } else { whole }) as i64
        };
        let shift = (b as u32).min(ty.bits());
        let result = match self {
            ScalarOp::Mov | ScalarOp::ToGeneric(_) | ScalarOp::FromGeneric(_) => a,
            ScalarOp::Add => a.wrapping_add(b),
            ScalarOp::Sub => a.wrapping_sub(b),
            ScalarOp::Mul(half) => product(half),
            ScalarOp::Mad(half) => product(half).wrapping_add(c),
            ScalarOp::Div => number(ty, a).checked_div(number(ty, b)).unwrap_or(-1) as i64,
            ScalarOp::Rem => number(ty, a).checked_rem(number(ty, b)).unwrap_or(-1) as i64,
            ScalarOp::Min => number(ty, a).min(number(ty, b)) as i64,
            ScalarOp::Max => number(ty, a).max(number(ty, b)) as i64,
            ScalarOp::Abs => number(ty, a).abs() as i64,
            ScalarOp::Neg => a.wrapping_neg(),
            ScalarOp::And => a & b,
            ScalarOp::Or => a | b,
            ScalarOp::Xor => a ^ b,
            ScalarOp::Not => !a,
            ScalarOp::Cnot => i64::from(ty.wrap(a) == 0),
            ScalarOp::Shl => (number(ty, a) << shift) as i64,
            ScalarOp::Shr => (number(ty, a) >> shift) as i64,
            ScalarOp::Selp => {
                if c & 1 == 1 {
                    a
                } else {
                    b
                }
            }
            ScalarOp::Setp(comparison) => i64::from(comparison.holds(ty, a, b)),
            ScalarOp::Cvt { from } => from.wrap(a),
            ScalarOp::Extra(op) => op.apply(ty, [a, b, c]),
        };
        self.result_type(ty).wrap(result)
    }
}

impl AtomicOp {
    /// The value written over `old`. Only `cas` uses `c`; when it fails it writes `old` back.
    pub fn apply(self, ty: Type, old: i64, b: i64, c: i64) -> i64 {
        let scalar = |op: ScalarOp| op.apply(ty, [old, b, 0]);
        let (current, bound) = (number(ty, old), number(ty, b));
        ty.wrap(match self {
            AtomicOp::Add => scalar(ScalarOp::Add),
            AtomicOp::FloatAdd => scalar(ScalarOp::Extra(ExtraOp::FloatAdd)),
            AtomicOp::Sub => scalar(ScalarOp::Sub),
            AtomicOp::Mul => scalar(ScalarOp::Mul(Half::Lo)),
            AtomicOp::Div => scalar(ScalarOp::Div),
            AtomicOp::And => scalar(ScalarOp::And),
            AtomicOp::Or => scalar(ScalarOp::Or),
            AtomicOp::Xor => scalar(ScalarOp::Xor),
            AtomicOp::Min => scalar(ScalarOp::Min),
            AtomicOp::Max => scalar(ScalarOp::Max),
            AtomicOp::Inc => {
                if current >= bound {
                    0
                } else {
                    old.wrapping_add(1)
                }
            }
            AtomicOp::Dec => {
                if current == 0 || current > bound {
                    b
                } else {
                    old.wrapping_sub(1)
                }
            }
            AtomicOp::Exch => b,
            AtomicOp::Cas => {
                if current == bound {
                    c
                } else {
                    old
                }
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Compares with Rust's own arithmetic at each width.
    macro_rules! agrees_with_native {
        ($test:ident, $native:ty, $double:ty, $ty:expr) => {
            proptest! {
                #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]
                #[test]
                fn $test(a in value(), b in value(), c in value()) {
                    let (x, y, z) = (a as $native, b as $native, c as $native);
                    let whole = x as $double * y as $double;
                    let far_right = x >> (<$native>::BITS - 1) >> 1;
                    let mut cases = vec![
                        (ScalarOp::Add, x.wrapping_add(y)),
                        (ScalarOp::Sub, x.wrapping_sub(y)),
                        (ScalarOp::Mul(Half::Lo), x.wrapping_mul(y)),
                        (ScalarOp::Mul(Half::Hi), (whole >> <$native>::BITS) as $native),
                        (ScalarOp::Mad(Half::Lo), x.wrapping_mul(y).wrapping_add(z)),
                        (ScalarOp::Min, x.min(y)),
                        (ScalarOp::Max, x.max(y)),
                        (ScalarOp::Neg, x.wrapping_neg()),
                        (ScalarOp::Not, !x),
                        (ScalarOp::Shl, x.checked_shl(b as u32).unwrap_or(0)),
                        (ScalarOp::Shr, x.checked_shr(b as u32).unwrap_or(far_right)),
                        (ScalarOp::Setp(Comparison::Lt), (x < y).into()),
                        (ScalarOp::Setp(Comparison::Eq), (x == y).into()),
                        (ScalarOp::Cvt { from: Type::S16 }, a as i16 as $native),
                        (ScalarOp::Cvt { from: Type::U32 }, a as u32 as $native),
                    ];
                    if y != 0 {
                        cases.extend([(ScalarOp::Div, x.wrapping_div(y)), (ScalarOp::Rem, x.wrapping_rem(y))]);
                    }
                    for (op, expected) in cases {
                        prop_assert_eq!(op.apply($ty, [a, b, c]), expected as i64, "{:?}", op);
                    }
                    if <$native>::BITS < 64 {
                        prop_assert_eq!(ScalarOp::Mul(Half::Wide).apply($ty, [a, b, c]), whole as i64);
                    }
                }
            }
        };
    }

    fn value() -> impl Strategy<Value = i64> {
        prop_oneof![any::<i64>(), -2..70i64, Just(i64::MIN), Just(i64::from(i32::MIN))]
    }

    agrees_with_native!(s16, i16, i32, Type::S16);
    agrees_with_native!(u32, u32, u64, Type::U32);
    agrees_with_native!(s32, i32, i64, Type::S32);
    agrees_with_native!(u64, u64, u128, Type::U64);
    agrees_with_native!(s64, i64, i128, Type::S64);

    #[test]
    fn atomics_follow_the_manual() {
        let apply = |op: AtomicOp, old, b, c| op.apply(Type::U32, old, b, c);
        assert_eq!([0, 1, 2, 9].map(|old| apply(AtomicOp::Inc, old, 2, 0)), [1, 2, 0, 0]);
        assert_eq!([0, 1, 2, 9].map(|old| apply(AtomicOp::Dec, old, 2, 0)), [2, 0, 1, 2]);
        assert_eq!([0, 1].map(|old| apply(AtomicOp::Cas, old, 0, 7)), [7, 1]);
        assert_eq!(apply(AtomicOp::Cas, 0xffff_ffff, -1, 7), 7);
        assert_eq!(apply(AtomicOp::Min, 1, -1, 0), 1);
        assert_eq!(AtomicOp::Min.apply(Type::S32, 1, -1, 0), -1);
    }
}
