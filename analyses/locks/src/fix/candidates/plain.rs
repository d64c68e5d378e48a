//! The edits that make a plain access atomic.

use std::ops::Range;

use warplab_ptx::Ordering;

use super::{ATOMIC_COST, Finder, may_strengthen};
use crate::fix::patch::Splice;
use crate::fix::syntax::is_word;
use crate::tuning::{Change, Class, Group};

impl Finder<'_> {
    /// The end of `*p`, `p->a.b[i]` or `a[i]`, if one starts at `start`.
    fn lvalue_end(&self, start: usize, variables: &[&str]) -> Option<usize> {
        let text = |token: usize| self.outline.text(token);
        let before = start.checked_sub(1).map_or("", text);
        let is_unary = text(start) == "*"
            && (!is_word(before) || before == "return" || before == "else")
            && !before.starts_with(|c: char| c.is_ascii_digit() || c == ']');
        let name = start + usize::from(is_unary);
        let mut end = name + 1;
        while let step @ ("->" | "." | "[") = text(end) {
            end = if step == "[" { self.outline.past_brackets(end) } else { end + 2 };
        }
        let is_memory = is_unary || end > name + 1 || variables.contains(&text(name));
        let is_built_in = ["threadIdx", "blockIdx", "blockDim", "gridDim"].contains(&text(name));
        let is_whole = !["&", "->", ".", "*"].contains(&before)
            && text(end) != "("
            && end <= self.outline.tokens.len();
        (is_word(text(name)) && is_memory && is_whole && !is_built_in).then_some(end)
    }

    /// Turns `x = v;`, `x++;`, `x += v;` or the one read of memory in a clause into an atomic.
    pub(super) fn plain_access(&mut self, clause: &Range<usize>) {
        let (outline, suffix) = (self.outline, self.suffix());
        let areas = self.build.scenarios.iter().flat_map(|scenario| &scenario.memory.0);
        let variables: Vec<&str> =
            areas.filter(|area| area.name != "lock").map(|area| area.name.as_str()).collect();
        let lvalues: Vec<Range<usize>> = clause
            .clone()
            .filter_map(|start| Some(start..self.lvalue_end(start, &variables)?))
            .collect();
        let Some(first) = lvalues.first().cloned() else { return };
        let (is_statement, last) =
            (first.start == clause.start && outline.text(clause.end - 1) == ";", clause.end - 1);
        let source = |tokens: Range<usize>| &self.text()[self.span(tokens)];
        let (function, value, replaced, classes): (_, _, _, &[Class]) =
            match outline.text(first.end) {
                "=" if is_statement && first.end + 1 < last => {
                    ("atomicExch", source(first.end + 1..last), first.start..last, &[Class::Store])
                }
                "+=" if is_statement && first.end + 1 < last => (
                    "atomicAdd",
                    source(first.end + 1..last),
                    first.start..last,
                    &[Class::Load, Class::Store],
                ),
                "++" if is_statement && outline.text(first.start) != "*" => {
                    ("atomicAdd", "1", first.start..last, &[Class::Load, Class::Store])
                }
                "=" | "+=" | "-=" | "++" | "--" => return,
                _ if lvalues.iter().all(|other| other.end <= first.end) => {
                    ("atomicAdd", "0", first.clone(), &[Class::Load])
                }
                _ => return,
            };
        let lvalue = source(first.clone());
        let pointer = lvalue.strip_prefix('*').map_or_else(|| format!("&{lvalue}"), str::to_owned);
        let new = format!("{function}{suffix}({pointer}, {value})");
        let is_wanted = |group: &Group| {
            classes.contains(&group.class)
                && group.bits >= 32
                && may_strengthen(self.build, &self.groups, group)
        };
        let tuning =
            self.tuning(clause, Change::Set(Some((Ordering::Relaxed, self.scope))), is_wanted);
        let change = format!("replace `{}` with `{new}`", source(replaced.clone()));
        self.offer(
            ATOMIC_COST,
            first.start,
            change,
            tuning,
            vec![Splice::Replace(self.span(replaced), new)],
        );
    }
}
