//! The points at which a loop may be seen to repeat itself, and the registers that matter there.

use fixedbitset::FixedBitSet;

use crate::program::{Op, Thread};

/// For each instruction: if it is the head of a loop or a read inside one, the registers whose
/// values can still affect an event, a branch or an output. Empty for a thread without loops.
pub(super) fn checkpoints(thread: &Thread) -> Vec<Option<Vec<usize>>> {
    let loops = thread.code.iter().enumerate().filter_map(|(index, code)| match code.op {
        Op::Jump(head) if head <= index => Some(head..=index),
        _ => None,
    });
    let loops: Vec<_> = loops.collect();
    if loops.is_empty() {
        return Vec::new();
    }
    let live = live_registers(thread);
    let checkpoint = |index: usize| {
        let reads = matches!(thread.code[index].op, Op::Load { .. } | Op::Atomic { .. });
        let wanted =
            loops.iter().any(|body| *body.start() == index || reads && body.contains(&index));
        wanted.then(|| live[index].ones().collect())
    };
    (0..thread.code.len()).map(checkpoint).collect()
}

/// A computation uses its operands only if its result is live, so a back-off counter that feeds
/// nothing but itself is dead.
fn live_registers(thread: &Thread) -> Vec<FixedBitSet> {
    let end = thread.code.len();
    let mut live = vec![FixedBitSet::with_capacity(thread.registers.len()); end + 1];
    live[end].extend(thread.outputs.iter().copied());
    let mut changed = true;
    while std::mem::take(&mut changed) {
        for (index, code) in thread.code.iter().enumerate().rev() {
            let mut before = live[index + 1].clone();
            let matters = match code.op {
                Op::Compute { to, .. } => before.contains(to),
                Op::Jump(target) => {
                    if code.guard.is_none() {
                        before.clear();
                    }
                    before.union_with(&live[target]);
                    let is_dead = |op: &Op| matches!(*op, Op::Compute { to, .. } if !live[target].contains(to));
                    target <= index
                        || !thread.code[index + 1..target].iter().all(|code| is_dead(&code.op))
                }
                _ => true,
            };
            if let (Some(to), None) = (code.op.destination(), code.guard) {
                before.remove(to);
            }
            if matters {
                before
                    .extend(code.op.registers_read().chain(code.guard.map(|guard| guard.register)));
            }
            changed |= before != live[index];
            live[index] = before;
        }
    }
    live
}
