"""Stored bytes against recorded figures. A coder that chooses badly still keeps its promise, so only these
notice. Record a new figure when a change makes a store smaller."""

import numpy as np
import pytest
from scipy import ndimage

import stpdask
from tests import pictures
from tests.api.compress.pictures import field, landscape, photons
from tests.system import arrays


def shapes():
    """Flat areas with soft edges."""
    areas = (field(2, 1024, 1024, width=20) > 0) * 1000.0
    return ndimage.gaussian_filter(areas, 1).astype("float32").transpose(1, 2, 0)


pytestmark = pytest.mark.filterwarnings("ignore::stpdask.StpdaskWarning")

INPUTS = {
    "photograph": lambda: pictures.photograph(256, 384),
    "counts": lambda: photons(200 + 2000 * landscape(96, 96, 24)),
    "labels": lambda: (np.digitize(field(256, 256), [-1, 0, 1]) * 997).astype("uint16"),
    "volume": lambda: field(32, 96, 96).astype("float32"),
    "cube": lambda: landscape(96, 96, 48).astype("float32"),
    "large cube": lambda: landscape(256, 256, 32).astype("float32"),
    "large shapes": shapes,
}
RECORDED = [
    ("photograph", "psnr", 32, 4_377),
    ("photograph", "psnr", 42, 25_380),
    ("photograph", "max_abs_error", 2, 62_296),
    ("photograph", "lossless", True, 128_778),
    ("counts", "max_error", 0.03, 5_614),
    ("counts", "max_abs_error", 10, 89_557),
    ("counts", "lossless", True, 210_898),
    ("labels", "max_abs_error", 2, 2_980),
    ("volume", "psnr", 60, 6_383),
    ("volume", "lossless", True, 940_534),
    # Under a bound, the step of a small section is estimated,
    ("volume", "max_abs_error", 0.01, 11_336),
    ("volume", "max_abs_error", 0.1, 4_869),
    ("cube", "max_abs_error", 0.03, 5_882),
    # and that of a large one is then improved by trials.
    ("large cube", "max_abs_error", 0.03, 25_703),
    ("large shapes", "max_abs_error", 1, 255_258),
]


@pytest.mark.parametrize(("name", "setting", "value", "recorded"), RECORDED)
def test_a_store_has_its_recorded_size(tmp_path, name, setting, value, recorded):
    stpdask.compress(INPUTS[name](), tmp_path / "s", workers=1, **{setting: value})
    without_manifest = sum(map(len, arrays(tmp_path / "s").values()))
    assert without_manifest == pytest.approx(recorded, rel=0.03)
