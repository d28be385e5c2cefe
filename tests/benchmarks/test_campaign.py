import os

import pyomo.environ as pyo
import pytest

from benchmarks.campaign.__main__ import main
from benchmarks.campaign.judge import Case, WrongError
from benchmarks.campaign.trials import run

SLICES = {
    "solver": 60,
    "strengthen": 20,
    "benders": 20,
    "isparse": 12,
    "tilted": 12,
    "disjunctive": 6,
}
#: Seeds that have shown a fault: bounds that outnumber the real constants, a penalty paid on
#: noise, an infeasible master, noise for zeros, a column in no row,
#: and a row whose terms are all zero.
FOUND = [14, 33, 34, 63, 305, 499, 725, 625, 757, 1307, 1710, 1923, 3130, 3277, 4110, 6381, 9110]
FOUND += [101711]


def check(trial, seeds, **options):
    outcomes = {seed: run(trial, seed, **options) for seed in seeds}
    assert {seed: outcome for seed, outcome in outcomes.items() if outcome.verdict != "right"} == {}
    assert sum(outcome.decomposed is False for outcome in outcomes.values()) <= len(outcomes) // 100


@pytest.mark.parametrize("trial", SLICES)
def test_a_slice(trial):
    check(trial, range(SLICES[trial]))


def test_a_slice_of_raced_models_without_an_optimum():
    outcomes = [run("raced", seed) for seed in range(3, 6)]
    assert [outcome for outcome in outcomes if outcome.verdict != "right"] == []
    # The decomposition may prove a model infeasible before it first looks at the clock.
    assert any(outcome.decomposed for outcome in outcomes)


def test_a_slice_that_insists_on_decomposition():
    check("solver", range(150, 180), method="benders")


def test_the_seeds_that_found_faults():
    check("solver", FOUND)


def test_a_penalty_does_not_size_the_row_of_a_cvar():
    """That row spans 1e10, so the model may be solved whole."""
    assert run("solver", 105380).verdict == "right"


def test_a_users_loop_does_not_end_where_a_penalty_is_just_being_paid():
    check("benders", [202567])


def test_a_users_loop_on_the_edge_of_its_feasibility_cuts():
    check("benders", [400422, 400880, 400950])


def test_a_dense_feasibility_cut_has_room_for_its_last_digits():
    check("disjunctive", [201919, 202461])


def test_a_step_of_an_integer_beside_a_big_m_is_not_lost_in_the_tolerance():
    check("solver", [417906])


def test_a_big_m_rounds_away_the_digits_of_an_integer_term():
    check("disjunctive", [302461])


@pytest.mark.parametrize("seed", [103592, 105371])
def test_a_ray_with_a_tiny_cost(seed):
    assert Case(seed).draft.status == "unbounded"
    check("solver", [seed])


def test_with_the_compiled_master_and_blocks(monkeypatch):
    monkeypatch.setattr("pyomo_isparse.core.effort.WARM", 0)
    check("solver", [9110, *range(200, 260)])


@pytest.mark.parametrize("nodes", [4000, 0])
def test_solved_whole_with_and_without_proofs(nodes, monkeypatch):
    monkeypatch.setattr("pyomo_isparse.backends.integral._NODES", nodes)
    check("solver", range(300, 340), method="extensive")


@pytest.mark.parametrize("name", ["cbc", "glpk"])
def test_solvers_that_answer_in_a_file(name):
    if not pyo.SolverFactory(name).available(exception_flag=False):
        pytest.skip(f"needs {name}")
    check("solver", range(7040, 7044), master_solver=name, block_solver=name)


@pytest.mark.parametrize(("name", "module"), [("scip", "pyscipopt"), ("gurobi", "gurobipy")])
def test_other_trees(name, module):
    pytest.importorskip(module)
    check("solver", range(400, 430), master_solver=name)


def test_the_exact_optima_are_those_of_highs_on_plain_twins():
    for seed in range(40):
        case = Case(seed, plain=True)
        results = pyo.SolverFactory("highs").solve(
            case.model, load_solutions=False, options={"mip_rel_gap": 0}
        )
        assert pyo.check_optimal_termination(results) == (case.draft.status == "optimal")
        if case.draft.status == "optimal":
            case.model.solutions.load_from(results)
            assert case.units.objective * pyo.value(case.model.goal) == pytest.approx(
                float(case.draft.points[0].value), rel=1e-5, abs=1e-3
            )


def test_the_judge_notices_wrong_answers():
    case = Case(0, plain=True)
    too_high = (float(case.draft.points[0].value) + 0.1) * case.units.objective
    with pytest.raises(WrongError, match="bound"):
        case.check_bounds([too_high])
    with pytest.raises(WrongError, match="objective"):
        case.check_value(too_high, 0.0)
    with pytest.raises(WrongError, match="infeasible"):
        case.check_status("infeasible")
    pyo.TransformationFactory("isparse.benders").apply_to(case.model)
    case.model.isparse.cuts.add(case.model.isparse.theta[0] >= 1e6)
    with pytest.raises(WrongError, match="overrate"):
        case.check_cuts()


def test_the_command_prints_a_table(capsys):
    forking = ["highs"] if hasattr(os, "fork") else []
    assert main(["solver", *forking, "--count", "2", "--processes", "1"]) == 0
    assert "| solver | 2 | 2 | 0 | 0 | 0 |" in capsys.readouterr().out
