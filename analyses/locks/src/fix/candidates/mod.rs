//! The edits that could help, each with its cost and its predicted effect on the compiled code.

mod plain;

use std::collections::HashSet;
use std::ops::Range;

use itertools::Itertools;
use warplab_ptx::{Keyword, Ordering, Scope};

use super::Edit;
use super::patch::{Splice, insert_neatly};
use super::syntax::{Gap, Outline};
use crate::run::Run;
use crate::tuning::{Change, Class, Group, Tuning};
use crate::{Build, Place, Target};

const ORDERING_COST: u32 = 2;
const SCOPE_COST: u32 = 3;
const FENCE_COST: u32 = 6;
const LOOP_COST: u32 = 3;
const ATOMIC_COST: u32 = 7;

pub struct Candidate {
    pub cost: u32,
    pub edit: Edit,
    pub tuning: Tuning,
    pub splices: Vec<Splice>,
}

/// The plain accesses that may be made strong. In a kernel, doing so to its data would hide a
/// race and mend nothing, so only those to a variable that also has strong accesses count.
fn may_strengthen(build: &Build, groups: &[Group], group: &Group) -> bool {
    let strong = || {
        groups.iter().filter(|other| other.strength.is_some()).flat_map(|other| &other.addresses)
    };
    let is_lock = matches!(build.job.target, Target::Lock(_));
    group.strength.is_none()
        && matches!(group.class, Class::Load | Class::Store)
        && (is_lock || group.addresses.iter().any(|address| strong().contains(address)))
}

/// Edits that are described, for code that cannot be patched.
pub fn described(build: &Build) -> Vec<Candidate> {
    let (groups, scope, mut found) = (build.groups(), build.scope(), Vec::new());
    for group in &groups {
        let noun = group.class.noun();
        let mut offer = |cost: u32, change: Change, text: String| {
            let edit = Edit { place: group.place.clone(), change: text };
            found.push(Candidate { cost, edit, tuning: group.tuning(change), splices: Vec::new() });
        };
        let is_plain = may_strengthen(build, &groups, group);
        let (ordering, old_scope) = group.strength.unwrap_or((Ordering::Relaxed, scope));
        if group.class == Class::Marker {
            offer(
                FENCE_COST,
                Change::Set(Some((Ordering::Sc, scope))),
                format!("add fence.sc.{scope} after the write"),
            );
        } else if is_plain {
            offer(
                ATOMIC_COST,
                Change::Set(Some((ordering, scope))),
                format!("make the plain {noun} atomic, with scope .{scope}"),
            );
        } else if group.strength.is_none() {
            continue;
        }
        if old_scope < scope {
            offer(
                SCOPE_COST,
                Change::Widen(scope),
                format!("widen the {noun} from .{old_scope} to .{scope}"),
            );
        }
        if matches!(group.class, Class::Load | Class::Atomic) && !ordering.acquires() {
            offer(ORDERING_COST, Change::Acquire, format!("make the {noun} acquire"));
        }
        if matches!(group.class, Class::Store | Class::Atomic) && !ordering.releases() {
            offer(ORDERING_COST, Change::Release, format!("make the {noun} release"));
        }
    }
    found
}

struct Finder<'a> {
    build: &'a Build<'a>,
    outline: &'a Outline<'a>,
    groups: Vec<Group>,
    scope: Scope,
    found: Vec<Candidate>,
}

/// Edits to the source. `build` has a marker in each of the outline's gaps.
pub fn in_source(build: &Build, outline: &Outline) -> Vec<Candidate> {
    let mut finder =
        Finder { build, outline, groups: build.groups(), scope: build.scope(), found: Vec::new() };
    finder.fences();
    for clause in &outline.clauses {
        for token in clause.clone() {
            finder.qualifiers(clause, token);
        }
        finder.plain_access(clause);
    }
    finder.scoped_types();
    finder.found
}

impl Finder<'_> {
    fn text(&self) -> &str {
        self.build.job.source.text()
    }

    fn offer(
        &mut self,
        cost: u32,
        token: usize,
        change: String,
        tuning: Tuning,
        splices: Vec<Splice>,
    ) {
        let place = Place::new(&self.build.job.source, self.outline.tokens[token].line);
        if !tuning.is_empty() {
            self.found.push(Candidate { cost, edit: Edit { place, change }, tuning, splices });
        }
    }

    fn suffix(&self) -> &'static str {
        match self.scope {
            Scope::Cta => "_block",
            Scope::Sys => "_system",
            _ => "",
        }
    }

    fn span(&self, tokens: Range<usize>) -> Range<usize> {
        self.outline.tokens[tokens.start].start..self.outline.tokens[tokens.end - 1].end()
    }

    /// Of the gaps in which a fence gives the same code, only the cheapest is offered.
    fn fences(&mut self) {
        let (build, fence) = (self.build, format!("__threadfence{}();", self.suffix()));
        let fingerprint = |tuning: &Tuning| {
            let runs =
                build.scenarios.iter().map(|scenario| Run::new(build, scenario, tuning, false));
            runs.flat_map(|run| run.code).map(|simple| simple.fingerprint()).join("|")
        };
        let cost = |(gap, loops): &(Gap, u32)| {
            FENCE_COST + LOOP_COST * loops + u32::from(matches!(gap, Gap::Wrapped { .. }))
        };
        let mut seen = HashSet::from([fingerprint(&Tuning::new())]);
        for (number, entry @ (gap, _)) in
            (0..).zip(&self.outline.gaps).sorted_by_key(|(_, entry)| cost(entry))
        {
            let markers = build.origins.iter().positions(|origin| origin.marker == Some(number));
            let tuning: Tuning = markers
                .map(|origin| (origin, Change::Set(Some((Ordering::Sc, self.scope)))))
                .collect();
            if tuning.is_empty() || !seen.insert(fingerprint(&tuning)) {
                continue;
            }
            let (token, side) = match *gap {
                Gap::After(token)
                    if self.outline.text(token) == "{" && self.outline.text(token + 1) != "}" =>
                {
                    ((token + 1).min(self.outline.tokens.len() - 1), "before the statement")
                }
                Gap::After(token) if self.outline.text(token) == "{" => {
                    (token, "in the empty braces")
                }
                Gap::After(token) => (token, "after the statement"),
                Gap::Wrapped { ref body, is_before: true } => {
                    (body.start, "before the body, in braces")
                }
                Gap::Wrapped { ref body, .. } => (body.end - 1, "after the body, in braces"),
            };
            let splices = insert_neatly(self.text(), self.outline, gap, &fence);
            self.offer(cost(entry), token, format!("add `{fence}` {side}"), tuning, splices);
        }
    }

    /// The change, for the instructions that `clause` compiles to and that are `wanted`.
    fn tuning(
        &self,
        clause: &Range<usize>,
        change: Change,
        wanted: impl Fn(&Group) -> bool,
    ) -> Tuning {
        let lines =
            self.outline.tokens[clause.start].line..=self.outline.tokens[clause.end - 1].line;
        let origins =
            self.groups.iter().filter(|group| wanted(group)).flat_map(|group| &group.origins);
        let inside = origins.filter(|&&origin| {
            self.build.origins[origin].lines.iter().any(|line| lines.contains(line))
        });
        inside.map(|&origin| (origin, change)).collect()
    }

    /// What the innermost call around a token does, by its name.
    fn callee(&self, clause: &Range<usize>, token: usize) -> Class {
        let opens = |&open: &usize| {
            self.outline.text(open) == "(" && self.outline.past_brackets(open) > token
        };
        let name =
            (clause.start + 1..token).rfind(opens).map_or("", |open| self.outline.text(open - 1));
        let kinds = [
            ("load", Class::Load),
            ("wait", Class::Load),
            ("store", Class::Store),
            ("clear", Class::Store),
            ("fence", Class::Fence),
        ];
        kinds
            .into_iter()
            .find(|(word, _)| name.contains(word))
            .map_or(Class::Atomic, |(_, class)| class)
    }

    fn qualifiers(&mut self, clause: &Range<usize>, token: usize) {
        let (outline, suffix) = (self.outline, self.suffix());
        let (text, span) = (outline.text(token), self.span(token..token + 1));
        let order = text
            .strip_prefix("memory_order_")
            .or((token > 1 && outline.text(token - 2) == "memory_order").then_some(text));
        let stem = text.trim_end_matches("_block").trim_end_matches("_system");
        if let Some(word) = order {
            self.ordering(
                clause,
                token,
                span.end - word.len()..span.end,
                self.callee(clause, token),
            );
        } else if stem == "__threadfence" {
            self.scope(clause, token, span, format!("{stem}{suffix}"), Class::Fence);
        } else if stem
            .strip_prefix("atomic")
            .is_some_and(|rest| rest.starts_with(char::is_uppercase))
        {
            self.scope(clause, token, span, format!("{stem}{suffix}"), Class::Atomic);
        } else if text.starts_with("thread_scope_") && self.callee(clause, token) == Class::Fence {
            self.scope(clause, token, span, self.scope_name().to_owned(), Class::Fence);
        } else if text.starts_with('"') {
            self.assembly(clause, token);
        }
    }

    fn assembly(&mut self, clause: &Range<usize>, token: usize) {
        let (text, start) = (self.outline.text(token), self.outline.tokens[token].start);
        for mnemonic in text.split(|c: char| !c.is_ascii_alphanumeric() && !"._:".contains(c)) {
            let opcode = mnemonic.split('.').next().unwrap_or("");
            let class = match opcode {
                "ld" => Class::Load,
                "st" => Class::Store,
                "atom" | "red" => Class::Atomic,
                "fence" | "membar" => Class::Fence,
                _ => continue,
            };
            for word in mnemonic.split('.') {
                let at = start + word.as_ptr().addr() - text.as_ptr().addr();
                let wider = if (opcode, self.scope) == ("membar", Scope::Gpu) {
                    "gl"
                } else {
                    self.scope.word()
                };
                match word {
                    "cta" | "cluster" | "gpu" | "gl" => {
                        self.scope(clause, token, at..at + word.len(), wider.to_owned(), class)
                    }
                    _ => self.ordering(clause, token, at..at + word.len(), class),
                }
            }
        }
    }

    fn ordering(&mut self, clause: &Range<usize>, token: usize, word: Range<usize>, class: Class) {
        let Some(old @ (Ordering::Relaxed | Ordering::Acquire | Ordering::Release)) =
            Ordering::from_word(&self.text()[word.clone()])
        else {
            return;
        };
        for (change, verb, is_possible) in [
            (Change::Acquire, "acquire", class != Class::Store && !old.acquires()),
            (Change::Release, "release", class != Class::Load && !old.releases()),
        ] {
            let tuning = self.tuning(clause, change, |group| {
                is_possible && group.class == class && group.strength.is_some()
            });
            let (acquires, releases) = (
                old.acquires() || change == Change::Acquire,
                old.releases() || change == Change::Release,
            );
            let splice = Splice::Order { word: word.clone(), acquires, releases };
            self.offer(
                ORDERING_COST,
                token,
                format!("make the {} {verb}", class.noun()),
                tuning,
                vec![splice],
            );
        }
    }

    fn is_narrow(&self, group: &Group) -> bool {
        group.strength.is_some_and(|(_, scope)| scope < self.scope)
    }

    fn scope(
        &mut self,
        clause: &Range<usize>,
        token: usize,
        word: Range<usize>,
        new: String,
        class: Class,
    ) {
        let tuning = self.tuning(clause, Change::Widen(self.scope), |group| {
            group.class == class && self.is_narrow(group)
        });
        let change = format!("widen `{}` to `{new}`", &self.text()[word.clone()]);
        if self.text()[word.clone()] != new {
            self.offer(SCOPE_COST, token, change, tuning, vec![Splice::Replace(word, new)]);
        }
    }

    fn scope_name(&self) -> &'static str {
        match self.scope {
            Scope::Cta => "thread_scope_block",
            Scope::Sys => "thread_scope_system",
            _ => "thread_scope_device",
        }
    }

    /// The scopes of atomic types, all at once, as their uses must agree.
    fn scoped_types(&mut self) {
        const NAMES: [&str; 4] = [
            "thread_scope_thread",
            "thread_scope_block",
            "thread_scope_device",
            "thread_scope_system",
        ];
        let (new, change) = (self.scope_name(), Change::Widen(self.scope));
        let is_narrow =
            |text: &str| NAMES.iter().take_while(|&&name| name != new).any(|&name| name == text);
        let tokens: Vec<usize> =
            self.outline.tokens.iter().positions(|token| is_narrow(token.text)).collect();
        let claimed: HashSet<usize> = self
            .found
            .iter()
            .flat_map(|c| &c.tuning)
            .filter(|(_, known)| *known == change)
            .map(|(origin, _)| *origin)
            .collect();
        let narrow = self
            .groups
            .iter()
            .filter(|group| self.is_narrow(group))
            .flat_map(|group| group.tuning(change));
        let tuning = narrow.filter(|(origin, _)| !claimed.contains(origin)).collect();
        let splices = tokens
            .iter()
            .map(|&token| Splice::Replace(self.span(token..token + 1), new.to_owned()))
            .collect();
        if let Some(&first) = tokens.first() {
            self.offer(
                SCOPE_COST,
                first,
                format!("widen each `{}` to `{new}`", self.outline.text(first)),
                tuning,
                splices,
            );
        }
    }
}
