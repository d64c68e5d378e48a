//! Final states and the claims that tests make about them.

use std::fmt::{self, Display, Formatter, Write};

use warplab_ptx::{Name, Type, keywords};

use crate::Test;

/// A register or location whose final value can be asked about. Registers sort first.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Observable {
    Register { thread: usize, name: Name },
    Location(Name),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Term {
    Observed(Observable),
    /// Beside an observable, the constant is wrapped to that observable's type.
    Constant(i64),
}

/// `All` of nothing is true, and `Any` of nothing is false.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Proposition {
    Equal(Term, Term),
    Not(Box<Proposition>),
    All(Vec<Proposition>),
    Any(Vec<Proposition>),
}

keywords! {
    pub enum Quantifier { Exists = "exists", NotExists = "~exists", Forall = "forall" }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Condition {
    pub quantifier: Quantifier,
    pub proposition: Proposition,
}

impl Proposition {
    /// The conjunction of `parts`, or the part itself if there is just one.
    pub fn all(parts: Vec<Proposition>) -> Proposition {
        <[Proposition; 1]>::try_from(parts).map_or_else(Proposition::All, |[only]| only)
    }

    /// The disjunction of `parts`, or the part itself if there is just one.
    pub fn any(parts: Vec<Proposition>) -> Proposition {
        <[Proposition; 1]>::try_from(parts).map_or_else(Proposition::Any, |[only]| only)
    }

    pub fn holds(&self, value_of: &impl Fn(&Observable) -> i64) -> bool {
        let value = |term: &Term| match term {
            Term::Observed(observable) => value_of(observable),
            Term::Constant(constant) => *constant,
        };
        match self {
            Proposition::Equal(left, right) => value(left) == value(right),
            Proposition::Not(inner) => !inner.holds(value_of),
            Proposition::All(parts) => parts.iter().all(|part| part.holds(value_of)),
            Proposition::Any(parts) => parts.iter().any(|part| part.holds(value_of)),
        }
    }

    fn bracketed(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("(")?;
        self.fmt(f)?;
        f.write_str(")")
    }

    /// Adds everything that it mentions to `found`.
    pub fn collect_observables(&self, found: &mut Vec<Observable>) {
        match self {
            Proposition::Equal(left, right) => {
                for term in [left, right] {
                    if let Term::Observed(observable) = term {
                        found.push(observable.clone());
                    }
                }
            }
            Proposition::Not(inner) => inner.collect_observables(found),
            Proposition::All(parts) | Proposition::Any(parts) => {
                parts.iter().for_each(|part| part.collect_observables(found));
            }
        }
    }
}

/// What a final state consists of. A state is a slice with one value for each observable, wrapped
/// to its type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StateLayout {
    observables: Vec<Observable>,
    types: Vec<Type>,
}

impl StateLayout {
    /// What a test's results show: all that its condition and its `locations` mention.
    pub fn shown(test: &Test) -> StateLayout {
        StateLayout::with(test, None)
    }

    /// What must be read at the end of a run: also what the filter mentions.
    pub fn needed(test: &Test) -> StateLayout {
        StateLayout::with(test, test.filter.as_ref())
    }

    fn with(test: &Test, filter: Option<&Proposition>) -> StateLayout {
        let mut observables = test.shown.clone();
        for proposition in filter.into_iter().chain([&test.condition.proposition]) {
            proposition.collect_observables(&mut observables);
        }
        observables.sort_unstable();
        observables.dedup();
        let types = observables
            .iter()
            .map(|observable| test.type_of(observable).unwrap_or(Type::S32))
            .collect();
        StateLayout { observables, types }
    }

    pub fn observables(&self) -> &[Observable] {
        &self.observables
    }

    pub fn types(&self) -> &[Type] {
        &self.types
    }

    /// The value of `observable` in `state`; 0 if the layout lacks it.
    pub fn value(&self, state: &[i64], observable: &Observable) -> i64 {
        self.observables.binary_search(observable).map_or(0, |index| state[index])
    }

    pub fn satisfies(&self, state: &[i64], proposition: &Proposition) -> bool {
        proposition.holds(&|observable| self.value(state, observable))
    }

    /// A state as logs write it: `1:r0=1; 1:r2=0; x=2;`.
    pub fn format(&self, state: &[i64]) -> String {
        let mut text = String::new();
        for ((observable, ty), &value) in self.observables.iter().zip(&self.types).zip(state) {
            let gap = if text.is_empty() { "" } else { " " };
            let _ = write!(text, "{gap}{observable}={};", ty.display(value));
        }
        text
    }
}

impl Test {
    /// The type of a register or location; `None` if the test has no such thing.
    pub fn type_of(&self, observable: &Observable) -> Option<Type> {
        match observable {
            Observable::Register { thread, name } => {
                Some(self.threads.get(*thread)?.register(name)?.ty)
            }
            Observable::Location(name) => Some(self.locations[self.location(name)?].ty),
        }
    }
}

/// Here and in conditions, `{:#}` puts locations in brackets, as herd7 does.
impl Display for Observable {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Observable::Register { thread, name } => write!(f, "{thread}:{name}"),
            Observable::Location(name) if f.alternate() => write!(f, "[{name}]"),
            Observable::Location(name) => f.write_str(name),
        }
    }
}

impl Display for Term {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Term::Observed(observable) => observable.fmt(f),
            Term::Constant(constant) => constant.fmt(f),
        }
    }
}

impl Display for Proposition {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (parts, empty, connective) = match self {
            Proposition::Equal(left, right) => {
                return left.fmt(f).and_then(|()| f.write_str("=")).and_then(|()| right.fmt(f));
            }
            Proposition::Not(inner) => {
                return f.write_str("not ").and_then(|()| inner.bracketed(f));
            }
            Proposition::All(parts) => (parts, "true", " /\\ "),
            Proposition::Any(parts) => (parts, "false", " \\/ "),
        };
        if parts.is_empty() {
            return f.write_str(empty);
        }
        for (index, part) in parts.iter().enumerate() {
            f.write_str(if index > 0 { connective } else { "" })?;
            match (self, part) {
                (Proposition::Any(_), Proposition::All(_)) => part.fmt(f)?,
                (_, Proposition::All(inner) | Proposition::Any(inner)) if !inner.is_empty() => {
                    part.bracketed(f)?
                }
                _ => part.fmt(f)?,
            }
        }
        Ok(())
    }
}

impl Display for Condition {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} ", self.quantifier)?;
        self.proposition.bracketed(f)
    }
}
