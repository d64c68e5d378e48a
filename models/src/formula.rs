//! A model once its functions are gone: a graph of operations on relations.
//!
//! A set is the relation from each member to itself. Each node knows which of the search's choices
//! make it grow and which make it shrink, and that is all that pruning needs to know of a model.

use rustc_hash::FxHashMap;

use crate::base::{Base, Set};

/// A node's index. Operands come before what uses them.
pub(crate) type Id = usize;

/// The index of coherence among the orders that the search chooses.
pub(crate) const CO: usize = 0;
pub(crate) const MAX_ORDERS: usize = 16;
pub(crate) const MAX_RECURSION_NESTING: usize = 16;

const RF_BIT: u64 = 1 << MAX_ORDERS;
const CHOICE_BITS: u64 = 2 * RF_BIT - 1;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Op {
    Empty,
    Base(Base),
    Rf,
    RfInverse,
    /// A strict partial order that the search chooses.
    Order(usize),
    Binary(Binary, Id, Id),
    Unary(Unary, Id),
    /// A name being defined by `let rec`, told from the others by a serial number.
    Variable(usize),
    /// Solves a [`Recursion`], and leaves the solution in its variables.
    Recursion(usize),
    /// The value of a variable (the second) once its recursion (the first) is solved.
    Solved(Id, Id),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Binary {
    Union,
    Intersection,
    Difference,
    Sequence,
    Product,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Unary {
    Inverse,
    Closure,
    Domain,
    Range,
}

#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub op: Op,
    /// A bit for each order, for rf, and for each level of `let rec`, with which it may grow.
    rises: u64,
    falls: u64,
    is_set: bool,
    pub depth: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct Recursion {
    /// Each variable and its definition.
    pub equations: Vec<(Id, Id)>,
    /// What the definitions use that does not depend on the variables.
    pub inputs: Vec<Id>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Formula {
    pub nodes: Vec<Node>,
    pub recursions: Vec<Recursion>,
    known: FxHashMap<Op, Id>,
    bounds: FxHashMap<(Id, bool), Id>,
}

impl Node {
    /// Whether it is the same in every execution of the same events.
    pub fn is_fixed(&self) -> bool {
        self.rises | self.falls == 0
    }

    /// Whether no further choice can take an edge from it.
    pub fn only_grows(&self) -> bool {
        self.falls == 0
    }

    /// Whether no further choice can add an edge to it.
    pub fn only_shrinks(&self) -> bool {
        self.rises == 0
    }

    pub fn shrinks_with_co(&self) -> bool {
        self.falls & 1 << CO != 0
    }

    pub fn depends_on_co(&self) -> bool {
        (self.rises | self.falls) & 1 << CO != 0
    }
}

fn level_bit(level: usize) -> u64 {
    RF_BIT << (level + 1)
}

impl Formula {
    pub fn op(&self, id: Id) -> &Op {
        &self.nodes[id].op
    }

    fn push(&mut self, node: Node) -> Id {
        self.known.insert(node.op.clone(), self.nodes.len());
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    pub fn node(&mut self, op: Op) -> Id {
        if let Some(&id) = self.known.get(&op) {
            return id;
        }
        let (rises, falls, is_set, depth) = match op {
            Op::Empty | Op::Base(Base::Set(_)) => (0, 0, true, 0),
            Op::Base(_) | Op::Variable(_) | Op::Recursion(_) => (0, 0, false, 0),
            Op::Rf | Op::RfInverse => (RF_BIT, 0, false, 0),
            Op::Order(order) => (1 << order, 0, false, 0),
            Op::Binary(binary, a, b) => {
                let (a, b) = (&self.nodes[a], &self.nodes[b]);
                let (is_set, rises, falls) = match binary {
                    Binary::Difference => (a.is_set, b.falls, b.rises),
                    Binary::Intersection => (a.is_set || b.is_set, b.rises, b.falls),
                    Binary::Union | Binary::Sequence => (a.is_set && b.is_set, b.rises, b.falls),
                    Binary::Product => (false, b.rises, b.falls),
                };
                (a.rises | rises, a.falls | falls, is_set, a.depth.max(b.depth))
            }
            Op::Unary(_, a) | Op::Solved(a, _) => {
                let is_set = matches!(op, Op::Unary(Unary::Domain | Unary::Range, _));
                (self.nodes[a].rises, self.nodes[a].falls, is_set, self.nodes[a].depth)
            }
        };
        self.push(Node { op, rises, falls, is_set, depth: depth + 1 })
    }

    pub fn base(&mut self, base: Base) -> Id {
        self.node(Op::Base(base))
    }

    pub fn set(&mut self, set: Set) -> Id {
        self.base(Base::Set(set))
    }

    pub fn all_pairs(&mut self) -> Id {
        let all = self.set(Set::All);
        self.binary(Binary::Product, all, all)
    }

    pub fn binary(&mut self, binary: Binary, a: Id, b: Id) -> Id {
        let is_empty = |id: Id| *self.op(id) == Op::Empty;
        match binary {
            Binary::Union if is_empty(a) => b,
            Binary::Union | Binary::Difference if is_empty(b) => a,
            _ if is_empty(a) => a,
            _ if is_empty(b) => b,
            Binary::Union | Binary::Intersection => self.regrouped(binary, a, b),
            Binary::Difference => match *self.op(b) {
                // `co \ coi` only grows, which `co \ int` shows.
                Op::Binary(Binary::Intersection, fixed, part) if part == a => {
                    self.binary(binary, a, fixed)
                }
                _ => self.node(Op::Binary(binary, a, b)),
            },
            Binary::Sequence if self.nodes[a].is_set || self.nodes[b].is_set => {
                let all = self.set(Set::All);
                let (from, to, relation) =
                    if self.nodes[a].is_set { (a, all, b) } else { (all, b, a) };
                let mask = self.binary(Binary::Product, from, to);
                self.binary(Binary::Intersection, mask, relation)
            }
            _ => self.node(Op::Binary(binary, a, b)),
        }
    }

    /// Gathers the fixed operands of a union or intersection on its left, to be computed once.
    fn regrouped(&mut self, binary: Binary, a: Id, b: Id) -> Id {
        let split = |id: Id| match *self.op(id) {
            _ if self.nodes[id].is_fixed() => [Some(id), None],
            Op::Binary(inner, fixed, rest) if inner == binary && self.nodes[fixed].is_fixed() => {
                [Some(fixed), Some(rest)]
            }
            _ => [None, Some(id)],
        };
        let ([fixed_a, rest_a], [fixed_b, rest_b]) = (split(a), split(b));
        let mut join = |a: Option<Id>, b: Option<Id>| match (a, b) {
            (Some(a), Some(b)) if a != b => Some(self.node(Op::Binary(binary, a, b))),
            _ => a.or(b),
        };
        let (fixed, rest) = (join(fixed_a, fixed_b), join(rest_a, rest_b));
        join(fixed, rest).unwrap_or(a)
    }

    pub fn unary(&mut self, unary: Unary, a: Id) -> Id {
        match (unary, self.op(a)) {
            _ if self.nodes[a].is_set => a,
            (Unary::Closure, Op::Order(_) | Op::Unary(Unary::Closure, _)) => a,
            (Unary::Inverse, Op::Rf) => self.node(Op::RfInverse),
            _ => self.node(Op::Unary(unary, a)),
        }
    }

    /// A variable of a `let rec` that stands inside `level` others.
    pub fn variable(&mut self, level: usize) -> Id {
        let op = Op::Variable(self.nodes.len());
        self.push(Node { op, rises: level_bit(level), falls: 0, is_set: false, depth: 1 })
    }

    /// The solution for each variable of `equations`.
    pub fn solve(&mut self, level: usize, equations: Vec<(Id, Id)>) -> Vec<Id> {
        let own = level_bit(level);
        let mut pending: Vec<Id> = equations.iter().map(|&(_, body)| body).collect();
        let bodies = || pending.iter().map(|&body| &self.nodes[body]);
        let (mut rises, mut falls) =
            bodies().fold((0, 0), |(rises, falls), body| (rises | body.rises, falls | body.falls));
        let depth = bodies().map(|body| body.depth).max().unwrap_or(0) + 1;
        if falls & own != 0 {
            (rises, falls) = (rises | falls, rises | falls);
        }
        let (mut inputs, mut seen) = (Vec::new(), vec![false; self.nodes.len()]);
        while let Some(id) = pending.pop() {
            let node = &self.nodes[id];
            match node.op {
                _ if std::mem::replace(&mut seen[id], true) => {}
                _ if (node.rises | node.falls) & own == 0 => inputs.push(id),
                Op::Binary(_, a, b) => pending.extend([a, b]),
                Op::Unary(_, a) | Op::Solved(a, _) => pending.push(a),
                Op::Recursion(inner) => pending.extend(&self.recursions[inner].inputs),
                _ => {}
            }
        }
        let op = Op::Recursion(self.recursions.len());
        let recursion =
            self.push(Node { op, rises: rises & !own, falls: falls & !own, is_set: false, depth });
        let solved = equations.iter().map(|&(variable, _)| Op::Solved(recursion, variable));
        let solved = solved.map(|op| self.node(op)).collect();
        self.recursions.push(Recursion { equations, inputs });
        solved
    }

    /// Edges that `id` has however the execution is completed or, if `upper`, all that it may have.
    pub fn bound(&mut self, id: Id, upper: bool) -> Id {
        let node = &self.nodes[id];
        if (if upper { node.rises } else { node.falls }) & CHOICE_BITS == 0 {
            return id;
        }
        if let Some(&bound) = self.bounds.get(&(id, upper)) {
            return bound;
        }
        let bound = match node.op {
            Op::Binary(binary, a, b) => {
                let a = self.bound(a, upper);
                let b = self.bound(b, upper != (binary == Binary::Difference));
                self.binary(binary, a, b)
            }
            Op::Unary(unary, a) => {
                let a = self.bound(a, upper);
                self.unary(unary, a)
            }
            Op::Rf => self.same_location(Set::Write, Set::Read),
            Op::RfInverse => self.same_location(Set::Read, Set::Write),
            Op::Order(order) => {
                let pairs = match order {
                    CO => self.same_location(Set::Write, Set::Write),
                    _ => self.all_pairs(),
                };
                let excluded = self.unary(Unary::Inverse, id);
                self.binary(Binary::Difference, pairs, excluded)
            }
            _ if upper => self.all_pairs(),
            _ => self.node(Op::Empty),
        };
        self.bounds.insert((id, upper), bound);
        bound
    }

    pub fn same_location(&mut self, from: Set, to: Set) -> Id {
        let (from, to, location) = (self.set(from), self.set(to), self.base(Base::Location));
        let pairs = self.binary(Binary::Product, from, to);
        self.binary(Binary::Intersection, location, pairs)
    }

    /// Every base relation and order that `roots` are computed from.
    pub fn leaves(&self, roots: impl IntoIterator<Item = Id>) -> Vec<&Op> {
        let mut pending: Vec<Id> = roots.into_iter().collect();
        let (mut leaves, mut seen) = (Vec::new(), vec![false; self.nodes.len()]);
        while let Some(id) = pending.pop() {
            match self.op(id) {
                _ if std::mem::replace(&mut seen[id], true) => {}
                &Op::Binary(_, a, b) => pending.extend([a, b]),
                &Op::Unary(_, a) | &Op::Solved(a, _) => pending.push(a),
                &Op::Recursion(index) => {
                    pending.extend(self.recursions[index].equations.iter().map(|&(_, body)| body))
                }
                leaf => leaves.push(leaf),
            }
        }
        leaves
    }
}
