//! `warplab setup`

use std::io::{self, Write};

use warplab_ptx::toolkit::{self, ToolError, Toolkit};

use crate::output::tell;
use crate::status::{Failure, Status};

pub fn run() -> Result<Status, Failure> {
    if let Err(ToolError::NotFound(_)) = toolkit::find_nvcc().and(Toolkit::find()) {
        tell("Downloading NVIDIA's tools, which take 350 MB on disk. Their licence applies.");
        toolkit::install()?;
    }
    let toolkit = Toolkit::find()?;
    writeln!(io::stdout(), "CUDA {} is in {}", toolkit.version(), toolkit.folder().display())?;
    Ok(Status::Done)
}
