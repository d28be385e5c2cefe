"""No tangent, perspective cut or submodular cut removes a feasible point."""

import numpy as np
import pytest

from pyomo_isparse.core import curves as layout
from pyomo_isparse.core.curves import EXP, LOG, NO_SCALE, Curves
from pyomo_isparse.kernels.curves import submodular_cut
from tests.kernels.cubes import cube

#: Each exponent's function, written without the package.
FUNCTIONS = {
    2.0: np.square,
    1.5: lambda u: u * np.sqrt(u),
    0.5: lambda u: -np.sqrt(u),
    -1.0: np.reciprocal,
    LOG: lambda u: -np.log(u),
    EXP: np.exp,
}
pytestmark = pytest.mark.parametrize("exponent", FUNCTIONS)


def test_a_perspective_cut_holds_on_and_off_and_touches_in_both(exponent):
    rng, function = np.random.default_rng(0), FUNCTIONS[exponent]
    for weight, slope, off in rng.uniform(0.2, 2, (20, 3)):
        numbers = [exponent, weight, slope, off, 0, function(off), 0, np.inf]
        curve = Curves(np.array([[0, 1, 2]]), np.array([numbers]))
        touching, others = rng.uniform(0, 3), rng.uniform(0, 3, 50)
        (a,), (b,), (c,) = curve.tangents(np.array([off + slope * touching]))
        assert c == pytest.approx(weight * function(off))
        assert a * touching + b + c == pytest.approx(weight * function(off + slope * touching))
        assert (a * others + b + c <= weight * function(off + slope * others)).all()


def test_the_derivatives_agree_with_differences(exponent):
    points, step, function = np.linspace(0.3, 3, 7), 1e-4, FUNCTIONS[exponent]
    before, here, after = (function(points + k * step) for k in (-1, 0, 1))
    slopes = layout.derivative(exponent, points)
    assert slopes == pytest.approx((after - before) / (2 * step), rel=1e-6)
    assert layout.with_derivative(exponent, slopes) == pytest.approx(points)
    numbers = np.tile([exponent, 3, 2, 0, 0, 0, 0, np.inf], (7, 1))
    bends = Curves(np.tile([0, 1, NO_SCALE], (7, 1)), numbers).curvatures(points)
    assert bends == pytest.approx(12 * (after - 2 * here + before) / step**2, rel=1e-4)


@pytest.mark.parametrize("signs", ["positive", "mixed"])
def test_a_submodular_cut_holds_on_the_cube_and_beats_the_tangent(exponent, signs):
    rng, vertices, gains = np.random.default_rng(1), cube(6), []
    for _ in range(40):
        weights = rng.uniform(0 if signs == "positive" else -1, 1, 6) * (rng.random(6) < 0.9)
        base = rng.uniform(0.1, 1) - weights.clip(max=0).sum()
        truth = 2 * FUNCTIONS[exponent](base + vertices @ weights)
        curve = np.array([exponent, 2, 1, 0, 0, 0, 0, np.inf])
        for point in rng.random(6), rng.integers(0, 2, 6).astype(float), rng.random(6).round(1):
            constant = submodular_cut(curve, base, weights, point, slope := np.empty(6))
            assert (constant + vertices @ slope <= truth + 1e-12).all()
            gains.append(constant + point @ slope - 2 * FUNCTIONS[exponent](base + point @ weights))
    assert min(gains) > -1e-9 and max(gains) > 0.01
