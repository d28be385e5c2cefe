import math
import shutil
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import catalog
from pyomo_isparse import FormatError, OptionError, solve_scenarios
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.problem import Status
from pyomo_isparse.methods import checkpointing as saving
from pyomo_isparse.storage.checkpoint import read_checkpoint, write_checkpoint
from tests.parallel import studies
from tests.parallel.launching import launch, needs_mpi
from tests.parallel.studies import depots, extensive_form, names

VERSION_1 = Path(__file__).parents[1] / "sources" / "data" / "version-1.checkpoint"
INTERDICTION = "snip-10-12-5-s1"
pytestmark = pytest.mark.usefixtures("unraced")


@pytest.fixture
def path(tmp_path):
    return str(tmp_path / "cuts")


@pytest.fixture
def solve(path, capsys):
    """Solves with the checkpoint, and returns the report with the log in it."""

    def solve(model, **options):
        solver = pyo.SolverFactory("isparse")
        solver.solve(model, **{"checkpoint": path, "tee": True, "rel_gap": 1e-7, **options})
        solver.report.log = capsys.readouterr().out
        return solver.report

    return solve


def assert_right(report, model):
    assert report.status == "optimal" and report.method == "benders"
    assert report.objective == pytest.approx(studies.optimum(model), rel=1e-6)


@pytest.mark.parametrize("kind", ["plain", "maximise", "integer", "continuous"])
def test_a_finished_solve_resumes_without_a_search(solve, kind):
    first = solve(extensive_form(depots, 3, kind=kind))
    model = extensive_form(depots, 3, kind=kind)
    again = solve(model)
    assert "Resumed" not in first.log and "of 3 blocks" in again.log and "Dropped" not in again.log
    assert again.nodes == 0 and again.block_solves < first.block_solves
    assert pyo.value(model.cost) == pytest.approx(first.objective)
    assert_right(again, model)


def test_the_roots_work_is_not_done_twice(solve):
    model = catalog.build(INTERDICTION)
    first, again = (solve(model, root_only=True) for _ in range(2))
    assert again.block_solves < first.block_solves
    assert again.bound >= first.root_bound - 1e-6 * abs(first.root_bound)


@pytest.mark.parametrize("rent", [0.0, 0.1, 30.0])
@pytest.mark.parametrize("options", [{}, {"cuts": ["isparse", "tilted"], "support_size": 3}])
def test_cuts_outlive_first_stage_costs_and_the_bound_does_not(solve, rent, options):
    solve(extensive_form(depots, 3), **options)
    model = extensive_form(depots, 3, rent=rent)
    report = solve(model, **options)
    assert "of 3 blocks" in report.log and "Dropped" not in report.log
    assert_right(report, model)


def _cheaper(model):
    model.cost.expr -= 0.3 * sum(model.s1.y.values())


def _roomier(model):
    model.s1.limit[0] = sum(model.s1.y[0, :]) <= 40 * model.s1.x[0]


def _relinked(model):
    model.s1.limit[0] = sum(model.s1.y[0, :]) <= 10.5 * model.s1.x[1]


BLOCK_CHANGES = {
    "cost": _cheaper,
    "side": lambda m: m.s1.serve[0].set_value(sum(m.s1.y[:, 0]) >= 0.5),
    "matrix": lambda m: m.s1.serve[0].set_value(9 * sum(m.s1.y[:, 0]) >= m.s1.serve[0].lb),
    "technology": _roomier,
    "links": _relinked,
    "bound": lambda m: m.s1.y[0, 1].setub(0.5),
    "domain": lambda m: setattr(m.s1.y[0, 1], "domain", pyo.NonNegativeIntegers),
    "row": lambda m: m.s1.serve[2].deactivate(),
}


@pytest.mark.parametrize("change", BLOCK_CHANGES)
def test_a_changed_block_loses_its_cuts(solve, change):
    model = extensive_form(depots, 3)
    solve(model)
    BLOCK_CHANGES[change](model)
    report = solve(model)
    assert "of 2 blocks" in report.log and "cuts of 1 changed or new block: s1." in report.log
    assert_right(report, model)


def _each(change):
    return lambda model: [change(model.component(name)) for name in names(3)]


STAGE_CHANGES = {
    "row": _each(lambda s: s.budget.deactivate()),
    "domain": _each(lambda s: setattr(s.x[0], "domain", pyo.UnitInterval)),
    "bound": _each(lambda s: setattr(s.x[0], "domain", pyo.NonNegativeIntegers)),
}


@pytest.mark.parametrize("change", STAGE_CHANGES)
def test_a_changed_first_stage_loses_all_cuts(solve, change):
    model = extensive_form(depots, 3, rent=0.1)
    solve(model, cuts=["isparse"], support_size=3)
    STAGE_CHANGES[change](model)
    report = solve(model)
    assert "Dropped all cuts" in report.log and "Resumed" not in report.log
    assert_right(report, model)


def test_blocks_are_known_wherever_they_move(path, capsys):
    first = solve_scenarios(depots, names(3), checkpoint=path)
    again = solve_scenarios(depots, names(3)[::-1], {"rent": 0.1}, checkpoint=path, tee=True)
    assert first.status == again.status == "optimal" and "of 3 blocks" in capsys.readouterr().out
    expected = studies.optimum(extensive_form(depots, 3, rent=0.1))
    assert again.objective == pytest.approx(expected, rel=1e-4)


def test_a_formula_is_known_by_its_table(solve):
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(4), domain=pyo.Binary)
    model.bonus = pyo.Param(initialize=0, mutable=True)
    one = pyo.exp(x[0] + x[1] - model.bonus * x[0] * x[1])
    model.cost = pyo.Objective(expr=one + pyo.exp(x[2] - x[3]) - 0.2 * x[0])
    assert solve(model).objective == pytest.approx(1 + math.exp(-1))
    model.bonus = 9
    report = solve(model)
    assert "of 1 block." in report.log and "1 changed or new block" in report.log
    assert report.objective == pytest.approx(math.exp(-7) + math.exp(-1) - 0.2)


@pytest.mark.parametrize("values", [[0, 0, 0, 0, 0], [1, 1, 1, 1, 1], [7, 0.4, 1, 1, -2], [1]])
def test_the_saved_solution_is_not_trusted(solve, path, values):
    model = extensive_form(depots, 3)
    solve(model)
    write_checkpoint(path, read_checkpoint(path)._replace(incumbent=np.array(values, float)))
    assert_right(solve(model), model)


def test_another_models_checkpoint_is_refused_and_kept(solve, path):
    solve(extensive_form(depots, 3))
    before = Path(path).read_bytes()
    model = catalog.build(INTERDICTION)
    with pytest.raises(FormatError, match="another model"):
        solve(model)
    assert Path(path).read_bytes() == before
    assert all(variable.value is None for variable in model.x.values())


def test_a_cut_on_other_variables_is_refused(solve, path):
    model = extensive_form(depots, 3)
    solve(model)
    saved = read_checkpoint(path)
    write_checkpoint(path, saved._replace(indices=saved.indices + 5))
    with pytest.raises(FormatError, match="does not fit"):
        solve(model)


def test_bad_paths_are_reported_before_any_work(tmp_path, path):
    def never(name):
        pytest.fail("built")

    with pytest.raises(OptionError, match="Cannot write the checkpoint"):
        solve_scenarios(never, names(2), checkpoint=tmp_path / "absent" / "cuts")
    with pytest.raises(OptionError, match="both name"):
        solve_scenarios(never, names(2), checkpoint=path, logfile=path)


@pytest.mark.parametrize(
    "step", ["saved_cuts.label", "saved_cuts._recall", "decomposed.Benders._try"]
)
def test_a_stop_while_resuming_loses_nothing(solve, path, monkeypatch, step):
    def stop(*_, **__):
        raise Stopped(Status.TIME_LIMIT)

    model = extensive_form(depots, 3)
    solve(model)
    before = read_checkpoint(path)
    monkeypatch.setattr(f"pyomo_isparse.methods.benders.{step}", stop)
    assert solve(model).status == "time_limit"
    after = read_checkpoint(path)
    assert sorted(after.constants) == sorted(before.constants) and after.bound == before.bound
    assert after.incumbent.tolist() == before.incumbent.tolist()


def test_a_full_disk_does_not_end_the_solve(solve, monkeypatch, caplog):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(saving, "write_checkpoint", full)
    model = extensive_form(depots, 3)
    assert_right(solve(model, checkpoint_interval=0), model)
    assert caplog.text.count("No space left") == 1


def test_an_infeasible_model_stays_so_until_it_is_mended(solve):
    model = extensive_form(depots, 3, kind="infeasible")
    assert solve(model).status == solve(model).status == "infeasible"
    model.s1.more.deactivate()
    assert_right(solve(model), model)


def test_a_file_of_version_1_still_resumes(path, capsys):
    shutil.copy(VERSION_1, path)
    result = solve_scenarios(depots, names(3), checkpoint=path, tee=True)
    assert "cuts of 3 blocks" in capsys.readouterr().out
    assert result.objective == pytest.approx(studies.optimum(extensive_form(depots, 3)), rel=1e-4)


#: The last rank kills itself in its 30th block solve; or rank 0, halfway through its third save.
DOOMED = f"""
import itertools, os, sys
from benchmarks import catalog
from pyomo_isparse import solve_scenarios
from pyomo_isparse.blocks.linear import LinearOracle
from pyomo_isparse.parallel.launcher import world

def doom(owner, name, calls):
    real, count = getattr(owner, name), itertools.count(1)
    def doomed(*arguments):
        if next(count) == calls:
            os.kill(os.getpid(), 9)  # SIGKILL, and on Windows the exit code
        return real(*arguments)
    setattr(owner, name, doomed)

comm = world()
if sys.argv[1] == "saving":
    doom(os, "fsync", 3)
elif comm is None or comm.rank == comm.size - 1:
    doom(LinearOracle, "relaxed", 30)
study = catalog.instance("{INTERDICTION}")
solve_scenarios(
    study.scenario_creator, study.scenario_names(), comm=comm, checkpoint="cuts",
    checkpoint_interval=0,
)
"""


@pytest.mark.parametrize(
    ("ranks", "moment"),
    [(None, "solving"), (None, "saving"), pytest.param(2, "solving", marks=needs_mpi)],
)
def test_a_killed_run_resumes(tmp_path, path, capsys, ranks, moment):
    code, _, errors = launch(ranks, "-c", DOOMED, moment, folder=tmp_path)
    assert abs(code) == 9 or (ranks and code), errors
    count = len(read_checkpoint(path).owners)
    study = catalog.instance(INTERDICTION)
    result = solve_scenarios(
        study.scenario_creator, study.scenario_names(), checkpoint=path, tee=True, rel_gap=1e-6
    )
    assert count and f": {count} cuts of 12 blocks" in capsys.readouterr().out
    assert result.objective == pytest.approx(studies.optimum(study.model()), rel=1e-5)
