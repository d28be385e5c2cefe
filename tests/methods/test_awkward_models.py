"""Cases that other Benders tools get wrong, each with a known answer."""

import pyomo.environ as pyo
import pytest

import pyomo_isparse  # noqa: F401
from benchmarks import catalog
from tests.methods.awkward import Recipe
from tests.methods.test_random_models import check_solver
from tests.methods.truth import extensive, worst_violation


def solved(model, **options):
    solver = pyo.SolverFactory("isparse")
    solver.solve(model, **options)
    return solver.report


def two_stage(rule, first=None, blocks=3):
    """Binaries x and, in each block, y >= 0. `rule` adds a block's rows and returns its cost."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), domain=pyo.Binary)
    total = sum(model.x.values()) + (first(model) if first else 0)
    model.part = pyo.Block(range(blocks))
    for k, block in model.part.items():
        block.y = pyo.Var(domain=pyo.NonNegativeReals)
        block.rows = pyo.ConstraintList()
        total += rule(model, block, k)
    model.goal = pyo.Objective(expr=total)
    return model


def test_integer_recourse_is_not_relaxed():
    def rule(model, block, k):
        block.y.domain = pyo.NonNegativeIntegers
        block.rows.add(2 * block.y + model.x[0] + model.x[1] >= 3)
        return 3 * block.y

    report = solved(two_stage(rule))
    assert (report.method, report.objective) == ("benders", pytest.approx(10))
    assert report.lp_bound == pytest.approx(6.5)


def test_a_master_that_lacks_cuts_is_not_unbounded():
    def first(model):
        model.sold = pyo.Var()
        return -model.sold

    def rule(model, block, k):
        block.rows.add(block.y >= model.sold - 1e5 * (k + 1) - model.x[0] / 2)
        return 0.6 * block.y

    report = solved(two_stage(rule, first), rel_gap=0)
    assert (report.method, report.objective) == ("benders", pytest.approx(-140000))


def test_an_unbounded_model_is_reported():
    def rule(model, block, k):
        block.rows.add(block.y >= model.x[0] + model.x[1])
        return -block.y if k == 1 else block.y

    report = solved(two_stage(rule))
    assert (report.status, report.objective, report.bound) == ("unbounded", None, None)


@pytest.mark.parametrize(
    ("needs", "words"),
    [([0, 5, 0], "Block part[1] is infeasible"), ([2, 0, -1], "no first-stage choice")],
)
def test_an_infeasible_model_names_the_block_at_fault(needs, words):
    def rule(model, block, k):
        block.rows.add(block.y == model.x[0] + model.x[1])
        block.rows.add(block.y >= needs[k] if needs[k] >= 0 else block.y <= 1)
        return block.y

    model = two_stage(rule)
    report = solved(model)
    assert report.status == "infeasible"
    assert words in report.message.replace("'", "")
    assert model.x[0].value is None


def test_a_wide_box_does_not_make_a_poor_start_look_optimal():
    def first(model):
        model.stock = pyo.Var(bounds=(0, 1e12), initialize=0)
        return model.stock

    def rule(model, block, k):
        block.rows.add(block.y + model.x[k] + model.stock / 4 >= 1)
        return 5 * block.y

    model = two_stage(rule, first, blocks=2)
    model.x.set_values({0: 0, 1: 0})
    assert solved(model, warmstart=True).objective == pytest.approx(2)


@pytest.mark.parametrize(
    "recipe",
    [
        # A reduced cost that is mere rounding must not bound an unbounded integer.
        Recipe(307, 8, 3, ("unbounded integer", "integer"), "nested", "complete", "big-M", False,
               True, frozenset({"unused", "coupling"})),
        # A cut with large terms must not keep beating its own copy.
        Recipe(1662, 4, 5, ("free", "integer"), "blocks", "complete", "big-M", False, True),
        # The first stage is empty.
        Recipe(200, 0, 2, ("positive",), "blocks", "incomplete", "big-M", True, True,
               frozenset({"unlinked"})),
    ],
)  # fmt: skip
def test_numerically_delicate_models(recipe):
    report = check_solver(recipe, {"presolve": False, "stabilization": "in-out", "rel_gap": 0})
    assert report.status == "optimal"


@pytest.mark.parametrize(
    ("name", "table_memory"),
    [("cap-5-8-150-s1", 0), ("snip-6-30-3-s1", 0), ("lla-9-140-4-0.5-s1", 100)],
)
def test_many_blocks_that_share_thetas_and_solvers(name, table_memory, unraced):
    model = catalog.build(name)
    report = solved(model, table_memory=table_memory, rel_gap=1e-7)
    assert report.method == "benders"
    assert worst_violation(model) <= 1e-6
    other = catalog.build(name)
    pyo.SolverFactory("highs").solve(other, options={"mip_rel_gap": 1e-7})
    goal = next(other.component_data_objects(pyo.Objective))
    assert report.objective == pytest.approx(pyo.value(goal), rel=1e-6)


def test_changes_between_two_solves_count():
    model = catalog.build("flow-6-14-3-s1")
    solver = pyo.SolverFactory("isparse")
    for change in (lambda x: None, lambda x: x.fix(1 - round(x.value)), lambda x: x.unfix()):
        change(model.x[next(iter(model.x))])
        solver.solve(model)
        truth = extensive(model)
        assert solver.report.status == truth.status
        if truth.status == "optimal":
            assert solver.report.objective == pytest.approx(truth.value, rel=1e-4)


def test_many_tiny_blocks_are_decomposed():
    def rule(model, block, k):
        block.rows.add(block.y + model.x[0] + model.x[1] >= 1 + k % 2)
        return block.y / 300

    reports = [solved(two_stage(rule, blocks=500), cuts=cuts) for cuts in ("auto", ["isparse"])]
    assert [report.method for report in reports] == ["benders", "benders"]
    assert [report.objective for report in reports] == pytest.approx([1 + 250 / 300] * 2)


def test_the_extensive_form_is_announced(capsys):
    def rule(model, block, k):
        block.rows.add(block.y + model.x[0] + model.x[1] >= 1.5)
        return 3 * block.y

    report = solved(two_stage(rule, blocks=1), tee=True)
    assert (report.method, report.objective) == ("extensive", pytest.approx(2))
    assert "Solving the extensive form" in capsys.readouterr().out
