"""Location models, written as their users write them."""

import ast
import json

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import Binary, NonNegativeReals, quicksum


def server_location(path):
    """Servers, then clients assigned to them, with a price on overload."""
    lines = path.read_text().splitlines()

    def grid(line):
        return [[float(v) for v in row.split()] for row in line.strip("[]").split(";")]

    opening, penalty, chance = (ast.literal_eval(lines[k]) for k in (1, 3, 7))
    revenue, load, room, present = grid(lines[2]), grid(lines[4]), float(lines[5]), grid(lines[6])
    sites, clients = range(len(opening)), range(len(revenue))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(sites, domain=Binary)

    @m.Block(range(len(chance)))
    def scenario(b, s):
        b.y = pyo.Var(clients, sites, domain=Binary)
        b.over = pyo.Var(sites, domain=NonNegativeReals)
        b.room = pyo.Constraint(
            sites,
            rule=lambda b, j: (
                quicksum(load[i][j] * b.y[i, j] for i in clients) - b.over[j] <= room * m.x[j]
            ),
        )
        b.serve = pyo.Constraint(
            clients, rule=lambda b, i: quicksum(b.y[i, j] for j in sites) == present[i][s]
        )
        b.cost = pyo.Expression(
            expr=quicksum(penalty[j] * b.over[j] for j in sites)
            - quicksum(revenue[i][j] * y for (i, j), y in b.y.items())
        )

    m.objective = pyo.Objective(
        expr=quicksum(opening[j] * m.x[j] for j in sites)
        + quicksum(p * m.scenario[s].cost for s, p in enumerate(chance))
    )
    return m


def stochastic_facilities(path, scenarios=None):
    data = json.loads(path.read_text())
    room, opening, unit, demand = (
        data["capacities"],
        data["fixed_costs"],
        np.array(data["costs"]),
        data["demands"][:scenarios],
    )
    sites, clients = range(len(room)), range(len(demand[0]))
    unit = (unit if unit.shape[0] == len(room) else unit.T).tolist()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(sites, domain=Binary)
    m.enough = pyo.Constraint(
        expr=quicksum(room[i] * m.x[i] for i in sites) >= max(map(sum, demand))
    )

    @m.Block(range(len(demand)))
    def scenario(b, s):
        b.y = pyo.Var(sites, clients, domain=NonNegativeReals)
        b.serve = pyo.Constraint(clients, rule=lambda b, j: quicksum(b.y[i, j] for i in sites) == 1)
        b.open = pyo.Constraint(sites, clients, rule=lambda b, i, j: b.y[i, j] <= m.x[i])
        b.room = pyo.Constraint(
            sites,
            rule=lambda b, i: (
                quicksum(demand[s][j] * b.y[i, j] for j in clients) <= room[i] * m.x[i]
            ),
        )
        shipping = quicksum(unit[i][j] * demand[s][j] * y for (i, j), y in b.y.items())
        b.cost = pyo.Expression(expr=shipping)

    first = quicksum(opening[i] * m.x[i] for i in sites)
    m.objective = pyo.Objective(expr=first + quicksum(m.scenario[:].cost) / len(demand))
    return m


def assignment_model(opening, unit, count=None):
    sites, clients = range(len(unit)), range(len(unit[0]))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(sites, domain=Binary)
    m.y = pyo.Var(sites, clients, domain=NonNegativeReals)
    m.serve = pyo.Constraint(clients, rule=lambda m, j: quicksum(m.y[i, j] for i in sites) == 1)
    m.open = pyo.Constraint(sites, clients, rule=lambda m, i, j: m.y[i, j] <= m.x[i])
    if count:
        m.count = pyo.Constraint(expr=quicksum(m.x.values()) == count)
    m.objective = pyo.Objective(
        expr=quicksum(opening[i] * m.x[i] for i in sites)
        + quicksum(unit[i][j] * y for (i, j), y in m.y.items())
    )
    return m


def uncapacitated(path):
    rows = [line.split() for line in path.read_text().splitlines()[2:] if line.strip()]
    return assignment_model([float(r[1]) for r in rows], [[float(v) for v in r[2:]] for r in rows])


def p_median(points, count, seed=1):
    at = np.random.default_rng(seed).uniform(0, 1000, (points, 2))
    return assignment_model([0] * points, np.hypot(*(at[:, None] - at).T).round().tolist(), count)


def covering(sites, clients, count, seed=1):
    """Maximal covering with very many clients, as in Cordeau, Furini and Ljubic."""
    r = np.random.default_rng(seed)
    near = (
        np.hypot(
            *(r.uniform(0, 30, (clients, 1, 2)) - r.uniform(0, 30, (sites, 2))).transpose(2, 0, 1)
        )
        <= 4.25
    )
    weight = r.integers(1, 101, clients).tolist()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(sites), domain=Binary)
    m.z = pyo.Var(range(clients), bounds=(0, 1))
    m.count = pyo.Constraint(expr=quicksum(m.x.values()) <= count)
    m.cover = pyo.Constraint(
        range(clients),
        rule=lambda m, j: m.z[j] <= quicksum(m.x[int(i)] for i in np.flatnonzero(near[j])),
    )
    m.objective = pyo.Objective(
        expr=quicksum(w * m.z[j] for j, w in enumerate(weight)), sense=pyo.maximize
    )
    return m
