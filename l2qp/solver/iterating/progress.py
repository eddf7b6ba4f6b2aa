"""How fast a method's merit falls, and the forecast that follows from that."""

import bisect
import math


class Progress:
    """The least merit so far, by the work spent."""

    def __init__(self, merit: float) -> None:
        self._work, self._merits = [0.0], [merit]
        self._halved, self._halved_at = merit, 0

    @property
    def spent(self) -> float:
        return self._work[-1]

    def note(self, merit: float, work: float) -> None:
        """After this much more work. The merit of the start is not compared, as the first weights may flatter it."""
        self._work.append(self.spent + work)
        self._merits.append(min(merit, self._merits[-1]) if len(self._merits) > 1 else merit)
        if len(self._merits) == 2 or merit < self._halved / 2:
            self._halved, self._halved_at = merit, len(self._merits)

    def has_stalled(self, patience: float) -> bool:
        """Whether the merit has not halved for so many notes, and for three times as many as came before."""
        return len(self._merits) - self._halved_at > max(patience, 3 * self._halved_at)

    def forecast(self, goal: float) -> float:
        """The work that is left, at the rate of the second half so far."""
        halfway, merit = bisect.bisect(self._work, self.spent / 2) - 1, self._merits[-1]
        if merit <= goal:
            return 0.0
        if not (self._merits[halfway] > merit and goal > 0):
            return math.inf
        return math.log(merit / goal) / math.log(self._merits[halfway] / merit) * (self.spent - self._work[halfway])
