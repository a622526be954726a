"""What a crop, a downsampling or a pyramid's level keeps of each axis."""

from collections.abc import Mapping
from typing import NamedTuple


class Cut(NamedTuple):
    """The samples from `start` to `stop` of one axis, with `factor` of them merged into each new one.

    An index is the centre of its sample, so the first sample reaches from -0.5 to 0.5.

    >>> cut = Cut(10, 50, 4)
    >>> cut.old_index(0), cut.new_index(11.5)
    (11.5, 0.0)
    """

    start: int
    stop: int
    factor: float = 1

    def old_index(self, index: float) -> float:
        return self.start + (index + 0.5) * self.factor - 0.5

    def new_index(self, index: float) -> float:
        return (index - self.start + 0.5) / self.factor - 0.5

    @property
    def span(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def moves_nothing(self) -> bool:
        return (self.start, self.factor) == (0, 1)


Cuts = Mapping[str, Cut]
"""By the letters of the axes. One that has none stays whole."""


def level_cuts(rows: int, columns: int, down: float, across: float) -> Cuts:
    """Return the cuts of a pyramid's level, whose pixels are so many times as large as the base's."""
    return {"Y": Cut(0, rows, down), "X": Cut(0, columns, across)}
