"""The active components of a model, and the refusal of those that cannot be solved."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.block import BlockData, ScalarBlock
from pyomo.core.base.component import ActiveComponent

from pyomo_isparse.core.model import ROOT, first_few
from pyomo_isparse.errors import ModelError

_HARMLESS = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix, pyo.ExternalFunction)

_APPLY = "Apply TransformationFactory('{}') first, or deactivate it."
#: By the name of the component's type, which saves importing Pyomo's extensions.
_REMEDIES = {
    "SOSConstraint": "Model it with binaries and linear rows, or deactivate it.",
    "LogicalConstraint": _APPLY.format("core.logical_to_linear"),
    "Disjunction": _APPLY.format("gdp.bigm"),
    "Disjunct": _APPLY.format("gdp.bigm"),
    "Complementarity": _APPLY.format("mpec.simple_disjunction') and then ('gdp.bigm"),
    "Arc": _APPLY.format("network.expand_arcs"),
}


class Shortcut(ScalarBlock):
    """A block whose rows spare a solver work, but remove solutions. It is never read."""


class Outline:
    """The tree of a model's active blocks, in an order that has parents first."""

    def __init__(self, model: Any) -> None:
        check_concrete(model)
        self.model = model
        blocks = model.block_data_objects(active=True, descend_into=True)
        found = [block for block in blocks if not isinstance(block, Shortcut)]
        self.blocks: list[Any] = sorted(found, key=_depth)
        if not self.blocks or self.blocks[ROOT] is not model:
            self.blocks = [model, *(block for block in self.blocks if block is not model)]
        self._positions = {id(block): k for k, block in enumerate(self.blocks)}
        self.parents = [ROOT] + [self.position(b.parent_block()) for b in self.blocks[1:]]
        for block in self.blocks:
            _check_component_types(block)

    def position(self, block: Any) -> int:
        """The position of `block` or of its nearest active ancestor; ROOT if it has none."""
        while block is not None and id(block) not in self._positions:
            block = block.parent_block()
        return ROOT if block is None else self._positions[id(block)]

    def components(self, ctype: Any) -> Iterator[tuple[int, Any]]:
        """The active components of a type, each with the position of its block."""
        for position, block in enumerate(self.blocks):
            for component in block.component_map(ctype, active=True).values():
                yield position, component

    def constraints(self) -> Iterator[tuple[int, list[Any]]]:
        """Every active constraint once, in lists that share a block."""
        components = list(self.components(pyo.Constraint))
        seen = {id(component) for _, component in components}
        for position, component in components:
            active = [row for row in members(component) if row.active]
            if component.is_reference():
                active = [
                    row
                    for row in active
                    if id(row.parent_component()) not in seen and id(row) not in seen
                ]
                seen.update(map(id, active))
            yield position, active

    def objective(self) -> Any:
        """The one active objective."""
        found = {
            id(objective): objective
            for _, component in self.components(pyo.Objective)
            for objective in members(component)
            if objective.active
        }
        objectives = list(found.values())
        if not objectives:
            raise ModelError(
                f"Model '{self.model.name}' has no active objective. Add or activate one; "
                "Objective(expr=0) asks for any feasible point."
            )
        if len(objectives) > 1:
            raise ModelError(
                f"Model '{self.model.name}' has {len(objectives)} active objectives "
                f"({first_few(objectives)}). Deactivate all but one."
            )
        return objectives[0]


def members(component: Any) -> Iterable[Any]:
    """The data objects of a component, in the order of their creation."""
    # `values()` looks up every index again, which costs as much as reading a short row.
    data = component._data
    return data.values() if type(data) is dict else component.values()


def _depth(block: Any) -> int:
    depth = 0
    while (block := block.parent_block()) is not None:
        depth += 1
    return depth


def check_concrete(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise ModelError(
            f"Expected a ConcreteModel from pyomo.environ, not an object of type "
            f"{type(model).__module__}.{type(model).__name__}."
        )
    if not model.parent_component().is_constructed():
        raise ModelError(
            f"Model '{model.name}' is abstract and not constructed. "
            "Pass the ConcreteModel that its create_instance() returns."
        )


def _check_component_types(block: Any) -> None:
    for ctype in block.collect_ctypes(descend_into=False):
        if ctype in _HARMLESS:
            continue
        kind = ctype.__name__
        if kind == "DerivativeVar":
            remedy = "Discretise the model with TransformationFactory('dae.finite_difference')."
        elif issubclass(ctype, ActiveComponent) and kind != "Port":
            remedy = _REMEDIES.get(kind, "Reformulate it with linear rows, or deactivate it.")
        else:
            continue
        for item in block.component_data_objects(ctype, active=True, descend_into=False):
            raise ModelError(f"The {kind} '{item.name}' is not supported. {remedy}")
