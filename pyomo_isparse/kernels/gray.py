"""A dense dual simplex that solves one LP at every vertex of a cube, in Gray-code order.

The LP has n columns y and m rows s = W y, numbered together with the columns first. Only bounds
depend on the vertex, so a dual feasible basis stays so, and one step costs a few pivots.

The tableau gives the basic variables in terms of the nonbasic ones: tableau[j, i] is the rate of
basic[i] in nonbasic[j]. Position m is the objective, so tableau[j, m] is a reduced cost. Its width
is padded for the sake of vector instructions.

A variable whose bounds meet never enters the basis. While they both stay at zero its column is not
kept up to date, and as most steps change only the low bits, that can be most of the columns.
"""

import numpy as np

from pyomo_isparse.core.problem import Floats, Ints
from pyomo_isparse.core.tolerances import (
    AGREEMENT,
    CLEARLY_INFEASIBLE,
    DROP,
    PIVOT,
    PRECISION,
    ROUNDING,
    SINGULAR,
    TIE,
    ZERO,
)
from pyomo_isparse.kernels.compiler import kernel, vector_helper
from pyomo_isparse.kernels.signatures import Matrix

#: The bounds that move: for each variable a run of (bit, change of lower, change of upper), and
#: for each bit a run of the variables that it moves. Both are in CSR form.
Moves = tuple[Ints, Ints, Floats, Floats, Ints, Ints]


@vector_helper
def _exchange(
    tableau: Floats, row: int, column: int, spare: Floats, live: Ints, count: int
) -> None:
    """Pivot in the first `count` columns of `live`, for basic[row] and nonbasic[column]."""
    width = tableau.shape[1]
    inverse = 1.0 / tableau[column, row]
    for i in range(width):
        spare[i] = tableau[column, i] * inverse
    for at in range(count):
        j = np.uint64(live[at])
        factor = tableau[j, row]
        if j == column:
            continue
        if abs(factor) > DROP:
            for i in range(width):
                tableau[j, i] -= factor * spare[i]
            tableau[j, row] = -factor * inverse
        else:
            tableau[j, row] = 0.0
    for i in range(width):
        tableau[column, i] = spare[i]
    tableau[column, row] = inverse


@kernel
def _factor(clean: Matrix, place: Ints, tableau: Matrix, basic: Ints, nonbasic: Ints) -> bool:
    """Rebuild the tableau from the original data, for the basis of all v with place[v] >= 0.

    Afterwards place[v] is v's row if it is basic, and -1 - its column if not.
    """
    n, m = len(nonbasic), len(basic)
    spare, live = np.empty(tableau.shape[1]), np.arange(n)
    for j in range(n):
        nonbasic[j] = j
        for i in range(tableau.shape[1]):
            tableau[j, i] = clean[j, i]
    for i in range(m):
        basic[i] = n + i
    for j in range(n):
        if place[j] < 0:
            continue
        row = -1
        largest = PIVOT
        for i in range(m):
            if place[basic[i]] < 0 and abs(tableau[j, i]) > largest:
                largest = abs(tableau[j, i])
                row = i
        if row < 0:
            return False
        _exchange(tableau, row, j, spare, live, n)
        nonbasic[j], basic[row] = basic[row], j
    for i in range(m):
        place[basic[i]] = i
    for j in range(n):
        place[nonbasic[j]] = -1 - j
    return True


@kernel
def _drift(
    old: Matrix, old_basic: Ints, old_nonbasic: Ints, live: Ints, new: Matrix, place: Ints
) -> float:
    """How far the `live` columns of a walked tableau are from the clean ones of the same basis."""
    m = len(old_basic)
    worst = 0.0
    for j in live:
        column = -1 - place[old_nonbasic[j]]
        for i in range(m + 1):
            clean = new[column, m if i == m else place[old_basic[i]]]
            error = abs(old[j, i] - clean) / (1 + abs(clean))
            if not error <= worst:
                worst = error if error == error else np.inf
    return worst


@vector_helper
def _most_violated(values: Floats, floors: Floats, ceilings: Floats) -> int:
    worst = 0.0
    for i in range(len(values)):
        worst = max(worst, max(floors[i] - values[i], values[i] - ceilings[i]))
    if worst > ZERO:
        for i in range(len(values)):
            if floors[i] - values[i] >= worst or values[i] - ceilings[i] >= worst:
                return i
    return -1


@kernel
def walk(
    clean: Matrix,
    base_lower: Floats,
    base_upper: Floats,
    moves: Moves,
    place: Ints,
    first: int,
    last: int,
    stride: int,
    faint: float,
    table: Floats,
) -> None:
    """Fill the table at steps first to last - 1 of the Gray code. `clean` is W' with the costs.

    An entry becomes the optimum, less its estimated error; inf where the LP is infeasible; or NaN
    where that could not be certified. Every `stride` steps, a power of two, or after twice as many
    pivots, the tableau is rebuilt from `clean`. The steps since count only if the two agree.
    `place` marks a dual feasible basis (see `_factor`), and is left at the last one. A reduced cost
    may have the wrong sign by `faint`.
    """
    n, width = clean.shape
    m = len(base_lower) - n
    starts, bits, lower_steps, upper_steps, bit_starts, bit_variables = moves
    tableau, walked = np.empty((n, width)), np.empty((n, width))
    basic, old_basic = np.empty(m, np.int64), np.empty(m, np.int64)
    nonbasic, old_nonbasic = np.empty(n, np.int64), np.empty(n, np.int64)
    lower, upper = np.empty(n + m), np.empty(n + m)
    values, floors, ceilings = np.zeros(width), np.full(width, -np.inf), np.full(width, np.inf)
    resting = np.empty(n)  # the values of the nonbasic variables
    side = np.zeros(n + m)  # 1 at the lower bound, -1 at the upper, 0 free
    spare = np.empty(width)
    live, count = np.empty(n, np.int64), 0
    calm = np.ones(n + m, np.bool_)  # whether a variable's bounds rest within a stride
    for v in range(n + m):
        for at in range(starts[v], starts[v + 1]):
            calm[v] &= 1 << bits[at] >= stride
    safe = place.copy()
    tie = TIE * faint
    for step in range(first, last):
        table[step ^ (step >> 1)] = np.nan

    start = first
    done = first  # the steps from `done` to `start` await their check
    largest = 0.0
    while True:
        # A clean tableau, at the vertex that was solved last.
        walked, tableau = tableau, walked
        old_basic, basic = basic, old_basic
        old_nonbasic, nonbasic = nonbasic, old_nonbasic
        walked_objective = values[m]
        sound = _factor(clean, place, tableau, basic, nonbasic)
        at_step = max(start - 1, done)
        vertex = at_step ^ (at_step >> 1)
        for v in range(n + m):
            lower[v], upper[v] = base_lower[v], base_upper[v]
            for at in range(starts[v], starts[v + 1]):
                if (vertex >> bits[at]) & 1:
                    lower[v] += lower_steps[at]
                    upper[v] += upper_steps[at]
        for i in range(width):
            values[i] = 0.0
        for j in range(n):
            v = nonbasic[j]
            reduced = tableau[j, m]
            if start == done or upper[v] == lower[v]:
                finite_lower, finite_upper = lower[v] > -np.inf, upper[v] < np.inf
                rises = finite_lower and (reduced >= 0 or not finite_upper)
                side[v] = 1.0 if rises else -1.0 if finite_upper else 0.0
            if (reduced * side[v] if side[v] != 0 else -abs(reduced)) < -faint:
                sound &= upper[v] < lower[v]  # crossed bounds get a side when they part
            resting[j] = lower[v] if side[v] > 0 else upper[v] if side[v] < 0 else 0.0
            for i in range(width):
                values[i] += tableau[j, i] * resting[j]
        for i in range(m):
            floors[i], ceilings[i] = lower[basic[i]], upper[basic[i]]

        if start > done:
            kept = live[:count]
            sound = sound and _drift(walked, old_basic, old_nonbasic, kept, tableau, place) <= ZERO
            error = 2 * abs(values[m] - walked_objective) + 10 * ROUNDING * largest
            for step in range(done, start):
                value = table[step ^ (step >> 1)]
                certified = sound and error <= AGREEMENT * abs(value) + PRECISION
                table[step ^ (step >> 1)] = value - error if certified else np.nan
        if not sound:
            for v in range(n + m):
                place[v] = safe[v]
            if start > done and start < last:
                done = start
                continue
        if start == last or not sound:
            return
        done = start
        start = min(start - start % stride + stride, last)
        largest = 0.0
        exchanges = 0

        for step in range(done, start):
            if exchanges > 2 * stride:
                start = step
                break
            moved = 0  # the row whose bounds have moved is the likeliest to leave
            if step ^ (step >> 1) != vertex:
                bit = 0
                while not (step >> bit) & 1:
                    bit += 1
                vertex ^= 1 << bit
                for entry in range(bit_starts[bit], bit_starts[bit + 1]):
                    v = bit_variables[entry]
                    if upper[v] <= lower[v] and place[v] < 0:
                        side[v] = 1.0 if tableau[-1 - place[v], m] >= 0 else -1.0
                    lower[v], upper[v] = base_lower[v], base_upper[v]
                    for at in range(starts[v], starts[v + 1]):
                        if (vertex >> bits[at]) & 1:
                            lower[v] += lower_steps[at]
                            upper[v] += upper_steps[at]
                    if place[v] >= 0:
                        moved = place[v]
                        floors[moved], ceilings[moved] = lower[v], upper[v]
                    elif side[v] != 0:
                        j = -1 - place[v]
                        change = (lower[v] if side[v] > 0 else upper[v]) - resting[j]
                        resting[j] += change
                        if change != 0:
                            for i in range(width):
                                values[i] += tableau[j, i] * change
            if step == done:
                count = 0
                for j in range(n):
                    v, live[count] = nonbasic[j], j
                    count += not (calm[v] and lower[v] == 0 == upper[v])

            for pivots in range(50 + 5 * (n + m)):
                row = moved
                if pivots or max(floors[row] - values[row], values[row] - ceilings[row]) <= ZERO:
                    row = _most_violated(values, floors, ceilings)
                largest = max(largest, abs(values[m]))
                if row < 0:
                    table[vertex] = values[m]
                    break
                if pivots > 20 + m:  # probably a cycle: take the rows in turn
                    for i in range(m):
                        turn = (i + pivots) % m
                        if max(floors[turn] - values[turn], values[turn] - ceilings[turn]) > ZERO:
                            row = turn
                            break
                wanted = 1.0 if values[row] < floors[row] else -1.0
                target = floors[row] if wanted > 0 else ceilings[row]
                turn = -1
                ratio, size = np.inf, 0.0
                for at in range(count):
                    k = np.uint64(live[at])
                    u = np.uint64(nonbasic[k])
                    if upper[u] <= lower[u]:
                        continue
                    rests = side[u]
                    rate = abs(tableau[k, row]) if rests == 0 else tableau[k, row] * wanted * rests
                    if rate > SINGULAR:
                        reduced = max(tableau[k, m] * rests, 0.0)
                        if reduced < (ratio - tie) * rate or (
                            reduced <= (ratio + tie) * rate and rate > size
                        ):
                            turn, ratio, size = at, reduced / rate, rate
                if turn < 0 and abs(target - values[row]) > CLEARLY_INFEASIBLE * (1 + abs(target)):
                    # The running values carry the rounding of every big bound that came and went.
                    level = mass = 0.0
                    for j in range(n):
                        v = nonbasic[j]
                        rest = lower[v] if side[v] > 0 else upper[v] if side[v] < 0 else 0.0
                        level += tableau[j, row] * rest
                        mass += abs(rest) * (tableau[j, row] != 0) * (1 + abs(tableau[j, row]))
                    if (
                        wanted * (target - level)
                        > CLEARLY_INFEASIBLE * (1 + abs(target)) + SINGULAR * mass
                    ):
                        table[vertex] = np.inf
                if size < PIVOT:
                    break
                column = live[turn]
                change = (target - values[row]) / tableau[column, row]
                for i in range(width):
                    values[i] += tableau[column, i] * change
                _exchange(tableau, row, column, spare, live, count)
                exchanges += 1
                entering, leaving = nonbasic[column], basic[row]
                values[row] = resting[column] + change
                floors[row], ceilings[row] = lower[entering], upper[entering]
                resting[column] = target
                side[leaving] = wanted
                basic[row], nonbasic[column] = entering, leaving
                place[entering], place[leaving] = row, -1 - column
                if calm[leaving] and lower[leaving] == 0 == upper[leaving]:
                    count -= 1
                    live[turn] = live[count]
