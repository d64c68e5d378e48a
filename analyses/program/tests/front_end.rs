//! Inputs, linking, and the recognition of spinlocks, with every clang that is installed.

mod common;

use std::process::Command;

use common::{clangs, try_load};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use warplab_program::SpinlockKind::{self, CompareAndSwap, Exchange, TestAndTestAndSet, Ticket};
use warplab_program::{Op, Options, PointsTo, Program, Sync, Value, load};

fn program(name: &str, text: &str) -> Program {
    try_load(&[(name, text.as_bytes())], &Options::default()).unwrap()
}

fn error(name: &str, text: &str) -> String {
    try_load(&[(name, text.as_bytes())], &Options::default()).unwrap_err().to_string()
}

fn check_spinlocks(name: &str, text: &str, expected: &[(u32, SpinlockKind, &str)]) {
    for clang in clangs() {
        let options = Options { clang: Some(clang.clone()), ..Options::default() };
        let program =
            try_load(&[(name, text.as_bytes())], &options).unwrap_or_else(|it| panic!("{it}"));
        let found =
            program.spinlocks.iter().map(|it| (it.acquired.line, it.kind, it.words[0].as_str()));
        assert_eq!(found.collect::<Vec<_>>(), expected, "{}:\n{program}", clang.display());
    }
}

#[test]
fn recognises_spinlocks_in_c() {
    let text = "#include <stdatomic.h>
        #include <sched.h>
        atomic_int a, b, c, counter; atomic_flag f; int d, e, g, h; atomic_bool i; int once;
        struct { atomic_uint next, serving; } t;
        static int xchg(int *p, int v) { return __atomic_exchange_n(p, v, __ATOMIC_SEQ_CST); }
        static int try_g(void) { return __sync_bool_compare_and_swap(&g, 0, 1); }
        int main(void) {
        int free = 0; while (!atomic_compare_exchange_weak(&a, &free, 1)) free = 0; a = 0;
        while (atomic_exchange(&b, 1) == 1) sched_yield(); atomic_store(&b, 0);
        do { while (atomic_load(&c)); } while (atomic_exchange(&c, 1)); c = 0;
        while (atomic_flag_test_and_set(&f)); atomic_flag_clear(&f);
        while (__sync_lock_test_and_set(&d, 1)); __sync_lock_release(&d);
        unsigned mine = atomic_fetch_add(&t.next, 1); while (t.serving != mine); t.serving++;
        while (xchg(&e, 1)); xchg(&e, 0);
        while (!try_g()); g = 0;
        while (__sync_fetch_and_or(&h, 4) & 4); __sync_fetch_and_and(&h, ~4);
        while (atomic_exchange(&i, 1)); i = 0;
        int seen = counter; while (!atomic_compare_exchange_weak(&counter, &seen, seen + 1));
        return __sync_bool_compare_and_swap(&once, 0, 1);
        }";
    let expected = [
        (5, Exchange, "e"),
        (6, CompareAndSwap, "g"),
        (8, CompareAndSwap, "a"),
        (9, Exchange, "b"),
        (10, TestAndTestAndSet, "c"),
        (11, Exchange, "f._Value"),
        (12, Exchange, "d"),
        (13, Ticket, "t.serving"),
        (16, Exchange, "h"),
        (17, Exchange, "i"),
    ];
    check_spinlocks("p.c", text, &expected);
}

#[test]
fn recognises_spinlocks_in_cuda() {
    let text = "#include <cuda/atomic>
        #include <cstdio>
        struct Lock { int *word; float *data;
        __device__ void take() { while (atomicCAS(word, 0, 1) != 0) __nanosleep(8); }
        __device__ void give() { atomicExch(word, 0); } };
        __device__ struct { cuda::atomic<unsigned, cuda::thread_scope_device> next, serving; } t;
        __device__ int plain;
        __global__ void kernel(Lock lock, int *cells, int n) {
        lock.take(); lock.data[n] = 0; assert(n); lock.give();
        for (bool done = false; !done;) if (atomicCAS(&cells[n], 0, 1) == 0) { done = true; cells[n] = 0; }
        unsigned mine = t.next.fetch_add(1); while (t.serving.load() != mine) {} t.serving.store(mine + 1);
        cuda::atomic_ref<int> word(plain); for (int e = 0; !word.compare_exchange_weak(e, 1); e = 0) {} word.store(0);
        __syncthreads(); printf(\"%d\", threadIdx.x);
        }
        int main() { int *p; cudaMalloc(&p, 4); kernel<<<2, 32>>>({p, 0}, p, 0); printf(\"ok\"); }";
    let expected = [
        (4, CompareAndSwap, "lock.word[0]"),
        (10, CompareAndSwap, "cells[*]"),
        (11, Ticket, "t.serving"),
        (12, CompareAndSwap, "plain"),
    ];
    check_spinlocks("k.cu", text, &expected);
}

#[test]
fn a_word_with_other_writes_is_no_lock() {
    let text = "int a, b = 1; int main(void) {
        while (__sync_lock_test_and_set(&a, 1)); a = 2; a = 0;
        while (__sync_lock_test_and_set(&b, 1)); b = 0; }";
    check_spinlocks("p.c", text, &[]);
}

#[test]
fn keeps_names_widths_lines_and_assertions() {
    let text = "#include <assert.h>\nstruct { int a; short b[3]; } s = {1, {0, 7}};\n\
                int main(void) {\n unsigned char n = s.b[1];\n assert(n < 9);\n int k = 1; assert(k);\n}";
    let program = program("p.c", text);
    let main = &program[program.main.unwrap()];
    let shown: Vec<_> =
        main.edges.iter().map(|it| (it.location.line, program.describe(main, &it.op))).collect();
    assert_eq!(shown[..2], [(4, "%0 = load &s.b[1]".to_owned()), (4, "n = (u8) %0".to_owned())]);
    let assertions: Vec<_> =
        program.assertions.iter().map(|it| (it.location.line, it.text.as_deref())).collect();
    assert_eq!(assertions, [(5, Some("n < 9")), (6, Some("k"))]);
    let s = program.variables.iter().find(|it| it.name == "s").unwrap();
    assert_eq!([4, 6].map(|offset| s.initial_value(offset, 16)), [Value::Int(0), Value::Int(7)]);
}

/// The names of what each acquire may take.
fn acquired(program: &Program) -> Vec<String> {
    let pointers = PointsTo::new(program);
    let mut names = Vec::new();
    for (id, instance) in pointers.instances() {
        for edge in &program[instance.function].edges {
            if let Op::Sync(Sync::Acquire { lock, .. }) = edge.op {
                let targets = pointers.targets(id, lock).into_iter().map(|it| pointers.name(it));
                names.push(targets.collect::<Vec<_>>().join(" "));
            }
        }
    }
    names
}

const MAIN: &str = "#include <pthread.h>
    static pthread_mutex_t m; void other(pthread_mutex_t *); int main(void) { other(&m); }";
const OTHER: &str = "#include <pthread.h>
    static struct { int n; pthread_mutex_t m[4]; } m;
    void other(pthread_mutex_t *p) { pthread_mutex_lock(p); pthread_mutex_lock(&m.m[WHICH]); }";

#[test]
fn a_database_gives_each_file_its_flags_and_statics_stay_apart() {
    let folder = tempfile::tempdir().unwrap();
    let database = r#"[{"directory": "src", "file": "a.c", "arguments": ["gcc", "-fconserve-stack", "a.c"]},
        {"directory": "src", "file": "b.c", "command": "gcc -O2 '-DWHICH=(1 + 1)' -MD -c b.c -o b.o"},
        {"directory": "src", "file": "a.c", "command": "gcc -fPIC a.c"}]"#;
    std::fs::create_dir(folder.path().join("src")).unwrap();
    for (name, text) in [("src/a.c", MAIN), ("src/b.c", OTHER), ("compile_commands.json", database)]
    {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let program = load(&[folder.path().to_owned()], &Options::default()).unwrap();
    assert_eq!(acquired(&program), ["m", "m.m[2]"]);
    assert_eq!(std::fs::read_dir(folder.path().join("src")).unwrap().count(), 2);
}

fn ir(clang: &std::path::Path, text: &str, flags: &[&str]) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("p.c"), text).unwrap();
    let mut command = Command::new(clang);
    command
        .current_dir(&folder)
        .args(["-S", "-emit-llvm", "p.c", "-o-"])
        .args(flags)
        .output()
        .unwrap()
        .stdout
}

#[test]
fn reads_optimised_ir_with_and_without_debug_information() {
    for clang in clangs() {
        for (flags, name) in [(["-O2", "-g"], "m.m[3]"), (["-O0", "-g0"], "m+128")] {
            let other = ir(&clang, OTHER, &[&flags[..], &["-DWHICH=3"]].concat());
            let files = [("a.ll", &ir(&clang, MAIN, &flags)[..]), ("b.ll", &other)];
            assert_eq!(acquired(&try_load(&files, &Options::default()).unwrap()), ["m", name]);
        }
    }
}

#[test]
fn utf_16_gives_the_same_program() {
    let text = "int x;\r\nint main(void) {\r\n\treturn x;\r\n}\r\n";
    let saved: Vec<u8> =
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let wide = try_load(&[("p.c", &saved)], &Options::default()).unwrap();
    assert_eq!(wide.to_string(), program("p.c", text).to_string());
}

#[test]
fn bad_input_is_refused_with_its_place() {
    assert!(error("p.c", "int main(void) {\n return x; }").contains("p.c:2:9: error"));
    assert!(
        error("p.ll", "define void @f() {\n  jump\n}")
            .contains("p.ll:2:3: this is not an instruction")
    );
    assert!(
        error("p.ll", "define void @f() {\n  br label %x\n}")
            .contains("p.ll:2:12: there is no block")
    );
    assert!(
        error("p.ll", "%t = type { %t }\n@g = global %t zeroinitializer").contains("nests deeper")
    );
    assert!(
        error("p.ll", &format!("@g = global {}", "[1 x ".repeat(50_000))).contains("nests deeper")
    );
    assert!(error("p.json", "[\n{\"file\": 1}]").contains("p.json:2:"));
    assert!(error("p.c", "").contains("no `main`"));
    let twice = [("a.c", MAIN.as_bytes()), ("b.c", MAIN.as_bytes())];
    assert!(
        try_load(&twice, &Options::default())
            .unwrap_err()
            .to_string()
            .contains("`main` is also defined")
    );
}

const SAMPLE: &str = "#include <pthread.h>
    struct s { int w; pthread_mutex_t m[2]; struct s *next; } g = {0, {0}, &g};
    void *run(void *p) { struct s own = *(struct s *)p; while (__sync_lock_test_and_set(&g.w, 1)); g.w = 0;
    switch (own.w) { case 1: pthread_mutex_lock(&own.next->m[own.w && g.w]); } return p; }
    int main(void) { pthread_t t; return pthread_create(&t, 0, run, &g); }";

/// The IR is read, or refused with its name.
fn check_survives(text: &[u8]) {
    if let Err(error) = try_load(&[("p.ll", text)], &Options::default()) {
        let message = error.to_string();
        assert!(message.contains("p.ll") || message.contains("no `main`"), "{message}");
    }
}

fn runner(cases: u32) -> TestRunner {
    let cases = std::env::var("PROPTEST_CASES").map_or(cases, |count| count.parse().unwrap());
    TestRunner::new(Config {
        cases,
        rng_seed: RngSeed::Fixed(8),
        failure_persistence: None,
        ..Config::default()
    })
}

#[test]
fn damaged_ir_never_panics() {
    for clang in clangs() {
        let whole = String::from_utf8(ir(&clang, SAMPLE, &["-g"])).unwrap();
        let words: Vec<&str> = whole.split_inclusive([' ', '\n', '(', ',']).collect();
        let odd = prop::sample::select(
            &["", "0 ", "-1 ", "9223372036854775807 ", "i1 ", "void ", "}", "é", "\n"][..],
        );
        let edits =
            prop::collection::vec((0..words.len(), 0..words.len(), prop::option::of(odd)), 1..3);
        let damage = |edits: Vec<(usize, usize, Option<&str>)>| {
            let mut damaged = words.clone();
            edits.into_iter().for_each(|(at, from, odd)| damaged[at] = odd.unwrap_or(words[from]));
            check_survives(damaged.concat().as_bytes());
            Ok(())
        };
        runner(250).run(&edits, damage).unwrap();
    }
}

#[test]
fn truncated_ir_never_panics() {
    let whole = ir(&clangs()[0], SAMPLE, &["-g"]);
    let cut = |(end, gap): (usize, usize)| {
        check_survives(&whole[..end]);
        check_survives(&[&whole[..end], whole.get(end + gap..).unwrap_or_default()].concat());
        Ok(())
    };
    runner(100).run(&(0..whole.len(), 1..200usize), cut).unwrap();
}

#[test]
fn deeply_nested_ir_never_overflows_the_stack() {
    let places = prop::sample::select(
        &[
            ("@g = global ", "[1 x ", "i8", "]", " zeroinitializer"),
            ("@g = global ", "{ ", "i8", " }", " zeroinitializer"),
            ("@g = global ", "<{ ", "i8", " }>", " zeroinitializer"),
            ("@g = global ", "void (", "i8", ")*", " null"),
            ("@g = global { i8 } ", "{ { i8 } ", "zeroinitializer", " }", ""),
            ("@g = global ptr ", "getelementptr (i8, ptr ", "@g", ", i64 1)", ""),
            ("@g = global ptr ", "bitcast (ptr ", "@g", " to ptr)", ""),
            ("@g = global i64 ", "add (i64 1, i64 ", "1", ")", ""),
            ("declare void @f(ptr ", "byval(", "i8", ")", ")"),
            ("!0 = ", "!{", "!0", "}", ""),
            (
                "define void @f() {\n call void @f(metadata ",
                "!DIArgList(",
                "",
                ")",
                ")\n ret void\n}",
            ),
        ][..],
    );
    let nest =
        |((before, open, inner, close, after), scale): ((&str, &str, &str, &str, &str), u32)| {
            let (open, close) = (open.repeat(1 << scale), close.repeat(1 << scale));
            let main = "define i32 @main() {\n ret i32 0\n}";
            check_survives(format!("{before}{open}{inner}{close}{after}\n{main}\n").as_bytes());
            Ok(())
        };
    runner(60).run(&(places, 5..16u32), nest).unwrap();
}

#[test]
fn kernel_arguments_keep_their_names() {
    let program =
        program("k.cu", "__global__ void k(int *out, int *in) { int *first = in; *out = *first; }");
    let kernel = &program[program.function_named("k").unwrap()];
    let names = kernel.parameters.iter().map(|it| kernel.registers[it.index()].name.as_deref());
    assert_eq!(names.collect::<Vec<_>>(), [Some("out"), Some("in")]);
}
