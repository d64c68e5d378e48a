//! Pairs with loops, most with and without a bug. The verdicts are model-labelled.

use crate::{OPTIONS, Options, Pairs, describe, expect};

#[test]
#[rustfmt::skip]
fn loops_with_a_bound() {
    expect(&[
        ["refines", "L(m) for (int i = 0; i < 300; i++) x += big[i]; U(m)",
                    "L(m) int r = 0; for (int i = 299; i >= 0; i--) r += big[i]; x += r; U(m)"],
        ["StateAtUnlock big[299]", "L(m) for (int i = 0; i < 300; i++) big[i] = i; U(m)",
                                   "L(m) for (int i = 0; i < 299; i++) big[i] = i; U(m)"],
        ["refines", "for (int i = 0; i < 8; i++) a[i] = 0;", "memset(a, 0, sizeof a);"],
        ["refines", "for (int i = 0; i < 8; i++) a[i] = b[i]; for (int i = 0; i < 8; i++) b[i] = i;",
                    "for (int *q = a; q < a + 8; q++) { *q = b[q - a]; b[q - a] = q - a; }"],
        ["refines", "for (int i = 0; i < 3; i++) for (int j = 0; j < 3; j++) grid[i][j] += i;",
                    "for (int j = 0; j < 3; j++) for (int i = 0; i < 3; i++) grid[i][j] += i;"],
        ["Writes x", "for (int i = 0; i < 8; i++) if (a[i]) x++;",
                     "int r = x; for (int i = 0; i < 8; i++) if (a[i]) r++; x = r;"],
        ["refines", "for (int i = 0; i < 8; i++) if (a[i]) x++;",
                    "int r = 0; for (int i = 0; i < 8; i++) r += a[i] != 0; if (r) x += r;"],
        ["Reads a[", "int i = 0; while (i < 8 && a[i] != c) i++; x = i;",
                     "int r = 8; for (int i = 7; i >= 0; i--) if (a[i] == c) r = i; x = r;"],
        ["refines", "for (int i = 0; i < c; i++) a[i] = y;", "if (c > 0) for (int i = c; i--;) a[i] = y;"],
        ["refines", "for (int i = 0; i < 5; i++) { L(m) x++; U(m) y = i; }",
                    "for (int i = 0; i < 5; i++) { L(m) y = i; x++; U(m) }"],
        ["StateAtUnlock x", "for (int i = 0; i < 3; i++) { L(m) x += y; U(m) }",
                            "int r; for (int i = 0; i < 3; i++) { L(m) if (!i) r = y; x += r; U(m) }"],
        ["refines", "for (int i = 0; i < c && i < 8; i++) x += a[i];",
                    "int e = c; if (e > 0) { int r = x; for (int i = 0; i < e && i < 8; i++) r += a[i]; x = r; }"],
        ["not shown", "for (int i = 0; i < 6; i++) { L(m) x++; U(m) }", "L(m) x += 6; U(m)"],
    ]);
}

#[test]
#[rustfmt::skip]
fn loops_without_a_bound_are_proved_by_induction() {
    expect(&[
        ["refines Induction", "L(m) for (int i = 0; i < c; i++) x += y; U(m)",
                              "L(m) int e = c; if (e > 0) { int r = x, d = y; for (int i = 0; i < e; i++) r += d; x = r; } U(m)"],
        ["refines Induction", "for (int i = 0; i < k; i++) { L(m) x++; U(m) y = i; }",
                              "int i = 0; if (k > 0) do { L(m) y = i; x++; U(m) } while (++i < k);"],
        ["refines Induction", "L(m) for (int i = 0; i < c; i++) x++; U(m)", "L(m) if (c > 0) x += c; U(m)"],
        ["refines Induction", "for (int i = 0; i < k; i++) x = i;", "if (k > 0) x = k - 1;"],
        ["refines Induction", "for (int i = 0; i < k; i++) u += 4 * i;",
                              "for (int i = 0, j = 0; i < k; i++, j += 4) u += j;"],
        ["refines Induction", "for (int i = 0; i < k; i++) u ^= u << 3;", "for (int i = k; i > 0; i--) u ^= u * 8;"],
        ["refines Induction", "for (;;) { L(m) int r = c; x = 1; x = 2; U(m) if (r) break; }",
                              "int r; do { L(m) x = 2; r = c; U(m) } while (!r);"],
        ["refines Induction", "for (;;) { L(m) x++; x++; U(m) }", "for (;;) { L(m) x += 2; U(m) }"],
        ["refines Induction", "L(m) while (!c) pthread_cond_wait(&ready, &m); x = c; y = c; U(m)",
                              "L(m) int r; while (!(r = c)) pthread_cond_wait(&ready, &m); y = x = r; U(m)"],
        ["refines Induction", "for (int i = 0; i < k; i++) p[i] = p[i] * 2;", "for (int i = 0; i < k; i++) p[i] += p[i];"],
        ["refines Induction", "for (int i = 0; i < k; i++) if (a[i & 7]) x = i;",
                              "int r, set = 0; for (int i = 0; i < k; i++) if (a[i & 7]) r = i, set = 1; if (set) x = r;"],
        ["refines Induction", "for (int i = 0; i < k; i++) for (int j = 0; j < i; j++) { L(m) x = 0; x = j; U(m) }",
                              "for (int i = 0; i < k; i++) for (int j = 0; j < i; j++) { L(m) x = j; U(m) }"],
        ["refines Induction", "for (int i = 0; i < k; i++) if (c) x++; else y++;",
                              "if (k > 0) { if (c) for (int i = 0; i < k; i++) x++; else for (int i = 0; i < k; i++) y++; }"],
        ["refines", "L(m) while (x > 0) x--; U(m)", "L(m) if (x > 0) x = 0; U(m)"],
        ["refines", "for (int i = 0; i < 1000000; i++) u += 3;", "u += 3000000;"],
    ]);
}

#[test]
fn an_invariant_can_have_a_product() {
    let pairs = Pairs::new([["for (int i = 0; i < k; i++) u += v;", "if (k > 0) u += k * v;"]]);
    assert_eq!(
        describe(&pairs.check(0, Options { bound: Some(1), ..OPTIONS })),
        "refines Induction"
    );
}

#[test]
#[rustfmt::skip]
fn loops_without_a_bound_that_go_wrong() {
    expect(&[
        ["Writes x", "L(m) for (int i = 0; i < c; i++) x++; U(m)",
                     "L(m) int r = x; for (int i = 0; i < c; i++) r++; x = r; U(m)"],
        ["Reads y", "for (int i = 0; i < k; i++) x += y;", "int r = y; for (int i = 0; i < k; i++) x += r;"],
        ["FinalState x", "for (int i = 0; i < k; i++) x++;", "for (int i = 0; i < k; i++) if (i != 77) x++;"],
        ["Writes y", "for (int i = 0; i < k; i++) { L(m) x++; U(m) }",
                     "for (int i = 0; i < k; i++) { L(m) x++; if (i == 20) y = y; U(m) }"],
        ["SameLocks m", "for (;;) { L(m) int r = c; U(m) if (r) break; }", "L(m) int r = c; U(m) while (!r) { L(m) U(m) }"],
        ["Termination", "for (;;) { L(m) int r = c; U(m) if (r) break; }", "L(m) int r = c; U(m) while (!r);"],
        ["Termination", "while (!c); x = 1;", "x = 1;"],
        ["refines", "while (!c); x = 1;", "if (!c) for (;;); x = 1;"],
        ["StateAtUnlock x", "for (;;) { L(m) x++; U(m) }", "L(m) int r = ++x; U(m) for (;;) { L(m) x = ++r; U(m) }"],
    ]);
}

#[test]
#[rustfmt::skip]
fn a_bound_never_becomes_a_proof() {
    expect(&[
        ["undecided Some(66)", "for (int i = 0; i < k; i++) u++;", "for (int i = 0; i < k; i++) if (i != 9999999) u++;"],
        ["undecided Some(66)", "for (;;) u++;", "for (;;) u++, v++;"],
        ["undecided Some(66)", "if (c) for (;;) u++;", "int r = c;"],
        ["undecided Some(66)", "int r = c;", "if (c) for (;;) u++;"],
    ]);
}
