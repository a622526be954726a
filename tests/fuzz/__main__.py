"""Damaged headers of every format must give pixels or one line, within caps on memory and time."""

import argparse
import sys
import tempfile
from pathlib import Path

from tests.fuzz.running import Fuzzer
from tests.fuzz.seeds import SEEDS

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("formats", nargs="*", help="The beginnings of their names. Default: all.")
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--cases", type=int, default=200, help="For each format.")
given = parser.parse_args()

fuzzer = Fuzzer(Path(tempfile.mkdtemp(prefix="stpdask-fuzz-")))
for name in SEEDS:
    if name.startswith(tuple(given.formats) or ""):
        before = fuzzer.counts.copy()
        fuzzer.run(name, given.seed, given.cases)
        print(name, dict(fuzzer.counts - before), flush=True)
fuzzer.close()
print(*fuzzer.faults, dict(fuzzer.counts), sep="\n\n")
sys.exit(bool(fuzzer.faults))
