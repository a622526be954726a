import numpy as np
import pytest
from numpy.testing import assert_array_equal

from stpdask.base.raster import Window
from stpdask.base.settings import ReadSettings
from stpdask.base.settings.restore import DamageSettings
from stpdask.io.opening import open_source
from stpdask.io.readers.derived.damaged import Damaged

CLEAN = np.linspace(1000, 2000, 400 * 100 * 3).reshape(400, 100, 3)
WHOLE = Window.whole(CLEAN.shape)


def damaged(**settings):
    return Damaged(open_source(CLEAN, ReadSettings()), DamageSettings(**settings))


@pytest.mark.parametrize(("name", "constant"), [("samples", ()), ("pixels", (2,)), ("rows", (1, 2))])
def test_drops_have_their_share_and_shape_and_hide_the_truth(name, constant):
    source = damaged(**{f"drop_{name}": 0.3})
    mask = source.mask(WHOLE)
    assert mask.mean() == pytest.approx(0.3, abs=0.06)
    assert [axis for axis in range(3) if (mask.all(axis) == mask.any(axis)).all()] == list(constant)
    assert_array_equal(source.read(WHOLE), np.where(mask, 0, CLEAN))


def test_noise_and_outliers_are_as_asked():
    assert (damaged(add_noise=5).read(WHOLE) - CLEAN).std() == pytest.approx(5, rel=0.02)
    pixels = damaged(add_outliers=0.1).read(WHOLE)
    assert (pixels != CLEAN).mean() == pytest.approx(0.1, abs=0.005)
    assert np.percentile(pixels[pixels != CLEAN], (0, 50, 100)) == pytest.approx((1000, 1500, 2000), rel=0.02)


def test_damage_follows_the_seed_and_not_the_window():
    settings = {"drop_samples": 0.1, "drop_rows": 0.1, "add_outliers": 0.1, "add_noise": 2}
    part, source = Window(slice(7, 50), slice(31, 32), slice(1, 3)), damaged(**settings)
    assert_array_equal(damaged(**settings).read(part), source.read(WHOLE)[part])
    assert_array_equal(source.mask(part), source.mask(WHOLE)[part])
    assert (damaged(**settings, seed=1).read(WHOLE) != source.read(WHOLE)).mean() > 0.9
