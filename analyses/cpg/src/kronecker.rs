//! Sparse matrices, and Kronecker algebra that computes one row at a time.
//!
//! A row or column of a product has one digit for each factor. The digits are packed into words
//! and never multiplied out, so no order is too great.

use std::ops::Range;

use num_bigint::BigUint;

pub type Label = u32;

/// Where a factor's digit lies in an index.
#[derive(Clone, Copy)]
pub struct Digit {
    word: usize,
    shift: u32,
    mask: u64,
}

impl Digit {
    pub fn get(self, index: &[u64]) -> usize {
        (index[self.word] >> self.shift & self.mask) as usize
    }

    pub fn set(self, index: &mut [u64], value: usize) {
        index[self.word] =
            index[self.word] & !(self.mask << self.shift) | (value as u64) << self.shift;
    }
}

/// The digits of an index, most significant first.
#[derive(Clone, Default)]
pub struct Radix {
    digits: Vec<(Digit, usize)>,
    used_bits: usize,
}

impl Radix {
    pub fn add(&mut self, order: usize) -> Digit {
        let bits = order.next_power_of_two().trailing_zeros().max(1) as usize;
        if self.used_bits % 64 + bits > 64 {
            self.used_bits = self.used_bits.next_multiple_of(64);
        }
        let digit = Digit {
            word: self.used_bits / 64,
            shift: (self.used_bits % 64) as u32,
            mask: u64::MAX >> (64 - bits),
        };
        self.used_bits += bits;
        self.digits.push((digit, order));
        digit
    }

    pub fn words(&self) -> usize {
        self.used_bits.div_ceil(64)
    }

    pub fn order(&self) -> BigUint {
        self.digits.iter().map(|&(_, order)| order).product()
    }

    /// The number of a row, from 1 as in the paper.
    pub fn number(&self, index: &[u64]) -> BigUint {
        self.digits
            .iter()
            .fold(BigUint::ZERO, |number, &(digit, order)| number * order + digit.get(index))
            + 1u8
    }
}

pub trait Matrix {
    /// Visits each entry of a row with its column. `index` is as before afterwards.
    fn row(&self, index: &mut [u64], visit: &mut impl FnMut(Label, &mut [u64]));
}

/// I ⊗ M ⊗ I: a matrix that acts on one digit.
pub struct Sparse {
    pub digit: Digit,
    first: Vec<usize>,
    entries: Vec<(Label, usize)>,
}

impl Sparse {
    /// From (row, label, column).
    pub fn new(digit: Digit, order: usize, mut entries: Vec<(usize, Label, usize)>) -> Sparse {
        entries.sort_unstable();
        let first = (0..=order).map(|row| entries.partition_point(|entry| entry.0 < row)).collect();
        Sparse {
            digit,
            first,
            entries: entries.into_iter().map(|(_, label, column)| (label, column)).collect(),
        }
    }

    fn span(&self, row: usize) -> Range<usize> {
        self.first[row]..self.first[row + 1]
    }

    pub fn labels(&self, row: usize) -> impl Iterator<Item = Label> {
        self.entries[self.span(row)].iter().map(|entry| entry.0)
    }
}

impl Matrix for Sparse {
    fn row(&self, index: &mut [u64], visit: &mut impl FnMut(Label, &mut [u64])) {
        let row = self.digit.get(index);
        for &(label, column) in &self.entries[self.span(row)] {
            self.digit.set(index, column);
            visit(label, index);
        }
        self.digit.set(index, row);
    }
}

/// The Kronecker sum A ⊕ B ⊕ …, which interleaves.
pub struct Sum<'m>(pub &'m [Sparse]);

impl Matrix for Sum<'_> {
    fn row(&self, index: &mut [u64], visit: &mut impl FnMut(Label, &mut [u64])) {
        self.0.iter().for_each(|term| term.row(index, visit));
    }
}

/// The Kronecker product of some factors, each filtered to one label, which moves them in step.
pub struct Product<'m> {
    pub factors: &'m [Sparse],
    pub chosen: &'m [(usize, Label)],
    /// What the product of the labels is called.
    pub label: Label,
}

impl Matrix for Product<'_> {
    fn row(&self, index: &mut [u64], visit: &mut impl FnMut(Label, &mut [u64])) {
        let Some((&(factor, wanted), chosen)) = self.chosen.split_first() else {
            return visit(self.label, index);
        };
        let factor = &self.factors[factor];
        let row = factor.digit.get(index);
        for &(_, column) in
            factor.entries[factor.span(row)].iter().filter(|entry| entry.0 == wanted)
        {
            factor.digit.set(index, column);
            Product { chosen, ..*self }.row(index, visit);
        }
        factor.digit.set(index, row);
    }
}

/// T ∘ S by the paper's Lemma 8: the selective product for the labels that name semaphore
/// operations, and T ⊗ I for the others.
pub struct Synchronised<'m, T> {
    pub threads: T,
    pub semaphores: &'m [Sparse],
    /// For each label of T, the operations that it stands for.
    pub operations: &'m [Vec<(usize, Label)>],
}

impl<T: Matrix> Matrix for Synchronised<'_, T> {
    fn row(&self, index: &mut [u64], visit: &mut impl FnMut(Label, &mut [u64])) {
        self.threads.row(index, &mut |label, index| {
            Product { factors: self.semaphores, chosen: &self.operations[label as usize], label }
                .row(index, visit);
        });
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    /// Each entry is a sum of labels. The unit of the semiring is `ONE`.
    type Dense = Vec<Vec<BTreeSet<Label>>>;
    const ONE: Label = Label::MAX;
    /// Two operations on each of two semaphores, and two other labels.
    const LABELS: Label = 6;

    fn tabulate(order: usize, entry: impl Fn(usize, usize) -> BTreeSet<Label>) -> Dense {
        (0..order).map(|row| (0..order).map(|column| entry(row, column)).collect()).collect()
    }

    fn identity(order: usize) -> Dense {
        tabulate(order, |row, column| (row == column).then_some(ONE).into_iter().collect())
    }

    fn plus(a: &Dense, b: &Dense) -> Dense {
        tabulate(a.len(), |row, column| &a[row][column] | &b[row][column])
    }

    /// Definition 1, with p · p = p.
    fn product(a: &Dense, b: &Dense) -> Dense {
        let n = b.len();
        tabulate(a.len() * n, |row, column| {
            let (left, right) = (&a[row / n][column / n], &b[row % n][column % n]);
            left.iter().flat_map(|&x| right.iter().map(move |&y| x.min(y))).collect()
        })
    }

    /// Definition 2.
    fn sum(a: &Dense, b: &Dense) -> Dense {
        plus(&product(a, &identity(b.len())), &product(&identity(a.len()), b))
    }

    fn only(a: &Dense, label: Label) -> Dense {
        tabulate(a.len(), |row, column| {
            a[row][column].iter().copied().filter(|&it| it == label).collect()
        })
    }

    type Entries = (usize, Vec<(usize, Label, usize)>);

    fn matrices(labels: Range<Label>) -> impl Strategy<Value = Entries> {
        (1..4usize).prop_flat_map(move |order| {
            (Just(order), prop::collection::vec((0..order, labels.clone(), 0..order), 0..6))
        })
    }

    fn dense((order, entries): &Entries) -> Dense {
        tabulate(*order, |row, column| {
            entries.iter().filter(|it| (it.0, it.2) == (row, column)).map(|it| it.1).collect()
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(std::env::var("PROPTEST_CASES").map_or(40, |it| it.parse().unwrap())))]
        #[test]
        fn lazy_rows_are_those_of_equation_4(
            threads in prop::collection::vec(matrices(0..LABELS), 1..4),
            semaphores in (matrices(0..2), matrices(2..4)),
        ) {
            let semaphores = [semaphores.0, semaphores.1];
            let interleaved = |all: &[Entries]| all.iter().map(dense).reduce(|a, b| sum(&a, &b)).unwrap();
            let (t, s) = (interleaved(&threads), interleaved(&semaphores));
            let term = |label| if label < 4 { product } else { sum }(&only(&t, label), &only(&s, label));
            let expected = (0..LABELS).map(term).reduce(|a, b| plus(&a, &b)).unwrap();

            let mut radix = Radix::default();
            let mut place = |(order, entries): &Entries| Sparse::new(radix.add(*order), *order, entries.clone());
            let threads = Vec::from_iter(threads.iter().map(&mut place));
            let semaphores = Vec::from_iter(semaphores.iter().map(&mut place));
            let operations = Vec::from_iter((0..LABELS).map(|it| Vec::from_iter((it < 4).then_some((it as usize / 2, it)))));
            let lazy = Synchronised { threads: Sum(&threads), semaphores: &semaphores, operations: &operations };
            prop_assert_eq!(radix.order(), expected.len().into());
            for (row, entries) in expected.iter().enumerate() {
                let (mut index, mut rest, mut found) = ([0], row, vec![BTreeSet::new(); expected.len()]);
                for &(digit, order) in radix.digits.iter().rev() {
                    digit.set(&mut index, rest % order);
                    rest /= order;
                }
                lazy.row(&mut index, &mut |label, column| {
                    found[usize::try_from(radix.number(column)).unwrap() - 1].insert(label);
                });
                prop_assert_eq!(&found, entries);
            }
        }
    }
}
