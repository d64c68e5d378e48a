//! The critical sections of an execution, and the order in which the lock let them run.
//!
//! One section precedes another if program order, barriers and reads of the lock's state lead from
//! its end to the other's start. If neither does, there is a prefix with both threads inside.

use warplab_models::Kind;

use crate::Violation;
use crate::trace::View;

/// Its first and last access to the protected data.
#[derive(Clone, Copy, PartialEq)]
pub struct Section {
    pub first: usize,
    pub last: usize,
}

pub fn sections(view: View) -> Vec<Section> {
    let (events, mut sections) = (&view.trace.events, Vec::<Section>::new());
    for event in
        (0..events.len()).filter(|&event| view.is_data(event) && events[event].thread.is_some())
    {
        match sections.last_mut() {
            Some(open)
                if events[event].kind == Kind::Write
                    && view.trace.follows(open.first, event)
                    && events[open.last].kind == Kind::Read =>
            {
                open.last = event
            }
            _ => sections.push(Section { first: event, last: event }),
        }
    }
    sections
}

fn reached_from(view: View, start: usize) -> Vec<bool> {
    let (trace, mut pending) = (view.trace, vec![start]);
    let mut reached = vec![false; trace.events.len()];
    while let Some(from) = pending.pop() {
        for (to, event) in trace.events.iter().enumerate() {
            let reads = event.source == Some(from) && !view.is_data(to);
            if !reached[to]
                && (trace.follows(from, to) || reads || trace.barriers.contains(&(from, to)))
            {
                reached[to] = true;
                pending.push(to);
            }
        }
    }
    reached
}

/// Each violation with two events, of which the first ought to be ordered before the second.
pub fn violations(view: View) -> Vec<(Violation, usize, usize)> {
    let (events, sections) = (&view.trace.events, sections(view));
    let reached: Vec<Vec<bool>> =
        sections.iter().map(|section| reached_from(view, section.last)).collect();
    let leads = |a: usize, b: usize| reached[a][sections[b].first];
    let precedes = |a: usize, b: usize| leads(a, b) && !leads(b, a);
    let writes = |a: usize| events[sections[a].last].kind == Kind::Write;
    let mut found = Vec::new();
    for (b, &Section { first: read, .. }) in sections.iter().enumerate() {
        let source = events[read]
            .source
            .map(|source| sections.iter().position(|section| section.last == source));
        for (a, &Section { last, .. }) in sections.iter().enumerate().filter(|&(a, _)| a != b) {
            if a < b && !leads(a, b) && !leads(b, a) && (writes(a) || writes(b)) {
                found.push((Violation::MutualExclusion, last, read));
            } else if source == Some(Some(a)) && precedes(b, a) {
                found.push((Violation::FutureValue, read, last));
            } else if writes(a)
                && precedes(a, b)
                && source.is_some_and(|seen| seen.is_none_or(|seen| precedes(seen, a)))
            {
                found.push((Violation::StaleValue, last, read));
            }
        }
    }
    found
}
