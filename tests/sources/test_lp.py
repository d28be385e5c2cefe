import gzip
import re

import pyomo.environ as pyo
import pytest

from pyomo_isparse import FormatError
from pyomo_isparse.sources.lp import read_lp
from tests.sources.samples import LP, changed, content, load_model


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "a.LP.gz").write_bytes(gzip.compress(text.encode()))
        return content(load_model(tmp_path / "a.LP.gz"))

    return load


def arrays(model):
    program = model.program
    parts = program.cost, program.lower, program.upper, program.integer, program.matrix.toarray()
    return [part.tolist() for part in (*parts, program.row_lower, program.row_upper)]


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


def test_a_tiny_coefficient_is_kept(load):
    assert load(changed(LP, "2 chairs", "1e-14 chairs"))["rows[wood]"][1]["chairs"] == 1e-14


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("2 chairs + tables <= 9", "2chairs+tables=<9"),
        ("2 chairs + tables <= 9", "2 * chairs\n - - tables\n <\n + 9"),
        ("2 chairs + tables <= 9", "9 >= .2e1chairs + 1. tables"),
        ("tables - spare", "tables-spare"),
        ("Subject To\n wood:", "s.t. wood :"),
        (" fixed:", "Lazy Constraints\n fixed:"),
        ("-1 <= spare <= 2.5", "2.5 >= spare >= - 1"),
        ("-1 <= spare <= 2.5", "spare free\n spare <= 2.5\n -1 <= spare"),
        ("General\n chairs", "INTEGERS chairs\nsemi"),
        (" + 7", "\n\\* constant term = 7 *\\"),
    ],
)
def test_other_spellings(load, caplog, old, new):
    assert load(changed(LP, old, new)) == load(LP)
    assert not caplog.text


def test_a_row_may_have_two_sides(load):
    found = load(changed(LP, "wood:", "wood: -1 <="))
    assert (found["rows[wood]"][0], found["rows['wood (other side)']"][2]) == (-1, 9)


@pytest.mark.parametrize("old", ["chairs", "spare", "open"])
@pytest.mark.parametrize(
    "name",
    [
        *("x[0]", "x[0,1]", "x[-1][a]", "x[1,New York]", "x[12:00]", "x(-1, 2)", "x[[1],2].y"),
        *("2nd", "1_a", "a-b", "d+", "e1", "inflow", "inf", "free", "gen", "end", "st", "max"),
    ],
)
def test_a_variable_may_have_almost_any_name(tmp_path, old, name):
    (tmp_path / "a.lp").write_text(LP)
    (tmp_path / "b.lp").write_text(LP.replace(old, name))
    expected, found = read_lp(tmp_path / "a.lp"), read_lp(tmp_path / "b.lp")
    assert found.columns == [name if one == old else one for one in expected.columns]
    assert arrays(found) == arrays(expected)


@pytest.mark.parametrize("name", ["max-flow", "end", "1st", "room[a:b]", "min stock", "gen 2"])
def test_a_row_may_have_almost_any_name(tmp_path, name):
    (tmp_path / "a.lp").write_text("\\ SCIP STATISTICS\n" + changed(LP, "link", name))
    assert list(read_lp(tmp_path / "a.lp").rows) == ["wood", name, "fixed"]


def test_a_name_that_looks_like_arithmetic_follows_its_writer(load, caplog):
    text = "Minimize\n a-b + 2c\nSubject To\n r: a-b + 2c >= 1\nEnd"
    assert load(text)["objective"][1] == {"a": 1, "b": -1, "c": 2}
    header = "\\ LP format - for model browsing.\n"
    assert load(header + text)["objective"][1] == {"a-b": 1, "2c": 1}
    assert "line 3: 'a-b' and its like are read as names" in caplog.text
    with pytest.raises(FormatError, match="line 3: '2c' is one name as Gurobi writes it"):
        load(header + changed(text, ">=", "+ c >="))


@pytest.mark.parametrize(
    ("old", "new", "name", "bounds", "warning"),
    [
        ("-1 <= spare <= 2.5", "spare <= -1\n spare Free", "spare", (None, -1), "11: .* keeps its"),
        ("-1 <= spare <= 2.5", "spare <= -1", "spare", (0, -1), "10: .*'-inf <= spare <= -1'"),
        ("chairs <= 4", "open free", "open", (0, 1), "14: 'open' is binary"),
        ("chairs <= 4", "1 <= open <= 5", "open", (1, 1), "14: 'open' is binary"),
    ],
)
def test_bounds_on_which_solvers_differ_are_pointed_out(
    load, caplog, old, new, name, bounds, warning
):
    assert load(changed(LP, old, new))[f"x[{name}]"][:2] == bounds
    assert re.search(f"line {warning}", caplog.text)


def test_a_long_file_is_read_whole_and_a_late_fault_has_its_line(tmp_path):
    count, path = 9000, tmp_path / "a.lp"
    rows = "".join(f"r{i}:\n+{i + 1} x{i} - é[a b]\n>= -{i}.5\n" for i in range(count))
    path.write_text(f"min\ns.t.\n{rows}end", encoding="utf-8")
    model = read_lp(path)
    assert (model.columns[:3], model.rows[-1]) == (["x0", "é[a b]", "x1"], f"r{count - 1}")
    assert model.program.matrix.sum(axis=1).tolist() == list(range(count))
    assert model.program.row_lower.tolist() == [-i - 0.5 for i in range(count)]
    path.write_text(f"min\ns.t.\n{rows}x0 x1 = 1\nend", encoding="utf-8")
    with pytest.raises(FormatError, match=f"line {3 * count + 3}: .* after 'x0'"):
        read_lp(path)


def test_quadratic_objective(load):
    cost = load(changed(LP, "+ 7", "+ [ -4 tables^2 + 2 tables * spare ] / 2"))["objective"][1]
    assert (cost["tables", "tables"], cost["spare", "tables"]) == (-2, 1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("End\n", "", "line 14: .*without End"),
        ("End", "End\nBounds", "line 16: .*after End"),
        ("tables <= 9", "tables + 5 <= 9", "line 5: .*constant"),
        ("tables <= 9", "tables <= 9 open", "line 5"),
        ("2 chairs", "2,5 chairs", "line 5: .*decimal point"),
        ("2 chairs", "2 old chairs", "line 5: .*name must not hold spaces"),
        ("2 chairs", "chairs * tables", "line 5: .*in brackets"),
        ("- 4", "\u2212 4", "line 3: .*plain characters"),
        ("2.5 tables", "1e30 tables", "line 3: .*infinite"),
        ("2.5 tables", "2,5", "line 3: .*decimal point"),
        (" <= 9", "", "line 5: .*the row 'link'"),
        ("<= 9", "<= open", "line 5: .*variables on the left"),
        ("<= 9", ">= inf", "line 5: .*cannot have"),
        ("wood:", "wood: 1 >=", "line 5: .*a range such as"),
        ("chairs <= 4", "2chairs <= 4", "line 9: .*a bound such as"),
        ("chairs <= 4", "chairs >= inf", "line 9: .*cannot be"),
        ("Maximize", "Maximize +", "line 2: .*after '\\+', but found the row 'profit'"),
        ("Maximize\n profit:", "max:", "line 2: .*CPLEX kind"),
        ("Bounds", "Minimize\n open\nBounds", "line 8: several objectives"),
        ("Bounds", "User Cuts\n open <= 1\nBounds", "line 8: user cuts"),
        ("3 chairs", "1e30 chairs", "infinite"),
        ("wood:", "wood: open = 1 ->", "line 5: indicator"),
        ("2 chairs", "[ chairs^2 ]", "line 5: quadratic constraints"),
        ("End", "SOS\n s: S1:: chairs:1 tables:2\nEnd", "line 15: SOS"),
        ("End", "Semi-continuous\n spare\nEnd", "line 16: semicontinuous.*'spare'"),
    ],
)
def test_nothing_is_dropped(load, old, new, message):
    with pytest.raises(FormatError, match=rf"a\.LP\.gz.*{message}"):
        load(changed(LP, old, new))
