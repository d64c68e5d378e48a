//! The driver's state, and the rules for changing it.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::sync::Mutex;
use std::{env, process, thread};

use warplab_runner::machine::{Kernels, Machine, Trap};

use crate::cubin;

/// Devices are not their ordinals, so that one cannot pass for the other.
const FIRST_DEVICE: i32 = 40;
const MULTIPROCESSORS: i32 = 2;
/// More live allocations or modules than this are a leak.
const MOST_LIVE: usize = 8;

/// `CUresult`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    InvalidValue = 1,
    OutOfMemory = 2,
    NotInitialised = 3,
    NoDevice = 100,
    InvalidDevice = 101,
    InvalidImage = 200,
    InvalidContext = 201,
    NoBinaryForGpu = 209,
    InvalidHandle = 400,
    NotFound = 500,
    IllegalAddress = 700,
    DriverMismatch = 803,
}

pub struct Driver {
    gpus: Option<Vec<i32>>,
    /// The retained primary contexts, by device.
    contexts: BTreeMap<i32, Context>,
}

pub struct Context {
    device: i32,
    architecture: i32,
    machine: Machine,
    /// A handle is an index here, plus 1.
    modules: Vec<Option<Kernels>>,
    functions: Vec<(usize, String)>,
    allocations: usize,
    /// Launches return at once, so their errors come later.
    queued: Vec<(usize, [u32; 2], Vec<u64>)>,
    /// Once set, every call fails with it.
    sticky: Option<Error>,
}

static DRIVER: Mutex<Driver> = Mutex::new(Driver { gpus: None, contexts: BTreeMap::new() });

thread_local! {
    static CURRENT: Cell<Option<i32>> = const { Cell::new(None) };
}

fn path(name: &str) -> PathBuf {
    PathBuf::from(env::var_os("STAND_IN_FOLDER").expect("STAND_IN_FOLDER is set")).join(name)
}

fn note(name: &str, line: &str) {
    let file = File::options().create(true).append(true).open(path(name));
    file.and_then(|mut file| file.write_all(format!("{line}\n").as_bytes()))
        .expect("the folder is writable");
}

fn fault() -> String {
    env::var("STAND_IN_FAULT").unwrap_or_default()
}

/// Runs one call. An error that no fault explains is the caller's violation of the API.
pub fn call(name: &str, body: impl FnOnce(&mut Driver) -> Result<(), Error>) -> i32 {
    let Err(error) = body(&mut DRIVER.lock().expect("no call panics")) else { return 0 };
    let injected = error == Error::IllegalAddress && !fault().is_empty();
    if !(injected || matches!(error, Error::NoDevice | Error::DriverMismatch)) {
        note("violations", &format!("{name}: {error:?}"));
    }
    error as i32
}

impl Driver {
    pub fn initialise(&mut self, flags: u32) -> Result<(), Error> {
        let listed = env::var("STAND_IN_GPUS").unwrap_or_default();
        let gpus: Vec<i32> = listed.split(',').filter_map(|number| number.parse().ok()).collect();
        match fault().as_str() {
            _ if flags != 0 => Err(Error::InvalidValue),
            "mismatch" => Err(Error::DriverMismatch),
            "lost" if path("struck").exists() => Err(Error::NoDevice),
            _ if gpus.is_empty() => Err(Error::NoDevice),
            _ => {
                self.gpus = Some(gpus);
                Ok(())
            }
        }
    }

    pub fn gpus(&self) -> Result<&[i32], Error> {
        self.gpus.as_deref().ok_or(Error::NotInitialised)
    }

    pub fn device(&self, ordinal: i32) -> Result<i32, Error> {
        self.architecture(FIRST_DEVICE + ordinal).map(|_| FIRST_DEVICE + ordinal)
    }

    pub fn architecture(&self, device: i32) -> Result<i32, Error> {
        self.gpus()?.get((device - FIRST_DEVICE) as usize).copied().ok_or(Error::InvalidDevice)
    }

    pub fn attribute(&self, which: i32, device: i32) -> Result<i32, Error> {
        let architecture = self.architecture(device)?;
        match which {
            16 => Ok(MULTIPROCESSORS),
            75 => Ok(architecture / 10),
            76 => Ok(architecture % 10),
            _ => Err(Error::InvalidValue),
        }
    }

    /// Retaining a context does not make it current.
    pub fn retain(&mut self, device: i32) -> Result<usize, Error> {
        let (architecture, machine) =
            (self.architecture(device)?, Machine::new(None, device as u64));
        let (modules, functions, queued) = Default::default();
        let context = Context {
            device,
            architecture,
            machine,
            modules,
            functions,
            allocations: 0,
            queued,
            sticky: None,
        };
        self.contexts.entry(device).or_insert(context);
        Ok(device as usize)
    }

    pub fn release(&mut self, device: i32) -> Result<(), Error> {
        self.contexts.remove(&device).map(|_| ()).ok_or(Error::InvalidContext)
    }

    pub fn make_current(&mut self, context: usize) -> Result<(), Error> {
        self.contexts.get(&(context as i32)).ok_or(Error::InvalidContext)?;
        CURRENT.set(Some(context as i32));
        Ok(())
    }

    /// The calling thread's current context.
    pub fn context(&mut self) -> Result<&mut Context, Error> {
        self.gpus()?;
        let context = CURRENT.get().and_then(|device| self.contexts.get_mut(&device));
        let context = context.ok_or(Error::InvalidContext)?;
        context.sticky.map_or(Ok(context), Err)
    }
}

impl Context {
    pub fn load(&mut self, image: &[u8]) -> Result<usize, Error> {
        let kernels = cubin::embedded_ptx(image).and_then(|ptx| Kernels::parse(&ptx).ok());
        let kernels = kernels.ok_or(Error::InvalidImage)?;
        if kernels.target() != format!("sm_{}", self.architecture) {
            return Err(Error::NoBinaryForGpu);
        } else if self.modules.iter().flatten().count() >= MOST_LIVE {
            return Err(Error::OutOfMemory);
        }
        fs::write(path(&format!("{}-{}.cubin", process::id(), self.modules.len())), image)
            .expect("the folder is writable");
        self.modules.push(Some(kernels));
        Ok(self.modules.len())
    }

    fn module(modules: &mut [Option<Kernels>], handle: usize) -> Result<&mut Kernels, Error> {
        modules.get_mut(handle.wrapping_sub(1)).and_then(Option::as_mut).ok_or(Error::InvalidHandle)
    }

    /// Neither this nor `free` is promised to wait for kernels.
    fn require_idle(&self) -> Result<(), Error> {
        self.queued.is_empty().then_some(()).ok_or(Error::InvalidValue)
    }

    pub fn unload(&mut self, handle: usize) -> Result<(), Error> {
        self.require_idle().and(Context::module(&mut self.modules, handle))?;
        self.modules[handle - 1] = None;
        Ok(())
    }

    pub fn function(&mut self, module: usize, name: &str) -> Result<usize, Error> {
        Context::module(&mut self.modules, module)?
            .parameters(name)
            .map_err(|_| Error::NotFound)?;
        self.functions.push((module, name.to_owned()));
        Ok(self.functions.len())
    }

    pub fn allocate(&mut self, bytes: usize) -> Result<u64, Error> {
        self.allocations += 1;
        match bytes {
            0 => Err(Error::InvalidValue),
            _ if self.allocations > MOST_LIVE => Err(Error::OutOfMemory),
            _ => Ok(self.machine.memory.allocate(bytes)),
        }
    }

    pub fn free(&mut self, address: u64) -> Result<(), Error> {
        self.require_idle()?;
        self.machine.memory.free(address).then(|| self.allocations -= 1).ok_or(Error::InvalidValue)
    }

    /// Copies are in the default stream, after the launches.
    pub fn memory(&mut self, address: u64, bytes: usize) -> Result<&mut [u8], Error> {
        self.synchronise()?;
        self.machine.memory.bytes(address, bytes).ok_or(Error::InvalidValue)
    }

    pub fn launch<'a>(
        &mut self,
        function: usize,
        size: [u32; 2],
        argument: impl Fn(usize, usize) -> &'a [u8],
    ) -> Result<(), Error> {
        let (module, name) =
            self.functions.get(function.wrapping_sub(1)).ok_or(Error::InvalidHandle)?;
        let widths = Context::module(&mut self.modules, *module)?
            .parameters(name)
            .map_err(|_| Error::NotFound)?;
        let arguments = widths
            .into_iter()
            .enumerate()
            .map(|(index, bytes)| cubin::number(argument(index, bytes)));
        self.queued.push((function - 1, size, arguments.collect()));
        Ok(())
    }

    pub fn synchronise(&mut self) -> Result<(), Error> {
        for (function, size, arguments) in std::mem::take(&mut self.queued) {
            let (module, name) = &self.functions[function];
            note("launches", &format!("{} {name}", self.device - FIRST_DEVICE));
            let struck =
                !fault().is_empty() && name != "tally" && File::create_new(path("struck")).is_ok();
            let outcome = match fault().as_str() {
                "hang" if struck => loop {
                    thread::park();
                },
                "crash" if struck => process::abort(),
                _ if struck => Err(Trap::Executed),
                _ => self.machine.launch(
                    Context::module(&mut self.modules, *module)?,
                    name,
                    size,
                    &arguments,
                ),
            };
            match outcome {
                Ok(()) => {}
                Err(Trap::BadLaunch(_)) => return Err(Error::InvalidValue),
                Err(_) => return Err(*self.sticky.insert(Error::IllegalAddress)),
            }
        }
        Ok(())
    }
}
