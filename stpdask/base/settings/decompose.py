"""Settings of `decompose` and `factors`."""

from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import (
    PlainSerializer,
    PlainValidator,
    model_validator,
)

from stpdask.base.messages import Flag
from stpdask.base.settings.group import ANY_CASE, Block, Number, Rank, Settings, Whole, setting
from stpdask.base.settings.unitary import Unitary, parse_transform


class DecomposeSettings(Settings):
    """The model that `decompose` fits."""

    block: Block | None = setting(None, "4x6", "Size of C. 1x1 is the T-SVD. Default: chosen from a sample.")
    rank: Rank | None = setting(
        None, "R", "Rank of each B: a number, one per slice (80,20,20 or 100,0,...), or 'full'."
    )
    max_error: Number | None = setting(
        None, "E", "Relative Frobenius error to meet, in place of --rank.", gt=0, lt=1
    )
    max_cr: Number | None = setting(
        None, "X", "Take the largest rank whose Cr is at most this, in place of --rank.", gt=0
    )
    terms: Whole | None = setting(
        None, "K", "Kronecker terms per slice. Default: 1 with --rank, any number with --max-error.", ge=1
    )
    transform: Annotated[str | Unitary, PlainValidator(parse_transform), PlainSerializer(str)] = setting(
        "dft",
        "NAME|FILE.npy",
        "Along mode 3: dft, dct, pca, identity or a unitary matrix. dftn and dctn take each axis in turn.",
    )
    solver: Annotated[Literal["auto", "exact", "randomized"], ANY_CASE] = setting(
        "auto", "auto|exact|randomized", "How the SVDs are computed."
    )
    tolerance: Number | None = setting(
        None,
        "T",
        "Relative accuracy of every kept singular value. Default: 0.01, for the leading half.",
        ge=1e-10,
        lt=1,
    )
    seed: Whole = setting(0, "N", "Seed of the sample and of the randomized solver.", ge=0, lt=2**63)

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if [self.rank, self.max_error, self.max_cr].count(None) != 2:
            raise ValueError(f"give exactly one of {Flag('rank')}, {Flag('max_error')} and {Flag('max_cr')}")
        return self

    def recorded(self) -> Self:
        """As a store may keep them: with no path."""
        if not isinstance(self.transform, Unitary):
            return self
        return self.model_copy(update={"transform": replace(self.transform, path=None)})


class FactorsSettings(Settings):
    """Which factors to write."""

    term: Whole | None = setting(
        None, "J", "Which term of a store that has several, from 0. The model is their sum.", ge=0
    )
    full_matrices: bool = setting(False, None, "Square U and V, as in Theorem 4.2.")
