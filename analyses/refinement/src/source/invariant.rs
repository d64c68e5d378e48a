//! Guesses what a row of values always satisfies, from rows that were seen.

use rustc_hash::FxHashMap;
use warplab_program::{BinaryOp, Comparison, signed, truncate};

use crate::symbolic::{FALSE, Term, Terms};

/// Few rows satisfy many equations by chance, and each slows the solver.
const MAX_EQUATIONS: usize = 12;
const MAX_FACTOR: u64 = 1 << 12;
/// With more values than this, equations have two values and not four.
const MAX_VALUES_FOR_LONG_EQUATIONS: usize = 10;

#[derive(Clone, Copy, PartialEq)]
enum Operand {
    Column(usize),
    Number(u64),
}

impl Operand {
    fn value(self, row: &[u64]) -> u64 {
        match self {
            Operand::Column(column) => row[column],
            Operand::Number(number) => number,
        }
    }

    fn term(self, terms: &mut Terms, row: &[Term], bits: u32) -> Term {
        match self {
            Operand::Column(column) => row[column],
            Operand::Number(number) => terms.constant(number, bits),
        }
    }
}

#[derive(Clone)]
enum Fact {
    Compare(Comparison, Operand, Operand, u32),
    /// Holds where a one-bit column has this value.
    If(usize, u64, Box<Fact>),
}

impl Fact {
    fn term(&self, terms: &mut Terms, row: &[Term]) -> Term {
        match *self {
            Fact::Compare(comparison, a, b, bits) => {
                let [a, b] = [a, b].map(|operand| operand.term(terms, row, bits));
                terms.compare(comparison, a, b)
            }
            Fact::If(flag, set, ref fact) => {
                let holds = fact.term(terms, row);
                let exempt = if set == 0 { row[flag] } else { terms.not(row[flag]) };
                terms.or(exempt, holds)
            }
        }
    }
}

/// `left = base + factor · (to − from) + constant`, in which a missing column is 0.
struct Equation {
    left: usize,
    base: Option<usize>,
    factor: Operand,
    to: usize,
    from: Option<usize>,
    constant: u64,
}

/// What a guess can speak of.
pub struct Vocabulary {
    pub numbers: Vec<u64>,
    pub unsigned: bool,
}

#[derive(Default)]
pub struct Invariant {
    bits: Vec<u32>,
    rows: Vec<Vec<u64>>,
    /// For each column, its constant value, or the first column that always equals it.
    aliases: Vec<Operand>,
    equations: Vec<Equation>,
    facts: Vec<Fact>,
}

impl Invariant {
    /// One that nothing satisfies yet.
    pub fn new(bits: Vec<u32>) -> Invariant {
        Invariant { bits, ..Invariant::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn admit(&mut self, row: Vec<u64>, vocabulary: &Vocabulary) {
        self.rows.push(row);
        let mut firsts = FxHashMap::default();
        let alias = |column: usize| {
            let values = Vec::from_iter(self.rows.iter().map(|row| row[column]));
            if values.iter().all(|&value| value == values[0]) {
                return Operand::Number(values[0]);
            }
            Operand::Column(*firsts.entry((self.bits[column], values)).or_insert(column))
        };
        self.aliases = (0..self.bits.len()).map(alias).collect();
        let varying = (0..self.bits.len()).filter(|&it| self.aliases[it] == Operand::Column(it));
        let (flags, words): (Vec<_>, Vec<_>) = varying.partition(|&it| self.bits[it] == 1);
        let of_width =
            |bits| Vec::from_iter(words.iter().copied().filter(|&it| self.bits[it] == bits));
        let equations = [8, 16, 32, 64].map(|bits| self.equations(&of_width(bits), vocabulary));
        self.equations = equations.into_iter().flatten().collect();
        self.facts = [self.orders(&words, vocabulary), self.conditionals(&flags, &words)].concat();
    }

    fn satisfied(&self, fact: &Fact, row: &[u64]) -> bool {
        match *fact {
            Fact::Compare(comparison, a, b, bits) => {
                comparison.holds(a.value(row), b.value(row), bits)
            }
            Fact::If(flag, set, ref fact) => row[flag] != set || self.satisfied(fact, row),
        }
    }

    /// The left side less the right.
    fn excess(&self, equation: &Equation, row: &[u64]) -> u64 {
        let [base, from] =
            [equation.base, equation.from].map(|it| it.map_or(0, |column| row[column]));
        let product = equation.factor.value(row).wrapping_mul(row[equation.to].wrapping_sub(from));
        let right = base.wrapping_add(product).wrapping_add(equation.constant);
        truncate(row[equation.left].wrapping_sub(right), self.bits[equation.left])
    }

    fn always(&self, fact: &Fact) -> bool {
        self.rows.iter().all(|row| self.satisfied(fact, row))
    }

    /// The strongest order between each two columns, and each column's nearest bounds.
    fn orders(&self, columns: &[usize], vocabulary: &Vocabulary) -> Vec<Fact> {
        use Comparison::*;
        let orders = [(SignedLess, SignedAtMost), (UnsignedLess, UnsignedAtMost)];
        let mut facts = Vec::new();
        for (strict, loose) in orders.into_iter().take(1 + usize::from(vocabulary.unsigned)) {
            for &column in columns {
                let (own, bits) = (Operand::Column(column), self.bits[column]);
                let strongest = |(a, b)| {
                    let both = [strict, loose].map(|it| Fact::Compare(it, a, b, bits));
                    both.into_iter().find(|fact| self.always(fact))
                };
                let others = columns.iter().filter(|&&it| it != column && self.bits[it] == bits);
                facts.extend(others.map(|&it| (own, Operand::Column(it))).filter_map(strongest));
                let mut numbers =
                    Vec::from_iter(vocabulary.numbers.iter().map(|&it| truncate(it, bits)));
                numbers.sort_by_key(|&it| {
                    if strict == SignedLess { signed(it, bits).into() } else { i128::from(it) }
                });
                let numbers = numbers.into_iter().map(Operand::Number);
                facts.extend(numbers.clone().find_map(|above| strongest((own, above))));
                facts.extend(numbers.rev().find_map(|below| strongest((below, own))));
            }
        }
        facts
    }

    /// Tries the shortest first. A column that one equation gives is left out of the rest.
    fn equations(&self, columns: &[usize], vocabulary: &Vocabulary) -> Vec<Equation> {
        let small = vocabulary.numbers.iter().filter(|&&it| (1..=MAX_FACTOR).contains(&it));
        let factors =
            Vec::from_iter(small.flat_map(|&it| [it, it.wrapping_neg()]).map(Operand::Number));
        let (mut found, mut given) = (Vec::new(), Vec::new());
        let mut attempt = |used: [Option<usize>; 4], factor: Operand| {
            let [Some(left), base, Some(to), from] = used else { return };
            let mut equation = Equation { left, base, factor, to, from, constant: 0 };
            equation.constant = self.excess(&equation, &self.rows[0]);
            let multiplier = if let Operand::Column(column) = factor { Some(column) } else { None };
            let others = || used[1..].iter().chain([&multiplier]).flatten();
            if found.len() < MAX_EQUATIONS
                && self.rows.iter().all(|row| self.excess(&equation, row) == 0)
                && from != Some(to)
                && others().all(|column| *column != left && !given.contains(column))
                && !given.contains(&left)
            {
                given.push(left);
                found.push(equation);
            }
        };
        let pairs = columns.iter().flat_map(|&a| columns.iter().map(move |&b| (Some(a), Some(b))));
        let pairs = Vec::from_iter(pairs.filter(|(a, b)| a != b));
        for &factor in &factors {
            pairs.iter().for_each(|&(left, to)| attempt([left, None, to, None], factor));
        }
        if columns.len() > MAX_VALUES_FOR_LONG_EQUATIONS {
            return found;
        }
        let singles = Vec::from_iter(columns.iter().map(|&column| (Some(column), None)));
        let variable = Vec::from_iter(columns.iter().copied().map(Operand::Column));
        // A counter is constant until a second turn has been seen, and a product cannot absorb that.
        let alike = |it: usize, column: usize| self.bits[it] == self.bits[column];
        let fixed =
            (0..self.bits.len()).filter(|&it| matches!(self.aliases[it], Operand::Number(1..)));
        let mut spans = pairs.clone();
        spans.extend(fixed.flat_map(|from| {
            columns
                .iter()
                .filter(move |&&to| alike(from, to))
                .map(move |&to| (Some(to), Some(from)))
        }));
        for (factors, spans) in
            [(&factors, &singles), (&factors, &pairs), (&variable, &singles), (&variable, &spans)]
        {
            for (&factor, &(left, base)) in
                factors.iter().flat_map(|it| pairs.iter().map(move |pair| (it, pair)))
            {
                spans.iter().for_each(|&(to, from)| attempt([left, base, to, from], factor));
            }
        }
        found
    }

    /// What is equal, zero or not zero: always, or whenever a flag is set or clear.
    fn conditionals(&self, flags: &[usize], words: &[usize]) -> Vec<Fact> {
        let mut plain = Vec::new();
        for &a in flags.iter().chain(words) {
            let (bits, own) = (self.bits[a], Operand::Column(a));
            let others = words.iter().filter(|&&b| a < b && self.bits[b] == bits);
            let others = others.map(|&b| Operand::Column(b)).chain([Operand::Number(0)]);
            plain.extend(others.map(|other| Fact::Compare(Comparison::Equal, own, other, bits)));
            plain.push(Fact::Compare(Comparison::NotEqual, own, Operand::Number(0), bits));
        }
        let cases = flags.iter().flat_map(|&flag| [(flag, 0), (flag, 1)]);
        let facts = cases.flat_map(|(flag, set)| {
            plain.iter().map(move |fact| Fact::If(flag, set, Box::new(fact.clone())))
        });
        plain.iter().cloned().chain(facts).filter(|fact| self.always(fact)).collect()
    }

    /// The right side of an equation.
    fn solved(&self, terms: &mut Terms, equation: &Equation, row: &[Term]) -> Term {
        let bits = self.bits[equation.left];
        let [base, from] = [equation.base, equation.from]
            .map(|it| it.map_or(Operand::Number(0), Operand::Column).term(terms, row, bits));
        let (factor, span) =
            (equation.factor.term(terms, row, bits), terms.subtract(row[equation.to], from));
        let product = terms.binary(BinaryOp::Mul, factor, span);
        terms.sum(&[(base, 1), (product, 1)], equation.constant, bits)
    }

    /// When a row satisfies it.
    pub fn holds(&self, terms: &mut Terms, row: &[Term]) -> Term {
        let mut all = Vec::from_iter(self.facts.iter().map(|fact| fact.term(terms, row)));
        for (column, &alias) in self.aliases.iter().enumerate() {
            let value = alias.term(terms, row, self.bits[column]);
            all.push(terms.equal(row[column], value));
        }
        for equation in &self.equations {
            let value = self.solved(terms, equation, row);
            all.push(terms.equal(row[equation.left], value));
        }
        if self.is_empty() { FALSE } else { terms.all(all) }
    }

    /// A row of unknowns that stands for every row that satisfies it, under the condition given.
    /// Equalities are built in, so that equal values are the same term.
    pub fn any_row(&self, terms: &mut Terms) -> (Vec<Term>, Term) {
        let mut free =
            Vec::from_iter(self.aliases.iter().zip(&self.bits).map(
                |(alias, &bits)| match *alias {
                    Operand::Number(number) => terms.constant(number, bits),
                    Operand::Column(_) => terms.input(bits),
                },
            ));
        // An equation has no column that an earlier one gives.
        for equation in self.equations.iter().rev() {
            free[equation.left] = self.solved(terms, equation, &free);
        }
        let columns = self.aliases.iter().zip(&self.bits);
        let row = Vec::from_iter(columns.map(|(alias, &bits)| alias.term(terms, &free, bits)));
        let condition = self.holds(terms, &row);
        (row, condition)
    }
}
