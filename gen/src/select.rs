//! Chooses the tests to emit: each once, and only those of which the model says what was asked.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};

use rayon::prelude::*;
use warplab_litmus::Test;

use crate::error::Error;
use crate::placement::Placed;
use crate::spec::Only;

/// Whether a memory model lets a test's condition be reached, or why it cannot tell.
pub type Judge<'a> = dyn Fn(&Test) -> Result<bool, String> + Sync + 'a;

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Generated {
    /// Its first comment is its cycle.
    pub test: Test,
    pub family: String,
    /// For a mutant, the name of the first boundary test that it weakens.
    pub parent: Option<String>,
    /// For a boundary test, the names of all its mutants. Those that an earlier test also has
    /// are not emitted again.
    pub mutants: Vec<String>,
}

impl Generated {
    fn new(placed: &Placed) -> Generated {
        let family = placed.cycle.family();
        Generated { test: placed.test(), family, parent: None, mutants: Vec::new() }
    }
}

/// Remembers tests by 128 bits each, too many for two tests to collide by chance.
#[derive(Default)]
pub struct Seen(HashSet<[u64; 2]>);

impl Seen {
    pub fn is_new(&mut self, test: &impl Hash) -> bool {
        let mut hasher = DefaultHasher::new();
        test.hash(&mut hasher);
        let first = hasher.finish();
        hasher.write_u8(0);
        self.0.insert([first, hasher.finish()])
    }
}

#[derive(Clone, Copy)]
pub enum Selection<'a> {
    All,
    Only(Only, &'a Judge<'a>),
    Boundary(&'a Judge<'a>),
}

/// Tests are built and judged in parallel, this many at a time.
const BATCH: usize = 256;

impl<'a> Selection<'a> {
    pub fn apply(
        self,
        mut candidates: impl Iterator<Item = Placed> + 'a,
    ) -> impl Iterator<Item = Result<Generated, Error>> + 'a {
        let batches = std::iter::from_fn(move || {
            let batch: Vec<Placed> = candidates.by_ref().take(BATCH).collect();
            let kept = |placed| self.keep(placed);
            (!batch.is_empty()).then(|| match self {
                Selection::All => batch.iter().map(kept).collect::<Vec<_>>(),
                _ => batch.par_iter().map(kept).collect(),
            })
        });
        let results = batches.flatten().flat_map(|kept| match kept {
            Ok(tests) => tests.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        });
        let mut mutants = Seen::default();
        results.filter(move |result| match result {
            Ok(Generated { test, parent: Some(_), .. }) => mutants.is_new(&test.name),
            _ => true,
        })
    }

    /// What one candidate adds: nothing, itself, or itself and its mutants.
    fn keep(self, placed: &Placed) -> Result<Vec<Generated>, Error> {
        let mut candidate = Generated::new(placed);
        let undecided = |cause| Error::Undecided { test: candidate.test.name.clone(), cause };
        let judge = match self {
            Selection::All => return Ok(vec![candidate]),
            Selection::Only(only, judge) => {
                let is_allowed = judge(&candidate.test).map_err(undecided)?;
                let is_wanted = is_allowed == (only == Only::Allowed);
                return Ok(if is_wanted { vec![candidate] } else { Vec::new() });
            }
            Selection::Boundary(judge) => judge,
        };
        if judge(&candidate.test).map_err(undecided)? {
            return Ok(Vec::new());
        }
        let mut kept = Vec::new();
        for mutant in placed.mutants().iter().map(Generated::new) {
            if !judge(&mutant.test).map_err(undecided)? {
                return Ok(Vec::new());
            }
            kept.push(Generated { parent: Some(candidate.test.name.clone()), ..mutant });
        }
        if !kept.is_empty() {
            candidate.mutants = kept.iter().map(|mutant| mutant.test.name.clone()).collect();
            kept.insert(0, candidate);
        }
        Ok(kept)
    }
}
