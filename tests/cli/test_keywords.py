import numpy as np
import pytest

import stpdask
from stpdask.base.keywords import with_keywords


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("--rank 0: must be at least 1", "rank=0: must be at least 1"),
        ("--memory lots: expected a size", "memory='lots': expected a size"),
        ("use --memory 300MB or more, or fewer --workers", "use memory='300MB' or more, or fewer `workers`"),
        ("give one of --rank and --max-error", "give one of `rank` and `max_error`"),
        ("--nodata none ignores that (--axes ZYX)", "nodata='none' ignores that (axes='ZYX')"),
        ("--nodata -3.4e38, or --overwrite to go on", "nodata=-3.4e38, or overwrite=True to go on"),
        ("give --axes ZYX.", "give axes='ZYX'."),
        ("a --rank.tif and b--rank: sbatch --mem=1G, --hold", None),
    ],
)
def test_flags_become_keywords(written, read):
    assert with_keywords(written) == (read or written)


def test_functions_and_methods_name_keywords(tmp_path):
    result = stpdask.decompose(np.eye(8), tmp_path / "s", block=2, rank=1)
    calls = {
        "overwrite=True": lambda: stpdask.decompose(np.eye(8), tmp_path / "s", block=2, rank=1),
        "`rank`, `max_error` and `max_cr`": lambda: stpdask.decompose(np.eye(8)),
        "downsample=0": lambda: result.reconstruct(downsample=0),
        "`term`": lambda: result.factors(term=3),
        "axes='ZYX'": lambda: stpdask.read(np.eye(8), axes="ZYX"),
    }
    for words, call in calls.items():
        with pytest.raises(stpdask.InputError) as refusal:
            call()
        assert words in str(refusal.value) and "--" not in str(refusal.value)
