//! Marks the loops that wait for another thread, other than by a lock's own blocking.

use super::accesses::Accesses;
use super::loops::{Idleness, Region, reaching};
use super::spinlocks::attempt;
use super::{Edits, Site, instances_by_function};
use crate::{
    Edge, Event, Function, FunctionId, InstanceId, Op, Patience, PointsTo, Program, Strength, Sync,
    UpdateOp, Value, components,
};

fn synchronises(op: &Op) -> bool {
    matches!(op, Op::Sync(sync) if *sync != Sync::Fence)
}

/// The functions that a call may reach in any of these instances.
fn callees<'a>(
    pointers: &'a PointsTo,
    instances: &'a [InstanceId],
    edge: usize,
) -> impl Iterator<Item = FunctionId> + 'a {
    let callees = instances.iter().flat_map(move |&instance| pointers.callees(instance, edge));
    callees.map(|&callee| pointers.instance(callee).function)
}

/// Adds a [`Sync::Wait`] to each loop that polls memory and is not part of a recognised lock.
pub fn mark(
    program: &Program,
    pointers: &PointsTo,
    accesses: &Accesses,
    idleness: &Idleness,
    edits: &mut Edits,
) {
    let recognised = |site: Site| edits.replaced.contains_key(&site);
    let syncs = reaching(program, pointers, |site, op| synchronises(op) || recognised(site));
    let attempts = reaching(program, pointers, |site, _| {
        !recognised(site) && attempt(&program[site.0], site.1).is_some()
    });
    let recursive = recursive_calls(program, pointers);
    let mut polls: Vec<Site> = Vec::new();
    for (id, instances) in instances_by_function(pointers) {
        let function = &program[id];
        let calls = |index, which: &[bool]| {
            callees(pointers, &instances, index).any(|it| which[it.index()])
        };
        let may_wait = |index: usize, edge: &Edge| match edge.op {
            _ if recognised((id, index)) => false,
            Op::Call { .. } => !calls(index, &syncs) || calls(index, &attempts),
            // Such an exchange fails only because another thread has made progress.
            Op::CompareExchange { expected, new, .. } => {
                expected == new
                    || attempt(function, index).is_some()
                    || !expects_what_it_saw(accesses, function, (id, index))
            }
            ref op => !synchronises(op),
        };
        let reads = |edge: &Edge| {
            matches!(
                edge.op,
                Op::Load { .. } | Op::Update { .. } | Op::CompareExchange { .. } | Op::Call { .. }
            )
        };
        if function.edges.iter().any(reads) {
            for region in Region::all(function, &function.unbounded(may_wait)) {
                let found = polled(program, idleness, &region, |index| calls(index, &attempts));
                polls.extend(found.into_iter().map(|index| (id, index)));
            }
        }
        let own_attempts = (0..function.edges.len())
            .filter(|&at| !recognised((id, at)) && attempt(function, at).is_some());
        polls.extend(own_attempts.filter(|_| recursive[id.index()]).map(|index| (id, index)));
    }
    for site in polls {
        let op = |(function, index): Site| program[function].edges[index].op.clone();
        let touching = accesses.touching(accesses.at(site));
        let writes: Vec<Site> =
            touching.iter().map(|it| it.site).filter(|&it| changes_memory(&op(it))).collect();
        let constant = |&site: &Site| match op(site) {
            Op::Store { value, .. }
            | Op::Update { op: UpdateOp::Exchange | UpdateOp::Or, value, .. } => value.int(),
            _ => None,
        };
        let is_flag = !changes_memory(&op(site))
            && !matches!(op(site), Op::Call { .. })
            && writes
                .iter()
                .all(|write| constant(write).is_some() && constant(write) == constant(&writes[0]));
        let event = if is_flag { Event::Flag } else { Event::Memory };
        let on =
            if matches!(op(site), Op::Call { .. }) { Value::Any } else { op(site).operands()[0] };
        edits.replace(site, vec![vec![Sync::Wait { on, event }.into(), op(site)]]);
        for write in writes.into_iter().filter(|_| is_flag) {
            let signal = Sync::Signal { on: op(write).operands()[0], all: true };
            edits.replaced.entry(write).or_insert_with(|| vec![vec![signal.into(), op(write)]]);
        }
    }
}

/// Whether a compare-and-swap expects a value that was read from its word, and not one that it
/// waits for, such as the word without its lock bit.
fn expects_what_it_saw(accesses: &Accesses, function: &Function, site: Site) -> bool {
    let Op::CompareExchange { expected, old, .. } = function.edges[site.1].op else { return false };
    let whole = Region::new(function, (0..function.edges.len()).collect());
    let origins = whole.copied_from(expected);
    let is_old = |value| {
        whole
            .copied_from(value)
            .iter()
            .any(|&at| function.edges[at].op.results().next() == Some(old))
    };
    let saves_old = whole.ops().any(|op| matches!(*op, Op::Store { value, .. } if is_old(value)));
    let reads_word = |at| {
        accesses
            .at((site.0, at))
            .iter()
            .any(|it| accesses.at(site).iter().any(|word| word.0 == it.0))
    };
    let seen = |&at: &usize| match function.edges[at].op {
        Op::Assign { .. } => false,
        Op::Load { .. } => saves_old || reads_word(at),
        _ => true,
    };
    !origins.is_empty() && origins.iter().all(seen)
}

fn changes_memory(op: &Op) -> bool {
    match *op {
        Op::Update { op: UpdateOp::Add | UpdateOp::Or, value: Value::Int(0), .. } => false,
        Op::CompareExchange { expected, new, .. } => expected != new,
        _ => op.written().is_some(),
    }
}

/// The reads in a loop that its end depends on, and that only another thread can change.
fn polled(
    program: &Program,
    idleness: &Idleness,
    region: &Region,
    attempts: impl Fn(usize) -> bool,
) -> Vec<usize> {
    let op = |index: usize| &region.function.edges[index].op;
    let tested: Vec<Value> = region.exit_tests().flat_map(|test| op(test).operands()).collect();
    let idle = region.ops().all(|op| idleness.is_idle(program, op) && op.written().is_none())
        && tested.iter().all(|&value| region.is_steady(value));
    let writes_to = |address| region.ops().filter(|op| op.written() == Some(address)).count();
    let is_poll = |&index: &usize| match *op(index) {
        Op::Load { address, strength, .. } => {
            let stored = region
                .ops()
                .any(|op| matches!(op, Op::Store { address: it, .. } if *it == address));
            (strength != Strength::Plain || idle) && !stored && region.is_steady(address)
        }
        // A counter that hands out work moves on, unless the loop takes the step back.
        Op::Update {
            address, op: UpdateOp::Add | UpdateOp::Sub | UpdateOp::Other, value, ..
        } => {
            region.is_steady(address)
                && (value == Value::Int(0)
                    || writes_to(address) > 1
                    || region.steps_away_from_exit(index))
        }
        Op::Update { address, .. } | Op::CompareExchange { address, .. } => {
            region.is_steady(address)
        }
        Op::Call { .. } => attempts(index),
        _ => false,
    };
    region.sources(tested.clone()).into_iter().filter(is_poll).collect()
}

/// For each function, whether it can call itself.
fn recursive_calls(program: &Program, pointers: &PointsTo) -> Vec<bool> {
    let mut calls = Vec::new();
    for (id, instances) in instances_by_function(pointers) {
        let edges = program[id].edges.iter().enumerate();
        for (index, _) in edges.filter(|(_, edge)| matches!(edge.op, Op::Call { .. })) {
            calls.extend(
                callees(pointers, &instances, index).map(|callee| (id.index(), callee.index())),
            );
        }
    }
    let number = components(program.functions.len(), calls.iter().copied());
    let mut recursive = vec![false; number.len()];
    calls
        .iter()
        .for_each(|&(caller, callee)| recursive[caller] |= number[caller] == number[callee]);
    recursive
}

/// For each function, whether recursion or a caller's loop may repeat its attempts without bound.
pub fn retried_by_callers(program: &Program, pointers: &PointsTo, edits: &Edits) -> Vec<bool> {
    let is_busy = |op: &Op| matches!(op, Op::Sync(Sync::Busy { .. }));
    let tries = reaching(program, pointers, |site, op| {
        is_busy(op)
            || edits.replaced.get(&site).is_some_and(|paths| paths.iter().flatten().any(is_busy))
    });
    let functions = instances_by_function(pointers);
    let recursive = recursive_calls(program, pointers);
    let mut pending: Vec<FunctionId> =
        program.function_ids().filter(|id| recursive[id.index()]).collect();
    for (&id, instances) in functions.iter().filter(|(id, _)| tries[id.index()]) {
        for region in Region::all(&program[id], &program[id].unbounded(|_, _| true)) {
            // A call can end the loop by its result, or by what it writes.
            let tested = region.exit_tests().flat_map(|test| program[id].edges[test].op.operands());
            let deciding = region.sources(tested.collect());
            let through_memory =
                deciding.iter().any(|&at| matches!(program[id].edges[at].op, Op::Load { .. }));
            let calls = if through_memory { &region.edges } else { &deciding };
            pending.extend(calls.iter().flat_map(|&index| callees(pointers, instances, index)));
        }
    }
    let mut retried = vec![false; tries.len()];
    while let Some(id) = pending.pop() {
        if tries[id.index()] && !std::mem::replace(&mut retried[id.index()], true) {
            let calls = (0..program[id].edges.len())
                .filter(|&at| matches!(program[id].edges[at].op, Op::Call { .. }));
            pending.extend(calls.flat_map(|index| callees(pointers, &functions[&id], index)));
        }
    }
    retried
}

/// Makes each attempt that can be repeated without bound after it fails a [`Patience::Retry`].
pub fn mark_retries(program: &mut Program, retried: &[bool]) {
    for (function, &retried) in program.functions.iter_mut().zip(retried) {
        let is_busy = |edge: &Edge| matches!(edge.op, Op::Sync(Sync::Busy { .. }));
        if !function.edges.iter().any(is_busy) {
            continue;
        }
        let unbounded = function.unbounded(|_, _| true);
        let failures = (0..unbounded.len())
            .filter(|&at| is_busy(&function.edges[at]) && (retried || unbounded[at].is_some()));
        for node in failures.map(|at| function.edges[at].from).collect::<Vec<_>>() {
            let siblings = function.outgoing(node);
            for edge in &mut function.edges[siblings] {
                if let Op::Sync(Sync::Acquire { patience, .. }) = &mut edge.op {
                    *patience = Patience::Retry;
                }
            }
        }
    }
}
