//! All the executions of a program: every combination of its threads' paths, with loops unrolled
//! only as far as some execution needs.

use std::ops::ControlFlow::{self, Break, Continue};

use crate::execution::Execution;
use crate::grow;
use crate::model::Model;
use crate::options::{Clock, Gap, Options};
use crate::paths::{End, Kind, Path, Paths, Unrolling};
use crate::program::Program;
use crate::search::{self, Context, Extent, Stop, Values, Visitor};
use crate::skeleton::Skeleton;

/// The executions that a visitor is shown. Each kind includes those before it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Wanted {
    Finished,
    /// Threads may also wait or spin.
    Waiting,
    /// Threads may also be cut off.
    Everything,
}

pub(crate) struct Exploration<'a> {
    pub model: &'a Model,
    /// How many of the model's axioms apply.
    pub axioms: usize,
    pub program: &'a Program,
    pub unroll: u32,
    pub clock: &'a Clock,
    pub wanted: Wanted,
}

impl Model {
    /// Shows `visit` the consistent executions of a program, until it breaks. Those in which
    /// threads fail, wait, spin or are cut off are among them: see [`Execution::ending`].
    /// Idle rounds of a spin are left out, except as a thread's last. One may be shown twice.
    ///
    /// Returns why executions may have been missed.
    ///
    /// # Panics
    /// If the program names a register, jump target or thread that it lacks.
    pub fn explore(
        &self,
        program: &Program,
        options: &Options,
        mut visit: impl FnMut(&mut Execution) -> ControlFlow<()>,
    ) -> Vec<Gap> {
        self.explore_to(Extent::All, program, options, &mut visit)
    }

    /// Like [`Model::explore`], but of the executions that have the same paths and addresses, raise
    /// no flag and do not hang, it may show only one.
    pub fn explore_notable(
        &self,
        program: &Program,
        options: &Options,
        mut visit: impl FnMut(&mut Execution) -> ControlFlow<()>,
    ) -> Vec<Gap> {
        self.explore_to(Extent::Notable, program, options, &mut visit)
    }

    fn explore_to(
        &self,
        extent: Extent,
        program: &Program,
        options: &Options,
        visit: &mut Visitor,
    ) -> Vec<Gap> {
        let (axioms, unroll, clock) = (self.axioms.len(), options.unroll, &Clock::start(options));
        let exploration =
            Exploration { model: self, axioms, program, unroll, clock, wanted: Wanted::Everything };
        if self.forbids_thin_air && grow::suits(program) {
            grow::run(&exploration, extent, visit)
        } else {
            exploration.run(visit)
        }
    }
}

/// What it would mean if some execution took a path.
#[derive(Clone, PartialEq)]
enum Doubt {
    Deeper { thread: usize, jump: usize },
    Clobbers { thread: usize, jump: usize, from: usize },
    Gap(Gap),
}

fn doubt(thread: usize, path: &Path, end: &End) -> Option<Doubt> {
    match *end {
        End::Deeper { jump } => Some(Doubt::Deeper { thread, jump }),
        End::Cut(ref gap) => Some(Doubt::Gap(gap.clone())),
        End::Repeats { from, jump, idle: true } => (path.steps[from..].iter())
            .any(|step| step.kind == Kind::Write)
            .then_some(Doubt::Clobbers { thread, jump, from }),
        _ => None,
    }
}

impl Exploration<'_> {
    pub fn run(&self, visit: &mut Visitor) -> Vec<Gap> {
        let mut gaps = Vec::new();
        if let Err(gap) = self.try_run(visit, &mut gaps) {
            gaps.push(gap);
        }
        gaps.sort_unstable();
        gaps.dedup();
        gaps
    }

    fn try_run(&self, visit: &mut Visitor, gaps: &mut Vec<Gap>) -> Result<(), Gap> {
        let for_hangs = self.wanted >= Wanted::Waiting;
        let mut unrolling = Unrolling { bound: self.unroll, for_hangs, ..Unrolling::default() };
        loop {
            let paths = Paths::new(self.program, &unrolling, self.clock)?;
            let mut context = Context {
                model: self.model,
                axioms: self.axioms,
                clock: self.clock,
                values: Values::new(&paths.terms),
                thin_air: false,
            };
            let mut is_settled = true;
            gaps.clear();
            for doubt in self.confirmed_doubts(&paths, &mut context)? {
                is_settled &= matches!(doubt, Doubt::Gap(_));
                match doubt {
                    Doubt::Deeper { thread, jump } => {
                        *unrolling.rounds.entry((thread, jump)).or_default() += 1
                    }
                    Doubt::Clobbers { thread, jump, .. } => {
                        _ = unrolling.clobbering.insert((thread, jump))
                    }
                    Doubt::Gap(gap) => gaps.push(gap),
                }
            }
            if is_settled {
                let outcome = self.visit_all(&paths, &mut context, visit, gaps);
                gaps.extend(context.thin_air.then_some(Gap::ThinAir));
                return finish(outcome);
            }
        }
    }

    /// Looks for one execution for each reason to think that the paths are not all there is.
    fn confirmed_doubts(&self, paths: &Paths, context: &mut Context) -> Result<Vec<Doubt>, Gap> {
        let mut confirmed: Vec<Doubt> = Vec::new();
        let has_doubt = |thread: usize, path: &Path| doubt(thread, path, &path.end).is_some();
        if !paths.threads.iter().enumerate().any(|(t, paths)| paths.iter().any(|p| has_doubt(t, p)))
        {
            return Ok(confirmed);
        }
        let is_prefix = |path: &Path| !matches!(path.end, End::Repeats { idle: false, .. });
        finish(self.combinations(paths, is_prefix, |chosen| {
            let is_open = |thread: usize, path: &Path, end: &End| {
                doubt(thread, path, end).filter(|doubt| !confirmed.contains(doubt))
            };
            if !chosen.iter().enumerate().any(|(t, path)| is_open(t, path, &path.end).is_some()) {
                return Continue(());
            }
            let mut skeleton = Skeleton::new(self.program, chosen);
            let threads = skeleton.threads.iter().enumerate();
            let mut open: Vec<Doubt> =
                threads.filter_map(|(t, s)| is_open(t, s.path, s.end)).collect();
            if open.is_empty() {
                return Continue(());
            }
            if let Err(gap) = skeleton.check_size() {
                confirmed.extend(Some(Doubt::Gap(gap)).filter(|gap| !confirmed.contains(gap)));
                return Continue(());
            }
            search_until_asked(context, &mut skeleton, &mut |execution| {
                confirmed.extend(open.extract_if(.., |doubt| match *doubt {
                    Doubt::Clobbers { thread, from, .. } => execution.clobbers(thread, from),
                    _ => true,
                }));
                if open.is_empty() { Break(()) } else { Continue(()) }
            })
        }))?;
        Ok(confirmed)
    }

    fn visit_all(
        &self,
        paths: &Paths,
        context: &mut Context,
        visit: &mut Visitor,
        gaps: &mut Vec<Gap>,
    ) -> ControlFlow<Stop> {
        let has_barriers = paths
            .threads
            .iter()
            .flatten()
            .flat_map(|path| &path.steps)
            .any(|step| step.kind == Kind::Barrier);
        let reached = gaps.clone();
        // A thread that blocks at a barrier never gets to the end of its path, whatever that is.
        let may_block = has_barriers && self.wanted >= Wanted::Waiting;
        let is_wanted = |end: &End| match end {
            End::Finished => true,
            End::Failed(_) | End::Blocked | End::Repeats { .. } => self.wanted >= Wanted::Waiting,
            End::Cut(gap) => self.wanted == Wanted::Everything && reached.contains(gap),
            End::Deeper { .. } => false,
        };
        self.combinations(
            paths,
            |path| may_block || is_wanted(&path.end),
            |chosen| {
                let mut skeleton = Skeleton::new(self.program, chosen);
                if !skeleton.threads.iter().all(|thread| is_wanted(thread.end)) {
                    return Continue(());
                }
                let mut note = |gap: Gap| gaps.extend(Some(gap).filter(|gap| !gaps.contains(gap)));
                if let Err(gap) = skeleton.check_size() {
                    note(gap);
                    return Continue(());
                }
                match skeleton.mixed_size() {
                    Some(site) => search_until_asked(context, &mut skeleton, &mut |_| {
                        note(Gap::MixedSize(site));
                        Break(())
                    }),
                    None => skeleton
                        .for_each_release(&mut |skeleton| search::search(context, skeleton, visit)),
                }
            },
        )
    }

    /// Calls `visit` with each choice of one `usable` path for every thread.
    fn combinations<'p>(
        &self,
        paths: &'p Paths,
        usable: impl Fn(&Path) -> bool,
        mut visit: impl FnMut(&[&'p Path]) -> ControlFlow<Stop>,
    ) -> ControlFlow<Stop> {
        let mut rest: Vec<_> = paths.threads.iter().map(|paths| paths.iter()).collect();
        let mut chosen: Vec<&Path> = Vec::with_capacity(rest.len());
        loop {
            let thread = chosen.len();
            match rest.get_mut(thread).map(|paths| paths.find(|path| usable(path))) {
                Some(Some(path)) => {
                    chosen.push(path);
                    continue;
                }
                Some(None) => rest[thread] = paths.threads[thread].iter(),
                None if self.clock.tick().is_err() => return Break(Stop::Timeout),
                None => visit(&chosen)?,
            }
            if chosen.pop().is_none() {
                return Continue(());
            }
        }
    }
}

/// A visitor's break ends the search of this skeleton only.
fn search_until_asked(
    context: &mut Context,
    skeleton: &mut Skeleton,
    visit: &mut Visitor,
) -> ControlFlow<Stop> {
    match skeleton.for_each_release(&mut |skeleton| search::search(context, skeleton, visit)) {
        Break(Stop::Timeout) => Break(Stop::Timeout),
        _ => Continue(()),
    }
}

fn finish(outcome: ControlFlow<Stop>) -> Result<(), Gap> {
    if matches!(outcome, Break(Stop::Timeout)) { Err(Gap::Timeout) } else { Ok(()) }
}
