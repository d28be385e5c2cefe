"""Files go straight to arrays, and give the problem that their Pyomo models give."""

import json

import pyomo.core as pyo
import pytest

from pyomo_isparse import inspect, read_smps
from pyomo_isparse.cli import main
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.fingerprints import of_problem
from pyomo_isparse.sources import smps
from pyomo_isparse.sources.loading import load
from pyomo_isparse.sources.pyomo.reading import read
from pyomo_isparse.structure.decomposition import Structure
from tests.sources import samples
from tests.sources.samples import CORE, PRODUCT_STOCH, STOCH, TIME, changed

SQUARES = changed(CORE, "ENDATA", "QUADOBJ\n ship ship 2\n buy ship 1\n buy buy 4\nENDATA")
THREE = {
    "core": changed(
        CORE, "ship      link      1              mix       1", "ship link 1 mix 1"
    ).replace("    buy       cost      5              demand    1", " buy cost 5 mix 1"),
    "time": changed(TIME, "ENDATA", " buy mix LAST\nENDATA"),
    "stoch": "STOCH\nINDEP DISCRETE\n B demand 3 LATER 0.5\n B demand 4 LATER 0.5\n"
    " B mix 5 LAST 0.25\n B mix 6 LAST 0.75\nENDATA",
}
PLAN = """\
Minimize
 cost: 4 open + a + 2 b + 3 c + 5 d
Subject To
 south: b + d + 2 open >= 3
 limit: open <= 1
 north: a + c + open >= 2
 free: a + b >= -inf
Bounds
 a <= 1.5
 2 <= idle <= 3
Binary
 open
End
"""


def with_change(line):
    return {"stoch": changed(STOCH, "    B         demand    3", f" {line}")}


def assert_same(file, reading):
    found = Structure(file.for_solving(), Clock())
    assert of_problem(found.problem) == of_problem(reading.problem)
    assert found.notes == reading.notes
    assert found.first_variables == list(map(str, reading.first_variables))
    assert found.first_constraints() == list(map(str, reading.first_constraints()))
    for k, block in enumerate(reading.problem.blocks):
        assert found.problem.blocks[k].name == block.name
        assert found.block_variables(k) == list(map(str, reading.block_variables(k)))
        assert found.block_constraints(k) == list(map(str, reading.block_constraints(k)))


@pytest.mark.parametrize(
    "texts",
    [
        {},
        {"stoch": PRODUCT_STOCH},
        {"core": SQUARES},
        {"core": changed(CORE, "ROWS", "OBJSENSE\n MAX\nROWS")},
        THREE,
        *map(with_change, ["R mix -2", "R demand -3", "R link 2", "B link 1e30", "far mix 2"]),
        *map(with_change, ["buy demand 0", "FX BND buy 3", "near cost 9", "B cost 4"]),
    ],
)
def test_an_smps_instance_gives_the_problem_of_read_smps(tmp_path, texts):
    path = samples.write_smps(tmp_path, **texts)
    assert_same(smps.flat_model(load(path)), read(read_smps(path)))


def test_a_sample_is_that_of_read_smps(tmp_path):
    path = samples.write_smps(tmp_path, stoch=PRODUCT_STOCH)
    assert_same(smps.flat_model(load(path), 5, 7), read(read_smps(path, 5, 7)))


@pytest.mark.parametrize("name", ["SLP/storm/stormg2-8", "MULTISTAGE/pltexpa-3-6", "SMPS/sizes3"])
def test_public_instances_give_the_problem_of_read_smps(instances, name):
    path = instances / f"{name}.sto"
    assert_same(smps.flat_model(load(path)), read(read_smps(path)))


@pytest.mark.parametrize(
    ("name", "text", "dec"),
    [
        ("m.lp", samples.LP, None),
        ("m.mps", SQUARES, None),
        ("m.lp", PLAN, None),
        ("m.lp", PLAN, "NBLOCKS 2 BLOCK 2 south free BLOCK 1 north"),
    ],
)
def test_a_file_gives_the_problem_of_its_pyomo_model(tmp_path, name, text, dec):
    (tmp_path / name).write_text(text)
    if dec:
        (tmp_path / "m.dec").write_text(dec)
    file = load(tmp_path / name)
    model = file.as_pyomo()
    assert_same(file, read(model, blocks=model.component("block")))


def test_a_solve_builds_no_pyomo_model_and_gives_every_column_a_value(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pyo, "ConcreteModel", pytest.fail)
    (tmp_path / "m.lp").write_text(PLAN)
    (tmp_path / "m.dec").write_text("NBLOCKS 2 BLOCK 2 south BLOCK 1 north")
    assert main(["solve", "m.lp", "--blocks", "2", "--warmstart", "-q", "-o", "a.json"]) == 0
    text = (tmp_path / "a.json").read_text()
    answer = json.loads(text)
    assert text == json.dumps(answer, indent=1) + "\n"
    assert answer["objective"] == pytest.approx(7)
    assert answer["variables"] == {"open": 1, "a": 1, "b": 1, "c": 0, "d": 0, "idle": 2}


@pytest.mark.parametrize(
    ("words", "hints"),
    [
        (["--blocks", "scenario"], lambda m: {"blocks": m.scenario}),
        (["--blocks", "S*/*"], lambda m: {"blocks": [s.scenario for s in m.scenario.values()]}),
        (["--blocks", "scenario[S1].scenario"], lambda m: {"blocks": m.scenario["S1"].scenario}),
        (
            ["--first-stage", "*r", "--first-stage", "S1/ship"],
            lambda m: {"first_stage": [m.x, m.scenario["S1"].y]},
        ),
    ],
)
def test_flags_name_the_parts_of_a_tree(tmp_path, capsys, words, hints):
    path = samples.write_smps(tmp_path, **THREE)
    assert main(["inspect", str(path), *words]) == 0
    model = read_smps(path)
    assert capsys.readouterr().out == f"{inspect(model, **hints(model))}\n"


def test_nested_blocks_are_refused(tmp_path, capsys):
    assert main(["inspect", str(samples.write_smps(tmp_path, **THREE)), "--blocks", "S1*"]) == 2
    assert "both 'scenario[S1]' and 'scenario[S1].scenario[S1]'" in capsys.readouterr().err
