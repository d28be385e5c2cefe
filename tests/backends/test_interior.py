"""The interior-point method, against HiGHS and against the LP's own dual."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from benchmarks.chains import FORCED, dual_objective, optimum, random_plan
from pyomo_isparse.backends.interior.newton import Lost
from pyomo_isparse.backends.interior.path import CentralPath
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.methods.plan import make_plan
from pyomo_isparse.reductions.absorbing import absorb
from pyomo_isparse.structure.decomposition import Structure


def relaxed_plan(seed):
    problem = make_plan(Structure(random_plan(seed), Clock()).problem, FORCED, Clock()).scaled
    program = absorb(problem).problem.first
    widths = [len(problem.first.cost), *(block.width for block in problem.blocks)]
    labels = np.repeat(np.arange(-1, len(problem.blocks)), widths)
    return replace(program, integer=np.zeros_like(program.integer)), labels


def steps_to_the_end(path):
    with np.errstate(all="ignore"):
        for count in range(1, 500):
            path.step()
            if path.gap < 1e-7 * abs(path.value):
                return count
    raise AssertionError("the path neither ends nor is lost")


@pytest.mark.parametrize("seed", [0, 2, 3, 6, 7, 9])
def test_the_path_ends_at_an_optimal_pair(seed):
    program, labels = relaxed_plan(seed)
    steps_to_the_end(path := CentralPath(program, labels))
    values, duals = path.solution()
    assert program.violation(values) < 1e-5
    assert program.value(values) == pytest.approx(optimum(program), rel=1e-6)
    assert dual_objective(program, values, duals) == pytest.approx(optimum(program), rel=1e-5)


def test_a_path_starts_from_that_of_a_similar_program():
    program, labels = relaxed_plan(0)
    steps_to_the_end(first := CentralPath(program, labels))
    dearer = replace(program, cost=program.cost * np.where(labels < 0, 1.001, 1))
    warm, cold = CentralPath(dearer, labels, first.waypoints), CentralPath(dearer, labels)
    assert steps_to_the_end(warm) < steps_to_the_end(cold)
    assert warm.value == pytest.approx(optimum(dearer), rel=1e-6)
    assert not CentralPath(*relaxed_plan(2), first.waypoints).is_warm


def test_the_path_of_an_infeasible_program_is_lost():
    program, labels = relaxed_plan(0)
    most = np.array([optimum(program) - 0.1 * abs(optimum(program))])
    capped = program.with_rows(csr_array(program.cost[None]), np.array([-np.inf]), most)
    with pytest.raises(Lost), np.errstate(all="ignore"):
        path = CentralPath(capped, labels)
        for _ in range(500):
            path.step()
