"""The share of a search's work that a dear heuristic gets."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from pyomo_isparse.methods.benders.state import State

#: The least share and the greatest, and the least work that is worth a run.
_LEAST, _MOST, _GLIMPSE = 0.025, 0.4, 0.2


class Ration:
    """It doubles when a run finds a better solution, and halves when one does not."""

    def __init__(self, state: State, share: float) -> None:
        self._state, self._share, self._spent = state, share, 0.0

    def is_due(self) -> bool:
        """Each yes costs a little, so a heuristic that finds nothing to do is seldom asked."""
        due = self._share * self._state.work - self._spent >= _GLIMPSE
        self._spent += due * _GLIMPSE / 10
        return due

    @contextmanager
    def spending(self) -> Iterator[float]:
        """Gives the seconds of work for one run."""
        state = self._state
        began, objective = state.work, state.progress.objective
        yield max(self._share * began - self._spent, _GLIMPSE)
        self._spent += state.work - began
        gained = state.progress.objective < objective
        self._share = min(2 * self._share, _MOST) if gained else max(self._share / 2, _LEAST)
