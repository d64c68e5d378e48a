//! The sources that have been chosen for reads, and the numbers that follow from them.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::paths::{Node, Term, Terms, Value};

/// A thread and a step of its path.
pub(super) type Id = (usize, usize);

#[derive(Clone, Copy)]
pub(super) struct Source {
    /// `None` for the initial write.
    pub write: Option<Id>,
    pub value: Value,
}

/// `Err` has the first read whose source is needed, or nothing if the number depends on itself.
pub(super) type Number = Result<i64, Option<Id>>;

#[derive(Default)]
pub(super) struct Choices {
    /// Where each thread is.
    pub at: Vec<Rc<Node>>,
    pub sources: FxHashMap<Id, Source>,
    /// Reads that wait for a write to come, with each one that they have let pass.
    pub passed: Vec<(Id, Option<Id>)>,
    known: Vec<Option<i64>>,
    /// The terms that are known, in the order in which they became so.
    trail: Vec<usize>,
    /// The reads that are being evaluated.
    open: Vec<Id>,
}

impl Choices {
    pub fn mark(&self) -> usize {
        self.trail.len()
    }

    /// Forgets the numbers that have been learnt since `mark`.
    pub fn forget(&mut self, mark: usize) {
        self.trail.drain(mark..).for_each(|term| self.known[term] = None);
    }

    pub fn number(&mut self, terms: &Terms, value: Value) -> Number {
        let term = match value {
            Value::Known(known) => return Ok(known),
            Value::Term(term) => term,
        };
        self.known.resize(terms.terms.len(), None);
        if let Some(known) = self.known[term] {
            return Ok(known);
        }
        let number = match terms.terms[term] {
            Term::Read { thread, step, ty } => ty.wrap(self.read(terms, (thread, step))?),
            Term::Apply(function, ty, [a, b, c]) => function.apply(
                ty,
                [self.number(terms, a)?, self.number(terms, b)?, self.number(terms, c)?],
            ),
        };
        self.known[term] = Some(number);
        self.trail.push(term);
        Ok(number)
    }

    fn read(&mut self, terms: &Terms, read: Id) -> Number {
        if self.open.contains(&read) {
            return Err(None);
        }
        self.open.push(read);
        let base = self.at[read.0].path.unplaced.iter().find(|&&(step, _)| step == read.1);
        let number = match (self.sources.get(&read), base) {
            (Some(source), _) => self.number(terms, source.value),
            (None, Some(&(_, base))) => self.number(terms, base).and(Err(Some(read))),
            (None, None) => Err(Some(read)),
        };
        self.open.pop();
        number
    }
}
