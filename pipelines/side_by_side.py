"""A colour picture beside its stores, whole and close up: side_by_side.py SRC STORE... OUT.png"""

import sys

from matplotlib.figure import Figure

import stpdask


def method(result: stpdask.Result) -> str:
    if not isinstance(result, stpdask.Decomposition):
        return "compress"
    rank = f"rank {max(result.block_rank)}"
    return (
        f"T-SVD, {rank}" if result.block == (1, 1) else "STP-SVD, block {}x{}, ".format(*result.block) + rank
    )


source, *stores, out = sys.argv[1:]
original = stpdask.read(source).data
panels = [(f"original\n{original.nbytes / 1e6:.1f} MB raw", original)]
for store in stores:
    result, measured = stpdask.open(store), stpdask.evaluate(source, store)
    figures = f"{result.stored_bytes / 1e6:.2f} MB, {measured.psnr:.1f} dB, {result.info().seconds:.2f} s"
    print(f"{method(result):<30} {figures}")
    panels.append((f"{method(result)}\n{figures}", result.reconstruct()))

rows, columns = original.shape[:2]
top, left, step = int(0.2 * rows), int(0.5 * columns), max(1, columns // 1300)
figure = Figure(figsize=(4 * len(panels), 5.3), layout="constrained")
for (title, pixels), (whole, close) in zip(
    panels, figure.subplots(2, len(panels), height_ratios=(2, 2.7)).T, strict=True
):
    whole.imshow(pixels[::step, ::step].compute())
    close.imshow(pixels[top : top + 260, left : left + 390].compute(), interpolation="nearest")
    whole.set_title(title)
    whole.axis("off")
    close.axis("off")
figure.savefig(out, dpi=100)
