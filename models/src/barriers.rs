//! Which barriers open when given paths run together, and which events they join.

use warplab_litmus::Level;
use warplab_ptx::BarrierOp;

use crate::paths::{End, Kind, Path, Value};
use crate::program::{Barrier, Op, Operand, Program};

/// A thread and a step of its path.
pub(crate) type Arrival = (usize, usize);

/// The arrivals at one use of a barrier.
pub(crate) struct Meeting {
    /// Each arrival, and whether it waits.
    pub arrivals: Vec<(Arrival, bool)>,
    /// How many of them must release, if not all.
    pub quorum: Option<usize>,
    instance: Option<i64>,
    id: i64,
    round: usize,
    is_open: bool,
}

pub(crate) struct Schedule {
    /// For each thread, the step at which it waits for ever.
    pub blocked: Vec<Option<usize>>,
    /// Those that opened.
    pub meetings: Vec<Meeting>,
}

struct Simulation<'a> {
    program: &'a Program,
    paths: &'a [&'a Path],
    /// For each thread, how many steps it has taken, and the meeting that it waits for.
    progress: Vec<(usize, Option<usize>)>,
    meetings: Vec<Meeting>,
}

/// Runs the threads as far as their barriers let them.
pub(crate) fn schedule(program: &Program, paths: &[&Path]) -> Schedule {
    if !paths.iter().any(|path| path.steps.iter().any(|step| step.kind == Kind::Barrier)) {
        return Schedule { blocked: Vec::new(), meetings: Vec::new() };
    }
    let progress = vec![(0, None); paths.len()];
    let mut simulation = Simulation { program, paths, progress, meetings: Vec::new() };
    loop {
        (0..paths.len()).for_each(|thread| simulation.advance(thread));
        let can_open = |meeting: &Meeting| !meeting.is_open && simulation.is_complete(meeting);
        match simulation.meetings.iter().position(can_open) {
            Some(meeting) => simulation.meetings[meeting].is_open = true,
            None => break,
        }
    }
    let Simulation { progress, mut meetings, .. } = simulation;
    meetings.retain(|meeting| meeting.is_open);
    let blocked = progress.iter().map(|&(taken, waits)| waits.map(|_| taken - 1)).collect();
    Schedule { blocked, meetings }
}

impl Simulation<'_> {
    fn advance(&mut self, thread: usize) {
        loop {
            let (taken, waits) = &mut self.progress[thread];
            waits.take_if(|meeting| self.meetings[*meeting].is_open);
            let Some(step) = self.paths[thread].steps.get(*taken).filter(|_| waits.is_none())
            else {
                return;
            };
            *taken += 1;
            let Op::Barrier(barrier) = &self.program.threads[thread].code[step.index].op else {
                continue;
            };
            let is_same_barrier = |meeting: &Meeting| {
                let ((other, _), _) = meeting.arrivals[0];
                (meeting.instance, meeting.id) == (barrier.instance, step.address)
                    && self.program.scopes.same(Level::Cta, thread, other)
            };
            let attended = |meeting: &&Meeting| is_same_barrier(meeting) && meeting.has(thread);
            let round = self.meetings.iter().filter(attended).count();
            let found = self.meetings.iter().position(|m| is_same_barrier(m) && m.round == round);
            let index = found.unwrap_or(self.meetings.len());
            if found.is_none() {
                let quorum = match (barrier.quorum, step.value) {
                    (Some(_), Value::Known(quorum)) => Some(quorum.max(0) as usize),
                    _ => None,
                };
                let (instance, id) = (barrier.instance, step.address);
                let arrivals = Vec::new();
                self.meetings.push(Meeting {
                    arrivals,
                    quorum,
                    instance,
                    id,
                    round,
                    is_open: false,
                });
            }
            let syncs = barrier.op == BarrierOp::Sync;
            self.meetings[index].arrivals.push(((thread, *taken - 1), syncs));
            *waits = syncs.then_some(index);
        }
    }

    fn is_complete(&self, meeting: &Meeting) -> bool {
        let ((first, _), _) = meeting.arrivals[0];
        let is_missed = |thread: usize| {
            self.program.scopes.same(Level::Cta, first, thread)
                && !meeting.has(thread)
                && self.is_expected(thread, meeting)
        };
        match meeting.quorum {
            Some(quorum) => meeting.arrivals.len() >= quorum,
            None => !(0..self.paths.len()).any(is_missed),
        }
    }

    fn is_expected(&self, thread: usize, meeting: &Meeting) -> bool {
        let (path, (taken, waits)) = (self.paths[thread], self.progress[thread]);
        if meeting.instance.is_none() {
            return !(path.end == End::Finished && taken == path.steps.len() && waits.is_none());
        }
        let may_have_id = |index: usize, barrier: &Barrier| {
            let mut uses = path.steps.iter().filter(|step| step.index == index).peekable();
            match barrier.id {
                Operand::Constant(id) => id == meeting.id,
                // The id of a barrier that is never reached is unknown, so it is waited for.
                Operand::Register(_) => {
                    uses.peek().is_none() || uses.any(|s| s.address == meeting.id)
                }
            }
        };
        self.program.threads[thread].code.iter().enumerate().any(|(index, code)| {
            matches!(&code.op, Op::Barrier(barrier)
                if barrier.instance == meeting.instance && may_have_id(index, barrier))
        })
    }
}

impl Meeting {
    fn has(&self, thread: usize) -> bool {
        self.arrivals.iter().any(|&((other, _), _)| other == thread)
    }
}
