//! The part of libcuda that warplab calls, over the simulator. Only tests load it.
//!
//! Each call is checked against the rules in the driver API's documentation (`cuda.h`). These
//! variables set it up:
//!
//! - `STAND_IN_FOLDER`: where it writes `violations`, `launches` and each loaded cubin.
//! - `STAND_IN_GPUS`: the architecture of each GPU, as in `90,90,86`.
//! - `STAND_IN_FAULT`: `hang`, `sticky`, `crash` or `lost` strikes the first test that any process
//!   runs. `mismatch` makes the driver refuse to start.

#![expect(unsafe_code, reason = "this is the other side of the driver boundary")]

mod cubin;
mod driver;

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::{ptr, slice};

use driver::{Error, call};

type Handle = *mut c_void;

/// Stores a call's result where the caller asked.
unsafe fn give<T>(out: *mut T, value: T) -> Result<(), Error> {
    // SAFETY: the API requires a valid pointer, and null is refused.
    *unsafe { out.as_mut() }.ok_or(Error::InvalidValue)? = value;
    Ok(())
}

#[unsafe(no_mangle)]
extern "C" fn cuInit(flags: c_uint) -> c_int {
    call("cuInit", |driver| driver.initialise(flags))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuDriverGetVersion(out: *mut c_int) -> c_int {
    call("cuDriverGetVersion", |_| unsafe { give(out, 13_050) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuGetErrorString(_: c_int, out: *mut *const c_char) -> c_int {
    call("cuGetErrorString", |_| unsafe { give(out, c"from the stand-in".as_ptr()) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuDeviceGetCount(out: *mut c_int) -> c_int {
    call("cuDeviceGetCount", |driver| unsafe { give(out, driver.gpus()?.len() as c_int) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuDeviceGet(out: *mut c_int, ordinal: c_int) -> c_int {
    call("cuDeviceGet", |driver| unsafe { give(out, driver.device(ordinal)?) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuDeviceGetName(out: *mut u8, room: c_int, device: c_int) -> c_int {
    call("cuDeviceGetName", |driver| {
        let name = format!("Stand-in {}\0", driver.architecture(device)?);
        let out = unsafe { slice::from_raw_parts_mut(out, room as usize) };
        out.get_mut(..name.len()).ok_or(Error::InvalidValue)?.copy_from_slice(name.as_bytes());
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuDeviceGetAttribute(out: *mut c_int, which: c_int, device: c_int) -> c_int {
    call("cuDeviceGetAttribute", |driver| unsafe { give(out, driver.attribute(which, device)?) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuDevicePrimaryCtxRetain(out: *mut Handle, device: c_int) -> c_int {
    call("cuDevicePrimaryCtxRetain", |driver| unsafe {
        give(out, ptr::without_provenance_mut(driver.retain(device)?))
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuDevicePrimaryCtxRelease_v2(device: c_int) -> c_int {
    call("cuDevicePrimaryCtxRelease", |driver| driver.release(device))
}

#[unsafe(no_mangle)]
extern "C" fn cuCtxSetCurrent(context: Handle) -> c_int {
    call("cuCtxSetCurrent", |driver| driver.make_current(context.addr()))
}

#[unsafe(no_mangle)]
extern "C" fn cuCtxSynchronize() -> c_int {
    call("cuCtxSynchronize", |driver| driver.context()?.synchronise())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuModuleLoadData(out: *mut Handle, image: *const u8) -> c_int {
    call("cuModuleLoadData", |driver| unsafe {
        let image = cubin::extent(|length| slice::from_raw_parts(image, length));
        let module = driver.context()?.load(image.ok_or(Error::InvalidImage)?)?;
        give(out, ptr::without_provenance_mut(module))
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuModuleUnload(module: Handle) -> c_int {
    call("cuModuleUnload", |driver| driver.context()?.unload(module.addr()))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuModuleGetFunction(
    out: *mut Handle,
    module: Handle,
    name: *const c_char,
) -> c_int {
    call("cuModuleGetFunction", |driver| unsafe {
        let name = CStr::from_ptr(name).to_string_lossy();
        give(out, ptr::without_provenance_mut(driver.context()?.function(module.addr(), &name)?))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuMemAlloc_v2(out: *mut u64, bytes: usize) -> c_int {
    call("cuMemAlloc", |driver| unsafe { give(out, driver.context()?.allocate(bytes)?) })
}

#[unsafe(no_mangle)]
extern "C" fn cuMemFree_v2(address: u64) -> c_int {
    call("cuMemFree", |driver| driver.context()?.free(address))
}

#[unsafe(no_mangle)]
extern "C" fn cuMemsetD8_v2(address: u64, value: u8, bytes: usize) -> c_int {
    call("cuMemsetD8", |driver| driver.context()?.memory(address, bytes).map(|to| to.fill(value)))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuMemcpyHtoD_v2(address: u64, from: *const u8, bytes: usize) -> c_int {
    call("cuMemcpyHtoD", |driver| {
        let from = unsafe { slice::from_raw_parts(from, bytes) };
        driver.context()?.memory(address, bytes).map(|to| to.copy_from_slice(from))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuMemcpyDtoH_v2(to: *mut u8, address: u64, bytes: usize) -> c_int {
    call("cuMemcpyDtoH", |driver| {
        let to = unsafe { slice::from_raw_parts_mut(to, bytes) };
        driver.context()?.memory(address, bytes).map(|from| to.copy_from_slice(from))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuLaunchKernel(
    function: Handle,
    grid_x: c_uint,
    grid_y: c_uint,
    grid_z: c_uint,
    block_x: c_uint,
    block_y: c_uint,
    block_z: c_uint,
    shared_bytes: c_uint,
    stream: Handle,
    parameters: *const *const u8,
    extra: *const Handle,
) -> c_int {
    call("cuLaunchKernel", |driver| {
        let is_plain = [grid_y, grid_z, block_y, block_z] == [1; 4] && shared_bytes == 0;
        if !(is_plain && stream.is_null() && extra.is_null()) || parameters.is_null() {
            return Err(Error::InvalidValue);
        }
        // The kernel's image says how many parameters there are, and how wide.
        let argument = |index: usize, bytes: usize| unsafe {
            slice::from_raw_parts(*parameters.add(index), bytes)
        };
        driver.context()?.launch(function.addr(), [grid_x, block_x], argument)
    })
}
