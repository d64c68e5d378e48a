//! An opcode with its qualifiers, which may come in any order.

use nom::Err;

use crate::syntax::{Fault, Parsed, expected, fault, is_name_char, skip_blank};
use crate::{Keyword, suggest};

/// `opcode.qualifier…`, from which a grammar takes the qualifiers that it understands.
pub struct Mnemonic<'a> {
    pub text: &'a str,
    pub opcode: &'a str,
    remaining: Vec<&'a str>,
}

impl<'a> Mnemonic<'a> {
    pub fn parse(input: &'a str) -> Parsed<'a, Mnemonic<'a>> {
        let start = skip_blank(input);
        if !start.starts_with(|c: char| c.is_ascii_alphabetic()) {
            return Err(expected(input, "an instruction"));
        }
        let mut rest = start;
        loop {
            rest = rest.trim_start_matches(|c| is_name_char(c) || c == '.');
            match rest.strip_prefix("::") {
                Some(after) => rest = after,
                None => break,
            }
        }
        let text = &start[..start.len() - rest.len()];
        let mut words = text.split('.');
        let opcode = words.next().unwrap_or(text);
        Ok((rest, Mnemonic { text, opcode, remaining: words.collect() }))
    }

    /// Removes the first qualifier that is a `K`.
    pub fn take<K: Keyword>(&mut self) -> Option<K> {
        self.take_if(|_| true)
    }

    /// Removes the first qualifier that is a `K` and passes `allowed`.
    pub fn take_if<K: Keyword>(&mut self, allowed: impl Fn(K) -> bool) -> Option<K> {
        let found = |(index, word): (usize, &&str)| {
            Some((index, K::from_word(word).filter(|&k| allowed(k))?))
        };
        let (index, keyword) = self.remaining.iter().enumerate().find_map(found)?;
        self.remaining.remove(index);
        Some(keyword)
    }

    /// Removes `word`, and says whether it was there.
    pub fn take_word(&mut self, word: &str) -> bool {
        let index = self.remaining.iter().position(|&written| written == word);
        index.map(|index| self.remaining.remove(index)).is_some()
    }

    /// Like [`Mnemonic::take`], but the instruction needs one; `what` describes it.
    pub fn require<K: Keyword>(&mut self, what: &str) -> Result<K, Err<Fault<'a>>> {
        self.take().ok_or_else(|| {
            let is_float =
                |word: &&&str| matches!(**word, "f16" | "f32" | "f64" | "bf16" | "f16x2");
            if let Some(float) = self.remaining.iter().find(is_float) {
                return fault(float, "floating-point types are not supported");
            }
            let words = || K::ALL.iter().map(|keyword| keyword.word());
            let hint =
                self.remaining.last().map_or_else(String::new, |word| suggest(word, words()));
            fault(self.text, format!("`{}` needs {what}{hint}", self.opcode))
        })
    }

    /// Fails on any qualifier that was not taken.
    pub fn finish(&self) -> Result<(), Err<Fault<'a>>> {
        match self.remaining.first() {
            Some(word) => {
                Err(fault(word, format!("`{}` does not take `.{word}` here", self.opcode)))
            }
            None => Ok(()),
        }
    }
}
