"""Estimates choose a section's coding, and seldom code it twice."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import stpdask
from stpdask.base.raster import Metadata
from stpdask.kernels.coding import Demand, SourceTile, ans
from stpdask.kernels.coding.lossy import SourcePlanes

RANDOM = np.random.default_rng(0)
SHAPE = (128, 128, 48)
FIELD = gaussian_filter(RANDOM.normal(size=SHAPE), 3) * 6e4
NOISY = np.rint(FIELD + RANDOM.normal(2e4, 30, SHAPE)).astype("u2")


def coded(pixels, **demand):
    return SourceTile(pixels, Metadata()).code(Demand.alike(pixels.shape[2], **demand))


@pytest.fixture
def codings(monkeypatch):
    """The ways in which a whole section has been coded."""
    found = []

    def counted(name):
        original = getattr(SourcePlanes, name)

        def method(self, *arguments):
            if self.planes.size == NOISY.size:
                found.append(name)
            return original(self, *arguments)

        return method

    for name in ("exact", "on_grid", "as_terms"):
        monkeypatch.setattr(SourcePlanes, name, counted(name))
    return found


@pytest.mark.parametrize(("bound", "way"), [(3, "on_grid"), (150, "as_terms")])
def test_a_bounded_tile_is_coded_once_and_the_better_way(codings, bound, way):
    size = coded(NOISY, bound=bound).size
    assert codings == [way]
    source = SourcePlanes(NOISY.transpose(2, 0, 1).copy(), None, [], Demand.alike(48, bound=bound))
    bounds = np.full(48, bound + 0.5)
    rivals = [source.on_grid(2 * bounds), source.exact()]
    rivals += [source.corrected(*source.as_terms(source.transform(f * bounds, None))) for f in (1.5, 2.5, 4)]
    assert size < 1.1 * min(rival.size for rival in rivals)


@pytest.mark.parametrize(
    "pixels",
    [
        np.tile(RANDOM.integers(0, 60000, (16, 16, 1), "u2"), (8, 8, 48)),
        (np.digitize(FIELD, [-900, 0, 900]) * 997).astype("u2"),
        (np.digitize(FIELD, [-900, 0, 900]) * 0.37).astype("f4"),
        np.add.outer(np.add.outer(7 * np.arange(128), 11 * np.arange(128)), 13 * np.arange(48)).astype("i4"),
        (RANDOM.random(SHAPE) < 0.002) * RANDOM.integers(0, 60000, SHAPE, "u2"),
        np.tile(RANDOM.normal(size=(1, 512, 1)), (512, 1, 1)).astype("f4"),
        NOISY[:, :, :4].repeat(2, 0).repeat(2, 1),
    ],
    ids=["pattern", "labels", "float labels", "ramp", "spots", "equal rows", "enlarged"],
)
def test_a_bound_costs_no_more_than_an_exact_copy(pixels):
    bound = 0.01 if pixels.dtype.kind == "f" else 2
    assert coded(pixels, bound=bound).size <= 1.02 * coded(pixels, bound=0).size


def test_few_values_end_as_an_exact_copy_without_adjusting(tmp_path):
    levels = np.maximum(2 * FIELD / FIELD.std() + 0.35 * RANDOM.normal(size=SHAPE), 0)
    result = stpdask.compress((np.rint(levels) * 62.5).astype("i2"), tmp_path / "s", psnr=38)
    assert result.max_abs_error == 0
    assert list(result.info().passes) == ["profile", "code", "pack"]


def test_reciprocals_divide_exactly():
    for width, inverse in enumerate(ans.reciprocals().view("u8").tolist()[1:], 1):
        for state in (width * 2**40 - 1, width * (2**40 - 1), width - 1):
            assert (4 * state * inverse >> 64) >> width.bit_length() == state // width


def test_holes_do_not_hide_that_a_field_is_smooth():
    holed = np.where(RANDOM.random(SHAPE) < 0.05, np.nan, FIELD)
    mask = coded(np.isnan(holed), bound=0).size
    assert coded(holed, bound=100).size - mask < 2 * coded(FIELD, bound=100).size
