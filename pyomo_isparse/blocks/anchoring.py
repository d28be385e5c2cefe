"""Flattens the steep slopes that big-Ms and penalties give a cut, keeping its height at a point."""

from __future__ import annotations

import math

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats, Minorant
from pyomo_isparse.core.tolerances import ROUNDING
from pyomo_isparse.kernels.duality import box_minimum


def anchored(
    height: float,
    slope: Floats,
    point: Floats,
    lower: Floats,
    upper: Floats,
    binary: Flags,
    floor: float,
    steepness: float,
) -> Minorant:
    """The valid cut `height + slope @ (x - point)`, eased on the binaries that are at 0 or 1.

    A rise away from the point may be lessened at will, here to `steepness` times the cut's own
    size. A fall need not take the cut further than from its highest value to the `floor`.
    """
    whole = binary & (point == np.round(point))
    signs = np.where(whole, 1 - 2 * point, 1.0)
    away = slope * signs
    size = 1 + abs(height) + (abs(height - floor) if floor > -math.inf else 0.0)
    away[whole] = np.minimum(away[whole], steepness * size)
    rest = np.where(whole, 0.0, slope)
    rise = -box_minimum(float(rest @ point), -rest, lower, upper)
    highest = height + rise + np.maximum(away[whole], 0.0).sum()
    away[whole] = np.maximum(away[whole], -max(highest - floor, 0.0))
    terms = away * signs * point
    constant = height - terms.sum() - ROUNDING * (abs(height) + np.abs(terms).sum())
    return Minorant(float(constant), away * signs)
