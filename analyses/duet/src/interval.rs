//! Intervals of mathematical integers, and machine arithmetic on them.

use warplab_program::BinaryOp;

/// Never empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Interval {
    pub low: i128,
    pub high: i128,
}

impl Interval {
    pub fn new(low: i128, high: i128) -> Interval {
        Interval { low, high }
    }

    pub fn point(number: i128) -> Interval {
        Interval::new(number, number)
    }

    /// The values of an integer type.
    pub fn of_type(bits: u32, signed: bool) -> Interval {
        let size = 1i128 << bits.min(64);
        if signed { Interval::new(-size / 2, size / 2 - 1) } else { Interval::new(0, size - 1) }
    }

    pub fn constant(self) -> Option<i128> {
        (self.low == self.high).then_some(self.low)
    }

    pub fn size(self) -> i128 {
        self.high.saturating_sub(self.low).saturating_add(1)
    }

    pub fn contains(self, other: Interval) -> bool {
        self.low <= other.low && other.high <= self.high
    }

    pub fn join(self, other: Interval) -> Interval {
        Interval::new(self.low.min(other.low), self.high.max(other.high))
    }

    pub fn meet(self, other: Interval) -> Option<Interval> {
        Some(Interval::new(self.low.max(other.low), self.high.min(other.high)))
            .filter(|it| it.low <= it.high)
    }

    /// A bound that `other` exceeds moves on to the next threshold. They are in order.
    pub fn widen(self, other: Interval, thresholds: &[i128]) -> Interval {
        let below = thresholds.iter().rev().find(|&&it| it <= other.low).unwrap_or(&other.low);
        let above = thresholds.iter().find(|&&it| it >= other.high).unwrap_or(&other.high);
        Interval::new(
            if other.low < self.low { *below } else { self.low },
            if other.high > self.high { *above } else { self.high },
        )
    }

    pub fn plus(self, other: Interval) -> Interval {
        Interval::new(self.low.saturating_add(other.low), self.high.saturating_add(other.high))
    }

    fn corners(self, other: Interval, op: impl Fn(i128, i128) -> i128) -> Interval {
        let values = [
            op(self.low, other.low),
            op(self.low, other.high),
            op(self.high, other.low),
            op(self.high, other.high),
        ];
        values.into_iter().map(Interval::point).fold(Interval::point(values[0]), Interval::join)
    }

    pub fn times(self, other: Interval) -> Interval {
        // Far beyond every type, yet safe to add to.
        self.corners(other, |a, b| a.saturating_mul(b).clamp(-1 << 120, 1 << 120))
    }

    /// A number that is congruent to the result, for operands that are read as the operator reads
    /// them. `None` if it can be any.
    pub fn binary(self, op: BinaryOp, other: Interval, bits: u32) -> Option<Interval> {
        let powers = Interval::new(0, i128::from(bits) - 1)
            .contains(other)
            .then(|| Interval::new(1 << other.low, 1 << other.high));
        let divisors =
            [other.meet(Interval::new(i128::MIN, -1)), other.meet(Interval::new(1, i128::MAX))];
        let natural = self.low >= 0 && other.low >= 0;
        let all_ones = || {
            (self.high.max(other.high).cast_unsigned() + 1).next_power_of_two().cast_signed() - 1
        };
        match (op, self.constant().zip(other.constant())) {
            (BinaryOp::Add, _) => Some(self.plus(other)),
            (BinaryOp::Sub, _) => Some(self.plus(other.times(Interval::point(-1)))),
            (BinaryOp::Mul, _) => Some(self.times(other)),
            (BinaryOp::ShiftLeft, _) => Some(self.times(powers?)),
            (BinaryOp::SignedShiftRight | BinaryOp::UnsignedShiftRight, _) => {
                Some(self.corners(powers?, i128::div_euclid))
            }
            (BinaryOp::SignedDiv | BinaryOp::UnsignedDiv, _) => divisors
                .into_iter()
                .flatten()
                .map(|divisor| self.corners(divisor, |a, b| a / b))
                .reduce(Interval::join),
            (BinaryOp::SignedRem | BinaryOp::UnsignedRem, Some((a, b))) => {
                a.checked_rem(b).map(Interval::point)
            }
            (BinaryOp::SignedRem | BinaryOp::UnsignedRem, _)
                if natural && self.high < other.low =>
            {
                Some(self)
            }
            (BinaryOp::SignedRem | BinaryOp::UnsignedRem, _) => {
                let most =
                    Some(other.high.abs().max(other.low.abs()) - 1).filter(|&most| most >= 0)?;
                Some(Interval::new(self.low.clamp(-most, 0), self.high.clamp(0, most)))
            }
            (BinaryOp::And, Some((a, b))) => Some(Interval::point(a & b)),
            (BinaryOp::Or, Some((a, b))) => Some(Interval::point(a | b)),
            (BinaryOp::Xor, Some((a, b))) => Some(Interval::point(a ^ b)),
            (BinaryOp::And, _) => [self, other]
                .iter()
                .filter(|it| it.low >= 0)
                .map(|it| it.high)
                .min()
                .map(|high| Interval::new(0, high)),
            (BinaryOp::Or, _) => {
                natural.then(|| Interval::new(self.low.max(other.low), all_ones()))
            }
            (BinaryOp::Xor, _) => natural.then(|| Interval::new(0, all_ones())),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn every_machine_result_is_included(a in 0..16i128, b in 0..16i128, c in 0..16i128, d in 0..16i128) {
            use BinaryOp::*;
            for op in [Add, Sub, Mul, SignedDiv, UnsignedDiv, SignedRem, UnsignedRem, And, Or, Xor, ShiftLeft, SignedShiftRight, UnsignedShiftRight] {
                let least = Interval::of_type(4, !matches!(op, UnsignedDiv | UnsignedRem | UnsignedShiftRight)).low;
                let [left, right] = [(a, b), (c, d)].map(|(a, b)| Interval::new(least + a.min(b), least + a.max(b)));
                let Some(found) = left.binary(op, right, 4) else { continue };
                for (x, y) in (left.low..=left.high).flat_map(|x| (right.low..=right.high).map(move |y| (x, y))) {
                    let Some(real) = op.apply((x & 15) as u64, (y & 15) as u64, 4) else { continue };
                    prop_assert!((i128::from(real) - found.low).rem_euclid(16) < found.size(), "{x} {op:?} {y}");
                }
            }
        }
    }
}
