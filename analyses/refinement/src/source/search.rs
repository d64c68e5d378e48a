//! Raises the bound on loops until there is a verdict.

use std::time::Instant;

use warplab_program::{Expr, Location, Op, Program};

use super::flow::{Action, Flow};
use super::monitor::Debt;
use super::product::Product;
use super::thread::Incident;
use super::witness::Run;
use super::{Options, Proof, Verdict, Witness, World, induction, locking, numbers};
use crate::symbolic::{FALSE, Model, OutOfTime, TRUE, Term};
use crate::{Constraint, ORIGINAL, TRANSFORMED};

const FIRST_BOUND: u32 = 4;
const LEAST_DEFAULT_BOUND: u32 = 66;
/// A greater constant is taken for a value, and not for a number of turns.
const MAX_COUNT: u64 = 1 << 16;

/// Both functions, run to a bound.
pub struct Unrolled<'a> {
    pub product: Product<'a>,
    /// Where a loop was cut off.
    pub cuts: Vec<Incident>,
    pub undefined: Vec<Term>,
}

impl<'a> Unrolled<'a> {
    pub fn new(world: &mut World, mut product: Product<'a>, bound: u32) -> Result<Self, OutOfTime> {
        let mut cuts = Vec::new();
        while !product.is_over() {
            // The test that ends a loop comes after its last turn.
            let cut = product.advance(world, bound.saturating_add(1))?;
            for (thread, cut) in product.threads.iter().zip(cut) {
                for (latch, state) in cut.0 {
                    let location = thread.flow.points[latch].steps[0].location;
                    cuts.push(thread.incident(state.guard.term(), "this loop", location));
                }
            }
            product.cross(world);
        }
        Ok(Unrolled { undefined: product.undefined(), product, cuts })
    }

    /// A run on which the condition holds and the original is defined.
    pub fn find(&self, world: &mut World, goal: Term) -> Result<Option<Model>, OutOfTime> {
        world.solver.find(&mut world.terms, goal, &self.undefined)
    }

    /// The first of `items` that holds on some run that is also in `within`.
    fn first<'i, T>(
        &self,
        world: &mut World,
        items: &'i [T],
        when: impl Fn(&T) -> Term,
        within: Term,
    ) -> Result<Option<(&'i T, Model)>, OutOfTime> {
        let any = world.terms.any(items.iter().map(&when));
        let goal = world.terms.and(any, within);
        let Some(mut model) = self.find(world, goal)? else { return Ok(None) };
        let item = items.iter().find(|item| model.holds(&world.terms, when(item)));
        Ok(item.map(|item| (item, model)))
    }

    fn witness(
        &self,
        world: &mut World,
        debts: &[Debt],
        within: Term,
    ) -> Result<Option<Witness>, OutOfTime> {
        let found = self.first(world, debts, |debt| debt.when, within)?;
        Ok(found.map(|(debt, model)| Run::new(world, &self.product, model).witness(debt)))
    }
}

struct Search<'a> {
    program: &'a Program,
    flows: &'a [Flow<'a>; 2],
    options: Options,
    deadline: Instant,
    not_shown: Option<Witness>,
    /// The greatest bound that has no mismatch, and a loop that goes past it.
    cleared: Option<(u32, Location)>,
}

pub fn decide(program: &Program, flows: &[Flow; 2], options: Options) -> Verdict {
    const CENTURY: std::time::Duration = std::time::Duration::from_secs(100 * 365 * 86_400);
    let deadline = Instant::now() + options.time_limit.min(CENTURY);
    let mut search = Search { program, flows, options, deadline, not_shown: None, cleared: None };
    let reason = match search.deepen() {
        Ok(Some(verdict)) => return verdict,
        Ok(None) => "no invariant was found for this loop",
        Err(OutOfTime) if Instant::now() > deadline => "the time limit was reached",
        Err(OutOfTime) => "the limit of size was reached",
    };
    let (bound, location) = search.cleared.unzip();
    let undecided = Verdict::Undecided { reason: reason.to_owned(), location, bound };
    search.not_shown.map_or(undecided, Verdict::NotShown)
}

impl Search<'_> {
    fn deepen(&mut self) -> Result<Option<Verdict>, OutOfTime> {
        let last = self.options.bound.unwrap_or_else(|| default_bound(self.flows));
        let (mut bound, mut tried_induction) = (FIRST_BOUND.min(last), false);
        loop {
            // Unrolling is the quicker way for short loops and finds most mismatches, so it comes
            // first. It must leave time for the induction.
            let turning_point = bound == last.min(4 * FIRST_BOUND);
            let outcome = self.at_bound(bound, self.share(if tried_induction { 1 } else { 8 }));
            if let Ok(Some(verdict)) = outcome {
                return Ok(Some(verdict));
            }
            if (turning_point || outcome.is_err()) && !std::mem::replace(&mut tried_induction, true)
            {
                let mut world = World::new(self.program, self.flows, self.share(2));
                if self.not_shown.is_none()
                    && matches!(induction::proves(&mut world, self.flows), Ok(true))
                {
                    let loops = self.flows.iter().any(|flow| flow.loops > 0);
                    let proof = if loops { Proof::Induction } else { Proof::AllRuns };
                    return Ok(Some(Verdict::Refines { proof, differs_after_join: None }));
                }
                if outcome.is_err() {
                    continue;
                }
            }
            outcome?;
            if bound == last || (self.not_shown.is_some() && bound > LEAST_DEFAULT_BOUND / 2) {
                return Ok(None);
            }
            bound = bound.saturating_mul(4).min(last);
        }
    }

    /// The deadline of a task that gets one of so many parts of the time that is left.
    fn share(&self, parts: u32) -> Instant {
        self.deadline
            - self.deadline.saturating_duration_since(Instant::now()) / parts * (parts - 1)
    }

    fn at_bound(&mut self, bound: u32, deadline: Instant) -> Result<Option<Verdict>, OutOfTime> {
        let world = &mut World::new(self.program, self.flows, deadline);
        let product = Product::at_entry(world, self.flows);
        let unrolled = Unrolled::new(world, product, bound)?;
        if let Some(witness) = self.mismatch(world, &unrolled, bound)? {
            return Ok(Some(Verdict::Mismatch(witness)));
        }
        let undecided = |reason, at| Some(Verdict::Undecided { reason, location: at, bound: None });
        let threads = &unrolled.product.threads;
        let obstacles = Vec::from_iter(threads.iter().flat_map(|thread| &thread.obstacles));
        if let Some((it, _)) = unrolled.first(world, &obstacles, |it| it.when, TRUE)? {
            return Ok(undecided(format!("{} is not modelled", it.what), Some(it.location)));
        }
        if unrolled.find(world, TRUE)?.is_none() {
            let location = threads[ORIGINAL].faults.last().map(|fault| fault.location);
            let reason = "the original has undefined behaviour on every run".to_owned();
            return Ok(undecided(reason, location));
        }
        if let Some((cut, _)) = unrolled.first(world, &unrolled.cuts, |it| it.when, TRUE)? {
            self.cleared = Some((bound, cut.location));
            return Ok(None);
        }
        if let Some(witness) = self.not_shown.take() {
            return Ok(Some(Verdict::NotShown(witness)));
        }
        let after_join = unrolled.witness(world, &unrolled.product.after_join, TRUE)?;
        let differs_after_join = after_join.and_then(|witness| witness.mismatch.location);
        Ok(Some(Verdict::Refines { proof: Proof::AllRuns, differs_after_join }))
    }

    fn mismatch(
        &mut self,
        world: &mut World,
        unrolled: &Unrolled,
        bound: u32,
    ) -> Result<Option<Witness>, OutOfTime> {
        let product = &unrolled.product;
        // The windows of the other constraints mean nothing where the lock operations differ.
        let mut comparable = TRUE;
        if let Some(witness) = unrolled.witness(world, &product.divergences, TRUE)? {
            match locking::judge(world, self.flows, bound, witness)? {
                locking::Change::Harmful(witness) => return Ok(Some(witness)),
                locking::Change::Unclear(witness) => self.not_shown.get_or_insert(witness),
            };
            let left = product.divergences.iter().map(|it| it.when);
            let left = world.terms.any(left.chain(unrolled.cuts.iter().map(|it| it.when)));
            comparable = world.terms.not(left);
        }
        let joined = product.after_join.iter().filter(|_| self.options.joined);
        let (reads, others): (Vec<_>, Vec<_>) = (product.violations.iter().chain(joined).cloned())
            .partition(|debt| debt.constraint == Constraint::Reads);
        if let Some(witness) = unrolled.witness(world, &others, comparable)? {
            return Ok(Some(witness));
        }
        if let Some(witness) = self.introduced_read(world, unrolled, reads, comparable)? {
            return Ok(Some(witness));
        }
        // Until the original reaches the end of the segment, it may still have the same fault.
        let fault = |fault: &Incident| {
            let arrives = product.original_arrives.get(fault.segment as usize).copied();
            (world.terms.and(fault.when, arrives.unwrap_or(FALSE)), fault.clone())
        };
        let faults = Vec::from_iter(product.threads[TRANSFORMED].faults.iter().map(fault));
        let found = unrolled.first(world, &faults, |it| it.0, comparable)?;
        Ok(found.map(|((_, fault), model)| Run::new(world, product, model).fault(fault)))
    }

    fn introduced_read(
        &mut self,
        world: &mut World,
        unrolled: &Unrolled,
        mut reads: Vec<Debt>,
        within: Term,
    ) -> Result<Option<Witness>, OutOfTime> {
        while let Some((debt, model)) = unrolled.first(world, &reads, |it| it.when, within)? {
            let (debt, mut run) = (debt.clone(), Run::new(world, &unrolled.product, model));
            let mut witness = run.witness(&debt);
            let Some(excuse) = locking::is_early_read(&mut run, &debt) else {
                return Ok(Some(witness));
            };
            witness.mismatch.reason += ", though it does in a neighbouring section of that lock";
            self.not_shown.get_or_insert(witness);
            for read in reads.iter_mut().filter(|it| it.when == debt.when && it.place == debt.place)
            {
                read.when = world.terms.unless(read.when, excuse);
            }
        }
        Ok(None)
    }
}

/// Past every constant and array length that could count turns.
fn default_bound(flows: &[Flow; 2]) -> u32 {
    let lengths = flows.iter().flat_map(Flow::steps).filter_map(|step| match step.action {
        Action::Run(Op::Assign { value: Expr::Offset { index, .. }, .. }) => (*index)?.length,
        _ => None,
    });
    let counts = numbers(flows).into_iter().chain(lengths).filter(|&count| count <= MAX_COUNT);
    counts.map(|count| count as u32 + 2).fold(LEAST_DEFAULT_BOUND, u32::max)
}
