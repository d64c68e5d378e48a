//! The analysis against programs with known answers, and against exhaustive interleaving.

mod interleavings;
mod machine;
mod pairs;

use std::path::PathBuf;

use warplab_deadlock::{Report, analyse};
use warplab_program::{Options, load};

/// Analyses a program that is given as text.
fn check(name: &str, text: &str, flags: &[&str]) -> Report {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    std::fs::write(&path, text).unwrap();
    let options = Options {
        flags: flags.iter().map(|&flag| flag.to_owned()).collect(),
        clang: std::env::var_os("WARPLAB_CLANG").map(PathBuf::from),
        ..Options::default()
    };
    let program = load(&[path], &options).unwrap_or_else(|error| panic!("{error}\n{text}"));
    analyse(&program, Default::default())
}
