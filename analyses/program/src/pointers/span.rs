//! Sets of byte offsets.

/// The offsets `first`, `first + stride` and so on, up to `last`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Span {
    pub first: i64,
    pub last: i64,
    /// 0 for a single offset.
    pub stride: i64,
}

/// Beyond every object, yet far from overflow.
pub(crate) const FAR: i64 = 1 << 56;

fn gcd(a: i64, b: i64) -> i64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

pub(crate) fn clamped(bytes: u64) -> i64 {
    bytes.min(FAR.cast_unsigned()).cast_signed()
}

impl Span {
    pub const WHOLE: Span = Span { first: 0, last: FAR, stride: 1 };

    pub fn at(offset: i64) -> Span {
        let offset = offset.clamp(-FAR, FAR - 1);
        Span { first: offset, last: offset, stride: 0 }
    }

    pub fn is_exact(self) -> bool {
        self.stride == 0
    }

    /// The offsets from `low` to `high` that are `anchor` plus a multiple of `stride`.
    pub(crate) fn within(low: i64, high: i64, anchor: i64, stride: i64) -> Span {
        if stride == 0 {
            return Span::at(anchor);
        }
        let low = if high >= FAR { 0 } else { low.max(-FAR) };
        let first = low + (anchor - low).rem_euclid(stride);
        match high {
            FAR.. => Span { first, last: FAR, stride },
            _ if high - first < stride => Span::at(first),
            _ => Span { first, last: high - (high - first) % stride, stride },
        }
    }

    /// All sums of an offset of each.
    pub(crate) fn plus(self, other: Span) -> Span {
        let first = self.first + other.first;
        let last = if self.last.max(other.last) == FAR { FAR } else { self.last + other.last };
        Span::within(first, last, first, gcd(self.stride, other.stride))
    }

    /// The least span that contains both.
    pub(crate) fn hull(self, other: Span) -> Span {
        let stride = gcd(gcd(self.stride, other.stride), (self.first - other.first).abs());
        Span::within(self.first.min(other.first), self.last.max(other.last), self.first, stride)
    }

    /// What any number of steps of `scale` bytes reach, from `low` to `high`.
    pub(crate) fn stepped(self, scale: i64, low: i64, high: i64) -> Span {
        Span::within(low, high, self.first, gcd(self.stride, scale))
    }

    /// Where an access of `bytes` at `self` lies in a block of `length` bytes that starts at
    /// `block`, and how long it is.
    pub(crate) fn relative(self, bytes: i64, block: Span, length: i64) -> (Span, i64) {
        let (stride, distance) = (gcd(self.stride, block.stride), self.first - block.first);
        let straddles = match stride {
            0 => distance < 0 || distance + bytes > length,
            _ => distance.rem_euclid(stride) + bytes > stride,
        };
        let last = if length >= FAR { FAR } else { length - 1 };
        if straddles {
            (Span::within(0, last, 0, 1), 1)
        } else {
            (Span::within(0, last, distance, stride), bytes)
        }
    }

    /// Whether `bytes` at one of these offsets can share a byte with `other_bytes` at `other`.
    pub fn overlaps(self, bytes: i64, other: Span, other_bytes: i64) -> bool {
        if self.first >= other.last + other_bytes || other.first >= self.last + bytes {
            return false;
        }
        let stride = gcd(self.stride, other.stride);
        let distance = (other.first - self.first).checked_rem_euclid(stride);
        distance.is_none_or(|distance| distance < bytes || stride - distance < other_bytes)
    }

    pub fn contains(self, other: Span) -> bool {
        let aligned = |distance: i64| distance.checked_rem(self.stride).unwrap_or(distance) == 0;
        self.first <= other.first
            && other.last <= self.last
            && aligned(other.first - self.first)
            && aligned(other.stride)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn spans() -> impl Strategy<Value = Span> {
        (0..30i64, 0..5i64, 1..9i64).prop_map(|(a, n, step)| Span::within(a, a + n * step, a, step))
    }

    fn offsets(span: Span) -> impl Iterator<Item = i64> {
        (span.first..=span.last).step_by(span.stride.max(1) as usize)
    }

    proptest! {
        #[test]
        fn spans_cover_what_their_offsets_do(a in spans(), b in spans(), m in 1..9i64, n in 1..20i64) {
            prop_assert!(a.hull(b).contains(a) && a.hull(b).contains(b));
            let mut overlap = false;
            for (x, y) in offsets(a).flat_map(|x| offsets(b).map(move |y| (x, y))) {
                prop_assert!(a.plus(b).contains(Span::at(x + y)));
                let (part, length) = a.relative(m, b, n);
                for byte in (x..x + m).filter(|byte| (y..y + n).contains(byte)) {
                    overlap = true;
                    prop_assert!(part.overlaps(length, Span::at(byte - y), 1));
                }
            }
            prop_assert!(!overlap || a.overlaps(m, b, n));
            if a.is_exact() && b.is_exact() {
                prop_assert_eq!(overlap, a.overlaps(m, b, n));
            }
            prop_assert_eq!(a.contains(b), offsets(b).all(|y| offsets(a).any(|x| x == y)));
        }
    }
}
