//! Miné's octagons: bounds on ±x ± y.

use crate::interval::Interval;

/// No bound.
const INFINITE: i128 = 1 << 100;

/// A variable or its negation: twice the variable's position, plus one if negated.
pub type Literal = usize;

pub fn literal(position: usize, coefficient: i128) -> Literal {
    2 * position + usize::from(coefficient < 0)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Octagon {
    literals: usize,
    /// For each pair of literals, a bound on their sum.
    bounds: Vec<i128>,
}

impl Octagon {
    pub fn top(variables: usize) -> Octagon {
        let literals = 2 * variables;
        let bounds = (0..literals * literals)
            .map(|at| if at / literals == (at % literals) ^ 1 { 0 } else { INFINITE });
        Octagon { literals, bounds: bounds.collect() }
    }

    pub fn sum(&self, a: Literal, b: Literal) -> i128 {
        self.bounds[a * self.literals + b]
    }

    pub fn interval(&self, position: usize) -> Interval {
        Interval::new(
            -(self.sum(2 * position + 1, 2 * position + 1) >> 1),
            self.sum(2 * position, 2 * position) >> 1,
        )
    }

    /// Says whether the bound is new. The octagon should be closed afterwards.
    pub fn limit(&mut self, a: Literal, b: Literal, bound: i128) -> bool {
        let tighter = bound < self.sum(a, b) && bound < INFINITE / 4;
        if tighter {
            let bound = bound.max(-INFINITE);
            (self.bounds[a * self.literals + b], self.bounds[b * self.literals + a]) =
                (bound, bound);
        }
        tighter
    }

    pub fn confine(&mut self, position: usize, interval: Interval) -> bool {
        self.limit(2 * position, 2 * position, 2 * interval.high)
            | self.limit(2 * position + 1, 2 * position + 1, -2 * interval.low)
    }

    pub fn forget(&mut self, position: usize) {
        for a in [2 * position, 2 * position + 1] {
            for b in (0..self.literals).filter(|&b| b != a ^ 1) {
                (self.bounds[a * self.literals + b], self.bounds[b * self.literals + a]) =
                    (INFINITE, INFINITE);
            }
        }
    }

    /// Draws the conclusions from new bounds on these variables. Says whether any point is left.
    pub fn close(&mut self, changed: &[usize]) -> bool {
        let (all, changed) = (
            0..self.literals,
            changed.iter().flat_map(|position| [2 * position, 2 * position + 1]),
        );
        for via in all.clone() {
            changed.clone().for_each(|a| self.relax(a, via));
        }
        for via in changed {
            all.clone().for_each(|a| self.relax(a, via));
        }
        for a in all.clone() {
            for b in a..self.literals {
                self.limit(a, b, (self.sum(a, a) >> 1) + (self.sum(b, b) >> 1));
            }
        }
        all.into_iter().all(|a| self.sum(a, a ^ 1) >= 0)
    }

    /// a + b = (a + via) + (-via + b)
    fn relax(&mut self, a: Literal, via: Literal) {
        let first = self.sum(a, via);
        if first < INFINITE {
            for b in 0..self.literals {
                self.limit(a, b, first + self.sum(via ^ 1, b));
            }
        }
    }

    pub fn includes(&self, other: &Octagon) -> bool {
        self.bounds.iter().zip(&other.bounds).all(|(own, theirs)| own >= theirs)
    }

    pub fn join(&mut self, other: &Octagon) {
        self.bounds
            .iter_mut()
            .zip(&other.bounds)
            .for_each(|(own, &theirs)| *own = theirs.max(*own));
    }

    pub fn meet(&self, other: &Octagon) -> Option<Octagon> {
        let bounds =
            self.bounds.iter().zip(&other.bounds).map(|(&own, &theirs)| own.min(theirs)).collect();
        let mut both = Octagon { literals: self.literals, bounds };
        both.close(&Vec::from_iter(0..self.literals / 2)).then_some(both)
    }

    /// `thresholds` gives those of each variable, in order.
    pub fn widen<'t>(&mut self, other: &Octagon, thresholds: impl Fn(usize) -> &'t [i128]) {
        for (at, (own, &theirs)) in self
            .bounds
            .iter_mut()
            .zip(&other.bounds)
            .enumerate()
            .filter(|(_, (own, theirs))| **theirs > **own)
        {
            let (a, b) = (at / self.literals, at % self.literals);
            let candidates =
                thresholds(a / 2).iter().chain(thresholds(b / 2)).flat_map(|&it| {
                    match (a == b, a % 2) {
                        (true, 0) => [2 * it; 2],
                        (true, _) => [-2 * it; 2],
                        (false, _) => [it, -it],
                    }
                });
            *own = candidates.filter(|&it| it >= theirs).min().unwrap_or(INFINITE);
        }
    }

    /// The octagon of these variables alone.
    pub fn project(&self, positions: &[usize]) -> Octagon {
        let literals = || positions.iter().flat_map(|position| [2 * position, 2 * position + 1]);
        Octagon {
            literals: 2 * positions.len(),
            bounds: literals().flat_map(|a| literals().map(move |b| self.sum(a, b))).collect(),
        }
    }

    /// Gives these variables the values of `part`.
    pub fn overwrite(&mut self, positions: &[usize], part: &Octagon) -> bool {
        positions.iter().for_each(|&position| self.forget(position));
        let own = |literal: Literal| 2 * positions[literal / 2] + literal % 2;
        for (at, &bound) in part.bounds.iter().enumerate() {
            self.limit(own(at / part.literals), own(at % part.literals), bound);
        }
        self.close(positions)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(std::env::var("PROPTEST_CASES").map_or(100, |it| it.parse().unwrap())))]
        #[test]
        fn closure_gives_the_bounds_of_the_points(constraints in prop::collection::vec((0..6usize, 0..6usize, -3..6i128), 0..6)) {
            let value = |point: &[i128; 3], literal: Literal| point[literal / 2] * [1, -1][literal % 2];
            let mut points = Vec::from_iter((0..343).map(|n| [n % 7 - 3, n / 7 % 7 - 3, n / 49 - 3]));
            let mut octagon = Octagon::top(3);
            for position in 0..3 {
                octagon.confine(position, Interval::new(-3, 3));
                octagon.close(&[position]);
            }
            for (a, b, bound) in constraints {
                points.retain(|point| value(point, a) + value(point, b) <= bound);
                octagon.limit(a, b, bound);
                prop_assert_eq!(octagon.close(&[a / 2, b / 2]), !points.is_empty());
                if points.is_empty() {
                    break;
                }
                for (a, b) in (0..36).map(|n| (n / 6, n % 6)) {
                    prop_assert_eq!(Some(octagon.sum(a, b)), points.iter().map(|point| value(point, a) + value(point, b)).max());
                }
            }
        }
    }
}
