//! Which locations each access can reach, found without running the test.

use std::collections::BTreeSet;

use warplab_ptx::{Name, Op, ScalarOp};

use crate::{Initial, Test, Thread};

/// For each register of a thread, the locations whose address it may hold.
type Pointers = Vec<BTreeSet<usize>>;

impl Test {
    /// For each step of a thread, the indices of the locations that it may access.
    /// An address that was itself loaded from memory is not followed, and gives none.
    pub fn targets(&self, thread: &Thread) -> Vec<Vec<usize>> {
        let register =
            |name: &Name| thread.registers.iter().position(|register| register.name == *name);
        let bases =
            thread.code.iter().map(|step| Some(&step.instruction()?.op.access()?.address.base));
        if bases.clone().flatten().all(|base| register(base).is_none()) {
            return bases
                .map(|base| Vec::from_iter(base.and_then(|base| self.location(base))))
                .collect();
        }
        let pointees = |pointers: &Pointers, name: &Name| match register(name) {
            Some(index) => pointers[index].clone(),
            None => self.location(name).into_iter().collect(),
        };
        let mut pointers: Pointers = thread
            .registers
            .iter()
            .map(|register| match &register.initial {
                Initial::AddressOf(name) => self.location(name).into_iter().collect(),
                Initial::Value(_) => BTreeSet::new(),
            })
            .collect();
        let branches = thread.instructions().any(|code| matches!(code.op, Op::Branch { .. }));
        loop {
            let before = branches.then(|| pointers.clone());
            let mut targets = vec![Vec::new(); thread.code.len()];
            for (index, step) in thread.code.iter().enumerate() {
                let Some(code) = step.instruction() else { continue };
                if let Some(access) = code.op.access() {
                    targets[index].extend(pointees(&pointers, &access.address.base));
                }
                let Some(written) = code.op.destination().and_then(register) else { continue };
                let mut reached = BTreeSet::new();
                if matches!(code.op, Op::Scalar { op, .. } if !matches!(op, ScalarOp::Setp(_))) {
                    let names = code.op.operands().filter_map(|operand| operand.name());
                    reached.extend(names.flat_map(|name| pointees(&pointers, name)));
                }
                // The old address is gone only if this write is certain to happen.
                if branches || code.guard.is_some() {
                    reached.append(&mut pointers[written]);
                }
                pointers[written] = reached;
            }
            if before.is_none_or(|before| before == pointers) {
                return targets;
            }
        }
    }
}
