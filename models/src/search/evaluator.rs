//! A model's formula on the events of one skeleton.
//!
//! What is fixed is computed once, and what an empty operand decides is dropped. The rest is
//! computed on demand, and only when an operand has really changed.

use crate::bits::{self, Events, Row};
use crate::execution::Relations;
use crate::formula::{Binary, CO, Formula, Id, Op, Unary};
use crate::model::Test;
use crate::skeleton::Skeleton;

/// The index of a matrix.
pub(super) type Slot = usize;

pub(super) const EMPTY: Slot = 0;
pub(super) const RF: Slot = 1;
pub(super) const RF_INVERSE: Slot = 2;
/// Order `k` is in slot `ORDERS + k`.
pub(super) const ORDERS: Slot = 3;

const UNPREPARED: Slot = Slot::MAX;
const FOR_EVER: u64 = u64::MAX;

#[derive(Clone, Copy)]
enum Rule {
    Given,
    Binary(Binary, Slot, Slot),
    Unary(Unary, Slot),
    Recursion(usize),
    Solved(Slot, Slot),
}

#[derive(Clone, Copy)]
struct Entry {
    rule: Rule,
    /// When it was last known to be right.
    checked: u64,
    changed: u64,
}

struct Recursion {
    equations: Vec<(Slot, Slot)>,
    inputs: Vec<Slot>,
}

pub(super) struct Evaluator<'a, R: Row> {
    formula: &'a Formula,
    skeleton: &'a Skeleton<'a>,
    slots: Vec<Slot>,
    matrices: Vec<R::Matrix>,
    entries: Vec<Entry>,
    recursions: Vec<Recursion>,
    now: u64,
}

/// A test on a slot, with its last result.
pub(super) struct Check {
    pub slot: Slot,
    test: Test,
    passed: bool,
    at: u64,
}

impl Check {
    pub fn new(test: Test, slot: Slot) -> Check {
        Check { slot, test, passed: true, at: 0 }
    }
}

impl<'a, R: Row> Evaluator<'a, R> {
    pub fn new(formula: &'a Formula, skeleton: &'a Skeleton<'a>, orders: usize) -> Self {
        let capacity = formula.nodes.len().min(64) + ORDERS + orders;
        let mut evaluator = Evaluator {
            formula,
            skeleton,
            slots: vec![UNPREPARED; formula.nodes.len()],
            matrices: Vec::with_capacity(capacity),
            entries: Vec::with_capacity(capacity),
            recursions: Vec::new(),
            now: 1,
        };
        (0..ORDERS + orders).for_each(|_| _ = evaluator.add(Rule::Given, R::EMPTY));
        evaluator
    }

    fn add(&mut self, rule: Rule, matrix: R::Matrix) -> Slot {
        let checked = if matches!(rule, Rule::Given) { FOR_EVER } else { 0 };
        self.entries.push(Entry { rule, checked, changed: self.now });
        self.matrices.push(matrix);
        self.matrices.len() - 1
    }

    fn add_fixed(&mut self, matrix: R::Matrix) -> Slot {
        if matrix == R::EMPTY { EMPTY } else { self.add(Rule::Given, matrix) }
    }

    /// The slot that holds a node's value.
    pub fn prepare(&mut self, id: Id) -> Slot {
        if self.slots[id] != UNPREPARED {
            return self.slots[id];
        }
        let node = &self.formula.nodes[id];
        let derive = |evaluator: &mut Self, rule: Rule| {
            if node.is_fixed() {
                let matrix = evaluator.compute(rule);
                evaluator.add_fixed(matrix)
            } else {
                evaluator.add(rule, R::EMPTY)
            }
        };
        self.slots[id] = match node.op {
            Op::Empty => EMPTY,
            Op::Base(ref base) => self.add_fixed(self.skeleton.relation::<R>(base)),
            Op::Rf => RF,
            Op::RfInverse => RF_INVERSE,
            Op::Order(order) => ORDERS + order,
            Op::Binary(binary, a, b) => match (binary, self.prepare(a)) {
                (Binary::Union, EMPTY) => self.prepare(b),
                (_, EMPTY) => EMPTY,
                (_, a) => match (binary, self.prepare(b)) {
                    (Binary::Union | Binary::Difference, EMPTY) => a,
                    (_, EMPTY) => EMPTY,
                    (_, b) => derive(self, Rule::Binary(binary, a, b)),
                },
            },
            Op::Unary(unary, a) => match self.prepare(a) {
                EMPTY => EMPTY,
                a => derive(self, Rule::Unary(unary, a)),
            },
            Op::Variable(_) => self.add(Rule::Given, R::EMPTY),
            Op::Recursion(index) => {
                let recursion = &self.formula.recursions[index];
                let inputs = recursion.inputs.iter().map(|&input| self.prepare(input)).collect();
                let equations = recursion.equations.iter();
                let equations =
                    equations.map(|&(v, body)| (self.prepare(v), self.prepare(body))).collect();
                self.recursions.push(Recursion { equations, inputs });
                self.add(Rule::Recursion(self.recursions.len() - 1), R::EMPTY)
            }
            Op::Solved(recursion, variable) => {
                let (recursion, variable) = (self.prepare(recursion), self.prepare(variable));
                if node.is_fixed() {
                    self.refresh(recursion);
                }
                derive(self, Rule::Solved(recursion, variable))
            }
        };
        self.slots[id]
    }

    /// For a slot that is chosen or fixed.
    pub fn given(&self, slot: Slot) -> &R::Matrix {
        &self.matrices[slot]
    }

    pub fn change(&mut self, slot: Slot) -> &mut R::Matrix {
        self.now += 1;
        self.entries[slot].changed = self.now;
        &mut self.matrices[slot]
    }

    pub fn set(&mut self, slot: Slot, matrix: &R::Matrix) {
        if self.matrices[slot] != *matrix {
            *self.change(slot) = *matrix;
        }
    }

    pub fn value(&mut self, slot: Slot) -> &R::Matrix {
        self.refresh(slot);
        &self.matrices[slot]
    }

    pub fn passes(&mut self, check: &mut Check) -> bool {
        if self.refresh(check.slot) > check.at {
            let relation = &self.matrices[check.slot];
            check.at = self.now;
            check.passed = match check.test {
                Test::Acyclic => bits::is_acyclic::<R>(relation),
                Test::Irreflexive => bits::is_irreflexive::<R>(relation),
                Test::Empty => *relation == R::EMPTY,
            };
        }
        check.passed
    }

    /// Brings a slot up to date, and returns when it last changed.
    #[inline]
    fn refresh(&mut self, slot: Slot) -> u64 {
        let entry = &self.entries[slot];
        if entry.checked >= self.now { entry.changed } else { self.recompute(slot) }
    }

    fn recompute(&mut self, slot: Slot) -> u64 {
        let Entry { rule, checked, mut changed } = self.entries[slot];
        let newest = match rule {
            Rule::Binary(_, a, b) => self.refresh(a).max(self.refresh(b)),
            Rule::Unary(_, a) | Rule::Solved(a, _) => self.refresh(a),
            Rule::Recursion(index) => (0..self.recursions[index].inputs.len())
                .map(|input| self.refresh(self.recursions[index].inputs[input]))
                .fold(1, u64::max),
            Rule::Given => 0,
        };
        if newest > checked {
            if let Rule::Recursion(index) = rule {
                self.solve(index);
                changed = self.now;
            } else {
                let matrix = self.compute(rule);
                if matrix != self.matrices[slot] {
                    (self.matrices[slot], changed) = (matrix, self.now);
                }
            }
        }
        self.entries[slot] = Entry { rule, checked: self.now, changed };
        changed
    }

    #[inline]
    fn compute(&self, rule: Rule) -> R::Matrix {
        match rule {
            Rule::Binary(binary, a, b) => {
                let (a, b) = (&self.matrices[a], &self.matrices[b]);
                match binary {
                    Binary::Union => bits::zip::<R>(a, b, |a, b| a | b),
                    Binary::Intersection => bits::zip::<R>(a, b, |a, b| a & b),
                    Binary::Difference => bits::zip::<R>(a, b, |a, b| a & !b),
                    Binary::Sequence => bits::sequence::<R>(a, b),
                    Binary::Product => bits::product::<R>(bits::range(a), bits::range(b)),
                }
            }
            Rule::Unary(Unary::Inverse, a) => bits::inverse::<R>(&self.matrices[a]),
            Rule::Unary(Unary::Closure, a) => bits::closure::<R>(&self.matrices[a]),
            Rule::Unary(Unary::Domain, a) => bits::diagonal::<R>(bits::domain(&self.matrices[a])),
            Rule::Unary(Unary::Range, a) => bits::diagonal::<R>(bits::range(&self.matrices[a])),
            Rule::Solved(_, variable) => self.matrices[variable],
            Rule::Given | Rule::Recursion(_) => R::EMPTY,
        }
    }

    /// Iterates from empty relations until a round adds nothing, as herd does. The rounds are
    /// bounded, because definitions that are not monotonic need never settle.
    fn solve(&mut self, index: usize) {
        let equations = self.recursions[index].equations.clone();
        equations.iter().for_each(|&(variable, _)| self.set(variable, &R::EMPTY));
        for _ in 0..=equations.len() * self.skeleton.events.len().pow(2) {
            let mut grew = false;
            for &(variable, body) in &equations {
                let value = *self.value(body);
                grew |= bits::zip::<R>(&value, &self.matrices[variable], |a, b| a & !b) != R::EMPTY;
                self.set(variable, &value);
            }
            if !grew {
                break;
            }
        }
        self.now += 1;
    }
}

impl<R: Row> Relations for Evaluator<'_, R> {
    fn is_last(&self, write: usize) -> bool {
        self.given(ORDERS + CO)[write] == R::NONE
    }

    fn precedes(&self, order: usize, a: usize, b: usize) -> bool {
        self.given(ORDERS + order)[a].has(b)
    }

    fn holds(&mut self, test: Test, relation: Id) -> bool {
        let slot = self.prepare(relation);
        self.passes(&mut Check::new(test, slot))
    }

    fn rows(&mut self, relation: Id) -> Vec<Events> {
        let slot = self.prepare(relation);
        self.value(slot).as_ref().iter().map(|row| Events::of(row.members())).collect()
    }
}
