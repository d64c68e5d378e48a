//! A scenario as the model runs it.

use std::collections::HashSet;

use itertools::Itertools;
use warplab_litmus::ScopeTree;
use warplab_models::Gap;
use warplab_models::program::{Op, Program, Region, Site, Symmetry};

use crate::build::{Actor, Scenario};
use crate::launch::WARP;
use crate::lower::{Memory, Origin, Simple, Step, approximate, simplify};
use crate::tuning::{Tuning, tuned};
use crate::{Build, Doubt, Place};

pub struct Run<'b> {
    pub build: &'b Build<'b>,
    pub memory: &'b Memory,
    /// Without the threads that add nothing.
    pub actors: Vec<&'b Actor>,
    pub code: Vec<Simple>,
    pub program: Program,
    /// The origins of the delay loops that are taken to end.
    pub delays: Vec<usize>,
    /// Whether the counter of some spin is not followed.
    pub skips_counters: bool,
}

impl<'b> Run<'b> {
    pub fn new(
        build: &'b Build<'b>,
        scenario: &'b Scenario,
        tuning: &Tuning,
        may_skip_counters: bool,
    ) -> Run<'b> {
        let simplified = |actor: &'b Actor| (actor, simplify(tuned(&actor.code, tuning)));
        let all: Vec<_> = scenario.actors.iter().map(simplified).collect();
        let delays = all.iter().flat_map(|(_, simple)| simple.delays.clone()).collect();
        // Of a warp's threads that only pass the same fences and barriers, one orders as much as all.
        let mut bystanders = HashSet::new();
        let adds = |(Actor { seat, .. }, simple): &(&Actor, Simple)| {
            let only_passes = simple
                .code
                .iter()
                .all(|line| matches!(line.step, Step::Do(Op::Fence(_) | Op::Barrier(_))));
            let origins = simple.code.iter().map(|line| line.origin).collect_vec();
            !origins.is_empty()
                && (!only_passes
                    || bystanders.insert((
                        seat.cta,
                        seat.thread / WARP,
                        origins,
                        simple.fingerprint(),
                    )))
        };
        let (actors, mut code): (Vec<&Actor>, Vec<Simple>) = all.into_iter().filter(adds).unzip();
        let scopes = ScopeTree::new(actors.len(), |a, b| actors[a].seat.meet(&actors[b].seat));
        let symmetries = symmetries(&code, &scopes);
        let skips_counters = approximate(&mut code, &scenario.memory, may_skip_counters);
        let regions = scenario.memory.0.iter().map(|area| Region {
            name: area.name.as_str().into(),
            address: area.address,
            bytes: area.bytes,
            initial: area.initial.clone(),
            ..Region::default()
        });
        let mut program =
            Program::new(code.iter().map(Simple::thread).collect(), regions.collect(), scopes);
        program.symmetries = symmetries;
        Run { build, memory: &scenario.memory, actors, code, program, delays, skips_counters }
    }

    pub fn step(&self, site: Site) -> &Step {
        &self.code[site.thread].code[site.index].step
    }

    pub fn origin(&self, thread: usize, index: usize) -> &'b Origin {
        &self.build.origins[self.code[thread].code[index].origin]
    }

    pub fn place(&self, site: Site) -> Place {
        self.origin(site.thread, site.index).place.clone()
    }

    pub fn doubt(&self, gap: &Gap) -> Doubt {
        let reason = match gap {
            Gap::Bound { bound, .. } => format!(
                "this loop is not an idle spin, and can go round more than {bound} times; see --unroll"
            ),
            Gap::BadAddress(_) => {
                "this can access an address that is misaligned or outside every variable".to_owned()
            }
            Gap::MixedSize(_) => {
                "this access overlaps one of another size, which the model does not cover"
                    .to_owned()
            }
            Gap::Timeout => "the time limit was reached; see --timeout".to_owned(),
            Gap::TooLarge { .. } => format!("{gap}; try fewer threads or shorter loops"),
            other => other.to_string(),
        };
        Doubt { place: gap.site().map(|site| self.place(site)), reason }
    }
}

/// Threads can be swapped if they have the same code, and stand alike towards every other thread.
fn symmetries(code: &[Simple], scopes: &ScopeTree) -> Vec<Symmetry> {
    let fingerprints: Vec<String> = code.iter().map(Simple::fingerprint).collect();
    let are_alike = |a: usize, b: usize| {
        let mut others = (0..code.len()).filter(|&other| other != a && other != b);
        fingerprints[a] == fingerprints[b]
            && others.all(|other| scopes.meet(a, other) == scopes.meet(b, other))
    };
    let classes = (0..code.len()).into_group_map_by(|&thread| {
        (0..thread).find(|&first| are_alike(first, thread)).unwrap_or(thread)
    });
    let symmetry = |(first, threads): (usize, Vec<usize>)| {
        let is_strong_write = |step: &&Step| {
            matches!(step, Step::Do(Op::Store { .. } | Op::Atomic { .. }))
                && step.strength().is_some()
        };
        let steps = code[first].code.iter().map(|line| &line.step);
        let address = steps.filter(is_strong_write).find_map(Step::address)?;
        (threads.len() > 1).then_some(Symmetry { threads, address })
    };
    classes.into_iter().sorted().filter_map(symmetry).collect()
}
