#!/usr/bin/env python3
"""`warplab analyze deadlock` on generated programs of growing size, and on real ones.

Usage: bench/deadlock.py [PATH/TO/pigz PATH/TO/lbzip2]
Each program is analysed as it is and with a planted lock cycle. clang runs first and is not timed.
The baseline is the rate of Kroening et al., about 66 lines a second.
"""

import json
import os
import random
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from measure import WARPLAB, best, once

CLANG = os.environ.get("WARPLAB_CLANG", "clang")
PAPER_LINES_A_SECOND = 66
SIZES = [10_000, 20_000, 50_000, 100_000]
LAYERS = 6
MODULES_A_THREAD = 8

COMMON = """#include <pthread.h>
#include <stdlib.h>
#include <string.h>
struct item { struct item *next; int key; char name[24]; };
struct store { pthread_mutex_t lock, inner; pthread_cond_t filled; struct item *items; int count; };
struct ops { int (*put)(int); int (*get)(int); };
static void *allocate(size_t size) { void *block = calloc(1, size); if (!block) abort(); return block; }
static void take(pthread_mutex_t *lock) { if (pthread_mutex_lock(lock)) abort(); }
static void give(pthread_mutex_t *lock) { if (pthread_mutex_unlock(lock)) abort(); }
static void spawn(pthread_t *id, void *(*body)(void *)) { if (pthread_create(id, 0, body, 0)) abort(); }
static struct store *new_store(void) {
    struct store *store = allocate(sizeof *store);
    pthread_mutex_init(&store->lock, 0);
    pthread_mutex_init(&store->inner, 0);
    pthread_cond_init(&store->filled, 0);
    return store;
}
"""

MODULE = """static struct store *store@;
static int mix@(const char *text, int seed) {
    for (int i = 0; text[i]; i++) {
        seed = seed * 31 + text[i];
        if (seed < 0)
            seed = -seed;
    }
    return seed;
}
static struct item *find@(struct store *store, int key) {
    struct item *item = store->items;
    while (item && item->key != key)
        item = item->next;
    return item;
}
static int put@(int key) {
    struct item *item = allocate(sizeof *item);
    strcpy(item->name, "item");
    item->key = mix@(item->name, key);
    take(&store@->lock);
    if (find@(store@, item->key)) {
        give(&store@->lock);
        free(item);
        return -1;
    }
    item->next = store@->items;
    store@->items = item;
    take(&store@->inner);
    store@->count++;
    give(&store@->inner);
    int result = LOWER_PUT;
    pthread_cond_signal(&store@->filled);
    give(&store@->lock);
    return result;
}
static int get@(int key) {
    take(&store@->lock);
    while (!store@->items)
        pthread_cond_wait(&store@->filled, &store@->lock);
    struct item *item = store@->items;
    store@->items = item->next;
    give(&store@->lock);
    if (item->key % 3 == 0)
        key = LOWER_GET;
    free(item);
    return key;
}
static struct ops ops@ = {put@, get@};
"""

THREAD = """static void *serve@(void *unused) {
    for (int round = 0; round < 1000; round++) {
        CALLS
    }
    return unused;
}
"""


def generated(lines: int, planted: bool) -> str:
    """Modules in layers. Each has a locked store, and calls into the layer below with it locked."""
    chance = random.Random(lines)
    width = lines // (MODULE.count("\n") + 2) // LAYERS
    parts = [COMMON]
    for index in range(width * LAYERS):
        below = range((index // width - 1) * width, index // width * width)
        put, get = (f"ops{chance.choice(below)}.{verb}(key)" if index >= width else "0" for verb in ("put", "get"))
        parts.append(MODULE.replace("LOWER_PUT", put).replace("LOWER_GET", get).replace("@", str(index)))
    threads = range(0, width * LAYERS, MODULES_A_THREAD)
    for first in threads:
        served = range(first, min(first + MODULES_A_THREAD, width * LAYERS))
        calls = "\n        ".join(f"get{index}(put{index}(round));" for index in served)
        parts.append(THREAD.replace("CALLS", calls).replace("@", str(first)))
    parts.append(f"int main(void) {{\n    pthread_t ids[{len(threads)}];\n")
    parts += [f"    store{index} = new_store();\n" for index in range(width * LAYERS)]
    parts += [f"    spawn(&ids[{at}], serve{first});\n" for at, first in enumerate(threads)]
    if planted:
        parts.append("    take(&store0->inner); take(&store0->lock); give(&store0->lock); give(&store0->inner);\n")
    parts.append(f"    for (int i = 0; i < {len(threads)}; i++)\n        pthread_join(ids[i], 0);\n}}\n")
    return "".join(parts)


def measure(title: str, texts: dict[Path, str], flags: Sequence[str], planted: bool) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        files = [Path(scratch) / f"{path.stem}.ll" for path in texts]
        for (path, text), file in zip(texts.items(), files):
            command = [CLANG, "-xc", "-S", "-emit-llvm", "-g", "-w", f"-I{path.parent}", *flags, "-", "-o", file]
            subprocess.run(command, input=text, text=True, check=True)
        command = [WARPLAB, "analyze", "deadlock", "--json", *files]
        cost = best(lambda: once(command, (0, 1, 3)))
        result = json.loads(subprocess.run(command, capture_output=True, check=False).stdout)
    kinds = Counter(alarm["kind"] for alarm in result["alarms"])
    lines = sum(text.count("\n") for text in texts.values())
    rate = lines / cost.cpu_seconds
    print(
        f"{title}{', planted' if planted else ''}: {lines} lines, {cost.cpu_seconds:.2f} CPU seconds, "
        f"{cost.peak_megabytes:.0f} MB, {rate / PAPER_LINES_A_SECOND:.0f} times the paper's rate; "
        f"{result['verdict']} {dict(kinds) or ''}",
        flush=True,
    )
    if planted != ("lock-cycle" in kinds):
        raise SystemExit("a lock cycle should be reported exactly if one is planted")


def nesting(take: str, give: str, first: str, second: str) -> Callable[[str], str]:
    """Makes each acquisition of one of two locks also take and give the other."""

    def plant(text: str) -> str:
        marked = text.replace(f"{take}({first});", "\0").replace(f"{take}({second});", "\1")
        for mark, outer, inner in [("\0", first, second), ("\1", second, first)]:
            marked = marked.replace(mark, f"{take}({outer}); {take}({inner}); {give}({inner});")
        return marked

    return plant


def real(title: str, paths: Sequence[Path], flags: Sequence[str], plant: Callable[[str], str]) -> None:
    texts = {path: path.read_text() for path in paths}
    measure(title, texts, flags, False)
    measure(title, {path: plant(text) for path, text in texts.items()}, flags, True)


def main() -> None:
    if len(sys.argv) not in (1, 3):
        raise SystemExit(__doc__)
    if len(sys.argv) == 3:
        pigz, lbzip2 = map(Path, sys.argv[1:])
        zopfli = [path for path in sorted(pigz.glob("zopfli/src/zopfli/*.c")) if path.stem != "zopfli_bin"]
        plant = nesting("possess", "release", "write_first", "compress_have")
        real("pigz", [*sorted(pigz.glob("*.c")), *zopfli], [], plant)
        macros = ["-D_XOPEN_SOURCE=700", "-D_FILE_OFFSET_BITS=64", '-DPACKAGE_NAME=""', '-DPACKAGE_VERSION=""']
        plant = nesting("xlock", "xunlock", "&source_mutex", "&sink_mutex")
        real("lbzip2", sorted(lbzip2.glob("src/*.c")), macros, plant)
    for lines in SIZES:
        for planted in (False, True):
            measure("generated", {Path("generated.c"): generated(lines, planted)}, [], planted)


if __name__ == "__main__":
    main()
