#!/usr/bin/env python3
"""Counts the SASS verdicts of campaign files' tests on every architecture, and their causes.

Usage: bench/coverage.py [--sample N] CAMPAIGN.toml...
"""

import argparse
import json
import random
import re
import subprocess
import tempfile
import tomllib
from collections import Counter, defaultdict
from pathlib import Path

from measure import WARPLAB


def generate(campaign: Path, folder: Path) -> list[Path]:
    """A `[[generate]]` table's keys are the flags of `warplab gen`."""
    settings = tomllib.loads(campaign.read_text())
    for table in settings["generate"]:
        flags = [f"--{key}" if value is True else f"--{key}={value}" for key, value in table.items()]
        if "only" in table or "boundary" in table:
            flags.append(f"--model={settings['model']}")
        subprocess.run([WARPLAB, "gen", *flags, "--out", folder], check=True, capture_output=True)
    return sorted(folder.glob("*.litmus"))


def report(campaign: Path, sample: int | None, folder: Path) -> None:
    tests = generate(campaign, folder)
    chosen = random.Random(1).sample(tests, min(sample or len(tests), len(tests)))
    (folder / "@chosen").write_text("".join(f"{test.name}\n" for test in chosen))
    command = [WARPLAB, "sass", "--arch", "all", "--json", "--no-cache", folder / "@chosen"]
    lines = subprocess.run(command, stdout=subprocess.PIPE, text=True).stdout.splitlines()
    outcomes: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for row in map(json.loads, lines):
        cause = re.sub(r"^P\d+: ", "", row["reason"] or row["variant"])
        outcomes[row["arch"]][f"{row['verdict']} ({cause})"] += 1
    print(f"{campaign.name}: {len(chosen)} of {len(tests)} tests")
    for architecture, counts in outcomes.items():
        print(f"  {architecture:7}", "; ".join(f"{count} {what}" for what, count in counts.most_common()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("campaigns", type=Path, nargs="+")
    parser.add_argument("--sample", type=int, help="check only so many tests of each, drawn at random")
    arguments = parser.parse_args()
    for path in arguments.campaigns:
        with tempfile.TemporaryDirectory() as scratch:
            report(path, arguments.sample, Path(scratch))
