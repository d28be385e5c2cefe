"""The ways in which the literature switches a convex row on and off all get one optimum."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from benchmarks.convex import worst_miss
from tests.convex.test_proofs import solved

#: A point goes into one of some discs, and a second one into another, as near as they can be.
DISCS = [(1, 1, 2.0), (9, 2, 1.5), (6, 9, 1.0), (12, 11, 2.5)]
NEAREST = min(math.dist(a[:2], b[:2]) - a[2] - b[2] for a, b in itertools.combinations(DISCS, 2))


def outside(disc, x, y):
    return (x - disc[0]) ** 2 + (y - disc[1]) ** 2 - disc[2] ** 2


def by_big_m(disc, x, y, on):
    return outside(disc, x, y) <= 500 * (1 - on)


def by_ratios(disc, x, y, on):
    """The constant is multiplied by the binary twice. It is negative for the first disc."""
    (a, b, _), scale = disc, 1e-6 + on
    ratios = (x / scale) ** 2 - 2 * a * x / scale + (y / scale) ** 2 - 2 * b * y / scale
    return (ratios + outside(disc, 0, 0) * on) * scale <= 0


def by_interpolation(disc, x, y, on):
    scale = 1e-4 + (1 - 1e-4) * on
    return scale * outside(disc, x / scale, y / scale) <= 1e-4 * outside(disc, 0, 0) * (1 - on)


def by_cone(disc, x, y, on):
    return (x - disc[0] * on) ** 2 + (y - disc[1] * on) ** 2 <= disc[2] ** 2 * on


def two_points():
    m = pyo.ConcreteModel()
    m.at = pyo.Var(range(2), "xy", bounds=(0, 15))
    m.cost = pyo.Objective(expr=pyo.sqrt(sum((m.at[0, k] - m.at[1, k]) ** 2 for k in "xy")))
    m.rows = pyo.ConstraintList()
    return m


def check(model):
    report = solved(model)
    assert (report.status, report.objective) == ("optimal", pytest.approx(NEAREST, rel=2e-4))
    assert worst_miss(model) <= 1e-6


@pytest.mark.parametrize("row", [by_big_m, by_ratios, by_interpolation, by_cone])
def test_written_by_hand(row):
    m, discs = two_points(), range(len(DISCS))
    m.on = pyo.Var(range(2), discs, domain=pyo.Binary)
    m.part = pyo.Var(range(2), discs, "xy", bounds=(0, None))
    for p, d in m.on:
        own = [m.at[p, k] if row is by_big_m else m.part[p, d, k] for k in "xy"]
        m.rows.add(row(DISCS[d], *own, m.on[p, d]))
        m.rows.add(m.on[0, d] + m.on[1, d] <= 1)
        for k in "xy":
            m.rows.add(m.part[p, d, k] <= 15 * m.on[p, d])
            m.rows.add(m.at[p, k] == sum(m.part[p, :, k]))
        m.rows.add(sum(m.on[p, :]) == 1)
    check(m)


@pytest.mark.parametrize("way", ["gdp.bigm", "gdp.hull"])
def test_written_by_pyomo(way):
    m = two_points()
    m.inside = Disjunction(
        range(2), rule=lambda m, p: [[outside(disc, *m.at[p, :]) <= 0] for disc in DISCS]
    )
    for pair in zip(*(choice.disjuncts for choice in m.inside.values()), strict=True):
        m.rows.add(sum(disjunct.binary_indicator_var for disjunct in pair) <= 1)
    pyo.TransformationFactory(way).apply_to(m)
    check(m)


@pytest.mark.parametrize("hull", [False, True])
def test_processes_with_falling_yields(hull):
    """Each process that is built takes the feed at which its yield just pays for it."""
    gains, fixed = np.array([4.0, 9, 6, 2]), np.array([2.0, 15, 3, 1])
    m, units = pyo.ConcreteModel(), range(4)
    m.on = pyo.Var(units, domain=pyo.Binary)
    m.feed, m.made = pyo.Var(units, bounds=(0, None)), pyo.Var(units, bounds=(0, None))
    m.room = pyo.Constraint(units, rule=lambda m, i: m.feed[i] + m.made[i] <= 20 * m.on[i])

    @m.Constraint(units)
    def process(m, i):
        scale = 1e-6 + m.on[i]
        if hull:
            return (m.made[i] / scale - pyo.log(1 + m.feed[i] / scale)) * scale <= 0
        return m.made[i] - pyo.log(1 + m.feed[i]) + m.on[i] <= 1

    earned = (float(gains[i]) * m.made[i] - m.feed[i] - float(fixed[i]) * m.on[i] for i in units)
    m.profit = pyo.Objective(expr=sum(earned), sense=pyo.maximize)
    best = np.maximum(gains * np.log(gains) - (gains - 1) - fixed, 0).sum()
    assert solved(m).objective == pytest.approx(best, rel=1e-4)
    assert worst_miss(m) <= 1e-6


def test_a_written_out_square_keeps_the_square_of_its_binary():
    m = pyo.ConcreteModel()
    m.on, m.x = pyo.Var(domain=pyo.Binary), pyo.Var()
    m.near = pyo.Constraint(expr=m.x**2 - 6 * m.x * m.on + 9 * m.on**2 - pyo.exp(m.on) <= 0)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    assert solved(m).objective == pytest.approx(3 + math.exp(0.5), rel=1e-5)
