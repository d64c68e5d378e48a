//! Completes the steps once all regions and threads are known.

use rustc_hash::FxHashMap;

use super::settle::{Note, Reach};
use super::{Action, Extent, System};
use crate::{Object, Span, Target};

/// What the expansion relied on, and what may have made it wrong.
#[derive(Default)]
pub struct Reliance {
    /// By thread.
    trusted: Vec<(usize, Extent)>,
    /// By region: the thread, its node, the extent, and whether the thread knew the address.
    writes: FxHashMap<crate::VariableId, Vec<(usize, usize, Extent, bool)>>,
}

pub fn resolve(system: &mut System, notes: Vec<Vec<Vec<Note>>>) -> Reliance {
    let mut by_origin: FxHashMap<Object, Vec<usize>> = FxHashMap::default();
    for (id, region) in system.regions.iter().enumerate() {
        by_origin.entry(region.origin).or_default().push(id);
        if region.escaped && region.origin != Object::Foreign {
            by_origin.entry(Object::Foreign).or_default().push(id);
        }
    }
    let mut by_site: FxHashMap<usize, Vec<usize>> = FxHashMap::default();
    system
        .starts
        .iter()
        .enumerate()
        .for_each(|(index, start)| by_site.entry(start.site).or_default().push(index));
    let mut reliance = Reliance::default();
    let mut counts: FxHashMap<usize, Vec<Option<u64>>> = FxHashMap::default();
    for (thread, notes) in notes.into_iter().enumerate() {
        let initialises = notes.iter().flatten().any(|note| matches!(note, Note::Initialises(..)));
        let cyclic =
            if initialises { system.threads[thread].on_cycle(|_| true) } else { Vec::new() };
        for (index, note) in notes
            .into_iter()
            .enumerate()
            .flat_map(|(index, notes)| notes.into_iter().map(move |it| (index, it)))
        {
            let extents = |reach: &Reach| match reach {
                Reach::Exactly(extent) => vec![*extent],
                Reach::Any(targets) => {
                    let of_target = |&(Target { object, span }, bytes): &(Target, u64)| {
                        let (span, bytes) = if object == Object::Foreign {
                            (Span::WHOLE, 1)
                        } else {
                            (span, bytes)
                        };
                        let bytes = bytes.min(Span::WHOLE.last.cast_unsigned()).cast_signed();
                        let regions = system.regions_of(
                            object,
                            thread,
                            by_origin.get(&object).into_iter().flatten().copied(),
                        );
                        regions.into_iter().map(move |region| Extent { region, span, bytes })
                    };
                    targets.iter().flat_map(of_target).collect()
                }
            };
            match note {
                Note::Reads(reach) => {
                    let found = extents(&reach);
                    system.threads[thread].steps[index].reads.extend(found);
                }
                Note::Writes(reach) => {
                    let mut found = extents(&reach);
                    found.retain(|extent| {
                        !system.variable(extent.region).is_some_and(|it| it.constant)
                    });
                    let step = &mut system.threads[thread].steps[index];
                    for &extent in &found {
                        let write = (thread, step.from, extent, matches!(reach, Reach::Exactly(_)));
                        reliance.writes.entry(extent.region).or_default().push(write);
                    }
                    step.writes = found;
                }
                Note::Trusts(extent) => reliance.trusted.push((thread, extent)),
                Note::Initialises(lock, count) => {
                    let once = !cyclic[index] && !system.threads[thread].repeated;
                    counts.entry(lock).or_default().push(count.filter(|_| once));
                }
                Note::InitialisesAny(targets) => {
                    for (lock, found) in system.locks.iter().enumerate() {
                        let target = Target {
                            object: system.region(found.at.region).origin,
                            span: found.at.span,
                        };
                        if targets
                            .iter()
                            .any(|&other| system.pointers.overlap((target, 1), (other, 1)))
                        {
                            counts.entry(lock).or_default().push(None);
                        }
                    }
                }
                Note::JoinSite(site) => join(
                    system,
                    (thread, index),
                    by_site.get(&site).cloned().unwrap_or_default(),
                    true,
                ),
                Note::JoinAny(targets) => {
                    let named = |&start: &usize| {
                        let origin =
                            Target { object: system.starts[start].origin, span: Span::WHOLE };
                        targets
                            .iter()
                            .any(|&target| system.pointers.overlap((target, 1), (origin, 1)))
                    };
                    let only_threads =
                        targets.iter().all(|target| target.object != Object::Foreign);
                    join(
                        system,
                        (thread, index),
                        (0..system.starts.len()).filter(named).collect(),
                        only_threads,
                    );
                }
                Note::Spawn(_) => {}
            }
        }
    }
    for (index, counts) in counts {
        let lock = &mut system.locks[index];
        // A second initialisation matters unless all units have been given back by then.
        let settled = counts.len() == 1 || lock.owned || lock.kind == super::Kind::Barrier;
        lock.count =
            counts[0].filter(|_| settled && counts.iter().all(|&count| count == counts[0]));
    }
    reliance
}

fn join(system: &mut System, (thread, step): (usize, usize), found: Vec<usize>, complete: bool) {
    let own = |&start: &usize| {
        let start = &system.starts[start];
        start.site == system.starts[found[0]].site
            && system.threads[start.thread].parent == Some(thread)
    };
    let one_site = complete && !found.is_empty() && found.iter().all(own);
    if let Action::Join { starts, certain, .. } = &mut system.threads[thread].steps[step].action {
        (*starts, *certain) = (found, one_site);
    }
}

impl Reliance {
    /// The extents that a write can change without the knowledge of a thread that reads them.
    pub fn mistrusted(&self, system: &System) -> Vec<Extent> {
        let changed = |&&(reader, extent): &&(usize, Extent)| {
            self.writes.get(&extent.region).into_iter().flatten().any(
                |&(writer, node, written, known)| {
                    let seen = || {
                        let once = !system.threads[writer].repeated
                            || system.region(extent.region).private;
                        let before = || {
                            system.lineage(reader).any(|it| it == writer)
                                && !system.threads[writer].company(node)[reader]
                        };
                        known && once && (writer == reader || before())
                    };
                    written.overlaps(extent) && !seen()
                },
            )
        };
        self.trusted.iter().filter(changed).map(|&(_, extent)| extent).collect()
    }
}
