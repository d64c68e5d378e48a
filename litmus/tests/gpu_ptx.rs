use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use warplab_litmus::{Level, Quantifier, StateLayout, Test};
use warplab_ptx::{Diagnostic, Source, Space, Type};

const HERDTOOLS: &str = r#"GPU_PTX handoff
"a flag that guards a slot"
{
0:.reg .b64 slot = data; 0:.reg .b64 bell = flag;
1:.reg .s32 seen; 1:.reg .s32 got = -1; 1:.reg .pred empty;
1:.reg .b64 slot = data; 1:.reg .b64 bell = flag;
}
 P0                           | P1                             ;
 st.cg.s32 [slot],7           | ld.acquire.cta.s32 seen,[bell] ;
 st.release.cta.s32 [bell],1  | setp.eq.s32 empty,seen,0       ;
                              | @empty bra done                ;
                              | ld.cg.s32 got,[slot]           ;
                              | done:                          ;
scopeTree
(device (kernel (cta (warp P0) (warp P1))))
flag: shared, data: global
exists (1:seen=1 /\ 1:got=0)
"#;

const THESIS: &str = r"GPU_PTX handoff

0:.reg .b64 slot = data;
0:.reg .b64 bell = flag;
1:.reg .s32 seen;
1:.reg .s32 got = -1;
1:.reg .pred empty;
1:.reg .b64 slot = data;
1:.reg .b64 bell = flag;

P0                          : P1
st.s32.cg [slot], 7         : ld.acquire.cta.s32 seen, [bell]
st.release.cta.s32 [bell],1 : setp.eq.s32 empty,seen,0
                            : @empty bra done
                            : ld.cg.s32 got,[slot]
                            : done:

(device (kernel (cta (warp P0)(warp P1))))

data: global, flag: shared

1:seen=1 /\ 1:got=0";

const ASPLOS: &str = r"GPU_PTX handoff
{0:.reg .b64 slot = data; 0:.reg .b64 bell = flag;
 1:.reg .s32 seen, got = -1; 1:.reg .pred empty;
 1:.reg .b64 slot = data, bell = flag}
T0 | T1 ;
st.cg.s32 [slot],7 (* a | in ; a comment *) | ld.acquire.cta.s32 seen,[bell] ; // here too |
st.release.cta.s32 [bell],1 | setp.eq.s32 empty,seen,0 ;
| @empty bra done ;
| ld.cg.s32 got,[slot] ;
| done: ;
ScopeTree(grid(cta(warp T0) (warp T1)))
flag: shared
exists (T1:seen=1 /\ 1:got=0)";

fn parse(text: &str) -> Result<Test, Diagnostic> {
    Test::parse(&Source::new("t.litmus", text))
}

fn edited(from: &str, to: &str) -> Result<Test, Diagnostic> {
    assert!(HERDTOOLS.contains(from), "{from}");
    parse(&HERDTOOLS.replacen(from, to, 1))
}

#[test]
fn the_three_spellings_give_one_test() {
    let test = parse(HERDTOOLS).unwrap();
    assert_eq!(test.threads[1].code.len(), 5);
    assert_eq!(test.threads[1].code[3].line, 12);
    assert_eq!(
        test.locations.iter().map(|location| location.space).collect::<Vec<_>>(),
        [Space::Global, Space::Shared]
    );
    assert_eq!(test.scopes.meet(0, 1), Level::Cta);
    for other in [THESIS, ASPLOS] {
        let other = parse(other).unwrap();
        assert_eq!(Test { comments: test.comments.clone(), ..other }, test);
    }
}

#[test]
fn a_written_test_reads_back_equal() {
    let claim = r"locations [flag; 1:empty] filter (data!=3) ~exists (1:seen=1 /\ (1:got=0 \/ ~[data]=7) => 1:got==1:seen)";
    let test = edited(r"exists (1:seen=1 /\ 1:got=0)", claim).unwrap();
    assert_eq!(test.condition.quantifier, Quantifier::NotExists);
    assert_eq!(parse(&test.to_string()).unwrap(), test);
    let layout = StateLayout::shown(&test);
    assert_eq!(layout.format(&[1, -1, 0, 7, 1]), "1:empty=1; 1:got=-1; 1:seen=0; data=7; flag=1;");
}

#[test]
fn the_hash_is_fixed_and_ignores_name_comments_and_spelling() {
    let hash = parse(HERDTOOLS).unwrap().hash();
    assert_eq!(hash, "e862be20d8c889fb4198a778739897a9");
    assert_eq!(parse(&THESIS.replace("handoff", "other")).unwrap().hash(), hash);
    for (from, to) in [
        ("flag: shared", "flag: global"),
        ("(warp P0) (warp P1)", "(warp P0 P1)"),
        ("1:got=0", "1:got=1"),
    ] {
        assert_ne!(edited(from, to).unwrap().hash(), hash);
    }
}

#[test]
fn scope_trees_may_leave_levels_out() {
    for (tree, level) in [
        ("(device (cta P0 P1))", Level::Cta),
        ("(warp 0 1)", Level::Warp),
        ("(device (cta P0) (cta P1))", Level::Kernel),
        ("(cta P0) (cta P1)", Level::Kernel),
        ("(kernel (cluster (cta P0) (cta P1)))", Level::Cluster),
        ("(device (kernel P0) (kernel P1))", Level::Device),
        ("(system (device (cta P0)) (device (cta P1)))", Level::System),
    ] {
        let test = edited(
            "(device (kernel (cta (warp P0) (warp P1))))\nflag: shared,",
            &format!("{tree}\n"),
        )
        .unwrap();
        assert_eq!(test.scopes.meet(0, 1), level, "{tree}");
        assert_eq!(parse(&test.to_string()).unwrap(), test);
    }
}

#[test]
fn a_location_has_the_type_of_its_widest_access() {
    let test = edited("st.cg.s32 [slot],7", "st.cg.u64 [data],7").unwrap();
    assert_eq!(test.locations[0].ty, Type::U64);
}

#[test]
fn errors_name_their_line_and_cause() {
    for (from, to, line, underlined, message) in [
        ("GPU_PTX", "GPUPTX", 1, "GPUPTX", "did you mean `GPU_PTX`?"),
        ("got,[slot]", "gto,[slot]", 12, "gto", "no register `gto`; did you mean `got`?"),
        ("got,[slot]", "got,[seen]", 12, "seen", "does not hold the address of a location"),
        ("bra done", "bra dome", 11, "dome", "no label `dome`"),
        ("@empty", "@seen", 11, "seen", "must be declared `.pred`"),
        (
            "ld.cg.s32",
            "ld.shared.s32",
            12,
            "ld.shared.s32 got,[slot]",
            "puts `data` in global memory",
        ),
        ("| @empty bra done ", "", 11, ";", "has 1 cells, but the test has 2 threads"),
        ("done:                          ;", "done:", 13, "| done:", "does not end with `;`"),
        (
            "(warp P0) (warp P1)",
            "(warp P0)) (cta (warp P1)",
            16,
            "flag",
            "use it from different CTAs",
        ),
        (" (warp P1)", "", 15, "(device (kernel (cta (warp P0))))", "does not place P1"),
        ("(warp P1)", "(warp P0)", 15, "P0", "placed twice"),
        ("(warp P1)", "(kernel P1)", 15, "kernel", "a cta cannot hold a kernel"),
        ("flag: shared", "flag: shred", 16, "shred", "did you mean `shared`?"),
        ("1:got=0", "2:got=0", 17, "2:got", "no such thread"),
        ("1:got=0", "dta=0", 17, "dta", "did you mean `data`?"),
        ("1:got=0", "1:got=0x100000000", 17, "1:got=0x100000000", "does not fit"),
        ("1:.reg .pred", "5:.reg .pred", 5, "5:.reg", "no such thread"),
    ] {
        let error = edited(from, to).unwrap_err();
        assert_eq!((error.line(), error.underlined()), (Some(line), Some(underlined)), "{error}");
        assert!(error.message().contains(message), "{error}");
    }
}

#[test]
fn deep_conditions_are_refused() {
    for opener in ["(", "~", "1:got=0 => "] {
        let error = edited("1:got=0", &opener.repeat(50_000)).unwrap_err();
        assert!(error.message().contains("limit of 64"), "{}", error.message());
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn a_damaged_file_is_an_error_with_a_line_or_a_test_that_reads_back(
        original in prop::sample::select(&[HERDTOOLS, THESIS, ASPLOS][..]),
        at in any::<prop::sample::Index>(),
        removed in prop_oneof![0..3usize, Just(10_000)],
        inserted in "[ -~\né]{0,2}",
    ) {
        let start = at.index(original.len());
        let text = format!("{}{inserted}{}", &original[..start], original.get(start + removed..).unwrap_or(""));
        match parse(&text) {
            Ok(test) => prop_assert_eq!(parse(&test.to_string()).unwrap(), test),
            Err(error) => prop_assert!(error.line().is_some() && error.to_string().starts_with("t.litmus:")),
        }
    }
}
