//! Pairs without unbounded loops, most with and without a bug. The verdicts are model-labelled.

use crate::{OPTIONS, Pairs, describe, expect};

const FIGURE_3_9: &str = "L(m) x = 1; y = 1; U(m) y = 2; y = 3;";
const ROACH_MOTEL: &str = "L(m) x = 1; y = 1; y = 2; U(m)";

#[test]
#[rustfmt::skip]
fn the_figures_of_the_thesis() {
    expect(&[
        ["refines AllRuns", "L(m) x = 1; x = 2; U(m) int r = y; L(m) y = 1; U(m) y = 2;",
                            "L(m) x = 2; U(m) int r = y; L(m) y = 1; y = 2; U(m) r = y;"],
        ["refines but for y", FIGURE_3_9, ROACH_MOTEL],
        ["refines but for y", FIGURE_3_9, "L(m) x = 1; U(m) y = 1; y = 2;"],
        ["not shown", "L(m) U(m)", "L(m) U(m) L(m) U(m)"],
        ["not shown", "L(m) U(m) L(m) U(m)", "L(m) U(m)"],
        ["not shown", "L(m) U(m) L(m) int r = x; U(m)", "L(m) int r = x; U(m) L(m) r = x; U(m)"],
    ]);
}

#[test]
fn a_join_sees_what_figure_3_9_leaves_out() {
    let verdict = Pairs::new([[FIGURE_3_9, ROACH_MOTEL]])
        .check(0, crate::Options { joined: true, ..OPTIONS });
    assert!(describe(&verdict).starts_with("FinalState y"), "{verdict:?}");
}

#[test]
#[rustfmt::skip]
fn accesses_move_into_sections_and_rarely_out() {
    expect(&[
        ["refines", "y = 1; L(m) x = 1; U(m) z = 1;", "L(m) z = 1; x = 1; y = 1; U(m)"],
        ["refines", "int r = y; L(m) x = r; U(m)", "L(m) x = y; U(m)"],
        ["Reads y", "L(m) x = y; U(m)", "L(m) x = y; U(m) int r = y;"],
        ["StateAtUnlock x", "L(m) x = y; U(m)", "int r = y; L(m) x = r; U(m)"],
        ["Writes y", "L(m) y = 1; U(m)", "y = 1; L(m) y = 1; U(m)"],
        ["StateAtUnlock y", "L(m) y = 1; U(m)", "L(m) U(m) y = 1;"],
        ["refines AllRuns", "L(m) y = 1; U(m) y = 2;", "L(m) U(m) y = 2;"],
        ["StateAtUnlock y", "L(m) y = 1; U(m) L(m) y = 2; U(m)", "L(m) U(m) L(m) y = 2; U(m)"],
        ["StateAtUnlock y", "L(m) y = 1; U(m) if (c) y = 2;", "L(m) U(m) if (c) y = 2; else y = 1;"],
        ["StateAtUnlock y", "L(m) y = 1; U(m) z = y;", "L(m) U(m) z = 1;"],
        ["refines", "y = 1; L(m) y = 2; U(m)", "L(m) y = 2; U(m)"],
        ["refines", "y = 1; L(m) x = y; U(m)", "L(m) x = 1; y = 1; U(m)"],
        ["FinalState y", "L(m) U(m) y = 1;", "L(m) U(m) y = 2;"],
        ["FinalState y", "L(m) y = 1; U(m) y = 2;", "L(m) y = 1; U(m)"],
        ["FinalState x", "x = 1; x = 2;", "x = 1;"],
    ]);
}

#[test]
#[rustfmt::skip]
fn nested_locks() {
    expect(&[
        ["refines", "x = 1; L(m) L(n) U(n) U(m) y = 1;", "L(m) L(n) x = 1; y = 1; U(n) U(m)"],
        ["refines", "L(m) int r = x; L(n) y = x; U(n) U(m)", "L(m) int r = x; L(n) y = r; U(n) U(m)"],
        ["Writes x", "L(m) L(n) x = 1; U(n) U(m)", "L(m) x = 1; L(n) U(n) U(m)"],
        ["StateAtUnlock x", "L(m) L(n) x = 1; U(n) U(m)", "L(m) L(n) U(n) x = 1; U(m)"],
        ["refines", "L(m) L(n) x = 1; U(n) U(m) x = 2;", "L(m) L(n) U(n) x = 2; U(m)"],
        ["StateAtUnlock x", "L(m) L(n) x = 1; U(n) x = 2; U(m)", "L(m) L(n) x = 1; U(n) U(m)"],
        ["refines", "L(m) L(n) U(m) x = 1; U(n)", "L(m) L(n) x = 1; U(m) U(n)"],
        ["Writes x", "L(m) L(n) U(m) x = 1; U(n)", "L(m) x = 1; L(n) U(m) U(n)"],
        ["refines", "L(locks[k & 1]) x++; U(locks[k & 1])", "k &= 1; L(locks[k]) x += 1; U(locks[k])"],
    ]);
}

#[test]
#[rustfmt::skip]
fn values_change_at_locks() {
    expect(&[
        ["StateAtUnlock z", "L(m) y = x; U(m) L(m) z = x; U(m)", "L(m) int r = x; y = r; U(m) L(m) z = r; U(m)"],
        ["StateAtUnlock y", "L(m) x = 1; U(m) L(m) y = x; U(m)", "L(m) x = 1; U(m) L(m) y = 1; U(m)"],
        ["StateAtUnlock x", "L(m) x = 1; U(m) L(m) x = 1; U(m)", "L(m) x = 1; U(m) L(m) U(m)"],
        ["refines", "L(m) y = x; U(m) z = x;", "L(m) int r = x; y = r; U(m) z = r;"],
        ["refines", "L(m) U(m) y = x; L(m) z = x; U(m)", "L(m) U(m) int r = x; y = r; L(m) z = r; U(m)"],
        ["StateAtUnlock z", "int r = 0; if (c) r = x; L(m) z = x; U(m)", "int r = 0; if (c) r = x; L(m) z = r; U(m)"],
        ["StateAtUnlock y", "L(m) U(m) L(m) y = x; U(m)", "L(m) int r = x; U(m) L(m) y = r; U(m)"],
        ["ReturnValue", "L(m) x = 1; U(m) L(m) int r = x; U(m) return r;", "L(m) x = 1; U(m) L(m) U(m) return 1;"],
    ]);
}

#[test]
#[rustfmt::skip]
fn introduced_and_eliminated_accesses() {
    expect(&[
        ["Writes x", "L(m) if (c) x = 1; U(m)", "L(m) x = c ? 1 : x; U(m)"],
        ["refines", "L(m) x = 0; if (c) x = 1; U(m)", "L(m) x = c != 0; U(m)"],
        ["Reads x", "L(m) if (c) y = x; U(m)", "L(m) int r = x; if (c) y = r; U(m)"],
        ["refines", "L(m) if (c) y = x; else z = x; U(m)", "L(m) int r = x; if (c) y = r; else z = r; U(m)"],
        ["refines", "L(m) x = x; int r = y; U(m)", "L(m) U(m)"],
        ["Writes x", "L(m) y = x; U(m)", "L(m) y = x; x = x; U(m)"],
        ["refines", "L(m) x = 5; U(m)", "L(m) if (x != 5) x = 5; U(m)"],
        ["Writes x", "L(m) if (x != 5) x = 5; U(m)", "L(m) x = 5; U(m)"],
        ["Reads y", "if (x && y) z = 1;", "if ((x != 0) & (y != 0)) z = 1;"],
        ["Reads x", "L(m) int r = x; y = 1; U(m) L(m) U(m)", "L(m) int r = x; y = 1; U(m) L(m) r = x; U(m)"],
        ["Reads x", "L(m) U(m) L(m) if (c) y = x; U(m)", "L(m) int r = x; U(m) L(m) if (c) y = x; U(m)"],
    ]);
}

#[test]
#[rustfmt::skip]
fn arithmetic_and_rare_values() {
    expect(&[
        ["StateAtUnlock y", "L(m) y = x; U(m)", "L(m) y = x == 48879 ? 0 : x; U(m)"],
        ["FinalState v", "v = u;", "v = u * 2654435761u == 77 ? 0 : u;"],
        ["Writes z", "y = u + v;", "y = u + v; if (u - v == 1000003 && (u ^ v) > 3000000000u) z = z;"],
        ["refines", "x = (y + 3) * (z - 1);", "x = z * y - y + 3 * z - 3;"],
        ["refines", "u = v * 8 + w / 4 + w % 2;", "u = (w & 1) + (v << 3) + (w >> 2);"],
        ["FinalState x", "x = y / 2;", "x = y >> 1;"],
        ["refines", "x = y + 1 > y;", "x = 1;"],
        ["FinalState x", "x = u + 1 > u;", "x = 1;"],
        ["refines", "if (c) x = y * z; else x = y * k;", "x = (c ? z : k) * y;"],
        ["refines", "if (y > 0) x = y * z; else x = -y * z;", "x = (y > 0 ? y : -y) * z;"],
        ["refines", "if (y) x = z / y;", "int r = y; if (r != 0) x = z / r;"],
        ["Defined", "int r = z; if (y) x = r / y;", "int r = z / y; if (y) x = r;"],
        ["refines", "int r = x; x = y; y = r;", "x ^= y; y ^= x; x ^= y;"],
        ["refines", "switch (x) { case 1: y = 4; break; case 2: case 3: y = 5; break; default: y = 6; }",
                    "y = x == 1 ? 4 : x - 2u < 2 ? 5 : 6;"],
        ["refines", "byte += 200; byte += 56;", ""],
        ["refines", "assert(x > 0); y = x != 0;", "y = 1;"],
        ["Defined", "y = x;", "assert(x != 31337); y = x;"],
    ]);
}

#[test]
#[rustfmt::skip]
fn arrays_structs_and_pointers() {
    expect(&[
        ["refines", "a[x] = 1; b[y] = 2;", "b[y] = 2; a[x] = 1;"],
        ["FinalState a[", "a[x] = 1; a[y] = 2;", "a[y] = 2; a[x] = 1;"],
        ["refines", "a[x] = 1; z = a[x];", "z = 1; a[x] = 1;"],
        ["FinalState z", "a[x] = 1; a[y] = 2; z = a[x];", "a[x] = 1; a[y] = 2; z = 1;"],
        ["FinalState z", "z = (c ? a : big)[x];", "z = (c ? a : big)[x] + (x == 200);"],
        ["refines", "rows[x].sum++; rows[y].seen = 1; rows[x].sum++;", "rows[y].seen = 1; rows[x].sum += 2;"],
        ["FinalState", "rows[x].sum++; z = rows[y].sum;", "z = rows[y].sum; rows[x].sum++;"],
        ["FinalState", "rows[x].more = 1; ((char *)rows)[y] = 2;", "((char *)rows)[y] = 2; rows[x].more = 1;"],
        ["refines", "if (flag) flag = 1;", ""],
        ["refines", "s.row[x] = 1; y = s.last;", "y = s.last; s.row[x] = 1;"],
        ["refines", "grid[x][y] = 1;", "int *row = grid[x]; row[y] = 1;"],
        ["Writes s.second", "s.first = 1;", "*(short *)&s = (*(short *)&s & ~255) | 1;"],
        ["refines", "s.first = 1; s.second = 2;", "*(short *)&s = 0x201;"],
        ["refines", "s = t;", "s.first = t.first; s.second = t.second; s.third = t.third; s.last = t.last;
                               for (int i = 0; i < 4; i++) s.row[i] = t.row[i];"],
        ["refines", "pun.word = u; byte = pun.bytes[x & 3];", "pun.word = u; byte = u >> 8 * (x & 3);"],
        ["refines", "fields.low = 1; fields.high = 2;", "fields.high = 2; fields.low = 1;"],
        ["refines", "x = squares[y & 3];", "int r = y & 3; x = r * r;"],
        ["refines", "int copy[2] = {x, y}; z = copy[c & 1];", "z = c & 1 ? y : x;"],
        ["refines", "int r = 0, *to = c ? &r : &x; *to = 1; y = r;", "if (c) y = 1; else y = 0, x = 1;"],
        ["FinalState", "x = 1; *p = 2; y = x;", "x = 1; *p = 2; y = 1;"],
        ["refines", "L(m) *p += 1; *p += 1; U(m)", "L(m) *p += 2; U(m)"],
        ["refines", "L(m) *shared = 1; *shared += 1; U(m)", "L(m) int *to = shared; *to = 2; U(m)"],
        ["refines", "x = twice(y); bump(&z);", "x = 2 * y; L(m) z++; U(m)"],
    ]);
}

#[test]
#[rustfmt::skip]
fn other_lock_operations() {
    expect(&[
        ["SameLocks m", "L(m) x = 1; U(m)", "x = 1;"],
        ["SameLocks m", "L(m) x = 1; U(m)", "L(n) x = 1; U(n)"],
        ["SameLocks m", "L(m) x = 1; U(m)", "L(m) x = 1;"],
        ["SameLocks m", "L(m) x = 1; y = 1; U(m)", "L(m) x = 1; U(m) L(m) y = 1; U(m)"],
        ["SameLocks m", "L(m) x++; U(m)", "L(m) int r = x; U(m) L(m) x = r + 1; U(m)"],
        ["SameLocks m", "L(m) L(n) x = 1; U(n) U(m)", "L(n) L(m) x = 1; U(m) U(n)"],
        ["SameLocks m", "L(m) x = 1; U(m) L(n) y = 1; U(n)", "L(n) y = 1; U(n) L(m) x = 1; U(m)"],
        ["SameLocks m", "if (c > 9) { L(m) x = 1; U(m) }", "if (c >= 9) { L(m) x = 1; U(m) }"],
        ["SameLocks m", "L(m) if (c) x = 1; U(m)", "if (c) { L(m) x = 1; U(m) }"],
        ["SameLocks", "pthread_rwlock_wrlock(&rw); x = 1; pthread_rwlock_unlock(&rw);",
                      "pthread_rwlock_rdlock(&rw); x = 1; pthread_rwlock_unlock(&rw);"],
        ["SameLocks ready", "L(m) x = 1; pthread_cond_signal(&ready); U(m)", "L(m) x = 1; U(m)"],
        ["refines", "L(m) x = 1; pthread_cond_signal(&ready); U(m)", "L(m) pthread_cond_signal(&ready); x = 1; U(m)"],
        ["not shown", "L(m) x = 1; U(m) L(m) y = 1; U(m)", "L(m) x = 1; y = 1; U(m)"],
        ["not shown", "x = 1;", "L(m) x = 1; U(m)"],
        ["not shown", "if (c) { L(m) x = 1; U(m) }", "L(m) if (c) x = 1; U(m)"],
        ["refines", "if (c) { L(m) x = 1; U(m) } else { L(m) x = 2; U(m) }", "L(m) x = c ? 1 : 2; U(m)"],
        ["refines", "if (!pthread_mutex_trylock(&m)) { x++; U(m) y = 1; }",
                    "if (pthread_mutex_trylock(&m) == 0) { y = 1; x++; U(m) }"],
        ["Writes y", "if (!pthread_mutex_trylock(&m)) { y = 1; U(m) }",
                     "y = y; if (!pthread_mutex_trylock(&m)) { y = 1; U(m) }"],
    ]);
}

#[test]
#[rustfmt::skip]
fn what_has_no_model_is_undecided() {
    expect(&[
        ["undecided None a call of `elsewhere`", "x = elsewhere();", "x = elsewhere();"],
        ["undecided None a call of `puts`", "puts(\"a\");", "puts(\"b\");"],
        ["undecided None a call of `depth`", "x = depth(y);", "x = depth(y);"],
        ["undecided None an atomic", "counter = 1;", "counter = 1;"],
        ["Reads y", "L(m) x = 1; U(m)", "L(m) x = 1; (void)*(volatile int *)&y; U(m)"],
        ["undecided None an atomic", "(void)*(volatile int *)&y;", ""],
        ["undecided None a value", "real = 1.5;", "real = 2.5;"],
        ["undecided None sharing", "int r; shared = &r;", "int r; shared = &r;"],
        ["undecided None the original has undefined", "int i = 8; a[i] = 1;", "x = 1;"],
        ["refines", "if (x != x) elsewhere();", ""],
    ]);
}
