"""The plot of the error at each rank, which a notebook shows beside a `Decomposition`."""

import io

import numpy as np

from stpdask.store.factored import FactoredModel
from stpdask.store.truncation import is_estimated, rank_curve

MARKED_RANKS = 30
"""Up to this many ranks, each has a dot."""
LOG_SPAN = 20
"""Errors that fall by more than this factor get a logarithmic axis."""


def error_plot(model: FactoredModel) -> bytes:
    """Return it as a PNG, with the ranks below and their Cr above."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    errors, storage = rank_curve(model)
    ranks = np.arange(1, len(errors) + 1)
    figure = Figure(figsize=(3.8, 2.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(ranks, errors, marker="." if len(ranks) <= MARKED_RANKS else "")
    axes.set(xlabel="rank", ylabel="model error, estimated" if is_estimated(model) else "model error")
    if errors[0] > LOG_SPAN * errors[-1]:
        axes.set_yscale("log", nonpositive="mask")
    else:
        axes.set_ylim(bottom=0)
    ticks = np.asarray(MaxNLocator(4, integer=True).tick_values(1, ranks[-1]))
    ticks = np.unique(ticks[ticks <= ranks[-1]].round().clip(1).astype(int))
    axes.set_xticks(ticks)
    axes.grid(alpha=0.3)
    above = axes.secondary_xaxis("top", xlabel="Cr")
    above.set_xticks(ticks, [f"{count / np.prod(model.layout.shape):.2g}" for count in storage[ticks - 1]])
    figure.savefig(file := io.BytesIO(), format="png", dpi=100)
    return file.getvalue()
