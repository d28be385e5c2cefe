"""Small random two-stage models with everything that makes decomposition go wrong."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from hypothesis import strategies as st


@dataclass(frozen=True)
class Recipe:
    seed: int
    binaries: int
    blocks: int
    #: The kinds of first-stage variables beside the binaries.
    others: tuple = ()
    layout: str = "blocks"
    recourse: str = "complete"
    scaling: str = "plain"
    integer_recourse: bool = False
    maximise: bool = False
    quirks: frozenset = frozenset()


QUIRKS = [
    "constant",
    "coupling",
    "costless",
    "rowless",
    "unlinked",
    "unused",
    "fixed",
    "off",
    "ray",
    "same",
    "copies",
]
#: The factor on all costs.
UNITS = {"tiny": 1e-6, "huge": 1e7}
OTHERS = ["boxed", "positive", "free", "integer", "unbounded integer"]

recipes = st.builds(
    Recipe,
    seed=st.integers(0, 2**32),
    binaries=st.integers(0, 8),
    blocks=st.integers(1, 5),
    others=st.just(()) | st.lists(st.sampled_from(OTHERS), min_size=1, max_size=2).map(tuple),
    layout=st.sampled_from(["blocks", "flat", "nested", "outside"]),
    recourse=st.sampled_from(["complete", "incomplete"]),
    scaling=st.sampled_from(["plain", "plain", "tiny", "huge", "wide", "big-M", "rare"]),
    integer_recourse=st.booleans(),
    maximise=st.booleans(),
    quirks=st.frozensets(st.sampled_from(QUIRKS), max_size=3),
)

_DOMAINS = {
    "binary": (pyo.Binary, (0, 1)),
    "boxed": (pyo.Reals, (-2, 3)),
    "positive": (pyo.Reals, (0, None)),
    "free": (pyo.Reals, (None, None)),
    "integer": (pyo.Integers, (-1, 4)),
    "unbounded integer": (pyo.Integers, (0, None)),
}


def build(recipe):
    rng = np.random.default_rng(recipe.seed)
    kinds = ["binary"] * recipe.binaries + list(recipe.others) or ["binary"]
    model = pyo.ConcreteModel()
    model.x = x = _first_stage(kinds)
    model.rows = pyo.ConstraintList()
    binaries = [x[j] for j, kind in enumerate(kinds) if kind == "binary"]
    if len(binaries) > 2:
        model.rows.add((rng.integers(0, 2), sum(binaries), rng.integers(2, len(binaries) + 1)))
    if "fixed" in recipe.quirks:
        x[0].fix(1)
    unit = UNITS.get(recipe.scaling, 1.0)
    model.price = pyo.Param(mutable=True, initialize=unit)
    total = sum(int(rng.integers(-1, 9)) * x[j] for j in x)
    if "unused" in recipe.quirks:
        model.spare = pyo.Var(domain=pyo.Integers, bounds=(0, 3))
        model.rows.add(model.spare <= 2.5 + x[0])
        total -= model.spare

    handles = []
    for k in range(recipe.blocks):
        block, home = _place(model, recipe.layout, k)
        links = x
        if "copies" in recipe.quirks:
            links = _first_stage(kinds)
            home.add_component(f"copy{k}", links)
            for j in x:
                model.rows.add(links[j] == x[j])
        shape = np.random.default_rng(recipe.seed + (0 if "same" in recipe.quirks else k) + 1)
        cost, y = _recourse(recipe, block, home, links, k, shape, rng)
        total += (1e-6 if recipe.scaling == "rare" and k else 1.0) * cost
        handles.append(y)
    if "coupling" in recipe.quirks and recipe.blocks > 1:
        model.rows.add(handles[0][0] + handles[1][0] <= 4)
    if "off" in recipe.quirks:
        model.rows.add(x[0] >= 100).deactivate()
    total = model.price * (total + (1000 if "constant" in recipe.quirks else 0))
    sense = pyo.maximize if recipe.maximise else pyo.minimize
    model.goal = pyo.Objective(expr=-total if recipe.maximise else total, sense=sense)
    return model


def _first_stage(kinds):
    return pyo.Var(
        range(len(kinds)),
        domain=lambda _, j: _DOMAINS[kinds[j]][0],
        bounds=lambda _, j: _DOMAINS[kinds[j]][1],
    )


def _place(model, layout, k):
    """Where block k's rows go, and where its variables go."""
    if layout == "flat":
        return model, model
    block = pyo.Block()
    if layout == "nested" and model.component("outer") is None:
        model.outer = pyo.Block()
    (model.outer if layout == "nested" else model).add_component(f"scenario{k}", block)
    return block, model if layout == "outside" else block


def _recourse(recipe, block, home, x, k, shape, rng):
    """Rows and columns come from `shape`, costs and right-hand sides from `rng`."""
    last = k == recipe.blocks - 1
    width, height = shape.integers(2, 6), shape.integers(1, 5)
    integer = (shape.random(width) < 0.5) & recipe.integer_recourse
    lower = np.where(shape.random(width) < 0.2, -2, 0)
    cost = rng.integers(-3, 10, width).astype(float)
    capped = (cost <= 0) | (shape.random(width) < 0.4)
    if last and "ray" in recipe.quirks:
        capped[0], cost[0] = False, -1.0
    if recipe.scaling == "wide":
        cost *= 10.0 ** rng.integers(-6, 9, width)
    y = pyo.Var(
        range(width),
        domain=lambda _, j: pyo.Integers if integer[j] else pyo.Reals,
        bounds=lambda _, j: (int(lower[j]), 6 if capped[j] else None),
    )
    slack = pyo.Var(range(height), (-1, 1), domain=pyo.NonNegativeReals)
    rows = pyo.ConstraintList()
    home.add_component(f"y{k}", y)
    home.add_component(f"slack{k}", slack)
    block.add_component(f"rows{k}", rows)
    total = sum(float(cost[j]) * y[j] for j in y)
    if last and "rowless" in recipe.quirks:
        return total, y

    linked = not (last and "unlinked" in recipe.quirks)
    for i in range(height):
        entries = shape.integers(-2, 5, width) * (shape.random(width) < 0.7)
        links = shape.integers(-4, 7, len(x)) * (shape.random(len(x)) < 0.6) * linked
        body = y[i % width] + sum(int(a) * y[j] for j, a in enumerate(entries) if j != i % width)
        body += sum(int(a) * x[j] for j, a in enumerate(links))
        if recipe.recourse == "complete" or shape.random() < 0.4:
            body += slack[i, 1] - slack[i, -1]
            total += int(rng.integers(10, 30)) * (slack[i, 1] + slack[i, -1])
        side = rng.integers(0, 17) / 2
        sides = [(side, None), (None, side), (side, side + 2), (side, side)][shape.integers(4)]
        rows.add((sides[0], body, sides[1]))
    switches = [x[j] for j in x if x[j].is_binary()]
    for switch in switches[: shape.integers(3)] if linked else ():
        capacity = 1e7 if recipe.scaling == "big-M" else 12
        members = [j for j in y if lower[j] == 0 and shape.random() < 0.6]
        if members:
            on = switch if shape.random() < 0.7 else 1 - switch
            rows.add(sum(y[j] for j in members) <= capacity * on)
    if last and "costless" in recipe.quirks:
        return 0, y
    block.add_component(f"cost{k}", pyo.Expression(expr=total))
    return block.component(f"cost{k}"), y
