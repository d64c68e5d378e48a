//! Parsers of values that several subcommands take.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use warplab_ptx::Keyword;

pub fn keyword<K: Keyword + Send + Sync>() -> impl TypedValueParser<Value = K> {
    PossibleValuesParser::new(K::ALL.iter().map(|keyword| keyword.word()))
        .try_map(|word| K::from_word(&word).ok_or("unknown word"))
}
