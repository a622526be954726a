"""The worked example pipelines/video_background.py."""

import runpy

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import stpdask
from tests.pictures import photograph
from tests.system import ROOT


@pytest.mark.parametrize("axes", ["TYXS", "TYX"])
def test_the_example_finds_the_background_and_the_mover(axes, tmp_path, monkeypatch):
    # Unrelated colours, so that each makes a stronger component than the mover does.
    scene = np.dstack([photograph()[top : top + 192 : 3, 100:388:3, 1] // 2 for top in (0, 150, 300)])
    scene = scene if axes == "TYXS" else scene[..., 1]
    light = np.linspace(0.8, 1.2, 24).reshape(-1, *[1] * scene.ndim)
    film, mover = (light * scene).round().astype("u1"), np.zeros((24, 64, 96), bool)
    for frame in range(24):
        mover[frame, 30:34, 4 * frame : 4 * frame + 4] = True
    film[mover] = 255
    tifffile.imwrite(tmp_path / "film.tif", film, metadata={"axes": axes})

    monkeypatch.setattr("sys.argv", ["", str(tmp_path / "film.tif"), str(out := tmp_path / "out")])
    script = str(ROOT / "pipelines" / "video_background.py")
    runpy.run_path(script, run_name="__main__")
    np.testing.assert_array_equal(zarr.open_array(out / "movers.zarr")[:], mover)
    assert np.abs(stpdask.open(out / "background.stp.zarr").reconstruct() - light * scene).mean() < 1.5
    assert Image.open(out / "movers.png").width == 1200
    with pytest.raises(SystemExit):
        runpy.run_path(script, run_name="__main__")
