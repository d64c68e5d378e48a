//! The numbers that follow from the reads whose sources are chosen so far.

use crate::paths::{Term, Terms, Value};
use crate::skeleton::Skeleton;

#[derive(Clone, Copy, PartialEq)]
enum Memo {
    Unknown,
    /// Being evaluated, so meeting it again means that it depends on itself.
    Open,
    Known(i64),
}

pub(crate) struct Values<'a> {
    terms: &'a Terms,
    memos: Vec<Memo>,
    /// The terms that are known, in the order in which they became so.
    trail: Vec<usize>,
    /// For each event that is a read, the write that it reads from.
    pub sources: Vec<Option<usize>>,
    /// The last read that was found to depend on itself.
    pub circular: Option<usize>,
}

impl<'a> Values<'a> {
    pub fn new(terms: &'a Terms) -> Values<'a> {
        let memos = vec![Memo::Unknown; terms.terms.len()];
        Values { terms, memos, trail: Vec::new(), sources: Vec::new(), circular: None }
    }

    pub fn terms(&self) -> &'a Terms {
        self.terms
    }

    pub fn reset(&mut self, events: usize) {
        self.forget(0);
        self.sources.clear();
        self.sources.resize(events, None);
    }

    pub fn mark(&self) -> usize {
        self.trail.len()
    }

    /// Forgets what has been learnt since `mark`.
    pub fn forget(&mut self, mark: usize) {
        self.trail.drain(mark..).for_each(|term| self.memos[term] = Memo::Unknown);
    }

    pub fn assume(&mut self, term: usize, value: i64) {
        self.memos[term] = Memo::Known(value);
        self.trail.push(term);
    }

    #[inline]
    pub fn get(&mut self, skeleton: &Skeleton, value: Value) -> Option<i64> {
        match value {
            Value::Known(known) => Some(known),
            Value::Term(term) => match self.memos[term] {
                Memo::Known(known) => Some(known),
                _ => self.evaluate(skeleton, term),
            },
        }
    }

    fn evaluate(&mut self, skeleton: &Skeleton, term: usize) -> Option<i64> {
        let result = match self.terms.terms[term] {
            Term::Read { thread, step, ty } => {
                let read = skeleton.threads[thread].events.start + step;
                let written = skeleton.events[self.sources[read]?].value;
                if std::mem::replace(&mut self.memos[term], Memo::Open) == Memo::Open {
                    self.circular = Some(read);
                    return None;
                }
                let value = self.get(skeleton, written);
                self.memos[term] = Memo::Unknown;
                ty.wrap(value?)
            }
            Term::Apply(function, ty, [a, b, c]) => {
                let operands =
                    [self.get(skeleton, a)?, self.get(skeleton, b)?, self.get(skeleton, c)?];
                function.apply(ty, operands)
            }
        };
        self.assume(term, result);
        Some(result)
    }

    /// Whether no thread's path is known to be the wrong one.
    pub fn are_feasible(&mut self, skeleton: &Skeleton) -> bool {
        let mut constraints = skeleton.threads.iter().flat_map(|thread| thread.constraints);
        constraints.all(|&(test, holds)| self.get(skeleton, test).is_none_or(|v| (v != 0) == holds))
    }
}
