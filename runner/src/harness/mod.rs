//! The kernel around a litmus test, and the launches that run it.
//!
//! The host seats every GPU thread: it gives each a role and an instance of the test in a table.
//! The kernel only reads its seat, so placement and stress change without a new compilation.

mod cells;
mod job;
mod kernel;
mod role;
mod seating;
mod shape;
mod tally;
#[cfg(test)]
mod tests;

use warplab_litmus::Test;
use warplab_ptx::{Op, Scope};

use cells::Cells;
pub(crate) use job::Counts;
pub(crate) use kernel::{Signal, Variant, module, tag};
pub(crate) use role::{Line, Role};
use shape::Shape;

/// The first architecture with clusters.
pub(crate) const CLUSTERS_SINCE: u32 = 90;

#[derive(Clone, Debug)]
pub(crate) struct Harness {
    /// The test as plain PTX.
    pub test: Test,
    pub architecture: u32,
    pub roles: Vec<Role>,
    shape: Shape,
    cells: Cells,
}

impl Harness {
    /// Fails, with the reason, for a test that could only be run as something else.
    pub fn new(test: &Test, architecture: u32) -> Result<Harness, String> {
        let test = test.runnable().map_err(|cause| cause.to_string())?;
        let shape = Shape::new(&test)?;
        let code = || test.threads.iter().flat_map(|thread| thread.instructions());
        let names_clusters = |op: &Op| matches!(op.strength(), Some((_, Scope::Cluster)));
        if architecture < CLUSTERS_SINCE
            && (shape.cluster_size > 1 || code().any(|code| names_clusters(&code.op)))
        {
            return Err(format!("clusters need sm_{CLUSTERS_SINCE} or later"));
        }
        let roles = (0..test.threads.len()).map(|thread| Role::new(&test, thread));
        let roles: Vec<Role> = roles.collect::<Result<_, _>>()?;
        let cells = Cells::new(&test, &roles, shape.block)?;
        Ok(Harness { test, architecture, roles, shape, cells })
    }
}
