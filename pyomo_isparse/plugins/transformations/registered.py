"""The transformations "isparse.strengthen" and "isparse.benders"."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from typing import Any

from pyomo.core import Transformation, TransformationFactory
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.transformation import ReverseTransformationToken

from pyomo_isparse.errors import ModelError, OptionError
from pyomo_isparse.plugins.config import as_options, flattened, for_one_solve, new_config
from pyomo_isparse.plugins.lifting import HINTS, generators_in, with_hints


class _CutTransformation(Transformation):
    """Adds a CutGenerator with the root's cuts. The keywords are the solver's options.

    A second application replaces the first. `apply_to` returns a token, and
    `apply_to(model, reverse=token)` undoes it.
    """

    _benders: bool

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._config = for_one_solve(new_config(), options)

    def _apply_to(self, model: Any, reverse: Any = None, **keywords: Any) -> Any:
        from pyomo_isparse.plugins.transformations.decomposing import decompose

        options = as_options(for_one_solve(self._config, keywords))
        if reverse is not None:
            return self._reverse(model, reverse)
        previous = _generator_of(model)
        options = with_hints(options, [] if previous is None else [previous])
        hints = {name: _listed(getattr(options, name)) for name in HINTS}
        with nullcontext() if previous is None else previous._rewriting.lifted():
            generator, start = decompose(model, options.updated(hints), self._benders, previous)
        rewriting = generator._rewriting
        assert rewriting is not None
        rewriting.hints = hints
        _exchange(model, previous, generator)
        values = _load(start and start + rewriting.estimates_at(start))
        undo = {"added": generator, "replaced": previous, "values": values}
        return ReverseTransformationToken(type(self), model, [model], undo)

    def _reverse(self, model: Any, token: Any) -> None:
        if not isinstance(token, ReverseTransformationToken):
            raise OptionError(f"'reverse' is {token!r}; it must be what apply_to() returned.")
        token.check_token_valid(type(self), model, [model])
        added = token.reverse_dict["added"]
        if added.parent_block() is not model:
            raise ModelError(
                f"This transformation of model '{model.name}' was reversed already, or a later "
                "one has replaced it. Reverse the latest transformation first."
            )
        _exchange(model, added, token.reverse_dict["replaced"])
        _unload(token.reverse_dict["values"])

    def _create_using(self, model: Any, **keywords: Any) -> Any:
        # Only components are cloned with the model: a solver object or a stream cannot be.
        keywords = flattened(keywords)
        hints = {name: _listed(keywords.get(name, self._config[name])) for name in HINTS}
        memo: dict[Any, Any] = {}
        clone = model.clone(memo)
        self._apply_to(clone, **{**keywords, **copy.deepcopy(hints, memo)})
        return clone


@TransformationFactory.register(
    "isparse.strengthen", doc="Add I-sparse cuts, and leave a model with the same optimum."
)
class Strengthen(_CutTransformation):
    """Leaves a tighter model with the same optimum, and a good solution in its variables."""

    _benders = False


@TransformationFactory.register(
    "isparse.benders", doc="Leave a Benders master with I-sparse cuts, and a CutGenerator."
)
class Benders(_CutTransformation):
    """Leaves a master with its root cuts: the blocks and the objective are deactivated."""

    _benders = True


def _listed(given: Any) -> Any:
    """`given` with slices, views and generators turned into lists, which can be kept and cloned."""
    if isinstance(given, ComponentBase | str | bytes) or not isinstance(given, Iterable):
        return given
    return [_listed(item) for item in (given.values() if isinstance(given, Mapping) else given)]


def _load(start: list[tuple[Any, float]]) -> list[tuple[Any, ...]]:
    """Set the variables. Returns each with its new value, its old one, and if that was stale."""
    loaded = []
    for variable, value in start:
        old = variable.value, variable.stale
        variable.set_value(value, skip_validation=True)
        loaded.append((variable, variable.value, *old))
    return loaded


def _unload(loaded: list[tuple[Any, ...]]) -> None:
    """Undo `_load`, unless a variable has been set since, even to an equal number."""
    if all(variable.value is value for variable, value, _, _ in loaded):
        for variable, _, value, stale in loaded:
            variable.set_value(value, skip_validation=True)
            variable.stale = stale


def _generator_of(model: Any) -> Any:
    """What an earlier transformation of `model` left, or None."""
    found = generators_in(model)
    for generator in found:
        if generator.parent_block() is not model:
            raise ModelError(
                f"The block '{generator.parent_block().name}' has been transformed already. "
                "Reverse that transformation first."
            )
    return found[0] if found else None


def _exchange(model: Any, old: Any, new: Any) -> None:
    if old is not None:
        old._rewriting.switch(on=False)
        model.del_component(old)
    if new is not None:
        names = itertools.chain(["isparse"], (f"isparse_{n}" for n in itertools.count(2)))
        model.add_component(next(name for name in names if not hasattr(model, name)), new)
        new._rewriting.switch(on=True)
