"""Multistage SMPS files, and samples of two-stage ones."""

import json
from collections import Counter

import pyomo.environ as pyo
import pytest

from pyomo_isparse import FormatError, OptionError, read_smps, solve_stages
from pyomo_isparse.cli import main

#: Stock for a demand of 2 or 6 in the third period costs 1, then 1.5, then 2.
CORE = """NAME t
ROWS
 N cost
 L r1
 E r2
 G r3
COLUMNS
 a cost 1 r1 1
 a r2 1
 b cost 1.5 r2 1
 s r2 -1 r3 1
 c cost 2 r3 1
RHS
 RHS r1 3
ENDATA
"""
TIME = "TIME t\nPERIODS\n a r1 T1\n b r2 T2\n c r3 T3\nENDATA\n"
LATE = "INDEP DISCRETE\n RHS r3 2 T3 0.5\n RHS r3 6 T3 0.5"
TREE = "SCENARIOS DISCRETE\n SC low ROOT 0.5 T1\n RHS r3 2\n SC high low 0.5 {}\n RHS r3 6"
REACHING = CORE.replace(" a r2 1", " a r3 1")
CASES = {
    "independent": (CORE, LATE, 6, "nested"),
    "known a stage early": (CORE, LATE.replace("T3", "T2"), 5, "extensive"),
    "a tree that branches late": (CORE, TREE.format("T3"), 6, "extensive"),
    "a tree that branches early": (CORE, TREE.format("T2"), 5, "extensive"),
    "a row that reaches back": (REACHING, LATE, 6, "extensive"),
}


def written(folder, core, stoch):
    for suffix, text in {"cor": core, "tim": TIME, "sto": f"STOCH t\n{stoch}\nENDATA\n"}.items():
        (folder / f"t.{suffix}").write_text(text)
    return folder / "t.sto"


def answer(path, folder):
    assert main(["solve", str(path), "-q", "-o", str(folder / "answer.json")]) == 0
    return json.loads((folder / "answer.json").read_text())


@pytest.mark.parametrize("case", CASES)
def test_each_kind_of_file_is_solved(case, tmp_path):
    core, stoch, optimum, method = CASES[case]
    model = read_smps(path := written(tmp_path, core, stoch))
    pyo.SolverFactory("highs").solve(model)
    found = answer(path, tmp_path)
    assert [pyo.value(model.objective), found["objective"]] == pytest.approx([optimum] * 2)
    assert found["method"] == method and 1.999 < found["variables"]["a"] <= 3
    if method == "nested":
        assert solve_stages(*read_smps(path, stages=True)).bound == pytest.approx(optimum)
    else:
        with pytest.raises(FormatError, match="without stages=True"):
            read_smps(path, stages=True)


def test_a_row_may_not_depend_on_what_is_known_later(tmp_path):
    with pytest.raises(FormatError, match="row 'r2' is needed in period 'T2'"):
        read_smps(written(tmp_path, CORE, LATE.replace("r3", "r2")))
    with pytest.raises(FormatError, match="unknown period 'T4'"):
        read_smps(written(tmp_path, CORE, LATE.replace("T3", "T4")))


@pytest.mark.parametrize(("name", "value"), [("pltexpa-3-6", -13.969368), ("sgpf5y-4", -4031.30)])
def test_published_values(name, value, instances, tmp_path):
    path = instances / f"MULTISTAGE/{name}.sto"
    model = read_smps(path)
    pyo.SolverFactory("isparse").solve(model)
    assert [pyo.value(model.objective), answer(path, tmp_path)["objective"]] == pytest.approx(
        [value] * 2, rel=1e-5
    )


def test_a_sample_is_a_seeded_latin_hypercube(instances):
    def demands(seed):
        model = read_smps(instances / "SLP/lands", sample=200, seed=seed)
        return [block.rows["S2C5"].lb for block in model.scenario.values()]

    assert set(Counter(demands(0)).values()) == {2}
    assert demands(0) == demands(0) != demands(1)
    with pytest.raises(FormatError, match="sample=1000"):
        read_smps(instances / "SLP/lands")
    with pytest.raises(OptionError, match="limit of 100,000"):
        read_smps(instances / "SLP/lands", sample=10**6)
