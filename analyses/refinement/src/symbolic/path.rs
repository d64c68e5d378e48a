//! A merged value, as it is on one path.

use rustc_hash::FxHashMap;

use super::{Model, Node, TRUE, Term, Terms};

/// The path that a model takes.
pub(super) struct Path<'m> {
    model: &'m mut Model,
    /// The choices that the values followed so far depend on.
    pub taken: Term,
    followed: FxHashMap<Term, Term>,
}

impl<'m> Path<'m> {
    pub fn new(model: &'m mut Model) -> Path<'m> {
        Path { model, taken: TRUE, followed: FxHashMap::default() }
    }

    pub fn follow(&mut self, terms: &mut Terms, term: Term) -> Term {
        if let Some(&followed) = self.followed.get(&term) {
            return followed;
        }
        let bits = terms.bits(term);
        let followed = match terms[term].clone() {
            Node::Choice(condition, yes, no) => {
                let holds = self.model.holds(terms, condition);
                let condition = if holds { condition } else { terms.not(condition) };
                self.taken = terms.and(self.taken, condition);
                self.follow(terms, if holds { yes } else { no })
            }
            Node::Sum(parts, constant) => {
                let parts =
                    Vec::from_iter(parts.iter().map(|&(it, by)| (self.follow(terms, it), by)));
                terms.sum(&parts, constant, bits)
            }
            Node::Binary(op, a, b) if bits > 1 => {
                let (a, b) = (self.follow(terms, a), self.follow(terms, b));
                terms.binary(op, a, b)
            }
            _ => term,
        };
        self.followed.insert(term, followed);
        followed
    }
}

impl Terms {
    /// Whether two unknown values are compared, of which one depends on the path.
    pub(super) fn is_merged(&self, left: Term, right: Term) -> bool {
        let parts = [left, right].map(|side| self.parts(side).0);
        parts.iter().all(|parts| !parts.is_empty())
            && parts.iter().flatten().any(|&(part, _)| matches!(self[part], Node::Choice(..)))
    }
}
