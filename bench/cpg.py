#!/usr/bin/env python3
"""`warplab analyze cpg` on the paper's clients, and beside SPIN on dining philosophers.

Usage: bench/cpg.py PATH/TO/spin [PHILOSOPHERS]
SPIN's verifier is compiled with `cc -O2`. Neither side reduces, and both explore every state.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from measure import WARPLAB, best, once

EXAMPLES = Path(__file__).parent.parent / "examples/analyses/cpg"
PAPER_SECONDS = 0.43
# One statement for each edge of philosophers.c, where `skip` is the read of the argument.
PROMELA = """
bit taken[SEATS];
active [SEATS] proctype dine() {
  skip;
  do
  :: d_step { !taken[_pid] -> taken[_pid] = 1 }
     d_step { !taken[(_pid + 1) % SEATS] -> taken[(_pid + 1) % SEATS] = 1 }
     taken[(_pid + 1) % SEATS] = 0;
     taken[_pid] = 0
  od
}
"""


def analyse(*arguments: object) -> tuple[dict[str, Any], float]:
    """The result, and the seconds that the analysis took after compiling."""
    done = subprocess.run([WARPLAB, "analyze", "cpg", "--json", "--stats", *map(str, arguments)], capture_output=True, text=True)
    return json.loads(done.stdout), float(re.findall(r"analysis: (\S+) s", done.stderr)[0])


def clients() -> None:
    for count in (32, 1000):
        runs = [analyse(EXAMPLES / "clients.c", f"-DCLIENTS={count}") for _ in range(5)]
        result, seconds = min(runs, key=lambda run: run[1])
        paper = f" (the paper: {PAPER_SECONDS * 1000:.0f} ms)" if count == 32 else ""
        print(f"{count} clients: {result['nodes']} nodes, {result['edges']} edges, {seconds * 1000:.1f} ms{paper}")


def philosophers(spin: str, seats: int) -> None:
    arguments = [EXAMPLES / "philosophers.c", f"-DSEATS={seats}", "--no-reduction", "--max-nodes", 100_000_000]
    nodes = analyse(*arguments)[0]["nodes"]
    ours = best(lambda: once([WARPLAB, "analyze", "cpg", *arguments], statuses=[1]))
    print(f"{seats} philosophers")
    print(f"  warplab, clang included: {nodes} states, {nodes / ours.cpu_seconds:.0f} a CPU second, {ours.peak_megabytes:.0f} MB")
    with tempfile.TemporaryDirectory() as scratch:
        (Path(scratch) / "dine.pml").write_text(PROMELA.replace("SEATS", str(seats)))
        subprocess.run([spin, "-a", "dine.pml"], cwd=scratch, check=True, capture_output=True)
        for search, define, depth in (("depth first", "-DSAFETY", nodes), ("breadth first", "-DBFS", 1000)):
            subprocess.run(["cc", "-O2", "-w", "-DNOREDUCE", "-DNOFAIR", define, "-o", "pan", "pan.c"], cwd=scratch, check=True)
            # -E goes on past the deadlock. The hash table is the smallest with a slot for each state.
            command = [f"{scratch}/pan", "-E", "-n", f"-m{depth}", f"-w{nodes.bit_length()}"]
            report = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=True).stdout
            states = int(re.findall(r"(\d+) states, stored", report)[0])
            theirs = best(lambda: once(command), repeats=2)
            speed = (nodes / ours.cpu_seconds) / (states / theirs.cpu_seconds)
            print(f"  SPIN, {search}: {states} states, {states / theirs.cpu_seconds:.0f} a CPU second, {theirs.peak_megabytes:.0f} MB")
            print(f"    warplab has {speed:.1f} times the speed in {ours.peak_megabytes / theirs.peak_megabytes:.2f} times the memory")


def main() -> None:
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    clients()
    philosophers(sys.argv[1], int(sys.argv[2]) if len(sys.argv) == 3 else 10)


if __name__ == "__main__":
    main()
