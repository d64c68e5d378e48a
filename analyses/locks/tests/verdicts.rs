//! Verdicts on locks and kernels as nvcc compiles them. The expected ones are model-labelled.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use itertools::Itertools;
use warplab_locks::{Across, Extent, Fix, Job, Launch, Lock, Report, Target, Verdict};
use warplab_models::Model;
use warplab_ptx::toolkit::find_nvcc;
use warplab_ptx::{Keyword, Source};

struct Case<'a> {
    name: &'a str,
    options: Vec<(&'a str, &'a str)>,
    expected: &'a str,
    text: &'a str,
}

fn cases(file: &str) -> impl Iterator<Item = Case<'_>> {
    file.split("// case ").skip(1).map(|case| {
        let (heading, text) = case.split_once('\n').unwrap();
        let (words, expected) = heading.split_once(": ").unwrap();
        let mut words = words.split(' ');
        let name = words.next().unwrap();
        Case {
            name,
            options: words.map(|word| word.split_once('=').unwrap()).collect(),
            expected,
            text,
        }
    })
}

fn job(name: &str, text: &str, target: Target) -> Job {
    Job::new(Source::new(name, text), target, Model::load("ptx-7.5", None).unwrap())
}

fn meets(report: &Report, expected: &str) -> bool {
    let mut places = report.undecided.iter().filter_map(|doubt| doubt.place.as_ref());
    match (report.verdict, expected.strip_prefix("undecided at ")) {
        (Verdict::Undecided, Some(spot)) => places.any(|place| {
            spot == format!("line {}", place.line) || place.text.contains(spot.trim_matches('`'))
        }),
        (Verdict::Broken, _) => report.violations.iter().join(", ") == expected,
        (verdict, _) => verdict.word() == expected,
    }
}

fn assert_all(file: &str, check: impl Fn(&Case) -> Report) {
    let miss = |case: Case| {
        let report = check(&case);
        (!meets(&report, case.expected))
            .then(|| format!("{} should give {}:\n{report}", case.name, case.expected))
    };
    let misses = cases(file).filter_map(miss).join("\n");
    assert!(cases(file).count() > 10 && misses.is_empty(), "{misses}");
}

#[test]
fn locks_get_their_verdicts() {
    assert_all(include_str!("cases/locks.cu"), |case| {
        let (mut lock, mut unroll) = (Lock::default(), None);
        for &(option, value) in &case.options {
            match option {
                "threads" => lock.threads = value.parse().unwrap(),
                "rounds" => lock.rounds = value.parse().unwrap(),
                "across" => lock.across = Across::from_word(value).unwrap(),
                "unroll" => unroll = value.parse().ok(),
                "type" => lock.type_name = Some(value.to_owned()),
                _ => panic!("{option}"),
            }
        }
        let mut job = job("lock.cu", case.text, Target::Lock(lock));
        job.unroll = unroll;
        job.build().unwrap().check()
    });
}

#[test]
fn kernels_get_their_verdicts_from_ptx() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cases/kernels.cu");
    let folder = tempfile::tempdir().unwrap();
    let output = folder.path().join("kernels.ptx");
    let mut nvcc = Command::new(find_nvcc().unwrap());
    assert!(
        nvcc.args(["-ptx", "-lineinfo", "-w", "-o"])
            .arg(&output)
            .arg(path)
            .status()
            .unwrap()
            .success()
    );
    let ptx = std::fs::read_to_string(output).unwrap();
    assert_all(include_str!("cases/kernels.cu"), |case| {
        let mut launch = Launch::new(Extent::line(2), Extent::line(1));
        launch.kernel = Some(case.name.to_owned());
        let mut seconds = Job::TIMEOUT_SECONDS;
        for &(option, value) in &case.options {
            match option {
                "grid" => launch.grid = value.parse().unwrap(),
                "block" => launch.block = value.parse().unwrap(),
                "seconds" => seconds = value.parse().unwrap(),
                "arg" => launch.arguments.push(value.parse().unwrap()),
                _ => panic!("{option}"),
            }
        }
        let mut job = job("kernels.ptx", &ptx, Target::Kernel(launch));
        job.timeout = Duration::from_secs(seconds);
        job.build().unwrap().check()
    });
}

const MESSAGE: &str = ".version 8.0 .target sm_75 .address_size 64
.global .u32 data; .global .u32 flag;
.entry message() { .reg .pred p; .reg .u32 r;
    mov.u32 r,%ctaid.x; setp.eq.u32 p,r,0; @p bra SEND;
    WAIT: ld.acquire.cta.u32 r,[flag];
    setp.eq.u32 p,r,0; @p bra WAIT;
    ld.u32 r,[data]; ret;
    SEND: st.u32 [data],1;
    st.relaxed.gpu.u32 [flag],1; ret; }";

fn message(text: &str) -> Job {
    job("message.ptx", text, Target::Kernel(Launch::new(Extent::line(2), Extent::line(1))))
}

#[test]
fn the_fix_of_ptx_is_described() {
    let Fix::Described { edits } = message(MESSAGE).build().unwrap().fix() else {
        panic!("no edits")
    };
    let edits = edits.iter().map(|edit| format!("{}: {}", edit.place.line, edit.change)).join(", ");
    assert_eq!(edits, "5: widen the load from .cta to .gpu, 9: make the store release");
}

#[test]
fn damaged_ptx_is_never_called_correct_when_it_races() {
    let racing = MESSAGE.replace("ld.u32 r,[data]", "st.u32 [data],2");
    for end in 0..racing.len() {
        let job = message(&racing[..end]);
        assert!(job.build().is_err(), "{}", &racing[..end]);
    }
    for (from, to) in [
        ("@p bra SEND", "@q bra SEND"),
        ("bra WAIT", "bra NOWHERE"),
        ("[flag],1", "[flog],1"),
        ("mov.u32", "vote.u32"),
    ] {
        let job = message(&racing.replace(from, to));
        assert_ne!(job.build().unwrap().check().verdict, Verdict::Correct, "{to}");
    }
}

#[test]
fn a_load_that_only_nvcc_makes_early_is_no_race() {
    let kernel = |reader: &str| {
        let text = format!(
            "#include <cassert>
            __device__ int data, copy, flag;
            __device__ int ready() {{
                int value;
                asm volatile(\"ld.acquire.gpu.b32 %0, [%1];\" : \"=r\"(value) : \"l\"(&flag) : \"memory\");
                return value;
            }}
            __global__ void pass() {{
                if (blockIdx.x == 0) {{ data = 1; __threadfence(); atomicExch(&flag, 1); }}
                else {reader}
            }}"
        );
        job("kernel.cu", &text, Target::Kernel(Launch::new(Extent::line(2), Extent::line(1))))
    };
    let guarded = kernel("if (ready() == 1) assert(data == 1);");
    let build = guarded.build().unwrap();
    let report = build.check();
    assert_eq!((report.verdict, report.early_loads), (Verdict::Correct, true));
    assert!(build.weakenings().iter().any(|it| it.report.verdict == Verdict::Correct));
    let unguarded = kernel("{ ready(); copy = data; }").build().unwrap().check();
    assert!(meets(&unguarded, "data race"), "{unguarded}");
}
