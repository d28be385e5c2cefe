"""`isparse study`, and the inputs that are not one finished model."""

import json
from pathlib import Path

import pytest

from pyomo_isparse.cli import main

FARMER = str(Path(__file__).parents[1] / "studies" / "farmer.py")
ABSTRACT = """
import pyomo.environ as pyo
model = pyo.AbstractModel()
model.need = pyo.Param()
model.x = pyo.Var(bounds=lambda m: (m.need, None))
model.cost = pyo.Objective(rule=lambda m: 2 * m.x)
"""
MPS = """NAME t
ROWS
 N cost
 G a1
 G a2
 G b1
COLUMNS
 x cost 2 a1 1
 x a2 1 b1 1
 u cost 1 a1 1
 v cost 1 a2 1
 w cost 3 b1 1
RHS
 RHS a1 4 a2 6
 RHS b1 2
ENDATA
"""
OWN_TERMS = """
import pyomo.environ as pyo
m = pyo.ConcreteModel()
m.x, m.day = pyo.Var(bounds=(1, 1)), pyo.Block(range(3))
for s, b in m.day.items():
    b.y = pyo.Var(bounds=(0, None))
    b.need = pyo.Constraint(expr=b.y + m.x >= 1 + s)
    b.cost = pyo.Expression(expr=b.y - 10 * s + s * s * m.x)
m.cost = pyo.Objective(expr=7 + 2 * m.x + sum(m.day[:].cost) / 3)
"""
NAMED = """
import pyomo.environ as pyo
from types import SimpleNamespace
def scenario_names_creator(count, start=None):
    return [f"day_{k}" for k in range(start or 0, (start or 0) + count)]
def scenario_creator(name):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 0)), pyo.Var()
    m.need = pyo.Constraint(expr=m.x + m.y >= int(name.removeprefix("day_")))
    m.cost = pyo.Objective(expr=m.y)
    m._mpisppy_node_list = [SimpleNamespace(nonant_vardata_list=[m.x])]
    return m
"""
DEC = "\\ a remark\nPRESOLVED\n0\nNBLOCKS\n2\nBLOCK 1\na1\na2\nBLOCK 2\nb1\nMASTERCONSS\n"


@pytest.fixture
def answer(tmp_path):
    def run(*words, code=0):
        assert main([*map(str, words), "-q", "-o", str(tmp_path / "answer.json")]) == code
        return json.loads((tmp_path / "answer.json").read_text())

    return run


def test_a_creator_serves_all_three_commands(answer, capsys):
    given = FARMER, "--scenarios", 3, "--kwarg", "sense=-1"
    assert answer("solve", *given)["variables"]["acres[wheat]"] == pytest.approx(170)
    study = answer("study", *given)
    assert [study[key] for key in ("objective", "evpi", "vss")] == pytest.approx(
        [108_390, 7_015.56, 1_150], abs=0.01
    )
    assert [row["scenario"] for row in study["costs"]] == ["good", "fair", "bad"]
    assert answer("solve", *given, "--cvar", 0.7, 1)["objective"] == pytest.approx(59_950)
    assert main(["inspect", *map(str, given)]) == 0 and "acres[wheat]" in capsys.readouterr().out


def test_a_study_of_listed_scenarios_agrees_with_the_solve(answer, instances):
    path = instances / "SLP/cargo/4node-16.sto"
    study = answer("study", path)
    assert study["objective"] == pytest.approx(answer("solve", path)["objective"])
    assert study["wait_and_see"] <= study["objective"] and len(study["costs"]) == 16


def test_a_sampled_study_brackets_the_published_value(answer, instances, tmp_path):
    pytest.importorskip("matplotlib")
    given = instances / "SLP/lands", "--sample", 100, "--replications", 4
    study = answer("study", *given, "--plot", tmp_path / "costs.png")
    assert study["lower_interval"][0] < 225.63 < study["upper_interval"][1]
    assert (tmp_path / "costs.png").stat().st_size > 1000
    assert answer("solve", *given[:3])["objective"] == pytest.approx(225.63, rel=0.01)


def test_a_block_keeps_its_own_constant_and_first_stage_cost(answer, tmp_path):
    (tmp_path / "m.py").write_text(OWN_TERMS)
    costs = answer("study", tmp_path / "m.py")["costs"]
    assert [row["cost"] for row in costs] == pytest.approx([9, 1, -5])
    assert answer("solve", tmp_path / "m.py", "--cvar", 0.7, 1)["objective"] == pytest.approx(9)


def test_a_sample_has_the_names_of_the_file_and_of_the_seed(answer, tmp_path):
    (tmp_path / "m.py").write_text(NAMED)
    given = tmp_path / "m.py", "--sample", 3
    assert answer("solve", *given, "--seed", 2)["objective"] == pytest.approx(7)
    study = answer("study", *given, "--replications", 2, "--evaluation", 4)
    assert study["objective"] == pytest.approx(7.5)


def test_an_abstract_model_takes_its_data(answer, tmp_path):
    (tmp_path / "m.py").write_text(ABSTRACT)
    (tmp_path / "m.dat").write_text("param need := 3;")
    (tmp_path / "other.dat").write_text("param need := 5;")
    assert answer("solve", tmp_path / "m.py")["objective"] == 6
    assert answer("solve", tmp_path / "m.py", "--data", tmp_path / "other.dat")["objective"] == 10
    assert answer("solve", tmp_path / "m.py", tmp_path / "other.dat")["objective"] == 10


def test_a_dec_file_names_the_blocks(answer, tmp_path):
    (tmp_path / "m.mps").write_text(MPS)
    (tmp_path / "m.dec").write_text(DEC)
    solved = answer("solve", tmp_path / "m.mps")
    assert (solved["num_blocks"], solved["objective"]) == (2, pytest.approx(10))
    assert answer("study", tmp_path / "m.mps")["objective"] == pytest.approx(10)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("b1", "B1", "line 10: unknown row 'B1'. Case matters"),
        ("b1", "a1", "line 10: row 'a1' is in two places"),
        ("BLOCK 2", "BLOCK 3", "line 9: there is a block 3"),
        ("BLOCK 2", "BLOCK two", "a whole number after BLOCK"),
        (DEC, "NBLOCKS 2", "without a row in any BLOCK"),
    ],
)
def test_a_damaged_dec_file(old, new, words, tmp_path, capsys):
    (tmp_path / "m.mps").write_text(MPS)
    (tmp_path / "m.dec").write_text(DEC.replace(old, new))
    assert main(["inspect", str(tmp_path / "m.mps")]) == 2 and words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["solve", FARMER], "--scenarios"),
        (["solve", FARMER, "--scenarios", "3", "--kwarg", "colour=red"], "colour"),
        (["study", FARMER, "--scenarios", "3", "--replications", "4"], "--sample too"),
        (["study", FARMER, "--sample", "1000000"], "limit of 100,000"),
        (["model.nl", "-AMPL"], "import pyomo_isparse"),
    ],
)
def test_bad_input(words, message, capsys):
    assert main(words) == 2 and message in capsys.readouterr().err
