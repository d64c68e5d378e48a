//! Takes a suite through compilation, the devices and the model into a log.
//!
//! Each kind of device has a pipeline: all cores compile batches ahead, and a bounded queue feeds
//! a thread for each device of that kind.

mod file;
mod resume;
mod station;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;

use rayon::prelude::*;
use warplab_logs::{DeviceKind, Judge, LogError, LogWriter, Record};
use warplab_ptx::toolkit::ToolError;

use crate::compile::{BATCH, Compiler, batch_size};
use crate::device::{Device, DeviceError};
use crate::sample::Budget;
use crate::stress::Setting;
use crate::suite::Entry;
pub use file::{CampaignFile, Profile, SlurmOptions, parse_duration};
use resume::Owed;
use station::Task;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RunError {
    #[error(transparent)]
    Log(#[from] LogError),
    #[error(transparent)]
    Tool(#[from] ToolError),
    #[error("{device}: {error}")]
    Device { device: String, error: DeviceError },
}

/// Devices of one kind, which share the tests between them.
pub struct Pool {
    /// Each under the name by which the user selects it. There is at least one.
    pub devices: Vec<(String, Box<dyn Device>)>,
    pub compiler: Compiler,
    /// Every test runs under each of these.
    pub settings: Vec<Setting>,
}

impl Pool {
    pub(crate) fn logged(&self) -> warplab_logs::Device {
        let identity = self.devices[0].1.identity();
        let mut device = warplab_logs::Device::new(identity.kind, &identity.name);
        device.arch = Some(format!("sm_{}", identity.architecture));
        device.driver.clone_from(&identity.driver);
        device.toolkit = Some(self.compiler.version().to_owned());
        device
    }
}

/// What a campaign tells its caller as it goes, from any thread.
#[non_exhaustive]
pub enum Event<'a> {
    /// The log already has this record of the campaign.
    Resumed(&'a Record),
    /// So many more records are to come.
    Planned(usize),
    /// So many more of them have been compiled for.
    Compiled(usize),
    /// The model could not list the test's states, so its outcomes go unchecked.
    Unjudged(&'a Entry, &'a str),
    /// A state that the model forbids has just appeared.
    Forbidden(&'a Sighting<'a>),
    /// The record is in the log.
    Finished(&'a Record),
}

/// A forbidden state, and what it takes to run the same launches again.
#[non_exhaustive]
pub struct Sighting<'a> {
    pub entry: &'a Entry,
    pub state: String,
    pub device: &'a str,
    pub kind: DeviceKind,
    pub architecture: u32,
    pub setting: &'a Setting,
    pub seed: u64,
    pub runs: u64,
}

pub struct Campaign<'a> {
    /// For each test, kind of device and setting. What the log already holds counts towards it.
    pub budget: Budget,
    pub seed: u64,
    /// Whether to try again the tests that the log says were skipped or failed.
    pub retry: bool,
    pub judge: &'a dyn Judge,
    pub observer: &'a (dyn Fn(Event) + Sync),
}

/// What the threads of a running campaign share.
struct Running<'a> {
    campaign: &'a Campaign<'a>,
    log: Option<Mutex<LogWriter>>,
    stopped: AtomicBool,
}

impl Campaign<'_> {
    /// A device that is lost leaves its work to the others, and is the error once they are done.
    pub fn run(
        &self,
        entries: &[Entry],
        pools: Vec<Pool>,
        log: Option<LogWriter>,
    ) -> Result<(), RunError> {
        let owed = resume::owed(self, entries, &pools, log.as_ref())?;
        let records = owed.iter().flatten().map(|owed| owed.samples.len()).sum();
        (self.observer)(Event::Planned(records));
        let running =
            &Running { campaign: self, log: log.map(Mutex::new), stopped: AtomicBool::new(false) };
        thread::scope(|scope| {
            let mut threads = Vec::new();
            for (pool, owed) in pools.into_iter().zip(&owed) {
                let (queue, inbox) = mpsc::sync_channel(BATCH);
                let inbox = Arc::new(Mutex::new(inbox));
                let logged = pool.logged();
                for (name, mut device) in pool.devices {
                    let (inbox, logged) = (inbox.clone(), logged.clone());
                    threads.push(
                        scope.spawn(move || running.serve(&name, &mut *device, &logged, &inbox)),
                    );
                }
                threads.push(scope.spawn(move || running.compile(&pool.compiler, owed, &queue)));
            }
            let join = |thread: thread::ScopedJoinHandle<_>| {
                thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            };
            threads.into_iter().map(join).fold(Ok(()), Result::and)
        })
    }
}

impl Running<'_> {
    fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Relaxed)
    }

    fn append(&self, record: &Record) -> Result<(), LogError> {
        if let Some(log) = &self.log {
            let appended = log.lock().unwrap_or_else(PoisonError::into_inner).append(record);
            appended.inspect_err(|_| self.stopped.store(true, Ordering::Relaxed))?;
        }
        (self.campaign.observer)(Event::Finished(record));
        Ok(())
    }

    fn compile<'a>(
        &self,
        compiler: &Compiler,
        owed: &'a [Owed<'a>],
        queue: &SyncSender<Task<'a>>,
    ) -> Result<(), RunError> {
        let size = batch_size(owed.len());
        // The wait for room in the queue is on this thread, where it holds up no one else's work.
        for wave in owed.chunks(size * rayon::current_num_threads()) {
            let batch = |batch: &'a [Owed<'a>]| -> Result<Vec<Task<'a>>, ToolError> {
                let compiled = compiler.compile(batch.iter().map(|owed| &owed.entry.test))?;
                let tasks =
                    batch.iter().zip(compiled).map(|(owed, it)| Task::new(owed, it, self.campaign));
                let tasks = tasks.collect();
                (self.campaign.observer)(Event::Compiled(
                    batch.iter().map(|owed| owed.samples.len()).sum(),
                ));
                Ok(tasks)
            };
            let batches: Vec<Vec<Task>> =
                wave.par_chunks(size).map(batch).collect::<Result<_, _>>()?;
            if batches.into_iter().flatten().any(|task| queue.send(task).is_err()) {
                break;
            }
        }
        Ok(())
    }

    fn serve(
        &self,
        name: &str,
        device: &mut dyn Device,
        logged: &warplab_logs::Device,
        inbox: &Mutex<Receiver<Task>>,
    ) -> Result<(), RunError> {
        let next = || inbox.lock().unwrap_or_else(PoisonError::into_inner).recv().ok();
        while let Some(task) = next().filter(|_| !self.is_stopped()) {
            for sample in &task.owed.samples {
                let (record, lost) = task.run(self.campaign, (name, device), logged, sample);
                if lost.is_none() || record.runs > 0 {
                    self.append(&record)?;
                }
                if let Some(error) = lost {
                    return Err(RunError::Device { device: name.to_owned(), error });
                }
            }
        }
        Ok(())
    }
}
