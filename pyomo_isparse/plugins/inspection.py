"""A model's structure, as the solver would see it."""

from __future__ import annotations

from collections import Counter
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

from pyomo_isparse.core.problem import AnyBlock, Counts, Problem
from pyomo_isparse.plugins.lifting import as_written
from pyomo_isparse.reporting import display, plots, shape
from pyomo_isparse.sources.pyomo.reading import read
from pyomo_isparse.structure.decomposition import Structure
from pyomo_isparse.structure.extensive import NO_COLUMN

if TYPE_CHECKING:
    import pandas as pd

_HEADER = ("block", "kind", *Counts._fields)
#: How many blocks are printed, and how many characters of each one's name and linking variables.
_BLOCKS_SHOWN, _NAMES_WIDTH = 10, 32
#: How many of the variables and of the rows that prevent a split are named.
_OBSTACLES = 5


def inspect(model: Any, blocks: Any = None, first_stage: Any = None) -> Inspection:
    """Find the blocks of `model`, their linking variables and the coefficient ranges.

    Nothing is solved and the model is not changed. `blocks` and `first_stage` are the solver's
    options of those names.
    """
    with as_written(model):
        reading = read(model, blocks=blocks, first_stage=first_stage)
    found = of_structure(reading)
    found._model = model
    return found


def of_structure(structure: Structure) -> Inspection:
    """Inspect the best split of a model, which may be other than the one that was detected."""
    from pyomo_isparse.methods.plan import best_structure

    given, notes = structure.problem, list(structure.notes)
    chain, origins, through_time, uncut = best_structure(given)
    if uncut is not None:
        columns = _listed(structure.variables_at(uncut.columns[: _OBSTACLES + 1]))
        notes.append(f"It is not cut through time: {uncut.reason} {columns}")
        if uncut.rows is not None and len(uncut.rows):
            rows = _listed(structure.constraints_at(uncut.rows[: _OBSTACLES + 1]))
            notes.append(f"The rows in the way are {rows}")
    named = zip(origins, structure.variables_at(origins), strict=True)
    first = ["(a budget)" if origin == NO_COLUMN else variable for origin, variable in named]
    return Inspection(chain.problem, first, notes + chain.notes, given, through_time)


def _listed(labels: list[Any]) -> str:
    return ", ".join([*map(str, labels[:_OBSTACLES]), *["..."] * (len(labels) > _OBSTACLES)])


class Inspection:
    """What `inspect` found. Print it, show it in a notebook, or call `plot()`."""

    def __init__(
        self,
        problem: Problem,
        first: list[Any],
        notes: list[str],
        given: Problem | None = None,
        through_time: bool = False,
    ) -> None:
        """`given` is the problem that a solve would start from, if that is split otherwise."""
        self._problem, self._given = problem, given or problem
        self._first, self._through_time = first, through_time
        self._notes = list(notes)
        #: A Pyomo variable loses its name once nothing holds its model.
        self._model: Any = None
        # Formulas are named by their abridged text, which can repeat.
        uses = Counter(block.name for block in self._problem.blocks)
        self._blocks = {
            block.name if uses[block.name] == 1 else f"{block.name} #{number}": block
            for number, block in enumerate(self._problem.blocks)
        }

    @property
    def num_blocks(self) -> int:
        return len(self._problem.blocks)

    @property
    def blocks(self) -> pd.DataFrame:
        """A row for each block, with its kind and its counts."""
        import pandas as pd

        rows = [(name, block.kind, *block.counts) for name, block in self._blocks.items()]
        return pd.DataFrame(rows, columns=_HEADER).set_index("block")

    @property
    def linking(self) -> dict[str, list[Any]]:
        """The first-stage variables that each block uses, by the block's name."""
        return {name: [self._first[i] for i in b.linking] for name, b in self._blocks.items()}

    @property
    def ranges(self) -> dict[str, shape.Range]:
        """The least and greatest magnitudes in the matrix, cost, bounds and right-hand sides."""
        return shape.ranges(self._given)

    def plot(self) -> Any:
        """Draw the block structure (with the `plot` extra). Returns the first matplotlib Axes."""
        return plots.plot_structure(self._problem, self._through_time)

    def __repr__(self) -> str:
        return self._text(_BLOCKS_SHOWN, _NAMES_WIDTH)

    def _text(self, most: int | None, width: int | None) -> str:
        rows = self._rows(most, width)
        parts = [
            shape.describe(self._problem),
            display.table_lines((*_HEADER, "names"), rows) + self._omitted(rows) if rows else [],
            self._remarks(),
        ]
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    def _repr_html_(self) -> str:
        rows = self._rows(_BLOCKS_SHOWN, _NAMES_WIDTH)
        return "".join(
            [
                display.facts_html(shape.facts(self._problem)),
                display.table_html((*_HEADER, "names"), rows) if rows else "",
                *(f"<p>{escape(line)}</p>" for line in self._omitted(rows) + self._remarks()),
            ]
        )

    def _rows(self, most: int | None, width: int | None) -> list[tuple[str | int, ...]]:
        return [
            (
                display.shortened(name, width or len(name)),
                block.kind,
                *block.counts,
                self._names(block, width),
            )
            for name, block in list(self._blocks.items())[:most]
        ]

    def _names(self, block: AnyBlock, width: int | None) -> str:
        names: list[str] = []
        for position in block.linking:
            name = str(self._first[position])
            if width and names and len(", ".join([*names, name])) > width:
                return ", ".join([*names, "..."])
            names.append(name)
        return ", ".join(names)

    def _omitted(self, rows: list[Any]) -> list[str]:
        more = self.num_blocks - len(rows)
        return [f"... and {display.counted(more, 'more block')}"] if more else []

    def _remarks(self) -> list[str]:
        warnings = [f"Warning: {line}" for line in shape.range_warnings(self._given)]
        return self._notes + self._plan + warnings

    @cached_property
    def _plan(self) -> list[str]:
        from pyomo_isparse.methods.plan import describe_default_plan

        return [line for line in describe_default_plan(self._given) if line not in self._notes]
