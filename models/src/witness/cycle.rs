//! The cycle that breaks an axiom, traced down to program order, dependencies and communication.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::{Edge, Witness};
use crate::base::Base;
use crate::bits::{Events, Row};
use crate::execution::{Execution, Relations};
use crate::formula::{Binary, CO, Id, Op, Unary};
use crate::model::{Axiom, Model, Test};

struct Tracer<'a> {
    model: &'a Model,
    relations: &'a mut dyn Relations,
    rows: FxHashMap<Id, Vec<Events>>,
    traced: FxHashMap<(Id, usize, usize), Option<Vec<Edge>>>,
}

impl Execution<'_, '_> {
    /// This execution, which breaks `axiom`, with the edges to blame highlighted.
    pub(crate) fn violation(&mut self, axiom: &Axiom) -> Witness {
        let mut witness = self.witness();
        let (rows, traced) = Default::default();
        let mut tracer = Tracer { model: self.model, relations: self.relations, rows, traced };
        let (id, events) = (axiom.relation, 0..witness.events.len());
        let candidates: Vec<Vec<Edge>> = match axiom.test {
            _ if axiom.negated => Vec::new(),
            Test::Acyclic => events.filter_map(|event| tracer.chain(id, event, event)).collect(),
            Test::Irreflexive => events.filter_map(|event| tracer.edge(id, event, event)).collect(),
            Test::Empty => {
                let pairs = events.clone().flat_map(|a| events.clone().map(move |b| (a, b)));
                pairs.filter_map(|(a, b)| tracer.forbidden_pair(id, a, b)).collect()
            }
        };
        witness.highlighted = candidates.into_iter().min_by_key(Vec::len).unwrap_or_default();
        witness
    }
}

/// Appends a path, and writes what it can as one `fr`.
fn join(path: &mut Vec<Edge>, more: Vec<Edge>) {
    for edge in more {
        match path.last_mut() {
            Some(last) if last.name == "rf^-1" && edge.name == "co" => {
                *last = Edge::new(last.from, edge.to, "fr")
            }
            _ => path.push(edge),
        }
    }
}

impl Tracer<'_> {
    fn row(&mut self, id: Id, event: usize) -> Events {
        self.rows.entry(id).or_insert_with(|| self.relations.rows(id))[event]
    }

    /// The path behind an edge, or the bare edge under the model's name for it.
    fn edge(&mut self, id: Id, a: usize, b: usize) -> Option<Vec<Edge>> {
        self.row(id, a)
            .has(b)
            .then(|| self.trace(id, a, b).unwrap_or_else(|| vec![self.named(id, a, b)]))
    }

    fn named(&self, id: Id, a: usize, b: usize) -> Edge {
        let names = self.model.names.iter().filter(|(_, named)| **named == id);
        Edge::new(a, b, names.map(|(name, _)| name.as_str()).min().unwrap_or("related"))
    }

    /// An edge that must not exist. Where coherence goes against it, that closes a cycle.
    fn forbidden_pair(&mut self, id: Id, a: usize, b: usize) -> Option<Vec<Edge>> {
        let mut path = self.edge(id, a, b)?;
        if self.relations.precedes(CO, b, a) {
            path.push(Edge::new(b, a, "co"));
        }
        Some(path)
    }

    /// The shortest way from `a` to `b` in one or more edges of a relation.
    fn chain(&mut self, id: Id, a: usize, b: usize) -> Option<Vec<Edge>> {
        let (mut queue, mut before) = (VecDeque::from([a]), FxHashMap::default());
        while !before.contains_key(&b) {
            let event = queue.pop_front()?;
            for next in self.row(id, event).members() {
                before.entry(next).or_insert_with(|| {
                    queue.push_back(next);
                    event
                });
            }
        }
        let mut stops = vec![b, before[&b]];
        while let Some(&last) = stops.last().filter(|&&last| last != a) {
            stops.push(before[&last]);
        }
        let mut path = Vec::new();
        for pair in stops.windows(2).rev() {
            join(&mut path, self.edge(id, pair[1], pair[0])?);
        }
        Some(path)
    }

    /// `None` for a relation that only selects edges, as `loc` does.
    fn trace(&mut self, id: Id, a: usize, b: usize) -> Option<Vec<Edge>> {
        if let Some(known) = self.traced.get(&(id, a, b)) {
            return known.clone();
        }
        let path = self.row(id, a).has(b).then(|| self.derive(id, a, b)).flatten();
        self.traced.insert((id, a, b), path.clone());
        path
    }

    fn derive(&mut self, id: Id, a: usize, b: usize) -> Option<Vec<Edge>> {
        let single = |name: &str| Some(vec![Edge::new(a, b, name)]);
        match *self.model.formula.op(id) {
            Op::Rf => single("rf"),
            Op::RfInverse => single("rf^-1"),
            Op::Order(CO) => single("co"),
            Op::Order(order) => single(if order == CO + 1 { "sc" } else { "order" }),
            Op::Base(Base::ProgramOrder) => single("po"),
            Op::Base(Base::Address) => single("addr"),
            Op::Base(Base::Data) => single("data"),
            Op::Base(Base::Control) => single("ctrl"),
            Op::Base(Base::ReadModifyWrite) => single("rmw"),
            Op::Base(Base::Barrier) => single("bar"),
            Op::Base(Base::Set(_)) | Op::Unary(Unary::Domain | Unary::Range, _) => Some(Vec::new()),
            Op::Binary(Binary::Union, x, y) => {
                [x, y].into_iter().filter_map(|side| self.trace(side, a, b)).min_by_key(Vec::len)
            }
            Op::Binary(Binary::Intersection, x, y) => {
                [x, y].into_iter().filter_map(|side| self.trace(side, a, b)).max_by_key(Vec::len)
            }
            Op::Binary(Binary::Difference, x, _) => self.trace(x, a, b),
            Op::Binary(Binary::Sequence, x, y) => {
                let paths = self.row(x, a).members().filter_map(|middle| {
                    let (second, mut path) = (self.edge(y, middle, b)?, self.edge(x, a, middle)?);
                    join(&mut path, second);
                    Some(path)
                });
                paths.min_by_key(Vec::len)
            }
            Op::Unary(Unary::Closure, x) => self.chain(x, a, b),
            Op::Unary(Unary::Inverse, x) => {
                let reversed = |edge: Edge| Edge::new(edge.to, edge.from, edge.name + "^-1");
                Some(self.trace(x, b, a)?.into_iter().rev().map(reversed).collect())
            }
            Op::Solved(..) => Some(vec![self.named(id, a, b)]),
            _ => None,
        }
    }
}
