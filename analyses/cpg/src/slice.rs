//! Which registers and regions matter.

use warplab_program::flat::{Action, Step, System};
use warplab_program::{Op, Register, Shape, Value};

pub struct Slice {
    /// By thread.
    registers: Vec<Vec<bool>>,
    regions: Vec<bool>,
}

/// The integer variables of a thread's routine, which are part of the final values.
pub fn shown_registers(system: &System, thread: usize) -> Vec<Register> {
    let own = &system.threads[thread];
    let shown = |&register: &usize| {
        let info = &own.registers[register];
        let integer =
            info.shape.is_some_and(|shape| matches!(system.program[shape], Shape::Integer { .. }));
        thread != 0 && !own.repeated && info.name.is_some() && integer
    };
    own.own_registers.clone().filter(shown).map(Register::new).collect()
}

impl Slice {
    /// What decides the path that a thread takes and the memory that it touches.
    pub fn control(system: &System) -> Slice {
        Slice::empty(system, false).closed(system)
    }

    /// That, and whatever the final values depend on.
    pub fn results(system: &System) -> Slice {
        let mut slice = Slice::empty(system, true);
        for thread in 0..system.threads.len() {
            shown_registers(system, thread)
                .into_iter()
                .for_each(|register| slice.registers[thread][register.index()] = true);
        }
        slice.closed(system)
    }

    fn empty(system: &System, regions: bool) -> Slice {
        let registers =
            system.threads.iter().map(|thread| vec![false; thread.registers.len()]).collect();
        Slice { registers, regions: vec![regions; system.regions.len()] }
    }

    pub fn has(&self, thread: usize, register: Register) -> bool {
        self.registers[thread][register.index()]
    }

    pub fn is_written(&self, step: &Step) -> bool {
        step.writes.iter().any(|extent| self.regions[extent.region.index()])
    }

    pub fn has_effect(&self, thread: usize, step: &Step) -> bool {
        matches!(step.op(), Some(Op::Assume(_) | Op::Free(_)))
            || step.accesses().next().is_some()
            || step.results().into_iter().any(|register| self.has(thread, register))
    }

    fn closed(mut self, system: &System) -> Slice {
        let steps = Vec::from_iter(system.steps());
        loop {
            let mut changed = false;
            for &(thread, step) in steps.iter().rev() {
                let used = self.is_written(step)
                    || step.results().into_iter().any(|register| self.has(thread, register));
                for extent in step.reads.iter().filter(|_| used) {
                    changed |= !std::mem::replace(&mut self.regions[extent.region.index()], true);
                }
                for (thread, value) in self.needs(system, thread, step, used) {
                    if let Value::Register(register) = value {
                        changed |=
                            !std::mem::replace(&mut self.registers[thread][register.index()], true);
                    }
                }
            }
            if !changed {
                return self;
            }
        }
    }

    /// The values that a step needs, each with its thread. `used` says whether its result matters.
    fn needs(
        &self,
        system: &System,
        thread: usize,
        step: &Step,
        used: bool,
    ) -> Vec<(usize, Value)> {
        let values = match &step.action {
            Action::Spawn { start, arguments, .. } => {
                let child = system.starts[*start].thread;
                let passed = system.threads[child].parameters.iter().zip(arguments);
                passed
                    .filter(|(parameter, _)| self.has(child, **parameter))
                    .map(|(_, &argument)| argument)
                    .collect()
            }
            Action::Join { starts, handle, .. } => {
                let children = starts.iter().map(|&start| system.starts[start].thread);
                let several = starts.len() > 1
                    || children.clone().any(|child| system.threads[child].replicated);
                let results = children
                    .filter(|_| used)
                    .map(|child| (child, system.threads[child].result.into()));
                return results.chain(several.then_some((thread, *handle))).collect();
            }
            Action::Data(Op::Assign { .. } | Op::Library { .. }) if !used => Vec::new(),
            Action::Data(Op::Store { address, .. } | Op::Update { address, .. }) if !used => {
                vec![*address]
            }
            _ => step.operands(),
        };
        values.into_iter().map(|value| (thread, value)).collect()
    }
}
