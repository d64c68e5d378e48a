//! Checks that the parts of a test fit together, whichever dialect they came from.

use std::cell::RefCell;
use std::collections::BTreeSet;

use nom::Err;
use warplab_ptx::syntax::{Fault, Parsed, end, fault, is_name_char};
use warplab_ptx::{Name, Op, Operand, Proxy, ScalarOp, Space, Type, suggest};

use super::claim::claim;
use super::{MAX_STEPS, Title, is_register};
use crate::{
    Action, Alias, Condition, Initial, Level, Location, Observable, Proposition, Quantifier,
    Register, ScopeTree, Test, Thread,
};

pub(super) type Checked<'a, T = ()> = Result<T, Err<Fault<'a>>>;

/// A test that has been read up to its claim.
#[derive(Default)]
pub(super) struct Draft<'a> {
    pub threads: Vec<Thread>,
    /// For each thread, the text of each step.
    pub step_texts: Vec<Vec<&'a str>>,
    /// Set in a dialect without types, where whatever is mentioned exists and has this one.
    pub number_type: Option<Type>,
    locations: Vec<Mention<'a>>,
    aliases: Vec<Alias>,
}

/// A location, and the text to blame for its initial value or its state space.
struct Mention<'a> {
    name: &'a str,
    initial: Option<(i64, &'a str)>,
    space: Option<(Space, &'a str)>,
}

/// The word `name` within `text`, or else all of `text`.
fn word_in<'a>(text: &'a str, name: &str) -> &'a str {
    let mut words = text.split(|c| !is_name_char(c) && c != '%');
    words.find(|word| *word == name).unwrap_or(text)
}

impl<'a> Draft<'a> {
    pub fn new() -> Draft<'a> {
        Draft::default()
    }

    fn mention(&mut self, name: &'a str) -> Checked<'a, &mut Mention<'a>> {
        if self.is_alias(name) {
            return Err(fault(name, format!("`{name}` is an alias, and has no memory of its own")));
        }
        let index = self
            .locations
            .iter()
            .position(|known| known.name == name)
            .unwrap_or(self.locations.len());
        if index == MAX_STEPS {
            return Err(fault(name, format!("a test has at most {MAX_STEPS} locations")));
        }
        if index == self.locations.len() {
            self.locations.push(Mention { name, initial: None, space: None });
        }
        Ok(&mut self.locations[index])
    }

    pub fn declare_location(&mut self, name: &'a str) -> Checked<'a> {
        if self.is_alias(name) { Ok(()) } else { self.mention(name).map(|_| ()) }
    }

    fn is_alias(&self, name: &str) -> bool {
        self.aliases.iter().any(|alias| alias.name == name)
    }

    pub fn declare_alias(&mut self, name: &'a str, proxy: Proxy, target: &'a str) -> Checked<'a> {
        self.declare_location(target)?;
        if self.is_alias(name) || self.locations.iter().any(|known| known.name == name) {
            return Err(fault(name, format!("`{name}` is already a location or an alias")));
        }
        if self.aliases.len() == MAX_STEPS {
            return Err(fault(name, format!("a test has at most {MAX_STEPS} aliases")));
        }
        self.aliases.push(Alias { name: name.into(), proxy, target: target.into() });
        Ok(())
    }

    pub fn set_initial(&mut self, name: &'a str, value: i64) -> Checked<'a> {
        match self.mention(name)?.initial.replace((value, name)) {
            Some((earlier, _)) if earlier != value => {
                Err(fault(name, format!("`{name}` already starts at {earlier}")))
            }
            _ => Ok(()),
        }
    }

    pub fn set_space(&mut self, name: &'a str, space: Space) -> Checked<'a> {
        match self.mention(name)?.space.replace((space, name)) {
            Some((earlier, _)) if earlier != space => {
                Err(fault(name, format!("`{name}` is already in {earlier} memory")))
            }
            _ => Ok(()),
        }
    }

    /// Checks the draft and reads the claim, which ends the file.
    pub fn finish(mut self, title: Title, scopes: ScopeTree, input: &'a str) -> Parsed<'a, Test> {
        self.locations.sort_unstable_by_key(|mention| mention.name);
        let location = |mention: &Mention<'a>| Location {
            name: mention.name.into(),
            space: mention.space.map_or(Space::Global, |(space, _)| space),
            ty: Type::S32,
            initial: 0,
        };
        let unread =
            Condition { quantifier: Quantifier::Exists, proposition: Proposition::All(Vec::new()) };
        let threads = std::mem::take(&mut self.threads);
        let locations = self.locations.iter().map(location).collect();
        let mut test = Test::new(title.name, threads, locations, scopes, unread);
        (test.comments, test.aliases) = (title.comments, std::mem::take(&mut self.aliases));
        for (thread, texts) in test.threads.iter().zip(&self.step_texts) {
            check_names(&test, thread, texts)?;
        }
        self.settle_locations(&mut test)?;
        if self.number_type.is_some() && end(input).is_ok() {
            test.condition.quantifier = Quantifier::Forall;
            return Ok((input, test));
        }
        let missing = RefCell::new(BTreeSet::new());
        let type_of = |observable: &Observable| match self.number_type {
            Some(ty) if is_implicit(&test, observable) && missing.borrow().len() < MAX_STEPS => {
                missing.borrow_mut().insert(observable.clone());
                Ok(ty)
            }
            _ => type_of(&test, observable),
        };
        let (rest, claim) = claim(&type_of, input)?;
        for observable in missing.into_inner() {
            declare(&mut test, observable, self.number_type.unwrap_or(Type::S32));
        }
        Ok((
            rest,
            Test { shown: claim.shown, filter: claim.filter, condition: claim.condition, ..test },
        ))
    }

    /// Gives each location its type and initial value, and checks how it is accessed.
    fn settle_locations(&self, test: &mut Test) -> Checked<'a> {
        let mut first_access: Vec<Option<(usize, Type)>> = vec![None; test.locations.len()];
        for (index, (thread, texts)) in test.threads.iter().zip(&self.step_texts).enumerate() {
            for ((step, targets), &text) in thread.code.iter().zip(test.targets(thread)).zip(texts)
            {
                let Some(access) = step.instruction().and_then(|code| code.op.access()) else {
                    continue;
                };
                if targets.is_empty() {
                    let base = &access.address.base;
                    return Err(fault(
                        word_in(text, base),
                        format!("`{base}` does not hold the address of a location"),
                    ));
                }
                for target in targets {
                    let Location { name, space, .. } = &test.locations[target];
                    if access.space.is_some_and(|written| written != *space) {
                        return Err(fault(
                            text,
                            format!("the memory map puts `{name}` in {space} memory"),
                        ));
                    }
                    let (first, ty) = first_access[target].get_or_insert((index, access.ty));
                    if *space == Space::Shared && !test.scopes.same(Level::Cta, *first, index) {
                        let blamed = self.locations[target].space.map_or(text, |(_, entry)| entry);
                        return Err(fault(
                            blamed,
                            format!(
                                "`{name}` is in shared memory, but P{first} and P{index} use it from different CTAs"
                            ),
                        ));
                    }
                    // `atom.cas.b32` beside `ld.s32` leaves the location signed.
                    if (access.ty.bits(), access.ty.is_signed()) > (ty.bits(), ty.is_signed()) {
                        *ty = access.ty;
                    }
                }
            }
        }
        for ((location, mention), access) in
            test.locations.iter_mut().zip(&self.locations).zip(first_access)
        {
            location.ty = self.number_type.or(access.map(|(_, ty)| ty)).unwrap_or(Type::S32);
            if let Some((value, text)) = mention.initial {
                if !location.ty.fits(value) {
                    return Err(fault(
                        text,
                        format!("{value} does not fit in `.{}`, the type of `{text}`", location.ty),
                    ));
                }
                location.initial = location.ty.wrap(value);
            }
        }
        Ok(())
    }
}

/// Whether only the claim mentions it. In a dialect without declarations, it is then 0.
fn is_implicit(test: &Test, observable: &Observable) -> bool {
    test.type_of(observable).is_none()
        && match observable {
            Observable::Register { thread, name } => {
                *thread < test.threads.len() && is_register(name)
            }
            Observable::Location(name) => !is_register(name),
        }
}

fn declare(test: &mut Test, observable: Observable, ty: Type) {
    match observable {
        Observable::Register { thread, name } => {
            test.threads[thread].registers.push(Register { name, ty, initial: Initial::Value(0) })
        }
        Observable::Location(name) => {
            let index = test.locations.partition_point(|location| location.name < name);
            test.locations.insert(index, Location { name, space: Space::Global, ty, initial: 0 });
        }
    }
}

fn undeclared(thread: &Thread, name: &str) -> String {
    format!(
        "this thread has no register `{name}`{}",
        suggest(name, thread.registers.iter().map(|register| &register.name))
    )
}

/// Every register, location and label that a thread names must exist, and suit its place.
fn check_names<'a>(test: &Test, thread: &Thread, texts: &[&'a str]) -> Checked<'a> {
    for (index, (step, &text)) in thread.code.iter().zip(texts).enumerate() {
        let blame = |name: &Name, message: String| Err(fault(word_in(text, name), message));
        if let Action::Label(label) = &step.action
            && (thread.label(label) != Some(index)
                || thread.register(label).is_some()
                || test.location(label).is_some())
        {
            return blame(label, format!("`{label}` already names something in this thread"));
        }
        let Some(code) = step.instruction() else { continue };
        let predicate = code.guard.as_ref().map(|guard| &guard.predicate);
        let unknown_read = code
            .names_read()
            .find(|name| thread.register(name).is_none() && test.location(name).is_none());
        let unknown_register = code
            .op
            .destination()
            .into_iter()
            .chain(predicate)
            .find(|name| thread.register(name).is_none());
        if let Some(name) = unknown_read.or(unknown_register) {
            return blame(name, undeclared(thread, name));
        }
        let compared = code
            .op
            .destination()
            .filter(|_| matches!(code.op, Op::Scalar { op: ScalarOp::Setp(_), .. }));
        let is_predicate =
            |name: &Name| thread.register(name).is_some_and(|register| register.ty == Type::Pred);
        if let Some(name) = predicate.into_iter().chain(compared).find(|name| !is_predicate(name)) {
            return blame(name, format!("`{name}` must be declared `.pred`"));
        }
        if code.op.operands().any(|operand| matches!(operand, Operand::Special(_))) {
            return Err(fault(
                text,
                "a test cannot read special registers: the harness chooses its threads",
            ));
        }
        match &code.op {
            Op::Branch { target } if thread.label(target).is_none() => {
                return blame(target, format!("this thread has no label `{target}`"));
            }
            Op::Exit | Op::Trap => {
                return Err(fault(text, "a test's thread ends by reaching the end of its column"));
            }
            _ => {}
        }
    }
    Ok(())
}

fn type_of(test: &Test, observable: &Observable) -> Result<Type, String> {
    match observable {
        Observable::Register { thread: index, name } => {
            let thread = test.threads.get(*index).ok_or("the test has no such thread")?;
            let register = thread.register(name).ok_or_else(|| undeclared(thread, name))?;
            let is_overwritten = || {
                thread
                    .instructions()
                    .any(|code| code.op.destination() == Some(name) && code.op.access().is_some())
            };
            match register.initial {
                Initial::AddressOf(_) if !is_overwritten() => {
                    Err(format!("`{name}` holds an address, which differs from run to run"))
                }
                _ => Ok(register.ty),
            }
        }
        Observable::Location(name) => test.type_of(observable).ok_or_else(|| {
            format!(
                "the test has no location `{name}`{}",
                suggest(name, test.locations.iter().map(|location| &location.name))
            )
        }),
    }
}
