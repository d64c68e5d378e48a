//! Linear expressions over one thread's variables.

use crate::interval::Interval;

/// The thread's view of a cell of memory, or after those one of its registers.
pub type Var = usize;

/// A sum of terms, and of any number in an interval.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Linear {
    /// In order of variable, and without zeros.
    pub terms: Vec<(Var, i128)>,
    pub constant: Interval,
}

impl From<Interval> for Linear {
    fn from(constant: Interval) -> Linear {
        Linear { terms: Vec::new(), constant }
    }
}

impl Linear {
    pub fn of(variable: Var) -> Linear {
        Linear { terms: vec![(variable, 1)], constant: Interval::point(0) }
    }

    pub fn shifted(&self, by: i128) -> Linear {
        Linear { terms: self.terms.clone(), constant: self.constant.plus(Interval::point(by)) }
    }

    pub fn scaled(&self, factor: i128) -> Linear {
        Linear::from(Interval::point(0)).plus(self, factor)
    }

    /// `self + factor * other`.
    pub fn plus(&self, other: &Linear, factor: i128) -> Linear {
        let mut terms = self.terms.clone();
        for &(variable, coefficient) in &other.terms {
            match terms.binary_search_by_key(&variable, |term| term.0) {
                Ok(at) => terms[at].1 += factor * coefficient,
                Err(at) => terms.insert(at, (variable, factor * coefficient)),
            }
        }
        terms.retain(|term| term.1 != 0);
        Linear {
            terms,
            constant: self.constant.plus(other.constant.times(Interval::point(factor))),
        }
    }

    pub fn coefficient(&self, variable: Var) -> i128 {
        self.terms.iter().find(|term| term.0 == variable).map_or(0, |term| term.1)
    }

    pub fn substituted(&self, variable: Var, value: &Linear) -> Linear {
        let coefficient = self.coefficient(variable);
        self.plus(&Linear::of(variable), -coefficient).plus(value, coefficient)
    }

    /// Whether it is exact, and small enough to keep as a variable's definition.
    pub fn is_simple(&self) -> bool {
        (1..=3).contains(&self.terms.len())
            && self.constant.constant().is_some()
            && self.terms.iter().all(|term| term.1.abs() <= 64)
    }
}
