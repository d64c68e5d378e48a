//! Finds values that make a condition true, or shows that there are none.
//!
//! A few tries with small numbers and the program's constants come first, as they are quick and
//! give values that read well. Then a SAT solver takes over. It starts with the costly parts of
//! the formula left free, and with no regard to undefined behaviour. Each solution is checked by
//! evaluation, and a wrong one adds the clauses that rule it out.

use std::rc::Rc;
use std::time::Instant;

use batsat::lbool;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rustc_hash::{FxHashMap, FxHashSet};
use warplab_program::BinaryOp;

use super::arithmetic::apply;
use super::circuit::Circuit;
use super::path::Path;
use super::{FALSE, Model, Node, Term, Terms};

const TRIES: usize = 24;
const MAX_PATHS: usize = 150;
const SMALL: [u64; 10] = [0, 0, 1, 1, 2, 3, 4, 5, 7, 9];

/// The deadline has passed, or the formula has outgrown its memory.
#[derive(Debug)]
pub struct OutOfTime;

pub struct Solver {
    pub deadline: Instant,
    /// Whether solutions are to differ widely, and not to lean towards zeros.
    pub scatter: bool,
    constants: Rc<[u64]>,
    random: Xoshiro256PlusPlus,
}

impl Solver {
    pub fn new(constants: &[u64], deadline: Instant) -> Solver {
        let near = constants.iter().flat_map(|&it| [it, it.wrapping_add(1), it.wrapping_sub(1)]);
        let constants = near.chain([0, 0, 1, u64::MAX]).collect();
        Solver { deadline, scatter: false, constants, random: Xoshiro256PlusPlus::seed_from_u64(0) }
    }

    pub fn check_time(&self) -> Result<(), OutOfTime> {
        if Instant::now() > self.deadline { Err(OutOfTime) } else { Ok(()) }
    }

    /// Values under which `goal` holds and none of `avoided` does.
    pub fn find(
        &mut self,
        terms: &mut Terms,
        goal: Term,
        avoided: &[Term],
    ) -> Result<Option<Model>, OutOfTime> {
        if goal == FALSE {
            return Ok(None);
        }
        for attempt in 0..TRIES {
            self.check_time()?;
            let candidates =
                if attempt < TRIES / 2 { SMALL.into() } else { self.constants.clone() };
            let mut model = Model::new(candidates, self.random.random());
            model.pointers = attempt % 2 == 1;
            if model.holds(terms, goal) && !avoided.iter().any(|&it| model.holds(terms, it)) {
                return Ok(Some(model));
            }
        }
        self.search(terms, goal, avoided)
    }

    fn search(
        &mut self,
        terms: &mut Terms,
        goal: Term,
        avoided: &[Term],
    ) -> Result<Option<Model>, OutOfTime> {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(self.random.random());
        let scatter = self.scatter;
        let preference = move || if scatter { lbool::new(random.random()) } else { lbool::UNDEF };
        let mut circuit = Circuit::new(self.deadline, Box::new(preference));
        let (mut required, mut learnt, mut paths) = (vec![goal], FxHashSet::default(), 0);
        circuit.require(terms, goal);
        while circuit.solve()? {
            self.check_time()?;
            let mut model = Model::new(SMALL.into(), self.random.random());
            let mut lemmas = read_solution(terms, &circuit, &mut model);
            // One that comes again was met through a free part, which must now be corrected.
            lemmas.retain(|&lemma| learnt.insert(lemma));
            if required.iter().all(|&condition| model.holds(terms, condition)) {
                let met = Vec::from_iter(avoided.iter().filter(|&&it| model.holds(terms, it)));
                if met.is_empty() {
                    return Ok(Some(model));
                }
                let exclusions = Vec::from_iter(met.into_iter().map(|&it| terms.not(it)));
                required.extend(&exclusions);
                lemmas.extend(exclusions);
            } else if lemmas.is_empty() {
                paths += 1;
                lemmas = correct(terms, &mut circuit, &mut model, paths <= MAX_PATHS);
            }
            lemmas.into_iter().for_each(|lemma| circuit.require(terms, lemma));
        }
        Ok(None)
    }
}

/// Defines the free operations that the solution has wrong. `by_path`, an equality is defined only
/// for the solution's path, by a condition in the result. There it mostly simplifies to true,
/// where a solver would have to compare two trees of adders.
fn correct(
    terms: &mut Terms,
    circuit: &mut Circuit,
    model: &mut Model,
    by_path: bool,
) -> Vec<Term> {
    let (mut products, mut equalities) = (Vec::new(), Vec::new());
    for &term in &circuit.free {
        match terms[term] {
            Node::Binary(op, a, b) => {
                let exact = apply(op, circuit.value(a), circuit.value(b), terms.bits(a));
                products.extend((circuit.value(term) != exact).then_some(term));
            }
            Node::Equal(a, b) if circuit.value(term) != model.value(terms, term) => {
                equalities.push((term, a, b));
            }
            _ => {}
        }
    }
    if !by_path || equalities.is_empty() {
        let wrong = products.into_iter().chain(equalities.into_iter().map(|(term, ..)| term));
        wrong.for_each(|term| circuit.define(terms, term));
        return Vec::new();
    }
    let on_path = |(equality, a, b)| {
        let mut path = Path::new(model);
        let (a, b) = (path.follow(terms, a), path.follow(terms, b));
        let there = terms.equal(a, b);
        let (agrees, elsewhere) = (terms.equal(equality, there), terms.not(path.taken));
        terms.or(elsewhere, agrees)
    };
    equalities.into_iter().map(on_path).collect()
}

/// Copies the solution to `model`. Where it gives one byte of memory, or one operation on the same
/// operands, two values, the result has the conditions that forbid it.
fn read_solution(terms: &mut Terms, circuit: &Circuit, model: &mut Model) -> Vec<Term> {
    let mut lemmas = Vec::new();
    let mut bytes = FxHashMap::default();
    let mut operations = FxHashMap::default();
    for &term in &circuit.free {
        let value = circuit.value(term);
        match terms[term] {
            Node::Input(number) => {
                model.inputs.insert(number, value);
            }
            Node::Select { memory, address } => {
                let start = circuit.value(address);
                for (at, byte) in (0..terms.bits(term) / 8).zip(value.to_le_bytes()) {
                    let key = (memory, start.wrapping_add(at.into()));
                    let first = *bytes.entry(key).or_insert((term, address, at));
                    if *model.bytes.entry(key).or_insert(byte) != byte {
                        lemmas.push(same_memory(terms, [first, (term, address, at)]));
                    }
                }
            }
            Node::Binary(op, a, b) => {
                let swapped = op == BinaryOp::Mul && circuit.value(a) > circuit.value(b);
                let (a, b) = if swapped { (b, a) } else { (a, b) };
                let key = (op, terms.bits(term), circuit.value(a), circuit.value(b));
                let (first, c, d) = *operations.entry(key).or_insert((term, a, b));
                if circuit.value(first) != value {
                    let ways = [terms.differs(a, c), terms.differs(b, d), terms.equal(first, term)];
                    lemmas.push(terms.any(ways));
                }
            }
            _ => {}
        }
    }
    lemmas
}

/// Two reads agree on a byte of each if those bytes have the same address. A read is its value,
/// its address and the number of the byte.
fn same_memory(terms: &mut Terms, reads: [(Term, Term, u32); 2]) -> Term {
    let aligned = reads[0].2 == reads[1].2 && terms.bits(reads[0].0) == terms.bits(reads[1].0);
    let [(a, a_address), (b, b_address)] = reads.map(|(value, address, at)| match aligned {
        true => (value, address),
        false => (terms.slice(value, 8 * at, 8), terms.plus(address, at.into())),
    });
    let (apart, same) = (terms.differs(a_address, b_address), terms.equal(a, b));
    terms.or(apart, same)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rand::seq::IndexedRandom;
    use warplab_program::{Comparison, signed, truncate};

    use super::*;

    const BITS: u32 = 4;
    const VALUES: u64 = 1 << BITS;

    /// A random term over `x` and `y`, and its value for each pair of them, computed without terms.
    fn random_term(
        terms: &mut Terms,
        inputs: [Term; 2],
        random: &mut Xoshiro256PlusPlus,
        depth: u32,
    ) -> (Term, Vec<u64>) {
        use BinaryOp::*;
        use Comparison::*;
        let table = |value: &dyn Fn(usize) -> u64| {
            Vec::from_iter((0..VALUES * VALUES).map(|at| truncate(value(at as usize), BITS)))
        };
        if depth == 0 {
            let constant = random.random_range(0..VALUES);
            return match random.random_range(0..3) {
                0 => (inputs[0], table(&|at| at as u64)),
                1 => (inputs[1], table(&|at| at as u64 / VALUES)),
                _ => (terms.constant(constant, BITS), table(&|_| constant)),
            };
        }
        let [(a, left), (b, right), (c, third)] = [(); 3].map(|()| {
            let depth = random.random_range(0..depth);
            random_term(terms, inputs, random, depth)
        });
        match random.random_range(0..8) {
            0 | 1 => {
                let all = [Equal, NotEqual, SignedLess, SignedAtMost, UnsignedLess, UnsignedAtMost];
                let comparison = *all.choose(random).unwrap();
                let test = terms.compare(comparison, a, b);
                let holds = |at: usize| comparison.holds(left[at], right[at], BITS);
                (
                    terms.choice(test, c, a),
                    table(&|at| if holds(at) { third[at] } else { left[at] }),
                )
            }
            2 => {
                let (bits, sign) = (random.random_range(1..BITS), random.random());
                let narrow = terms.resize(a, bits, false);
                let extend = |it| if sign { signed(it, bits) as u64 } else { truncate(it, bits) };
                (terms.resize(narrow, BITS, sign), table(&|at| extend(left[at])))
            }
            3 => {
                let op = *[Add, Sub, Mul].choose(random).unwrap();
                let test = terms.overflows(op, a, b);
                let wide = |it| signed(it, BITS) as u64;
                let exact = |at: usize| op.apply(wide(left[at]), wide(right[at]), 64).unwrap();
                (
                    terms.resize(test, BITS, false),
                    table(&|at| (exact(at) != wide(exact(at))).into()),
                )
            }
            _ => {
                let arithmetic = [Add, Sub, Mul, SignedDiv, UnsignedDiv, SignedRem, UnsignedRem];
                let bitwise = [And, Or, Xor, ShiftLeft, SignedShiftRight, UnsignedShiftRight, Add];
                let op = *[arithmetic, bitwise].as_flattened().choose(random).unwrap();
                let value = |at: usize| op.apply(left[at], right[at], BITS).unwrap_or(0);
                (terms.binary(op, a, b), table(&value))
            }
        }
    }

    #[test]
    fn the_search_agrees_with_a_table_of_all_values() {
        let cases = std::env::var("PROPTEST_CASES").map_or(300, |cases| cases.parse().unwrap());
        for seed in 0..cases {
            let (mut terms, mut random) = (Terms::new(), Xoshiro256PlusPlus::seed_from_u64(seed));
            let inputs = [terms.input(BITS), terms.input(BITS)];
            let (term, table) = random_term(&mut terms, inputs, &mut random, 4);
            let mut solver = Solver::new(&[], Instant::now() + Duration::from_secs(60));
            for value in 0..VALUES {
                let wanted = terms.constant(value, BITS);
                let goal = terms.equal(term, wanted);
                match solver
                    .search(&mut terms, goal, &[])
                    .unwrap_or_else(|_| panic!("seed {seed} is stuck"))
                {
                    Some(mut model) => {
                        let [x, y] = inputs.map(|input| model.value(&terms, input));
                        assert_eq!(table[(x + y * VALUES) as usize], value, "seed {seed}");
                    }
                    None => assert!(!table.contains(&value), "seed {seed} can give {value}"),
                }
            }
        }
    }
}
