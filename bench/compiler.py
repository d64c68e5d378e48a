#!/usr/bin/env python3
"""Both sides of `warplab analyze compiler`: no alarm on sound flags, and gcc's racy stores found.

Usage: bench/compiler.py PATH/TO/gcc PATH/TO/clang [THREADS]
"""

import json
import resource
import subprocess
import sys
from collections import Counter

from measure import WARPLAB


def cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def test(compiler: str, flags: str, threads: int) -> int:
    """Gives the number of findings."""
    command = [WARPLAB, "analyze", "compiler", "--json", "--cc", compiler, "--transformed", flags, "--threads", threads]
    start = cpu_seconds()
    output = subprocess.run([str(word) for word in command], stdout=subprocess.PIPE, check=False).stdout
    *findings, totals = map(json.loads, output.splitlines())
    kinds = dict(Counter(finding.get("constraint", "failed") for finding in findings))
    print(
        f"{compiler} {flags}: {threads} threads, {totals['events']} events, {len(findings)} findings {kinds}, "
        f"{totals['introduced_reads']} introduced reads, {cpu_seconds() - start:.0f} CPU seconds"
    )
    for finding in findings:
        if finding["shrunk"]:
            print(finding["source"])
    return len(findings)


def main() -> None:
    if len(sys.argv) not in (3, 4):
        raise SystemExit(__doc__)
    gcc, clang, threads = sys.argv[1], sys.argv[2], int(sys.argv[3]) if sys.argv[3:] else 2000
    alarms = test(gcc, "-O3", threads) + test(clang, "-O3", threads)
    found = test(gcc, "-O3 -fallow-store-data-races", max(threads // 10, 24))
    if alarms or not found:
        raise SystemExit("expected no finding at -O3, and some with -fallow-store-data-races")


if __name__ == "__main__":
    main()
