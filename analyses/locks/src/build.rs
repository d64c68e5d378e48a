//! A compiled file: its threads, their code and their memory.

use std::ops::ControlFlow::{Break, Continue};

use itertools::Itertools;
use warplab_litmus::{Level, ScopeTree};
use warplab_models::program::{Op, Program, Region, Symmetry};
use warplab_models::{Ending, Kind, Options};
use warplab_ptx::{Kernel, Module, Scope, Source, parse};

use crate::client::{DATA_VARIABLE, INIT_KERNEL, READER_KERNEL, WRITER_KERNEL};
use crate::launch::{Extent, Seat, WARP, kernel_name};
use crate::lower::{
    Flat, Layout, Line, Memory, Origin, Simple, Step, Stop, arguments, flatten, simplify,
    specialise,
};
use crate::place::Files;
use crate::trace::Trace;
use crate::tuning::{Tuning, tuned};
use crate::{Across, Doubt, Error, Job, Launch, Lock, Target};

pub struct Build<'j> {
    pub(crate) job: &'j Job,
    pub(crate) origins: Vec<Origin>,
    /// A kernel has one. A reader-writer lock has one for each number of readers.
    pub(crate) scenarios: Vec<Scenario>,
    /// The address of what a lock protects.
    pub(crate) data: Option<i64>,
    pub(crate) bounds: String,
    /// What stands in the way of any check.
    pub(crate) obstacle: Option<Doubt>,
}

pub(crate) struct Scenario {
    pub actors: Vec<Actor>,
    pub memory: Memory,
}

#[derive(Clone)]
pub(crate) struct Actor {
    pub seat: Seat,
    pub name: String,
    pub code: Vec<Line>,
    has_stack: bool,
}

/// A scenario as the model runs it, without the threads that do nothing.
pub(crate) struct Run<'b> {
    pub build: &'b Build<'b>,
    pub memory: &'b Memory,
    pub actors: Vec<&'b Actor>,
    pub code: Vec<Simple>,
    pub program: Program,
    pub delays: Vec<usize>,
}

struct Builder<'a> {
    build: Build<'a>,
    layout: Layout,
}

impl<'j> Build<'j> {
    pub(crate) fn new(job: &'j Job, text: &str, ptx: &Source) -> Result<Build<'j>, Error> {
        let (origins, scenarios, data, bounds, obstacle) = Default::default();
        let mut build = Build { job, origins, scenarios, data, bounds, obstacle };
        let module = match parse::compiled(ptx) {
            Ok(module) => module,
            Err(error) if job.is_ptx() => return Err(error.into()),
            Err(error) => {
                build.obstacle = Some(Doubt { place: None, reason: error.to_string() });
                return Ok(build);
            }
        };
        let unit = (&module, &Files::new(job, text, ptx, &module));
        let mut builder = Builder { build, layout: Layout::default() };
        let added =
            module.variables.iter().try_for_each(|variable| builder.layout.add(variable).map(drop));
        let built = added.and_then(|()| match &job.target {
            Target::Lock(lock) => builder.lock(unit, lock),
            Target::Kernel(launch) => builder.kernel(unit, launch),
        });
        built.map(|()| builder.build).map_err(|cause| job.error(cause))
    }

    pub(crate) fn lines(&self) -> impl Iterator<Item = &Line> {
        self.scenarios.iter().flat_map(|scenario| &scenario.actors).flat_map(|actor| &actor.code)
    }

    /// The narrowest scope that holds all the threads.
    pub(crate) fn scope(&self) -> Scope {
        let actors = self.scenarios.iter().flat_map(|scenario| &scenario.actors);
        let levels = actors.tuple_windows().map(|(a, b)| a.seat.meet(&b.seat));
        scope_of(levels.max().unwrap_or(Level::Cta))
    }
}

pub(crate) fn scope_of(level: Level) -> Scope {
    match level {
        Level::Warp | Level::Cta => Scope::Cta,
        Level::Cluster | Level::Kernel | Level::Device => Scope::Gpu,
        Level::System => Scope::Sys,
    }
}

impl Builder<'_> {
    fn actor(&self, flat: &Flat, seat: Seat, name: String) -> Actor {
        let (code, has_stack) = specialise(flat, &self.layout, &seat);
        Actor { seat, name, code, has_stack }
    }

    fn scenario(&self, actors: Vec<Actor>) -> Scenario {
        let (seats, stacks): (Vec<Seat>, Vec<bool>) =
            actors.iter().map(|a| (a.seat, a.has_stack)).unzip();
        Scenario { memory: self.layout.memory(&seats, &stacks), actors }
    }

    fn kernel(&mut self, unit: (&Module, &Files), launch: &Launch) -> Result<(), String> {
        let (kernel, seats) = (launch.find(unit.0)?, launch.seats()?);
        let (values, texts): (Vec<_>, Vec<_>) =
            arguments(kernel, &launch.arguments, &mut self.layout, &seats[0])?.into_iter().unzip();
        let flat =
            flatten(unit, kernel, &values, &seats[0], &mut self.layout, &mut self.build.origins)?;
        let name = |seat: &Seat| match (seat.grid.count(), seat.block.count()) {
            (_, 1) => format!("CTA {}", seat.cta),
            (1, _) => format!("thread {}", seat.thread),
            _ => format!("CTA {} thread {}", seat.cta, seat.thread),
        };
        let actors = seats.iter().map(|seat| self.actor(&flat, *seat, name(seat))).collect();
        self.build.scenarios.push(self.scenario(actors));
        self.build.bounds = format!(
            "{}<<<{}, {}>>>({})",
            kernel_name(kernel),
            launch.grid,
            launch.block,
            texts.join(", ")
        );
        if kernel.cluster_size > Some(1) {
            self.build.obstacle =
                Some(Doubt { place: None, reason: "clusters are not modelled".to_owned() });
        }
        Ok(())
    }

    fn lock(&mut self, unit: (&Module, &Files), lock: &Lock) -> Result<(), String> {
        let seats = lock.seats();
        let alone = Seat { grid: Extent::line(1), block: Extent::line(1), ..seats[0] };
        let mut flat = |name: &str, seat: &Seat| {
            let kernel: Option<&Kernel> = unit.0.kernels.iter().find(|kernel| kernel.name == name);
            let kernel =
                kernel.ok_or("hides the generated client, perhaps by ending in a comment")?;
            flatten(unit, kernel, &[], seat, &mut self.layout, &mut self.build.origins)
        };
        let (init, writer) = (flat(INIT_KERNEL, &alone)?, flat(WRITER_KERNEL, &seats[0])?);
        let reader = flat(READER_KERNEL, &seats[0])?;
        let name = |seat: &Seat| match lock.across {
            Across::Warp => format!("warp {}", seat.thread / WARP),
            Across::Cta => format!("CTA {}", seat.cta),
            Across::Gpu => format!("GPU {}", seat.gpu),
        };
        let cast = |flat: &Flat, role: &str| -> Vec<Actor> {
            seats.iter().map(|seat| self.actor(flat, *seat, name(seat) + role)).collect()
        };
        let (writers, readers) = (cast(&writer, ""), cast(&reader, " (reader)"));
        let has_readers = readers[0]
            .code
            .iter()
            .any(|line| line.step.access().is_some() || matches!(line.step, Step::Stop(_)));
        let writes = self.initial_writes(self.actor(&init, alone, "lock_init".to_owned()));
        // Where the contenders' code is the same, only the number of readers matters.
        let is_uniform = |actors: &[Actor]| {
            actors.iter().map(|a| simplify(a.code.clone()).fingerprint()).all_equal()
        };
        let is_uniform = has_readers && is_uniform(&writers) && is_uniform(&readers);
        let mixes = 0..if has_readers { 1_u32 << lock.threads } else { 1 };
        for mix in mixes.filter(|mix| !is_uniform || (mix + 1).is_power_of_two()) {
            let actor = |index: usize| {
                if mix >> index & 1 == 1 { &readers[index] } else { &writers[index] }
            };
            let mut scenario = self.scenario((0..seats.len()).map(actor).cloned().collect());
            writes
                .iter()
                .flatten()
                .for_each(|(address, bytes)| scenario.memory.write(*address, bytes));
            self.build.scenarios.push(scenario);
        }
        self.build.obstacle = writes.err();
        self.build.data =
            self.layout.find(DATA_VARIABLE).map(|data| self.layout.address(data, &alone));
        self.build.bounds = lock.bounds(has_readers);
        Ok(())
    }

    /// What `lock_init` leaves in memory, as it runs alone before the contenders start.
    fn initial_writes(&self, actor: Actor) -> Result<Vec<(i64, Vec<u8>)>, Doubt> {
        let (scenario, job) = (self.scenario(vec![actor]), self.build.job);
        let run = Run::new(&self.build, &scenario, &Tuning::new());
        let mut options = Options::default();
        (options.unroll, options.timeout) = (warplab_models::MAX_EVENTS as u32, Some(job.timeout));
        let mut found = None;
        let gaps = job.model.explore(&run.program, &options, |execution| {
            found = Some((execution.ending(), Trace::new(&run, execution)));
            if matches!(found, Some((Ending::Finished, _))) { Continue(()) } else { Break(()) }
        });
        let failure =
            |place| Doubt { place, reason: "the lock's initialisation does not finish".to_owned() };
        match (found, gaps.first()) {
            (_, Some(gap)) => Err(run.doubt(gap)),
            (Some((Ending::Finished, trace)), _) => {
                let writes = trace
                    .events
                    .iter()
                    .filter(|event| event.kind == Kind::Write && event.thread.is_some());
                Ok(writes
                    .map(|write| {
                        (
                            write.address,
                            write.value.to_le_bytes()[..write.ty.bytes() as usize].to_vec(),
                        )
                    })
                    .collect())
            }
            (Some((Ending::Failed(site), _)), _) => {
                let place = Some(run.origin(site.thread, site.index).place.clone());
                Err(match &run.code[site.thread].code[site.index].step {
                    Step::Stop(Stop::Unmodelled(reason)) => Doubt { place, reason: reason.clone() },
                    _ => failure(place),
                })
            }
            _ => Err(failure(None)),
        }
    }
}

impl<'b> Run<'b> {
    pub fn new(build: &'b Build<'b>, scenario: &'b Scenario, tuning: &Tuning) -> Run<'b> {
        let all: Vec<_> = scenario
            .actors
            .iter()
            .map(|actor| (actor, simplify(tuned(&actor.code, tuning))))
            .collect();
        let delays = all.iter().flat_map(|(_, simple)| simple.delays.clone()).collect();
        let (actors, code): (Vec<&Actor>, Vec<Simple>) =
            all.into_iter().filter(|(_, simple)| !simple.code.is_empty()).unzip();
        let regions = scenario.memory.0.iter().enumerate().map(|(index, area)| Region {
            name: index.to_string().into(),
            address: area.address,
            bytes: area.bytes,
            initial: area.initial.clone(),
            ..Region::default()
        });
        let scopes = ScopeTree::new(actors.len(), |a, b| actors[a].seat.meet(&actors[b].seat));
        let mut program =
            Program::new(code.iter().map(Simple::thread).collect(), regions.collect(), scopes);
        program.symmetries = symmetries(&code, &program.scopes);
        Run { build, memory: &scenario.memory, actors, code, program, delays }
    }

    pub fn origin(&self, thread: usize, index: usize) -> &'b Origin {
        &self.build.origins[self.code[thread].code[index].origin]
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
        let address = code[first]
            .code
            .iter()
            .map(|line| &line.step)
            .filter(is_strong_write)
            .find_map(Step::address)?;
        (threads.len() > 1).then_some(Symmetry { threads, address })
    };
    classes.into_iter().sorted().filter_map(symmetry).collect()
}
