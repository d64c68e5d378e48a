//! Finds the type that each initialisation gives its mutex.

use super::loops::reaching;
use super::{Edits, instances_by_function};
use crate::{
    Edge, Function, InstanceId, MutexTypes, Op, PointsTo, Program, Shape, Span, Sync, Target, Value,
};

fn sets_type(op: &Op) -> Option<(Value, MutexTypes)> {
    match *op {
        Op::Sync(Sync::SetMutexType { attributes, types }) => Some((attributes, types)),
        _ => None,
    }
}

/// Whether every path from the edge sets the type again before a mutex can be initialised.
fn is_overwritten(function: &Function, edge: &Edge, attributes: Value) -> bool {
    let open = |_, edge: &Edge| sets_type(&edge.op).is_none_or(|(other, _)| other != attributes);
    let reached = function.reachable([edge.to], open);
    let shows = |op: &Op| {
        matches!(
            op,
            Op::Call { .. } | Op::Return(_) | Op::Sync(Sync::InitMutex { .. } | Sync::Spawn { .. })
        )
    };
    attributes.is_constant()
        && !function.edges.iter().any(|edge| reached[edge.from.index()] && shows(&edge.op))
}

pub fn resolve(program: &Program, pointers: &PointsTo, edits: &mut Edits) {
    let functions = instances_by_function(pointers);
    let targets = |instances: &[InstanceId], value| -> Vec<Target> {
        instances.iter().flat_map(|&instance| pointers.targets(instance, value)).collect()
    };
    let setters =
        reaching(program, pointers, |_, op| sets_type(op).is_some() || matches!(op, Op::Escape(_)));
    let mut settings = Vec::new();
    for (&id, instances) in &functions {
        for edge in &program[id].edges {
            if let Some((attributes, types)) = sets_type(&edge.op)
                && !is_overwritten(&program[id], edge, attributes)
            {
                settings.extend(targets(instances, attributes).into_iter().map(|at| (at, types)));
            }
        }
    }
    for (&id, instances) in &functions {
        let function = &program[id];
        for (index, edge) in function.edges.iter().enumerate() {
            match edge.op {
                Op::Sync(Sync::InitMutex { lock, attributes, .. })
                    if attributes != Value::Int(0) =>
                {
                    let objects = targets(instances, attributes);
                    let types = latest_setting(function, edge, attributes, &setters)
                        .unwrap_or_else(|| {
                            let applies = |at| {
                                objects.iter().any(|&object| pointers.overlap((object, 1), (at, 1)))
                            };
                            let set = settings
                                .iter()
                                .filter(|(at, _)| applies(*at))
                                .map(|&(_, types)| types);
                            // A pointer that is not a constant may be null.
                            let null = attributes.register().map(|_| MutexTypes::NORMAL);
                            let unknown =
                                objects.iter().any(|target| pointers.has_escaped(target.object));
                            set.chain(null)
                                .reduce(MutexTypes::union)
                                .filter(|_| !unknown)
                                .unwrap_or(MutexTypes::ANY)
                        });
                    edits.replace(
                        (id, index),
                        vec![vec![Sync::InitMutex { lock, attributes, types }.into()]],
                    );
                }
                Op::Copy { .. } => {
                    let initialised = initialisers(program, &edge.op);
                    if !initialised.is_empty() {
                        edits.replace(
                            (id, index),
                            vec![[vec![edge.op.clone()], initialised].concat()],
                        );
                    }
                }
                _ => {}
            }
        }
    }
}

/// The types, if each path to the edge sets them in this function and nothing comes between.
fn latest_setting(
    function: &Function,
    edge: &Edge,
    attributes: Value,
    setters: &[bool],
) -> Option<MutexTypes> {
    let may_change = |edge: &Edge| match &edge.op {
        Op::Call { callee: Value::Function(id), .. }
            if !setters[id.index()] && attributes.is_constant() =>
        {
            false
        }
        Op::Call { .. } => true,
        op => {
            op.results().any(|to| attributes == to.into())
                || sets_type(op).is_some_and(|(other, _)| {
                    other == attributes || !other.is_constant() || !attributes.is_constant()
                })
        }
    };
    let latest = function.latest(&function.incoming(), edge.from, may_change)?;
    latest.into_iter().try_fold(MutexTypes::default(), |all, index| {
        let (_, types) =
            sets_type(&function.edges[index].op).filter(|(it, _)| *it == attributes)?;
        Some(all.union(types))
    })
}

/// A local mutex gets its static initialiser by a copy from a constant.
fn initialisers(program: &Program, copy: &Op) -> Vec<Op> {
    let &Op::Copy { to: Value::Address(to, start), from: Value::Address(from, 0), .. } = copy
    else {
        return Vec::new();
    };
    let fields =
        program[from].initial.iter().filter(|&&(_, bits, _)| program[from].constant && bits == 32);
    let initialiser = |&(at, _, value): &(u64, u32, Value)| {
        let offset = start.checked_add_unsigned(at)? - program.mutex_type_offset();
        let (path, shape) = program.path(program[to].shape, Span::at(offset));
        let is_mutex = offset >= 0
            && !path.contains('+')
            && matches!(program[shape?], Shape::Opaque { bytes: 24.. });
        let (lock, types) = (Value::Address(to, offset), MutexTypes::numbered(value.int()));
        is_mutex.then_some(Sync::InitMutex { lock, attributes: Value::Int(0), types }.into())
    };
    fields.filter_map(initialiser).collect()
}
