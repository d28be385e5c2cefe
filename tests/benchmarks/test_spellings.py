import pytest

from benchmarks.spellings import models
from benchmarks.spellings.__main__ import main
from benchmarks.spellings.doors import DOORS, Case, mistake


@pytest.mark.parametrize("seed", [0, 1, 6, 19, 20, 41, 159, 164, 177, 195, 536])
def test_a_slice(seed):
    case = Case(seed)
    assert {door: mistake(case, door) for door in DOORS} == dict.fromkeys(DOORS)


def test_a_search_over_boxes_ends_at_a_gap_that_only_tolerances_keep_open():
    case = Case(1906)
    case.options["time_limit"] = 60
    assert mistake(case, "solver") is None


def test_a_wrong_answer_is_reported(monkeypatch, capsys):
    monkeypatch.setattr(models, "truth", lambda _: models.Truth(1e3, {}, 0, 0))
    assert main(["--count", "1", "--door", "solver"]) == 1
    assert "solver 0: objective is" in capsys.readouterr().out
