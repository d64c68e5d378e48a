use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use warplab_litmus::{Dialect, Level, Quantifier, Test};
use warplab_ptx::{Diagnostic, Keyword, Source, Space, Type};

const DARTAGNAN: &str = r#"PTX relay
"a comment
 over two lines"
{ flag = -1; P1:r2=7 }
 P0@cta 0,gpu 0                    | P1@cta 0, gpu 0           | P2@cta 0,gpu 1         ;
 ld r0, 2                          | LC10:                     | red.acquire.sys.sub n, r0 ;
 st.weak data, r0                  | ld.acquire.cta r0, flag   | fence.sc.sys           ;
 atom.release.cta.exch r1, flag, 1 | bne r0, 1, LC10           |                        ;
 bar.cta.sync 3                    | bar.cta.sync 3            |                        ;
forall (P1:r0 == 1 /\ 0:r1 = P2:r9 \/ unused != 0)"#;

const LISA: &str = r"LISA relay
Cycle=Rfe Fre
{ int flag=0; [data]=3; 1:r5=flag; }
 P0                      | P1                         ;
 w[] data 1              | L0: r[acq,gpu] r0 r5       ;
 f[gpu]                  | mov r1 (eq r0 0)           ;
 rmw[] r0 (add r0 1) flag | b[] r1 L0                 ;
                         | r[] r2 data+r1             ;
scopes: (system (gpu (cta P0 1)))
regions: data:shared
exists ([flag]=1 /\ 1:r2=3)";

const PROXIES: &str = "PTX proxies
{ y @ generic aliases x; s @ surface aliases y; }
 P0@cta 0,gpu 0 ;
 sust.weak s, 1 ;
 bar.cta.arrive 1, r0, 2 ;
exists (y=1)";

fn parse(text: &str) -> Result<Test, Diagnostic> {
    Test::parse(&Source::new("t.litmus", text))
}

fn code(test: &Test, thread: usize) -> String {
    let cells: Vec<String> =
        test.threads[thread].code.iter().map(|step| step.action.to_string()).collect();
    cells.join("; ")
}

#[test]
fn dartagnans_dialect_becomes_typed_ptx() {
    let test = parse(DARTAGNAN).unwrap().runnable().unwrap();
    assert_eq!(
        code(&test, 0),
        "mov.s32 r0,2; st.weak.s32 [data],r0; atom.release.cta.exch.b32 r1,[flag],1; bar.sync 3"
    );
    assert_eq!(
        code(&test, 1),
        "LC10:; ld.acquire.cta.s32 r0,[flag]; setp.ne.s32 %p,r0,1; @%p bra LC10; bar.sync 3"
    );
    assert_eq!(
        code(&test, 2),
        "neg.s32 spare3,r0; atom.acquire.sys.add.s32 spare2,[n],spare3; fence.sc.sys"
    );
    assert_eq!((test.scopes.meet(0, 1), test.scopes.meet(1, 2)), (Level::Cta, Level::System));
    assert_eq!((test.condition.quantifier, test.threads[1].code[3].line), (Quantifier::Forall, 8));
    let locations: Vec<_> = test.locations.iter().map(|l| (l.name.as_str(), l.initial)).collect();
    assert_eq!(locations, [("data", 0), ("flag", -1), ("n", 0), ("unused", 0)]);
}

#[test]
fn lisa_becomes_typed_ptx() {
    let test = parse(LISA).unwrap().runnable().unwrap();
    assert_eq!(code(&test, 0), "st.s32 [data],1; membar.gl; atom.relaxed.sys.add.s32 r0,[flag],1");
    assert_eq!(
        code(&test, 1),
        "L0:; ld.acquire.gpu.s32 r0,[r5]; setp.eq.s32 %p,r0,0; selp.s32 r1,1,0,%p; setp.ne.s32 %p,r1,0; @%p bra L0; \
         cvt.s64.s32 %offset,r1; mov.u64 %address,data; add.u64 %address,%address,%offset; ld.s32 r2,[%address]"
    );
    assert_eq!((test.locations[0].space, test.scopes.meet(0, 1)), (Space::Shared, Level::Cta));
    assert_eq!(parse(&test.to_string()).unwrap(), test);
}

#[test]
fn one_wide_number_makes_a_test_64_bit() {
    let test = parse(&DARTAGNAN.replace("ld r0, 2 ", "ld r0, 4294967296")).unwrap();
    assert!(test.locations.iter().all(|location| location.ty == Type::S64));
}

#[test]
fn what_plain_ptx_cannot_say_is_named() {
    for (text, line, reason) in [
        (PROXIES.to_owned(), 0, "`y @ generic aliases x`"),
        (DARTAGNAN.replace("st.weak data", "sust.weak data"), 7, "surface proxy"),
        (DARTAGNAN.replace("sync 3", "sync 3, 0, 2"), 9, "quorum"),
        (DARTAGNAN.replacen("sync 3", "sync 4", 1), 9, "whole CTA"),
        (DARTAGNAN.replace("sys.sub", "sys.mul"), 6, "no atomic `mul`"),
        (LISA.replace("f[gpu]", "f[mb]"), 6, "`mb` has no meaning"),
        (LISA.replace("r[acq,", "r[rel,"), 5, "no release load"),
        (LISA.replace("(gpu (cta", "(socket (cta"), 0, "`socket` is not a level"),
    ] {
        let error = parse(&text).unwrap().runnable().unwrap_err();
        assert!(error.line == line && error.reason.contains(reason), "{error}");
    }
}

#[test]
fn a_test_written_in_its_own_dialect_keeps_its_code() {
    for text in [PROXIES, &DARTAGNAN.replace("LC10", "LC00")] {
        let test = parse(text).unwrap();
        let again = parse(&test.convert(Dialect::Dartagnan).unwrap().text).unwrap();
        assert!((0..test.threads.len()).all(|thread| code(&test, thread) == code(&again, thread)));
        assert_eq!(
            (again.aliases, again.scopes, again.condition),
            (test.aliases, test.scopes, test.condition)
        );
    }
    let test = parse(LISA).unwrap();
    let again = parse(&test.convert(Dialect::Lisa).unwrap().text).unwrap();
    assert_eq!(
        (code(&again, 0), again.named_scopes, again.regions),
        (code(&test, 0), test.named_scopes, test.regions)
    );
}

#[test]
fn errors_name_their_line_and_cause() {
    for (text, from, to, line, underlined, message) in [
        (DARTAGNAN, "st.weak", "stt.weak", 7, "stt", "did you mean `st`?"),
        (DARTAGNAN, "ld.acquire.cta", "ld.acquire", 7, "ld.acquire", "needs a scope"),
        (DARTAGNAN, "st.weak", "st.acquire", 7, "acquire", "does not take `.acquire`"),
        (DARTAGNAN, "1, LC10", "1, LC11", 8, "LC11", "no label `LC11`"),
        (DARTAGNAN, "data, r0", "r0, r0", 7, "r0", "does not hold the address"),
        (DARTAGNAN, "P1@cta 0, gpu 0", "P1", 5, "|", "expected `@`"),
        (DARTAGNAN, "P1:r2", "P4:r2", 4, "P4:", "no such thread"),
        (DARTAGNAN, "flag = -1", "flag = data", 4, "data", "kept in memory"),
        (PROXIES, "surface al", "surfaces al", 2, "surfaces", "an alias is"),
        (PROXIES, "aliases y;", "aliases y; x @ generic aliases s;", 2, "x", "already a location"),
        (LISA, "(eq r0", "(lt r0", 6, "lt", "LISA's operations are"),
        (LISA, "(add r0 1)", "(eq r0 1)", 7, "(eq r0 1)", "no PTX atomic"),
        (LISA, "mov r1", "mov r5", 6, "r5", "both addresses and numbers"),
        (LISA, "P0 1)", "P0)", 9, "(system (gpu (cta P0)))", "does not place P1"),
        (LISA, "P0 1)", "P0) (cta 1)", 10, "data", "different CTAs"),
    ] {
        let error = parse(&text.replacen(from, to, 1)).unwrap_err();
        assert_eq!((error.line(), error.underlined()), (Some(line), Some(underlined)), "{error}");
        assert!(error.message().contains(message), "{error}");
    }
    let error = parse(&LISA.replace("(system", &"(a".repeat(50_000))).unwrap_err();
    assert!(error.message().contains("limit of 64"), "{}", error.message());
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn a_damaged_file_is_an_error_with_a_line_or_converts_to_readable_files(
        original in prop::sample::select(&[DARTAGNAN, LISA, PROXIES][..]),
        at in any::<prop::sample::Index>(),
        removed in prop_oneof![0..3usize, Just(10_000)],
        inserted in "[ -~\né]{0,2}",
    ) {
        let start = at.index(original.len());
        let text = format!("{}{inserted}{}", &original[..start], original.get(start + removed..).unwrap_or(""));
        match parse(&text) {
            Ok(test) => for converted in Dialect::ALL.iter().filter_map(|&dialect| test.convert(dialect).ok()) {
                prop_assert_eq!(parse(&converted.text).err(), None, "{}", converted.text);
            },
            Err(error) => prop_assert!(error.line().is_some() && error.to_string().starts_with("t.litmus:")),
        }
    }
}
