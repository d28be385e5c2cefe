"""Finds the transformations in a model and lifts them, so that a solve sees it as written."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from pyomo.core.base.block import Block, BlockData

from pyomo_isparse.options import Options
from pyomo_isparse.plugins.suffixes import import_suffixes
from pyomo_isparse.plugins.transformations.generator import CutGenerator

logger = logging.getLogger("pyomo_isparse")

#: The options that hold components of the model.
HINTS = ("blocks", "first_stage")


def generators_in(model: Any) -> list[Any]:
    """The CutGenerators that transformations have left in `model`."""
    if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
        return []  # the reader says what is wrong with it
    blocks = model.component_objects(Block, descend_into=True)
    return [block for block in blocks if isinstance(block, CutGenerator) and block._rewriting]


def with_hints(options: Options, generators: Sequence[Any]) -> Options:
    """`options`, with the structure that a transformation was given unless they name their own."""
    if len(generators) != 1 or any(getattr(options, name) is not None for name in HINTS):
        return options
    return options.updated(generators[0]._rewriting.hints)


@contextmanager
def as_written(model: Any) -> Iterator[list[Any]]:
    """Lift the transformations of `model` for a while. Yields their generators."""
    generators = generators_in(model)
    with ExitStack() as stack:
        for generator in generators:
            stack.enter_context(generator._rewriting.lifted())
        yield generators


def warn_of_stale_masters(model: Any) -> None:
    """Log a warning for each master whose data has changed since the transformation."""
    for generator in generators_in(model):
        is_master = (
            generator._rewriting.switched_off and generator.component("perspectives") is None
        )
        if is_master and (change := generator._rewriting.staleness()):
            logger.warning(
                f"The master in '{generator.name}' is out of date, because {change}. This solve "
                "does not use it. Apply the transformation again before you do."
            )


def suffixes_of(model: Any) -> list[Any]:
    """The import Suffixes of `model`, with those in Blocks that a transformation switched off."""
    off = (part for generator in generators_in(model) for part in generator._rewriting.switched_off)
    return import_suffixes(model, set(map(id, off)))
