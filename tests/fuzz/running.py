"""Feeds damaged files to a worker process, and starts another when one dies."""

import json
import random
import shutil
import subprocess
import sys
import warnings
from collections import Counter

from tests.fuzz.damage import damage
from tests.fuzz.seeds import SEEDS
from tests.system import ROOT


class Fuzzer:
    def __init__(self, folder):
        self.folder, self.counts, self.faults = folder, Counter(), []
        self._worker = None

    def run(self, name, seed, cases):
        """A fault keeps its files, in a folder that is named by the format, the seed and the case."""
        (sound := self.folder / name).mkdir()
        with warnings.catch_warnings(action="ignore"):
            if not (path := SEEDS[name](sound)):
                return
        inside = path.relative_to(sound)
        for case in range(cases):
            if case == 0 or self._worker is None:
                assert (found := self._try(path, is_sound=True)) == "read", f"{name}: {found}"
            copy = shutil.copytree(sound, self.folder / f"{name}-{seed}-{case}")
            how = damage(copy, random.Random(f"{name} {seed} {case}"))
            if (found := self._try(copy / inside)) in ("read", "refused"):
                shutil.rmtree(copy)
            else:
                self.faults.append(f"{copy / inside} ({how})\n{found}")
                found = "faults"
            self.counts[found] += 1

    def _try(self, path, is_sound=False):
        log = self.folder / "worker.log"
        if self._worker is None:
            with log.open("w") as errors:
                command = [sys.executable, "-m", "tests.fuzz.worker"]
                pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": errors}
                self._worker = subprocess.Popen(command, cwd=ROOT, text=True, errors="replace", **pipes)
        start = log.stat().st_size
        print(json.dumps([str(path), is_sound]), file=self._worker.stdin, flush=True)
        for line in self._worker.stdout:
            if line.startswith("outcome "):
                return json.loads(line.removeprefix("outcome "))
        status = self.close()
        return f"the process ended with {status}: {log.read_bytes()[start:].decode(errors='replace')[:1500]}"

    def close(self):
        worker, self._worker = self._worker, None
        if worker:
            worker.communicate()
            return worker.returncode
        return None
