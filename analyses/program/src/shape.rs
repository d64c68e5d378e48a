//! Source types, as far as they name the parts of a variable and bound its arrays.

use std::ops::Range;

use crate::program::ids;
use crate::{Program, Span, VariableId};

ids!(ShapeId);

/// Debug information can be cyclic if it is damaged.
const MAX_DEPTH: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Shape {
    Integer {
        bytes: u64,
        signed: bool,
    },
    Pointer(Option<ShapeId>),
    /// `length` is 0 where it is not declared.
    Array {
        element: ShapeId,
        stride: u64,
        length: u64,
    },
    /// A struct, union or class.
    Record {
        bytes: u64,
        members: Vec<Member>,
    },
    /// Floating point, and library types such as `pthread_mutex_t`.
    Opaque {
        bytes: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub name: String,
    pub offset: u64,
    pub bytes: u64,
    pub shape: ShapeId,
}

impl Program {
    /// The scalar or library object at `offset` in a variable, as in `table[2].lock`, and its shape.
    pub fn part(&self, variable: VariableId, offset: i64) -> (String, Option<ShapeId>) {
        let (path, shape) = self.path(self[variable].shape, Span::at(offset));
        (format!("{}{path}", self[variable].name), shape)
    }

    /// The members and subscripts that lead to `span`. One that varies shows as `[*]`.
    pub(crate) fn path(&self, mut shape: Option<ShapeId>, span: Span) -> (String, Option<ShapeId>) {
        let mut path = String::new();
        let mut offset = u64::try_from(span.first).unwrap_or(0);
        let mut reach = span.last.abs_diff(span.first);
        for _ in 0..MAX_DEPTH {
            match shape.map(|shape| &self[shape]) {
                Some(&Shape::Array { element, stride, .. }) if stride > 0 => {
                    path += &if reach >= stride {
                        "[*]".to_owned()
                    } else {
                        format!("[{}]", offset / stride)
                    };
                    (shape, offset, reach) = (Some(element), offset % stride, reach % stride);
                }
                Some(Shape::Record { members, .. }) => {
                    let inside = |member: &&Member| {
                        offset.checked_sub(member.offset).is_some_and(|at| at < member.bytes)
                    };
                    let Some(member) = members.iter().find(inside) else { break };
                    if !member.name.is_empty() && !member.name.starts_with("__") {
                        path += &format!(".{}", member.name);
                    }
                    (shape, offset) = (Some(member.shape), offset - member.offset);
                }
                _ => break,
            }
        }
        if shape.is_none() && reach > 0 {
            path += "[*]";
        } else if offset > 0 {
            path += &format!("+{offset}");
        }
        (path, shape)
    }

    /// As [`Program::path`], in memory that may be an array of `shape`.
    pub(crate) fn element_path(&self, shape: ShapeId, bytes: u64, span: Span) -> String {
        let bytes = i64::try_from(bytes).unwrap_or(1).max(1);
        let subscript = match span.first / bytes {
            _ if span.last - span.first >= bytes => "[*]".to_owned(),
            0 => String::new(),
            index => format!("[{index}]"),
        };
        let inside = if subscript == "[*]" { Span::at(span.first) } else { span };
        subscript + &self.path(Some(shape), inside.plus(Span::at(-(span.first / bytes * bytes)))).0
    }

    /// Where glibc keeps a mutex's type.
    pub(crate) fn mutex_type_offset(&self) -> i64 {
        if self.pointer_bits == 64 { 16 } else { 12 }
    }

    /// The bytes that a pointer at `offset` in a variable can reach by steps of `scale`, if it
    /// points into an array of such elements or just past one.
    pub(crate) fn array_around(
        &self,
        variable: VariableId,
        offset: u64,
        scale: u64,
    ) -> Option<Range<u64>> {
        let mut found = Vec::new();
        let mut pending = vec![(self[variable].shape?, 0u64, 0)];
        while let Some((shape, start, depth)) = pending.pop() {
            match self[shape] {
                _ if depth > MAX_DEPTH || pending.len() > MAX_DEPTH => return None,
                Shape::Array { element, stride, length } if stride > 0 && length > 0 => {
                    let end = start.checked_add(stride.checked_mul(length)?)?;
                    // A `char *` to the start of an element may walk over all of them.
                    let walks =
                        scale == 1 && offset < end && (offset - start).is_multiple_of(stride);
                    if matches!(self[element], Shape::Record { .. }) && stride != scale && !walks {
                        let at = ((offset - start) / stride).min(length - 1);
                        pending.push((element, start + at * stride, depth + 1));
                    } else {
                        found.push(start..end);
                    }
                }
                // A `char *` to the start of a record may walk over all of it.
                Shape::Record { bytes, .. } if scale == 1 && offset == start => {
                    found.push(start..start.checked_add(bytes)?);
                }
                Shape::Record { ref members, .. } => {
                    for member in members {
                        let first = start.checked_add(member.offset)?;
                        let end = first.checked_add(member.bytes)?;
                        let nested = matches!(
                            self[member.shape],
                            Shape::Array { .. } | Shape::Record { .. }
                        );
                        if (first..end).contains(&offset) || (nested && end == offset) {
                            pending.push((member.shape, first, depth + 1));
                        }
                    }
                }
                _ if depth > 0 && offset > start => {}
                _ => return None,
            }
        }
        found.into_iter().reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
    }
}
