//! Whether the real code can do what its approximation did in an execution.
//!
//! The thread runs again with the values that it read. Where the approximation left out rounds of
//! a counted spin, the thread may repeat its reads: the same values can always be read again.

use std::collections::{HashMap, HashSet};
use std::mem::discriminant;

use warplab_models::Kind;
use warplab_models::program::Op;

use crate::lower::{Line, Step};
use crate::machine::{Machine, Pause};
use crate::trace::View;

const PATIENCE: [u32; 4] = [1, 16, 256, 65_536];

/// What a thread must do after its last event.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Goal {
    Anything,
    Finish,
    Stop(usize),
    /// Go round the loop that closes at this line for ever.
    Spin(usize),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Replay {
    Real,
    /// It was to spin, but its counter ends the loop for good.
    Leaves,
    /// With the line whose result is to blame, if there is one.
    Unknown(Option<usize>),
}

/// A thread's verdict depends only on its own events, which many executions have in common.
#[derive(Default)]
pub struct Replays(HashMap<(usize, Goal, Vec<[i64; 3]>), Replay>);

impl Replays {
    pub fn of(&mut self, view: View, thread: usize, goal: Goal) -> Replay {
        let facts = view.trace.of_thread(thread).map(|event| &view.trace.events[event]);
        let facts = facts.map(|event| [event.index as i64, event.address, event.value]).collect();
        *self.0.entry((thread, goal, facts)).or_insert_with(|| {
            let first = replay(view, thread, goal, 0);
            let is_real_later = || {
                PATIENCE
                    .into_iter()
                    .any(|patience| replay(view, thread, goal, patience) == Replay::Real)
            };
            if first == Replay::Unknown(None) && is_real_later() { Replay::Real } else { first }
        })
    }
}

fn may_reach(code: &[Line], from: usize, to: usize) -> bool {
    let lowest =
        code.iter().enumerate().rev().fold(from, |lowest, (index, line)| match line.step {
            Step::Do(Op::Jump(target)) if index >= lowest => lowest.min(target),
            _ => lowest,
        });
    lowest <= to
}

/// The thread reads its old values again wherever it must, and `patience` times where it need not.
fn replay(view: View, thread: usize, goal: Goal, mut patience: u32) -> Replay {
    let (simple, events) = (&view.run.code[thread], &view.trace.events);
    let Some(exact) = &simple.exact else { return Replay::Real };
    let mut machine = Machine::new(exact, simple.registers);
    let mut due = view.trace.of_thread(thread).peekable();
    let (mut seen, mut has_run) = (HashMap::new(), HashSet::new());
    while due.peek().is_some() || goal != Goal::Anything {
        let is_through = due.peek().is_none();
        let departure = |at: usize| match goal {
            Goal::Spin(jump) if is_through && !may_reach(exact, at, jump) => Replay::Leaves,
            _ => Replay::Unknown(None),
        };

        let (index, op) = match machine.advance() {
            Pause::Event(index, op) => (index, op),
            Pause::Unknown(source) => return Replay::Unknown(Some(source)),
            Pause::End if is_through && goal == Goal::Finish => break,
            Pause::Stop(index) if is_through && goal == Goal::Stop(index) => break,
            Pause::Repeats if is_through && matches!(goal, Goal::Spin(_)) => break,
            Pause::End | Pause::Stop(_) => return departure(exact.len()),
            Pause::Repeats | Pause::Tired => return Replay::Unknown(None),
        };
        let is_vague = simple.vague.contains_key(&index);
        let address = exact[index].step.access().map_or(Ok(0), |access| machine.address(access));
        let kind = (discriminant(op), exact[index].step.strength(), address);
        let is_due =
            |&event: &usize| events[event].index == index && Ok(events[event].address) == address;
        let is_news = |&event: &usize| {
            events[event].kind == Kind::Read
                && seen.get(&address).is_some_and(|&old| old != events[event].value)
        };
        let waits = patience > 0
            && has_run.contains(&kind)
            && due.peek().is_some_and(|event| is_due(event) && is_news(event));
        if waits {
            patience -= 1;
            machine.progress();
        }
        let (read, left) = match due.next_if(|event| !waits && is_due(event)) {
            Some(event) => {
                let last =
                    if events[event].is_atomic { due.next().unwrap_or(event) } else { event };
                has_run.insert(kind);
                machine.progress();
                if events[event].kind != Kind::Fence {
                    seen.insert(address, events[last].value);
                }
                (events[event].value, events[last].value)
            }
            None => match (op, seen.get(&address)) {
                (Op::Fence(_), _) if has_run.contains(&kind) => continue,
                (Op::Load { .. } | Op::Atomic { .. }, Some(&value)) if has_run.contains(&kind) => {
                    (value, value)
                }
                _ => return departure(index),
            },
        };
        let ty = exact[index].step.access().map(|access| access.ty);
        if let Some(ty) = ty.filter(|_| !is_vague)
            && machine.written(op, read).map(|value| ty.wrap(value)) != Ok(ty.wrap(left))
        {
            return departure(index);
        }
        machine.receive(op, if is_vague { Err(index) } else { Ok(read) });
    }
    Replay::Real
}
