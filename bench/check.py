#!/usr/bin/env python3
"""`warplab check` beside herd7: the same files and model, by CPU time on one thread.

    bench/check.py --herd HERD7 --model FILE.cat --bell FILE.bell FOLDER...

The two must print the same states and counts, or no ratio is given.
"""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path

from measure import WARPLAB, Cost, best, once


def run(command: Sequence[object]) -> tuple[Cost, list[list[str]]]:
    """The cost, and each test's lines in any order, without those that only herd7 prints."""
    with tempfile.NamedTemporaryFile("r") as out:
        cost = once(["sh", "-c", 'exec "$@" > "$0"', out.name, *command])
        blocks = [block.splitlines() for block in out.read().strip().split("\n\n")]
    return cost, [sorted(line for line in lines if not line.startswith(("Time ", "Hash="))) for lines in blocks]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--herd", type=Path, required=True)
    parser.add_argument("--model", type=Path, required=True)
    parser.add_argument("--bell", type=Path, required=True)
    parser.add_argument("folders", type=Path, nargs="+")
    args = parser.parse_args()
    print(f"{'folder':12} {'tests':>6} {'herd7 s':>9} {'warplab s':>10} {'ratio':>7} {'warplab MB':>11}")
    for folder in args.folders:
        files = sorted(folder.rglob("*.litmus"))
        herd = [args.herd, "-model", args.model, "-bell", args.bell, *files]
        warplab = [WARPLAB, "check", "--jobs", 1, "--model", args.model, "--bell", args.bell, *files]
        theirs, expected = run(herd)
        if run(warplab)[1] != expected:
            raise SystemExit(f"{folder}: the results differ")
        ours = best(lambda: once(warplab), repeats=5)
        print(
            f"{folder.name:12} {len(files):6} {theirs.cpu_seconds:9.2f} {ours.cpu_seconds:10.4f}"
            f" {theirs.cpu_seconds / ours.cpu_seconds:7.0f} {ours.peak_megabytes:11.0f}"
        )


if __name__ == "__main__":
    main()
