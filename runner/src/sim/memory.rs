//! The simulator's address space. Every access is checked against what was allocated.

use warplab_ptx::Type;

/// Shared memory's place among generic addresses. Allocation `n` starts at `(n + 1) << 32`.
pub const SHARED_WINDOW: u64 = 1 << 28;
const ALLOCATION_SHIFT: u32 = 32;
/// What memory and registers hold before they are written. No test computes it.
pub const GARBAGE: u8 = 0xa5;

pub fn is_shared(address: u64) -> bool {
    address >> ALLOCATION_SHIFT == 0
}

#[derive(Debug, Default)]
pub struct Memory {
    allocations: Vec<Option<Vec<u8>>>,
}

impl Memory {
    pub fn allocate(&mut self, bytes: usize) -> u64 {
        let free = self.allocations.iter().position(Option::is_none);
        let index = free.unwrap_or_else(|| {
            self.allocations.push(None);
            self.allocations.len() - 1
        });
        self.allocations[index] = Some(vec![GARBAGE; bytes]);
        (index as u64 + 1) << ALLOCATION_SHIFT
    }

    /// Whether an allocation started at `address`.
    pub fn free(&mut self, address: u64) -> bool {
        address as u32 == 0 && self.allocation(address).and_then(Option::take).is_some()
    }

    fn allocation(&mut self, address: u64) -> Option<&mut Option<Vec<u8>>> {
        self.allocations.get_mut(((address >> ALLOCATION_SHIFT) as usize).checked_sub(1)?)
    }

    /// `None` unless one allocation holds all of the range.
    pub fn bytes(&mut self, address: u64, length: usize) -> Option<&mut [u8]> {
        let allocation = self.allocation(address)?.as_mut()?;
        allocation.get_mut(address as u32 as usize..)?.get_mut(..length)
    }

    /// The bytes of a value at a generic address, for a CTA that has `shared`.
    pub(super) fn cell<'a>(
        &'a mut self,
        shared: &'a mut [u8],
        address: u64,
        ty: Type,
    ) -> Result<&'a mut [u8], &'static str> {
        let length = ty.bytes() as usize;
        let found = match address.checked_sub(SHARED_WINDOW) {
            Some(offset) if is_shared(address) => {
                shared.get_mut(offset as usize..offset as usize + length)
            }
            _ => self.bytes(address, length),
        };
        match found {
            None => Err("is out of bounds"),
            Some(_) if !address.is_multiple_of(length as u64) => Err("is misaligned"),
            Some(cell) => Ok(cell),
        }
    }
}

pub fn read(cell: &[u8]) -> i64 {
    match *cell {
        [a, b, c, d] => u32::from_le_bytes([a, b, c, d]).into(),
        _ => cell.iter().rev().fold(0, |high, &low| high << 8 | i64::from(low)),
    }
}

pub fn write(cell: &mut [u8], value: i64) {
    cell.iter_mut().zip(value.to_le_bytes()).for_each(|(byte, new)| *byte = new);
}
