//! Calls, the instances that they enter, and what code without source can reach.

use super::Analysis;
use crate::pointers::solver::Extent;
use crate::{FunctionId, Instance, InstanceId, Object, Op, PointsTo, Span, Sync, Target, Value};

/// The longest chain of clones. Deeper calls share one instance of their function.
const MAX_CLONE_DEPTH: usize = 12;
/// Up to how many edges a function gets clones past the limits.
const WRAPPER_EDGES: usize = 40;
const EVERYTHING: Extent = (Span::WHOLE, 1);

impl Analysis<'_> {
    pub(super) fn instantiate(
        &mut self,
        function: FunctionId,
        parent: Option<(InstanceId, usize)>,
    ) -> InstanceId {
        let first_set = self.solver.sets(self.program[function].registers.len() + 1);
        self.solver.functions.push(function);
        self.instances.push(Instance { function, parent, first_set });
        InstanceId::new(self.instances.len() - 1)
    }

    fn shared_instance(&mut self, function: FunctionId) -> InstanceId {
        if let Some(&id) = self.shared.get(&function) {
            return id;
        }
        let id = self.instantiate(function, None);
        *self.shared.entry(function).or_insert(id)
    }

    fn instance_for(
        &mut self,
        function: FunctionId,
        caller: InstanceId,
        edge: usize,
    ) -> InstanceId {
        let parent = |&id: &InstanceId| self.instances[id.index()].parent.map(|(parent, _)| parent);
        let chain: Vec<_> = std::iter::successors(Some(caller), parent).collect();
        let recursive = chain.iter().any(|id| self.instances[id.index()].function == function);
        let size = self.program[function].edges.len();
        if !self.focus.cloned[function.index()] || recursive {
            return self.shared_instance(function);
        }
        if chain.len() <= MAX_CLONE_DEPTH && size <= self.clone_budget {
            self.clone_budget -= size;
        } else {
            let site = (self.instances[caller.index()].function, edge);
            let count = self.extra_clones.entry(site).or_default();
            *count += 1;
            if size > WRAPPER_EDGES || *count > self.max_extra_clones {
                return self.shared_instance(function);
            }
        }
        self.instantiate(function, Some((caller, edge)))
    }

    pub(super) fn escape(&mut self, object: Object) {
        if object == Object::Foreign || !self.escaped.insert(object) {
            return;
        }
        if let Object::Function(function) = object {
            let callback = self.shared_instance(function);
            self.callbacks.push(callback);
            self.pass(callback, &[Value::Foreign], callback, true);
            self.solver.include(self.result(callback), self.escaping);
        } else {
            let foreign = self.set(PointsTo::START, Value::Foreign);
            self.write(Target { object, span: Span::at(0) }, EVERYTHING, foreign);
            let contents = self.solver.view(object, EVERYTHING);
            self.solver.include(contents, self.escaping);
        }
    }

    /// With `repeat`, the first argument goes to every parameter.
    fn pass(&mut self, caller: InstanceId, arguments: &[Value], callee: InstanceId, repeat: bool) {
        let id = self.instances[callee.index()].function;
        let function = &self.program[id];
        let count = if repeat { function.parameters.len() + 1 } else { arguments.len() };
        for (position, &argument) in arguments.iter().cycle().take(count).enumerate() {
            let to = match (function.parameters.get(position), function.variadic) {
                (Some(&parameter), _) if self.focus.registers[id.index()][parameter.index()] => {
                    self.register(callee, parameter)
                }
                (None, Some(area)) => {
                    self.solver.cell(Object::Variable(area, Some(callee)), EVERYTHING)
                }
                _ => continue,
            };
            self.flow(caller, argument, to);
        }
    }

    pub(super) fn call(&mut self, caller: InstanceId, edge: usize, object: Object) {
        let program = self.program;
        let (arguments, to) = match &program[self.instances[caller.index()].function].edges[edge].op
        {
            Op::Call { to, arguments, .. } => (arguments, to.map(|to| self.register(caller, to))),
            Op::Sync(Sync::Spawn { arguments, .. }) => (arguments, Some(self.thread_results)),
            _ => return,
        };
        let function = match object {
            Object::Function(function) => function,
            Object::Foreign => {
                arguments.iter().for_each(|&argument| self.flow(caller, argument, self.escaping));
                to.into_iter().for_each(|to| self.solver.add(to, Target::FOREIGN));
                program.unknown_code
            }
            _ => return,
        };
        let known = self.callees.get(&(caller, edge)).map_or(&[][..], Vec::as_slice);
        if known.iter().any(|id| self.instances[id.index()].function == function) {
            return;
        }
        let callee = self.instance_for(function, caller, edge);
        self.callees.entry((caller, edge)).or_default().push(callee);
        self.pass(caller, arguments, callee, false);
        if let Some(to) = to {
            self.solver.include(self.result(callee), to);
        }
    }
}
