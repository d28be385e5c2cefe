"""What the steps of reformulation cost in a solve where they find nothing."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest.mock import patch


class StepTimer:
    """Times the steps from now on. A run has its own process, so nothing is put back."""

    def __init__(self) -> None:
        from pyomo_isparse.methods import plan
        from pyomo_isparse.methods.benders.root.rounded_cuts import Rounder
        from pyomo_isparse.reductions import rewriting

        self._seconds: Counter[str] = Counter()
        self._found: set[str] = set()
        for steps in plan.SHAPING, plan.LINKING:
            steps[:] = [self._timed(step.__name__, step) for step in steps]
        for owner, name in (plan, "list_blocks"), (rewriting, "_rewritten"), (Rounder, "separate"):
            patch.object(owner, name, self._timed(name, getattr(owner, name))).start()

    def idle(self) -> dict[str, float]:
        return {name: spent for name, spent in self._seconds.items() if name not in self._found}

    def _timed(self, name: str, step: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any, **keywords: Any) -> Any:
            began = time.perf_counter()
            found = step(*arguments, **keywords)
            self._seconds[name] += time.perf_counter() - began
            if found:
                self._found.add(name)
            return found

        return timed
