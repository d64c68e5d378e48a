//! Arithmetic and comparisons. Sums and small products are multiplied out, so that regrouping
//! them gives the same term: a SAT solver is slow to see that.

use warplab_program::{BinaryOp, Comparison, VariableId, signed, truncate};

use super::{FALSE, Node, TRUE, Term, Terms, address_of};

/// The most terms that one product is multiplied out to, and the most factors in each.
const MAX_PRODUCTS: usize = 16;
/// How many choices deep a product is split into cases.
const MAX_CHOICES: u32 = 2;

/// As the machine computes it, with 0 where C leaves the result undefined.
pub(super) fn apply(op: BinaryOp, left: u64, right: u64, bits: u32) -> u64 {
    match op {
        BinaryOp::SignedDiv if signed(right, bits) == -1 => truncate(left.wrapping_neg(), bits),
        _ => op.apply(left, right, bits).unwrap_or(0),
    }
}

pub(super) fn overflows(op: BinaryOp, left: u64, right: u64, bits: u32) -> bool {
    let (a, b) = (i128::from(signed(left, bits)), i128::from(signed(right, bits)));
    let exact = match op {
        BinaryOp::Add => a + b,
        BinaryOp::Sub => a - b,
        _ => a * b,
    };
    exact != i128::from(signed(exact as u64, bits))
}

pub(super) fn less(sign: bool, left: u64, right: u64, bits: u32) -> bool {
    if sign { signed(left, bits) < signed(right, bits) } else { left < right }
}

impl Terms {
    /// The term as a [`Node::Sum`].
    pub fn parts(&self, term: Term) -> (Vec<(Term, u64)>, u64) {
        match self[term] {
            Node::Constant(value) => (Vec::new(), value),
            Node::Sum(ref parts, constant) => (parts.to_vec(), constant),
            _ => (vec![(term, 1)], 0),
        }
    }

    /// The sum of terms times factors, and a constant.
    pub fn sum(&mut self, terms: &[(Term, u64)], mut constant: u64, bits: u32) -> Term {
        let mut all = Vec::new();
        for &(term, factor) in terms {
            let (parts, more) = self.parts(term);
            constant = constant.wrapping_add(more.wrapping_mul(factor));
            all.extend(parts.into_iter().map(|(part, times)| (part, times.wrapping_mul(factor))));
        }
        all.sort();
        let collected = all.chunk_by(|a, b| a.0 == b.0).map(|alike| {
            (alike[0].0, truncate(alike.iter().fold(0, |sum, it| it.1.wrapping_add(sum)), bits))
        });
        let parts: Vec<_> = collected.filter(|&(_, factor)| factor != 0).collect();
        match (&parts[..], truncate(constant, bits)) {
            ([], constant) => self.constant(constant, bits),
            (&[(term, 1)], 0) => term,
            (_, constant) => self.make(Node::Sum(parts.into(), constant), bits),
        }
    }

    pub fn add(&mut self, a: Term, b: Term) -> Term {
        self.sum(&[(a, 1), (b, 1)], 0, self.bits(a))
    }

    pub fn plus(&mut self, term: Term, constant: u64) -> Term {
        self.sum(&[(term, 1)], constant, self.bits(term))
    }

    pub fn subtract(&mut self, a: Term, b: Term) -> Term {
        self.sum(&[(a, 1), (b, u64::MAX)], 0, self.bits(a))
    }

    /// The unknown parts that two sums share, with the second's constant.
    pub(super) fn common_part(&mut self, a: Term, b: Term) -> Option<Term> {
        let ((mut parts, _), (others, constant)) = (self.parts(a), self.parts(b));
        parts.retain(|part| others.binary_search(part).is_ok());
        (!parts.is_empty()).then(|| self.sum(&parts, constant, self.bits(a)))
    }

    pub(super) fn truncate_sum(&mut self, sum: Term, bits: u32) -> Term {
        let (mut parts, constant) = self.parts(sum);
        parts.iter_mut().for_each(|(part, _)| *part = self.slice(*part, 0, bits));
        self.sum(&parts, constant, bits)
    }

    /// Whether it is a multiple of `size`, a power of two, whatever the unknowns are.
    pub fn is_multiple(&self, term: Term, size: u64) -> bool {
        let (parts, constant) = self.parts(term);
        size.is_power_of_two()
            && constant.is_multiple_of(size)
            && parts.iter().all(|(_, factor)| factor.is_multiple_of(size))
    }

    /// For a sum of narrow subscripts, which cannot wrap: a number that all its values are apart
    /// by a multiple of, and their remainder.
    pub fn stride(&self, term: Term) -> Option<(i64, i64)> {
        let (parts, constant) = self.parts(term);
        let (constant, mut stride) = (i32::try_from(constant.cast_signed()).ok()?, 0);
        for (part, factor) in parts {
            let narrow = matches!(self[part], Node::Extend { term, .. } if self.bits(term) <= 32);
            let factor = i16::try_from(factor.cast_signed()).ok().filter(|_| narrow)?;
            let mut other = i64::from(factor).abs();
            while other != 0 {
                (stride, other) = (other, stride % other);
            }
        }
        Some((stride, i64::from(constant).checked_rem_euclid(stride)?))
    }

    /// The variable that a pointer was made from, if it is the same on all paths.
    pub fn origin(&self, pointer: Term) -> Option<VariableId> {
        let (parts, _) = self.parts(pointer);
        let mut variables = parts.into_iter().filter_map(|(part, factor)| match self[part] {
            Node::Address(variable) => Some((variable, factor)),
            _ => None,
        });
        match (variables.next()?, variables.next()) {
            ((variable, 1), None) => Some(variable),
            _ => None,
        }
    }

    /// Its value, if it has no unknowns.
    pub fn known(&self, term: Term) -> Option<u64> {
        match self[term] {
            Node::Constant(value) => Some(value),
            Node::Address(variable) => Some(address_of(variable)),
            Node::Sum(ref parts, constant) => {
                parts.iter().try_fold(constant, |sum, &(part, by)| {
                    Some(self.known(part)?.wrapping_mul(by).wrapping_add(sum))
                })
            }
            _ => None,
        }
    }

    pub fn binary(&mut self, op: BinaryOp, left: Term, right: Term) -> Term {
        use BinaryOp::*;
        let bits = self.bits(left);
        let ones = truncate(u64::MAX, bits);
        let commutes = matches!(op, And | Or | Xor);
        let swapped = commutes
            && (self.as_constant(left).is_some(), left)
                > (self.as_constant(right).is_some(), right);
        let (left, right) = if swapped { (right, left) } else { (left, right) };
        match (op, self.as_constant(left), self.as_constant(right)) {
            (_, Some(a), Some(b)) => self.constant(apply(op, a, b, bits), bits),
            (And | Mul, ..) if bits == 1 => self.and(left, right),
            (Or, ..) if bits == 1 => self.or(left, right),
            (Xor | Add | Sub, ..) if bits == 1 => self.differs(left, right),
            (Add, ..) => self.add(left, right),
            (Sub, ..) => self.subtract(left, right),
            (Mul, ..) => self.multiply(left, right, MAX_CHOICES),
            (And | Or, ..) if left == right => left,
            (Xor, ..) if left == right => self.constant(0, bits),
            (And, _, Some(0)) => right,
            (And, _, Some(mask)) if mask == ones => left,
            (Or | Xor | ShiftLeft | SignedShiftRight | UnsignedShiftRight, _, Some(0)) => left,
            (Xor, _, Some(mask)) if mask == ones => self.sum(&[(left, ones)], ones, bits),
            (ShiftLeft, _, Some(by)) if by < bits.into() => self.sum(&[(left, 1 << by)], 0, bits),
            (UnsignedDiv, _, Some(by)) if by.is_power_of_two() => {
                let shift = self.constant(by.trailing_zeros().into(), bits);
                self.binary(UnsignedShiftRight, left, shift)
            }
            (UnsignedRem, _, Some(by)) if by.is_power_of_two() => {
                let mask = self.constant(by - 1, bits);
                self.binary(And, left, mask)
            }
            _ => self.make(Node::Binary(op, left, right), bits),
        }
    }

    fn multiply(&mut self, left: Term, right: Term, choices: u32) -> Term {
        let bits = self.bits(left);
        let ((mut parts, a), (mut others, b)) = (self.parts(left), self.parts(right));
        if parts.len() * others.len() > MAX_PRODUCTS {
            return self.make(Node::Binary(BinaryOp::Mul, left.min(right), left.max(right)), bits);
        }
        let mut products = Vec::new();
        for (&(x, m), &(y, n)) in parts.iter().flat_map(|x| others.iter().map(move |y| (x, y))) {
            products.push((self.monomial(x, y, choices), m.wrapping_mul(n)));
        }
        parts.iter_mut().for_each(|(_, factor)| *factor = factor.wrapping_mul(b));
        others.iter_mut().for_each(|(_, factor)| *factor = factor.wrapping_mul(a));
        self.sum(&[products, parts, others].concat(), a.wrapping_mul(b), bits)
    }

    fn monomial(&mut self, left: Term, right: Term, choices: u32) -> Term {
        let (left, right) = (left.min(right), left.max(right));
        for (factor, other) in [(left, right), (right, left)] {
            if let (&Node::Choice(condition, yes, no), 1..) = (&self[factor], choices) {
                let [yes, no] = [yes, no].map(|case| self.multiply(case, other, choices - 1));
                return self.choice(condition, yes, no);
            }
        }
        let (mut pending, mut factors) = (vec![left, right], Vec::new());
        while let Some(term) = pending.pop() {
            match self[term] {
                Node::Binary(BinaryOp::Mul, a, b)
                    if pending.len() + factors.len() < MAX_PRODUCTS =>
                {
                    pending.extend([a, b]);
                }
                _ => factors.push(term),
            }
        }
        factors.sort();
        let bits = self.bits(left);
        let times =
            |product, &factor| self.make(Node::Binary(BinaryOp::Mul, product, factor), bits);
        factors[1..].iter().fold(factors[0], times)
    }

    pub fn overflows(&mut self, op: BinaryOp, left: Term, right: Term) -> Term {
        match (self.as_constant(left), self.as_constant(right)) {
            (Some(a), Some(b)) => self.constant(overflows(op, a, b, self.bits(left)).into(), 1),
            _ => self.make(Node::Overflows(op, left, right), 1),
        }
    }

    pub fn compare(&mut self, comparison: Comparison, left: Term, right: Term) -> Term {
        let opposite = match comparison {
            Comparison::Equal => return self.equal(left, right),
            Comparison::SignedLess => return self.less(true, left, right),
            Comparison::UnsignedLess => return self.less(false, left, right),
            Comparison::NotEqual => self.equal(left, right),
            Comparison::SignedAtMost => self.less(true, right, left),
            Comparison::UnsignedAtMost => self.less(false, right, left),
        };
        self.not(opposite)
    }

    pub fn less(&mut self, signed: bool, left: Term, right: Term) -> Term {
        match (self.known(left), self.known(right)) {
            (Some(a), Some(b)) => self.constant(less(signed, a, b, self.bits(left)).into(), 1),
            _ if left == right => FALSE,
            _ => self.make(Node::Less { signed, left, right }, 1),
        }
    }

    pub fn differs(&mut self, left: Term, right: Term) -> Term {
        self.compare(Comparison::NotEqual, left, right)
    }

    pub fn equal(&mut self, left: Term, right: Term) -> Term {
        let bits = self.bits(left);
        if left == right {
            return TRUE;
        }
        if bits == 1 {
            let opposite = self.not(right);
            return self.choice(left, right, opposite);
        }
        let mut difference = self.subtract(left, right);
        if let Some(value) = self.known(difference) {
            return self.constant((value == 0).into(), 1);
        }
        if signed(self.parts(difference).0[0].1, bits) < 0 {
            difference = self.subtract(right, left);
        }
        let (parts, constant) = self.parts(difference);
        if parts.iter().all(|(_, factor)| factor.trailing_zeros() > constant.trailing_zeros()) {
            return FALSE;
        }
        // A scaled subscript cannot wrap, so it can be compared at its own width.
        if let [(part, factor)] = parts[..]
            && let Node::Extend { signed: sign, term } = self[part]
            && factor.is_power_of_two()
            && self.bits(term) + factor.trailing_zeros() < bits
        {
            let wanted = signed(constant.wrapping_neg(), bits) >> factor.trailing_zeros();
            let narrow = self.constant(wanted.cast_unsigned(), self.bits(term));
            let fits =
                self.resize(narrow, bits, sign) == self.constant(wanted.cast_unsigned(), bits);
            return if fits { self.equal(term, narrow) } else { FALSE };
        }
        let (added, taken): (Vec<_>, Vec<_>) = parts.iter().partition(|it| signed(it.1, bits) > 0);
        let left = self.sum(&added, 0, bits);
        let negated = self.sum(&taken, constant, bits);
        let right = self.sum(&[(negated, u64::MAX)], 0, bits);
        match self[left] {
            Node::Choice(condition, yes, no) if taken.is_empty() && self.is_pick(left) => {
                let (yes, no) = (self.equal(yes, right), self.equal(no, right));
                self.choice(condition, yes, no)
            }
            _ => self.make(Node::Equal(left, right), 1),
        }
    }
}
