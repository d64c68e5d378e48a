//! How often a weak outcome appeared, and what a zero is worth.

use std::cmp::Ordering;
use std::fmt::{self, Display, Formatter};
use std::str::FromStr;

use crate::Record;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub weak: u64,
    pub runs: u64,
    /// What the results without counts say, if there are any.
    pub(crate) uncounted: Option<bool>,
}

impl Counts {
    pub(crate) fn of(record: &Record) -> Counts {
        Counts { weak: record.weak, runs: record.runs, uncounted: record.seen }
    }

    /// Whether the weak outcome appeared; `None` if the test did not run.
    pub fn seen(self) -> Option<bool> {
        self.uncounted.max((self.runs > 0).then_some(self.weak > 0))
    }

    pub fn ran(self) -> bool {
        self.seen().is_some()
    }

    pub fn is_weak(self) -> bool {
        self.seen() == Some(true)
    }

    /// Weak runs for each run; `None` unless the counts tell the whole story.
    pub fn rate(self) -> Option<f64> {
        let counted = self.runs > 0 && (self.weak > 0) == self.is_weak();
        counted.then(|| self.weak as f64 / self.runs as f64)
    }

    /// The bound on the rate, if the weak outcome was never seen.
    pub fn upper_bound(self, confidence: Confidence) -> Option<f64> {
        confidence.upper_bound(self.runs).filter(|_| self.rate() == Some(0.0))
    }

    /// How many runs would show an outcome of this rate at least once.
    pub fn runs_to_see(self, confidence: Confidence) -> Option<u64> {
        let rate = self.rate().filter(|&rate| rate > 0.0)?;
        Some(((confidence.ln_risk() / (-rate).ln_1p()).ceil() as u64).max(1))
    }

    /// Orders by rate, exactly, and then by how many runs stand behind it.
    pub(crate) fn compare(self, other: Counts) -> Ordering {
        let scaled = |a: Counts, b: Counts| (a.seen(), u128::from(a.weak) * u128::from(b.runs));
        scaled(self, other).cmp(&scaled(other, self)).then(self.runs.cmp(&other.runs))
    }

    pub(crate) fn add(&mut self, other: Counts) -> Result<(), Overflow> {
        add(&mut self.runs, other.runs)?;
        self.uncounted = self.uncounted.max(other.uncounted);
        add(&mut self.weak, other.weak)
    }
}

impl Display for Counts {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match (self.rate(), self.seen()) {
            (Some(_), _) => write!(f, "{} / {}", grouped(self.weak), grouped(self.runs)),
            (None, Some(true)) => f.write_str("seen"),
            (None, Some(false)) => f.write_str("not seen"),
            (None, None) => f.write_str("not run"),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the counts add up to more than 64 bits hold")]
pub(crate) struct Overflow;

pub(crate) fn add(sum: &mut u64, more: u64) -> Result<(), Overflow> {
    *sum = sum.checked_add(more).ok_or(Overflow)?;
    Ok(())
}

/// A probability strictly between 0 and 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Confidence(f64);

impl Confidence {
    /// For an outcome never seen: the rate above which so many runs would have shown it.
    pub fn upper_bound(self, runs: u64) -> Option<f64> {
        (runs > 0).then(|| -(self.ln_risk() / runs as f64).exp_m1())
    }

    fn ln_risk(self) -> f64 {
        (-self.0).ln_1p()
    }
}

impl Default for Confidence {
    fn default() -> Confidence {
        Confidence(0.95)
    }
}

impl FromStr for Confidence {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Confidence, Self::Err> {
        let level = match text.strip_suffix('%') {
            Some(percent) => percent.parse().map(|percent: f64| percent / 100.0),
            None => text.parse(),
        };
        let level = level.ok().filter(|&level| level > 0.0 && level < 1.0);
        level.map(Confidence).ok_or("give a level between 0 and 1, such as 0.99 or 99%")
    }
}

impl Display for Confidence {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}%", (self.0 * 1e12).round() / 1e10)
    }
}

/// `1234567` as `1,234,567`.
pub fn grouped(number: impl TryInto<u64>) -> String {
    let mut digits = number.try_into().unwrap_or(u64::MAX).to_string();
    for position in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(position, ',');
    }
    digits
}

/// `1 test`, or `1,200 tests`.
pub fn counted(count: impl TryInto<u64>, noun: &str) -> String {
    let number = grouped(count);
    format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
}

/// A rate to two significant digits, such as `3.0e-5`.
pub fn rate_text(rate: f64) -> String {
    if rate == 0.0 { "0".to_owned() } else { format!("{rate:.1e}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counts(weak: u64, runs: u64) -> Counts {
        Counts { weak, runs, uncounted: None }
    }

    fn chance_of_no_hit(rate: f64, runs: u64) -> f64 {
        (0..runs).map(|_| 1.0 - rate).product()
    }

    #[test]
    fn the_bound_is_the_rate_that_would_be_missed_one_time_in_twenty() {
        for runs in [1, 2, 59, 1000, 100_000] {
            let bound = counts(0, runs).upper_bound(Confidence::default()).unwrap();
            assert!((chance_of_no_hit(bound, runs) - 0.05).abs() < 1e-9);
        }
        let bound = counts(0, 10u64.pow(18)).upper_bound(Confidence::default()).unwrap();
        assert_eq!(rate_text(bound), "3.0e-18");
        assert_eq!(counts(0, 0).upper_bound(Confidence::default()), None);
    }

    #[test]
    fn the_runs_needed_are_the_fewest_that_suffice() {
        for (weak, runs) in [(1, 1), (1, 2), (11, 100_000), (478, 100_000)] {
            let needed = counts(weak, runs).runs_to_see("99%".parse().unwrap()).unwrap();
            let rate = weak as f64 / runs as f64;
            assert!(chance_of_no_hit(rate, needed) <= 0.01);
            assert!(chance_of_no_hit(rate, needed - 1) > 0.01);
        }
    }

    #[test]
    fn a_sighting_without_counts_is_not_hidden_by_a_counted_zero() {
        let mixed = Counts { weak: 0, runs: 10, uncounted: Some(true) };
        assert_eq!(mixed.to_string(), "seen");
        assert_eq!(mixed.upper_bound(Confidence::default()), None);
    }

    #[test]
    fn digits_are_grouped_in_threes() {
        assert_eq!(
            [0, 999, 1000, 123456, 1234567].map(grouped).join(" "),
            "0 999 1,000 123,456 1,234,567"
        );
    }
}
