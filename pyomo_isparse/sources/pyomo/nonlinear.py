"""For multistage/reading.py, until that calls `flatten`."""

from typing import Any

from pyomo_isparse.structure import nonlinear


def sort_terms(_: Any, extensive: Any, clock: Any) -> nonlinear.Nonlinear:
    return nonlinear.sort_terms(extensive, clock)
