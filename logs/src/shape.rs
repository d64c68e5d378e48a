//! A test's family, placement and memory, and filters on them.

use warplab_litmus::{Level, Test};
use warplab_ptx::{Diagnostic, Source, Space, keywords};

use crate::TestResults;

keywords! {
    /// Where the threads stand. `Mixed` is for tests whose pairs of threads differ in this.
    pub enum Placement {
        IntraWarp = "intra-warp",
        IntraCta = "intra-cta",
        InterCta = "inter-cta",
        InterGpu = "inter-gpu",
        Mixed = "mixed",
    }
}

keywords! {
    pub enum Memory { Global = "global", Shared = "shared", Mixed = "mixed" }
}

/// Keeps the tests that match one value of every list that is not empty.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    /// Names, in which `*` stands for any text.
    pub tests: Vec<String>,
    pub families: Vec<String>,
    pub placements: Vec<Placement>,
    pub memories: Vec<Memory>,
}

impl Filter {
    pub fn keeps(&self, test: &TestResults) -> bool {
        fn allows<T>(wanted: &[T], matches: impl Fn(&T) -> bool) -> bool {
            wanted.is_empty() || wanted.iter().any(matches)
        }
        let shaped = !(self.placements.is_empty() && self.memories.is_empty());
        let (placement, memory) = if shaped { test.shape() } else { (None, None) };
        allows(&self.tests, |pattern| test.names().any(|name| glob(pattern, name)))
            && allows(&self.families, |family| family.eq_ignore_ascii_case(test.family()))
            && allows(&self.placements, |&wanted| placement == Some(wanted))
            && allows(&self.memories, |&wanted| memory == Some(wanted))
    }
}

fn glob(pattern: &str, name: &str) -> bool {
    let Some((first, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = name.strip_prefix(first).and_then(|name| name.strip_suffix(last));
    let skip_past = |name, part| str::split_once(name, part).map(|(_, rest)| rest);
    inner.and_then(|inner| middle.split('*').try_fold(inner, skip_past)).is_some()
}

impl TestResults {
    /// The family in the log, or else the one that the name starts with.
    pub fn family(&self) -> &str {
        self.family.as_deref().unwrap_or_else(|| family_in(&self.name))
    }

    /// From the test's source, or else from a cuda-litmus name.
    pub fn shape(&self) -> (Option<Placement>, Option<Memory>) {
        if let Some(Ok(test)) = self.parse() {
            return (placement_of(&test), memory_of(&test));
        }
        let Some((_, blocks)) = cuda_litmus_name(&self.name) else { return (None, None) };
        let placement = match blocks[..] {
            [_] => Placement::IntraCta,
            _ if blocks.iter().all(|threads| threads.len() == 1) => Placement::InterCta,
            _ => Placement::Mixed,
        };
        (Some(placement), Some(Memory::Global))
    }

    pub(crate) fn parse(&self) -> Option<Result<Test, Diagnostic>> {
        Some(Test::parse(&Source::new(&self.name, self.source.as_deref()?)))
    }
}

/// The family and each block's threads, from a name such as `iriw-TB_01_2_3-SCOPE_DEVICE`.
pub(crate) fn cuda_litmus_name(name: &str) -> Option<(&str, Vec<&str>)> {
    let (family, rest) = name.split_once("TB_")?;
    let is_block = |word: &&str| !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_digit());
    let blocks: Vec<&str> = rest.split(['-', '_']).take_while(is_block).collect();
    Some((family.strip_suffix(['-', '_'])?, blocks)).filter(|(_, blocks)| !blocks.is_empty())
}

/// `W+RWC+membar.gls` is of the family `W+RWC`: diy writes families in capitals.
fn family_in(name: &str) -> &str {
    if let Some((family, _)) = cuda_litmus_name(name) {
        return family;
    }
    let is_family_part = |rest: &str| {
        let part = rest.split(['+', '-', '@']).next().unwrap_or(rest);
        part.contains(char::is_uppercase) && !part.contains(char::is_lowercase)
    };
    let mut marks = name.match_indices(['+', '-', '@']).filter(|(at, _)| *at > 0);
    let end = marks.find(|&(at, mark)| mark != "+" || !is_family_part(&name[at + 1..]));
    end.map_or(name, |(at, _)| &name[..at])
}

fn placement_of(test: &Test) -> Option<Placement> {
    let pairs = (0..test.scopes.threads()).flat_map(|b| (0..b).map(move |a| (a, b)));
    let placements = pairs.map(|(a, b)| match test.scopes.meet(a, b) {
        Level::Warp => Placement::IntraWarp,
        Level::Cta => Placement::IntraCta,
        Level::Cluster | Level::Kernel | Level::Device => Placement::InterCta,
        Level::System => Placement::InterGpu,
    });
    placements.reduce(|a, b| if a == b { a } else { Placement::Mixed })
}

fn memory_of(test: &Test) -> Option<Memory> {
    let memories = test.locations.iter().map(|location| match location.space {
        Space::Shared => Memory::Shared,
        _ => Memory::Global,
    });
    memories.reduce(|a, b| if a == b { a } else { Memory::Mixed })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_family_is_read_from_the_name() {
        for (name, family) in [
            ("MP", "MP"),
            ("2+2W+membar.gls", "2+2W"),
            ("W+RWC-p0.p1", "W+RWC"),
            ("mp+po+addr", "mp"),
            ("z6-3-TB_01_2-SCOPE_BLOCK", "z6-3"),
            ("-x", "-x"),
        ] {
            assert_eq!(family_in(name), family);
        }
    }

    #[test]
    fn a_star_stands_for_any_text() {
        assert!(glob("MP*", "MP") && glob("*gl*gl", "MP+gl+gl") && glob("a*b*c", "abc"));
        assert!(!glob("MP", "MP+po") && !glob("*gl*gl", "MP+gl") && !glob("ab*ba", "aba"));
    }
}
