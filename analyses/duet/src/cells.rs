//! Memory as integer variables: one cell for each extent that some step loads.

use warplab_program::flat::{Extent, Step, System};
use warplab_program::{Op, Shape, Span, Storage, Value, signed};

use crate::interval::Interval;

/// An array of at most so many elements has a cell for each.
const MAX_ELEMENTS: i64 = 16;

pub struct Cell {
    pub extent: Extent,
    /// Whether it is one integer, and not any of several.
    pub single: bool,
    /// Whether one thread can change it under another.
    pub shared: bool,
    pub signed: Option<bool>,
}

pub struct Cells {
    pub all: Vec<Cell>,
}

/// The extents of the cells that stand for an extent.
fn parts(system: &System, extent: Extent) -> Vec<Extent> {
    let Extent { region, span, bytes } = extent;
    if span.is_exact()
        || system.region(region).summary
        || (span.last - span.first) / span.stride >= MAX_ELEMENTS
    {
        return vec![extent];
    }
    (span.first..=span.last)
        .step_by(span.stride as usize)
        .map(|at| Extent::at(region, at, bytes))
        .collect()
}

fn is_tracked(system: &System, extent: Extent) -> bool {
    extent.bytes <= 8 && !system.region(extent.region).escaped
}

/// Whether any access of `written` that meets an element of `cell` covers all of it, from its start
/// or the start of an earlier one.
pub fn is_aligned(written: Extent, cell: Extent) -> bool {
    [written.span.first - cell.span.first, written.span.stride, cell.span.stride, written.bytes]
        .iter()
        .all(|it| it % cell.bytes == 0)
}

/// The values that the integers of an extent start with. `None` if they can be any.
pub fn initial(
    system: &System,
    Extent { region, span, bytes }: Extent,
    is_signed: bool,
) -> Option<Interval> {
    // Nothing reads the heap before it is allocated, which is a write.
    let Some(variable) = system.variable(region) else { return Some(Interval::point(0)) };
    let bits = bytes as u32 * 8;
    let value = |at: i64| match variable.initial_value(at.try_into().ok()?, bits) {
        Value::Int(number) => Some(Interval::point(if is_signed {
            signed(number, bits).into()
        } else {
            number.into()
        })),
        Value::Address(..) | Value::Function(_) => Some(crate::arithmetic::address(bits)),
        _ => None,
    };
    if span.is_exact() {
        return value(span.first);
    } else if !matches!(variable.storage, Storage::Global | Storage::Thread) {
        return None;
    }
    let set = variable.initial.iter().filter(|&&(at, width, _)| {
        span.overlaps(bytes, Span::at(at.cast_signed()), width.div_ceil(8).into())
    });
    let values = set.map(|&(at, ..)| {
        value(at.cast_signed())
            .filter(|_| span.contains(Span::at(at.cast_signed())) && span.stride >= bytes)
    });
    let values: Vec<Interval> = values.collect::<Option<_>>()?;
    let some_zero = (values.len() as i64) <= (span.last - span.first) / span.stride;
    values.into_iter().chain(some_zero.then_some(Interval::point(0))).reduce(Interval::join)
}

impl Cells {
    pub fn new(system: &System) -> Cells {
        let loads =
            system.steps().filter(|(_, step)| Cells::loads(step)).flat_map(|(_, step)| &step.reads);
        let mut extents = Vec::from_iter(
            loads
                .filter(|&&extent| is_tracked(system, extent))
                .flat_map(|&extent| parts(system, extent)),
        );
        extents.sort_unstable();
        extents.dedup();
        let cell = |extent: Extent| {
            let signed = match system.shape(extent) {
                Some(&Shape::Integer { bytes, signed }) if bytes.cast_signed() == extent.bytes => {
                    Some(signed)
                }
                _ => None,
            };
            Cell { extent, single: system.single(&[extent]).is_some(), shared: false, signed }
        };
        let mut cells = Cells { all: extents.into_iter().map(cell).collect() };
        for (_, step) in system.steps() {
            for (cell, extent) in cells.written(step) {
                cells.all[cell].shared = !system.region(extent.region).private;
            }
        }
        cells
    }

    fn loads(step: &Step) -> bool {
        matches!(step.op(), Some(Op::Load { .. } | Op::Update { .. } | Op::CompareExchange { .. }))
    }

    /// The cells of which a step loads one. Empty if it may load what is not tracked.
    pub fn read(&self, system: &System, step: &Step) -> Vec<usize> {
        let extents = step
            .reads
            .iter()
            .filter(|_| Cells::loads(step))
            .flat_map(|&extent| parts(system, extent));
        let cells =
            extents.map(|extent| self.all.binary_search_by_key(&extent, |cell| cell.extent).ok());
        cells.collect::<Option<_>>().unwrap_or_default()
    }

    /// The cells that a step may change, each with the extent by which.
    pub fn written(&self, step: &Step) -> Vec<(usize, Extent)> {
        let overlapping = |&extent: &Extent| {
            let first = self.all.partition_point(|cell| cell.extent.region < extent.region);
            let same_region = (first..self.all.len())
                .take_while(move |&cell| self.all[cell].extent.region == extent.region);
            same_region
                .filter(move |&cell| self.all[cell].extent.overlaps(extent))
                .map(move |cell| (cell, extent))
        };
        step.writes.iter().flat_map(overlapping).collect()
    }
}
