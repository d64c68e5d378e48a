//! `sass`, `run`, `campaign`, `tune` and `doctor`, as users call them.

mod campaign;
mod cuda;
mod interruptions;
mod sass;
mod tune;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;
use warplab_ptx::toolkit::Toolkit;

const PROGRAM: &str = env!("CARGO_BIN_EXE_warplab");
const SIX_FAMILIES: &str = "gen --edges Rfe,Fre,Coe,Pod** --size 4 --out tests";

/// A folder to work in.
struct Lab {
    folder: TempDir,
    variables: Vec<(&'static str, PathBuf)>,
}

struct Done {
    status: i32,
    out: String,
    err: String,
}

impl Lab {
    fn new() -> Lab {
        let toolkit = Toolkit::find().unwrap_or_else(|error| panic!("{error}"));
        // The tests share kernels with each other, but not with the user.
        let cache = Path::new(env!("CARGO_TARGET_TMPDIR")).join("cache");
        let variables =
            vec![("WARPLAB_CUDA", toolkit.folder().to_owned()), ("WARPLAB_CACHE", cache)];
        Lab { folder: TempDir::new().unwrap(), variables }
    }

    /// With the six two-thread families in `tests`.
    fn with_tests() -> Lab {
        let lab = Lab::new();
        lab.succeed(SIX_FAMILIES);
        lab
    }

    fn set(mut self, name: &'static str, value: impl Into<PathBuf>) -> Lab {
        self.variables.push((name, value.into()));
        self
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    fn program(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.folder.path()).envs(self.variables.iter().cloned());
        command
    }

    fn command(&self, words: &str) -> Command {
        let mut command = self.program(PROGRAM);
        command.args(words.split_whitespace());
        command
    }

    fn run(&self, words: &str) -> Done {
        Done::of(&mut self.command(words))
    }

    /// Runs a shell command, in which `warplab` is the program under test.
    fn shell(&self, line: &str) -> Done {
        let line = format!("warplab() {{ \"$0\" \"$@\"; }}; {line}");
        Done::of(self.program("sh").args(["-c", &line, PROGRAM]))
    }

    fn succeed(&self, words: &str) -> Done {
        self.run(words).expect(0, "")
    }

    fn log(&self, name: &str) -> Vec<Value> {
        json_lines(&self.read(name))
    }
}

impl Done {
    fn of(command: &mut Command) -> Done {
        let done = command.output().unwrap();
        let [out, err] = [done.stdout, done.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Done { status: done.status.code().unwrap(), out, err }
    }

    #[track_caller]
    fn expect(self, status: i32, remark: &str) -> Done {
        let Done { out, err, .. } = &self;
        assert!(
            self.status == status && err.contains(remark),
            "status {}\n{out}\n{err}",
            self.status
        );
        self
    }
}

fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Each test's histogram. No test may be there twice.
fn histograms(records: &[Value]) -> BTreeMap<String, Value> {
    let entry =
        |record: &Value| (record["test"].as_str().unwrap().to_owned(), record["histogram"].clone());
    let histograms: BTreeMap<String, Value> = records.iter().map(entry).collect();
    assert_eq!(histograms.len(), records.len());
    histograms
}

fn example(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("examples").join(name)).unwrap()
}

/// Message passing, with `reader` between the loads and the threads as `tree` says.
fn message_passing(name: &str, reader: &str, tree: &str) -> String {
    format!(
        "GPU_PTX {name}
{{ 1:.reg .s32 r0; 1:.reg .s32 r1; 1:.reg .b64 r2; 1:.reg .b64 r3 = x; }}
 P0              | P1                ;
 st.cg.s32 [x],1 | ld.cg.s32 r0,[y]  ;
 membar.gl       | cvt.u64.u32 r2,r0 ;
 st.cg.s32 [y],1 | {reader}          ;
                 | add.u64 r3,r3,r2  ;
                 | ld.cg.s32 r1,[r3] ;
{tree}
x: global, y: global
exists (1:r0=1 /\\ 1:r1=0)
"
    )
}

const KEPT: &str = "and.b64 r2,r2,0x80000000";
const CUT: &str = "xor.b64 r2,r2,r2";
const TWO_CTAS: &str = "(kernel (cta P0) (cta P1))";
const TWO_GPUS: &str = "(system (device P0) (device P1))";
