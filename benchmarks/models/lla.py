"""Latent-class logit assortment (Méndez-Díaz et al.): choose the products to display."""

from __future__ import annotations

import pickle
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from benchmarks.models.two_stage import TwoStage


@dataclass
class Assortment(TwoStage):
    """The linear form. A scenario is a customer segment, and its weight is its arrival rate."""

    sense = pyo.maximize
    weights: list[float]
    profit: list[float]
    #: For each segment, the attractiveness of each product that it considers.
    appeal: list[dict[int, float]]
    no_purchase: list[float]
    share: float

    def first_stage(self, model):
        products = len(self.profit)
        model.x = pyo.Var(range(products), domain=pyo.Binary)
        model.shelf = pyo.Constraint(expr=sum(model.x.values()) <= self.share * products)
        return 0

    def recourse(self, block, x, k):
        v, v0 = self.appeal[k], self.no_purchase[k]
        block.y = y = pyo.Var(domain=pyo.NonNegativeReals)
        block.z = z = pyo.Var(list(v), domain=pyo.NonNegativeReals)
        block.total = pyo.Constraint(expr=v0 * y + sum(v[i] * z[i] for i in v) == 1)
        block.shown = pyo.Constraint(list(v), rule=lambda _, i: v0 * y - v0 * z[i] <= 1 - x[i])
        block.below = pyo.Constraint(list(v), rule=lambda _, i: z[i] <= y)
        block.hidden = pyo.Constraint(list(v), rule=lambda _, i: (v0 + v[i]) * z[i] <= x[i])
        return sum(v[i] * self.profit[i] * z[i] for i in v)


class Ratios(Assortment):
    """The same problem written directly as a sum of ratios."""

    def recourse(self, block, x, k):
        v = self.appeal[k]
        earned = sum(v[i] * self.profit[i] * x[i] for i in v)
        block.revenue = pyo.Expression(
            expr=earned / (self.no_purchase[k] + sum(v[i] * x[i] for i in v))
        )
        return block.revenue


class _ArraysOnly(pickle.Unpickler):
    """Builds NumPy arrays and scalars, and no other object that a file may name."""

    def find_class(self, module, name):
        allowed = {
            "ndarray": np.ndarray,
            "dtype": np.dtype,
            "_reconstruct": np.empty(0).__reduce__()[0],
            "scalar": np.int32(0).__reduce__()[0],
        }
        if module.partition(".")[0] != "numpy" or name not in allowed:
            raise pickle.UnpicklingError(f"An LLA file holds arrays only, not {module}.{name}.")
        return allowed[name]


def read(data: Path, top_profit: int, considered: int, share: float, form=Assortment) -> Assortment:
    """A public instance, from `data`/LLA."""
    with (data / "LLA" / f"lla_500_200_{top_profit}_{considered}.pkl").open("rb") as file:
        rates, profit, products, appeal, no_purchase = _ArraysOnly(file).load()
    segments = range(len(rates))
    return form(
        weights=rates.tolist(),
        profit=profit.tolist(),
        appeal=[{int(i): float(appeal[i, k]) for i in products[k]} for k in segments],
        no_purchase=[float(no_purchase[k]) for k in segments],
        share=share,
    )


def generate(
    products: int,
    segments: int,
    considered: int,
    share: float,
    seed: int,
    top_profit: int = 150,
    form=Assortment,
) -> Assortment:
    """The paper's scheme. Every other segment considers the cheaper half of the set before it.

    The paper's text has a random half, which is far easier. Its files have the cheaper one.
    """
    rng = np.random.default_rng(seed)
    profit = rng.uniform(100, top_profit, products).tolist()
    appeal: list[dict[int, float]] = []
    for k in range(segments):
        if k % 2:
            chosen = sorted(appeal[-1], key=profit.__getitem__)[: considered // 2]
        else:
            chosen = rng.choice(products, considered, replace=False).tolist()
        appeal.append({i: float(rng.integers(0, 11)) for i in chosen})
    return form(
        weights=rng.uniform(0, 1, segments).tolist(),
        profit=profit,
        appeal=appeal,
        no_purchase=rng.uniform(0, 4, segments).tolist(),
        share=share,
    )
