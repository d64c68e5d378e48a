//! Memory as the history of what changed it, so that addresses need not be known.

use std::collections::BTreeMap;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use warplab_program::{BinaryOp, VariableId};

use crate::symbolic::{FALSE, TRUE, Term, Terms};

/// The 1 to 8 bytes that an access touches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Place {
    pub address: Term,
    pub bytes: u32,
    pub variable: Option<VariableId>,
    /// The address, if it has no unknowns.
    known: Option<u64>,
}

/// How one place lies in another.
enum Overlap {
    /// Wholly at this offset if the condition holds, and else not at all.
    Inside {
        when: Term,
        offset: Option<Term>,
    },
    Apart,
    /// Each byte must be asked on its own.
    Partly,
}

impl Place {
    pub fn new(terms: &Terms, address: Term, bytes: u32) -> Place {
        Place { address, bytes, variable: terms.origin(address), known: terms.known(address) }
    }

    pub fn each_byte(self, terms: &mut Terms) -> Vec<Place> {
        let byte = |at: u32| {
            let address = terms.plus(self.address, at.into());
            Place::new(terms, address, 1)
        };
        (0..self.bytes).map(byte).collect()
    }

    fn overlap(self, terms: &mut Terms, outer: Place) -> Overlap {
        let (size, outer_size) = (i64::from(self.bytes), i64::from(outer.bytes));
        let apart = |distance: i64| distance >= outer_size || distance <= -size;
        let known = self.known.zip(outer.known).map(|(a, b)| a.wrapping_sub(b).cast_signed());
        let variables = self.variable.zip(outer.variable);
        if known.is_some_and(apart) || variables.is_some_and(|(a, b)| a != b) {
            return Overlap::Apart;
        }
        let distance = terms.subtract(self.address, outer.address);
        let stride = terms.stride(distance);
        if stride.is_some_and(|(stride, rest)| apart(rest) && apart(rest - stride)) {
            return Overlap::Apart;
        }
        let offset = Some(distance).filter(|_| size < outer_size);
        match terms.known(distance).map(u64::cast_signed) {
            Some(distance) if apart(distance) => Overlap::Apart,
            Some(at) if at >= 0 && at + size <= outer_size => {
                Overlap::Inside { when: TRUE, offset }
            }
            Some(_) => Overlap::Partly,
            None if size == outer_size
                && (variables.is_none() || terms.is_multiple(distance, self.bytes.into())) =>
            {
                Overlap::Inside { when: terms.equal(self.address, outer.address), offset }
            }
            None if size == 1 => {
                let limit = terms.constant(outer.bytes.into(), 64);
                Overlap::Inside { when: terms.less(false, distance, limit), offset }
            }
            // C lets a pointer reach only objects of its own type, unless that is `char`.
            None if variables.is_none() && outer_size > 1 => Overlap::Apart,
            None => Overlap::Partly,
        }
    }
}

/// Places, each with the condition under which it is in the set.
#[derive(Clone, Default)]
pub struct Footprint(BTreeMap<Place, Term>);

impl Footprint {
    pub fn add(&mut self, terms: &mut Terms, place: Place, when: Term) {
        let before = self.0.entry(place).or_insert(FALSE);
        *before = terms.or(*before, when);
    }

    pub fn clear_if(&mut self, terms: &mut Terms, condition: Term) {
        self.0.retain(|_, when| {
            *when = terms.unless(*when, condition);
            *when != FALSE
        });
    }

    /// When the place is in the set. `None` if it can be in it partly, which a byte never is.
    pub fn covers(&self, terms: &mut Terms, place: Place) -> Option<Term> {
        if self.0.get(&place) == Some(&TRUE) {
            return Some(TRUE);
        }
        self.0.iter().try_fold(FALSE, |covered, (&member, &present)| {
            match place.overlap(terms, member) {
                Overlap::Inside { when, .. } => {
                    let here = terms.and(when, present);
                    Some(terms.or(covered, here))
                }
                Overlap::Apart => Some(covered),
                Overlap::Partly => None,
            }
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Memory(u32);

#[derive(Clone)]
pub enum Change {
    Zeroed,
    /// Any contents. The same number stands for the same contents.
    Unknown(u32),
    Store(Memory, Place, Term),
    Choice(Term, Memory, Memory),
    /// Other threads give all but the frozen places the contents of the second memory.
    Interference {
        before: Memory,
        after: Memory,
        frozen: Rc<Footprint>,
    },
}

#[derive(Default)]
pub struct Memories {
    changes: Vec<Change>,
    contents: FxHashMap<(Memory, Place), Term>,
}

impl Memories {
    pub fn add(&mut self, change: Change) -> Memory {
        match change {
            Change::Choice(_, yes, no) if yes == no => yes,
            _ => {
                self.changes.push(change);
                Memory(self.changes.len() as u32 - 1)
            }
        }
    }

    pub fn size(&self) -> usize {
        self.changes.len() + self.contents.len()
    }

    pub fn read(&mut self, terms: &mut Terms, mut memory: Memory, place: Place) -> Term {
        while let Change::Store(before, written, _) = self.changes[memory.0 as usize]
            && matches!(place.overlap(terms, written), Overlap::Apart)
        {
            memory = before;
        }
        if let Some(&value) = self.contents.get(&(memory, place)) {
            return value;
        }
        let value = self.read_whole(terms, memory, place).unwrap_or_else(|| {
            let bytes = place.each_byte(terms).into_iter();
            let bytes = Vec::from_iter(bytes.map(|byte| self.read(terms, memory, byte)));
            terms.join(&bytes)
        });
        self.contents.insert((memory, place), value);
        value
    }

    fn read_whole(&mut self, terms: &mut Terms, memory: Memory, place: Place) -> Option<Term> {
        let bits = 8 * place.bytes;
        let (when, yes, no) = match self.changes[memory.0 as usize].clone() {
            Change::Zeroed => return Some(terms.constant(0, bits)),
            Change::Unknown(number) => return Some(terms.select(number, place.address, bits)),
            Change::Store(before, written, value) => {
                let Overlap::Inside { when, offset } = place.overlap(terms, written) else {
                    return None;
                };
                let value = offset.map_or(value, |offset| part(terms, value, offset, bits));
                let older = if when == TRUE { value } else { self.read(terms, before, place) };
                return Some(terms.choice(when, value, older));
            }
            Change::Choice(when, yes, no) => (when, yes, no),
            Change::Interference { before, after, frozen } => {
                (frozen.covers(terms, place)?, before, after)
            }
        };
        let (yes, no) = match when {
            TRUE => (yes, yes),
            FALSE => (no, no),
            _ => (yes, no),
        };
        let (yes, no) = (self.read(terms, yes, place), self.read(terms, no, place));
        Some(terms.choice(when, yes, no))
    }
}

/// The bits of a value from a byte offset on.
fn part(terms: &mut Terms, value: Term, offset: Term, bits: u32) -> Term {
    if let Some(offset) = terms.known(offset) {
        return terms.slice(value, 8 * offset as u32, bits);
    }
    let shift = terms.sum(&[(offset, 8)], 0, 64);
    let shift = terms.resize(shift, terms.bits(value), false);
    let shifted = terms.binary(BinaryOp::UnsignedShiftRight, value, shift);
    terms.slice(shifted, 0, bits)
}
