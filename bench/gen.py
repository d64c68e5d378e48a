#!/usr/bin/env python3
"""`warplab gen` beside diy7, and its memory when counting.

Usage: bench/gen.py PATH/TO/diy7
diy7 has no PTX, so it writes the same cycles for POWER, with sync and lwsync for two membars.
"""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from measure import WARPLAB, Cost, best, once

PLAIN = "Rfe,Fre,Wse,Pod**"
FENCED = PLAIN + ",Membar.ctad**,Membar.gld**,DpAddrdR,DpAddrdW,DpDatadW,DpCtrldR,DpCtrldW"
SUITES = [("plain, 7 threads", PLAIN, 7), ("fences and dependencies, 4 threads", FENCED, 4)]
LARGE = FENCED + ",Membar.sysd**,Fence.sc.gpud**"
MILLION = ["--edges", LARGE, "--size", 8, "--threads", 4, "--scopes", "all", "--memory", "all"]


def writing(command: Sequence[object]) -> tuple[Cost, set[str]]:
    """The cost of a command whose last word is an empty folder, and the names that it writes."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "tests"

        def run() -> Cost:
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            return once([*command, folder])

        return best(run), {file.stem for file in folder.glob("*.litmus")}


def compare(diy7: str, title: str, edges: str, threads: int) -> None:
    size = 2 * threads
    power = edges.replace("Membar.cta", "Sync").replace("Membar.gl", "LwSync")
    theirs, their_names = writing(
        [diy7, "-arch", "PPC", "-num", "false", "-safe", power, "-size", size, "-nprocs", threads, "-o"]
    )
    ours, our_names = writing([WARPLAB, "gen", "--edges", edges, "--size", size, "--threads", threads, "--out"])
    translated = {
        name.replace("lwsync", "membar.gl").replace("sync", "membar.cta") + "+inter-cta" for name in their_names
    }
    our_rate, their_rate = len(our_names) / ours.cpu_seconds, len(their_names) / theirs.cpu_seconds
    print(f"{title}: {len(our_names)} tests, diy7 {len(their_names)}, {len(our_names & translated)} names in common")
    print(f"  tests a CPU second: {our_rate:.0f}, diy7 {their_rate:.0f}: {our_rate / their_rate:.1f} times")


def count() -> None:
    command = [str(word) for word in (WARPLAB, "gen", *MILLION, "--count")]
    tests = int(subprocess.run(command, capture_output=True, check=True).stdout)
    cost = once(command)
    print(f"--count: {tests} tests in {cost.cpu_seconds:.1f} CPU seconds and {cost.peak_megabytes:.0f} MB")


def main() -> None:
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    # First, because a child's peak memory starts from that of this process.
    count()
    for suite in SUITES:
        compare(sys.argv[1], *suite)


if __name__ == "__main__":
    main()
