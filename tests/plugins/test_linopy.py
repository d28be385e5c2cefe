"""`solve_linopy` beside linopy's own solve with HiGHS."""

import numpy as np
import pandas as pd
import pytest

from pyomo_isparse import ModelError, OptionError, solve_linopy

linopy = pytest.importorskip("linopy")
pytestmark = pytest.mark.filterwarnings("ignore:(?s).*Under v1")

PLANTS, HOURS = pd.Index(["gas", "coal"], name="plant"), pd.RangeIndex(4, name="hour")


def plan(sense="min", integer=False, quadratic=False, scaling=1):
    """Build plants, and run them or shed load. Coal is masked in hour 0, and a limit is absent."""
    m, sign = linopy.Model(), -1 if sense == "max" else 1
    runs = pd.DataFrame([[True] * 4, [False, True, True, True]], PLANTS, HOURS)
    size = m.add_variables(0, 99, coords=[PLANTS], name="size", integer=integer)
    output = m.add_variables(0, coords=[PLANTS, HOURS], name="output", mask=runs, scaling=scaling)
    shed = m.add_variables(0, coords=[HOURS], name="shed")
    m.add_constraints(output - size <= 0, name="capacity", mask=runs)
    load = pd.Series([2.5, 7.25, 11.5, 5.75], HOURS)
    m.add_constraints(output.sum("plant") + shed == load, name="load", scaling=scaling**2)
    m.add_constraints(-shed >= pd.Series([-np.inf, -1, -1.5, -1], HOURS), name="patience")
    cost = (pd.Series([3, 8.5], PLANTS) * size).sum() + 6.5 * shed.sum()
    cost += (pd.Series([4.25, 1], PLANTS) * output).sum()
    if quadratic:
        cost += (size * size).sum() + size.loc["gas"] * size.loc["coal"]
    m.add_objective(sign * cost, sense=sense, scaling=1 / scaling)
    return m


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ({}, {}),
        ({"sense": "max", "scaling": 10}, {"method": "benders", "first_stage": "size"}),
        ({"sense": "max", "quadratic": True}, {"rel_gap": 1e-9}),
        ({"integer": True}, {"method": "benders"}),
    ],
)
def test_the_model_is_filled_as_by_linopy(kind, options):
    ours, theirs = plan(**kind), plan(**kind)
    report = solve_linopy(ours, **options)
    assert theirs.solve("highs", io_api="direct") == (ours.status, ours.termination_condition)
    assert [report.objective, ours.objective.value] == pytest.approx([theirs.objective.value] * 2)
    assert report.num_blocks == 4 or "method" not in options
    if kind.get("integer"):
        # The duals are those with the integers fixed, where HiGHS gives zeros.
        sizes, theirs = theirs.solution["size"], plan()
        theirs.variables["size"].fix(sizes)
        theirs.solve("highs", io_api="direct")
    for found, truth in ((ours.solution, theirs.solution), (ours.dual, theirs.dual)):
        for name in found:
            assert found[name].values == pytest.approx(truth[name].values, abs=1e-3, nan_ok=True)


def test_a_solve_without_a_solution_leaves_none_behind():
    m = plan()
    solve_linopy(m, load_solutions=False)
    assert m.status == "initialized"
    best = solve_linopy(m).objective
    assert solve_linopy(m, warmstart=True).objective == pytest.approx(best)
    solve_linopy(m, time_limit=0)
    assert (m.status, m.termination_condition) == ("warning", "time_limit")
    assert "solution" not in m.variables["size"].data and np.isnan(m.objective.value)
    m.add_constraints(0 * m.variables["size"] >= 1, name="never")
    assert "never[gas]" in solve_linopy(m).message
    assert (m.status, m.termination_condition) == ("warning", "infeasible")


def test_a_model_without_constraints_may_be_unbounded():
    m = linopy.Model()
    m.add_objective(1 * m.add_variables(upper=3))
    solve_linopy(m)
    assert (m.status, m.termination_condition) == ("warning", "unbounded")


def test_what_cannot_be_solved_is_refused_by_name():
    m = linopy.Model()
    x, b = m.add_variables(0, 5, coords=[HOURS], name="x"), m.add_variables(binary=True)
    with pytest.raises(ModelError, match="no objective"):
        solve_linopy(m)
    m.add_objective(-(x * x).sum())
    with pytest.raises(ModelError, match=r"nonconvex in 'x\[0\]'"):
        solve_linopy(m)
    for options in ({"blocks": [x]}, {"first_stage": [x, "y"]}, {"first_stage": x.to_linexpr()}):
        with pytest.raises(OptionError, match=next(iter(options))):
            solve_linopy(m, **options)
    m.add_indicator_constraints(b, 1, x.sum() <= 1, name="rule")
    with pytest.raises(ModelError, match=r"Indicator .* 'rule'"):
        solve_linopy(m)
    m.add_variables(1, 5, semi_continuous=True, name="batch")
    with pytest.raises(ModelError, match=r"Semi-continuous .* 'batch'"):
        solve_linopy(m)
    m.add_sos_constraints(x, sos_type=1, sos_dim="hour")
    with pytest.raises(ModelError, match=r"SOS .* 'x'"):
        solve_linopy(m)
    with pytest.raises(ModelError, match="not a str"):
        solve_linopy("model.lp")
