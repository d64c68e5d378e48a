//! Where a test's threads stand in the GPU's hierarchy.

use std::fmt;

use warplab_ptx::{Keyword, Scope, keywords};

keywords! {
    /// From narrowest to widest.
    pub enum Level {
        Warp = "warp",
        Cta = "cta" | "block",
        Cluster = "cluster",
        Kernel = "kernel" | "grid",
        Device = "device" | "gpu",
        System = "system" | "sys",
    }
}

impl From<Scope> for Level {
    fn from(scope: Scope) -> Level {
        match scope {
            Scope::Cta => Level::Cta,
            Scope::Cluster => Level::Cluster,
            Scope::Gpu => Level::Device,
            Scope::Sys => Level::System,
        }
    }
}

const LEVELS: usize = Level::ALL.len();

/// A partition of the threads at every [`Level`], each one coarser than the last.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ScopeTree {
    /// For each thread and level, the lowest thread of its group.
    leaders: Vec<[usize; LEVELS]>,
}

impl ScopeTree {
    /// The tree in which `meet(a, b)`, for `a < b`, is the narrowest level that holds both threads.
    /// Threads that meet a third at some level meet each other there too.
    pub fn new(threads: usize, meet: impl Fn(usize, usize) -> Level) -> ScopeTree {
        let mut leaders: Vec<[usize; LEVELS]> =
            (0..threads).map(|thread| [thread; LEVELS]).collect();
        for b in 0..threads {
            for a in 0..b {
                for level in meet(a, b) as usize..LEVELS {
                    let (first, second) = (leaders[a][level], leaders[b][level]);
                    if first != second {
                        let merged =
                            leaders.iter_mut().filter(|thread| thread[level] == first.max(second));
                        merged.for_each(|thread| thread[level] = first.min(second));
                    }
                }
            }
        }
        ScopeTree { leaders }
    }

    /// Every thread in a CTA of its own, in one kernel.
    pub fn inter_cta(threads: usize) -> ScopeTree {
        ScopeTree::new(threads, |_, _| Level::Kernel)
    }

    pub fn threads(&self) -> usize {
        self.leaders.len()
    }

    /// Whether two threads are in the same warp, CTA and so on.
    pub fn same(&self, level: Level, a: usize, b: usize) -> bool {
        self.leaders[a][level as usize] == self.leaders[b][level as usize]
    }

    /// The narrowest level that holds both threads.
    pub fn meet(&self, a: usize, b: usize) -> Level {
        Level::ALL.iter().copied().find(|&level| self.same(level, a, b)).unwrap_or(Level::System)
    }

    /// The groups of threads at a level, ordered by their lowest threads.
    pub fn groups(&self, level: Level) -> Vec<Vec<usize>> {
        self.split(&(0..self.threads()).collect::<Vec<usize>>(), level)
    }

    /// Those of `threads` that stand together at a level, in the order of their first members.
    pub fn split(&self, threads: &[usize], level: Level) -> Vec<Vec<usize>> {
        let mut groups: Vec<Vec<usize>> = Vec::new();
        for &thread in threads {
            match groups.iter_mut().find(|group| self.same(level, group[0], thread)) {
                Some(group) => group.push(thread),
                None => groups.push(vec![thread]),
            }
        }
        groups
    }

    /// Whether `level` is where some two threads meet.
    pub fn uses(&self, level: Level) -> bool {
        (0..self.threads()).any(|b| (0..b).any(|a| self.meet(a, b) == level))
    }

    fn write_group(
        &self,
        f: &mut fmt::Formatter<'_>,
        levels: &[Level],
        threads: &[usize],
    ) -> fmt::Result {
        write!(f, "({}", levels[0])?;
        match levels.get(1) {
            None => threads.iter().try_for_each(|thread| write!(f, " P{thread}"))?,
            Some(&inner) => {
                for group in self.split(threads, inner) {
                    f.write_str(" ")?;
                    self.write_group(f, &levels[1..], &group)?;
                }
            }
        }
        f.write_str(")")
    }
}

/// The S-expression of GPU_PTX. Clusters and the system are written only where threads meet there.
impl fmt::Display for ScopeTree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let written =
            |level: &Level| !matches!(level, Level::Cluster | Level::System) || self.uses(*level);
        let levels: Vec<Level> = Level::ALL.iter().rev().copied().filter(written).collect();
        self.write_group(f, &levels, &(0..self.threads()).collect::<Vec<usize>>())
    }
}
