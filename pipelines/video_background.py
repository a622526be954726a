"""Split the video of a fixed camera into its background and whatever moves in front of it.

The frames of a still scene are nearly multiples of one picture for each colour, so a few principal components
along time hold the background, with its changes of light. What they leave, the residual, is the movers.

    python pipelines/video_background.py street.avi runs/background
"""

import argparse
import math
from pathlib import Path

import dask.array as da
import numpy as np
from matplotlib.figure import Figure

import stpdask

SHOWN_FRAMES = 3


def fit_background(video: stpdask.Image, store: Path, components: int) -> stpdask.Decomposition:
    """Keep the leading components whole, and nothing of the others."""
    _, rows, columns, *_ = video.shape
    slices = math.prod(video.shape) // (rows * columns)
    rank = [min(rows, columns)] * components + [0] * (slices - components)
    return stpdask.decompose(video, store, transform="pca", block=1, rank=rank, quiet=False)


def draw(path: Path, frames: da.Array, backgrounds: da.Array, movers: da.Array) -> None:
    """Draw a few frames, each beside its background and its movers."""
    count, rows, columns, *_ = frames.shape
    figure = Figure(figsize=(12, (4 * rows / columns + 0.3) * SHOWN_FRAMES), layout="constrained")
    for index, row in enumerate(figure.subplots(SHOWN_FRAMES, 3)):
        number = count * (2 * index + 1) // (2 * SHOWN_FRAMES)
        frame, background, moving = da.compute(frames[number], backgrounds[number], movers[number])
        white = max(frame.max(), 1)
        cut_out = frame.copy()
        cut_out[~moving] = white
        panels = {f"frame {number}": frame, "background": background, "movers": cut_out}
        for axes, (title, pixels) in zip(row, panels.items(), strict=True):
            axes.imshow(np.clip(pixels / white, 0, 1), cmap="gray", vmin=0, vmax=1)
            axes.set_title(title)
            axes.axis("off")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("video", help="a video, or any stack with the axes TYX or TYXS")
    parser.add_argument("folder", type=Path, help="a new folder for the results")
    parser.add_argument("--components", type=int, help="of the background; default: one for each colour")
    parser.add_argument("--threshold", type=float, default=50, help="the least residual of a mover")
    arguments = parser.parse_args()
    folder, axes = arguments.folder, stpdask.read(arguments.video).axes
    if folder.exists() and any(folder.iterdir()):
        parser.error(f"{folder} is not empty; choose a new folder")
    if axes not in ("TYX", "TYXS"):
        parser.error(f"{arguments.video} has the axes {axes}, not TYX or TYXS")

    # A video gives whole frames, and the model gives all frames of a tile. A chunked copy serves both.
    stpdask.ingest(arguments.video, folder / "frames.zarr", quiet=False)
    video = stpdask.read(folder / "frames.zarr")
    colours = video.shape[3] if axes == "TYXS" else 1
    background = fit_background(video, folder / "background.stp.zarr", arguments.components or colours)

    # All of this is lazy, so the video is never in memory.
    movers = abs(background.residual(video)) > arguments.threshold
    if axes == "TYXS":
        movers = movers.any(axis=3)
    movers.to_zarr(folder / "movers.zarr")

    movers = da.from_zarr(folder / "movers.zarr")
    draw(folder / "movers.png", video.data, background.reconstruct(), movers)
    share = movers.mean().compute()
    print(f"The background has an error of {background.model_error:.3f}, and {share:.1%} of the pixels move.")
    print(f"Look at {folder / 'movers.png'}. {folder / 'movers.zarr'} is true wherever something moves.")


if __name__ == "__main__":
    try:
        main()
    except stpdask.StpdaskError as error:
        raise SystemExit(str(error)) from None
