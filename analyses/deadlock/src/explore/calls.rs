//! Entering and leaving functions and threads.

use warplab_program::{InstanceId, Op, Sync, Value};

use super::locking::hold_bounded;
use super::state::{Count, Held, NO_CHILDREN, Origin, State};
use super::terms::{Term, TermId};
use super::{Call, Ending, Exploration, Explorer, MAX_STATES, Merging, Outcome, SummaryId};

/// An instance with more summaries than this is no longer told the numbers that it is given.
const SUMMARIES_FOR_NUMBERS: usize = 16;
/// Nor, past this many, the addresses.
const SUMMARIES_FOR_ADDRESSES: usize = 4096;

/// A call that waits for its callee's outcomes.
#[derive(Clone)]
pub struct Caller {
    summary: SummaryId,
    edge: usize,
    /// Holds only the entries that the callee cannot touch.
    state: State,
    passed: Vec<Held>,
    /// The entries that a [`Count::Outer`] stands in for.
    outer: Vec<Held>,
    arguments: Vec<Option<TermId>>,
}

impl Explorer<'_, '_> {
    fn arguments(
        &mut self,
        summary: SummaryId,
        state: &State,
        values: &[Value],
    ) -> Vec<Option<TermId>> {
        values.iter().map(|&value| self.term(summary, state, value)).collect()
    }

    /// The state in which a callee knows its arguments, and the arguments that it keeps.
    fn entry(
        &mut self,
        callee: InstanceId,
        arguments: &[Option<TermId>],
    ) -> (State, Vec<Option<TermId>>) {
        let count = self.summary_counts[callee.index()];
        let plan = &self.plans[self.places.function_id(callee).index()];
        let (mut entry, mut kept) = (State::default(), Vec::new());
        for (position, &parameter) in self.places.function(callee).parameters.iter().enumerate() {
            let tracked = plan.tracked[parameter.index()];
            let argument = arguments.get(position).copied().flatten().filter(|_| tracked);
            let constant = argument.filter(|&term| match self.terms.get(term) {
                Term::Address(_) => count < SUMMARIES_FOR_ADDRESSES,
                _ => count < SUMMARIES_FOR_NUMBERS && !self.terms.traits(term).framed,
            });
            kept.push(argument);
            if tracked {
                entry.values.push((
                    parameter,
                    constant.unwrap_or_else(|| self.terms.leaf(Term::Parameter(position))),
                ));
            }
        }
        entry.values.sort_unstable();
        (entry, kept)
    }

    pub(super) fn call(&mut self, summary: SummaryId, edge: usize, mut state: State) -> Vec<State> {
        let (places, instance) = (self.places, self.instance(summary));
        let (overview, site) = (places.overview, (places.function_id(instance), edge));
        let Op::Call { to, ref arguments, .. } = places.edge((instance, edge)).op else {
            return vec![state];
        };
        if overview.callees(site).iter().any(|callee| overview.writes_early[callee.index()]) {
            self.forget_loads(&mut state);
        }
        let callees = places.pointers.callees(instance, edge);
        let mut passes = callees.is_empty() && overview.call_returns(site);
        for &callee in callees {
            let function = places.function_id(callee).index();
            if overview.matters[function] {
                let arguments = self.arguments(summary, &state, arguments);
                self.enter(summary, edge, callee, state.clone(), &arguments);
            } else {
                passes |= overview.returns[function];
            }
        }
        self.set(summary, &mut state, to, None);
        if passes { vec![state] } else { Vec::new() }
    }

    fn enter(
        &mut self,
        summary: SummaryId,
        edge: usize,
        callee: InstanceId,
        mut state: State,
        arguments: &[Option<TermId>],
    ) {
        let places = self.places;
        let (mut entry, mut arguments) = self.entry(callee, arguments);
        let is_shown = |held: &Held| {
            self.locks.is_touched_by(held.set, callee) || self.is_ordered(&state, held, &arguments)
        };
        let (mut passed, kept): (Vec<Held>, _) = state.held.iter().copied().partition(is_shown);
        state.held = kept;

        let mut outer = Vec::new();
        if places.component[callee.index()] == places.component[self.instance(summary).index()] {
            outer = set_aside(&mut passed);
        }
        let orders = self.pass_orders(&state, &passed, &mut arguments);
        for (index, held) in passed.iter().enumerate() {
            let address =
                held.address.and_then(|address| self.terms.for_callee(address, &arguments));
            // Terms that no parameter bounds could grow without end in a recursion.
            let address =
                address.filter(|_| self.summary_counts[callee.index()] < SUMMARIES_FOR_ADDRESSES);
            entry.held.push(Held { origin: Origin::Inherited(index as u32), address, ..*held });
        }
        if self.summary_counts[callee.index()] < SUMMARIES_FOR_NUMBERS {
            let known = state.known.iter().filter_map(|&(test, holds)| {
                Some((self.terms.for_callee(test, &arguments)?, holds))
            });
            entry.known = known.collect();
        }
        entry.known.extend(orders);
        entry.known.sort_unstable();
        entry.known.dedup();
        let manages_threads = places.overview.manages_threads[places.function_id(callee).index()];
        entry.children = if manages_threads { state.children } else { NO_CHILDREN };
        let callee = self.summary(callee, entry);

        let call = Call {
            edge,
            callee,
            passed: passed.clone(),
            kept: state.held.clone(),
            children: state.children,
        };
        let keys = |held: &[Held]| held.iter().map(Held::key).collect();
        let key = Call {
            passed: keys(&call.passed),
            kept: keys(&call.kept),
            children: self.kept_apart(call.children),
            ..call
        };
        let Exploration { summaries, children, .. } = &mut self.found;
        let calls = &mut summaries[summary].calls;
        let index = *self.recorded_calls.entry((summary, key)).or_insert(calls.len());
        match calls.get_mut(index) {
            Some(known) => known.children = children.widened(known.children, call.children),
            None => calls.push(call),
        }
        let caller = Caller { summary, edge, state, passed, outer, arguments };
        let known = self.caller_indices.entry((summary, edge, callee)).or_default();
        let entered = &mut self.found.summaries[callee];
        // A call that comes again in a state that has grown replaces its earlier self.
        let mut covers = |earlier: &Caller| {
            (&earlier.passed, &earlier.outer, &earlier.arguments)
                == (&caller.passed, &caller.outer, &caller.arguments)
                && earlier.state.holds_same(&caller.state)
                && (self.merging != Merging::Exact
                    || earlier.state.children == caller.state.children)
                && !caller.state.clone().absorb(
                    &earlier.state,
                    &mut self.terms,
                    &mut self.found.children,
                )
        };
        let index = known
            .iter()
            .copied()
            .find(|&index| covers(&entered.callers[index]))
            .unwrap_or(entered.callers.len());
        self.returns.extend((0..entered.outcomes.len()).map(|outcome| (callee, index, outcome)));
        if let Some(earlier) = entered.callers.get_mut(index) {
            *earlier = caller;
        } else {
            known.push(index);
            entered.callers.push(caller);
        }
    }

    pub(super) fn resume(&mut self, callee: SummaryId, caller: usize, outcome: usize) {
        let finished = &self.found.summaries[callee];
        let Caller { summary, edge, mut state, passed, outer, arguments } =
            finished.callers[caller].clone();
        let Outcome { ending, state: last, trace, result } = finished.outcomes[outcome].clone();
        if self.places.overview.manages_threads[self.places.function_id(finished.instance).index()]
        {
            state.children = last.children;
        }
        state.cancelled |= last.cancelled;
        for held in last.held {
            match held.origin {
                Origin::Inherited(_) if held.count == Count::Outer => {
                    outer
                        .iter()
                        .filter(|it| it.is_like(&held))
                        .for_each(|&it| hold_bounded(&mut state, it));
                }
                Origin::Inherited(index) if held.count == Count::Maybe => {
                    state.hold_maybe(passed[index as usize])
                }
                Origin::Inherited(index) => hold_bounded(&mut state, passed[index as usize]),
                Origin::At(inner) => {
                    let origin = Origin::At(self.trace(summary, edge, Some(inner)));
                    let address =
                        held.address.and_then(|address| self.terms.for_caller(address, &arguments));
                    hold_bounded(&mut state, Held { origin, address, ..held });
                }
            }
        }
        for (test, holds) in last.known {
            let test = self.terms.for_caller(test, &arguments);
            if test.is_some_and(|test| !state.learn(test, holds, &mut self.terms)) {
                return;
            }
        }
        let call = &self.function(summary).edges[edge];
        if ending == Ending::Return {
            let result = result.and_then(|result| self.terms.for_caller(result, &arguments));
            self.set(summary, &mut state, call.op.results().next(), result);
            self.arrive(summary, call.to, state);
        } else {
            let trace = self.trace(summary, edge, Some(trace));
            self.unwind(summary, edge, ending, state, trace);
        }
    }

    /// Carries a long jump or a thread's exit to where it lands, here or in a caller.
    pub(super) fn unwind(
        &mut self,
        summary: SummaryId,
        edge: usize,
        ending: Ending,
        mut state: State,
        trace: u32,
    ) {
        let (function, plan) = (self.function(summary), self.plan(summary));
        if let Ending::Jump(buffers) = ending {
            // A jump may restore the registers that `setjmp` saved.
            state.values.clear();
            state.map_terms(|term| {
                Some(term).filter(|&term| !self.terms.any_register(term, &|_| true))
            });
            for &landing in &plan.landings {
                if self.locks.may_alias(buffers, self.locks.at((self.instance(summary), landing))) {
                    self.arrive(summary, function.edges[landing].to, state.clone());
                }
            }
        } else if let Some(handler) = plan.cleanup_handlers[function.edges[edge].from.index()] {
            return self.arrive(summary, handler, state);
        }
        self.end(summary, ending, state, None, trace);
    }

    pub(super) fn end(
        &mut self,
        summary: SummaryId,
        ending: Ending,
        mut state: State,
        result: Option<TermId>,
        trace: u32,
    ) {
        state.values.clear();
        state.known.retain(|&(test, _)| !self.terms.any_register(test, &|_| true));
        let merged = self.merging != Merging::Exact;
        let ended = &mut self.found.summaries[summary];
        let crowded = ended.outcomes.len() >= MAX_STATES;
        let alike = |known: &Outcome, exactly: bool| {
            known.ending == ending
                && known.state.holds_same(&state)
                && (!exactly || merged || known.state.children == state.children)
        };
        let outcomes = || ended.outcomes.iter();
        let position = outcomes().position(|known| alike(known, true)).or_else(|| {
            let same_locks = outcomes().rposition(|known| alike(known, false));
            same_locks
                .or_else(|| outcomes().rposition(|known| known.ending == ending))
                .filter(|_| crowded)
        });
        let index = position.unwrap_or(ended.outcomes.len());
        if let Some(known) = ended.outcomes.get_mut(index) {
            let lost_result = known.result != result && known.result.take().is_some();
            if !known.state.absorb(&state, &mut self.terms, &mut self.found.children)
                && !lost_result
            {
                return;
            }
        } else {
            ended.outcomes.push(Outcome { ending, state, trace, result });
        }
        self.returns.extend((0..ended.callers.len()).map(|caller| (summary, caller, index)));
    }

    pub(super) fn spawn(&mut self, summary: SummaryId, edge: usize, state: &mut State) {
        let (places, place) = (self.places, (self.instance(summary), edge));
        let (Op::Sync(Sync::Spawn { arguments, .. }), Some(thread)) =
            (&places.edge(place).op, places.threads.find(&Some(place)))
        else {
            return;
        };
        let mut arguments = self.arguments(summary, state, arguments);
        for argument in &mut arguments {
            *argument = argument.filter(|&term| match self.terms.get(term) {
                Term::Address(target) => places.is_unique(target),
                term => matches!(term, Term::Int(_)),
            });
        }
        for &routine in places.pointers.callees(place.0, edge) {
            if places.overview.matters[places.function_id(routine).index()] {
                let (entry, _) = self.entry(routine, &arguments);
                let root = self.summary(routine, entry);
                self.found.births[thread as usize].roots.insert(root);
            }
        }
        let (birth, children) = (&mut self.found.births[thread as usize], &mut self.found.children);
        birth.siblings = birth.siblings.widened(&children[state.children]);
        birth.happens = true;
        state.children = children.id(children[state.children].started(thread));
    }
}

/// Before a recursive call, leaves one entry of each lock and a stand-in for the others, so that
/// the lockset does not grow with the depth. Returns the others.
fn set_aside(passed: &mut Vec<Held>) -> Vec<Held> {
    let mut outer = Vec::new();
    for group in std::mem::take(passed).chunk_by(Held::is_like) {
        let newest = group.iter().rposition(|held| held.count == Count::Once);
        passed.extend(newest.map(|at| group[at]));
        let others =
            group.iter().enumerate().filter(|&(at, _)| Some(at) != newest).map(|(_, held)| *held);
        passed.extend(others.clone().next().map(|held| Held {
            count: Count::Outer,
            address: None,
            ..held
        }));
        outer.extend(others);
    }
    outer
}
