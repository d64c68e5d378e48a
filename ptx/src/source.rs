//! Text as users save it, and errors that point into it.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};

/// A named text with `\n` line ends and no byte-order mark.
#[derive(Clone, Debug)]
pub struct Source {
    name: String,
    text: String,
}

impl Source {
    pub fn new(name: impl Into<String>, text: impl Into<String>) -> Source {
        let mut text: String = text.into();
        if text.contains('\r') {
            text = text.replace("\r\n", "\n").replace('\r', "\n");
        }
        if !text.is_ascii() {
            // Web pages and PDF readers put no-break spaces into pasted code.
            text = text.trim_start_matches('\u{feff}').replace('\u{a0}', " ");
        }
        Source { name: name.into(), text }
    }

    /// Reads a UTF-8 or UTF-16 file of at most `max_bytes`.
    pub fn read(path: &Path, max_bytes: u64) -> Result<Source, Diagnostic> {
        let name = path.display().to_string();
        let mut bytes = Vec::with_capacity(4096);
        // `take` keeps a pipe or an endless device from being read for ever.
        File::open(path)
            .and_then(|file| file.take(max_bytes.saturating_add(1)).read_to_end(&mut bytes))
            .map_err(|error| Diagnostic::in_file(&name, format!("cannot be read: {error}")))?;
        if bytes.len() as u64 > max_bytes {
            return Err(Diagnostic::in_file(
                name,
                format!("is over the limit of {max_bytes} bytes"),
            ));
        }
        Source::decode(name, bytes)
    }

    /// Decodes UTF-8, or UTF-16 in either byte order, with or without a byte-order mark.
    pub fn decode(name: impl Into<String>, bytes: Vec<u8>) -> Result<Source, Diagnostic> {
        let name: String = name.into();
        let unit: fn([u8; 2]) -> u16 = match bytes[..] {
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
            _ => return Source::decode_utf8(name, bytes),
        };
        let (pairs, odd_byte) = bytes.as_chunks::<2>();
        let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
        match text {
            Ok(text) if odd_byte.is_empty() && !text.contains('\0') => Ok(Source::new(name, text)),
            _ => {
                Err(Diagnostic::in_file(name, "is neither UTF-8 nor UTF-16 text; save it as UTF-8"))
            }
        }
    }

    fn decode_utf8(name: String, bytes: Vec<u8>) -> Result<Source, Diagnostic> {
        match String::from_utf8(bytes) {
            Ok(text) => Ok(Source::new(name, text)),
            Err(error) => {
                let lossy = Source::new(name, String::from_utf8_lossy(error.as_bytes()));
                let start = lossy.text.find('\u{fffd}').unwrap_or(0);
                Err(lossy.error_at(start..start + 1, "this is not UTF-8; save the file as UTF-8"))
            }
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// The byte offset of `part`, which is a slice of [`Source::text`].
    pub fn offset_of(&self, part: &str) -> usize {
        let offset = part.as_ptr().addr().wrapping_sub(self.text.as_ptr().addr());
        offset.min(self.text.len())
    }

    /// An error that underlines `part`, which is a slice of [`Source::text`].
    pub fn error(&self, part: &str, message: impl Into<String>) -> Diagnostic {
        let start = self.offset_of(part);
        self.error_at(start..start + part.len(), message)
    }

    /// An error that underlines a range of bytes, up to the end of its first line.
    pub fn error_at(
        &self,
        range: std::ops::Range<usize>,
        message: impl Into<String>,
    ) -> Diagnostic {
        // An error at the end of the file is shown after the last thing written.
        let start = self.text.floor_char_boundary(range.start.min(self.text.trim_end().len()));
        let line_start = self.text[..start].rfind('\n').map_or(0, |end| end + 1);
        let line_end = self.text[start..].find('\n').map_or(self.text.len(), |end| start + end);
        let end = self.text.ceil_char_boundary(range.end.clamp(start, line_end));
        let excerpt = Excerpt {
            line: self.text[..start].matches('\n').count() + 1,
            text: self.text[line_start..line_end].to_owned(),
            underlined: start - line_start..end - line_start,
        };
        Diagnostic {
            file: self.name.clone(),
            message: message.into(),
            excerpt: Some(Box::new(excerpt)),
        }
    }
}

/// What is wrong with a file, and where. It displays as `file:line:column: cause`, then the line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostic {
    file: String,
    message: String,
    excerpt: Option<Box<Excerpt>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Excerpt {
    line: usize,
    text: String,
    underlined: std::ops::Range<usize>,
}

impl Diagnostic {
    /// An error about a file as a whole.
    pub fn in_file(file: impl Into<String>, message: impl Into<String>) -> Diagnostic {
        Diagnostic { file: file.into(), message: message.into(), excerpt: None }
    }

    pub fn message(&self) -> &str {
        &self.message
    }

    pub fn line(&self) -> Option<usize> {
        self.excerpt.as_ref().map(|excerpt| excerpt.line)
    }

    /// The text that the error points at.
    pub fn underlined(&self) -> Option<&str> {
        self.excerpt.as_ref().map(|excerpt| &excerpt.text[excerpt.underlined.clone()])
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(excerpt) = &self.excerpt else {
            return write!(f, "{}: {}", self.file, self.message);
        };
        let column = excerpt.text[..excerpt.underlined.start].chars().count() + 1;
        write!(f, "{}:{}:{column}: {}", self.file, excerpt.line, self.message)?;
        let snippet = Snippet::source(excerpt.text.as_str())
            .line_start(excerpt.line)
            .annotation(AnnotationKind::Primary.span(excerpt.underlined.clone()));
        let rendered = Renderer::plain().render(&[Level::ERROR.primary_title("").element(snippet)]);
        rendered.lines().skip(1).try_for_each(|line| write!(f, "\n{line}"))
    }
}

impl std::error::Error for Diagnostic {}

/// "; did you mean `x`?" for the candidate nearest to a misspelt `word`, or nothing if none is near.
pub fn suggest<S: AsRef<str>>(word: &str, candidates: impl IntoIterator<Item = S>) -> String {
    const LONGEST_WORD: usize = 100;
    if word.len() > LONGEST_WORD {
        return String::new();
    }
    let word = word.to_lowercase();
    candidates
        .into_iter()
        .map(|name| (strsim::osa_distance(&word, &name.as_ref().to_lowercase()), name))
        .filter(|(distance, _)| *distance <= word.len().div_ceil(3))
        .min_by_key(|(distance, _)| *distance)
        .map_or_else(String::new, |(_, name)| format!("; did you mean `{}`?", name.as_ref()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let text = "a é\nb\n";
        let windows = "a é\r\nb\r\n";
        let utf16 =
            |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        let saved: [Vec<u8>; 7] = [
            windows.into(),
            "a\u{a0}é\rb\r".into(),
            format!("\u{feff}{text}").into(),
            utf16(&format!("\u{feff}{windows}"), u16::to_le_bytes),
            utf16(&format!("\u{feff}{windows}"), u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            utf16(text, u16::to_be_bytes),
        ];
        for bytes in saved {
            assert_eq!(Source::decode("f", bytes).unwrap().text(), text);
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        let error = Source::decode("f", b"fine\ncaf\xe9\n".to_vec()).unwrap_err();
        assert_eq!(error.line(), Some(2));
    }

    #[test]
    fn an_error_shows_the_line_and_points_at_the_cause() {
        let source = Source::new("f.litmus", "one\ntwo three\n");
        let error = source.error(&source.text()[8..13], "no");
        assert_eq!(error.to_string(), "f.litmus:2:5: no\n  |\n2 | two three\n  |     ^^^^^");
    }

    #[test]
    fn an_endless_file_is_refused() {
        let error = Source::read(Path::new("/dev/zero"), 1000).unwrap_err();
        assert_eq!(error.message(), "is over the limit of 1000 bytes");
    }
}
