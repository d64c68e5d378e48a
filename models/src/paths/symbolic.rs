//! Values that depend on what a thread's reads return.

use rustc_hash::FxHashMap;
use warplab_ptx::{AtomicOp, Comparison, ScalarOp, Type};

use crate::bits::{Events, Row};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Value {
    Known(i64),
    /// An index into [`Terms`].
    Term(usize),
}

pub(crate) const TRUE: Value = Value::Known(1);
pub(crate) const FALSE: Value = Value::Known(0);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Term {
    /// What the `step`th event of a thread reads.
    Read {
        thread: usize,
        step: usize,
        ty: Type,
    },
    Apply(Function, Type, [Value; 3]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Function {
    Scalar(ScalarOp),
    Atomic(AtomicOp),
}

impl Function {
    pub fn apply(self, ty: Type, [a, b, c]: [i64; 3]) -> i64 {
        match self {
            Function::Scalar(op) => op.apply(ty, [a, b, c]),
            Function::Atomic(op) => op.apply(ty, a, b, c),
        }
    }
}

/// Equal terms have equal indices, and a term's operands have lower ones.
#[derive(Default)]
pub(crate) struct Terms {
    pub terms: Vec<Term>,
    /// For each term, the steps of the reads in it.
    reads: Vec<Events>,
    known: FxHashMap<Term, usize>,
}

/// The unsigned type of the same width, under which all equality tests are filed.
fn bit_type(ty: Type) -> Type {
    match ty.bits() {
        1 => Type::Pred,
        8 => Type::B8,
        16 => Type::B16,
        32 => Type::B32,
        _ => Type::B64,
    }
}

impl Terms {
    pub fn reads(&self, value: Value) -> Events {
        match value {
            Value::Known(_) => Events::NONE,
            Value::Term(term) => self.reads[term],
        }
    }

    fn intern(&mut self, term: Term, reads: Events) -> Value {
        Value::Term(*self.known.entry(term).or_insert_with(|| {
            self.terms.push(term);
            self.reads.push(reads);
            self.terms.len() - 1
        }))
    }

    pub fn read(&mut self, thread: usize, step: usize, ty: Type) -> Value {
        self.intern(Term::Read { thread, step, ty }, Events::only(step))
    }

    pub fn apply(&mut self, function: Function, ty: Type, operands: [Value; 3]) -> Value {
        use {Function::*, ScalarOp::*, Value::Known};
        match (function, operands) {
            (_, [Known(a), Known(b), Known(c)]) => Known(function.apply(ty, [a, b, c])),
            (Scalar(Xor | Sub), [a, b, _]) if a == b => FALSE,
            (Scalar(And | Mul(_)), [FALSE, _, _] | [_, FALSE, _]) => FALSE,
            (Scalar(Mov | ToGeneric(_) | FromGeneric(_)), [a, _, _]) if ty.bits() == 64 => a,
            (Scalar(Selp), [a, b, Known(c)]) => {
                self.apply(Scalar(Mov), ty, [if c & 1 == 1 { a } else { b }, FALSE, FALSE])
            }
            (Scalar(Setp(Comparison::Eq)), [a, b, _]) => self.equal(ty, a, b),
            (Scalar(Setp(Comparison::Ne)), [a, b, _]) => {
                let equal = self.equal(ty, a, b);
                self.not(equal)
            }
            (Atomic(AtomicOp::Exch), [_, b, _]) => b,
            _ => self.plain(function, ty, operands),
        }
    }

    fn plain(&mut self, function: Function, ty: Type, [a, b, c]: [Value; 3]) -> Value {
        let reads = self.reads(a) | self.reads(b) | self.reads(c);
        self.intern(Term::Apply(function, ty, [a, b, c]), reads)
    }

    pub fn equal(&mut self, ty: Type, a: Value, b: Value) -> Value {
        let ty = bit_type(ty);
        let function = Function::Scalar(ScalarOp::Setp(Comparison::Eq));
        match (a.min(b), a.max(b)) {
            _ if a == b => TRUE,
            (Value::Known(a), Value::Known(b)) => Value::Known(function.apply(ty, [a, b, 0])),
            (Value::Known(a), b) => self.plain(function, ty, [Value::Known(ty.wrap(a)), b, FALSE]),
            (a, b) => self.plain(function, ty, [a, b, FALSE]),
        }
    }

    /// 1 if `value` is zero, and otherwise 0.
    pub fn not(&mut self, value: Value) -> Value {
        self.apply(Function::Scalar(ScalarOp::Cnot), Type::B64, [value, FALSE, FALSE])
    }

    /// Both operands must be 0 or 1.
    pub fn and(&mut self, a: Value, b: Value) -> Value {
        match (a, b) {
            (TRUE, other) | (other, TRUE) => other,
            _ => self.apply(Function::Scalar(ScalarOp::And), Type::Pred, [a, b, FALSE]),
        }
    }

    /// A test for not being zero, without its negations; and whether their number was even.
    pub fn without_negations(&self, mut value: Value) -> (Value, bool) {
        let mut same = true;
        while let Value::Term(term) = value
            && let Term::Apply(Function::Scalar(ScalarOp::Cnot), Type::B64, [inner, _, _]) =
                self.terms[term]
        {
            (value, same) = (inner, !same);
        }
        (value, same)
    }

    /// What `value` is when each read returns what `read` gives for its step.
    pub fn evaluate(
        &self,
        value: Value,
        read: &impl Fn(usize) -> i64,
        done: &mut FxHashMap<usize, i64>,
    ) -> i64 {
        let term = match value {
            Value::Known(known) => return known,
            Value::Term(term) => term,
        };
        if let Some(&result) = done.get(&term) {
            return result;
        }
        let result = match self.terms[term] {
            Term::Read { step, ty, .. } => ty.wrap(read(step)),
            Term::Apply(function, ty, operands) => {
                function.apply(ty, operands.map(|operand| self.evaluate(operand, read, done)))
            }
        };
        done.insert(term, result);
        result
    }
}
