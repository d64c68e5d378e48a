//! A simulated GPU, which interprets the harness's PTX over a weak memory system.
//!
//! It knows nothing of tests or models. What it shows comes from the rules in [`ordering`].

mod grid;
mod memory;
mod ordering;
mod program;
#[cfg(test)]
mod tests;
mod warp;

use std::collections::HashMap;
use std::time::Duration;

use rand::SeedableRng;
use warplab_logs::DeviceKind;
use warplab_ptx::{Module, Source, keywords, parse};

use crate::Random;
use crate::device::{Binary, Buffer, Device, DeviceError, Identity, Job};
pub use memory::Memory;
pub(crate) use ordering::Effect;
use program::Program;

const MULTIPROCESSORS: usize = 16;
const MOST_THREADS: u32 = 1024;
/// About a minute of simulation.
const MOST_TURNS: u64 = 1 << 27;
/// The simulated time of one warp's turn.
const TURN: Duration = Duration::from_nanos(1);

keywords! {
    /// A defect that can be built into the simulator, to see whether a campaign would catch it.
    pub enum Fault {
        /// Fences do nothing.
        Fence = "fence",
        /// Two strong loads of one location may swap.
        ReadRead = "read-read",
    }
}

/// Why a launch stopped, or never began.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Trap {
    #[error("`{instruction}` in thread {thread} of CTA {cta}: the address {address:#x} {cause}")]
    BadAddress { instruction: String, cta: u32, thread: u32, address: u64, cause: &'static str },
    #[error("CTA {cta} hangs: some threads wait at barrier {}, and some at {}", barriers[0], barriers[1])]
    BarrierHang { cta: u32, barriers: [u8; 2] },
    #[error("the kernel was still running after {0} steps")]
    Endless(u64),
    #[error("the kernel executed `trap`")]
    Executed,
    #[error("{0}")]
    BadLaunch(String),
}

/// An access, as a thread issued it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Issued {
    pub tag: u32,
    pub cta: u32,
    pub thread: u32,
    pub address: u64,
    pub effect: Effect,
    pub time: u64,
}

/// The kernels of a PTX file.
#[derive(Debug)]
pub struct Kernels {
    module: Module,
    programs: HashMap<String, Program>,
}

impl Kernels {
    pub fn parse(ptx: &str) -> Result<Kernels, String> {
        let module =
            parse::module(&Source::new("module", ptx)).map_err(|error| error.to_string())?;
        Ok(Kernels { module, programs: HashMap::new() })
    }

    pub fn target(&self) -> &str {
        &self.module.target
    }

    /// The size in bytes of each of a kernel's parameters.
    pub fn parameters(&mut self, name: &str) -> Result<Vec<usize>, Trap> {
        Ok(self.program(name)?.parameters.iter().map(|ty| ty.bytes() as usize).collect())
    }

    fn program(&mut self, name: &str) -> Result<&Program, Trap> {
        if !self.programs.contains_key(name) {
            let kernel = self.module.kernels.iter().find(|kernel| kernel.name == name);
            let program =
                kernel.ok_or(format!("there is no kernel `{name}`")).and_then(Program::new);
            self.programs.insert(name.to_owned(), program.map_err(Trap::BadLaunch)?);
        }
        Ok(&self.programs[name])
    }
}

/// The simulated hardware, with an interface like a driver's.
#[derive(Debug)]
pub struct Machine {
    pub memory: Memory,
    random: Random,
    fault: Option<Fault>,
    most_turns: u64,
    turns: u64,
    /// The accesses of every launch, if they are wanted.
    pub(crate) trace: Option<Vec<Issued>>,
}

impl Machine {
    pub fn new(fault: Option<Fault>, seed: u64) -> Machine {
        let (memory, random) = (Memory::default(), Random::seed_from_u64(seed));
        Machine { memory, random, fault, most_turns: MOST_TURNS, turns: 0, trace: None }
    }

    pub fn launch(
        &mut self,
        kernels: &mut Kernels,
        name: &str,
        [ctas, block]: [u32; 2],
        arguments: &[u64],
    ) -> Result<(), Trap> {
        let program = kernels.program(name)?;
        let refusal = if !(1..=program.max_threads.unwrap_or(MOST_THREADS)).contains(&block) {
            format!("`{name}` cannot have {block} threads in a CTA")
        } else if ctas == 0 || !ctas.is_multiple_of(program.cluster_size) {
            format!("{ctas} CTAs do not make clusters of {}", program.cluster_size)
        } else if arguments.len() != program.parameters.len() {
            format!("`{name}` takes {} arguments", program.parameters.len())
        } else {
            let Machine { memory, random, fault, trace, .. } = self;
            let (fault, trace) = (*fault, trace.as_mut());
            let mut grid = grid::Shared {
                program,
                arguments,
                ctas,
                block,
                memory,
                random,
                fault,
                trace,
                in_flight: 0,
                time: 0,
            };
            let outcome = grid.run(self.most_turns);
            self.turns += grid.time;
            return outcome;
        };
        Err(Trap::BadLaunch(refusal))
    }
}

#[derive(Debug)]
pub struct Simulator {
    identity: Identity,
    pub(crate) machine: Machine,
    /// The last module, under its digest.
    loaded: Option<(String, Kernels)>,
}

impl Simulator {
    /// Its kernels are verified for `architecture`, though it runs their PTX.
    pub fn new(architecture: u32, fault: Option<Fault>) -> Simulator {
        let identity = Identity {
            kind: DeviceKind::Sim,
            name: fault.map_or("sim".to_owned(), |fault| format!("sim:{fault}")),
            architecture,
            driver: None,
            multiprocessors: MULTIPROCESSORS,
            launches_per_job: 4,
        };
        Simulator { identity, machine: Machine::new(fault, 0), loaded: None }
    }
}

impl Device for Simulator {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn simulated_time(&self) -> Option<Duration> {
        Some(TURN.mul_f64(self.machine.turns as f64))
    }

    fn run(&mut self, binary: &Binary, job: &Job) -> Result<Vec<u8>, DeviceError> {
        let (_, kernels) = match self.loaded.take() {
            Some(loaded) if loaded.0 == binary.digest => self.loaded.insert(loaded),
            _ => {
                let kernels = Kernels::parse(&binary.ptx).map_err(DeviceError::Failed)?;
                self.loaded.insert((binary.digest.clone(), kernels))
            }
        };
        let machine = &mut self.machine;
        (machine.memory, machine.random) = (Memory::default(), Random::seed_from_u64(job.seed));
        let mut addresses = Vec::new();
        for buffer in &job.buffers {
            let address = machine.memory.allocate(buffer.bytes());
            match (buffer, machine.memory.bytes(address, buffer.bytes())) {
                (Buffer::Holding(contents), Some(bytes)) => bytes.copy_from_slice(contents),
                (Buffer::Zeroed(_), Some(bytes)) => bytes.fill(0),
                _ => {}
            }
            addresses.push(address);
        }
        for launch in &job.launches {
            let (size, arguments) = ([launch.grid, launch.block], launch.values(&addresses));
            let outcome = machine.launch(kernels, &launch.kernel, size, &arguments);
            outcome.map_err(|trap| DeviceError::Failed(trap.to_string()))?;
        }
        let result = machine.memory.bytes(addresses[job.result], job.buffers[job.result].bytes());
        Ok(result.unwrap_or_default().to_vec())
    }
}
