"""Small files, and a model's content as plain data."""

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from pyomo_isparse.sources.filed import FileModel
from pyomo_isparse.sources.loading import load
from pyomo_isparse.sources.smps import build
from pyomo_isparse.sources.smps.instance import Instance

CORE = """\
NAME          DEPOTS
ROWS
 N  cost
 L  budget
 G  demand
 L  link
 E  mix
COLUMNS
    M1        'MARKER'                 'INTORG'
    near      cost      3              budget    1
    near      link      -4
    far       cost      2              budget    1
    far       link      -3
    M2        'MARKER'                 'INTEND'
    ship      cost      1              demand    1
    ship      link      1              mix       1
    buy       cost      5              demand    1
RHS
    B         budget    2              demand    2
    B         cost      -10
RANGES
    R         mix       6
BOUNDS
 UP BND       buy       20
ENDATA
"""

TIME = """\
TIME          DEPOTS
PERIODS       IMPLICIT
    near      budget                   NOW
    ship      demand                   LATER
ENDATA
"""

EXPLICIT_TIME = """\
TIME          DEPOTS
PERIODS       EXPLICIT
    NOW
    LATER
ROWS
    mix       LATER
    budget    NOW
    demand    LATER
    link      LATER
COLUMNS
    buy       LATER
    near      NOW
    far       NOW
    ship      LATER
ENDATA
"""

STOCH = """\
STOCH         DEPOTS
SCENARIOS     DISCRETE
 SC low       ROOT      0.25           LATER
    B         demand    3
 SC high      ROOT      0.75           LATER
    B         demand    7
    buy       cost      6
ENDATA
"""

#: Both depots open, and ship all but one unit: 10 + 5 + 0.25 * 3 + 0.75 * (6 + 6).
OPTIMUM = 24.75

PRODUCT_STOCH = """\
STOCH         DEPOTS
INDEP         DISCRETE
    B         demand    3              LATER     0.25
    B         demand    7              LATER     0.75
 UP BND       buy       8              LATER     0.5
 UP BND       buy       9              LATER     0.5
BLOCKS        DISCRETE
 BL yield     LATER     0.1
    near      link      -5
    far       link      -2
 BL yield     LATER     0.9
    far       link      -1
ENDATA
"""

LP = """\
\\ Two products
Maximize
 profit: 3 chairs + 2.5 tables - 4 open + 7
Subject To
 wood: 2 chairs + tables <= 9
 link: chairs + tables - 6 open <= 0
 fixed: tables - spare = 1
Bounds
 chairs <= 4
 -1 <= spare <= 2.5
General
 chairs
Binary
 open
End
"""


def write_smps(folder, core=CORE, time=TIME, stoch=STOCH):
    for suffix, text in ((".cor", core), (".tim", time), (".sto", stoch)):
        (folder / f"depots{suffix}").write_text(text, encoding="utf-8")
    return folder / "depots.sto"


def changed(text, old, new):
    assert old in text
    return text.replace(old, new, 1)


def terms(expression):
    """Coefficients by column name or sorted pair of names, and the constant under 1."""
    form = generate_standard_repn(expression)
    found = {v.index(): c for v, c in zip(form.linear_vars, form.linear_coefs, strict=True)}
    for pair, value in zip(form.quadratic_vars, form.quadratic_coefs, strict=True):
        found[tuple(sorted(v.index() for v in pair))] = value
    return {key: value for key, value in {**found, 1: form.constant}.items() if value}


def content(model):
    """All that a model read from a file says."""
    found = {v.name: (*v.bounds, v.is_integer()) for v in model.component_data_objects(pyo.Var)}
    for row in model.component_data_objects(pyo.Constraint):
        found[row.name] = (row.lb, terms(row.body), row.ub)
    for name, block in getattr(model, "scenario", {}).items():
        found[name] = (block.probability.value, terms(block.cost.expr))
    found["objective"] = (model.objective.sense, terms(model.objective.expr))
    return found


def optimum(model, solver="highs"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
    return pyo.value(model.objective)


def load_model(path, name=None):
    """The Pyomo model of any kind of file."""
    found = load(path, name)
    if isinstance(found, FileModel):
        return found.as_pyomo()
    return build(found) if isinstance(found, Instance) else found
