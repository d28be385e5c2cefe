"""The paper's cuts when their vertices are solved in one compiled call."""

import itertools

import numpy as np
import pytest
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Block, Cut, Minorant, Problem
from pyomo_isparse.cuts.isparse import cut_on
from pyomo_isparse.kernels import vertices
from tests.cuts.cases import case, envelope_value, epigraph, program, value
from tests.cuts.test_propositions import least


@pytest.mark.parametrize("tilted", [False, True])
@pytest.mark.parametrize("kind", ["plain", "incomplete", "rows", "integer"])
def test_the_cut_is_valid_and_as_high_as_enumeration_allows(kind, tilted, monkeypatch):
    counts, settle = [], vertices.settle
    monkeypatch.setattr("pyomo_isparse.blocks.restricted.pays", lambda *_: True)
    monkeypatch.setattr(vertices, "settle", lambda *a: counts.append(settle(*a)) or counts[-1])
    cube = np.array(list(itertools.product([0.0, 1.0], repeat=4)))
    for seed in range(4):
        truth, rng = case(kind, seed), np.random.default_rng(seed)
        block, feasible = epigraph(truth.problem), truth.points[truth.values[:, 0] < np.inf]
        for _ in range(3):
            point = rng.dirichlet(np.ones(len(feasible))) @ feasible
            support, tilt = np.sort(rng.choice(5, 4, replace=False)), np.zeros(5)
            base = Minorant(-1e3, rng.normal(size=5)) if tilted else None
            if tilted:
                tilt = np.where(np.isin(range(5), support), 0.0, base.slope)
            plane = cut_on(block, support, point, base=base)
            assert truth.excess(Cut(0, np.arange(5), plane.slope, plane.constant)) <= 1e-7
            values = [least(truth.problem, support, vertex, tilt) for vertex in cube]
            best = envelope_value(cube, values, point[support]) + tilt @ point
            assert plane.at(point) == pytest.approx(best, rel=1e-4, abs=1e-4)
    assert sum(counts) > 20


def test_a_far_lower_bound_does_not_blur_the_upper(monkeypatch):
    monkeypatch.setattr("pyomo_isparse.blocks.restricted.pays", lambda *_: True)
    first = program([1, 1, 1], [1, 1, 0.7], [], [], integer=[1, 1, 0], lower=[0, 0, -1e12])
    links = csr_array([[0.0, 0, 1], [1, 1, 0]])
    block = Block("b", np.arange(3), program([1, 1], np.inf, np.eye(2), 1.0), links)
    plane = cut_on(epigraph(Problem(first, [block])), np.arange(2), np.array([0.3, 0.4, 0.7]))
    for x in itertools.product([0.0, 1.0], [0.0, 1.0], [0.7]):
        assert plane.at(np.array(x)) <= value(block, np.array(x)) + 1e-9
