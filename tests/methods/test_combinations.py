"""Checkpoints, named cuts and duals keep the reductions, or the log says why not."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_isparse
from pyomo_isparse import FormatError, OptionError
from pyomo_isparse.core.clock import Clock, Stopped
from pyomo_isparse.core.problem import Solution, Status
from pyomo_isparse.methods.plan import make_plan
from pyomo_isparse.methods.whole import worker
from pyomo_isparse.options import Options
from pyomo_isparse.sources.pyomo.reading import read
from pyomo_isparse.storage.checkpoint import read_checkpoint
from tests.methods.test_other_links import acquisition, solved
from tests.methods.test_race import stall
from tests.methods.truth import extensive

DATA = Path(__file__).parents[1] / "sources" / "data"
#: For each way to link integer blocks: a model that takes it, and what the log then says.
KINDS = {
    "levels": (lambda: acquisition(1), "level binaries"),
    "digits": (lambda: acquisition(1, pyo.Integers, mixed=True), "binary digits"),
    "boxes": (lambda: acquisition(1, mixed=True), "tree on the links"),
}


def weeks(prices=(1.0, 3.0, 2.0), domain=pyo.Binary, size=1.0):
    """Each week has two days that need one depot each. The first two weeks are proportional."""
    m = pyo.ConcreteModel()
    m.open, m.week = pyo.Var(range(4), domain=domain, bounds=(0, 1)), pyo.Block(range(3))
    cost = sum((3 + i) * m.open[i] for i in range(4))
    for k, week in m.week.items():
        week.ship, week.rows = pyo.Var(range(4), bounds=(0, None)), pyo.ConstraintList()
        for i in range(4):
            week.rows.add(week.ship[i] <= size * (7 + i) * m.open[i])
        for day in 0, 1:
            week.rows.add(week.ship[day] + week.ship[day + 2] >= size * (5 + day + 4 * (k == 2)))
        cost += prices[k] / size * sum((4 - i) * week.ship[i] for i in range(4))
    m.cost = pyo.Objective(expr=cost)
    return m


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_keeps_the_reductions_and_resumes(kind, tmp_path, capsys):
    (build, words), path = KINDS[kind], tmp_path / "cuts"
    first, log = solved(build(), capsys, checkpoint=path)
    assert words in log and "fall into" in log and read_checkpoint(path).reduced
    again, log = solved(build(), capsys, checkpoint=path)
    assert again.nodes == 0 and "Dropped" not in log
    assert again.block_solves < first.block_solves


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("factor", [2.0, 1 / 1024, -1.0])
def test_a_checkpoint_is_not_believed_after_the_costs_change(kind, factor, tmp_path, capsys):
    """A power of two leaves the scaled problem as it was."""
    model, path = KINDS[kind][0](), tmp_path / "cuts"
    solved(model, capsys, checkpoint=path)
    model.cost.expr *= factor
    solved(model, capsys, checkpoint=path)


def test_a_changed_block_loses_only_the_cuts_of_its_pieces(tmp_path, capsys):
    solved(weeks(), capsys, checkpoint=tmp_path / "cuts")
    log = solved(weeks((1.0, 3.0, 0.1)), capsys, checkpoint=tmp_path / "cuts")[1]
    assert "of 2 blocks" in log and "2 changed or new blocks" in log


def test_a_file_of_version_1_keeps_its_blocks_and_all_its_cuts(tmp_path, capsys):
    path = shutil.copy(DATA / "version-1-splittable.checkpoint", tmp_path)
    count = len(read_checkpoint(path).owners)
    for _ in range(2):
        report, log = solved(weeks(), capsys, checkpoint=path)
        assert "left out: the checkpoint's cuts are on the model's own blocks" in log
        assert f"{count} cuts of 3 blocks" in log and report.nodes == 0
        count = len(read_checkpoint(path).owners)


def test_a_file_of_version_2_resumes(tmp_path, capsys):
    path = shutil.copy(DATA / "version-2.checkpoint", tmp_path)
    count = len(read_checkpoint(path).owners)
    assert count and f"{count} cuts of 4 blocks" in solved(weeks(), capsys, checkpoint=path)[1]


def test_other_options_may_drop_its_cuts_but_another_model_is_refused(tmp_path, capsys):
    path = shutil.copy(DATA / "version-2.checkpoint", tmp_path)
    with pytest.raises(FormatError, match="another model"):
        solved(acquisition(1), capsys, checkpoint=path)
    assert "Dropped" in solved(weeks(), capsys, checkpoint=path, reformulate=False)[1]


@pytest.mark.parametrize("kind", ["levels", "digits"])
def test_the_result_of_a_race_is_saved(kind, tmp_path, capsys, monkeypatch):
    solver, path, model = pyo.SolverFactory("isparse"), tmp_path / "cuts", KINDS[kind][0]()
    with monkeypatch.context() as patch:
        stall(patch)
        patch.setattr("pyomo_isparse.methods.whole.race._HEAD_START", 1e-9)
        solver.solve(model, checkpoint=path)
    assert solver.report.method == "extensive"
    assert read_checkpoint(path).bound == pytest.approx(extensive(model).value, rel=1e-4)
    assert solved(model, capsys, checkpoint=path)[0].lp_bound is None  # no root was needed


@pytest.mark.parametrize("kind", ["levels", "digits"])
def test_a_start_is_carried_to_the_new_binaries(kind, capsys, monkeypatch):
    def stop(*_):
        raise Stopped(Status.TIME_LIMIT)

    model, solver = KINDS[kind][0](), pyo.SolverFactory("isparse")
    best = solved(model, capsys)[0].objective
    monkeypatch.setattr("pyomo_isparse.methods.benders.decomposed.solve_root", stop)
    solver.solve(model, warmstart=True, method="benders")
    assert solver.report.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("options", [{"cuts": ["isparse", "tilted"]}, {"support_rule": "cutpl"}])
@pytest.mark.parametrize("kind", KINDS)
def test_named_cuts_keep_the_reductions(kind, options, capsys):
    log = solved(KINDS[kind][0](), capsys, **options)[1]
    assert KINDS[kind][1] in log and "fall into" in log


def test_a_users_family_gets_the_users_blocks(capsys):
    pyomo_isparse.register_cut_family("idle", lambda *_: [])
    log = solved(weeks(), capsys, cuts=["idle"])[1]
    assert "left out: the cut family 'idle'" in log and "fall into" not in log


@pytest.mark.parametrize("kind", KINDS)
def test_reductions_pickle_with_their_ways_back(kind):
    problem = read(KINDS[kind][0]()).problem
    plan = pickle.loads(pickle.dumps(make_plan(problem, Options(), Clock())))
    last = plan.linked.problem
    zeros = Solution(last.first.upper, [np.zeros(block.width) for block in last.blocks])
    restored = plan.shaped.restore(plan.linked.restore(zeros))
    assert len(restored.first) == len(problem.first.cost)
    assert [len(own) for own in restored.recourse] == [block.width for block in problem.blocks]


@pytest.mark.parametrize("size", [1.0, 1e7, 1e-7])
@pytest.mark.parametrize("prices", [(1.0, 3.0, 2.0), (0.0, 0.0, 2.0)])
def test_the_duals_of_a_whole_solve_come_back_through_the_reductions(
    prices, size, monkeypatch, capsys
):
    monkeypatch.setattr("pyomo_isparse.methods.duals.presolve", None)  # no second solve
    model = weeks(prices, pyo.Reals, size)
    model.dual, model.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    pyo.SolverFactory("isparse").solve(model, tee=True, blocks=list(model.week.values()))
    assert "only 4 of 6 blocks differ" in capsys.readouterr().out
    # Each row's side is paid at its dual, and each bound at its reduced cost.
    rows = list(model.component_data_objects(pyo.Constraint))
    paid = sum(model.dual[row] * (row.lb if row.has_lb() else row.ub) for row in rows)
    paid += sum(min(model.rc[x], 0) for x in model.open.values())
    assert paid == pytest.approx(extensive(weeks(prices, pyo.Reals)).value)
    assert all(model.dual[row] * size * (1 if row.has_lb() else -1) > -1e-9 for row in rows)
    assert all(model.rc[y] * size > -1e-9 for b in model.week.values() for y in b.ship.values())


@pytest.mark.parametrize("process", ["this", "second"])
def test_highs_options_reach_highs(process, tmp_path, monkeypatch):
    if process == "second":
        monkeypatch.setattr("pyomo_isparse.methods.whole.extensive_form._LONG", 0)
        monkeypatch.setattr(worker, "_Highs", None)
    model, written = weeks(domain=pyo.Reals), tmp_path / "solution"
    settings = {"solver": "ipm", "write_solution_to_file": True, "solution_file": str(written)}
    pyo.SolverFactory("isparse").solve(model, highs_options=settings)
    assert "Optimal" in written.read_text()
    assert pyo.value(model.cost) == pytest.approx(extensive(model).value)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"highs_options": {"solvr": "ipm"}}, "no such option"),
        ({"highs_options": "solver=fastest"}, "does not take that value"),
        ({"highs_options": {"mip_rel_gap": 0.1}}, "'rel_gap' instead"),
        ({"highs_options": {"objective_bound": 0}}, "change the problem"),
        ({"highs_options": {"user_objective_scale": -24}}, "change the problem"),
        ({"highs_options": {"dual_feasibility_tolerance": 0.1}}, "no looser"),
        ({"highs_options": "solver=ipm,kkt_tolerance=1e-2"}, "no looser"),
        ({"highs_options": ["solver"]}, "options by name"),
        ({"highs_options": "solver=ipm", "master_solver": "glpk"}, "is not HiGHS"),
    ],
)
def test_highs_options_that_cannot_be_honoured_are_refused(options, words):
    with pytest.raises(OptionError, match=words):
        pyo.SolverFactory("isparse").solve(weeks(), **options)


def test_a_large_lp_with_poor_blocks_is_solved_in_one_piece(monkeypatch):
    monkeypatch.setattr("pyomo_isparse.methods.plan._LARGE_LP", 0)
    monkeypatch.setattr("pyomo_isparse.methods.plan._MASTER_SHARE", 0.01)
    monkeypatch.setattr("pyomo_isparse.methods.duals.presolve", None)  # no second solve
    model, solver = weeks(domain=pyo.Reals, size=1e7), pyo.SolverFactory("isparse")
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver.solve(model)
    assert "the first stage" in solver.report.message
    assert pyo.value(model.cost) == pytest.approx(extensive(weeks(domain=pyo.Reals)).value)
    assert model.dual[model.week[2].rows[5]] > 0
    solver.solve(weeks(domain=pyo.Reals), method="benders")
    assert solver.report.method == "benders"
