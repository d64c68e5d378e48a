//! Which registers are still to be read.

use crate::{Register, Value};

/// An edge, as far as registers go.
pub struct Flow {
    pub from: usize,
    pub to: usize,
    pub reads: Vec<Register>,
    pub writes: Vec<Register>,
}

impl Flow {
    pub fn new(from: usize, to: usize, operands: Vec<Value>, writes: Vec<Register>) -> Flow {
        Flow { from, to, reads: operands.into_iter().filter_map(Value::register).collect(), writes }
    }
}

/// For each node, its live registers in order.
pub fn live_registers(nodes: usize, flows: &[Flow]) -> Vec<Vec<Register>> {
    let mut incoming = vec![Vec::new(); nodes];
    flows.iter().for_each(|flow| incoming[flow.to].push(flow));
    let uses =
        flows.iter().flat_map(|flow| flow.reads.iter().map(|&register| (register, flow.from)));
    let mut uses: Vec<(Register, usize)> = uses.collect();
    uses.sort_unstable();
    let mut live = vec![Vec::new(); nodes];
    let mut pending = Vec::new();
    for (register, node) in uses {
        pending.push(node);
        while let Some(node) = pending.pop() {
            if live[node].last() != Some(&register) {
                live[node].push(register);
                let passing = incoming[node].iter().filter(|flow| !flow.writes.contains(&register));
                pending.extend(passing.map(|flow| flow.from));
            }
        }
    }
    live
}
