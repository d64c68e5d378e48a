#!/usr/bin/env python3
"""`warplab analyze dataflow` on a generated program of the size of FUSE in Farzan and Kincaid's paper.

Usage: bench/dataflow.py [FILE.c]
With a file, it only writes the program there.
"""

import random
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import WARPLAB, best, once

THREADS, LOCKS, VARIABLES, HELPERS = 425, 6, 1200, 120
WRITES_A_THREAD, CALLS_A_THREAD = 38, 10
PAPER_SECONDS = 347.8


def statements(rng: random.Random, writes: int, held: frozenset[int]) -> list[str]:
    """Code with so many writes, each on a line of its own, under locks taken in any order."""
    lines: list[str] = []
    while writes > 0:
        part, choice = rng.randint(1, min(writes, 6)), rng.random()
        free = sorted(set(range(LOCKS)) - held)
        if choice < 0.25 and len(held) < 3:
            lock = rng.choice(free)
            body = statements(rng, part, held | {lock})
            lines += [f"pthread_mutex_lock(&m{lock});", *body, f"pthread_mutex_unlock(&m{lock});"]
        elif choice < 0.5:
            keyword = rng.choice(["if", "if", "while"])
            lines += [f"{keyword} (g{rng.randrange(VARIABLES)} > n) {{", *statements(rng, part, held), "}"]
        else:
            part = 1
            lines.append(f"g{rng.randrange(VARIABLES)} = n + g{rng.randrange(VARIABLES)};")
        writes -= part
    return lines


def program() -> str:
    rng = random.Random(1)
    lines = ["#include <pthread.h>", *(f"int g{index};" for index in range(VARIABLES))]
    lines += [f"pthread_mutex_t m{lock} = PTHREAD_MUTEX_INITIALIZER;" for lock in range(LOCKS)]
    for index in range(HELPERS):
        lines += [f"void helper{index}(int n) {{", *statements(rng, 7, frozenset()), "}"]
    for index in range(THREADS):
        calls = [f"helper{rng.randrange(HELPERS)}(n);" for _ in range(CALLS_A_THREAD)]
        body = statements(rng, WRITES_A_THREAD, frozenset())
        lines += [f"void *thread{index}(void *unused) {{", "int n = g0;", *body, *calls, "return 0;", "}"]
    starts = [f"pthread_create(&thread, 0, thread{index}, 0);" for index in range(THREADS)]
    return "\n".join([*lines, "int main(void) {", "pthread_t thread;", *starts, "}", ""])


def main() -> None:
    text = program()
    if len(sys.argv) > 1:
        Path(sys.argv[1]).write_text(text)
        return
    facts = VARIABLES + sum(line.startswith("g") for line in text.splitlines())
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch) / "fuse.c"
        source.write_text(text)
        command = [WARPLAB, "analyze", "dataflow", source, "--json"]
        done = subprocess.run([*command, "--stats"], capture_output=True, text=True, check=True)
        cost = best(lambda: once(command), repeats=2)
        front = best(lambda: once([WARPLAB, "analyze", "automaton", source]), repeats=2)
    print(f"{done.stderr.splitlines()[-1]}, {facts} facts, {len(done.stdout.splitlines())} reads")
    print(f"{cost.cpu_seconds:.1f} CPU seconds, of which clang and the front end {front.cpu_seconds:.1f}; {cost.peak_megabytes:.0f} MB")
    print(f"the paper: {PAPER_SECONDS} s, {PAPER_SECONDS / cost.cpu_seconds:.0f} times as long")


if __name__ == "__main__":
    main()
