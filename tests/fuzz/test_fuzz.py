"""A quick part of `make fuzz`."""

import pytest

from tests.fuzz.running import Fuzzer
from tests.fuzz.seeds import SEEDS


@pytest.mark.slow
def test_damaged_headers_give_pixels_or_one_line(tmp_path):
    fuzzer = Fuzzer(tmp_path)
    try:
        for name in SEEDS:
            fuzzer.run(name, seed=0, cases=15)
    finally:
        fuzzer.close()
    assert not fuzzer.faults, "\n\n".join(fuzzer.faults)
    assert min(fuzzer.counts["read"], fuzzer.counts["refused"]) > 200
