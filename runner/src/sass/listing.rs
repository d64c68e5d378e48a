//! The text that nvdisasm and cuobjdump print.

use std::collections::HashMap;

/// One machine instruction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sass<'a> {
    /// Without its address, its encoding or its semicolon.
    pub text: &'a str,
    /// `P0` or `!P0`, without the `@`.
    pub guard: Option<&'a str>,
    pub opcode: &'a str,
    pub modifiers: Vec<&'a str>,
    pub operands: Vec<&'a str>,
    /// The source line that the line table gives it.
    pub tag: Option<u32>,
    /// Its line in the listing, from 1.
    pub line: usize,
}

#[derive(Debug, Default)]
pub struct Listing<'a> {
    pub code: Vec<Sass<'a>>,
    /// The index in `code` at which each label stands.
    pub labels: HashMap<&'a str, usize>,
}

impl<'a> Sass<'a> {
    fn parse(text: &'a str, tag: Option<u32>, line: usize) -> Option<Sass<'a>> {
        let word = |text: &'a str| text.split_once(char::is_whitespace).unwrap_or((text, ""));
        let (guard, rest) = match text.strip_prefix('@').map(word) {
            Some((guard, rest)) => (Some(guard), rest.trim_start()),
            None => (None, text),
        };
        let (mnemonic, operands) = word(rest);
        let mut words = mnemonic.split('.');
        let opcode = words.next()?;
        let is_opcode = opcode.starts_with(|c: char| c.is_ascii_uppercase())
            && opcode.chars().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_');
        let operands = operands.split_once("(*").map_or(operands, |(before, _note)| before);
        let operands = operands.split(',').map(str::trim).filter(|text| !text.is_empty()).collect();
        let modifiers = words.collect();
        is_opcode.then_some(Sass { text, guard, opcode, modifiers, operands, tag, line })
    }

    pub fn has(&self, modifier: &str) -> bool {
        self.modifiers.contains(&modifier)
    }

    /// ptxas pads with instructions whose guard is never true.
    pub fn never_runs(&self) -> bool {
        matches!(self.guard, Some("!PT" | "!UPT"))
    }

    pub fn immediates(&self) -> impl Iterator<Item = i64> {
        let hexadecimal = |text: &&str| i64::from_str_radix(text.strip_prefix("0x")?, 16).ok();
        self.operands.iter().filter_map(hexadecimal)
    }

    /// The labels that it names, those of a jump table included.
    pub fn labels(&self) -> impl Iterator<Item = &'a str> {
        let words = self.text.split(|c: char| !(c.is_ascii_alphanumeric() || c == '_' || c == '.'));
        words.filter(|word| word.starts_with(".L"))
    }
}

/// A line without the address before the instruction, or the encoding after it.
fn bare(line: &str) -> &str {
    let line = line
        .strip_prefix("/*")
        .and_then(|rest| rest.split_once("*/"))
        .map_or(line, |(_, rest)| rest);
    let end = [";", "/*", "//"].iter().filter_map(|mark| line.find(mark)).min();
    line[..end.unwrap_or(line.len())]
        .trim_matches(|c: char| c.is_whitespace() || c == '{' || c == '}')
}

impl<'a> Listing<'a> {
    /// Lines that are neither instructions, labels nor source positions are passed over.
    pub fn parse(text: &'a str) -> Listing<'a> {
        let mut listing = Listing::default();
        let mut tag = None;
        for (index, line) in text.lines().map(str::trim).enumerate() {
            if let Some(position) = line.strip_prefix("//## File") {
                tag = position.rsplit_once("line ").and_then(|(_, number)| number.parse().ok());
            } else if let Some(label) = line.strip_suffix(':') {
                listing.labels.insert(label, listing.code.len());
            } else if let Some(sass) = Sass::parse(bare(line), tag, index + 1) {
                listing.code.push(sass);
            } else if line.starts_with("/*") && !bare(line).is_empty() {
                // It has an address, so it is an instruction, and must not go unseen.
                let (text, line) = (bare(line), index + 1);
                let (modifiers, operands) = Default::default();
                listing.code.push(Sass {
                    text,
                    guard: None,
                    opcode: "?",
                    modifiers,
                    operands,
                    tag,
                    line,
                });
            }
        }
        listing
    }
}

/// The text of each kernel in nvdisasm's output, by name, without its padding.
pub fn kernels(disassembly: &str) -> HashMap<&str, String> {
    let kernel = |section: &'_ str| -> String {
        let lines = section.lines().map(str::trim).take_while(|line| !line.starts_with("//-"));
        let mut text = String::new();
        for line in lines.filter(|line| !line.is_empty() && bare(line) != "NOP") {
            line.split_whitespace().for_each(|word| text.extend([word, " "]));
            text.pop();
            text.push('\n');
        }
        text
    };
    let sections = disassembly.split("\n.text.").skip(1).filter_map(|text| text.split_once(':'));
    sections.map(|(name, section)| (name, kernel(section))).collect()
}
