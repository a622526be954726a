"""Draws pictures/terms.png for the concepts page: draw_terms.py OUT.png. It needs scikit-image."""

import sys

import numpy as np
import skimage.data
from matplotlib.figure import Figure

import stpdask
from stpdask.algebra import nearest_kronecker

BLOCK, RANK = (4, 4), 12

a = skimage.data.camera()[60:252, 160:352].astype(float)
b, c = nearest_kronecker(a, BLOCK)
full, cut = (stpdask.decompose(a, block=BLOCK, rank=rank) for rank in ("full", RANK))
panels = {
    f"A, 192 x 192\n{a.size:,} numbers": a,
    "B, 48 x 48\none number for each block": b,
    f"C, 4 x 4: one block\nnearly flat: {c.min():.3f} to {c.max():.3f}": c,
    f"B ⊗ C\nerror {full.model_error:.3f}": np.kron(b, c),
    f"B at rank {RANK}, ⊗ C\nerror {cut.model_error:.3f}, {cut.storage:,} numbers": cut.reconstruct(),
}
figure = Figure(figsize=(12, 3.1), layout="constrained")
for axes, (title, pixels) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
    axes.imshow(pixels, cmap="gray", interpolation="nearest")
    axes.set_title(title, fontsize=10)
    axes.axis("off")
figure.savefig(sys.argv[1], dpi=85, metadata={"Software": None})
