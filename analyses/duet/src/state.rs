//! What one thread knows: intervals, octagons for its packs, and definitions of recent values.
//!
//! Its variable for a cell is the cell's value when the thread last touched it. So a state is
//! private, and other threads count only where a statement takes their writes in.

use std::rc::Rc;

use crate::interval::Interval;
use crate::linear::{Linear, Var};
use crate::octagon::{Octagon, literal};
use crate::partition::Blocks;
use crate::variables::Variable;

/// How many definitions deep an expression is looked through.
const MAX_DEPTH: usize = 5;

/// One thread's variables.
#[derive(Clone, Copy)]
pub struct Layout<'a> {
    pub cells: &'a [Variable],
    pub registers: &'a [Variable],
    pub packs: &'a Blocks,
}

impl<'a> Layout<'a> {
    pub fn variable(self, variable: Var) -> &'a Variable {
        self.cells.get(variable).unwrap_or_else(|| &self.registers[variable - self.cells.len()])
    }
}

#[derive(Clone)]
pub struct State<'a> {
    pub layout: Layout<'a>,
    cells: Rc<[Interval]>,
    /// In order. One that is absent can have any value.
    registers: Vec<(Var, Interval)>,
    /// Each variable here equals its expression, which is how a test of a temporary bounds a cell.
    definitions: Vec<(Var, Linear)>,
    octagons: Vec<Rc<Octagon>>,
}

impl<'a> State<'a> {
    pub fn top(layout: Layout<'a>) -> State<'a> {
        let octagons =
            layout.packs.members.iter().map(|pack| Rc::new(Octagon::top(pack.len()))).collect();
        State {
            layout,
            cells: layout.cells.iter().map(Variable::range).collect(),
            registers: Vec::new(),
            definitions: Vec::new(),
            octagons,
        }
    }

    pub fn interval(&self, variable: Var) -> Interval {
        self.cells.get(variable).copied().unwrap_or_else(|| {
            match self.registers.binary_search_by_key(&variable, |it| it.0) {
                Ok(at) => self.registers[at].1,
                Err(_) => self.layout.variable(variable).range(),
            }
        })
    }

    fn set_interval(&mut self, variable: Var, interval: Interval) {
        if variable >= self.cells.len() {
            match self.registers.binary_search_by_key(&variable, |it| it.0) {
                Ok(at) => self.registers[at].1 = interval,
                Err(at) => self.registers.insert(at, (variable, interval)),
            }
        } else if self.cells[variable] != interval {
            Rc::make_mut(&mut self.cells)[variable] = interval;
        }
    }

    fn definition(&self, variable: Var) -> Option<&Linear> {
        self.definitions.iter().find(|it| it.0 == variable).map(|it| &it.1)
    }

    /// The expression, and then with more and more definitions put in.
    fn spellings(&self, linear: &Linear) -> Vec<Linear> {
        let expand = |linear: &Linear| {
            let defined = linear.terms.iter().filter_map(|&(variable, coefficient)| {
                Some((variable, coefficient, self.definition(variable)?))
            });
            defined.fold(None, |sum: Option<Linear>, (variable, coefficient, value)| {
                Some(
                    sum.as_ref()
                        .unwrap_or(linear)
                        .plus(&Linear::of(variable), -coefficient)
                        .plus(value, coefficient),
                )
            })
        };
        std::iter::successors(Some(linear.clone()), expand).take(MAX_DEPTH).collect()
    }

    fn term(&self, (variable, coefficient): (Var, i128)) -> i128 {
        let interval = self.interval(variable);
        coefficient * if coefficient > 0 { interval.high } else { interval.low }
    }

    /// The pack and the literals of two terms that an octagon bounds.
    fn octagonal(&self, a: (Var, i128), b: (Var, i128)) -> Option<(usize, usize, usize)> {
        let of = &self.layout.packs.of;
        let (&(pack, first), &(other, second)) = (of.get(&a.0)?, of.get(&b.0)?);
        (pack == other && a.1.abs() == 1 && b.1.abs() == 1)
            .then(|| (pack, literal(first, a.1), literal(second, b.1)))
    }

    fn upper(&self, linear: &Linear) -> i128 {
        let terms = &linear.terms;
        let separate =
            linear.constant.high + terms.iter().map(|&term| self.term(term)).sum::<i128>();
        let pairs = (0..terms.len()).flat_map(|a| (0..a).map(move |b| (terms[a], terms[b])));
        let together = |(a, b)| {
            self.octagonal(a, b).map(|(pack, x, y)| {
                separate - self.term(a) - self.term(b) + self.octagons[pack].sum(x, y)
            })
        };
        pairs.filter_map(together).fold(separate, i128::min)
    }

    /// The low end may exceed the high one if the state is empty without having noticed.
    pub fn range(&self, linear: &Linear) -> Interval {
        let spellings = self.spellings(linear);
        let high = spellings.iter().map(|it| self.upper(it)).min().unwrap_or_default();
        let low = spellings.iter().map(|it| -self.upper(&it.scaled(-1))).max().unwrap_or_default();
        Interval::new(low.min(high), high)
    }

    fn narrow(&mut self, variable: Var, to: Interval) -> Option<()> {
        let old = self.interval(variable);
        let new = old.meet(to)?;
        if new != old {
            self.set_interval(variable, new);
            if let Some(&(pack, position)) = self.layout.packs.of.get(&variable) {
                Rc::make_mut(&mut self.octagons[pack]).confine(position, new);
                self.close(pack, &[position])?;
            }
        }
        Some(())
    }

    fn close(&mut self, pack: usize, changed: &[usize]) -> Option<()> {
        Rc::make_mut(&mut self.octagons[pack]).close(changed).then_some(())?;
        for (position, &variable) in self.layout.packs.members[pack].iter().enumerate() {
            let (old, bounds) = (self.interval(variable), self.octagons[pack].interval(position));
            if !bounds.contains(old) {
                self.set_interval(variable, old.meet(bounds)?);
            }
        }
        Some(())
    }

    /// Keeps the values for which the expression can be at most 0. `None` if there are none.
    pub fn constrain(&mut self, linear: &Linear) -> Option<()> {
        if self.upper(linear) <= 0 {
            return Some(());
        }
        for linear in self.spellings(linear) {
            let least = |state: &State, (variable, coefficient): (Var, i128)| {
                -state.term((variable, -coefficient))
            };
            let slack = |state: &State| {
                -linear.constant.low
                    - linear.terms.iter().map(|&term| least(state, term)).sum::<i128>()
            };
            (self.upper(&linear.scaled(-1)) >= 0).then_some(())?;
            for (at, &a) in linear.terms.iter().enumerate() {
                let most = (slack(self) + least(self, a)).div_euclid(a.1.abs());
                self.narrow(
                    a.0,
                    if a.1 > 0 {
                        Interval::new(i128::MIN, most)
                    } else {
                        Interval::new(-most, i128::MAX)
                    },
                )?;
                for &b in &linear.terms[..at] {
                    let Some((pack, x, y)) = self.octagonal(a, b) else { continue };
                    let bound = slack(self) + least(self, a) + least(self, b);
                    if Rc::make_mut(&mut self.octagons[pack]).limit(x, y, bound) {
                        self.close(pack, &[x / 2, y / 2])?;
                    }
                }
            }
        }
        (0..self.definitions.len()).try_for_each(|at| {
            self.narrow(self.definitions[at].0, self.range(&self.definitions[at].1))
        })
    }

    /// Takes a variable out of all definitions, with `old` in its place if that is known.
    fn detach(&mut self, variable: Var, old: Option<Linear>) {
        let own = self
            .definitions
            .iter()
            .position(|it| it.0 == variable)
            .map(|at| self.definitions.remove(at).1);
        let old = old.or(own);
        self.definitions.retain_mut(|(_, value)| {
            value.coefficient(variable) == 0
                || old.as_ref().is_some_and(|old| {
                    *value = value.substituted(variable, old);
                    value.is_simple()
                })
        });
    }

    /// The value must be in the variable's range.
    pub fn assign(&mut self, variable: Var, value: &Linear) -> Option<()> {
        let (interval, packed) = (
            self.range(value).meet(self.layout.variable(variable).range())?,
            self.layout.packs.of.get(&variable),
        );
        let mut bounds = Vec::new();
        if let Some(&(pack, position)) = packed {
            let spellings = self.spellings(value);
            for (at, &other) in
                self.layout.packs.members[pack].iter().enumerate().filter(|it| it.0 != position)
            {
                for (sign, others) in [(1, 1), (1, -1), (-1, 1), (-1, -1)] {
                    let sums = spellings
                        .iter()
                        .map(|it| self.upper(&it.scaled(sign).plus(&Linear::of(other), others)));
                    bounds.push((literal(position, sign), literal(at, others), sums.min()?));
                }
            }
        }
        let steps = |it: &&Linear| it.terms == [(variable, 1)] && it.is_simple();
        let before = self
            .spellings(value)
            .iter()
            .find(steps)
            .map(|it| Linear::of(variable).shifted(-it.constant.low));
        let defines = before.is_none() && value.is_simple() && value.coefficient(variable) == 0;
        self.detach(variable, before);
        if defines {
            self.definitions.push((variable, value.clone()));
        }
        self.set_interval(variable, interval);
        let Some(&(pack, position)) = packed else { return Some(()) };
        let octagon = Rc::make_mut(&mut self.octagons[pack]);
        octagon.forget(position);
        octagon.confine(position, interval);
        bounds.into_iter().for_each(|(a, b, bound)| _ = octagon.limit(a, b, bound));
        self.close(pack, &[position])
    }

    /// Forgets the registers that are not `live`.
    pub fn retain(&mut self, live: impl Fn(Var) -> bool) {
        for at in (0..self.registers.len()).rev() {
            let variable = self.registers[at].0;
            if !live(variable) {
                self.registers.remove(at);
                self.detach(variable, None);
                if let Some(&(pack, position)) = self.layout.packs.of.get(&variable) {
                    Rc::make_mut(&mut self.octagons[pack]).forget(position);
                }
            }
        }
    }

    fn positions(&self, group: &[Var]) -> Option<(usize, Vec<usize>)> {
        let of = &self.layout.packs.of;
        Some((of.get(&group[0])?.0, group.iter().map(|cell| of[cell].1).collect()))
    }

    /// The values of a group, for other threads.
    pub fn snapshot(&self, group: &[Var]) -> Octagon {
        let mut part = self.positions(group).map_or_else(
            || Octagon::top(1),
            |(pack, positions)| self.octagons[pack].project(&positions),
        );
        group
            .iter()
            .enumerate()
            .for_each(|(position, &cell)| _ = part.confine(position, self.interval(cell)));
        part
    }

    pub fn overwrite(&mut self, group: &[Var], values: &Octagon) -> Option<()> {
        for (position, &cell) in group.iter().enumerate() {
            self.detach(cell, None);
            self.set_interval(
                cell,
                values.interval(position).meet(self.layout.cells[cell].range())?,
            );
        }
        let Some((pack, positions)) = self.positions(group) else { return Some(()) };
        Rc::make_mut(&mut self.octagons[pack]).overwrite(&positions, values).then_some(())
    }

    /// Lets a group have these values too.
    pub fn absorb(&mut self, group: &[Var], values: &Octagon) {
        let mut other = self.clone();
        if other.overwrite(group, values).is_some() {
            group.iter().for_each(|&cell| self.detach(cell, None));
            self.join(&other, false);
        }
    }

    /// Says whether the state grew.
    pub fn join(&mut self, other: &State, widens: bool) -> bool {
        let layout = self.layout;
        let mut grew = false;
        let mut combine = |variable: Var, own: Interval, theirs: Interval| {
            grew |= !own.contains(theirs);
            if widens && !own.contains(theirs) {
                own.widen(theirs, &layout.variable(variable).thresholds)
            } else {
                own.join(theirs)
            }
        };
        if !Rc::ptr_eq(&self.cells, &other.cells)
            && self.cells.iter().zip(other.cells.iter()).any(|(own, &theirs)| !own.contains(theirs))
        {
            self.cells = self
                .cells
                .iter()
                .zip(other.cells.iter())
                .enumerate()
                .map(|(cell, (&own, &theirs))| combine(cell, own, theirs))
                .collect();
        }
        self.registers
            .iter_mut()
            .for_each(|(variable, own)| *own = combine(*variable, *own, other.interval(*variable)));
        let definitions = self.definitions.len();
        self.definitions.retain(|definition| other.definitions.contains(definition));
        for ((own, theirs), members) in
            self.octagons.iter_mut().zip(&other.octagons).zip(&layout.packs.members)
        {
            if !Rc::ptr_eq(own, theirs) && !own.includes(theirs) {
                grew = true;
                match widens {
                    true => Rc::make_mut(own)
                        .widen(theirs, |position| &layout.variable(members[position]).thresholds),
                    false => Rc::make_mut(own).join(theirs),
                }
            }
        }
        grew || self.definitions.len() < definitions
    }

    /// Keeps within the intervals of another state.
    pub fn confine(&mut self, other: &State) -> Option<()> {
        let cells = other.cells.iter().copied().enumerate();
        cells
            .chain(other.registers.iter().copied())
            .try_for_each(|(variable, interval)| self.narrow(variable, interval))
    }
}

/// The join of states that may be empty.
pub fn either<'a>(states: impl IntoIterator<Item = Option<State<'a>>>) -> Option<State<'a>> {
    states.into_iter().flatten().reduce(|mut all, state| {
        all.join(&state, false);
        all
    })
}
