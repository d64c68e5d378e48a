//! A GPU, through the CUDA driver, which is loaded at run time.

#![expect(unsafe_code, reason = "this is the driver boundary")]

use std::ffi::{CString, c_void};

use cudarc::driver::result::{self as driver, DriverError};
use cudarc::driver::sys::{self, CUdevice_attribute as Attribute, CUresult};
use warplab_logs::DeviceKind;

use super::{Binary, Buffer, Device, DeviceError, Identity, Job};

/// Enough that seating and reading back take a small part of the time.
const LAUNCHES_PER_JOB: u64 = 256;

#[derive(Debug)]
pub struct CudaDevice {
    identity: Identity,
    device: sys::CUdevice,
    context: sys::CUcontext,
    /// The last module, under its digest.
    loaded: Option<(String, sys::CUmodule)>,
}

// SAFETY: the driver's handles may be used on any thread where their context is current, and
// every method makes it so.
unsafe impl Send for CudaDevice {}

fn describe(error: DriverError) -> String {
    match error.error_string() {
        Ok(text) => format!("{:?} ({})", error.0, text.to_string_lossy()),
        Err(_) => format!("{:?}", error.0),
    }
}

fn unavailable(error: DriverError) -> DeviceError {
    DeviceError::Unavailable(format!("the CUDA driver reports {}", describe(error)))
}

/// Starts the driver, and counts its GPUs.
fn start() -> Result<i32, DeviceError> {
    let absent = |what: &str| DeviceError::Absent(what.to_owned());
    // SAFETY: this loads NVIDIA's library, whose initialisers are trusted. cudarc would panic on
    // the first call if it were missing.
    if !unsafe { sys::is_culib_present() } {
        return Err(absent("there is no CUDA driver (libcuda) on this machine"));
    }
    match driver::init().and_then(|()| driver::device::get_count()) {
        Ok(0) | Err(DriverError(CUresult::CUDA_ERROR_NO_DEVICE)) => {
            Err(absent("the CUDA driver finds no GPU"))
        }
        Err(DriverError(CUresult::CUDA_ERROR_STUB_LIBRARY)) => {
            Err(absent("the libcuda here is a toolkit's stub, not a driver"))
        }
        count => count.map_err(unavailable),
    }
}

fn identify(device: sys::CUdevice) -> Result<Identity, DriverError> {
    // SAFETY: `device` comes from the driver.
    let attribute =
        |attribute: Attribute| unsafe { driver::device::get_attribute(device, attribute) };
    let major = attribute(Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR)?;
    let minor = attribute(Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)?;
    let mut version = 0;
    // SAFETY: the pointer is to a live integer.
    unsafe { sys::cuDriverGetVersion(&mut version) }.result()?;
    Ok(Identity {
        kind: DeviceKind::Cuda,
        name: driver::device::get_name(device)?,
        architecture: (major * 10 + minor) as u32,
        driver: Some(format!("{}.{}", version / 1000, version % 1000 / 10)),
        multiprocessors: attribute(Attribute::CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT)? as usize,
        launches_per_job: LAUNCHES_PER_JOB,
    })
}

/// Device memory, freed when it is dropped.
struct Allocation(sys::CUdeviceptr);

impl Allocation {
    fn new(buffer: &Buffer) -> Result<Allocation, DriverError> {
        // SAFETY: the context is current, and each write covers exactly the new allocation.
        unsafe {
            let allocation = Allocation(driver::malloc_sync(buffer.bytes())?);
            match buffer {
                Buffer::Holding(contents) => driver::memcpy_htod_sync(allocation.0, contents)?,
                Buffer::Zeroed(bytes) => driver::memset_d8_sync(allocation.0, 0, *bytes)?,
                Buffer::Uninitialised(_) => {}
            }
            Ok(allocation)
        }
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        // SAFETY: it came from `malloc_sync`, and the kernels that use it have ended.
        let _ = unsafe { driver::free_sync(self.0) };
    }
}

impl CudaDevice {
    /// The machine's GPUs, in the driver's order. There is at least one.
    pub fn list() -> Result<Vec<Identity>, DeviceError> {
        let identities = (0..start()?).map(|ordinal| identify(driver::device::get(ordinal)?));
        identities.collect::<Result<_, _>>().map_err(unavailable)
    }

    pub fn open(ordinal: u16) -> Result<CudaDevice, DeviceError> {
        start()?;
        let device = driver::device::get(ordinal.into()).map_err(unavailable)?;
        let identity = identify(device).map_err(unavailable)?;
        // SAFETY: `device` comes from the driver. `drop` releases the context.
        let context = unsafe { driver::primary_ctx::retain(device) }.map_err(unavailable)?;
        Ok(CudaDevice { identity, device, context, loaded: None })
    }

    fn unload(&mut self) -> Result<(), DriverError> {
        // SAFETY: the context is retained, and the module is loaded in it and no longer used.
        unsafe {
            driver::ctx::set_current(self.context)?;
            self.loaded.take().map_or(Ok(()), |(_, module)| driver::module::unload(module))
        }
    }

    /// Only the cubin goes to the driver, so the driver has nothing to compile.
    fn load(&mut self, binary: &Binary) -> Result<sys::CUmodule, DriverError> {
        if let Some((_, module)) =
            self.loaded.as_ref().filter(|(digest, _)| *digest == binary.digest)
        {
            return Ok(*module);
        }
        self.unload()?;
        // SAFETY: the image is a whole ELF file from ptxas, and the driver copies it.
        let module = unsafe { driver::module::load_data(binary.cubin.as_ptr().cast()) }?;
        self.loaded = Some((binary.digest.clone(), module));
        Ok(module)
    }

    /// All of it goes to the default stream, which runs one thing after another.
    fn execute(&self, module: sys::CUmodule, job: &Job) -> Result<Vec<u8>, DriverError> {
        // SAFETY: the context is retained.
        unsafe { driver::ctx::set_current(self.context) }?;
        let buffers =
            job.buffers.iter().map(Allocation::new).collect::<Result<Vec<Allocation>, _>>()?;
        let addresses: Vec<u64> = buffers.iter().map(|buffer| buffer.0).collect();
        let launched = job.launches.iter().try_for_each(|launch| {
            let name = CString::new(launch.kernel.as_str()).unwrap_or_default();
            let mut values = launch.values(&addresses);
            let mut pointers: Vec<*mut c_void> =
                values.iter_mut().map(|value| std::ptr::from_mut(value).cast()).collect();
            let (grid, block) = ((launch.grid, 1, 1), (launch.block, 1, 1));
            // SAFETY: there is a pointer for each parameter. None is wider than its 64-bit value,
            // and CUDA's hosts are little-endian, so a narrower one gets the low bytes.
            unsafe {
                let function = driver::module::get_function(module, name)?;
                driver::launch_kernel(
                    function,
                    grid,
                    block,
                    0,
                    driver::stream::null(),
                    &mut pointers,
                )
            }
        });
        // Even after a failed launch: freeing a buffer need not wait for the kernels that use it.
        launched.and(driver::ctx::synchronize())?;
        let mut result = vec![0; job.buffers[job.result].bytes()];
        // SAFETY: `result` has the size of the allocation.
        unsafe { driver::memcpy_dtoh_sync(&mut result, addresses[job.result]) }?;
        Ok(result)
    }
}

impl Device for CudaDevice {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn run(&mut self, binary: &Binary, job: &Job) -> Result<Vec<u8>, DeviceError> {
        let module = self.load(binary).map_err(|error| {
            DeviceError::Unavailable(format!(
                "the driver, which is for CUDA {}, cannot load the cubin: {}. If the toolkit is \
                 newer, set WARPLAB_CUDA to one of the driver's major version",
                self.identity.driver.as_deref().unwrap_or("?"),
                describe(error)
            ))
        })?;
        self.execute(module, job).map_err(|error| match error.0 {
            // Another program's use of the GPU is no fault of this test.
            CUresult::CUDA_ERROR_OUT_OF_MEMORY => unavailable(error),
            _ => DeviceError::Failed(describe(error)),
        })
    }
}

impl Drop for CudaDevice {
    fn drop(&mut self) {
        let _ = self.unload();
        // SAFETY: `open` retained the context, and nothing uses it from here on.
        let _ = unsafe { driver::primary_ctx::release(self.device) };
    }
}
