"""The shape that the families share, so that each states its rows only once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from types import SimpleNamespace
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC


class Instance(ABC):
    """The data from which a Pyomo model is built."""

    sense = pyo.minimize

    @abstractmethod
    def model(self) -> pyo.ConcreteModel:
        """A new model, whose objective is `model.objective`."""

    def adapt(self, model: pyo.ConcreteModel) -> None:  # noqa: B027
        """Make the model of a variant (see `catalog.variant_of`) into this instance's."""


class TwoStage(Instance):
    """An instance with binaries `x` in the first stage, and weighted scenarios."""

    #: Each scenario's weight in the objective.
    weights: list[float]

    @abstractmethod
    def first_stage(self, model: Any) -> Any:
        """Declare `model.x` and its rows; return the first-stage cost."""

    @abstractmethod
    def recourse(self, block: Any, x: Any, k: int) -> Any:
        """Declare scenario k's variables and rows on `block`; return its unweighted cost."""

    def model(self) -> pyo.ConcreteModel:
        """The extensive form, with a Block for each scenario."""
        with PauseGC():
            model = pyo.ConcreteModel(type(self).__name__)
            first_cost = self.first_stage(model)
            model.scenario = pyo.Block(range(len(self.weights)))
            costs = [self.recourse(block, model.x, k) for k, block in model.scenario.items()]
            expected = sum(weight * cost for weight, cost in zip(self.weights, costs, strict=True))
            model.objective = pyo.Objective(expr=first_cost + expected, sense=self.sense)
        return model

    def scenario_names(self) -> list[str]:
        """The names that `scenario_creator` takes."""
        return [f"scenario{k}" for k in range(len(self.weights))]

    def scenario_creator(self, name: str) -> pyo.ConcreteModel:
        """One scenario with its own copy of the first stage, in mpi-sppy's convention."""
        k = int(name.removeprefix("scenario"))
        # Probabilities must add up to one, and weights need not: the cost makes up for it.
        total = sum(self.weights)
        model = pyo.ConcreteModel(name)
        first_cost = self.first_stage(model)
        cost = first_cost + total * self.recourse(model, model.x, k)
        model.objective = pyo.Objective(expr=cost, sense=self.sense)
        model._mpisppy_probability = self.weights[k] / total
        model._mpisppy_node_list = [_root_node(model.x, first_cost)]
        return model


def _root_node(x: Any, cost: Any) -> SimpleNamespace:
    """The fields of mpi-sppy's ScenarioNode. Importing that class would initialise MPI."""
    return SimpleNamespace(
        name="ROOT",
        cond_prob=1.0,
        stage=1,
        parent_name=None,
        cost_expression=cost,
        nonant_list=[x],
        nonant_vardata_list=list(x.values()),
        nonant_ef_suppl_list=None,
        nonant_ef_suppl_vardata_list=[],
        surrogate_vardatas=set(),
    )
