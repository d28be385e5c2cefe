import math

import pytest

pytest.importorskip("resource", reason="the benchmark runner needs Unix's fork and getrusage")

from benchmarks import methods, plots, tables
from benchmarks.records import Record, Results
from benchmarks.runner import Plan
from pyomo_isparse.errors import OptionError

CAP101 = 733827.32


def solved(method, time, instance="cap101", value=CAP101):
    return Record(instance, method, 600, "optimal", objective=value, bound=value, time=time)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("status", "objective", "bound", "wrong"),
    [
        ("optimal", 100.009, 100, False),
        ("optimal", 100.02, 100, True),
        ("time_limit", 105, 95, False),
        ("time_limit", None, None, False),
        ("time_limit", 105, 100.02, True),
        ("time_limit", 99.98, 95, True),
        ("infeasible", None, None, True),
    ],
)
def test_claims_are_checked_in_both_senses(sign, status, objective, bound, wrong):
    objective, bound = (value and sign * value for value in (objective, bound))
    record = Record("", "", 1, status, maximize=sign < 0, objective=objective, bound=bound)
    assert record.contradicts(sign * 100) == wrong


def test_an_unfinished_peer_counts_with_its_limit():
    records = [solved("isparse", 2), Record("cap101", "highs", 60, "killed", time=64)]
    assert "| cap101 | 2.0 | at least 30.0 | at least 30.0 |" in tables.ratios(records)
    records.append(solved("scip", 9))
    assert "| at least 30.0 | 4.50 | 4.50 |" in tables.ratios(records)


def test_a_wrong_answer_closes_nothing():
    records = [solved("isparse", 1, value=CAP101 + 100), solved("highs", 4), solved("scip", 8)]
    assert "WRONG" in tables.runs(records)
    assert "| isparse | 0 of 1 |" in tables.totals(records)
    assert tables.ratios(records) == ""
    assert plots.slowdowns(records) == {"isparse": [math.inf], "highs": [1], "scip": [2]}


@pytest.mark.parametrize(("time", "value", "met"), [(6.5, 5, "yes"), (6.6, 5, "NO"), (1, 6, "NO")])
def test_the_criterion_for_keeping_up(time, value, met):
    records = [
        solved("highs", 3, "awkward-tiny", 5),
        solved("isparse", time, "awkward-tiny", value),
    ]
    assert tables.field(records).endswith(f"| {met} |")


def test_resuming_repeats_only_what_could_change(tmp_path):
    results = Results(tmp_path)
    results.append(solved("isparse", 2))
    with results.path.open("a") as file:
        file.write('{"instance": "cap1')
    results.append(Record("cap101", "highs", 20, "time_limit", time=20))
    results.append(Record("cap101", "scip", 20, "error"))
    plan = Plan(["cap101"], ["isparse", "highs", "scip"], results, peer_factor=10)
    assert [plan.limit("cap101", label) for label in plan.labels] == [600, 20, 20]
    assert [plan.is_due("cap101", label) for label in plan.labels] == [False, False, True]
    plan.peer_factor = 30
    assert plan.is_due("cap101", "highs")


def test_options_in_a_label():
    method = methods.parse("benders:threads=1,cuts=[isparse, tilted],master_solver=highs")
    assert method.options == {
        "presolve": False,
        "threads": 1,
        "cuts": ["isparse", "tilted"],
        "master_solver": "highs",
    }
    with pytest.raises(OptionError, match="threads"):
        methods.parse("isparse:thraeds=1")
    with pytest.raises(ValueError, match="no options"):
        methods.parse("highs:threads=1")
