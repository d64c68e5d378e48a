//! Damages real listings in every way that a compiler might. No mutant may be verified.

use std::collections::BTreeMap;

use rayon::prelude::*;
use warplab_logs::Sass;

use super::check::Region;
use super::expected::{Expected, KEYS};
use super::listing::Listing;
use super::machine::Event;
use super::{nodes, verify};
use crate::compile::Kernel;
use crate::testing::{compiler, generate, toolkit, written};

/// Each piece of an instruction, and what it is changed into.
const WEAKENINGS: [(&str, &str); 14] = [
    (".STRONG.GPU", ""),
    (".STRONG.GPU", ".STRONG.SM"),
    (".STRONG.SYS", ".STRONG.GPU"),
    (".STRONG.SM", ""),
    (".STRONG.CTA", ".SYS"),
    ("MEMBAR.SC", "MEMBAR.ALL"),
    (".SC.GPU", ".SC.CTA"),
    (".ALL.GPU", ".ALL.CTA"),
    (".E", ".E.U16"),
    (".E", ".E.CONSTANT"),
    ("LD.E", "LDL"),
    ("LDS", "LDG.E"),
    (".EXCH", ".ADD"),
    (".IVALL", ".IV"),
];

/// Each mutant under the name of its kind.
fn mutants(kernel: &Kernel) -> Vec<(&'static str, String)> {
    let listing = Listing::parse(&kernel.listing);
    let nodes = nodes(&listing);
    let mut all = Vec::new();
    let mut mutate = |kind: &'static str, edits: &[(usize, String)]| {
        let mut lines: Vec<String> = kernel.listing.lines().map(str::to_owned).collect();
        edits.iter().for_each(|(at, text)| lines[listing.code[*at].line - 1].clone_from(text));
        all.push((kind, lines.join("\n")));
    };
    let text = |at: usize| listing.code[at].text.to_owned();
    let tagged = |at: usize| {
        format!("//## File \"litmus\", line {}\n{}", listing.code[at].tag.unwrap(), text(at))
    };
    for role in &kernel.harness.roles {
        let region = Region::find(&listing, &nodes, role.thread).ok().unwrap();
        let is_event =
            |at: &usize| Event::of(&listing.code[*at]).is_some() && !listing.code[*at].never_runs();
        let events: Vec<usize> = region.inside.iter().copied().filter(is_event).collect();
        let expected = Expected::new(&kernel.harness, role).unwrap();
        let sources = |part: &super::expected::Part| {
            part.direct.address.may | part.direct.data.may | part.direct.control.may
        };
        let depended_on = expected.parts.iter().fold(0, |all, part| all | sources(part)) & !KEYS;
        for (index, (&at, part)) in events.iter().zip(&expected.parts).enumerate() {
            let own = text(at);
            mutate("drop", &[(at, "NOP".to_owned())]);
            mutate("duplicate", &[(at, format!("{own}\n{own}"))]);
            for foreign in ["STL [R1], R0", "LDG.E R200, [R202.64]", "MEMBAR.SC.CTA", "CCTL.IVALL"]
            {
                mutate("foreign", &[(at, format!("{foreign}\n{own}"))]);
            }
            mutate("unknown", &[(at, format!("SUST.P [R200], R202\n{own}"))]);
            if expected.always >> index & 1 == 1 {
                mutate("skip", &[(at, format!("@P6 {own}"))]);
                mutate("skip", &[(at, format!("@P6 BRA `(.L_over)\n{own}\n.L_over:"))]);
            }
            if !role.loops {
                mutate("repeat", &[(at, format!(".L_again:\n{own}\n@P6 BRA `(.L_again)"))]);
            }
            for (from, to) in WEAKENINGS
                .into_iter()
                .filter(|(from, _)| own.split(' ').take(2).any(|word| word.contains(from)))
            {
                mutate("weaken", &[(at, own.replacen(from, to, 1))]);
            }
            for &other in events[index + 1..].iter().filter(|&&other| text(other) != own) {
                mutate("swap", &[(at, tagged(other)), (other, tagged(at))]);
                mutate("swap under the line table", &[(at, text(other)), (other, text(at))]);
            }
            if part.source & depended_on != 0 {
                let result = nodes[at].writes.iter().find(|&&slot| slot < 255).unwrap();
                mutate("cut", &[(at, own.replacen(&format!("R{result},"), "R200,", 1))]);
                mutate("cut", &[(at, format!("{own}\nMOV R{result}, RZ"))]);
            }
            if let Some(guard) = listing.code[at].guard {
                mutate("cut", &[(at, own.replacen(&format!("@{guard} "), "", 1))]);
            }
        }
    }
    all
}

#[test]
fn every_mutant_is_caught_on_every_architecture() {
    let mut tests = generate(&[
        r#"cross = "Membar.gldWW Rfe DpAddrdR,DpCtrldR,PodRR Fre""#,
        r#"cross = "DpDatadW Rfe DpAddrdW,DpCtrldW Rfe"; accesses = "Rlx.sys""#,
        r#"cycle = "PodWW Rel.gpu Rfe Rmw.exch Rfe Acq.gpu PodRR Fre"; accesses = "Rlx.cta""#,
        r#"cycle = "Fence.acq_rel.gpudWR Fre Membar.ctadWR Fre"; scopes = "intra-cta"; memory = "shared""#,
        r#"cycle = "Rfe PosRR Fre""#,
    ]);
    tests.push(written(
        &[
            "st.shared.s32 [x],1; st.release.gpu.s32 [y],1",
            "spin:; ld.acquire.gpu.s32 r0,[y]; setp.eq.s32 p,r0,0; @p bra spin; ld.shared.s32 r1,[x]",
        ],
        "(cta (warp P0) (warp P1))\nx: shared, y: global\nexists (1:r1=0)",
    ));
    toolkit().architectures().par_iter().for_each(|&architecture| {
        let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
        for compiled in compiler(architecture).compile(&tests).unwrap() {
            let kernel = compiled.verified().unwrap_or_else(|| panic!("{:?}", compiled.verdict()));
            for (kind, mutant) in mutants(kernel) {
                let found = verify(&kernel.harness, &mutant).sass;
                assert_ne!(found, Sass::Verified, "sm_{architecture}, {kind}:\n{mutant}");
                assert!(kind != "unknown" || found == Sass::Unsupported);
                *counts.entry(kind).or_default() += 1;
            }
        }
        assert!(counts.len() == 10 && counts.values().all(|&count| count >= 10), "{counts:?}");
    });
}
