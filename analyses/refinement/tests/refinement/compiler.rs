//! Real compilers, and ones that a script has broken.

use std::num::NonZeroUsize;
use std::os::unix::fs::PermissionsExt;

use warplab_refinement::Constraint;
use warplab_refinement::compiler::{self, Error, Options, Problem, Report};

fn options(compiler: &str, flags: &str, threads: usize) -> Options {
    Options {
        compiler: compiler.into(),
        original_flags: vec!["-O0".to_owned()],
        transformed_flags: flags.split(' ').map(str::to_owned).collect(),
        threads,
        runs: NonZeroUsize::MIN,
        seed: 1,
        allow_reads: true,
        shrink: 0,
    }
}

fn constraints(report: &Report) -> Vec<Constraint> {
    let constraint = |problem: &Problem| match problem {
        Problem::Mismatch(mismatch, _) => mismatch.constraint,
        Problem::Failed(cause) => panic!("{cause}"),
    };
    report.findings.iter().map(|finding| constraint(&finding.problem)).collect()
}

#[test]
fn correct_optimisation_raises_no_alarm() {
    for compiler in ["gcc", "clang"] {
        let report = compiler::test(&options(compiler, "-O3", 12), |_| ()).unwrap();
        assert!(report.findings.is_empty() && report.events > 5000, "{report:#?}");
    }
}

#[test]
fn introduced_stores_are_found_and_shrunk() {
    let options = Options { shrink: 1, ..options("gcc", "-O2 -fallow-store-data-races", 24) };
    let report = compiler::test(&options, |_| ()).unwrap();
    assert!(constraints(&report).iter().all(|&constraint| constraint == Constraint::Writes));
    let small = report.findings.iter().find(|finding| finding.shrunk).unwrap();
    assert!(small.source.lines().count() < 22, "{}", small.source);
}

/// Tests gcc behind a script that edits the threads whenever it gets `-DBREAK`.
fn with_edit(edit: &str) -> Report {
    let folder = tempfile::tempdir().unwrap();
    let script = folder.path().join("cc");
    let edit =
        format!("for file; do case $file in *threads.c) sed -i '{edit}' \"$file\";; esac; done");
    std::fs::write(
        &script,
        format!("#!/bin/sh\n[ \"$1\" = -DBREAK ] && {edit}\nexec gcc \"$@\"\n"),
    )
    .unwrap();
    std::fs::set_permissions(&script, std::fs::Permissions::from_mode(0o755)).unwrap();
    compiler::test(&options(script.to_str().unwrap(), "-DBREAK", 2), |_| ()).unwrap()
}

#[test]
fn the_tracer_sees_every_byte_of_a_store_that_changes_nothing() {
    let wide = r#"{ typedef long wide __attribute__((vector_size(16), aligned(4))); *(volatile wide *)a0 = *(volatile wide *)a0; }"#;
    let report = with_edit(&format!("s/pthread_mutex_lock(&m0);/& {wide}/"));
    let Problem::Mismatch(mismatch, [_, trace]) = &report.findings[0].problem else {
        panic!("{report:?}")
    };
    let section = trace.split_once("lock m0").unwrap().1;
    let writes = section.lines().filter_map(|line| line.strip_prefix("write ")?.split(' ').next());
    assert_eq!(Vec::from_iter(writes.take(4)), ["a0[0]", "a0[1]", "a0[2]", "a0[3]"]);
    assert_eq!(mismatch.constraint, Constraint::Writes);
}

#[test]
fn a_crash_is_a_failure_and_not_a_match() {
    let report = with_edit("s/pthread_mutex_lock(&m0);/*(volatile int *)8 = 0;/");
    let crashed =
        |problem: &Problem| matches!(problem, Problem::Failed(cause) if cause.contains("crashed"));
    assert_eq!(report.findings.iter().filter(|finding| crashed(&finding.problem)).count(), 2);
}

#[test]
fn a_wrong_flag_or_compiler_is_an_error() {
    let test = |compiler, flags| compiler::test(&options(compiler, flags, 1), |_| ());
    assert!(
        matches!(test("gcc", "-fnonsense"), Err(Error::Failed(cause)) if cause.contains("nonsense"))
    );
    assert!(matches!(test("/nonexistent/cc", "-O3"), Err(Error::Missing(_))));
}
