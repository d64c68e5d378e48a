//! A device in a process of its own.
//!
//! The driver cannot stop a hung kernel, and after a fault in one it fails every call until the
//! process ends. Killing a worker process is the only recovery from either.

use std::io::{self, BufReader, Read, Write};
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_bytes::ByteBuf;

use super::{Binary, Device, DeviceError, Identity, Job};

/// A driver that is not kept loaded can take many seconds to start.
const START_TIMEOUT: Duration = Duration::from_secs(120);

/// A scheduler that ends a job may kill the worker first. If this process is next, the test
/// should not be logged as having failed.
const GRACE: Duration = Duration::from_secs(2);

/// The binary is sent only when it changes.
type Request<B, J> = (Option<B>, J);
type Reply = Result<ByteBuf, DeviceError>;

fn send(output: &mut impl Write, message: &impl Serialize) -> io::Result<()> {
    let bytes = postcard::to_stdvec(message).map_err(io::Error::other)?;
    output.write_all(&(bytes.len() as u64).to_le_bytes())?;
    output.write_all(&bytes)?;
    output.flush()
}

/// `None` once the other side has gone.
fn receive(input: &mut impl Read) -> Option<Vec<u8>> {
    let (mut length, mut bytes) = ([0; 8], Vec::new());
    input.read_exact(&mut length).ok()?;
    let length = u64::from_le_bytes(length);
    (input.take(length).read_to_end(&mut bytes).ok()? as u64 == length).then_some(bytes)
}

/// The worker's side. It returns when `input` ends, even while the device hangs, so that a worker
/// never outlives a killed campaign.
pub fn serve(
    device: Result<impl Device + 'static, DeviceError>,
    mut input: impl Read,
    mut output: impl Write + Send + 'static,
) -> io::Result<()> {
    send(&mut output, &device.as_ref().map(Device::identity))?;
    let Ok(mut device) = device else { return Ok(()) };
    let (requests, inbox) = mpsc::channel::<Request<Binary, Job>>();
    thread::spawn(move || {
        let mut loaded = None;
        inbox.into_iter().try_for_each(|(binary, job)| {
            loaded = binary.or(loaded.take());
            let reply: Reply = device.run(loaded.as_ref()?, &job).map(ByteBuf::from);
            send(&mut output, &reply).ok()
        })
    });
    while let Some(bytes) = receive(&mut input) {
        let request = postcard::from_bytes(&bytes).map_err(io::Error::other)?;
        requests.send(request).map_err(io::Error::other)?;
    }
    Ok(())
}

#[derive(Debug)]
struct Worker {
    process: Child,
    input: ChildStdin,
    replies: Receiver<Vec<u8>>,
    /// The digest of the binary that it holds.
    loaded: String,
}

impl Worker {
    fn start(command: &mut Command) -> Result<(Worker, Identity), DeviceError> {
        let unavailable =
            |cause: String| DeviceError::Unavailable(format!("cannot open the GPU: {cause}"));
        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut process = spawned.map_err(|error| unavailable(error.to_string()))?;
        let pipes = process.stdin.take().zip(process.stdout.take());
        let (input, output) =
            pipes.ok_or_else(|| unavailable("its process has no pipes".to_owned()))?;
        let (sender, replies) = mpsc::channel();
        let mut output = BufReader::new(output);
        thread::spawn(move || {
            std::iter::from_fn(|| receive(&mut output)).try_for_each(|bytes| sender.send(bytes))
        });
        let worker = Worker { process, input, replies, loaded: String::new() };
        let identity: Result<Identity, DeviceError> =
            worker.reply(START_TIMEOUT).map_err(unavailable)?;
        Ok((worker, identity?))
    }

    fn reply<T: DeserializeOwned>(&self, timeout: Duration) -> Result<T, String> {
        match self.replies.recv_timeout(timeout) {
            Ok(bytes) => postcard::from_bytes(&bytes).map_err(|error| error.to_string()),
            Err(RecvTimeoutError::Timeout) => {
                Err(format!("the GPU did not answer within {timeout:?}"))
            }
            Err(RecvTimeoutError::Disconnected) => {
                thread::sleep(GRACE);
                Err("the GPU's process died".to_owned())
            }
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.process.kill();
        // A process that is stuck in the driver may never end, so the wait is bounded.
        for _ in 0..1000 {
            if !matches!(self.process.try_wait(), Ok(None)) {
                break;
            }
            thread::sleep(Duration::from_millis(10));
        }
    }
}

#[derive(Debug)]
pub struct IsolatedDevice {
    command: Command,
    timeout: Duration,
    identity: Identity,
    /// `None` after a failure, until the next job.
    worker: Option<Worker>,
}

impl IsolatedDevice {
    /// `command` must call [`serve`] on its standard input and output. A job that takes longer
    /// than `timeout` fails.
    pub fn start(mut command: Command, timeout: Duration) -> Result<IsolatedDevice, DeviceError> {
        let (worker, identity) = Worker::start(&mut command)?;
        Ok(IsolatedDevice { command, timeout, identity, worker: Some(worker) })
    }
}

impl Device for IsolatedDevice {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn run(&mut self, binary: &Binary, job: &Job) -> Result<Vec<u8>, DeviceError> {
        let mut worker = match self.worker.take() {
            Some(worker) => worker,
            None => match Worker::start(&mut self.command)? {
                (worker, identity) if identity == self.identity => worker,
                _ => {
                    return Err(DeviceError::Unavailable(
                        "the GPU came back as another".to_owned(),
                    ));
                }
            },
        };
        let request: Request<&Binary, &Job> =
            ((worker.loaded != binary.digest).then_some(binary), job);
        // If the worker has gone, waiting for its reply says so.
        let _ = send(&mut worker.input, &request);
        let result = worker.reply::<Reply>(self.timeout).map_err(DeviceError::Failed)??;
        worker.loaded.clone_from(&binary.digest);
        self.worker = Some(worker);
        Ok(result.into_vec())
    }
}
