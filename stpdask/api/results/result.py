"""What every result offers, whether `decompose` or `compress` made it."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
from numpy.typing import NDArray

from stpdask.api.options import (
    ChunksLike,
    PathLike,
    ReadOptions,
    RegionLike,
    SourceLike,
    SpanLike,
    WholeLike,
    WriteOptions,
)
from stpdask.api.results.arguments import chosen_chunks, chosen_term
from stpdask.api.results.display import levels_of, notebook_html, place_of
from stpdask.api.results.info_fields import UNRECORDED, Info
from stpdask.api.results.sources import open_whole
from stpdask.base.errors import InputError, import_extra
from stpdask.base.meaning.fields import summary
from stpdask.base.raster import Raster
from stpdask.base.settings import FactorsSettings, ReadSettings, ViewSettings, parse
from stpdask.passes.lazy import labelled, lazy_array
from stpdask.passes.residual import residual
from stpdask.store.arrays import ZarrArrays
from stpdask.store.factored import FactoredModel
from stpdask.store.manifest import FORMAT_VERSION
from stpdask.store.model import Model
from stpdask.store.opening import stored_bytes
from stpdask.store.tensors import factor_tensors
from stpdask.store.unrounded import Unrounded
from stpdask.store.view import view

if TYPE_CHECKING:
    from dask.array import Array
    from xarray import DataArray

LEVEL_CHUNK_SAMPLES = 2**20
"""A viewer computes whole chunks, so those of a pyramid are about a screenful."""


def _figures(model: Model) -> dict[str, Any]:
    """The manifest's figures, with a number again where JSON could hold only null."""
    figures: dict[str, Any] = dict(model.manifest.figures)
    if model.manifest.kind == "compress":
        psnr = math.inf if figures["relative_error"] == 0 else math.nan
        numbers = {"psnr": psnr, "worst_slice_psnr": psnr, "data_range": math.inf}
        figures |= {name: numbers[name] for name in numbers if figures.get(name, 0) is None}
        # Older stores do not record these.
        for name, value in ("max_abs_error", None), ("worst_slice", None), ("worst_slice_psnr", None):
            figures.setdefault(name, value)
    figures["warnings"] = list(map(str, figures.get("warnings", ())))
    return figures


class Result:
    """A store, or factors in memory. Every figure that `info` lists is an attribute too.

    Attributes
    ----------
    shape, axes, dtype
        The source's.
    store : str or None
        Where it is. None for factors in memory, and for a truncated result until it is saved.
    block : (int, int)
    model_error : float
        Relative Frobenius error before rounding to `dtype`, known without reconstructing. For `compress` it
        is the same number as `relative_error`. No error counts padding or holes.
    cr : float or None
        The paper's Cr: numbers kept over numbers in the source. None for `compress`.
    relative_error : float
        Measured on the pixels that `reconstruct` gives. `decompose` has it only with ``max_error``, with
        holes, or with a complex matrix on real input.
    psnr, data_range, step : float
        Only `compress` has these and the following. The PSNR of an exact copy is ``inf``.
    max_abs_error, worst_slice, worst_slice_psnr
        The largest error of a sample; the slice with the lowest PSNR against its own range; and that PSNR.
        None for a store that was made before they were recorded.
    warnings : list of str
        What the run left out of its source, and for `compress` any other harm. Both kinds have it.
    default : str
        Only where `compress` had no target: 'exact' or 'photograph'.

    Notes
    -----
    The lazy arrays of an unchanged store have the same names at each opening, such as ``stpdask-pixels-…``,
    so Dask shares their work. A residual, a projection or a product keeps its name while the other data are
    unchanged too, as told by a NumPy array's hash or a file's size and time. A memory-mapped array gives a
    new name each time.

    Workers must be able to reach the store. Factors in memory of 1 MB or more are sent to the workers once,
    when a lazy array is made while a ``Client`` is active. The array still computes on threads, and after the
    client has closed. To use it on another client at the same time, or to pickle it, give the result a store.

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> result = stpdask.decompose(np.ones((40, 60, 3), "uint8"), "ones.stp.zarr", block=(4, 6), rank=1)
    >>> result.shape, result.block, result.model_error < 1e-6
    ((40, 60, 3), (4, 6), True)
    """

    relative_error: float
    psnr: float
    data_range: float
    step: float
    max_abs_error: float | None
    worst_slice: int | None
    worst_slice_psnr: float | None
    warnings: list[str]
    default: str

    def __init__(self, model: Model) -> None:
        self._model, self._figures = model, _figures(model)
        self.shape: tuple[int, ...] = model.layout.shape
        self.axes: str = model.layout.axes
        self.dtype: np.dtype[Any] = model.layout.dtype
        self.store: str | None = model.name if isinstance(model.arrays, ZarrArrays) else None
        self.block: tuple[int, int] = model.block
        self.model_error: float = model.manifest.figures["model_error"]
        self.cr: float | None = model.manifest.figures["cr"]

    if not TYPE_CHECKING:  # a checker that saw it would accept any misspelling

        def __getattr__(self, name: str) -> Any:
            if not name.startswith("_") and name in self._figures:
                return self._figures[name]
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._figures})

    def __repr__(self) -> str:
        sides = " x ".join(map(str, self.shape))
        about = "about " if "model_error" in self._figures.get("estimated", ()) else ""
        return (
            f"<{type(self).__name__} {place_of(self._model)}: {sides} {self.dtype.name}, "
            f"block {self.block[0]}x{self.block[1]}, error {about}{self.model_error:.4g}>"
        )

    def _repr_html_(self) -> str:
        return notebook_html(self._model, self.info())

    @cached_property
    def stored_bytes(self) -> int | None:
        """Every byte of the store's files. None for factors in memory."""
        return stored_bytes(self._model)

    @property
    def compression_ratio(self) -> float | None:
        """Raw bytes over `stored_bytes`."""
        return self._model.layout.nbytes / self.stored_bytes if self.stored_bytes else None

    @property
    def transform(self) -> str | NDArray[Any]:
        """The name of the transform along mode 3."""
        return str(self._figures["transform"])

    def reconstruct(
        self,
        region: RegionLike | None = None,
        slices: SpanLike | None = None,
        downsample: WholeLike = 1,
        *,
        chunks: ChunksLike | None = None,
        rounded: bool = True,
    ) -> "Array":
        """The pixels as a lazy Dask array with the source's axis order and dtype.

        Slicing it reads only what the slice covers.

        Parameters
        ----------
        region, slices, downsample
            As for `stpdask.reconstruct`.
        chunks : optional
            Any that Dask takes. Each is decoded on its own, with no rechunking.
        rounded : bool
            False gives the model's own values as floats, neither rounded nor clipped, with NaN for holes.

        Examples
        --------
        >>> import numpy as np, stpdask
        >>> result = stpdask.decompose(np.full((40, 60), 7, "uint8"), block=4, rank=1)
        >>> result.reconstruct()[10:12, 20:23].compute().tolist()
        [[7, 7, 7], [7, 7, 7]]
        >>> result.reconstruct(downsample=4).shape
        (10, 15)
        """
        (settings,) = parse({"region": region, "slices": slices, "downsample": downsample}, ViewSettings)
        model = self._model if rounded else Unrounded(self._model)
        raster = view(model, settings)
        wanted = None if chunks is None else chosen_chunks(raster, chunks)
        label = "pixels" if rounded else "model"
        return lazy_array(raster, chunks=wanted, label=label, identity=(model.fingerprint(), settings))

    def residual(self, source: SourceLike, **options: Unpack[ReadOptions]) -> "Array":
        """Return the source less the model, as lazy floats that are neither rounded nor clipped.

        Parameters
        ----------
        source : path, URL, glob, `Image`, or NumPy, Dask, Zarr or xarray array
            It is read as it was for the run, unless an option such as ``axes`` says otherwise.

        Returns
        -------
        Dask array of the source's shape
            Holes are NaN. The values are the model's stored numbers, before any scale and offset. The chunks
            are near the source's own and at most 64 MiB, so a lazy source is never shuffled.

        Notes
        -----
        These rules also hold for `Decomposition.project`, ``@`` and `evaluate`.

        **Axes** are matched by the names that the source had, and otherwise by their letters, in any order.
        ``axes`` overrides the names. Names that the model does not know get a warning if they suggest another
        order, as xarray's ``dim_1, dim_0`` do. Samples are paired by position, with a warning where
        coordinates differ.

        **Scale and offset.** A model of a packed file holds stored numbers, and one of unpacked data holds
        values. Where one side is packed, the data are converted to the model's numbers if the other side is
        packed too, has units, or was unpacked by xarray. Bare integers of the same type are taken as stored
        numbers. In any other case, and where scales differ from slice to slice, the numbers are taken as they
        are, with a warning. Different units get a warning, and are not converted.

        **A NumPy array** is copied, so its buffer may be used again. A memory-mapped array is not, and must
        stay unchanged until the result is computed.

        Examples
        --------
        >>> import numpy as np, stpdask
        >>> a = np.random.default_rng(0).integers(0, 256, (40, 60), "uint8")
        >>> result = stpdask.decompose(a, block=4, rank=3)
        >>> error = np.linalg.norm(result.residual(a).compute()) / np.linalg.norm(a)
        >>> bool(np.isclose(error, result.model_error))
        True
        """
        (reading,) = parse(options, ReadSettings)
        operand = open_whole(self._model, source, reading)
        difference = residual(operand.source, operand.holes, self._model)
        return labelled(operand.transposed_back(difference), "residual")

    def save(self, path: PathLike, **options: Unpack[WriteOptions]) -> Self:
        """Write this result to a store, and return that store's result. The source is not needed.

        Parameters
        ----------
        path : path or URL
            It may not be the store that this result reads.
        **options
            The flags that say how to run, such as ``overwrite`` and ``memory``.

        Examples
        --------
        >>> import numpy as np, stpdask
        >>> _ = stpdask.decompose(np.eye(16), block=2, rank=5).save("eye.stp.zarr")
        >>> stpdask.open("eye.stp.zarr").block_rank
        [5]
        """
        from stpdask.api.results.saving import save_model  # loads the clusters, which reading does without

        return type(self)(save_model(self._model, path, options))

    def pyramid(self) -> list["Array"]:
        """`reconstruct` downsampled by 1, 2, 4 and so on, until no side is longer than 512. All are lazy.

        Examples
        --------
        >>> import numpy as np, stpdask
        >>> result = stpdask.decompose(np.ones((600, 1200), "uint8"), block=4, rank=1)
        >>> [level.shape for level in result.pyramid()]
        [(600, 1200), (300, 600), (150, 300)]
        """
        return [
            lazy_array(
                level, LEVEL_CHUNK_SAMPLES, label="level", identity=(self._model.fingerprint(), number)
            )
            for number, level in enumerate(levels_of(self._model))
        ]

    def to_xarray(self) -> "DataArray":
        """The pixels as a lazy DataArray with the source's dimensions, coordinates and attributes.

        As in any file that xarray opens, scale and offset are applied, and holes are NaN.

        Examples
        --------
        >>> import numpy as np, stpdask
        >>> stpdask.decompose(np.ones((5, 20, 30)), axes="ZYX", block=2, rank=1).to_xarray().dims
        ('z', 'y', 'x')
        """
        import_extra("xarray", "xarray", "to_xarray()")
        from stpdask.api.results.datasets import data_array_of

        return data_array_of(self._model)

    def factors(
        self, term: WholeLike | None = None, full_matrices: bool = False
    ) -> tuple["Array", "Array", "Array"]:
        """The paper's U, S and V as lazy Dask arrays, with A ≈ U ⋉ S ⋉ Vᴴ. Only `decompose` has them.

        Parameters
        ----------
        term : int
            Needed where there are several; A is then the sum over the terms.
        full_matrices : bool
            Square unitary U and V, and S of A's size, as in Theorem 4.2.

        Returns
        -------
        U, S, V : arrays of shape (m1, R, l), (R·m2, R·n2, l) and (n1, R, l)
            R is the largest rank. A transformed slice of lower rank is padded with zeros, so only its own
            columns of U and V are orthonormal. A matrix gives matrices. Where the block does not divide the
            sides, their product is A padded to whole blocks.

        Examples
        --------
        >>> import numpy as np, stpdask
        >>> result = stpdask.decompose(np.random.default_rng(0).random((40, 60, 3)), block=(4, 6), rank=5)
        >>> [factor.shape for factor in result.factors()]
        [(10, 5, 3), (20, 30, 3), (10, 5, 3)]
        """
        (settings,) = parse({"term": term, "full_matrices": full_matrices}, FactorsSettings)
        rasters = zip("USV", factor_rasters(factored(self._model), settings), strict=True)
        identity = (self._model.fingerprint(), settings)
        u, s, v = (lazy_array(raster, label=label, identity=identity) for label, raster in rasters)
        return u, s, v

    def info(self) -> Info:
        """The fields that ``stpdask info --json`` prints."""
        manifest = self._model.manifest
        return Info(
            {
                "kind": manifest.kind,
                "store": self.store,
                "shape": list(self.shape),
                "axes": self.axes,
                "dtype": self.dtype.name,
                "block": list(self.block),
                **self._model_fields(),
                **self._figures,
                "raw_bytes": manifest.layout.nbytes,
                "stored_bytes": self.stored_bytes,
                "compression_ratio": self.compression_ratio,
                "metadata": summary(manifest.metadata),
                "format_version": FORMAT_VERSION,
                **(UNRECORDED if self.store else {}),
                **manifest.provenance,
            }
        )

    def _model_fields(self) -> dict[str, Any]:
        return {}


def factored(model: Model) -> FactoredModel:
    if not isinstance(model, FactoredModel):
        raise InputError(
            f"{model.name} was made by compress, which keeps no U, S and V; use decompose for factors"
        )
    return model


def factor_rasters(model: FactoredModel, settings: FactorsSettings) -> tuple[Raster, Raster, Raster]:
    return factor_tensors(model, chosen_term(model, settings), settings.full_matrices)
