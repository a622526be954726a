import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose

import stpdask
from stpdask.algebra import stp_svd
from tests.pictures import noise, photograph


@pytest.mark.parametrize(
    ("slices", "rank", "transform", "expected"),
    [
        (6, "4,0,...", "dft", [4, 0, 0, 0, 0, 0]),
        (6, [4, 3, 1, ...], "dft", [4, 3, 1, 1, 1, 3]),
        (6, "4, 3, 1, …", "dct", [4, 3, 1, 1, 1, 1]),
        (3, "4,3,0,...", "dft", [4, 3, 3]),
        (1, "4,0,...", "dft", [4]),
    ],
)
def test_the_last_rank_is_for_all_further_slices(tmp_path, slices, rank, transform, expected):
    a = noise((12, 18, slices))
    assert (
        stpdask.decompose(a, tmp_path / "s", block=2, rank=rank, transform=transform).block_rank == expected
    )
    assert stpdask.decompose(a, block=2, rank=5, transform=transform).truncate(rank).block_rank == expected
    if transform == "dft":
        assert_allclose(stp_svd(a, 2, rank)[1], stp_svd(a, 2, expected)[1])


@pytest.mark.parametrize(
    ("rank", "cause"),
    [
        ("...", "whole number"),
        ("4,...,2", "whole number"),
        ("0,...", "at least 1"),
        ("0,0,0,2,...", "each would be 0"),
        ("4,3,2,1,...", "conjugates"),
        ("4,3,3,3,1,...", "lists 4"),
    ],
)
def test_what_is_no_list_of_ranks_is_refused(rank, cause):
    with pytest.raises(stpdask.InputError, match=cause):
        stpdask.decompose(noise((12, 18, 3)), block=2, rank=rank)


@pytest.mark.parametrize("options", [{"block": 1}, {"block": (4, 6)}, {"block": 3, "terms": 2}])
def test_max_cr_takes_the_largest_rank_within_it(options):
    a = photograph(100, 130)
    at_five = stpdask.decompose(a, rank=5, **options)
    assert stpdask.decompose(a, max_cr=at_five.cr, **options).storage == at_five.storage
    below = stpdask.decompose(a, max_cr=at_five.cr * (1 - 1e-9), **options)
    assert below.storage == stpdask.decompose(a, rank=4, **options).storage
    assert stpdask.decompose(a, max_cr=9, **options).cr == stpdask.decompose(a, rank="full", **options).cr
    with pytest.raises(stpdask.InputError, match="Cr at rank 1 is"):
        stpdask.decompose(a, max_cr=1e-3, **options)


def test_max_cr_chooses_the_block_with_the_least_error():
    a = photograph(256, 256)
    errors = [stpdask.decompose(a, max_cr=0.03, block=block).model_error for block in (1, 2, 4, 8, 16)]
    assert stpdask.decompose(a, max_cr=0.03).model_error == pytest.approx(min(errors))


def test_a_sweep_shares_the_work_of_its_max_crs_and_says_their_ranks(tmp_path):
    np.save(tmp_path / "a.npy", photograph(100, 130))
    grid = [{"block": 2, "max_cr": [0.05, 0.1]}, {"block": 2, "rank": ["3,1,..."]}]
    config = {"inputs": "a.npy", "output": "out", "metrics": "model_error", "grid": grid}
    (tmp_path / "sweep.yaml").write_text(yaml.safe_dump(config))
    rows = stpdask.sweep(tmp_path / "sweep.yaml").runs
    assert [(row.max_cr, row.rank, row.shared) for row in rows] == [
        (0.05, 5, True),
        (0.1, 11, True),
        (None, "3,1,...", True),
    ]
