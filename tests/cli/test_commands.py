import json
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

from pyomo_isparse.cli import commands, main
from pyomo_isparse.cli.arguments import NOT_FLAGS, build_parser, flag, options_from
from pyomo_isparse.kernels import cache
from pyomo_isparse.kernels.compiler import kernel
from pyomo_isparse.options import Options
from tests.sources import samples
from tests.sources.samples import CORE, LP, STOCH, changed

SCRIPT = """
import pyomo.environ as pyo

def build():
    m = pyo.ConcreteModel()
    m.open = pyo.Var(["north", "south pole"], domain=pyo.Binary)
    m.fee = pyo.Var(initialize=2)
    m.fee.fix()
    m.idle = pyo.Var()
    m.day = pyo.Block([1, 2, 3])
    for k, day in m.day.items():
        day.sold = pyo.Var(bounds=(0, k))
        day.room = pyo.Constraint(expr=day.sold <= 2 * m.open["north"] + m.open["south pole"])
    sales = sum(3 * day.sold for day in m.day.values())
    costs = m.fee * m.open["north"] + 4 * m.open["south pole"]
    m.profit = pyo.Objective(expr=sales - costs, sense=pyo.maximize)
    return m
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    samples.write_smps(tmp_path)
    (tmp_path / "shop.py").write_text(SCRIPT)
    (tmp_path / "wood.lp").write_text(LP)
    return tmp_path


def solve(*arguments):
    code = main(["solve", *arguments, "--output", "answer.json"])
    with open("answer.json") as file:
        return code, json.load(file, parse_constant=pytest.fail)


def test_a_python_file(capfd):
    code, answer = solve("shop.py")
    assert (code, answer["status"]) == (0, "optimal")
    assert [answer[key] for key in ("objective", "bound", "gap")] == pytest.approx(
        [13, 13, 0], abs=2e-3
    )
    assert answer["variables"] == {
        "open[north]": 1,
        "open[south pole]": 0,
        "fee": 2,
        "idle": None,
        **{f"day[{k}].sold": pytest.approx(min(k, 2)) for k in (1, 2, 3)},
    }
    log = capfd.readouterr().out
    assert "maximise" in log and "\r" not in log and "\x1b" not in log


def test_smps_values_have_the_files_names(capfd):
    code, answer = solve("depots.tim", "--quiet")
    assert (code, answer["objective"]) == (0, pytest.approx(samples.OPTIMUM))
    assert answer["variables"] == pytest.approx(
        {"near": 1, "far": 1, "low/ship": 3, "low/buy": 0, "high/ship": 6, "high/buy": 1}
    )
    assert capfd.readouterr() == ("", "")


def test_lp_and_mps_files(folder):
    assert solve("wood.lp")[1]["objective"] == pytest.approx(19.5)
    idle = changed(changed(CORE, "RHS", " idle cost 0\nRHS"), "ENDATA", " LI BND idle 1.5\nENDATA")
    (folder / "flat.mps").write_text(idle)
    answer = solve("flat.mps")[1]
    assert (answer["objective"], answer["variables"]["idle"]) == (pytest.approx(14), 2)


@pytest.mark.parametrize("given", ["depots-2.sto", "depots.cor", "list.smps", "."])
def test_smps_files_with_different_stems(folder, given):
    (folder / "depots.sto").rename(folder / "depots-2.sto")
    (folder / "list.smps").write_text("depots.cor\ndepots.tim\ndepots-2.sto\n")
    assert solve(given)[1]["objective"] == pytest.approx(samples.OPTIMUM)


def test_exit_codes_tell_the_outcomes_apart(folder):
    (folder / "endless.lp").write_text("max\n x + y\nst\n x - y <= 1\nend\n")
    samples.write_smps(folder, stoch=changed(STOCH, "demand    7", "demand 70"))
    for arguments, code, status in [
        (["shop.py", "--time-limit", "0"], 3, "time_limit"),
        (["depots.sto"], 4, "infeasible"),
        (["endless.lp"], 5, "unbounded"),
    ]:
        found, answer = solve(*arguments)
        assert (found, answer["status"], answer["gap"]) == (code, status, None)
    assert answer["variables"] == {}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.mps"], "no such file"),
        (["wood.lp", "--model", "m"], "within a Python file"),
        (["shop.py", "--model", "make"], "--model: build"),
        (["shop.py", "--blocks", "days"], "no such block. It has day"),
        (["wood.lp", "--first-stage", "x"], "no such variable. It has chairs, tables"),
        (["shop.py", "--output", "absent/answer.json"], "no folder absent"),
        (["shop.py", "--output", "."], "is a folder"),
        (["shop.py", "--output", "x" * 300], "cannot be written"),
        (["shop.py", "--output", "shop.py"], "overwrite a model"),
        (["depots.sto", "--logfile", "depots.cor"], "overwrite a model"),
        (["shop.py", "--output", "a", "--checkpoint", "./a"], "--output names the same file"),
        (["shop.py", "--plot", "run.doc"], r".png"),
    ],
)
def test_bad_input_is_one_line_before_any_solve(folder, monkeypatch, capfd, arguments, message):
    monkeypatch.setattr(commands, "solve_model", pytest.fail)
    monkeypatch.setattr(commands, "solve_flat", pytest.fail)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert main(["solve", *arguments]) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert line.startswith("isparse: error: ") and message in line
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_missing_extra_is_reported_before_the_solve(monkeypatch, capfd):
    monkeypatch.setattr(commands, "solve_model", pytest.fail)
    monkeypatch.setattr(commands, "solve_flat", pytest.fail)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    assert main(["solve", "shop.py", "--plot", "run.png"]) == 2
    assert "[plot]" in capfd.readouterr().err


@pytest.mark.parametrize("command", ["solve", "inspect"])
def test_pictures(folder, command):
    assert main([command, "depots.cor", "--plot", "picture.png"]) == 0
    assert (folder / "picture.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "count"),
    [
        (["shop.py"], 3),
        (["shop.py", "--blocks", "day[1]", "--blocks", "day[3]"], 2),
        (["shop.py", "--first-stage", "open['*']", "--first-stage", "day[2].sold"], 2),
        (["depots.sto", "--blocks", "scenario"], 2),
        (["depots.sto", "--first-stage", "*ar"], 2),
    ],
)
def test_inspect_takes_components_by_name(capfd, arguments, count):
    assert main(["inspect", *arguments, "--all"]) == 0
    assert f"Blocks       {count} " in capfd.readouterr().out


def test_compile_names_the_folder_that_holds_the_kernels(capfd):
    assert main(["compile"]) == 0
    *kernels, last = capfd.readouterr().out.splitlines()
    folder = Path(last.removeprefix("The compiled kernels are in ").removesuffix("."))
    assert len(list(folder.glob("*.nbi"))) >= len(kernels) > 0


def test_compile_says_why_numba_fails(monkeypatch, capfd):
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)
    monkeypatch.setattr(
        "pyomo_isparse.kernels.precompile.all_kernels", lambda: {"new": kernel(lambda: 1)}
    )
    assert main(["compile", "--quiet"]) == 1
    assert "NUMBA_DISABLE_JIT is set" in capfd.readouterr().err


def test_compile_fails_if_the_kernels_cannot_be_stored(monkeypatch, capfd):
    monkeypatch.setattr(cache, "unsaved", {"a kernel": b""})
    assert main(["compile", "--quiet"]) == 1
    out, err = capfd.readouterr()
    assert not out and "NUMBA_CACHE_DIR" in err


def test_flags_become_options():
    line = (
        "solve f --cuts isparse,tilted --support-size 6 --no-presolve --root-only --timelimit 1e2 "
        "--rel-gap 0 --threads 1 --logfile 7 --master-solver glpk --quiet"
    )
    assert options_from(build_parser().parse_args(line.split())) == Options(
        cuts=("isparse", "tilted"),
        support_size=6,
        presolve=False,
        root_only=True,
        time_limit=100,
        rel_gap=0,
        threads=1,
        logfile="7",
        master_solver="glpk",
    )
    given = build_parser().parse_args(["solve", "f", "--cuts", "none"])
    assert options_from(given) == Options(cuts=(), tee=True)


@pytest.mark.parametrize(
    "bad", ["--threads 1.5", "--time-limit nan", "--stabilization x", "--rel 1"]
)
def test_a_bad_flag_is_bad_input(capfd, bad):
    with pytest.raises(SystemExit, match="2"):
        main(["solve", "shop.py", *bad.split()])
    assert bad.split()[0] in capfd.readouterr().err


def test_the_module_runs_and_offers_every_option():
    command = [sys.executable, "-m", "pyomo_isparse", "solve", "--help"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for option in fields(Options):
        assert (flag(option.name) in text) != (option.name in NOT_FLAGS)
