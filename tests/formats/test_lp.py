import gzip

import highspy
import pyomo.environ as pyo
import pytest

from pyomo_isparse import FormatError, SolverError
from pyomo_isparse.formats.loading import load_model
from tests.formats.samples import LP, changed, content


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "a.LP.gz").write_bytes(gzip.compress(text.encode()))
        return content(load_model(tmp_path / "a.LP.gz"))

    return load


def test_sample(load, capfd):
    assert load(LP) == {
        "x[chairs]": (0, 4, True),
        "x[tables]": (0, None, False),
        "x[open]": (0, 1, True),
        "x[spare]": (-1, 2.5, False),
        "rows[wood]": (None, {"chairs": 2, "tables": 1}, 9),
        "rows[link]": (None, {"chairs": 1, "tables": 1, "open": -6}, 0),
        "rows[fixed]": (1, {"tables": 1, "spare": -1}, 1),
        "objective": (pyo.maximize, {"chairs": 3, "tables": 2.5, "open": -4, 1: 7}),
    }
    assert capfd.readouterr() == ("", "")


def test_unnamed_rows_and_repeated_names_are_all_kept(load):
    found = load(LP.replace("link:", "wood:").replace("fixed:", ""))
    assert [found[f"rows[{name}]"][2] for name in ("wood", "row 2", "row 3")] == [9, 0, 1]


def test_repeated_terms_add_up(load):
    assert load(changed(LP, "<= 9", "+ chairs <= 9"))["rows[wood]"][1]["chairs"] == 3


def test_an_old_reader_is_not_trusted(load, monkeypatch):
    monkeypatch.setattr(highspy.Highs, "versionMinor", lambda _: 15)
    with pytest.raises(SolverError, match="upgrade highspy"):
        load(LP)


def test_quadratic_objective(load):
    cost = load(changed(LP, "+ 7", "+ [ -4 tables^2 + 2 tables * spare ] / 2"))["objective"][1]
    assert (cost["tables", "tables"], cost["spare", "tables"]) == (-2, 1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("End\n", "", "line 14: .*end"),
        ("tables <= 9", "tables + 5 <= 9", "line 5: .*constant"),
        ("tables <= 9", "tables <= 9 open", "line 5"),
        ("2 chairs", "2,5 chairs", "line 5"),
        ("2 chairs", "1e-14 chairs", "would change the model"),
        ("3 chairs", "1e30 chairs", "infinite"),
        ("wood:", "wood: open = 1 ->", "line 5: indicator"),
        ("2 chairs", "[ chairs^2 ]", "line 5: quadratic constraints"),
        ("End", "SOS\n s: S1:: chairs:1 tables:2\nEnd", "line 15: SOS"),
        ("End", "Semi-continuous\n spare\nEnd", "'spare' is semicontinuous"),
    ],
)
def test_nothing_is_dropped(load, old, new, message):
    with pytest.raises(FormatError, match=rf"a\.LP\.gz.*{message}"):
        load(changed(LP, old, new))
