//! Numbers for the names of locations.

use rustc_hash::FxHashMap;

use super::reader::shown;

const SHORT: usize = 15;

#[derive(Default)]
pub(super) struct Names {
    /// Padded, with the length last. A key that lies in the table saves a cache miss.
    short: FxHashMap<[u8; SHORT + 1], u32>,
    long: FxHashMap<Box<[u8]>, u32>,
}

impl Names {
    /// A new name gets the next number.
    pub fn number(&mut self, name: &[u8]) -> usize {
        let next = (self.short.len() + self.long.len()) as u32;
        if name.len() <= SHORT {
            let mut key = [name.len() as u8; SHORT + 1];
            key[..name.len()].copy_from_slice(name);
            return *self.short.entry(key).or_insert(next) as usize;
        }
        let known = self.long.get(name).copied();
        known.unwrap_or_else(|| *self.long.entry(name.into()).or_insert(next)) as usize
    }

    /// This searches, as a run needs two names at most.
    pub fn name(&self, number: usize) -> String {
        let short = self.short.iter().map(|(key, number)| (&key[..key[SHORT].into()], number));
        let mut all = short.chain(self.long.iter().map(|(name, number)| (&name[..], number)));
        all.find(|(_, it)| **it as usize == number).map(|(name, _)| shown(name)).unwrap_or_default()
    }
}
