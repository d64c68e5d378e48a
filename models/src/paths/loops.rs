//! Spins, and the unrolling of other loops.
//!
//! A round of a loop is idle if it leaves the live registers as they were and writes only what it
//! has just read. Any execution is as good without its idle rounds, so a path ends after one.
//! Idleness is a test on values, which makes it independent of how the loop is spelt.

use rustc_hash::{FxHashMap, FxHashSet};
use warplab_ptx::{AtomicOp, Type};

use super::symbolic::{FALSE, Function, TRUE};
use super::walk::{Going, State, Walker};
use super::{End, Kind, Path, Step, Term, Value};
use crate::options::Gap;
use crate::program::Op;

/// The least bound on rounds that are not idle, but only read or try a `cas`.
const READING_ROUNDS: u32 = 6;
/// A loop that only a counter controls runs freely until its thread has this many events.
const COUNTED_EVENTS: usize = 64;
/// How far back a repetition is looked for.
const REMEMBERED_VISITS: usize = 32;

/// How far each loop is followed. A loop is known by its thread and the index of its jump.
#[derive(Default)]
pub(crate) struct Unrolling {
    pub bound: u32,
    /// Also ends a path at a round that repeats with side effects, which may be a hang.
    pub for_hangs: bool,
    /// Paths are built as executions need them, so nothing is guessed of rounds or addresses.
    pub is_on_demand: bool,
    /// The rounds beyond the first that some execution has been seen to need.
    pub rounds: FxHashMap<(usize, usize), u32>,
    /// Loops whose atomics can write an old value over a newer one, and so are never idle.
    pub clobbering: FxHashSet<(usize, usize)>,
}

#[derive(Clone, Default)]
pub(super) struct History {
    /// The jump by which the current instruction was reached, if that went backwards.
    pub jumped_back: Option<usize>,
    pub last_back_jump: usize,
    /// Whether a branch has gone by a known value since the last round ended.
    pub has_counted: bool,
    visits: Vec<Visit>,
    /// The jump of each round that counts towards the bound.
    rounds: Vec<usize>,
}

#[derive(Clone)]
struct Visit {
    index: usize,
    steps: usize,
    constraints: usize,
    live: Vec<Value>,
}

impl Walker<'_> {
    /// Called before each instruction.
    pub(super) fn arrive(&mut self, state: &mut State) -> Going {
        let Some(Some(live)) = self.checkpoints.get(state.next) else { return Ok(()) };
        let now = Visit {
            index: state.next,
            steps: state.path.steps.len(),
            constraints: state.path.constraints.len(),
            live: live.iter().map(|&register| state.path.registers[register]).collect(),
        };
        let mut visits = std::mem::take(&mut state.history.visits);
        let earlier = || visits.iter().rev().filter(|visit| visit.index == now.index);
        for visit in earlier() {
            self.end_if_repeated(state, visit, &now)?;
        }
        if let Some(jump) = state.history.jumped_back.take() {
            let last = earlier().next();
            // A backward jump to new code closes no loop, unless the visit is only forgotten.
            if last.is_some() || visits.len() == REMEMBERED_VISITS {
                self.count_round(state, jump, last, &now)?;
            }
        }
        if visits.len() == REMEMBERED_VISITS {
            visits.remove(0);
        }
        visits.push(now);
        state.history.visits = visits;
        Ok(())
    }

    fn end_if_repeated(&mut self, state: &mut State, before: &Visit, now: &Visit) -> Going {
        let mut same = TRUE;
        for (&old, &new) in before.live.iter().zip(&now.live) {
            let equal = self.terms.equal(Type::B64, old, new);
            same = self.terms.and(same, equal);
        }
        let round = &state.path.steps[before.steps..];
        if same == FALSE || round.iter().any(|step| step.kind == Kind::Barrier) {
            return Ok(());
        }
        let (from, jump) = (before.steps, state.history.last_back_jump);
        let mut idle = same;
        for (offset, write) in round.iter().enumerate().filter(|(_, step)| step.kind == Kind::Write)
        {
            let is_harmless =
                write.atomic && !self.unrolling.clobbering.contains(&(self.thread, jump));
            let silent = if is_harmless {
                self.writes_back(state, &round[offset - 1], write)
            } else {
                FALSE
            };
            idle = self.terms.and(idle, silent);
        }
        let mut end_where = |state: &State, test: Value, idle: bool| {
            if state.truth(self.terms, test) != Some(false) {
                let mut path =
                    Path { end: End::Repeats { from, jump, idle }, ..state.path.clone() };
                path.require(self.terms, test, true);
                self.done.push(path);
            }
        };
        end_where(state, idle, true);
        if self.unrolling.for_hangs && idle != same {
            end_where(state, same, false);
        }
        match state.truth(self.terms, idle) {
            Some(true) => return Err(None),
            Some(false) => {}
            None => state.path.require(self.terms, idle, false),
        }
        Ok(())
    }

    /// A test that an atomic writes the value that it read.
    fn writes_back(&mut self, state: &State, read: &Step, write: &Step) -> Value {
        if let Value::Term(term) = write.value
            && let Term::Apply(Function::Atomic(AtomicOp::Cas), ty, [old, expected, _]) =
                self.terms.terms[term]
            && old == read.value
        {
            let succeeds = self.terms.equal(ty, old, expected);
            if state.truth(self.terms, succeeds) == Some(false) {
                return TRUE;
            }
        }
        self.terms.equal(write.ty, read.value, write.value)
    }

    fn count_round(
        &self,
        state: &mut State,
        jump: usize,
        last: Option<&Visit>,
        now: &Visit,
    ) -> Going {
        let is_counted = std::mem::take(&mut state.history.has_counted)
            && last
                .is_some_and(|last| last.constraints == now.constraints && last.live != now.live);
        if is_counted && now.steps <= COUNTED_EVENTS {
            return Ok(());
        }
        let code = &self.program.threads[self.thread].code;
        let may_be_idle = !self.unrolling.clobbering.contains(&(self.thread, jump));
        let only_reads = state.path.steps[last.map_or(0, |last| last.steps)..].iter().all(|step| {
            matches!(step.kind, Kind::Read | Kind::Fence)
                || may_be_idle
                    && matches!(code[step.index].op, Op::Atomic { op: AtomicOp::Cas, .. })
        });
        let bound = self.unrolling.bound.max(if only_reads { READING_ROUNDS } else { 0 });
        let taken = state.history.rounds.iter().filter(|&&other| other == jump).count() as u32;
        if taken >= bound {
            let jump = self.program.site(self.thread, jump);
            return Err(Some(End::Cut(Gap::Bound { jump, bound })));
        }
        let needed = self.unrolling.rounds.get(&(self.thread, jump)).copied().unwrap_or(0);
        if taken >= needed && !self.unrolling.is_on_demand {
            return Err(Some(End::Deeper { jump }));
        }
        state.history.rounds.push(jump);
        Ok(())
    }
}
