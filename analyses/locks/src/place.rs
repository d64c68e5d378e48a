//! Where an instruction comes from, in the user's own files.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt::{self, Display, Formatter};
use std::path::Path;

use serde::Serialize;
use warplab_ptx::{Module, Source};

use crate::Job;
use crate::job::MAX_FILE_BYTES;
use crate::nvcc::{CLIENT_FILE, USER_FILE};

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[non_exhaustive]
pub struct Place {
    pub file: String,
    pub line: u32,
    /// The line without its indentation, or nothing if the file cannot be read.
    pub text: String,
}

impl Display for Place {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

impl Place {
    pub(crate) fn new(source: &Source, line: u32) -> Place {
        let text = source.text().lines().nth((line as usize).wrapping_sub(1)).unwrap_or("");
        let text = text.trim().replace(char::is_control, " ");
        Place { file: source.name().to_owned(), line, text }
    }

    /// Without the folders.
    pub(crate) fn short(&self) -> String {
        format!("{}:{}", self.file.rsplit(['/', '\\']).next().unwrap_or(""), self.line)
    }
}

/// A file number of the line table, and a line.
pub(crate) type Frame = (u32, u32);

pub(crate) struct Files<'a> {
    ptx: &'a Source,
    line_starts: Vec<usize>,
    main: Source,
    paths: HashMap<u32, &'a str>,
    sources: RefCell<HashMap<u32, Source>>,
    places: RefCell<HashMap<Frame, Place>>,
}

fn is_library(path: &str) -> bool {
    const MARKS: [&str; 7] = [
        "/bin/../",
        "/include/cccl/",
        "/include/cuda/",
        "/include/crt/",
        "/usr/include/",
        "/usr/local/cuda",
        "/NVIDIA GPU Computing Toolkit/",
    ];
    let path = path.replace("\\\\", "/");
    MARKS.iter().any(|mark| path.contains(mark))
}

impl<'a> Files<'a> {
    pub fn new(job: &Job, text: &str, ptx: &'a Source, module: &'a Module) -> Files<'a> {
        Files {
            ptx,
            line_starts: ptx.text().match_indices('\n').map(|(end, _)| end + 1).collect(),
            main: Source::new(job.source.name(), text),
            paths: module.files.iter().map(|(number, path)| (*number, path.as_str())).collect(),
            sources: RefCell::default(),
            places: RefCell::default(),
        }
    }

    fn is(&self, file: u32, name: &str) -> bool {
        self.paths.get(&file).is_some_and(|path| path.ends_with(name))
    }

    /// The lines of the checked file among `frames`.
    pub fn main_lines(&self, frames: &[Frame]) -> Vec<u32> {
        frames.iter().filter(|frame| self.is(frame.0, USER_FILE)).map(|frame| frame.1).collect()
    }

    /// The innermost of `frames` that the user wrote, or else the PTX at `offset`.
    pub fn place(&self, frames: &[Frame], offset: usize) -> Place {
        let is_users = |&&(file, line): &&Frame| {
            let path = self.paths.get(&file);
            line > 0 && path.is_some_and(|path| !is_library(path) && !path.ends_with(CLIENT_FILE))
        };
        let Some(&(file, line)) = frames.iter().find(is_users) else {
            let index = self.line_starts.partition_point(|&start| start <= offset);
            let start = index.checked_sub(1).map_or(0, |index| self.line_starts[index]);
            let text = self.ptx.text()[start..].lines().next().unwrap_or("");
            let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
            return Place { file: self.ptx.name().to_owned(), line: index as u32 + 1, text };
        };
        let find = || {
            if self.is(file, USER_FILE) {
                return Place::new(&self.main, line);
            }
            let path = self.paths[&file];
            let read = || {
                let path = Some(Path::new(path)).filter(|path| path.is_file())?;
                Source::read(path, MAX_FILE_BYTES).ok()
            };
            let read = || read().unwrap_or_else(|| Source::new(path, ""));
            Place::new(self.sources.borrow_mut().entry(file).or_insert_with(read), line)
        };
        self.places.borrow_mut().entry((file, line)).or_insert_with(find).clone()
    }
}
