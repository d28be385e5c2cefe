"""Files from each writer have that writer's optimum. $ISPARSE_ROUND_TRIPS sets how many."""

import math
import os
import re
from functools import partial

import pytest
from scipy.optimize import milp

from pyomo_isparse import FormatError
from pyomo_isparse.sources.lp import read_lp
from pyomo_isparse.sources.mps import read_mps
from tests.sources import writers

ROUNDS = int(os.environ.get("ISPARSE_ROUND_TRIPS", 3))
NAMES = ("pyomo", "pulp", "highs", "scip", "gurobi", "cplex", "xpress", "glpk", "cbc")
WRITERS = {
    **{f"{name}.{kind}": getattr(writers, name) for name in NAMES for kind in ("lp", "mps")},
    "pyomo-numbered.lp": partial(writers.pyomo, symbolic=False),
    "pulp-objsense.mps": partial(writers.pulp, with_objsense=True),
    "pulp-renamed.mps": partial(writers.pulp, rename=True),
    "glpk-fixed.mps": partial(writers.glpk, fixed=True),
}
QUADRATIC = [name for name in WRITERS if re.match(r"(pyomo|highs|gurobi|cplex|xpress)\.", name)]

pytestmark = pytest.mark.filterwarnings("ignore:::xpress", "ignore:.*Community license")


def read(path):
    return read_lp(path) if path.suffix == ".lp" else read_mps(path).listing.model()


def products(model):
    """As they are minimised, by the numbers in the columns' names, which some writers alter."""
    numbers = [re.search(r"\d+", re.sub("@..", " ", name)) for name in model.columns]
    entries = model.program.hessian.todok().items()
    return {frozenset(numbers[k][0] for k in pair): value for pair, value in entries}


def optimum(path):
    model = read(path)
    program = model.program
    result = milp(
        program.cost,
        integrality=program.integer,
        bounds=(program.lower, program.upper),
        constraints=[(program.matrix, program.row_lower, program.row_upper)],
        options={"mip_rel_gap": 0, "presolve": False},
    )
    return model.sense * (result.fun + model.offset)


@pytest.mark.parametrize("names", writers.NAMES)
@pytest.mark.parametrize("writer", WRITERS)
def test_linear_models(tmp_path, writer, names):
    for number in range(ROUNDS):
        model = writers.random_model(f"{writer} {names} {number}", names)
        path = tmp_path / f"{number}-{writer}"
        value = WRITERS[writer](model, path)
        *mentioned, idle = model.columns
        mentioned += [idle] * ((idle.lower, idle.upper) != (0, math.inf))
        if writer == "scip.lp" and any(c.name.startswith("a b") for c in mentioned):
            # SCIP cannot read these names back either.
            with pytest.raises(FormatError, match=r"line \d+: .*name must not hold spaces"):
                optimum(path)
        else:
            assert optimum(path) == pytest.approx(value, abs=1e-5), path


@pytest.mark.parametrize("writer", QUADRATIC)
def test_quadratic_objectives(tmp_path, writer):
    for number in range(ROUNDS):
        model = writers.random_model(f"{writer} {number}", "indexed", quadratic=True)
        path = tmp_path / f"{number}-{writer}"
        WRITERS[writer](model, path)
        sign = -1 if model.maximise else 1
        numbers = [re.search(r"\d+", column.name)[0] for column in model.columns]
        expected = {
            frozenset((numbers[i], numbers[j])): sign * value * (1 + (i == j))
            for (i, j), value in model.products.items()
        }
        assert products(read(path)) == pytest.approx(expected), path


def convert(program, source, path):
    module = pytest.importorskip(program)
    if program == "gurobipy":
        with module.Env(params={"OutputFlag": 0}) as env, module.read(str(source), env) as model:
            model.write(str(path))
    elif program == "cplex":
        module.Cplex(str(source)).write(str(path))
    elif program == "xpress":
        problem = module.problem()
        problem.readProb(str(source))
        problem.writeProb(str(path), "l" if path.suffix == ".lp" else "")
    else:
        model = module.Model()
        model.readProblem(str(source))
        model.writeProblem(str(path))


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize("program", ["gurobipy", "cplex", "xpress", "pyscipopt"])
@pytest.mark.parametrize(
    ("row", "section", "cause"),
    [
        ("", "SOS\n s1: S1:: xx:1 yy:2", "SOS constraints"),
        ("", "Semi-continuous\n yy", "semicontinuous|bounddisjunction"),
        ("rule: bb = 1 -> xx + yy <= 3", "", "indicator constraints"),
        ("disc: xx + [ yy ^2 + xx * yy ] <= 9", "", "quadratic constraints"),
    ],
)
def test_what_cannot_be_solved_is_refused_for_its_cause(
    tmp_path, program, suffix, row, section, cause
):
    if (program, suffix) == ("pyscipopt", ".mps") and "Semi" in section:
        pytest.skip("SCIP leaves no trace of this in the file")
    source, path = tmp_path / "source.lp", tmp_path / f"a{suffix}"
    source.write_text(
        f"Minimize\n obj: xx + yy + bb\nSubject To\n need: xx + yy >= 1\n {row}\n"
        f"Bounds\n xx <= 9\n 2 <= yy <= 5\nBinaries\n bb\n{section}\nEnd\n"
    )
    convert(program, source, path)
    with pytest.raises(FormatError, match=rf"line \d+: .*({cause}).* not supported\. \w"):
        read(path)


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
def test_gurobis_lazy_rows_count_and_its_extensions_are_refused(tmp_path, suffix):
    gp, path = pytest.importorskip("gurobipy"), tmp_path / f"a{suffix}"
    extensions = {
        "several objectives": lambda: [m.setObjectiveN(x[k], k) for k in (0, 1)],
        "general constraints": lambda: m.addGenConstrMax(x[0], [x[1]], 1),
        "piecewise-linear": lambda: m.setPWLObj(x[0], [0, 1, 2], [0, 1, 3]),
        "scenarios within": lambda: m.setAttr("NumScenarios", 2),
    }
    for cause, extend in extensions.items():
        with gp.Env(params={"OutputFlag": 0}) as env, gp.Model(env=env) as m:
            x = m.addVars(3, obj=1)
            for k in x:
                m.addConstr(x[k] >= 2).Lazy = k + 1
            m.write(str(path))
            assert optimum(path) == 6
            extend()
            m.write(str(path))
        with pytest.raises(FormatError, match=rf"line \d+: {cause}"):
            read(path)
