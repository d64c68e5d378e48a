//! The checker against the real assembler.

use rayon::prelude::*;
use warplab_litmus::Test;
use warplab_logs::Sass::{self, Optimised, Unsupported, Verified};

use super::verify;
use crate::testing::{compiler, generate, toolkit, written};

const ONE_CTA: &str = "(cta (warp P0))";

fn alone(code: &str, memory: &str) -> Test {
    written(&[code], &format!("{ONE_CTA}\n{memory}\nexists (0:r0=1)"))
}

#[test]
fn every_kind_of_instruction_verifies_on_every_architecture() {
    let threads = [
        "ld.s32 r0,[x]; ld.ca.s32 r1,[x]; ld.cs.s32 r2,[x]; ld.lu.s32 r2,[x]; ld.cv.s32 r3,[x]",
        "st.s32 [x],1; st.wb.s32 [x],2; st.cg.s32 [x],3; st.cs.s32 [x],4; st.wt.s32 [x],5",
        "st.volatile.s32 [x],1; ld.volatile.s32 r0,[x]; st.release.cta.s32 [x],r0; ld.acquire.sys.s32 r1,[x]",
        "st.s32 [x],1; membar.cta; ld.s32 r0,[x]; membar.sys; st.s32 [x],2; fence.acq_rel.gpu; ld.s32 r1,[x]",
        "atom.add.s32 r0,[x],1; atom.acq_rel.gpu.cas.b32 r1,[x],1,2; atom.cta.exch.b32 r1,[x],r0",
        "red.add.u32 [x],1; red.release.sys.max.s32 [x],7; atom.inc.u32 r0,[x],9; atom.xor.b32 r1,[x],3",
        "ld.s8 r0,[x]; st.u16 [x],r0; ld.b64 d,[x]; st.b64 [x],d",
        "ld.s32 r0,[x]; bar.sync 1; mul.lo.s32 r1,r0,r0; shr.s32 r1,r1,3; min.s32 r1,r1,5; st.s32 [x],r1",
        "again:; atom.cas.b32 r0,[x],0,1; setp.ne.s32 p,r0,0; @p bra again; membar.gl; st.s32 [x],0",
        "ld.s32 r0,[x]; setp.eq.s32 p,r0,1; selp.s32 r1,3,4,p; st.s32 [x],r1; @p mov.s32 r2,7; st.s32 [x],r2",
    ];
    let mut tests = Vec::new();
    for code in threads {
        tests.push(alone(code, "x: global"));
        for space in ["global", "shared"] {
            let spaced =
                ["ld", "st", "atom", "red"].iter().fold(format!(" {code}"), |code, opcode| {
                    code.replace(&format!(" {opcode}."), &format!(" {opcode}.{space}."))
                });
            tests.push(alone(&spaced, &format!("x: {space}")));
        }
    }
    let architectures = toolkit().architectures().to_vec();
    assert!(architectures.contains(&75) && architectures.contains(&121), "{architectures:?}");
    architectures.into_par_iter().for_each(|architecture| {
        for (test, compiled) in tests.iter().zip(compiler(architecture).compile(&tests).unwrap()) {
            let shown = compiled.side_by_side().map(|code| code.to_string()).unwrap_or_default();
            assert_eq!(compiled.verdict().reason, None, "sm_{architecture}\n{test}\n{shown}");
        }
    });
}

#[test]
fn every_generated_test_assembles_and_verifies() {
    let tests = generate(&[
        r#"edges = "Rfe Fre Coe Membar.cta*** Dp**W DpAddr*R DpCtrl*R"; size = 4; memory = "all"; scopes = "all""#,
        r#"edges = "Rf* Fr* Co* Pod** Rmw.*"; size = 5; threads = 2"#,
        r#"cross = "Fence.*.*dWW Rfe Fence.sc.clusterdRR Fre"; scopes = "intra-warp, intra-cluster""#,
        r#"cycle = "Rfe PosRR Fre"; accesses = "Cg Ca Weak Vol Rlx.cta Acq Rel.sys""#,
    ]);
    tests.par_chunks(tests.len().div_ceil(2)).for_each(|tests| {
        for (test, compiled) in tests.iter().zip(compiler(90).compile(tests).unwrap()) {
            assert_eq!(compiled.verdict().reason, None, "{test}");
        }
    });
}

#[test]
fn what_ptxas_does_is_named() {
    let cases: [(&str, Sass, &str); 9] = [
        (
            "ld.s32 r0,[x]; xor.b32 r1,r0,r0; st.s32 [y],r1",
            Optimised,
            "P0: the data dependency from the load of x to the store to y is gone",
        ),
        (
            "ld.s32 r0,[x]; setp.eq.s32 p,r0,1; @p bra next; next:; st.s32 [y],1",
            Optimised,
            "P0: the control dependency from the load of x to the store to y is gone",
        ),
        (
            "ld.s32 r0,[x]; setp.eq.s32 p,r0,1; mov.s32 r1,1; @p mov.s32 r1,1; st.s32 [y],r1",
            Optimised,
            "P0: the dependency from the load of x to the store to y is gone",
        ),
        ("st.s32 [y],1; @p ld.s32 r0,[x]", Optimised, "P0: the load of x is gone"),
        (
            "ld.s32 r0,[x]; st.s32 [y+4],1",
            Unsupported,
            "P0, `st.s32 [y+4],1`: an offset leaves the location",
        ),
        (
            "mov.b64 d,x; st.b64 [y],d",
            Unsupported,
            "P0: `st.b64 [y],d` stores an address, which differs between runs",
        ),
        (
            "ld.s32 r0,[x]; add.s32 d,r0,1; st.s32 [y],1",
            Unsupported,
            "ptxas refuses `add.s32 d,r0,1`: Arguments mismatch for instruction 'add'",
        ),
        // One test's error leaves the others of its module alone.
        ("ld.cg.s32 r0,[x]; ld.cg.s32 r1,[x]; st.s32 [y],1", Verified, ""),
        ("ld.s32 r0,[x]; ld.s32 r0,[x]; st.s32 [y],1; st.s32 [y],2", Verified, ""),
    ];
    let tests = cases.map(|(code, ..)| alone(code, "x: global, y: global"));
    for ((code, sass, reason), compiled) in
        cases.into_iter().zip(compiler(90).compile(&tests).unwrap())
    {
        let verdict = compiled.verdict();
        assert_eq!(
            (verdict.sass, verdict.reason.as_deref().unwrap_or("")),
            (sass, reason),
            "{code}"
        );
    }
}

#[test]
fn loads_that_ptxas_would_swap_or_merge_are_kept() {
    let swapped =
        "ld.s32 r0,[x]; ld.s32 r1,[y]; mul.lo.s32 r2,r1,r1; mul.lo.s32 r2,r2,r1; st.s32 [y],r2";
    let merged = "mov.b64 d,x; ld.cg.s32 r0,[d]; ld.cg.s32 r1,[d]; st.s32 [y],1";
    let tests = [swapped, merged].map(|code| alone(code, "x: global, y: global"));
    let [swapped, merged] = &compiler(90).compile(&tests).unwrap()[..] else { panic!("two tests") };
    assert_eq!((swapped.verdict().sass, swapped.variant()), (Verified, Some("pinned")));
    assert_eq!((merged.verdict().sass, merged.variant()), (Verified, Some("adjacent")));
}

#[test]
fn two_loads_that_became_one_are_called_so() {
    let tests = generate(&[r#"cycle = "Rfe PosRR Fre""#]);
    let compiled = compiler(90).compile(&tests).unwrap();
    let kernel = compiled[0].verified().unwrap();
    assert_eq!(compiled[0].variant(), Some("adjacent"));
    let second = kernel.listing.lines().rfind(|line| line.contains("LD.E.STRONG.GPU")).unwrap();
    let verdict =
        verify(&kernel.harness, &kernel.listing.replace(second, "/*0000*/ MOV R9, R11 ;"));
    assert!(verdict.reason.unwrap().ends_with(": the two loads of x became one"));
}

/// ptxas may drop a load whose value is unused, and the stress would then be silently off.
#[test]
fn the_stress_loop_and_the_meeting_survive_ptxas() {
    let compiled = compiler(90).compile(&generate(&[r#"cycle = "PodWR Fre PodWR Fre""#])).unwrap();
    let listing = &compiled[0].verified().unwrap().listing;
    let counts =
        ["STG.E.STRONG.SYS", "LDG.E.STRONG.SYS"].map(|access| listing.matches(access).count());
    assert_eq!(counts, [2, 3], "{listing}");
}
