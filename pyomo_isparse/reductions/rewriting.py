"""From a block to the form in which its oracle solves it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from pyomo_isparse.core.problem import Block, Program
from pyomo_isparse.options import Options
from pyomo_isparse.reductions import flows, perspectives, soft_switches
from pyomo_isparse.reductions.implied import Recourse, tighten, unchanged
from pyomo_isparse.reductions.plain import plain
from pyomo_isparse.reductions.sides import Links

#: In order. Each takes a plain block and its links, and gives a `Rewrite` or None.
STEPS = [flows.rewrite, soft_switches.rewrite]
#: Once the steps have found nothing in this many blocks of one shape, the rest are passed over.
_TRIES = 3
PAIRED = "bounds that move with two binaries"


class Rewriter:
    """Rewrites blocks and finds their implied bounds, and skips those that promise nothing."""

    def __init__(self, first: Program, options: Options) -> None:
        self._first = first
        self._options = options
        #: For each shape: the blocks in which nothing was found, or None once something was.
        self._misses: dict[tuple[int, ...], int | None] = {}
        #: The keys of the blocks in which no implied bound was found.
        self._plain: set[tuple[int, int, int]] = set()

    def __call__(self, block: Block) -> Recourse:
        if not block.is_linear:
            return self._convex(block)
        if not self._options.presolve or not (links := Links.of(block, self._first)).binary.any():
            return unchanged(block)
        program, matrix = block.program, block.program.matrix
        limits = program.lower, program.upper, program.row_lower, program.row_upper
        data = b"".join(array.tobytes() for array in (*limits, program.cost >= 0, *links))
        key = id(matrix), id(block.technology), hash(data)  # all that implied bounds depend on
        shape = *matrix.shape, matrix.nnz, block.technology.nnz
        misses = self._misses.get(shape, 0)
        if self._options.reformulate and misses != _TRIES:
            recourse = _rewritten(block, links)
            self._misses[shape] = None if misses is None or recourse else misses + 1
            if recourse is not None:
                return recourse
        if key in self._plain:
            return unchanged(block)
        recourse = tighten(block, *links)
        if recourse.program is program:
            self._plain.add(key)
        return recourse

    def _convex(self, block: Block) -> Recourse:
        """The block with a linear cost and curves, which are perspectives where they can be."""
        links, options = Links.of(block, self._first), self._options
        found = perspectives.rewrite(block, links, options.presolve and options.reformulate)
        tightens = options.presolve and links.binary.any()
        recourse = tighten(found.block, *links) if tightens else unchanged(found.block)
        return replace(recourse, rewrites=(found,))


def _rewritten(block: Block, links: Links) -> Recourse | None:
    """The block after all `STEPS` and with its implied bounds, or None if they gain nothing."""
    rewrites = [plain(block, links)]
    for step in STEPS:
        if (found := step(rewrites[-1].block, links)) is not None:
            rewrites.append(found)
    if len(rewrites) == 1:
        return None
    recourse = tighten(rewrites[-1].block, *links)
    if not recourse.is_tightened and {r.name for r in rewrites} <= {"", flows.NAME}:
        return None  # bounds that no binary moves strengthen nothing
    return replace(recourse, rewrites=tuple(rewrites))


def applied(recourse: Recourse) -> tuple[str, ...]:
    """The names of what presolve has done to a block."""
    names = tuple(rewrite.name for rewrite in recourse.rewrites if rewrite.name)
    if (recourse.switch >= 0).any():
        return (*names, "bounds that move with a binary")
    return (*names, PAIRED) if recourse.has_bound_rows else names


def summary(blocks: Iterable[tuple[str, ...]]) -> list[str]:
    """Lines for the log, from what was `applied` to each block."""
    counts = Counter(name for names in blocks for name in names)
    return [
        f"Presolve: {name} in {count:,} block{'s' * (count > 1)}." for name, count in counts.items()
    ]
