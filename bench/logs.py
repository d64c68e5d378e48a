#!/usr/bin/env python3
"""Import speed against `wc -l` and awk, the memory of a diff, and the cost of a large report.

Usage: bench/logs.py CUDA_LITMUS_LOG
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import WARPLAB, Cost, best, once

AWK_SUM = '$1 == "Test" { w[$2] += $4; r[$2] += $6 } END { for (t in w) print t, w[t], r[t] }'
TITAN = Path(__file__).parent.parent / "results/kepler-gtx-titan.jsonl"


def repeated(command: list[object], repeats: int = 15) -> Cost:
    return best(lambda: once(command), repeats)


def import_speed(source: Path, scratch: Path) -> None:
    out = scratch / "imported.jsonl"
    command: list[object] = [WARPLAB, "log", "import", source, "--force", "--out", out]
    costs = {
        "wc -l": repeated(["wc", "-l", source]),
        "awk sum": repeated(["awk", AWK_SUM, source]),
        "log import": repeated(command),
        "log import --every-iteration": repeated([*command, "--every-iteration"], 3),
    }
    print(f"{source.name}, {source.stat().st_size / 1e6:.0f} MB")
    for name, cost in costs.items():
        ratio = cost.cpu_seconds / costs["awk sum"].cpu_seconds
        print(f"  {name:30}{cost.cpu_seconds * 1e3:7.1f} ms CPU{cost.wall_seconds * 1e3:8.1f} ms wall"
              f"{ratio:7.2f} x awk")


def write_log(path: Path, records: int, tests: int) -> Path:
    """Every record has a stress setting of its own, so keeping those would show."""
    with path.open("w") as log:
        for index in range(records):
            test, weak = index % tests, index % 3
            log.write(
                f'{{"format":1,"test":"T{test}","hash":"{test:032x}",'
                f'"device":{{"kind":"sim","name":"{path.stem}"}},'
                f'"stress":{{"memory_stress":true,"parameters":{{"lines":{index}}}}},'
                f'"runs":1000,"weak":{weak},"histogram":{{"x=0;":{1000 - weak},"x=1;":{weak}}}}}\n'
            )
    return path


def peak_megabytes(command: list[object]) -> float:
    """A child of Python starts at Python's size, which would hide a smaller peak."""
    timed = ["time", "--format", "%M", *map(str, command)]
    done = subprocess.run(timed, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, check=True)
    return int(done.stderr.split()[-1]) / 1024


def diff_memory(scratch: Path) -> None:
    print("log diff")
    for records, tests in ((10_000, 1_000), (1_000_000, 1_000), (1_000_000, 100_000)):
        logs = [write_log(scratch / f"{side}.jsonl", records, tests) for side in "ab"]
        command: list[object] = [WARPLAB, "log", "diff", *logs]
        print(f"  2 x {records:>9,} records of {tests:>7,} tests{once(command).cpu_seconds:7.2f} s CPU"
              f"{peak_megabytes(command):7.1f} MB")


def report_cost(scratch: Path, tests: int = 10_000) -> None:
    samples = [json.loads(line) for line in TITAN.read_text().splitlines()]
    log, page = scratch / "many.jsonl", scratch / "report.html"
    with log.open("w") as out:
        for index in range(tests):
            for chip in "ab":
                changes = {"test": f"T{index}", "hash": None, "device": {"kind": "sim", "name": chip}}
                print(json.dumps(samples[index % len(samples)] | changes), file=out)
    cost = once([WARPLAB, "log", "report", log, "--out", page])
    print(f"log report\n  {tests:,} tests on 2 chips{cost.cpu_seconds:7.2f} s CPU"
          f"{page.stat().st_size / 1e6:7.1f} MB of HTML")


def main() -> None:
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        import_speed(Path(sys.argv[1]), Path(scratch))
        diff_memory(Path(scratch))
        report_cost(Path(scratch))


if __name__ == "__main__":
    main()
