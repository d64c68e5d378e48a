//! `warplab check`

use std::fs;
use std::path::Path;

use assert_cmd::cargo::cargo_bin_cmd;
use serde_json::{Value, json};

const MP: &str = r"PTX MP
{ x=0; flag=0; }
 P0@cta 0,gpu 0         | P1@cta 1,gpu 0          ;
 st.weak x, 1           | ld.acquire.gpu r0, flag ;
 st.release.gpu flag, 1 | ld.weak r1, x           ;
locations [x]
~exists (P1:r0 == 1 /\ P1:r1 == 0)
";

const COUNTING: &str = r"PTX counting
{ }
 P0@cta 0,gpu 0           | P1@cta 1,gpu 0         ;
 LC00:                    | st.relaxed.gpu flag, 1 ;
 red.relaxed.gpu.add n, 1 |                        ;
 ld.relaxed.gpu r0, flag  |                        ;
 beq r0, 0, LC00          |                        ;
exists (n == 6)
";

/// The exit status, standard output and standard error, in a folder that holds `files`.
fn check_in(folder: &Path, files: &[(&str, &str)], args: &str) -> (i32, String, String) {
    files.iter().for_each(|(name, text)| fs::write(folder.join(name), text).unwrap());
    let output = cargo_bin_cmd!("warplab")
        .current_dir(folder)
        .arg("check")
        .args(args.split(' '))
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

fn check(files: &[(&str, &str)], args: &str) -> (i32, String, String) {
    check_in(tempfile::tempdir().unwrap().path(), files, args)
}

fn fields(line: &str, keys: &[&str]) -> Value {
    let record: Value = serde_json::from_str(line).unwrap();
    keys.iter().map(|key| record[key].clone()).collect()
}

#[test]
fn the_layout_is_herd7s_and_the_explanation_follows() {
    let (status, out, _) = check(&[("mp.litmus", MP)], "--explain mp.litmus");
    let expected = r"Test MP Forbidden
States 3
1:r0=0; 1:r1=0; [x]=1;
1:r0=0; 1:r1=1; [x]=1;
1:r0=1; 1:r1=1; [x]=1;
Ok
Witnesses
Positive: 3 Negative: 0
Flag data-race
Condition ~exists (1:r0=1 /\ 1:r1=0)
Observation MP Never 0 3

MP: ptx-7.5 forbids 1:r0=1 /\ 1:r1=0 by its axiom `causality`
  Initially
    e: W x=0                         co->a
    f: W flag=0                      co->b
  P0
    a: W x=1                 line 4
    b: W flag=1 release.gpu  line 5
  P1
    c: R flag=1 acquire.gpu  line 4  reads b
    d: R x=0                 line 5  reads e  fr->a
  Cycle: d -fr-> a -po-> b -rf-> c -po-> d

";
    assert_eq!((status, out.as_str()), (0, expected));
}

#[test]
fn a_batch_keeps_its_order_and_goes_on_past_bad_input() {
    let weak = MP.replace("release.gpu", "relaxed.gpu");
    let files =
        [("a.litmus", MP), ("b.litmus", &MP.replace("st.weak", "stx.weak")), ("c.litmus", &weak)];
    let (status, out, errors) = check(&files, "--json --jobs 2 .");
    let found: Vec<Value> =
        out.lines().map(|line| fields(line, &["file", "observation", "holds"])).collect();
    assert_eq!(
        found,
        [json!(["./a.litmus", "never", true]), json!(["./c.litmus", "sometimes", false])]
    );
    assert!(status == 2 && errors.starts_with("error: ./b.litmus:4:2:"), "{errors}");
}

#[test]
fn a_bound_leaves_a_test_undecided_and_names_the_loop() {
    let keys = ["observation", "holds", "terminates", "complete"];
    let (status, out, errors) = check(&[("t.litmus", COUNTING)], "--json --termination t.litmus");
    assert_eq!((status, fields(&out, &keys)), (3, json!(["undecided", null, null, false])));
    assert!(
        errors.starts_with("undecided: t.litmus:7: ") && errors.contains("--unroll"),
        "{errors}"
    );
    let (_, out, _) = check(&[("t.litmus", COUNTING)], "--json --unroll 5 t.litmus");
    assert_eq!(fields(&out, &keys), json!(["sometimes", true, null, false]));
}

#[test]
fn a_spin_that_nothing_ends_is_a_hang() {
    let text = COUNTING.replace("red.relaxed.gpu.add n, 1", "");
    for (value, expected) in
        [("1", json!([true, []])), ("0", json!([false, [{"thread": 0, "line": 7}]]))]
    {
        let text = text.replace("flag, 1", &format!("flag, {value}"));
        let (status, out, _) = check(&[("t.litmus", &text)], "--json --termination t.litmus");
        assert_eq!((status, fields(&out, &["terminates", "hangs"])), (0, expected));
    }
}

#[test]
fn a_time_limit_leaves_a_test_undecided() {
    let row = ["atom.relaxed.gpu.add r0, x, 1"; 4].join(" | ") + " ;\n";
    let header: Vec<String> = (0..4).map(|thread| format!("P{thread}@cta 0,gpu 0")).collect();
    let text =
        format!("PTX huge\n{{}}\n{} ;\n{}exists (x == 1)", header.join(" | "), row.repeat(12));
    let (status, out, _) = check(&[("t.litmus", &text)], "--timeout 0.05 t.litmus");
    assert!(status == 3 && out.contains("\nUndecided\n") && out.contains("time limit"), "{out}");
}

#[test]
fn a_picture_stays_in_its_folder_and_keeps_a_name_as_text() {
    let (folder, text) = (tempfile::tempdir().unwrap(), MP.replace("PTX MP", "PTX ../<b>&"));
    let (_, out, _) =
        check_in(folder.path(), &[("t.litmus", &text)], "--json --witness pictures t.litmus");
    let explained = &fields(&out, &["explanations"])[0][0];
    let path = Path::new(explained["svg"].as_str().unwrap());
    assert_eq!(
        (path.parent(), &explained["axiom"]),
        (Some(Path::new("pictures")), &json!("causality"))
    );
    let svg = fs::read_to_string(folder.path().join(path)).unwrap();
    assert!(svg.starts_with("<svg") && svg.contains("../&#60;b&#62;&#38;") && !svg.contains("<b>"));
}

#[test]
fn a_users_model_comes_with_its_bell_file() {
    let test = "LISA SB\n{}\nP0|P1;\nw[] x 1|w[] y 1;\nf[full]|f[full];\nr[] r0 y|r[] r0 x;\nexists (0:r0=0 /\\ 1:r0=0)";
    let files = [
        ("t.litmus", test),
        ("m.bell", "enum fences = 'full instructions F[fences]"),
        ("m.cat", "include \"cos.cat\"\nacyclic fencerel(Full) | rfe | co | fr"),
    ];
    let (status, out, _) = check(&files, "--model m.cat --bell m.bell t.litmus");
    assert!(status == 0 && out.contains("Observation SB Never 0 3"), "{out}");
    for (args, error) in [
        ("--model m.cat t.litmus", "m.cat:2:18: `Full` is not defined; if it is the set of a tag"),
        ("t.litmus", "t.litmus:5: the tag `full` has no meaning in PTX"),
        ("--model ptx-7.4 t.litmus", "did you mean `ptx-7.5`?"),
    ] {
        let (status, _, errors) = check(&files, args);
        assert!(status == 2 && errors.contains(error), "{errors}");
    }
}

#[test]
fn a_model_without_axioms_draws_a_warning() {
    let test = "LISA R\n{}\nP0;\nr[] r0 x;\nexists (0:r0=0)";
    for (model, is_empty) in [("", true), ("acyclic po", false)] {
        let (status, _, errors) =
            check(&[("t.litmus", test), ("m.cat", model)], "--model m.cat t.litmus");
        assert_eq!((status, errors.contains("m.cat has no axioms")), (0, is_empty));
    }
}
