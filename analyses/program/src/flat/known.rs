//! What is known of one value on one path.

use crate::{
    BinaryOp, Comparison, Condition, Expr, FunctionId, Register, Value, VariableId, signed,
    truncate,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Known {
    Int(u64),
    Address(VariableId, i64),
    Function(FunctionId),
    /// Names a thread.
    Handle(usize),
    /// Any number within these signed bounds, which differ.
    Between(i64, i64),
    /// Any other number.
    Not(u64),
    Unknown,
}

fn limits(bits: u32) -> (i64, i64) {
    let high = i64::MAX >> (64 - bits.clamp(1, 64));
    (-high - 1, high)
}

impl Known {
    /// A register counts as unknown.
    pub fn of(value: Value) -> Known {
        match value {
            Value::Int(number) => Known::Int(number),
            Value::Address(region, offset) => Known::Address(region, offset),
            Value::Function(id) => Known::Function(id),
            Value::Register(_) | Value::Any | Value::Foreign => Known::Unknown,
        }
    }

    pub fn constant(self) -> Option<Value> {
        match self {
            Known::Int(number) => Some(Value::Int(number)),
            Known::Address(region, offset) => Some(Value::Address(region, offset)),
            Known::Function(id) => Some(Value::Function(id)),
            _ => None,
        }
    }

    pub fn int(self) -> Option<u64> {
        self.constant()?.int()
    }

    /// Whether it names memory, code or a thread.
    pub fn is_reference(self) -> bool {
        matches!(self, Known::Address(..) | Known::Function(_) | Known::Handle(_))
    }

    fn between(low: i64, high: i64, bits: u32) -> Known {
        let (least, greatest) = limits(bits);
        match () {
            () if low < least || high > greatest || (low, high) == (least, greatest) => {
                Known::Unknown
            }
            () if low == high => Known::Int(truncate(low.cast_unsigned(), bits)),
            () => Known::Between(low, high),
        }
    }

    fn bounds(self, bits: u32) -> (i64, i64) {
        match self {
            Known::Int(number) => (signed(number, bits), signed(number, bits)),
            Known::Between(low, high) => (low, high),
            _ => limits(bits),
        }
    }

    /// As the contents of a register or of memory of so many bits.
    pub fn sized(self, bits: u32) -> Known {
        match self {
            _ if bits > 64 => Known::Unknown,
            Known::Int(number) => Known::Int(truncate(number, bits)),
            Known::Between(low, high) => Known::between(low, high, bits),
            Known::Not(_) | Known::Unknown => self,
            _ if bits < 32 => Known::Unknown,
            _ => self,
        }
    }

    pub fn evaluate(expr: &Expr, bits: u32, get: impl Fn(Value) -> Known) -> Known {
        let result = match *expr {
            Expr::Value(value) => get(value),
            Expr::Binary { op, left, right, .. } => Known::binary(op, get(left), get(right), bits),
            Expr::Compare(condition) => Known::decide(condition, get)
                .map_or(Known::Unknown, |holds| Known::Int(holds.into())),
            Expr::Cast { value, from_bits, signed: extend } => match get(value) {
                _ if from_bits > 64 => Known::Unknown,
                same if from_bits == bits => same,
                Known::Int(number) if extend => {
                    Known::Int(signed(number, from_bits).cast_unsigned())
                }
                Known::Int(number) => Known::Int(number),
                Known::Between(low, high) if extend || low >= 0 => Known::Between(low, high),
                Known::Not(0) if bits > from_bits => Known::Not(0),
                _ if from_bits == 1 && !extend => Known::Between(0, 1),
                _ => Known::Unknown,
            },
            Expr::Offset { base, bytes, index } => {
                let steps = index.map_or(Some(0), |index| {
                    signed(get(index.value).int()?, index.bits)
                        .checked_mul(i64::try_from(index.scale).ok()?)
                });
                match (get(base), steps.and_then(|steps| steps.checked_add(bytes))) {
                    (Known::Address(region, at), Some(more)) if more.unsigned_abs() < 1 << 40 => {
                        Known::Address(region, at.wrapping_add(more))
                    }
                    (Known::Int(0), Some(more)) => Known::Int(more.cast_unsigned()),
                    _ => Known::Unknown,
                }
            }
            Expr::Opaque(_) => Known::Unknown,
        };
        result.sized(bits)
    }

    pub fn binary(op: BinaryOp, left: Known, right: Known, bits: u32) -> Known {
        let Known::Int(number) = right else { return Known::Unknown };
        let (constant, (low, high)) = (signed(number, bits), left.bounds(bits));
        let shifted = |by: Option<i64>| {
            Some(Known::between(low.checked_add(by?)?, high.checked_add(by?)?, bits))
        };
        let result = match (op, left) {
            (_, Known::Int(left)) => op.apply(left, number, bits).map(Known::Int),
            _ if bits > 64 || left.is_reference() => None,
            (BinaryOp::Add, _) => shifted(Some(constant)),
            (BinaryOp::Sub, _) => shifted(constant.checked_neg()),
            (BinaryOp::And, _) if constant >= 0 && (constant & constant.wrapping_add(1)) == 0 => {
                Some(Known::between(0, constant, bits))
            }
            (BinaryOp::UnsignedRem, _) if constant > 0 => {
                Some(Known::between(0, constant - 1, bits))
            }
            (BinaryOp::SignedRem, _) if constant > 0 => {
                Some(Known::between(low.clamp(1 - constant, 0), high.clamp(0, constant - 1), bits))
            }
            _ => None,
        };
        result.unwrap_or(Known::Unknown)
    }

    pub fn decide(condition: Condition, get: impl Fn(Value) -> Known) -> Option<bool> {
        let Condition { comparison, bits, .. } = condition;
        let (left, right) = (get(condition.left), get(condition.right));
        let ((low, high), (other_low, other_high)) = (left.bounds(bits), right.bounds(bits));
        let equal = match (left, right) {
            _ if bits > 64 => return None,
            (Known::Int(a), Known::Int(b)) => return Some(comparison.holds(a, b, bits)),
            (Known::Address(a, at), Known::Address(b, other)) if a == b => {
                let unsigned = |offset: i64| offset.cast_unsigned() ^ (1 << 63);
                return Some(comparison.holds(unsigned(at), unsigned(other), 64));
            }
            _ if left.is_reference() && right.is_reference() => Some(left == right),
            (Known::Int(0), other) | (other, Known::Int(0)) if other.is_reference() => Some(false),
            (Known::Not(a), Known::Int(b)) | (Known::Int(a), Known::Not(b)) if a == b => {
                Some(false)
            }
            _ => (high < other_low || other_high < low).then_some(false),
        };
        let ordered = |yes: bool, no: bool| (yes || no).then_some(yes);
        match comparison {
            Comparison::Equal => equal,
            Comparison::NotEqual => equal.map(|equal| !equal),
            Comparison::UnsignedLess | Comparison::UnsignedAtMost if low < 0 || other_low < 0 => {
                None
            }
            Comparison::SignedLess | Comparison::UnsignedLess => {
                ordered(high < other_low, low >= other_high)
            }
            Comparison::SignedAtMost | Comparison::UnsignedAtMost => {
                ordered(high <= other_low, low > other_high)
            }
        }
    }

    /// What an undecided comparison with a constant tells of a register, if it holds.
    pub fn refine(condition: Condition, get: impl Fn(Value) -> Known) -> Option<(Register, Known)> {
        let Condition { comparison, left, right, bits } = condition;
        let on_left = get(right).constant().is_some();
        let (subject, other) = if on_left { (left, get(right)) } else { (right, get(left)) };
        let register = subject.register().filter(|_| bits <= 64 && other.constant().is_some())?;
        if comparison == Comparison::Equal {
            return Some((register, other));
        }
        let (constant, (low, high)) = (signed(other.int()?, bits), get(subject).bounds(bits));
        let strict =
            i64::from(matches!(comparison, Comparison::SignedLess | Comparison::UnsignedLess));
        let unsigned = matches!(comparison, Comparison::UnsignedLess | Comparison::UnsignedAtMost);
        let (low, high) = match comparison {
            Comparison::NotEqual if constant == low => (low + 1, high),
            Comparison::NotEqual if constant == high => (low, high - 1),
            Comparison::NotEqual => return Some((register, Known::Not(other.int()?))),
            _ if unsigned && (constant < 0 || (!on_left && low < 0)) => return None,
            _ if on_left => {
                (if unsigned { low.max(0) } else { low }, high.min(constant.checked_sub(strict)?))
            }
            _ => (low.max(constant.checked_add(strict)?), high),
        };
        (low <= high).then(|| (register, Known::between(low, high, bits)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn members(known: Known) -> Vec<u64> {
        let has = |&byte: &u64| match known {
            Known::Not(other) => byte != other,
            _ => (known.bounds(8).0..=known.bounds(8).1).contains(&signed(byte, 8)),
        };
        (0..256).filter(has).collect()
    }

    fn knowns() -> impl Strategy<Value = Known> {
        prop_oneof![
            Just(Known::Unknown),
            (0..4u64).prop_map(Known::Not),
            (-4..4i64, 0..124i64).prop_map(|(low, more)| Known::between(low, low + more, 8)),
        ]
    }

    proptest! {
        #[test]
        fn no_byte_is_lost(known in knowns(), constant in -6..6i8, choice in 0..30usize, swap: bool) {
            use {BinaryOp::*, Comparison::*};
            let number = u64::from(constant.cast_unsigned());
            let op = [Add, Sub, And, SignedRem, UnsignedRem][choice % 5];
            let results = members(Known::binary(op, known, Known::Int(number), 8));
            let comparison = [Equal, NotEqual, SignedLess, SignedAtMost, UnsignedLess, UnsignedAtMost][choice % 6];
            let (subject, other) = (Value::Register(Register(0)), Value::Int(number));
            let (left, right) = if swap { (other, subject) } else { (subject, other) };
            let condition = Condition { comparison, left, right, bits: 8 };
            let get = |value: Value| if value == subject { known } else { Known::of(value) };
            let decided = Known::decide(condition, get);
            let refined = members(Known::refine(condition, get).map_or(known, |it| it.1));
            for byte in members(known) {
                prop_assert!(op.apply(byte, number, 8).is_none_or(|result| results.contains(&result)));
                let holds = if swap { comparison.holds(number, byte, 8) } else { comparison.holds(byte, number, 8) };
                prop_assert!(decided.is_none_or(|decided| decided == holds));
                prop_assert!(!holds || refined.contains(&byte));
            }
        }
    }
}
