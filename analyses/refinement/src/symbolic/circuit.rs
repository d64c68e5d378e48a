//! Terms as gates in a SAT solver.

use std::rc::Rc;
use std::time::Instant;

use batsat::{BasicCallbacks, Lit, SolverInterface, SolverOpts, lbool};
use rustc_hash::FxHashMap;
use warplab_program::{BinaryOp, truncate};

use super::{Node, OutOfTime, Term, Terms, address_of};

/// About a gigabyte.
const MAX_GATES: usize = 3_000_000;

/// The least significant bit first.
type Word = Vec<Lit>;

pub(super) struct Circuit {
    sat: batsat::Solver<BasicCallbacks>,
    one: Lit,
    gates: FxHashMap<[Lit; 3], Lit>,
    words: FxHashMap<Term, Rc<[Lit]>>,
    /// Inputs, and what is left free until a solution gets it wrong: the contents of memory,
    /// products, quotients, and equalities between values that depend on the path.
    pub free: Vec<Term>,
    /// Gives the value that each free bit tries first.
    preference: Box<dyn FnMut() -> lbool>,
}

impl Circuit {
    pub fn new(deadline: Instant, preference: Box<dyn FnMut() -> lbool>) -> Circuit {
        let mut callbacks = BasicCallbacks::new();
        callbacks.set_stop(move || Instant::now() > deadline);
        let mut sat = batsat::Solver::new(SolverOpts::default(), callbacks);
        let one = Lit::new(sat.new_var_default(), true);
        sat.add_clause_reuse(&mut vec![one]);
        let (gates, words) = Default::default();
        Circuit { sat, one, gates, words, free: Vec::new(), preference }
    }

    pub fn require(&mut self, terms: &Terms, condition: Term) {
        let bit = self.word(terms, condition)[0];
        self.sat.add_clause_reuse(&mut vec![bit]);
    }

    pub fn solve(&mut self) -> Result<bool, OutOfTime> {
        let answer =
            if self.gates.len() < MAX_GATES { self.sat.solve_limited(&[]) } else { lbool::UNDEF };
        if answer == lbool::UNDEF { Err(OutOfTime) } else { Ok(answer == lbool::TRUE) }
    }

    /// In the last solution, of a term that was encoded before it.
    pub fn value(&self, term: Term) -> u64 {
        let set = |&bit| u64::from(self.sat.value_lit(bit) == lbool::TRUE);
        self.words[&term].iter().rev().fold(0, |value, bit| value << 1 | set(bit))
    }

    /// Ties a free product, quotient or equality to its operands.
    pub fn define(&mut self, terms: &Terms, term: Term) {
        let (Node::Binary(_, a, b) | Node::Equal(a, b)) = terms[term] else { return };
        let (a, b) = (self.word(terms, a), self.word(terms, b));
        let exact = match terms[term] {
            Node::Binary(op, ..) => self.binary(op, &a, &b),
            _ => vec![self.equal(&a, &b)],
        };
        let free = self.word(terms, term);
        let same = self.equal(&exact, &free);
        self.sat.add_clause_reuse(&mut vec![same]);
    }

    fn word(&mut self, terms: &Terms, term: Term) -> Rc<[Lit]> {
        if let Some(word) = self.words.get(&term) {
            return word.clone();
        }
        let word: Rc<[Lit]> = self.encode(terms, term).into();
        self.words.insert(term, word.clone());
        word
    }

    fn encode(&mut self, terms: &Terms, term: Term) -> Word {
        use BinaryOp::*;
        let bits = terms.bits(term) as usize;
        let full = self.gates.len() >= MAX_GATES;
        let mut of = |term| self.word(terms, term);
        match terms[term] {
            _ if full => self.constant(0, bits),
            Node::Constant(value) => self.constant(value, bits),
            Node::Address(variable) => self.constant(address_of(variable), bits),
            Node::Input(_) => self.leave_free(term, bits),
            Node::Select { address, .. } => {
                of(address);
                self.leave_free(term, bits)
            }
            Node::Binary(Mul | SignedDiv | UnsignedDiv | SignedRem | UnsignedRem, a, b) => {
                of(a);
                of(b);
                self.leave_free(term, bits)
            }
            Node::Equal(a, b) if terms.is_merged(a, b) => self.leave_free(term, bits),
            Node::Sum(ref parts, constant) => {
                // The constant comes last, so that sums with the same start share their gates.
                let mut sum = self.constant(0, bits);
                for &(part, factor) in parts.iter() {
                    let part = self.word(terms, part);
                    let negated = truncate(factor.wrapping_neg(), bits as u32);
                    let subtracts = negated.count_ones() < factor.count_ones();
                    let factor = self.constant(if subtracts { negated } else { factor }, bits);
                    let product = self.multiply(&part, &factor);
                    sum = self.binary(if subtracts { Sub } else { Add }, &sum, &product);
                }
                self.binary(Add, &sum, &self.constant(constant, bits))
            }
            Node::Binary(op, a, b) => {
                let (a, b) = (of(a), of(b));
                self.binary(op, &a, &b)
            }
            Node::Overflows(op, a, b) => {
                let (a, b) = (of(a), of(b));
                let wide = if op == Mul { 2 * a.len() } else { a.len() + 1 };
                let exact = self.binary(op, &sign_extend(&a, wide), &sign_extend(&b, wide));
                vec![!self.equal(&exact, &sign_extend(&exact[..a.len()], wide))]
            }
            Node::Equal(a, b) => {
                let (a, b) = (of(a), of(b));
                vec![self.equal(&a, &b)]
            }
            Node::Less { signed, left, right } => {
                let (mut a, mut b) = (of(left).to_vec(), of(right).to_vec());
                if signed {
                    let sign = a.len() - 1;
                    std::mem::swap(&mut a[sign], &mut b[sign]);
                }
                vec![self.less(&a, &b)]
            }
            Node::Not(inner) => vec![!of(inner)[0]],
            Node::Choice(condition, yes, no) => {
                let (condition, yes, no) = (of(condition)[0], of(yes), of(no));
                self.choose(condition, &yes, &no)
            }
            Node::Extend { signed: true, term } => sign_extend(&of(term), bits),
            Node::Extend { term, .. } => {
                let mut word = of(term).to_vec();
                word.resize(bits, !self.one);
                word
            }
            Node::Slice { term, low } => of(term)[low as usize..][..bits].to_vec(),
        }
    }

    fn leave_free(&mut self, term: Term, bits: usize) -> Word {
        self.free.push(term);
        (0..bits).map(|_| Lit::new(self.sat.new_var((self.preference)(), true), true)).collect()
    }

    fn constant(&self, value: u64, bits: usize) -> Word {
        let set = |bit: usize| bit < 64 && value >> bit & 1 == 1;
        (0..bits).map(|bit| if set(bit) { self.one } else { !self.one }).collect()
    }

    /// The one kind of gate: `if test { yes } else { no }`.
    fn gate(&mut self, test: Lit, yes: Lit, no: Lit) -> Lit {
        let (one, zero) = (self.one, !self.one);
        match () {
            () if test == one || yes == no => return yes,
            () if test == zero => return no,
            () if (yes, no) == (one, zero) => return test,
            () if (yes, no) == (zero, one) => return !test,
            () if yes.var() == test.var() => {
                return self.gate(test, if yes == test { one } else { zero }, no);
            }
            () if no.var() == test.var() => {
                return self.gate(test, yes, if no == test { zero } else { one });
            }
            () => {}
        }
        let key = match () {
            () if no == zero => [test.min(yes), test.max(yes), no],
            () if yes == one => return !self.gate(!test, !no, zero),
            () if !test.sign() => return self.gate(!test, no, yes),
            () if yes == !no && !yes.sign() => return !self.gate(test, no, yes),
            () if yes == !no => [test.min(yes), test.max(yes), !test.max(yes)],
            () => [test, yes, no],
        };
        *self.gates.entry(key).or_insert_with(|| {
            let out = Lit::new(self.sat.new_var_default(), true);
            let mut clause = |bits: &[Lit]| self.sat.add_clause_reuse(&mut bits.to_vec());
            for (out, yes, no) in [(out, yes, no), (!out, !yes, !no)] {
                clause(&[!test, !yes, out]);
                clause(&[test, !no, out]);
                clause(&[!yes, !no, out]);
            }
            out
        })
    }

    fn xor(&mut self, a: Lit, b: Lit) -> Lit {
        self.gate(a, !b, b)
    }

    fn choose(&mut self, test: Lit, yes: &[Lit], no: &[Lit]) -> Word {
        yes.iter().zip(no).map(|(&yes, &no)| self.gate(test, yes, no)).collect()
    }

    fn equal(&mut self, a: &[Lit], b: &[Lit]) -> Lit {
        a.iter().zip(b).fold(self.one, |all, (&a, &b)| {
            let same = !self.xor(a, b);
            self.gate(all, same, !self.one)
        })
    }

    fn less(&mut self, a: &[Lit], b: &[Lit]) -> Lit {
        a.iter().zip(b).fold(!self.one, |below, (&a, &b)| {
            let differs = self.xor(a, b);
            self.gate(differs, b, below)
        })
    }

    fn add(&mut self, a: &[Lit], b: &[Lit], mut carry: Lit) -> Word {
        let add_bits = |(&a, &b)| {
            let differs = self.xor(a, b);
            let sum = self.xor(differs, carry);
            carry = self.gate(differs, carry, a);
            sum
        };
        a.iter().zip(b).map(add_bits).collect()
    }

    fn multiply(&mut self, a: &[Lit], b: &[Lit]) -> Word {
        let zero = self.constant(0, a.len());
        let mut product = zero.clone();
        for (shift, &bit) in b.iter().enumerate().filter(|(_, bit)| **bit != zero[0]) {
            let row = self.choose(bit, &a[..a.len() - shift], &zero);
            let high = self.add(&product[shift..], &row, zero[0]);
            product[shift..].copy_from_slice(&high);
        }
        product
    }

    /// The quotient and the remainder, by long division.
    fn divide(&mut self, a: &[Lit], b: &[Lit]) -> [Word; 2] {
        let (mut quotient, mut rest) = (a.to_vec(), self.constant(0, a.len()));
        for bit in (0..a.len()).rev() {
            rest.pop();
            rest.insert(0, a[bit]);
            quotient[bit] = !self.less(&rest, b);
            let reduced = self.binary(BinaryOp::Sub, &rest, b);
            rest = self.choose(quotient[bit], &reduced, &rest);
        }
        let zero = self.constant(0, a.len());
        let undefined = self.equal(b, &zero);
        [quotient, rest].map(|word| self.choose(undefined, &zero, &word))
    }

    fn negate_if(&mut self, test: Lit, word: &[Lit]) -> Word {
        let negated = self.binary(BinaryOp::Sub, &self.constant(0, word.len()), word);
        self.choose(test, &negated, word)
    }

    fn shift(&mut self, op: BinaryOp, a: &[Lit], by: &[Lit]) -> Word {
        let bits = a.len();
        let fill = if op == BinaryOp::SignedShiftRight { a[bits - 1] } else { !self.one };
        let mut word = a.to_vec();
        for stage in (0..).take_while(|stage| 1 << stage < bits) {
            let from = |bit: usize| match op {
                BinaryOp::ShiftLeft => bit.wrapping_sub(1 << stage),
                _ => bit + (1 << stage),
            };
            let moved: Word = (0..bits).map(|bit| *word.get(from(bit)).unwrap_or(&fill)).collect();
            word = self.choose(by[stage], &moved, &word);
        }
        let defined = self.less(by, &self.constant(bits as u64, bits));
        self.choose(defined, &word, &self.constant(0, bits))
    }

    fn binary(&mut self, op: BinaryOp, a: &[Lit], b: &[Lit]) -> Word {
        use BinaryOp::*;
        let pairs = a.iter().copied().zip(b.iter().copied());
        match op {
            And => pairs.map(|(a, b)| self.gate(a, b, !self.one)).collect(),
            Or => pairs.map(|(a, b)| self.gate(a, self.one, b)).collect(),
            Xor => pairs.map(|(a, b)| self.xor(a, b)).collect(),
            Add => self.add(a, b, !self.one),
            Sub => self.add(a, &Vec::from_iter(b.iter().map(|&bit| !bit)), self.one),
            Mul => self.multiply(a, b),
            ShiftLeft | SignedShiftRight | UnsignedShiftRight => self.shift(op, a, b),
            UnsignedDiv | UnsignedRem => {
                let [quotient, rest] = self.divide(a, b);
                if op == UnsignedDiv { quotient } else { rest }
            }
            SignedDiv | SignedRem => {
                let (a_sign, b_sign) = (a[a.len() - 1], b[b.len() - 1]);
                let (a, b) = (self.negate_if(a_sign, a), self.negate_if(b_sign, b));
                let ([quotient, rest], sign) = (self.divide(&a, &b), self.xor(a_sign, b_sign));
                match op {
                    SignedDiv => self.negate_if(sign, &quotient),
                    _ => self.negate_if(a_sign, &rest),
                }
            }
        }
    }
}

fn sign_extend(word: &[Lit], bits: usize) -> Word {
    (0..bits).map(|bit| word[bit.min(word.len() - 1)]).collect()
}
