//! One pair of runs, picked by values for the unknowns, in the words of the source.

use rustc_hash::FxHashMap;
use warplab_program::{Location, Shape, ShapeId, signed};

use super::flow::RESULT;
use super::memory::Place;
use super::monitor::Debt;
use super::product::Product;
use super::thread::{Boundary, Effect, Entry, Incident};
use super::{Event, Given, Witness, World};
use crate::symbolic::{Model, Term, variable_at};
use crate::{Constraint, Mismatch, ORIGINAL, TRANSFORMED};

pub struct Run<'r, 'p> {
    pub world: &'r mut World<'p>,
    product: &'r Product<'r>,
    model: Model,
    /// What each thread does.
    pub traces: [Vec<Entry>; 2],
}

impl<'r, 'p> Run<'r, 'p> {
    pub fn new(world: &'r mut World<'p>, product: &'r Product<'r>, mut model: Model) -> Self {
        let traces = product.threads.each_ref().map(|thread| {
            thread.log.iter().copied().filter(|it| model.holds(&world.terms, it.when)).collect()
        });
        Run { world, product, model, traces }
    }

    pub fn value(&mut self, term: Term) -> u64 {
        self.model.value(&self.world.terms, term)
    }

    /// The variable or part of one at an address.
    fn part(&self, address: u64) -> Option<(String, Option<ShapeId>)> {
        let (program, (id, offset)) = (self.world.program, variable_at(address)?);
        let variable = program.variables.get(id.index())?;
        (offset < variable.bytes.max(1)).then(|| program.part(id, offset.cast_signed()))
    }

    pub fn name(&self, address: u64) -> String {
        self.part(address).map_or_else(|| format!("*{address:#x}"), |(name, _)| name)
    }

    fn show(&mut self, term: Term, shape: Option<ShapeId>) -> String {
        let value = self.value(term);
        match shape.map(|shape| &self.world.program[shape]) {
            Some(Shape::Integer { signed: false, .. }) => value.to_string(),
            Some(Shape::Pointer(_)) if value != 0 => self
                .part(value)
                .map_or_else(|| format!("{value:#x}"), |(name, _)| format!("&{name}")),
            _ => signed(value, self.world.terms.bits(term)).to_string(),
        }
    }

    /// The name of a place, and a value that it holds.
    fn holding(&mut self, place: Place, value: Term) -> (String, String) {
        let address = self.value(place.address);
        let shape = self.part(address).and_then(|(_, shape)| shape);
        (self.name(address), self.show(value, shape))
    }

    /// A result is kept at 64 bits, whatever its type.
    fn result(&mut self, result: Term) -> String {
        let value = self.value(result);
        let bits =
            if value >> 32 == 0 { 32 } else { self.product.threads[0].flow.registers[RESULT].bits };
        signed(value, bits).to_string()
    }

    fn text(&mut self, effect: Effect) -> String {
        let (boundary, operand) = match effect {
            Effect::Read(place, value) | Effect::Write(place, value) => {
                let verb = if matches!(effect, Effect::Read(..)) { "read" } else { "write" };
                let (name, value) = self.holding(place, value);
                return format!("{verb} {name} {value}");
            }
            Effect::Boundary(boundary, operand) => (boundary, operand),
        };
        let verb = match boundary {
            Boundary::Lock => "lock",
            Boundary::ReadLock => "read-lock",
            Boundary::Unlock => "unlock",
            Boundary::Busy => "busy",
            Boundary::Wait => "wait",
            Boundary::Signal => "signal",
            Boundary::Broadcast => "broadcast",
            Boundary::Hang => return "spin for ever".to_owned(),
            Boundary::Return if self.product.threads[ORIGINAL].flow.returns => {
                return format!("return {}", self.result(operand));
            }
            Boundary::Return => return "return".to_owned(),
        };
        let address = self.value(operand);
        format!("{verb} {}", self.name(address))
    }

    /// The arguments, and each value that a thread reads and has not seen or written before.
    fn given(&mut self) -> Vec<Given> {
        let (flow, mut given) = (self.product.threads[ORIGINAL].flow, Vec::new());
        for (position, &register) in flow.parameters.iter().enumerate() {
            let info = &flow.registers[register];
            if let Some(&input) = self.world.inputs.get(&(position.to_string(), info.bits)) {
                let name =
                    info.name.clone().unwrap_or_else(|| format!("argument {}", position + 1));
                given.push(Given { segment: 0, name, value: self.show(input, info.shape) });
            }
        }
        for trace in self.traces.clone() {
            let (mut known, mut segment) = (FxHashMap::default(), 0);
            for entry in trace {
                match entry.effect {
                    Effect::Read(place, value) | Effect::Write(place, value) => {
                        let (name, value) = self.holding(place, value);
                        let news =
                            known.insert(name.clone(), value.clone()).as_ref() != Some(&value);
                        if news && matches!(entry.effect, Effect::Read(..)) {
                            given.push(Given { segment, name, value });
                        }
                    }
                    Effect::Boundary(boundary, _)
                        if boundary.acquires() && self.product.interference =>
                    {
                        segment = entry.segment + 1;
                    }
                    Effect::Boundary(..) => {}
                }
            }
        }
        given.sort_by(|a, b| (a.segment, &a.name).cmp(&(b.segment, &b.name)));
        given.dedup();
        given
    }

    fn boundary(&self, side: usize, segment: u64) -> Option<Entry> {
        let ends = |it: &&Entry| it.segment == segment && matches!(it.effect, Effect::Boundary(..));
        self.traces[side].iter().find(ends).copied()
    }

    fn mismatch(&mut self, debt: &Debt) -> Mismatch {
        let Debt { constraint, segment, .. } = *debt;
        if let Some(place) = debt.place {
            let address = self.value(place.address);
            let Some(values) = debt.values else {
                return Mismatch::introduced(constraint, self.name(address), segment);
            };
            let values = values.map(|value| self.holding(place, value).1);
            return Mismatch::state(constraint, self.name(address), segment, values);
        }
        let effects =
            [ORIGINAL, TRANSFORMED].map(|it| self.boundary(it, segment).map(|it| it.effect));
        let lock = effects.into_iter().find_map(|effect| match effect? {
            Effect::Boundary(boundary, lock) if !boundary.ends() => Some(self.value(lock)),
            _ => None,
        });
        let steps = effects.map(|effect| effect.map(|it| self.text(it)).unwrap_or_default());
        Mismatch { constraint, ..Mismatch::locks(lock.map(|it| self.name(it)), segment, steps) }
    }

    pub fn witness(&mut self, debt: &Debt) -> Witness {
        let mismatch = self.mismatch(debt);
        let end = self.boundary(TRANSFORMED, debt.segment).map(|entry| entry.location);
        self.explain(mismatch, debt.location.or(end))
    }

    pub fn fault(&mut self, fault: &Incident) -> Witness {
        let reason = format!("only the transformed thread has {}", fault.what);
        let mismatch = Mismatch {
            constraint: Constraint::Defined,
            location: None,
            segment: fault.segment,
            reason,
        };
        self.explain(mismatch, Some(fault.location))
    }

    fn explain(&mut self, mismatch: Mismatch, location: Option<Location>) -> Witness {
        let traces = self.traces.clone().map(|trace| {
            let event = |Entry { effect, segment, location, .. }| Event {
                segment,
                text: self.text(effect),
                location,
            };
            trace.into_iter().map(event).collect()
        });
        Witness { mismatch, location, values: self.given(), traces }
    }
}
