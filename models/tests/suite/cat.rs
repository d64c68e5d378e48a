//! The cat language: what it means, and how it fails.

use std::fs;

use rand::{RngExt, SeedableRng};
use warplab_models::{Model, Options};
use warplab_ptx::{Diagnostic, Source};

use crate::common::{Random, litmus, parse};

fn compile(text: &str) -> Result<Model, Diagnostic> {
    Model::parse(Source::new("own.cat", text))
}

/// Whether two expressions are equal in every execution of a test with all kinds of events.
fn are_equal(left: &str, right: &str) -> bool {
    let text = format!("let a = ({left}) let b = ({right}) flag ~empty a \\ b | b \\ a as differ");
    let test = litmus(
        "",
        &[
            (0, "st.weak x, 1; fence.sc.gpu; ld.weak r0, y; st.weak y, 2"),
            (1, "atom.relaxed.gpu.exch r0, y, 1; ld.weak r1, x; st.weak x, 2"),
        ],
        "",
    );
    let model = compile(&text).unwrap_or_else(|error| panic!("{error}"));
    model.outcomes(&test, &Options::default()).unwrap().flags.is_empty()
}

#[test]
fn operators_mean_what_they_should_and_bind_as_in_herd() {
    for (left, right) in [
        ("po | rf; co", "po | (rf; co)"),
        ("rf; po & loc", "rf; (po & loc)"),
        ("po \\ loc; rf", "(po \\ loc); rf"),
        ("po \\ R * W & loc", "po \\ ((R * W) & loc)"),
        ("po \\ loc \\ R * W", "(po \\ loc) \\ (R * W)"),
        ("~rf^-1", "(_ * _) \\ (rf^-1)"),
        ("~W", "R | F"),
        ("W * ~W", "W * (R | F)"),
        ("(po | rf)*", "id | (po | rf)+"),
        ("rf?; po", "po | rf; po"),
        ("[domain(rf)]", "(rf; rf^-1) & id"),
        ("range(rf)", "R"),
        ("let rec r = po | rf | r; r in r", "(po | rf)+"),
        ("let rec odd = rf | even; rf and even = odd; po in even", "(rf; po)+"),
        ("let rec r = (let rec s = r | rf | s; s in s) | po in r", "(po | rf)+"),
        ("let rec S = IW | range([S]; (rf | po)) in S", "IW | range([IW]; (rf | po)+)"),
        ("let f(a, b) = a; b in f(po, rf)", "po; rf"),
        ("let twice f = fun r -> f(f(r)) in twice (fun r -> r; rf^-1; rf) po", "po; rf^-1; rf"),
        ("try missing with co", "co"),
        ("if po subset rf then po else co", "co"),
        ("if rf = rfi | rfe then po else co", "po"),
        ("if \"variant\" then po else co", "co"),
        ("if 'a in {'a, 'b} \\ {'b} then po else co", "po"),
        ("match 'b with 'a -> po || _ -> co end", "co"),
    ] {
        assert!(are_equal(left, right), "{left} = {right}");
    }
    assert!(!are_equal("po | rf; co", "(po | rf); co"));
    assert!(!are_equal("(po | rf)+", "po | rf"));
}

#[test]
fn coherence_is_partial_only_in_models_for_ptx() {
    let test = litmus("", &[(0, "st.weak x, 1"), (1, "st.weak x, 2")], "exists (x=1)");
    for (text, is_total) in [
        ("", true),
        ("PTX", false),
        ("PTX include \"cos.cat\"", true),
        ("irreflexive sr & po", false),
    ] {
        let model =
            compile(&format!("{text} flag ~empty W * W & loc & ext \\ (co | co^-1) as apart"));
        let found = model.unwrap().outcomes(&test, &Options::default()).unwrap();
        assert_eq!((found.flags.is_empty(), found.states.len()), (is_total, 2), "{text}");
    }
}

#[test]
fn errors_point_at_their_cause() {
    for (text, underlined, message) in [
        ("acyclic po | ctlr", "ctlr", "`ctlr` is not defined; did you mean `ctrl`?"),
        ("let a = rff\nacyclic a", "rff", "is not defined"),
        ("acyclic fencerel(Gpu)", "Gpu", "needs its bell file"),
        ("acyclic fencerel(po)", "po", "a set of events is needed"),
        ("acyclic po | W", "W", "this is a set of events, but a relation is needed"),
        ("acyclic (po", "", "expected `)`, but the file ends"),
        ("let a = po (* (* *)", "(", "this comment is not closed"),
        ("acyclic po $", "$", "means nothing in cat"),
        ("include \"coss.cat\"", "\"coss.cat\"", "did you mean `cos.cat`?"),
        ("empty classes-loc(W)", "classes-loc", "does not support herd's `classes-loc`"),
        ("with r from {po, rf}", "{po, rf}", "does not support `with`"),
        ("forall e in W do empty e end", "W", "does not support taking a set of events apart"),
        ("let rec r = po when acyclic r", "when", "does not support `when`"),
        ("let rec f(r) = f(r) acyclic f(po)", "f", "nested deeper than the limit"),
        ("procedure p(r) = call p(r) end call p(po)", "p", "nested deeper than the limit"),
    ] {
        let error = compile(text).unwrap_err();
        assert_eq!(error.underlined(), Some(underlined), "{error}");
        assert!(error.message().contains(message), "{error}");
    }
    assert!(compile("let unused = missing").is_ok());
}

#[test]
fn huge_models_are_refused() {
    let doubling: String =
        (0..40).map(|n| format!("let f{}(r) = f{n}(f{n}(r))\n", n + 1)).collect();
    for text in [
        format!("acyclic {}po", "(".repeat(100_000)),
        format!("acyclic {}po", "~".repeat(100_000)),
        format!("acyclic po{}", "?".repeat(100_000)),
        format!("acyclic po{}", ";rf".repeat(100_000)),
        format!("let f0(r) = r\n{doubling}acyclic f40(po)"),
        "if not \"a\" ".repeat(50_000),
    ] {
        let error = compile(&text).unwrap_err();
        assert!(
            ["limit", "over"].iter().any(|word| error.message().contains(word)),
            "{}",
            error.message()
        );
    }
}

#[test]
fn a_damaged_model_is_an_error_with_a_line_or_still_runs() {
    let original = include_str!("../models/nested.bell").to_owned()
        + include_str!("../models/scoped.cat").split_once('\n').unwrap().1;
    let test = parse(
        "LISA t\n{}\nP0|P1;\nw[give] x 1|r[take] r0 x;\nf[rack]|f[rack];\nscopes: (rack (chip 0 1))",
    );
    let (mut random, mut refused) = (Random::seed_from_u64(5), 0);
    for _ in 0..1000 {
        let at = random.random_range(0..original.len() - 2);
        let inserted = char::from(random.random_range(b' '..=b'~'));
        match compile(&format!(
            "{}{inserted}{}",
            &original[..at],
            &original[at + random.random_range(0..3)..]
        )) {
            Ok(model) => drop(model.outcomes(&test, &Options::default())),
            Err(error) => {
                assert!(
                    error.line().is_some() && error.to_string().starts_with("own.cat:"),
                    "{error}"
                );
                refused += 1;
            }
        }
    }
    assert!((500..1000).contains(&refused), "{refused}");
}

#[test]
fn includes_are_found_beside_the_model_and_then_built_in() {
    let folder = tempfile::tempdir().unwrap();
    let model = folder.path().join("sc.cat");
    fs::write(&model, "include \"part.cat\" include \"sc.cat\" flag ~empty mine as seen").unwrap();
    fs::write(folder.path().join("part.cat"), "\u{feff}include \"sc.cat\"\r\nlet mine = rfe\r\n")
        .unwrap();
    let test = litmus(
        "",
        &[(0, "st.weak x, 1; ld.weak r0, y"), (1, "st.weak y, 1; ld.weak r0, x")],
        "exists (0:r0=0 /\\ 1:r0=0)",
    );
    let found = Model::load(&model, None).unwrap().outcomes(&test, &Options::default()).unwrap();
    assert_eq!((found.positive, found.negative, found.flags), (0, 3, vec!["seen".to_owned()]));
}
