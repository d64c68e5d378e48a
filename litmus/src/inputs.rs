//! From command-line inputs to test files.

use std::fs;
use std::path::{Path, PathBuf};

use warplab_ptx::{Diagnostic, Source};

const MAX_LIST_BYTES: u64 = 256 << 20;
const MAX_DEPTH: usize = 64;

/// The files that `inputs` name, in order. An input is a file; a folder, which stands for every
/// `*.litmus` below it; or a list of inputs, one a line, whose name starts with `@`.
/// A bad input is an error in its place, so that the rest can still be processed.
pub fn input_files(
    inputs: &[PathBuf],
) -> impl Iterator<Item = Result<PathBuf, Diagnostic>> + use<> {
    let pending = inputs.iter().rev().map(|path| Pending::Input(path.clone())).collect();
    Walk { pending, open: Vec::new() }
}

enum Pending {
    /// Named by the user, so it must lead to a test.
    Input(PathBuf),
    File(PathBuf),
    Folder(PathBuf),
    /// Marks the end of a folder's or list's entries.
    Close,
}

/// A folder or list whose entries are being gone through.
struct Open {
    real_path: PathBuf,
    /// Set while a user's input has not led to any test.
    fruitless: Option<PathBuf>,
}

struct Walk {
    pending: Vec<Pending>,
    open: Vec<Open>,
}

fn problem(path: &Path, message: impl Into<String>) -> Diagnostic {
    Diagnostic::in_file(path.display().to_string(), message)
}

fn unreadable(path: &Path) -> impl Fn(std::io::Error) -> Diagnostic {
    move |error| problem(path, format!("cannot be read: {error}"))
}

/// The list that `path` names: herd's `folder/@all`, or `@file` for a list of any name.
fn list_named(path: &Path) -> Option<PathBuf> {
    let is_herd_list = path.file_name()?.as_encoded_bytes().starts_with(b"@");
    if is_herd_list && path.is_file() {
        return Some(path.to_owned());
    }
    path.to_str()?.strip_prefix('@').filter(|_| !path.exists()).map(PathBuf::from)
}

fn list_entries(list: &Path) -> Result<Vec<Pending>, Diagnostic> {
    let source = Source::read(list, MAX_LIST_BYTES)?;
    let folder = list.parent().unwrap_or(Path::new(""));
    let lines = source
        .text()
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty() && !line.starts_with('#'));
    Ok(lines.map(|line| Pending::Input(folder.join(line))).collect())
}

fn folder_entries(folder: &Path) -> Result<Vec<Pending>, Diagnostic> {
    let mut found: Vec<(PathBuf, bool)> = Vec::new();
    for entry in fs::read_dir(folder).map_err(unreadable(folder))? {
        let entry = entry.map_err(unreadable(folder))?;
        let (path, kind) = (entry.path(), entry.file_type().map_err(unreadable(folder))?);
        let is_folder = kind.is_dir() || (kind.is_symlink() && path.is_dir());
        if is_folder || path.extension().is_some_and(|extension| extension == "litmus") {
            found.push((path, is_folder));
        }
    }
    found.sort_unstable_by(|(a, _), (b, _)| a.as_os_str().cmp(b.as_os_str()));
    Ok(found
        .into_iter()
        .map(
            |(path, is_folder)| if is_folder { Pending::Folder(path) } else { Pending::File(path) },
        )
        .collect())
}

impl Walk {
    fn enter(&mut self, path: &Path, named_by_user: bool) -> Result<(), Diagnostic> {
        let real_path = path.canonicalize().map_err(unreadable(path))?;
        if self.open.iter().any(|open| open.real_path == real_path) {
            return if named_by_user { Err(problem(path, "includes itself")) } else { Ok(()) };
        }
        if self.open.len() >= MAX_DEPTH {
            return Err(problem(path, format!("is nested deeper than the limit of {MAX_DEPTH}")));
        }
        let entries = if path.is_dir() { folder_entries(path)? } else { list_entries(path)? };
        self.open.push(Open { real_path, fruitless: named_by_user.then(|| path.to_owned()) });
        self.pending.push(Pending::Close);
        self.pending.extend(entries.into_iter().rev());
        Ok(())
    }

    fn visit(&mut self, next: Pending) -> Result<Option<PathBuf>, Diagnostic> {
        match next {
            Pending::File(path) => return Ok(Some(path)),
            Pending::Folder(path) => self.enter(&path, false)?,
            Pending::Input(path) => match list_named(&path) {
                Some(list) => self.enter(&list, true)?,
                None if path.is_dir() => self.enter(&path, true)?,
                None => return Ok(Some(path)),
            },
            Pending::Close => {
                if let Some(path) = self.open.pop().and_then(|open| open.fruitless) {
                    return Err(problem(&path, "holds no `.litmus` file"));
                }
            }
        }
        Ok(None)
    }
}

impl Iterator for Walk {
    type Item = Result<PathBuf, Diagnostic>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let next = self.pending.pop()?;
            if let Some(found) = self.visit(next).transpose() {
                self.open.iter_mut().for_each(|open| open.fruitless = None);
                return Some(found);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(root: &Path, input: PathBuf) -> Vec<String> {
        input_files(&[input])
            .map(|file| match file {
                Ok(path) => path.strip_prefix(root).unwrap().display().to_string(),
                Err(error) => error.message().to_owned(),
            })
            .collect()
    }

    #[test]
    fn folders_and_lists_are_expanded_in_order() {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path();
        fs::create_dir_all(root.join("sub/empty")).unwrap();
        for file in ["b.litmus", "a.litmus", "notes.txt", "sub/c.litmus"] {
            fs::write(root.join(file), "").unwrap();
        }
        fs::write(root.join("@all"), "\u{feff}# comment\r\nb.litmus\r\n\r\n sub \r\n@all\r\n")
            .unwrap();
        fs::write(root.join("plain.txt"), "a.litmus\n").unwrap();
        #[cfg(unix)]
        std::os::unix::fs::symlink(root, root.join("sub/loop")).unwrap();

        assert_eq!(found(root, root.into()), ["a.litmus", "b.litmus", "sub/c.litmus"]);
        let listed = found(root, root.join("@all"));
        assert_eq!(listed[..2], ["b.litmus", "sub/c.litmus"]);
        assert_eq!(listed.last().unwrap(), "includes itself");
        assert_eq!(found(root, format!("@{}/plain.txt", root.display()).into()), ["a.litmus"]);
        assert_eq!(found(root, root.join("sub/empty")), ["holds no `.litmus` file"]);
    }
}
