//! Operands and side-effect-free expressions, with machine-integer semantics.

use crate::{FunctionId, Register, VariableId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Value {
    Register(Register),
    /// The bits of an integer, zero-extended; see [`signed`]. The null pointer is 0.
    Int(u64),
    /// A variable's address plus bytes. A local variable is that of the running call.
    Address(VariableId, i64),
    Function(FunctionId),
    /// Any number, chosen anew at each use. Floating-point constants are this.
    Any,
    /// Any number, or any pointer that code outside the program could know.
    Foreign,
}

impl Value {
    pub fn register(self) -> Option<Register> {
        match self {
            Value::Register(register) => Some(register),
            _ => None,
        }
    }

    pub fn int(self) -> Option<u64> {
        match self {
            Value::Int(bits) => Some(bits),
            _ => None,
        }
    }

    /// Whether it is the same at every use in one call.
    pub fn is_constant(self) -> bool {
        matches!(self, Value::Int(_) | Value::Address(..) | Value::Function(_))
    }
}

impl From<Register> for Value {
    fn from(register: Register) -> Value {
        Value::Register(register)
    }
}

/// The low `bits` of `value`.
pub fn truncate(value: u64, bits: u32) -> u64 {
    if bits >= 64 { value } else { value & ((1 << bits) - 1) }
}

/// The low `bits` of `value`, read in two's complement.
pub fn signed(value: u64, bits: u32) -> i64 {
    let unused = 64 - bits.clamp(1, 64);
    (value << unused).cast_signed() >> unused
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum BinaryOp {
    Add,
    Sub,
    Mul,
    SignedDiv,
    UnsignedDiv,
    SignedRem,
    UnsignedRem,
    And,
    Or,
    Xor,
    ShiftLeft,
    SignedShiftRight,
    UnsignedShiftRight,
}

impl BinaryOp {
    /// The wrapped result. `None` for a zero divisor, too long a shift, or over 64 bits.
    pub fn apply(self, left: u64, right: u64, bits: u32) -> Option<u64> {
        let (signed_left, signed_right) = (signed(left, bits), signed(right, bits));
        let shift = u32::try_from(right).ok().filter(|&shift| shift < bits.min(64));
        let result = match self {
            BinaryOp::Add => left.wrapping_add(right),
            BinaryOp::Sub => left.wrapping_sub(right),
            BinaryOp::Mul => left.wrapping_mul(right),
            BinaryOp::SignedDiv => signed_left.checked_div(signed_right)?.cast_unsigned(),
            BinaryOp::UnsignedDiv => left.checked_div(right)?,
            BinaryOp::SignedRem => signed_left.checked_rem(signed_right)?.cast_unsigned(),
            BinaryOp::UnsignedRem => left.checked_rem(right)?,
            BinaryOp::And => left & right,
            BinaryOp::Or => left | right,
            BinaryOp::Xor => left ^ right,
            BinaryOp::ShiftLeft => left << shift?,
            BinaryOp::SignedShiftRight => (signed_left >> shift?).cast_unsigned(),
            BinaryOp::UnsignedShiftRight => left >> shift?,
        };
        (bits <= 64).then(|| truncate(result, bits))
    }
}

/// Greater-than is written as less-than with the operands swapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Comparison {
    Equal,
    NotEqual,
    SignedLess,
    SignedAtMost,
    UnsignedLess,
    UnsignedAtMost,
}

impl Comparison {
    pub fn holds(self, left: u64, right: u64, bits: u32) -> bool {
        match self {
            Comparison::Equal => left == right,
            Comparison::NotEqual => left != right,
            Comparison::SignedLess => signed(left, bits) < signed(right, bits),
            Comparison::SignedAtMost => signed(left, bits) <= signed(right, bits),
            Comparison::UnsignedLess => left < right,
            Comparison::UnsignedAtMost => left <= right,
        }
    }
}

/// A comparison of two operands that are `bits` wide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Condition {
    pub comparison: Comparison,
    pub left: Value,
    pub right: Value,
    pub bits: u32,
}

impl Condition {
    pub(crate) fn equal(left: impl Into<Value>, right: Value, bits: u32) -> Condition {
        Condition { comparison: Comparison::Equal, left: left.into(), right, bits }
    }

    pub fn negated(self) -> Condition {
        let Condition { left, right, bits, .. } = self;
        let (comparison, left, right) = match self.comparison {
            Comparison::Equal => (Comparison::NotEqual, left, right),
            Comparison::NotEqual => (Comparison::Equal, left, right),
            Comparison::SignedLess => (Comparison::SignedAtMost, right, left),
            Comparison::SignedAtMost => (Comparison::SignedLess, right, left),
            Comparison::UnsignedLess => (Comparison::UnsignedAtMost, right, left),
            Comparison::UnsignedAtMost => (Comparison::UnsignedLess, right, left),
        };
        Condition { comparison, left, right, bits }
    }

    /// Its truth, if both operands are integer constants.
    pub fn decided(self) -> Option<bool> {
        let (left, right) = (self.left.int()?, self.right.int()?);
        (self.bits <= 64).then(|| self.comparison.holds(left, right, self.bits))
    }
}

/// A signed subscript of `bits` bits, in elements of `scale` bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Index {
    pub value: Value,
    pub bits: u32,
    pub scale: u64,
    /// The declared length, where an array and not a pointer is subscripted.
    pub length: Option<u64>,
}

/// The result is as wide as the register that it is assigned to.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Expr {
    Value(Value),
    /// `signed_overflow_undefined` marks C's arithmetic on signed types.
    Binary {
        op: BinaryOp,
        left: Value,
        right: Value,
        signed_overflow_undefined: bool,
    },
    /// 1 or 0.
    Compare(Condition),
    /// Truncates or extends an operand of `from_bits`.
    Cast {
        value: Value,
        from_bits: u32,
        signed: bool,
    },
    /// `base + bytes + index`. `bytes` selects members, and `index` steps through an array.
    Offset {
        base: Value,
        bytes: i64,
        index: Option<Index>,
    },
    /// Any value, which may hold the pointers that the operands hold: floating-point, vector and
    /// whole-struct operations.
    Opaque(Vec<Value>),
}

impl Expr {
    pub fn operands(&self) -> Vec<Value> {
        self.clone().operands_mut().into_iter().map(|value| *value).collect()
    }

    pub(crate) fn operands_mut(&mut self) -> Vec<&mut Value> {
        match self {
            Expr::Value(value) | Expr::Cast { value, .. } => vec![value],
            Expr::Binary { left, right, .. } | Expr::Compare(Condition { left, right, .. }) => {
                vec![left, right]
            }
            Expr::Offset { base, index: Some(index), .. } => vec![base, &mut index.value],
            Expr::Offset { base, .. } => vec![base],
            Expr::Opaque(values) => values.iter_mut().collect(),
        }
    }

    /// The value of a result of `bits`, if no arithmetic is left to do at run time.
    pub fn folded(&self, bits: u32) -> Option<Value> {
        match *self {
            Expr::Value(value) => Some(value),
            Expr::Binary { op, left, right, .. } => {
                op.apply(left.int()?, right.int()?, bits).map(Value::Int)
            }
            Expr::Compare(condition) => condition.decided().map(|holds| Value::Int(holds.into())),
            Expr::Cast { value, from_bits, .. } if from_bits == bits => Some(value),
            Expr::Cast { value, from_bits, signed: extend_sign } => {
                let value = value.int().filter(|_| bits <= 64)?;
                let wide =
                    if extend_sign { signed(value, from_bits).cast_unsigned() } else { value };
                Some(Value::Int(truncate(wide, bits)))
            }
            Expr::Offset { base, bytes, index } => {
                let bytes = bytes.checked_add(index.map_or(Some(0), Index::constant_bytes)?)?;
                match base {
                    _ if bytes == 0 => Some(base),
                    Value::Address(variable, at) => {
                        Some(Value::Address(variable, at.checked_add(bytes)?))
                    }
                    _ => None,
                }
            }
            Expr::Opaque(_) => None,
        }
    }
}

impl Index {
    /// The bytes that a constant subscript adds, unless it leaves its array.
    pub fn constant_bytes(self) -> Option<i64> {
        let at = signed(self.value.int()?, self.bits);
        let inside = self.length.is_none_or(|length| at >= 0 && at.cast_unsigned() < length);
        at.checked_mul(i64::try_from(self.scale).ok()?).filter(|_| inside)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn arithmetic_agrees_with_machine_bytes(a: i8, b: i8) {
            let (x, y) = (a.cast_unsigned(), b.cast_unsigned());
            let apply = |op: BinaryOp| op.apply(x.into(), y.into(), 8).map(|bits| signed(bits, 8));
            prop_assert_eq!(apply(BinaryOp::Sub), Some(a.wrapping_sub(b).into()));
            prop_assert_eq!(apply(BinaryOp::Mul), Some(a.wrapping_mul(b).into()));
            prop_assert_eq!(apply(BinaryOp::SignedRem), (b != 0).then(|| a.wrapping_rem(b).into()));
            let shifted = a.checked_shr(y.into()).map(i64::from);
            prop_assert_eq!(apply(BinaryOp::SignedShiftRight), shifted);
            let (left, right) = (Value::Int(x.into()), Value::Int(y.into()));
            let less = Condition { comparison: Comparison::SignedLess, left, right, bits: 8 };
            prop_assert_eq!(less.decided(), Some(a < b));
            prop_assert_eq!(less.negated().decided(), Some(a >= b));
        }
    }
}
