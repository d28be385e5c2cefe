"""Blocks that differ in their costs alone form a bunch, and can often share one solve.

At a new point the bunch is solved once, for the sum of its costs. That basis is often optimal for
each member too, and then a member's duals cost one solve with the basis's factors.
"""

from __future__ import annotations

#: A bunch has at least so many members.
FEWEST = 3
#: Bunching stops once its misses, counted thrice, exceed its hits by this many.
_PATIENCE = 30


class Credit:
    """Whether a bunch's basis has been optimal for its members often enough."""

    def __init__(self) -> None:
        self._left = _PATIENCE

    def __bool__(self) -> bool:
        return self._left > 0

    def score(self, hits: int, misses: int) -> None:
        self._left = min(self._left + hits - 3 * misses, _PATIENCE)
