//! Symbolic values. Two equal terms in one state are the same number or address.

use warplab_program::{
    BinaryOp, Comparison, Condition, Expr, Register, Span, Target, Value, VariableId, signed,
};

use crate::table::Table;

/// Deeper terms are not worth their cost.
const MAX_DEPTH: u8 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TermId(u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Term {
    Int(u64),
    /// Into an object of which the thread sees only one.
    Address(Target),
    Coordinate(&'static str),
    /// What the register holds now.
    Register(Register),
    /// What the running call was given.
    Parameter(usize),
    Local(VariableId),
    /// Of memory that no other thread can be changing.
    Load(TermId, u32),
    Offset(TermId, i64),
    /// Of a base, a subscript, its bits and the element's size.
    Element(TermId, TermId, u32, u64),
    Binary(BinaryOp, TermId, TermId, u32),
    Compare(Comparison, TermId, TermId, u32),
    /// From and to so many bits, and whether signed.
    Cast(TermId, u32, u32, bool),
}

impl Term {
    fn parts(self) -> impl Iterator<Item = TermId> {
        let parts = match self {
            Term::Load(a, _) | Term::Offset(a, _) | Term::Cast(a, ..) => [Some(a), None],
            Term::Element(a, b, ..) | Term::Binary(_, a, b, _) | Term::Compare(_, a, b, _) => {
                [Some(a), Some(b)]
            }
            _ => [None, None],
        };
        parts.into_iter().flatten()
    }
}

/// What a term is made of.
#[derive(Clone, Copy, Default)]
pub struct Traits {
    pub depth: u8,
    /// Bit `n` is set if it mentions a register whose number is `n` modulo 64.
    registers: u64,
    /// It means something only in the running call.
    pub framed: bool,
    pub loads: bool,
}

#[derive(Default)]
pub struct Terms {
    table: Table<Term>,
    traits: Vec<Traits>,
}

impl Terms {
    pub fn get(&self, id: TermId) -> Term {
        self.table[id.0]
    }

    pub fn traits(&self, id: TermId) -> Traits {
        self.traits[id.0 as usize]
    }

    pub fn int(&self, id: TermId) -> Option<u64> {
        if let Term::Int(number) = self.get(id) { Some(number) } else { None }
    }

    /// For a term without parts.
    pub fn leaf(&mut self, term: Term) -> TermId {
        let traits = Traits {
            registers: if let Term::Register(register) = term { 1 << (register.0 % 64) } else { 0 },
            framed: matches!(term, Term::Register(_) | Term::Parameter(_) | Term::Local(_)),
            ..Traits::default()
        };
        self.intern(term, traits)
    }

    fn intern(&mut self, term: Term, traits: Traits) -> TermId {
        let id = self.table.id(term);
        self.traits.resize(self.table.len(), traits);
        TermId(id)
    }

    /// Simplifies the term. `None` if it is too deep.
    pub fn make(&mut self, term: Term) -> Option<TermId> {
        if let Some(simpler) = self.simplified(term) {
            return simpler;
        }
        let mut traits = Traits { loads: matches!(term, Term::Load(..)), ..Traits::default() };
        for part in term.parts().map(|part| self.traits(part)) {
            traits.depth = traits.depth.max(part.depth + 1);
            traits.registers |= part.registers;
            traits.framed |= part.framed;
            traits.loads |= part.loads;
        }
        match traits.depth {
            0 => Some(self.leaf(term)),
            1..=MAX_DEPTH => Some(self.intern(term, traits)),
            _ => None,
        }
    }

    fn simplified(&mut self, term: Term) -> Option<Option<TermId>> {
        let simpler = match term {
            Term::Offset(base, 0) => return Some(Some(base)),
            Term::Offset(base, bytes) => match self.get(base) {
                Term::Offset(inner, more) => Term::Offset(inner, bytes.checked_add(more)?),
                Term::Address(Target { object, span }) => {
                    Term::Address(Target { object, span: Span::at(span.first.checked_add(bytes)?) })
                }
                _ => return None,
            },
            Term::Element(base, index, bits, scale) => Term::Offset(
                base,
                signed(self.int(index)?, bits).checked_mul(scale.try_into().ok()?)?,
            ),
            Term::Binary(op, a, b, bits) => {
                Term::Int(op.apply(self.int(a)?, self.int(b)?, bits)?)
            }
            // A truth value is 0 or 1 at any width.
            Term::Cast(value, from_bits, _, signed)
                if self.is_test(value) && !(signed && from_bits == 1) =>
            {
                return Some(Some(value));
            }
            Term::Compare(
                comparison @ (Comparison::Equal | Comparison::NotEqual),
                test,
                constant,
                _,
            ) if let Term::Compare(inner, left, right, bits) = self.get(test)
                && let Some(number @ 0..=1) = self.int(constant) =>
            {
                if (comparison == Comparison::Equal) == (number == 1) {
                    return Some(Some(test));
                }
                // Only the comparison and the order of its sides matter here.
                let sides = Condition {
                    comparison: inner,
                    left: Value::Int(0),
                    right: Value::Int(1),
                    bits,
                }
                .negated();
                let (left, right) =
                    if sides.left == Value::Int(0) { (left, right) } else { (right, left) };
                Term::Compare(sides.comparison, left, right, bits)
            }
            Term::Cast(value, from_bits, bits, signed) => {
                let cast = Expr::Cast { value: Value::Int(self.int(value)?), from_bits, signed };
                Term::Int(cast.folded(bits)?.int()?)
            }
            Term::Compare(comparison, a, b, bits) => {
                let equality = matches!(comparison, Comparison::Equal | Comparison::NotEqual);
                let (left, right) = match (self.get(a), self.get(b)) {
                    _ if a == b => (0, 0),
                    (Term::Int(left), Term::Int(right)) if bits <= 64 => (left, right),
                    (Term::Address(left), Term::Address(right)) if left.object == right.object => {
                        (left.span.first.try_into().ok()?, right.span.first.try_into().ok()?)
                    }
                    (Term::Address(_) | Term::Local(_), Term::Int(0)) if equality => (1, 0),
                    (Term::Address(left), Term::Address(right))
                        if equality && left.span == right.span =>
                    {
                        (1, 0)
                    }
                    _ if equality
                        && (self.int(b).is_none() && (self.int(a).is_some() || a > b)) =>
                    {
                        return Some(self.make(Term::Compare(comparison, b, a, bits)));
                    }
                    _ => return None,
                };
                Term::Int(comparison.holds(left, right, bits).into())
            }
            _ => return None,
        };
        Some(self.make(simpler))
    }

    pub fn mentions(&self, id: TermId, register: Register) -> bool {
        let term = self.get(id);
        self.traits(id).registers & 1 << (register.0 % 64) != 0
            && (term == Term::Register(register)
                || term.parts().any(|part| self.mentions(part, register)))
    }

    pub fn any_register(&self, id: TermId, test: &impl Fn(Register) -> bool) -> bool {
        match self.get(id) {
            Term::Register(register) => test(register),
            term => {
                self.traits(id).registers != 0
                    && term.parts().any(|part| self.any_register(part, test))
            }
        }
    }

    fn is_test(&self, id: TermId) -> bool {
        matches!(self.get(id), Term::Compare(..))
    }

    pub fn is_successor(&self, from: TermId, to: TermId) -> bool {
        matches!(self.get(to), Term::Binary(BinaryOp::Add, base, step, _) if base == from && self.int(step) == Some(1))
    }

    /// Whether `to` is `(from + 1) % size`, which differs from `from` for any size above one.
    pub fn follows_in_ring(&self, from: TermId, to: TermId) -> bool {
        let Term::Binary(BinaryOp::SignedRem | BinaryOp::UnsignedRem, next, size, bits) =
            self.get(to)
        else {
            return false;
        };
        self.is_successor(from, next) && self.int(size).is_some_and(|size| signed(size, bits) > 1)
    }

    /// A term as a base and a constant offset.
    pub fn split(&self, id: TermId) -> (TermId, i64) {
        if let Term::Offset(base, bytes) = self.get(id) { (base, bytes) } else { (id, 0) }
    }

    /// Replaces the outermost parts for which `rule` has an answer. Its `Some(None)` is a part
    /// that cannot be expressed.
    pub fn rewrite(
        &mut self,
        id: TermId,
        rule: &impl Fn(&mut Terms, TermId) -> Option<Option<TermId>>,
    ) -> Option<TermId> {
        if let Some(replacement) = rule(self, id) {
            return replacement;
        }
        let term = self.get(id);
        let mut part = |part| self.rewrite(part, rule);
        let rewritten = match term {
            Term::Load(a, bits) => Term::Load(part(a)?, bits),
            Term::Offset(a, bytes) => Term::Offset(part(a)?, bytes),
            Term::Cast(a, from, to, signed) => Term::Cast(part(a)?, from, to, signed),
            Term::Element(a, b, bits, scale) => Term::Element(part(a)?, part(b)?, bits, scale),
            Term::Binary(op, a, b, bits) => Term::Binary(op, part(a)?, part(b)?, bits),
            Term::Compare(comparison, a, b, bits) => {
                Term::Compare(comparison, part(a)?, part(b)?, bits)
            }
            _ => return Some(id),
        };
        self.make(rewritten)
    }

    /// A caller's term as its callee sees it.
    pub fn for_callee(&mut self, id: TermId, arguments: &[Option<TermId>]) -> Option<TermId> {
        self.rewrite(id, &|terms, part| {
            if !terms.traits(part).framed {
                return Some(Some(part));
            }
            let (base, bytes) = terms.split(part);
            let near =
                |argument: &Option<TermId>| argument.is_some_and(|it| terms.split(it).0 == base);
            let exact = arguments.iter().position(|&argument| argument == Some(part));
            let Some(position) = exact.or(arguments.iter().position(near)) else {
                return terms.get(part).parts().next().is_none().then_some(None);
            };
            let distance = bytes.checked_sub(terms.split(arguments[position]?).1);
            let parameter = terms.leaf(Term::Parameter(position));
            Some(distance.and_then(|distance| terms.make(Term::Offset(parameter, distance))))
        })
    }

    /// A callee's term as its caller sees it.
    pub fn for_caller(&mut self, id: TermId, arguments: &[Option<TermId>]) -> Option<TermId> {
        self.rewrite(id, &|terms, part| match terms.get(part) {
            Term::Parameter(position) => Some(arguments.get(position).copied().flatten()),
            Term::Register(_) | Term::Local(_) => Some(None),
            _ => None,
        })
    }
}
