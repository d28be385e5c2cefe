"""Five families that are unlike the rest of the field, and on which nothing has been tuned."""

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import Binary, NonNegativeIntegers, NonNegativeReals, quicksum


def _distances(r, count):
    at = r.uniform(0, 100, (count, 2))
    return np.hypot(*(at[:, None] - at).T)


def hubs(cities, seed=1):
    """Hub location: each pair's traffic goes through one or two hubs, at a discount between."""
    r, places = np.random.default_rng(seed), range(cities)
    far, traffic = _distances(r, cities).tolist(), r.exponential(1, (cities, cities)).tolist()
    m = pyo.ConcreteModel()
    m.hub = pyo.Var(places, domain=Binary)

    @m.Block([(i, j) for i in places for j in places if i < j])
    def scenario(b, i, j):
        b.via = pyo.Var(places, places, domain=NonNegativeReals)
        b.sent = pyo.Constraint(expr=quicksum(b.via.values()) == 1)
        b.open = pyo.Constraint(
            places,
            rule=lambda b, k: quicksum(y for (p, q), y in b.via.items() if k in (p, q)) <= m.hub[k],
        )
        way = quicksum((far[i][p] + 0.6 * far[p][q] + far[q][j]) * y for (p, q), y in b.via.items())
        b.cost = pyo.Expression(expr=traffic[i][j] * way)

    rent = quicksum(float(r.uniform(20, 40) * cities) * hub for hub in m.hub.values())
    m.objective = pyo.Objective(expr=rent + quicksum(b.cost for b in m.scenario.values()))
    return m


def surgery(operations, theatres, days, seed=1):
    """Operations of random length go to theatres, which cost to open and pay for overtime."""
    r, cases, rooms = np.random.default_rng(seed), range(operations), range(theatres)
    minutes = (r.uniform(40, 200, operations) * r.lognormal(0, 0.3, (days, operations))).tolist()
    m = pyo.ConcreteModel()
    m.open, m.put = pyo.Var(rooms, domain=Binary), pyo.Var(cases, rooms, domain=Binary)
    m.once = pyo.Constraint(cases, rule=lambda m, i: quicksum(m.put[i, :]) == 1)
    m.needs = pyo.Constraint(cases, rooms, rule=lambda m, i, k: m.put[i, k] <= m.open[k])

    @m.Block(range(days))
    def scenario(b, s):
        b.late = pyo.Var(rooms, domain=NonNegativeReals)
        b.day = pyo.Constraint(
            rooms,
            rule=lambda b, k: (
                quicksum(minutes[s][i] * m.put[i, k] for i in cases) - b.late[k]
                <= (420 + 20 * k) * m.open[k]
            ),
        )
        b.cost = pyo.Expression(expr=12 * quicksum(b.late.values()))

    staff = quicksum((1400 + 90 * k) * m.open[k] for k in rooms)
    m.objective = pyo.Objective(expr=staff + quicksum(m.scenario[:].cost) / days)
    return m


def relief(towns, storms, seed=1):
    """Depots of three sizes are stocked before a storm, which spoils some and needs the rest."""
    r, places, sizes = np.random.default_rng(seed), range(towns), range(3)
    far = _distances(r, towns)
    roads = sorted(
        {e for i in places for j in np.argsort(far[i])[1:5].tolist() for e in ((i, j), (j, i))}
    )
    m = pyo.ConcreteModel()
    m.depot, m.stock = (
        pyo.Var(places, sizes, domain=Binary),
        pyo.Var(places, domain=NonNegativeReals),
    )
    m.one = pyo.Constraint(places, rule=lambda m, i: quicksum(m.depot[i, :]) <= 1)
    m.room = pyo.Constraint(
        places, rule=lambda m, i: m.stock[i] <= quicksum(100 * 3**k * m.depot[i, k] for k in sizes)
    )

    @m.Block(range(storms))
    def scenario(b, s):
        force = np.exp(-far[r.integers(towns)] / 20) * r.uniform(0.3, 1)
        need, spared = (600 * force).tolist(), (1 - force).tolist()
        b.haul, b.short = pyo.Var(roads, bounds=(0, 300)), pyo.Var(places, domain=NonNegativeReals)
        b.meet = pyo.Constraint(
            places,
            rule=lambda b, i: (
                spared[i] * m.stock[i]
                + b.short[i]
                + quicksum(b.haul[e] * (1 if e[1] == i else -1) for e in roads if i in e)
                >= need[i]
            ),
        )
        hauled = quicksum(float(far[e]) * b.haul[e] for e in roads)
        b.cost = pyo.Expression(expr=0.2 * hauled + 60 * quicksum(b.short.values()))

    built = quicksum(900 * 2**k * depot for (_, k), depot in m.depot.items())
    m.objective = pyo.Objective(
        expr=built + 8 * quicksum(m.stock.values()) + quicksum(m.scenario[:].cost) / storms
    )
    return m


def portfolio(assets, months, seed=1):
    """At most eight assets, for the least mean loss in the worst twentieth of the months."""
    r, names = np.random.default_rng(seed), range(assets)
    market = r.standard_t(5, (months, 3)) @ r.uniform(0, 1.5, (3, assets))
    gain = (r.uniform(0, 1, assets) + market + r.normal(0, 2, (months, assets))).tolist()
    m = pyo.ConcreteModel()
    m.held, m.share, m.var = pyo.Var(names, domain=Binary), pyo.Var(names, bounds=(0, 1)), pyo.Var()
    m.all = pyo.Constraint(expr=quicksum(m.share.values()) == 1)
    m.few = pyo.Constraint(expr=quicksum(m.held.values()) <= 8)
    m.only = pyo.Constraint(names, rule=lambda m, i: m.share[i] <= 0.3 * m.held[i])

    @m.Block(range(months))
    def scenario(b, s):
        b.beyond = pyo.Var(domain=NonNegativeReals)
        b.loss = pyo.Constraint(
            expr=b.beyond + m.var + quicksum(gain[s][i] * m.share[i] for i in names) >= 0
        )

    m.objective = pyo.Objective(expr=m.var + 20 / months * quicksum(m.scenario[:].beyond))
    return m


def fleet(kinds, routes, weeks, seed=1):
    """Whole aircraft are leased, and then fly whole trips to carry what is booked."""
    r, types, legs = np.random.default_rng(seed), range(kinds), range(routes)
    seats, hours = r.integers(60, 300, kinds).tolist(), r.integers(3, 15, (kinds, routes)).tolist()
    m = pyo.ConcreteModel()
    m.leased = pyo.Var(types, domain=NonNegativeIntegers, bounds=(0, 7))

    @m.Block(range(weeks))
    def scenario(b, s):
        booked = r.integers(200, 1500, routes).tolist()
        b.trips = pyo.Var(types, legs, domain=NonNegativeIntegers)
        b.left = pyo.Var(legs, domain=NonNegativeReals)
        b.time = pyo.Constraint(
            types,
            rule=lambda b, k: (
                quicksum(hours[k][j] * b.trips[k, j] for j in legs) <= 40 * m.leased[k]
            ),
        )
        b.carry = pyo.Constraint(
            legs,
            rule=lambda b, j: (
                quicksum(seats[k] * b.trips[k, j] for k in types) + b.left[j] >= booked[j]
            ),
        )
        flown = quicksum(hours[k][j] * (40 + seats[k] // 5) * y for (k, j), y in b.trips.items())
        b.cost = pyo.Expression(expr=flown + 12 * quicksum(b.left.values()))

    leases = quicksum((900 + 8 * seats[k]) * m.leased[k] for k in types)
    m.objective = pyo.Objective(expr=leases + quicksum(m.scenario[:].cost) / weeks)
    return m
