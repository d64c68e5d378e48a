//! Relations and formulas by their textbook definitions.

use crate::bits::{Events, Row};
use crate::execution::Relations;
use crate::formula::{Binary, CO, Formula, Id, Op, Unary};
use crate::model::Test;
use crate::skeleton::Skeleton;

/// Each event's successors.
pub(super) type Relation = Vec<Events>;

pub(super) fn relation(events: usize, related: impl Fn(usize, usize) -> bool) -> Relation {
    (0..events).map(|a| Events::of((0..events).filter(|&b| related(a, b)))).collect()
}

/// Warshall's algorithm.
pub(super) fn closure(mut relation: Relation) -> Relation {
    for middle in 0..relation.len() {
        let onward = relation[middle];
        relation.iter_mut().filter(|row| row.has(middle)).for_each(|row| *row |= onward);
    }
    relation
}

pub(super) fn has_loop(relation: &Relation) -> bool {
    (0..relation.len()).any(|event| relation[event].has(event))
}

pub(super) struct Candidate<'a> {
    formula: &'a Formula,
    skeleton: &'a Skeleton<'a>,
    pub rf: Relation,
    pub orders: Vec<Relation>,
    values: Vec<Option<Relation>>,
}

impl<'a> Candidate<'a> {
    pub fn new(formula: &'a Formula, skeleton: &'a Skeleton<'a>, orders: usize) -> Candidate<'a> {
        let empty = vec![Events::NONE; skeleton.events.len()];
        let values = vec![None; formula.nodes.len()];
        Candidate { formula, skeleton, orders: vec![empty.clone(); orders], rf: empty, values }
    }

    /// To be called after changing `rf` or `orders`.
    pub fn forget(&mut self) {
        for (value, node) in self.values.iter_mut().zip(&self.formula.nodes) {
            value.take_if(|_| !node.is_fixed() && !matches!(node.op, Op::Variable(_)));
        }
    }

    pub fn value(&mut self, id: Id) -> Relation {
        if self.values[id].is_none() {
            self.values[id] = Some(self.compute(id));
        }
        self.values[id].clone().unwrap_or_default()
    }

    fn compute(&mut self, id: Id) -> Relation {
        let events = self.skeleton.events.len();
        match *self.formula.op(id) {
            Op::Empty | Op::Variable(_) => vec![Events::NONE; events],
            Op::Base(ref base) => self.skeleton.relation::<Events>(base)[..events].to_vec(),
            Op::Rf => self.rf.clone(),
            Op::RfInverse => relation(events, |a, b| self.rf[b].has(a)),
            Op::Order(order) => self.orders[order].clone(),
            Op::Binary(binary, left, right) => {
                let (left, right) = (self.value(left), self.value(right));
                let row = |a: usize| match binary {
                    Binary::Union => left[a] | right[a],
                    Binary::Intersection => left[a] & right[a],
                    Binary::Difference => left[a] & !right[a],
                    Binary::Sequence => {
                        left[a].members().fold(Events::NONE, |row, via| row | right[via])
                    }
                    Binary::Product => {
                        Events::of((0..events).filter(|&b| left[a].has(a) && right[b].has(b)))
                    }
                };
                (0..events).map(row).collect()
            }
            Op::Unary(unary, operand) => {
                let operand = self.value(operand);
                match unary {
                    Unary::Inverse => relation(events, |a, b| operand[b].has(a)),
                    Unary::Closure => closure(operand),
                    Unary::Domain => relation(events, |a, b| a == b && operand[a] != Events::NONE),
                    Unary::Range => {
                        relation(events, |a, b| a == b && operand.iter().any(|row| row.has(b)))
                    }
                }
            }
            Op::Recursion(index) => {
                self.solve(&self.formula.recursions[index].equations);
                Vec::new()
            }
            Op::Solved(recursion, variable) => {
                self.value(recursion);
                self.value(variable)
            }
        }
    }

    fn solve(&mut self, equations: &[(Id, Id)]) {
        equations.iter().for_each(|&(variable, _)| self.values[variable] = None);
        for _ in 0..=equations.len() * self.skeleton.events.len().pow(2) {
            let mut grew = false;
            for &(variable, body) in equations {
                self.forget();
                let (old, new) = (self.value(variable), self.value(body));
                grew |= new.iter().zip(old).any(|(&new, old)| new & !old != Events::NONE);
                self.values[variable] = Some(new);
            }
            if !grew {
                break;
            }
        }
    }
}

impl Relations for Candidate<'_> {
    fn is_last(&self, write: usize) -> bool {
        self.orders[CO][write] == Events::NONE
    }

    fn precedes(&self, order: usize, a: usize, b: usize) -> bool {
        self.orders[order][a].has(b)
    }

    fn holds(&mut self, test: Test, relation: Id) -> bool {
        let relation = self.value(relation);
        match test {
            Test::Acyclic => !has_loop(&closure(relation)),
            Test::Irreflexive => !has_loop(&relation),
            Test::Empty => relation.iter().all(|&row| row == Events::NONE),
        }
    }

    fn rows(&mut self, relation: Id) -> Vec<Events> {
        self.value(relation)
    }
}
