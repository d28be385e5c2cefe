import gc
import random
import subprocess
import sys
import weakref
from importlib.util import find_spec
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest

from pyomo_isparse import ModelError, OptionError, SolverError, solve_scenarios
from tests.parallel import studies
from tests.parallel.studies import attach, depots, names
from tests.scripts import ROOT


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("kind", studies.FEASIBLE)
def test_the_answer_is_that_of_the_extensive_form(kind, count):
    count += kind == "unlikely"
    result = solve_scenarios(depots, names(count), {"kind": kind}, rel_gap=1e-7)
    expected = studies.optimum(studies.extensive_form(depots, count, kind=kind))
    assert result.status == result.report.status == "optimal"
    assert result.objective == pytest.approx(expected, rel=1e-6)
    studies.check_solution(result, count)


def test_formulas_with_shared_and_private_binaries():
    result = solve_scenarios(studies.shares, names(3), rel_gap=0)
    assert result.objective == pytest.approx(studies.best_shares(3))
    studies.check_solution(result, 3)


@pytest.mark.parametrize(
    ("kind", "status", "words"),
    [
        ("infeasible", "infeasible", "Block s1"),
        ("crossed_bounds", "infeasible", "Block s1"),
        ("torn", "infeasible", "no first-stage choice"),
        ("unbounded", "unbounded", ""),
    ],
)
def test_without_an_optimum(kind, status, words):
    result = solve_scenarios(depots, names(3), {"kind": kind})
    assert (result.status, result.objective, result.first_stage) == (status, None, {})
    assert words in result.report.message
    with pytest.raises(SolverError, match=status):
        result.scenario("s0")


def test_scenarios_that_fix_a_variable_differently_are_infeasible():
    def creator(name):
        model = depots(name)
        model.x[0].fix(name == "s0")
        return model

    assert solve_scenarios(creator, names(2)).status == "infeasible"


def test_models_are_let_go_and_equal_arrays_shared(monkeypatch):
    models, alive, problems = [], [], []

    def creator(name):
        alive.append(sum(model() is not None for model in models))
        models.append(weakref.ref(model := depots(name)))
        return model

    def solve(problem, *_):
        problems.append(problem)

    monkeypatch.setattr("pyomo_isparse.methods.on_ranks.solve", solve)
    solve_scenarios(creator, names(9))
    assert alive == [0] * 9 and gc.isenabled()
    programs = [block.program for block in problems[0].blocks]
    assert len({id(p.matrix) for p in programs}) == len({id(p.cost) for p in programs}) == 1
    assert problems[0].first.matrix.shape == (1, 5)


def test_the_time_limit_covers_building():
    result = solve_scenarios(lambda name: pytest.fail("built"), names(3), timelimit=0)
    assert (result.status, result.first_stage) == ("time_limit", {})


def test_scenario_solutions_can_be_left_out():
    result = solve_scenarios(depots, names(2), load_solutions=False)
    assert list(result.first_stage) == [f"x[{i}]" for i in range(5)]
    with pytest.raises(OptionError, match="load_solutions"):
        result.scenario("s0")


def test_a_solution_is_never_loaded_into_another_model():
    draw = random.Random(0)
    result = solve_scenarios(lambda name: depots(name, rent=draw.random()), names(2))
    with pytest.raises(ModelError, match="another model for 's1'"):
        result.scenario("s1")
    with pytest.raises(OptionError, match="no scenario 's2'"):
        result.scenario("s2")


def test_a_checkpoint_serves_new_first_stage_costs(tmp_path, capsys):
    path = tmp_path / "cuts"
    solve_scenarios(depots, names(3), checkpoint=path)
    result = solve_scenarios(depots, names(3), {"rent": 0.1}, checkpoint=path, tee=True, rel_gap=0)
    assert "of 3 blocks" in capsys.readouterr().out
    expected = studies.optimum(studies.extensive_form(depots, 3, rent=0.1))
    assert result.objective == pytest.approx(expected)


SPOILT = {
    "no _mpisppy_node_list": lambda m: delattr(m, "_mpisppy_node_list"),
    "3 stages": lambda m: m._mpisppy_node_list.append(m._mpisppy_node_list[0]),
    "5 and 1 first-stage": lambda m: attach(m, [m.x[0]]),
    "'x', which is not a single variable": lambda m: attach(m, [m.x]),
    "'budget', which is not a single variable": lambda m: attach(m, [m.budget]),
    "sense": lambda m: m.cost.set_sense(pyo.maximize),
    "no active objective": lambda m: m.cost.deactivate(),
    "-0.5": lambda m: attach(m, m.x.values(), -0.5),
    "'half'": lambda m: attach(m, m.x.values(), "half"),
    "add up to 1.4, and 's0'": lambda m: attach(m, m.x.values(), 0.9),
}


@pytest.mark.parametrize("words", SPOILT)
def test_bad_scenarios_are_named(words):
    def creator(name):
        model = depots(name)
        if name == "s1":
            SPOILT[words](model)
        return model

    with pytest.raises(ModelError, match=words) as raised:
        solve_scenarios(creator, names(2))
    assert "'s1'" in str(raised.value) or "add up" in words


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((depots, []), {}, "at least one"),
        ((depots, "s0"), {}, "list"),
        ((depots, 3), {}, "list"),
        ((depots, ["s0", "s0"]), {}, "'s0' 2 times"),
        ((["s0"], depots), {}, "creator first"),
        ((depots, ["s0"]), {"rel_gp": 0}, "rel_gap"),
        ((depots, ["s0"]), {"warmstart": True}, "warmstart"),
        ((depots, ["s0"]), {"comm": 4}, "communicator"),
    ],
)
def test_bad_arguments(arguments, options, words):
    with pytest.raises(OptionError, match=words):
        solve_scenarios(*arguments, **options)


def test_a_creator_that_returns_nothing():
    with pytest.raises(ModelError, match="Scenario 's0': Expected a ConcreteModel"):
        solve_scenarios(lambda name: None, names(1))


@pytest.mark.skipif(not find_spec("mpisppy"), reason="mpi-sppy is not installed")
def test_the_farmer_of_mpisppy():
    """In a process of its own, because that package initialises MPI."""
    code = (
        "from mpisppy.tests.examples import farmer; import pyomo_isparse\n"
        "names = farmer.scenario_names_creator(3)\n"
        "found = pyomo_isparse.solve_scenarios(farmer.scenario_creator, names, {'num_scens': 3})\n"
        "print(round(found.objective), *map(round, sorted(found.first_stage.values())))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    # The optimum in Birge and Louveaux's book.
    assert done.stdout.split()[-4:] == ["-108390", "80", "170", "250"], done.stderr


def two_sites(name, lists):
    m = pyo.ConcreteModel()
    m.open, m.short = pyo.Var(lists[name], domain=pyo.Binary), pyo.Var(bounds=(0, None))
    north, south = (m.open[site] for site in sorted(lists[name]))
    m.serve = pyo.Constraint(expr=m.short + north >= 1)
    m.cost = pyo.Objective(expr=north + 3 * south + 20 * m.short)
    m._mpisppy_node_list = [SimpleNamespace(nonant_vardata_list=list(m.open.values()))]
    return m


def test_the_first_stage_is_matched_by_name(caplog):
    lists = {"dry": ["north", "south"], "wet": ["south", "north"]}
    result = solve_scenarios(two_sites, list(lists), {"lists": lists})
    assert result.objective == pytest.approx(1)
    assert result.first_stage == {"open[north]": 1, "open[south]": 0}
    assert result.scenario("wet").open["north"].value == 1
    assert not caplog.records


def test_other_names_are_matched_by_position_with_a_warning(caplog):
    lists = {"dry": ["north", "south"], "wet": ["north", "west"]}
    assert solve_scenarios(two_sites, list(lists), {"lists": lists}).objective == pytest.approx(1)
    assert "'open[west]' of 'wet' is taken for 'open[south]'" in caplog.text
