//! Values for the unknowns, and what terms come to under them.

use std::rc::Rc;

use rand::SeedableRng;
use rand::seq::IndexedRandom;
use rand_xoshiro::Xoshiro256PlusPlus;
use rustc_hash::FxHashMap;
use warplab_program::{signed, truncate};

use super::arithmetic::{apply, less, overflows};
use super::{Node, Term, Terms, address_of};

/// An unknown that has no value yet draws one when it is first needed.
pub struct Model {
    pub(super) inputs: FxHashMap<u32, u64>,
    /// By memory and address.
    pub(super) bytes: FxHashMap<(u32, u64), u8>,
    values: FxHashMap<Term, u64>,
    candidates: Rc<[u64]>,
    /// Whether 64-bit unknowns draw round addresses.
    pub(super) pointers: bool,
    random: Xoshiro256PlusPlus,
}

impl Model {
    pub(super) fn new(candidates: Rc<[u64]>, seed: u64) -> Model {
        Model {
            inputs: FxHashMap::default(),
            bytes: FxHashMap::default(),
            values: FxHashMap::default(),
            candidates,
            pointers: false,
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    fn draw(&mut self, bits: u32) -> u64 {
        let candidate = self.candidates.choose(&mut self.random).copied().unwrap_or_default();
        if self.pointers && bits == 64 { candidate.wrapping_add(1) << 16 } else { candidate }
    }

    pub fn holds(&mut self, terms: &Terms, condition: Term) -> bool {
        self.value(terms, condition) != 0
    }

    pub fn value(&mut self, terms: &Terms, term: Term) -> u64 {
        if let Some(&value) = self.values.get(&term) {
            return value;
        }
        let value = truncate(self.evaluate(terms, term), terms.bits(term));
        self.values.insert(term, value);
        value
    }

    fn evaluate(&mut self, terms: &Terms, term: Term) -> u64 {
        let mut of = |term| self.value(terms, term);
        match terms[term] {
            Node::Constant(value) => value,
            Node::Address(variable) => address_of(variable),
            Node::Input(number) => {
                let drawn = self.draw(terms.bits(term));
                *self.inputs.entry(number).or_insert(drawn)
            }
            Node::Select { memory, address } => {
                let address = of(address);
                let mut bytes = self.draw(terms.bits(term)).to_le_bytes();
                for (at, byte) in (0..terms.bits(term) / 8).zip(&mut bytes) {
                    let key = (memory, address.wrapping_add(at.into()));
                    *byte = *self.bytes.entry(key).or_insert(*byte);
                }
                u64::from_le_bytes(bytes)
            }
            Node::Sum(ref parts, constant) => parts
                .iter()
                .fold(constant, |sum, &(it, by)| of(it).wrapping_mul(by).wrapping_add(sum)),
            Node::Binary(op, a, b) => apply(op, of(a), of(b), terms.bits(a)),
            Node::Overflows(op, a, b) => overflows(op, of(a), of(b), terms.bits(a)).into(),
            Node::Equal(a, b) => (of(a) == of(b)).into(),
            Node::Less { signed, left, right } => {
                less(signed, of(left), of(right), terms.bits(left)).into()
            }
            Node::Not(inner) => !of(inner),
            Node::Choice(condition, yes, no) => {
                let chosen = if of(condition) != 0 { yes } else { no };
                of(chosen)
            }
            Node::Extend { signed: true, term } => signed(of(term), terms.bits(term)) as u64,
            Node::Extend { term, .. } => of(term),
            Node::Slice { term, low } => of(term) >> low,
        }
    }
}
