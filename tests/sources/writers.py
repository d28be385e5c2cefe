"""Seeded small models with awkward features, and the programs that write them to files.

Each writer builds the model through its own interface, writes it and returns its own optimum.
"""

import random
import re
import shutil
import subprocess
from math import inf, isinf

import pytest

from pyomo_isparse.sources.listing import Column, Listing, Row

NAMES = {
    "plain": ["x{}"],
    "indexed": ["x[{}]", "ship[{},a]", "y({})", "z({},b)", "w[{}][2]", "v_{}.a", "e{}", "E_{}"],
    "awkward": ["{}x", "a b{}", "x[{},New York]", "x[-{}]", "a-b{}", "n" * 70 + "{}", "inflow{}"],
    "keywords": ["x{}"],
}
KEYWORDS = ["gen", "bin", "Gen", "st", "end", "max", "free", "bound", "RHS", "BIN", "semi", "NAME"]
BOUNDS = [
    *[(0, inf), (0, inf), (0, 1), (0, 7), (-inf, inf), (-inf, -1), (-inf, 0), (-inf, 4)],
    *[(-6, -2), (-3, inf), (1, inf), (2, 2), (0, 0), (-2, 5), (1, 1)],
]
RANGE = ("G", -1, 3)


def random_model(seed, names="plain", quadratic=False):
    """It is feasible, and rows keep every column that has a cost within 20 of zero."""
    rng = random.Random(seed)
    model = Listing("sample", maximise=rng.random() < 0.5)

    def name(number):
        return rng.choice(NAMES[names]).format(number)

    def add(kind, entries, rhs, width=None):
        model.rows.append(Row(name(100 + len(model.rows)), kind, entries, rhs, width))

    point, count = [], rng.choice([5, 8, 30])
    for number in range(count + 1):
        lower, upper = rng.choice(BOUNDS)
        integer = not quadratic and number < 8 and rng.random() < 0.5
        model.columns.append(Column(name(number), lower, upper, integer))
        point.append(rng.randint(max(lower, -5), min(upper, 5)))
    if names == "keywords":
        for column, word in zip(model.columns, rng.sample(KEYWORDS, 4), strict=False):
            column.name = word
    # The last column is in no row.
    costs = {j: rng.choice([-3, -1, 1, 2.5, 0.125]) for j in range(count) if rng.random() < 0.9}
    model.rows.append(Row("cost", "N", costs, rng.choice([0, 0, 7.5, -4])))
    for j in range(count):
        add("G", {j: 1}, -20)
        add("L", {j: 1}, 20)
    for _ in range(4):
        chosen = sorted(rng.sample(range(count), rng.choice([2, count])))
        entries = {j: rng.choice([-2, -1, 1, 1.5, 4]) for j in chosen}
        value = sum(entries[j] * point[j] for j in entries)
        kind, slack, width = rng.choice([("L", 2, None), ("G", -1, None), ("E", 0, None), RANGE])
        add(kind, entries, value + slack, width)
    if rng.random() < 0.3:
        add("L", {}, 3)
    if quadratic:
        sign = -1 if model.maximise else 1
        model.products = {(j, j): sign * rng.choice([1, 1.5]) for j in range(count)} | {(0, 1): -1}
    return model


def _objective(model, x):
    cost = model.rows[0]
    linear = sum(value * x[j] for j, value in cost.entries.items()) - cost.rhs
    return linear + sum(value * x[i] * x[j] for (i, j), value in model.products.items())


def _rows(model):
    return [(row.name, row.entries, *row.sides()) for row in model.rows[1:]]


def _finite(value):
    return None if isinf(value) else value


def pyomo(model, path, symbolic=True):
    import pyomo.environ as pyo

    m = pyo.ConcreteModel()
    m.x = pyo.Var([column.name for column in model.columns])
    x = list(m.x.values())
    for one, column in zip(x, model.columns, strict=True):
        one.domain = pyo.Integers if column.integer else pyo.Reals
        one.bounds = _finite(column.lower), _finite(column.upper)
    m.c = pyo.Constraint(pyo.Any)
    for name, entries, lower, upper in _rows(model):
        body = sum(value * x[j] for j, value in entries.items()) if entries else 0 * x[0]
        m.c[name] = (_finite(lower), body, _finite(upper))
    m.cost = pyo.Objective(expr=_objective(model, x), sense=model.sense)
    m.write(str(path), io_options={"symbolic_solver_labels": symbolic})
    return highs(model, None)


def pulp(model, path, **options):
    pl = pytest.importorskip("pulp")
    m = pl.LpProblem("sample", pl.LpMaximize if model.maximise else pl.LpMinimize)
    x = [
        m.add_variable(
            c.name, _finite(c.lower), _finite(c.upper), "Integer" if c.integer else "Continuous"
        )
        for c in model.columns
    ]
    # PuLP leaves the objective's constant out of its files.
    m += _objective(model, x) + model.rows[0].rhs
    for name, entries, lower, upper in _rows(model):
        body = pl.lpSum(value * x[j] for j, value in entries.items())
        sides = [(0, lower)] if lower == upper else [(1, lower), (-1, upper)]
        for sense, side in sides:
            if not isinf(side):
                m += pl.LpConstraint(body, sense, f"{name}_{sense + 1}", side)
    m.writeLP(str(path)) if path.suffix == ".lp" else m.writeMPS(str(path), **options)
    return highs(model, None) + model.rows[0].rhs


def highs(model, path):
    import highspy

    h = highspy.Highs()
    h.silent()
    h.setOptionValue("mip_rel_gap", 0)
    h.setOptionValue("time_limit", 5.0)
    for j, column in enumerate(model.columns):
        h.addCol(model.rows[0].entries.get(j, 0), column.lower, column.upper, 0, [], [])
        h.passColName(j, column.name)
        if column.integer:
            h.changeColIntegrality(j, highspy.HighsVarType.kInteger)
    for i, (name, entries, lower, upper) in enumerate(_rows(model)):
        h.addRow(lower, upper, len(entries), list(entries), list(entries.values()))
        h.passRowName(i, name)
    h.changeObjectiveOffset(-model.rows[0].rhs)
    h.changeObjectiveSense(highspy.ObjSense(-1 if model.maximise else 1))
    if model.products:
        count, pairs = len(model.columns), sorted(model.products)
        starts = [sum(i < k for i, _ in pairs) for k in range(count + 1)]
        values = [model.products[i, j] * (1 + (i == j)) for i, j in pairs]
        h.passHessian(count, len(pairs), 1, starts, [j for _, j in pairs], values)
    if path:
        h.writeModel(str(path))
    if model.products:
        return None  # its quadratic solver stalls on some of these
    h.run()
    assert h.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return h.getObjectiveValue()


def scip(model, path):
    ps = pytest.importorskip("pyscipopt")
    m = ps.Model()
    m.hideOutput()
    x = [
        m.addVar(c.name, "I" if c.integer else "C", _finite(c.lower), _finite(c.upper))
        for c in model.columns
    ]
    m.setObjective(_objective(model, x), "maximize" if model.maximise else "minimize")
    for name, entries, lower, upper in _rows(model):
        body = ps.quicksum(value * x[j] for j, value in entries.items())
        m.addCons(ps.scip.ExprCons(body, _finite(lower), _finite(upper)), name)
    m.writeProblem(str(path), verbose=False)
    m.optimize()
    return m.getObjVal()


def gurobi(model, path):
    gp = pytest.importorskip("gurobipy")
    with gp.Env(params={"OutputFlag": 0, "MIPGap": 0}) as env, gp.Model(env=env) as m:
        x = [
            m.addVar(c.lower, c.upper, vtype="I" if c.integer else "C", name=c.name)
            for c in model.columns
        ]
        m.setObjective(_objective(model, x), -1 if model.maximise else 1)
        for name, entries, lower, upper in _rows(model):
            body = gp.quicksum(value * x[j] for j, value in entries.items())
            m.addRange(body, lower, upper, name)
        m.write(str(path))
        m.optimize()
        return m.ObjVal


def cplex(model, path):
    m = pytest.importorskip("cplex").Cplex()
    for silence in (m.set_log_stream, m.set_results_stream, m.set_warning_stream):
        silence(None)
    m.parameters.mip.tolerances.mipgap.set(0)
    for j, c in enumerate(model.columns):
        m.variables.add([model.rows[0].entries.get(j, 0)], [c.lower], [c.upper], names=[c.name])
        if c.integer:
            m.variables.set_types(j, "I")
    for row in model.rows[1:]:
        body = [list(row.entries), list(row.entries.values())]
        kind = "R" if row.range else row.kind
        m.linear_constraints.add([body], kind, [row.rhs], [row.range or 0], [row.name])
    m.objective.set_offset(-model.rows[0].rhs)
    m.objective.set_sense(-1 if model.maximise else 1)
    for (i, j), value in model.products.items():
        m.objective.set_quadratic_coefficients(i, j, value * (1 + (i == j)))
    m.write(str(path))
    if path.suffix == ".mps" and model.maximise and "OBJSENSE" not in path.read_text("latin-1"):
        # It has written the minimisation of the negative, with the constant as it was.
        m.solve()
        return -m.solution.get_objective_value() - 2 * model.rows[0].rhs
    m.solve()
    return m.solution.get_objective_value()


def xpress(model, path):
    xp = pytest.importorskip("xpress")
    m = xp.problem()
    m.controls.outputlog, m.controls.miprelstop = 0, 0
    x = [
        m.addVariable(c.name, c.lower, c.upper, vartype=xp.integer if c.integer else xp.continuous)
        for c in model.columns
    ]
    m.setObjective(_objective(model, x), xp.maximize if model.maximise else xp.minimize)
    for name, entries, lower, upper in _rows(model):
        body = xp.Sum([value * x[j] for j, value in entries.items()] or [0 * x[0]])
        m.addConstraint(xp.constraint(body=body, lb=lower, ub=upper, name=name))
    m.writeProb(str(path), "l" if path.suffix == ".lp" else "")
    m.optimize()
    return m.attributes.objval


def _run(*command):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)


def glpk(model, path, fixed=False):
    """Through GLPK's own format, which holds every feature and any name without spaces."""
    cost, rows = model.rows[0], _rows(model)

    def limits(lower, upper):
        kind = "s" if lower == upper else "dulf"[isinf(lower) + 2 * isinf(upper)]
        return " ".join([kind, *(str(side) for side in sorted({lower, upper}) if not isinf(side))])

    sense, entries = "max" if model.maximise else "min", sum(len(row[1]) for row in rows)
    lines = [f"p mip {sense} {len(rows)} {len(model.columns)} {entries}", f"a 0 0 {-cost.rhs}"]
    for j, c in enumerate(model.columns, 1):
        lines.append(f"j {j} {'i' if c.integer else 'c'} {limits(c.lower, c.upper)}")
        lines.append(f"n j {j} {c.name.replace(' ', '_')}")
    for i, (name, _, lower, upper) in enumerate(rows, 1):
        lines += [f"i {i} {limits(lower, upper)}", f"n i {i} {name.replace(' ', '_')}"]
    for i, row in enumerate(model.rows):
        lines += [f"a {i} {j + 1} {value}" for j, value in row.entries.items()]
    source, answer = path.with_suffix(".glp"), path.with_suffix(".sol")
    source.write_text("\n".join([*lines, "e o f", ""]))
    flag = "--wlp" if path.suffix == ".lp" else "--wmps" if fixed else "--wfreemps"
    _run("glpsol", "--glp", source, flag, path, "-w", answer)
    if path.suffix == ".mps" and model.maximise:
        # The file has no sense, and this is the remedy that the reader's warning gives.
        path.write_text(path.read_text().replace("\nROWS\n", "\nOBJSENSE MAX\nROWS\n"))
    return float(re.search(r"(?m)^s (?:mip .* o|bas .* f f) (\S+)", answer.read_text())[1])


def cbc(model, path):
    """CBC only converts files. It writes a minimisation, and no constant to an LP file."""
    source, answer = path.with_name("source.mps"), path.with_suffix(".sol")
    sign, cost = -1 if model.maximise else 1, model.rows[0]
    costs = {j: sign * value for j, value in cost.entries.items()}
    rows = [Row("cost", "N", costs, cost.rhs if path.suffix == ".mps" else 0), *model.rows[1:]]
    highs(Listing("sample", columns=model.columns, rows=rows), source)
    _run(
        "cbc",
        source,
        "-presolve",
        "off",
        "-preprocess",
        "off",
        "-export",
        path,
        "-solve",
        "-solu",
        answer,
    )
    if not path.exists():
        path.with_name(f"{path.name}.gz").rename(path)
    return float(re.match(r"Optimal - objective value (\S+)", answer.read_text())[1])
