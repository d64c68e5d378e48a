//! Source lines, names and types from debug metadata. What is missing or damaged is left out.

use std::path::Path;

use rustc_hash::FxHashMap;

use super::{Cursor, Module, Token, unescape};
use crate::{Location, Member, Program, Shape, ShapeId};

/// How long a chain of scopes, typedefs or members is followed.
const MAX_DEPTH: usize = 100;

/// Types whose insides mean nothing to the user.
const LIBRARY_TYPES: [&str; 5] = ["pthread_", "mtx_t", "cnd_t", "sem_t", "once_flag"];

/// A variable or function as the source declares it.
#[derive(Default)]
pub struct Declaration {
    pub name: Option<String>,
    pub location: Location,
    pub shape: Option<ShapeId>,
}

pub struct DebugInfo<'m, 'a> {
    module: &'m Module<'a>,
    /// By the number of a scope or file.
    files: FxHashMap<u32, u32>,
    shapes: FxHashMap<u32, ShapeId>,
}

/// The value of `key: value` in a node.
fn field<'a>(node: &'a str, key: &str) -> Option<Token<'a>> {
    let labelled = |&(at, _): &(usize, &str)| {
        node[..at].ends_with(['(', ' ', '\t']) && node[at + key.len()..].starts_with(':')
    };
    let (at, _) = node.match_indices(key).find(labelled)?;
    Some(Cursor::new(&node[at + key.len() + 1..]).peek())
}

fn number<T: std::str::FromStr>(node: &str, key: &str) -> Option<T> {
    match field(node, key)? {
        Token::Word(digits) | Token::Metadata(digits) => digits.parse().ok(),
        _ => None,
    }
}

fn text(node: &str, key: &str) -> Option<String> {
    let Token::Text(text) = field(node, key)? else { return None };
    Some(String::from_utf8_lossy(&unescape(text)).into_owned())
}

impl<'m, 'a> DebugInfo<'m, 'a> {
    pub fn new(module: &'m Module<'a>) -> DebugInfo<'m, 'a> {
        DebugInfo { module, files: FxHashMap::default(), shapes: FxHashMap::default() }
    }

    /// The `N` of a statement's `!dbg !N`.
    pub fn attached(statement: &str) -> Option<u32> {
        let (_, rest) = statement.rsplit_once("!dbg")?;
        let Token::Metadata(digits) = Cursor::new(rest).peek() else { return None };
        digits.parse().ok()
    }

    fn node(&self, id: u32) -> &'a str {
        self.module.metadata.get(&id).copied().unwrap_or_default()
    }

    /// The location of a `DILocation`, a variable or a function.
    pub fn location(&mut self, id: u32, program: &mut Program) -> Option<Location> {
        let node = self.node(id);
        let line = number(node, "line").filter(|&line| line > 0)?;
        let owner = if node.contains("DILocation(") { number(node, "scope")? } else { id };
        let file = match self.files.get(&owner) {
            Some(&file) => file,
            None => {
                let file = self.file(number(self.node(owner), "file")?, program)?;
                *self.files.entry(owner).or_insert(file)
            }
        };
        Some(Location { file, line, column: number(node, "column").unwrap_or(0) })
    }

    fn file(&mut self, id: u32, program: &mut Program) -> Option<u32> {
        if let Some(&file) = self.files.get(&id) {
            return Some(file);
        }
        let directory = text(self.node(id), "directory").unwrap_or_default();
        let path = Path::new(&directory).join(text(self.node(id), "filename")?);
        let here = std::env::current_dir().unwrap_or_default();
        let path: std::path::PathBuf =
            path.strip_prefix(here).unwrap_or(&path).components().collect();
        let name = path.strip_prefix(".").unwrap_or(&path).display().to_string();
        let index = program.files.iter().position(|file| *file == name).unwrap_or_else(|| {
            program.files.push(name);
            program.files.len() - 1
        });
        Some(*self.files.entry(id).or_insert(index as u32))
    }

    pub fn declaration(&mut self, id: u32, program: &mut Program) -> Declaration {
        let id = number(self.node(id), "var").unwrap_or(id);
        let node = self.node(id);
        let of_variable = number(node, "type").filter(|_| !node.contains("DISubprogram("));
        Declaration {
            name: text(node, "name"),
            location: self.location(id, program).unwrap_or_default(),
            shape: of_variable.map(|id| self.shape(id, program, 0)),
        }
    }

    fn elements(&self, node: &str) -> Vec<&'a str> {
        let list = number(node, "elements").map_or("", |id| self.node(id));
        let ids = list.split(|mark: char| !mark.is_ascii_digit());
        ids.filter_map(|digits| digits.parse().ok()).map(|id| self.node(id)).collect()
    }

    /// Follows typedefs and qualifiers. Also says whether one names a library type.
    fn underlying(&self, mut id: u32) -> (u32, bool) {
        let mut library = false;
        for _ in 0..MAX_DEPTH {
            let node = self.node(id);
            let Some(Token::Word(tag)) = field(node, "tag") else { break };
            let wrappers = ["typedef", "const", "volatile", "restrict", "atomic", "enumeration"];
            let wraps = wrappers.iter().any(|wrapper| tag.contains(wrapper));
            let Some(base) = number(node, "baseType").filter(|_| wraps) else { break };
            let name = text(node, "name").unwrap_or_default();
            library |= LIBRARY_TYPES.iter().any(|prefix| name.starts_with(prefix));
            id = base;
        }
        (id, library)
    }

    fn bytes(&self, id: u32) -> u64 {
        number::<u64>(self.node(self.underlying(id).0), "size").unwrap_or(0) / 8
    }

    fn shape(&mut self, id: u32, program: &mut Program, depth: usize) -> ShapeId {
        if let Some(&shape) = self.shapes.get(&id) {
            return shape;
        }
        let (plain, library) = self.underlying(id);
        if plain != id && !library && depth < MAX_DEPTH {
            return self.shape(plain, program, depth + 1);
        }
        let (node, bytes) = (self.node(plain), self.bytes(plain));
        let slot = ShapeId::new(program.shapes.len());
        program.shapes.push(Shape::Opaque { bytes });
        if depth >= MAX_DEPTH {
            return slot;
        }
        self.shapes.insert(id, slot);
        let base = number(node, "baseType");
        let word = |key| if let Some(Token::Word(word)) = field(node, key) { word } else { "" };
        program.shapes[slot.index()] = match (word("tag"), word("encoding"), base) {
            (_, "DW_ATE_signed" | "DW_ATE_signed_char", _) => {
                Shape::Integer { bytes, signed: true }
            }
            (_, "DW_ATE_unsigned" | "DW_ATE_unsigned_char" | "DW_ATE_boolean", _) => {
                Shape::Integer { bytes, signed: false }
            }
            _ if library => return slot,
            ("DW_TAG_pointer_type" | "DW_TAG_reference_type", ..) => {
                Shape::Pointer(base.map(|base| self.shape(base, program, depth + 1)))
            }
            ("DW_TAG_array_type", _, Some(base)) => self.array(node, base, program, depth),
            ("DW_TAG_structure_type" | "DW_TAG_union_type" | "DW_TAG_class_type", ..) => {
                let members = self.elements(node).into_iter().filter_map(|member| {
                    let base = number(member, "baseType")?;
                    (!member.contains("DIFlagStaticMember")).then(|| Member {
                        name: text(member, "name").unwrap_or_default(),
                        offset: number::<u64>(member, "offset").unwrap_or(0) / 8,
                        bytes: self.bytes(base),
                        shape: self.shape(base, program, depth + 1),
                    })
                });
                Shape::Record { bytes, members: members.collect() }
            }
            _ => return slot,
        };
        slot
    }

    fn array(&mut self, node: &str, base: u32, program: &mut Program, depth: usize) -> Shape {
        let mut element = self.shape(base, program, depth + 1);
        let mut stride = self.bytes(base);
        let lengths = self.elements(node).into_iter().map(|range| match field(range, "count") {
            Some(Token::Word(digits)) => digits.parse().unwrap_or(0),
            _ => 0,
        });
        let lengths: Vec<u64> = lengths.collect();
        for &length in lengths.iter().skip(1).rev() {
            program.shapes.push(Shape::Array { element, stride, length });
            element = ShapeId::new(program.shapes.len() - 1);
            stride = stride.saturating_mul(length);
        }
        Shape::Array { element, stride, length: lengths.first().copied().unwrap_or(0) }
    }
}
