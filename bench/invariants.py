#!/usr/bin/env python3
"""`warplab analyze invariants` on a generated driver with 200 assertions.

Usage: bench/invariants.py [FILE.c]
With a file, it only writes the program there. It has no `main`, so any number of threads call its
entry points in any order.
"""

import json
import random
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import WARPLAB, best, once

DEVICES = 20
# Farzan and Kincaid's pcwd_pci, with 204 assertions.
PAPER_SECONDS = 138
# Ten assertions. The two that are marked can fail.
DEVICE = """
static struct { pthread_mutex_t lock; int users, state, timeout, head, length, ring[SIZE]; } dev#;
static int errors#;

static void push#(int value) {
    assert(dev#.head >= 0 && dev#.head < SIZE);
    dev#.ring[dev#.head] = value;
    if (++dev#.head == SIZE) dev#.head = 0;
    if (dev#.length < SIZE) dev#.length++;
}

int open#(void) {
    pthread_mutex_lock(&dev#.lock);
    int busy = dev#.users >= USERS;
    if (dev#.users < USERS) dev#.users++;
    assert(dev#.users >= 1 && dev#.users <= USERS);
    if (dev#.state == 0) dev#.state = 1;
    pthread_mutex_unlock(&dev#.lock);
    return busy;
}

void close#(void) {
    pthread_mutex_lock(&dev#.lock);
    if (dev#.users > 0) dev#.users--;
    assert(dev#.users >= 0);
    if (dev#.users == 0 && dev#.state == 3) dev#.state = 0;
    pthread_mutex_unlock(&dev#.lock);
}

void write#(int count, int value) {
    if (value < 0 || value > 255) return;
    pthread_mutex_lock(&dev#.lock);
    for (int i = 0; i < count && dev#.state == 2; i++) push#(value);
    assert(dev#.length <= SIZE);
    assert(dev#.ring[value % SIZE] <= 255);
    pthread_mutex_unlock(&dev#.lock);
}

void ioctl#(int command, int argument) {
    pthread_mutex_lock(&registry);
    pthread_mutex_lock(&dev#.lock);
    switch (command) {
    case 1:
        dev#.timeout = argument;
        if (dev#.timeout < 0 || dev#.timeout > TIMEOUT) dev#.timeout = TIMEOUT;
        break;
    case 2:
        if (dev#.state == 1) dev#.state = 2, active = #;
        break;
    case 3:
        if (dev#.state == 2) dev#.state = 3, dev#.length = 0;
    }
    assert(dev#.timeout >= 0 && dev#.timeout <= TIMEOUT);
    assert(active >= 0 && active < DEVICES);
    pthread_mutex_unlock(&dev#.lock);
    pthread_mutex_unlock(&registry);
}

void interrupt#(int status) {
    assert(dev#.state <= 3);
    if (status == 1 && errors# < 10) errors#++;
    if (status == 2) assert(errors# <= 10); // can fail
    if (status == 3) assert(dev#.timeout <= TIMEOUT); // can fail
}
"""


def program() -> str:
    rng = random.Random(1)
    parts = ["#include <assert.h>\n#include <pthread.h>\nstatic pthread_mutex_t registry;\nstatic int active;\n"]
    for index in range(DEVICES):
        text = DEVICE.replace("#", str(index)).replace("DEVICES", str(DEVICES))
        for name, choices in (("SIZE", (32, 64, 256)), ("USERS", (1, 4, 16)), ("TIMEOUT", (60, 255, 3600))):
            text = text.replace(name, str(rng.choice(choices)))
        parts.append(text)
    return "".join(parts)


def main() -> None:
    text = program()
    if len(sys.argv) > 1:
        Path(sys.argv[1]).write_text(text)
        return
    failing = {number for number, line in enumerate(text.splitlines(), 1) if "can fail" in line}
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch) / "driver.c"
        source.write_text(text)
        for title, flags in (("intervals", ["--domain", "intervals"]), ("every domain in turn", [])):
            command = [WARPLAB, "analyze", "invariants", source, "--json", *flags]
            checks = [json.loads(line) for line in subprocess.run(command, capture_output=True, text=True).stdout.splitlines()]
            proved = {check["line"] for check in checks if check["verdict"] == "proved"}
            if proved & failing:
                sys.exit(f"lines {sorted(proved & failing)} are proved, but can fail")
            cost = best(lambda: once(command, statuses=[1]), repeats=2)
            print(f"{title}: {len(proved)} of {len(checks)} proved, where {len(checks) - len(failing)} hold")
            print(f"  {cost.cpu_seconds:.1f} CPU seconds, {cost.peak_megabytes:.0f} MB; the paper: {PAPER_SECONDS} s")


if __name__ == "__main__":
    main()
