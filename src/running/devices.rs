//! Choosing and opening devices.

use std::io;
use std::path::PathBuf;
use std::process::Command;
use std::str::FromStr;
use std::time::Duration;

use warplab_ptx::Keyword;
use warplab_ptx::toolkit::Toolkit;
use warplab_runner::{
    Adjustment, CudaDevice, Device, DeviceError, Fault, IsolatedDevice, Pool, Profile, Setting,
    Simulator, parse_duration, serve,
};

use crate::compiling::{CacheArgs, architecture};
use crate::output::{tell, warn};
use crate::status::{Failure, Status};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Choice {
    Simulator(Option<Fault>),
    /// No numbers means every GPU.
    Cuda(Vec<u16>),
}

impl FromStr for Choice {
    type Err = String;

    fn from_str(text: &str) -> Result<Choice, String> {
        let choice = match text.split_once(':') {
            None if text == "sim" => Some(Choice::Simulator(None)),
            None if text == "cuda" => Some(Choice::Cuda(Vec::new())),
            Some(("sim", fault)) => Fault::from_word(fault).map(Some).map(Choice::Simulator),
            Some(("cuda", list)) => {
                list.split(',').map(|n| n.parse().ok()).collect::<Option<_>>().map(Choice::Cuda)
            }
            _ => None,
        };
        let faults: Vec<String> = Fault::ALL.iter().map(|fault| format!("`sim:{fault}`")).collect();
        choice.ok_or_else(|| format!("expected `cuda`, `cuda:N`, `sim`, {}", faults.join(" or ")))
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Device and stress")]
pub struct DeviceArgs {
    /// cuda (every GPU), cuda:N[,N...], sim, or a faulty simulator: sim:fence, sim:read-read
    /// [default: cuda if there is a GPU, else sim]
    #[arg(long, short)]
    pub device: Option<Choice>,
    /// The architecture for which the simulator's kernels are verified [default: sm_90]
    #[arg(long, value_parser = architecture)]
    arch: Option<u32>,
    /// Take the stress setting from this file, which `warplab tune` writes
    #[arg(long, value_name = "FILE")]
    pub profile: Option<PathBuf>,
    /// Change the stress setting, as in memory_stress=false,lanes=8
    #[arg(long, value_name = "KEY=VALUE", value_delimiter = ',')]
    stress: Vec<Adjustment>,
    /// Give up on a test when one batch of its launches takes a GPU longer than this
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    cache: CacheArgs,
}

type Named = (String, Box<dyn Device>);

/// A campaign file's say in the stress, which the flags override.
#[derive(Default)]
pub struct FileStress<'a> {
    pub profile: Option<&'a PathBuf>,
    pub adjustments: &'a [Adjustment],
}

impl DeviceArgs {
    fn simulators(&self, fault: Option<Fault>, most: usize) -> Vec<Named> {
        let simulator = |_| {
            let device = Simulator::new(self.arch.unwrap_or(90), fault);
            (device.identity().name.clone(), Box::new(device) as Box<dyn Device>)
        };
        (0..rayon::current_num_threads().min(most)).map(simulator).collect()
    }

    fn gpu(&self, ordinal: u16) -> Result<Named, Failure> {
        let mut worker = Command::new(own_program()?);
        worker.args(["worker", &ordinal.to_string()]);
        let name = format!("cuda:{ordinal}");
        let device = IsolatedDevice::start(worker, self.timeout);
        let device = device.map_err(|error| Failure::missing(format!("{name}: {error}")))?;
        let own = device.identity().architecture;
        if self.arch.is_some_and(|wanted| wanted != own) {
            return Err(Failure::bad_input(format!("{name} runs only sm_{own}; leave --arch out")));
        }
        Ok((name, Box::new(device)))
    }

    fn open(&self, most: usize) -> Result<Vec<Named>, Failure> {
        let wanted = match &self.device {
            Some(Choice::Simulator(fault)) => return Ok(self.simulators(*fault, most)),
            Some(Choice::Cuda(ordinals)) => &ordinals[..],
            None => &[],
        };
        let count = match CudaDevice::list() {
            Ok(gpus) => gpus.len() as u16,
            Err(DeviceError::Absent(cause)) if self.device.is_none() => {
                tell(format!("Using the simulator, because {cause}."));
                return Ok(self.simulators(None, most));
            }
            Err(error) => {
                return Err(Failure::missing(format!("{error}; `--device sim` needs no GPU")));
            }
        };
        if let Some(lacking) = wanted.iter().find(|&&ordinal| ordinal >= count) {
            return Err(Failure::missing(format!(
                "there is no cuda:{lacking}; the last GPU is cuda:{}",
                count - 1
            )));
        }
        let chosen = (0..count).filter(|ordinal| wanted.is_empty() || wanted.contains(ordinal));
        chosen.take(most).map(|ordinal| self.gpu(ordinal)).collect()
    }

    /// Opens up to `most` devices. Those of one kind form a pool.
    pub fn pools(&self, file: &FileStress, most: usize) -> Result<Vec<Pool>, Failure> {
        let profile =
            self.profile.as_ref().or(file.profile).map(|path| Profile::read(path)).transpose()?;
        let tuned = profile.as_ref().map_or(&[][..], |profile| &profile.adjustments);
        let adjustments = match self.profile {
            Some(_) => [file.adjustments, tuned, &self.stress].concat(),
            None => [tuned, file.adjustments, &self.stress].concat(),
        };
        let devices = self.open(most)?;
        let toolkit = Toolkit::find()?;
        let mut pools: Vec<Pool> = Vec::new();
        for (name, device) in devices {
            let identity = device.identity().clone();
            let alike = |pool: &&mut Pool| {
                let other = pool.devices[0].1.identity();
                (&other.name, other.architecture) == (&identity.name, identity.architecture)
            };
            if let Some(pool) = pools.iter_mut().find(alike) {
                pool.devices.push((name, device));
                continue;
            }
            if let Some(other) = profile
                .as_ref()
                .and_then(|it| it.device.as_ref())
                .filter(|&it| *it != identity.name)
            {
                warn(format!("the profile was tuned for {other}, and this is {}", identity.name));
            }
            let compiler = self.cache.compiler(&toolkit, identity.architecture)?;
            let settings = vec![Setting::new(identity.kind, &adjustments)];
            pools.push(Pool { devices: vec![(name, device)], compiler, settings });
        }
        Ok(pools)
    }
}

/// On Linux this path still works after an upgrade has replaced the file in mid-campaign.
fn own_program() -> Result<PathBuf, Failure> {
    let link = PathBuf::from("/proc/self/exe");
    if link.exists() { Ok(link) } else { std::env::current_exe().map_err(Failure::missing) }
}

/// `warplab worker`, the process that holds a GPU for a campaign.
pub fn worker(ordinal: u16) -> Result<Status, Failure> {
    serve(CudaDevice::open(ordinal), io::stdin().lock(), io::stdout())?;
    Ok(Status::Done)
}
