//! Random threads, as C without undefined behaviour: arithmetic is unsigned, subscripts are
//! masked, and no loop has more turns than an array has elements.

use std::fmt::Write;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

const LENGTH: u32 = 8;
const LOCKS: u32 = 3;
const LOCALS: [&str; 2] = ["r0", "r1"];
/// Narrow neighbours invite a compiler to merge or widen stores.
const VARIABLES: [(&str, &str); 13] = [
    ("unsigned", "g0"),
    ("unsigned", "g1"),
    ("unsigned", "g2"),
    ("unsigned", "g3"),
    ("unsigned", "g4"),
    ("unsigned char", "b0"),
    ("unsigned char", "b1"),
    ("unsigned short", "h0"),
    ("unsigned long", "w0"),
    ("struct { unsigned char a, b; unsigned short c; unsigned d; }", "s0"),
    ("unsigned", "a0"),
    ("unsigned", "a1"),
    ("unsigned char", "c0"),
];
const SCALARS: [&str; 13] =
    ["g0", "g1", "g2", "g3", "g4", "b0", "b1", "h0", "w0", "s0.a", "s0.b", "s0.c", "s0.d"];
const ARRAYS: [&str; 3] = ["a0", "a1", "c0"];

/// The shared variables that `wanted` accepts, and the locks.
pub fn declarations(prefix: &str, wanted: impl Fn(&str) -> bool) -> String {
    let mut text = "#include <pthread.h>\n\nextern pthread_mutex_t m0, m1, m2;\n".to_owned();
    for (kind, name) in VARIABLES.into_iter().filter(|(_, name)| wanted(name)) {
        let length = if ARRAYS.contains(&name) { format!("[{LENGTH}]") } else { String::new() };
        let _ = writeln!(text, "{prefix}{kind} {name}{length};");
    }
    text
}

pub fn locations() -> impl Iterator<Item = String> {
    let elements = |array| (0..LENGTH).map(move |index| format!("{array}[{index}]"));
    SCALARS.into_iter().map(str::to_owned).chain(ARRAYS.into_iter().flat_map(elements))
}

#[derive(Clone, Debug, PartialEq)]
pub enum Expr {
    Number(u32),
    Variable(&'static str),
    Element(&'static str, Box<Expr>),
    /// That of the loop at this depth, or 0 if shrinking has removed the loop.
    Counter(u32),
    Binary(&'static str, Box<[Expr; 2]>),
    Choice(Box<[Expr; 3]>),
}

#[derive(Clone, Debug)]
pub enum Statement {
    Assign(Expr, &'static str, Expr),
    If(Expr, Vec<Statement>, Vec<Statement>),
    For(Expr, Vec<Statement>),
    Locked(u32, Vec<Statement>),
    /// `break` or `continue` under a condition. Nothing where it would skip an unlock.
    Leave(Expr, &'static str),
}

#[derive(Clone, Debug)]
pub struct Thread {
    /// Decides the values that it finds in memory.
    pub seed: u64,
    pub body: Vec<Statement>,
}

#[derive(Clone, Copy, Default)]
struct Scope {
    depth: u32,
    loops: u32,
    /// Locks are taken in order, from this one on.
    next_lock: u32,
    can_leave: bool,
}

impl Scope {
    fn inner(self) -> Scope {
        Scope { depth: self.depth + 1, ..self }
    }

    fn in_loop(self) -> Scope {
        Scope { loops: self.loops + 1, can_leave: true, ..self.inner() }
    }

    fn holding(self, lock: u32) -> Scope {
        Scope { next_lock: lock + 1, can_leave: false, ..self.inner() }
    }
}

struct Generator {
    random: Xoshiro256PlusPlus,
    /// A thread keeps to a few, so that its accesses meet.
    scalars: Vec<&'static str>,
}

impl Generator {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices[self.random.random_range(0..choices.len())]
    }

    fn place(&mut self, scope: Scope) -> Expr {
        let subscript = match self.random.random_range(0..10) {
            0 | 1 => return Expr::Variable(self.pick(&LOCALS)),
            2..=4 if scope.loops > 0 => Expr::Counter(self.random.random_range(0..scope.loops)),
            5 => self.expression(scope, 0),
            _ => return Expr::Variable(self.pick(&self.scalars.clone())),
        };
        Expr::Element(self.pick(&ARRAYS), subscript.into())
    }

    fn expression(&mut self, scope: Scope, depth: u32) -> Expr {
        match self.random.random_range(0..if depth == 0 { 5 } else { 10 }) {
            0 => Expr::Number(self.random.random_range(0..4)),
            1 if scope.loops > 0 => Expr::Counter(scope.loops - 1),
            1 => Expr::Number(self.random.random_range(0..300)),
            2..=4 => self.place(scope),
            5 => Expr::Choice([(); 3].map(|()| self.expression(scope, depth - 1)).into()),
            _ => {
                let operator = self.pick(&["+", "+", "-", "*", "&", "|", "^", "<", "=="]);
                Expr::Binary(operator, [(); 2].map(|()| self.expression(scope, depth - 1)).into())
            }
        }
    }

    fn condition(&mut self, scope: Scope) -> Expr {
        let operator = self.pick(&["", "", "<", "==", "!=", "&", "&&", "||"]);
        let operands = [self.place(scope), self.expression(scope, 1)];
        if operator.is_empty() {
            self.place(scope)
        } else {
            Expr::Binary(operator, operands.into())
        }
    }

    fn block(&mut self, scope: Scope, most: usize) -> Vec<Statement> {
        (0..self.random.random_range(most.div_ceil(3)..=most))
            .map(|_| self.statement(scope))
            .collect()
    }

    fn statement(&mut self, scope: Scope) -> Statement {
        match self.random.random_range(if scope.depth < 4 { 0 } else { 9 }..16 + 2 * scope.depth) {
            0..=3 => {
                let otherwise = self.random.random_range(0..3) == 0;
                let no = self.block(scope.inner(), if otherwise { 2 } else { 0 });
                Statement::If(self.condition(scope), self.block(scope.inner(), 2), no)
            }
            4..=5 if scope.loops < 2 => {
                let whole = self.random.random();
                let turns = if whole { Expr::Number(LENGTH) } else { self.expression(scope, 0) };
                Statement::For(turns, self.block(scope.in_loop(), 3))
            }
            6..=8 if scope.next_lock < LOCKS => {
                let lock = self.random.random_range(scope.next_lock..LOCKS);
                Statement::Locked(lock, self.block(scope.holding(lock), 4))
            }
            9 if scope.can_leave => {
                Statement::Leave(self.condition(scope), self.pick(&["break", "continue"]))
            }
            _ => {
                let operator = self.pick(&["=", "=", "=", "+=", "|=", "^="]);
                Statement::Assign(self.place(scope), operator, self.expression(scope, 2))
            }
        }
    }
}

impl Thread {
    pub fn random(seed: u64) -> Thread {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let count = random.random_range(3..9);
        let scalars = SCALARS.sample(&mut random, count).copied().collect();
        let (mut generator, top) = (Generator { random, scalars }, Scope::default());
        let mut body = generator.block(top, 4);
        body.push(Statement::Locked(0, generator.block(top.holding(0), 5)));
        body.extend(generator.block(top, 4));
        Thread { seed, body }
    }

    pub fn function(&self, name: &str) -> String {
        let mut body = String::new();
        write_block(&mut body, &self.body, Scope::default().inner());
        let locals = LOCALS.into_iter().filter(|local| body.contains(local));
        let locals = String::from_iter(locals.map(|local| format!("    unsigned {local} = 0;\n")));
        format!("\nvoid {name}(void) {{\n{locals}{body}}}\n")
    }

    /// A file with just this thread.
    pub fn source(&self) -> String {
        let function = self.function("thread");
        declarations("", |name| function.contains(name)) + &function
    }
}

impl Expr {
    fn place(&self, scope: Scope) -> String {
        match self {
            Expr::Variable(name) => (*name).to_owned(),
            Expr::Element(array, index) => match **index {
                Expr::Number(number) => format!("{array}[{}]", number % LENGTH),
                Expr::Counter(_) => format!("{array}[{}]", index.value(scope)),
                _ => format!("{array}[{} % {LENGTH}u]", index.value(scope)),
            },
            _ => self.value(scope),
        }
    }

    fn value(&self, scope: Scope) -> String {
        match self {
            Expr::Number(number) => format!("{number}u"),
            // Narrow types would be promoted to `int`, whose products can overflow.
            Expr::Variable(name) | Expr::Element(name, _)
                if name.starts_with(['b', 'h', 's', 'c']) =>
            {
                format!("(unsigned){}", self.place(scope))
            }
            Expr::Variable(_) | Expr::Element(..) => self.place(scope),
            Expr::Counter(depth) if *depth < scope.loops => format!("i{depth}"),
            Expr::Counter(_) => "0u".to_owned(),
            Expr::Binary(..) | Expr::Choice(_) => format!("({})", self.bare(scope)),
        }
    }

    /// Without parentheses around it.
    fn bare(&self, scope: Scope) -> String {
        match self {
            Expr::Binary(operator, operands) => {
                let [left, right] = operands.each_ref().map(|operand| operand.value(scope));
                format!("{left} {operator} {right}")
            }
            Expr::Choice(operands) => {
                let [test, yes, no] = operands.each_ref().map(|operand| operand.value(scope));
                format!("{test} ? {yes} : {no}")
            }
            _ => self.place(scope),
        }
    }
}

fn write_block(out: &mut String, block: &[Statement], scope: Scope) {
    let line = |out: &mut String, text: &str| {
        let _ = writeln!(out, "{}{text}", "    ".repeat(scope.depth as usize));
    };
    for statement in block {
        match statement {
            Statement::Assign(to, operator, value) => {
                line(out, &format!("{} {operator} {};", to.place(scope), value.bare(scope)));
            }
            Statement::If(test, yes, no) => {
                line(out, &format!("if ({}) {{", test.bare(scope)));
                write_block(out, yes, scope.inner());
                if !no.is_empty() {
                    line(out, "} else {");
                    write_block(out, no, scope.inner());
                }
                line(out, "}");
            }
            Statement::For(turns, body) => {
                let turns = match turns {
                    Expr::Number(number) => number.min(&LENGTH).to_string(),
                    _ => format!("{} % {LENGTH}u", turns.value(scope)),
                };
                let i = format!("i{}", scope.loops);
                line(out, &format!("for (unsigned {i} = 0; {i} < {turns}; {i}++) {{"));
                write_block(out, body, scope.in_loop());
                line(out, "}");
            }
            Statement::Locked(lock, body) => {
                line(out, &format!("pthread_mutex_lock(&m{lock});"));
                write_block(out, body, Scope { depth: scope.depth, ..scope.holding(*lock) });
                line(out, &format!("pthread_mutex_unlock(&m{lock});"));
            }
            Statement::Leave(test, keyword) if scope.can_leave => {
                line(out, &format!("if ({}) {keyword};", test.bare(scope)));
            }
            Statement::Leave(..) => {}
        }
    }
}
