//! Whether the real code can do what its approximation did in an execution.
//!
//! The thread runs again with the values that it read. Where the approximation left out rounds of
//! a counted spin, the thread may repeat its reads: the same values can always be read again.

use std::collections::{HashMap, HashSet};
use std::mem::discriminant;

use warplab_models::Kind;
use warplab_models::program::Op;

use crate::machine::{Machine, Pause};
use crate::trace::View;

/// What a thread must do after its last event.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Goal {
    Anything,
    Finish,
    Stop(usize),
    Spin,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Replay {
    Real,
    /// It was to spin, but its counter ends the loop.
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
        *self.0.entry((thread, goal, facts)).or_insert_with(|| replay(view, thread, goal))
    }
}

fn replay(view: View, thread: usize, goal: Goal) -> Replay {
    let (simple, events) = (&view.run.code[thread], &view.trace.events);
    let Some(exact) = &simple.exact else { return Replay::Real };
    let mut machine = Machine::new(exact, simple.registers);
    let mut due = view.trace.of_thread(thread).peekable();
    let (mut seen, mut has_run) = (HashMap::new(), HashSet::new());
    while due.peek().is_some() || goal != Goal::Anything {
        let is_through = due.peek().is_none();
        let departure =
            if is_through && goal == Goal::Spin { Replay::Leaves } else { Replay::Unknown(None) };
        let (index, op) = match machine.advance() {
            Pause::Event(index, op) => (index, op),
            Pause::Unknown(source) => return Replay::Unknown(Some(source)),
            Pause::End if is_through && goal == Goal::Finish => break,
            Pause::Stop(index) if is_through && goal == Goal::Stop(index) => break,
            Pause::Repeats if is_through && goal == Goal::Spin => break,
            Pause::End | Pause::Stop(_) => return departure,
            Pause::Repeats | Pause::Tired => return Replay::Unknown(None),
        };
        let is_vague = simple.vague.contains_key(&index);
        let address = exact[index].step.access().map_or(Ok(0), |access| machine.address(access));
        let kind = (discriminant(op), exact[index].step.strength(), address);
        let is_due =
            |&event: &usize| events[event].index == index && Ok(events[event].address) == address;
        let (read, left) = match due.next_if(is_due) {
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
                _ => return departure,
            },
        };
        let ty = exact[index].step.access().map(|access| access.ty);
        if let Some(ty) = ty.filter(|_| !is_vague)
            && machine.written(op, read).map(|value| ty.wrap(value)) != Ok(ty.wrap(left))
        {
            return departure;
        }
        machine.receive(op, if is_vague { Err(index) } else { Ok(read) });
    }
    Replay::Real
}
