"""Network design models, written as their users write them."""

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import Binary, NonNegativeReals, quicksum


def commodity_design(path, scenarios, seed=1):
    """Crainic's R networks with random demands, and a dear direct arc for each commodity."""
    rows = [line.split() for line in path.read_text().splitlines()[1:] if line.strip()]
    nodes, count, _ = map(int, rows[0])
    arcs = [tuple(map(int, r[:5])) for r in rows[1 : 1 + count]]
    goods = [tuple(map(int, r[:3])) for r in rows[1 + count :]]
    swing = np.random.default_rng(seed).triangular(0, 1, 1.35, (scenarios, len(goods))).tolist()
    links, kinds = range(count), range(len(goods))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(links, domain=Binary)

    @m.Block(range(scenarios))
    def scenario(b, s):
        b.y = pyo.Var(links, kinds, domain=NonNegativeReals)
        b.lost = pyo.Var(kinds, domain=NonNegativeReals)
        b.room = pyo.Constraint(
            links, rule=lambda b, a: quicksum(b.y[a, k] for k in kinds) <= arcs[a][3] * m.x[a]
        )

        @b.Constraint(range(1, nodes + 1), kinds)
        def balance(b, v, k):
            out = quicksum(
                b.y[a, k] * ((arcs[a][0] == v) - (arcs[a][1] == v))
                for a in links
                if v in arcs[a][:2]
            )
            return out == ((goods[k][0] == v) - (goods[k][1] == v)) * (
                goods[k][2] * swing[s][k] - b.lost[k]
            )

        b.cost = pyo.Expression(
            expr=quicksum(arcs[a][2] * y for (a, _), y in b.y.items())
            + 5000 * quicksum(b.lost.values())
        )

    m.objective = pyo.Objective(
        expr=quicksum(arcs[a][4] * m.x[a] for a in links) + quicksum(m.scenario[:].cost) / scenarios
    )
    return m


def network_design(path):
    """Fixed-charge flows with incomplete recourse."""
    lines = path.read_text().split("+\n", 1)[1].splitlines()

    def grid(line):
        return [[float(v) for v in row.split(",")] for row in line.split(";")]

    linked, opening, chance = grid(lines[3]), grid(lines[4]), grid(lines[6])[0]
    nodes = range(len(linked))
    arcs = [(i, j) for i in nodes for j in nodes if linked[i][j]]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(arcs, domain=pyo.Binary)

    @m.Block(range(len(chance)))
    def scenario(b, k):
        unit, limit, (supply,) = (grid(line) for line in lines[8 + 4 * k : 11 + 4 * k])
        b.y = pyo.Var(arcs, domain=pyo.NonNegativeReals)
        b.open = pyo.Constraint(arcs, rule=lambda b, i, j: b.y[i, j] <= limit[i][j] * m.x[i, j])
        b.balance = pyo.Constraint(
            nodes,
            rule=lambda b, v: (
                sum(b.y[a] * ((a[0] == v) - (a[1] == v)) for a in arcs if v in a) == supply[v]
            ),
        )
        b.cost = pyo.Expression(expr=sum(unit[i][j] * b.y[i, j] for i, j in arcs))

    m.objective = pyo.Objective(
        expr=sum(opening[i][j] * m.x[i, j] for i, j in arcs)
        + sum(p * m.scenario[k].cost for k, p in enumerate(chance))
    )
    return m
