//! Makes one spin of a run of equal polls. nvcc unrolls a hundred tries, and libcu++ waits in twenty.
//!
//! A read can always be repeated with the same result, and one whose result is overruled can always
//! be left out. So of two equal polls in a row that have the same way out, one does what both do.

use std::collections::HashMap;

use itertools::Itertools;
use warplab_models::program::{Op, Operand};
use warplab_ptx::{AtomicOp, Comparison, ScalarOp};

use super::Step;
use super::graph::Graph;

const MAX_STEPS: usize = 8;

/// A load or `cas` whose value serves only the branch that follows it.
struct Poll {
    /// Its text, with its own registers renamed, and `==` for `!=`.
    shape: String,
    branch: usize,
    /// The branch's ways if the test of `shape` fails and if it holds.
    ways: [usize; 2],
    /// The results of the test with which it has changed nothing.
    harmless: &'static [usize],
}

/// Whether `steps` are a `cas` and the test that it has succeeded.
fn is_attempt(steps: &[Step]) -> bool {
    matches!(steps, [
        Step::Do(Op::Atomic { access, op: AtomicOp::Cas, operands: [expected, _], .. }),
        Step::Do(Op::Compute { op: ScalarOp::Setp(Comparison::Eq), ty, operands: [a, b, _], .. }),
    ] if *a == Operand::Register(!0) && b == expected && ty.bits() == access.ty.bits())
}

/// `uses` counts those of each register, and `entries` the ways into each node.
fn poll(
    graph: &Graph,
    start: usize,
    uses: &HashMap<usize, usize>,
    entries: &HashMap<usize, usize>,
) -> Option<Poll> {
    let (mut own, mut steps, mut node) = (Vec::<(usize, usize)>::new(), Vec::new(), start);
    let guard = loop {
        let mut line =
            graph.lines.get(node).filter(|_| node == start || entries[&node] == 1)?.clone();
        line.rename_uses(|register| match own.iter().position(|&(known, _)| known == register) {
            Some(index) => {
                own[index].1 += 1;
                !index
            }
            None => register,
        });
        let to = match (&mut line.step, line.guard, own.len()) {
            (Step::Do(Op::Load { to, .. } | Op::Atomic { to: Some(to), .. }), None, 0) => to,
            (Step::Do(Op::Compute { to, .. }), None, 1..MAX_STEPS) => to,
            (Step::Do(Op::Jump(_)), Some(guard), count @ 1..) if guard.register == !(count - 1) => {
                break guard;
            }
            _ => return None,
        };
        own.push((std::mem::take(to), 0));
        steps.push(line.step);
        node = graph.next[node][0];
    };
    let mut ways = if guard.negated { [1, 0] } else { [0, 1] };
    if let Some(Step::Do(Op::Compute { op: ScalarOp::Setp(test @ Comparison::Ne), .. })) =
        steps.last_mut()
    {
        *test = Comparison::Eq;
        ways.reverse();
    }
    let harmless: &[usize] = match steps[0] {
        Step::Do(Op::Load { .. }) => &[0, 1],
        _ if is_attempt(&steps) => &[0],
        _ => &[],
    };
    let is_private = own.iter().all(|(register, count)| uses.get(register).unwrap_or(&0) == count);
    is_private.then(|| Poll { shape: format!("{steps:?}"), branch: node, ways, harmless })
}

pub fn merge_polls(graph: &mut Graph) {
    let order = graph.order();
    let uses = order.iter().flat_map(|&node| graph.lines[node].uses()).counts();
    let entries = order.iter().flat_map(|&node| graph.next[node].clone()).counts();
    let polls: HashMap<usize, Poll> = order
        .iter()
        .filter_map(|&node| Some((node, poll(graph, node, &uses, &entries)?)))
        .collect();
    // One merge can make way for another, as libcu++ nests its loops.
    for _ in 0..MAX_STEPS {
        for (&start, first) in order.iter().rev().filter_map(|node| polls.get_key_value(node)) {
            for &again in first.harmless {
                let after = |poll: &Poll, result: usize| graph.next[poll.branch][poll.ways[result]];
                let next = after(first, again);
                if let Some(second) = polls.get(&next)
                    && second.shape == first.shape
                    && after(second, 1 - again) == after(first, 1 - again)
                {
                    let target = Some(after(second, again)).filter(|&target| target != next);
                    graph.next[first.branch][first.ways[again]] = target.unwrap_or(start);
                }
            }
        }
    }
}
