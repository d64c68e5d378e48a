//! Which edges may touch which memory.

use rustc_hash::FxHashMap;

use super::{Site, instances_by_function};
use crate::{Object, Op, PointsTo, Program, Target};

/// A read or write of memory, and the bytes that it may touch.
pub struct Access {
    pub site: Site,
    pub extents: Vec<(Target, u64)>,
}

/// All reachable accesses, found by the objects that they touch.
pub struct Accesses<'a> {
    pointers: &'a PointsTo<'a>,
    pub all: Vec<Access>,
    by_object: FxHashMap<Object, Vec<usize>>,
}

impl<'a> Accesses<'a> {
    pub fn new(program: &Program, pointers: &'a PointsTo<'a>) -> Accesses<'a> {
        let mut accesses = Accesses { pointers, all: Vec::new(), by_object: FxHashMap::default() };
        for (id, instances) in instances_by_function(pointers) {
            for (index, edge) in program[id].edges.iter().enumerate() {
                let touched = |&instance| match edge.op {
                    Op::Load { to, address, .. } => {
                        let bytes = program[id].bits(to).div_ceil(8).into();
                        pointers
                            .targets(instance, address)
                            .into_iter()
                            .map(|it| (it, bytes))
                            .collect()
                    }
                    _ => pointers.written(instance, &edge.op),
                };
                let extents: Vec<_> = instances.iter().flat_map(touched).collect();
                for (target, _) in &extents {
                    let key = accesses.key(target.object);
                    accesses.by_object.entry(key).or_default().push(accesses.all.len());
                }
                if !extents.is_empty() {
                    accesses.all.push(Access { site: (id, index), extents });
                }
            }
        }
        accesses
    }

    fn key(&self, object: Object) -> Object {
        if self.pointers.has_escaped(object) { Object::Foreign } else { object }
    }

    pub fn at(&self, site: Site) -> &[(Target, u64)] {
        self.all
            .binary_search_by_key(&site, |access| access.site)
            .map_or(&[], |at| &self.all[at].extents)
    }

    /// The accesses that may touch one of the words, in order.
    pub fn touching(&self, words: &[(Target, u64)]) -> Vec<&Access> {
        let mut found = Vec::new();
        for &word in words {
            let candidates = self.by_object.get(&self.key(word.0.object)).into_iter().flatten();
            found.extend(candidates.copied().filter(|&index| {
                self.all[index].extents.iter().any(|&extent| self.pointers.overlap(word, extent))
            }));
        }
        found.sort_unstable();
        found.dedup();
        found.into_iter().map(|index| &self.all[index]).collect()
    }
}
