#!/usr/bin/env python3
"""`warplab lock` and `warplab kernel` on the examples, against their limits and beside nvcc.

Usage: bench/locks.py
The time is the CPU time of warplab's own process, so it leaves out nvcc. Linux only.
"""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from measure import WARPLAB

EXAMPLES = Path(__file__).parent.parent / "examples"
MEGABYTES = 2048


@dataclass(frozen=True)
class Result:
    verdict: str
    executions: int
    seconds: float
    nvcc_seconds: float
    megabytes: float


def check(arguments: list[str]) -> Result:
    with tempfile.TemporaryFile() as output:
        child = subprocess.Popen([str(WARPLAB), *arguments, "--json"], stdout=output)
        # Until it is reaped, /proc has its own time apart from that of its children.
        os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOWAIT)
        ticks = Path(f"/proc/{child.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        own = sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode == 2:
            raise SystemExit(f"warplab refused: {' '.join(arguments)}")
        output.seek(0)
        record = json.load(output)
    nvcc = usage.ru_utime + usage.ru_stime - own
    return Result(record["verdict"], record["executions"], own, nvcc, usage.ru_maxrss / 1024)


def meets(file: Path, flags: list[str], limit: float | None) -> bool:
    """Prints a row. The memory is the peak of warplab or nvcc, whichever is higher."""
    result = check([file.parent.name.removesuffix("s"), str(file), *flags])
    expected = "broken" if file.stem.endswith("broken") else "correct"
    is_met = result.verdict == expected and (limit is None or result.seconds < limit and result.megabytes < MEGABYTES)
    print(
        f"{file.stem:22} {' '.join(flags):12} {result.verdict:9} {result.executions:6} executions"
        f" {result.seconds:6.2f} s (limit {limit or '-':>2}) {result.seconds / result.nvcc_seconds:6.2f} of nvcc's"
        f" {result.megabytes:5.0f} MB{'' if is_met else '  MISSED'}"
    )
    return is_met


def main() -> None:
    locks, kernels = (sorted((EXAMPLES / kind).glob("*.cu")) for kind in ("locks", "kernels"))
    rows = [meets(file, [], 1) for file in locks] + [meets(file, ["--block", "2"], 1) for file in kernels]
    for threads, limit in (("3", 10), ("4", 60)):
        for file in locks:
            has_limit = file.stem.startswith(("cas", "ticket"))
            if has_limit or file.stem.endswith("mended"):
                rows.append(meets(file, ["--threads", threads], limit if has_limit else None))
    sys.exit(0 if all(rows) else 1)


if __name__ == "__main__":
    main()
