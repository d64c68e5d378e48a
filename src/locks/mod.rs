//! `warplab lock` and `warplab kernel`

use crate::status::{Failure, Status};

#[derive(clap::Args)]
pub struct LockArgs {}

#[derive(clap::Args)]
pub struct KernelArgs {}

pub fn lock(_: &LockArgs) -> Result<Status, Failure> {
    Err(Failure::missing("this command is not built yet"))
}

pub fn kernel(_: &KernelArgs) -> Result<Status, Failure> {
    Err(Failure::missing("this command is not built yet"))
}
