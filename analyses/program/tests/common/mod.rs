use std::path::PathBuf;

use warplab_program::{Error, Options, Program, load};

/// Writes the files to a new folder and loads them.
pub fn try_load(files: &[(&str, &[u8])], options: &Options) -> Result<Program, Error> {
    let folder = tempfile::tempdir().unwrap();
    let write = |&(name, text): &(&str, &[u8])| {
        std::fs::write(folder.path().join(name), text).unwrap();
        folder.path().join(name)
    };
    load(&files.iter().map(write).collect::<Vec<_>>(), options)
}

/// Every `clang` and `clang-N` on the path, without links to one another.
pub fn clangs() -> Vec<PathBuf> {
    let path = std::env::var_os("PATH").unwrap();
    let names = (14..40).map(|version| format!("clang-{version}")).chain(["clang".to_owned()]);
    let find = |name: String| {
        std::env::split_paths(&path).find_map(|it| it.join(&name).canonicalize().ok())
    };
    let mut found: Vec<PathBuf> = names.filter_map(find).collect();
    found.sort();
    found.dedup();
    assert!(!found.is_empty(), "these tests need clang");
    found
}
