//! What one edge does to a state.

use warplab_program::{
    Condition, Event, Expr, Object, Op, Register, Shape, Span, Storage, Sync, Target, Value,
};

use super::state::State;
use super::terms::{Term, TermId};
use super::{Ending, Explorer, SummaryId, Wanted};
use crate::overview::Settled;

/// An integer variable with a deeper value stands for itself, which leaves room for what is made of it.
const MAX_VARIABLE_DEPTH: u8 = 8;

impl Explorer<'_, '_> {
    /// The states after the edge. A call hands its own on later.
    pub(super) fn step(&mut self, summary: SummaryId, edge: usize, mut state: State) -> Vec<State> {
        let place = (self.instance(summary), edge);
        let (function, id) = (self.function(summary), self.places.function_id(place.0));
        let op = &function.edges[edge].op;
        let tracked = op.results().any(|to| self.plan(summary).tracked[to.index()]);
        let mut result = None;
        match *op {
            Op::Assign { to, ref value } if tracked => {
                result = self.expression(summary, &state, value, function.bits(to))
            }
            Op::Assume(condition) => {
                let test = self.comparison(summary, &state, condition);
                if test.is_some_and(|test| !state.learn(test, true, &mut self.terms)) {
                    return Vec::new();
                }
            }
            Op::Load { to, address, .. }
                if tracked
                    && let Some(&settled) = self.places.overview.settled_loads.get(&(id, edge)) =>
            {
                result = self.load(summary, &state, address, function.bits(to), settled);
            }
            Op::Coordinate { name, .. } => result = Some(self.terms.leaf(Term::Coordinate(name))),
            Op::Call { .. } => return self.call(summary, edge, state),
            Op::Return(value) => {
                let result = value.and_then(|value| self.term(summary, &state, value));
                let trace = self.trace(summary, edge, None);
                self.end(summary, Ending::Return, state, result, trace);
                return Vec::new();
            }
            Op::LongJump(_) | Op::Sync(Sync::Exit { .. }) => {
                state.cancelled |= matches!(op, Op::Sync(Sync::Exit { cancelled: true, .. }));
                let ending = if let Op::LongJump(_) = op {
                    Ending::Jump(self.locks.at(place))
                } else {
                    Ending::Exit
                };
                let trace = self.trace(summary, edge, None);
                self.unwind(summary, edge, ending, state, trace);
                return Vec::new();
            }
            Op::Land(_) | Op::Halt | Op::Fail(_) => return Vec::new(),
            Op::Unsupported(_) => {
                self.found.unmodelled.insert(place);
            }
            Op::Sync(Sync::Wait { event: Event::TimedCondition, .. }) => {}
            Op::Sync(Sync::Wait { event, .. }) => {
                self.wait(
                    summary,
                    edge,
                    &state,
                    state.held.clone(),
                    Wanted::Event(self.locks.at(place), Some(event)),
                );
            }
            Op::Sync(Sync::Acquire { .. }) => return self.acquire(summary, edge, state),
            Op::Sync(Sync::Release { .. }) => return self.release(summary, edge, state),
            Op::Sync(Sync::Spawn { .. }) => self.spawn(summary, edge, &mut state),
            Op::Sync(Sync::Join { result, thread }) => {
                self.set(summary, &mut state, result, None);
                return self.join(summary, edge, thread, state);
            }
            _ if op.written().is_some()
                && !self.places.overview.is_late(id, &function.edges[edge]) =>
            {
                self.forget_loads(&mut state);
            }
            _ => {}
        }
        op.results().for_each(|to| self.set(summary, &mut state, Some(to), result));
        vec![state]
    }

    pub(super) fn set(
        &mut self,
        summary: SummaryId,
        state: &mut State,
        to: Option<Register>,
        value: Option<TermId>,
    ) {
        if let Some(to) = to.filter(|to| self.plan(summary).tracked[to.index()]) {
            let shape = self.function(summary).registers[to.index()].shape;
            let number =
                shape.is_some_and(|it| matches!(self.places.program[it], Shape::Integer { .. }));
            let value = value
                .filter(|&term| !number || self.terms.traits(term).depth <= MAX_VARIABLE_DEPTH);
            state.assign(to, value, &mut self.terms);
        }
    }

    pub(super) fn forget_loads(&self, state: &mut State) {
        state.map_terms(|term| Some(term).filter(|&term| !self.terms.traits(term).loads));
    }

    pub(super) fn term(
        &mut self,
        summary: SummaryId,
        state: &State,
        value: Value,
    ) -> Option<TermId> {
        match value {
            Value::Register(register) if self.plan(summary).tracked[register.index()] => {
                Some(state.value(register, &mut self.terms))
            }
            Value::Int(number) => Some(self.terms.leaf(Term::Int(number))),
            Value::Address(id, offset) => {
                let local = matches!(self.places.program[id].storage, Storage::Local(_));
                let object = Object::Variable(id, local.then(|| self.instance(summary)));
                let start = Target { object, span: Span::at(0) };
                let base = if local && !self.places.is_unique(start) {
                    Term::Local(id)
                } else {
                    Term::Address(start)
                };
                let base = self.terms.leaf(base);
                self.terms.make(Term::Offset(base, offset))
            }
            _ => None,
        }
    }

    fn load(
        &mut self,
        summary: SummaryId,
        state: &State,
        address: Value,
        bits: u32,
        settled: Settled,
    ) -> Option<TermId> {
        let address = self.term(summary, state, address)?;
        if let Term::Address(Target { object: Object::Variable(id, None), span }) =
            self.terms.get(address)
            && settled == Settled::NeverWritten
            && let Ok(offset) = u64::try_from(span.first)
            && let Some(initial) =
                self.term(summary, state, self.places.program[id].initial_value(offset, bits))
        {
            return Some(initial);
        }
        self.terms.make(Term::Load(address, bits))
    }

    fn comparison(
        &mut self,
        summary: SummaryId,
        state: &State,
        condition: Condition,
    ) -> Option<TermId> {
        let (left, right) = (
            self.term(summary, state, condition.left)?,
            self.term(summary, state, condition.right)?,
        );
        self.terms.make(Term::Compare(condition.comparison, left, right, condition.bits))
    }

    fn expression(
        &mut self,
        summary: SummaryId,
        state: &State,
        expr: &Expr,
        bits: u32,
    ) -> Option<TermId> {
        let mut term = |value| self.term(summary, state, value);
        let result = match *expr {
            Expr::Value(value) => return term(value),
            Expr::Compare(condition) => return self.comparison(summary, state, condition),
            Expr::Binary { op, left, right, .. } => {
                Term::Binary(op, term(left)?, term(right)?, bits)
            }
            Expr::Cast { value, from_bits, signed } => {
                Term::Cast(term(value)?, from_bits, bits, signed)
            }
            Expr::Offset { base, bytes, index: None } => Term::Offset(term(base)?, bytes),
            Expr::Offset { base, bytes, index: Some(index) } => {
                let element =
                    Term::Element(term(base)?, term(index.value)?, index.bits, index.scale);
                Term::Offset(self.terms.make(element)?, bytes)
            }
            Expr::Opaque(_) => return None,
        };
        self.terms.make(result)
    }

    pub(super) fn is_leader(&mut self, state: &State) -> bool {
        let index = self.terms.leaf(Term::Coordinate("tid.x"));
        self.terms.int(state.resolved(index, &self.terms)) == Some(0)
    }

    /// A valid handle names a thread that is not yet joined, so one of those is now over.
    fn join(&mut self, summary: SummaryId, edge: usize, handle: Value, state: State) -> Vec<State> {
        let instance = self.instance(summary);
        let threads = self.places.named_threads(instance, handle);
        self.wait(summary, edge, &state, state.held.clone(), Wanted::Threads(threads.clone()));
        let joiner = self.places.sole_thread(instance);
        let own = |threads: &Vec<_>| {
            joiner.is_some() && threads.iter().all(|&it| self.places.creator(it) == joiner)
        };
        let children = &mut self.found.children;
        let after = threads.filter(own).into_iter().flatten().filter_map(|thread| {
            let rest = children[state.children].joined(thread)?;
            Some(State { children: children.id(rest), ..state.clone() })
        });
        let after: Vec<State> = after.collect();
        if after.is_empty() { vec![state] } else { after }
    }
}
