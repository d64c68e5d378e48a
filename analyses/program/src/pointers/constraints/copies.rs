//! Copies of blocks of memory, which keep each pointer at its offset.

use rustc_hash::FxHashMap;

use super::Analysis;
use crate::pointers::solver::{Extent, Set};
use crate::pointers::span::{FAR, clamped};
use crate::pointers::stepped;
use crate::{Object, Span, Target, Value};

/// How many parts of a copied block are told apart.
const MAX_PARTS: usize = 128;

/// The bytes that a copy moves.
pub struct Block {
    length: i64,
    parts: FxHashMap<Extent, Set>,
    destinations: Vec<Target>,
}

impl Analysis<'_> {
    pub(super) fn add_block(&mut self, bytes: Value) -> usize {
        let length = bytes.int().map_or(FAR, clamped);
        self.blocks.push(Block { length, parts: FxHashMap::default(), destinations: Vec::new() });
        self.blocks.len() - 1
    }

    pub(super) fn copy_from(&mut self, block: usize, source: Target) {
        let length = self.blocks[block].length;
        if source.object == Object::Foreign {
            let part = self.part(block, (Span::at(0), length));
            self.solver.add(part, Target::FOREIGN);
        } else {
            let length = self.length_at(source, length);
            let in_array = source.span.stride == 1 || length != self.blocks[block].length;
            let last = if in_array { stepped(self.program, source, 1).last } else { FAR };
            self.solver.watch_cells(source.object, (source.span, length), last, block);
        }
    }

    pub(super) fn copy_to(&mut self, block: usize, destination: Target) {
        self.blocks[block].destinations.push(destination);
        for (part, set) in self.blocks[block].parts.clone() {
            self.paste(block, destination, part, set);
        }
    }

    /// How far a copy of `length` bytes can go from a target, which is to the end of its array.
    fn length_at(&self, target: Target, length: i64) -> i64 {
        match stepped(self.program, target, 1).last {
            last if length == FAR && last < FAR => (last + 1 - target.span.first).max(1),
            _ => length,
        }
    }

    pub(super) fn part(&mut self, block: usize, extent: Extent) -> Set {
        let Block { length, ref parts, .. } = self.blocks[block];
        let crowded = parts.len() > MAX_PARTS && !parts.contains_key(&extent);
        let extent = if crowded { (Span::at(0), length) } else { extent };
        if let Some(&set) = parts.get(&extent) {
            return set;
        }
        let set = self.solver.sets(1);
        self.blocks[block].parts.insert(extent, set);
        for destination in self.blocks[block].destinations.clone() {
            self.paste(block, destination, extent, set);
        }
        set
    }

    fn paste(&mut self, block: usize, to: Target, part: Extent, from: Set) {
        let length = self.blocks[block].length;
        let room = self.length_at(to, length);
        if room == length {
            self.write(to, part, from);
        } else if part.0.first < room {
            let end = stepped(self.program, to, 1).last;
            let span = to.span.plus(Span::within(
                part.0.first,
                part.0.last.min(room),
                part.0.first,
                part.0.stride,
            ));
            let inside = Span::within(span.first, span.last.min(end), span.first, span.stride);
            let extent =
                if part.1 > room { (Span::at(to.span.first), room) } else { (inside, part.1) };
            self.write(Target { span: Span::at(0), ..to }, extent, from);
        }
    }
}
