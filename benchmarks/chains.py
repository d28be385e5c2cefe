"""Seeded small plans, cut through time and held against HiGHS: python -m benchmarks.chains COUNT"""

from __future__ import annotations

import logging
import math
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
from scipy.optimize import milp
from scipy.sparse import csr_array, diags

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.model import Model
from pyomo_isparse.core.problem import Floats, Program
from pyomo_isparse.core.tolerances import DUAL_DOUBT
from pyomo_isparse.methods.plan import make_plan
from pyomo_isparse.options import Options
from pyomo_isparse.plugins.pipeline import solve_flat
from pyomo_isparse.structure.decomposition import Structure

INF = math.inf
FORCED = Options(method="benders", threads=1, time_limit=60)
Terms = list[tuple[int, float]]


class _Writer:
    """Writes one random plan, with the habits of frameworks."""

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.columns: list[tuple[float, float, float, bool]] = []
        self.rows: list[tuple[Terms, float, float]] = []
        self.bounds_as_rows = self.chance(0.3)

    def chance(self, share: float) -> bool:
        return bool(self.random.random() < share)

    def column(self, cost=0.0, lower=0.0, upper=INF, integer=False) -> int:
        if self.bounds_as_rows and not integer:
            for sides in (lower, INF), (-INF, upper):
                if np.isfinite(sides).any():
                    self.row([(len(self.columns), 1.0)], *sides)
            lower, upper = -INF, INF
        self.columns.append((cost, lower, upper, integer))
        return len(self.columns) - 1

    def row(self, terms: Terms, lower: float = -INF, upper: float = INF) -> None:
        self.rows.append((terms, lower, upper))

    def capacity(self, price: float, lumpy: bool) -> int:
        size = self.column(
            price * self.random.uniform(0.5, 1.5), 0, 40 if self.chance(0.2) else INF
        )
        if lumpy and self.chance(0.5):
            self.row([(size, 1), (self.column(0, 0, 20, True), -4)], 0, 0)
        elif lumpy:
            self.row([(size, 1), (self.column(3 * price, 0, 1, True), -80)], upper=0)
        return size

    def limited(self, size: int, shares: Floats) -> list[int]:
        """A column for each hour, under that hour's share of a capacity."""
        flows = [self.column() for _ in shares]
        for flow, share in zip(flows, shares, strict=True):
            self.row([(flow, 1), (size, -share)], upper=0)
        return flows

    def pay(self, terms: Terms) -> None:
        """Add costs to the objective, perhaps through a variable or two that name them."""
        for _ in range(self.random.choice(3, p=[0.5, 0.35, 0.15])):
            total = self.column(0, *[(-INF, INF), (0, INF)][self.random.integers(2)])
            self.row([*terms, (total, -1)], -INF if self.chance(0.3) else 0, 0)
            terms = [(total, 1)]
        for column, price in terms:
            cost, *rest = self.columns[column]
            self.columns[column] = (cost + price, *rest)

    def plan(self) -> None:
        hours, lumpy = int(self.random.integers(40, 110)), self.chance(0.25)
        sizes = [self.capacity(hours * price, lumpy) for price in (8, 5, 2, 0.3)]
        shape = [self.chance(share) for share in (0.6, 0.4, 0.3, 0.5)]
        years = [self.year(hours, sizes, *shape) for _ in range(self.random.choice([1, 1, 1, 3]))]
        if len(years) > 1 and self.chance(0.6):  # a CVaR
            level = self.column(0.5, -INF)
            for bill in years:
                self.row([*bill, (level, -1), (self.column(0.4), -1)], upper=0)
        self.pay([(column, price / len(years)) for bill in years for column, price in bill])
        if self.chance(0.03):  # a subsidy, which may make it unbounded
            self.columns[sizes[0]] = (-1.0, *self.columns[sizes[0]][1:])
        if self.chance(0.2):  # a quota that may be missed, at a penalty
            flows = [(column, 1.0) for column, price in years[0] if price < 100]
            shortfall = self.column(10.0 ** self.random.integers(2, 10))
            self.row([*flows, (shortfall, 1)], quota := hours * self.random.uniform(1, 5), quota)

    def year(self, hours, sizes, cyclic, seasonal, ramps, shedding) -> Terms:
        """Write one scenario's hours, and return its running costs."""
        random, ones = self.random, np.ones(hours)
        load, weather = random.uniform(5, 15, hours), random.uniform(-0.3, 1, hours).clip(0)
        wind, gas = self.limited(sizes[0], weather), self.limited(sizes[1], ones)
        supply = [[(wind[t], 1.0), (gas[t], 1.0)] for t in range(hours)]
        bill = [(flow, 30.0) for flow in gas]
        for size, efficiency in [(sizes[2], 0.9), (sizes[3], 0.4)][: 1 + seasonal]:
            level, fill = self.limited(size, ones), self.limited(sizes[2], ones / 2)
            for t in range(hours):
                drain, before = self.column(), [(level[t - 1], -0.99)] * (cyclic or t > 0)
                self.row([(level[t], 1), *before, (fill[t], -efficiency), (drain, 1)], 0, 0)
                supply[t] += [(drain, 1), (fill[t], -1)]
        for t in range(hours):
            if shedding:
                supply[t].append((shed := self.column(0, 0, load[t]), 1))
                bill.append((shed, 500))
            if ramps and t:
                self.row([(gas[t], 1), (gas[t - 1], -1)], -4, 4)
            self.row(supply[t], load[t], load[t])
        for _ in range(random.choice(3, p=[0.3, 0.5, 0.2])):
            flows, share = (
                gas if self.chance(0.7) else wind,
                random.uniform(-0.01, 0.6) * load.sum(),
            )
            sides = [(-INF, share), (-INF, share), (share, INF), (share, share), (share / 2, share)]
            self.row([(flow, 1) for flow in flows], *sides[random.integers(5)])
        return bill

    def program(self) -> Program:
        """The plan in any order, with some rows negated, and at times in odd units."""
        random, (cost, lower, upper, integer) = (
            self.random,
            map(np.array, zip(*self.columns, strict=True)),
        )
        entries = [(i, j, a) for i, (terms, *_) in enumerate(self.rows) for j, a in terms]
        rows, columns, values = zip(*entries, strict=True)
        matrix = csr_array((values, (rows, columns)), (len(self.rows), len(cost)), float)
        factors = random.choice([-1, 1], len(self.rows)) * 10.0 ** random.choice([0, 0, 0, -2, 2])
        sides = np.sort(np.array([row[1:] for row in self.rows], float).T * factors, axis=0)
        across, down = random.permutation(len(cost)), random.permutation(len(self.rows))
        matrix = csr_array(diags(factors) @ matrix)[down][:, across]
        matrix.eliminate_zeros()
        cost = cost * 10.0 ** random.choice([0, 0, -3, 4])
        own = (array[across].astype(float) for array in (cost, lower, upper))
        return Program(*own, integer[across], matrix.sorted_indices(), *sides[:, down])


def random_plan(seed: int) -> Model:
    (writer := _Writer(seed)).plan()
    program = writer.program()
    height, width = program.matrix.shape
    return Model(program, [f"x{j}" for j in range(width)], [f"r{i}" for i in range(height)])


def _usual_cost(program: Program) -> float:
    return float(np.median(np.abs(program.cost[program.cost != 0]))) if program.cost.any() else 1.0


def optimum(program: Program) -> float:
    """By SciPy's own HiGHS on the arrays: inf if infeasible, and -inf if unbounded."""
    scale = _usual_cost(program)
    found = milp(
        program.cost / scale,
        integrality=program.integer,
        bounds=(program.lower, program.upper),
        constraints=(program.matrix, program.row_lower, program.row_upper),
        options={"mip_rel_gap": 1e-7},
    )
    if found.status == 0:
        return float(found.fun * scale)
    feasible = program.cost.any() and optimum(replace(program, cost=0 * program.cost)) == 0
    return -INF if feasible else INF


def dual_objective(program: Program, values: Floats, duals: Floats) -> float:
    """What `duals` prove with the integers fixed at `values`: -inf if they miss the dual's rows."""
    lower, upper = (np.where(program.integer, values, b) for b in (program.lower, program.upper))
    reduced, scale, total = program.cost - duals @ program.matrix, _usual_cost(program), 0.0
    least = 1e-6 * scale + 1e-13 * program.cost.max()
    # Where the prices of a penalty cancel in a column, a solver's accuracy is a share of those.
    rooms = least + DUAL_DOUBT * (np.abs(duals) @ abs(program.matrix)), least
    kinds = (reduced, lower, upper), (duals, program.row_lower, program.row_upper)
    for (prices, low, high), room in zip(kinds, rooms, strict=True):
        sides = np.where(prices > 0, low, high)
        if (np.abs(prices) > room)[np.isinf(sides)].any():
            return -INF
        total += prices[np.isfinite(sides)] @ sides[np.isfinite(sides)]
    return total


def judge(seed: int) -> tuple[str, str]:
    """How the seed's plan was solved, and "right" or its fault."""
    model = random_plan(seed)
    program, truth = model.program, optimum(model.program)
    report, values, duals, _ = solve_flat(model, FORCED, duals=True)
    way = "not cut"
    if make_plan(Structure(model, Clock()).problem, FORCED, Clock()).through_time:
        way = "through time" if report.method == "benders" else "cut, and then whole"
    status = {INF: "infeasible", -INF: "unbounded"}.get(truth, "optimal")
    if report.status != status:
        return way, f"{report.status}, not {status}"
    if values is None:
        return f"{way}, {status}", "right"
    gap, noise = 1.001e-4 * abs(truth) + 1e-6, 1e-6 * abs(truth)
    faults = {
        "a row is missed": program.violation(values) > 1e-6,
        "the objective is not the solution's": abs(program.value(values) - report.objective)
        > noise,
        "the objective is off": not truth - noise <= report.objective <= truth + gap,
        "the bound is too high": report.bound > truth + noise,
        "the duals prove too little": duals is None
        or dual_objective(program, values, duals) < report.objective - gap - noise,
    }
    return way, next((fault for fault, found in faults.items() if found), "right")


def main(count: int, first: int = 0) -> int:
    seeds, tally = range(first, first + count), Counter[tuple[str, str]]()
    with ProcessPoolExecutor(initializer=logging.disable) as pool:
        for seed, (way, verdict) in zip(seeds, pool.map(judge, seeds), strict=True):
            tally[way, verdict] += 1
            if verdict != "right" or way == "cut, and then whole":
                print(seed, way, verdict, sep=": ", flush=True)
    for (way, verdict), times in sorted(tally.items()):
        print(f"{times:6} {way}: {verdict}")
    return int(any(verdict != "right" for _, verdict in tally))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
