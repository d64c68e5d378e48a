//! What runs kernels.

mod cuda;
mod isolated;

use std::time::Duration;

use serde::{Deserialize, Serialize};
use warplab_logs::DeviceKind;

pub use cuda::CudaDevice;
pub use isolated::{IsolatedDevice, serve};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum DeviceError {
    /// The machine has no driver, or no GPU.
    #[error("{0}")]
    Absent(String),
    /// The device is there, but cannot be used.
    #[error("{0}")]
    Unavailable(String),
    /// One module or job failed. The device may well run the next.
    #[error("{0}")]
    Failed(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Identity {
    pub kind: DeviceKind,
    pub name: String,
    /// 90 for `sm_90`.
    pub architecture: u32,
    /// The CUDA version that the driver supports.
    pub driver: Option<String>,
    pub(crate) multiprocessors: usize,
    /// How many launches should share one seating and one read-back.
    pub(crate) launches_per_job: u64,
}

/// An assembled module. A GPU loads the cubin; the simulator reads the PTX that it was made from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Binary {
    pub(crate) ptx: String,
    #[serde(with = "serde_bytes")]
    pub(crate) cubin: Vec<u8>,
    pub(crate) digest: String,
}

/// Launches that run in order over fresh buffers, of which one is read back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub(crate) buffers: Vec<Buffer>,
    pub(crate) launches: Vec<Launch>,
    pub(crate) result: usize,
    /// For a device whose choices can be repeated.
    pub(crate) seed: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Buffer {
    Holding(#[serde(with = "serde_bytes")] Vec<u8>),
    Zeroed(usize),
    Uninitialised(usize),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Launch {
    pub kernel: String,
    pub grid: u32,
    pub block: u32,
    pub arguments: Vec<Argument>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Argument {
    Value(u64),
    /// The address of one of the job's buffers.
    Buffer(usize),
}

pub trait Device: Send {
    fn identity(&self) -> &Identity;

    /// A repeatable clock, for a device whose speed is only that of its host.
    fn simulated_time(&self) -> Option<Duration> {
        None
    }

    /// Runs `job` on `binary`'s kernels, and gives the bytes of its result buffer.
    fn run(&mut self, binary: &Binary, job: &Job) -> Result<Vec<u8>, DeviceError>;
}

impl Binary {
    pub(crate) fn new(ptx: String, cubin: Vec<u8>) -> Binary {
        Binary { digest: crate::compile::digest(&[&cubin]), ptx, cubin }
    }
}

impl Buffer {
    pub fn bytes(&self) -> usize {
        match self {
            Buffer::Holding(contents) => contents.len(),
            Buffer::Zeroed(bytes) | Buffer::Uninitialised(bytes) => *bytes,
        }
    }
}

impl Launch {
    /// The arguments, given where the job's buffers are.
    pub fn values(&self, addresses: &[u64]) -> Vec<u64> {
        let value = |argument: &Argument| match *argument {
            Argument::Value(value) => value,
            Argument::Buffer(index) => addresses[index],
        };
        self.arguments.iter().map(value).collect()
    }
}
