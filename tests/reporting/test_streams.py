"""Odd streams and full disks cost a warning, and never the answer."""

import errno
import io
import json
import logging
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest

import pyomo_isparse
from pyomo_isparse.cli import main
from pyomo_isparse.reporting.log import Log
from pyomo_isparse.reporting.streams import Outlet
from pyomo_isparse.storage.writing import replace_file, write_file
from tests.sources import samples


def full(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


def model(demand=2):
    m = pyo.ConcreteModel()
    m.x, m.had, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 9))
    m.need = pyo.Constraint(expr=m.x + m.y >= demand + 0 * m.had)
    m.cost = pyo.Objective(expr=m.x + 2 * m.y)
    m._mpisppy_node_list = [SimpleNamespace(nonant_vardata_list=[m.x])]
    return m


def by_solver():
    m = model()
    pyo.SolverFactory("isparse").solve(m, tee=True)
    return pyo.value(m.cost) == pytest.approx(3)


def by_study():
    study = pyomo_isparse.study_scenarios(lambda name: model(name), [2, 4], tee=True)
    return study.objective == pytest.approx(5)


def by_stages():
    given = lambda t, demand: model(demand), [[(1, 2)], [(1, 4)]], {"had": "x"}, {"had": 0}
    return pyomo_isparse.solve_stages(*given, tee=True).bound == pytest.approx(10)


def by_command():
    assert main(["solve", "depots.sto", "-o", "answer.json"]) == 0
    assert main(["solve", "absent.lp"]) == 2
    return json.loads(Path("answer.json").read_bytes())["objective"] == samples.OPTIMUM


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    samples.write_smps(tmp_path)


@pytest.mark.parametrize("door", [by_solver, by_study, by_stages, by_command])
@pytest.mark.parametrize(
    ("stream", "lost"),
    [
        (None, True),
        (closed(), True),
        (SimpleNamespace(write=full), True),
        (SimpleNamespace(write=len, flush=full), True),
        (SimpleNamespace(write=len), False),
    ],
)
def test_odd_standard_streams(door, stream, lost, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        patch.setattr(sys, "stderr", stream)
        assert door()
    assert caplog.text.count("Cannot write the log to standard output") == lost


@pytest.mark.parametrize("stream", [None, SimpleNamespace(write=len)])
def test_pyomos_own_solvers_run_without_a_whole_stdout(stream, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        line = "solve depots.sto -q --method benders --block-solver appsi_highs -o answer.json"
        assert main(line.split()) == 0 and sys.stdout is stream
    answer = json.loads(Path("answer.json").read_bytes())
    assert answer["objective"] == pytest.approx(samples.OPTIMUM)


def test_a_warning_survives_a_closed_stderr_and_is_printed_once(monkeypatch, capsys):
    logger = logging.getLogger("pyomo_isparse")
    with monkeypatch.context() as patch:
        patch.setattr(logging.root, "handlers", [])
        logger.warning("first")
        patch.setattr(sys, "stderr", closed())
        logger.warning("lost")
    logger.warning("for pytest's handler")
    assert capsys.readouterr().err == "first\n"


def test_names_are_escaped_on_a_narrow_stream_and_whole_in_the_file():
    narrow = io.TextIOWrapper(io.BytesIO(), "ascii", newline="")
    log = Log((narrow,), "run.log", None)
    with log.running():
        log.close_with("Köln \udcff")
    assert narrow.buffer.getvalue() == b"\nK\\xf6ln \\udcff\n"
    assert Path("run.log").read_text("utf-8") == "\nKöln \\udcff\n"


def test_nothing_is_left_in_a_broken_pipe_to_fail_later():
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w", encoding="utf-8") as stream:
        outlet = Outlet(stream)
        outlet.write("lost")
    assert isinstance(outlet.fault, OSError)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has /dev/full.")
def test_the_command_ends_well_when_no_log_can_be_written():
    words = ["solve", "depots.sto", "--logfile", "/dev/full", "-o", "answer.json"]
    with open("/dev/full", "wb") as device:
        command = [sys.executable, "-m", "pyomo_isparse", *words]
        assert subprocess.run(command, stdout=device, stderr=device).returncode == 0
    assert json.loads(Path("answer.json").read_bytes())["objective"] == samples.OPTIMUM


def test_a_full_disk_keeps_the_earlier_files_and_shows_the_answer(monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    for name in ("answer.json", "run.svg"):
        Path(name).write_bytes(b"earlier")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.setattr(os, "fsync", full)
    monkeypatch.setattr(Path, "touch", full)
    line = "solve depots.sto -q -o answer.json --plot run.svg --checkpoint cuts --method benders"
    assert main(line.split()) == 2
    out, err = capsys.readouterr()
    assert json.loads(out)["objective"] == pytest.approx(samples.OPTIMUM)
    assert "run.svg: cannot be written" in err and "on standard output instead" in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_file_that_another_program_holds_open(monkeypatch):
    real, refusals = Path.replace, [1]

    def replace(self, target):
        if refusals and refusals.pop():
            raise PermissionError(errno.EACCES, "Access is denied")
        return real(self, target)

    monkeypatch.setattr(Path, "replace", replace)
    replace_file("held", b"first")
    assert Path("held").read_bytes() == b"first"
    refusals += [1] * 100
    write_file("held", b"second")
    assert Path("held").read_bytes() == b"second" and not list(Path().glob("*.partial"))
