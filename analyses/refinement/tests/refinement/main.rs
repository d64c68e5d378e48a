mod compiler;
mod contexts;
mod loops;
mod pairs;
mod programs;
mod traces;

use std::time::Duration;

use warplab_program::Program;
use warplab_refinement::source::{self, Options, Verdict};

const OPTIONS: Options =
    Options { joined: false, bound: None, time_limit: Duration::from_secs(600) };

const PRELUDE: &str = "
#include <assert.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
pthread_mutex_t m = PTHREAD_MUTEX_INITIALIZER, n = PTHREAD_MUTEX_INITIALIZER, locks[2];
pthread_rwlock_t rw;
pthread_cond_t ready;
#define L(l) pthread_mutex_lock(&l);
#define U(l) pthread_mutex_unlock(&l);
int x, y, z, c, a[8], b[8], big[300], grid[3][3], *shared;
unsigned u, v, w;
unsigned char byte;
_Bool flag;
struct { int sum; char seen; short rank; int more; } rows[4];
float real;
_Atomic int counter;
struct { char first, second; short third; int row[4]; int last; } s, t;
union { unsigned word; unsigned char bytes[4]; } pun;
struct { unsigned low : 4, high : 4; } fields;
const int squares[4] = {0, 1, 4, 9};
int elsewhere(void);
int twice(int value) { return value + value; }
void bump(int *at) { L(m) ++*at; U(m) }
int depth(int value) { return value > 0 ? 1 + depth(value - 1) : 0; }
";

fn cases(default: u64) -> u64 {
    std::env::var("PROPTEST_CASES").map_or(default, |cases| cases.parse().unwrap())
}

/// Pairs of function bodies, compiled as one file.
struct Pairs(Program);

impl Pairs {
    fn new<S: AsRef<str>>(bodies: impl IntoIterator<Item = [S; 2]>) -> Pairs {
        let mut text = PRELUDE.to_owned();
        for (index, pair) in bodies.into_iter().enumerate() {
            for (name, body) in ["original", "transformed"].into_iter().zip(pair) {
                let body = body.as_ref();
                text += &format!("int {name}{index}(int k, int *p) {{ {body} return 0; }}\n");
            }
        }
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("pairs.c");
        std::fs::write(&path, text).unwrap();
        Pairs(warplab_program::load(&[path], &Default::default()).unwrap())
    }

    fn check(&self, index: usize, options: Options) -> Verdict {
        let [original, transformed] = ["original", "transformed"]
            .map(|name| self.0.function_named(&format!("{name}{index}")).unwrap());
        source::check(&self.0, original, transformed, options).unwrap()
    }
}

fn describe(verdict: &Verdict) -> String {
    match verdict {
        Verdict::Refines { differs_after_join: Some(at), .. } => format!("refines but for {at}"),
        Verdict::Refines { proof, .. } => format!("refines {proof:?}"),
        Verdict::Mismatch(witness) => {
            let location = witness.mismatch.location.as_deref().unwrap_or_default();
            format!("{:?} {location}: {}", witness.mismatch.constraint, witness.mismatch.reason)
        }
        Verdict::NotShown(_) => "not shown".to_owned(),
        Verdict::Undecided { reason, bound, .. } => format!("undecided {bound:?} {reason}"),
    }
}

/// Each row has the start of the verdict's description, the original and the transformed body.
fn expect(rows: &[[&str; 3]]) {
    let pairs = Pairs::new(rows.iter().map(|row| [row[1], row[2]]));
    let mut wrong = String::new();
    for (index, [expected, original, transformed]) in rows.iter().enumerate() {
        let verdict = pairs.check(index, OPTIONS);
        let given = describe(&verdict);
        if !given.starts_with(expected) {
            wrong += &format!("{original}\n{transformed}\n  is `{given}`, not `{expected}`\n");
        }
        // With so low a bound, only the induction stands between a bug and a wrong proof.
        if matches!(verdict, Verdict::Mismatch(_))
            && let Verdict::Refines { .. } =
                pairs.check(index, Options { bound: Some(1), ..OPTIONS })
        {
            wrong += &format!("{original}\n{transformed}\n  is wrongly proved\n");
        }
    }
    assert!(wrong.is_empty(), "{wrong}");
}
