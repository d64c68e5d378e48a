//! Recognises ticket locks: draw a number from one counter, and spin until another shows it.

use super::accesses::Accesses;
use super::loops::{Idleness, MAX_CHAIN, Region};
use super::spinlocks::clears;
use super::{Edits, Site};
use crate::{
    BinaryOp, Comparison, Edge, Expr, Function, LockKind, Node, Object, Op, PointsTo, Program,
    Spinlock, SpinlockKind, Target, UpdateOp, Value,
};

/// The edges of one acquisition.
struct Wait {
    draw: Site,
    poll: Site,
    served: usize,
    not_served: usize,
}

/// The edges from a node up to the next branch.
fn straight(function: &Function, mut node: Node) -> Vec<usize> {
    let mut edges = Vec::new();
    while function.outgoing(node).len() == 1 && edges.len() < 4 * MAX_CHAIN {
        edges.push(function.outgoing(node).start);
        node = function.edges[function.outgoing(node).start].to;
    }
    edges
}

fn adds_one(op: &Op) -> bool {
    matches!(op, Op::Update { op: UpdateOp::Add, value: Value::Int(1), .. })
}

fn is_poll(op: &Op) -> bool {
    matches!(
        op,
        Op::Load { .. } | Op::Update { op: UpdateOp::Add | UpdateOp::Or, value: Value::Int(0), .. }
    )
}

/// The edge whose result a value is a copy or a cast of.
fn producer(region: &Region, mut value: Value) -> Option<usize> {
    for _ in 0..MAX_CHAIN {
        let &[only] = region.assigning(value) else { return None };
        match region.function.edges[only].op {
            Op::Assign { value: Expr::Value(from) | Expr::Cast { value: from, .. }, .. } => {
                value = from
            }
            _ => return Some(only),
        }
    }
    None
}

fn wait_after(program: &Program, idleness: &Idleness, draw: Site) -> Option<Wait> {
    let function = &program[draw.0];
    let chain = straight(function, function.edges[draw.1].to);
    let tests: Vec<usize> = function.outgoing(function.edges[*chain.last()?].to).collect();
    let [first, second] = tests[..] else { return None };
    let Op::Assume(test) = function.edges[first].op else { return None };
    let (served, not_served) = match test.comparison {
        Comparison::Equal => (first, second),
        Comparison::NotEqual => (second, first),
        _ => return None,
    };
    let region = Region::new(function, [&chain[..], &[draw.1]].concat());
    let poll = match [producer(&region, test.left)?, producer(&region, test.right)?] {
        [ticket, poll] | [poll, ticket]
            if ticket == draw.1 && is_poll(&function.edges[poll].op) =>
        {
            poll
        }
        _ => return None,
    };
    // Until it is served, the thread does nothing but poll again.
    let waiting = function.reachable([function.edges[not_served].to], |index, _| index != served);
    let edges = (0..function.edges.len())
        .filter(|&at| at != served && waiting[function.edges[at].from.index()]);
    let again = Region::new(function, edges.collect());
    let idle =
        |index: &usize| *index == poll || idleness.is_idle(program, &function.edges[*index].op);
    let ticket = if producer(&region, test.left) == Some(poll) { test.right } else { test.left };
    (again.edges.contains(&poll)
        && again.edges.iter().chain(&chain).all(idle)
        && again.is_steady(ticket))
    .then_some(Wait { draw, poll: (draw.0, poll), served, not_served })
}

/// Whether a write makes the counter one more than itself, or than a ticket that was passed on.
fn serves_next(function: &Function, edge: &Edge) -> bool {
    let (Op::Store { value, .. } | Op::Update { op: UpdateOp::Exchange, value, .. }) = edge.op
    else {
        return adds_one(&edge.op);
    };
    let region = Region::new(function, (0..function.edges.len()).collect());
    producer(&region, value).is_some_and(|index| {
        let op = &function.edges[index].op;
        matches!(
            op,
            Op::Assign { value: Expr::Binary { op: BinaryOp::Add, right: Value::Int(1), .. }, .. }
        )
    })
}

fn starts_at_zero(program: &Program, &(word, bytes): &(Target, u64)) -> bool {
    let Object::Variable(id, None) = word.object else { return true };
    !program[id].initial.iter().any(|&(at, bits, _)| {
        word.span.overlaps(
            bytes.cast_signed(),
            crate::Span::at(at.cast_signed()),
            bits.div_ceil(8).into(),
        )
    })
}

pub fn recognise(
    program: &Program,
    pointers: &PointsTo,
    accesses: &Accesses,
    idleness: &Idleness,
    edits: &mut Edits,
) -> Vec<Spinlock> {
    let edge = |(function, index): Site| &program[function].edges[index];
    let draws = accesses.all.iter().filter(|access| adds_one(&edge(access.site).op));
    let waits: Vec<Wait> =
        draws.filter_map(|draw| wait_after(program, idleness, draw.site)).collect();
    let mut found = Vec::new();
    for wait in &waits {
        let (drawn, shown) = (accesses.at(wait.draw), accesses.at(wait.poll));
        let writes = |words: &[(Target, u64)]| -> Vec<Site> {
            let changes = |op: &Op| {
                let bytes = words.first().map_or(0, |word| word.1);
                !is_poll(op)
                    && !clears(program, op, bytes)
                    && !matches!(op, Op::Store { value: Value::Int(0), .. })
            };
            accesses
                .touching(words)
                .iter()
                .map(|it| it.site)
                .filter(|&site| changes(&edge(site).op))
                .collect()
        };
        let releases = writes(shown);
        if !drawn.iter().chain(shown).all(|word| starts_at_zero(program, word))
            || !writes(drawn).iter().all(|&site| waits.iter().any(|wait| wait.draw == site))
            || !releases
                .iter()
                .all(|&site| site != wait.draw && serves_next(&program[site.0], edge(site)))
        {
            continue;
        }
        let mut surround = |site: Site, sync: fn(Value, LockKind) -> Op, before: bool| {
            let op = edge(site).op.clone();
            let sync = sync(op.operands()[0], LockKind::Spin);
            edits.replace(site, vec![if before { vec![sync, op] } else { vec![op, sync] }]);
        };
        surround(wait.poll, Op::acquire, true);
        releases.iter().for_each(|&site| surround(site, Op::release, false));
        edits.replace((wait.poll.0, wait.served), vec![vec![Op::Skip]]);
        edits.replace((wait.poll.0, wait.not_served), Vec::new());
        found.push(Spinlock {
            acquired: edge(wait.poll).location,
            kind: SpinlockKind::Ticket,
            words: shown.iter().map(|&(word, _)| pointers.name(word)).collect(),
            released: releases.iter().map(|&site| edge(site).location).collect(),
        });
    }
    found
}
