"""`restore` beside interpolation, the nuclear-norm methods and scikit-image's denoisers, on real data.

The inputs are 256² of four photographs, and every second band of pines. The PSNR is over all samples. Stripes
are one to four rows of every sixteen, and outliers are uniform over the range. Times are of single library
calls; ours include the trial fill and writing a file. The peers are in restore_peers.py.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import skimage.data
from matplotlib.figure import Figure
from numpy.typing import NDArray

import stpdask
from benchmarks import restore_peers as peers
from benchmarks.data import load
from benchmarks.page import DOCS, check, table

SIGMA = 25 / 255
NUCLEAR, ROBUST = "tensor nuclear norm", "tensor robust PCA"
LINEAR, BIHARMONIC = ("linear interpolation", peers.linear), ("biharmonic inpainting", peers.biharmonic)


def _inputs() -> dict[str, NDArray[Any]]:
    """Each scaled to 0..1, which is the peak of its PSNR."""
    inputs = {
        "astronaut": skimage.data.astronaut()[::2, ::2],
        "flower": load("flower")[500:756, 1100:1356],
        "elephants": load("elephants")[1500:1756, 3000:3256],
        "kleiber": load("kleiber")[1200:2224:4, 2200:3224:4],
    }
    pines = load("pines")[..., ::2].astype(float)
    return {name: a / 255 for name, a in inputs.items()} | {"pines": (pines - pines.min()) / np.ptp(pines)}


def _stripes(shape: tuple[int, ...], random: np.random.Generator) -> NDArray[Any]:
    """One to four rows of every sixteen."""
    widths = random.integers(1, 5, shape[0] // 16 + 1).repeat(16)[: shape[0]]
    return np.broadcast_to(((np.arange(shape[0]) - 6) % 16 < widths)[:, None, None], shape)


def _cases(a: NDArray[Any]) -> dict[str, tuple[NDArray[Any], dict[str, Any], dict[str, Callable[[], Any]]]]:
    """For each kind of damage: the damaged input, the options of `restore`, and the peers."""
    random = np.random.default_rng(0)

    def holes(missing: NDArray[Any], *others: Any) -> Any:
        missing, given = np.broadcast_to(missing, a.shape), np.where(missing, np.nan, a)
        return given, {}, {name: lambda f=f: f(np.nan_to_num(given), missing) for name, f in others}

    spiked = np.where(random.random(a.shape) < 0.1, random.random(a.shape), a)
    noisy = a + random.normal(0, SIGMA, a.shape)
    # A triangulation for each of a cube's slices would take most of the section's time.
    scattered = [(NUCLEAR, peers.nuclear_norm), *[LINEAR] * (a.shape[2] <= 3)]
    return {
        "20% of the samples known": holes(random.random(a.shape) > 0.2, *scattered),
        "50% of the samples known": holes(random.random(a.shape) > 0.5, *scattered),
        "50% of the pixels known": holes(random.random((*a.shape[:2], 1)) > 0.5, LINEAR, BIHARMONIC),
        "Stripes": holes(_stripes(a.shape, random), LINEAR, BIHARMONIC),
        "10% outliers": (spiked, {"outliers": True}, {ROBUST: lambda: peers.robust_pca(spiked)}),
        "Noise of 25 in 255": (
            noisy,
            {"noise": SIGMA},
            {
                "wavelets": lambda: peers.wavelet(noisy, SIGMA),
                "non-local means": lambda: peers.nonlocal_means(noisy, SIGMA),
            },
        ),
    }


def _restore(folder: Path, given: NDArray[Any], **options: Any) -> NDArray[Any]:
    stpdask.restore(given, folder / "out.npy", overwrite=True, **options)
    return np.load(folder / "out.npy")


def _psnr(a: NDArray[Any], b: NDArray[Any]) -> float:
    return float(-10 * np.log10(np.mean((a - b.clip(0, 1)) ** 2)))


def run(folder: Path) -> str:
    inputs = _inputs()
    _picture(folder)  # which also loads the compiled loops
    found: dict[str, dict[str, dict[str, tuple[float, float]]]] = {}
    for name, a in inputs.items():
        for damage, (given, options, others) in _cases(a).items():
            ours = {"`restore`": lambda given=given, options=options: _restore(folder, given, **options)}
            for method, work in (ours | others).items():
                start = time.perf_counter()
                result, seconds = work(), time.perf_counter() - start
                found.setdefault(damage, {}).setdefault(method, {})[name] = (_psnr(a, result), seconds)
    rows = []
    for damage, methods in found.items():
        own = methods["`restore`"]
        for method, scores in methods.items():
            gain, ours, theirs = np.mean(
                [(own[n][0] - db, own[n][1], s) for n, (db, s) in scores.items()], axis=0
            )
            cells = [f"{scores[name][0]:.1f}" if name in scores else "" for name in inputs]
            versus = ["", ""] if scores is own else [f"**{gain:+.1f}**", f"{theirs / ours:.2g}"]
            rows.append([damage * (scores is own), method, *cells, f"{theirs:.2g}", *versus])
            if method in (NUCLEAR, ROBUST, LINEAR[0], BIHARMONIC[0]):
                check(f"{damage}, dB over {method}", gain, {NUCLEAR: 4, ROBUST: 6}.get(method, 0))
            if method == NUCLEAR:
                check(f"{damage}, times faster than {method}", theirs / ours, 5)
    headings = ["Damage", "Method", *inputs, "Mean seconds", "Our gain, dB", "Its time over ours"]
    return f"{table(headings, rows)}\n\n{_low_rank(folder)} {_tiling(folder)}"


def _low_rank(folder: Path) -> str:
    random = np.random.default_rng(0)
    a = stpdask.algebra.t_product(random.normal(size=(100, 3, 10)), random.normal(size=(3, 100, 10)))
    a, missing = (a - a.min()) / np.ptp(a), random.random(a.shape) < 0.5
    ours, theirs = _restore(folder, np.where(missing, np.nan, a)), peers.nuclear_norm(a, missing)
    return (
        "On a random tensor of tubal rank 3 with half its samples known, `restore` gets "
        f"{_psnr(a, ours):.1f} dB and the {NUCLEAR} {_psnr(a, theirs):.1f}."
    )


def _tiling(folder: Path) -> str:
    a = load("flower")[200:1224, 600:1624] / 255
    given = np.where(np.random.default_rng(0).random((1024, 1024, 1)) < 0.5, np.nan, a)
    tiled = _psnr(a, _restore(folder, given))
    with patch("stpdask.plan.restore.SIDES", (1024,)):
        whole = _psnr(a, _restore(folder, given))
    check("dB between tiles and the whole", abs(tiled - whole), 0.2, at_most=True)
    return f"Half the pixels of 1024² of flower give {tiled:.2f} dB in four tiles, and {whole:.2f} as one."


def _picture(folder: Path) -> None:
    a = skimage.data.astronaut()[20:276, 100:356] / 255
    cases, figure = _cases(a), Figure(figsize=(10, 5.5), layout="constrained")
    shown = ("20% of the samples known", "Stripes", "10% outliers", "Noise of 25 in 255")
    for damage, panels in zip(shown, figure.subplots(2, len(shown)).T, strict=True):
        given, options, _ = cases[damage]
        after = _restore(folder, given, **options)
        for axes, pixels, title in zip(
            panels, (given, after), (damage, f"restored: {_psnr(a, after):.1f} dB"), strict=True
        ):
            axes.imshow(np.nan_to_num(pixels).clip(0, 1), interpolation="nearest")
            axes.set_title(title, fontsize=10)
            axes.axis("off")
    figure.savefig(DOCS / "pictures" / "restore.jpg", dpi=110, pil_kwargs={"quality": 80})
