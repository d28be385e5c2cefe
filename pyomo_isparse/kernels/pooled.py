"""Cuts from a block's planes alone, with no solve.

The highest of the planes is a lower bound on Q, so the envelope of that function on a support
gives a valid cut. Outside the support there are two ways to go on:

- sparse: each plane takes its worst case, which leaves an I-sparse cut;
- tilted: the support is spent on fractional variables only. Other variables inside their bounds
  keep the slope of the tightest plane, and those at a bound are lifted afterwards.
"""

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.core.tolerances import SINGULAR, SOLVER_PRIMAL
from pyomo_isparse.kernels.compiler import kernel, vector_kernel
from pyomo_isparse.kernels.envelope import envelope, scratch, spread
from pyomo_isparse.kernels.signatures import Indices, IntMatrix, Matrix

#: Starts, indices, slopes and constants of sparse planes.
Planes = tuple[Ints, Indices, Floats, Floats]

#: A cut rests on the vertices that have more weight than this.
_WEIGHTY = 0.01
#: The most planes that go into one table.
_MOST_PLANES = 48


@kernel
def heights(planes: Planes, point: Floats) -> Floats:
    """Each plane's value at `point`."""
    starts, indices, slopes, constants = planes
    out = np.empty(len(constants))
    for c in range(len(constants)):
        total = constants[c]
        for at in range(starts[c], starts[c + 1]):
            total += slopes[at] * point[indices[at]]
        out[c] = total
    return out


@kernel
def _take_highest(scores: Floats) -> int:
    """The position of the highest score, which is then struck out; -1 when none is left."""
    best, place = -np.inf, -1
    for i in range(len(scores)):
        if scores[i] > best:
            best, place = scores[i], i
    if place >= 0:
        scores[place] = -np.inf
    return place


@kernel
def neighbours(planes: Planes, floor: float, point: Floats) -> tuple[float, Floats]:
    """The highest plane's value at a 0/1 point, and at each point one flip away."""
    starts, indices, slopes, _ = planes
    height = heights(planes, point)
    top = _take_highest(height.copy())
    value = floor if top < 0 else max(floor, height[top])
    # Only a flip in the top plane can lower the value, so only those need every plane.
    own = indices[starts[top] : starts[top + 1]] if top >= 0 else indices[:0]
    flips, change = np.full(len(point), value), np.zeros(len(point))
    for j in own:
        flips[j] = floor
    for c in range(len(height)):
        for at in range(starts[c], starts[c + 1]):
            j = indices[at]
            change[j] = slopes[at] * (1 - 2 * point[j])
            flips[j] = max(flips[j], height[c] + change[j])
        for j in own:
            flips[j] = max(flips[j], height[c] + change[j])
        for at in range(starts[c], starts[c + 1]):
            change[indices[at]] = 0.0
    return value, flips


@kernel
def all_neighbours(
    planes: Planes,
    runs: IntMatrix,
    floors: Floats,
    points: Floats,
    blocks: Ints,
    values: Floats,
    flips: Floats,
) -> None:
    """Put `neighbours` of `blocks` into `values` and `flips`.

    Row k of `runs` has where block k's planes begin, and its part of `points` and of `flips`.
    """
    starts, indices, slopes, constants = planes
    for k in blocks:
        first, last, start, end = runs[k, 0], runs[k + 1, 0], runs[k, 1], runs[k + 1, 1]
        own = starts[first : last + 1], indices, slopes, constants[first:last]
        values[k], found = neighbours(own, floors[k], points[start:end])
        for j in range(len(found)):
            flips[start + j] = found[j]


@kernel
def _cutpl(
    planes: Planes, height: Floats, point: Floats, binary: Flags, size: int, tilted: bool
) -> Ints:
    """The Cutpl rule: the variables that weigh most in the tightest plane, then in the next."""
    starts, indices, slopes, _ = planes
    order = height.copy()
    taken = np.zeros(len(point), np.bool_)
    support = np.empty(size, np.int64)
    count = 0
    for _ in range(_MOST_PLANES):
        c = _take_highest(order)
        if c < 0 or count == size:
            break
        scores = np.empty(starts[c + 1] - starts[c])
        for at in range(starts[c], starts[c + 1]):
            j = indices[at]
            share = point[j] if slopes[at] > 0 else 1 - point[j]
            if tilted:
                share = min(share, 1 - share)
            usable = binary[j] and not taken[j] and share > SOLVER_PRIMAL
            scores[at - starts[c]] = abs(slopes[at]) * share if usable else -np.inf
        while count < size:
            place = _take_highest(scores)
            if place < 0:
                break
            support[count] = indices[starts[c] + place]
            taken[support[count]] = True
            count += 1
    return support[:count].copy()


@vector_kernel
def _raise_to(table: Floats, winner: Ints, values: Floats, label: int) -> None:
    """Raise `table` to `values`, and mark each entry that rises with `label` in `winner`."""
    for v in range(len(table)):
        higher = values[v] > table[v]
        table[v] = values[v] if higher else table[v]
        winner[v] = label if higher else winner[v]


@kernel
def _restrict(
    planes: Planes,
    floor: float,
    bit: Ints,
    size: int,
    inward: Floats,
    kept: Floats,
    lower: Floats,
    upper: Floats,
) -> Floats:
    """Each plane, and then the floor, less the slopes `kept`, as a plane on the support.

    A variable with an `inward` direction stands at its bound. The others take their worst case.
    """
    starts, indices, slopes, constants = planes
    restricted = np.zeros((len(constants) + 1, size + 1))
    sloped = np.empty(len(kept), np.int64)
    count = 0
    for j in range(len(kept)):
        if kept[j] != 0:
            sloped[count] = j
            count += 1
    seen = np.zeros(len(kept), np.int64)
    for c in range(len(constants) + 1):
        total = floor
        if c < len(constants):
            total = constants[c]
            for at in range(starts[c], starts[c + 1]):
                j = indices[at]
                rate = slopes[at] - kept[j]
                seen[j] = c + 1
                if bit[j] >= 0:
                    restricted[c, bit[j]] = rate
                elif rate != 0:
                    low = inward[j] > 0 or (inward[j] == 0 and rate > 0)
                    total += rate * (lower[j] if low else upper[j])
        for j in sloped[:count]:
            if seen[j] != c + 1:
                total -= kept[j] * (lower[j] if kept[j] < 0 else upper[j])
        restricted[c, size] = total
    return restricted


@kernel
def _contenders(restricted: Matrix, inside: Floats) -> Ints:
    """The planes that may be the highest at some vertex, the likeliest first."""
    size = len(inside)
    promise = np.empty(len(restricted))
    tops = np.empty(len(restricted))
    level = -np.inf
    for c in range(len(restricted)):
        bottom = top = here = restricted[c, size]
        for i in range(size):
            bottom += min(restricted[c, i], 0.0)
            top += max(restricted[c, i], 0.0)
            here += restricted[c, i] * inside[i]
        level = max(level, bottom)
        tops[c], promise[c] = top, 2 * here + top
    for c in range(len(restricted)):
        if tops[c] < level:
            promise[c] = -np.inf
    chosen = np.empty(_MOST_PLANES, np.int64)
    count = 0
    while count < _MOST_PLANES:
        chosen[count] = _take_highest(promise)
        if chosen[count] < 0:
            break
        count += 1
    return chosen[:count].copy()


@kernel
def _slacks(restricted: Matrix, table: Floats, winner: Ints, plane: Floats, basis: Ints) -> Floats:
    """Give each vertex a plane that is above `plane` there, using few planes.

    Returns each plane's least lead at its vertices, which is infinite if it has none.
    """
    size = len(plane) - 1
    slack = np.full(len(restricted), np.inf)
    target, values = np.empty(len(table)), np.empty(len(table))
    spread(plane[size], plane, 0, size, target)
    cover, holder = np.full(len(table), -1e300), np.zeros(len(table), np.int64)
    for v in basis:
        c = winner[v]
        if slack[c] == np.inf:
            slack[c] = 0.0
            spread(restricted[c, size], restricted[c], 0, size, values)
            _raise_to(cover, holder, values, c)
    for v in range(len(table)):
        if cover[v] >= min(target[v], table[v]) - SINGULAR * abs(target[v]):
            slack[holder[v]] = min(slack[holder[v]], cover[v] - target[v])
        else:
            slack[winner[v]] = min(slack[winner[v]], table[v] - target[v])
    return slack


@kernel
def _lift(
    planes: Planes, slack: Floats, inward: Floats, lower: Floats, upper: Floats, slope: Floats
) -> float:
    """Fill `slope` for the variables at a bound; return what that adds to the constant.

    As such a variable moves inward, the cut may gain on a plane only what is left of its slack.
    """
    starts, indices, slopes, constants = planes
    used = np.empty(len(slack), np.int64)
    left = np.empty(len(slack))
    count = 0
    shortfall = 0.0
    for c in range(len(slack)):
        if slack[c] < np.inf:
            used[count], left[count] = c, max(slack[c], 0.0)
            shortfall = min(shortfall, slack[c])
            count += 1
    rates = np.zeros((len(slope), count))
    touched = np.zeros(len(slope), np.bool_)
    for u in range(count):
        if used[u] < len(constants):
            for at in range(starts[used[u]], starts[used[u] + 1]):
                rates[indices[at], u] = slopes[at] * inward[indices[at]]
                touched[indices[at]] = inward[indices[at]] != 0
    constant = shortfall
    for j in range(len(slope)):
        if touched[j]:
            width = upper[j] - lower[j]
            rate = np.inf
            for u in range(count):
                rate = min(rate, rates[j, u] + (left[u] / width if width > 0 else 0.0))
            for u in range(count):
                if rate > rates[j, u]:
                    left[u] = max(left[u] - (rate - rates[j, u]) * width, 0.0)
            slope[j] = rate * inward[j]
            constant -= slope[j] * (lower[j] if inward[j] > 0 else upper[j])
    return constant


@kernel
def pooled_cut(
    planes: Planes,
    floor: float,
    point: Floats,
    lower: Floats,
    upper: Floats,
    binary: Flags,
    most: int,
    tilted: bool,
    level: float,
    used: Ints,
    tick: int,
) -> tuple[float, Floats, Ints, Ints]:
    """Find a cut on at most `most` binaries: its constant, slope, support and basic vertices.

    The constant is -inf if the cut stays under `level` at `point`. The vertices come by falling
    weight. Planes that mattered get `tick` in `used`.
    """
    starts, indices, slopes, constants = planes
    slope = np.zeros(len(point))
    height = heights(planes, point)
    support = _cutpl(planes, height, point, binary, most, tilted)
    size = len(support)
    bit = np.empty(len(point), np.int64)
    inward = np.zeros(len(point))
    inside = np.empty(size)
    for j in range(len(point)):
        bit[j] = -1
        if tilted and point[j] - lower[j] <= SOLVER_PRIMAL:
            inward[j] = 1.0
        elif tilted and upper[j] - point[j] <= SOLVER_PRIMAL:
            inward[j] = -1.0
    for i in range(size):
        bit[support[i]], inside[i], inward[support[i]] = i, point[support[i]], 0.0
    if tilted and len(constants):
        tightest = _take_highest(height)
        for at in range(starts[tightest], starts[tightest + 1]):
            if bit[indices[at]] < 0 and inward[indices[at]] == 0:
                slope[indices[at]] = slopes[at]

    restricted = _restrict(planes, floor, bit, size, inward, slope, lower, upper)
    contenders = _contenders(restricted, inside)
    if len(contenders) == 0:
        return -np.inf, slope, support, contenders
    table, values = np.full(1 << size, -1e300), np.empty(1 << size)
    winner = np.zeros(1 << size, np.int64)
    for c in contenders:
        spread(restricted[c, size], restricted[c], 0, size, values)
        _raise_to(table, winner, values, c)
    unscanned, scanned, recent = scratch(size)
    plane, basis, weights = envelope(table, 1e300, inside, unscanned, scanned, recent)

    resting = np.empty(size + 1, np.int64)
    count = 0
    for r in range(size + 1):
        if winner[basis[r]] < len(constants):
            used[winner[basis[r]]] = tick
        count += weights[r] > _WEIGHTY
    for r in range(count):
        resting[r] = basis[_take_highest(weights)]
    resting = resting[:count].copy()
    reached = plane[size]
    for i in range(size):
        slope[support[i]] = plane[i]
    for j in range(len(point)):
        reached += slope[j] * point[j]
    if not reached > level:
        return -np.inf, slope, support, resting
    constant = plane[size]
    if tilted:
        slack = _slacks(restricted, table, winner, plane, basis)
        constant += _lift(planes, slack, inward, lower, upper, slope)
    return constant, slope, support, resting
