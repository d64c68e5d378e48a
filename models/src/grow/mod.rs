//! The executions of a program, found by running its threads together.
//!
//! Trying every combination of paths is hopeless once threads follow pointers or retry. Here a
//! thread runs until a read decides its way. That read takes its value from a write that exists, or
//! waits for one to come. What depends on no read is run ahead, even past an unknown address, so
//! load buffering is found too. If dependencies and rf form no cycle, some read can always go on.
//!
//! Each choice is tested on the events so far. Once all threads have ended, the search over one
//! skeleton chooses the rest.

mod choices;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::ops::ControlFlow::{self, Break, Continue};
use std::rc::Rc;

use crate::explore::Exploration;
use crate::options::Gap;
use crate::paths::{End, Forest, Kind, Node, Path, Unrolling};
use crate::program::{Op, Operand, Place, Program};
use crate::search::{self, Context, Extent, Stop, Values, Visitor};
use crate::skeleton::Skeleton;
use choices::{Choices, Id, Source};

struct Growth<'a, 'v> {
    exploration: &'a Exploration<'a>,
    extent: Extent,
    visit: &'a mut Visitor<'v>,
    forest: Forest<'a>,
    choices: Choices,
    gaps: Vec<Gap>,
    /// Loops whose idle rounds have been seen to hide a write.
    clobbering: Vec<(usize, usize)>,
}

/// What holds a thread up: a read that needs a source.
struct Need {
    read: Id,
    sources: Vec<Source>,
    /// Whether a write that does not exist yet could be its source.
    may_wait: bool,
}

/// Barriers with instances, quorums or computed ids depend on parts of paths that are yet to come.
pub(crate) fn suits(program: &Program) -> bool {
    program.threads.iter().flat_map(|thread| &thread.code).all(|code| match &code.op {
        Op::Barrier(barrier) => {
            barrier.instance.is_none()
                && barrier.quorum.is_none()
                && matches!(barrier.id, Operand::Constant(_))
        }
        _ => true,
    })
}

pub(crate) fn run(exploration: &Exploration, extent: Extent, visit: &mut Visitor) -> Vec<Gap> {
    let mut unrolling = Unrolling {
        bound: exploration.unroll,
        for_hangs: true,
        is_on_demand: true,
        ..Unrolling::default()
    };
    loop {
        let (mut forest, mut choices) =
            (Forest::new(exploration.program, &unrolling), Choices::default());
        choices.at =
            (0..exploration.program.threads.len()).map(|thread| forest.root(thread)).collect();
        let mut growth = Growth {
            exploration,
            extent,
            visit,
            forest,
            choices,
            gaps: Vec::new(),
            clobbering: Vec::new(),
        };
        let outcome = growth.grow();
        let Growth { mut gaps, clobbering, .. } = growth;
        if outcome.is_break() || clobbering.is_empty() {
            gaps.extend(matches!(outcome, Break(Stop::Timeout)).then_some(Gap::Timeout));
            gaps.sort_unstable();
            return gaps;
        }
        unrolling.clobbering.extend(clobbering);
    }
}

fn note<T: PartialEq>(list: &mut Vec<T>, item: T) {
    if !list.contains(&item) {
        list.push(item);
    }
}

impl Growth<'_, '_> {
    fn grow(&mut self) -> ControlFlow<Stop> {
        if self.exploration.clock.tick().is_err() {
            return Break(Stop::Timeout);
        }
        let Some((thread, open)) = (0..self.choices.at.len())
            .find_map(|thread| Some((thread, self.open_branches(thread)?)))
        else {
            return self.choose();
        };
        let fork = self.choices.at[thread].clone();
        for branch in open {
            match self.forest.follow(thread, &fork.branches[branch]) {
                Ok(node) => {
                    self.choices.at[thread] = node;
                    self.grow()?;
                }
                Err(gap) => {
                    note(&mut self.gaps, gap);
                    return Break(Stop::Asked);
                }
            }
        }
        self.choices.at[thread] = fork;
        Continue(())
    }

    /// The ways that a thread can go on now. A fork that orders nothing after it cannot wait for
    /// its reads, so each way is taken, and its constraints are tested later.
    fn open_branches(&mut self, thread: usize) -> Option<Vec<usize>> {
        let (node, mut open) = (self.choices.at[thread].clone(), Vec::new());
        node.fork()?;
        for (index, branch) in node.branches.iter().enumerate() {
            let mut may_hold = true;
            for &(test, holds) in &branch.constraints {
                match self.choices.number(&self.forest.terms, test) {
                    Ok(number) => may_hold &= (number != 0) == holds,
                    Err(_) if node.is_control => return None,
                    Err(_) => {}
                }
            }
            open.extend(may_hold.then_some(index));
        }
        Some(open)
    }

    /// A node's path with the addresses that are known. The other accesses order nothing yet.
    fn placed<'n>(&mut self, thread: usize, node: &'n Node) -> Cow<'n, Path> {
        let (program, mut path) = (self.exploration.program, Cow::Borrowed(&node.path));
        for &(position, base) in &node.path.unplaced {
            let (path, first) = (path.to_mut(), &node.path.steps[position]);
            let steps = &mut path.steps[position..=position + usize::from(first.atomic)];
            let Ok(base) = self.choices.number(&self.forest.terms, base) else {
                steps.iter_mut().for_each(|step| (step.kind, step.atomic) = (Kind::Barrier, false));
                continue;
            };
            let address = base.wrapping_add(first.address);
            let Some(place) = program.place(address, first.ty.bytes().into()) else {
                path.truncate(position, first.constraints);
                path.end = End::Cut(Gap::BadAddress(program.site(thread, first.index)));
                break;
            };
            steps.iter_mut().for_each(|step| (step.address, step.place) = (address, place));
        }
        path
    }

    /// Tries each source for one read, and then lets that read wait and turns to another.
    fn choose(&mut self) -> ControlFlow<Stop> {
        let nodes: Vec<Rc<Node>> = self.choices.at.clone();
        let paths: Vec<Cow<Path>> =
            nodes.iter().enumerate().map(|(thread, node)| self.placed(thread, node)).collect();
        let mut skeleton = Skeleton::new(
            self.exploration.program,
            &paths.iter().map(Cow::as_ref).collect::<Vec<_>>(),
        );
        if let Err(gap) = skeleton.check_size() {
            note(&mut self.gaps, gap);
            return Continue(());
        }
        let (Some(given), Some(mut needs)) = (self.given(&skeleton), self.needs(&skeleton)) else {
            return Continue(());
        };
        if needs.is_empty() {
            return self.finish(&mut skeleton, &given);
        }
        if needs.iter().all(|need| need.sources.is_empty())
            || !self.is_possible(&mut skeleton, &given, Extent::Prefix)?
        {
            return Continue(());
        }
        needs.sort_by_key(|need| (need.may_wait, need.sources.len()));
        let (passed, mark) = (self.choices.passed.len(), self.choices.mark());
        for Need { read, sources, may_wait } in needs {
            for &source in &sources {
                self.choices.sources.insert(read, source);
                self.grow()?;
                self.choices.forget(mark);
            }
            self.choices.sources.remove(&read);
            self.choices.passed.extend(sources.iter().map(|source| (read, source.write)));
            if !may_wait {
                break;
            }
        }
        self.choices.passed.truncate(passed);
        Continue(())
    }

    /// For each event, its chosen source. `None` if one lies past an access to a bad address.
    fn given(&self, skeleton: &Skeleton) -> Option<Vec<Option<usize>>> {
        let event = |(thread, step): Id| skeleton.threads[thread].events.clone().nth(step);
        let mut given = vec![None; skeleton.events.len()];
        for (read, source) in
            self.choices.sources.iter().filter_map(|(&read, source)| Some((event(read)?, source)))
        {
            given[read] = Some(match source.write {
                Some(write) => event(write)?,
                None => skeleton.initial_write(skeleton.events[read].cell?),
            });
        }
        Some(given)
    }

    /// `None` if some thread can never go on.
    fn needs(&mut self, skeleton: &Skeleton) -> Option<Vec<Need>> {
        let mut needs: Vec<Need> = Vec::new();
        for (thread, strand) in skeleton.threads.iter().enumerate() {
            let node = self.choices.at[thread].clone();
            let bases = node
                .path
                .unplaced
                .iter()
                .filter(|(step, _)| *step < strand.events.len())
                .map(|&(_, base)| base);
            let is_at_fork = matches!(strand.end, End::Deeper { .. });
            let tests = node
                .branches
                .iter()
                .filter(|_| is_at_fork)
                .flat_map(|branch| &branch.constraints)
                .map(|&(test, _)| test);
            for value in bases.chain(tests) {
                let Err(read) = self.choices.number(&self.forest.terms, value) else { continue };
                let read = read?;
                if !needs.iter().any(|need| need.read == read) {
                    needs.push(
                        self.need(skeleton, read)
                            .filter(|need| need.may_wait || !need.sources.is_empty())?,
                    );
                }
            }
        }
        Some(needs)
    }

    fn need(&self, skeleton: &Skeleton, read: Id) -> Option<Need> {
        let event = skeleton.threads[read.0].events.clone().nth(read.1)?;
        let cell = skeleton.events[event].cell?;
        let source = |write: usize| {
            let id = |thread: usize| (thread, write - skeleton.threads[thread].events.start);
            Source {
                write: skeleton.events[write].thread.map(id),
                value: skeleton.events[write].value,
            }
        };
        let is_new = |source: &Source| !self.choices.passed.contains(&(read, source.write));
        let is_own_future =
            |source: &Source| source.write.is_some_and(|write| write.0 == read.0 && write > read);
        let sources = skeleton
            .writes(cell)
            .map(source)
            .filter(|source| is_new(source) && !is_own_future(source))
            .collect();
        let may_wait = (0..skeleton.threads.len())
            .any(|thread| self.may_yet_write(skeleton, thread, read, skeleton.cells[cell]));
        Some(Need { read, sources, may_wait })
    }

    fn may_yet_write(&self, skeleton: &Skeleton, thread: usize, read: Id, place: Place) -> bool {
        let (program, strand) = (skeleton.program, &skeleton.threads[thread]);
        let (code, steps) = (&program.threads[thread].code, &self.choices.at[thread].path.steps);
        let visible = if thread == read.0 { read.1 } else { strand.events.len() };
        if (0..visible).any(|step| {
            steps[step].kind == Kind::Write && strand.path.steps[step].kind != Kind::Write
        }) {
            return true;
        }
        let mut first = match *strand.end {
            _ if thread == read.0 => return false,
            End::Deeper { jump } => jump,
            End::Blocked => steps[visible - 1].index,
            _ => return false,
        };
        for index in (0..code.len()).rev() {
            match &code[index].op {
                _ if index < first => break,
                &Op::Jump(target) => first = first.min(target),
                Op::Store { access, .. } | Op::Atomic { access, .. } => {
                    let Operand::Constant(base) = access.base else { return true };
                    if program.place(base.wrapping_add(access.offset), place.bytes) == Some(place) {
                        return true;
                    }
                }
                _ => {}
            }
        }
        false
    }

    fn is_possible(
        &self,
        skeleton: &mut Skeleton,
        given: &[Option<usize>],
        extent: Extent,
    ) -> ControlFlow<Stop, bool> {
        match search(self.exploration, &self.forest, skeleton, given, extent, &mut |_| Break(())) {
            Break(Stop::Timeout) => Break(Stop::Timeout),
            outcome => Continue(outcome.is_break()),
        }
    }

    fn finish(&mut self, skeleton: &mut Skeleton, given: &[Option<usize>]) -> ControlFlow<Stop> {
        if let Some(site) = skeleton.mixed_size() {
            if self.is_possible(skeleton, given, Extent::All)? {
                note(&mut self.gaps, Gap::MixedSize(site));
            }
            return Continue(());
        }
        let Growth { exploration, extent, visit, forest, gaps, clobbering, .. } = self;
        search(exploration, forest, skeleton, given, *extent, &mut |execution| {
            for (thread, strand) in execution.skeleton.threads.iter().enumerate() {
                match *strand.end {
                    End::Cut(ref gap) => note(gaps, gap.clone()),
                    End::Repeats { from, jump, idle: true } if execution.clobbers(thread, from) => {
                        note(clobbering, (thread, jump))
                    }
                    _ => {}
                }
            }
            visit(execution)
        })
    }
}

fn search(
    &Exploration { model, axioms, clock, .. }: &Exploration,
    forest: &Forest,
    skeleton: &mut Skeleton,
    given: &[Option<usize>],
    extent: Extent,
    visit: &mut Visitor,
) -> ControlFlow<Stop> {
    let mut context =
        Context { model, axioms, clock, values: Values::new(&forest.terms), thin_air: false };
    skeleton.for_each_release(&mut |skeleton| {
        search::extend(&mut context, skeleton, given, extent, visit)
    })
}
