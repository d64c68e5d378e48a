//! Runs litmus tests: harness, SASS verification, devices and campaigns.

mod campaign;
mod compile;
mod device;
mod harness;
mod sample;
mod sass;
mod sim;
pub mod slurm;
mod stress;
mod suite;
#[cfg(test)]
mod testing;
mod tune;

pub use campaign::{
    Campaign, CampaignFile, Event, Pool, Profile, RunError, Sighting, SlurmOptions, parse_duration,
};
pub use compile::{BATCH, Compiled, Compiler, batch_size};
pub use device::{Binary, CudaDevice, Device, DeviceError, Identity, IsolatedDevice, Job, serve};
pub use sample::Budget;
pub use sass::{Verdict, check_markers};
pub use sim::{Fault, Simulator};
pub use stress::{Adjustment, Setting};
pub use suite::{Entry, Shard, Suite, TooManyTests, file_stem};
pub use tune::{Trial, Tuner};

/// For the stand-in driver of the tests. No part of the stable interface.
#[doc(hidden)]
pub mod machine {
    pub use crate::sim::{Kernels, Machine, Trap};
}

type Random = rand_xoshiro::Xoshiro256PlusPlus;
