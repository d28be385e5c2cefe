import json

import pyomo.environ as pyo
import pytest

from pyomo_isparse import CutGenerator, OptionError
from pyomo_isparse.cli import main
from pyomo_isparse.parallel import launcher
from pyomo_isparse.parallel.ranks import share_of_cores
from tests.parallel import studies
from tests.parallel.launching import launch, needs_mpi

SCRIPT = "from tests.parallel import studies\nmodel = studies.extensive_form(studies.depots, 3)\n"


@needs_mpi
def test_the_command_spreads_its_blocks(tmp_path):
    (tmp_path / "m.py").write_text(SCRIPT)
    arguments = "-m", "pyomo_isparse", "solve", "m.py", "-o", "answer.json", "--rel-gap", "0"
    code, output, errors = launch(2, *arguments, folder=tmp_path)
    assert (code, errors) == (0, "")
    assert output.count("Running on 2 ranks") == output.count("Status ") == 1
    expected = studies.optimum(studies.extensive_form(studies.depots, 3))
    assert json.loads((tmp_path / "answer.json").read_text())["objective"] == pytest.approx(
        expected
    )


@needs_mpi
def test_the_command_reports_one_ranks_error_once(tmp_path):
    fault = "from mpi4py import MPI\nassert MPI.COMM_WORLD.rank == 0, 'no data here'\n"
    (tmp_path / "m.py").write_text(fault + SCRIPT)
    code, _, errors = launch(2, "-m", "pyomo_isparse", "solve", "m.py", folder=tmp_path)
    assert code == 2
    assert errors.count("no data here") == 1


def test_a_serial_run_never_loads_mpi(tmp_path):
    (tmp_path / "m.py").write_text(SCRIPT)
    code = (
        "import sys, pyomo_isparse.cli\nfrom tests.parallel import studies\n"
        "assert pyomo_isparse.cli.main(['solve', 'm.py', '-q', '--checkpoint', 'c']) == 0\n"
        "pyomo_isparse.solve_scenarios(studies.depots, ['s0', 's1'])\n"
        "print('mpi4py.MPI' in sys.modules, 'mpisppy' in sys.modules)"
    )
    assert launch(None, "-c", code, folder=tmp_path) == (0, "False False\n", "")


@pytest.mark.parametrize(
    ("environment", "size"),
    [
        ({}, 1),
        ({"PMI_SIZE": "4"}, 4),
        ({"PMI_SIZE": ""}, 1),
        ({"OMPI_COMM_WORLD_SIZE": "3", "PMIX_RANK": "0", "SLURM_STEP_NUM_TASKS": "1"}, 3),
        ({"PMIX_RANK": "0", "SLURM_STEP_NUM_TASKS": "8"}, 8),
        ({"SLURM_STEP_NUM_TASKS": "8"}, 1),
    ],
)
def test_the_launcher_is_known_by_its_variables(monkeypatch, environment, size):
    monkeypatch.setattr(launcher.os, "environ", environment)
    assert launcher.announced_size() == size


def test_a_launcher_of_another_mpi_is_refused(monkeypatch, tmp_path, capsys):
    class Lonely:
        COMM_WORLD = property(lambda self: self)

        def Get_size(self):
            return 1

    monkeypatch.setenv("PMI_SIZE", "2")
    monkeypatch.setattr(launcher, "require", lambda *_: Lonely())
    (path := tmp_path / "m.py").write_text(SCRIPT)
    assert main(["solve", str(path)]) == 2
    assert "sees only one" in capsys.readouterr().err
    assert main(["solve", str(path), "--no-mpi"]) == 0


@pytest.mark.parametrize(
    ("own", "others", "share"),
    [
        (range(12), [range(12)] * 2, 4),
        (range(2), [range(2)] * 4, 1),
        (range(4), [range(4, 8)], 4),
        (range(8), [range(8), range(8, 16), range(8, 16)], 4),
    ],
)
def test_the_ranks_of_a_node_share_its_cores(own, others, share):
    assert share_of_cores(set(own), [set(own), *map(set, others)]) == share


@pytest.mark.parametrize("option", ["comm", "checkpoint"])
def test_transformations_refuse_what_they_cannot_honour(option):
    model = studies.extensive_form(studies.depots, 2)
    for name in "isparse.strengthen", "isparse.benders":
        with pytest.raises(OptionError, match=f"'{option}' is for SolverFactory"):
            pyo.TransformationFactory(name).apply_to(model, **{option: "any"})
    assert model.cost.active and not hasattr(model, "isparse")
    with pytest.raises(OptionError, match=f"'{option}' is for SolverFactory"):
        CutGenerator(**{option: "any"})
