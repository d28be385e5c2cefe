"""The solver and both transformations against the extensive form.

ISPARSE_EXAMPLES sets the number of models for each test.
"""

import os

import pyomo.environ as pyo
import pytest
from hypothesis import HealthCheck, assume, given, reject, settings
from hypothesis import strategies as st

import pyomo_isparse  # noqa: F401
from tests.methods.awkward import UNITS, Recipe, build, recipes
from tests.methods.truth import extensive, worst_violation

seeded = settings(
    max_examples=int(os.environ.get("ISPARSE_EXAMPLES", 40)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
# Naming the cuts asks for decomposition even where the default would not bother.
variants = st.fixed_dictionaries(
    {
        "cuts": st.sampled_from(["auto", "auto", ["isparse"], []]),
        "presolve": st.booleans(),
        "table_memory": st.sampled_from([0, 0, 100]),
        "stabilization": st.sampled_from(["auto", "in-out", "none"]),
        "rel_gap": st.sampled_from([1e-4, 0]),
        "master_solver": st.sampled_from(["auto", "highs"]),
    }
)


def slack(truth, recipe, gap=1e-4):
    return (gap + 1e-6) * abs(truth.value) + 1e-6 * UNITS.get(recipe.scaling, 1)


def check_solution(model, goal, truth, recipe, gap=1e-4):
    value = goal.sense * pyo.value(goal)
    assert worst_violation(model) <= 2e-6
    assert value <= truth.value + slack(truth, recipe, gap)
    return value


def check_solver(recipe, options):
    model = build(recipe)
    truth = extensive(model)
    if truth.status == "unknown":
        reject()
    solver = pyo.SolverFactory("isparse")
    solver.solve(model, threads=1, time_limit=60, **options)
    report = solver.report
    assert report.status == truth.status
    if truth.status == "optimal":
        value = check_solution(model, model.goal, truth, recipe, options["rel_gap"])
        sense, noise = model.goal.sense, slack(truth, recipe, 0)
        assert sense * report.objective == pytest.approx(value, abs=noise)
        assert sense * report.bound >= value - slack(truth, recipe, 1.01 * options["rel_gap"])
        for bound in (report.lp_bound, report.root_bound, report.bound):
            assert bound is None or sense * bound <= truth.value + noise
    return report


def check_strengthen(recipe, options):
    model = build(recipe)
    truth = extensive(model)
    assume(truth.status != "unknown")
    pyo.TransformationFactory("isparse.strengthen").apply_to(model, threads=1, **options)
    after = extensive(model)
    assume(after.status != "unknown")
    assert after.status == truth.status
    if truth.status == "optimal":
        assert truth.bound - slack(truth, recipe) <= after.value
        assert after.bound <= truth.value + slack(truth, recipe)


def check_benders(recipe, options):
    model = build(recipe)
    truth = extensive(model)
    assume(truth.status in ("optimal", "infeasible"))
    for variable in model.component_data_objects(pyo.Var):
        variable.value = variable.value or 0  # one that appears nowhere keeps its value
    factory = pyo.TransformationFactory("isparse.benders")
    token = factory.apply_to(model, threads=1, **options)
    for _ in range(300):
        master = extensive(model, load=True)
        assume(master.status != "unknown")
        assume(not master.value > master.bound + slack(master, recipe))  # the solver leaked
        if master.status != "optimal" or not model.isparse.generate_cut():
            break
    else:
        pytest.fail("the loop does not end")
    assert master.status == truth.status
    if truth.status == "optimal":
        model.isparse.load_recourse()
        factory.apply_to(model, reverse=token)
        check_solution(model, model.goal, truth, recipe)


@seeded
@given(recipes, variants)
def test_the_solver_agrees_with_the_extensive_form(recipe, options):
    check_solver(recipe, options)


@seeded
@given(recipes, variants)
def test_a_strengthened_model_has_the_same_optimum(recipe, options):
    check_strengthen(recipe, options)


@seeded
@given(recipes, variants)
def test_a_benders_loop_reaches_the_optimum(recipe, options):
    check_benders(recipe, options)


def test_an_unbounded_master_that_highs_calls_infeasible():
    others, quirks = ("integer", "positive"), frozenset({"fixed", "ray"})
    recipe = Recipe(21491, 2, 5, others, "outside", "incomplete", "huge", True, True, quirks)
    options = {"stabilization": "in-out", "rel_gap": 1e-4}
    assert check_solver(recipe, options).status == "unbounded"


def test_a_benders_loop_goes_on_when_a_big_m_hides_its_feasibility_cut():
    quirks = frozenset({"rowless"})
    recipe = Recipe(40741, 7, 3, (), "outside", "incomplete", "big-M", False, False, quirks)
    model = build(recipe)
    assert extensive(model).status == "infeasible"
    options = {"cuts": ["isparse"], "presolve": False, "table_memory": 0, "rel_gap": 0}
    pyo.TransformationFactory("isparse.benders").apply_to(model, threads=1, **options)
    while (status := extensive(model, load=True).status) == "optimal":
        assert model.isparse.generate_cut()
    assert status == "infeasible"
