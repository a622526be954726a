"""What only a result of `decompose` offers: its factors, products with them, and lower ranks."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn, SupportsIndex, Unpack

import numpy as np
from numpy.typing import NDArray

from stpdask.api.options import ReadOptions, Shaped, SourceLike, WholeLike, WholesLike
from stpdask.api.results import products
from stpdask.api.results.arguments import chosen_ranks, chosen_slice, chosen_term
from stpdask.api.results.info_fields import ErrorByRank
from stpdask.api.results.result import Result
from stpdask.base.errors import InputError
from stpdask.base.settings import FactorsSettings, ReadSettings, parse
from stpdask.kernels.stp.transforms import OVER_AXES, OverAxes
from stpdask.passes.lazy import lazy_array
from stpdask.store.factored import FactoredModel
from stpdask.store.slice_factors import Coefficients, SingularVectors, blocks_of
from stpdask.store.truncation import is_estimated, rank_curve, truncated

if TYPE_CHECKING:
    from dask.array import Array
    from scipy.sparse.linalg import LinearOperator


class Decomposition(Result):
    """The result of `decompose`.

    Attributes
    ----------
    kronecker_error, truncation_error : float
        The two parts of `model_error`: what the kept C cannot hold at any rank, and what is due to the ranks.
        Their squares add up to its square. With padding or holes the parts are not quite orthogonal, and
        `truncation_error` is defined by that sum.
    error_bound : float
        The paper's bound on `model_error`, with Parseval's factor.
    storage : int
        The count of numbers kept, as in the paper's Table 1: Σ [(m1 + n1 + 1)·R + m2·n2] over all l slices
        and kept terms. C does not count at block 1x1, nor does a transform's matrix. `cr` is this over m·n·l.

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> result = stpdask.decompose(np.random.default_rng(0).random((40, 60, 3)), block=4, rank=[8, 2, 2])
    >>> result.block_rank, result.terms, result.singular_values().shape
    ([8, 2, 2], 1, (3, 8))
    """

    kronecker_error: float
    truncation_error: float
    error_bound: float
    storage: int
    _model: FactoredModel

    @property
    def terms(self) -> int:
        """Kronecker terms of the slice that has most."""
        return int(self._model.ranks.shape[1])

    @property
    def block_rank(self) -> list[int]:
        """Definition 4.1: the blocks of each transformed slice of S, DC first, summed over the terms."""
        return [int(rank) for rank in self._model.ranks.sum(axis=1)[self._model.spectrum.plane_of_slice]]

    @property
    def transform(self) -> str | NDArray[Any]:
        """What `stpdask.algebra` takes as ``transform=``: a name, or a PCA's or the caller's matrix."""
        matrix = self._model.unitary.matrix
        spectrum = self._model.spectrum
        if spectrum.kind in OVER_AXES:
            return OverAxes(spectrum.kind, spectrum.lengths)
        if matrix is None:
            return spectrum.kind
        return matrix.copy()

    def singular_values(self, term: WholeLike | None = None) -> NDArray[np.float64]:
        """Return those of each transformed slice's B, with ‖C‖ = 1, as (l, largest rank) padded with zeros.

        They are never too high. By default the leading half of a slice's are within 1%, and the last can be
        some percent low. `decompose`'s ``tolerance=`` bounds them all.
        """
        return self._model.singular_values(self._term(term))[self._model.spectrum.plane_of_slice]

    @property
    def estimated(self) -> list[str]:
        """The names of the figures that `truncate` could only estimate. A run's own are all exact."""
        return list(self._figures.get("estimated", ()))

    def kronecker(self, term: WholeLike = 0) -> tuple["Array", NDArray[Any]]:
        """Return B and C of one term, with ``kron(B[..., k], C[..., k])`` its part of transformed slice k.

        Returns
        -------
        B : lazy Dask array of shape (m1, n1, l)
            It has the slice's rank. The DFT is unnormalised, as NumPy's.
        C : NumPy array of shape (m2, n2, l)
            Each has norm 1, or is zero where the rank is. A matrix gives matrices.

        Examples
        --------
        >>> import numpy as np, stpdask
        >>> a = np.kron(np.arange(12.0).reshape(3, 4), [[1, 2], [3, 4]])
        >>> B, C = stpdask.decompose(a, block=2, rank=2).kronecker()
        >>> bool(np.allclose(np.kron(B.compute(), C), a))
        True
        """
        term = self._term(term)
        blocks = blocks_of(self._model, term)
        b = lazy_array(Coefficients(self._model, term), label="B", identity=(self._model.fingerprint(), term))
        if len(self.shape) == 2:
            blocks = blocks[..., 0]
        return b, blocks

    def components(
        self, k: SupportsIndex, term: WholeLike = 0
    ) -> tuple["Array", NDArray[np.float64], "Array", NDArray[Any]]:
        """Return U, σ, V and C of transformed slice k, of which this term is (U diag(σ) Vᴴ) ⊗ C.

        Returns
        -------
        U, σ, V, C : arrays of shape (m1, R), (R,), (n1, R) and (m2, n2)
            R is this slice's own rank, and may be 0. U and V are lazy Dask arrays.

        Examples
        --------
        >>> import numpy as np, stpdask
        >>> result = stpdask.decompose(np.random.default_rng(0).random((40, 60, 3)), block=4, rank=[8, 2, 2])
        >>> [part.shape for part in result.components(1)]
        [(10, 2), (2,), (15, 2), (4, 4)]
        """
        import dask.array as da

        model = self._model
        term = self._term(term)
        k = chosen_slice(model, k)
        left = SingularVectors(model, k, term, axis=0)
        right = SingularVectors(model, k, term, axis=1)
        if left.span.rank:
            identity = (model.fingerprint(), "slice", k, term)
            u = lazy_array(left, label="U", identity=identity)
            v = lazy_array(right, label="V", identity=identity)
        else:
            u, v = (da.zeros(side.layout.shape, dtype=side.layout.dtype, chunks=-1) for side in (left, right))
        block = blocks_of(model, term)[..., k]
        if left.span.parts == 1:
            block = block.real
        sigma = left.span.values(model.sigma)[0].astype(np.float64)
        return u, sigma, v, block.copy()

    def project(
        self, new: SourceLike, term: WholeLike | None = None, **options: Unpack[ReadOptions]
    ) -> "Array":
        """Return Uᴴ ⋉ new, lazily: other data in the basis of this result's U.

        Parameters
        ----------
        new : path, URL, glob, `Image`, or NumPy, Dask, Zarr or xarray array
            It has the source's rows and slices, and any number of columns. It is read, and its rows are
            padded, as the source was. A hole makes NaN of the column that it is in.
        term : int
            Needed where there are several, as for `factors`.

        Returns
        -------
        Dask array with the axes of `new`, and R·m2 rows

        Examples
        --------
        >>> import numpy as np, stpdask
        >>> random = np.random.default_rng(0)
        >>> result = stpdask.decompose(random.random((40, 60, 3)), block=4, rank=5)
        >>> result.project(random.random((40, 7, 3))).shape
        (20, 7, 3)
        """
        (reading,) = parse(options, ReadSettings)
        return products.project(self._model, self._term(term), new, reading)

    def __matmul__(self, x: Shaped | Sequence[Any]) -> "Array":
        """Return the t-product of the unrounded model and x under this result's transform, lazily.

        x has the source's slices, a row for each of its columns, and unless x is labelled, its order of axes.
        A matrix also takes a vector. The product has the axes of x.

        Notes
        -----
        For a TYX film, a bare x is l x n x q. For a source of four or more axes, it may also be rows x
        columns x slices. The rows of a labelled x are the dimension with the name of the source's rows, or
        failing that, of its columns. A packed x gives its values, with a warning if the model is of packed
        numbers. `Result.residual` has the other rules of matching.

        The model has its own values in the holes. Only the factors are used, except after a complex matrix on
        real data, when the model is decoded a chunk at a time. A product needs all the slices of a tile
        together, so Dask has to rechunk a lazy stack of frames.

        Examples
        --------
        >>> import numpy as np, stpdask
        >>> result = stpdask.decompose(np.ones((4, 6)), block=2, rank=1)
        >>> (result @ np.arange(6)).compute().round(9).tolist()
        [15.0, 15.0, 15.0, 15.0]
        """
        return products.multiply(self._model, x)

    if not TYPE_CHECKING:  # a checker should refuse `x @ result` too
        __array_ufunc__ = None  # NumPy then leaves that to the next method

        def __rmatmul__(self, x: object) -> NoReturn:
            raise InputError(
                f"{self._model.name} can only be the left side of @; "
                "for a matrix, x @ result.linear_operator() gives this product"
            )

    def linear_operator(self) -> "LinearOperator":
        """Return the model of a matrix as SciPy's `LinearOperator`, with its adjoint, in double precision.

        Examples
        --------
        >>> import numpy as np, stpdask
        >>> operator = stpdask.decompose(np.ones((4, 6)), block=2, rank=1).linear_operator()
        >>> (operator.H @ np.ones(4)).round(9).tolist()
        [4.0, 4.0, 4.0, 4.0, 4.0, 4.0]
        """
        return products.linear_operator(self._model)

    def error_by_rank(self) -> ErrorByRank:
        """Return the figures that `truncate` would give at each rank, from the stored values alone.

        Returns
        -------
        Report
            The arrays ``rank``, from 1 to the largest, ``model_error``, ``cr`` and ``storage``.
            ``estimated`` says whether the errors are only estimates, as with padding or holes.

        Examples
        --------
        >>> import numpy as np, stpdask
        >>> curve = stpdask.decompose(np.diag([4.0, 3.0]), block=1, rank=2).error_by_rank()
        >>> curve.rank.tolist(), curve.model_error.round(6).tolist()
        ([1, 2], [0.6, 0.0])
        """
        errors, storage = rank_curve(self._model)
        return ErrorByRank(
            rank=np.arange(1, len(errors) + 1),
            model_error=errors,
            cr=storage / math.prod(self.shape),
            storage=storage,
            estimated=is_estimated(self._model),
        )

    def truncate(self, rank: WholesLike) -> "Decomposition":
        """Return the result in which no B has more than this rank. The source is not needed.

        It reads this result's factors whenever it is used, and `save` gives it a store of its own. Its
        errors are exact, except those that its `estimated` names.

        Parameters
        ----------
        rank : int, or list of l ints with DC first
            As for `decompose`. A B that has a lower rank keeps that.

        Notes
        -----
        With padding, holes, or a complex matrix on real data, all the errors are estimates. Where a slice is
        cut to rank 0 and did not have full rank, only the division of `model_error` into its two parts is.
        `error_bound` is looser than that of a run at the lower rank, and there is no `relative_error`.

        Examples
        --------
        >>> import numpy as np, stpdask
        >>> result = stpdask.decompose(np.random.default_rng(0).random((40, 60, 3)), block=4, rank=[8, 2, 2])
        >>> result.truncate(4).block_rank
        [4, 2, 2]
        """
        return Decomposition(truncated(self._model, chosen_ranks(self._model, rank)))

    def _term(self, term: WholeLike | None) -> int:
        return chosen_term(self._model, *parse({"term": term}, FactorsSettings))

    def _model_fields(self) -> dict[str, Any]:
        return {"transform": self._model.spectrum.kind, "terms": self.terms, "block_rank": self.block_rank}
