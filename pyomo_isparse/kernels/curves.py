"""The functions of `core/curves.py` for one curve at a time, and cuts on a curve of binaries."""

import numpy as np

from pyomo_isparse.core.curves import (
    EXP,
    EXPONENT,
    HIGH,
    LOG,
    LOW,
    OFFSET,
    REST,
    SHIFT,
    SLOPE,
    WEIGHT,
)
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.tolerances import FLATTEST, ROUNDING, STEEPNESS, ZERO
from pyomo_isparse.kernels.compiler import kernel, lean_helper

#: exp overflows beyond this.
_LARGEST = 700.0


@lean_helper
def function(exponent: float, u: float) -> tuple[float, float]:
    """The function and its derivative at u. Either may be infinite."""
    if exponent == 2:
        return u * u, 2 * u
    if exponent == EXP:
        value = np.exp(u) if u < _LARGEST else np.inf
        return value, value
    if exponent > 1:
        rate = abs(u) ** (exponent - 1)
        return rate * abs(u), exponent * rate * (1.0 if u > 0 else -1.0)
    if u <= 0:
        return 0.0 if exponent > 0 else np.inf, -np.inf
    if exponent == LOG:
        return -np.log(u), -1 / u
    value = 1 / u if exponent == -1 else u**exponent * (-1.0 if exponent > 0 else 1.0)
    return value, exponent * value / u


@lean_helper
def with_derivative(exponent: float, slope: float) -> float:
    """The argument at which the function has this slope. It is infinite if there is none."""
    if exponent == EXP:
        return np.log(slope) if slope > 0 else -np.inf
    if exponent > 1:
        size = abs(slope) / exponent
        size = size if exponent == 2 else size ** (1 / (exponent - 1))
        return size if slope > 0 else -size
    if slope >= 0:
        return np.inf
    return (-slope / (1.0 if exponent == LOG else abs(exponent))) ** (1 / (exponent - 1))


@lean_helper
def tamed(curve: Floats, point: float, steepness: float) -> float:
    """The nearest point whose tangent is neither steeper than this nor too flat."""
    exponent, gain = curve[EXPONENT], abs(curve[WEIGHT] * curve[SLOPE])
    rate = function(exponent, point)[1]
    sign = -1.0 if exponent < 1 or rate < 0 else 1.0
    if abs(rate) * gain > steepness:
        point = with_derivative(exponent, sign * steepness / gain)
    elif abs(rate) * gain < FLATTEST and (exponent < 1 or exponent == EXP):
        point = with_derivative(exponent, sign * FLATTEST / gain)
    return min(max(point, curve[LOW]), curve[HIGH])


@lean_helper
def tangent(curve: Floats, point: float) -> tuple[float, float, float]:
    """As `Curves.tangents`, but b is apart from c even without a scale."""
    level, rate = function(curve[EXPONENT], point)
    weight, shift, rest = curve[WEIGHT], curve[SHIFT], curve[REST]
    error = ROUNDING * (abs(level) + abs(rate) * (abs(shift) + abs(point)))
    on_scale = weight * (level + rate * (shift - point) - rest - error)
    return (
        weight * rate * curve[SLOPE],
        on_scale,
        weight * (rest - rate * curve[OFFSET]),
    )


@lean_helper
def height(curve: Floats, t: float, d: float) -> tuple[float, float]:
    """As `Curves.points` and `Curves.heights`."""
    moved, shift = curve[SLOPE] * t - curve[OFFSET], curve[SHIFT]
    scale = max(d, ZERO**2 if 0 < curve[EXPONENT] < 1 else ZERO)
    point = min(max(shift + moved / scale, curve[LOW]), curve[HIGH])
    level, rate = function(curve[EXPONENT], point)
    level = d * level if d > 0 else np.inf if curve[EXPONENT] > 1 and level == np.inf else 0.0
    level += rate * (moved - d * (point - shift)) if abs(rate) < np.inf else 0.0
    return point, curve[WEIGHT] * (level + (1 - d) * curve[REST])


@lean_helper
def _straightened(exponent: float, u: float, least: float, most: float) -> tuple[float, float]:
    """The function and its derivative, where it goes on straight beyond `least` and `most`."""
    point = min(max(u, least), most)
    value, rate = function(exponent, point)
    return value + (rate * (u - point) if point != u and abs(rate) < np.inf else 0.0), rate


@lean_helper
def _lifted_cut(
    exponent: float,
    span: tuple[float, float],
    base: float,
    weights: Floats,
    point: Floats,
    direction: float,
    rounding: bool,
    slope: Floats,
) -> float:
    """Fill `slope` with a cut under f(base + weights x), and return its constant.

    The cut begins at a vertex: `point` rounded, or the one from which all flips go in `direction`.
    Along that direction, f is at least the function that is a tangent up to some knee and f beyond.
    That is convex, so flips together raise it by at least the sum of what each does alone. A flip
    against the direction gains at least what it gains at the far end, since f is supermodular.
    """
    start, far, knee = base, base, 0.0
    for j in range(len(point)):
        ahead = weights[j] * direction > 0
        is_on = point[j] > 0.5 if rounding else not ahead
        start += weights[j] * is_on
        far += weights[j] * ahead if is_on != ahead else weights[j] * is_on
        knee += abs(weights[j] * (point[j] - is_on)) * (is_on != ahead)
    for _ in range(len(point)):  # Newton's method for the knee that makes the cut highest
        short, long = 0.0, 0.0
        for j in range(len(point)):
            ahead = weights[j] * direction > 0
            is_on = point[j] > 0.5 if rounding else not ahead
            if is_on != ahead and abs(weights[j]) <= knee:
                short += abs(weights[j] * (point[j] - is_on))
            elif is_on != ahead:
                long += abs(point[j] - is_on)
        better = short / (1 - long) if long < 1 else knee
        if not better < knee:
            break
        knee = better
    constant, rate = _straightened(exponent, start + direction * knee, span[0], span[1])
    constant -= rate * direction * knee if knee > 0 else 0.0
    at_start, at_far = constant, _straightened(exponent, far, span[0], span[1])[0]
    mass = abs(constant)
    for j in range(len(point)):
        ahead = weights[j] * direction > 0
        is_on = point[j] > 0.5 if rounding else not ahead
        move = -weights[j] if is_on else weights[j]
        if is_on == ahead:
            gain = _straightened(exponent, far + move, span[0], span[1])[0] - at_far
            mass += abs(at_far)
        elif abs(move) > knee:
            gain = _straightened(exponent, start + move, span[0], span[1])[0] - at_start
            mass += abs(at_start)
        else:
            gain = rate * move if move != 0 else 0.0
        slope[j] = -gain if is_on else gain
        constant += gain * is_on
        mass += abs(gain)
    return constant - ROUNDING * mass


@kernel
def submodular_cut(
    curve: Floats, base: float, weights: Floats, point: Floats, slope: Floats
) -> float:
    """Fill `slope` with a cut under the curve at t = base + weights x, for binary x.

    Returns its constant, or -inf. At `point` it is at least as high as the tangent, and as either
    of Nemhauser and Wolsey's cuts from the nearest vertex.
    """
    exponent, moves, trial = curve[EXPONENT], weights * curve[SLOPE], np.empty(len(point))
    base = here = curve[SHIFT] + curve[SLOPE] * base
    for j in range(len(point)):
        here += moves[j] * point[j]
    here = min(max(here, curve[LOW]), curve[HIGH])
    least, most = tamed(curve, curve[LOW], STEEPNESS[0]), tamed(curve, curve[HIGH], STEEPNESS[0])
    span, best, highest = (min(least, here), max(most, here)), -np.inf, -np.inf
    if not function(exponent, here)[0] < np.inf:
        return -np.inf
    for kind in range(4):
        direction = 1.0 if kind % 2 else -1.0
        height = constant = _lifted_cut(
            exponent, span, base, moves, point, direction, kind < 2, trial
        )
        for j in range(len(point)):
            height += trial[j] * point[j]
        if highest < height < np.inf:
            highest, best = height, constant * curve[WEIGHT]
            for j in range(len(point)):
                slope[j] = trial[j] * curve[WEIGHT]
    return best
