//! Gives each variable an address. The bits above the 40th say which state space it is in.

use std::collections::BTreeMap;

use warplab_ptx::{Datum, Name, Space, Variable};

use crate::client::{DATA_VARIABLE, LOCK_VARIABLE};
use crate::launch::{Seat, demangled};

pub const WINDOW_BITS: i64 = 40;
pub const LOCAL: i64 = 0x6a << WINDOW_BITS;
pub const PARAM: i64 = 0x6b << WINDOW_BITS;
/// A generic address in shared memory, less its 32-bit address there.
pub const SHARED: i64 = 0x6c << WINDOW_BITS;
pub const GLOBAL: i64 = 0x7f << WINDOW_BITS;
/// What one GPU, CTA or thread has of each window.
const GPU_BYTES: i64 = 1 << 36;
const CTA_BYTES: i64 = 1 << 22;
const THREAD_BYTES: i64 = 1 << 28;
/// Left between variables, so that an overrun hits nothing.
const GAP: i64 = 1 << 14;
const DYNAMIC_SHARED_BYTES: i64 = 48 << 10;

/// The variables of a module, before it is known how many copies of each there are.
#[derive(Clone, Default)]
pub struct Layout {
    variables: Vec<(Variable, i64)>,
    ends: BTreeMap<i64, i64>,
}

/// One copy of a variable.
#[derive(Clone, Debug)]
pub struct Area {
    pub name: String,
    pub address: i64,
    pub bytes: i64,
    pub space: Space,
    pub initial: Vec<u8>,
    /// The first thread that has this copy.
    pub owner: Seat,
}

/// Sorted by address.
#[derive(Clone, Debug, Default)]
pub struct Memory(pub Vec<Area>);

fn window(space: Space) -> (i64, i64) {
    match space {
        Space::Global | Space::Const => (GLOBAL, GPU_BYTES),
        Space::Shared => (SHARED, CTA_BYTES),
        Space::Local => (LOCAL, THREAD_BYTES),
        Space::Param => (PARAM, THREAD_BYTES),
    }
}

fn is_dynamic(variable: &Variable) -> bool {
    variable.space == Space::Shared && variable.is_extern
}

fn bytes(variable: &Variable) -> i64 {
    if is_dynamic(variable) { DYNAMIC_SHARED_BYTES } else { variable.bytes() as i64 }
}

fn display_name(variable: &Variable) -> String {
    let name = demangled(&variable.name).unwrap_or_else(|| variable.name.to_string());
    match name.rsplit("::").next().unwrap_or(&name) {
        LOCK_VARIABLE => "lock".to_owned(),
        DATA_VARIABLE => "data".to_owned(),
        name if name.starts_with("__local_depot") => "stack".to_owned(),
        name => name.to_owned(),
    }
}

impl Layout {
    /// Returns its index.
    pub fn add(&mut self, variable: &Variable) -> Result<usize, String> {
        let twin =
            self.variables.iter().find(|(known, _)| is_dynamic(known) && is_dynamic(variable));
        let (base, limit) = window(variable.space);
        let end = self.ends.entry(base).or_default();
        let offset = twin.map_or((*end / GAP + 2) * GAP, |&(_, offset)| offset);
        *end = (offset + bytes(variable)).max(*end);
        if *end > limit {
            return Err(format!("`{}` does not fit in {} memory", variable.name, variable.space));
        }
        self.variables.push((variable.clone(), offset));
        Ok(self.variables.len() - 1)
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.variables.iter().position(|(variable, _)| variable.name == name)
    }

    pub fn variable(&self, index: usize) -> &Variable {
        &self.variables[index].0
    }

    /// The generic address of the copy that a thread sees.
    pub fn address(&self, index: usize, seat: &Seat) -> i64 {
        let (variable, offset) = &self.variables[index];
        let is_common =
            variable.is_managed || [LOCK_VARIABLE, DATA_VARIABLE].contains(&&*variable.name);
        let copy = match variable.space {
            Space::Global | Space::Const if is_common => 0,
            Space::Global | Space::Const => seat.gpu,
            Space::Shared => seat.cta,
            Space::Local => seat.cta * seat.block.count() + seat.thread,
            Space::Param => 0,
        };
        let (base, size) = window(variable.space);
        base + i64::from(copy) * size + offset
    }

    fn initial(&self, variable: &Variable, seat: &Seat) -> Vec<u8> {
        // No call through a pointer is followed, so a function needs only some address of its own.
        let function = |name: &Name| {
            name.bytes().fold(1, |hash: i64, b| (hash * 31 + i64::from(b)) % (1 << 30))
        };
        let value = |datum: &Datum| match datum {
            Datum::Number(number) => *number,
            Datum::Address { name, offset, shift } => {
                let base = self
                    .find(name)
                    .map_or_else(|| function(name), |index| self.address(index, seat));
                base.wrapping_add(*offset) >> shift
            }
        };
        let width = variable.ty.bytes() as usize;
        variable
            .initial
            .iter()
            .flat_map(|datum| value(datum).to_le_bytes().into_iter().take(width))
            .collect()
    }

    /// `has_stack` says of each seat whether its local variables are in memory.
    pub fn memory(&self, seats: &[Seat], has_stack: &[bool]) -> Memory {
        let mut areas = BTreeMap::new();
        for (seat, &has_stack) in seats.iter().zip(has_stack) {
            for (index, (variable, _)) in self.variables.iter().enumerate() {
                let (address, space) = (self.address(index, seat), variable.space);
                let is_absent = variable.is_extern && !is_dynamic(variable);
                if space != Space::Param && (space != Space::Local || has_stack) && !is_absent {
                    areas.entry(address).or_insert_with(|| {
                        let (name, initial) =
                            (display_name(variable), self.initial(variable, seat));
                        Area { name, address, bytes: bytes(variable), space, initial, owner: *seat }
                    });
                }
            }
        }
        Memory(areas.into_values().collect())
    }
}

impl Memory {
    pub fn area(&self, address: i64) -> Option<&Area> {
        let after = self.0.partition_point(|area| area.address <= address);
        self.0[..after].last().filter(|area| address - area.address < area.bytes)
    }

    /// Such as `lock+4`, in bytes.
    pub fn name(&self, address: i64) -> Option<String> {
        self.area(address).map(|area| match address - area.address {
            0 => area.name.clone(),
            offset => format!("{}+{offset}", area.name),
        })
    }

    pub fn read(&self, address: i64, bytes: usize) -> Option<i64> {
        let area = self
            .area(address)
            .filter(|area| address + bytes as i64 <= area.address + area.bytes)?;
        let known = area.initial.iter().skip((address - area.address) as usize).take(bytes);
        Some(known.rev().fold(0, |value, &byte| value << 8 | i64::from(byte)))
    }

    pub fn write(&mut self, address: i64, bytes: &[u8]) {
        let after = self.0.partition_point(|area| area.address <= address);
        if let Some(area) =
            self.0[..after].last_mut().filter(|area| address - area.address < area.bytes)
        {
            let start = (address - area.address) as usize;
            area.initial.resize(area.initial.len().max(start + bytes.len()), 0);
            area.initial[start..start + bytes.len()].copy_from_slice(bytes);
        }
    }
}
