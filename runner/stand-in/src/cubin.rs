//! Just enough of ELF to find a cubin's end, and the PTX that `-lineinfo` embeds in it.

const PTX_SECTION: &[u8] = b".nv_debug_ptx_txt\0";

/// A little-endian number.
pub fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |high, &low| high << 8 | u64::from(low))
}

fn field(bytes: &[u8], at: usize, size: usize) -> Option<usize> {
    Some(number(bytes.get(at..at + size)?) as usize)
}

/// The whole image, given a way to see its first so many bytes. `None` unless it is ELF: PTX text
/// is an image too, but the driver would compile it again.
pub fn extent<'a>(first: impl Fn(usize) -> &'a [u8]) -> Option<&'a [u8]> {
    let header = (first(4) == b"\x7fELF").then(|| first(64))?;
    let end = |offset: usize, sizes: usize| {
        Some(field(header, offset, 8)? + field(header, sizes, 2)? * field(header, sizes + 2, 2)?)
    };
    let (programs, sections) = (end(32, 54)?, end(40, 58)?);
    Some(first(programs.max(sections)))
}

pub fn embedded_ptx(image: &[u8]) -> Option<String> {
    let (table, size, count) = (field(image, 40, 8)?, field(image, 58, 2)?, field(image, 60, 2)?);
    let header = |index: usize| image.get(table + index * size..);
    let contents = |header: &[u8]| image.get(field(header, 24, 8)?..)?.get(..field(header, 32, 8)?);
    let names = contents(header(field(image, 62, 2)?)?)?;
    let is_ptx = |header: &&[u8]| {
        field(header, 0, 4)
            .and_then(|at| names.get(at..))
            .is_some_and(|name| name.starts_with(PTX_SECTION))
    };
    let text = contents((0..count).filter_map(header).find(is_ptx)?)?;
    Some(String::from_utf8_lossy(text).replace('\0', "\n"))
}
