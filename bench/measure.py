"""What the benchmarks share: the cost of running a command."""

import os
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

WARPLAB = Path(os.environ.get("WARPLAB", Path(__file__).parent.parent / "target/release/warplab"))


@dataclass(frozen=True)
class Cost:
    """Of a command and the processes that it waited for."""

    cpu_seconds: float
    wall_seconds: float
    peak_megabytes: float


def once(command: Sequence[object], statuses: Sequence[int] = (0,)) -> Cost:
    """Runs `command`, without its output. It must end with one of `statuses`."""
    words = [str(word) for word in command]
    start = time.perf_counter()
    child = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, raw_status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(raw_status)
    if child.returncode not in statuses:
        raise SystemExit(f"exit status {child.returncode} from: {' '.join(words)[:300]}")
    return Cost(usage.ru_utime + usage.ru_stime, time.perf_counter() - start, usage.ru_maxrss / 1024)


def best(run: Callable[[], Cost], repeats: int = 3) -> Cost:
    """The run with the least CPU time, which other work on the machine disturbed least."""
    return min((run() for _ in range(repeats)), key=lambda cost: cost.cpu_seconds)
