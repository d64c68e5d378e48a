//! What can happen to a file.

use proptest::prelude::*;
use proptest::sample::{Index, select};

const ODD_WORDS: [&str; 14] = [
    "",
    "0",
    "-1",
    "255",
    "65536",
    "4294967295",
    "9223372036854775807",
    "18446744073709551615",
    "1e999",
    "null",
    "é",
    "\0",
    "\"",
    "\n",
];
const OPENERS: [&str; 8] = ["(", "[", "{", "<", "~", "-", "{\"a\":", "[1 x "];
const DEPTH: usize = 20_000;

#[derive(Clone, Debug)]
pub enum Damage {
    Truncate(Index),
    Replace(Index, &'static str),
    /// Replaces a word with another of the file.
    Confuse(Index, Index),
    /// Replaces a number, so that the file mostly still parses.
    Renumber(Index, &'static str),
    DropLine(Index),
    CopyLine(Index, Index),
    Nest(Index, &'static str),
}

pub fn damages() -> impl Strategy<Value = Vec<Damage>> {
    let at = any::<Index>;
    let damage = prop_oneof![
        1 => at().prop_map(Damage::Truncate),
        2 => (at(), select(&ODD_WORDS[..])).prop_map(|(at, word)| Damage::Replace(at, word)),
        2 => (at(), at()).prop_map(|(at, from)| Damage::Confuse(at, from)),
        3 => (at(), select(&ODD_WORDS[1..8])).prop_map(|(at, word)| Damage::Renumber(at, word)),
        1 => at().prop_map(Damage::DropLine),
        1 => (at(), at()).prop_map(|(at, from)| Damage::CopyLine(at, from)),
        1 => (at(), select(&OPENERS[..])).prop_map(|(at, opener)| Damage::Nest(at, opener)),
    ];
    prop::collection::vec(damage, 1..3)
}

/// Runs of letters, runs of digits, and single other characters.
fn words(text: &str) -> Vec<&str> {
    let continues = |a: &u8, b: &u8| {
        a.is_ascii_alphabetic() && b.is_ascii_alphabetic()
            || a.is_ascii_digit() && b.is_ascii_digit()
            || !a.is_ascii() && !b.is_ascii()
    };
    text.as_bytes().chunk_by(continues).map(|word| str::from_utf8(word).unwrap()).collect()
}

impl Damage {
    pub fn apply(&self, text: &str) -> String {
        let nest;
        let mut parts = match self {
            Damage::DropLine(_) | Damage::CopyLine(..) => text.split_inclusive('\n').collect(),
            _ => words(text),
        };
        let count = parts.len();
        match self {
            _ if count == 0 => {}
            Damage::Truncate(at) => parts.truncate(at.index(count)),
            Damage::Replace(at, word) => parts[at.index(count)] = word,
            Damage::Confuse(at, from) => parts[at.index(count)] = parts[from.index(count)],
            Damage::Renumber(at, word) => {
                let from = at.index(count);
                let mut rest = parts[from..].iter_mut();
                if let Some(number) = rest.find(|part| part.starts_with(char::is_numeric)) {
                    *number = word;
                }
            }
            Damage::DropLine(at) => _ = parts.remove(at.index(count)),
            Damage::CopyLine(at, from) => parts.insert(at.index(count), parts[from.index(count)]),
            Damage::Nest(at, opener) => {
                nest = opener.repeat(DEPTH);
                parts.insert(at.index(count), &nest);
            }
        }
        parts.concat()
    }
}
