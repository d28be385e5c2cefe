"""A problem's sizes and coefficient ranges, for the log's banner and the inspection."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Counts, Floats, Problem, Program, program_blocks
from pyomo_isparse.core.tolerances import ODDLY_LARGE, ODDLY_SMALL, ODDLY_WIDE
from pyomo_isparse.reductions.advice import has_big_m
from pyomo_isparse.reporting.display import Facts, counted, facts_lines

_BATCH = 1 << 16
#: What scaling cannot mend, for each kind of number.
_UNSCALABLE = {
    "matrix": "coefficients of very different sizes in one row: drop those that are noise",
    "cost": "penalties that dwarf the other costs: lower any such",
    "bounds": "a far bound that stands for none: leave any such out",
    "right-hand sides": "a far limit that stands for none: leave any such out",
}


class Range(NamedTuple):
    """The least and greatest finite magnitudes, zero apart."""

    smallest: float
    largest: float

    def __str__(self) -> str:
        return f"[{self.smallest:.0e}, {self.largest:.0e}]"


def ranges(problem: Problem) -> dict[str, Range]:
    """The magnitudes of each kind of number that the problem has."""
    blocks = program_blocks(problem.blocks).values()
    programs = [problem.first, *(block.program for block in blocks)]
    kinds = {
        "matrix": [p.matrix.data for p in programs] + [b.technology.data for b in blocks],
        "cost": [array for p in programs for array in p.cost_arrays],
        "bounds": [side for p in programs for side in (p.lower, p.upper)],
        "right-hand sides": [side for p in programs for side in (p.row_lower, p.row_upper)],
    }
    found = {kind: _magnitudes(arrays) for kind, arrays in kinds.items()}
    return {kind: span for kind, span in found.items() if span is not None}


def describe(problem: Problem) -> list[str]:
    """The lines of the log's banner."""
    return facts_lines(facts(problem))


def facts(problem: Problem) -> Facts:
    """The problem's sizes and ranges, as labelled texts."""
    lines = [
        ("Objective", "minimise" if problem.sense == 1 else "maximise"),
        ("First stage", _describe_first(problem.first)),
        *_describe_blocks(problem),
    ]
    spans = ", ".join(f"{kind} {span}" for kind, span in ranges(problem).items())
    if spans:
        lines.append(("Ranges", spans.replace("right-hand sides", "rhs")))
    return lines


def range_warnings(problem: Problem) -> list[str]:
    """A line for each kind of number whose magnitudes invite numerical trouble."""
    warnings = []
    for kind, span in ranges(problem).items():
        # Costs are scaled block by block, so only their spread matters.
        too_large = kind != "cost" and span.largest > ODDLY_LARGE
        too_small = kind == "matrix" and span.smallest < ODDLY_SMALL
        too_wide = kind in ("matrix", "cost") and span.largest > ODDLY_WIDE * span.smallest
        if too_large or too_small or too_wide:
            big_m = kind == "matrix" and has_big_m(problem)
            cause = "big-Ms: lower those" if big_m else _UNSCALABLE[kind]
            warnings.append(
                f"Magnitudes in the {kind} span {span}, which can cost accuracy. "
                f"Scaling mends odd units, but not {cause}."
            )
    return warnings


def _describe_first(first: Program) -> str:
    total, binary = len(first.cost), int(np.count_nonzero(first.binary))
    integer = int(np.count_nonzero(first.integer))
    kinds = {"binary": binary, "integer": integer - binary, "continuous": total - integer}
    return f"{counted(total, 'variable')}{_mix(kinds)}, {counted(len(first.row_lower), 'row')}"


def _describe_blocks(problem: Problem) -> Iterator[tuple[str, str]]:
    blocks = problem.blocks
    if not blocks:
        yield "Blocks", "none"
        return
    sizes = [block.counts for block in blocks]
    programs = [sizes[index] for index in program_blocks(blocks)]
    integer = sum(size.integer > 0 for size in programs)
    kinds = {
        "continuous": len(programs) - integer,
        "with integers": integer,
        "given by a formula": len(blocks) - len(programs),
    }
    yield "Blocks", f"{len(blocks):,}{_mix(kinds)}"
    each = [_spread([size.linking for size in sizes], "linking variable")]
    if programs:
        each.append(_spread([size.variables for size in programs], "variable"))
        each.append(_spread([size.rows for size in programs], "row"))
    yield "Each block", ", ".join(each)
    if programs:
        total = Counts(*map(sum, zip(*programs, strict=True)))
        counts = {"variable": total.variables, "row": total.rows, "nonzero": total.nonzeros}
        yield "All blocks", ", ".join(counted(count, noun) for noun, count in counts.items())


def _mix(kinds: dict[str, int]) -> str:
    present = {kind: count for kind, count in kinds.items() if count}
    parts = [f"{count:,} {kind}" if len(present) > 1 else kind for kind, count in present.items()]
    return f" ({', '.join(parts)})" if parts else ""


def _spread(counts: Sequence[int], noun: str) -> str:
    least, most = min(counts), max(counts)
    return counted(most, noun) if least == most else f"{least:,} to {most:,} {noun}s"


def _magnitudes(arrays: Iterable[Floats]) -> Range | None:
    smallest, largest = math.inf, 0.0
    for batch in _batches(arrays):
        values = np.abs(batch)
        values = values[(values > 0) & (values < math.inf)]
        if len(values):
            smallest, largest = min(smallest, values.min()), max(largest, values.max())
    return Range(float(smallest), float(largest)) if largest else None


def _batches(arrays: Iterable[Floats]) -> Iterator[Floats]:
    """Yield each shared array once, and join small ones, so that many blocks take few calls."""
    pending: list[Floats] = []
    length = 0
    for array in {id(array): array for array in arrays}.values():
        pending.append(array)
        length += len(array)
        if length >= _BATCH:
            yield np.concatenate(pending)
            pending, length = [], 0
    if pending:
        yield np.concatenate(pending)
