//! `warplab convert`

use std::fs;
use std::path::Path;

use assert_cmd::cargo::cargo_bin_cmd;

const GUARDED: &str = r"GPU_PTX guarded
{ 0:.reg .b64 slot = data; 1:.reg .s32 seen; 1:.reg .s32 got = -1; 1:.reg .pred full; }
 P0                   | P1                             ;
 st.cg.s32 [slot],7   | ld.acquire.gpu.s32 seen,[flag] ;
 membar.gl            | setp.eq.s32 full,seen,1        ;
 st.volatile.s32 [flag],1 | @!full bra done            ;
                      | ld.s32 got,[data]              ;
                      | done:                          ;
data: global, flag: global
exists (1:seen=1 /\ 1:got=0)
";

fn warplab(folder: &Path, args: &str) -> (i32, String, String) {
    let output =
        cargo_bin_cmd!("warplab").current_dir(folder).args(args.split(' ')).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

fn folder_with(text: &str) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir_all(folder.path().join("in/deep")).unwrap();
    fs::write(folder.path().join("in/deep/t.litmus"), text).unwrap();
    folder
}

#[test]
fn a_test_keeps_its_verdict_through_every_dialect() {
    let folder = folder_with(GUARDED);
    let mut from = "in";
    for (dialect, title, cell) in [
        ("dartagnan", "PTX", "bne r0, 1, LC04"),
        ("lisa", "LISA", "r[acquire,gpu] r0 flag"),
        ("gpu-ptx", "GPU_PTX", "st.relaxed.sys.s32 [flag],1"),
    ] {
        let (status, _, notes) =
            warplab(folder.path(), &format!("convert --to {dialect} --out {dialect} {from}"));
        assert_eq!((status, notes.contains("cache operators")), (0, from == "in"), "{notes}");
        let text = fs::read_to_string(folder.path().join(dialect).join("deep/t.litmus")).unwrap();
        assert!(text.starts_with(&format!("{title} guarded\n")) && text.contains(cell), "{text}");
        assert!(
            warplab(folder.path(), &format!("check {dialect}")).1.contains("guarded Never 0 2")
        );
        from = dialect;
    }
}

#[test]
fn what_does_not_carry_over_is_refused() {
    for (from, to, dialect, error) in [
        (
            "@!full bra done",
            "@full st.s32 [data],1",
            "dartagnan",
            "t.litmus:6: cannot be converted: Dartagnan's dialect has no predicated",
        ),
        ("setp.eq", "setp.lt", "lisa", "t.litmus:5: cannot be converted: LISA has no `setp.lt.s32"),
        ("setp.eq.s32 full,seen,1", "setp.lt.u32 full,got,1", "dartagnan", "other outcomes"),
    ] {
        let (status, out, errors) = warplab(
            folder_with(&GUARDED.replace(from, to)).path(),
            &format!("convert --to {dialect} in"),
        );
        assert!(status == 2 && out.is_empty() && errors.contains(error), "{errors}");
    }
}

#[test]
fn no_file_is_overwritten() {
    let folder = folder_with(GUARDED);
    assert_eq!(warplab(folder.path(), "convert --to lisa --out in in").0, 2);
    assert_eq!(fs::read_to_string(folder.path().join("in/deep/t.litmus")).unwrap(), GUARDED);
}
