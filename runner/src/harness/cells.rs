//! Where an instance keeps its locations and its results.
//!
//! Memory is a row of planes, and an instance has one cell in each. The planes of the final state
//! come first, then the status, which together are what the tally counts.

use warplab_litmus::{Level, Observable, StateLayout, Test};
use warplab_ptx::{Name, Space, Type};

use super::Role;

/// The shared memory that a kernel may declare.
const SHARED_BYTES: usize = 48 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Plane {
    /// A global location itself, or the final value of a shared one.
    Location(usize),
    Register {
        thread: usize,
        name: Name,
        ty: Type,
    },
    /// The sum of what each thread reports as it ends: [`FINISHED`] or [`GAVE_UP`].
    Status,
    /// How many threads have arrived, for the synchronisation incantation.
    Meeting,
}

pub const FINISHED: u32 = 1;
pub const GAVE_UP: u32 = 1 << 16 | FINISHED;

#[derive(Clone, Debug)]
pub struct Cells {
    pub state: StateLayout,
    pub planes: Vec<Plane>,
    /// The size of a cell: 4, or 8 if anything kept is 64 bits wide.
    pub bytes: usize,
    /// The locations in shared memory, each with a thread of the CTA that holds it.
    pub shared: Vec<(usize, usize)>,
}

impl Cells {
    pub fn new(test: &Test, roles: &[Role], block: usize) -> Result<Cells, String> {
        let shared = shared_locations(test, roles)?;
        let state = StateLayout::needed(test);
        let observed =
            state.observables().iter().zip(state.types()).map(|(what, &ty)| match what {
                Observable::Register { thread, name } => {
                    Some(Plane::Register { thread: *thread, name: name.clone(), ty })
                }
                Observable::Location(name) => test.location(name).map(Plane::Location),
            });
        let observed: Option<Vec<Plane>> = observed.collect();
        let mut planes = observed.ok_or("its condition names a location that it lacks")?;
        planes.extend([Plane::Status, Plane::Meeting]);

        // A loaded value that is never stored would let ptxas drop the load.
        let loaded = roles.iter().flat_map(|role| {
            let thread = role.thread;
            role.loaded.iter().cloned().map(move |(name, ty)| Plane::Register { thread, name, ty })
        });
        let is_global = |index: &usize| !shared.iter().any(|(location, _)| location == index);
        let global = (0..test.locations.len()).filter(is_global).map(Plane::Location);
        for plane in global.chain(loaded) {
            if !planes.contains(&plane) {
                planes.push(plane);
            }
        }

        let kept = planes.iter().filter_map(|plane| match plane {
            Plane::Register { ty, .. } => Some(*ty),
            _ => None,
        });
        let mut types = test.locations.iter().map(|location| location.ty).chain(kept);
        let bytes = if types.any(|ty| ty.bits() == 64) { 8 } else { 4 };
        if shared.len() * block * bytes > SHARED_BYTES {
            let most = SHARED_BYTES / (block * bytes);
            return Err(format!("shared memory has room for {most} of its locations"));
        }
        Ok(Cells { state, planes, bytes, shared })
    }

    pub fn plane(&self, wanted: &Plane) -> Option<usize> {
        self.planes.iter().position(|plane| plane == wanted)
    }

    /// The planes that the tally counts: the final state and the status.
    pub fn counted_planes(&self) -> usize {
        self.state.observables().len() + 1
    }

    /// The position of a location among those in shared memory.
    pub fn shared_index(&self, location: usize) -> Option<usize> {
        self.shared.iter().position(|&(shared, _)| shared == location)
    }
}

fn shared_locations(test: &Test, roles: &[Role]) -> Result<Vec<(usize, usize)>, String> {
    let mut shared: Vec<(usize, usize)> = Vec::new();
    for role in roles {
        for index in role.locations() {
            let location = &test.locations[index];
            match shared.iter().find(|&&(known, _)| known == index) {
                None if location.space == Space::Shared => shared.push((index, role.thread)),
                Some(&(_, owner)) if !test.scopes.same(Level::Cta, owner, role.thread) => {
                    return Err(format!("several CTAs use the shared location {}", location.name));
                }
                _ => {}
            }
        }
    }
    Ok(shared)
}
