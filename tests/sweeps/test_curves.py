"""The points of a sweep's curves."""

from stpdask.base.report import Report
from stpdask.base.settings import RunSettings, SweepSettings
from stpdask.sweeps.config import load_config
from stpdask.sweeps.curves import PLOTTED, curves_of_means
from stpdask.sweeps.summary import Mean


def test_a_mean_is_over_the_runs_that_finished():
    config = load_config({"inputs": "a.npy", "grid": {"block": 2, "rank": 3}}, SweepSettings(), RunSettings())
    rows = [Report(dict.fromkeys(PLOTTED), psnr=psnr) for psnr in (30.0, 40.0)]
    inputs = ["a.npy", "b.npy", "failed.npy"]
    (curve,) = curves_of_means([Mean(config.listed[0], rows, frozenset(inputs), inputs)])
    (mark,) = curve.marks
    assert (mark.figures, mark.share) == ({"psnr": 35.0}, "2/3")
