import random

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import TerminationCondition
from scipy.sparse import csc_array

from pyomo_isparse import FormatError
from pyomo_isparse.sources.mps import read_mps
from tests.sources.samples import CORE, changed, content, load_model, optimum


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "a.mps").write_text(text)
        return load_model(tmp_path / "a.mps")

    return load


def assert_read_as_highs_reads(path, text):
    path.write_text(text)
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    lp, listing = highs.getLp(), read_mps(path).listing
    rows = [row for row in listing.rows if row.kind != "N"]
    objective = listing.rows[listing.objective]
    dense = np.zeros((len(rows) + 1, len(listing.columns)))
    for number, row in enumerate([objective, *rows]):
        dense[number, list(row.entries)] = list(row.entries.values())
    stored = lp.a_matrix_
    matrix = csc_array((stored.value_, stored.index_, stored.start_), shape=dense[1:].shape)
    assert np.array_equal(dense, np.vstack([lp.col_cost_, matrix.toarray()]))
    assert [row.sides() for row in rows] == list(zip(lp.row_lower_, lp.row_upper_, strict=True))
    integer = [bool(kind.value) for kind in lp.integrality_] or [False] * lp.num_col_
    assert [(c.name, c.lower, c.upper, c.integer) for c in listing.columns] == list(
        zip(lp.col_names_, lp.col_lower_, lp.col_upper_, integer, strict=True)
    )
    assert (-objective.rhs, listing.maximise) == (lp.offset_, lp.sense_.name == "kMaximize")


def random_mps(rng):
    rows, columns = [f"r{i}" for i in range(5)], [f"c{j}" for j in range(8)]
    lines = ["NAME", "OBJSENSE", rng.choice([" MAX", " MIN"]), "ROWS", " N obj", " N idle"]
    lines += [f" {rng.choice('LGE')} {row}" for row in rows] + ["COLUMNS"]
    for column in columns:
        entries = [f" {column} {row} {rng.randint(1, 9)}" for row in rng.sample(["obj", *rows], 3)]
        marked = [" M 'MARKER' 'INTORG'", *entries, " M 'MARKER' 'INTEND'"]
        lines += rng.choice([entries, marked])
    lines += ["RHS", *(f" B {row} {rng.randint(-9, 9)}" for row in rng.sample(["obj", *rows], 4))]
    lines += ["RANGES", *(f" R {row} {rng.randint(-3, 3)}" for row in rng.sample(rows, 3))]
    lines.append("BOUNDS")
    bounds = ["UP 4", "LO -2", "FX 3", "FR", "MI", "PL", "BV", "LI 1", "UI 7", "UP 1e30", "UP 2D0"]
    for column in rng.sample(columns, 6):
        kind, *value = rng.choice(bounds).split()
        lines.append(" ".join(["", kind, "BND", column, *value]))
    return "\n".join([*lines, "ENDATA", ""])


@pytest.mark.parametrize("seed", range(40))
def test_random_files_are_read_as_highs_reads_them(tmp_path, seed):
    assert_read_as_highs_reads(tmp_path / "a.mps", random_mps(random.Random(seed)))


def test_public_cores_are_read_as_highs_reads_them(tmp_path, instances):
    cores = sorted((instances / "SMPS").glob("*.cor"))
    assert cores
    for core in cores:
        assert_read_as_highs_reads(tmp_path / "a.mps", core.read_text())


def test_sample(load):
    assert content(load(CORE)) == {
        "x[near]": (0, 1, True),
        "x[far]": (0, 1, True),
        "x[ship]": (0, None, False),
        "x[buy]": (0, 20, False),
        "rows[budget]": (None, {"near": 1, "far": 1}, 2),
        "rows[demand]": (2, {"ship": 1, "buy": 1}, None),
        "rows[link]": (None, {"near": -4, "far": -3, "ship": 1}, 0),
        "rows[mix]": (0, {"ship": 1}, 6),
        "objective": (pyo.minimize, {"near": 3, "far": 2, "ship": 1, "buy": 5, 1: 10}),
    }


@pytest.mark.parametrize("suffix", [".mps", ".lp"])
def test_files_that_pyomo_writes(tmp_path, suffix):
    model = pyo.ConcreteModel()
    model.n = pyo.Var(domain=pyo.Integers, bounds=(-3, None))
    model.z = pyo.Var(bounds=(None, -1))
    model.band = pyo.Constraint(expr=(-2.5, model.n + 2 * model.z, 1.5))
    model.objective = pyo.Objective(expr=2 * model.n + 5 * model.z + 7, sense=pyo.maximize)
    path = tmp_path / f"a{suffix}"
    model.write(str(path), io_options={"symbolic_solver_labels": True})
    assert optimum(load_model(path)) == pytest.approx(optimum(model))


@pytest.mark.parametrize("name", ["NAME", "RHS", "ROWS", "UP", "MARKER", "7", "$x", "ENDATA"])
def test_a_column_may_have_any_name(load, name):
    assert load(CORE.replace("buy", name)).x[name].bounds == (0, 20)


def test_fixed_columns_allow_spaces_in_names(load):
    model = load(CORE.replace("near  ", "de pot").replace("demand", "to buy"))
    assert content(model)["rows[to buy]"] == (2, {"ship": 1, "buy": 1}, None)
    assert model.x["de pot"].is_binary()


def test_vectors_need_no_name_and_comments_may_be_anywhere(load):
    bare = CORE.replace("    B  ", "       ").replace(" BND ", "     ").replace("    R  ", " " * 7)
    bare = bare.replace("\n", " $ remark\n*ROWS\n  * indented\n")
    assert content(load(bare)) == content(load(CORE))


@pytest.mark.parametrize("section", ["OBJSENSE MAX", "OBJSENSE\n  MAXIMIZE", "objsense\nmax"])
def test_sense(load, section):
    assert load(changed(CORE, "ROWS", f"{section}\nROWS")).objective.sense == pyo.maximize


@pytest.mark.parametrize(
    ("opening", "sense"),
    [
        ("*SENSE:Maximize", pyo.maximize),
        ("*SENSE:Minimize", pyo.minimize),
        ("OBJSENSE\n MAX", pyo.maximize),
        ("*SENSE:Maximize\nOBJSENSE MIN", pyo.minimize),
    ],
)
def test_the_sense_as_pulp_marks_it(load, opening, sense):
    assert load(f"{opening}\n{CORE}").objective.sense == sense


def test_pulp_bounds_a_column_that_has_no_entry(load):
    text = changed(CORE, "ENDATA", " UP BND idle 3\nENDATA")
    assert load(f"*SENSE:Minimize\n{text}").x["idle"].bounds == (0, 3)


def test_glpk_has_its_own_sign_for_the_constant_and_no_sense(load, caplog):
    text = f"* Problem:\n* Class:      MIP\n* Rows:       4\n{CORE}"
    assert load(changed(text, "ROWS", "OBJSENSE MAX\nROWS")).objective.sense == pyo.maximize
    assert not caplog.text
    assert content(load(text))["objective"][1][1] == -10
    assert "GLPK writes no sense" in caplog.text


@pytest.mark.parametrize("header", ["ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"])
def test_a_header_may_repeat_a_name(load, header):
    assert content(load(changed(CORE, header, f"{header}     RIGHT"))) == content(load(CORE))


def test_lifting_an_upper_bound_is_pointed_out(load, caplog):
    assert load(changed(CORE, "ENDATA", " FR BND buy\nENDATA")).x["buy"].bounds == (None, None)
    assert "line 25: FR lifts the upper bound" in caplog.text


def test_the_objective_is_the_first_free_row_unless_another_is_named(load):
    text = changed(CORE, " L  link", " N  link")
    assert "link" not in load(text).rows
    named = load(changed(text, "ROWS", "OBJNAME link\nROWS"))
    assert content(named)["objective"][1] == {"near": -4, "far": -3, "ship": 1}


@pytest.mark.parametrize(
    "section",
    ["QUADOBJ\n ship ship 4\n ship buy 3", "QMATRIX\n ship ship 4\n ship buy 3\n buy ship 3"],
)
def test_quadratic_objective(load, section):
    cost = content(load(changed(CORE, "ENDATA", f"{section}\nENDATA")))["objective"][1]
    assert (cost["ship", "ship"], cost["buy", "ship"]) == (2, 3)


@pytest.mark.parametrize(
    "changes",
    [
        [(" E  mix", " E  mix\n G  empty"), ("RANGES", " B empty 1\nRANGES")],
        [("RHS", " idle cost 0\nRHS"), ("ENDATA", " LO BND idle 2\n UP BND idle 1\nENDATA")],
        [("RHS", " idle cost 0\nRHS"), ("ENDATA", " LI BND idle .2\n UP BND idle .8\nENDATA")],
    ],
)
@pytest.mark.parametrize("solver", ["highs", "isparse"])
def test_empty_rows_and_idle_columns_can_make_it_infeasible(load, changes, solver):
    text = CORE
    for old, new in changes:
        text = changed(text, old, new)
    results = pyo.SolverFactory(solver).solve(load(text), load_solutions=False)
    assert results.solver.termination_condition == TerminationCondition.infeasible


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("ENDATA\n", "", 24, "without ENDATA"),
        ("ENDATA\n", "ENDATA\nQUADOBJ\n", 26, "after ENDATA"),
        ("link      -4", "lnk -4", 11, "unknown row 'lnk'"),
        ("link      -4", "LINK -4", 11, "Case matters"),
        ("link      -4", "link -4,5", 11, "decimal point"),
        ("link      -4", "link nan", 11, "not a number"),
        ("link      -4", "link 1_0", 11, "not a number"),
        ("link      -4", "link 1e30", 11, "too large"),
        ("link      -4", "link", 11, "pairs of a row and a value"),
        ("link      -4", "budget -4", 11, "two entries"),
        (" E  mix", " E  link", 7, "two rows"),
        ("'INTEND'", "'INTORG'", 14, "INTEND"),
        ("'INTORG'", "'SOSORG'", 9, "SOS"),
        ("B         cost", "C cost", 20, "second vector"),
        ("B         cost      -10", "RHS cost", 20, "whole entry"),
        (" E  mix", " E  a long name", 7, "fixed columns"),
        ("cost      -10", "demand 3", 20, "earlier line"),
        ("demand    2", "demand inf", 19, "cannot have"),
        ("BND       buy", "BND bye", 24, "unknown column"),
        ("buy       20", "buy -1", 24, "negative upper bound"),
        (" UP BND", " SC BND", 24, "semicontinuous"),
        (" UP BND", " XX BND", 24, "expected a bound"),
        ("ENDATA", "SOS\n S1 SOS s\nENDATA", 25, "SOS"),
        ("ENDATA", "INDICATORS\nENDATA", 25, "indicator"),
        ("ENDATA", "QCMATRIX link\nENDATA", 25, "quadratic constraints"),
        ("ENDATA", "QUADOBJ\n ship buy 1\n buy ship 1\nENDATA", 27, "QMATRIX"),
        ("ENDATA", "NOVELTIES\nENDATA", 25, "NOVELTIES"),
    ],
)
def test_faults_give_the_line(load, old, new, line, message):
    with pytest.raises(FormatError, match=rf"a\.mps, line {line}: .*{message}"):
        load(changed(CORE, old, new))
