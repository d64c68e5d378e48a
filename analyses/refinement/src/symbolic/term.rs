//! Terms, and the rules that simplify conditions and choices.

use std::ops::Index;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use warplab_program::{BinaryOp, VariableId, signed, truncate};

/// A value of 1 to 64 bits. One of 1 bit is a condition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Term(u32);

pub const FALSE: Term = Term(0);
pub const TRUE: Term = Term(1);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    Constant(u64),
    Input(u32),
    /// A constant too, but one that says which variable a pointer was made from.
    Address(VariableId),
    /// What an unknown memory holds.
    Select {
        memory: u32,
        address: Term,
    },
    /// Terms times factors, in order of term, plus a constant.
    Sum(Rc<[(Term, u64)]>, u64),
    Binary(BinaryOp, Term, Term),
    /// Whether a signed addition, subtraction or multiplication overflows.
    Overflows(BinaryOp, Term, Term),
    Equal(Term, Term),
    Less {
        signed: bool,
        left: Term,
        right: Term,
    },
    Not(Term),
    Choice(Term, Term, Term),
    Extend {
        signed: bool,
        term: Term,
    },
    Slice {
        term: Term,
        low: u32,
    },
}

/// Variables lie 4 GiB apart.
pub fn address_of(variable: VariableId) -> u64 {
    (u64::from(variable.0) + 1) << 32
}

/// The inverse of [`address_of`], with the offset.
pub fn variable_at(address: u64) -> Option<(VariableId, u64)> {
    Some((VariableId(((address >> 32) as u32).checked_sub(1)?), truncate(address, 32)))
}

struct Entry {
    node: Node,
    bits: u32,
    private: bool,
}

pub struct Terms {
    entries: Vec<Entry>,
    shared: FxHashMap<(Node, u32), Term>,
    unknowns: u32,
    summands: usize,
}

impl Index<Term> for Terms {
    type Output = Node;

    fn index(&self, term: Term) -> &Node {
        &self.entries[term.0 as usize].node
    }
}

impl Terms {
    pub fn new() -> Terms {
        let mut terms =
            Terms { entries: Vec::new(), shared: FxHashMap::default(), unknowns: 0, summands: 0 };
        terms.constant(0, 1);
        terms.constant(1, 1);
        terms
    }

    /// In terms, with long sums counted by the memory that they take.
    pub fn size(&self) -> usize {
        self.entries.len() + self.summands / 8
    }

    pub fn bits(&self, term: Term) -> u32 {
        self.entries[term.0 as usize].bits
    }

    /// Whether it may hold bits of a private address.
    pub fn is_private(&self, term: Term) -> bool {
        self.entries[term.0 as usize].private
    }

    pub(super) fn make(&mut self, node: Node, bits: u32) -> Term {
        let private = match node {
            _ if bits == 1 => false,
            Node::Sum(ref parts, _) => parts.iter().any(|&(part, _)| self.is_private(part)),
            Node::Binary(_, a, b) | Node::Choice(_, a, b) => {
                self.is_private(a) || self.is_private(b)
            }
            Node::Extend { term, .. } | Node::Slice { term, .. } => self.is_private(term),
            _ => false,
        };
        *self.shared.entry((node, bits)).or_insert_with_key(|(node, _)| {
            if let Node::Sum(parts, _) = node {
                self.summands += parts.len();
            }
            self.entries.push(Entry { node: node.clone(), bits, private });
            Term(self.entries.len() as u32 - 1)
        })
    }

    pub fn constant(&mut self, value: u64, bits: u32) -> Term {
        self.make(Node::Constant(truncate(value, bits)), bits)
    }

    pub fn as_constant(&self, term: Term) -> Option<u64> {
        match self[term] {
            Node::Constant(value) => Some(value),
            _ => None,
        }
    }

    /// A number that no input or unknown memory has had.
    pub fn unknown(&mut self) -> u32 {
        self.unknowns += 1;
        self.unknowns
    }

    pub fn input(&mut self, bits: u32) -> Term {
        let number = self.unknown();
        self.make(Node::Input(number), bits)
    }

    pub fn address(&mut self, variable: VariableId, private: bool) -> Term {
        let term = self.make(Node::Address(variable), 64);
        self.entries[term.0 as usize].private = private;
        term
    }

    pub fn select(&mut self, memory: u32, address: Term, bits: u32) -> Term {
        self.make(Node::Select { memory, address }, bits)
    }

    pub fn not(&mut self, term: Term) -> Term {
        match self[term] {
            Node::Constant(value) => self.constant(value ^ 1, 1),
            Node::Not(inner) => inner,
            _ => self.make(Node::Not(term), 1),
        }
    }

    fn opposite(&self, a: Term, b: Term) -> bool {
        self[a] == Node::Not(b) || self[b] == Node::Not(a)
    }

    pub fn and(&mut self, a: Term, b: Term) -> Term {
        let (a, b) = (a.min(b), a.max(b));
        match self[b] {
            _ if a == FALSE || self.opposite(a, b) => FALSE,
            _ if a == TRUE || a == b => b,
            Node::Binary(BinaryOp::And, x, y) if x == a || y == a => b,
            Node::Binary(BinaryOp::And, x, y) if self.opposite(x, a) || self.opposite(y, a) => {
                FALSE
            }
            _ => self.make(Node::Binary(BinaryOp::And, a, b), 1),
        }
    }

    /// `a` and not `b`.
    pub fn unless(&mut self, a: Term, b: Term) -> Term {
        let b = self.not(b);
        self.and(a, b)
    }

    pub fn or(&mut self, a: Term, b: Term) -> Term {
        let a = self.not(a);
        let neither = self.unless(a, b);
        self.not(neither)
    }

    pub fn all(&mut self, terms: impl IntoIterator<Item = Term>) -> Term {
        terms.into_iter().fold(TRUE, |all, term| self.and(all, term))
    }

    pub fn any(&mut self, terms: impl IntoIterator<Item = Term>) -> Term {
        terms.into_iter().fold(FALSE, |any, term| self.or(any, term))
    }

    /// `if condition { yes } else { no }`.
    pub fn choice(&mut self, condition: Term, yes: Term, no: Term) -> Term {
        if condition == TRUE || yes == no {
            return yes;
        }
        match (&self[condition], &self[yes], &self[no]) {
            _ if condition == FALSE => no,
            (&Node::Not(inner), ..) => self.choice(inner, no, yes),
            (_, &Node::Choice(it, yes, _), _) if it == condition => self.choice(it, yes, no),
            (_, _, &Node::Choice(it, _, no)) if it == condition => self.choice(it, yes, no),
            _ if self.bits(yes) == 1 => {
                let (yes, no) = (self.and(condition, yes), self.unless(no, condition));
                self.or(yes, no)
            }
            _ => match self.common_part(yes, no) {
                Some(common) => {
                    let (yes, no) = (self.subtract(yes, common), self.subtract(no, common));
                    let rest = self.choice(condition, yes, no);
                    self.add(common, rest)
                }
                None => self.make(Node::Choice(condition, yes, no), self.bits(yes)),
            },
        }
    }

    /// The value of the case whose guard holds. The guards exclude each other.
    pub fn cases(&mut self, cases: impl IntoIterator<Item = (Term, Term)>) -> Option<Term> {
        let mut cases = cases.into_iter();
        let (_, first) = cases.next()?;
        Some(cases.fold(first, |others, (guard, value)| self.choice(guard, value, others)))
    }

    /// Truncates or extends.
    pub fn resize(&mut self, term: Term, bits: u32, sign: bool) -> Term {
        let from = self.bits(term);
        match self[term] {
            _ if bits <= from => self.slice(term, 0, bits),
            Node::Constant(value) if sign => self.constant(signed(value, from) as u64, bits),
            Node::Constant(value) => self.constant(value, bits),
            Node::Extend { signed, term } if sign || !signed => self.resize(term, bits, signed),
            _ if from == 1 => {
                let one = self.constant(if sign { u64::MAX } else { 1 }, bits);
                let zero = self.constant(0, bits);
                self.choice(term, one, zero)
            }
            _ => self.make(Node::Extend { signed: sign, term }, bits),
        }
    }

    /// So many bits from bit `low` on.
    pub fn slice(&mut self, whole: Term, low: u32, bits: u32) -> Term {
        match self[whole] {
            _ if bits == self.bits(whole) => whole,
            Node::Constant(value) => self.constant(value >> low, bits),
            Node::Slice { term, low: more } => self.slice(term, low + more, bits),
            Node::Extend { term, .. } if low + bits <= self.bits(term) => {
                self.slice(term, low, bits)
            }
            Node::Extend { signed, term } if low == 0 => self.resize(term, bits, signed),
            Node::Choice(condition, yes, no) if self.is_pick(whole) => {
                let (yes, no) = (self.slice(yes, low, bits), self.slice(no, low, bits));
                self.choice(condition, yes, no)
            }
            Node::Sum(..) if low == 0 && bits > 1 => self.truncate_sum(whole, bits),
            _ => self.make(Node::Slice { term: whole, low }, bits),
        }
    }

    /// Whether it chooses between two constants.
    pub(super) fn is_pick(&self, term: Term) -> bool {
        matches!(self[term], Node::Choice(_, yes, no)
            if self.as_constant(yes).is_some() && self.as_constant(no).is_some())
    }

    /// The value of these bytes, the least significant first.
    pub fn join(&mut self, bytes: &[Term]) -> Term {
        let bits = 8 * bytes.len() as u32;
        if let Node::Slice { term: whole, low: 8 } = self[bytes[1.min(bytes.len() - 1)]]
            && self.bits(whole) == bits
            && (0..).zip(bytes).all(|(at, &byte)| self.slice(whole, 8 * at, 8) == byte)
        {
            return whole;
        }
        let zero = self.constant(0, bits);
        (0..).zip(bytes).fold(zero, |joined, (at, &byte)| {
            let (byte, shift) = (self.resize(byte, bits, false), self.constant(8 * at, bits));
            let byte = self.binary(BinaryOp::ShiftLeft, byte, shift);
            self.binary(BinaryOp::Or, joined, byte)
        })
    }
}
