#!/usr/bin/env python3
"""Times `warplab sass` against one ptxas and one nvdisasm for each test, on the same kernels.

Usage: bench/sass.py TOOLKIT_BIN [BASELINE_TESTS]

The baseline runs on the first BASELINE_TESTS of the 1,000 tests (all, by default) and is scaled.
It only assembles and disassembles; warplab also writes the harness and checks the SASS.
"""

import os
import random
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import WARPLAB, once

TESTS = 1000
EDGES = "Rfe,Fre,Coe,Pod**,Membar.{cta,gl}d**,Dp*d*"


def baseline(tools: Path, kernel: Path) -> float:
    module, cubin = kernel.with_name("module.ptx"), kernel.with_name("module.cubin")
    module.write_text('.version 7.8\n.target sm_90\n.address_size 64\n.file 1 "test"\n' + kernel.read_text())
    assemble = once([tools / "ptxas", "-O3", "-lineinfo", "-arch=sm_90", module, "-o", cubin])
    return assemble.cpu_seconds + once([tools / "nvdisasm", "-c", "-g", cubin]).cpu_seconds


def main(tools: Path, sampled: int, folder: Path) -> None:
    os.environ.update(WARPLAB_CUDA=str(tools), WARPLAB_CACHE=str(folder / "cache"))
    generate = [WARPLAB, "gen", "--edges", EDGES, "--size", "6", "--threads", "3", "--scopes", "all"]
    subprocess.run([*generate, "--out", folder / "all"], check=True, capture_output=True)
    tests = random.Random(1).sample(sorted((folder / "all").iterdir()), TESTS)

    verify = [WARPLAB, "sass", "--arch", "sm_90", "--jobs", "1", *tests]
    cold, warm = once(verify), once(verify)
    once([*verify, "--keep", folder / "kept"])
    kernels = [folder / "kept" / f"{test.stem}.sm_90.ptx" for test in tests[:sampled]]
    separate = sum(baseline(tools, kernel) for kernel in kernels) * TESTS / len(kernels)

    print(f"CPU seconds for {TESTS} tests; the baseline ran on {len(kernels)}")
    print(f"one ptxas and nvdisasm a test  {separate:7.1f}")
    for name, cost in (("warplab sass, empty cache", cold), ("warplab sass, cached", warm)):
        print(f"{name:30} {cost.cpu_seconds:7.1f}  {separate / cost.cpu_seconds:6.1f} times faster")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]).resolve(), int(sys.argv[2]) if sys.argv[2:] else TESTS, Path(scratch))
