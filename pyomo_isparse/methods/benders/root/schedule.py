"""The support size K from round to round, and when the rounds end."""

from __future__ import annotations

#: The first and the last size of an adaptive schedule.
_SMALLEST, _LARGEST = 4, 10
#: Rounds are judged against this share of all that the cuts have closed.
_SHARE = 0.01
#: Even a thorough root ends after this many rounds that do not move the bound at all.
_PATIENCE = 50


class Schedule:
    """The paper's rules for the support size, for a `size` that is a number or adaptive.

    A size is used up when it yields no cut, or its last five rounds closed next to nothing. The
    adaptive schedule then takes the next one. A `thorough` root, as in the paper's study of the
    relaxation, keeps its last size until no cut is violated. Any other also ends when the first
    two rounds of a size close next to nothing, as in the paper's IBC.
    """

    def __init__(self, size: str | int, thorough: bool) -> None:
        self.size, self._last = (size, size) if isinstance(size, int) else (_SMALLEST, _LARGEST)
        self._thorough = thorough
        self._start = 0.0
        #: The bound when the current size began, and after each of its rounds.
        self._bounds: list[float] = []

    def begin(self, bound: float) -> None:
        self._start, self._bounds = bound, [bound]

    def goes_on(self, bound: float, found: bool, noise: float = 0.0) -> bool:
        """Take a round's bound, and whether it found a cut. False if it was the last round."""
        bounds = self._bounds
        bounds.append(max(bound, bounds[-1]))
        rounds, little = len(bounds) - 1, _SHARE * (bounds[-1] - self._start)

        def stalled(count: int, least: float) -> bool:
            return rounds >= count and not bounds[-1] - bounds[-1 - count] > least

        opening_over = rounds == 2 or (rounds == 1 and not found)
        if not self._thorough and opening_over and bounds[-1] - bounds[0] < little:
            return False
        used_up = not found or stalled(5, max(little, noise))
        if self.size < self._last:
            if used_up:
                self.size, self._bounds = self.size + 1, bounds[-1:]
            return True
        return found and not stalled(_PATIENCE, noise) if self._thorough else not used_up
