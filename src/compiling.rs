//! What the subcommands that assemble tests have in common.

use warplab_ptx::toolkit::{Toolkit, cache_folder};
use warplab_runner::Compiler;

use crate::status::Failure;

#[derive(clap::Args, Clone, Copy)]
pub struct CacheArgs {
    /// Assemble every test anew, and keep nothing
    #[arg(long)]
    no_cache: bool,
}

impl CacheArgs {
    pub fn compiler(self, toolkit: &Toolkit, architecture: u32) -> Result<Compiler, Failure> {
        let cache = cache_folder().filter(|_| !self.no_cache).map(|folder| folder.join("kernels"));
        Compiler::new(toolkit.clone(), architecture, cache).map_err(Failure::missing)
    }
}

/// Reads `sm_90`, `sm90` or `90`.
pub fn architecture(text: &str) -> Result<u32, String> {
    let number = text.trim().trim_start_matches("sm").trim_start_matches('_');
    number.parse().map_err(|_| "expected an architecture, such as `sm_90`".to_owned())
}
