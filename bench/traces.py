#!/usr/bin/env python3
"""`warplab analyze traces` over the length of the traces and the number of locks.

Usage: bench/traces.py
The baseline is `wc -w` on the same files, which only splits them into words.
"""

import json
import random
import subprocess
import tempfile
from pathlib import Path

from measure import WARPLAB, best, once

LOCATIONS = 1000
LENGTHS = [4_000, 40_000, 400_000, 1_000_000, 4_000_000, 10_000_000]


def section(draw: random.Random, accesses: int, locks: int, locations: int) -> tuple[list[str], list[str]]:
    """A critical section, and the same without repeated reads and with a later store moved in."""
    lock = f"m{draw.randrange(locks)}"
    original, transformed = [f"lock {lock}"], [f"lock {lock}"]
    known: dict[str, int] = {}
    for _ in range(accesses):
        name, writes = f"v{draw.randrange(locations)}", draw.random() < 0.5
        seen = name in known
        if writes or not seen:
            known[name] = draw.randrange(100_000)
        original.append(f"{'write' if writes else 'read'} {name} {known[name]}")
        if writes or not seen or draw.random() < 0.9:
            transformed.append(original[-1])
    moved = f"write own {draw.randrange(100_000)}"
    return [*original, f"unlock {lock}", moved], [*transformed, moved, f"unlock {lock}"]


def write(paths: list[Path], events: int, accesses: int, locks: int, locations: int) -> None:
    """About so many events in both traces together."""
    draw = random.Random(0)
    with paths[0].open("w") as first, paths[1].open("w") as second:
        while events > 0:
            original, transformed = section(draw, min(accesses, events // 2), locks, locations)
            first.write("\n".join(original) + "\n")
            second.write("\n".join(transformed) + "\n")
            events -= len(original) + len(transformed)


def measure(paths: list[Path], events: int, accesses: int, locks: int, locations: int) -> None:
    write(paths, events, accesses, locks, locations)
    command = [str(word) for word in (WARPLAB, "analyze", "traces", "--json", *paths)]
    report = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    cost, baseline = best(lambda: once(command), 5), best(lambda: once(["env", "LC_ALL=C", "wc", "-w", *paths]))
    print(
        f"{report['events']:>10} {report['segments'] - 1:>10} {locks:>7} {locations:>9} {cost.cpu_seconds * 1e3:>8.1f}"
        f" {report['events'] / cost.cpu_seconds / 1e6:>9.1f} {cost.cpu_seconds / baseline.cpu_seconds:>7.1f}"
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        paths = [Path(scratch) / name for name in ("original", "transformed")]
        write(paths, 0, 0, 1, 1)
        start = best(lambda: once([WARPLAB, "analyze", "traces", *paths]), 20).cpu_seconds
        print(f"Two empty traces take {start * 1e3:.1f} ms, which every row includes.")
        print("    events  lock ops.   locks locations   CPU ms  M ev./s   x wc -w")
        for events in LENGTHS:
            measure(paths, events, 20, 4, LOCATIONS)
        for accesses, locks in [(LENGTHS[-2], 1), (2_000, 4), (2, 4), (0, 4), (2, 100_000)]:
            measure(paths, LENGTHS[-2], accesses, locks, LOCATIONS)
        measure(paths, LENGTHS[-2], 20, 4, 100_000)


if __name__ == "__main__":
    main()
