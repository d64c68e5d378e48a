//! A request for tests, as the command line and campaign files give it.

use std::ops::RangeInclusive;
use std::rc::Rc;

use serde::{Deserialize, Deserializer, de};
use warplab_ptx::keywords;

use crate::edge::Edge;
use crate::enumerate::Enumeration;
use crate::error::Error;
use crate::placement::{Placed, scope_choices};
use crate::select::{Generated, Judge, Seen, Selection};
use crate::variation::Variation;
use crate::{MAX_SIZE, MAX_THREADS, cross, syntax};

keywords! {
    /// Which edges may follow each other within a thread. A read-modify-write may follow any.
    #[derive(Deserialize)]
    #[serde(rename_all = "lowercase")]
    pub enum Mode {
        /// None: a thread has one edge.
        Critical = "critical",
        /// Any two of which one stays at its location.
        Standard = "standard",
        Free = "free",
    }
}

keywords! {
    /// The state space of a location that only one CTA uses. Any other is global.
    #[derive(Deserialize)]
    #[serde(rename_all = "lowercase")]
    pub enum Memory {
        Global = "global",
        /// Also leaves out the tests that have no such location.
        Shared = "shared",
        All = "all",
    }
}

keywords! {
    /// What the model must say of a test's condition.
    #[derive(Deserialize)]
    #[serde(rename_all = "lowercase")]
    pub enum Only { Allowed = "allowed", Forbidden = "forbidden" }
}

/// Each field is the flag of `warplab gen` with its name; `docs/gen.md` describes them.
/// In a file, a list is one string or an array of strings.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Spec {
    /// Enumerate all cycles of these edges.
    #[serde(alias = "safe", deserialize_with = "edge_list")]
    pub edges: Option<String>,
    /// Each cycle must use one of these edges.
    #[serde(deserialize_with = "edge_list")]
    pub relax: Option<String>,
    /// A cycle may use several edges of `relax`.
    pub mix: bool,
    /// No cycle may use these edges or sequences.
    #[serde(deserialize_with = "edge_list")]
    pub reject: Option<String>,
    /// The most edges in a cycle; 6 by default.
    pub size: Option<usize>,
    pub min_size: Option<usize>,
    /// The most threads in a test; 4 by default.
    pub threads: Option<usize>,
    pub min_threads: Option<usize>,
    /// The most edges within one thread; 4 by default.
    pub thread_size: Option<usize>,
    pub mode: Option<Mode>,
    /// One cycle, instead of an enumeration.
    #[serde(deserialize_with = "cycle")]
    pub cycle: Option<String>,
    /// A cycle with alternatives at each place, instead of an enumeration.
    #[serde(deserialize_with = "places")]
    pub cross: Option<String>,
    /// Annotations, of which each access that the edges leave open takes each.
    #[serde(deserialize_with = "annotations")]
    pub accesses: Option<String>,
    #[serde(deserialize_with = "scopes")]
    pub scopes: Option<String>,
    pub memory: Option<Memory>,
    pub only: Option<Only>,
    /// Keep the forbidden tests that every single weakening makes allowed, and those mutants.
    pub boundary: bool,
}

impl Spec {
    /// Whether [`Spec::tests`] needs a judge.
    pub fn needs_model(&self) -> bool {
        self.boundary || self.only.is_some()
    }

    /// Streams the tests, each once and always in the same order.
    /// The only error within the stream is [`Error::Undecided`].
    pub fn tests<'a>(
        &self,
        judge: Option<&'a Judge<'a>>,
    ) -> Result<impl Iterator<Item = Result<Generated, Error>> + use<'a>, Error> {
        let selection = match (self.only, self.boundary, judge) {
            (None, false, _) => Selection::All,
            (Some(_), true, _) => return Err(options("give `only` or `boundary`, not both")),
            (_, _, None) => return Err(options("`only` and `boundary` need a model")),
            (Some(only), false, Some(judge)) => Selection::Only(only, judge),
            (None, true, Some(judge)) => Selection::Boundary(judge),
        };
        Ok(selection.apply(self.candidates()?))
    }

    /// How many tests there are before `only` or `boundary` chooses among them.
    /// It builds none, and so is faster than counting [`Spec::tests`].
    pub fn count_candidates(&self) -> Result<usize, Error> {
        Ok(self.candidates()?.count())
    }

    fn candidates(&self) -> Result<impl Iterator<Item = Placed> + use<>, Error> {
        let variation = Rc::new(Variation {
            annotations: syntax::annotations(self.accesses.as_deref().unwrap_or_default())?,
            scopes: self.scopes.as_deref().map(scope_choices).transpose()?,
            memory: self.memory.unwrap_or(Memory::Global),
        });
        let rings = self.rings(&variation)?;
        let mut seen = Seen::default();
        let tests = rings.filter_map(move |ring| variation.tests(ring).ok()).flatten();
        Ok(tests.filter(move |placed| seen.is_new(placed)))
    }

    fn rings(
        &self,
        variation: &Rc<Variation>,
    ) -> Result<Box<dyn Iterator<Item = Vec<Edge>>>, Error> {
        let places: Rc<[_]> =
            match (self.edges.is_some() || self.relax.is_some(), &self.cycle, &self.cross) {
                (true, None, None) => return Ok(Box::new(self.enumeration()?.rings())),
                (false, Some(cycle), None) => syntax::cycle(cycle)?.into(),
                (false, None, Some(cross)) => syntax::cross(cross)?.into(),
                _ => return Err(options("give exactly one of `edges`, `cycle` and `cross`")),
            };
        let enumeration_options = [
            ("size", self.size.is_some()),
            ("min-size", self.min_size.is_some()),
            ("threads", self.threads.is_some()),
            ("min-threads", self.min_threads.is_some()),
            ("thread-size", self.thread_size.is_some()),
            ("mode", self.mode.is_some()),
            ("reject", self.reject.is_some()),
            ("mix", self.mix),
        ];
        if let Some((key, _)) = enumeration_options.iter().find(|(_, is_given)| *is_given) {
            return Err(options(format!("`{key}` goes with `edges`, not with `cycle` or `cross`")));
        }
        if places.is_empty() {
            return Err(options("the cycle has no edges"));
        }
        cross::check(&places, variation)?;
        Ok(Box::new(cross::rings(places)))
    }

    fn enumeration(&self) -> Result<Enumeration, Error> {
        let list = |text: &Option<String>| syntax::edge_list(text.as_deref().unwrap_or_default());
        let (relaxed, mut safe) = (list(&self.relax)?, list(&self.edges)?);
        if relaxed.is_empty() && (safe.is_empty() || self.relax.is_some()) {
            return Err(options("the list of edges is empty"));
        }
        if self.mix && relaxed.is_empty() {
            return Err(options("`mix` goes with `relax`"));
        }
        safe.retain(|item| !relaxed.contains(item));
        Ok(Enumeration {
            relaxed: relaxed.len(),
            items: [relaxed, safe].concat(),
            mix: self.mix,
            rejected: list(&self.reject)?,
            mode: self.mode.unwrap_or(Mode::Standard),
            sizes: bounds("size", self.min_size, self.size.unwrap_or(6), MAX_SIZE)?,
            threads: bounds("threads", self.min_threads, self.threads.unwrap_or(4), MAX_THREADS)?,
            thread_size: *bounds("thread-size", None, self.thread_size.unwrap_or(4), MAX_SIZE)?
                .end(),
        })
    }
}

fn options(message: impl Into<String>) -> Error {
    Error::Options(message.into())
}

fn bounds(
    key: &str,
    least: Option<usize>,
    most: usize,
    limit: usize,
) -> Result<RangeInclusive<usize>, Error> {
    let least = least.unwrap_or(1).max(1);
    if !(1..=limit).contains(&most) {
        return Err(options(format!("`{key}` must be from 1 to {limit}, not {most}")));
    }
    if least > most {
        return Err(options(format!("`min-{key}` is {least}, but `{key}` is {most}")));
    }
    Ok(least..=most)
}

/// Reads a list and checks it at once, while the file's reader can still tell the line.
fn checked_list<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    parse: fn(&str) -> Result<T, Error>,
) -> Result<Option<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a string or an array of strings")]
    enum List {
        Text(String),
        Words(Vec<String>),
    }
    let text = match List::deserialize(deserializer)? {
        List::Text(text) => text,
        List::Words(words) => words.join(" "),
    };
    parse(&text).map_err(de::Error::custom)?;
    Ok(Some(text))
}

/// Defines the functions that `deserialize_with` names.
macro_rules! list_readers {
    ($($name:ident => $parse:path),+) => {
        $(fn $name<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
            checked_list(deserializer, $parse)
        })+
    };
}

list_readers! {
    edge_list => syntax::edge_list,
    cycle => syntax::cycle,
    places => syntax::cross,
    annotations => syntax::annotations,
    scopes => scope_choices
}
