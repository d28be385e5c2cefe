import numpy as np
import pytest

from pyomo_isparse.masters.curvature import stiffness
from tests.blocks.blocks import program_of


def test_tangents_give_the_curvature_that_is_left_when_the_others_follow():
    """Each theta is above w (a x)**2 / 2, and the x add up to 0. The optimum is the origin."""
    rng = np.random.default_rng(0)
    forms, weights = rng.normal(size=(5, 4)), rng.uniform(1, 9, 5)
    rows, lower = [[1, 1, 1, 1, *[0] * 5]], [0.0]
    for theta, form, weight in zip(np.eye(5), forms, weights, strict=True):
        for u in 0, *rng.normal(size=3):
            rows.append([*(-weight * u * form), *theta])
            lower.append(-weight * u**2 / 2)
    master = program_of(0, rows, lower, [0] + [np.inf] * 20)
    system = np.block([[forms.T * weights @ forms, np.ones((4, 1))], [np.ones(4), 0]])
    expected = 1 / np.diag(np.linalg.inv(system))[:4]
    assert stiffness(master, 4, np.zeros(9), np.arange(4)) == pytest.approx(expected, rel=1e-2)


def test_one_cut_for_each_theta_shows_no_curvature():
    assert stiffness(program_of(0, [[-1, 1]], 0, np.inf), 1, np.zeros(2), np.arange(1)) is None
