//! The automaton of a random sequential program computes what the compiled program does.

mod common;

use std::collections::HashMap;
use std::process::Command;

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use warplab_program::{
    Expr, Function, FunctionId, Op, Options, Program, Storage, UpdateOp, Value, VariableId, signed,
    truncate,
};

const PLACES: [&str; 14] = [
    "a",
    "b",
    "c",
    "flag",
    "wide",
    "g",
    "s.x",
    "s.y",
    "s.in[1]",
    "own.x",
    "own.y",
    "table[c & 3]",
    "*p",
    "q->in[a & 1]",
];

fn place() -> impl Strategy<Value = &'static str> {
    prop::sample::select(&PLACES[..])
}

fn expression() -> impl Strategy<Value = String> {
    let leaf =
        prop_oneof![place().prop_map(str::to_owned), (-3..300).prop_map(|n| format!("({n})"))];
    leaf.prop_recursive(3, 12, 3, |inner| {
        let signs = &["+", "-", "*", "&", "|", "^", "<", ">=", "==", "!=", "&&", "||"][..];
        let casts = &["!", "~", "(char)", "(unsigned short)", "(unsigned)", "(long)", "(_Bool)"][..];
        let scaled = &["/ 3", "% 5", ">> 2", "/ 7u"][..];
        prop_oneof![
            4 => (inner.clone(), prop::sample::select(signs), inner.clone()).prop_map(|(a, sign, b)| format!("({a} {sign} {b})")),
            2 => (prop::sample::select(casts), inner.clone()).prop_map(|(cast, a)| format!("({cast}{a})")),
            1 => (inner.clone(), prop::sample::select(scaled)).prop_map(|(a, by)| format!("({a} {by})")),
            1 => (inner.clone(), inner.clone(), inner.clone()).prop_map(|(a, b, c)| format!("({a} ? {b} : {c})")),
            1 => (inner.clone(), inner).prop_map(|(a, b)| format!("mix({a}, {b})")),
        ]
    })
}

fn statements() -> impl Strategy<Value = String> {
    let simple = prop_oneof![
        4 => (place(), expression()).prop_map(|(to, value)| format!("{to} = {value};")),
        1 => place().prop_map(|to| format!("({to})++;")),
        1 => place().prop_map(|to| format!("{{ long old = {to}; {to} = b; b = old; }}")),
        1 => Just("p = p == &g ? &table[2] : &g;".to_owned()),
        1 => Just("wide += a--;".to_owned()),
        1 => expression().prop_map(|value| format!("b = __sync_fetch_and_add(&g, {value});")),
        1 => Just("flag = __atomic_compare_exchange_n(&g, &a, 7, 0, 5, 5);".to_owned()),
    ];
    let statement = simple.prop_recursive(3, 20, 3, |inner| {
        let block = prop::collection::vec(inner, 1..4).prop_map(|all| all.join("\n")).boxed();
        prop_oneof![
            (expression(), block.clone(), block.clone())
                .prop_map(|(test, a, b)| format!("if ({test}) {{ {a} }} else {{ {b} }}")),
            (expression(), block.clone()).prop_map(|(test, body)| format!(
                "for (int i = 0; i < 3; i++) {{ {body} if ({test}) break; wide += i; }}"
            )),
            (expression(), block.clone(), block).prop_map(|(on, a, b)| format!(
                "switch (({on}) & 3) {{ case 0: {a} case 1: b++; break; default: {b} }}"
            )),
        ]
    });
    prop::collection::vec(statement, 4..9).prop_map(|all| all.join("\n"))
}

fn source(bodies: &[String]) -> String {
    let mut text = "int printf(const char *, ...);
        struct pair { signed char x; long y; short in[2]; } s = {-1, 2, {3, 4}}, *q = &s;
        int g = 5, table[4] = {1, 0, -7}, *p = &g;
        static long mix(int m, unsigned char n) { m = m * 3; return m + n; }\n"
        .to_owned();
    let sum = PLACES.iter().fold("0L".to_owned(), |sum, place| format!("({sum} * 31 + {place})"));
    for (index, body) in bodies.iter().enumerate() {
        text += &format!(
            "long f{index}(int a, unsigned b) {{ unsigned char c = 200; _Bool flag = 0; long wide = -1;
             struct pair own; own.x = 1; own.y = 9; {body} return {sum}; }}\n"
        );
    }
    let calls =
        (0..bodies.len()).map(|index| format!("printf(\"%ld\\n\", f{index}({index}, 40));"));
    text + "int main(void) {" + &calls.collect::<String>() + "}\n"
}

/// Runs an automaton in which at most one edge is ever enabled.
struct Machine<'p> {
    program: &'p Program,
    memory: HashMap<u64, u8>,
    printed: Vec<i64>,
}

fn address(variable: VariableId, offset: i64) -> u64 {
    (u64::from(variable.0 + 1) << 32).wrapping_add_signed(offset)
}

fn constant(value: Value) -> u64 {
    match value {
        Value::Address(variable, offset) => address(variable, offset),
        _ => value.int().unwrap_or(0),
    }
}

impl Machine<'_> {
    fn read(&self, at: u64, bits: u32) -> u64 {
        let bytes = (at..at + u64::from(bits / 8)).rev();
        bytes.fold(0, |value, at| value << 8 | u64::from(*self.memory.get(&at).unwrap_or(&0)))
    }

    fn write(&mut self, at: u64, bits: u32, value: u64) {
        self.memory.extend((at..).zip(value.to_le_bytes()).take(bits as usize / 8));
    }

    fn call(&mut self, id: FunctionId, arguments: &[u64]) -> u64 {
        let function = &self.program[id];
        let mut registers = vec![0xdead; function.registers.len()];
        function
            .parameters
            .iter()
            .zip(arguments)
            .for_each(|(to, &value)| registers[to.index()] = value);
        let mut node = Function::ENTRY;
        loop {
            let get =
                |value: Value| value.register().map_or(constant(value), |it| registers[it.index()]);
            let holds = |test: warplab_program::Condition| {
                test.comparison.holds(get(test.left), get(test.right), test.bits)
            };
            let edges = function.edges[function.outgoing(node)].iter();
            let enabled: Vec<_> =
                edges.filter(|edge| !matches!(edge.op, Op::Assume(test) if !holds(test))).collect();
            let [edge] = enabled[..] else { panic!("{} edges are enabled", enabled.len()) };
            let bits = edge.op.results().next().map_or(0, |to| function.bits(to));
            let results = match edge.op {
                Op::Assign { ref value, .. } => vec![match *value {
                    Expr::Value(value) => get(value),
                    Expr::Binary { op, left, right, .. } => {
                        op.apply(get(left), get(right), bits).unwrap()
                    }
                    Expr::Compare(test) => holds(test).into(),
                    Expr::Cast { value, from_bits, signed: true } => {
                        signed(get(value), from_bits) as u64
                    }
                    Expr::Cast { value, .. } => get(value),
                    Expr::Offset { base, bytes, index } => {
                        let step =
                            index.map_or(0, |it| signed(get(it.value), it.bits) * it.scale as i64);
                        get(base).wrapping_add_signed(bytes + step)
                    }
                    Expr::Opaque(_) => panic!("a value was lost"),
                }],
                Op::Load { address, .. } => vec![self.read(get(address), bits)],
                Op::Store { address, value, bits, .. } => {
                    self.write(get(address), bits, get(value));
                    vec![]
                }
                Op::Update { address, op: UpdateOp::Add, value, .. } => {
                    let old = self.read(get(address), bits);
                    self.write(get(address), bits, old + get(value));
                    vec![old]
                }
                Op::CompareExchange { address, expected, new, .. } => {
                    let old = self.read(get(address), bits);
                    self.write(
                        get(address),
                        bits,
                        if old == get(expected) { get(new) } else { old },
                    );
                    vec![old, (old == get(expected)).into()]
                }
                Op::Call { callee: Value::Function(callee), ref arguments, .. } => {
                    vec![
                        self.call(callee, &arguments.iter().map(|&it| get(it)).collect::<Vec<_>>()),
                    ]
                }
                Op::Library { ref arguments, .. } => {
                    self.printed.push(get(arguments[1]) as i64);
                    vec![]
                }
                Op::Return(value) => return value.map_or(0, get),
                Op::Skip | Op::Assume(_) | Op::Sync(warplab_program::Sync::Wait { .. }) => vec![],
                ref other => panic!("unexpected {other:?}"),
            };
            for (to, value) in edge.op.results().zip(results) {
                registers[to.index()] = truncate(value, function.bits(to));
            }
            node = edge.to;
        }
    }
}

#[test]
fn the_automaton_computes_what_the_compiled_program_prints() {
    let mut runner = TestRunner::deterministic();
    for clang in common::clangs() {
        let bodies: Vec<_> =
            (0..60).map(|_| statements().new_tree(&mut runner).unwrap().current()).collect();
        let text = source(&bodies);
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("p.c"), &text).unwrap();
        let mut compile = Command::new(&clang);
        assert!(
            compile
                .current_dir(&folder)
                .args(["-w", "-fwrapv", "p.c", "-op"])
                .status()
                .unwrap()
                .success()
        );
        let output = Command::new(folder.path().join("p")).output().unwrap().stdout;
        let expected: Vec<i64> =
            String::from_utf8(output).unwrap().lines().map(|it| it.parse().unwrap()).collect();

        let options = Options { clang: Some(clang), ..Options::default() };
        let program = common::try_load(&[("p.c", text.as_bytes())], &options).unwrap();
        let mut machine =
            Machine { program: &program, memory: HashMap::new(), printed: Vec::new() };
        for (index, variable) in
            program.variables.iter().enumerate().filter(|(_, it)| it.storage == Storage::Global)
        {
            for &(offset, bits, value) in &variable.initial {
                machine.write(
                    address(VariableId::new(index), offset as i64),
                    bits,
                    constant(value),
                );
            }
        }
        machine.call(program.main.unwrap(), &[]);
        assert_eq!(machine.printed.len(), bodies.len());
        for ((got, expected), body) in machine.printed.iter().zip(expected).zip(bodies) {
            assert_eq!(*got, expected, "{body}");
        }
    }
}
