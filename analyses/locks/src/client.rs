//! The program that contends for a lock.

use std::fmt::Write;

use warplab_ptx::keywords;

use crate::fix::calls;
use crate::launch::{Extent, Seat, WARP};

pub(crate) const LOCK_VARIABLE: &str = "warplab_lock";
pub(crate) const DATA_VARIABLE: &str = "warplab_data";
pub(crate) const INIT_KERNEL: &str = "warplab_init";
pub(crate) const WRITER_KERNEL: &str = "warplab_writer";
pub(crate) const READER_KERNEL: &str = "warplab_reader";
pub(crate) const SKIPPED_FUNCTION: &str = "warplab_skipped";
/// Stands for a backtick in our messages, as nvcc does not pass one on.
pub(crate) const BACKTICK: &str = "~";
const LOCK_BYTES: u32 = 1 << 20;

keywords! {
    /// What each contender has to itself.
    pub enum Across { Warp = "warp", Cta = "cta" | "block", Gpu = "gpu" }
}

/// A function that is not named here has the name of its field, and `lock_init` for `init`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Lock {
    pub threads: u32,
    pub rounds: u32,
    pub across: Across,
    pub lock: Option<String>,
    pub unlock: Option<String>,
    pub with_lock: Option<String>,
    pub lock_shared: Option<String>,
    pub unlock_shared: Option<String>,
    pub init: Option<String>,
    /// The lock's type, for member functions and templates.
    pub type_name: Option<String>,
}

impl Default for Lock {
    fn default() -> Lock {
        let (lock, unlock, with_lock, lock_shared, unlock_shared, init, type_name) =
            Default::default();
        let (threads, rounds, across) = (2, 1, Across::Cta);
        Lock {
            threads,
            rounds,
            across,
            lock,
            unlock,
            with_lock,
            lock_shared,
            unlock_shared,
            init,
            type_name,
        }
    }
}

impl Lock {
    pub const MAX_THREADS: u32 = 16;
    pub const MAX_ROUNDS: u32 = 16;

    /// The text to compile after the user's, which is `source`.
    pub(crate) fn client(&self, source: &str) -> Result<String, String> {
        if !(1..=Lock::MAX_THREADS).contains(&self.threads)
            || !(1..=Lock::MAX_ROUNDS).contains(&self.rounds)
        {
            return Err(format!(
                "at most {} threads and {} rounds are possible",
                Lock::MAX_THREADS,
                Lock::MAX_ROUNDS
            ));
        }
        let name = |given: &Option<String>, default: &str| {
            let name = given.as_deref().unwrap_or(default);
            let is_name = |c: char| c.is_ascii_alphanumeric() || "_:<>,* ".contains(c);
            match !name.is_empty() && name.chars().all(is_name) {
                true => Ok(name.to_owned()),
                false => Err(format!("`{name}` is not a C++ name")),
            }
        };
        let (lock, unlock) = (name(&self.lock, "lock")?, name(&self.unlock, "unlock")?);
        let (with, init) = (name(&self.with_lock, "with_lock")?, name(&self.init, "lock_init")?);
        let shared = name(&self.lock_shared, "lock_shared")?;
        // A function that the file has, but that cannot be called, must not be passed over.
        let wants = |given: &Option<String>, name: &str| {
            (given.is_some() || calls(source, name)).to_string()
        };
        let wants_pair = self.with_lock.is_none() && (self.lock.is_some() || self.unlock.is_some());
        let message = |text: String| format!("\"warplab: {}\"", text.replace('`', BACKTICK));
        let mut definitions = vec![
            ("LOCK_BYTES", LOCK_BYTES.to_string()),
            ("ROUNDS", self.rounds.to_string()),
            ("WANTS_PAIR", wants_pair.to_string()),
            ("WANTS_WITH", self.with_lock.is_some().to_string()),
            ("WANTS_SHARED", wants(&self.lock_shared, &shared)),
            ("WANTS_INIT", wants(&self.init, &init)),
            ("NO_LOCK", message(format!(
                "found no `__device__ {lock}(T*)` and no `{with}(T*, F body)`; name them with --lock and --unlock or --with-lock, and give --type for member functions and templates"
            ))),
            ("NO_UNLOCK", message("found no unlock function that takes just the lock; name it with --unlock or --unlock-shared".to_owned())),
            ("NO_TOKEN", message("the lock function returns a value, but no unlock function takes that as its second argument; wrap a try-lock in a loop".to_owned())),
            ("NO_SHARED", message(format!("`{shared}` cannot be called with just the lock"))),
            ("NO_INIT", message(format!("`{init}` cannot be called with just the lock"))),
            ("LOCK", lock),
            ("UNLOCK", unlock),
            ("WITH_LOCK", with),
            ("LOCK_SHARED", shared),
            ("UNLOCK_SHARED", name(&self.unlock_shared, "unlock_shared")?),
            ("INIT", init),
        ];
        if self.type_name.is_some() {
            definitions.push(("TYPE", name(&self.type_name, "")?));
        }
        let mut text = String::new();
        for (name, value) in definitions {
            let _ = writeln!(text, "#define WARPLAB_{name} {value}");
        }
        Ok(text + include_str!("client.cuh"))
    }

    pub(crate) fn seats(&self) -> Vec<Seat> {
        let seat = |index: u32| match self.across {
            Across::Warp => {
                let (grid, block) = (Extent::line(1), Extent::line(WARP * self.threads));
                Seat { gpu: 0, cta: 0, thread: WARP * index, grid, block, lanes: 1 }
            }
            Across::Cta | Across::Gpu => {
                let gpu = if self.across == Across::Gpu { index } else { 0 };
                let (grid, block) = (Extent::line(self.threads), Extent::line(1));
                Seat { gpu, cta: index, thread: 0, grid, block, lanes: 1 }
            }
        };
        (0..self.threads).map(seat).collect()
    }

    pub(crate) fn bounds(&self, has_readers: bool) -> String {
        let place = match self.across {
            Across::Warp => "in different warps of one CTA",
            Across::Cta => "in different CTAs of one GPU",
            Across::Gpu => "on different GPUs",
        };
        let times =
            if self.rounds == 1 { "once".to_owned() } else { format!("{} times", self.rounds) };
        let mix = if has_readers { ", in every mix of readers and writers" } else { "" };
        match self.threads {
            1 => format!("1 thread, acquiring {times}{mix}"),
            threads => format!("{threads} contenders {place}, each acquiring {times}{mix}"),
        }
    }
}
