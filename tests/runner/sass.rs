use std::fs;

use super::*;

#[test]
fn each_verdict_has_its_status_and_its_reason() {
    let lab = Lab::new();
    lab.write("kept.litmus", message_passing("kept", KEPT, TWO_CTAS));
    lab.write("cut.litmus", message_passing("cut", CUT, TWO_CTAS));
    lab.write("far.litmus", message_passing("far", KEPT, TWO_GPUS));
    lab.write("bad.litmus", message_passing("bad", "frob r2", TWO_CTAS));
    let all = lab.run("sass --json --arch sm_75,sm_121 .").expect(2, "bad.litmus:6:");
    let rows: Vec<String> = json_lines(&all.out)
        .iter()
        .map(|it| format!("{} {} {}", it["test"], it["arch"], it["verdict"]))
        .collect();
    assert_eq!(
        rows.join(", ").replace('"', ""),
        "cut sm_75 optimised, cut sm_121 optimised, far sm_75 unsupported, far sm_121 unsupported, \
         kept sm_75 verified, kept sm_121 verified"
    );
    lab.run("sass --arch sm_75 far.litmus").expect(3, "");
    lab.succeed("sass --arch sm_75 kept.litmus --keep kept");
    assert!(lab.read("kept/kept.sm_75.ptx").contains("\n    and.b64 r2,r2,0x80000000;\n"));
    let cut = lab.run("sass --arch sm_75 cut.litmus").expect(1, "").out;
    assert!(
        cut.contains("cut: P1: the address dependency from the load of y to the load of x is gone")
    );
    assert!(
        cut.lines()
            .any(|line| line.contains("1 ld.cg.s32 r0,[y]") && line.contains("LD.E.STRONG.GPU")),
        "{cut}"
    );
    lab.run("sass --arch sm_35 kept.litmus").expect(3, "does not target sm_35, only sm_");
}

#[test]
fn a_marked_listing_needs_no_toolkit() {
    let lab = Lab::new().set("WARPLAB_CUDA", "nowhere");
    let [store, load] = ["ST.E [R2], R5\n", "LD.E R6, [R8]\n"];
    let markers = "IADD32I R0, R5, 0x07f3a000\nIADD32I R1, R6, 0x07f3a011\n";
    lab.write("good.sass", [store, load, markers].concat());
    lab.write("swapped.txt", [load, store, markers].concat());
    lab.write("bare.sass", [store, load].concat());
    assert!(lab.succeed("sass good.sass").out.starts_with("verified"));
    assert!(
        lab.run("sass swapped.txt").expect(1, "").out.contains("access 1 moved before access 0")
    );
    lab.run("sass bare.sass").expect(2, "has no 0x07f3a markers");
    lab.write("test.litmus", message_passing("test", KEPT, TWO_CTAS));
    lab.run("sass test.litmus").expect(3, "WARPLAB_CUDA is `nowhere`, which does not hold ptxas");
    assert!(lab.run("doctor").expect(3, "").out.contains("does not hold ptxas"));
}

#[test]
fn the_cache_spares_the_tools_and_survives_damage() {
    // The tools are reached through scripts that count their calls.
    let lab = Lab::with_tests();
    for tool in ["ptxas", "nvdisasm"] {
        let (real, calls) = (lab.variables[0].1.join(tool), lab.path("calls"));
        lab.write(
            &format!("bin/{tool}"),
            format!("#!/bin/sh\necho \"$*\" >> {calls:?}\nexec {real:?} \"$@\"\n"),
        );
    }
    lab.shell("chmod +x bin/*").expect(0, "");
    let (tools, cache) = (lab.path("bin"), lab.path("cache"));
    let lab = lab.set("WARPLAB_CUDA", tools).set("WARPLAB_CACHE", cache);
    let modules = |words: &str| {
        lab.write("calls", "");
        assert!(lab.succeed(words).out.lines().all(|line| line.starts_with("verified")));
        lab.read("calls").matches("--print-code").count()
    };
    assert_eq!([modules("sass tests"), modules("sass tests/MP+inter-cta.litmus")], [1, 0]);
    assert_eq!(modules("sass tests --arch sm_80"), 1);
    for folder in fs::read_dir(lab.path("cache/kernels")).unwrap() {
        for file in fs::read_dir(folder.unwrap().path()).unwrap().map(|file| file.unwrap().path()) {
            if file.extension().is_some_and(|extension| extension == "cubin") {
                fs::write(&file, [fs::read(&file).unwrap(), vec![0]].concat()).unwrap();
            }
        }
    }
    assert_eq!([modules("sass tests"), modules("sass tests")], [1, 0]);
}

#[test]
fn other_dialects_run_too() {
    let lab = Lab::new();
    lab.write(
        "spin.litmus",
        "PTX spin\n{ x=0; y=0; }\n P0@cta 0,gpu 0 | P1@cta 1,gpu 0 ;\n st.weak x, 1 | LC0: ;\n\
         st.release.gpu y, 1 | ld.acquire.gpu r0, y ;\n | beq r0, 0, LC0 ;\n | ld.weak r1, x ;\n\
         ~exists (P1:r1 == 0)\n",
    );
    lab.write(
        "sb.litmus",
        "LISA sb\n{ }\n P0 | P1 ;\n w[] x 1 | w[] y 1 ;\n r[] r0 y | r[] r0 x ;\n\
         scopes: (system (gpu (cta P0) (cta P1)))\nexists (0:r0=0 /\\ 1:r0=0)\n",
    );
    let records = json_lines(
        &lab.succeed("run sb.litmus spin.litmus --device sim --runs 2000 --jobs 1 --json").out,
    );
    let seen: Vec<(bool, bool)> =
        records.iter().map(|it| (it["runs"].as_u64() > Some(1000), it["weak"] != 0)).collect();
    assert_eq!(seen, [(true, true), (true, false)]);
}
