"""Finding a step, where each try is dear and the function is only roughly monotone."""

import math
from dataclasses import dataclass, field


@dataclass
class RootFinder:
    """Secant steps towards the zero of a rising function, kept inside the bracket once there is one.

    >>> finder = RootFinder(slope=1.0)
    >>> finder.next(0.0, -1.0), finder.next(1.0, 3.0)
    (1.0, 0.25)
    """

    slope: float
    """A guess, used until two tries give a better one."""
    tries: list[tuple[float, float]] = field(default_factory=list)

    def bracket(self) -> tuple[float, float]:
        above = min((x for x, y in self.tries if y > 0), default=math.inf)
        return max((x for x, y in self.tries if y <= 0 and x < above), default=-math.inf), above

    def next(self, x: float, y: float) -> float:
        """Record that the function is `y` at `x`, which may be infinite, and say where to try."""
        if self.tries and x != self.tries[-1][0]:
            slope = (y - self.tries[-1][1]) / (x - self.tries[-1][0])
            if math.isfinite(slope):
                self.slope = max(slope, self.slope / 3)
        self.tries.append((x, y))
        reach = 2.0 ** min(len(self.tries), 4)
        guess = x - max(-reach, min(y / self.slope, reach))
        below, above = self.bracket()
        if math.isinf(above - below):
            return guess
        # Secants creep along one side of a jump, so later tries bisect.
        creeping = len(self.tries) > 5 and len(self.tries) % 2
        return guess if below < guess < above and not creeping else (below + above) / 2
