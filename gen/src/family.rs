//! The community's names for the shapes of tests.

use warplab_ptx::{Keyword, keywords};

use crate::cycle::{Cycle, Node};
use crate::edge::Direction;

keywords! {
    /// A thread's first and last access, in the order that decides which thread is P0.
    pub enum Shape {
        Write = "W",
        WriteWrite = "WW",
        ReadRead = "RR",
        ReadWrite = "RW",
        WriteRead = "WR",
        Read = "R",
    }
}

impl Shape {
    pub fn of(thread: &[Node]) -> Shape {
        use Direction::{Read, Write};
        match (thread[0].direction, thread[1..].last().map(|node| node.direction)) {
            (Write, None) => Shape::Write,
            (Write, Some(Write)) => Shape::WriteWrite,
            (Write, Some(Read)) => Shape::WriteRead,
            (Read, None) => Shape::Read,
            (Read, Some(Write)) => Shape::ReadWrite,
            (Read, Some(Read)) => Shape::ReadRead,
        }
    }
}

/// Nicknames and their threads. Any other family is named by its threads.
const NICKNAMES: [(&str, &str); 29] = [
    ("MP", "WW+RR"),
    ("SB", "WR+WR"),
    ("LB", "RW+RW"),
    ("R", "WW+WR"),
    ("S", "WW+RW"),
    ("2+2W", "WW+WW"),
    ("WRC", "W+RW+RR"),
    ("RWC", "W+RR+WR"),
    ("WWC", "W+RW+RW"),
    ("WRR+2W", "W+RR+WW"),
    ("WRW+2W", "W+RW+WW"),
    ("WRW+WR", "W+RW+WR"),
    ("ISA2", "WW+RW+RR"),
    ("W+RWC", "WW+RR+WR"),
    ("Z6.0", "WW+RW+WR"),
    ("Z6.1", "WW+WW+RW"),
    ("Z6.2", "WW+RW+RW"),
    ("Z6.3", "WW+WW+RR"),
    ("Z6.4", "WW+WR+WR"),
    ("Z6.5", "WW+WW+WR"),
    ("3.SB", "WR+WR+WR"),
    ("3.LB", "RW+RW+RW"),
    ("3.2W", "WW+WW+WW"),
    ("IRIW", "W+RR+W+RR"),
    ("IRRWIW", "W+RR+W+RW"),
    ("IRWIW", "W+RW+W+RW"),
    ("4.SB", "WR+WR+WR+WR"),
    ("4.LB", "RW+RW+RW+RW"),
    ("4.2W", "WW+WW+WW+WW"),
];

/// Nicknames of tests with one location.
const COHERENCE: [(&str, &str); 6] = [
    ("coRR", "W+RR"),
    ("coRW1", "RW"),
    ("coRW2", "W+RW"),
    ("coWR", "W+WR"),
    ("coWR0", "WR"),
    ("coWW", "WW"),
];

impl Cycle {
    pub fn family(&self) -> String {
        let threads = self.shapes().map(Shape::word).collect::<Vec<_>>().join("+");
        let coherence = COHERENCE.iter().filter(|_| self.writes.len() == 1);
        let known = coherence.chain(&NICKNAMES).find(|(_, shape)| *shape == threads);
        known.map_or(threads, |(nickname, _)| (*nickname).to_owned())
    }
}

/// The family of a test's name: `MP` for `MP+membar.gl+addr+inter-cta`, and also for `mp-L1`.
/// A name that starts with no known family gives its text up to the first `+`.
pub fn family(name: &str) -> &str {
    let starts_name = |nickname: &&str| {
        name.split_at_checked(nickname.len()).is_some_and(|(start, rest)| {
            start.eq_ignore_ascii_case(nickname)
                && (rest.is_empty() || rest.starts_with(['+', '-', '_']))
        })
    };
    let nicknames = NICKNAMES.iter().chain(&COHERENCE).map(|(nickname, _)| *nickname);
    let threads = name.split('+').take_while(|part| Shape::from_word(part).is_some());
    let threads = &name[..threads.map(|part| part.len() + 1).sum::<usize>().saturating_sub(1)];
    let known = nicknames.filter(starts_name).chain([threads]).max_by_key(|known| known.len());
    known.filter(|known| !known.is_empty()).or(name.split('+').next()).unwrap_or(name)
}
