"""`milp` beside SciPy's own, on the same arguments."""

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse import coo_matrix, csr_array

from pyomo_isparse import ModelError, OptionError, milp

C, A = [-1, -2, 1.5], np.array([[-1, 1, 0], [3, 2, -1], [2, 3, 1]])
TOP = [1, 12, 12.5]
ROWS = LinearConstraint(A, ub=TOP)


def assert_as_scipy(c, **arguments):
    ours, theirs = milp(c, **arguments), optimize.milp(c, **arguments)
    assert set(ours) == {*theirs, "report"}
    assert (ours.status, ours.success) == (theirs.status, theirs.success)
    assert [ours[name] is None for name in theirs] == [value is None for value in theirs.values()]
    for name in ("x", "fun", "mip_dual_bound"):
        assert ours[name] == pytest.approx(theirs[name], abs=1e-3), name


@pytest.mark.parametrize(
    "arguments",
    [
        {"constraints": ROWS},
        {"constraints": (A, -np.inf, TOP), "integrality": [True, True, False]},
        {"constraints": [(A[i], -1e30, TOP[i]) for i in range(3)], "bounds": (-1, [1, 9, 1e20])},
        {"constraints": [ROWS, (coo_matrix([[1, 0, -1]]), 0.5, 0.5)], "integrality": [0, 1, 0]},
        {"constraints": [ROWS] * 3, "bounds": Bounds(-2, 1.5), "integrality": [1, 0, 0]},
        {"constraints": (), "bounds": (0.5, 2.5), "integrality": 1},
        {"constraints": ROWS, "bounds": ([2.2, 0.5, 1], 9), "integrality": [2, 3, 2]},
        {"constraints": ROWS, "bounds": ([7, 0, 0], 9), "integrality": [3, 2, 0]},
        {"constraints": [ROWS, ([1, 1, 1], 99)]},
        {"constraints": ([1, 0, 0], 0.2, 0.8), "bounds": (0, 1), "integrality": 1},
        {"bounds": (2, 1)},
        {},
    ],
)
def test_each_form_of_the_arguments_means_what_it_does_to_scipy(arguments):
    assert_as_scipy(C, **arguments)


def test_a_semicontinuous_variable_may_lie_below_zero():
    bounds = [-5, -5], [-2, -2]
    result = milp([1, 1], integrality=2, bounds=bounds, constraints=(np.eye(2), [-1, -3], 9))
    assert result.x == pytest.approx([0, -3])


def sites(count=4, scenarios=5):
    """Open sites, and then meet each scenario's demand from them, or pay."""
    rng, width = np.random.default_rng(0), count + 1
    c = np.append(rng.uniform(5, 9, count), np.tile([*rng.uniform(0.1, 0.3, count), 2], scenarios))
    supply = np.kron(np.eye(scenarios), np.eye(count, width))
    capacity = np.hstack([np.tile(-6 * np.eye(count), (scenarios, 1)), supply])
    demand = np.hstack([np.zeros((scenarios, count)), np.kron(np.eye(scenarios), np.ones(width))])
    first = np.arange(len(c)) < count
    rows = [(csr_array(capacity), -np.inf, 0), (demand, rng.uniform(5, 20, scenarios))]
    bounds = 0, np.where(first, 1, np.inf)
    return c, {"integrality": first, "bounds": bounds, "constraints": rows}


@pytest.mark.parametrize("first_stage", [None, range(4), np.arange(29) < 4])
def test_blocks_are_found_or_follow_from_the_first_stage(first_stage):
    c, arguments = sites()
    options = {"method": "benders", "first_stage": first_stage, "mip_rel_gap": 0}
    result = milp(c, **arguments, options=options)
    assert (result.report.method, result.report.num_blocks) == ("benders", 5)
    assert result.fun == pytest.approx(optimize.milp(c, **arguments).fun)
    assert result.fun == pytest.approx(c @ result.x)
    assert len(options) == 3


def test_scipys_options(capfd):
    c, arguments = sites()
    result = milp(c, **arguments, options={"time_limit": 0, "node_limit": None})
    assert (result.status, result.success, result.x, result.fun) == (1, False, None, None)
    assert capfd.readouterr().out == ""
    with pytest.warns(optimize.OptimizeWarning, match="'node_limit' is not applied") as caught:
        result = milp(C, constraints=ROWS, options={"disp": 1, "presolve": False, "node_limit": 9})
    assert (result.success, caught[0].filename) == (True, __file__)
    assert "optimal" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"c": [C]}, "`c` must"),
        ({"c": csr_array([C])}, "`c` must"),
        ({"c": [1, np.nan, 1]}, r"objective .* 'x\[1\]'"),
        ({"integrality": [1, 0]}, "`integrality` must .* 3 numbers"),
        ({"integrality": 4}, "only 0, 1, 2 and 3"),
        ({"integrality": [0, 2, 0], "bounds": (1, np.inf)}, r"finite bounds.*'x\[1\]'"),
        ({"bounds": 5}, "`bounds` must"),
        ({"bounds": (0, None)}, r"'x\[0\]' has a bound that is NaN"),
        ({"constraints": 5}, "`constraints` must"),
        ({"constraints": [ROWS, ([1, 1], 0)]}, "constraint 1 has 2 columns"),
        ({"constraints": (A, 0, [1, np.nan, 1])}, "'row 1'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ModelError, match=message):
        milp(**{"c": C, **arguments})


@pytest.mark.parametrize(
    "options",
    [
        *({"mip_max_leaves": 1}, {"blocks": [0]}, {"warmstart": True}, {"load_solutions": False}),
        *({"first_stage": [3]}, {"first_stage": [0.5]}, {"mip_rel_gap": 0, "rel_gap": 1}),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        milp(C, constraints=ROWS, options=options)
