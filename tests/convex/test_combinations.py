"""Convex blocks with the solver's other parts, against optima that enumeration gives."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.benders.examples import grothey_ex

import pyomo_isparse
from benchmarks.field import nonlinear
from pyomo_isparse.plugins.transformations.perspective_cuts import PerspectiveCuts
from tests.convex.test_proofs import solved
from tests.plugins.models import benders_loop

RENT, COSTS = [3.0, 5.0, 4.0, 9.0], [[9.0, 4, 7, 2], [5, 8, 3, 6], [7, 7, 9, 1]]
SITES = range(len(RENT))


def day(b, opened, costs):
    """Two units go to the open sites, at cubic costs."""
    b.y = pyo.Var(SITES, bounds=(0, None))
    b.serve = pyo.Constraint(expr=sum(b.y.values()) == 2)
    b.room = pyo.Constraint(SITES, rule=lambda b, i: b.y[i] <= 2 * opened[i])
    return sum(cost * y**3 for cost, y in zip(costs, b.y.values(), strict=True))


def daily(choice):
    """Each day's cost. The shares are in proportion to cost**-0.5."""
    return np.array([8 / np.dot(choice, np.power(costs, -0.5)) ** 2 for costs in COSTS])


CHOICES = [choice for choice in itertools.product((0, 1), repeat=4) if any(choice)]
BEST = min(np.dot(RENT, choice) + daily(choice).mean() for choice in CHOICES)


def sites(days=range(3)):
    m = pyo.ConcreteModel()
    m.x, m.day = pyo.Var(SITES, domain=pyo.Binary), pyo.Block(days)
    m.some = pyo.Constraint(expr=sum(m.x.values()) >= 1)
    running = sum(day(m.day[s], m.x, COSTS[s]) for s in days) / len(days)
    m.cost = pyo.Objective(expr=sum(RENT[i] * m.x[i] for i in SITES) + running)
    return m


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "extensive"},
        {"method": "benders", "threads": 2},
        {"method": "benders", "presolve": False},
        {"cuts": ["isparse", "tilted"], "support_size": 2},
    ],
    ids=str,
)
def test_every_method(options):
    model = sites()
    assert solved(model, **options).objective == pytest.approx(BEST, rel=1e-4)
    assert pyo.value(model.cost) == pytest.approx(BEST, rel=1e-4)


def test_perspectives_raise_the_relaxation():
    plain, tilted = (solved(sites(), cuts=[], reformulate=on).lp_bound for on in (False, True))
    assert plain < 0.9 * tilted <= 0.9 * BEST * (1 + 1e-9)


def test_a_checkpoint_is_resumed(tmp_path):
    first = solved(sites(), checkpoint=tmp_path / "saved")
    again = solved(sites(), checkpoint=tmp_path / "saved")
    assert again.objective == pytest.approx(BEST, rel=1e-4)
    assert again.block_solves < first.block_solves


def test_duals_with_the_binaries_fixed():
    model = sites()
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(model)
    costs = daily([x.value for x in model.x.values()])
    assert [model.dual[b.serve] for b in model.day.values()] == pytest.approx(costs / 2, rel=1e-3)


def creator(name):
    m = sites([int(name)])
    m._mpisppy_node_list = [SimpleNamespace(nonant_vardata_list=list(m.x.values()))]
    return m


def test_scenarios_and_their_worst_third():
    found = pyomo_isparse.solve_scenarios(creator, range(3))
    assert found.report.objective == pytest.approx(BEST, rel=1e-4)
    worst = min(np.dot(RENT, choice) + daily(choice).max() for choice in CHOICES)
    found = pyomo_isparse.solve_scenarios(creator, range(3), cvar=(2 / 3, 1))
    assert found.report.objective == pytest.approx(worst, rel=1e-4)


def test_stages_spread_a_stock_evenly():
    def stage(_, weight):
        m = pyo.ConcreteModel()
        m.before, m.after, m.use = pyo.Var(), pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, None))
        m.stock = pyo.Constraint(expr=m.after + m.use == m.before)
        m.joy = pyo.Objective(expr=weight * pyo.log(1 + m.use), sense=pyo.maximize)
        return m

    outcomes = [[(1, 1)], [(1, 1)], [(0.5, 0.5), (0.5, 1.5)]]
    policy = pyomo_isparse.solve_stages(stage, outcomes, {"before": "after"}, {"before": 6})
    assert policy.bound == pytest.approx(3 * math.log(3), rel=2e-4)
    assert policy.decide(0, 1, {"before": 6}).use.value == pytest.approx(2, abs=0.1)


def test_the_grothey_example():
    root = grothey_ex.create_root()
    root.benders = pyomo_isparse.CutGenerator()
    root.benders.set_input(root_vars=[root.y], tol=1e-8)
    root.benders.add_subproblem(grothey_ex.create_subproblem, {"root": root}, root.eta)
    # The root minimises y**2 + eta, and the example's published answer is this.
    for _ in range(40):
        solved(root)
        if not root.benders.generate_cut():
            break
    assert [root.y.value, root.eta.value] == pytest.approx([2.721381, -0.0337568], abs=1e-3)


def test_a_master_for_a_linear_solver():
    model = sites()
    pyo.TransformationFactory("isparse.benders").apply_to(model)
    benders_loop(model)
    model.isparse.load_recourse()
    assert pyo.value(model.cost) == pytest.approx(BEST, rel=1e-4)


def test_strengthen_hands_over_perspective_cuts_and_takes_them_back(tmp_path):
    scip = pytest.importorskip("pyscipopt")

    def by_scip(model, relaxed):
        model.write(str(tmp_path / "model.nl"))
        (other := scip.Model()).hideOutput()
        other.readProblem(str(tmp_path / "model.nl"))
        if relaxed:
            other.relax()
        other.optimize()
        return other.getObjVal()

    model, strengthen = sites(), pyo.TransformationFactory("isparse.strengthen")
    weak, token = by_scip(model, True), strengthen.apply_to(model)
    assert any(isinstance(block, PerspectiveCuts) for block in model.block_data_objects())
    assert 1.1 * weak < by_scip(model, True) <= BEST * (1 + 1e-6)
    assert by_scip(model, False) == pytest.approx(BEST, rel=1e-5)
    assert solved(model).objective == pytest.approx(BEST, rel=1e-4)
    strengthen.apply_to(model, reverse=token)
    assert by_scip(model, True) == pytest.approx(weak, rel=1e-5)


@pytest.mark.parametrize("shape", [lambda u: u / (1 + u), lambda u: -pyo.sqrt(1 + u)])
def test_terms_in_more_binaries_than_a_table_holds(shape):
    """The first shape is concave and the second convex. Both are maximised."""
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    pulls = rng.random((5, 26)) ** 3
    m.x = pyo.Var(range(26), domain=pyo.Binary)
    m.two = pyo.Constraint(expr=sum(m.x.values()) == 2)
    sums = [sum(float(a) * x for a, x in zip(own, m.x.values(), strict=True)) for own in pulls]
    m.gain = pyo.Objective(expr=sum(map(shape, sums)), sense=pyo.maximize)
    pairs = itertools.combinations(range(26), 2)
    best = max(sum(map(shape, pulls[:, pair].sum(axis=1).tolist())) for pair in pairs)
    assert solved(m).objective == pytest.approx(best, rel=1e-4)


def test_queues_agree_with_the_whole_model():
    apart, whole = (
        solved(nonlinear.congested_sites(5, 6, 3), method=way) for way in ("benders", "extensive")
    )
    assert apart.objective == pytest.approx(whole.objective, rel=2e-4)


def squared_into(name):
    """One part of a problem, in which a variable that other parts use equals a square."""
    m = pyo.ConcreteModel()
    m.before, m.after, m.use = pyo.Var(), pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 9))
    m.square = pyo.Constraint(expr=m.component(name) == m.use**2)
    m.cost = pyo.Objective(expr=m.use)
    m._mpisppy_node_list = [SimpleNamespace(nonant_vardata_list=[m.after])]
    return m


def by_stages(name):
    given = [[(1, 0)]] * 2, {"before": "after"}, {"before": 4}
    pyomo_isparse.solve_stages(lambda *_: squared_into(name), *given)


def by_generator(copied):
    root, part = pyo.ConcreteModel(), squared_into("after")
    root.x, root.eta, root.cuts = pyo.Var(), pyo.Var(), pyomo_isparse.CutGenerator()
    root.cuts.set_input([root.x])
    if not copied:
        part.square.set_value(root.x == part.use**2)
    copies = pyo.ComponentMap([(root.x, part.after)] * copied)
    root.cuts.add_subproblem(lambda: (part, copies), {}, root.eta)


@pytest.mark.parametrize(
    "solve",
    [
        lambda: by_stages("before"),
        lambda: by_stages("after"),
        lambda: pyomo_isparse.solve_scenarios(lambda _: squared_into("after"), ["a", "b"]),
        lambda: by_generator(copied=True),
        lambda: by_generator(copied=False),
    ],
)
def test_no_equation_defines_a_variable_that_other_parts_use(solve):
    with pytest.raises(pyomo_isparse.ModelError, match=r"'square'.*nonlinear equation"):
        solve()
