//! The room that one instance of a test takes in a grid.

use warplab_litmus::{Action, Level, Test};
use warplab_ptx::{BarrierOp, Op, Operand};

pub const WARP: usize = 32;
const SMALLEST_BLOCK: usize = 256;
/// The largest cluster that every device with clusters can launch.
const LARGEST_CLUSTER: usize = 8;

/// The threads of the test that share a warp.
pub type WarpRole = Vec<usize>;
pub type CtaRole = Vec<WarpRole>;
pub type ClusterRole = Vec<CtaRole>;

#[derive(Clone, Debug)]
pub struct Shape {
    /// A test without clusters has each CTA in a cluster of its own.
    pub clusters: Vec<ClusterRole>,
    /// The most CTAs in any of the test's clusters.
    pub cluster_size: usize,
    /// The most warps in any of its CTAs.
    pub warps: usize,
    /// The most threads in any of its warps.
    pub lanes: usize,
    /// The threads in each launched CTA.
    pub block: usize,
}

impl Shape {
    pub fn new(test: &Test) -> Result<Shape, String> {
        let tree = &test.scopes;
        if tree.uses(Level::System) {
            return Err("its threads are on several GPUs, and a test runs on one".to_owned());
        }
        if tree.uses(Level::Device) {
            return Err("its threads are in several kernels, and a test runs as one".to_owned());
        }
        check_barriers(test)?;
        let ctas = |cluster: &Vec<usize>| -> ClusterRole {
            tree.split(cluster, Level::Cta).iter().map(|cta| tree.split(cta, Level::Warp)).collect()
        };
        let clusters: Vec<ClusterRole> = tree.groups(Level::Cluster).iter().map(ctas).collect();
        let cluster_size = clusters.iter().map(Vec::len).max().unwrap_or(1);
        if cluster_size > LARGEST_CLUSTER {
            return Err(format!("a cluster holds at most {LARGEST_CLUSTER} CTAs"));
        }
        let warps = clusters.iter().flatten().map(Vec::len).max().unwrap_or(1);
        let lanes = clusters.iter().flatten().flatten().map(Vec::len).max().unwrap_or(1);
        Ok(Shape { clusters, cluster_size, warps, lanes, block: SMALLEST_BLOCK.max(warps * WARP) })
    }
}

/// Many instances share a CTA, and so its barriers. That keeps a barrier's meaning only if all
/// of the CTA's threads pass the same barriers, as whole warps.
fn check_barriers(test: &Test) -> Result<(), String> {
    let barriers = |thread: usize| {
        let mut ids = Vec::new();
        let mut branches = false;
        for step in &test.threads[thread].code {
            match &step.action {
                Action::Ptx(code) if matches!(code.op, Op::Barrier { .. }) => match code.op {
                    Op::Barrier {
                        op: BarrierOp::Sync,
                        id: Operand::Integer(id),
                        threads: None,
                    } if code.guard.is_none() && !branches => {
                        ids.push(id);
                    }
                    _ => return None,
                },
                Action::Ptx(code) => branches |= matches!(code.op, Op::Branch { .. }),
                _ => branches = true,
            }
        }
        Some(ids)
    };
    let agrees = |cta: &Vec<usize>| {
        barriers(cta[0]).is_some_and(|first| {
            let own_warps = test.scopes.split(cta, Level::Warp).len() == cta.len();
            (own_warps || first.is_empty())
                && cta.iter().all(|&thread| barriers(thread).as_ref() == Some(&first))
        })
    };
    if test.scopes.groups(Level::Cta).iter().all(agrees) {
        return Ok(());
    }
    Err("barriers run only if every thread of the CTA has its own warp, and waits at the same \
         ones before any branch"
        .to_owned())
}
