//! A compiled file: its threads, their code and their memory.

use itertools::Itertools;
use warplab_litmus::Level;
use warplab_models::program::Op;
use warplab_ptx::{Kernel, Module, Scope, Source, parse};

use crate::client::{DATA_VARIABLE, INIT_KERNEL, READER_KERNEL, WRITER_KERNEL};
use crate::launch::{Extent, Seat, WARP, kernel_name};
use crate::lower::{
    Flat, Layout, Line, Memory, Origin, Step, arguments, boundaries, flatten, simplify, specialise,
    split,
};
use crate::machine::{Machine, Pause};
use crate::place::Files;
use crate::{Across, Doubt, Error, Job, Launch, Lock, Target};

#[derive(Clone)]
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
    /// What was compiled.
    pub(crate) text: String,
    /// Whether a plain load may race. Its value is followed all the same.
    pub(crate) lets_loads_race: bool,
}

#[derive(Clone)]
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

struct Builder<'a> {
    build: Build<'a>,
    layout: Layout,
}

impl<'j> Build<'j> {
    pub(crate) fn new(job: &'j Job, text: &str, ptx: &Source) -> Result<Build<'j>, Error> {
        let (origins, scenarios, data, bounds, obstacle, lets_loads_race) = Default::default();
        let mut build = Build {
            job,
            origins,
            scenarios,
            data,
            bounds,
            obstacle,
            text: text.to_owned(),
            lets_loads_race,
        };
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

    fn scenario(&self, mut actors: Vec<Actor>) -> Scenario {
        let boundaries = boundaries(actors.iter().flat_map(|actor| &actor.code));
        actors.iter_mut().for_each(|actor| actor.code = split(&actor.code, &boundaries));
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

    /// What `lock_init` writes, as it runs alone before the contenders start.
    fn initial_writes(&self, actor: Actor) -> Result<Vec<(i64, Vec<u8>)>, Doubt> {
        let mut memory = self.layout.memory(&[actor.seat], &[actor.has_stack]);
        let (simple, mut writes) = (simplify(actor.code), Vec::new());
        let mut machine = Machine::new(&simple.code, simple.registers);
        let doubt = |index: usize, reason: String| {
            let place = Some(self.build.origins[simple.code[index].origin].place.clone());
            Doubt { place, reason: format!("in the lock's initialisation, {reason}") }
        };
        let obstacle = |index: usize| doubt(index, simple.code[index].step.obstacle());
        loop {
            let (index, op) = match machine.advance() {
                Pause::Event(index, op) => (index, op),
                Pause::End => return Ok(writes),
                Pause::Stop(index) | Pause::Unknown(index) => return Err(obstacle(index)),
                Pause::Repeats | Pause::Tired => {
                    let reason = "the lock's initialisation does not finish".to_owned();
                    return Err(Doubt { place: None, reason });
                }
            };
            let Some(access) = simple.code[index].step.access() else { continue };
            let (address, size) =
                (machine.address(access).map_err(obstacle)?, access.ty.bytes() as usize);
            let old = memory.read(address, size);
            let old =
                old.ok_or_else(|| doubt(index, "this is outside every variable".to_owned()))?;
            if !matches!(op, Op::Load { .. }) {
                let bytes = machine.written(op, old).map_err(obstacle)?.to_le_bytes();
                memory.write(address, &bytes[..size]);
                writes.push((address, bytes[..size].to_vec()));
                machine.progress();
            }
            machine.receive(op, Ok(old));
        }
    }
}
