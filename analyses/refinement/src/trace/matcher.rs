//! The predicate `match` for nested locks (§3.5), without ever building a set.
//!
//! The traces are read a segment at a time, the transformed one first. Each location remembers
//! the segments that last touched it, which answers "is it in a set of this window?" at once. An
//! access or a difference that the original has not yet justified is a *debt*. The original can
//! pay it until its next lock, where what is left is a mismatch.

use warplab_ptx::Diagnostic;

use super::names::Names;
use super::reader::{Event, Kind, Reader, shown};
use super::{Options, Report, Verdict};
use crate::{Constraint, Mismatch, ORIGINAL, TRANSFORMED};

const MAX_LOCATIONS: usize = 1 << 24;

/// A segment's number plus one, so that 0 can mean never.
type Stamp = u64;

#[derive(Clone, Copy)]
struct Debt {
    at: Stamp,
    lines: [u64; 2],
}

#[derive(Default)]
struct Location {
    touched: Stamp,
    accessed: [Stamp; 2],
    original_wrote: Stamp,
    /// When the original last stored the value that the transformed thread left in that segment.
    echoed: Stamp,
    /// What other threads left, once a trace has shown it, and which traces have.
    given: Option<u64>,
    shown_by: [bool; 2],
    /// What each trace has written since.
    written: [Option<u64>; 2],
    /// Only the original's access before the last lock keeps other threads from changing it.
    held_by_original: bool,
    dirty: bool,
    /// An index into [`Matcher::accounts`].
    account: Option<u32>,
}

/// The debts of one location. They are kept apart, so that more locations fit in the cache.
#[derive(Default)]
struct Account {
    location: usize,
    read: Option<Debt>,
    write: Option<Debt>,
    /// With [`Location::written`] at the unlock: the given value may show up only later.
    state: Option<(Debt, [Option<u64>; 2])>,
}

impl Location {
    /// Both values, if they are not known to be equal.
    fn difference(&self, written: [Option<u64>; 2]) -> Option<[String; 2]> {
        let values = written.map(|value| value.or(self.given));
        let show = |value: Option<u64>| value.map_or("an unknown value".to_owned(), show);
        (values[ORIGINAL] != values[TRANSFORMED]).then(|| values.map(show))
    }
}

fn show(value: u64) -> String {
    value.cast_signed().to_string()
}

enum Stop {
    Decided(Verdict),
    Invalid(Diagnostic),
}

impl From<Diagnostic> for Stop {
    fn from(diagnostic: Diagnostic) -> Stop {
        Stop::Invalid(diagnostic)
    }
}

#[derive(Default)]
pub(super) struct Matcher {
    options: Options,
    names: Names,
    locations: Vec<Location>,
    /// Written since the last unlock.
    dirty: Vec<usize>,
    accounts: Vec<Account>,
    now: Stamp,
    last_unlock: Stamp,
    last_lock: Stamp,
    unlock_before_last_lock: Stamp,
    events: u64,
    introduced_reads: u64,
    differs_after_join: Option<String>,
}

impl Matcher {
    pub fn new(options: Options) -> Matcher {
        Matcher { options, now: 1, last_unlock: 1, ..Matcher::default() }
    }

    pub fn run(mut self, mut traces: [Reader<'_>; 2]) -> Result<Report, Diagnostic> {
        let verdict = match self.segments(&mut traces) {
            Ok(()) => Verdict::Match,
            Err(Stop::Decided(verdict)) => verdict,
            Err(Stop::Invalid(diagnostic)) => return Err(diagnostic),
        };
        let Matcher { events, now: segments, introduced_reads, differs_after_join, .. } = self;
        Ok(Report { verdict, events, segments, introduced_reads, differs_after_join })
    }

    fn segments(&mut self, traces: &mut [Reader<'_>; 2]) -> Result<(), Stop> {
        loop {
            let second = self.segment(traces, TRANSFORMED)?;
            let first = self.segment(traces, ORIGINAL)?;
            let lines = [traces[ORIGINAL].line(), traces[TRANSFORMED].line()];
            let names = [traces[ORIGINAL].name(&first), traces[TRANSFORMED].name(&second)];
            if first.kind != second.kind || names[ORIGINAL] != names[TRANSFORMED] {
                let mismatch = self.other_locks([first.kind, second.kind], names);
                return Err(Stop::Decided(Verdict::Mismatch(mismatch, lines)));
            }
            match first.kind {
                Kind::Unlock => self.unlock(lines),
                Kind::Lock => {
                    self.collect_debts()?;
                    (self.last_lock, self.unlock_before_last_lock) =
                        (self.now + 1, self.last_unlock);
                }
                _ => return self.collect_debts().and_then(|()| self.final_state(lines)),
            }
            self.events += 2;
            self.now += 1;
        }
    }

    fn other_locks(&self, kinds: [Kind; 2], names: [&[u8]; 2]) -> Mismatch {
        let steps = [ORIGINAL, TRANSFORMED].map(|side| match kinds[side] {
            Kind::Lock => format!("lock {}", shown(names[side])),
            Kind::Unlock => format!("unlock {}", shown(names[side])),
            _ => "end".to_owned(),
        });
        let lock = names.into_iter().find(|name| !name.is_empty()).map(shown);
        Mismatch::locks(lock, self.now - 1, steps)
    }

    /// Takes in one trace's accesses, and gives the event that ends them.
    fn segment(&mut self, traces: &mut [Reader<'_>; 2], side: usize) -> Result<Event, Stop> {
        loop {
            let event = traces[side].next()?;
            if matches!(event.kind, Kind::Lock | Kind::Unlock | Kind::End) {
                return Ok(event);
            }
            self.events += 1;
            let index = self.touch(&traces[side], &event)?;
            if event.kind == Kind::Write {
                self.write(side, index, event.value);
            } else {
                self.observe(traces, side, index, event.value)?;
            }
            match (event.kind, side) {
                (Kind::State, _) => {}
                (_, ORIGINAL) => {
                    let location = &mut self.locations[index];
                    location.accessed[ORIGINAL] = self.now;
                    if let Some(account) = location.account {
                        let account = &mut self.accounts[account as usize];
                        account.read = None;
                        if event.kind == Kind::Write {
                            (account.write, account.state) = (None, None);
                        }
                    }
                }
                (kind, _) => self.borrow(index, kind, traces.each_ref().map(Reader::line)),
            }
        }
    }

    /// Finds a location, and catches up on what other threads may have done to it at locks.
    fn touch(&mut self, trace: &Reader<'_>, event: &Event) -> Result<usize, Diagnostic> {
        let index = self.names.number(trace.name(event));
        if index == MAX_LOCATIONS {
            return Err(trace.error(format!("the traces have over {MAX_LOCATIONS} locations")));
        }
        if index == self.locations.len() {
            self.locations.push(Location::default());
        }
        let location = &mut self.locations[index];
        if location.touched < self.last_lock {
            let held = location.accessed.map(|at| at >= self.unlock_before_last_lock);
            location.held_by_original = held == [true, false];
            if !held[ORIGINAL] {
                (location.given, location.shown_by) = (None, [false; 2]);
                location.written = [None; 2];
            }
        }
        location.touched = self.now;
        Ok(index)
    }

    fn write(&mut self, side: usize, index: usize, value: u64) {
        let location = &mut self.locations[index];
        location.written[side] = Some(value);
        if !std::mem::replace(&mut location.dirty, true) {
            self.dirty.push(index);
        }
        if side == ORIGINAL {
            location.original_wrote = self.now;
            if location.written[TRANSFORMED].or(location.given) == Some(value) {
                location.echoed = self.now;
            }
        } else {
            location.held_by_original = false;
        }
    }

    /// A trace shows the value of a location.
    fn observe(
        &mut self,
        traces: &[Reader<'_>; 2],
        side: usize,
        index: usize,
        value: u64,
    ) -> Result<(), Stop> {
        let location = &mut self.locations[index];
        let racy = side == TRANSFORMED && std::mem::take(&mut location.held_by_original);
        let own = location.written[side].is_some() || location.shown_by[side];
        let expected = location.written[side].unwrap_or_else(|| {
            location.shown_by[side] = true;
            *location.given.get_or_insert(value)
        });
        if value == expected {
            return Ok(());
        }
        let (location, segment) = (self.names.name(index), self.now - 1);
        if racy {
            return Err(Stop::Decided(Verdict::Racy { location, segment }));
        }
        if own {
            let (value, expected) = (show(value), show(expected));
            return Err(Stop::Invalid(traces[side].error(format!(
                "{location} is {value} here, but it was {expected}, and no other thread can have \
                 changed it without a data race"
            ))));
        }
        let values = if side == ORIGINAL { [value, expected] } else { [expected, value] };
        let mismatch =
            Mismatch::state(Constraint::StateAtLock, location, segment, values.map(show));
        Err(Stop::Decided(Verdict::Mismatch(mismatch, traces.each_ref().map(Reader::line))))
    }

    /// The transformed thread accesses a location.
    fn borrow(&mut self, index: usize, kind: Kind, lines: [u64; 2]) {
        let location = &mut self.locations[index];
        location.accessed[TRANSFORMED] = self.now;
        let writes = kind == Kind::Write;
        let justified = if writes { location.original_wrote } else { location.accessed[ORIGINAL] };
        if justified < self.last_unlock {
            let (debt, account) = (Debt { at: self.now, lines }, self.account(index));
            if writes { &mut account.write } else { &mut account.read }.get_or_insert(debt);
        }
    }

    fn account(&mut self, location: usize) -> &mut Account {
        let account = *self.locations[location].account.get_or_insert_with(|| {
            self.accounts.push(Account { location, ..Account::default() });
            self.accounts.len() as u32 - 1
        });
        &mut self.accounts[account as usize]
    }

    fn unlock(&mut self, lines: [u64; 2]) {
        let debt = Debt { at: self.now, lines };
        while let Some(index) = self.dirty.pop() {
            self.locations[index].dirty = false;
            let written = self.locations[index].written;
            if written[ORIGINAL] != written[TRANSFORMED] {
                self.account(index).state.get_or_insert((debt, written));
            }
        }
        self.last_unlock = self.now + 1;
    }

    /// Reports the earliest debt that the original has not paid.
    fn collect_debts(&mut self) -> Result<(), Stop> {
        let mut earliest: Option<(Debt, Constraint, usize, Option<[String; 2]>)> = None;
        let mut note = |debt: Debt, constraint, index, values| {
            if earliest.as_ref().is_none_or(|it| (debt.at, constraint) < (it.0.at, it.1)) {
                earliest = Some((debt, constraint, index, values));
            }
        };
        for Account { location: index, read, write, state } in self.accounts.drain(..) {
            let location = &mut self.locations[index];
            location.account = None;
            if let Some(debt) = write {
                note(debt, Constraint::Writes, index, None);
            }
            match read {
                Some(_) if self.options.allow_reads => self.introduced_reads += 1,
                Some(debt) => note(debt, Constraint::Reads, index, None),
                None => {}
            }
            if let Some((debt, written)) = state
                && let values @ Some(_) = location.difference(written)
            {
                note(debt, Constraint::StateAtUnlock, index, values);
            }
        }
        let Some((debt, constraint, index, values)) = earliest else { return Ok(()) };
        let mismatch = match values {
            Some(values) => {
                Mismatch::state(constraint, self.names.name(index), debt.at - 1, values)
            }
            None => Mismatch::introduced(constraint, self.names.name(index), debt.at - 1),
        };
        Err(Stop::Decided(Verdict::Mismatch(mismatch, debt.lines)))
    }

    fn final_state(&mut self, lines: [u64; 2]) -> Result<(), Stop> {
        let unobserved = !self.options.joined && self.now > 1 && self.last_unlock == self.now;
        for &index in &self.dirty {
            let location = &self.locations[index];
            let Some(values) = location.difference(location.written) else { continue };
            if !unobserved || location.echoed < self.now {
                let (constraint, name) = (Constraint::FinalState, self.names.name(index));
                let mismatch = Mismatch::state(constraint, name, self.now - 1, values);
                return Err(Stop::Decided(Verdict::Mismatch(mismatch, lines)));
            }
            if self.differs_after_join.is_none() {
                self.differs_after_join = Some(self.names.name(index));
            }
        }
        Ok(())
    }
}
