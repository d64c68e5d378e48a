//! What can be wrong with a request.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An edge, annotation or placement that cannot be read.
    #[error("`{word}` {cause}")]
    Word { word: String, cause: String },
    /// Options that are missing, out of range or at odds.
    #[error("{0}")]
    Options(String),
    /// The edges of `cycle` or `cross` make no test.
    #[error("these edges make no test: {0}")]
    Cycle(String),
    /// The judge gave no answer. The stream goes on without this test.
    #[error("{test} is left out, because the model gives no verdict: {cause}")]
    Undecided { test: String, cause: String },
}

impl Error {
    pub(crate) fn word(word: &str, cause: impl Into<String>) -> Error {
        const LONGEST_SHOWN: usize = 80;
        let shown = &word[..word.floor_char_boundary(LONGEST_SHOWN)];
        let rest = if shown.len() < word.len() { "..." } else { "" };
        Error::Word { word: format!("{shown}{rest}"), cause: cause.into() }
    }
}

/// Why some edges are not a testable cycle. Later flaws are found later, and so tell more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub(crate) enum Flaw {
    #[error("one access would be both a read and a write")]
    Directions,
    #[error("a data dependency leads to a write, or to the read of a read-modify-write")]
    DataToLoad,
    #[error("one access would have two annotations")]
    Annotations,
    #[error("an annotation does not suit its access, as `Acq` does not suit a write")]
    Unsuitable,
    #[error("one location would be in both global and shared memory")]
    Spaces,
    #[error("a read-modify-write is relaxed, acquire or release, at one scope")]
    Atomic,
    #[error("a single external edge cannot return to its own thread")]
    OneExternal,
    #[error("without external edges, exactly one `Rfi`, `Fri` or `Coi` must lead back")]
    NoWayBack,
    #[error("a single change of location cannot return to the first location")]
    OneChange,
    #[error("no execution has a cycle without a program-order edge")]
    NoProgramOrder,
    #[error(
        "a final value shows only which write came last, and this cycle also orders two earlier \
         writes to that location"
    )]
    HiddenOrder,
    #[error("a cycle has at most {} edges and {} threads", crate::MAX_SIZE, crate::MAX_THREADS)]
    TooLarge,
    #[error(
        "no scope tree asked for has the crossings that the edges fix, and the locations that \
         must be shared inside one CTA"
    )]
    NoPlacement,
}
