"""Birge and Louveaux's farmer, in mpi-sppy's convention."""

from types import SimpleNamespace

import pyomo.environ as pyo

CROPS = ["wheat", "corn", "beets"]
HARVESTS = {"good": 1.2, "fair": 1.0, "bad": 0.8}


def with_root(model, variables, probability=None):
    model._mpisppy_node_list = [SimpleNamespace(nonant_vardata_list=list(variables))]
    model._mpisppy_probability = "uniform" if probability is None else probability
    return model


def farmer(name, sense=1, chances=None, market=True):
    m, factor = pyo.ConcreteModel(), HARVESTS[name]
    m.acres = pyo.Var(CROPS, bounds=(0, None))
    m.bought = pyo.Var(CROPS[:2], bounds=(0, None if market else 0))
    m.sold, m.dumped = pyo.Var(CROPS, bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.sold["beets"].setub(6000)
    m.land = pyo.Constraint(expr=sum(m.acres.values()) <= 500)
    m.wheat = pyo.Constraint(
        expr=2.5 * factor * m.acres["wheat"] + m.bought["wheat"] - m.sold["wheat"] >= 200
    )
    m.corn = pyo.Constraint(
        expr=3 * factor * m.acres["corn"] + m.bought["corn"] - m.sold["corn"] >= 240
    )
    m.beets = pyo.Constraint(expr=m.sold["beets"] + m.dumped <= 20 * factor * m.acres["beets"])
    prices = [(m.acres, [150, 230, 260]), (m.bought, [238, 210]), (m.sold, [-170, -150, -36])]
    cost = sum(p * v for var, own in prices for p, v in zip(own, var.values(), strict=True))
    m.cost = pyo.Objective(expr=sense * (cost - 10 * m.dumped), sense=sense)
    return with_root(m, m.acres.values(), chances and chances[name])


scenario_creator = farmer


def scenario_names_creator(count):
    return list(HARVESTS)[:count]
